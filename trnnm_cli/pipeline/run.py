"""Takes an input through the pipeline: survey, then mask, destripe and fill chunk by chunk."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from trnnm_cli.core.frames import Frame, SampleFormat, count_marked, distinct
from trnnm_cli.core.iterators import alongside
from trnnm_cli.core.options import Cluster, Progress
from trnnm_cli.core.prefetch import ahead, frames_ahead
from trnnm_cli.errors import InputError
from trnnm_cli.masks.damage_log import DamageLog, FrameDamage
from trnnm_cli.masks.finder import Marked
from trnnm_cli.masks.samples import made_opaque
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.pipeline.chunks import Chunk, Part, Task
from trnnm_cli.pipeline.survey import Survey, destriper_for, marked_frames, running_survey, survey
from trnnm_cli.restore.angles import as_angles, as_vectors
from trnnm_cli.restore.dates import Timeline
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.scene import scene_only

if TYPE_CHECKING:
    from trnnm_cli.restore.destriper import Destriper

_SURVEY_SHARE = 0.15  # of the time that a raster in blocks takes
_BLOCKS_SENT = 16  # to a cluster at once, since this process holds each until its result is back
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


def _stepped(step: Callable[..., Any], part: Part, shared: tuple[Any, ...], _: Progress) -> Any:
    return step(part, *shared)


class Pipeline:
    """Runs an input that is at hand, part after part. The results are complete when the chunks run out."""

    def __init__(self, parts: list[Part], task: Task, progress: Progress, stack: ExitStack) -> None:
        """The threads of a video's stages stop when `stack` closes."""
        self._parts, self.task, self._progress, self._stack = parts, task, progress, stack
        self.log = DamageLog(task.mask, task.sample_format)
        self.cuts: list[int] = []
        self.samples = self.filled = self.unfilled = self.textured = 0
        self._hints: list[str] = []
        self._reading, self._room = threading.Lock(), threading.Semaphore(_BLOCKS_SENT)
        self._running: Iterator[Marked] | None = None

    def masked(self) -> Iterator[Chunk]:
        """Yields the chunks with their gaps, and fills nothing. It may be called several times."""
        return (chunk.core() for part in self._parts for chunk in self._chunks(part))

    def restored(self) -> Iterator[Chunk]:
        """Yields the restored chunks: frame after frame, and for a large raster block after block."""
        started = time.monotonic()
        for part in self._parts:
            chunks = self._overlapped(self._chunks(part))
            if part.number == 0 and self.task.mask.kind == "auto" and not self.task.stripes.destripe:
                chunks = self._hinting(chunks)
            restored = self._stack.enter_context(closing(self.process.restored(chunks)))
            for chunk in self._overlapped(restored):
                self._count(chunk)
                if self.task.is_stream:
                    rate = (chunk.index + 1) / max(time.monotonic() - started, 1e-3)
                    logging.getLogger(__name__).debug(f"{chunk.index + 1:,} frames, {rate:.1f} a second")
                yield chunk
        if self.unfilled == self.samples:
            raise InputError(
                "every sample is missing, so there is nothing to restore from; "
                "check the input and the mask (--invert-mask flips a mask file)"
            )

    @cached_property
    def process(self) -> Process:
        start = _SURVEY_SHARE * self.task.in_blocks
        return Process(
            self.task,
            self._survey,
            lambda share: self._progress(start + (1 - start) * share),
            len(self._parts),
        )

    @property
    def mask_warnings(self) -> list[str]:
        return [*self.log.warnings(expects_gaps=not self.task.stripes.destripe), *self._hints]

    def each(self, step: Callable[..., Any], *shared: Any) -> list[Any]:
        cluster = self.task.method.cluster
        if cluster and self.task.in_blocks and not self._parts[0].masks:  # A mask file needs little work.
            return list(cluster.waiters.map(partial(self._sent, cluster, step, shared), self._parts))
        results = []
        for part in self._parts:
            self._progress(0.0)  # It raises if the run was stopped.
            results.append(step(part, *shared))
        return results

    def once(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return step(*arguments)

    def _sent(self, cluster: Cluster, step: Callable[..., Any], shared: tuple[Any, ...], part: Part) -> Any:
        """Runs a step on the cluster, with the block's samples, which only this process can read."""
        with self._room:
            with self._reading:
                held = replace(part, frames=partial(iter, list(part.frames())))
            return cluster.call(partial(_stepped, step, held, shared))

    @cached_property
    def _survey(self) -> Survey:
        if running := running_survey(self._prefetched(self._parts[0]), self.task):
            self._running = self._logged(running[1])
            return running[0]
        whole: Survey = survey(self, replace(self.task, method=replace(self.task.method, cluster=None)))
        self.log.is_series = whole.is_series
        for frame in zip(*whole.stored, strict=True):
            blocks = [
                (part.block, one.damage) for part, one in zip(self._parts, frame, strict=True) if part.block
            ]
            self._log(FrameDamage.of_blocks(blocks) if blocks else frame[0].damage, frame[0].shot)
        self.log.check_frames()
        return whole

    def _chunks(self, part: Part) -> Iterator[Chunk]:
        if self._survey.stored:
            marked = self._survey.marked(part)
        else:  # The first pass goes on from the frames that the survey has seen.
            marked, self._running = self._running or marked_frames(part, self.task), None
        return chunks_of(marked, part, self.task)

    def _logged(self, marked: Iterator[Marked]) -> Iterator[Marked]:
        for one in marked:
            self._log(one.damage, one.shot)
            yield one
        self.log.check_frames()

    def _log(self, damage: FrameDamage, shot: int) -> None:
        if shot > len(self.cuts) and not self.task.frames_per_run:
            self.cuts.append(self.log.frames)
        self.log.add(damage)

    def _hinting(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        from trnnm_cli.restore.stripe_hint import stripe_hint

        for chunk in chunks:
            if chunk.index == 0:
                self._hints += stripe_hint((chunk.frame, chunk.gaps))
            yield chunk

    def _count(self, chunk: Chunk) -> None:
        self.textured += sum(map(count_marked, chunk.textured, chunk.restored))
        for plane, excluded, missing, unfilled in zip(
            chunk.restored, chunk.gaps.excluded, chunk.gaps.missing, chunk.unfilled, strict=True
        ):
            left = count_marked(unfilled, plane)
            self.samples, self.unfilled = self.samples + plane.size, self.unfilled + left
            self.filled += count_marked(missing, plane) + count_marked(excluded, plane) - left

    def _prefetched(self, part: Part) -> Part:
        def frames() -> Iterator[Frame]:
            return self._stack.enter_context(closing(ahead(part.frames(), 2)))

        return replace(part, frames=frames) if self._uses_threads else part

    def _overlapped(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """Runs a video's stage ahead in its own thread, so that the codecs and the solver overlap."""
        if not self._uses_threads:
            return chunks
        return self._stack.enter_context(closing(ahead(chunks, frames_ahead(*self.task.size))))

    @property
    def _uses_threads(self) -> bool:
        return self.task.is_stream and self.task.method.threads != 1
