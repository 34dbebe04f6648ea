"""Finds the cuts that divide a clip into shots.

Across a cut, no part of one frame can be found near the same place in the next, although it can on both
sides of the cut. Frames are compared by normalised correlation, so a change of brightness is no cut. Several
frames on each side are compared, so a flash or a damaged frame is none either.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trnnm_cli.core.frames import Array, Frame, Mask, SampleFormat
from trnnm_cli.masks.samples import colours, no_data

_CELLS, _FEWEST_CELLS = 48, 24  # along the shorter side of a thumbnail
_SHIFT, _LONGEST_SHIFT = 4, 12  # cells by which the scene may move in one frame, and in several
_TILES = 3  # each way; each tile has a shift of its own
_SIDE = 3  # frames on each side of a cut that are compared
_LOOK_AHEAD = 8  # frames, blank ones included
_ALIKE = 0.7  # the correlation from which two frames plainly show one scene
_DROP = 0.6  # The similarity across a cut is less than this share of the similarity on both sides of it.
_FADED = 0.5  # A frame with less than this share of its neighbours' contrast is part of a fade.


@dataclass(frozen=True)
class _Thumbnail:
    """A frame's brightness in coarse cells, with NaN where a cell has no known sample."""

    index: int
    cells: Array

    @cached_property
    def detail(self) -> Array:
        """The cells less their broad shading, which unrelated scenes share. Unknown cells are 0."""
        from scipy import ndimage

        known = np.isfinite(self.cells)
        detail = np.where(known, self.cells, 0)
        for axis in (0, 1):  # Letterbox bars and dead lines stay the same across a cut.
            detail -= known * detail.sum(axis, keepdims=True) / known.sum(axis, keepdims=True).clip(1)
        sums, weights = ndimage.uniform_filter(np.stack([detail, known]), 7, axes=(1, 2))
        detail -= known * sums / weights.clip(1e-3)
        # A few strong edges, such as a subtitle's, must not outweigh the scene.
        return np.asarray(np.sign(detail) * np.sqrt(np.abs(detail)))

    @cached_property
    def contrast(self) -> float:
        return float(np.square(self.detail).sum() / max(np.isfinite(self.cells).sum(), 1))

    @cached_property
    def is_blank(self) -> bool:
        known = self.cells[np.isfinite(self.cells)]
        return len(known) < self.cells.size / 8 or known.min() == known.max()


def shot_numbers(frames: Iterable[tuple[Frame, Mask]], sample_format: SampleFormat) -> Iterator[int]:
    """Yields the number of each frame's shot. Each frame comes with a mask of samples to ignore."""
    thumbnails = (
        _Thumbnail(index, _cells(frame[0], unknown, sample_format))
        for index, (frame, unknown) in enumerate(frames)
    )
    before: deque[_Thumbnail] = deque(maxlen=_SIDE)
    ahead: deque[_Thumbnail] = deque()
    shot = 0
    while current := ahead.popleft() if ahead else next(thumbnails, None):
        if before and before[-1].cells.shape != current.cells.shape:
            before.clear()
        if not current.is_blank:
            if len(before) > 1 and _correlation(before[-1].detail, current.detail) < _ALIKE:
                ahead.extend(islice(thumbnails, _LOOK_AHEAD - len(ahead)))
                after = [one for one in ahead if not one.is_blank and one.cells.shape == current.cells.shape]
                if after and _is_cut([*reversed(before)], [current, *after[: _SIDE - 1]]):
                    shot += 1
                    before.clear()
            before.append(current)
        yield shot


def _cells(plane: Array, unknown: Mask, sample_format: SampleFormat) -> Array:
    height, width, _ = plane.shape
    if min(height, width) < _FEWEST_CELLS:  # So few cells would correlate, or fail to, by chance.
        return np.zeros((1, 1))
    cell = max(min(height, width) // _CELLS, 1)
    across = min(cell, 3)  # samples that are read along each side of a cell
    rows, columns = (np.arange(size // cell * across) * cell // across for size in (height, width))
    plane = plane.take(rows, 0).take(columns, 1)
    unknown = unknown.take(rows, 0, mode="clip").take(columns, 1, mode="clip").any(2)  # It may be one line.
    if (empty := no_data(plane, sample_format)) is not None:
        unknown = unknown | empty.any(2)
    samples = colours(np.asarray(plane), sample_format)[..., : 1 if sample_format.colour == "yuv" else None]
    shape = len(rows) // across, across, len(columns) // across, across
    with np.errstate(all="ignore"):
        sums = np.where(unknown, 0, samples.mean(2, dtype=float)).reshape(shape).sum((1, 3))
        return np.asarray((sums / (~unknown).reshape(shape).sum((1, 3))).clip(-1e100, 1e100))


def _is_cut(before: list[_Thumbnail], after: list[_Thumbnail]) -> bool:
    """Each list starts at the possible cut, and leads away from it."""
    if any(side[0].contrast < _FADED * max(one.contrast for one in side) for side in (before, after)):
        return False
    if _similarity(before[0], after[0]) >= _DROP:  # This settles a pan, and spares the other comparisons.
        return False
    within = min(max(_similarity(*pair) for pair in combinations(side, 2)) for side in (before, after))
    return all(_similarity(*pair) < _DROP * within for pair in product(before, after))


def _correlation(one: Array, other: Array) -> float:
    return float(np.vdot(one, other)) / (math.sqrt(np.vdot(one, one) * np.vdot(other, other)) or 1)


def _similarity(one: _Thumbnail, other: _Thumbnail) -> float:
    """Returns the mean over tiles of the best correlation at any shift. Plain tiles count for less."""
    shift = min(_SHIFT * abs(one.index - other.index), _LONGEST_SHIFT)
    padded = np.pad(other.detail, shift)
    height, width = (size // _TILES for size in one.detail.shape)
    total = weight = 0.0
    for top, left in product(range(0, _TILES * height, height), range(0, _TILES * width, width)):
        tile = one.detail[top : top + height, left : left + width]
        area = padded[top : top + height + 2 * shift, left : left + width + 2 * shift]
        shifted = sliding_window_view(area, tile.shape)
        norms = np.sqrt(np.einsum("yxij,yxij->yx", shifted, shifted))
        total += (np.einsum("yxij,ij->yx", shifted, tile) / np.where(norms, norms, 1)).max()
        weight += float(np.linalg.norm(tile))
    return total / (weight or 1)
