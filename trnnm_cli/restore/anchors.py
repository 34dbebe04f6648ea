"""Values for the inside of very wide holes, taken from the whole picture so that all tiles agree."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from trnnm_cli.frames import Array, Mask
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.restore.tiles import Box
from trnnm_cli.restore.windows import Volume
from trnnm_cli.solvers.smooth import smooth_fill

_CELL = 8
_DEPTH = 4  # cells from anything known; so little that every tile holds something known or an anchor


@dataclass(frozen=True)
class Anchors:
    """A smooth fill with one value for each cell of 8×8 pixels, and the cells where it stands in."""

    _values: Array
    _deep: Mask

    def place(self, samples: Array, unknown: Mask, box: Box) -> Mask:
        """Writes the anchors into a tile's float samples, and returns what is still unknown."""
        rows, columns = (np.arange(span.start, span.stop) for span in box[1:])
        deep = self._deep[np.ix_(rows // _CELL, columns // _CELL)]
        if deep.any():
            places = np.meshgrid(*((line + 0.5) / _CELL - 0.5 for line in (rows, columns)), indexing="ij")
            for frame, channel in np.ndindex(len(samples), samples.shape[-1]):
                values = ndimage.map_coordinates(
                    self._values[frame, ..., channel], places, order=1, mode="nearest"
                )
                np.copyto(samples[frame, ..., channel], values, where=deep[..., channel % deep.shape[-1]])
        return unknown & ~deep


def find_anchors(volume: Volume, unknown: Mask) -> Anchors | None:
    """None unless some place is far from all that is known in any frame."""
    blind = _pool(np.all(unknown, 0), np.logical_and, bool)
    if not blind.any():
        return None
    deep = ndimage.minimum_filter(blind, (2 * _DEPTH + 1, 2 * _DEPTH + 1, 1), mode="nearest")
    if not deep.any():
        return None
    counts = np.stack([_pool(~gaps, np.add, np.int32) for gaps in unknown])
    sums = np.empty((*counts.shape[:3], volume.samples.shape[-1]))
    for frame, channel in np.ndindex(len(sums), sums.shape[-1]):  # one at a time, to bound the copies
        holes = unknown[frame, ..., channel % unknown.shape[-1]]
        layer = np.where(holes, 0, volume.samples[frame, ..., channel])
        sums[frame, ..., channel] = _pool(layer, np.add, np.float64)
    means, empty = sums / np.maximum(counts, 1), counts == 0
    scale = Scale.of(means, empty)
    return Anchors(scale.undo(smooth_fill(scale.apply(means, empty), empty)), deep)


def _pool(values: Array, combine: np.ufunc, dtype: type) -> Array:
    rows = np.stack(
        [combine.reduce(values[top : top + _CELL], 0, dtype) for top in range(0, len(values), _CELL)]
    )
    pooled: Array = combine.reduceat(rows, np.arange(0, rows.shape[1], _CELL), 1)
    return pooled
