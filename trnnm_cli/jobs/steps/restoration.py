"""An input's frames on their way through the mask, the restorer and the metrics."""

import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from trnnm_cli.frames import Frame, Gaps
from trnnm_cli.jobs.files.reading import Reference, open_drawing, open_reference
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.jobs.steps.coverage import Coverage
from trnnm_cli.jobs.steps.damage import damaged
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.media.source import Source
from trnnm_cli.restore.restorer import Restorer


@dataclass(frozen=True)
class Example:
    """One frame in each of its states."""

    index: int
    damaged: Frame
    restored: Frame
    truth: Frame | None


class Restoration:
    """Pull `frames` to its end; the attributes then hold what happened."""

    def __init__(self, source: Source, recipe: Recipe, listener: Listener, stack: ExitStack) -> None:
        self.source, self._simulated = source, recipe.mask.simulated
        self.finder = GapFinder(recipe.mask, source.traits, open_drawing(recipe, source, stack))
        reference = open_reference(recipe, source, stack)
        self._reference = Reference(reference, source) if reference else None
        self.truth = source if self._simulated else reference
        self._scorer = None
        if self.truth:
            from trnnm_cli.jobs.steps.scoring import Scorer

            self._scorer = Scorer(source, self.truth)
        total = source.frame_count
        self.restorer = Restorer(
            recipe.settings,
            source.traits,
            on_progress=lambda done: listener.progress(min(done / total, 1.0) if total else None),
            on_notice=listener.notice,
        )
        self.coverage = Coverage(source.traits)
        self.frame_count = 0
        self.seconds = 0.0
        """Spent on reading, masking and restoring, and not on scoring or by the caller."""
        self.example: Example | None = None
        """The first of the frames with the most missing samples."""

    @property
    def scores(self) -> dict[str, Any]:
        names = ("rse", "psnr", "ssim")
        return {name: getattr(self._scorer.comparison, name) if self._scorer else None for name in names}

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.finder.warnings, *self.restorer.outcome.warnings)

    def frames(self, format: str) -> Generator[Frame, None, None]:
        """The restored frames, as `format` will store them."""
        pending: deque[tuple[Frame, Gaps, Frame | None]] = deque()
        worst = -1.0
        started = time.perf_counter()
        for index, restored in enumerate(self.restorer.restore(self._marked(pending))):
            self.seconds += time.perf_counter() - started
            frame, gaps, truth = pending.popleft()
            restored = self.source.snap(restored, index, format)
            if self._scorer and truth:
                self._scorer.add(restored, truth, gaps.void)
            if (share := float(gaps.missing[0].mean())) > worst:
                worst, self.example = share, Example(index, frame, restored, truth)
            self.coverage.add(frame, gaps)
            self.frame_count += 1
            yield restored
            started = time.perf_counter()

    def _marked(self, pending: deque[tuple[Frame, Gaps, Frame | None]]) -> Iterator[tuple[Frame, Gaps]]:
        for frame, gaps in self.finder.mark(self.source.frames()):
            truth = self._reference.take() if self._reference else None
            if self._simulated:
                truth, frame = frame, damaged(frame, gaps, self.source.traits)
            pending.append((frame, gaps, truth))
            yield frame, gaps
        if self._reference:
            self._reference.finish()
