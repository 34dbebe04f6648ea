"""The smooth method, and the smooth fill's other uses: inside very wide gaps, and on colour fringes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat, distinct, luma
from trnnm_cli.core.options import Progress
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.restore.windows import Box, Volume
from trnnm_cli.solvers.completion import Solution
from trnnm_cli.solvers.smooth import fill_channel, smooth_fill

_CELL = 8
_DEPTH = 4  # cells from anything known; so little that every tile holds something known or coarse
_TOO_LITTLE_KNOWN = 0.95  # the share of a tile's channel that is unknown
_FRINGE = 2  # pixels: one shares a dead line's chroma sample, and the next is interpolated from it


def fill(samples: Array, unknown: Mask, options: MethodOptions, progress: Progress) -> Solution:
    scale = Scale.of(samples, unknown)
    return Solution(scale.undo(smooth_fill(scale.apply(samples, unknown), unknown)))


def without_fringes(frame: Frame, gaps: Gaps, sample_format: SampleFormat) -> Frame:
    """An RGB frame in which the pixels near its gaps keep their luma and take the colour around them."""
    if not gaps.has_fringes or sample_format.value_range is None:
        return frame
    tinted = ndimage.maximum_filter(gaps.missing[0].any(axis=2), 2 * _FRINGE + 1)
    if tinted.all() or not tinted.any():
        return frame
    plane = frame[0].copy()
    grey = luma(plane[..., :3].astype(np.float32))
    for channel in np.moveaxis(plane, 2, 0)[:3]:
        colour = fill_channel((channel - grey)[None], tinted[None])[0]
        channel[tinted] = np.clip(np.rint(grey[tinted] + colour[tinted]), *sample_format.value_range)
    return (np.where(gaps.protected[0], frame[0], plane) if gaps.protected else plane,)


@dataclass(frozen=True)
class CoarseFill:
    """The whole picture's fill in cells of 8×8 pixels. It stands in deep inside gaps, so tiles agree."""

    _values: Array
    _deep: Mask
    _order: int = 1
    """Of the interpolation between cells."""

    def place(self, samples: Array, unknown: Mask, box: Box, *, borrows: bool) -> Mask:
        """Writes it into a tile's float samples, and returns what is still unknown.

        A method that `borrows` from other channels does better by itself, if the tile shows how they relate.
        """
        rows, columns = (np.arange(span.start, span.stop) for span in box[1:])
        deep = self._deep[np.ix_(rows // _CELL, columns // _CELL)]
        if borrows:
            deep &= deep.all(-1, keepdims=True) | (unknown.mean((0, 1, 2)) > _TOO_LITTLE_KNOWN)
        if deep.any():
            places = np.meshgrid(*((line + 0.5) / _CELL - 0.5 for line in (rows, columns)), indexing="ij")
            for frame, channel in np.ndindex(len(samples), samples.shape[-1]):
                values = ndimage.map_coordinates(
                    self._values[frame, ..., channel], places, order=self._order, mode="nearest"
                )
                np.copyto(samples[frame, ..., channel], values, where=deep[..., channel % deep.shape[-1]])
        return unknown & ~deep


def coarse_fill(volume: Volume, unknown: Mask, *, nearest: bool) -> CoarseFill | None:
    """None unless some place is far from all that is known in any frame. `nearest` invents no values."""
    unseen = pooled(np.broadcast_to(distinct(unknown).all(0), unknown.shape[1:]), np.logical_and, bool)
    if not unseen.any():
        return None
    deep = ndimage.minimum_filter(unseen, (2 * _DEPTH + 1, 2 * _DEPTH + 1, 1), mode="nearest")
    if not deep.any():
        return None
    if nearest:
        places = ndimage.distance_transform_edt(unknown.any(-1), return_distances=False, return_indices=True)
        return CoarseFill(volume.samples[tuple(places[:, :, ::_CELL, ::_CELL])].astype(np.float64), deep, 0)
    counts = np.stack([pooled(~mask, np.add, np.int32) for mask in unknown])
    sums = np.empty((*counts.shape[:3], volume.samples.shape[-1]))
    for frame, channel in np.ndindex(len(sums), sums.shape[-1]):  # one at a time, to bound the copies
        mask = unknown[frame, ..., channel % unknown.shape[-1]]
        layer = np.where(mask, 0, volume.samples[frame, ..., channel])
        sums[frame, ..., channel] = pooled(layer, np.add, np.float64)
    means, empty = sums / np.maximum(counts, 1), counts == 0
    scale = Scale.of(means, empty)
    return CoarseFill(scale.undo(smooth_fill(scale.apply(means, empty), empty)), deep)


def pooled(values: Array, combine: np.ufunc, dtype: type, cell: int = _CELL) -> Array:
    """Combined over square cells of the first two axes."""
    rows = np.stack(
        [combine.reduce(values[top : top + cell], 0, dtype) for top in range(0, len(values), cell)]
    )
    cells: Array = combine.reduceat(rows, np.arange(0, rows.shape[1], cell), 1)
    return cells
