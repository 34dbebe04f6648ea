"""Opens and writes pictures, arrays, folders of frames and videos."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from trnnm_cli.core.frames import Frame
from trnnm_cli.errors import UsageError
from trnnm_cli.media.arrays import SCIENCE_LIBRARIES, science_library
from trnnm_cli.media.convert import Conversion, is_video, lossless_format, write_image
from trnnm_cli.media.formats import (
    FORMATS,
    IMAGE_FORMATS,
    RAW_EXTENSIONS,
    VIDEO_FORMATS,
    WITHOUT_SIDECARS,
    Encoding,
    Limits,
    Selection,
    data_file,
    format_named,
)
from trnnm_cli.media.pipe import Pipe
from trnnm_cli.media.registry import open_image, sniff
from trnnm_cli.media.sequence import Sequence
from trnnm_cli.media.source import ImageFile, Source, Written, reading

_PIPED_PICTURES = ("png", "jpeg", "bmp", "pnm", "webp")
_PIPE_HEAD = 2048  # bytes that tell what a pipe holds


def open_media(
    path: Path, limits: Limits, *, name: str | None = None, selection: Selection | None = None
) -> Source:
    """Opens a file by its content and checks its header. A folder is opened as a sequence of frames."""
    path = data_file(path)
    name, selection = name or str(path), selection or Selection()
    with reading(name):
        is_folder = path.is_dir()
    if is_folder:
        return Sequence(path, limits, name, selection)
    format = sniff(path, name)
    if not selection.is_lenient:
        if selection.variable and format not in (*SCIENCE_LIBRARIES, "mat"):
            raise UsageError(f"{name} is not FITS, NetCDF, HDF5 or MATLAB; leave out --variable")
        if selection.axes and format not in (*WITHOUT_SIDECARS, "tiff"):
            raise UsageError(f"{name} says itself what its axes are; leave out --axes")
    if _may_be_video(path, format):
        from trnnm_cli.media.video.reader import open_video

        if video := open_video(path, limits, name):
            return video
    return open_image(format, path, limits, name, selection)


def open_pipe(pipe: Pipe, head: Path, limits: Limits, name: str) -> Source | None:
    """Opens a pipe as a video that is read once, or returns None if it needs seeking or holds no video."""
    while head.stat().st_size < _PIPE_HEAD and pipe.read(_PIPE_HEAD):
        pass
    if not _may_be_video(head, sniff(head, name)):
        return None
    from trnnm_cli.media.video.reader import open_video

    return open_video(head, limits, name, pipe)


def _may_be_video(path: Path, format: str | None) -> bool:
    """Pictures may lie end to end in a file that is not named like a single one."""
    if format in _PIPED_PICTURES:
        return format_named(path.suffix) not in IMAGE_FORMATS
    return format is None and path.suffix.lower() not in RAW_EXTENSIONS


def default_extension(source: Source) -> str:
    """Returns a lossless format's extension, preferring the source's own. It is empty for a folder."""
    if isinstance(source, ImageFile):
        return source.lossless_extension()
    if source.format == "image2pipe":
        return FORMATS[source.format][0]
    return ".mkv" if is_video(source) else FORMATS[lossless_format(source.sample_format)][0]


def check_output(source: Source, format: str, encoding: Encoding) -> None:
    """Raises, before any work, if the source cannot be written in this format."""
    if format in VIDEO_FORMATS and format != "image2pipe":
        from trnnm_cli.media.video.writer import check_video_output

        check_video_output(source, format, encoding)
    elif encoding != Encoding():
        raise UsageError("--codec and --crf apply only to video; leave them out, or write .mkv or .mp4")
    elif format not in (source.format, "image2pipe"):
        if format in SCIENCE_LIBRARIES:
            science_library(SCIENCE_LIBRARIES[format], IMAGE_FORMATS[format].label)
        Conversion(source, _frame_format(source) if format == "sequence" else format)


def write_media(
    source: Source,
    frames: Iterable[Frame],
    path: Path,
    format: str,
    encoding: Encoding,
    stream: BinaryIO | None = None,
) -> Written:
    """Writes `frames` in place of the source's, with as much of its metadata as the format holds.

    With a `stream`, one of the `STREAMED_FORMATS` is sent there frame by frame, and `path` is only scratch.
    """
    if format == "image2pipe":
        conversion = Conversion(source, _streamed_format(source), as_stream=True)
        with stream or path.open("wb") as file:
            return conversion.write_each(frames, path.with_name("pictures"), file)
    if format in VIDEO_FORMATS:
        from trnnm_cli.media.video.writer import write_video

        return write_video(source, frames, path, format, encoding, stream)
    if format == "sequence" and source.format != format:
        return Conversion(source, _frame_format(source)).write_each(frames, path)
    return write_image(source, frames, path, format)


def _streamed_format(source: Source) -> str:
    """Chooses the format of each picture in a stream: the source's own if that is lossless, or else PNG."""
    if source.format != "image2pipe":
        return "png"
    with source.path.open("rb") as file:
        return {b"B": "bmp", b"P": "pnm"}.get(file.read(1), "png")


def _frame_format(source: Source) -> str:
    return "png" if is_video(source) else lossless_format(source.sample_format)
