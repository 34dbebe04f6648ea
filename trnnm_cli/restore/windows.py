"""Overlapping windows of frames, cross-faded, so that a clip of any length streams through."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Frame, Gaps, Mask
from trnnm_cli.restore.values import stored

OVERLAP = 4


@dataclass
class Volume:
    """One plane of a window, as (frames, height, width, channels). Its masks broadcast to that."""

    samples: Array
    missing: Mask
    void: Mask


Marked = tuple[Frame, Gaps]


def windows(marked: Iterable[Marked], length: int, uniform: bool) -> Iterator[tuple[list[Marked], int, bool]]:
    """Each window, how many of its frames the one before held too, and whether it is the last.

    With `uniform`, the last window reaches back far enough to be as long as the others.
    """
    source = iter(marked)
    window, repeated = list(itertools.islice(source, length)), 0
    while (following := next(source, None)) is not None:
        yield window, repeated, False
        earlier = window if uniform else window[-OVERLAP:]
        del window  # lets the frames that are done go before more are read
        fresh = [following, *itertools.islice(source, length - OVERLAP - 1)]
        window = (earlier + fresh)[-length:]
        repeated = len(window) - len(fresh)
    yield window, repeated, True


def volumes(window: list[Marked]) -> list[Volume]:
    """A writable copy of each plane of the window."""
    return [
        Volume(
            np.stack([frame[plane] for frame, _ in window]),
            _stack([gaps.missing[plane] for _, gaps in window]),
            _stack([gaps.void[plane] for _, gaps in window]),
        )
        for plane in range(len(window[0][0]))
    ]


def _stack(masks: list[Mask]) -> Mask:
    shape = np.broadcast_shapes(*(mask.shape for mask in masks))
    stacked = np.zeros((len(masks), *shape), bool)  # takes no memory until it is written to
    for layer, mask in zip(stacked, masks, strict=True):
        if mask.any():
            layer[:] = mask
    return stacked


def part(volume: Volume, frames: slice, take: Callable[[Array], Array] = np.asarray) -> Volume:
    return Volume(take(volume.samples[frames]), take(volume.missing[frames]), take(volume.void[frames]))


def cross_fade(earlier: Volume, later: Volume, nodata: float | None) -> None:
    """Fades the first frames of `later` in from the same frames as the window before restored them."""
    for index, (old, new) in enumerate(zip(earlier.samples, later.samples, strict=False)):
        both = np.broadcast_to(earlier.missing[index] & later.missing[index], new.shape)
        share = (index + 1) / (OVERLAP + 1)
        faded = (1 - share) * old[both].astype(np.float64) + share * new[both].astype(np.float64)
        new[both] = stored(faded, new.dtype, None, nodata)
