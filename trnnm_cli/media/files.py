"""Opens and writes pictures, arrays, folders of frames and videos."""

from collections.abc import Iterable
from pathlib import Path

from trnnm_cli.core.frames import Frame
from trnnm_cli.errors import UsageError
from trnnm_cli.media.arrays import SCIENCE_LIBRARIES, science_library
from trnnm_cli.media.convert import Conversion, is_video, lossless_format, peek, write_image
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
)
from trnnm_cli.media.registry import open_image, sniff
from trnnm_cli.media.sequence import Sequence
from trnnm_cli.media.source import ImageFile, Source, Written, reading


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
    if format is None and path.suffix.lower() not in RAW_EXTENSIONS:
        from trnnm_cli.media.video.reader import open_video

        if video := open_video(path, limits, name):
            return video
    return open_image(format, path, limits, name, selection)


def default_extension(source: Source) -> str:
    """Returns a lossless format's extension, preferring the source's own. It is empty for a folder."""
    if isinstance(source, ImageFile):
        return source.lossless_extension()
    return ".mkv" if is_video(source) else FORMATS[lossless_format(source.sample_format)][0]


def check_output(source: Source, format: str, encoding: Encoding) -> None:
    """Raises, before any work, if the source cannot be written in this format."""
    if format in VIDEO_FORMATS:
        from trnnm_cli.media.video.writer import check_video_output

        check_video_output(source, format, encoding)
    elif encoding != Encoding():
        raise UsageError("--codec and --crf apply only to video; leave them out, or write .mkv or .mp4")
    elif format != source.format:
        if format in SCIENCE_LIBRARIES:
            science_library(SCIENCE_LIBRARIES[format], IMAGE_FORMATS[format].label)
        Conversion(source, _frame_format(source) if format == "sequence" else format)


def write_media(
    source: Source, frames: Iterable[Frame], path: Path, format: str, encoding: Encoding
) -> Written:
    """Writes `frames` in place of the source's, with as much of its metadata as the format holds."""
    if format in VIDEO_FORMATS:
        from trnnm_cli.media.video.writer import write_video

        return write_video(source, frames, path, format, encoding)
    if format == "sequence" and source.format != format:
        first, every = peek(frames)
        conversion = Conversion(source, _frame_format(source), first)
        return conversion.write_each(every, path, FORMATS[conversion.format][0])
    return write_image(source, frames, path, format)


def _frame_format(source: Source) -> str:
    return "png" if is_video(source) else lossless_format(source.sample_format)
