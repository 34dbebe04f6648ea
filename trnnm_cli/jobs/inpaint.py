"""Restores one file: opens it, runs the pipeline, and writes the output, the preview and the report."""

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from trnnm_cli.core.options import Progress
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import Draft, publish, writing
from trnnm_cli.jobs.destinations import Guard, check_file_place, identity, report_beside
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.media_io import Output, open_source
from trnnm_cli.jobs.report import Report
from trnnm_cli.media.files import default_extension
from trnnm_cli.media.formats import VIDEO_FORMATS, Selection
from trnnm_cli.media.source import Written

if TYPE_CHECKING:
    from trnnm_cli.jobs.file_run import FileRun
    from trnnm_cli.jobs.scoring import Scorer
    from trnnm_cli.pipeline.sinks import Coverage


def restore_file(job: Job, progress: Progress) -> Report:
    """Runs one job. The stages are generators, so a clip streams through them."""
    started, options = time.perf_counter(), job.options
    with ExitStack() as stack:
        # Refuse what cannot be written before doing any work.
        once = job.output.format in (None, "sequence", *VIDEO_FORMATS) and options.selection == Selection()
        source = open_source(job.input, options.limits, stack, options.selection, once=once)
        path, format = job.output.settled(default_extension(source))
        guard = Guard([job.input, *options.side_inputs])
        guard.claim(path, "the output")
        if job.skip_existing and identity(path) and not streams.is_stream(path):
            job.clean_up()
            return job.report(status="skipped", output=str(path), format=format)
        output = Output(job.output, source, options.encoding, stack)
        report_draft = _report_draft(output, guard) if job.report_beside else None

        # The solvers take a while to load, which an early error or a skip need not wait for.
        from trnnm_cli.jobs.file_run import FileRun, restored_samples
        from trnnm_cli.jobs.scoring import Scorer
        from trnnm_cli.jobs.warm_up import start_helpers
        from trnnm_cli.pipeline.sinks import Coverage, feeding
        from trnnm_cli.solvers.compiled import before_compiling

        errors = preview = None
        if job.uncertainty:
            from trnnm_cli.jobs.error_output import ErrorOutput

            errors = ErrorOutput(job.uncertainty, source, guard, stack)
        options = replace(options, method=replace(options.method, uncertainty=errors is not None))
        if options.mask.kind == "auto" and options.method.threads is None:
            stack.enter_context(before_compiling(partial(start_helpers, stack.enter_context(ExitStack()))))
        run = FileRun(source, options, progress, stack, output)
        if job.page or job.preview:
            from trnnm_cli.jobs.page.job_page import preview_for

            preview = preview_for(job, run, stack)
        coverage, scorer = Coverage(source.sample_format), Scorer(run)
        chunks = feeding(run.restored(format), coverage, scorer, preview, errors)
        written = run.write(chunks, partial(restored_samples, source))
        if errors:
            written = replace(written, notes=(*written.notes, *errors.write()))

        report = _report(job, run, output, written, coverage, scorer, started)
        report = preview.finish(report) if preview else report
        extras = [preview.draft if preview else None, *(errors.output.drafts if errors else ())]
        return _published(report, report_draft, output, extras)


def _report_draft(output: Output, guard: Guard) -> Draft | None:
    if streams.is_stream(output.draft.destination):
        return None
    destination = report_beside(output.draft.destination)
    guard.claim(destination, "the report")
    check_file_place(destination)
    return Draft(output.draft.path.with_name("report.json"), destination)


def _report(
    job: Job,
    run: "FileRun",
    output: Output,
    written: Written,
    coverage: "Coverage",
    scorer: "Scorer",
    started: float,
) -> Report:
    pipeline = run.pipeline
    restorer, destriper = pipeline.process.restorer, pipeline.process.destriper
    estimate = restorer.estimated_error(pipeline.filled)
    return job.report(
        status="ok",
        output=streams.shown(output.draft.destination),
        format=output.format,
        lossy=written.lossy,
        height=run.source.height,
        width=run.source.width,
        frames=pipeline.log.frames,
        axes=run.source.axis_roles,
        cuts=pipeline.cuts,
        found=pipeline.log.found,
        damage=pipeline.log.entries(),
        missing_rate=coverage.missing_rate,
        samples=pipeline.samples,
        filled=pipeline.filled,
        unfilled=pipeline.unfilled,
        textured=pipeline.textured,
        changed=coverage.changed,
        **(destriper.details if destriper else {}),
        **scorer.scores,
        estimated_rse=estimate.rse,
        estimated_rmse=estimate.rmse,
        units=run.source.sample_format.units,
        estimate_note=estimate.note,
        seconds=round(time.perf_counter() - started, 3),
        warnings=(*run.warnings, *pipeline.process.warnings, *written.notes),
        details=restorer.details,
    )


def _published(
    report: Report, report_draft: Draft | None, output: Output, extras: list[Draft | None]
) -> Report:
    if report_draft:
        with writing(report_draft.destination):
            report_draft.path.write_bytes(f"{report.as_json()}\n".encode())
    # The output comes last, so that --skip-existing can take it as proof of the rest.
    publish(*filter(None, [*extras, report_draft]), *output.drafts)
    return report
