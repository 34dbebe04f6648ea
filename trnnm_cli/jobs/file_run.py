"""Connects files to the pipeline: reads them whole or in blocks, and writes the chunks that come out."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import zip_longest

import numpy as np

from trnnm_cli.core.blocks import Area, Block, partition
from trnnm_cli.core.frames import Frame
from trnnm_cli.core.options import Progress
from trnnm_cli.jobs.atomic import temporary_folder, writing
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.media_io import Output, as_mask_file, count_error, open_masks, open_reference
from trnnm_cli.masks.mask_file import LargeMask, MaskFile, read_masks
from trnnm_cli.media.areas import Areas, Spool
from trnnm_cli.media.convert import is_video
from trnnm_cli.media.formats import WITHOUT_SIDECARS
from trnnm_cli.media.raster import Scratch
from trnnm_cli.media.source import ImageFile, Source, Written
from trnnm_cli.pipeline.chunks import Chunk, Part, Task
from trnnm_cli.pipeline.run import Pipeline


class FileRun:
    """An opened input with its masks and reference, and the `pipeline` that reads them."""

    def __init__(
        self,
        source: Source,
        options: Options,
        progress: Progress,
        stack: ExitStack,
        output: Output | None = None,
    ) -> None:
        """`output` is where `write` puts a changed copy of the source. Scratch files lie beside it."""
        self.source, self._output, self._stack = source, output, stack
        self._editing = stack.enter_context(ExitStack())
        self._mask_warnings: list[str] = []
        masks = open_masks(options, source, stack)
        self.truth = source if options.mask.simulated else open_reference(options, source, stack)
        ours, theirs = source.sample_format.units, (self.truth or source).sample_format.units
        if ours and theirs and ours.lower() != theirs.lower():
            self._mask_warnings.append(
                f"the reference is in {theirs} and the input in {ours}; the scores need one unit"
            )
        self.blocks: list[Block] = []
        if isinstance(source, ImageFile) and source.uniform:
            pixel_bytes = source.channels * source.dtype.itemsize
            self.blocks = partition(source.height, source.width, pixel_bytes, options.mask.max_gap)
        task = Task(
            options.mask,
            options.method,
            options.destriping,
            source.sample_format,
            (source.height, source.width),
            source.frame_count,
            in_blocks=bool(self.blocks),
            has_masked_samples=source.has_mask_band,
            is_stream=is_video(source),
            has_time_axis=source.has_time_axis,
            times=source.times,
            frames_per_run=source.frames_per_run,
            is_photo=source.is_photo,
        )
        if self.blocks:
            with writing(output.draft.destination if output else self._scratch.folder):
                parts = self._in_blocks(masks)
        else:
            parts = [self._whole(masks)]
        self.pipeline = Pipeline(parts, task, progress, stack)

    @property
    def warnings(self) -> list[str]:
        """What was wrong with the input and its masks."""
        return [*self.source.warnings, *dict.fromkeys(self._mask_warnings), *self.pipeline.mask_warnings]

    def restored(self, format: str | None = None) -> Iterator[Chunk]:
        """Yields the restored chunks as `format` will store them, with the reference's samples."""
        chunks = self.pipeline.restored()
        if format:
            chunks = (
                replace(one, restored=self.source.quantise(one.restored, one.index, format)) for one in chunks
            )
        if self.truth is None or self.truth is self.source:
            return chunks
        if self.blocks:
            return (replace(one, truth=self._truth_areas.read(one.index, one.area)) for one in chunks)
        return self._with_truths(chunks, self.truth)

    def truth_frames(self) -> Iterator[Frame]:
        """Yields all samples of the truth, as frames or as blocks."""
        assert self.truth
        if not self.blocks:
            return self.truth.frames()
        return (self._truth_areas.read(index, block.core) for index in self._indices for block in self.blocks)

    def write(self, chunks: Iterable[Chunk], samples: Callable[[Chunk], Frame]) -> Written:
        """Writes the output, with the source's metadata and the `samples` of each chunk."""
        source, output = self.source, self._output
        assert output
        raster = self._areas.raster if self.blocks and output.format == source.format else None
        if raster is None or not isinstance(source, ImageFile):
            frames = self.frames(chunks, samples)
            return output.write(
                source, frames if source.is_clip else list(frames)
            )  # A picture is done first.
        with writing(output.draft.destination):
            for chunk in chunks:
                if chunk.gaps.missing[0].any() or self.pipeline.task.stripes.destripe:
                    raster.write(chunk.index, chunk.area, source.off_nodata(samples(chunk)[0]))
            self._editing.close()
            sidecars = {}
            if source.format not in WITHOUT_SIDECARS:
                sidecars = source.sidecars.for_output(None, source.channels, same_values=True)
            return output.with_sidecars(Written(raster.lossy, raster.notes, sidecars | source.header_files))

    def frames(self, chunks: Iterable[Chunk], samples: Callable[[Chunk], Frame]) -> Iterator[Frame]:
        """Yields whole frames. Blocks are put together on disk first."""
        if not self.blocks:
            yield from map(samples, chunks)
            return
        spool = Spool(self._scratch, self.blocks[0].size)
        for chunk in chunks:
            with writing(self._output.draft.destination if self._output else self._scratch.folder):
                spool.write(chunk.index, chunk.area, samples(chunk)[0])
        yield from spool.frames()

    def _whole(self, masks: dict[str, Source]) -> Part:
        source, decoded = self.source, cache(lambda: list(self.source.frames()))
        given = {
            text: partial(read_masks, as_mask_file(mask, source), self._mask_warnings)
            for text, mask in masks.items()
        }
        # The survey and the fill share one decoding of a picture.
        return Part(source.frames if source.is_clip else lambda: iter(decoded()), given)

    def _in_blocks(self, masks: dict[str, Source]) -> list[Part]:
        output = self._output
        copy = output.draft.path if output and output.format == self.source.format else None
        self._areas = Areas(self.source, self._scratch, self._editing, copy)
        large = {
            text: self._large_mask(mask, as_mask_file(mask, self.source)) for text, mask in masks.items()
        }
        return [
            Part(
                partial(self._window, block.window),
                {text: partial(mask.findings, block.window) for text, mask in large.items()},
                block,
                number,
            )
            for number, block in enumerate(self.blocks)
        ]

    def _window(self, area: Area) -> Iterator[Frame]:
        return (self._areas.read(index, area) for index in self._indices)

    def _large_mask(self, source: Source, mask_file: MaskFile) -> LargeMask:
        if isinstance(source, ImageFile) and mask_file.frames == source.frames:
            shape = source.frame_count or 1, source.height, source.width
            mask = LargeMask(mask_file, Areas(source, self._scratch, self._stack).read, shape)
        else:
            spool = Spool.of(mask_file.frames(), self._scratch)
            mask = LargeMask(mask_file, spool.read, (len(spool), *spool.size))
        mask.check(len(self._indices), self.blocks[0].size)
        self._mask_warnings += mask.warnings
        return mask

    def _with_truths(self, chunks: Iterator[Chunk], truth: Source) -> Iterator[Chunk]:
        ours = theirs = 0
        for chunk, frame in zip_longest(chunks, truth.frames()):
            ours, theirs = ours + (chunk is not None), theirs + (frame is not None)
            if ours == theirs:
                yield replace(chunk, truth=frame)
        if ours != theirs:
            raise count_error(truth.name, theirs, self.source.name, ours)

    @property
    def _indices(self) -> range:
        return range(self.source.frame_count or 1)

    @cached_property
    def _truth_areas(self) -> Areas:
        assert self.truth
        return self._areas if self.truth is self.source else Areas(self.truth, self._scratch, self._stack)

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch(
            self._output.draft.path.parent if self._output else self._stack.enter_context(temporary_folder())
        )


def restored_samples(source: Source, chunk: Chunk) -> Frame:
    """Returns a chunk's samples for the writer. In a file with a mask band, the unfilled stay masked."""
    if not source.has_mask_band:
        return chunk.restored
    return (np.ma.array(chunk.restored[0], mask=np.broadcast_to(chunk.unfilled[0], chunk.restored[0].shape)),)
