"""Flat rectangles that stand out from the rows beside them, and what lies on their two sides."""

from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.masks.voids import WIDEST_GAP
from trnnm_cli.solvers.compiled import kernel

SEED = 8
"""Pixels. The shortest flat stretch that is followed up."""
PROBES = 48
"""Places along a rectangle at which its sides are examined."""
STRAY = 3.0
"""A sample off the value costs a run as much as this many on it earn."""


def flat_rectangles(plane: Array, already_found: Mask, tolerance: float, step: float, reach: int) -> Array:
    """Rows of (top, bottom, left, right, value), within `tolerance` of the value but for stray samples.

    Each starts from a stretch that is more than `step` off the row `reach` above or below.
    """
    found = np.empty((plane.size // SEED + 1, 5), np.float32)
    return found[
        : _rectangles(plane, already_found, tolerance, step, reach, np.zeros(plane.shape, bool), found)
    ]


@kernel
def _rectangles(
    plane: Array, already_found: Mask, tolerance: float, step: float, reach: int, seen: Mask, found: Array
) -> int:
    height, width = plane.shape
    count, is_seed = 0, np.empty(max(width - SEED + 1, 0), np.bool_)
    for y in range(height):
        row, above, below = plane[y], plane[max(y - reach, 0)], plane[min(y + reach, height - 1)]
        _mark_seeds(row, above, below, np.float32(tolerance), np.float32(step), is_seed)
        for x in range(0, len(is_seed), SEED // 2):
            if not is_seed[x] or seen[y, x] or already_found[y, x]:
                continue
            value, last = float(np.float64(row[x])), x + SEED - 1
            if _misfit(row, already_found[y], x, last + 1, value, tolerance) > 0.4 * (tolerance > 0):
                continue
            left, right = x, last + 1
            for _ in range(2 if tolerance else 1):
                value = _level(row, already_found[y], left, right, value, tolerance)
                left = _end(row, already_found[y], x, -1, value, tolerance)
                right = _end(row, already_found[y], last, 1, value, tolerance) + 1
            # Colour that bleeds in from the sides takes parts of a whole line further off.
            may_be_whole = tolerance > 0 and 2 * (right - left) / width > 0.3
            if may_be_whole and _misfit(row, already_found[y], 0, width, value, 2 * tolerance) < 0.3:
                left, right = 0, width
            top, bottom = y, y + 1
            if right - left >= (2 * SEED if tolerance else SEED):
                limit = (
                    0.3 + _misfit(row, already_found[y], left, right, value, tolerance) if tolerance else 0.1
                )
                while (
                    top > 0
                    and _misfit(plane[top - 1], already_found[top - 1], left, right, value, tolerance) < limit
                ):
                    top -= 1
                while (
                    bottom < height
                    and _misfit(plane[bottom], already_found[bottom], left, right, value, tolerance) < limit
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
    """Stretches whose ends agree, and are both off one side. Without branches, the loop vectorises."""
    last, above_last, below_last = row[SEED - 1 :], above[SEED - 1 :], below[SEED - 1 :]
    for x in range(len(is_seed)):
        off_above = (abs(above[x] - row[x]) > step) & (abs(above_last[x] - row[x]) > step)
        off_below = (abs(below[x] - row[x]) > step) & (abs(below_last[x] - row[x]) > step)
        is_seed[x] = (abs(last[x] - row[x]) <= tolerance) & (off_above | off_below)


@kernel
def _cost(sample: float, value: float, tolerance: float) -> float:
    """0 on the value, 1 at the tolerance, and at most 1 + STRAY."""
    return min(((sample - value) / (tolerance + 1e-12)) ** 2, 1 + STRAY)


@kernel
def _misfit(row: Array, already_found: Mask, left: int, right: int, value: float, tolerance: float) -> float:
    total, count = 0.0, 0
    for x in range(left, right):
        if not already_found[x]:
            total += _cost(row[x], value, tolerance)
            count += 1
    return total / count if count else 1 + STRAY


@kernel
def _level(row: Array, already_found: Mask, left: int, right: int, value: float, tolerance: float) -> float:
    total, count = 0.0, 0
    for x in range(left, right):
        if not already_found[x] and abs(row[x] - value) <= 2 * tolerance:
            total += row[x] - value
            count += 1
    return value + total / max(count, 1)


@kernel
def _end(row: Array, already_found: Mask, start: int, direction: int, value: float, tolerance: float) -> int:
    """The last sample of the run from `start`. Only an inexact run gets past stray samples."""
    end, debt, x = start, 0.0, start + direction
    patience = SEED * STRAY if tolerance else 0.0
    while 0 <= x < len(row) and debt <= patience:
        if not already_found[x]:
            debt = max(debt + _cost(row[x], value, 1.25 * tolerance) - 1, 0.0)
        if debt == 0:
            end = x
        x += direction
    return x - direction if debt <= patience else end


@kernel
def sides(plane: Array, skipped: Mask, boxes: Array, depth: int) -> Array:
    """(depth, 2, boxes, PROBES): the nearest samples above and below that are not skipped, or NaN."""
    samples = np.full((depth, 2, len(boxes), PROBES), np.nan, np.float32)
    for index in range(len(boxes)):
        top, bottom, left, right = boxes[index]
        for probe in range(PROBES):
            # Unevenly spaced, so that they cannot all fall on a periodic pattern.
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
