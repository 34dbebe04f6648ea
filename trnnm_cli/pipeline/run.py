"""Takes an input through the pipeline: survey, then mask, destripe and fill chunk by chunk."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from trnnm_cli.core.frames import Frame, count_marked
from trnnm_cli.core.options import Cluster, Progress
from trnnm_cli.core.prefetch import ahead, frames_ahead
from trnnm_cli.errors import InputError
from trnnm_cli.masks.damage_log import DamageLog, FrameDamage
from trnnm_cli.masks.finder import Marked
from trnnm_cli.pipeline.chunks import Chunk, Part, Task
from trnnm_cli.pipeline.process import Process, chunks_of
from trnnm_cli.pipeline.survey import Survey, marked_frames, running_survey, survey

_SURVEY_SHARE = 0.15  # of the time that a raster in blocks takes
_BLOCKS_SENT = 16  # to a cluster at once, since this process holds each until its result is back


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
