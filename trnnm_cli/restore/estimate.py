"""Estimates the error of a fill by hiding known samples and filling them again."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trnnm_cli.core.blocks import spans
from trnnm_cli.core.frames import Array, Mask, SampleFormat, count_marked, distinct
from trnnm_cli.restore.holdout import difficulty, hide, hide_plenty
from trnnm_cli.restore.methods import MethodOptions, Tiling
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.tiles import bounding_box, fill_tile, tiles
from trnnm_cli.restore.uncertainty import calibration, relative_errors
from trnnm_cli.restore.windows import Box, Volume

_STILL_WINDOWS = Tiling(side=96, overlap=0, margin=16)
_CLIP_WINDOWS = Tiling(side=64, overlap=0, frames=10, margin=16)
# Testing these shares of the damaged windows costs about a tenth of each solve.
_SAMPLED = {"smooth": 0.02, "fast": 0.02, "balanced": 0.06, "best": 0.5}
_SAMPLED_TENSORS = 0.07
# Hold-outs run at `fast`. On clips the other efforts leave about this share of its squared error;
# on stills they differ by far less than the estimate's own margin.
_CLIP_GAIN = {"balanced": 0.78, "best": 0.66}
_BESIDE_BANDS = 0.3  # the exponent of a sample's difficulty where other channels of its pixel are known
_QUICK_TOL = 12
_ROWS_AT_ONCE = 32
_OUTLIER = 10  # times the 95th percentile
_STRIDE = 3  # norms and roughness are taken from every third pixel


class EstimatedError(NamedTuple):
    rse: float | None = None
    rmse: float | None = None
    """Over the filled samples, in physical units."""
    note: str | None = None
    """Why there is no estimate."""


class Estimate:
    """Accumulates the estimated error over restored volumes. It sees only their known samples as truth."""

    def __init__(self, options: MethodOptions, sample_format: SampleFormat) -> None:
        self._sample_format, self._calibrates = sample_format, options.uncertainty
        self._local = not options.row.completes_tensors
        self._sampled = _SAMPLED.get(options.effort or options.method, _SAMPLED_TENSORS)
        self._clip_gain = _CLIP_GAIN.get(options.effort or "", 1.0)
        self.start()
        self._unit = 0.0  # the first peak that is seen; dividing by it keeps squares finite
        self._squared_norm = self._activity = self._given_error = self._texture_error = 0.0
        self._measured_activity = self._measured_error = 0.0

    def start(self) -> None:
        """Forgets the hold-outs so far, so that the next standard errors do not depend on them."""
        self._windows_due, self._has_tested = 0.0, False
        self._ratios: list[tuple[Array, Mask]] = [(np.zeros(0), np.zeros(0, bool))]

    def add_norm(self, volume: Volume) -> None:
        """Counts the physical values of restored frames."""
        # Deeper samples may hold a few extreme values, which a subsample would miss or overrate.
        stride = _STRIDE if volume.samples.itemsize == 1 or self._sample_format.colour == "yuv" else 1
        zero = self._sample_format.offset / self._sample_format.scale
        for samples, excluded in zip(volume.samples, volume.excluded, strict=True):
            for rows in spans(len(samples), _ROWS_AT_ONCE * stride):
                seen = np.add(samples[rows][::stride, ::stride], zero, dtype=float)
                if distinct(left := excluded[rows][::stride, ::stride]).any():
                    np.copyto(seen, 0, where=left)
                self._unit = self._unit or max(float(seen.max()), -float(seen.min()))
                seen /= self._unit or 1
                self._squared_norm += float(np.vdot(seen, seen)) * samples[rows].size / seen.size

    def add(
        self,
        volume: Volume,
        options: MethodOptions,
        tiling: Tiling,
        repeated: int,
        pool: Executor,
        holes: Mask | None,
    ) -> None:
        """Counts a restored volume, except its first `repeated` frames, which were counted already.

        `holes` marks the pixels of the first plane whose error is given to `add_error` instead.
        """
        fresh = volume[repeated:]
        self.add_norm(fresh)
        if holes is not None:
            down, across = (
                round(full / own) for full, own in zip(holes.shape[1:], fresh.samples.shape[1:], strict=False)
            )
            rows, columns = (
                np.arange(size) * step
                for size, step in zip(fresh.samples.shape[1:3], (down, across), strict=True)
            )
            holes = (
                holes[repeated:].take(rows, 1, mode="clip").take(columns, 2, mode="clip")[..., None]
                & fresh.missing
            )
            fresh = Volume(fresh.samples, fresh.missing & ~holes, fresh.excluded | holes)
        if self._local:  # the other methods model a whole tile, so only a whole tile can test them
            volume, tiling = fresh, _STILL_WINDOWS if len(volume.samples) == 1 else _CLIP_WINDOWS
        boxes = [box for box in _boxes(volume, tiling) if distinct(volume.missing[box]).any()]
        if not boxes:
            return
        activities = np.array([self._activity_of(volume, box) for box in boxes])
        stands_for = self._draw(activities) * len(fresh.samples) / len(volume.samples)
        self._activity += activities.sum() * len(fresh.samples) / len(volume.samples)
        drawn = np.flatnonzero(stands_for)
        self._options = _quick_options(options).shared_by(len(drawn))
        errors = pool.map(lambda index: self._squared_error(volume, boxes[index], tiling.margin), drawn)
        for index, error in zip(drawn, errors, strict=True):
            if error is not None:
                self._has_tested = True
                self._measured_activity += stands_for[index]
                self._measured_error += stands_for[index] * error / activities[index]

    def add_error(self, norm: float) -> None:
        """Counts an error that was estimated in another way."""
        self._given_error += (norm / (self._unit or 1)) ** 2

    def add_texture(self, norm: float) -> None:
        """Counts the change that texture made. It is independent of the truth, so the squares add up."""
        self._texture_error += (norm / (self._unit or 1)) ** 2

    def standard_errors(self, volume: Volume) -> Array:
        """Returns the modelled errors of a restored volume, scaled by the hold-outs of this shot so far."""
        errors = relative_errors(volume.samples, volume.missing, volume.excluded)
        ratios, kinds = (np.concatenate(each) for each in zip(*self._ratios, strict=True))
        # Errors are far smaller where a pixel has other known channels, so the two cases are scaled apart.
        beside, alone = (
            calibration(ratios[kinds == kind] if (kinds == kind).any() else ratios) for kind in (False, True)
        )
        errors *= np.where(
            distinct(volume.unknown()).all(-1, keepdims=True), np.float32(alone), np.float32(beside)
        )
        return errors

    def result(self, filled: int) -> EstimatedError:
        """`filled` is the number of samples that were filled."""
        if not filled:
            return EstimatedError(note="nothing was restored")
        if not (self._measured_activity or self._given_error):
            return EstimatedError(note="too few known samples to hide some in gaps like the real ones")
        if not self._squared_norm:
            return EstimatedError(note="all samples are 0")
        squares = self._measured_error / (self._measured_activity or 1) * self._activity + self._given_error
        squares += self._texture_error
        unit = self._unit * abs(self._sample_format.scale)
        return EstimatedError(math.sqrt(squares / self._squared_norm), unit * math.sqrt(squares / filled))

    def _draw(self, activities: Array) -> Array:
        """Draws the windows to test, and returns the activity that each stands for, or 0 if not drawn.

        Busy windows hold most of the error, so they are drawn in proportion to their activity.
        """
        self._windows_due += self._sampled * len(activities)
        count = int(self._windows_due)
        if count < 2 and not self._has_tested:  # a small input can afford a larger share
            count = 4 if self._local else 1
        self._windows_due %= 1
        if count >= len(activities):
            return activities
        step = activities.sum() / max(count, 1)
        drawn = activities.cumsum().searchsorted((np.arange(count) + 0.5) * step)
        shares: Array = np.bincount(drawn, minlength=len(activities)) * step
        return shares

    def _activity_of(self, volume: Volume, box: Box) -> float:
        """Guesses a window's error cheaply, as its number of missing samples times its roughness."""
        sparse = np.s_[::_STRIDE, ::_STRIDE, ::_STRIDE]
        values = self._scaled(np.where(volume.excluded[box][sparse], np.nan, volume.samples[box][sparse]))
        differences = np.concatenate([np.diff(values, axis=axis).ravel() for axis in (1, 2)])
        differences = differences[np.isfinite(differences)]
        roughness = float(_without_outliers(np.square(differences)).sum()) / max(len(differences), 1)
        count = count_marked(volume.missing[box], volume.samples[box])
        return float(count * (roughness + 1e-9))

    def _squared_error(self, volume: Volume, box: Box, margin: int | None) -> float | None:
        """Estimates the sum of squared errors over this window's real gaps from a hold-out."""
        missing, excluded = np.broadcast_arrays(volume.missing[box], volume.excluded[box])
        unknown = missing | excluded
        # A flat area is restored without error, so it is hidden only if the real gaps lie in one too.
        blank = np.broadcast_to(_is_blank(volume.samples[box]), unknown.shape)
        choose = hide_plenty if len(missing) == 1 and self._local else hide  # A clip has many windows.
        hidden = choose(missing, unknown | blank if blank[missing].mean() < 0.5 else unknown)
        if hidden is None:
            return None
        # Where gaps differ, it takes the whole window to show how the bands relate.
        gaps_differ = (unknown != unknown[..., :1]).any()
        crop = bounding_box(hidden, None if gaps_differ else margin)
        samples, hidden, widened = volume.samples[box][crop], hidden[crop], (unknown | hidden)[crop]
        filled = fill_tile(samples, widened, self._options, lambda _: None).data
        where = np.broadcast_to(hidden, samples.shape)
        ours = clip_and_cast(filled[where], samples.dtype, self._sample_format.value_range, None)
        errors = _without_outliers(np.square(self._scaled(ours) - self._scaled(samples[where])))
        errors *= self._clip_gain if len(samples) > 1 else 1
        tried = _difficulties(widened, hidden, samples.shape[-1])
        if self._calibrates:
            modelled = relative_errors(np.where(widened, filled, samples), widened, np.zeros_like(widened))
            self._ratios.append((np.sqrt(errors) / self._scaled(modelled[where]), tried[1]))
        real = _difficulties(unknown, missing, samples.shape[-1])
        # Errors are far smaller where a pixel has other known channels, so the two cases are scaled apart.
        total = 0.0
        for kind in (False, True):
            alike = tried[1] == kind
            alike = alike if alike.any() else ~alike
            total += errors[alike].sum() / tried[0][alike].sum() * real[0][real[1] == kind].sum()
        return float(total)

    def _scaled(self, samples: Array) -> Array:
        return samples / np.float64(self._unit or 1)


def _without_outliers(squares: Array) -> Array:
    """Caps the few squares that a hot pixel makes, which would outweigh all others."""
    usual = np.quantile(squares, 0.95) if len(squares) else 0
    return np.minimum(squares, _OUTLIER**2 * usual) if usual else squares


def _is_blank(samples: Array) -> Mask:
    """Marks the pixels that equal their neighbours above and to the left."""
    same: Mask = (samples == np.roll(samples, 1, 1)) & (samples == np.roll(samples, 1, 2))
    return np.asarray(same.all(-1, keepdims=True))


def _difficulties(unknown: Mask, where: Mask, channels: int) -> tuple[Array, Mask]:
    """Returns, for each sample in `where`, its difficulty and whether its whole pixel is unknown."""
    shape = (*unknown.shape[:3], channels)
    hard, blank = (
        np.broadcast_to(each, shape)[np.broadcast_to(where, shape)]
        for each in (difficulty(unknown), unknown.all(-1, keepdims=True))
    )
    return np.where(blank, hard, hard**_BESIDE_BANDS), blank


def _quick_options(options: MethodOptions) -> MethodOptions:
    """Returns quicker options for a hold-out. trnnm's error nearly settles in a third of its iterations."""
    if options.method == "trnnm" and options.rho is None:
        return replace(options, tol=_QUICK_TOL * (options.tol or options.row.options["tol"]))
    return replace(options, effort=options.effort and "fast")


def _boxes(volume: Volume, tiling: Tiling) -> Iterator[Box]:
    count, height, width, _ = volume.samples.shape
    for frames in np.array_split(np.arange(count), math.ceil(count / tiling.frames)):
        for tile in tiles(height, width, tiling):
            yield slice(frames[0], frames[-1] + 1), tile.box[1], tile.box[2]
