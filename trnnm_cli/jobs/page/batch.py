"""Writes a batch's HTML page, with failures and the worst results first. Imports no numerical library."""

from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from trnnm_cli.core.shutdown import on_abort, uninterrupted
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import publish
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.page.command import command_words
from trnnm_cli.jobs.page.document import as_text, draft_page, write_page
from trnnm_cli.jobs.report import Report

MOST_CARDS = 300
"""The most inputs shown for each outcome, so that many failures cannot crowd out the other results."""
OUTCOMES = ("failed", "restored", "unchanged", "skipped")


def with_batch_page(
    reports: Generator[Report, None, None], jobs: Sequence[Job], destination: Path
) -> Generator[Report, None, None]:
    """Passes the reports on, and writes the page after the last, or on an interrupt."""
    kept: dict[str, list[Report]] = {outcome: [] for outcome in OUTCOMES}
    counts = Counter[str]()
    by_input = {streams.shown(job.input): job for job in jobs}

    def write() -> None:
        groups = [
            {"outcome": key, "count": counts[key], "cards": [_card(one, by_input[one.input]) for one in some]}
            for key, some in kept.items()
            if some
        ]
        if groups:
            write_page(draft, "batch", {"groups": groups, "planned": len(jobs)})
            publish(draft)

    with ExitStack() as stack:
        draft = draft_page(destination, stack)
        stack.enter_context(on_abort(write))
        for report in stack.enter_context(closing(reports)):
            outcome, brief = _outcome(report), replace(report, damage=None)
            with uninterrupted:
                counts[outcome] += 1
                kept[outcome] = sorted([*kept[outcome], brief], key=_rank)[:MOST_CARDS]
            yield report
        with uninterrupted:
            write()


def _outcome(report: Report) -> str:
    if report.status != "ok":
        return report.status
    return "restored" if report.has_changes else "unchanged"


def _rank(report: Report) -> tuple[float, float, int, str]:
    """Sorts by falling error, measured or else estimated. Results with neither come last."""
    error = report.estimated_rse if report.rse is None else report.rse
    return -(error or 0), -(report.missing_rate or 0), -len(report.warnings), report.input


def _card(report: Report, job: Job) -> dict[str, Any]:
    # No two inputs share an output, so a page that is named after it is theirs alone.
    places = {"output": report.output, "no_report": not job.report_beside, "preview": f"{report.output}.html"}
    places["uncertainty"] = f"{job.uncertainty.path.parent}/" if job.uncertainty else None
    return {
        "report": {key: value for key, value in report.as_dict().items() if key != "settings"},
        "thumbnails": list(map(as_text, report.thumbnails[: 2 if _outcome(report) == "restored" else 1])),
        "command": None if report.status == "failed" else command_words(job.input, job.options, places),
    }
