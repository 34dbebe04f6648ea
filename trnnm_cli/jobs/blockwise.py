"""A raster that is larger than memory: each block is read, masked, restored and written in turn."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial

import numpy as np

from trnnm_cli.core.blocks import Area, Block, blocks
from trnnm_cli.core.frames import Array, Frame, Mask, MaskedFrame
from trnnm_cli.core.options import Progress
from trnnm_cli.jobs.atomic import writing
from trnnm_cli.jobs.job import Job, Options
from trnnm_cli.jobs.media_io import Output
from trnnm_cli.jobs.scoring import Scorer
from trnnm_cli.masks.block_finder import BlockFinder
from trnnm_cli.masks.mask_file import LargeMask
from trnnm_cli.masks.samples import no_data
from trnnm_cli.masks.voids import Perimeter
from trnnm_cli.media.formats import ARRAY_FORMATS
from trnnm_cli.media.raster import Scratch
from trnnm_cli.media.source import ImageFile, Source, Written
from trnnm_cli.restore.block_restorer import BlockRestorer

_UNPACKED, _RESTORED = 0.1, 0.9  # shares of the time


def suits_blocks(source: ImageFile, job: Job, format: str, masks: Mapping[str, Source]) -> bool:
    """Whether nothing that was asked for needs a whole frame."""
    options = job.options
    return (
        source.has_raster
        and format == source.format
        and not (job.preview or job.page)
        and not (options.reference or options.mask.simulated or options.destriping.destripe)
        and all(_covers(mask, source) for mask in masks.values())
    )


def _covers(mask: Source, source: Source) -> bool:
    is_aligned = not (mask.grid and source.grid) or mask.grid.matches(
        source.grid, source.height, source.width
    )
    return is_aligned and not mask.is_clip and (mask.height, mask.width) == (source.height, source.width)


class BlockRun:
    """Once `run` has returned, the finder, the restorer and the scorer say what was done."""

    def __init__(
        self,
        source: ImageFile,
        options: Options,
        masks: Mapping[str, Source],
        output: Output,
        stack: ExitStack,
    ) -> None:
        self._source, self._output = source, output
        self._blocks = blocks(source.height, source.width, source.channels * source.dtype.itemsize)
        self._indices = range(source.frame_count or 1)
        self._scratch, self._editing = Scratch(output.draft.path.parent), stack.enter_context(ExitStack())
        with writing(output.draft.destination):
            large_masks = {text: self._large_mask(mask, stack) for text, mask in masks.items()}
            self._raster = self._editing.enter_context(source.raster(self._scratch, output.draft.path))
        perimeter = Perimeter.of(
            map(self._empty, Perimeter.areas((source.height, source.width))), options.mask.max_gap
        )
        declares_gaps = any(spec.kind == "auto" for spec in options.mask.marking) and self._declares_gaps()
        self._new_finder = partial(
            BlockFinder,
            options.mask,
            source.sample_format,
            perimeter,
            large_masks,
            declares_gaps=declares_gaps,
        )
        self.finder, self.scorer = self._new_finder(), Scorer(source, None)
        self.restorer = BlockRestorer(
            options.method, source.sample_format, None if source.is_clip else self._survey
        )

    def run(self, progress: Progress) -> Written:
        source, raster = self._source, self._raster
        with writing(self._output.draft.destination):
            for done, block in enumerate(self._blocks):
                progress(_UNPACKED + (_RESTORED - _UNPACKED) * done / len(self._blocks))
                cores = self.restorer.restore_block(self.finder.mark_block(self._frames(block), block), block)
                for index, (marked, restored) in enumerate(cores):
                    (plane,) = self.scorer.count(marked, source.quantise(restored, index, source.format))
                    if marked[1].missing[0].any():
                        raster.write(index, block.core, source.off_nodata(plane))
            self.finder.conclude()
            self.restorer.check_anything_known()
            self.scorer.frame_count = len(self._indices)
            progress(_RESTORED)
            self._editing.close()
            has_sidecars = source.format not in ARRAY_FORMATS
            sidecars = (
                source.sidecars.for_output(None, source.channels, same_values=True) if has_sidecars else {}
            )
            return self._output.with_sidecars(Written(raster.lossy, raster.notes, sidecars))

    def _frame(self, index: int, area: Area) -> Frame:
        return self._source.as_frame(self._raster.read(index, area), index)

    def _frames(self, block: Block) -> Iterator[Frame]:
        return (self._frame(index, block.window) for index in self._indices)

    def _declares_gaps(self) -> bool:
        source = self._source
        may = source.has_mask_band or source.dtype.kind == "f" or source.sample_format.nodata is not None
        return may and any(self._empty(block.core).any() for block in self._blocks)

    def _empty(self, area: Area) -> Mask:
        """Of the first frame."""
        (plane,) = self._frame(0, area)
        empty = no_data(plane, self._source.sample_format)
        return np.zeros((*plane.shape[:2], 1), bool) if empty is None else empty

    def _survey(self) -> Iterator[tuple[Block, MaskedFrame]]:
        finder = self._new_finder()
        return (
            (block, one) for block in self._blocks for one in finder.mark_block(self._frames(block), block)
        )

    def _large_mask(self, mask: Source, stack: ExitStack) -> LargeMask:
        if isinstance(mask, ImageFile) and mask.has_raster:
            raster = stack.enter_context(mask.raster(self._scratch, None))

            def read(area: Area) -> Array:
                return mask.as_frame(raster.read(0, area), 0)[0]

        else:
            (whole, *_) = next(mask.frames())

            def read(area: Area) -> Array:
                return np.asanyarray(whole[area])

        cores = [block.core for block in self._blocks]
        return LargeMask(mask.name, mask.sample_format, read, cores, is_array=mask.format in ARRAY_FORMATS)
