"""Carries a repair over to a picture's smaller copies and validity masks."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.media.colour import usable


def touched_boxes(changed: Mask, height: int, width: int) -> Mask:
    """Which pixels of a (height, width) copy cover a change."""
    rows = np.logical_or.reduceat(changed, _edges(changed.shape[0], height)[:-1], axis=0)
    return np.logical_or.reduceat(rows, _edges(changed.shape[1], width)[:-1], axis=1)


def refreshed(overview: Array, full: Array, touched: Mask, nodata: float | None, *, average: bool) -> Array:
    """The overview with its touched samples taken anew from the full picture."""
    rows, columns = _edges(full.shape[0], overview.shape[0]), _edges(full.shape[1], overview.shape[1])
    fresh = overview.copy()
    for row in np.flatnonzero(touched.any(axis=(1, 2))):
        strip = full[rows[row] : rows[row + 1]]
        values = strip[len(strip) // 2, (columns[:-1] + columns[1:]) // 2]
        if average:
            valid = usable(strip, nodata)
            sums = np.add.reduceat(strip.sum(axis=0, dtype=np.float64, where=valid), columns[:-1])
            counts = np.add.reduceat(valid.sum(axis=0), columns[:-1])
            means = sums / np.maximum(counts, 1)
            means = (means if full.dtype.kind == "f" else np.rint(means)).astype(full.dtype)
            values = np.where((counts > 0) & usable(means, nodata), means, values)
        np.copyto(fresh[row], values, where=touched[row])
    return fresh


def _edges(full: int, reduced: int) -> Array:
    return np.arange(reduced + 1) * full // reduced
