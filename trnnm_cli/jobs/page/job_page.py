"""What `trnnm inpaint` does for a page."""

import io
from contextlib import ExitStack
from dataclasses import replace

from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.page.document import draft_page
from trnnm_cli.jobs.page.recorder import Budget, Recorder
from trnnm_cli.jobs.page.viewer import write_look
from trnnm_cli.jobs.report import Report
from trnnm_cli.media.source import Source

THUMBNAIL = Budget(side=360, frames=(2, 2))


class JobPage:
    """A job's part in a page: the whole of it, or in a batch the thumbnails."""

    def __init__(self, job: Job, source: Source, stack: ExitStack) -> None:
        self._job = job
        self.draft = draft_page(job.preview.path, stack) if job.preview else None
        self.recorder = Recorder(source, job.options.mask, Budget() if self.draft else THUMBNAIL)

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
