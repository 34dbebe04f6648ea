"""Writes frames as video with the source's other tracks and tags, then reads it back to see what was lost."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path

import av
from av.stream import Stream
from av.video.reformatter import ColorRange

from trnnm_cli.core.frames import Frame
from trnnm_cli.errors import InputError, OutputError
from trnnm_cli.media.formats import Encoding, Limits
from trnnm_cli.media.source import Source, Written
from trnnm_cli.media.video.clock import MILLISECOND
from trnnm_cli.media.video.display import UNSPECIFIED, DisplayTags
from trnnm_cli.media.video.encoder import Encoder, EncodingPlan, check_encoder, make_plan
from trnnm_cli.media.video.ffmpeg import run_ffmpeg
from trnnm_cli.media.video.muxing import Tracks, content_tags, mux_command
from trnnm_cli.media.video.reader import VideoSource, is_cover, open_video

_SITING = re.compile(r"[( ](left|center|topleft|top|bottomleft|bottom)\)")


def check_video_output(source: Source, format: str, encoding: Encoding) -> None:
    check_encoder(make_plan(source, _first(source, source.frames()), format, encoding))


def write_video(
    source: Source, frames: Iterable[Frame], path: Path, format: str, encoding: Encoding
) -> Written:
    """Pipes the video to ffmpeg, which needs no second copy on disk and ends if this process is killed."""
    frames = iter(frames)
    first = _first(source, frames)
    plan = make_plan(source, first, format, encoding)
    if isinstance(source, VideoSource):
        plan = _with_siting_and_crop(plan, source)
    origin = round(plan.timeline.start(0) / plan.time_base) * plan.time_base
    command, tracks = mux_command(source, plan, origin, path)
    try:
        with run_ffmpeg(*command) as run:
            with closing(Encoder(plan, run)) as encoder:
                # Stays one frame behind the reader, since a frame ends only where the next one starts.
                for index, (frame, _) in enumerate(pairwise(chain([first], frames, [()]))):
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


def _timing_notes(plan: EncodingPlan, tracks: Tracks, origin: Fraction, error: Fraction) -> Iterator[str]:
    if error > MILLISECOND:
        yield f"frames moved by up to {float(error) * 1000:.0f} ms, to fit the clock of .{plan.format}"
    if plan.format == "avi" and origin and len(tracks.kept) > 1:
        yield f"AVI starts all tracks together, so it omits the {float(origin):.3f} s before the first frame"


def _losses(source: Source, plan: EncodingPlan, tracks: Tracks, path: Path) -> list[str]:
    try:
        output = open_video(path, Limits(scale=plan.height * plan.width))  # Any size that we wrote is fine.
    except InputError as error:
        raise OutputError(
            "the video came out unreadable; check the free space, or try another format"
        ) from error
    assert output is not None
    lost = list(lost_display(plan.display, output.display, is_yuv=plan.layout.colour == "yuv"))
    if isinstance(source, VideoSource):
        lost += lost_metadata(source, output, tracks.kept)
    return lost


def _with_siting_and_crop(plan: EncodingPlan, source: VideoSource) -> EncodingPlan:
    """Asks ffmpeg for the chroma siting and the container's crop, since PyAV reports neither."""
    with run_ffmpeg("-v", "verbose", *source.as_input()) as run:
        sections = run.wait().split("\n  Stream #0:")[1:]
    section = next((text for text in sections if re.match(rf"{source.stream_index}\D", text)), "")
    siting = _SITING.search(section.partition("\n")[0])
    if siting and plan.layout.is_subsampled:
        plan = replace(plan, chroma_siting=siting[1])
    if "Frame cropping:" in section:
        note = "the container's crop is not kept, so players show the whole frame"
        plan = replace(plan, notes=(*plan.notes, note))
    return plan


def lost_display(wanted: DisplayTags, found: DisplayTags, *, is_yuv: bool) -> Iterator[str]:
    colour_tags = (
        (wanted.primaries, found.primaries),
        (wanted.transfer, found.transfer),
        *([(wanted.colour_matrix, found.colour_matrix)] if is_yuv else []),
    )
    lost_range = is_yuv and wanted.colour_range == ColorRange.JPEG != found.colour_range
    if lost_range or any(tag not in (UNSPECIFIED, kept) for tag, kept in colour_tags):
        yield "colour tags"
    # WebM rounds the displayed width to a whole pixel.
    if not math.isclose(wanted.pixel_aspect or 1, found.pixel_aspect or 1, rel_tol=0.01):
        yield "aspect ratio"
    if wanted.first_field != found.first_field:
        yield "field order"
    if wanted.orientation != found.orientation:
        yield "rotation"
    if (wanted.mastering_display and not found.mastering_display) or (
        wanted.light_level and not found.light_level
    ):
        yield "HDR mastering data"
    yield from (extra for extra in wanted.extras if extra not in found.extras)


def lost_metadata(source: VideoSource, output: VideoSource, kept: list[int]) -> Iterator[str]:
    with source.container() as before, output.container() as after:
        if len(after.chapters()) < len(before.chapters()):
            yield "chapters"
        lost = _lost_tags(before.metadata, after.metadata)
        if any("timecode" in stream.metadata for stream in after.streams):
            lost.discard("timecode")  # It belongs to a track; only some readers show it for the file too.
        # Covers and attachments move to the end, and take their tags along or have none.
        old = [before.streams[index] for index in kept if _is_track(before.streams[index])]
        for track, copy in zip(old, filter(_is_track, after.streams), strict=False):
            lost |= _lost_tags(track.metadata, copy.metadata)
    if lost:
        yield f"tags ({', '.join(sorted(lost))})"


def _is_track(stream: Stream) -> bool:
    return stream.type in ("video", "audio", "subtitle") and not is_cover(stream)


def _lost_tags(before: Mapping[str, str], after: Mapping[str, str]) -> set[str]:
    """Returns the lost tags. One that was only renamed, as a track's title is in MP4, is not lost."""
    kept = content_tags(after)
    return {
        key for key, value in content_tags(before).items() if key not in kept and value not in kept.values()
    }
