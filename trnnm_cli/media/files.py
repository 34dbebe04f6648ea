"""Opens and writes files of any format."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Frame, Traits
from trnnm_cli.media.options import FORMATS, VIDEO_FORMATS, Encoding, Limits
from trnnm_cli.media.source import ArraySource, Source, Written


def open_media(path: Path, limits: Limits, *, name: str | None = None) -> Source:
    import imagecodecs

    name = name or str(path)
    try:
        with path.open("rb") as file:
            head = file.read(6)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    if head not in (b"\x93NUMPY", b"\x89PNG\r\n"):
        from trnnm_cli.media.video.reader import open_video

        return open_video(path, limits, name)
    format = "npy" if head == b"\x93NUMPY" else "png"
    samples = np.load(path) if format == "npy" else imagecodecs.png_decode(path.read_bytes())
    clip = samples if samples.ndim == 4 else np.atleast_3d(samples)[None]
    count, height, width, channels = clip.shape
    span = (np.iinfo(clip.dtype).min, np.iinfo(clip.dtype).max) if clip.dtype.kind in "iu" else None
    traits = Traits("grey" if channels < 3 else "rgb", format == "png" and channels in (2, 4), span)
    source = ArraySource(
        lambda: ((frame,) for frame in clip),
        traits,
        height=height,
        width=width,
        frame_count=count,
        is_clip=samples.ndim == 4,
        name=name,
    )
    source.path, source.format = path, format
    return source


def default_extension(source: Source) -> str:
    return ".mkv" if source.format in VIDEO_FORMATS else FORMATS[source.format][0]


def check_output(source: Source, format: str, encoding: Encoding) -> None:
    if format in VIDEO_FORMATS:
        from trnnm_cli.media.video.writer import check_video_output

        check_video_output(source, format, encoding)


def write_media(
    source: Source, frames: Iterable[Frame], path: Path, format: str, encoding: Encoding
) -> Written:
    if format in VIDEO_FORMATS:
        from trnnm_cli.media.video.writer import write_video

        return write_video(source, frames, path, format, encoding)
    import imagecodecs

    clip = np.stack([frame[0] for frame in frames])
    picture = clip[0, ..., 0] if clip.shape[3] == 1 else clip[0]
    if format == "npy":
        np.save(path, clip if source.is_clip else picture)
    else:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(picture)))
    return Written()
