"""Keeps reduced copies of a few frames of a run, for the page to show."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from PIL import Image

from trnnm_cli.core.frames import Array, Frame, Mask
from trnnm_cli.core.morphology import any_channel, over_channels, upsampled
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.thinning import Mosaic, kept_lines, step_for
from trnnm_cli.masks.samples import colours
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.media.colour import COLOUR_CHANNELS, measured_range, natural_range, to_rgb8
from trnnm_cli.media.convert import is_video
from trnnm_cli.media.source import ImageFile
from trnnm_cli.pipeline.chunks import Chunk
from trnnm_cli.pipeline.sinks import whole_frame_mask

MISSING, EXCLUDED, PROTECTED, TEXTURED = 1, 2, 3, 4
"""The states of a pixel that is not simply known."""


@dataclass(frozen=True)
class Budget:
    """What the kept frames may hold. The defaults give a page that a browser opens in a second or two."""

    sample_bytes: int = 20 << 20
    """Of all frames together, before the repair."""
    pixels: int = 6 << 20
    side: int = 16384
    """The longest that browsers allow a canvas."""
    frames: tuple[int, int] = (3, 16)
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
    error: Array | None
    """The standard errors, if the run has any. Of subsampled video, only the luma's."""
    state: Array
    masks: Array
    """The missing pixels and those left alone, at full size, with eight pixels to a byte."""
    share: float
    """Of the pixels that are missing."""


class _Rank(NamedTuple):
    """How much a frame deserves to be kept. Each field counts for more than the next."""

    is_damaged: bool
    has_new_mask: bool
    share: float
    is_evenly_spaced: bool


class Recorder:
    """A sink that keeps the damaged frames, and fills any room that is left with evenly spaced ones."""

    def __init__(self, run: FileRun, budget: Budget) -> None:
        source = self.source = run.source
        self._options, self._budget = run.pipeline.task.mask, budget
        self.frame_count = 0
        self._kept: list[tuple[_Rank, PreviewFrame]] = []
        self._mosaic = None
        if run.blocks and isinstance(source, ImageFile):
            self._shape = source.height, source.width, source.channels
            channels, step = self._fit(self._shape, source.dtype.itemsize, 1)
            self._mosaic = Mosaic(run.pipeline.masked(), self._shape[:2], step, channels)
            self._mosaic_masks = np.zeros((2, source.height, -(-source.width // 8)), np.uint8)

    @cached_property
    def frames(self) -> list[PreviewFrame]:
        """The kept frames in order, once all chunks have been added."""
        if self._mosaic:
            return [self._of_mosaic(self._mosaic)]
        return sorted((frame for _, frame in self._kept), key=lambda frame: frame.index)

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
        if not self._mosaic:
            self._add_frame(chunk)
        elif chunk.index == self._mosaic.index:
            self._mosaic.add(chunk)
            (down, across), packed = chunk.area, np.packbits(self._masks(chunk), axis=2)
            self._mosaic_masks[:, down, across.start // 8 :][..., : packed.shape[2]] = packed

    def _add_frame(self, chunk: Chunk) -> None:
        masks, count = self._masks(chunk), self._frames_kept(chunk.frame)
        share, packed = np.count_nonzero(masks[0]) / masks[0].size, np.packbits(masks[0], axis=1)
        spaced = np.linspace(0, (self.source.frame_count or count) - 1, count).round()
        is_new = share > 0 and not any(np.array_equal(one.masks[0], packed) for _, one in self._kept)
        rank = _Rank(share > 0, is_new, share, chunk.index in spaced)
        if len(self._kept) < count or rank > self._kept[-1][0]:
            self._kept[count - 1 :] = [(rank, self._of_frame(chunk, masks, share, count))]
            self._kept.sort(key=itemgetter(0), reverse=True)

    def _of_frame(self, chunk: Chunk, masks: Mask, share: float, count: int) -> PreviewFrame:
        frames = self._states(chunk)
        shape = (masks.shape[1], masks.shape[2], sum(plane.shape[2] for plane in chunk.frame))
        channels, step = self._fit(shape, chunk.frame[0].itemsize, count)
        rows, columns = kept_lines(frames[0][0], masks[0], step)
        at = np.ix_(rows, columns)
        return PreviewFrame(
            chunk.index,
            shape,
            step,
            rows,
            columns,
            channels,
            [self._joined(frame)[np.ix_(rows, columns, channels)] for frame in frames],
            [self._colours(frame, at) for frame in frames if self._needs_colours],
            None if chunk.error is None else chunk.error[at][..., channels if len(frames[0]) == 1 else [0]],
            _state(chunk, masks)[at],
            np.packbits(masks, axis=2),
            share,
        )

    def _of_mosaic(self, mosaic: Mosaic) -> PreviewFrame:
        chunk = mosaic.chunk
        frame = self._of_frame(chunk, self._masks(chunk), mosaic.share, 1)  # It fits, so all of it is kept.
        kept = {name: getattr(mosaic, name) for name in ("step", "rows", "columns", "channels")}
        return replace(frame, shape=self._shape, masks=self._mosaic_masks, **kept)

    def _masks(self, chunk: Chunk) -> Mask:
        """Returns the pixels that have a missing sample, and those whose colours are all left alone."""
        sample_format, excluded = self.source.sample_format, chunk.gaps.excluded[0]
        if excluded.shape[2] > 1:
            excluded = over_channels(np.logical_and, colours(excluded, sample_format))
        return np.stack([any_channel(whole_frame_mask(chunk, sample_format))[..., 0], excluded[..., 0]])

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


def _state(chunk: Chunk, masks: Mask) -> Array:
    """Returns each pixel's state. Where several apply, the last in this list wins."""
    state = np.zeros(masks.shape[1:], np.uint8)
    if chunk.gaps.protected:
        state[any_channel(chunk.gaps.protected[0])[..., 0]] = PROTECTED
    state[masks[1]], state[masks[0]] = EXCLUDED, MISSING
    if chunk.textured:
        state[any_channel(chunk.textured[0])[..., 0]] = TEXTURED
    return state
