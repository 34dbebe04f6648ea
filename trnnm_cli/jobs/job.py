"""One input with its outputs: the unit that a worker runs. Cheap to import."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.files.scratch import clear_stale
from trnnm_cli.jobs.files.target import Target
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.jobs.report import Report, explain


@dataclass(frozen=True, slots=True)
class Job:
    input: Path
    target: Target
    recipe: Recipe
    preview: Target | None = None
    report_beside: bool = True
    skip_existing: bool = False

    def on_threads(self, threads: int) -> Self:
        return replace(self, recipe=self.recipe.on_threads(threads))

    def run(self, listener: Listener) -> Report:
        """Restores the input. A failure is a report too."""
        from trnnm_cli.jobs.steps.inpainting import inpaint

        started = time.perf_counter()
        try:
            return inpaint(self, listener)
        except BrokenPipeError:
            raise
        except Exception as error:
            return self.failure(error, seconds=time.perf_counter() - started)

    def failure(self, error: BaseException, seconds: float | None = None) -> Report:
        message, exit_status = explain(error)
        return self.report(status="failed", error=message, exit_status=exit_status, seconds=seconds)

    def clean_up(self) -> None:
        for target in (self.target, self.preview):
            if target:
                clear_stale(target.path)

    def report(self, **values: Any) -> Report:
        return Report(
            input=streams.shown(self.input),
            method=self.recipe.settings.method,
            settings=self.recipe.options(),
            **values,
        )
