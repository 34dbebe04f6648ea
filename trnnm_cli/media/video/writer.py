"""Writes frames as video with the source's other tracks and tags, then reads it back to see what was lost."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path
from typing import BinaryIO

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
from trnnm_cli.media.video.y4m import write_y4m

_SITING = re.compile(r"[( ](left|center|topleft|top|bottomleft|bottom)\)")


def check_video_output(source: Source, format: str, encoding: Encoding) -> None:
    check_encoder(make_plan(source, format, encoding))


def write_video(
    source: Source,
    frames: Iterable[Frame],
    path: Path,
    format: str,
    encoding: Encoding,
    stream: BinaryIO | None = None,
) -> Written:
    """Writes the video to `path`, or sends it to `stream` as it comes and uses `path` as scratch."""
    shared = _shared_container(source, is_sent=stream is not None) if format != "y4m" else None
    if not (first := next(frames := iter(frames), None)):  # Reading it also settles the plan's start.
        raise InputError(f"{source.name} has no frames; give a picture or a clip")
    frames = chain([first], frames)
    plan = replace(make_plan(source, format, encoding), shared_container=shared)
    if isinstance(source, VideoSource):
        plan = _with_siting_and_crop(plan, source)
    if format == "y4m":
        with stream or path.open("wb") as file:
            tracks, timing_error = Tracks(), write_y4m(plan, frames, file)
        lost = _lost_in_y4m(source, plan)
    else:
        tracks, timing_error = _mux(source, plan, frames, path, stream)
        lost = _losses(source, plan, tracks, path)
    notes = [*plan.notes, *tracks.notes, *_timing_notes(plan, tracks, timing_error)]
    if lost:
        notes.append(f"not kept in .{format}: {', '.join(lost)}")
    is_exact = plan.codec.is_lossless and (format != "y4m" or plan.layout == plan.source_layout)
    return Written(not is_exact, tuple(f"{note[0].upper()}{note[1:]}." for note in notes))


def _shared_container(source: Source, *, is_sent: bool) -> str | None:
    """Has the reader keep the packets of any other tracks if ffmpeg cannot copy them from the file.

    Returns a container that can hold them. MPEG-TS lacks a header for AAC, which a sent output needs.
    """
    if not (isinstance(source, VideoSource) and (source.pipe or (is_sent and source.demuxer == "mpegts"))):
        return None
    with source.container() as container:
        if len(container.streams) == 1:
            return None
    source.keep_other_packets()
    return "matroska" if source.demuxer == "matroska" else "nut"


def _mux(
    source: Source, plan: EncodingPlan, frames: Iterator[Frame], path: Path, stream: BinaryIO | None
) -> tuple[Tracks, Fraction]:
    """Pipes the video to ffmpeg, which needs no second copy on disk and ends if this process is killed."""
    piped = source if isinstance(source, VideoSource) and plan.shared_container else None
    origin = Fraction(0) if piped else plan.start
    command, tracks = mux_command(source, plan, origin, path, is_sent=stream is not None)
    try:
        with run_ffmpeg(*command, stdout=stream) as run:
            with closing(Encoder(plan, run, plan.start - origin)) as encoder:
                for track in tracks.shared:
                    assert piped
                    with piped.container() as container:
                        encoder.add_track(container, track)
                # Stays one frame behind the reader, since a frame ends only where the next one starts.
                for index, (frame, following) in enumerate(pairwise(chain(frames, [()]))):
                    start, end = plan.timeline.start(index), plan.timeline.start(index + 1)
                    encoder.encode(frame, start - origin, end - origin)
                    encoder.copy(piped.other_packets(index if following else math.inf) if piped else ())
                    if run.has_stopped:
                        break
                encoder.flush()
            run.finish()
    except av.FFmpegError as error:
        raise OutputError(
            f"{plan.codec.name} could not encode {source.name} ({error.strerror}); try another --codec"
        ) from error
    if count := encoder.refused_packets:
        tracks.notes.append(f"the other tracks lose {count:,} of their packets, which were out of order")
    return tracks, encoder.timing_error


def _timing_notes(plan: EncodingPlan, tracks: Tracks, error: Fraction) -> Iterator[str]:
    origin = plan.start
    if error > MILLISECOND:
        yield f"frames moved by up to {float(error) * 1000:.0f} ms, to fit the clock of .{plan.format}"
    if plan.format == "avi" and origin and len(tracks.kept) > 1:
        yield f"AVI starts all tracks together, so it omits the {float(origin):.3f} s before the first frame"


def _lost_in_y4m(source: Source, plan: EncodingPlan) -> list[str]:
    wanted = plan.display
    kept = DisplayTags(
        colour_range=wanted.colour_range, pixel_aspect=wanted.pixel_aspect, field_order=wanted.field_order
    )
    lost = list(_lost_display(plan, kept))
    if isinstance(source, VideoSource):
        with source.container() as container:
            others = {"other tracks": list(container.streams)[1:], "chapters": container.chapters()}
            lost += [name for name, items in others.items() if items]
            lost += ["tags"] * bool(content_tags(container.metadata))
    return lost


def _losses(source: Source, plan: EncodingPlan, tracks: Tracks, path: Path) -> list[str]:
    try:
        output = open_video(path, Limits(scale=plan.height * plan.width))  # Any size that we wrote is fine.
    except InputError as error:
        raise OutputError(
            "the video came out unreadable; check the free space, or try another format"
        ) from error
    assert output is not None
    lost = list(_lost_display(plan, output.display))
    if isinstance(source, VideoSource):
        lost += _lost_metadata(source, output, tracks.kept)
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


def _lost_display(plan: EncodingPlan, found: DisplayTags) -> Iterator[str]:
    wanted, is_yuv = plan.display, plan.layout.colour == "yuv"
    colour_tags = [(wanted.primaries, found.primaries), (wanted.transfer, found.transfer)]
    colour_tags += [(wanted.colour_matrix, found.colour_matrix)] if is_yuv else []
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


def _lost_metadata(source: VideoSource, output: VideoSource, kept: list[int]) -> Iterator[str]:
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
