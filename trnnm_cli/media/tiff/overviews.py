"""Updates a TIFF's overviews after a repair. It works row by row, so every array may be on disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import bands
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.media.colour import usable


def refresh(
    overview: Any, touched: Any, full: Any, changed: Any, valid: Any, nodata: float | None, *, average: bool
) -> None:
    """Recomputes from `full` the samples of `overview` that cover a change, and marks them in `touched`.

    `valid` is the full picture's mask band, or None.
    """
    for row, rows, hit, columns, widths in _covering(overview.shape, changed):
        strip, starts = full[rows][:, columns], widths.cumsum() - widths
        values = strip[len(strip) // 2, starts + widths // 2]
        if average:
            known = usable(strip, nodata) & (True if valid is None else valid[rows][:, columns] != 0)
            sums = np.add.reduceat(np.where(known, strip, 0).sum(axis=0, dtype=np.float64), starts)
            counts = np.add.reduceat(known.sum(axis=0), starts)
            means = sums / np.maximum(counts, 1)
            means = (means if full.dtype.kind == "f" else np.rint(means)).astype(full.dtype)
            values = np.where((counts > 0) & usable(means, nodata), means, values)
        _put(overview, touched, row, hit, values)


def validate(mask: Any, touched: Any, filled: Any, level: int) -> None:
    """Sets to `level` the samples of an overview's mask that cover a filled pixel."""
    for row, _, hit, _, _ in _covering(mask.shape, filled):
        _put(mask, touched, row, hit, level)


def _covering(shape: tuple[int, ...], changed: Any) -> Iterator[tuple[slice, slice, Mask, Mask, Array]]:
    """Yields each overview row that covers a change, and the full-size rows under it.

    Then follow a mask of its affected pixels, a mask of the columns under those, and each pixel's width.
    """
    rows, columns = (np.arange(shape[axis] + 1) * changed.shape[axis] // shape[axis] for axis in (0, 1))
    widths = np.diff(columns)
    for band in bands(shape[0], changed.shape[1] * int(rows[1] + 1)):
        first = rows[band.start]
        part = changed[first : rows[band.stop]][..., 0]
        for row in range(band.start, band.stop):
            if (line := part[rows[row] - first : rows[row + 1] - first].any(axis=0)).any():
                hit = np.logical_or.reduceat(line, columns[:-1])
                yield slice(row, row + 1), slice(*rows[row : row + 2]), hit, hit.repeat(widths), widths[hit]


def _put(array: Any, touched: Any, row: slice, hit: Mask, values: Array | int) -> None:
    line = array[row]
    line[0, hit] = values
    array[row], touched[row] = line, hit[:, None]
