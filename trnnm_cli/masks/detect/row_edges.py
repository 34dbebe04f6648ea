"""Seams, where the step from one row to the next is a surprise for a long way, and the bands between two."""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.masks.detect.model import compiled_edge_contrast
from trnnm_cli.solvers.compiled import kernel

CELL = 4
"""Pixels along a line that are taken together."""
THICKEST = 32
"""Rows. The two sides of a thicker band have too little to do with each other."""
SHARP_DETAIL = 0.25
"""The surprise that wires, ledges and other thin things in a scene may have."""
THICKNESS_DOUBT = 0.2
"""Evidence falls with this power of the thickness, since scenes hold more broad stripes than fine ones."""


def bands_between_edges(
    plane: Array,
    already_found: Mask,
    rows: Array,
    noise_floor: float,
    least: float,
    straightness: float,
    edges: bool,
) -> Array:
    """Rows of (top, bottom, left, right, evidence, sign): the best stretch of each band among `rows`.

    The sign runs from -1, for darker than the sides all along, to 1.
    With `edges`, also of the first and last row, which have one side only.
    """
    steps, noise_floor = _steps(plane, already_found, rows), np.float32(noise_floor)  # type: ignore[assignment]
    is_seam = _seams(steps, noise_floor) > least
    if edges:
        is_seam[[0, -1]] = True
        steps[[0, -1]] = steps[[1, -2]]
    found = np.empty((np.count_nonzero(is_seam) * THICKEST, 6))
    return found[
        : _pairs(plane, already_found, rows, steps, is_seam, noise_floor, least, straightness, found)
    ]


@kernel
def _distances(plane: Array, already_found: Mask, one: int, other: int, out: Array) -> None:
    """The mean step between two rows in each cell, or -1 where all of it is set aside."""
    first, second, first_aside, second_aside = (
        plane[one],
        plane[other],
        already_found[one],
        already_found[other],
    )
    for cell in range(len(out)):
        total, count = np.float32(0), np.float32(0)
        for offset in range(CELL):
            x = CELL * cell + offset
            weight = np.float32(not (first_aside[x] | second_aside[x]))
            total += weight * abs(first[x] - second[x])
            count += weight
        out[cell] = total / count if count else -1


@kernel
def _wander(rows: int) -> float:
    """How much more a scene changes over so many rows than over one. It does not go on without end."""
    return np.float32(min(rows, 8) ** 0.5)  # type: ignore[return-value]


@kernel
def _steps(plane: Array, already_found: Mask, rows: Array) -> Array:
    """At index y, the steps from the row before to `rows[y]`."""
    steps = np.full((len(rows) + 1, plane.shape[1] // CELL), -1, np.float32)
    for y in range(1, len(rows)):
        _distances(plane, already_found, rows[y - 1], rows[y], steps[y])
        if rows[y] - rows[y - 1] > 1:
            for cell in range(steps.shape[1]):
                steps[y, cell] /= _wander(rows[y] - rows[y - 1])
    return steps


@kernel
def _seams(steps: Array, noise_floor: float) -> Array:
    """For each boundary between rows, the most evidence that it could give as the side of a band."""
    best = np.zeros(len(steps), np.float32)
    for y in range(1, len(steps) - 1):
        total = most = np.float32(0)
        for cell in range(steps.shape[1]):
            usual = max(min(steps[y - 1, cell], steps[y + 1, cell]), np.float32(0))
            gain = compiled_edge_contrast(steps[y, cell], usual, noise_floor) - np.float32(SHARP_DETAIL)
            total = max(total + (gain if steps[y, cell] >= 0 else np.float32(0)), np.float32(0))
            most = max(most, total)
        best[y] = most
    return best


@kernel
def _pairs(
    plane: Array,
    already_found: Mask,
    rows: Array,
    steps: Array,
    is_seam: Mask,
    noise_floor: float,
    least: float,
    straightness: float,
    found: Array,
) -> int:
    cells, last, count = steps.shape[1], len(rows), 0
    across, middle, surprises = np.empty((3, cells), np.float32)
    for top in range(last):
        for bottom in range(top + 1, min(top + THICKEST, last) + 1):
            at_edge = top == 0 or bottom == last
            if not (is_seam[top] and is_seam[bottom]) or (at_edge and bottom - top > 1):
                continue
            before, after = rows[top - 1 if top else bottom], rows[bottom if bottom < last else top - 1]
            _distances(plane, already_found, before, after, across)
            wander = _wander(max(after - before, 1))
            # Two bad lines with good rows between them are no band.
            _distances(plane, already_found, before, rows[(top + bottom) // 2], middle)
            for cell in range(cells):
                inner = min(
                    steps[top, cell], steps[bottom, cell], 2 * middle[cell] if bottom - top > 2 else np.inf
                )
                above = steps[top - 1, cell] if top > 1 else -1
                below = steps[bottom + 1, cell] if bottom < last - 1 else -1
                # Another bad line nearby raises one of the two.
                low, high = min(above, below), max(above, below)
                outer = max(
                    min((low + high) / 2, 2 * low + noise_floor) if low >= 0 else high,
                    across[cell] / wander,
                    0,
                )
                surprises[cell] = (
                    compiled_edge_contrast(np.float32(inner), np.float32(outer), noise_floor)
                    if inner >= 0
                    else np.nan
                )
            start, stop, evidence = _best_stretch(surprises)
            if evidence <= least:
                continue
            # What a scene has along a straight line is lighter or darker all the way. Noise is neither.
            signed, size = 0.0, 1e-9
            for x in range(CELL * start, CELL * stop):
                step = plane[rows[top], x] + plane[rows[bottom - 1], x] - plane[before, x] - plane[after, x]
                signed, size = signed + step, size + abs(step)
            evidence *= (1 - straightness) ** ((signed / size) ** 2 / 2) / (bottom - top) ** THICKNESS_DOUBT
            if evidence > least:
                right = plane.shape[1] if stop == cells else CELL * stop
                for field, number in enumerate((rows[top], rows[bottom - 1] + 1, CELL * start, right)):
                    found[count, field] = number
                found[count, 4], found[count, 5] = evidence, signed / size
                count += 1
    return count


@kernel
def _best_stretch(surprises: Array) -> tuple[int, int, float]:
    """The stretch with the most surprise beyond that of sharp detail, and how much that is.

    A line goes on where it happens to resemble the scene, so its ends are then put where the surprise
    has ceased, and rather at the picture's edge than just short of it.
    """
    best, total, start, first, last = 0.0, 0.0, 0, 0, 0
    for cell, value in enumerate(surprises):
        total += value - SHARP_DETAIL if value == value else 0
        if total <= 0:
            total, start = 0.0, cell + 1
        elif total > best:
            best, first, last = total, start, cell
    ends = [first, last]
    for side in range(2):
        total, most, cell = 0.0, 0.0, ends[side] + 2 * side - 1
        while 0 <= cell < len(surprises):
            total += surprises[cell] if surprises[cell] == surprises[cell] else 0
            if total > most:
                most, ends[side] = total, cell
            cell += 2 * side - 1
        if total > most - 0.5:
            ends[side] = side * (len(surprises) - 1)
    return ends[0], ends[1] + 1, best
