"""A picture or clip on its way to its target."""

from collections.abc import Iterable
from contextlib import ExitStack

from trnnm_cli.frames import Frame
from trnnm_cli.jobs.files.scratch import Draft, scratch_for, writing
from trnnm_cli.jobs.files.target import Target, check_file_place, check_folder_place, usual_extension
from trnnm_cli.media.files import check_output, default_extension, write_media
from trnnm_cli.media.options import Encoding, format_named
from trnnm_cli.media.source import Source, Written


class Output:
    """Making one checks that it can be written. Its draft lasts until `stack` closes."""

    def __init__(self, target: Target, source: Source | None, encoding: Encoding, stack: ExitStack) -> None:
        """`source` is None for a picture that is yet to be drawn."""
        default = default_extension(source) if source else ".png"
        path, self.format = target.settled(default)
        self._encoding = encoding
        if source:
            check_output(source, self.format, encoding)
        target.prepare()
        if source and self.format == "sequence":
            check_folder_place(path, source.path)
        else:
            check_file_place(path)
        # One format may have several extensions with a meaning of their own, as .pgm and .ppm do.
        fitting = (text for text in (path.suffix.lower(), default) if format_named(text) == self.format)
        extension = next(fitting, usual_extension(self.format))
        self.draft = Draft(stack.enter_context(scratch_for(target.path, path)) / f"draft{extension}", path)

    def write(self, source: Source, frames: Iterable[Frame]) -> Written:
        with writing(self.draft.destination):
            return write_media(source, frames, self.draft.path, self.format, self._encoding)
