"""Defines `inpaint`, `mask` and `compare`. Each checks its options before it loads the heavy modules."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from trnnm_cli.cli.options import as_typer, with_options
from trnnm_cli.core.options import COMMON, FILES, SIMULATED, TENSOR, Option, listed, share, take
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.destinations import beside
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.plan import (
    Request,
    for_cluster,
    lone_input,
    output_destination,
    plan,
    preview_destination,
)
from trnnm_cli.jobs.report import report_file
from trnnm_cli.jobs.study_design import DEFAULT_RATES, DEFAULT_REPEATS, Design
from trnnm_cli.jobs.workers import Resources
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.media.formats import Encoding, Selection
from trnnm_cli.restore.methods import METHODS, SOLVER_OPTIONS, MethodOptions
from trnnm_cli.restore.stripe_options import StripeOptions

MOST_MODES = 64  # NumPy allows no more axes.

Input = Annotated[str, typer.Argument(metavar="INPUT", help="A picture, a video, or - for stdin.")]
Quiet = Annotated[bool, as_typer(Option(FILES, None, "Show only warnings and errors."), "--quiet", "-q")]


@with_options(Request, Options, Selection, MaskOptions, StripeOptions, MethodOptions, Encoding, Resources)
def inpaint(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Pictures, videos, folders, or - for stdin.")
    ],
    quiet: Quiet = False,
    **given: Any,
) -> None:
    """Fill the gaps in pictures and videos, and change nothing else."""
    from trnnm_cli.cli.summary import BatchSummary, show_fields, show_summary
    from trnnm_cli.cli.terminal import Terminal

    resources, places = Resources(**take(Resources, given)), take(Request, given)
    request = Request([*inputs], Options.from_keywords(**given), **places)
    # A progress bar would garble reports that are printed to the same terminal.
    terminal = Terminal(quiet=quiet, bars=not (request.report == "-" and os.isatty(1)))
    planned = plan(request if resources.scheduler is None else for_cluster(request))
    for warning in planned.warnings:
        terminal.warning(warning)
    batch = BatchSummary(terminal)
    with (
        report_file(request.report_path, batch=planned.batch) as save,
        terminal.working("Restoring", len(planned.jobs) if planned.batch else None) as bar,
        closing(planned.run(resources, bar.progress)) as reports,
    ):
        for report in reports:
            save(report)
            if planned.batch:
                batch.add(report)
                bar.count()
    if planned.batch:
        batch.show()
        show_fields(terminal, {"preview": str(planned.batch_page or "")})
        raise typer.Exit(1 if batch.failed else 0)
    show_summary(terminal, report, planned.jobs[0])
    raise typer.Exit(report.exit_status)


@with_options(Options, Selection, MaskOptions, Encoding, without=("reference",))
def mask(
    input: Input,
    output: Annotated[
        str | None,
        as_typer(Option(COMMON, "PATH", "The mask, or - for stdout.", "NAME.mask.EXT"), "--output", "-o"),
    ] = None,
    damaged: Annotated[
        str | None, as_typer(Option(FILES, "PATH", "Also write the input with its missing samples blanked."))
    ] = None,
    preview: Annotated[
        str | None,
        as_typer(Option(COMMON, "PATH", "A .html page for seeing and editing the mask, or a .png.")),
    ] = None,
    quiet: Quiet = False,
    **given: Any,
) -> None:
    """Write the mask that inpaint would use: white where samples are missing."""
    options = Options.from_keywords(**given)
    if damaged is None and options.encoding != Encoding():
        raise UsageError("--codec and --crf are for the --damaged file; add that, or leave them out")
    path = lone_input(input, options)
    from trnnm_cli.cli.summary import show_mask_summary
    from trnnm_cli.cli.terminal import Terminal
    from trnnm_cli.jobs.mask_export import write_mask

    terminal = Terminal(quiet=quiet)
    destination = output_destination(path, output, options, "mask")
    blanked = (
        None
        if damaged is None
        else output_destination(path, damaged, replace(options, format=None), "damaged")
    )
    with terminal.working("Marking") as bar:
        result = write_mask(
            path, destination, blanked, options, bar.progress, preview_destination(path, preview)
        )
    show_mask_summary(terminal, path, result)


_REAL_MASKS = (
    "invert_mask",
    "max_gap",
    "sensitivity",
    "tolerance",
    "add_mask",
    "protect",
    "within",
    "frames",
)
_STUDY_FOLDER = Option(COMMON, "FOLDER", "Holds the results, and resumes from them.", "NAME.study")
_SIMULATION = Option(COMMON, "MASK", "The damage to simulate: stripes or pixels.", "stripes")
_RATES = Option(
    SIMULATED, "LIST", "Shares of the lines or pixels, as 0.3 or 30%.", ",".join(map(str, DEFAULT_RATES))
)
_REPEATS = Option(SIMULATED, "N", "Masks for each rate, from --seed upward.", str(DEFAULT_REPEATS))
_METHODS = Option(COMMON, "LIST", "The methods to compare.", ", ".join(METHODS))
_AS_PUBLISHED = Option(TENSOR, None, "Use the authors' starts and weights, and also score each whole model.")
_STEP_LENGTHS = Option(TENSOR, "LIST", "Step lengths, such as 1,2,4 or 1-4.", "1 to half the tensor's order")


@with_options(
    Options,
    Selection,
    MaskOptions,
    MethodOptions,
    Resources,
    without=("format", "reference", *_REAL_MASKS, "method", "classes", "texture", "estimate"),
)
def compare(
    input: Input,
    output: Annotated[str | None, as_typer(_STUDY_FOLDER, "--output", "-o")] = None,
    quiet: Quiet = False,
    mask: Annotated[str, as_typer(_SIMULATION, "--mask", "-m")] = "stripes",
    missing_rate: Annotated[list[str] | None, as_typer(_RATES)] = None,
    repeats: Annotated[int, as_typer(_REPEATS)] = DEFAULT_REPEATS,
    methods: Annotated[list[str] | None, as_typer(_METHODS, "--methods", "--method")] = None,
    d: Annotated[list[str] | None, as_typer(_STEP_LENGTHS, "--d")] = None,
    as_published: Annotated[bool, as_typer(_AS_PUBLISHED, "--as-published")] = False,
    **given: Any,
) -> None:
    """Damage a clean picture or clip, restore it with many methods, and compare them."""
    resources = Resources(**take(Resources, given))
    solver_options = {name: given.pop(name) for name in SOLVER_OPTIONS if name in given}
    design = Design(
        Options.from_keywords(mask=mask, **given),
        listed(methods, str.lower, "--methods", "trnnm,halrtc") if methods else tuple(METHODS),
        listed(missing_rate, share, "--missing-rate", "0.1,0.3,0.5") if missing_rate else DEFAULT_RATES,
        tuple(chain(*listed(d, _span, "--d", "1,2,4 or 1-4"))) if d else None,
        repeats,
        solver_options,
        as_published,
    )
    path = lone_input(input, design.options)
    if output in ("", "-") or (output is None and streams.is_piped_input(path)):
        raise UsageError("a study needs a folder for its results; add -o study/")
    folder = beside(path, "study") if output is None else Path(output)
    raise typer.Exit(_run_study(path, folder, design, resources, quiet))


def _span(text: str) -> range:
    first, dash, last = text.partition("-")
    span = range(int(first), int(last if dash else first) + 1)
    if not span or span[MOST_MODES:]:
        raise ValueError(text)
    return span


def _run_study(input: Path, folder: Path, design: Design, resources: Resources, quiet: bool) -> int:
    from trnnm_cli.cli.summary import percent, show_means
    from trnnm_cli.cli.terminal import Terminal
    from trnnm_cli.jobs.study import Study, can_plot

    terminal = Terminal(quiet=quiet)
    status = 0
    with ExitStack() as stack:
        study = Study(input, folder, design, stack)
        if done := len(study.trials) - len(study.pending):
            terminal.say(f"Resuming: {done} of {len(study.trials)} trials are in {study.results.path}")
        with terminal.working("Comparing", len(study.pending)) as bar:
            for measurement in stack.enter_context(closing(study.run(resources, bar.progress))):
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


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    inpaint: (
        "trnnm inpaint scan.tif --preview look.html     # find and repair damage",
        "trnnm inpaint dog.jpg --mask box:40,30,120,60  # remove an object",
        "trnnm inpaint sst.nc --uncertainty error.nc    # fill clouds in a series",
        "trnnm inpaint scans/ -o out/                   # repair a whole folder",
        "trnnm inpaint photo.png --mask stripes --d 4   # repeat the paper",
    ),
    mask: (
        "trnnm mask scan.png -o mask.png --preview look.html",
        "trnnm mask photo.png --mask stripes --missing-rate 0.5 --damaged broken.png",
        "trnnm mask clip.mp4 -o masks.npy",
    ),
    compare: (
        "trnnm compare photo.png -o study/",
        "trnnm compare photo.png --methods trnnm --d 1-4 --repeats 10",
        "trnnm compare clip.npy --stripes columns --missing-rate 0.6,0.7,0.8 --d 3",
        "trnnm compare photo.png --as-published",
    ),
}
