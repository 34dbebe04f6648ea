"""`trnnm inpaint`."""

import os
from contextlib import closing
from typing import Annotated

import typer

from trnnm_cli.cli import options as shared
from trnnm_cli.cli.options import FILES, METHOD, TENSOR, WORK, listed, option
from trnnm_cli.jobs.plan import Request, for_cluster, plan
from trnnm_cli.jobs.pools.resources import Resources
from trnnm_cli.jobs.report import report_file
from trnnm_cli.restore.settings import Method

EXAMPLES = shared.examples(
    "trnnm inpaint scan.tif",
    "trnnm inpaint photo.png --mask stripes --d 4 --preview look.png",
    "trnnm inpaint clip.mp4 --mask rows:120-123 -o fixed.mkv",
    "trnnm inpaint shots/ --mask masks/ -o out/ --jobs 2 --skip-existing",
    "cat a.png | trnnm inpaint - -o - > b.png",
)


def inpaint(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Pictures, videos, folders, or - for stdin.")
    ],
    output: Annotated[
        str | None,
        option(
            FILES, "PATH", "A file, a folder, or - for stdout.", "--output", "-o", default="NAME.restored.EXT"
        ),
    ] = None,
    format: shared.Format = None,
    sequence: shared.Sequence = False,
    reference: Annotated[
        str | None, option(FILES, "PATH", "The undamaged file, or a folder of them, to measure against.")
    ] = None,
    preview: Annotated[
        str | None, option(FILES, "PATH", "Draw before and after in this .png; for a batch, a folder.")
    ] = None,
    report: Annotated[
        str | None,
        option(
            FILES, "PATH", "JSON report; .jsonl and - get a line per input.", default="OUTPUT.report.json"
        ),
    ] = None,
    no_report: Annotated[bool, option(FILES, None, "Write no report.", "--no-report")] = False,
    quiet: shared.Quiet = False,
    mask: shared.Mask = "auto",
    invert_mask: shared.InvertMask = False,
    dilate: shared.Dilate = 0,
    max_gap: shared.MaxGap = None,
    missing_rate: shared.MissingRate = None,
    stripes: shared.Stripes = None,
    stripe_width: shared.StripeWidth = None,
    seed: shared.Seed = None,
    static: shared.Static = False,
    method: Annotated[
        Method,
        option(
            METHOD,
            "NAME",
            "[bold]patch[/] repairs best; [bold]trnnm[/] is the paper's; [bold]smooth[/] is quickest; "
            "halrtc, silrtc-tt, tsvd, tr-als and fbcp are for comparison.",
            default="auto, which is trnnm if one of its options is given, else patch",
        ),
    ] = "auto",
    effort: shared.Effort = None,
    no_estimate: Annotated[
        bool, option(METHOD, None, "Skip the estimate of the error.", "--no-estimate")
    ] = False,
    d: Annotated[
        int | None,
        option(TENSOR, "N", "Modes in the rows of each unfolding.", "--d", default="half the tensor's order"),
    ] = None,
    shape: shared.Shape = None,
    alpha: Annotated[
        str | None, option(TENSOR, "LIST", "A weight for each unfolding, such as 1,1,2,1.", default="equal")
    ] = None,
    rho: shared.Rho = None,
    tol: shared.Tol = None,
    max_iter: shared.MaxIter = None,
    init: shared.Init = None,
    rank: shared.Rank = None,
    codec: shared.Codec = None,
    crf: shared.Crf = None,
    recursive: Annotated[
        bool, option(WORK, None, "Go into subfolders, and mirror them under -o.", "--recursive", "-r")
    ] = False,
    skip_existing: Annotated[
        bool, option(WORK, None, "Pass over inputs whose output is there.", "--skip-existing")
    ] = False,
    jobs: shared.Jobs = None,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    limit_scale: shared.LimitScale = 1.0,
) -> None:
    """Fill the gaps in pictures and videos, and change nothing else."""
    given = dict(locals())
    weights = listed(alpha, float, "--alpha", "1,1,2,1")
    recipe = shared.recipe_from(given, shape=shared.sizes(shape), alpha=weights, estimate=not no_estimate)
    request = Request([*inputs], recipe, output, preview, report, no_report, recursive, skip_existing)
    raise typer.Exit(_run(request, Resources(jobs, threads, scheduler), quiet))


def _run(request: Request, resources: Resources, quiet: bool) -> int:
    from trnnm_cli.cli.summary import Tally, show_summary
    from trnnm_cli.cli.terminal import Terminal

    # Reports on the screen would be torn by a bar.
    terminal = Terminal(quiet=quiet, bars=not (request.report == "-" and os.isatty(1)))
    planned = plan(request if resources.scheduler is None else for_cluster(request))
    for warning in planned.warnings:
        terminal.warning(warning)
    tally = Tally(terminal)
    with (
        report_file(request.report_path, batch=planned.batch) as save,
        terminal.working("Restoring", len(planned.jobs) if planned.batch else None) as bar,
        closing(planned.run(resources, bar)) as reports,
    ):
        for report in reports:
            save(report)
            if planned.batch:
                tally.add(report)
                bar.count()
    if planned.batch:
        tally.show()
        return 1 if tally.failed else 0
    show_summary(terminal, report, planned.jobs[0])
    return report.exit_status
