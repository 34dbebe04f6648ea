"""Defines the public Python calls."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trnnm_cli.core.options import Progress, take
from trnnm_cli.errors import InputError, TrnnmError, UsageError
from trnnm_cli.jobs.array_masks import ArrayMasks, Detection
from trnnm_cli.jobs.arrays import (
    Result,
    detect_in_array,
    joined_detections,
    joined_results,
    restore_array,
    variables_of,
)
from trnnm_cli.jobs.inpaint import restore_file
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.plan import Name, Request, plan
from trnnm_cli.jobs.report import report_file
from trnnm_cli.masks.options import Direction, MaskOptions, Sensitivity
from trnnm_cli.media.in_memory import is_instance, numbers
from trnnm_cli.restore import tensors
from trnnm_cli.restore.methods import METHODS, Effort, Init, MethodOptions
from trnnm_cli.restore.stripe_options import Lines, StripeOptions, parse_lines
from trnnm_cli.solvers.compiled import single_threaded_blas


@dataclass(frozen=True)
class FileResult:
    """What `inpaint_file` wrote.

    Attributes
    ----------
    output
        The path of the restored file.
    report
        The keys and values of the JSON report.
    """

    output: Path
    report: dict[str, Any]


def inpaint(
    array: Any,
    missing: ArrayLike | str | None = None,
    *,
    axes: str | None = None,
    add_mask: Any = (),
    protect: Any = (),
    within: Any = (),
    frames: str | Sequence[int] | None = None,
    invert_mask: bool = False,
    dilate: int = 0,
    max_gap: int | None = None,
    tolerance: float | None = None,
    sensitivity: Sensitivity | None = None,
    method: str = "auto",
    effort: Effort | None = None,
    d: int | None = None,
    shape: Sequence[int] | None = None,
    alpha: Sequence[float] | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init | None = None,
    rank: int | None = None,
    classes: bool | None = None,
    texture: bool = False,
    estimate: bool = False,
    uncertainty: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fills the gaps in a picture or clip, and changes nothing else.

    Parameters
    ----------
    array
        (H, W), (H, W, C) or (T, H, W, C) of any real type: an array, a masked array, a Pillow image, or
        an xarray object, whose dimensions are told apart by their names. It is not changed. A Dask
        array, bare or in xarray, comes back lazy.
    missing
        True where a sample is lost: (H, W), (T, H, W), or anything that broadcasts to the array. NaN and
        masked entries outside it are neither filled nor used. A word such as "specks" or "rows:10-12" is
        read as the command reads it. By default NaN and masked entries, or else what "auto" finds.
    axes
        Another order of the axes, from the letters T, Y, X and C, such as "TYX".
    add_mask, protect, within
        More to fill, what must not change, and where the masks count. Each takes what `missing` takes,
        or a list of such masks.
    frames, invert_mask, dilate, max_gap, tolerance, sensitivity
        The command's options of these names. `frames` takes numbers, or text such as "100-250".
    method, effort
        By default "patch", at "balanced" effort rather than "fast" or "best".
    d, shape, alpha, rho, tol, max_iter, init, rank
        Options of the tensor methods, as in `complete`. Those of "trnnm" select it.
    classes
        Whether the samples are labels. By default decided from the samples.
    texture
        Fill wide holes with texture from elsewhere in the picture, and give thin gaps grain. That looks
        natural, but is further from the truth. `details["textured"]` counts those samples.
    estimate
        Also estimate the error, by hiding known samples.
    uncertainty
        Also give each sample's standard error, in the result's `uncertainty`.
    threads
        By default one for each allowed CPU. The result does not depend on it.
    progress
        Called with the share done, from any thread.

    Returns
    -------
    Result
        Its `data` has the input's shape and type. Masked arrays and xarray objects come back as such.

    Raises
    ------
    UsageError
        For options that are wrong, or do not go together.
    InputError
        For an array or mask that is unsuitable.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(40.0), np.arange(50.0))
    >>> ramp[20] = np.nan
    >>> inpaint(ramp).data[20, 10:13].round()
    array([30., 31., 32.])
    """
    given = dict(locals())
    with _in_pythons_words():
        options = MethodOptions(**take(MethodOptions, given), uncertainty=uncertainty).resolved()
        masks = ArrayMasks.from_keywords(missing, **take(MaskOptions, given))
        return _restored(array, masks, axes, options, StripeOptions(), progress)


def destripe(
    array: Any,
    missing: ArrayLike | str | None = None,
    *,
    lines: Lines = "auto",
    axes: str | None = None,
    add_mask: Any = (),
    protect: Any = (),
    within: Any = (),
    frames: str | Sequence[int] | None = None,
    invert_mask: bool = False,
    dilate: int = 0,
    max_gap: int | None = None,
    tolerance: float | None = None,
    sensitivity: Sensitivity | None = None,
    effort: Effort | None = None,
    classes: bool | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Evens out lines that are too bright or too dark, and then fills the gaps.

    Parameters
    ----------
    array, missing, axes, effort, classes, threads, progress
        As for `inpaint`, like the other mask options. Gaps are neither used nor corrected.
    lines
        "rows", "columns", "both", or degrees clockwise from upright. By default the direction is found.

    Returns
    -------
    Result
        Its `details` say what was `uneven`, and how many known samples were `corrected`.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> striped = random.normal(100, 1, (64, 256)) + random.normal(0, 5, 256)
    >>> result = destripe(striped)
    >>> result.details["uneven"], bool(result.data.std() < 1.5)
    ('uneven columns', True)
    """
    given = dict(locals())
    stripes = StripeOptions(True, parse_lines(lines, "`lines`"))
    with _in_pythons_words():
        options = MethodOptions(effort=effort, threads=threads, classes=classes).resolved()
        masks = ArrayMasks.from_keywords(missing, destripes=True, **take(MaskOptions, given))
        result = _restored(array, masks, axes, options, stripes, progress)
    return replace(result, warnings=tuple(one.replace("`destripe_", "`") for one in result.warnings))


def detect(
    array: Any,
    mask: Any = "auto",
    *,
    axes: str | None = None,
    add_mask: Any = (),
    protect: Any = (),
    within: Any = (),
    frames: str | Sequence[int] | None = None,
    invert_mask: bool = False,
    dilate: int = 0,
    max_gap: int | None = None,
    tolerance: float | None = None,
    sensitivity: Sensitivity | None = None,
) -> Detection:
    """Finds the damage that `inpaint` would fill.

    Parameters
    ----------
    array, axes
        As for `inpaint`, like the other mask options.
    mask
        "auto" for NaN, masked entries, bad lines and lost blocks; "specks" for hot pixels, hits and dust;
        "strokes" for creases, scratches and lettering.
    sensitivity
        "low", "normal" or "high": how readily something is taken for damage.

    Returns
    -------
    Detection

    Examples
    --------
    >>> picture = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> picture[30] = 0
    >>> np.flatnonzero(detect(picture).mask.any(axis=1))
    array([30])
    """
    given = dict(locals())
    with _in_pythons_words():
        masks = ArrayMasks.from_keywords(**take(MaskOptions, given))
        if is_instance(array, "xarray", "Dataset"):
            variables = variables_of(array).items()
            found = joined_detections(
                array, {name: detect_in_array(one, masks.of_variable(name), axes) for name, one in variables}
            )
        else:
            found = detect_in_array(array, masks, axes)
    return replace(
        found,
        found=found.found and _as_keywords(found.found),
        warnings=tuple(map(_as_keywords, found.warnings)),
    )


def complete(
    tensor: ArrayLike,
    missing: ArrayLike,
    *,
    method: str = "trnnm",
    d: int | None = None,
    shape: Sequence[int] | None = None,
    alpha: Sequence[float] | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init | None = None,
    rank: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Completes a tensor of any order as it stands, without tiles.

    Parameters
    ----------
    tensor
        Real numbers. The masked entries of a masked array are missing too.
    missing
        True where an entry is lost. It broadcasts to the tensor.
    method
        The paper's "trnnm", or another tensor method.
    d
        The modes in the rows of each unfolding; by default half the order.
    shape
        Sizes to reshape to, column-major.
    alpha
        A weight for each unfolding.
    rho
        A fixed penalty, which selects the paper's Algorithm 1 as printed.
    tol, max_iter
        When to stop; by default at 1e-5, or after 1000 iterations.
    init
        "zero" starts the gaps from 0 rather than from the known mean.
    rank
        For the methods that fit factors.
    progress
        Called with the share done.

    Returns
    -------
    Result
        Its `data` is floating point.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> tensor = np.einsum("a,b,c,d->abcd", *random.normal(size=(4, 6)))
    >>> result = complete(tensor, random.random(tensor.shape) < 0.3, d=2)
    >>> result.converged, np.allclose(result.data, tensor, atol=0.01)
    (True, True)
    """
    options = MethodOptions(**take(MethodOptions, dict(locals())))
    if method == "auto" or (method in METHODS and not options.row.completes_tensors):
        raise UsageError(f"the {method} method is for pictures and clips; call inpaint() instead")
    with _in_pythons_words(), single_threaded_blas:
        options, values, mask = options.resolved(), numbers(tensor), np.asarray(missing, bool)
        try:
            mask = np.broadcast_to(mask, values.shape) | np.ma.getmask(tensor)
        except ValueError:
            raise InputError(
                f"the mask has shape {mask.shape} but the array {values.shape}; give a mask of the same size"
            ) from None
        solution, settings = tensors.complete(values, mask, options, progress or _ignore)
    return Result(
        solution.data, method, settings | solution.statistics, tuple(map(_as_keywords, solution.warnings))
    )


def inpaint_file(
    input: Name,
    output: Name | None = None,
    *,
    mask: Name = "auto",
    add_mask: Name | Sequence[Name] = (),
    protect: Name | Sequence[Name] = (),
    within: Name | Sequence[Name] = (),
    frames: str | Sequence[int] | None = None,
    invert_mask: bool = False,
    dilate: int = 0,
    max_gap: int | None = None,
    tolerance: float | None = None,
    sensitivity: Sensitivity | None = None,
    missing_rate: float | None = None,
    stripes: Direction | None = None,
    stripe_width: int | None = None,
    seed: int | None = None,
    static: bool = False,
    variable: str | None = None,
    axes: str | None = None,
    sequence: bool = False,
    destripe: bool = False,
    destripe_lines: Lines | None = None,
    method: str = "auto",
    effort: Effort | None = None,
    d: int | None = None,
    shape: Sequence[int] | None = None,
    alpha: Sequence[float] | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init | None = None,
    rank: int | None = None,
    classes: bool | None = None,
    texture: bool | None = None,
    estimate: bool = True,
    reference: Name | None = None,
    format: str | None = None,
    codec: str | None = None,
    crf: int | None = None,
    preview: Name | None = None,
    uncertainty: Name | None = None,
    report: Name | None = None,
    no_report: bool = False,
    skip_existing: bool = False,
    threads: int | None = None,
    limit_scale: float = 1.0,
    progress: Progress | None = None,
) -> FileResult:
    """Restores one file, and writes what `trnnm inpaint` would. It prints nothing.

    Parameters
    ----------
    input, output
        Paths. By default the output is NAME.restored.EXT beside the input.
    mask, add_mask, protect, within
        Words such as "auto" or "rows:10-12", or paths. The last three take several.
    estimate
        False is the command's --no-estimate.
    shape, alpha, frames
        Sequences of numbers. `frames` may also be text such as "100-250".
    progress
        Called with the share done, from any thread.

    The other keywords are the command's flags, with underscores. A report's `settings` are such keywords.

    Returns
    -------
    FileResult

    Raises
    ------
    UsageError, InputError, OutputError
        Where the command would exit with 2, 3 or 4.

    Examples
    --------
    >>> np.save("ramp.npy", np.add.outer(np.arange(40.0), np.arange(50.0)))
    >>> done = inpaint_file("ramp.npy", mask="rows:20")
    >>> done.output.name, done.report["filled"]
    ('ramp.restored.npy', 50)
    """
    given = dict(locals())
    with _in_pythons_words():
        del given["progress"]
        inputs, places = [given.pop("input")], take(Request, given)
        request = Request(inputs, Options.from_keywords(**given), **places)
        planned = plan(request)
        if planned.batch:
            raise UsageError(f"{input} is a folder; pass each file in turn, or sequence=True for one clip")
        with report_file(request.report_path, batch=False) as add:
            result = restore_file(planned.jobs[0], progress or _ignore)
            add(result)
    assert result.output is not None
    return FileResult(Path(result.output), result.as_dict())


def _ignore(share: float) -> None:
    """Stands in where a caller wants no progress."""


def _restored(
    array: Any,
    masks: ArrayMasks,
    axes: str | None,
    options: MethodOptions,
    stripes: StripeOptions,
    progress: Progress | None,
) -> Result:
    if is_instance(array, "xarray", "Dataset"):
        results = {
            name: _restored(one, masks.of_variable(name), axes, options, stripes, progress)
            for name, one in variables_of(array).items()
        }
        return joined_results(array, results)
    if (
        is_instance(array.data if hasattr(array, "dims") else array, "dask.array", "Array")
        and not stripes.destripe
    ):
        from trnnm_cli.jobs.lazy import restore_lazily

        result = restore_lazily(array, masks, axes, options)
    else:
        result = restore_array(array, masks, axes, options, stripes, progress or _ignore)
    found = {"found": _as_keywords(text)} if isinstance(text := result.details.get("found"), str) else {}
    return replace(
        result, details={**result.details, **found}, warnings=tuple(map(_as_keywords, result.warnings))
    )


@contextmanager
def _in_pythons_words() -> Iterator[None]:
    try:
        yield
    except TrnnmError as error:
        error.args = (_as_keywords(str(error)),)
        raise


def _as_keywords(message: str) -> str:
    """Replaces the command's flags in a message by the arguments that stand for them."""

    def keyword(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        return f"`{name}`" if name in inpaint_file.__annotations__ else flag[0]

    return re.sub(r"(?<![^\s(])--([a-z][a-z-]*)", keyword, re.sub(r"(?<!\S)-o\b", "--output", message))
