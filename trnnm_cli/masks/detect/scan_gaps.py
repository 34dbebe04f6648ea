"""Finds slanted scan gaps, as on Landsat 7: parallel stripes that hold one fill value, or nearly so.

Their edges are as abrupt as those of stuck lines, and run straight for much further than edges in a scene.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import covered_by_squares, dilated
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene, edge_contrast, is_extreme, subsampled
from trnnm_cli.masks.voids import WIDEST_GAP, empty_areas

SAMPLED_COLUMNS = 48
FEWEST_EDGES, MOST_EDGES = 24, 400
FEWEST_GAPS = 3
VOTES = 8  # points on each side of a sample, along the slope, that decide whether it lies in a gap
MOST_CLASSES = 32
INEXACT = 2.0  # the score of gaps that only nearly hold one value, as dark or light bars in a scene do too
RIM = 2  # rows; resampling and compression mix a gap into the scene this far


class _Pattern(NamedTuple):
    value: float
    slope: float


def scan_gaps(scene: Scene, threshold: float) -> Iterator[Candidate]:
    """Yields all gaps as one candidate, which includes any border that has their value."""
    if min(scene.shape) < 32:
        return
    exact = _labels(scene.planes)
    for planes, tolerance in (exact, 0.0), (scene.grey[None], TOLERANCE / 2):
        for axes in (0, 1, 2), (0, 2, 1):
            view = planes.transpose(axes)
            patterns = [_pattern(plane, tolerance) for plane in view]
            if any(patterns):
                gaps = _gaps(view, patterns, tolerance).transpose(axes)
                if not tolerance and len(exact) == 1 and len(np.unique(subsampled(exact[0]))) <= MOST_CLASSES:
                    value = next(filter(None, patterns)).value
                    gaps &= ~_areas_of_same_class(gaps.transpose(axes)[0], view[0] == value)[None].transpose(
                        axes
                    )
                yield Candidate.around(
                    "scan gaps", gaps, score=INEXACT if tolerance else np.inf, exact=not tolerance
                )
                return


def _areas_of_same_class(gaps: Mask, filled: Mask) -> Mask:
    """Marks wide areas of the gaps' own class in a map. That class is the best fill there, and must stay."""
    edges = np.flatnonzero(np.diff(gaps.T, prepend=False, append=False))
    thickest = 2 * int(np.median(edges[1::2] - edges[::2]))
    return covered_by_squares(filled, thickest)


def _labels(planes: Array) -> Array:
    """Packs a colour class map into one plane, since different classes may agree in a single channel."""
    if len(planes) != 3:
        return planes
    weights = np.array([1, 256, 65536], np.float32)
    if len(np.unique(subsampled(planes.transpose(1, 2, 0)) @ weights)) > MOST_CLASSES:
        return planes
    return np.asarray(np.einsum("c,chw->hw", weights, planes)[None])


def _gaps(planes: Array, patterns: list[_Pattern | None], tolerance: float) -> Mask:
    gaps = np.zeros(planes.shape, bool)
    shared = np.ones(planes.shape[1:], bool)
    for channel, own in enumerate(patterns):
        # A channel that is too dark to show its own gaps takes the pattern of another.
        value, slope = own or next(filter(None, patterns))
        filled = np.abs(planes[channel] - value) <= tolerance
        gaps[channel] = _along(filled, slope)
        if own:
            shared &= filled
    # Gaps that widen have edges of another slope. Dark content seldom has the value in every channel.
    if np.count_nonzero(shared & dilated(gaps[0], 4, axes=(0,))) > 0.75 * np.count_nonzero(shared):
        for _ in range(4):
            gaps |= shared & dilated(gaps, 1, axes=(1,))
    gaps |= empty_areas(shared[..., None], None)[..., 0]
    return dilated(gaps, RIM, axes=(1,)) if tolerance else gaps


def _pattern(plane: Array, tolerance: float) -> _Pattern | None:
    """Returns the fill value and slope of gaps that are nearer horizontal than vertical, if there are any."""
    stride = max(plane.shape[1] // SAMPLED_COLUMNS, 1)
    columns = np.ascontiguousarray(plane[:, ::stride].T)
    rim = RIM if tolerance else 0
    for value in _fill_values(columns, tolerance, rim):
        if tolerance and not is_extreme(value):
            continue
        # Each column crosses each gap: take the crossings that have picture on both sides.
        filled = np.pad(np.abs(columns - value) <= tolerance, ((0, 0), (1, 1)))
        column, row = np.divmod(np.flatnonzero(filled[:, 1:] != filled[:, :-1]), len(plane) + 1)
        column, top, bottom = column[::2], row[::2], row[1::2]
        inner = (top >= 2 + rim) & (bottom < len(plane) - 1 - rim) & (bottom - top <= WIDEST_GAP)
        inner &= 2 * (bottom - top) > np.average(bottom - top, weights=inner * (bottom - top) + 1e-9) / 2
        chosen = np.flatnonzero(inner)[:: np.count_nonzero(inner) // MOST_EDGES + 1]
        column, top, bottom = column[chosen], top[chosen], bottom[chosen]
        if len(column) < FEWEST_EDGES:
            continue
        slope, on_line = _slope(plane, value, tolerance, top, column * stride)
        if slope is None:
            continue
        rows = np.array([[top - 1 - rim, bottom + rim], [top - 2 - rim, bottom + 1 + rim]])
        first, second = columns[column, rows][..., on_line]
        heights = np.sort((top - slope * column * stride)[on_line])
        lines = np.diff([-1, *np.flatnonzero(np.diff(heights) > 3), len(heights) - 1])
        are_enough = np.count_nonzero(lines >= 3) >= FEWEST_GAPS or not tolerance
        if are_enough and _cuts_a_scene(first, second, value, tolerance):
            return _Pattern(value, slope)
    return None


def _fill_values(columns: Array, tolerance: float, rim: int) -> list[float]:
    """Returns the likely fill values: those that lie at one end of many of the large steps."""
    one, other = columns[:, rim + 1 :], columns[:, : -rim - 1]
    steps = np.abs(one - other)
    is_map = not tolerance and len(np.unique(columns[::5, ::5])) <= MOST_CLASSES  # any step counts in a map
    large = steps > (0 if is_map else max(np.quantile(steps[::5, ::5], 0.9), 4 * tolerance) * 0.999)
    places = np.flatnonzero(large)
    at = np.divmod(places[:: len(places) // (2 * MOST_EDGES) + 1], large.shape[1])
    ends = np.sort(np.concatenate([one[at], other[at]]))
    values = np.unique(ends[:: len(ends) // 64 + 1])
    counts = ends.searchsorted(values + tolerance / 2, "right") - ends.searchsorted(values - tolerance / 2)
    best = np.argsort(-counts)[: 8 if is_map else 1]
    return [float(values[index]) for index in best if counts[index] >= max(FEWEST_EDGES, 0.05 * len(ends))]


def _cuts_a_scene(first: Array, second: Array, value: float, tolerance: float) -> bool:
    """Tells whether the samples beside the gaps neither fade into them nor are plain, as in hatching."""
    steps = np.abs(first - value)
    fade = np.maximum(np.abs(second - value) - steps, 0)
    paper = np.abs(first - np.median(first, axis=1, keepdims=True)) <= tolerance / 2
    is_abrupt = edge_contrast(steps, fade, np.float32(1)).mean(axis=1).min() > 0.6
    return bool(is_abrupt and paper.mean(axis=1).max() < 0.6)


def _slope(
    plane: Array, value: float, tolerance: float, rows: Array, columns: Array
) -> tuple[float | None, Mask]:
    """Follows the gaps' top edges over doubling distances. Returns their slope and which edges keep to it."""
    height, width = plane.shape
    distance, rises = 8, np.arange(-9, 10)
    side = np.where(columns < width / 2, 1, -1)
    while True:
        ahead = rows + side * rises[:, None, None] + np.arange(-1, 2)[:, None]
        inside = (ahead[:, 1] >= 2) & (ahead[:, 1] < height - 1)
        ahead, there = ahead.clip(1, height - 1), columns + side * distance
        is_edge = (np.abs(plane[ahead, there] - value) <= tolerance) & (
            np.abs(plane[ahead - 1, there] - value) > tolerance
        )
        votes = is_edge.sum(axis=(1, 2)) + is_edge[:, 1].sum(axis=1)
        best = votes.argmax()
        if votes.min() > votes[best] / 3 and distance == 8:  # edges everywhere, as in dithering
            return None, inside[best]
        on_line = is_edge[best].any(axis=0) & inside[best]
        if on_line.sum() < max(FEWEST_EDGES, 0.4 * inside[best].sum()):
            return None, on_line
        if 2 * distance > min(128, width // 2, height // 2):
            return (rises[best] / distance if abs(rises[best]) > 1 else None), on_line
        distance, rises = 2 * distance, 2 * rises[best] + np.arange(-2, 3)


def _along(filled: Mask, slope: float) -> Mask:
    """Keeps the samples of `filled` that continue along `slope`, unlike dark content of the same value."""
    height, width = filled.shape
    step = min(16, max(width // 24, 2))
    reach = int(VOTES * step * max(abs(slope), 1)) + 1
    misses = np.pad(~dilated(filled, 1, axes=(0,)), reach).view(np.uint8)
    outside = np.pad(np.zeros(filled.shape, bool), reach, constant_values=True)

    def shifted(mask: Array, distance: int) -> Array:
        top, left = reach + round(slope * distance), reach + distance
        return mask[top : top + height, left : left + width]

    keep = np.zeros(filled.shape, bool)
    total = np.zeros(filled.shape, np.uint8)
    for side in (-step, step):
        count = np.zeros(filled.shape, np.uint8)
        for vote in range(1, VOTES + 1):
            count += shifted(misses, side * vote)
        keep |= (count == 0) & ~shifted(outside, side * VOTES)
        total += count
    return filled & (keep | (total <= 1))
