"""Keeps reduced copies of a few frames of a run, for the page to show."""

import hashlib
from dataclasses import dataclass

import numpy as np
from PIL import Image

from trnnm_cli.core.frames import Array, Frame, Mask
from trnnm_cli.core.morphology import any_channel, upsampled
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.thinning import Mosaic, kept_lines, step_for
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.media.colour import COLOUR_CHANNELS, measured_range, natural_range, to_rgb8
from trnnm_cli.media.convert import is_video
from trnnm_cli.media.source import ImageFile
from trnnm_cli.pipeline.chunks import Chunk
from trnnm_cli.pipeline.sinks import MaskTraits, whole_frame_mask

MISSING, EXCLUDED = 1, 2
"""The states of a pixel that is not known."""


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
    """A sink that keeps evenly spaced frames, and the most damaged of those whose masks differ."""

    def __init__(self, run: FileRun, budget: Budget) -> None:
        source = self.source = run.source
        self._options, self._budget = run.pipeline.task.mask, budget
        self.frame_count = 0
        self.traits = MaskTraits(source.sample_format)
        self._spaced: list[PreviewFrame] = []
        self._worst: list[PreviewFrame] = []
        self._mosaic = None
        if run.blocks and isinstance(source, ImageFile):
            self._shape = source.height, source.width, source.channels
            channels, step = self._fit(self._shape, source.dtype.itemsize, 1)
            self._mosaic = Mosaic(run.pipeline.masked(), self._shape[:2], step, channels)

    @property
    def frames(self) -> list[PreviewFrame]:
        if self._mosaic and not self._worst:
            self._worst.append(self._of_mosaic(self._mosaic))
        return sorted([*self._spaced, *self._worst], key=lambda one: one.index)

    @property
    def most_damaged(self) -> PreviewFrame:
        return max(self.frames, key=lambda one: one.share)

    def pictures(self) -> list[Image.Image]:
        """The most damaged frame before and after, as 8-bit RGB with one stretch."""
        frame, sample_format = self.most_damaged, self.source.sample_format
        span = natural_range(sample_format)
        if span is None or span[1] > 255:
            span = measured_range(frame.samples[-1], sample_format.nodata)
        shown = frame.colours or [to_rgb8(one, sample_format, *span) for one in frame.samples]
        return [Image.fromarray(one) for one in shown]

    def add(self, chunk: Chunk) -> None:
        self.frame_count = max(self.frame_count, chunk.index + 1)
        if self._options.applies_to(chunk.index):
            self.traits.add(chunk)
        if self._mosaic:
            self._mosaic.add(chunk)
        else:
            self._add_frame(chunk)

    def _add_frame(self, chunk: Chunk) -> None:
        missing = any_channel(whole_frame_mask(chunk, self.source.sample_format))[..., 0]
        packed = np.packbits(missing, axis=1)
        digest = hashlib.sha256(packed.tobytes()).digest()
        count = self._frames_kept(chunk.frame)
        total = self.source.frame_count or count
        spaced = count if total <= count else (count + 1) // 2
        share, others = np.count_nonzero(missing) / missing.size, self._worst
        if chunk.index in np.linspace(0, total - 1, spaced).round():
            others = self._spaced
        elif not share or any(one.digest == digest for one in self.frames):
            return
        elif len(others) >= max(count - spaced, 1):
            least = min(others, key=lambda one: one.share)
            if share <= least.share:
                return
            others[:] = [one for one in others if one is not least]
        frames = self._states(chunk)
        shape = (missing.shape[0], missing.shape[1], sum(plane.shape[2] for plane in chunk.frame))
        channels, step = self._fit(shape, chunk.frame[0].itemsize, count)
        rows, columns = kept_lines(frames[0][0], missing, step)
        at = np.ix_(rows, columns)
        samples = [self._joined(frame)[np.ix_(rows, columns, channels)] for frame in frames]
        colours = [self._colours(frame, at) for frame in frames if self._needs_colours]
        state = _state(missing[at][..., None], chunk.gaps.excluded[0][at])
        others.append(
            PreviewFrame(
                chunk.index,
                shape,
                step,
                rows,
                columns,
                channels,
                samples,
                colours,
                state,
                packed,
                share,
                digest,
            )
        )

    def _of_mosaic(self, mosaic: Mosaic) -> PreviewFrame:
        chunk = mosaic.chunk
        frames = self._states(chunk)
        return PreviewFrame(
            chunk.index,
            self._shape,
            mosaic.step,
            mosaic.rows,
            mosaic.columns,
            mosaic.channels,
            [frame[0] for frame in frames],
            [self.source.as_rgb(frame) for frame in frames if self._needs_colours],
            _state(chunk.gaps.missing[0], chunk.gaps.excluded[0]),
            mosaic.packed_mask,
            mosaic.share,
            b"",
        )

    def _states(self, chunk: Chunk) -> list[Frame]:
        """Returns the frame before the repair and, if there was one, after it."""
        before = chunk.original
        if self._options.simulated:
            before = damaged(before, chunk.gaps, self.source.sample_format)
        return [tuple(map(np.asarray, frame)) for frame in (before, chunk.restored) if frame]

    def _frames_kept(self, frame: Frame) -> int:
        if not self.source.is_clip:
            return 1
        plane = frame[0]
        size = plane[..., 0].nbytes * sum(one.shape[2] for one in frame)
        count = int(np.clip(self._budget.sample_bytes // size, *self._budget.frames))
        return min(count, self.source.frame_count or count)

    def _fit(self, shape: tuple[int, int, int], sample_bytes: int, frames: int) -> tuple[Array, int]:
        """Returns the channels to keep, and the step between rows and columns. Bands go before pixels do."""
        budget, (height, width, total) = self._budget, shape
        room = budget.sample_bytes // frames // sample_bytes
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


def _state(missing: Mask, excluded: Mask) -> Array:
    return np.where(missing.any(axis=2), np.uint8(MISSING), excluded.any(axis=2) * np.uint8(EXCLUDED))
