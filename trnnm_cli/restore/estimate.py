"""The estimate of a repair's RSE, from hold-outs in a sample of windows."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.restore.holdout import difficulty, hide
from trnnm_cli.restore.methods import LOCAL_METHODS, restore_tile
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.tiles import Box, Tiling, around, tiles
from trnnm_cli.restore.values import stored
from trnnm_cli.restore.windows import Volume

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

_STILL_WINDOWS = Tiling(side=128, overlap=0, margin=16)
_CLIP_WINDOWS = Tiling(side=64, overlap=0, frames=10, margin=16)
_SAMPLED = {"smooth": 0.025, "fast": 0.04, "balanced": 0.1, "best": 0.3}
_SAMPLED_TENSORS = 0.07
_FIRST_WINDOWS = 4
_STEP = 3  # norms and activity are taken from every third pixel


class Estimate:
    """Adds up restored volumes. It sees no truth but their known samples."""

    def __init__(self, settings: Settings, value_range: tuple[float, float] | None) -> None:
        self._value_range = value_range
        self._local = settings.method in LOCAL_METHODS
        self._sampled = _SAMPLED.get(settings.effort or settings.method, _SAMPLED_TENSORS)
        # The efforts' errors differ by far less than the estimate's own margin.
        self._settings = replace(settings, effort="fast" if settings.effort else None)
        self._credit = float(_FIRST_WINDOWS if self._local else 1)
        self._unit = 0.0
        self._energy = self._activity = self._measured_activity = self._measured_error = 0.0

    def add(self, volume: Volume, tiling: Tiling, fresh: slice, map_: Mapper) -> None:
        """Counts the `fresh` frames of a restored volume; those before them were counted already."""
        sparse = np.s_[fresh, ::_STEP, ::_STEP]
        seen = np.where(volume.void[sparse], 0, volume.samples[sparse])
        self._unit = self._unit or max(float(seen.max()), -float(seen.min()))  # keeps squares finite
        unit = self._unit or 1.0
        energy = sum(float(np.square(frame / np.float64(unit)).sum()) for frame in seen)
        self._energy += energy * volume.samples[fresh].size / seen.size

        if self._local:
            tiling = _STILL_WINDOWS if len(volume.samples) == 1 else _CLIP_WINDOWS
        boxes = [
            box for box in _boxes(volume, tiling, fresh if self._local else None) if volume.missing[box].any()
        ]
        if not boxes:
            return
        activities = np.array([_activity(volume, box, unit) for box in boxes])
        activity = activities.sum() * (1 if self._local else len(seen) / len(volume.samples))
        self._activity += activity
        self._credit = max(self._credit, self._credit % 1 + self._sampled * len(boxes))
        count = min(int(self._credit), len(boxes))
        self._credit = (self._credit - count) % 1 if count else self._credit + self._sampled * len(boxes)
        # Busy windows hold most of the error, so they are drawn in proportion to their activity.
        marks = (np.arange(count) + 0.5) / max(count, 1) * activities.sum()
        drawn = np.arange(count) if count == len(boxes) else activities.cumsum().searchsorted(marks)
        indices, repeats = np.unique(drawn, return_counts=True)
        errors = map_(lambda index: self._squared_error(volume, boxes[index], tiling.margin, unit), indices)
        for index, times, error in zip(indices, repeats, errors, strict=True):
            if error is not None:
                stands_for = activities[index] if count == len(boxes) else activity * times / count
                self._measured_activity += stands_for
                self._measured_error += stands_for * error / activities[index]

    def result(self) -> tuple[float | None, str | None]:
        """The estimated RSE, or the reason why there is none."""
        if not self._activity:
            return None, "nothing was restored"
        if not self._measured_activity:
            return None, "too few known samples to hide some in gaps like the real ones"
        if not self._energy:
            return None, "all samples are 0"
        return math.sqrt(self._measured_error / self._measured_activity * self._activity / self._energy), None

    def _squared_error(self, volume: Volume, box: Box, margin: int | None, unit: float) -> float | None:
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
        error = np.square(ours / np.float64(unit) - samples[where] / np.float64(unit)).sum()
        return float(error * _total_difficulty(unknown, missing) / _total_difficulty(widened, hidden))


def _total_difficulty(unknown: Mask, where: Mask) -> float:
    return float(difficulty(unknown)[where].sum())


def _boxes(volume: Volume, tiling: Tiling, frames: slice | None) -> Iterator[Box]:
    count, height, width, _ = volume.samples.shape
    spans = [slice(None)]
    if frames is not None:
        numbers = np.arange(count)[frames]
        spans = [
            slice(part[0], part[-1] + 1)
            for part in np.array_split(numbers, -(-len(numbers) // tiling.frames))
        ]
    for span in spans:
        for tile in tiles(height, width, tiling):
            yield span, tile.box[1], tile.box[2]


def _activity(volume: Volume, box: Box, unit: float) -> float:
    """The number of missing samples times the picture's roughness there: a cheap guess at the error."""
    sparse = np.s_[::_STEP, ::_STEP, ::_STEP]
    values: Array = np.where(volume.void[box][sparse], np.nan, volume.samples[box][sparse]) / np.float64(unit)
    steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in (1, 2)])
    steps = steps[np.isfinite(steps)]
    roughness = float(steps @ steps) / max(len(steps), 1)
    return np.count_nonzero(volume.missing[box]) * (roughness + 1e-9)
