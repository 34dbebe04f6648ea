"""Restores a picture that is seen only block by block, so that neighbouring blocks agree.

A thin gap is filled from its surroundings, which both blocks see. Deep inside a wide one they see different
things, so there a fill of the whole picture in coarse cells stands in.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, MaskedFrame, SampleFormat, count_marked
from trnnm_cli.restore import smooth
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.windows import Window

_MARGIN = 64  # pixels round a core whose gaps are filled too, since those in it lean on them
_CELL = 32
_DEPTH = 1  # cells from the nearest known sample, within the margin
_pooled = partial(smooth.pooled, cell=_CELL)


class BlockRestorer(Restorer):
    """`survey` gives every block of a still picture anew. It is called only if a hole is that wide."""

    def __init__(
        self,
        options: MethodOptions,
        sample_format: SampleFormat,
        survey: Callable[[], Iterable[tuple[Block, MaskedFrame]]] | None = None,
    ) -> None:
        super().__init__(options, sample_format)
        self._survey_blocks = survey

    def restore_block(
        self, marked: Iterable[MaskedFrame], block: Block
    ) -> Iterator[tuple[MaskedFrame, Frame]]:
        """The core of each frame of the block's window, with its gaps and restored."""
        core, waiting = block.inner(), deque[MaskedFrame]()
        counts = np.array([self.samples, self.filled, self.unfilled])

        def prepared() -> Iterator[MaskedFrame]:
            for frame, gaps in marked:
                waiting.append(((frame[0][core],), Gaps((gaps.missing[0][core],), (gaps.excluded[0][core],))))
                yield self._near_core(*self._with_deep_fill(frame, gaps, block), block)

        for (plane,) in self._restored(prepared(), None):
            frame, gaps = waiting.popleft()
            samples = frame[0]
            counts += (
                samples.size,
                count_marked(gaps.missing[0], samples),
                count_marked(gaps.excluded[0], samples),
            )
            yield (frame, gaps), (plane[core],)
        self.samples, self.filled, self.unfilled = counts.tolist()

    def _survey(self, window: Window, whole: Callable[[], Iterable[MaskedFrame]] | None) -> None:
        """A block without gaps may be all border, so it has no say in whether the picture is a class map."""
        self._fill_format = self._sample_format
        if not window.is_last or window.planes[0].missing.any():
            super()._survey(window, whole)

    def _near_core(self, frame: Frame, gaps: Gaps, block: Block) -> MaskedFrame:
        if not gaps.missing[0].any():
            return frame, gaps
        near = np.zeros((*frame[0].shape[:2], 1), bool)
        near[block.inner(_MARGIN)] = True
        return frame, replace(
            gaps, missing=(gaps.missing[0] & near,), excluded=(gaps.excluded[0] | gaps.missing[0] & ~near,)
        )

    def _with_deep_fill(self, frame: Frame, gaps: Gaps, block: Block) -> MaskedFrame:
        if self._survey_blocks is None or self.options.classes or not gaps.missing[0].any():
            return frame, gaps
        # Blocks and their halos are whole cells, but at the picture's far edges.
        unseen = _pooled(gaps.missing[0] | gaps.excluded[0], np.logical_and, bool).all(2)
        deep = ndimage.minimum_filter(unseen, 2 * _DEPTH + 1, mode="nearest")
        if not (deep & _pooled(gaps.missing[0], np.logical_or, bool).any(2)).any() or self._coarse is None:
            return frame, gaps
        height, width, _ = frame[0].shape
        deep = deep.repeat(_CELL, 0).repeat(_CELL, 1)[:height, :width, None] & gaps.missing[0]
        plane, sample_format = frame[0].copy(), self._sample_format
        for band, surface in enumerate(np.moveaxis(self._coarse, 2, 0)):
            where = np.nonzero(deep[..., band % deep.shape[2]])
            places = [
                (at + span.start + 0.5) / _CELL - 0.5 for at, span in zip(where, block.window, strict=True)
            ]
            values = ndimage.map_coordinates(surface, places, order=1, mode="nearest")
            plane[..., band][where] = clip_and_cast(
                values, plane.dtype, sample_format.value_range, sample_format.nodata
            )
        return (plane,), replace(gaps, missing=(gaps.missing[0] & ~deep,))

    @cached_property
    def _coarse(self) -> Array | None:
        """None if some band has nothing known."""
        assert self._survey_blocks
        rows: dict[int, list[Array]] = {}
        for block, ((plane,), gaps) in self._survey_blocks():
            samples, known = plane[block.inner()], ~(gaps.missing[0] | gaps.excluded[0])[block.inner()]
            with np.errstate(invalid="ignore"):
                means = _pooled(np.where(known, samples, 0), np.add, float) / _pooled(known, np.add, float)
            rows.setdefault(block.core[0].start, []).append(means)
        cells = np.vstack([np.hstack(row) for row in rows.values()])[None]
        unknown: Mask = np.isnan(cells)
        if unknown.all((0, 1, 2)).any():
            return None
        filled: Array = smooth.fill(cells, unknown, self.options, lambda _: None).data[0]
        return filled
