"""Watches frames go into the restorer and come out: counts, an example, and scores against the truth."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from trnnm_cli.core.frames import (
    Array,
    Frame,
    Gaps,
    Mask,
    MaskedFrame,
    SampleFormat,
    count_marked,
    distinct,
    share_of,
)
from trnnm_cli.core.morphology import any_channel, subsampled, upsampled
from trnnm_cli.errors import InputError
from trnnm_cli.jobs.media_io import check_size, count_error
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.media.colour import usable
from trnnm_cli.media.formats import ARRAY_FORMATS
from trnnm_cli.media.source import Source

CONVERTIBLE = ("grey", "rgb", "yuv", "cmyk", "lab")


@dataclass(frozen=True)
class Example:
    """One frame in each of its states."""

    index: int
    damaged: Frame
    restored: Frame
    truth: Frame | None


class Scorer:
    """`truth` is a reference, or the source itself where the damage is simulated."""

    def __init__(self, source: Source, truth: Source | None) -> None:
        self.source, self.truth = source, truth
        self.coverage = Coverage(source.sample_format)
        self.frame_count = 0
        self.changed = 0
        """Missing samples whose fill differs from what they held."""
        self.example: Example | None = None
        """The first of the frames with the most missing samples."""
        self._comparer = truth and _Comparer(source, truth)
        self._pending: deque[tuple[Frame, Gaps, Frame | None]] = deque()

    @property
    def scores(self) -> dict[str, float | None]:
        names = ("rse", "psnr", "ssim")
        return {name: getattr(self._comparer.comparison, name) if self._comparer else None for name in names}

    def withhold_truth(self, marked: Iterable[MaskedFrame]) -> Iterator[MaskedFrame]:
        """Keeps each frame's truth for `score`, and does any simulated damage, so no solver sees it."""
        for (frame, gaps), truth in self._with_truths(iter(marked)):
            if self.truth is self.source:
                frame = damaged(frame, gaps, self.source.sample_format)
            self._pending.append((frame, gaps, truth))
            yield frame, gaps

    def score(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Passes on the restored frames, and counts each."""
        worst = -1.0
        for restored in frames:
            frame, gaps, truth = self._pending.popleft()
            if self._comparer and truth:
                self._comparer.add(restored, truth, gaps.excluded)
            if (share := share_of(gaps.missing[0])) > worst:
                worst, self.example = share, Example(self.frame_count, frame, restored, truth)
            self.frame_count += 1
            yield self.count((frame, gaps), restored)

    def count(self, marked: MaskedFrame, restored: Frame) -> Frame:
        """Adds a frame or a block to the sums. Returns it as it is to be written."""
        frame, gaps = marked
        self.coverage.add(frame, gaps)
        for new, old, missing in zip(restored, frame, gaps.missing, strict=True):
            rows = np.broadcast_to(distinct(missing).any(axis=(1, 2)), len(missing))
            self.changed += int(np.count_nonzero((new[rows] != old[rows]) & missing[rows]))
        return (_still_invalid(restored[0], gaps.excluded[0]),) if self.source.has_mask_band else restored

    def _with_truths(self, marked: Iterator[MaskedFrame]) -> Iterator[tuple[MaskedFrame, Frame | None]]:
        if self.truth is None or self.truth is self.source:
            yield from ((item, item[0] if self.truth else None) for item in marked)
            return
        ours = theirs = 0
        for item, truth in zip_longest(marked, self.truth.frames()):
            ours, theirs = ours + (item is not None), theirs + (truth is not None)
            if ours == theirs:
                yield item, truth
        if ours != theirs:
            raise count_error(self.truth.name, theirs, self.source.name, ours)


class _Comparer:
    """Compares on the files' own samples where their layouts agree, and otherwise in 8-bit RGB."""

    def __init__(self, source: Source, truth: Source) -> None:
        from trnnm_cli.core.metrics import Comparison

        self._source, self._truth = source, truth
        self._in_rgb = truth is not source and self._needs_rgb()
        self.comparison = Comparison(
            (0, 255) if self._in_rgb else source.sample_format.value_range or self._true_range()
        )

    def add(self, restored: Frame, truth: Frame, excluded: tuple[Mask, ...]) -> None:
        check_size(self._truth.name, truth[0].shape[:2], self._source.name, restored[0].shape[:2])
        if self._in_rgb:
            unknown = any_channel(excluded[0]) | any_channel(self._unknown(truth[0]))
            self.comparison.add(self._source.as_rgb(restored), self._truth.as_rgb(truth), unknown)
            return
        if _layout(restored) != _layout(truth):
            raise self._channel_error(restored, truth)
        for plane, true_plane, void_plane in zip(restored, truth, excluded, strict=True):
            self.comparison.add(
                plane, self._rescaled(np.asarray(true_plane)), void_plane | self._unknown(true_plane)
            )

    def _true_range(self) -> tuple[float, float]:
        """Floating point has no fixed peak. This pass finds one that is the same for every frame."""
        low, high = math.inf, -math.inf
        for plane, *_ in self._truth.frames():
            if (values := np.asarray(plane)[~self._unknown(plane)]).size:
                low, high = min(low, float(values.min())), max(high, float(values.max()))
        return low, high

    def _needs_rgb(self) -> bool:
        frame, truth = next(self._source.frames()), next(self._truth.frames())
        models = {self._source.sample_format.colour, self._truth.sample_format.colour}
        if _layout(frame) == _layout(truth) and (len(models) == 1 or "bands" in models):
            return False
        if not models <= set(CONVERTIBLE):
            raise self._channel_error(frame, truth)
        return True

    def _channel_error(self, frame: Frame, truth: Frame) -> InputError:
        has, needs = (sum(plane.shape[2] for plane in planes) for planes in (truth, frame))
        return InputError(
            f"the reference {self._truth.name} has {has} channels that do not match the {needs} of "
            f"{self._source.name}; give one with the same channels"
        )

    def _unknown(self, truth: Array) -> Mask:
        return ~usable(np.asarray(truth), self._truth.sample_format.nodata) | np.ma.getmask(truth)

    def _rescaled(self, truth: Array) -> Array:
        """A picture of another depth, in the input's units. A bare array has no depth to go by."""
        theirs, ours = self._truth.sample_format.value_range, self._source.sample_format.value_range
        if (
            theirs is None
            or ours is None
            or theirs == ours
            or {self._truth.format, self._source.format} & {*ARRAY_FORMATS}
        ):
            return truth
        return (truth - float(theirs[0])) * ((ours[1] - ours[0]) / (theirs[1] - theirs[0])) + ours[0]


def _layout(frame: Frame) -> list[tuple[int, ...]]:
    return [plane.shape for plane in frame]


class Coverage:
    """Sums over frames."""

    def __init__(self, sample_format: SampleFormat) -> None:
        self._sample_format = sample_format
        self.samples = self.excluded = 0
        self._marked = self._area = 0

    @property
    def missing_rate(self) -> float:
        """Counted at full resolution, so that 30% of the rows are 30% in subsampled video too."""
        return self._marked / self._area

    def add(self, frame: Frame, gaps: Gaps) -> None:
        self._area += frame[0].size
        self._marked += count_marked(whole_frame_mask(frame, gaps, self._sample_format), frame[0])
        for plane, excluded in zip(frame, gaps.excluded, strict=True):
            self.samples += plane.size
            self.excluded += count_marked(excluded, plane)


def whole_frame_mask(frame: Frame, gaps: Gaps, sample_format: SampleFormat) -> Mask:
    """The gaps of all planes, at the size of the first."""
    if len(frame) == 1:
        return gaps.missing[0]
    luma, chroma = (any_channel(distinct(mask)) for mask in gaps.missing)
    chroma_only = chroma & ~subsampled(luma, frame[0].shape, frame[1].shape, sample_format.chroma_grid)
    if chroma_only.any():
        luma = luma | upsampled(chroma_only, frame[0].shape, sample_format.chroma_grid)
    return np.broadcast_to(luma, (*frame[0].shape[:2], 1))


def _still_invalid(plane: Array, excluded: Mask) -> Array:
    return np.ma.array(plane, mask=np.broadcast_to(excluded, plane.shape))
