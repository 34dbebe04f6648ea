"""Block matching from coarse to fine, which a blot in one of the two frames does not lead astray."""

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.compiled import kernel

BLOCK = 8
"""Pixels that move together. They are matched along with half a block on every side."""
OUTLIER = 24.0
"""Levels. No sample counts for more than this in a match."""


def aligned(other: Array, frame: Array) -> Array:
    """(H, W) `other`, with each block moved to where it matches `frame`."""
    from scipy import ndimage

    rows, columns = np.indices(frame.shape, np.float32)
    shifts = _shifts(other, frame).repeat(BLOCK, 1).repeat(BLOCK, 2)[:, : len(frame), : frame.shape[1]]
    return np.asarray(
        ndimage.map_coordinates(other, shifts + np.stack([rows, columns]), order=1, mode="nearest")
    )


def _shifts(other: Array, frame: Array) -> Array:
    """(2, block rows, block columns): down and to the right."""
    blocks = [-(-size // BLOCK) for size in frame.shape]
    guesses = np.zeros((2, *blocks), np.float32)
    if min(frame.shape) >= 6 * BLOCK:
        coarse = _shifts(_halved(other), _halved(frame))
        guesses[:] = 2 * coarse.repeat(2, 1).repeat(2, 2)[:, : blocks[0], : blocks[1]]
    shifts = np.empty_like(guesses)
    _match(other, frame, guesses.round().astype(np.intp), shifts)
    return shifts


def _halved(plane: Array) -> Array:
    even = np.pad(plane, [(0, size % 2) for size in plane.shape], "edge")
    return np.asarray((even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4)


@kernel
def _match(other: Array, frame: Array, guesses: Array, shifts: Array) -> None:
    """Tries the guesses of the blocks nearby, walks downhill from the best, and ends between pixels."""
    _, rows, columns = guesses.shape
    for row in range(rows):
        for column in range(columns):
            y, x = row * BLOCK, column * BLOCK
            down, along, least = 0, 0, _error(other, frame, y, x, 0, 0)
            for near in range(9):
                v = min(max(row + 2 * (near // 3 - 1), 0), rows - 1)
                u = min(max(column + 2 * (near % 3 - 1), 0), columns - 1)
                error = _error(other, frame, y, x, guesses[0, v, u], guesses[1, v, u])
                if error < least:
                    down, along, least = guesses[0, v, u], guesses[1, v, u], error
            for _ in range(BLOCK // 2):
                start = down, along
                for near in range(9):
                    v, u = start[0] + near // 3 - 1, start[1] + near % 3 - 1
                    error = _error(other, frame, y, x, v, u)
                    if error < least:
                        down, along, least = v, u, error
                if start == (down, along):
                    break
            for axis in range(2):
                less = _error(other, frame, y, x, down - 1 + axis, along - axis)
                more = _error(other, frame, y, x, down + 1 - axis, along + axis)
                part = (less - more) / (2 * (max(less, more) - least) + 1e-3)
                shifts[axis, row, column] = (along if axis else down) + min(max(part, -0.5), 0.5)


@kernel
def _error(other: Array, frame: Array, y: int, x: int, down: int, along: int) -> float:
    height, width = frame.shape
    top, bottom = max(y - BLOCK // 2, 0, -down), min(y + 3 * BLOCK // 2, height, height - down)
    left, right = max(x - BLOCK // 2, 0, -along), min(x + 3 * BLOCK // 2, width, width - along)
    if bottom - top < BLOCK // 2 or right - left < BLOCK // 2:
        return OUTLIER
    total = np.float32(0)
    for row in range(top, bottom):
        here, there = frame[row, left:right], other[row + down, left + along : right + along]
        for column in range(right - left):
            total += min(abs(here[column] - there[column]), np.float32(OUTLIER))
    return float(total) / ((bottom - top) * (right - left))
