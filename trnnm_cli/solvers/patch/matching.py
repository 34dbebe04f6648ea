"""Finds groups of similar patches by block matching. A patch is the flat index of its top left sample."""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.patch.block import SIDE, full, gather, new_buffer, put, take, total

BORDER = 4
"""Patches keep this far from the edge, so that the windows around them stay inside."""

_GRID_SHIFT = np.array([0.7549, 0.5698])  # per round; these ratios spread the grids most evenly


def references(missing: Mask, frame_stride: int, iteration: int) -> Array:
    """Returns the patches of a grid that touch missing samples. Each `iteration` shifts the grid."""
    _, height, width = missing.shape
    shifts = (iteration * _GRID_SHIFT % 1 * SIDE).astype(int)
    rows, columns = (
        np.unique(np.arange(BORDER - shift, size, SIDE).clip(BORDER, size - SIDE - BORDER))
        for shift, size in zip(shifts, (height, width), strict=True)
    )
    in_rows = np.logical_or.reduce([missing[:, rows + step] for step in range(SIDE)])
    touching = np.logical_or.reduce([in_rows[:, :, columns + step] for step in range(SIDE)])
    frame, row, column = np.nonzero(touching)
    selected = (frame + row + column + iteration) % frame_stride == 0
    corners: Array = ((frame * height + rows[row]) * width + columns[column])[selected]
    return corners


def find_groups(
    samples: Array, corners: Array, blocks: Array, radius: int, group_size: int, frames: int
) -> Array:
    """Returns the `group_size` patches most like each reference, drawn from `frames` neighbouring frames.

    `samples` is (channels, frames, height, width), and `corners` holds the references. Patches are
    compared on the 8×8 blocks at the flat offsets `blocks` from their corners.
    """
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    # Nearest first: they win ties, and they make most later candidates quick to dismiss.
    offsets = offsets[np.argsort((offsets**2).sum(1), kind="stable")]
    groups = np.empty((len(corners), group_size), np.intp)
    scratch = new_buffer(len(blocks)), np.empty(group_size, np.float32)
    _match(samples.ravel(), samples.shape[1:], corners, blocks, offsets, frames, scratch, groups)
    return groups


@kernel
def _match(
    x: Array,
    shape: tuple[int, int, int],
    corners: Array,
    blocks: Array,
    offsets: Array,
    frames: int,
    scratch: tuple[Array, Array],
    groups: Array,
) -> None:
    frame_count, height, width = shape
    reference, distances = scratch
    area, per_frame = height * width, groups.shape[1] // frames
    for g in range(len(corners)):
        corner, group = corners[g], groups[g]
        for b in range(len(blocks)):
            put(reference, b, gather(x, corner + blocks[b], width))
        own_frame = corner // area
        first = min(max(own_frame - frames // 2, 0), frame_count - frames)
        later = first + frames - 1 - own_frame
        centre, begin, end = corner, 0, len(group) - per_frame * (frames - 1)
        # The reference's own frame, then the later ones, then the earlier: each is searched around
        # the best match in the one before, which follows the motion.
        for visit in range(frames):
            row, column = centre % area // width, centre % width
            for i in range(begin, end):
                distances[i], group[i] = np.inf, centre
            for n in range(len(offsets)):
                down, right = offsets[n, 0], offsets[n, 1]
                if not (
                    BORDER <= row + down <= height - SIDE - BORDER
                    and BORDER <= column + right <= width - SIDE - BORDER
                ):
                    continue
                candidate = centre + down * width + right
                squares = full(0)
                for b in range(len(blocks)):
                    difference = gather(x, candidate + blocks[b], width) - take(reference, b)
                    squares += difference * difference
                distance, place = total(squares), end - 1
                if distance < distances[place]:
                    while place > begin and distances[place - 1] > distance:
                        distances[place], group[place] = distances[place - 1], group[place - 1]
                        place -= 1
                    distances[place], group[place] = distance, candidate
            centre = (corner if visit == later else group[begin]) + (area if visit < later else -area)
            begin, end = end, end + per_frame
