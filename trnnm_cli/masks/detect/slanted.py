"""Slanted scan gaps, as on Landsat 7: parallel stripes of one fill value."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.runs import signed
from trnnm_cli.masks.detect.sides import abruptness, alive
from trnnm_cli.masks.shapes import dilated
from trnnm_cli.masks.voids import WIDEST_GAP, empty_areas

SAMPLED_COLUMNS = 48
FEWEST_EDGES, MOST_EDGES = 24, 400
VOTES = 8
"""Points on each side of a sample, along the gaps, that say whether it lies in one."""


def scan_gaps(picture: Array) -> Mask | None:
    """The samples of (H, W, C) `picture` in scan gaps, with any border of their value; None for none."""
    if min(picture.shape[:2]) < 32:
        return None
    for axes in ((0, 1, 2), (1, 0, 2)):
        view = picture.transpose(axes)
        patterns = [_pattern(view[..., channel]) for channel in range(view.shape[2])]
        if any(patterns):
            return _gaps(view, patterns).transpose(axes)
    return None


def _gaps(picture: Array, patterns: list[tuple[float, float] | None]) -> Mask:
    gaps = np.zeros_like(picture, bool)
    shared = np.ones_like(picture[..., :1], bool)
    for channel, own in enumerate(patterns):
        # A channel too dark to prove its own gaps shares those of the others.
        value, slope = own or next(filter(None, patterns))
        filled = picture[..., channel] == value
        gaps[..., channel] = _along(filled, slope)
        if own:
            shared[..., 0] &= filled
    # Gaps that widen have edges of another slope. Dark content seldom has the value in every channel.
    for _ in range(4):
        gaps |= shared & dilated(gaps, 1, axes=(0,))
    gaps |= empty_areas(shared, None)
    return gaps


def _pattern(plane: Array) -> tuple[float, float] | None:
    """The fill value and the slope of gaps that are nearer horizontal than vertical."""
    stride = max(plane.shape[1] // SAMPLED_COLUMNS, 1)
    columns = np.ascontiguousarray(plane[:, ::stride].T)
    value = _fill_value(columns)
    if value is None:
        return None
    # Each column crosses each gap: take the crossings that have picture on both sides.
    filled = np.pad(columns == value, ((0, 0), (1, 1)))
    column, row = np.nonzero(filled[:, 1:] != filled[:, :-1])
    column, top, bottom = column[::2], row[::2], row[1::2]
    inner = (top >= 2) & (bottom < len(plane) - 1) & (bottom - top <= WIDEST_GAP)
    chosen = np.flatnonzero(inner)[:: np.count_nonzero(inner) // MOST_EDGES + 1]
    column, top, bottom = column[chosen], top[chosen], bottom[chosen]
    if len(column) < FEWEST_EDGES:
        return None
    slope, on_line = _slope(plane, value, top, column * stride)
    if slope is None:
        return None
    for near, far in ((top - 1, top - 2), (bottom, bottom + 1)):
        first, second = (signed(columns[column, at])[None] for at in (near, far))
        valid = on_line & (second != value)
        if not (alive(first, valid, 0) & (abruptness(signed(np.array(value)), first, second, valid) >= 0.85)):
            return None
    return value, slope


def _fill_value(columns: Array) -> float | None:
    """The value at one end of a good share of the largest steps."""
    samples = signed(columns)
    steps = np.abs(samples[:, 1:] - samples[:, :-1])
    large = steps >= np.quantile(steps[:, ::3], 0.98)
    large &= steps > 0
    values, counts = np.unique(
        np.concatenate([columns[:, 1:][large], columns[:, :-1][large]]), return_counts=True
    )
    if counts.max(initial=0) < max(FEWEST_EDGES, 0.15 * np.count_nonzero(large)):
        return None
    return values[counts.argmax()]  # type: ignore[no-any-return]


def _slope(plane: Array, value: float, rows: Array, columns: Array) -> tuple[float | None, Mask]:
    """The slope along which the given top edges go on, and which of them do, over ever longer ways."""
    height, width = plane.shape
    way, rises = 8, np.arange(-9, 10)
    side = np.where(columns < width / 2, 1, -1)
    while True:
        ahead = rows + side * rises[:, None, None] + np.arange(-1, 2)[:, None]
        inside = (ahead[:, 1] >= 2) & (ahead[:, 1] < height - 1)
        ahead, there = ahead.clip(1, height - 1), columns + side * way
        is_edge = (plane[ahead, there] == value) & (plane[ahead - 1, there] != value)
        votes = is_edge.sum(axis=(1, 2)) + is_edge[:, 1].sum(axis=1)
        best = votes.argmax()
        if votes.min() > votes[best] / 3 and way == 8:  # edges everywhere, as in dithering
            return None, inside[best]
        on_line = is_edge[best].any(axis=0) & inside[best]
        if on_line.sum() < max(FEWEST_EDGES, 0.4 * inside[best].sum()):
            return None, on_line
        if 2 * way > min(128, width // 2, height // 2):
            return (rises[best] / way if abs(rises[best]) > 0 else None), on_line
        way, rises = 2 * way, 2 * rises[best] + np.arange(-2, 3)


def _along(filled: Mask, slope: float) -> Mask:
    """The samples of `filled` from which it goes on along `slope`, unlike dark content of the same value."""
    height, width = filled.shape
    step = min(16, max(width // 24, 2))
    reach = int(VOTES * step * max(abs(slope), 1)) + 1
    misses = np.pad(~dilated(filled, 1, axes=(0,)), reach).view(np.uint8)
    outside = np.pad(np.zeros(filled.shape, bool), reach, constant_values=True)

    def shifted(mask: Array, way: int) -> Array:
        top, left = reach + round(slope * way), reach + way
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
