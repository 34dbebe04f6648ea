"""Fills gaps smoothly: as a method of its own, deep inside very wide gaps, and on colour fringes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Area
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
    """Gives the pixels near the gaps of an RGB frame the colour around them, and keeps their luma."""
    if not gaps.has_fringes or sample_format.value_range is None or frame[0].dtype.kind == "f":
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
    """A fill of the whole picture in coarse cells. All tiles use it deep inside gaps, so they agree."""

    values: Array
    """As (frames, rows of cells, columns of cells, channels)."""
    deep: Mask
    """The cells that lie far from anything known."""
    cell: int = _CELL
    order: int = 1
    """The order of the interpolation between cells."""

    @classmethod
    def of_means(cls, means: Array, deep: Mask, cell: int = _CELL) -> "CoarseFill":
        """Fills the cells whose mean is NaN."""
        empty = np.isnan(means)
        scale = Scale.of(means, empty)
        return cls(scale.undo(smooth_fill(scale.apply(means, empty), empty)), deep, cell)

    def deep_in(self, area: Area) -> Mask:
        return self.deep[np.ix_(*(np.arange(span.start, span.stop) // self.cell for span in area))]

    def at(self, frame: int, channel: int, area: Area, where: Mask) -> Array:
        """Interpolates the fill at the pixels of an area that `where` marks."""
        pairs = zip(np.nonzero(where), area, strict=True)
        places = [(lines + span.start + 0.5) / self.cell - 0.5 for lines, span in pairs]
        cells = self.values[frame, ..., channel]
        return np.asarray(ndimage.map_coordinates(cells, places, order=self.order, mode="nearest"))

    def place(self, samples: Array, unknown: Mask, box: Box, *, borrows: bool) -> Mask:
        """Writes the fill into a tile's float samples, and returns what is still unknown.

        A method that `borrows` from other channels does better by itself, if the tile shows how they relate.
        """
        deep = self.deep_in(box[1:])
        if borrows:
            deep &= deep.all(-1, keepdims=True) | (unknown.mean((0, 1, 2)) > _TOO_LITTLE_KNOWN)
        for frame, channel in np.ndindex(len(samples), samples.shape[-1]) if deep.any() else ():
            where = deep[..., channel % deep.shape[-1]]
            samples[frame, ..., channel][where] = self.at(frame, channel, box[1:], where)
        return unknown & ~deep


def coarse_fill(volume: Volume, unknown: Mask, *, nearest: bool) -> CoarseFill | None:
    """Returns None unless some place is far from all known samples. `nearest` invents no new values."""
    unseen = pooled(np.broadcast_to(distinct(unknown).all(0), unknown.shape[1:]), np.logical_and, bool)
    if not unseen.any():
        return None
    deep = ndimage.minimum_filter(unseen, (2 * _DEPTH + 1, 2 * _DEPTH + 1, 1), mode="nearest")
    if not deep.any():
        return None
    if nearest:
        places = ndimage.distance_transform_edt(unknown.any(-1), return_distances=False, return_indices=True)
        return CoarseFill(
            volume.samples[tuple(places[:, :, ::_CELL, ::_CELL])].astype(np.float64), deep, order=0
        )
    return CoarseFill.of_means(np.stack(list(map(cell_means, volume.samples, unknown))), deep)


def cell_means(plane: Array, unknown: Mask, cell: int = _CELL) -> Array:
    """Returns the mean of the known samples in each square cell, or NaN where there are none."""
    if unknown.any():
        plane = plane.copy()
        plane[unknown[..., 0] if unknown.shape[2] == 1 else unknown] = 0
    with np.errstate(invalid="ignore"):
        return np.asarray(pooled(plane, np.add, float, cell) / pooled(~unknown, np.add, np.int32, cell))


def pooled(values: Array, combine: np.ufunc, dtype: type, cell: int = _CELL) -> Array:
    """Combines the values over square cells of the first two axes."""
    rows = np.stack(
        [combine.reduce(values[top : top + cell], 0, dtype) for top in range(0, len(values), cell)]
    )
    cells: Array = combine.reduceat(rows, np.arange(0, rows.shape[1], cell), 1)
    return cells
