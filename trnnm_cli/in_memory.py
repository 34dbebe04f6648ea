"""An array's way: mask, restore, and hand back as the kind of thing that was given."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trnnm_cli.core.frames import MaskedFrame
from trnnm_cli.core.options import Progress
from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.labelled import ArrayAdapter, is_instance, nodata_of
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.restore.destriper import Destriper
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.stripe_options import StripeOptions


@dataclass(frozen=True, eq=False)
class Result:
    """A restored array, and how it came about.

    Attributes
    ----------
    data
        The restored array, of the kind that was given.
    method
        The method that ran.
    details
        Its settings and statistics, under the names that a report gives them.
    warnings
        Sentences, each with its remedy.
    estimated_rse
        None unless it was asked for and is possible.
    """

    data: Any
    method: str
    details: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    estimated_rse: float | None = None

    @property
    def iterations(self) -> int | None:
        return self.details.get("iterations")

    @property
    def converged(self) -> bool | None:
        return self.details.get("converged")


def restore_array(
    array: Any,
    missing: Any,
    axes: str | None,
    options: MethodOptions,
    progress: Progress,
    stripes: StripeOptions | None = None,
) -> Result:
    if is_instance(array.data if hasattr(array, "dims") else array, "dask.array", "Array") and not stripes:
        return _inpaint_lazily(array, missing, axes, options)
    held = ArrayAdapter(array, axes)
    finder = None
    if missing is None or isinstance(missing, str):
        declared = "nodata" if any(held.empty(index).any() for index in range(len(held.clip))) else "auto"
        mask_options = MaskOptions(missing or declared)
        finder = array_finder(held, mask_options, expects_gaps=not stripes)
        marked = finder.mark(held.frames())

        def again() -> Iterator[MaskedFrame]:
            return array_finder(held, mask_options).mark(held.frames())

    else:
        masks = held.mask_as_clip(missing)

        def again() -> Iterator[MaskedFrame]:
            return held.marked(masks)

        marked = again()
    if destriper := stripes and Destriper(stripes, held.sample_format):
        marked = destriper.even_out(marked)
    data, filled = np.empty_like(held.clip), np.zeros(held.clip.shape, bool)

    def noted() -> Iterator[MaskedFrame]:
        for index, (frame, gaps) in enumerate(marked):
            if np.ma.isMaskedArray(array):
                filled[index] = gaps.missing[0]
            yield frame, gaps

    restorer = Restorer(options, held.sample_format, progress, len(data))
    for index, (plane,) in enumerate(restorer.restore(noted(), again)):
        data[index] = plane
    details, warnings = restorer.details, [*held.warnings, *restorer.warnings]
    if destriper:
        details |= destriper.details
    if finder:
        details |= {"found": finder.found, "damage": finder.damage}
        warnings += finder.warnings
        if restorer.filled and restorer.unfilled:
            warnings.append(
                "an empty border or wide gaps were left as they are; give `missing` to fill them too"
            )
    rse, _ = restorer.estimated_rse()
    return Result(held.like_given(data, filled), options.method, details, tuple(warnings), rse)


def _inpaint_lazily(array: Any, missing: Any, axes: str | None, options: MethodOptions) -> Result:
    from trnnm_cli.lazy import inpaint_lazily

    if missing is None or isinstance(missing, str):
        # Whether there is a NaN cannot be known yet.
        may_declare = array.dtype.kind == "f" or nodata_of(array) is not None
        missing = _for_arrays(MaskOptions(missing or ("nodata" if may_declare else "auto")))
    # Dask runs the chunks side by side.
    data, warnings = inpaint_lazily(
        array, missing, axes, replace(options, threads=options.threads or 1, estimate=False)
    )
    warnings += ("a lazy array has no estimate; compute a part of it, and give that",) * bool(
        options.estimate
    )
    return Result(data, options.method, {}, tuple(warnings))


def array_finder(held: ArrayAdapter, options: MaskOptions, *, expects_gaps: bool = True) -> GapFinder:
    return GapFinder(_for_arrays(options), held.sample_format, expects_gaps=expects_gaps)


def _for_arrays(options: MaskOptions) -> MaskOptions:
    if options.kind == "file" or options.simulated:
        raise UsageError(
            f'{options.mask!r} is no mask for an array; give booleans, "auto", "specks" or "rows:10-12"'
        )
    return options


def each_variable(array: Any, restore: Callable[[Any], Result]) -> Result:
    """A Dataset's pictures are restored one by one, and its `details` has theirs by their names."""
    if not is_instance(array, "xarray", "Dataset"):
        return restore(array)
    results = {
        name: restore(one)
        for name, one in array.data_vars.items()
        if one.ndim > 1 and one.dtype.kind in "iuf"
    }
    if not results:
        raise InputError("the Dataset has no variable of numbers with two or more dimensions; give a picture")
    return replace(
        next(iter(results.values())),
        data=array.assign({name: result.data for name, result in results.items()}),
        details={name: result.details for name, result in results.items()},
        warnings=tuple(f"{name}: {text}" for name, result in results.items() for text in result.warnings),
        estimated_rse=max(filter(None, (result.estimated_rse for result in results.values())), default=None),
    )
