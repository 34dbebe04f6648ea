"""Finds dust, blotches and sparkle on film: blots of any softness that last one frame.

The two nearest frames are moved along the motion and matched in brightness. A blot differs from both in the
same direction (Kokaram's spike detection index), by much more than the grain and the errors of motion round
it. Nor do both frames show it nearby, as they would a moving thing.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array
from trnnm_cli.core.morphology import dilated, filtered
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene, hysteresis
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.motion.flow import CELL, optical_flow, pyramid

WIDEST = 32  # pixels, or a tenth of the frame; anything larger that comes and goes is part of the scene
MARGIN = 3  # pixels from a blot's box to the ring that shows how well the frames match there
REACH = 8  # pixels within which a small object that moves on its own is looked for
FINEST = 240  # pixels on the longer side at which the motion is measured
STIFFNESS = 1000.0  # of the flow; a more flexible one bends the other frames to imitate a blot
KIND = "dust spot"
CHANCE = 7.0  # the ratio of a blot's change to its ring's that glints and badly followed motion stay below
WEAK_SHARE = 0.7  # of the threshold, which suffices if accepted blots have the same level
MOVED = 0.15  # A blot that both frames match to within this share of its change is a moving thing.


def dust(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if len(scene.neighbours) < 2 or min(scene.shape) <= WIDEST:
        return
    grey, moved = scene.grey, _aligned(scene.grey, scene.neighbours)
    changes, change = np.empty_like(moved), np.empty_like(grey)
    _compare(grey, moved, changes, change)
    amount, grain = np.abs(change), float(np.median(np.abs(changes[:, ::8, ::8])))
    # Each blot is outlined at half its height, which parts it from the errors of motion beside it.
    is_core = (amount > 2 * grain + TOLERANCE / 4) & (amount > 0.45 * filtered(np.maximum, amount, MARGIN))
    labels, count = ndimage.label(is_core & ~scene.found_pixels)
    boxes, (size, signed, level, mismatch, ring, spread) = _measure(grey, changes, change, labels, count)
    height = np.minimum(np.abs(signed), 1.5 * np.sign(signed) * (level - ring))
    # On a plain ground a small blot shows even where the motion cannot be followed.
    mismatch = np.maximum(np.minimum(mismatch, spread * np.maximum(0.6, size / 30)), grain)
    # Size counts for little, since the errors of neighbouring pixels are far from independent.
    chance = CHANCE * (mismatch + TOLERANCE / 8) / size.clip(0, 50) ** 0.25
    is_small = (boxes[:, 1::2] - boxes[:, ::2]).max(axis=1) <= max(WIDEST, len(grey) // 10)
    blots = []
    for index in np.flatnonzero(is_small & (height >= WEAK_SHARE * threshold * chance)):
        top, bottom, left, right = (boxes[index] + (-2, 2, -2, 2)).clip(0, np.repeat(scene.shape, 2)).tolist()
        near = np.s_[top:bottom, left:right]
        core = labels[near] == index + 1
        # Warping may tear a small thing that moves on its own, so the unmoved frames are searched too.
        # Something like a blot may happen to lie nearby in one frame, but a moving thing is in both.
        inner, outer = (
            np.add(np.argwhere(part), (top, left), order="C") for part in (core, dilated(core, 1) & ~core)
        )
        errors = [_unmatched(grey, frame, inner, outer) for frame in (*moved, *scene.neighbours)]
        least, unmatched = sorted([min(errors[::2]), min(errors[1::2])])
        score = float(np.sqrt(height[index] * unmatched) / chance[index])
        if least < MOVED * height[index] or min(top, left, len(grey) - bottom, grey.shape[1] - right) == 0:
            score = min(score, WEAK_SHARE * threshold)  # It may be moving, or entering the picture.
        if unmatched > MOVED * height[index] and score >= WEAK_SHARE * threshold:
            own = (np.sign(signed[index]) * (grey[near] - moved[:, *near])).min(axis=0)
            rim = own > max(1.5 * mismatch[index], height[index] / 10)
            blot = (core | dilated(core, 2) & rim)[None]
            blots.append(Candidate(KIND, top, bottom, left, right, score, blot, value=float(level[index])))
    yield from hysteresis(scene, blots, threshold)


def _aligned(grey: Array, others: tuple[Array, ...]) -> Array:
    """Moves the other frames onto this one, and matches its brightness and contrast, since film flickers."""
    stride = max(max(grey.shape) // 320, 1)
    small = [frame[::stride, ::stride] for frame in (grey, *others)]
    own, *pyramids = (pyramid(frame, np.ones(frame.shape, bool), FINEST) for frame in small)
    moved = np.empty((len(others), *grey.shape), np.float32)
    for other, levels, out in zip(others, pyramids, moved, strict=True):
        _move_cells(other, stride * optical_flow(own, levels, small[0].shape, STIFFNESS), stride * CELL, out)
        ours, theirs = grey[::8, ::8], out[::8, ::8]
        out *= np.clip((ours.std() + 1) / (theirs.std() + 1), 0.8, 1.25)
        out += np.median(ours - theirs)
    return moved


@kernel
def _move_cells(plane: Array, flow: Array, side: int, out: Array) -> None:
    """Shifts each cell as a whole, which is many times faster than a smooth warp."""
    height, width = plane.shape
    for y in range(height):
        for cell in range(flow.shape[1]):
            v, u = min(max(y + flow[y // side, cell, 0], 0), height - 1.001), flow[y // side, cell, 1]
            upper, lower, shift = plane[int(v)], plane[int(v) + 1], int(np.floor(u))
            down, right = np.float32(v - int(v)), np.float32(u - shift)
            for x in range(cell * side, min((cell + 1) * side, width)):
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
                line[x + 1] = (
                    grey[up, x]
                    - frame[up, x]
                    + 4 * (grey[y, x] - frame[y, x])
                    + grey[down, x]
                    - frame[down, x]
                )
            for x in range(width):
                changes[other, y, x] = (line[x] + 4 * line[x + 1] + line[x + 2]) / 36
        for x in range(width):
            one, two = changes[0, y, x], changes[1, y, x]
            change[y, x] = max(min(one, two), min(max(one, two), 0))


@kernel
def _measure(grey: Array, changes: Array, change: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Returns each blot's box, and its size, change and level with its ring's change, level and spread."""
    height, width = labels.shape
    boxes, sums = np.zeros((count, 4), np.intp), np.zeros((6, count))
    boxes[:, 0], boxes[:, 2] = height, width
    for y in range(height):
        for x in range(width):
            index = labels[y, x] - 1
            if index >= 0:
                box = boxes[index]
                box[0], box[1], box[2], box[3] = min(box[0], y), y + 1, min(box[2], x), max(box[3], x + 1)
                sums[0, index] += 1
                sums[1, index] += change[y, x]
                sums[2, index] += grey[y, x]
    for index in range(count):
        (top, bottom, left, right), pixels = boxes[index], 0
        for y in range(max(top - MARGIN, 0), min(bottom + MARGIN, height)):
            for x in range(max(left - MARGIN, 0), min(right + MARGIN, width)):
                if not (top - 1 <= y <= bottom and left - 1 <= x <= right):
                    pixels += 1
                    sums[3, index] += (abs(changes[0, y, x]) + abs(changes[1, y, x])) / 2
                    sums[4, index] += grey[y, x]
                    sums[5, index] += grey[y, x] ** 2
        for field in range(1, 6):
            sums[field, index] /= sums[0, index] if field < 3 else pixels
        sums[5, index] = max(sums[5, index] - sums[4, index] ** 2, 0) ** 0.5
    return boxes, sums


@kernel
def _unmatched(grey: Array, other: Array, inner: Array, outer: Array) -> float:
    """Returns the difference of a blot's `inner` pixels from their best match nearby in another frame."""
    height, width = grey.shape
    least = np.inf
    for down in range(-REACH, REACH + 1):
        for right in range(-REACH, REACH + 1):
            error = ours = theirs = 0.0
            for side in range(2):
                pixels = outer if side else inner
                for index in range(len(pixels) if error < least else 0):
                    y, x, share = pixels[index, 0], pixels[index, 1], (1 - 2 * side) / len(pixels)
                    there = other[min(max(y + down, 0), height - 1), min(max(x + right, 0), width - 1)]
                    error += max(share, 0) * abs(grey[y, x] - there)
                    ours, theirs = ours + share * grey[y, x], theirs + share * there
            # A thing that moves on its own gets new surroundings, but keeps most of its contrast with them.
            least = min(least, error + max(0.8 * abs(ours) - np.sign(ours) * theirs, 0))
    return least
