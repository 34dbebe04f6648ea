"""Makes the preview of `trnnm inpaint`: a sheet of pictures, a page, or a batch's thumbnails."""

import io
from contextlib import ExitStack
from dataclasses import replace

from trnnm_cli.jobs.destinations import Destination
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.media_io import Output
from trnnm_cli.jobs.page.document import draft_page
from trnnm_cli.jobs.page.recorder import Budget, Recorder
from trnnm_cli.jobs.page.viewer import write_look
from trnnm_cli.jobs.preview import Example
from trnnm_cli.jobs.report import Report
from trnnm_cli.media.formats import Encoding
from trnnm_cli.pipeline.chunks import Chunk

THUMBNAIL = Budget(side=360, frames=(1, 1))


def preview_for(job: Job, run: FileRun, stack: ExitStack) -> "JobPage | JobSheet | None":
    if job.page:
        return JobPage(job, run, stack)
    return JobSheet(job.preview, run, stack) if job.preview else None


class JobSheet:
    """Draws the most damaged frame before and after, in one picture."""

    def __init__(self, destination: Destination, run: FileRun, stack: ExitStack) -> None:
        self._output = Output(destination, None, Encoding(), stack)
        self.draft, self._example = self._output.draft, Example(run)

    def add(self, chunk: Chunk) -> None:
        self._example.add(chunk)

    def finish(self, report: Report) -> Report:
        sheet = self._example.sheet(report)
        self._output.write(sheet, sheet.frames())
        return report


class JobPage:
    """Writes a job's page. In a batch, it adds thumbnails to the job's report instead."""

    def __init__(self, job: Job, run: FileRun, stack: ExitStack) -> None:
        self._job = job
        self.draft = draft_page(job.preview.path, stack) if job.preview else None
        self.recorder = Recorder(run, Budget() if self.draft else THUMBNAIL)

    def add(self, chunk: Chunk) -> None:
        self.recorder.add(chunk)

    def finish(self, report: Report) -> Report:
        job = self._job
        if self.draft:
            write_look(self.draft, self.recorder, job.input, job.options, job.page or {}, report.as_dict())
            return report
        thumbnails = []
        for picture in self.recorder.pictures():
            picture.save(file := io.BytesIO(), "JPEG", quality=85, subsampling=0)
            thumbnails.append(file.getvalue())
        return replace(report, thumbnails=tuple(thumbnails))
