"""A restored frame as the search for a hole's content sees it: one picture, whatever its planes."""

import threading
from collections.abc import Iterator

import numpy as np

from trnnm_cli.core.blocks import Area
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat, distinct, share_of
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.windows import Volume

_LOST = 0.9


class BufferedFrame:
    """Subsampled planes appear at full size, as further channels."""

    def __init__(self, frame: Frame, gaps: Gaps, holes: Mask | None, sample_format: SampleFormat) -> None:
        self.frame, self.gaps, self.holes, self._format = frame, gaps, holes, sample_format
        self.size = frame[0].shape[:2]
        self.whole = slice(0, self.size[0]), slice(0, self.size[1])
        self.is_lost = is_lost(gaps.missing[0]) and holes is None
        self.recovered: Mask | None = None
        """Where other frames have shown what the holes hid."""
        self.hidden: Mask | None = None
        """Where the frame itself shows nothing; like the flows, it is found when first needed."""
        self.pyramid: list[Array] = []
        self.flows: dict[int, Array] = {}
        """To the next frame (1) and the one before (-1)."""
        self.lock = threading.Lock()

    def samples(self, area: Area) -> Array:
        return np.concatenate([self._part(plane, area) for plane in self.frame], -1)

    def marked(self, masks: tuple[Mask, ...], area: Area) -> Mask:
        """The pixels at which any plane's mask is set."""
        pixels: Mask = np.any([any_channel(self._part(mask, area)) for mask in masks], 0)
        return pixels

    def _part(self, plane: Array, area: Area) -> Array:
        if plane.shape[:2] == self.size:
            return plane[area]
        rows, columns = self._indices(plane, area)
        return plane.take(rows, 0).take(columns, 1)

    def _indices(self, plane: Array, area: Area) -> list[Array]:
        steps = (round(full / own) for full, own in zip(self.size, plane.shape, strict=False))
        return [
            np.minimum(np.arange(span.start, span.stop) // step, own - 1)
            for span, step, own in zip(area, steps, plane.shape, strict=False)
        ]

    def change(self, area: Area, changes: Array) -> None:
        """Adds to the missing samples. A subsampled one takes the mean over its pixels."""
        parts = np.split(changes, np.cumsum([plane.shape[-1] for plane in self.frame[:-1]]), -1)
        for plane, missing, part in zip(self.frame, self.gaps.missing, parts, strict=True):
            rows, columns = self._indices(plane, area)
            for axis, indices in enumerate((rows, columns)):
                _, firsts, counts = np.unique(indices, return_index=True, return_counts=True)
                part = np.add.reduceat(part, firsts, axis) / counts.reshape(-1, *[1] * (2 - axis))
            own = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            where = missing[own] & (part != 0)
            values = plane[own][where] + part[where]
            plane[own][where] = clip_and_cast(
                values, plane.dtype, self._format.value_range, self._format.nodata
            )


def shots(
    planes: list[Volume], holes: Mask | None, sample_format: SampleFormat, *, copy: bool
) -> Iterator[BufferedFrame]:
    """A window's frames one by one."""

    def own(mask: Mask) -> Mask:
        return np.broadcast_to(distinct(mask).copy(), mask.shape) if copy else mask

    for index in range(len(planes[0].samples)):
        frame = tuple(plane.samples[index].copy() if copy else plane.samples[index] for plane in planes)
        gaps = Gaps(
            tuple(own(plane.missing[index]) for plane in planes),
            tuple(own(plane.excluded[index]) for plane in planes),
        )
        yield BufferedFrame(
            frame,
            gaps,
            own(holes[index]) if holes is not None and holes[index].any() else None,
            sample_format,
        )


def is_lost(missing: Mask) -> bool:
    """Whether a frame has too little left to measure motion on."""
    return share_of(missing) >= _LOST


def any_channel(mask: Mask) -> Mask:
    return mask[..., 0] if mask.shape[-1] == 1 else np.any(mask, -1)
