"""Watches a run, and keeps a bounded likeness of a few of its frames."""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, MaskedFrame
from trnnm_cli.core.morphology import any_channel, subsampled, upsampled
from trnnm_cli.jobs.page.thinning import kept_lines, step_for
from trnnm_cli.jobs.scoring import whole_frame_mask
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.masks.samples import no_data
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.media.colour import COLOUR_CHANNELS, measured_range, natural_range, to_rgb8
from trnnm_cli.media.convert import is_video
from trnnm_cli.media.source import Source

MISSING, VOID = 1, 2
"""Of a pixel's state; 0 is known."""


@dataclass(frozen=True)
class Budget:
    """What the kept frames may hold. The defaults give a page that a browser opens in a second or two."""

    sample_bytes: int = 20 << 20
    """Of all frames together, before the repair."""
    pixels: int = 6 << 20
    side: int = 16384
    """The longest that browsers allow a canvas."""
    frames: tuple[int, int] = (3, 8)
    """The fewest and the most: as many as fit at full size."""
    bands: tuple[int, int] = (5, 512)
    """Likewise."""


@dataclass(frozen=True)
class PreviewFrame:
    """Some rows, columns and channels of a frame."""

    index: int
    shape: tuple[int, int, int]
    """Of the whole frame, with the channels of all planes."""
    step: int
    """Each kept row or column stands for this many."""
    rows: Array
    columns: Array
    channels: Array
    samples: list[Array]
    """Before the repair and, if there was one, after it."""
    colours: list[Array]
    """The same in 8-bit RGB, where the samples are in another colour model."""
    state: Array
    mask: Array
    """At full size, eight pixels to a byte."""
    share: float
    digest: bytes


class Recorder:
    """Frames pass through `marked` and then `restored`, or else through `unrestored` alone."""

    def __init__(self, source: Source, options: MaskOptions, budget: Budget) -> None:
        self.source, self._options, self._budget = source, options, budget
        self.frame_count = 0
        self.differs_by_channel = self.differs_by_frame = self.has_plain_void = False
        self._pending: deque[MaskedFrame] = deque()
        self._first_digest: bytes | None = None
        self._spaced: list[PreviewFrame] = []
        self._worst: list[PreviewFrame] = []

    @property
    def likenesses(self) -> list[PreviewFrame]:
        """Evenly spaced frames, and the most damaged of those whose masks differ."""
        return sorted([*self._spaced, *self._worst], key=lambda one: one.index)

    @property
    def most_damaged(self) -> PreviewFrame:
        return max(self.likenesses, key=lambda one: one.share)

    def marked(self, finder: GapFinder) -> Iterator[MaskedFrame]:
        """Keeps each frame as the file has it, since the finder makes transparent gaps opaque."""
        originals: deque[Frame] = deque()

        def frames() -> Iterator[Frame]:
            for frame in self.source.frames():
                originals.append(frame)
                yield frame

        for frame, gaps in finder.mark(frames()):
            self._pending.append((originals.popleft(), gaps))
            yield frame, gaps

    def restored(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in frames:
            self._add(frame)
            yield frame

    def unrestored(self, finder: GapFinder) -> Iterator[MaskedFrame]:
        for item in self.marked(finder):
            self._add(None)
            yield item

    def pictures(self) -> list[Image.Image]:
        """The most damaged frame before and after, as 8-bit RGB with one stretch."""
        likeness, sample_format = self.most_damaged, self.source.sample_format
        span = natural_range(sample_format)
        if span is None or span[1] > 255:
            span = measured_range(likeness.samples[-1], sample_format.nodata)
        shown = likeness.colours or [to_rgb8(one, sample_format, *span) for one in likeness.samples]
        return [Image.fromarray(one) for one in shown]

    def _add(self, after: Frame | None) -> None:
        before, gaps = self._pending.popleft()
        index, self.frame_count = self.frame_count, self.frame_count + 1
        missing = any_channel(whole_frame_mask(before, gaps, self.source.sample_format))[..., 0]
        missing = np.broadcast_to(missing, before[0].shape[:2])
        packed = np.packbits(missing, axis=1)
        digest = hashlib.sha256(packed.tobytes()).digest()
        if any(first <= index <= last for first, last in self._options.frame_ranges()):
            self._compare(before, gaps, missing, digest)

        count = self._frames_kept(before)
        total = self.source.frame_count or count
        spaced = count if total <= count else (count + 1) // 2
        share, others = np.count_nonzero(missing) / missing.size, self._worst
        if index in np.linspace(0, total - 1, spaced).round():
            others = self._spaced
        elif not share or any(one.digest == digest for one in self.likenesses):
            return
        elif len(others) >= max(count - spaced, 1):
            least = min(others, key=lambda one: one.share)
            if share <= least.share:
                return
            others[:] = [one for one in others if one is not least]
        if self._options.simulated:
            before = damaged(before, gaps, self.source.sample_format)
        frames = [tuple(map(np.asarray, frame)) for frame in (before, after) if frame]
        channels, step = self._fit(before, count)
        rows, columns = kept_lines(frames[0][0], missing, step)
        at = np.ix_(rows, columns)
        excluded = np.broadcast_to(gaps.excluded[0], (*missing.shape, gaps.excluded[0].shape[2]))[at].any(
            axis=2
        )
        samples = [self._joined(frame)[np.ix_(rows, columns, channels)] for frame in frames]
        others.append(
            PreviewFrame(
                index,
                (missing.shape[0], missing.shape[1], sum(plane.shape[2] for plane in before)),
                step,
                rows,
                columns,
                channels,
                samples,
                [self._colours(frame, at) for frame in frames if self._needs_colours],
                np.where(missing[at], np.uint8(MISSING), excluded * np.uint8(VOID)),
                packed,
                share,
                digest,
            )
        )

    def _compare(self, frame: Frame, gaps: Gaps, missing: Mask, digest: bytes) -> None:
        """Notes what one PNG for all frames and channels could not say."""
        sample_format = self.source.sample_format
        self._first_digest = self._first_digest or digest
        self.differs_by_frame |= digest != self._first_digest
        colour = gaps.missing[0][..., : frame[0].shape[2] - sample_format.alpha]
        self.differs_by_channel |= not all(np.all(band == missing) for band in np.moveaxis(colour, 2, 0))
        if len(frame) > 1:
            shared = subsampled(missing[..., None], frame[0].shape, frame[1].shape, sample_format.chroma_grid)
            self.differs_by_channel |= not np.all(gaps.missing[1] == shared)
        if gaps.excluded[0].any():
            declared = no_data(frame[0], sample_format)
            self.has_plain_void |= declared is None or bool(np.any(gaps.excluded[0] & ~declared))

    def _frames_kept(self, frame: Frame) -> int:
        if not self.source.is_clip:
            return 1
        plane = frame[0]
        size = plane[..., 0].nbytes * sum(one.shape[2] for one in frame)
        count = int(np.clip(self._budget.sample_bytes // size, *self._budget.frames))
        return min(count, self.source.frame_count or count)

    def _fit(self, frame: Frame, frames: int) -> tuple[Array, int]:
        """The channels to keep, and the step between rows and columns. Bands go before pixels do."""
        budget, (height, width, _) = self._budget, frame[0].shape
        room = budget.sample_bytes // frames // frame[0].itemsize
        total = sum(plane.shape[2] for plane in frame)
        count = min(total, int(np.clip(room // (height * width), *budget.bands)))
        channels = np.linspace(0, total - 1, count).round().astype(int)
        return channels, step_for(height, width, min(room / count, budget.pixels), budget.side)

    def _joined(self, frame: Frame) -> Array:
        if len(frame) == 1:
            return frame[0]
        chroma = upsampled(frame[1], frame[0].shape, self.source.sample_format.chroma_grid)
        return np.concatenate([frame[0][..., :1], chroma, frame[0][..., 1:]], axis=2)

    @property
    def _needs_colours(self) -> bool:
        return self.source.sample_format.colour in COLOUR_CHANNELS.keys() - {"grey", "rgb"}

    def _colours(self, frame: Frame, at: tuple[Array, ...]) -> Array:
        if is_video(self.source):  # Its converter takes only whole frames.
            return np.asarray(self.source.as_rgb(frame)[at])
        return self.source.as_rgb((frame[0][at],))
