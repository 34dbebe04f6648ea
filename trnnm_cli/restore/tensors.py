"""Runs a tensor completion method on a tile or a bare tensor, with its settings, units and warnings."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any, Literal

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.options import Progress
from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.solvers.completion import Guess, Problem, Solution
from trnnm_cli.solvers.ring.reshaping import Reshaping, Shape, plain_reshaping, ring_reshaping
from trnnm_cli.solvers.ring.trnnm import unfold
from trnnm_cli.solvers.smooth import smooth_fill

PAPER_STOPS = {"tol": 1e-5, "max_iter": 2000}
TENSOR_STOPS = {"tol": 1e-5, "max_iter": 1000}
"""A tensor may be exactly of low rank, and is then worth solving to many digits; a picture never is."""
MAX_LEVEL = 30.0
"""A mean of more standard deviations than this would drown the detail, so it is shifted to this value."""
_WORTH_THREADS = 30_000  # samples; a smaller tensor's steps are mostly Python's
_OFF_LEVEL, _FEW_SAMPLES = 0.5, 16
"""A fill with less than this share of the smooth fill's level shows as dark stripes."""

Settings = dict[str, Any]
"""Holds the tensor's shape and the value of every option of the method, under the report's keys."""
Start = Literal["smooth", "given", "mean"]
"""Says whether the gaps start from the smooth fill, from what they hold, or from the known samples' mean."""


def fill(
    samples: Array, unknown: Mask, options: MethodOptions, progress: Progress, *, start: Start = "smooth"
) -> Solution:
    """Completes a tile of (frames, height, width, channels) samples."""
    reshaping = _reshaping(options, samples.shape)
    settings = tile_settings(options, samples.shape)
    missing = np.broadcast_to(unknown, samples.shape)
    return _solve(samples, missing, reshaping, options, settings, start, progress)


def tile_settings(options: MethodOptions, shape: Shape) -> Settings:
    """Returns the settings for tiles of this shape. Raises UsageError if an option does not fit them."""
    modes = _reshaping(options, shape).modes
    return _settings(options, modes, _published(options, shape, modes) if options.as_published else {})


def complete(
    tensor: Array, missing: Mask, options: MethodOptions, progress: Progress
) -> tuple[Solution, Settings]:
    """Completes a tensor of any order. No mode is taken to be smooth, so the start is the known mean."""
    modes = options.shape or tensor.shape
    if math.prod(modes) != tensor.size:
        raise UsageError(
            f"--shape {_written(modes)} holds {math.prod(modes)} entries, but the {_written(tensor.shape)} "
            f"tensor has {tensor.size}; give sizes with that product"
        )
    if len(modes) < 2:
        raise UsageError(f"a tensor needs two or more modes, and this has {len(modes)}; give it a --shape")
    settings = _settings(options, modes, TENSOR_STOPS)
    if missing.all():
        raise InputError("every entry of the tensor is missing; the mask must be False where it is known")
    if not np.isfinite(tensor[~missing]).all():
        raise InputError("the tensor has NaN or infinite entries outside the mask; mark them as missing")
    column = (1, tensor.size, 1, 1)  # The entries travel as one column of one channel.
    entries, unknown = (array.reshape(column, order="F") for array in (tensor, missing))
    solution = _solve(entries, unknown, Reshaping(column, column, modes), options, settings, "mean", progress)
    limits = np.finfo(np.result_type(tensor.dtype, np.float32))
    data = solution.data.reshape(tensor.shape, order="F").clip(limits.min, limits.max)
    return replace(solution, data=np.where(missing, data, tensor).astype(limits.dtype)), settings


def _solver(options: MethodOptions) -> ModuleType:
    return import_module(f"trnnm_cli.{options.row.module}")


def _reshaping(options: MethodOptions, samples: Shape) -> Reshaping:
    """Chooses the tensor's modes. A --shape may fit the samples with or without the automatic padding."""
    automatic = ring_reshaping(samples) if "shape" in options.row.options else plain_reshaping(samples)
    if options.shape is None:
        return automatic
    for padded in (samples, automatic.padded):
        if math.prod(options.shape) == math.prod(padded):
            return Reshaping(samples, padded, options.shape)
    raise UsageError(
        f"--shape {_written(options.shape)} holds {math.prod(options.shape)} samples, but each "
        f"{_written(plain_reshaping(samples).modes)} tile has {math.prod(samples)}; give sizes with that "
        f"product, or leave it out to get {_written(automatic.modes)}"
    )


def _published(options: MethodOptions, samples: Shape, modes: Shape) -> Settings:
    _, height, width, channels = samples
    if options.row.colour_weight is None or channels == 1:
        return {"init": "zero"}
    alpha = np.ones(len(modes))
    alpha[(height > 1) + (width > 1)] = options.row.colour_weight
    return {"init": "zero", "alpha": alpha / alpha.sum()}


def _settings(options: MethodOptions, modes: Shape, other_defaults: Settings) -> Settings:
    row, method, order = options.row, options.method, len(modes)
    defaults = row.options | _solver(options).defaults(modes) | other_defaults
    if options.rho is not None:
        defaults |= PAPER_STOPS
    if options.d and options.d >= order:
        raise UsageError(
            f"--d is {options.d}, but the tensor {_written(modes)} has only {order} modes; "
            f"give at most {order - 1}, or leave it out to get {defaults['d']}"
        )
    if options.alpha and len(options.alpha) != len(defaults["alpha"]):
        raise UsageError(
            f"--alpha has {len(options.alpha)} weights, but {method} has {len(defaults['alpha'])} unfoldings "
            f"of the tensor {_written(modes)}; give one weight for each, or leave it out"
        )
    if options.rank and options.rank > row.max_rank:
        raise UsageError(
            f"--rank {options.rank} would take {method} too much time and memory; "
            f"give at most {row.max_rank}, or leave it out to get {defaults['rank']}"
        )
    given = {name: value for name in row.options if (value := getattr(options, name)) is not None}
    settings = {"tensor_shape": modes} | defaults | given
    return {name: np.asarray(value).tolist() for name, value in settings.items() if name != "shape"}


def _solve(
    samples: Array,
    missing: Mask,
    reshaping: Reshaping,
    options: MethodOptions,
    settings: Settings,
    start: Start,
    progress: Progress,
) -> Solution:
    """Runs the solver in units of the data's standard deviation, and returns float64 in the data's units."""
    means, spread = _means_and_spread(samples, missing)
    offsets = (
        means - means.clip(-MAX_LEVEL * spread, MAX_LEVEL * spread) if options.rho is None else 0 * means
    )
    unit = spread or float(np.abs(means - offsets).max())
    if not unit or missing.all() or not missing.any():
        return Solution(np.where(missing, means, samples), 0, True)
    first = (
        np.subtract(samples, means, out=np.zeros(samples.shape), where=~missing | (start == "given")) / unit
    )
    if start == "smooth":
        np.copyto(first, smooth_fill(first, missing), where=missing)
    first += (means - offsets) / unit

    arguments = dict(settings)
    del arguments["tensor_shape"]
    if options.rho is not None:
        arguments["rho"] *= unit
    guess: Guess = "zero" if arguments.pop("init", None) == "zero" else "mean" if start == "mean" else "fill"
    tensor = reshaping.to_tensor(first * ~missing if guess == "zero" else first)
    stops = arguments.pop("tol"), arguments.pop("max_iter")
    with ThreadPoolExecutor(threads := options.threads or 1) as pool:
        mapping = pool.map if threads > 1 and tensor.size >= _WORTH_THREADS else map
        problem = Problem(tensor, reshaping.to_tensor(missing), *stops, progress, guess, mapping)
        solution: Solution = _solver(options).solve(problem, **arguments)

    model = reshaping.to_samples(solution.data).astype(np.float64)
    data = np.where(missing, model * unit + offsets, samples)
    misfit = unit * math.sqrt(np.mean(np.square(model - first), where=~missing))
    warnings = _stop_warnings(solution, options, problem.max_iter)
    if any(unfold(problem.missing, k, 1).all(axis=1).any() for k in range(tensor.ndim)):
        warnings += (_empty_slices_warning(options),)
    elif start != "mean" and not warnings and _is_off_level((model - first)[missing]):
        warnings += (_off_level_warning(options),)
    return replace(solution, data=data, warnings=warnings, misfit=misfit)


def _means_and_spread(samples: Array, missing: Mask) -> tuple[Array, float]:
    """Returns each channel's mean over the known samples, and the root mean square distance from those."""
    means, norm = np.zeros(samples.shape[-1]), 0.0
    for channel in range(len(means)):
        known = samples[..., channel][~missing[..., channel]].astype(np.float64)
        if known.size and known.min() == known.max():
            means[channel] = known[0]
        elif known.size:
            peak = float(np.abs(known).max())
            known /= peak  # so that no square overflows or vanishes
            means[channel] = known.mean() * peak
            norm = math.hypot(norm, peak * math.sqrt(known.var() * known.size / np.count_nonzero(~missing)))
    return means, norm


def _is_off_level(differences: Array) -> bool:
    """Tells whether a fill lies far above or below the smooth one, in units of the known samples' spread."""
    return len(differences) > _FEW_SAMPLES and abs(float(differences.mean())) > _OFF_LEVEL


def _off_level_warning(options: MethodOptions) -> str:
    remedy = "another --shape" if options.method == "tr-logdet" else "--method tr-logdet"
    return (
        f"the fill lies far off the level of the samples around the gaps, since {options.method} "
        f"draws gaps that line up in the tensor towards 0; use {remedy}, or --method patch"
    )


def _empty_slices_warning(options: MethodOptions) -> str:
    remedy = "another --shape" if "shape" in options.row.options else "--method trnnm"
    return (
        f"the mask empties whole slices of the tensor, which {options.method} cannot recover from; "
        f"use --method patch, or {remedy}"
    )


def _stop_warnings(solution: Solution, options: MethodOptions, max_iter: int) -> tuple[str, ...]:
    if solution.converged:
        return ()
    if solution.iterations != max_iter:
        return (
            f"{options.method} met --tol far from the optimum, because --rho {options.rho:g} does not suit "
            "these values; leave --rho out, or lower --tol",
        )
    remedy = "raise --max-iter or --tol" + ("" if options.rho is None else ", or leave --rho out")
    return (f"{options.method} had not converged at iteration {max_iter}; {remedy}",)


def _written(shape: Shape) -> str:
    """Writes a shape as `--shape` takes it."""
    return "x".join(map(str, shape))
