"""The estimate of a repair's RSE, from hold-outs in a sample of windows."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.restore.holdout import difficulty, hide
from trnnm_cli.restore.methods import LOCAL_METHODS, restore_tile
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.threads import Mapper
from trnnm_cli.restore.tiles import Box, Tiling, around, tiles
from trnnm_cli.restore.values import stored
from trnnm_cli.restore.windows import Volume

_STILL_WINDOWS = Tiling(side=96, overlap=0, margin=16)
_CLIP_WINDOWS = Tiling(side=64, overlap=0, frames=10, margin=16)
# Shares of the damaged windows that cost about a tenth of each solve.
_SAMPLED = {"smooth": 0.02, "fast": 0.02, "balanced": 0.06, "best": 0.5}
_SAMPLED_TENSORS = 0.07
# Hold-outs run at `fast`. On clips the other efforts leave about this share of its squared error;
# on stills they differ by far less than the estimate's own margin.
_CLIP_GAIN = {"balanced": 0.78, "best": 0.66}
_STEP = 3  # norms and roughness are taken from every third pixel


class Estimate:
    """Adds up restored volumes. It sees no truth but their known samples."""

    def __init__(self, settings: Settings, value_range: tuple[float, float] | None) -> None:
        self._value_range = value_range
        self._local = settings.method in LOCAL_METHODS
        self._sampled = _SAMPLED.get(settings.effort or settings.method, _SAMPLED_TENSORS)
        self._clip_gain = _CLIP_GAIN.get(settings.effort or "", 1.0)
        self._settings = replace(settings, effort="fast" if settings.effort else None)
        self._windows_due = 0.0
        self._unit = 0.0  # the first peak that is seen; dividing by it keeps squares finite
        self._energy = self._activity = self._measured_activity = self._measured_error = 0.0

    def add(self, volume: Volume, tiling: Tiling, repeated: int, map_: Mapper) -> None:
        """Counts a restored volume but for its first `repeated` frames, which were counted already."""
        fresh = volume[repeated:]
        sparse = np.s_[:, ::_STEP, ::_STEP]
        seen = np.where(fresh.void[sparse], 0, fresh.samples[sparse])
        self._unit = self._unit or max(float(seen.max()), -float(seen.min()))
        energy = sum(float(np.square(self._scaled(frame)).sum()) for frame in seen)
        self._energy += energy * fresh.samples.size / seen.size

        if self._local:  # the other methods model a whole tile, so only a whole tile can test them
            volume, tiling = fresh, _STILL_WINDOWS if len(volume.samples) == 1 else _CLIP_WINDOWS
        boxes = [box for box in _boxes(volume, tiling) if volume.missing[box].any()]
        if not boxes:
            return
        activities = np.array([self._activity_of(volume, box) for box in boxes])
        stands_for = self._draw(activities) * len(seen) / len(volume.samples)
        self._activity += activities.sum() * len(seen) / len(volume.samples)
        drawn = np.flatnonzero(stands_for)
        errors = map_(lambda index: self._squared_error(volume, boxes[index], tiling.margin), drawn)
        for index, error in zip(drawn, errors, strict=True):
            if error is not None:
                self._measured_activity += stands_for[index]
                self._measured_error += stands_for[index] * error / activities[index]

    def result(self) -> tuple[float | None, str | None]:
        """The estimated RSE, or the reason why there is none."""
        if not self._activity:
            return None, "nothing was restored"
        if not self._measured_activity:
            return None, "too few known samples to hide some in gaps like the real ones"
        if not self._energy:
            return None, "all samples are 0"
        return math.sqrt(self._measured_error / self._measured_activity * self._activity / self._energy), None

    def _draw(self, activities: Array) -> Array:
        """The activity that each window stands for, 0 if it is not drawn.

        Busy windows hold most of the error, so they are drawn in proportion to their activity.
        """
        self._windows_due += self._sampled * len(activities)
        count = int(self._windows_due)
        if count < 2 and not self._measured_activity:  # a small input can afford a larger share
            count = 4 if self._local else 1
        self._windows_due %= 1
        if count >= len(activities):
            return activities
        step = activities.sum() / max(count, 1)
        drawn = activities.cumsum().searchsorted((np.arange(count) + 0.5) * step)
        shares: Array = np.bincount(drawn, minlength=len(activities)) * step
        return shares

    def _activity_of(self, volume: Volume, box: Box) -> float:
        """The number of missing samples times the picture's roughness there: a cheap guess at the error."""
        sparse = np.s_[::_STEP, ::_STEP, ::_STEP]
        values = self._scaled(np.where(volume.void[box][sparse], np.nan, volume.samples[box][sparse]))
        steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in (1, 2)])
        steps = steps[np.isfinite(steps)]
        roughness = float(steps @ steps) / max(len(steps), 1)
        count = np.count_nonzero(volume.missing[box]) * values.shape[-1] / volume.missing.shape[-1]
        return float(count * (roughness + 1e-9))

    def _squared_error(self, volume: Volume, box: Box, margin: int | None) -> float | None:
        """The sum to expect over the real gaps of this window."""
        missing, void = np.broadcast_arrays(volume.missing[box], volume.void[box])
        unknown = missing | void
        hidden = hide(missing, unknown)
        if hidden is None:
            return None
        crop = around(hidden, margin)
        samples, hidden, widened = volume.samples[box][crop], hidden[crop], (unknown | hidden)[crop]
        filled = restore_tile(samples, widened, self._settings, lambda _: None).data
        where = np.broadcast_to(hidden, samples.shape)
        ours = stored(filled[where], samples.dtype, self._value_range, None)
        error = np.square(self._scaled(ours) - self._scaled(samples[where])).sum()
        error *= self._clip_gain if len(samples) > 1 else 1
        return float(error * _total_difficulty(unknown, missing) / _total_difficulty(widened, hidden))

    def _scaled(self, samples: Array) -> Array:
        return samples / np.float64(self._unit or 1)


def _total_difficulty(unknown: Mask, where: Mask) -> float:
    return float(difficulty(unknown)[where].sum())


def _boxes(volume: Volume, tiling: Tiling) -> Iterator[Box]:
    count, height, width, _ = volume.samples.shape
    for frames in np.array_split(np.arange(count), math.ceil(count / tiling.frames)):
        for tile in tiles(height, width, tiling):
            yield slice(frames[0], frames[-1] + 1), tile.box[1], tile.box[2]
