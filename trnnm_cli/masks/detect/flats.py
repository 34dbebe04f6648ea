"""Finds flat rectangles that differ from the rows beside them, and samples the picture on both sides."""

from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.masks.voids import WIDEST_GAP
from trnnm_cli.solvers.compiled import kernel

SEED = 8  # pixels in the shortest flat run from which a rectangle is grown
PROBES = 48  # places along a rectangle at which its sides are sampled
OUTLIER_COST = 3.0  # the number of matching samples that make up for one outlier in a run


def flat_rectangles(plane: Array, skipped: Mask, tolerance: float, step: float, reach: int) -> Array:
    """Returns (top, bottom, left, right, value) of each rectangle that is flat to within `tolerance`.

    Each grows from a run that differs by more than `step` from the row `reach` above or below, and may hold a
    few outliers. Samples in `skipped` are ignored.
    """
    found = np.empty((plane.size // SEED + 1, 5), np.float32)
    seen = np.zeros(plane.shape, bool)
    count = _rectangles(plane, skipped, float(tolerance), float(step), reach, seen, found)
    return found[:count]


@kernel
def _rectangles(
    plane: Array, skipped: Mask, tolerance: float, step: float, reach: int, seen: Mask, found: Array
) -> int:
    height, width = plane.shape
    back, first, forth = (
        int(np.intp(-1)),
        int(np.intp(0)),
        int(np.intp(1)),
    )  # Each literal would compile anew.
    count, is_seed = 0, np.empty(max(width - SEED + 1, 0), np.bool_)
    for y in range(height):
        row, above, below = plane[y], plane[max(y - reach, 0)], plane[min(y + reach, height - 1)]
        _mark_seeds(row, above, below, np.float32(tolerance), np.float32(step), is_seed)
        for x in range(0, len(is_seed), SEED // 2):
            if not is_seed[x] or seen[y, x] or skipped[y, x]:
                continue
            value, last = float(np.float64(row[x])), x + SEED - 1
            if _misfit(row, skipped[y], x, last + 1, value, tolerance) > 0.4 * (tolerance > 0):
                continue
            left, right = x, last + 1
            for _ in range(2 if tolerance else 1):
                value = _level(row, skipped[y], left, right, value, tolerance)
                left = _end(row, skipped[y], x, back, value, tolerance)
                right = _end(row, skipped[y], last, forth, value, tolerance) + 1
            # Colour that bleeds in from the sides moves parts of a whole line beyond the tolerance.
            may_be_whole = tolerance > 0 and 2 * (right - left) / width > 0.3
            if may_be_whole and _misfit(row, skipped[y], first, width, value, 2 * tolerance) < 0.3:
                left, right = 0, width
            top, bottom = y, y + 1
            if right - left >= (2 * SEED if tolerance else SEED):
                limit = 0.3 + _misfit(row, skipped[y], left, right, value, tolerance) if tolerance else 0.1
                while (
                    top > 0
                    and _misfit(plane[top - 1], skipped[top - 1], left, right, value, tolerance) < limit
                ):
                    top -= 1
                while (
                    bottom < height
                    and _misfit(plane[bottom], skipped[bottom], left, right, value, tolerance) < limit
                ):
                    bottom += 1
                for field, number in enumerate((top, bottom, left, right)):
                    found[count, field] = number
                found[count, 4] = value
                count = min(count + 1, len(found) - 1)
            seen[top:bottom, left:right] = True
    return count


@kernel
def _mark_seeds(row: Array, above: Array, below: Array, tolerance: Any, step: Any, is_seed: Mask) -> None:
    """Marks runs whose ends match and differ from the row above or below. Branches would stop vectorising."""
    last, above_last, below_last = row[SEED - 1 :], above[SEED - 1 :], below[SEED - 1 :]
    for x in range(len(is_seed)):
        off_above = (abs(above[x] - row[x]) > step) & (abs(above_last[x] - row[x]) > step)
        off_below = (abs(below[x] - row[x]) > step) & (abs(below_last[x] - row[x]) > step)
        is_seed[x] = (abs(last[x] - row[x]) <= tolerance) & (off_above | off_below)


@kernel
def _cost(sample: float, value: float, tolerance: float) -> float:
    """Returns 0 for a sample at the value, 1 at the tolerance, and at most 1 + OUTLIER_COST."""
    return min(((sample - value) / (tolerance + 1e-12)) ** 2, 1 + OUTLIER_COST)


@kernel
def _misfit(row: Array, skipped: Mask, left: int, right: int, value: float, tolerance: float) -> float:
    total, count = 0.0, 0
    for x in range(left, right):
        if not skipped[x]:
            total += _cost(row[x], value, tolerance)
            count += 1
    return total / count if count else 1 + OUTLIER_COST


@kernel
def _level(row: Array, skipped: Mask, left: int, right: int, value: float, tolerance: float) -> float:
    total, count = 0.0, 0
    for x in range(left, right):
        if not skipped[x] and abs(row[x] - value) <= 2 * tolerance:
            total += row[x] - value
            count += 1
    return value + total / max(count, 1)


@kernel
def _end(row: Array, skipped: Mask, start: int, direction: int, value: float, tolerance: float) -> int:
    """Returns the index at which the run from `start` ends. With a tolerance, it may pass a few outliers."""
    end, debt, x = start, 0.0, start + direction
    patience = SEED * OUTLIER_COST if tolerance else 0.0
    while 0 <= x < len(row) and debt <= patience:
        if not skipped[x]:
            debt = max(debt + _cost(row[x], value, 1.25 * tolerance) - 1, 0.0)
        if debt == 0:
            end = x
        x += direction
    return x - direction if debt <= patience else end


@kernel
def sides(plane: Array, skipped: Mask, boxes: Array, depth: int) -> Array:
    """Returns the nearest unskipped samples above and below each box as (depth, 2, boxes, PROBES), or NaN."""
    samples = np.full((depth, 2, len(boxes), PROBES), np.nan, np.float32)
    for index in range(len(boxes)):
        top, bottom, left, right = boxes[index]
        for probe in range(PROBES):
            # The probes are unevenly spaced, so that they cannot all fall on a periodic pattern.
            x = left + int((right - left) * (probe + (probe + 1) * 0.618034 % 1) / PROBES)
            for side in range(2):
                y, taken = bottom if side else top - 1, 0
                for _ in range(2 * WIDEST_GAP):
                    if y < 0 or y >= len(plane) or taken == depth:
                        break
                    if not skipped[y, x]:
                        samples[taken, side, index, probe] = plane[y, x]
                        taken += 1
                    y += 2 * side - 1
    return samples
