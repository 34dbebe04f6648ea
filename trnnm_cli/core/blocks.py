"""How a raster that is larger than memory is cut up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

Area = tuple[slice, slice]
"""Rows and columns."""

HALO = 160
"""Pixels around a block that are read with it. A hole is told from a border within about twice WIDEST_GAP."""
WINDOW_BYTES = 48_000_000
_SIDES = 256, 2048


@dataclass(frozen=True)
class Block:
    core: Area
    """What it restores, of a picture of `size`."""
    window: Area
    """What it looks at for that."""
    size: tuple[int, int]

    def inner(self, margin: int = 0) -> Area:
        """The core and a margin round it, within the window."""
        rows, columns = (
            slice(
                max(core.start - margin, window.start) - window.start,
                min(core.stop + margin, window.stop) - window.start,
            )
            for core, window in zip(self.core, self.window, strict=True)
        )
        return rows, columns

    @classmethod
    def around(cls, core: Area, size: tuple[int, int]) -> "Block":
        rows, columns = (
            slice(max(span.start - HALO, 0), min(span.stop + HALO, length))
            for span, length in zip(core, size, strict=True)
        )
        return cls(core, (rows, columns), size)


def blocks(height: int, width: int, pixel_bytes: int) -> list[Block]:
    """Row by row. Their sides are multiples of the usual tiles' and chunks'."""
    least, most = _SIDES
    side = min(max(math.isqrt(WINDOW_BYTES // pixel_bytes) // least, 1) * least, most)
    return [Block.around(core, (height, width)) for core in product(spans(height, side), spans(width, side))]


def bands(height: int, row_bytes: int) -> Iterator[slice]:
    """Whole rows, for a pass that needs no neighbours."""
    return spans(height, max(WINDOW_BYTES // 4 // row_bytes, 1))


def spans(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
