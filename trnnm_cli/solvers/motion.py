"""A first fill for a clip's wide gaps and lost frames, taken from other frames along the motion.

The smooth fill shows a moving edge twice in such a hole, and patches deep inside it have no known
samples to find their true match by.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.smooth import smooth_fill

_WIDE = 9  # pixels; patches bridge narrower gaps by themselves
_CELL = 8  # pixels that share one motion
_REACH = 12  # pixels of motion between the two frames that a hole is filled from
_SMOOTHING = 1.5  # cells over which a motion is judged
_MOVING, _PER_PIXEL = 0.25, 0.01  # relative costs of moving at all and of each pixel: noise is no motion


def follow_motion(start: Array, missing: Mask) -> Array:
    """Improves a smooth fill of (frames, height, width, channels) in place.

    Returns how deep each pixel lies in a hole that was filled so, from 0 to 1.
    """
    wide = ndimage.minimum_filter(np.all(missing, -1), (1, _WIDE, _WIDE), mode="nearest")
    depth = np.zeros((*wide.shape, 1), np.float32)
    for frame in np.flatnonzero(wide.any((1, 2))):
        usable = np.flatnonzero(wide[:, wide[frame]].mean(1) < 0.5)
        sources = [*usable[usable < frame][-1:], *usable[usable > frame][:1]]
        if not sources:
            continue
        near_wide = ndimage.maximum_filter(wide[frame], _WIDE)
        rows, columns = ndimage.find_objects(ndimage.maximum_filter(near_wide, 4 * _CELL).astype(np.int8))[0]
        unknown = missing[frame, rows, columns]
        # Each source's place in time, as a share of the span that the motion is measured over.
        shares = (np.array(sources) - frame) / (np.ptp(sources) or abs(sources[0] - frame))
        padded = np.pad(start[sources], ((0, 0), (_REACH, _REACH), (_REACH, _REACH), (0, 0)), "edge")
        nearby = padded[:, rows.start : rows.stop + 2 * _REACH, columns.start : columns.stop + 2 * _REACH]
        target = start[frame, rows, columns]
        moved = _predict(
            nearby, shares, _motion(nearby.mean(-1), shares, target.mean(-1), np.all(~unknown, -1))
        )
        seamless = moved + smooth_fill((target - moved)[None], unknown[None], tension=1)[0]
        np.copyto(target, seamless, where=near_wide[rows, columns, None] & unknown)
        ndimage.uniform_filter(wide[frame].astype(np.float32), _WIDE, depth[frame, ..., 0])
    return depth


def _motion(sources: Array, shares: Array, target: Array, known: Mask) -> Array:
    """For each cell, the motion under which the sources best agree with each other and with known pixels."""
    motions = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1).T
    motions = motions[np.argsort(np.hypot(*motions.T), kind="stable")]  # the least motion wins a tie
    costs = np.zeros((len(motions), *(-(-size // _CELL) for size in target.shape)), np.float32)
    corners = np.ascontiguousarray(_REACH + _offsets(motions, shares))
    _mismatch(sources, corners, target, known.astype(np.float32), np.empty_like(target[0]), costs)
    smoothed = ndimage.gaussian_filter(costs, (0, _SMOOTHING, _SMOOTHING))
    reluctance = 1 + _MOVING * motions.any(1) + _PER_PIXEL * np.hypot(*motions.T)
    best: Array = motions[(smoothed * reluctance[:, None, None]).argmin(0)]
    return best


@kernel
def _mismatch(sources: Array, corners: Array, target: Array, known: Array, line: Array, costs: Array) -> None:
    """Adds up each motion's absolute differences, cell by cell. A lone source stands for both."""
    height, width = target.shape
    for m in range(len(costs)):
        for y in range(height):
            if y % _CELL == 0:
                for x in range(width):
                    line[x] = 0
            before = sources[0, corners[0, m, 0] + y, corners[0, m, 1] :]
            after = sources[-1, corners[-1, m, 0] + y, corners[-1, m, 1] :]
            for x in range(width):
                off_known = before[x] - target[y, x] + after[x] - target[y, x]
                line[x] += abs(before[x] - after[x]) + known[y, x] * abs(off_known)
            if y % _CELL == _CELL - 1 or y == height - 1:
                for x in range(width):
                    costs[m, y // _CELL, x // _CELL] += line[x]


def _offsets(motion: Array, shares: Array) -> Array:
    """Where to look in each source. Rounding all one way keeps their distance equal to the motion."""
    offsets: Array = np.floor(np.multiply.outer(shares, motion) + 0.5).astype(int)
    return offsets


def _predict(sources: Array, shares: Array, motion: Array) -> Array:
    """The sources moved into place, the nearer weighing more. Neighbouring cells' motions are blended."""
    height, width = (size - 2 * _REACH for size in sources.shape[1:3])
    weights = 1 / np.abs(shares) / np.sum(1 / np.abs(shares))
    pixels = np.moveaxis(np.indices((height, width)), 0, -1)
    cells = (pixels + 0.5) / _CELL - 0.5
    result = np.zeros((height, width, sources.shape[-1]), np.float32)
    for corner in np.ndindex(2, 2):
        cell = np.floor(cells).astype(int) + corner
        nearness = (1 - np.abs(cells - cell)).prod(-1, keepdims=True)
        row, column = np.moveaxis(cell.clip(0, np.array(motion.shape[:2]) - 1), -1, 0)
        for source, weight, places in zip(
            sources, weights, _REACH + pixels + _offsets(motion[row, column], shares), strict=True
        ):
            result += weight * nearness * source[places[..., 0], places[..., 1]]
    return result
