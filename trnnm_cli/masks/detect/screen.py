"""Tells cheaply whether a straight edge has come or gone between two frames, as it does with most damage."""

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.masks.detect.compression import BLOCK
from trnnm_cli.masks.detect.model import TOLERANCE
from trnnm_cli.solvers.compiled import kernel

SEGMENT = 16  # pixels along a row or column whose steps are summed
FAINTEST = SEGMENT * TOLERANCE / 2
FEWEST = 3  # changed segments on one line, or on the grid of a codec's blocks


def has_changed(before: Array, after: Array) -> bool:
    """Compares `edge_steps`. An edge that is short, or only moves by a few pixels, is no change."""
    for one, other in (before, after), (after, before):
        lines, segments = np.divmod(np.flatnonzero(one > FAINTEST), one.shape[1])
        nearby = other[np.add.outer(np.arange(-4, 5), lines).clip(0, len(one) - 1), segments].max(axis=0)
        counts = np.bincount(lines[one[lines, segments] > 2 * nearby + FAINTEST], minlength=1)
        if counts.max() >= FEWEST or counts[::BLOCK].sum() - counts.sum() / 4 >= FEWEST:
            return True
    return False


@kernel
def edge_steps(plane: Array) -> tuple[Array, Array]:
    """Returns the steps into each row and into each column, as (lines, segments).

    A lens spreads an edge over several lines, so only what a step has beyond the next one's counts.
    """
    height, width = plane.shape
    rows = np.zeros((height, width // SEGMENT), np.float32)
    columns = np.zeros((height // SEGMENT + 1, width), np.float32)
    for y in range(1, height):
        row, above, sums = plane[y], plane[y - 1], columns[y // SEGMENT]
        for segment in range(width // SEGMENT):
            total = np.float32(0)
            for offset in range(SEGMENT):
                at = np.uint32(SEGMENT * segment + offset)
                total += abs(row[at] - above[at])
            rows[y, segment] = total
        for x in range(width - 1):
            sums[x + 1] += abs(row[x + 1] - row[x])
    return _abrupt(rows), _abrupt(columns.T.copy())


@kernel
def _abrupt(steps: Array) -> Array:
    excess = np.zeros_like(steps)
    for y in range(1, len(steps) - 1):
        for x in range(steps.shape[1]):
            excess[y, x] = steps[y, x] - 2 * min(steps[y - 1, x], steps[y + 1, x])
    return excess
