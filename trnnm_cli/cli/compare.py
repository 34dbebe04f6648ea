"""`trnnm compare`."""

from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from trnnm_cli.cli import options as shared
from trnnm_cli.cli.options import FILES, MASK, METHOD, SIMULATED, TENSOR, listed, option
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.files.target import beside
from trnnm_cli.jobs.plan import lone_input
from trnnm_cli.jobs.pools.resources import Resources
from trnnm_cli.jobs.study.design import DEFAULT_METHODS, DEFAULT_RATES, DEFAULT_REPEATS, Design

MOST_STEPS = 64  # NumPy allows no more axes.
EXAMPLES = shared.examples(
    "trnnm compare photo.png -o study/",
    "trnnm compare photo.png --methods trnnm --d 1-4 --repeats 10",
    "trnnm compare clip.npy --stripes columns --missing-rate 0.6,0.7,0.8 --d 3",
)


def compare(
    input: shared.Input,
    output: Annotated[
        str | None,
        option(
            FILES,
            "FOLDER",
            "Holds the results, and resumes from them.",
            "--output",
            "-o",
            default="NAME.study",
        ),
    ] = None,
    sequence: shared.Sequence = False,
    quiet: shared.Quiet = False,
    mask: Annotated[
        str,
        option(MASK, "MASK", "The damage to simulate: stripes or pixels.", "--mask", "-m", default="stripes"),
    ] = "stripes",
    dilate: shared.Dilate = 0,
    missing_rates: Annotated[
        list[str] | None,
        option(
            SIMULATED,
            "LIST",
            "Shares of the lines or pixels; 0.3 is 30%.",
            "--missing-rate",
            default=",".join(map(str, DEFAULT_RATES)),
        ),
    ] = None,
    repeats: Annotated[
        int, option(SIMULATED, "N", "Masks for each rate, from --seed upward.", default=str(DEFAULT_REPEATS))
    ] = DEFAULT_REPEATS,
    stripes: shared.Stripes = None,
    stripe_width: shared.StripeWidth = None,
    seed: shared.Seed = None,
    static: shared.Static = False,
    methods: Annotated[
        list[str] | None,
        option(
            METHOD,
            "LIST",
            "The methods to compare.",
            "--methods",
            "--method",
            default=",".join(DEFAULT_METHODS),
        ),
    ] = None,
    effort: shared.Effort = None,
    steps: Annotated[
        list[str] | None,
        option(
            TENSOR,
            "LIST",
            "Step lengths for trnnm, such as 1,2,4 or 1-4.",
            "--d",
            default="1 to half the tensor's order",
        ),
    ] = None,
    shape: shared.Shape = None,
    rho: shared.Rho = None,
    tol: shared.Tol = None,
    max_iter: shared.MaxIter = None,
    init: shared.Init = None,
    rank: shared.Rank = None,
    jobs: shared.Jobs = None,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    limit_scale: shared.LimitScale = 1.0,
) -> None:
    """Damage a clean picture or clip, restore it with many methods, and compare them."""
    given = dict(locals())
    tuning = {name: given.pop(name) for name in ("effort", "shape", "rho", "tol", "max_iter", "init", "rank")}
    design = Design(
        shared.recipe_from(given),
        listed(methods, str, "--methods", "trnnm,halrtc") or DEFAULT_METHODS,
        listed(missing_rates, float, "--missing-rate", "0.1,0.3,0.5") or DEFAULT_RATES,
        _steps(steps),
        repeats,
        tuning | {"shape": shared.sizes(shape)},
    )
    path = lone_input(input, design.recipe)
    if output in ("", "-") or (output is None and streams.is_piped_input(path)):
        raise UsageError("a study needs a folder for its results; add -o study/")
    folder = beside(path, "study") if output is None else Path(output)
    raise typer.Exit(_run(path, folder, design, Resources(jobs, threads, scheduler), quiet))


def _steps(given: list[str] | None) -> tuple[int, ...] | None:
    spans = listed(given, _span, "--d", "1,2,4 or 1-4")
    return None if spans is None else tuple(chain(*spans))


def _span(text: str) -> range:
    first, dash, last = text.partition("-")
    span = range(int(first), int(last if dash else first) + 1)
    if not span or span[MOST_STEPS:]:
        raise ValueError(text)
    return span


def _run(input: Path, folder: Path, design: Design, resources: Resources, quiet: bool) -> int:
    from trnnm_cli.cli.summary import percent, show_means
    from trnnm_cli.cli.terminal import Terminal
    from trnnm_cli.jobs.study.study import Study, can_plot

    terminal = Terminal(quiet=quiet)
    status = 0
    with ExitStack() as stack:
        study = Study(input, folder, design, stack)
        if done := len(study.trials) - len(study.pending):
            terminal.say(f"Resuming: {done} of {len(study.trials)} trials are in {study.results.path}")
        with terminal.working("Comparing", len(study.pending)) as bar:
            for measurement in stack.enter_context(closing(study.run(resources, bar))):
                key = measurement.key
                trial = f"{key.label}, {percent(float(key.missing_rate))} missing, seed {key.seed}"
                if measurement.error:
                    status = measurement.exit_status
                    terminal.error(f"{trial}: {measurement.error}")
                bar.count(None if measurement.error else f"{trial}: RSE {measurement.figures['rse']:.4g}")
        if means := study.means():
            show_means(terminal, means)
            terminal.say(", ".join(map(str, [study.results.path, *study.draw()])), "Wrote ", "bold green")
    if means and not can_plot():
        terminal.say(
            'The two plots need the plot extra: pip install ".[plot]" in the checkout, then run again.'
        )
    return min(status, 1) if means else status
