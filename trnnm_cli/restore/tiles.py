"""Overlapping tiles, and the weights that blend them without seams."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Mask

Box = tuple[slice, slice, slice]
"""Frames, rows and columns."""


@dataclass(frozen=True)
class Tiling:
    """How a method wants its input cut up. Sizes are in pixels."""

    side: int
    overlap: int
    frames: int = 1
    """The length of a window of frames."""
    margin: int | None = None
    """If set, a tile shrinks to its gaps and this much around them; if not, all have one shape."""
    even_from: int | None = None
    """A picture with a side over this gets an even number of tiles, which leaves no second core idle."""


@dataclass(frozen=True)
class Tile:
    box: Box
    _row_weights: Array
    _column_weights: Array
    _rows_before: Array
    _columns_before: Array

    def share(self) -> Array:
        """This tile's weight over that of all tiles up to it, as (rows, columns, 1).

        Moving the result by this share towards each tile in turn gives their weighted mean, with no
        accumulator the size of the picture.
        """
        rows, columns = self._row_weights[:, None], self._column_weights
        so_far = self._rows_before[:, None] + rows * (self._columns_before + columns)
        share: Array = (rows * columns / so_far)[..., None]
        return share


def tiles(height: int, width: int, tiling: Tiling) -> Iterator[Tile]:
    """Tiles of one shape that cover the picture, row by row."""
    down, across = (
        max(1, math.ceil((size - tiling.overlap) / (tiling.side - tiling.overlap)))
        for size in (height, width)
    )
    if tiling.even_from and max(height, width) > tiling.even_from and down * across % 2:
        down, across = (down + 1, across) if height / down > width / across else (down, across + 1)
    spans = itertools.product(_spans(height, down, tiling.overlap), _spans(width, across, tiling.overlap))
    for (rows, row_weights, rows_before), (columns, column_weights, columns_before) in spans:
        yield Tile((slice(None), rows, columns), row_weights, column_weights, rows_before, columns_before)


def _spans(size: int, count: int, overlap: int) -> Iterator[tuple[slice, Array, Array]]:
    """Each span with its weights, which sum to 1 over all spans, and the sum of those before it."""
    length = math.ceil((size + (count - 1) * overlap) / count)
    spans = [
        slice(start, start + length) for start in np.linspace(0, size - length, count).round().astype(int)
    ]
    to_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1.0
    ramp = np.minimum(to_edge, overlap + 1) ** 2
    total, before = np.zeros(size), np.zeros(size)
    for span in spans:
        total[span] += ramp
    for span in spans:
        weights = ramp / total[span]
        yield span, weights, before[span].copy()
        before[span] += weights


def around(missing: Mask, margin: int | None) -> Box:
    """The box that holds all missing samples and `margin` pixels more; everything if that is None."""
    if margin is None:
        return slice(None), slice(None), slice(None)

    def extent(axis: int, reach: int) -> slice:
        hit = np.flatnonzero(missing.any(tuple(other for other in range(4) if other != axis)))
        return slice(max(hit[0] - reach, 0), hit[-1] + 1 + reach)

    return extent(0, margin // 4), extent(1, margin), extent(2, margin)
