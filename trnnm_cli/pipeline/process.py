"""Destripes and fills the chunks of a surveyed input, shot by shot."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from trnnm_cli.core.frames import Frame, SampleFormat, distinct
from trnnm_cli.core.iterators import alongside
from trnnm_cli.core.options import Progress
from trnnm_cli.masks.finder import Marked
from trnnm_cli.masks.samples import made_opaque
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.pipeline.chunks import Chunk, Part, Task
from trnnm_cli.pipeline.survey import Survey, destriper_for
from trnnm_cli.restore.angles import as_angles, as_vectors
from trnnm_cli.restore.dates import Timeline
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.scene import scene_only

if TYPE_CHECKING:
    from trnnm_cli.restore.destriper import Destriper

_WILD = "values far from all others, such as {0}, were kept but not used; --add-mask value:{0} fills those"


class Process:
    """Restores parts of a surveyed input. Its restorer and destriper add up what was done."""

    def __init__(
        self, task: Task, survey: Survey, progress: Progress = lambda _: None, parts: int = 1
    ) -> None:
        self._task, self._survey = task, survey
        method, frames = replace(task.method, classes=survey.classes), (task.frame_count or 0) * parts
        self._period = None if survey.classes else task.sample_format.period
        self._fill_format = survey.sample_format
        if self._period:
            self._fill_format = SampleFormat(scale=task.sample_format.scale, units=task.sample_format.units)
        self.restorer = Restorer(method, self._fill_format, progress, frames, task.textures_by_default)
        self._has_wild_samples = False
        self.destriper = destriper_for(task, self.restorer.options.threads, classes=survey.classes)

    @property
    def warnings(self) -> list[str]:
        return [*(self.destriper.warnings if self.destriper else ()), *self.restorer.warnings]

    def restored(self, chunks: Iterator[Chunk]) -> Generator[Chunk, None, None]:
        """Restores the frames of one part. No fill reaches across a cut."""
        if self.destriper:
            chunks = self._destriped(chunks, self.destriper)
        if self._task.mask.simulated:
            chunks = map(self._with_simulated_damage, chunks)
        for _, shot in groupby(chunks, lambda chunk: chunk.shot):
            pairs = alongside(shot, lambda chunks: self._filled(map(self._scene_of, chunks)))
            yield from (self._put_back(chunk, filled).core() for chunk, filled in pairs)

    def _scene_of(self, chunk: Chunk) -> Chunk:
        """Returns the chunk as a solver should see it: without what is not scene, and angles as vectors."""
        task, frame, gaps = self._task, chunk.frame, chunk.gaps
        if not self._survey.classes:
            may_have_bars = not (task.in_blocks or self._period or task.method.row.completes_tensors)
            frame, gaps, wild = scene_only(frame, gaps, task.sample_format, may_have_bars=may_have_bars)
            if wild is not None and not self._has_wild_samples:
                self._has_wild_samples = True
                self.restorer.warnings[_WILD.format(str(wild))] = None
        if self._period:
            frame, gaps = as_vectors(frame[0], gaps, self._period)
        return replace(chunk, frame=frame, gaps=gaps)

    def _put_back(self, chunk: Chunk, filled: Chunk) -> Chunk:
        """Undoes `_scene_of` on the result. What it hid from the solver does not count as unfilled."""
        frame, sample_format, gaps = filled.restored, self._survey.sample_format, chunk.gaps
        unfilled = tuple(
            own | (left & ~hidden)[..., : plane.shape[2]] if distinct(left).any() else own
            for plane, own, left, hidden in zip(
                chunk.frame, gaps.excluded, filled.unfilled, filled.gaps.excluded, strict=True
            )
        )
        if self._period:
            angles = as_angles(frame[0], chunk.frame[0].dtype, sample_format, self._survey.least)
            frame = (np.where(gaps.missing[0] & ~unfilled[0], angles, chunk.frame[0]),)
            filled = replace(filled, textured=tuple(one[..., : angles.shape[2]] for one in filled.textured))
        frame = tuple(map(sample_format.kept_valid, frame, chunk.original))
        if (error := filled.error) is not None:
            error = np.hypot(*np.split(error, 2, axis=2)) / np.float32(2**0.5) if self._period else error
            error = np.where(unfilled[0], np.nan, np.where(gaps.missing[0], error, 0))
        return replace(filled, frame=chunk.frame, gaps=gaps, restored=frame, unfilled=unfilled, error=error)

    def _destriped(self, chunks: Iterator[Chunk], destriper: "Destriper") -> Iterator[Chunk]:
        def even_out(fed: Iterator[Chunk]) -> Iterator[Frame]:
            return destriper.even_out(((one.frame, one.gaps, one.block) for one in fed), self._survey.stripes)

        return (replace(chunk, frame=frame) for chunk, frame in alongside(chunks, even_out))

    def _with_simulated_damage(self, chunk: Chunk) -> Chunk:
        return replace(
            chunk, truth=chunk.frame, frame=damaged(chunk.frame, chunk.gaps, self._task.sample_format)
        )

    def _filled(self, shot: Iterator[Chunk]) -> Iterator[Chunk]:
        def restore(chunks: Iterator[Chunk]) -> Iterator[Any]:
            first, times = next(chunks), self._task.times
            marked = ((one.frame, one.gaps) for one in chain([first], chunks))
            timeline = Timeline(None if times is None else times[first.index % len(times) :])
            return self.restorer.restore(
                marked, first.block, self._survey.coarse, None if self._task.is_stream else timeline
            )

        for chunk, (frame, unfilled, textured, error) in alongside(shot, restore):
            yield replace(chunk, restored=frame, unfilled=unfilled, textured=textured, error=error)


def chunks_of(marked: Iterable[Marked], part: Part, task: Task) -> Iterator[Chunk]:
    for index, (frame, gaps, shot, _) in enumerate(marked, part.first):
        yield Chunk(index, shot, part.block, frame, made_opaque(frame, gaps, task.sample_format), gaps)
