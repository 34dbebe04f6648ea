"""Cuts a raster that is larger than memory into overlapping blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

Area = tuple[slice, slice]
"""Rows and columns."""

LARGE_BYTES, LARGE_PIXELS = 250_000_000, 40_000_000
"""A frame above either size goes in blocks. Restored whole, it would take about a gigabyte."""
HALO = 160
"""The pixels that are read around a block. They suffice to tell a gap of 64 pixels from an empty border."""
WINDOW_BYTES = 48_000_000
_SIDES = 256, 2048


@dataclass(frozen=True)
class Block:
    """One part of a picture. Its `core` is restored, from the samples of its larger `window`."""

    core: Area
    window: Area
    size: tuple[int, int]
    """The height and width of the whole picture."""

    def inner(self, margin: int = 0) -> Area:
        """Returns the core and a margin round it, counted from the window's corner."""
        rows, columns = (
            slice(
                max(core.start - margin, window.start) - window.start,
                min(core.stop + margin, window.stop) - window.start,
            )
            for core, window in zip(self.core, self.window, strict=True)
        )
        return rows, columns

    def overlap(self, area: Area) -> tuple[Area, Area] | None:
        """Returns what the core and an area share, counted from the corner of each, or None."""
        pairs = list(zip(self.core, area, strict=True))
        shared = [(max(one.start, other.start), min(one.stop, other.stop)) for one, other in pairs]
        if any(start >= stop for start, stop in shared):
            return None
        (top, bottom), (left, right) = shared
        in_core, in_area = (
            (slice(top - rows.start, bottom - rows.start), slice(left - columns.start, right - columns.start))
            for rows, columns in (self.core, area)
        )
        return in_core, in_area

    @classmethod
    def around(cls, core: Area, size: tuple[int, int], halo: int) -> "Block":
        rows, columns = (
            slice(max(span.start - halo, 0), min(span.stop + halo, length))
            for span, length in zip(core, size, strict=True)
        )
        return cls(core, (rows, columns), size)


def partition(height: int, width: int, pixel_bytes: int, max_gap: int | None = None) -> list[Block]:
    """Returns the blocks of a picture row by row, or none if it is small enough to be held whole.

    They depend on the picture's shape alone, so a file and an array of the same samples are cut alike.
    Their sides are multiples of the usual sizes of a file's tiles.
    """
    if height * width <= min(LARGE_PIXELS, LARGE_BYTES / pixel_bytes):
        return []
    least, most = _SIDES
    side = min(max(math.isqrt(WINDOW_BYTES // pixel_bytes) // least, 1) * least, most)
    cores = product(spans(height, side), spans(width, side))
    return [Block.around(core, (height, width), halo_for(max_gap)) for core in cores]


def halo_for(max_gap: int | None) -> int:
    """A hole's width can be judged only if the window shows more than `max_gap` pixels of it."""
    return max(HALO, 5 * (max_gap or 0) // 2)


def bands(height: int, row_bytes: int) -> Iterator[slice]:
    """Yields bands of whole rows, for a pass that needs no neighbours."""
    return spans(height, max(WINDOW_BYTES // 4 // row_bytes, 1))


def spans(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
