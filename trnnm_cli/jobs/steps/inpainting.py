"""Runs one job from start to end."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.files.outputs import Output
from trnnm_cli.jobs.files.reading import open_source
from trnnm_cli.jobs.files.scratch import Draft, publish, writing
from trnnm_cli.jobs.files.target import Guard, check_file_place, identity, report_beside
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.report import Report
from trnnm_cli.media.files import default_extension
from trnnm_cli.media.options import Encoding
from trnnm_cli.media.source import Written

if TYPE_CHECKING:
    from trnnm_cli.jobs.steps.restoration import Restoration


def inpaint(job: Job, listener: Listener) -> Report:
    started = time.perf_counter()
    recipe = job.recipe
    with ExitStack() as stack:
        source = open_source(job.input, recipe.limits, stack)
        path, format = job.target.settled(default_extension(source))
        guard = Guard([job.input, *recipe.companions])
        guard.claim(path, "the output")
        if job.skip_existing and identity(path) and not streams.is_stream(path):
            job.clean_up()
            return job.report(status="skipped", output=str(path), format=format)

        output = Output(job.target, source, recipe.encoding, stack)
        sidecar = _sidecar(output, guard) if job.report_beside and not streams.is_stream(path) else None
        preview = job.preview and Output(job.preview, None, Encoding(), stack)

        # The solvers take a second to load, which an early error or a skip need not wait for.
        from trnnm_cli.jobs.steps.restoration import Restoration

        restoration = Restoration(source, recipe, listener, stack)
        with closing(restoration.frames(format)) as frames:
            written = output.write(source, frames)
        drafts = []
        if preview:
            from trnnm_cli.jobs.steps.preview import draw_preview

            sheet = draw_preview(restoration)
            preview.write(sheet, sheet.frames())
            drafts.append(preview.draft)
        report = _report(job, restoration, path, format, written, time.perf_counter() - started)
        if sidecar:
            with writing(sidecar.destination):
                sidecar.path.write_text(f"{report.as_json()}\n")
            drafts.append(sidecar)
        # The output comes last, so that --skip-existing can take it as proof of the rest.
        publish(*drafts, output.draft)
    return report


def _sidecar(output: Output, guard: Guard) -> Draft:
    destination = report_beside(output.draft.destination)
    guard.claim(destination, "the report")
    check_file_place(destination)
    return Draft(output.draft.path.with_name("report.json"), destination)


def _report(
    job: Job, restoration: "Restoration", path: Path, format: str, written: Written, seconds: float
) -> Report:
    outcome = restoration.restorer.outcome
    return job.report(
        status="ok",
        output=streams.shown(path),
        format=format,
        lossy=written.lossy,
        height=restoration.source.height,
        width=restoration.source.width,
        frames=restoration.frame_count,
        found=restoration.finder.found,
        missing_rate=restoration.coverage.missing_rate,
        samples=restoration.coverage.samples,
        filled=outcome.filled,
        unfilled=outcome.unfilled,
        **restoration.scores,
        estimated_rse=outcome.estimated_rse,
        estimate_note=outcome.estimate_note,
        seconds=round(seconds, 3),
        warnings=(*restoration.warnings, *written.notes),
        details=dict(outcome.details),
    )
