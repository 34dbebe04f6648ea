"""Finds the holes that are left alone: those too wide to fill, and a scene's empty border."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from trnnm_cli.core.blocks import Area, Block
from trnnm_cli.core.frames import Mask
from trnnm_cli.core.morphology import any_channel, covered_by_squares, dilated, merged, sliding, surrounds

WIDEST_GAP = 64
"""Pixels. The widest dead line that is looked for, and the default of --max-gap where it has one."""
BORDER_DEPTH = 16
"""Pixels. An empty area that reaches no further in from the edge is a gap, not a border."""
_LINE_SIZES = (2, 25), (8, 49), (24, 97)  # in pixels: the greatest width, and the length that it takes
_STRAIGHT = 0.8  # the share of that length along which an edge must show, since clouds may hide some
_STUBBY = 3
"""How much further than from its sides a rim may reach from its hole. A right-angled tip has 2."""


def wide_holes(holes: Mask, max_gap: int) -> Mask:
    """Returns the parts of (H, W, C) `holes` that are wider than `max_gap` in both directions."""
    return _by_channel(holes, lambda plane: _with_rims(covered_by_squares(plane, max_gap + 1), plane))


def empty_areas(holes: Mask, max_gap: int | None, border: Mask | None = None) -> Mask:
    """Returns the wide holes among those that mean "no data", and the border round the scene.

    For a block, `border` comes from the whole picture's `Perimeter`.
    """
    side = (max_gap or WIDEST_GAP) + 1
    depth = side if max_gap else min(BORDER_DEPTH, min(holes.shape[:2]) // 8) + 1

    def empty(plane: Mask) -> Mask:
        # Beyond the edge there is no data either, so even the thin tips of a border are wide.
        wide = covered_by_squares(plane, side, overhang=True)
        if border is not None:
            wide = _parts_holding(covered_by_squares(wide, depth) | (wide & border), wide)
        elif max_gap or not surrounds(plane):
            wide = _parts_holding(covered_by_squares(wide, depth), wide)
        return _with_rims(wide, plane)

    return _by_channel(holes, empty)


def outside_the_scene(never_observed: Mask, no_data: Iterable[Mask]) -> Mask:
    """Returns what no date of a series observes, such as land, less a sensor's thin straight lines.

    The lines are also sought in the `no_data` of some dates, since other dates cut them into pieces.
    """
    outside = never_observed
    for holes in (never_observed, *no_data) if never_observed.any() else ():
        outside = outside & ~_by_channel(holes, _straight_lines)
    return outside


def _straight_lines(holes: Mask) -> Mask:
    """Marks the holes between two straight edges that follow an axis or one of the commonest directions."""
    from scipy import ndimage

    # Ridges show the lines, whose direction the sides of wide areas would outvote.
    ridges = ndimage.gaussian_laplace(holes.astype(np.float32), 1.5)
    down, across = (ndimage.gaussian_filter(ridges, 1.5, order) for order in ((1, 0), (0, 1)))
    degrees = np.rint(np.degrees(np.arctan2(-across, down))).astype(int) % 180
    votes = np.bincount(degrees.ravel(), np.square(down**2 + across**2).ravel(), 180)
    peaks = np.flatnonzero(votes == ndimage.maximum_filter1d(votes, 9, mode="wrap"))
    lines = np.zeros_like(holes)
    for angle in {0, 90, *peaks[np.argsort(-votes[peaks])[:2]].tolist()}:
        is_steep = 45 < angle < 135
        own, found = (holes.T, lines.T) if is_steep else (holes, lines)
        # A shear makes the lines level, and loses no pixel.
        rows, columns = np.arange(len(own))[:, None], np.arange(own.shape[1])
        shifts = np.rint(columns * math.tan(math.radians(90 - angle if is_steep else angle))).astype(int)
        places = rows - shifts + shifts.max(), columns
        level = np.ones((len(own) + np.ptp(shifts), own.shape[1]), bool)
        level[places] = own
        found |= own & _level_lines(level)[places]
    return lines


def _level_lines(holes: Mask) -> Mask:
    from scipy import ndimage

    sides = []
    for step in 1, -1:
        edge = holes[::step] & ~np.pad(holes[::step], ((1, 0), (0, 0)), constant_values=True)[:-1]
        sides.append(dilated(edge, 1, (0,)))  # The edge of a slanted line jumps by a pixel.
    lines = np.zeros_like(holes)
    for width, length in _LINE_SIZES:
        shares = (ndimage.uniform_filter1d(side, length, 1, np.float32, "constant") for side in sides)
        top, bottom = (
            sliding(np.logical_or, np.pad(share > _STRAIGHT, ((width - 1, 0), (0, 0))), width, 0)
            for share in shares
        )
        lines |= dilated(top & bottom[::-1], length // 2, (1,))
    return lines


@dataclass(frozen=True)
class Perimeter:
    """Which of a picture's outermost pixels are empty border. A block cannot tell a thin tip of that."""

    top: Mask
    bottom: Mask
    left: Mask
    right: Mask

    @staticmethod
    def areas(size: tuple[int, int], max_gap: int | None) -> list[Area]:
        """Returns the strips along the four edges from which the border is told."""
        (height, width), depth = size, 2 * max(WIDEST_GAP, max_gap or 0)
        rows, columns = (slice(0, height), slice(0, width))
        return [
            (slice(0, min(depth, height)), columns),
            (slice(max(height - depth, 0), height), columns),
            (rows, slice(0, min(depth, width))),
            (rows, slice(max(width - depth, 0), width)),
        ]

    @classmethod
    def of(cls, strips: Iterable[Mask], max_gap: int | None) -> Self:
        """Finds the border from the (H, W, C) mask of no-data in each of the `areas`."""
        holes, border = [], []
        for strip, (line, axis) in zip(strips, ((0, 0), (-1, 0), (0, 1), (-1, 1)), strict=True):
            pixels = any_channel(strip)
            holes.append(np.moveaxis(pixels, axis, 0)[line, :, 0])
            border.append(np.moveaxis(empty_areas(pixels, max_gap), axis, 0)[line, :, 0])
        return cls(*(holes if not max_gap and all(line.all() for line in holes) else border))

    def within(self, block: Block) -> Mask:
        (rows, columns), (height, width) = block.window, block.size
        border = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
        border[0] |= self.top[columns] & (rows.start == 0)
        border[-1] |= self.bottom[columns] & (rows.stop == height)
        border[:, 0] |= self.left[rows] & (columns.start == 0)
        border[:, -1] |= self.right[rows] & (columns.stop == width)
        return border


def _by_channel(holes: Mask, select: Callable[[Mask], Mask]) -> Mask:
    return np.stack([select(np.ascontiguousarray(plane)) for plane in np.moveaxis(merged(holes), 2, 0)], 2)


def _parts_holding(seeds: Mask, mask: Mask) -> Mask:
    if not seeds.any() or np.array_equal(seeds, mask):
        return seeds
    from scipy import ndimage

    labels, count = ndimage.label(mask)
    holds_seed = np.zeros(count + 1, bool)
    holds_seed[labels[seeds]] = True
    parts: Mask = holds_seed[labels]
    return parts


def _with_rims(wide: Mask, holes: Mask) -> Mask:
    """Adds the stubby pieces that squares miss at a round or slanted rim, but no gap that leads away."""
    rest = holes & ~wide
    if not (wide.any() and rest.any()):
        return wide
    from scipy import ndimage

    labels, count = ndimage.label(rest)
    area = np.bincount(labels[rest], minlength=count + 1)
    contact = np.bincount(labels[rest & dilated(wide, 1)], minlength=count + 1)
    # A gap may run into a broad rim, or join two. It still reaches much further than it is thick.
    reach, thickness = np.zeros((2, count + 1), np.int32)
    np.maximum.at(reach, labels[rest], ndimage.distance_transform_cdt(~wide)[rest])
    np.maximum.at(thickness, labels[rest], ndimage.distance_transform_cdt(holes)[rest])
    is_rim = (contact > 0) & (area <= np.maximum(contact**2 / 2, 1)) & (reach <= _STUBBY * thickness)
    rims: Mask = is_rim[labels]
    return wide | rims
