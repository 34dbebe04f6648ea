"""Holds the sinks that every command shares. A sink watches the chunks go by, and never changes them."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from trnnm_cli.core.frames import Mask, SampleFormat, count_marked, distinct, share_of
from trnnm_cli.core.morphology import any_channel, merged, subsampled, upsampled
from trnnm_cli.masks.samples import no_data
from trnnm_cli.pipeline.chunks import Chunk


class Sink(Protocol):
    def add(self, chunk: Chunk) -> None: ...


def feeding(chunks: Iterable[Chunk], *sinks: Sink | None) -> Iterator[Chunk]:
    """Passes the chunks on, after each sink has seen them."""
    for chunk in chunks:
        for sink in filter(None, sinks):
            sink.add(chunk)
        yield chunk


class Coverage:
    """Counts the samples that are missing, excluded and changed."""

    def __init__(self, sample_format: SampleFormat) -> None:
        self._sample_format = sample_format
        self.samples = self.excluded = 0
        self.changed = 0
        """The missing samples whose fill differs from what they held."""
        self._marked = self._area = 0

    @property
    def missing_rate(self) -> float:
        """It is counted at full resolution, so that 30% of the rows are 30% in subsampled video too."""
        return self._marked / self._area

    def add(self, chunk: Chunk) -> None:
        self._area += chunk.frame[0].size
        self._marked += count_marked(whole_frame_mask(chunk, self._sample_format), chunk.frame[0])
        for plane, excluded in zip(chunk.frame, chunk.gaps.excluded, strict=True):
            self.samples += plane.size
            self.excluded += count_marked(excluded, plane)
        for new, old, missing in zip(chunk.restored, chunk.frame, chunk.gaps.missing, strict=False):
            rows = np.broadcast_to(distinct(missing).any(axis=(1, 2)), len(missing))
            self.changed += int(np.count_nonzero((new[rows] != old[rows]) & missing[rows]))


class MostDamaged:
    """Keeps the first of the frames with the most missing samples."""

    chunk: Chunk
    _share = -1.0

    def add(self, chunk: Chunk) -> None:
        if (share := share_of(chunk.gaps.missing[0])) > self._share:
            self._share, self.chunk = share, chunk


class MaskTraits:
    """Notes the ways in which the gaps say more than one black and white picture can."""

    def __init__(self, sample_format: SampleFormat) -> None:
        self._sample_format = sample_format
        self.differs_by_frame = self.differs_by_plane = False
        self.differs_by_channel = False
        self.excludes_data = False
        """Some samples are left alone although the file does not declare them empty."""
        self._digests: dict[str, bytes] = {}

    def add(self, chunk: Chunk) -> None:
        sample_format, frame, gaps = self._sample_format, chunk.frame, chunk.gaps
        mask = exported_mask(chunk, sample_format)
        digest = hashlib.sha256(np.packbits(mask).tobytes()).digest()
        self.differs_by_frame |= digest != self._digests.setdefault(str(chunk.area), digest)
        self.differs_by_channel |= mask.shape[2] > 1
        if len(frame) > 1:
            shared = subsampled(mask, frame[0].shape, frame[1].shape, sample_format.chroma_grid)
            self.differs_by_plane |= not np.all(gaps.missing[1] == shared)
        if gaps.excluded[0].any():
            declared = no_data(chunk.original[0], sample_format)
            self.excludes_data |= declared is None or bool(np.any(gaps.excluded[0] & ~declared))


def whole_frame_mask(chunk: Chunk, sample_format: SampleFormat) -> Mask:
    """Returns the gaps of all planes at the size of the first."""
    frame, gaps = chunk.frame, chunk.gaps
    if len(frame) == 1:
        return gaps.missing[0]
    luma, chroma = (any_channel(distinct(mask)) for mask in gaps.missing)
    chroma_only = chroma & ~subsampled(luma, frame[0].shape, frame[1].shape, sample_format.chroma_grid)
    if chroma_only.any():
        luma = luma | upsampled(chroma_only, frame[0].shape, sample_format.chroma_grid)
    return np.broadcast_to(luma, (*frame[0].shape[:2], 1))


def exported_mask(chunk: Chunk, sample_format: SampleFormat) -> Mask:
    """Returns the mask for a user: with the alpha of transparent gaps, and one channel if all agree."""
    mask = whole_frame_mask(chunk, sample_format)
    if chunk.gaps.transparent is not None:
        mask = np.broadcast_to(mask, chunk.frame[0].shape).copy()
        mask[..., -1:] |= chunk.gaps.transparent
    return merged(mask)
