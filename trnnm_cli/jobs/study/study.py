"""Runs the trials that a study still lacks, and draws its figures."""

from collections import deque
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.files.reading import open_source
from trnnm_cli.jobs.files.scratch import save, scratch_for
from trnnm_cli.jobs.files.target import Guard, make_writable_folder
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.pools.resources import Resources
from trnnm_cli.jobs.steps.restoration import Restoration
from trnnm_cli.jobs.study import figures
from trnnm_cli.jobs.study.design import Design
from trnnm_cli.jobs.study.results import Mean, Results
from trnnm_cli.jobs.study.trial import Measurement
from trnnm_cli.media.source import Source

SHEET, PLOT_BY_STEP, PLOT_BY_METHOD = "sheet.png", "rse_by_d.png", "rse_by_method.png"


class Study:
    def __init__(self, input: Path, folder: Path, design: Design, stack: ExitStack) -> None:
        """Checks what can be checked, and holds `folder` against other runs until `stack` closes."""
        source = open_source(input, design.recipe.limits, stack)
        self.trials = list(design.trials(source.path.absolute(), _steps(source, design)))
        make_writable_folder(folder)
        stack.enter_context(scratch_for(folder / "pictures"))
        self.results = Results(folder, source.path, design.recipe.mask)
        guard = Guard([input])
        for name in ("results.csv", "pictures", SHEET, PLOT_BY_STEP, PLOT_BY_METHOD):
            guard.claim(folder / name, f"the study's {name}")
        make_writable_folder(folder / "pictures")
        self._piped = streams.is_piped_input(input)
        self.pending = [
            trial for trial in self.trials if not self.results.has(trial.key, illustrated=trial.illustrated)
        ]

    def run(self, resources: Resources, listener: Listener) -> Generator[Measurement, None, None]:
        """Yields each trial's measurement once it is saved. A failed trial is left for the next run."""
        if self._piped and resources.scheduler is not None:
            raise UsageError("a cluster cannot reach a pipe; use a file on shared storage with --scheduler")
        if not self.pending:
            return
        with closing(resources.run(self.pending, listener)) as measurements:
            for measurement in measurements:
                if measurement.error is None:
                    self.results.add(measurement)
                yield measurement

    def means(self) -> list[Mean]:
        return self.results.means(trial.key for trial in self.trials)

    def draw(self) -> list[Path]:
        """Writes the sheet and, if `can_plot`, the plots. Returns their paths."""
        shown = [trial.key for trial in self.trials if trial.illustrated]
        shown = [key for key in shown if self.results.has(key, illustrated=True)]
        files = {SHEET: figures.sheet(self.results, shown)} if shown else {}
        for name, means, title in (
            (PLOT_BY_STEP, figures.by_step(self.means()), "trnnm by step length d"),
            (PLOT_BY_METHOD, figures.by_method(self.means()), "The methods compared"),
        ):
            if means and can_plot():
                files[name] = figures.plot(means, title)
        for name, content in files.items():
            save(self.results.folder / name, content)
        return [self.results.folder / name for name in files]


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def _steps(source: Source, design: Design) -> tuple[int, ...]:
    """The values of d to try. A run with nothing missing tells the tensor's order, and what does not fit."""

    def dry_run(method: str, d: int | None = None) -> dict[str, Any]:
        mask = replace(design.recipe.mask, missing_rate=0)
        recipe = replace(design.recipe, mask=mask, settings=design.settings(method, d))
        with ExitStack() as stack:
            restoration = Restoration(source, recipe, Listener(), stack)
            deque(restoration.frames("npy"), maxlen=0)
        return dict(restoration.restorer.outcome.details)

    largest = max(design.steps) if design.steps else None
    details = {method: dry_run(method, largest) for method in design.methods}
    return design.steps or tuple(range(1, details.get("trnnm", {}).get("d", 0) + 1))
