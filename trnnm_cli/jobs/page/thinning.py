"""Makes a large frame small by leaving out rows and columns.

Averaging would fade a one-pixel line, and give values that the file does not hold. So each run of lines is
shown by the one that stands out most: the samples stay true, and the page knows where each came from.
"""

import math

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.media.colour import row_blocks

PROBES = 2048
"""About this many samples along a line decide how much it stands out."""


def step_for(height: int, width: int, most_pixels: float, longest_side: int) -> int:
    """Of how many rows or columns one can be kept."""
    step = math.ceil(max(height, width) / longest_side)
    while math.ceil(height / step) * math.ceil(width / step) > max(most_pixels, 1):
        step += 1
    return step


def kept_lines(plane: Array, missing: Mask, step: int) -> tuple[Array, Array]:
    """The numbers of the rows and of the columns to keep. `missing` is (height, width)."""
    return _kept_rows(plane, missing, step), _kept_rows(plane.swapaxes(0, 1), missing.T, step)


def _kept_rows(plane: Array, missing: Mask, step: int) -> Array:
    height, width, _ = plane.shape
    if step == 1:
        return np.arange(height)
    stride = width // PROBES + 1
    plane, missing = plane[:, ::stride], missing[:, ::stride]
    sample = plane[:: height // PROBES + 1, :: plane.shape[1] // 64 + 1].astype(np.float64)
    finite = sample[np.isfinite(sample)]
    spread = (np.ptp(np.percentile(finite, [10, 90])) if finite.size else 0) or 1
    salience = np.full(math.ceil(height / step) * step, -1.0)
    for block in row_blocks(plane):
        rows = np.arange(height)[block]
        above, below = np.abs(rows - 1), height - 1 - np.abs(height - 2 - rows)  # mirrored at the edges
        with np.errstate(all="ignore"):
            own = plane[rows].astype(np.float32)
            jump = np.abs(2 * own - plane[above] - plane[below]).max(axis=2) / np.float32(2 * spread)
            # On a log scale, so that one bright star does not outweigh a whole line.
            jump = np.where(np.isfinite(own).all(axis=2), np.nan_to_num(np.log1p(jump), posinf=0), 1)
        salience[rows] = (jump + missing[rows]).mean(axis=1)
    return np.asarray(np.arange(0, height, step) + salience.reshape(-1, step).argmax(axis=1))
