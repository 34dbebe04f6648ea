"""Cuts a clip into overlapping, cross-faded windows of frames, so that any length can be streamed."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from trnnm_cli.core.frames import Array, Mask, MaskedFrame, distinct
from trnnm_cli.restore.scaling import clip_and_cast

OVERLAP = 4

Box = tuple[slice, slice, slice]
"""Indexes frames, rows and columns."""


@dataclass(frozen=True)
class Volume:
    """Holds one plane of a window, as (frames, height, width, channels). Its masks broadcast to that."""

    samples: Array
    missing: Mask
    excluded: Mask
    errors: Array | None = None
    """The standard error of each filled sample, once it is filled and if that was asked for."""

    def __getitem__(self, frames: slice) -> "Volume":
        errors = None if self.errors is None else self.errors[frames]
        return Volume(self.samples[frames], self.missing[frames], self.excluded[frames], errors)

    def copy(self) -> "Volume":
        return Volume(self.samples.copy(), self.missing, self.excluded)

    def unknown(self) -> Mask:
        return self.missing | self.excluded if distinct(self.excluded).any() else self.missing


@dataclass(frozen=True)
class Window:
    planes: list[Volume]  # writable copies of the frames
    repeated: int  # how many of the first frames were also in the previous window
    is_last: bool
    holes: Mask | None = None  # the pixels that are to be refilled along the motion afterwards


def windows(marked: Iterable[MaskedFrame], length: int, uniform: bool) -> Iterator[Window]:
    """Yields windows of `length` frames. With `uniform`, the last reaches back to be as long as the rest."""
    source = iter(marked)
    frames, repeated = list(itertools.islice(source, length)), 0
    while True:
        following = next(source, None)
        stacked = [Window(_volumes(frames), repeated, following is None)]
        frames = frames if uniform else frames[-OVERLAP:]
        yield stacked.pop()  # no name here keeps the window alive while the next is read
        if following is None:
            return
        fresh = [following, *itertools.islice(source, length - OVERLAP - 1)]
        frames = (frames + fresh)[-length:]
        repeated = len(frames) - len(fresh)
        del fresh


def _volumes(frames: list[MaskedFrame]) -> list[Volume]:
    return [
        Volume(
            np.stack([frame[plane] for frame, _ in frames]),
            _stack([gaps.missing[plane] for _, gaps in frames]),
            _stack([gaps.excluded[plane] for _, gaps in frames]),
        )
        for plane in range(len(frames[0][0]))
    ]


def _stack(masks: list[Mask]) -> Mask:
    """Stacks masks. One that is the same in each frame, or all along a line, stays a broadcast view."""
    shape = len(masks), *np.broadcast_shapes(*(mask.shape for mask in masks))
    first, *others = map(distinct, masks)
    if all(np.array_equal(first, other) for other in others):
        return np.broadcast_to(first, shape)
    return np.broadcast_to(np.stack(np.broadcast_arrays(first, *others)), shape)


def cross_fade(earlier: Volume, later: Volume, nodata: float | None) -> None:
    """Blends the first frames of `later`, in place, with the previous window's fill of the same frames."""
    for index, (old, new) in enumerate(zip(earlier.samples, later.samples, strict=False)):
        gaps = distinct(earlier.missing[index]) & distinct(later.missing[index])
        both = np.unravel_index(np.flatnonzero(np.broadcast_to(gaps, new.shape)), new.shape)
        share = (index + 1) / (OVERLAP + 1)
        faded = (1 - share) * old[both].astype(np.float64) + share * new[both].astype(np.float64)
        new[both] = clip_and_cast(faded, new.dtype, None, nodata)
