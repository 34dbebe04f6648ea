"""Lines, packets and blocks that are stuck at one value, exactly or but for the noise of compression.

Such a rectangle is a surprise three times over: the scene does not fade into it, the scene varies on both
sides where it does not, and its value is not the scene's own, as that of the sky between two dead lines is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.masks.detect.compression import BLOCK
from trnnm_cli.masks.detect.flats import PROBES, flat_rectangles, sides
from trnnm_cli.masks.detect.model import TOLERANCE, WHITE, Candidate, Scene, edge_contrast, is_extreme

CHANCE = 40.0
"""The evidence, in pixels of outright surprise, that flat things in clean pictures stay below."""
SOFT_EDGE, CLEAR_EDGE = 0.25, 0.5
"""The surprise that an edge seen through a lens has, and that which it seldom exceeds."""
LIVELIER = 2.0
"""How many times as much as the rectangle the scene beside it must vary."""
FEWEST_LEVELS = 7
"""Along a side. A drawing has fewer."""
NATIVE = 0.25
"""A value is the scene's own if it has this share of the rows nearby."""
CLIPPED = 1.5
"""A packet needs so much more proof, since a scene often saturates one colour."""
THIN = 4
"""Rows."""
ROUNDS = 4

Search = Callable[[Scene, Mask, float], list[Candidate]]


def stuck_lines(scene: Scene, threshold: float) -> list[Candidate]:
    exact, blurred = exactly_stuck(scene, threshold), _both_ways(_blurred_rows, scene, threshold)
    found = exact if _suffice(scene, exact, blurred, threshold) else _joined(scene, blurred, exact, threshold)
    if not scene.is_rgb or (
        found is exact and any(one.score >= threshold for one in exact) and not scene.compressed
    ):
        return found
    known = scene.already_found | scene.mask_of(one for one in found if one.score >= threshold)
    packets = _both_ways(_coloured_rows, replace(scene, already_found=known), threshold)
    known[:] = scene.mask_of(one for one in found if one.score >= threshold and one.exact)
    packets = [one for one in packets if not (known[one.box] | ~np.asarray(one.samples)).all()]
    # In brightness alone, parts of a packet pass for lost in all colours.
    covered = scene.pixels_of(one for one in packets if one.score >= threshold)
    return packets + [
        one for one in found if one.exact or is_extreme(one.value) or covered[one.box[1:]].mean() < 0.9
    ]


def exactly_stuck(scene: Scene, threshold: float) -> list[Candidate]:
    return _both_ways(_exact_rows, scene, threshold)


def _suffice(scene: Scene, exact: list[Candidate], blurred: list[Candidate], threshold: float) -> bool:
    """Whether the exact rectangles are all of the damage, and not pieces that compression has spared."""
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
    """Rows and columns. Each search leaves out the whole lines that cross it and would break it up."""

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
        for candidate in _judged(
            plane, crossed, flat_rectangles(plane, crossed, 0.0, step, 1), 0, step, threshold, known
        ):
            place = candidate.top, candidate.bottom, candidate.left, candidate.right
            if place not in best or candidate.score > best[place].score:
                best[place] = candidate
    candidates = []
    for candidate in best.values():
        # Every channel that is flat here is lost, also one whose sides are too plain to prove it.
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
    return _judged(scene.grey, crossed, found, TOLERANCE, TOLERANCE, threshold, scene.already_found[0])


def _coloured_rows(scene: Scene, crossed: Mask, threshold: float) -> list[Candidate]:
    """Packets lost in some colours, which are then at their least or greatest."""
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
        packets = _judged(plane, crossed, found[coloured], TOLERANCE, TOLERANCE, CLIPPED * threshold, known)
        for packet in packets:
            # Every channel that is stuck here is lost, also one whose sides are too plain to prove it.
            inside = scene.planes[packet.box][:, packet.thickness // 2]
            lost = np.minimum(inside.mean(axis=1), WHITE - inside.mean(axis=1)) < TOLERANCE / 3
            lost[channel] = True
            candidates.append(replace(packet, samples=lost[:, None, None], score=packet.score / CLIPPED))
    return candidates


def _true_edges(grey: Array, plane: Array, top: int, bottom: int, left: int, right: int) -> tuple[int, int]:
    """Compression smears colour over a row or two, but brightness still steps where the loss began."""

    def step(y: int) -> float:
        if y in (0, len(grey)):
            return np.inf
        bright, colour = (np.mean(rows[y, left:right] - rows[y - 1, left:right]) for rows in (grey, plane))
        return float(abs(bright) + abs(colour) / 8)

    tops, bottoms = range(max(top - 2, 0), top + 2), range(bottom - 1, min(bottom + 2, len(grey)) + 1)
    return max(tops, key=step), max(bottoms, key=step)


def _judged(
    plane: Array, crossed: Mask, found: Array, tolerance: float, step: float, threshold: float, known: Mask
) -> list[Candidate]:
    """The rectangles that cut through the scene. Each round looks past those that the last has proven."""
    height, width = plane.shape
    boxes, values = found[:, :4].astype(np.intp), found[:, 4]
    thickness, length = boxes[:, 1] - boxes[:, 0], boxes[:, 3] - boxes[:, 2]
    whole, inner = length == width, (boxes[:, 0] > 0) & (boxes[:, 1] < height)
    is_block = (thickness % BLOCK == 0) & (length % BLOCK == 0) & ~whole
    # Scenes have many things that are nearly flat at some middling level.
    soft = np.where((tolerance > 0) & ~is_extreme(values) & ~is_block, CLEAR_EDGE, SOFT_EDGE)
    # Where compression or clipping has left a piece exactly flat, the line goes on past its ends.
    ends = plane[boxes[:, :1], np.clip(boxes[:, 2:] - [1, 0], 0, width - 1)]
    ends_abruptly = ((np.abs(ends - values[:, None]) > 2 * step) | (boxes[:, 2:] == [0, width])).all(
        axis=1
    ) | (tolerance > 0)
    roughness = np.zeros(len(boxes))
    # A larger picture has more places for a nearly flat stretch, and longer strokes in its lettering.
    partly = 0.6 / max(width / 512, 1) ** 0.5
    proofs, sure = np.zeros(len(boxes)), np.zeros(len(boxes), bool)
    telling = (thickness < height) & (whole | is_block | (length >= thickness))
    telling &= ~(
        known[boxes[:, 0], boxes[:, 2]] & known[boxes[:, 1] - 1, boxes[:, 3] - 1] & (thickness < THIN)
    )
    pending = telling & (whole | is_block | (length >= CHANCE))
    skipped = crossed | known if known.any() else crossed.copy()
    for attempt in range(ROUNDS):
        if not (at := np.flatnonzero(pending)).size:
            break
        cut, lively, alien, at_edge, roughness[at] = _examined(
            plane, skipped, crossed, boxes[at], values[at, None], tolerance, step
        )
        weakest = np.where(at_edge, 1, cut).min(axis=0) * ~at_edge.all(axis=0)
        evidence = (
            np.maximum(weakest - soft[at], 0)
            * length[at]
            * np.where(whole[at], 2 + (not tolerance), np.where(is_block[at] | (not tolerance), 1, partly))
        )
        proofs[at] = np.maximum(
            proofs[at], evidence / CHANCE * (lively & alien | at_edge).all(axis=0) * ends_abruptly[at]
        )
        new = (proofs >= threshold) & inner
        for value in np.unique(values[is_block & (proofs > 0)]):  # too short to prove anything singly
            alike = is_block & (np.abs(values - value) <= tolerance / 4) & (proofs > 0)
            new |= alike & (proofs[alike].sum() >= threshold)
        if not new.any():
            break
        if attempt == 0:
            stuck_values, are_various = _common(values[new], length[new], tolerance)
            in_part, thickest, roughest = (
                (new & ~whole).any(),
                thickness[new].max(),
                2 * np.median(roughness[new]) + 1,
            )
        # Once a value is proven to be stuck, other rectangles of it need only stand out.
        distance = np.abs(values[at, None] - stuck_values).min(axis=1, initial=np.inf)
        is_line = (thickness[at] <= THIN) & (length[at] >= CHANCE)
        is_packet = np.isin(thickness[at], thickness[new & (thickness >= THIN)]) & is_extreme(values[at])
        stands_out = (is_packet & (cut.max(axis=0) > SOFT_EDGE)) | (
            np.where(is_line, cut.max(axis=0), weakest) > CLEAR_EDGE
        )
        follows = np.where(
            whole[at], weakest > 0.1, (in_part | is_packet) & (stands_out | (is_block[at] & (not tolerance)))
        )
        follows &= distance <= tolerance * np.where(thickness[at] <= thickest, 0.75, 0.25)
        # Whole lines side by side, each at its own value, have the scene on one side at most.
        if (new & whole).any() and are_various:
            follows |= (
                whole[at]
                & is_line
                & (((cut > CLEAR_EDGE) & alien & (lively | alien[::-1])).any(axis=0) | (not tolerance))
            )
        follows &= (roughness[at] <= roughest) | (
            is_extreme(values[at]) & (thickness[at] <= THIN) & (distance <= tolerance * 0.75)
        )
        new[at] |= follows
        new &= ~sure
        for top, bottom, left, right in boxes[new]:
            skipped[top:bottom, left:right] = True
        sure |= new
        pending = telling & ~sure & (new.any() | (attempt == 0))
    proofs[sure] = np.maximum(proofs[sure], threshold)
    return [
        Candidate("dead line", *boxes[index].tolist(), float(proofs[index]), value=float(values[index]))  # type: ignore[call-arg, misc]
        for index in np.flatnonzero(proofs)
    ]


def _common(values: Array, lengths: Array, tolerance: float) -> tuple[Array, bool]:
    """The proven values that others may follow, and whether most lines have one of their own."""
    usual = np.quantile(values, 0.5, weights=lengths, method="inverted_cdf")
    are_various = bool(np.average(np.abs(values - usual) <= tolerance * 0.75, weights=lengths) <= 0.5)
    if not tolerance:
        return np.unique(values), are_various
    # Many different inexact values would match anything.
    sides = [is_extreme(values) & (np.sign(values - WHITE / 2) == side) for side in (-1, 1)]
    extremes = [values[side] for side in sides if np.average(side, weights=lengths) > 0.25]
    return np.array([np.median(part) for part in extremes] + [usual] * (not are_various)), are_various


class _Sides(NamedTuple):
    """Each is (2, rectangles): above and below."""

    cut: Array
    """The mean surprise of the step into the rectangle, after the scene's own fading towards it."""
    lively: Mask
    """The side varies as a scene does."""
    alien: Mask
    """The value is not the scene's own there."""
    at_edge: Mask
    roughness: Array
    """(rectangles,): how much each varies itself."""


def _examined(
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
    cut = np.sum(edge_contrast(steps, fade, np.float32(step / 2)), axis=2, where=seen) / np.maximum(count, 1)
    noise_floor = _spread(middle)
    liveliness = _spread(first) / (LIVELIER * noise_floor + step / 8)
    lively = (liveliness > 1) & (1 + (np.diff(np.sort(first)) > 0).sum(axis=2) >= FEWEST_LEVELS)
    native = (np.abs(beyond - values) <= tolerance * 0.75).sum(axis=(0, 3)) / np.maximum(BLOCK * count, 1)
    # Where lines are dense, their own kind makes up half of what is near.
    is_plain = (right - left == plane.shape[1]) & (is_extreme(values[:, 0]) | (liveliness > 2))
    alien = (native <= NATIVE * (1 + is_plain)) | (not tolerance)
    # Unlike `noise_floor`, this notices the few details that a ledge has and a dead line has not.
    strays = np.nan_to_num(np.abs(middle - values)).clip(0, 2 * TOLERANCE).mean(axis=1)
    return _Sides(cut, lively, alien, count < PROBES // 8, strays if tolerance else noise_floor)


def _spread(samples: Array) -> Array:
    """The median distance from the median, along the last axis and without NaN."""
    middle = np.count_nonzero(samples == samples, axis=-1, keepdims=True) // 2
    distances = np.abs(samples - np.take_along_axis(np.sort(samples), middle, -1))
    return np.asarray(np.take_along_axis(np.sort(distances), middle, -1)[..., 0])
