"""Finds long horizontal edges between adjacent rows, and the bands that lie between two such edges."""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.masks.detect.model import compiled_edge_contrast
from trnnm_cli.solvers.compiled import kernel

CELL = 4  # pixels along a row that are averaged
THICKEST = 32  # rows; the two sides of a thicker band are too unrelated to compare
SHARP_DETAIL = 0.25  # the edge contrast that wires, ledges and other thin objects may have
THICKNESS_PENALTY = 0.2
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
    """Returns (top, bottom, left, right, evidence, sign) for the best run of each band among `rows`.

    The sign runs from -1, for a band that is darker than its sides all along, to 1 for a lighter one. With
    `edges`, the picture's first and last row are tested too, although they have only one side.
    """
    steps, noise_floor = _steps(plane, already_found, rows), np.float32(noise_floor)  # type: ignore[assignment]
    is_edge = _edge_evidence(steps, noise_floor) > least
    if edges:
        is_edge[[0, -1]] = True
        steps[[0, -1]] = steps[[1, -2]]
    found = np.empty((np.count_nonzero(is_edge) * THICKEST, 6))
    count = _pairs(plane, already_found, rows, steps, is_edge, noise_floor, least, straightness, found)
    return found[:count]


@kernel
def _distances(plane: Array, already_found: Mask, one: int, other: int, out: Array) -> None:
    """Writes the mean step between two rows for each cell, or -1 where the whole cell is already found."""
    first, second = plane[one], plane[other]
    first_found, second_found = already_found[one], already_found[other]
    for cell in range(len(out)):
        total, count = np.float32(0), np.float32(0)
        for offset in range(CELL):
            x = CELL * cell + offset
            weight = np.float32(not (first_found[x] | second_found[x]))
            total += weight * abs(first[x] - second[x])
            count += weight
        out[cell] = total / count if count else -1


@kernel
def _step_growth(rows: int) -> float:
    """Returns how much more a scene changes over this many rows than over one. The growth levels off."""
    return np.float32(min(rows, 8) ** 0.5)  # type: ignore[return-value]


@kernel
def _steps(plane: Array, already_found: Mask, rows: Array) -> Array:
    """Returns the steps from `rows[y - 1]` to `rows[y]` at index y, for each cell."""
    steps = np.full((len(rows) + 1, plane.shape[1] // CELL), -1, np.float32)
    for y in range(1, len(rows)):
        _distances(plane, already_found, rows[y - 1], rows[y], steps[y])
        if rows[y] - rows[y - 1] > 1:
            for cell in range(steps.shape[1]):
                steps[y, cell] /= _step_growth(rows[y] - rows[y - 1])
    return steps


@kernel
def _edge_evidence(steps: Array, noise_floor: float) -> Array:
    """Returns, for each boundary between rows, the most evidence that it could give as a band's edge."""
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
    is_edge: Mask,
    noise_floor: float,
    least: float,
    straightness: float,
    found: Array,
) -> int:
    cells, last, count = steps.shape[1], len(rows), 0
    across, middle, contrasts = np.empty((3, cells), np.float32)
    for top in range(last):
        for bottom in range(top + 1, min(top + THICKEST, last) + 1):
            at_edge = top == 0 or bottom == last
            if not (is_edge[top] and is_edge[bottom]) or (at_edge and bottom - top > 1):
                continue
            before, after = rows[top - 1 if top else bottom], rows[bottom if bottom < last else top - 1]
            _distances(plane, already_found, before, after, across)
            growth = _step_growth(max(after - before, 1))
            # The middle row must differ too, or these are two bad lines with good rows between them.
            _distances(plane, already_found, before, rows[(top + bottom) // 2], middle)
            for cell in range(cells):
                inner = min(
                    steps[top, cell], steps[bottom, cell], 2 * middle[cell] if bottom - top > 2 else np.inf
                )
                above = steps[top - 1, cell] if top > 1 else -1
                below = steps[bottom + 1, cell] if bottom < last - 1 else -1
                # Another bad line nearby raises one of the two.
                low, high = min(above, below), max(above, below)
                beside = min((low + high) / 2, 2 * low + noise_floor) if low >= 0 else high
                outer = max(beside, across[cell] / growth, 0)
                contrast = compiled_edge_contrast(np.float32(inner), np.float32(outer), noise_floor)
                contrasts[cell] = contrast if inner >= 0 else np.nan
            start, stop, evidence = _best_run(contrasts)
            if evidence <= least:
                continue
            # A straight object in a scene is lighter or darker along its whole length, and noise is not.
            signed, size = 0.0, 1e-9
            for x in range(CELL * start, CELL * stop):
                step = plane[rows[top], x] + plane[rows[bottom - 1], x] - plane[before, x] - plane[after, x]
                signed, size = signed + step, size + abs(step)
            evidence *= (1 - straightness) ** ((signed / size) ** 2 / 2) / (bottom - top) ** THICKNESS_PENALTY
            if evidence > least:
                right = plane.shape[1] if stop == cells else CELL * stop
                for field, number in enumerate((rows[top], rows[bottom - 1] + 1, CELL * start, right)):
                    found[count, field] = number
                found[count, 4], found[count, 5] = evidence, signed / size
                count += 1
    return count


@kernel
def _best_run(contrasts: Array) -> tuple[int, int, float]:
    """Returns the start, stop and evidence of the run with the most contrast beyond SHARP_DETAIL.

    A bad line continues where it happens to resemble the scene. So the run is then extended until the
    contrast ceases, and to the picture's edge if it would end just short of that.
    """
    best, total, start, first, last = 0.0, 0.0, 0, 0, 0
    for cell, value in enumerate(contrasts):
        total += value - SHARP_DETAIL if value == value else 0
        if total <= 0:
            total, start = 0.0, cell + 1
        elif total > best:
            best, first, last = total, start, cell
    ends = [first, last]
    for side in range(2):
        total, most, cell = 0.0, 0.0, ends[side] + 2 * side - 1
        while 0 <= cell < len(contrasts):
            total += contrasts[cell] if contrasts[cell] == contrasts[cell] else 0
            if total > most:
                most, ends[side] = total, cell
            cell += 2 * side - 1
        if total > most - 0.5:
            ends[side] = side * (len(contrasts) - 1)
    return ends[0], ends[1] + 1, best
