"""Finds dust, blotches and sparkle on film: blots of any softness that last one frame.

The two nearest frames are moved along the motion and matched in brightness. A blot differs from both in the
same direction (Kokaram's spike detection index). Each such place is then matched on its own in both frames.
Its score is the ratio of what they cannot explain in the blot to what they cannot explain around it, where
the error is that of grain and motion alone.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Area, Block
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.model import TOLERANCE, WHITE, Candidate, Scene
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.motion.flow import CELL, optical_flow, pyramid

WIDEST = 32  # pixels, or a tenth of the frame; anything larger that comes and goes is part of the scene
MARGIN = 3  # pixels from a blot's core to the end of the ring that shows how well the frames match there
REACH = 12  # pixels within which a small object that moves on its own is looked for
FINEST = 240  # pixels on the longer side at which the motion is measured
STIFFNESS = 1000.0  # of the flow; a more flexible one bends the other frames to imitate a blot
KIND = "dust spot"
CHANCE = 4.7  # the ratio that glints and badly followed motion stay below
FLOOR = 2.0  # levels that are added to each term of the ratio, since so little cannot be seen
INK_ODDS = 1.35
"""Where dust is opaque, a blot's score rises by this factor if it has that level, and falls otherwise."""

Views = list[tuple[Array, Array]]
"""For each of the two nearest frames: the frame moved onto this one, and as it is."""
Blot = tuple[Area, Mask, float, float | None]
"""An area, the blot's shape there, its score, and its level unless that was taken from other blots."""


def dust(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if len(scene.neighbours) < 2 or min(scene.shape) <= WIDEST:
        return
    moved, inks = _aligned(scene.grey, scene.neighbours), list(_inks(scene))
    changes, change = np.empty_like(moved), np.empty_like(scene.grey)
    _compare(scene.grey, moved, changes, change)
    # Warping may tear a small thing that moves on its own, so the unmoved frames are searched too.
    views = list(zip(moved, scene.neighbours, strict=True))
    blots = _changed(scene.grey, views, changes, change, threshold / (INK_ODDS if inks else 1))
    for area, blot, score, level in chain(blots, *(_inked(scene.grey, views, changes, ink) for ink in inks)):
        if inks and level is not None:
            score *= INK_ODDS if min(abs(level - ink) for ink in inks) < TOLERANCE else 1 / INK_ODDS
        if score >= threshold and not _is_moving_object(scene.grey, area, blot, views):
            rows, columns = area
            yield Candidate(
                KIND, rows.start, rows.stop, columns.start, columns.stop, score, blot[None], value=level
            )


def _changed(grey: Array, views: Views, changes: Array, change: Array, threshold: float) -> Iterator[Blot]:
    """Yields the places that differ from both frames, unless they plainly fall short of the threshold."""
    amount, grain = np.abs(change), float(np.median(np.abs(changes[:, ::8, ::8])))
    is_core = amount > 2 * grain + TOLERANCE / 4
    _trim_to_half_height(amount, is_core)
    labels, count = ndimage.label(is_core)
    boxes, (size, height, mismatch) = _measure(changes, amount, labels, count)
    is_likely = height * size**0.25 > threshold * CHANCE * (mismatch + FLOOR)
    for index, area, core in _small_parts(labels, boxes, is_likely):
        unmatched, errors, residuals = zip(*(_matched(grey, area, core, one) for one in views), strict=True)
        residual = np.sign(change[area][core].sum()) * np.average(residuals, 0, np.add(errors, 1) ** -2.0)
        is_raised = dilated(core, MARGIN) & (residual > max(1.5 * min(errors), height[index] / 10))
        blot = ndimage.binary_propagation(core, mask=core | is_raised)
        beside = np.abs(residual[dilated(blot, 1) & ~blot]).mean()
        # The exponents were fitted by logistic regression to dust that was simulated on nine clips.
        terms = np.add([min(unmatched), height[index], beside, mismatch[index], size[index]], FLOOR)
        ratio = float(np.prod(terms ** (0.68, 0.32, -0.53, -0.47, 0.08)))
        yield area, blot, ratio / CHANCE, float(np.median(grey[area][core]))


@kernel
def _trim_to_half_height(amount: Array, is_core: Mask) -> None:
    """Outlines each blot at about half its height, which parts it from the errors of motion beside it."""
    for y, x in np.argwhere(is_core):
        around = amount[max(y - MARGIN, 0) : y + MARGIN + 1, max(x - MARGIN, 0) : x + MARGIN + 1]
        for other in around.flat:
            is_core[y, x] &= amount[y, x] > 0.45 * other


def _inked(grey: Array, views: Views, changes: Array, ink: float) -> Iterator[Blot]:
    """Yields the sharp-edged patches of an ink, which show even where the motion cannot be followed."""
    distance = np.abs(grey - ink)
    labels, count = ndimage.label(distance < 1.25 * TOLERANCE, np.ones((3, 3)))
    boxes, (size, height, _) = _measure(changes, np.abs(changes).max(axis=0), labels, count)
    for index, area, blot in _small_parts(labels, boxes, height > TOLERANCE):
        step = np.quantile(distance[area][dilated(blot, 1) & ~blot], 0.1)
        if step > (chance := TOLERANCE * (1.5 + 8 / size[index] ** 0.5)):
            unmatched = min(_matched(grey, area, blot, one)[0] for one in views)
            yield area, blot, float(min(step, 2 * unmatched) / chance), None


def _is_moving_object(grey: Array, area: Area, blot: Mask, views: Views) -> bool:
    """Tells whether both frames hold the same silhouette nearby, whatever lies behind it."""
    level, behind = np.median(grey[area][blot]), np.median(grey[area])
    limits = np.sort([(level + behind) / 2, level + 2 * (level - behind)])
    return all(_matched(grey, area, blot, one, limits)[0] < abs(level - behind) / 10 for one in views)


def _inks(scene: Scene) -> Iterator[float]:
    """Yields the level of recent dark blots, and of light ones, if they agree as opaque dust does."""
    levels = np.array([one.value for one in scene.recent if one.kind == KIND and one.value is not None])
    for own in levels[levels < WHITE / 2], levels[levels >= WHITE / 2]:
        if len(own) > 4 and np.quantile(np.abs(own - np.median(own)), 0.7) < TOLERANCE / 2:
            yield float(np.median(own))


def _small_parts(labels: Array, boxes: Array, chosen: Mask) -> Iterator[tuple[int, Area, Mask]]:
    """Yields the index of each chosen part that is small enough, an area round it, and its shape there."""
    is_small = (boxes[:, 1::2] - boxes[:, ::2]).max(axis=1) <= max(WIDEST, len(labels) // 10)
    for index in np.flatnonzero(chosen & is_small).tolist():
        top, bottom, left, right = boxes[index].tolist()
        area = Block.around(np.s_[top:bottom, left:right], (len(labels), labels.shape[1]), MARGIN + 1).window
        yield index, area, labels[area] == index + 1


def _matched(
    grey: Array, area: Area, core: Mask, frames: tuple[Array, Array], limits: Any = (-np.inf, np.inf)
) -> tuple[float, float, Array]:
    """Matches an area, which holds a blot's `core`, with the `frames` at every shift, all cut to `limits`.

    Returns the least error over the blot and its ring, the least over the ring alone, and the residual there.
    """
    own = grey[area].clip(*limits)
    rows, columns = (np.arange(one.start - REACH, one.stop + REACH) for one in area)
    areas = np.stack([frame.take(rows, 0, mode="clip").take(columns, 1, mode="clip") for frame in frames])
    areas = areas.clip(*limits)
    moments = np.zeros((2, 2, len(frames), 2 * REACH + 1, 2 * REACH + 1), np.float32)
    for part, sums in zip((core, dilated(core, MARGIN) & ~dilated(core, 1)), moments, strict=True):
        _add_moments(own, part, areas, sums)
        sums /= np.count_nonzero(part) or 1
    (mean, square), (offset, ring_square) = moments
    ring = np.maximum(ring_square - offset**2, 0)
    both = ring + np.maximum(square - 2 * mean * offset + offset**2, 0)
    ring += 0.3 * offset**2
    frame, y, x = best = np.unravel_index(ring.argmin(), ring.shape)
    residual = own - areas[frame, y : y + len(own), x : x + own.shape[1]] - offset[best]
    return float(both.min() ** 0.5), float(ring[best] ** 0.5), residual


@kernel
def _add_moments(own: Array, part: Mask, areas: Array, sums: Array) -> None:
    """Sums the differences from each shifted area, and their squares, over the pixels of `part`."""
    for y, x in np.argwhere(part):
        for frame in range(len(areas)):
            for down in range(sums.shape[2]):
                line, totals, squares = areas[frame, y + down, x:], sums[0, frame, down], sums[1, frame, down]
                for right in range(len(totals)):
                    totals[right] += own[y, x] - line[right]
                    squares[right] += (own[y, x] - line[right]) ** 2


def _aligned(grey: Array, others: tuple[Array, ...]) -> Array:
    """Moves the other frames onto this one, and matches its brightness and contrast, since film flickers."""
    stride = max(max(grey.shape) // 320, 1)
    small = [frame[::stride, ::stride] for frame in (grey, *others)]
    own, *pyramids = (pyramid(frame, np.ones(frame.shape, bool), FINEST) for frame in small)
    moved = np.stack([grey] * len(others))  # A margin that a frame does not show counts as unchanged.
    for other, levels, out in zip(others, pyramids, moved, strict=True):
        _move_cells(other, stride * optical_flow(own, levels, small[0].shape, STIFFNESS), stride * CELL, out)
        ours, theirs = grey[::8, ::8], out[::8, ::8]
        out *= np.clip((ours.std() + 1) / (theirs.std() + 1), 0.8, 1.25)
        out += np.median(ours - theirs)
    return moved


@kernel
def _move_cells(plane: Array, flow: Array, side: int, out: Array) -> None:
    """Shifts each cell as a whole, which is much faster than a warp. What lies outside is not written."""
    height, width = plane.shape
    for y in range(height):
        for cell in range(flow.shape[1]):
            v, u = y + flow[y // side, cell, 0], flow[y // side, cell, 1]
            if not -1 < v < height:
                continue
            v = min(max(v, 0), height - 1.001)
            upper, lower, shift = plane[int(v)], plane[int(v) + 1], int(np.floor(u))
            down, right = np.float32(v - int(v)), np.float32(u - shift)
            for x in range(max(cell * side, -shift - 1), min((cell + 1) * side, width, width - shift)):
                at = np.uint32(min(max(x + shift, 0), width - 2))
                near = upper[at] + down * (lower[at] - upper[at])
                out[y, x] = near + right * (upper[at + 1] + down * (lower[at + 1] - upper[at + 1]) - near)


@kernel
def _compare(grey: Array, moved: Array, changes: Array, change: Array) -> None:
    """Writes the slightly blurred difference from each frame, and the smaller one where their signs agree."""
    height, width = grey.shape
    line = np.zeros(width + 2, np.float32)
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for other in range(2):
            frame = moved[other]
            for x in range(width):
                outer = grey[up, x] - frame[up, x] + grey[down, x] - frame[down, x]
                line[x + 1] = outer + 4 * (grey[y, x] - frame[y, x])
            for x in range(width):
                changes[other, y, x] = (line[x] + 4 * line[x + 1] + line[x + 2]) / 36
        for x in range(width):
            one, two = changes[0, y, x], changes[1, y, x]
            change[y, x] = max(min(one, two), min(max(one, two), 0))


@kernel
def _measure(changes: Array, amount: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Returns each blot's box, and its size and mean change with the mean size of the changes round it."""
    height, width = labels.shape
    boxes, sums = np.zeros((count, 4), np.intp), np.zeros((3, count))
    boxes[:, 0], boxes[:, 2] = height, width
    for y in range(height):
        for x in range(width):
            index = labels[y, x] - 1
            if index >= 0:
                box = boxes[index]
                box[0], box[1], box[2], box[3] = min(box[0], y), y + 1, min(box[2], x), max(box[3], x + 1)
                sums[0, index] += 1
                sums[1, index] += amount[y, x]
    for index in range(count):
        (top, bottom, left, right), pixels = boxes[index], 0
        for y in range(max(top - MARGIN, 0), min(bottom + MARGIN, height)):
            for x in range(max(left - MARGIN, 0), min(right + MARGIN, width)):
                if not (top - 1 <= y <= bottom and left - 1 <= x <= right):
                    pixels += 1
                    sums[2, index] += (abs(changes[0, y, x]) + abs(changes[1, y, x])) / 2
        sums[1, index] /= sums[0, index]
        sums[2, index] /= pixels
    return boxes, sums
