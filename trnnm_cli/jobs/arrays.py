"""Connects arrays in memory to the pipeline, and returns results as the kind of array that was given."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import Area, partition
from trnnm_cli.core.frames import Array
from trnnm_cli.core.options import Progress
from trnnm_cli.errors import InputError
from trnnm_cli.jobs.array_masks import ArrayMasks, Detection, MaskArray
from trnnm_cli.media.conventions import pictures_among
from trnnm_cli.media.in_memory import ArrayAdapter
from trnnm_cli.pipeline.chunks import Chunk, Part, Task
from trnnm_cli.pipeline.run import Pipeline
from trnnm_cli.pipeline.sinks import exported_mask
from trnnm_cli.restore.methods import MethodOptions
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
    estimated_rmse
        The same estimate over the filled samples, in physical units.
    uncertainty
        If it was asked for, each sample's standard error, as float32 of the same kind as `data`. It is 0
        where a sample was known, and NaN where it was left alone.
    """

    data: Any
    method: str
    details: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    estimated_rse: float | None = None
    estimated_rmse: float | None = None
    uncertainty: Any = None

    @property
    def iterations(self) -> int | None:
        return self.details.get("iterations")

    @property
    def converged(self) -> bool | None:
        return self.details.get("converged")


def restore_array(
    array: Any,
    masks: ArrayMasks,
    axes: str | None,
    method: MethodOptions,
    stripes: StripeOptions,
    progress: Progress,
) -> Result:
    held = ArrayAdapter(array, axes)
    with ExitStack() as stack:
        pipeline = _pipeline(held, masks, method, stripes, progress, stack)
        data, errors = assembled(held, pipeline.restored())
    restorer, destriper = pipeline.process.restorer, pipeline.process.destriper
    details = restorer.details | (destriper.details if destriper else {}) | {"cuts": pipeline.cuts}
    details["textured"] = pipeline.textured
    warnings = [*held.warnings, *pipeline.process.warnings]
    if masks.options.kind != "file":  # Whoever gives booleans knows what they mark.
        details |= {"found": pipeline.log.found, "damage": pipeline.log.entries()}
        warnings += pipeline.mask_warnings
        if pipeline.filled and pipeline.unfilled and not pipeline.log.is_series:
            warnings.append(
                "an empty border or wide gaps were left as they are; give `missing` to fill them too"
            )
    rse, rmse, _ = restorer.estimated_error(pipeline.filled)
    uncertainty = None if errors is None else held.errors_like_given(errors)
    return Result(data, method.method, details, tuple(warnings), rse, rmse, uncertainty)


def detect_in_array(array: Any, masks: ArrayMasks, axes: str | None) -> Detection:
    held, is_transparent = ArrayAdapter(array, axes), False
    missing, excluded = np.zeros((2, *held.clip.shape), bool)
    with ExitStack() as stack:
        pipeline = _pipeline(
            held, masks, MethodOptions("patch", classes=False), StripeOptions(), lambda _: None, stack
        )
        for chunk in pipeline.masked():
            missing[chunk.index][chunk.area] = exported_mask(chunk, held.sample_format)
            excluded[chunk.index][chunk.area] = chunk.gaps.excluded[0]
            is_transparent |= chunk.gaps.transparent is not None
    log, warnings = pipeline.log, (*held.warnings, *pipeline.mask_warnings)
    return Detection(
        held.mask_like_given(missing),
        log.entries(),
        log.found,
        warnings,
        held.mask_like_given(excluded),
        is_transparent,
    )


def variables_of(dataset: Any) -> dict[str, Any]:
    """Returns the pictures of an xarray Dataset by their names."""
    names = [name for name, one in dataset.data_vars.items() if one.ndim > 1 and one.dtype.kind in "iuf"]
    attributes = (one.attrs | one.encoding for one in dataset.variables.values())
    variables = {name: dataset[name] for name in pictures_among(names, attributes)}
    if not variables:
        raise InputError("the Dataset has no variable of numbers with two or more dimensions; give a picture")
    return variables


def joined_results(dataset: Any, results: dict[str, Result]) -> Result:
    """Joins the results for a Dataset's variables. The `details` have each one's by its name."""
    errors = {name: result.uncertainty for name, result in results.items() if result.uncertainty is not None}
    return replace(
        next(iter(results.values())),
        data=dataset.assign({name: result.data for name, result in results.items()}),
        details={name: result.details for name, result in results.items()},
        warnings=tuple(f"{name}: {text}" for name, result in results.items() for text in result.warnings),
        estimated_rse=max(filter(None, (result.estimated_rse for result in results.values())), default=None),
        estimated_rmse=None,  # The variables have different units.
        uncertainty=type(dataset)(errors) if errors else None,
    )


def joined_detections(dataset: Any, found: dict[str, Detection]) -> Detection:
    """Joins the detections in a Dataset's variables. Each finding names its `variable`."""
    return Detection(
        type(dataset)({name: one.mask for name, one in found.items()}),
        [{"variable": name, **entry} for name, one in found.items() for entry in one.damage],
        " ".join(f"{name}: {one.found}" for name, one in found.items() if one.found) or None,
        tuple(f"{name}: {text}" for name, one in found.items() for text in one.warnings),
        type(dataset)({name: one.excluded for name, one in found.items()}),
    )


def array_part(held: ArrayAdapter, masks: dict[str, MaskArray], area: Area = np.s_[:, :]) -> Part:
    """Makes a part from an area of an array. The masks have the shape (frames, height, width, channels)."""
    cropped = {
        text: one._replace(holes=one.holes[:, *area], excluded=one.excluded[:, *area])
        for text, one in masks.items()
    }
    return Part(partial(held.frames, area), {text: one.findings for text, one in cropped.items()})


def assembled(held: ArrayAdapter, chunks: Iterator[Chunk]) -> tuple[Any, Array | None]:
    """Puts the restored chunks together as the kind of array that was given, and their errors as a clip."""
    errors = None
    data, filled = np.empty_like(held.clip), np.zeros(held.clip.shape, bool)
    for chunk in chunks:
        data[chunk.index][chunk.area] = chunk.restored[0]
        if held.has_masked_samples:
            filled[chunk.index][chunk.area] = ~chunk.unfilled[0]
        if chunk.error is not None:
            errors = np.empty(data.shape, np.float32) if errors is None else errors
            errors[chunk.index][chunk.area] = chunk.error
    return held.like_given(data, filled), errors


def _pipeline(
    held: ArrayAdapter,
    masks: ArrayMasks,
    method: MethodOptions,
    stripes: StripeOptions,
    progress: Progress,
    stack: ExitStack,
) -> Pipeline:
    count, height, width, channels = held.clip.shape
    arrays = {
        text: one._replace(holes=held.mask_as_clip(one.holes), excluded=held.mask_as_clip(one.excluded))
        for text, one in masks.arrays.items()
    }
    blocks = partition(height, width, channels * held.clip.itemsize, masks.options.max_gap)
    parts = [
        replace(array_part(held, arrays, block.window), block=block, number=number)
        for number, block in enumerate(blocks)
    ]
    task = Task(
        masks.options,
        method,
        stripes,
        held.sample_format,
        (height, width),
        count,
        bool(blocks),
        held.has_masked_samples,
        has_time_axis=held.has_time_axis,
        times=held.times,
        frames_per_run=held.frames_per_run,
    )
    return Pipeline(parts or [array_part(held, arrays)], task, progress, stack)
