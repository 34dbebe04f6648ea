"""A file's way from input to output."""

import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from trnnm_cli.core.options import Progress
from trnnm_cli.core.prefetch import ahead, frames_ahead
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import Draft, publish, writing
from trnnm_cli.jobs.destinations import Guard, check_file_place, identity, report_beside
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.media_io import Output, as_mask_files, open_masks, open_reference, open_source
from trnnm_cli.jobs.report import Report
from trnnm_cli.jobs.scoring import Scorer
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.media.convert import is_video
from trnnm_cli.media.files import default_extension
from trnnm_cli.media.formats import Encoding
from trnnm_cli.media.source import ImageFile, Written

if TYPE_CHECKING:
    from trnnm_cli.restore.restorer import Restorer

Item = TypeVar("Item")


def restore_file(job: Job, progress: Progress) -> Report:
    """Read, mask, restore, write, report. The stages are generators, so a clip streams through them."""
    started, options = time.perf_counter(), job.options
    with ExitStack() as stack:
        # Read, and refuse what cannot be written before any work.
        source = open_source(job.input, options.limits, stack, options.selection)
        path, format = job.output.settled(default_extension(source))
        guard = Guard([job.input, *options.side_inputs])
        guard.claim(path, "the output")
        if job.skip_existing and identity(path) and not streams.is_stream(path):
            job.clean_up()
            return job.report(status="skipped", output=str(path), format=format)
        output = Output(job.output, source, options.encoding, stack)
        report_draft = _report_draft(output, guard) if job.report_beside else None
        preview = page = None
        if job.page:
            from trnnm_cli.jobs.page.job_page import JobPage

            page = JobPage(job, source, stack)
        elif job.preview:
            preview = Output(job.preview, None, Encoding(), stack)
        masks = open_masks(options, source, stack)
        truth = source if options.mask.simulated else open_reference(options, source, stack)

        # The solvers take a while to load, which an early error or a skip need not wait for.
        from trnnm_cli.jobs.blockwise import BlockRun, suits_blocks
        from trnnm_cli.restore.restorer import Restorer
        from trnnm_cli.restore.stripe_hint import hinting

        if isinstance(source, ImageFile) and source.is_large and suits_blocks(source, job, format, masks):
            blocks = BlockRun(source, options, masks, output, stack)
            written = blocks.run(progress)
            report = _report(job, output, written, blocks.finder, blocks.restorer, blocks.scorer, started)
            return _published(report, report_draft, output)

        def overlapped(stage: Iterable[Item], count: int | None = None) -> Iterable[Item]:
            if not is_video(source) or options.method.threads == 1:
                return stage
            count = count or frames_ahead(source.height, source.width)
            return stack.enter_context(closing(ahead(stage, count)))

        # Mask.
        new_finder = partial(GapFinder, options.mask, source.sample_format, as_mask_files(masks, source))
        finder, scorer = new_finder(expects_gaps=not options.destriping.destripe), Scorer(source, truth)
        marked = overlapped(
            page.recorder.marked(finder) if page else finder.mark(overlapped(source.frames(), 2))
        )

        # Restore.
        destriper = None
        if options.destriping.destripe:
            from trnnm_cli.restore.destriper import Destriper

            destriper = Destriper(options.destriping, source.sample_format, simulated=options.mask.simulated)
            marked = destriper.even_out(marked)
        elif options.mask.kind == "auto":
            marked = hinting(marked, finder.warnings)
        restorer = Restorer(options.method, source.sample_format, progress, source.frame_count)
        restored = restorer.restore(scorer.withhold_truth(marked), lambda: new_finder().mark(source.frames()))
        stack.enter_context(closing(restored))
        frames = scorer.score(
            source.quantise(frame, index, format) for index, frame in enumerate(overlapped(restored))
        )
        frames = page.recorder.restored(frames) if page else frames

        # Write. A picture is finished before its writer starts.
        written = output.write(source, frames if source.is_clip else list(frames))
        if preview:
            from trnnm_cli.jobs.preview import draw_preview

            sheet = draw_preview(scorer, options.method.method, destriper.example if destriper else None)
            preview.write(sheet, sheet.frames())

        # Report.
        report = _report(job, output, written, finder, restorer, scorer, started)
        report = replace(report, **destriper.details) if destriper else report
        report, look = page.finish(report) if page else report, page or preview
        return _published(report, report_draft, output, look.draft if look else None)


def _report_draft(output: Output, guard: Guard) -> Draft | None:
    if streams.is_stream(output.draft.destination):
        return None
    destination = report_beside(output.draft.destination)
    guard.claim(destination, "the report")
    check_file_place(destination)
    return Draft(output.draft.path.with_name("report.json"), destination)


def _report(
    job: Job,
    output: Output,
    written: Written,
    finder: GapFinder,
    restorer: "Restorer",
    scorer: Scorer,
    started: float,
) -> Report:
    source = scorer.source
    estimated_rse, estimate_note = restorer.estimated_rse()
    return job.report(
        status="ok",
        output=streams.shown(output.draft.destination),
        format=output.format,
        lossy=written.lossy,
        height=source.height,
        width=source.width,
        frames=scorer.frame_count,
        found=finder.found,
        damage=finder.damage,
        missing_rate=scorer.coverage.missing_rate,
        samples=restorer.samples,
        filled=restorer.filled,
        unfilled=restorer.unfilled,
        changed=scorer.changed,
        **scorer.scores,
        estimated_rse=estimated_rse,
        estimate_note=estimate_note,
        seconds=round(time.perf_counter() - started, 3),
        warnings=(*source.warnings, *finder.warnings, *restorer.warnings, *written.notes),
        details=restorer.details,
    )


def _published(
    report: Report, report_draft: Draft | None, output: Output, preview: Draft | None = None
) -> Report:
    if report_draft:
        with writing(report_draft.destination):
            report_draft.path.write_bytes(f"{report.as_json()}\n".encode())
    # The output comes last, so that --skip-existing can take it as proof of the rest.
    publish(*filter(None, [preview, report_draft]), *output.drafts)
    return report
