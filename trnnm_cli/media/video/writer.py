"""Writes frames as video, with everything else that the source had."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from fractions import Fraction
from pathlib import Path

import av

from trnnm_cli.errors import InputError, OutputError
from trnnm_cli.frames import Frame
from trnnm_cli.media.options import Encoding, Limits
from trnnm_cli.media.source import Source, Written
from trnnm_cli.media.video.encoder import Encoder, check_encoder
from trnnm_cli.media.video.ffmpeg import run_ffmpeg
from trnnm_cli.media.video.losses import lost_look, lost_metadata
from trnnm_cli.media.video.muxing import mux_command
from trnnm_cli.media.video.plan import Plan, make_plan
from trnnm_cli.media.video.reader import VideoSource, open_video
from trnnm_cli.media.video.timeline import MILLISECOND
from trnnm_cli.media.video.tracks import Tracks
from trnnm_cli.media.video.unexposed import with_unexposed


def check_video_output(source: Source, format: str, encoding: Encoding) -> None:
    check_encoder(make_plan(source, _first(source, source.frames()), format, encoding))


def write_video(
    source: Source, frames: Iterable[Frame], path: Path, format: str, encoding: Encoding
) -> Written:
    """Streams to ffmpeg through a pipe, so it needs no second copy on disk and ends if we are killed."""
    frames = iter(frames)
    first = _first(source, frames)
    plan = make_plan(source, first, format, encoding)
    if isinstance(source, VideoSource):
        plan = with_unexposed(plan, source)
    origin = round(plan.timeline.start(0) / plan.time_base) * plan.time_base
    command, tracks = mux_command(source, plan, origin, path)
    try:
        with run_ffmpeg(*command) as run:
            with closing(Encoder(plan, run)) as encoder:
                for index, frame in enumerate(_in_step(first, frames)):
                    start, end = plan.timeline.start(index), plan.timeline.start(index + 1)
                    encoder.encode(frame, start - origin, end - origin)
                    if run.has_stopped:
                        break
                encoder.flush()
            run.finish()
    except av.FFmpegError as error:
        raise OutputError(
            f"{plan.codec.name} could not encode {source.name} ({error.strerror}); try another --codec"
        ) from error
    notes = [*plan.notes, *tracks.notes, *_timing_notes(plan, tracks, origin, encoder.timing_error)]
    if lost := _losses(source, plan, tracks, path):
        notes.append(f"not kept in .{format}: {', '.join(lost)}")
    return Written(not plan.codec.is_lossless, tuple(f"{note[0].upper()}{note[1:]}." for note in notes))


def _first(source: Source, frames: Iterator[Frame]) -> Frame:
    for frame in frames:
        return frame
    raise InputError(f"{source.name} has no frames; give a picture or a clip")


def _in_step(first: Frame, rest: Iterator[Frame]) -> Iterator[Frame]:
    """Stays one frame behind the reader, since a frame ends only where the next one starts."""
    previous = first
    for frame in rest:
        yield previous
        previous = frame
    yield previous


def _timing_notes(plan: Plan, tracks: Tracks, origin: Fraction, error: Fraction) -> Iterator[str]:
    if error > MILLISECOND:
        yield f"frames moved by up to {float(error) * 1000:.0f} ms, to fit the clock of .{plan.format}"
    if plan.format == "avi" and origin and len(tracks.kept) > 1:
        yield f"AVI starts all tracks together, so it omits the {float(origin):.3f} s before the first frame"


def _losses(source: Source, plan: Plan, tracks: Tracks, path: Path) -> list[str]:
    try:
        output = open_video(path, Limits(scale=plan.height * plan.width))  # Any size that we wrote is fine.
    except InputError as error:
        raise OutputError(
            "the video came out unreadable; check the free space, or try another format"
        ) from error
    lost = list(lost_look(plan.look, output.look, is_yuv=plan.layout.colour == "yuv"))
    if isinstance(source, VideoSource):
        lost += lost_metadata(source, output, tracks.kept)
    return lost
