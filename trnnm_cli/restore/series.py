"""Fills the dates of a time series from each other, and estimates the error by hiding known samples."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask, SampleFormat
from trnnm_cli.core.morphology import covered_by_squares, dilated
from trnnm_cli.core.options import Cluster, Progress
from trnnm_cli.restore.methods import MethodOptions, Tiling
from trnnm_cli.restore.scaling import Scale, clip_and_cast
from trnnm_cli.restore.tiles import fill_tiles, tiles
from trnnm_cli.restore.uncertainty import calibration, local_mean
from trnnm_cli.restore.windows import Volume
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.series import TimePrior, first_fill, predicted, with_smooth_residual

WINDOW_SAMPLES, MOST_DATES = 24_000_000, 800
"""A longer series is filled in overlapping windows of this size."""
_TILING = Tiling(side=192, overlap=32)
_ROUNDS = 3
_THIN = 21  # pixels; in narrower gaps, patches find structure that a smooth residual lacks
_TRIAL_SIDE, _TRIAL_DATES = 256, 48
_GROWTH = 0.7  # the exponent of the error's growth with the distance from a known sample
_EMPTY_DATE = 1.4  # its standard error over the mean size of the other dates' residuals

_Map = Callable[..., Iterator[Array]]


class SeriesErrors(NamedTuple):
    standard: Array | None
    """The standard error of each filled sample, if it was asked for."""
    norm: float | None
    """The expected norm of all errors, if the hold-out could tell."""


def fill_series(
    volume: Volume,
    days: Array,
    options: MethodOptions,
    sample_format: SampleFormat,
    pool: Executor,
    progress: Progress,
) -> SeriesErrors:
    """Fills the missing samples in place. `days` has the time of each date."""
    shape, channels = volume.samples.shape, volume.samples.shape[3]
    missing, unknown = (np.broadcast_to(mask, shape) for mask in (volume.missing, volume.unknown()))
    standard, norm = np.zeros(shape, np.float32) if options.uncertainty else None, 0.0
    for channel in np.flatnonzero(missing.any((0, 1, 2))).tolist():
        own = np.s_[..., channel : channel + 1]
        part = Volume(
            volume.samples[own], missing[own], unknown[own], None if standard is None else standard[own]
        )
        advance = partial(lambda done, share: progress((done + share) / channels), channel)
        norm = math.hypot(norm, _fill_channel(part, days, options, sample_format, pool, advance))
    return SeriesErrors(standard, None if math.isnan(norm) else norm)


def _fill_channel(
    volume: Volume,
    days: Array,
    options: MethodOptions,
    sample_format: SampleFormat,
    pool: Executor,
    progress: Progress,
) -> float:
    """Fills the samples and the errors of one channel. Returns the expected norm of its errors, or NaN."""
    unknown, missing = volume.unknown(), volume.missing[..., 0]
    scale, known = Scale.of(volume.samples, unknown), ~unknown[..., 0]
    values = np.stack(list(map(scale.apply, volume.samples, unknown)))[..., 0]
    spread = partial(_on_cluster, options.cluster) if options.cluster else pool.map
    trial = _trial(values, known, missing, days, spread) if options.estimate or options.uncertainty else None
    residuals = _fill(values, known, days, spread, lambda share: progress(share / 2))
    model = _ErrorModel(residuals, known) if trial else None

    def finish(date: int) -> float:
        progress((1 + date / len(days)) / 2)
        if not (where := missing[date]).any():
            return 0.0
        fill = values[date] + _patch_correction(residuals[date], known[date], where, options)
        volume.samples[date][where] = clip_and_cast(
            scale.undo(fill[where][:, None]),
            volume.samples.dtype,
            sample_format.value_range,
            sample_format.nodata,
        )
        if not (model and trial):
            return 0.0
        if volume.errors is not None:
            volume.errors[date][where] = scale.unit * model.of(date, trial.factor)[where][:, None]
        return float(np.square(model.of(date, trial.rms_factor)[where], dtype=float).sum())

    squares = sum(pool.map(finish, range(len(days))))
    return scale.unit * math.sqrt(squares) if trial else math.nan


def _on_cluster(cluster: Cluster, step: Callable[..., Array], *arguments: Iterable[Array]) -> Iterator[Array]:
    return cluster.waiters.map(lambda *own: cluster.call(partial(_called, step, own)), *arguments)


def _called(step: Callable[..., Array], arguments: tuple[Array, ...], _: Progress) -> Array:
    with single_threaded_blas:
        return step(*arguments)


def _fill(values: Array, known: Mask, days: Array, spread: _Map, progress: Progress) -> Array:
    """Fills one channel in place. Returns what is left of it after each date's prediction from the others."""
    values[:], prediction = first_fill(values, known), np.zeros_like(values)
    parts, observed = list(tiles(values.shape[1], values.shape[2], _TILING)), np.asarray(known.any((1, 2)))
    for done in range(_ROUNDS):
        predict = partial(predicted, prior=TimePrior.fitted(values, observed, days))
        predictions = spread(
            predict, (values[tile.box] for tile in parts), (known[tile.box] for tile in parts)
        )
        for tile, own in zip(parts, predictions, strict=True):
            prediction[tile.box] += tile.share()[..., 0].astype(np.float32) * (own - prediction[tile.box])
            progress(done / _ROUNDS)
        for date, fill in enumerate(spread(with_smooth_residual, values, known, prediction)):
            values[date] = fill
    prediction -= values
    return np.negative(prediction, out=prediction)


def _patch_correction(residual: Array, known: Mask, missing: Mask, options: MethodOptions) -> Array | float:
    """Moves the smooth residual in a date's thin gaps halfway to the fill that patches give it."""
    thin = missing & ~dilated(covered_by_squares(~known, _THIN), _THIN // 2)
    if not (options.row.borrows and thin.any() and known.any()):
        return 0.0
    volume = Volume(
        residual[None, ..., None].copy(), thin[None, ..., None], np.zeros((1, *thin.shape, 1), bool)
    )
    # Patches add so little here that more effort is spent only on request.
    options = replace(options, threads=1, effort="balanced" if options.effort == "best" else "fast")
    tiling = options.tiling(*thin.shape, is_clip=False)
    with ThreadPoolExecutor(1) as pool:  # The dates are already spread over the threads.
        for _ in fill_tiles(volume, options, SampleFormat(), tiling, pool, lambda _: None):
            pass
    return np.asarray((volume.samples[0, ..., 0] - residual) / 2)


class _ErrorModel:
    """Models the errors of one channel from the residuals at its known samples.

    The error grows with the distance from a known sample and with the residual's steepness, both at that
    place on all dates and nearby on this one. On an empty date it is that of the prediction alone.
    """

    def __init__(self, residuals: Array, known: Mask) -> None:
        self._residuals, self._known = residuals, known
        sums = np.zeros((3, *known.shape[1:]), np.float32)
        for residual, seen in zip(residuals, known, strict=True):
            sums += np.stack([np.abs(residual), _steepness(residual), np.ones_like(residual)]) * seen
        self._spread, self._steepness = (local_mean(each[None], sums[2:], 1.5)[0] + 1e-6 for each in sums[:2])

    def of(self, date: int, factor: float = 1.0) -> Array:
        """Returns a date's errors. `factor` comes from a hold-out, which has no empty dates."""
        known = self._known[date]
        if not known.any():
            return np.asarray(_EMPTY_DATE * self._spread)
        relative = _steepness(self._residuals[date]) / self._steepness * known
        weights = known.astype(np.float32)
        nearby = (_blurred(relative) + 0.02 * relative.sum() / weights.sum()) / (_blurred(weights) + 0.02)
        distance = ndimage.distance_transform_edt(~known).clip(1)
        growing = factor * self._steepness * np.sqrt(nearby + 0.05) * distance**_GROWTH
        return np.asarray(np.minimum(growing, 2 * _EMPTY_DATE * self._spread), np.float32)


def _steepness(residual: Array) -> Array:
    return np.asarray(
        np.hypot(
            ndimage.correlate1d(residual, (-0.5, 0, 0.5), 0), ndimage.correlate1d(residual, (-0.5, 0, 0.5), 1)
        )
    )


def _blurred(values: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(values, 3, truncate=2.5))


class _Trial(NamedTuple):
    """What a hold-out says about the modelled errors."""

    factor: float
    """It turns them into standard errors."""
    rms_factor: float
    """It gives them the true mean square, and is NaN if nothing could be hidden."""


def _trial(values: Array, known: Mask, missing: Mask, days: Array, spread: _Map) -> _Trial:
    """Lays other dates' gaps over the clearer dates of the most damaged tile, and fills that tile."""
    first = max(len(days) - _TRIAL_DATES, 0) // 2
    dates = slice(first, first + _TRIAL_DATES)
    boxes = (
        (dates, *tile.box[1:]) for tile in tiles(values.shape[1], values.shape[2], Tiling(_TRIAL_SIDE, 0))
    )
    box = max(boxes, key=lambda box: min(np.count_nonzero(missing[box]), np.count_nonzero(known[box])))
    values, known, missing = values[box], known[box], missing[box]
    hidden = np.zeros_like(known)
    clearest = np.argsort(-known.sum((1, 2)), kind="stable")[: -(-len(known) // 4)]
    for date, other in zip(
        clearest, np.linspace(0, len(known) - 1, len(clearest) + 2)[1:].astype(int), strict=False
    ):
        gaps = np.roll(missing[other], (known.shape[1] // 7, known.shape[2] // 7), (0, 1))
        hidden[date] = known[date] & gaps & known[other].any()
    rest = known & ~hidden
    hidden &= rest.any(0)  # What no date observes is never filled.
    if not hidden.any() or np.count_nonzero(rest.any((1, 2))) < 2:
        return _Trial(1.0, math.nan)
    filled = np.where(rest, values, 0)
    residuals = _fill(filled, rest, days[dates], spread, lambda _: None)
    model, tried = _ErrorModel(residuals, rest), np.flatnonzero(hidden.any((1, 2))).tolist()
    modelled = np.concatenate([model.of(date)[hidden[date]] for date in tried])
    errors = np.abs(filled - values)[hidden]
    return _Trial(calibration(errors / modelled), float(np.linalg.norm(errors) / np.linalg.norm(modelled)))
