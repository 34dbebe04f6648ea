"""Finds lines, packets and blocks that are stuck at one value, exactly or within compression noise.

A flat rectangle must pass three tests: the scene does not fade into it, the scene on both sides varies more
than it does, and its value is rare nearby. The last test rejects flat sky between two dead lines. A packet is
a band of several rows that was lost in transmission, often in only some colours.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.masks.detect.compression import BLOCK
from trnnm_cli.masks.detect.flats import PROBES, flat_rectangles, sides
from trnnm_cli.masks.detect.model import TOLERANCE, WHITE, Candidate, Scene, edge_contrast, is_extreme, runs

CHANCE = 40.0
"""Flat objects in clean pictures stay below this evidence, in pixels of full edge contrast."""
SOFT_EDGE, CLEAR_EDGE = 0.25, 0.5
"""An edge seen through a lens typically has the first contrast, and seldom exceeds the second."""
VARIATION_RATIO = 2.0  # the scene beside a rectangle must vary this many times as much as the rectangle
FEWEST_LEVELS = 7  # along a side; a drawing has fewer
SCENE_SHARE = 0.25  # a value belongs to the scene if this share of the rows nearby has it
PACKET_PENALTY = 1.5  # a packet needs this factor more evidence, since scenes often saturate one colour
THIN = 4  # rows
ROUNDS = 4

Search = Callable[[Scene, Mask, float], list[Candidate]]


def stuck_lines(scene: Scene, threshold: float) -> list[Candidate]:
    exact, blurred = exactly_stuck(scene, threshold), _both_ways(_blurred_rows, scene, threshold)
    found = (
        exact
        if _exact_suffice(scene, exact, blurred, threshold)
        else _joined(scene, blurred, exact, threshold)
    )
    found = found if found is exact else found + _whole_rows_like(scene, found, threshold)
    is_exact = found is exact and any(one.score >= threshold for one in exact)
    if not scene.is_rgb or (is_exact and not scene.compressed):
        return found
    known = scene.already_found | scene.mask_of(one for one in found if one.score >= threshold)
    packets = _both_ways(_coloured_rows, replace(scene, already_found=known), threshold)
    known[:] = scene.mask_of(one for one in found if one.score >= threshold and one.exact)
    packets = [one for one in packets if not (known[one.box] | ~np.asarray(one.samples)).all()]
    # In brightness alone, parts of a coloured packet look as if they had lost all colours.
    covered = scene.pixels_of(one for one in packets if one.score >= threshold)
    return packets + [
        one for one in found if one.exact or is_extreme(one.value) or covered[one.box[1:]].mean() < 0.9
    ]


def _whole_rows_like(scene: Scene, found: list[Candidate], threshold: float) -> list[Candidate]:
    """Finds the other white bands of a picture that has some, although their sides are too plain to tell."""
    lines = [one for one in found if one.score >= threshold and not one.vertical and scene.is_crossed_by(one)]
    if not any(one.thickness >= THIN and (one.value or 0) > WHITE - TOLERANCE for one in lines):
        return []
    is_white = (scene.grey > WHITE - 2 * TOLERANCE).mean(axis=1) > 0.9
    for line in lines:
        is_white[line.top : line.bottom] = False
    return [
        Candidate("dead line", *band, 0, scene.shape[1], threshold, value=WHITE) for band in runs(is_white)
    ]


def exactly_stuck(scene: Scene, threshold: float) -> list[Candidate]:
    return _both_ways(_exact_rows, scene, threshold)


def _exact_suffice(scene: Scene, exact: list[Candidate], blurred: list[Candidate], threshold: float) -> bool:
    """Tells whether the exact rectangles are all the damage, and not pieces that compression left flat."""
    exact = [one for one in exact if one.score >= threshold]
    if not exact:
        return False
    values = np.array([one.value for one in exact])
    alike = [
        one for one in blurred if one.score >= threshold and np.abs(values - one.value).min() <= TOLERANCE / 2
    ]
    covered = scene.pixels_of(exact)
    rest = scene.mask_of(one for one in alike if covered[one.box[1:]].mean() < 0.4)[0] & ~covered
    return bool(np.count_nonzero(rest) <= (0.02 if scene.compressed else 0.5) * np.count_nonzero(covered))


def _joined(
    scene: Scene, blurred: list[Candidate], exact: list[Candidate], threshold: float
) -> list[Candidate]:
    if not exact:
        return blurred
    covered = scene.mask_of(one for one in blurred if one.score >= threshold)
    return blurred + [one for one in exact if not covered[one.box].all()]


def _both_ways(search: Search, scene: Scene, threshold: float) -> list[Candidate]:
    """Searches rows and columns. Each search ignores the whole lines that cross it and would break it up."""

    def across(view: Scene, others: list[Candidate]) -> list[Candidate]:
        crossed = np.zeros(view.shape, bool)
        for line in others:
            if line.score >= threshold and line.length == view.shape[0]:
                crossed[:, line.top : line.bottom] = True
        return search(view, crossed, threshold)

    rows = across(scene, [])
    columns = across(scene.transposed, rows)
    if any(line.score >= threshold and line.length == scene.shape[0] for line in columns):
        rows = across(scene, columns)
        columns = across(scene.transposed, rows)
    return rows + [line.transposed() for line in columns]


def _exact_rows(scene: Scene, crossed: Mask, threshold: float) -> list[Candidate]:
    step = 2 * min(scene.levels.quantum, 1.0)  # a step of a level or two is banding
    best: dict[tuple[int, ...], Candidate] = {}
    for plane, known in zip(scene.planes, scene.already_found, strict=True):
        found = flat_rectangles(plane, crossed, 0.0, step, 1)
        for candidate in _scored(plane, crossed, found, 0, step, threshold, known):
            place = candidate.top, candidate.bottom, candidate.left, candidate.right
            if place not in best or candidate.score > best[place].score:
                best[place] = candidate
    candidates = []
    for candidate in best.values():
        # Every channel that is flat here is lost, even one whose sides are too plain to show it.
        inside = scene.planes[candidate.box]
        middle = inside[:, candidate.thickness // 2, ~crossed[0, candidate.left : candidate.right]]
        values = np.sort(middle, axis=1)[:, middle.shape[1] // 2, None]
        flat = (middle == values).mean(axis=1) >= 0.9
        samples = (inside == values[..., None]) & flat[:, None, None]
        level = scene.brightness(values[:, 0]) if flat.all() else candidate.value
        candidates.append(replace(candidate, samples=samples, value=level, exact=True))
    return candidates


def _blurred_rows(scene: Scene, crossed: Mask, threshold: float) -> list[Candidate]:
    found = flat_rectangles(scene.grey, crossed, TOLERANCE, 1.5 * TOLERANCE, 1)
    return _scored(scene.grey, crossed, found, TOLERANCE, TOLERANCE, threshold, scene.already_found[0])


def _coloured_rows(scene: Scene, crossed: Mask, threshold: float) -> list[Candidate]:
    """Finds packets in which only some channels are stuck, at black or at white."""
    candidates = []
    for channel, plane in enumerate(scene.planes):
        found = flat_rectangles(plane, crossed, TOLERANCE * 2 / 3, TOLERANCE, 2)  # clipping halves the noise
        top, bottom, left, right, value = found.T
        found = found[
            (np.minimum(value, WHITE - value) < TOLERANCE) & (bottom - top >= THIN) & (right - left >= CHANCE)
        ]
        coloured = []
        for index, (top, bottom, left, right) in enumerate(found[:, :4].astype(int).tolist()):
            middle = scene.planes[:, (top + bottom) // 2, left:right]
            is_known = scene.already_found[channel, top:bottom, left:right].mean() > 0.7
            if not is_known or np.mean(np.ptp(middle, axis=0) > TOLERANCE) > 0.25:
                found[index, :2] = _true_edges(scene.grey, plane, top, bottom, left, right)
                coloured.append(index)
        known = scene.already_found[channel]
        packets = _scored(
            plane, crossed, found[coloured], TOLERANCE, TOLERANCE, PACKET_PENALTY * threshold, known
        )
        for packet in packets:
            # Every channel that is stuck here is lost, even one whose sides are too plain to show it.
            inside = scene.planes[packet.box][:, packet.thickness // 2]
            lost = np.minimum(inside.mean(axis=1), WHITE - inside.mean(axis=1)) < TOLERANCE / 3
            lost[channel] = True
            candidates.append(
                replace(packet, samples=lost[:, None, None], score=packet.score / PACKET_PENALTY)
            )
    return candidates


def _true_edges(grey: Array, plane: Array, top: int, bottom: int, left: int, right: int) -> tuple[int, int]:
    """Finds a packet's top and bottom from the step in brightness, since compression smears the colour."""

    def step(y: int) -> float:
        if y in (0, len(grey)):
            return np.inf
        bright, colour = (np.mean(rows[y, left:right] - rows[y - 1, left:right]) for rows in (grey, plane))
        return float(abs(bright) + abs(colour) / 8)

    tops, bottoms = range(max(top - 2, 0), top + 2), range(bottom - 1, min(bottom + 2, len(grey)) + 1)
    return max(tops, key=step), max(bottoms, key=step)


def _scored(
    plane: Array, crossed: Mask, found: Array, tolerance: float, step: float, threshold: float, known: Mask
) -> list[Candidate]:
    """Scores the flat rectangles in rounds. Each round looks past the rectangles accepted before it."""
    height, width = plane.shape
    boxes, values = found[:, :4].astype(np.intp), found[:, 4]
    thickness, length = boxes[:, 1] - boxes[:, 0], boxes[:, 3] - boxes[:, 2]
    whole, inner = length == width, (boxes[:, 0] > 0) & (boxes[:, 1] < height)
    is_block = (thickness % BLOCK == 0) & (length % BLOCK == 0) & ~whole
    # Scenes have many nearly flat objects at middle levels, so those need a clearer edge.
    soft = np.where((tolerance > 0) & ~is_extreme(values) & ~is_block, CLEAR_EDGE, SOFT_EDGE)
    # Where compression or clipping has left a piece exactly flat, the line goes on past its ends.
    ends = plane[boxes[:, :1], np.clip(boxes[:, 2:] - [1, 0], 0, width - 1)]
    is_end = (np.abs(ends - values[:, None]) > 2 * step) | (boxes[:, 2:] == [0, width])
    ends_abruptly = is_end.all(axis=1) | (tolerance > 0)
    roughness = np.zeros(len(boxes))
    # A larger picture has more places for a nearly flat stretch, and longer strokes in its lettering.
    partly = 0.6 / max(width / 512, 1) ** 0.5
    scores, accepted = np.zeros(len(boxes)), np.zeros(len(boxes), bool)
    eligible = (thickness < height) & (whole | is_block | (length >= thickness))
    is_known = known[boxes[:, 0], boxes[:, 2]] & known[boxes[:, 1] - 1, boxes[:, 3] - 1]
    eligible &= ~(is_known & (thickness < THIN))
    pending = eligible & (whole | is_block | (length >= CHANCE))
    skipped = crossed | known if known.any() else crossed.copy()
    for attempt in range(ROUNDS):
        if not (at := np.flatnonzero(pending)).size:
            break
        contrast, varied, rare, at_edge, roughness[at] = _measure_sides(
            plane, skipped, crossed, boxes[at], values[at, None], tolerance, step
        )
        weakest = np.where(at_edge, 1, contrast).min(axis=0) * ~at_edge.all(axis=0)
        weight = np.where(whole[at], 2 + (not tolerance), np.where(is_block[at] | (not tolerance), 1, partly))
        evidence = np.maximum(weakest - soft[at], 0) * length[at] * weight
        passes = (varied & rare | at_edge).all(axis=0) & ends_abruptly[at]
        scores[at] = np.maximum(scores[at], evidence / CHANCE * passes)
        new = (scores >= threshold) & inner
        for value in np.unique(values[is_block & (scores > 0)]):  # blocks are short, so their scores add up
            alike = is_block & (np.abs(values - value) <= tolerance / 4) & (scores > 0)
            new |= alike & (scores[alike].sum() >= threshold)
        if not new.any():
            break
        if attempt == 0:
            stuck_values, are_various = _stuck_values(values[new], length[new], tolerance)
            in_part, thickest = (new & ~whole).any(), thickness[new].max()
            roughest = 2 * np.median(roughness[new]) + 1
        # Once a stuck value is known, other rectangles of that value only need an edge.
        distance = np.abs(values[at, None] - stuck_values).min(axis=1, initial=np.inf)
        is_line = (thickness[at] <= THIN) & (length[at] >= CHANCE)
        is_packet = np.isin(thickness[at], thickness[new & (thickness >= THIN)]) & is_extreme(values[at])
        stands_out = (is_packet & (contrast.max(axis=0) > SOFT_EDGE)) | (
            np.where(is_line, contrast.max(axis=0), weakest) > CLEAR_EDGE
        )
        follows = np.where(
            whole[at], weakest > 0.1, (in_part | is_packet) & (stands_out | (is_block[at] & (not tolerance)))
        )
        follows &= distance <= tolerance * np.where(thickness[at] <= thickest, 0.75, 0.25)
        # Whole lines side by side, each at its own value, have the scene on one side at most.
        if (new & whole).any() and are_various:
            has_edge = ((contrast > CLEAR_EDGE) & rare & (varied | rare[::-1])).any(axis=0)
            follows |= whole[at] & is_line & (has_edge | (not tolerance))
        follows &= (roughness[at] <= roughest) | (
            is_extreme(values[at]) & (thickness[at] <= THIN) & (distance <= tolerance * 0.75)
        )
        new[at] |= follows
        new &= ~accepted
        for top, bottom, left, right in boxes[new]:
            skipped[top:bottom, left:right] = True
        accepted |= new
        pending = eligible & ~accepted & (new.any() | (attempt == 0))
    scores[accepted] = np.maximum(scores[accepted], threshold)
    return [
        Candidate("dead line", *boxes[index].tolist(), float(scores[index]), value=float(values[index]))  # type: ignore[call-arg, misc]
        for index in np.flatnonzero(scores)
    ]


def _stuck_values(values: Array, lengths: Array, tolerance: float) -> tuple[Array, bool]:
    """Returns the stuck values that weaker rectangles may match, and whether most lines differ in value."""
    usual = np.quantile(values, 0.5, weights=lengths, method="inverted_cdf")
    are_various = bool(np.average(np.abs(values - usual) <= tolerance * 0.75, weights=lengths) <= 0.5)
    if not tolerance:
        return np.unique(values), are_various
    # Many different inexact values would match anything.
    sides = [is_extreme(values) & (np.sign(values - WHITE / 2) == side) for side in (-1, 1)]
    extremes = [values[side] for side in sides if np.average(side, weights=lengths) > 0.25]
    return np.array([np.median(part) for part in extremes] + [usual] * (not are_various)), are_various


class _Sides(NamedTuple):
    """Describes the picture above and below each rectangle, in arrays of (2, rectangles)."""

    contrast: (
        Array  # the mean edge contrast of the step into the rectangle, against the scene's fading towards it
    )
    varied: Mask  # whether the side varies as a scene does
    rare: Mask  # whether the rectangle's value is rare on that side
    at_edge: Mask
    roughness: Array  # (rectangles,): how much each rectangle itself varies


def _measure_sides(
    plane: Array, skipped: Mask, crossed: Mask, boxes: Array, values: Array, tolerance: float, step: float
) -> _Sides:
    beyond = sides(plane, skipped, boxes, BLOCK if tolerance else 2)
    first, second = beyond[:2]
    top, bottom, left, right = boxes.T
    middle = sides(plane, crossed, np.stack([(top + bottom) // 2 + 1, bottom, left, right], axis=1), 1)[0, 0]
    seen = first == first
    steps = np.abs(first - values)
    fade = np.fmax(np.abs(second - values) - steps, 0)
    count = seen.sum(axis=2)
    contrast = np.sum(edge_contrast(steps, fade, np.float32(step / 2)), axis=2, where=seen) / np.maximum(
        count, 1
    )
    noise_floor = _spread(middle)
    variation = _spread(first) / (VARIATION_RATIO * noise_floor + step / 8)
    varied = (variation > 1) & (1 + (np.diff(np.sort(first)) > 0).sum(axis=2) >= FEWEST_LEVELS)
    share_nearby = (np.abs(beyond - values) <= tolerance * 0.75).sum(axis=(0, 3)) / np.maximum(
        BLOCK * count, 1
    )
    # Where dead lines are dense, half of the rows nearby may have their value.
    is_plain = (right - left == plane.shape[1]) & (is_extreme(values[:, 0]) | (variation > 2))
    rare = (share_nearby <= SCENE_SHARE * (1 + is_plain)) | (not tolerance)
    # Unlike `noise_floor`, this notices the few details that a ledge has and a dead line has not.
    deviation = np.nan_to_num(np.abs(middle - values)).clip(0, 2 * TOLERANCE).mean(axis=1)
    return _Sides(contrast, varied, rare, count < PROBES // 8, deviation if tolerance else noise_floor)


def _spread(samples: Array) -> Array:
    """Returns the median absolute deviation along the last axis, ignoring NaN."""
    middle = np.count_nonzero(samples == samples, axis=-1, keepdims=True) // 2
    distances = np.abs(samples - np.take_along_axis(np.sort(samples), middle, -1))
    return np.asarray(np.take_along_axis(np.sort(distances), middle, -1)[..., 0])
