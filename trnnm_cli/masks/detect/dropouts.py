"""Finds tape dropouts: dashes along a row that last one frame.

A dash differs from the rows above and below it, and also from the best match for its surroundings in the
nearest frames. The second test allows far shorter dashes to be found than in a still picture.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene, compiled_edge_contrast, hysteresis
from trnnm_cli.solvers.compiled import kernel

THICKEST = 3  # rows
SHORTEST = 8  # pixels
FAINTEST = 2 * TOLERANCE  # levels; halved once recent frames have had dropouts
REACH = 8  # pixels that an object is taken to move between frames, at most
CHANCE = 20.0
"""Glints and flicker in clean clips stay below this evidence, in pixels of full edge contrast."""
WEAK_SHARE = 0.12
"""A dash needs only this share of the threshold if accepted dashes have the same level."""
KIND = "dropout"


def dropouts(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if len(scene.neighbours) < 2 or len(scene.grey) < 4 * THICKEST:
        return
    grey, already_found, (one, other) = scene.grey, scene.found_pixels, scene.neighbours
    found = np.empty((grey.size // SHORTEST + 1, 3), np.intp)
    # Beside a dead line, any row would stand out.
    is_beside_a_line = dilated(np.asarray(already_found.all(axis=1)), THICKEST, (0,))
    dashes = []
    are_recurring = sum(one.kind == KIND for one in scene.recent) > 2
    faintest = FAINTEST / (1 + are_recurring)
    for y, left, right in found[: _dashes(grey, one, other, faintest, are_recurring, found)].tolist():
        if not (is_beside_a_line[y] or already_found[y, left:right].all()):
            # A similar dash may happen to lie nearby in one frame, but a moving object is in both.
            least, most = sorted(
                _temporal_contrast(grey, frame, y, left, right, faintest) * (right - left) / CHANCE
                for frame in (one, other)
            )
            if most >= WEAK_SHARE * threshold * max(1, (right - left) / (1.5 * SHORTEST)) ** 0.5:
                level = float(np.median(grey[y, left:right]))
                dashes.append(Candidate(KIND, y, y + 1, left, right, least, value=level))
    yield from (_extended(scene, dash) for dash in hysteresis(scene, dashes, threshold))


def _extended(scene: Scene, dash: Candidate) -> Candidate:
    """Extends a dash into the rows next to it, and along its row over objects that are as bright."""
    grey = scene.grey
    inside = grey[dash.top, dash.left : dash.right]
    level = np.median(inside)
    spread = 4 * np.median(np.abs(inside - level)) + TOLERANCE

    def gains(rows: slice, columns: slice) -> Array:
        """Is positive where samples resemble the dash and differ from the other frames."""
        own = np.abs(grey[rows, columns] - level)
        past = np.minimum(*(np.abs(grey[rows, columns] - other[rows, columns]) for other in scene.neighbours))
        return np.where(own > spread, -2, np.clip((past - own / 2 - TOLERANCE / 2) / spread, -0.1, 1))

    top, bottom, span = dash.top, dash.bottom, slice(dash.left, dash.right)
    first, last = max(bottom - THICKEST, 0), min(top + THICKEST, len(grey))
    while top > first and gains(slice(top - 1, top), span).mean() > 0.2:
        top -= 1
    while bottom < last and gains(slice(bottom, bottom + 1), span).mean() > 0.2:
        bottom += 1
    along = gains(slice(dash.top, dash.bottom), slice(None))[0]
    left = dash.left - int(np.argmax(np.cumsum([0, *along[: dash.left][::-1]])))
    right = dash.right + int(np.argmax(np.cumsum([0, *along[dash.right :]])))
    return replace(dash, top=top, bottom=bottom, left=left, right=right)


@kernel
def _dashes(grey: Array, one: Array, other: Array, faintest: float, either: bool, found: Array) -> int:
    """Writes (row, left, right) of each possible dash to `found`, and returns their number.

    A dash differs from the rows on both sides, and from both frames or, with `either`, from one of them.
    """
    height, width = grey.shape
    gains, is_off = np.empty(width, np.float32), np.empty(width, np.bool_)
    scale, count = np.float32(1 / faintest), 0
    for y in range(height):
        up = y - THICKEST if y >= THICKEST else y + THICKEST
        down = y + THICKEST if y + THICKEST < height else y - THICKEST
        row, above, below, before, after = grey[y], grey[up], grey[down], one[y], other[y]
        next_above, next_below = grey[abs(y - 1)], grey[y + 1 if y + 1 < height else y - 1]
        for sign in (np.float32(1), np.float32(-1)):
            for x in range(width):  # Without branches, this vectorises, and it rules out most rows.
                limit = sign * row[x] - np.float32(faintest)
                off_above = (sign * above[x] < limit) | (sign * next_above[x] < limit)
                off_below = (sign * below[x] < limit) | (sign * next_below[x] < limit)
                is_new, is_gone = sign * before[x] < limit, sign * after[x] < limit
                is_off[x] = off_above & off_below & (is_new & is_gone | either & (is_new | is_gone))
            if not _has_four_in_a_row(is_off):
                continue
            for x in range(width):
                value = row[x]
                past, future = sign * (value - before[x]), sign * (value - after[x])
                in_time = max(past, future) if either else min(past, future)
                in_space = min(
                    max(sign * (value - above[x]), sign * (value - next_above[x])),
                    max(sign * (value - below[x]), sign * (value - next_below[x])),
                )
                excess = min(in_time, in_space) * scale - np.float32(1)
                gains[x] = min(max(excess, np.float32(-1.5)), np.float32(1))
            total, best, start, stop = 0.0, 0.0, 0, 0
            for x in range(width + 1):
                total += gains[x] if x < width else -np.inf
                if total > best:
                    best, stop = total, x + 1
                elif total <= 0 or total < best - SHORTEST:
                    if stop - start >= SHORTEST and best >= SHORTEST / 2 and count < len(found):
                        found[count, 0], found[count, 1], found[count, 2] = y, start, stop
                        count += 1
                    total, best, start = 0.0, 0.0, x + 1
    return count


@kernel
def _has_four_in_a_row(marks: Mask) -> bool:
    """Tells whether four marks adjoin, which is half of the shortest dash."""
    found = False
    for x in range(len(marks) - 3):
        found |= marks[x] & marks[x + 1] & marks[x + 2] & marks[x + 3]
    return found


@kernel
def _temporal_contrast(grey: Array, other: Array, y: int, left: int, right: int, faintest: float) -> float:
    """Matches the dash and its sides in the other frame, and returns how much worse the dash itself fits."""
    height, width = grey.shape
    least, contrast = np.inf, 0.0
    errors = np.zeros(3)
    for down in range(-REACH, REACH + 1):
        for along in range(-REACH, REACH + 1, 2):
            start, stop = max(left, -along), min(right, width - along)
            if not 0 <= y + down < height or 2 * (stop - start) < right - left:
                continue
            for side in range(3):
                v = min(max(y + (side - 1) * THICKEST, max(0, -down)), min(height, height - down) - 1)
                here, there = grey[v, start:stop], other[v + down, start + along : stop + along]
                total = np.float32(0)
                for x in range(stop - start):
                    total += abs(here[x] - there[x])
                errors[side] = total / (stop - start)
            dash, sides = errors[1], min(errors[0], errors[2])
            if errors[0] + dash + errors[2] < least:
                least, contrast = errors[0] + dash + errors[2], compiled_edge_contrast(dash, sides, faintest)
    return contrast
