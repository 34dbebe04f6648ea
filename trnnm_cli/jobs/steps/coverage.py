"""How much of an input its gaps cover."""

import numpy as np

from trnnm_cli.frames import Frame, Gaps, Mask, Traits
from trnnm_cli.masks.shapes import any_channel, subsampled, upsampled


class Coverage:
    """Sums over frames."""

    def __init__(self, traits: Traits) -> None:
        self._traits = traits
        self.samples = self.void = 0
        self._marked = self._area = 0

    @property
    def missing_rate(self) -> float:
        """Counted at full resolution, so that 30% of the rows are 30% in subsampled video too."""
        return self._marked / self._area

    def add(self, frame: Frame, gaps: Gaps) -> None:
        self._area += frame[0].size
        self._marked += _count(whole_frame_mask(frame, gaps, self._traits), frame[0].size)
        for plane, void in zip(frame, gaps.void, strict=True):
            self.samples += plane.size
            self.void += _count(void, plane.size)


def whole_frame_mask(frame: Frame, gaps: Gaps, traits: Traits) -> Mask:
    """The gaps of all planes, at the size of the first."""
    if len(frame) == 1:
        return gaps.missing[0]
    luma, chroma = map(any_channel, gaps.missing)
    chroma_only = chroma & ~subsampled(luma, frame[0].shape, frame[1].shape, traits.chroma_offset)
    if not chroma_only.any():
        return luma
    return luma | upsampled(chroma_only, frame[0].shape, traits.chroma_offset)


def _count(mask: Mask, samples: int) -> int:
    """The samples that `mask` marks in a plane to which it broadcasts."""
    return int(np.count_nonzero(mask)) * samples // mask.size
