"""Collects the standard errors of a run, and drafts the file that `--uncertainty` names."""

from contextlib import ExitStack
from dataclasses import replace

from trnnm_cli.errors import InputError
from trnnm_cli.jobs.atomic import writing
from trnnm_cli.jobs.destinations import Destination, Guard
from trnnm_cli.jobs.media_io import Output
from trnnm_cli.media.areas import Spool
from trnnm_cli.media.error_file import error_format, write_errors
from trnnm_cli.media.formats import Encoding, usual_extension
from trnnm_cli.media.raster import Scratch
from trnnm_cli.media.source import Source
from trnnm_cli.pipeline.chunks import Chunk


class ErrorOutput:
    """A sink that keeps the errors on disk until the run ends. Making one checks that they can be written."""

    def __init__(self, destination: Destination, source: Source, guard: Guard, stack: ExitStack) -> None:
        path, format = destination.settled(usual_extension(error_format(source, destination.format)))
        guard.claim(path, "the uncertainty")
        self._source = source
        self.output = Output(replace(destination, path=path, format=format), None, Encoding(), stack)
        self._spool = Spool(Scratch(self.output.draft.path.parent), (source.height, source.width))

    def add(self, chunk: Chunk) -> None:
        assert chunk.error is not None
        if not chunk.block and chunk.error.shape[:2] != self._spool.size:
            raise InputError(f"the frames of {self._source.name} change in size; leave out --uncertainty")
        with writing(self.output.draft.destination):
            self._spool.write(chunk.index, chunk.area, chunk.error)

    def write(self) -> tuple[str, ...]:
        """Returns notes on what the format could not hold."""
        output = self.output
        with writing(output.draft.destination):
            written = write_errors(self._spool, self._source, output.draft.path, output.format)
            return output.with_sidecars(written).notes
