"""What lies above and below a flat run. This is what tells damage from content.

A dead line cuts through a picture that knows nothing of it. So its sides are
- straight, unlike the rim of a shadow or a highlight;
- abrupt, unlike anything seen through a lens, which fades into its surroundings;
- alive, unlike the paper round a grid line or between the letters of a text;
- alike, unlike two pictures with a gutter between them.
"""

from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.runs import PROBES, Runs, signed
from trnnm_cli.masks.voids import WIDEST_GAP

NEAR, FAR = 8, 2 * WIDEST_GAP + 2
"""Rows to walk: first a few, and further only where that finds no picture."""
FEWEST_PROBES = PROBES // 5
FEWEST_LEVELS = 7


@dataclass(frozen=True)
class Side:
    """One side of each run. Arrays are (runs, PROBES)."""

    depth: Array
    """Rows from the run to the first sample of another value, or to the first row outside the picture."""
    bounded: Mask
    """There is such a sample within reach."""
    outside: Mask
    """The run's value goes on to the edge of the picture."""
    live: Mask
    """There is a sample of another value in a row that is not flat itself."""
    live_depth: Array
    first: Array
    """That sample."""
    second: Array
    """The next one like it."""
    recurrence: Array
    """(runs,): how much of the picture beyond has the run's value again."""
    paper: Array
    """(runs,): how much of it is at its lightest, or at its darkest, if the two are far apart."""

    def extent(self) -> Array:
        """The rows that the run's band takes up on this side, all along the run."""
        return np.asarray(np.sort(self.depth, axis=1)[:, PROBES // 10] - 1)

    def is_edge(self) -> Mask:
        return _count(self.outside) >= 0.9 * PROBES

    def is_bounded(self) -> Mask:
        return _count(self.bounded) >= FEWEST_PROBES

    def straightness(self) -> Array:
        """From 0 to 1: how well the depth holds along the run."""
        pairs = self.bounded[:, 3:] & self.bounded[:, :-3]
        level = pairs & (self.depth[:, 3:] == self.depth[:, :-3])
        return np.where(self.is_bounded(), _ratio(_count(level), _count(pairs)), 0)

    def abruptness(self, value: Array) -> Array:
        return abruptness(value[:, None], self.first, self.second, self.live)

    def contrast(self, value: Array) -> Array:
        return np.asarray(_distance(self.first, value[:, None], self.live) / np.maximum(_count(self.live), 1))

    def is_alive(self, noise: Array) -> Mask:
        return alive(self.first, self.live, noise[:, None])

    def is_print(self) -> Mask:
        """Ink on paper: one extreme level, and marks that change from row to row."""
        elsewhere = np.roll(self.first, PROBES // 2, axis=1)
        rough = _distance(self.first, self.second, self.live) > 0.3 * _distance(
            self.first, elsewhere, self.live
        )
        return rough & (self.paper > 0.3)

    def is_stark(self, value: Array) -> Mask:
        """All along the run, the step to it dwarfs the picture's own."""
        steps, own = np.abs(self.first - value[:, None]), np.abs(self.first - self.second)
        return _count(self.live & (steps / 3 > own)) >= 0.8 * PROBES


def alive(samples: Array, valid: Mask, noise: Array | float) -> Mask:
    """For each row: its valid samples take many levels, and no level is a background to the others."""
    ordered = np.sort(np.where(valid, samples, np.nan), axis=1)
    median = np.take_along_axis(ordered, _count(valid)[:, None] // 2, axis=1)
    levels = 1 + _count(ordered[:, 1:] > ordered[:, :-1])
    return (levels >= FEWEST_LEVELS) & (_count(np.abs(ordered - median) <= noise) <= 0.5 * _count(valid))


def abruptness(value: Array, first: Array, second: Array, valid: Mask) -> Array:
    """For each row: how far the first samples are from `value`, over how far those behind them are."""
    return _ratio(_distance(first, value, valid), _distance(second, value, valid))


def mismatch(plane: Array, runs: Runs, above: Side, below: Side) -> Array:
    """How much the sides differ, over how much rows as far apart within them do: near 1 in one picture."""
    rows, columns, valid = runs.row[:, None], runs.probes(), above.live & below.live
    apart = above.live_depth + below.live_depth
    higher = signed(plane[np.maximum(rows - above.live_depth - apart, 0), columns])
    lower = signed(plane[np.minimum(rows + below.live_depth + apart, len(plane) - 1), columns])
    within = _distance(above.first, higher, valid) + _distance(below.first, lower, valid)
    return _ratio(_distance(above.first, below.first, valid), within / 2)


def side_of(plane: Array, runs: Runs, direction: int, noise: float, *, smeared: bool) -> Side:
    """Walks up (-1) or down (+1) from each run. A `smeared` band ends halfway up the step from it."""
    side = _walk(plane, runs, direction, noise, smeared, NEAR)
    unclear = _count((side.live & (side.live_depth < NEAR)) | side.outside) < 0.5 * PROBES
    if unclear.any():
        further = _walk(plane, runs[unclear], direction, noise, smeared, FAR)
        for name, values in vars(side).items():
            values[unclear] = getattr(further, name)
    return side


def _walk(plane: Array, runs: Runs, direction: int, noise: float, smeared: bool, reach: int) -> Side:
    steps = np.arange(reach, dtype=np.uint8)[:, None, None]
    rows = runs.row + direction * np.arange(1, reach + 1)[:, None]
    inside = ((rows >= 0) & (rows < len(plane)))[..., None]
    samples = signed(plane[rows.clip(0, len(plane) - 1)[..., None], runs.probes()])  # (reach, runs, PROBES)
    offset = np.abs(samples - runs.value[:, None])
    other = inside & (offset > noise)
    uneven = inside & (np.ptp(samples, axis=2, keepdims=True) > 2 * noise)

    def first_of(mask: Mask) -> Array:
        return np.asarray(reach - (mask * (reach - steps)).max(axis=0))

    def sampled(values: Array, step: Array) -> Array:
        return np.asarray(np.take_along_axis(values, step.clip(max=reach - 1)[None], axis=0)[0])

    if smeared:
        other &= offset > sampled(offset, first_of(other) + 2) / 2
    live = other & uneven
    depth, first, bounded = first_of(other | ~inside), first_of(live), other.any(axis=0)
    beyond = uneven & (steps > first) & (steps <= first + NEAR)
    second = first_of(beyond & other)
    lightest = samples.max(axis=(0, 2), where=beyond, initial=samples.min())[:, None]
    darkest = samples.min(axis=(0, 2), where=beyond, initial=samples.max())[:, None]

    def share_beyond(mask: Mask) -> Array:
        return np.asarray((beyond & mask).sum(axis=(0, 2)) / np.maximum(beyond.sum(axis=(0, 2)), 1))

    paper = np.maximum(
        share_beyond(samples >= lightest - 2 * noise), share_beyond(samples <= darkest + 2 * noise)
    )
    return Side(
        depth=depth.astype(np.intp) + 1,
        bounded=bounded,
        outside=~bounded & (depth < reach),
        live=first < reach,
        live_depth=first.astype(np.intp) + 1,
        first=sampled(samples, first),
        second=sampled(samples, np.where(second < reach, second, first)),
        recurrence=share_beyond(offset <= noise / 3),
        paper=paper * (lightest - darkest > 8 * noise)[:, 0],
    )


def _distance(one: Array, other: Array, valid: Mask) -> Array:
    return np.asarray(np.sum(np.abs(one - other), axis=1, where=valid, dtype=float))


def _count(mask: Mask) -> Array:
    return np.asarray(mask.sum(axis=1))


def _ratio(part: Array, whole: Array) -> Array:
    """1 where there is nothing to compare with."""
    return np.asarray(np.divide(part, whole, out=np.ones(len(whole)), where=whole > 0))
