"""Builds the ffmpeg command that joins restored video to the source's audio, subtitles, chapters and tags."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from av import AudioStream
from av.container import InputContainer
from av.stream import Disposition, Stream

from trnnm_cli.media.source import Source
from trnnm_cli.media.video.encoder import EncodingPlan
from trnnm_cli.media.video.reader import VideoSource, file_url, is_cover

_PCM = {"pcm_u8", "pcm_s16le", "pcm_s24le", "pcm_s32le", "pcm_f32le", "pcm_f64le", "pcm_alaw", "pcm_mulaw"}
_BIG_PCM = {"pcm_s16be", "pcm_s24be", "pcm_s32be"}
_COMMON = {"aac", "ac3", "mp3"}
_MORE_IN_MATROSKA = {"alac", "dts", "eac3", "flac", "mp2", "opus", "truehd", "tta", "vorbis", "wavpack"}
_TEXT = {"ass", "mov_text", "ssa", "subrip", "text", "webvtt"}

# What players expect in each container, and what the rest is converted to. A source's own container
# takes all of its tracks back.
_AUDIO = {
    "mkv": (_COMMON | _PCM | _BIG_PCM | _MORE_IN_MATROSKA, "flac"),
    "mp4": (_COMMON | {"alac", "eac3", "flac", "opus"}, "aac"),
    "mov": (_COMMON | _PCM | _BIG_PCM | {"alac", "eac3"}, "aac"),
    "avi": (_PCM | {"ac3", "mp2", "mp3"}, "pcm_s16le"),
    "nut": (_COMMON | _PCM | _BIG_PCM | {"dts", "eac3", "flac", "mp2", "opus", "vorbis", "wavpack"}, "flac"),
    "webm": ({"opus", "vorbis"}, "libopus"),
}
_SUBTITLES = {
    "mkv": ({"ass", "dvb_subtitle", "dvd_subtitle", "hdmv_pgs_subtitle", "subrip", "webvtt"}, "srt"),
    "mp4": ({"mov_text"}, "mov_text"),
    "mov": ({"mov_text"}, "mov_text"),
    "avi": (set(), None),
    "nut": ({"dvb_subtitle", "dvd_subtitle", "text"}, "text"),
    "webm": ({"webvtt"}, "webvtt"),
}
_AUDIO_FILTERS = {
    "libopus": "aformat=channel_layouts=mono|stereo|3.0|quad|5.0|5.1|6.1|7.1",  # Opus takes no others.
    "pcm_s16le": "aresample=async=1:first_pts=0",  # AVI has no start times, so pad or cut to stay in sync.
}
_PAD_GAPS = "aresample=async=1:min_hard_comp=0.01"
_INTERLEAVED_FRAMES = 12  # A sent frame waits at most this long for the sound or subtitle that goes with it.
_UNNOTICED_DELAY = 0.03  # Seconds.
_STALE_VIDEO_TAGS = ("ALPHA_MODE", "BPS", "ENCODER", "NUMBER_OF_BYTES", "_STATISTICS_")
# The tags that have a place of their own in MP4. Any other makes all of them go into a list that
# fewer players read, and that has no room for a cover.
_MP4_TAGS = {
    *("album", "album_artist", "artist", "comment", "composer", "copyright", "creation_time", "date"),
    *("description", "episode_id", "genre", "grouping", "keywords", "location", "location-eng", "lyrics"),
    *("network", "show", "synopsis", "timecode", "title", "track"),
}
# Tags that describe the file's own encoding, not its content.
_TECHNICAL_TAGS = (
    *("alpha_mode", "bps", "compatible_brands", "duration", "encoder", "handler_name", "major_brand"),
    *("creation_time", "minor_version", "number_of_", "software", "vendor_id", "_statistics_"),
)


@dataclass
class Tracks:
    """Collects the options for an ffmpeg whose input 0 is the restored video and input 1 the source."""

    options: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)
    """The source's index of each track in the output."""
    video: int = 0
    """The restored track's index in the output."""
    is_shared: bool = False
    """Whether the other tracks follow the video in input 0, so that input 1 gives only their tags."""
    shared: list[int] = field(default_factory=list)
    """The source's index of each such track."""


def carry_tracks(source: VideoSource, plan: EncodingPlan, scratch: Path) -> Tracks:
    format = plan.format
    tracks = Tracks(["-map_metadata", "1", "-map_chapters", "1"], is_shared=bool(plan.shared_container))
    with source.container() as container:
        if created := container.metadata.get("creation_time"):  # ffmpeg drops it unless it is given.
            tracks.options += ["-metadata", f"creation_time={created}"]
        covers = []
        # Matroska wants attachments after all the other tracks.
        for stream in sorted(container.streams, key=lambda stream: stream.type == "attachment"):
            if stream.index == source.stream_index:
                _add_restored(tracks, stream)
            elif is_cover(stream) and format == "mkv":
                covers.append(stream)
            elif stream.type != "data" or not _is_rebuilt(stream, container):
                _add_other(tracks, stream, source, format)
        for number, cover in enumerate(covers):
            _attach(tracks, cover, container, len(tracks.kept) + number, scratch)
    return tracks


def _add(tracks: Tracks, stream: Stream, origin: str, codec: str) -> int:
    index = len(tracks.kept)
    tracks.kept.append(stream.index)
    flags = "+".join(str(flag.name) for flag in Disposition if stream.disposition & flag)
    tracks.options += ["-map", origin, f"-c:{index}", codec, f"-disposition:{index}", flags or "0"]
    tracks.options += [f"-map_metadata:s:{index}", f"1:s:{stream.index}"]
    if "name" in stream.metadata and "title" not in stream.metadata:
        # ffmpeg reads an MP4 track's title under one key and writes it from another.
        tracks.options += [f"-metadata:s:{index}", f"title={stream.metadata['name']}"]
    return index


def _add_restored(tracks: Tracks, stream: Stream) -> None:
    tracks.video = _add(tracks, stream, "0:0", "copy")
    for key in stream.metadata:
        if key.upper().startswith(_STALE_VIDEO_TAGS):
            tracks.options += [f"-metadata:s:{tracks.video}", f"{key}="]


def _add_other(tracks: Tracks, stream: Stream, source: VideoSource, format: str) -> None:
    name = stream.codec_context.codec.canonical_name if stream.codec_context else None
    kind = "cover picture" if is_cover(stream) else stream.type
    label = f"track {stream.index} ({', '.join(filter(None, (kind, name)))})"
    codec = _codec_for(stream, name, format, same_container=source.has_container(format))
    is_sound = codec is not None and stream.type == "audio"
    has_gaps = is_sound and source.clock is not None and source.clock.has_losses(stream.index)
    if has_gaps or (is_sound and format == "avi" and not _starts_with_video(stream, source)):
        codec = _AUDIO[format][1]
    if codec is None:
        tracks.notes.append(f"{label} is left out, as it cannot be carried into .{format}")
        return
    origin = f"1:{stream.index}"
    if tracks.is_shared and stream.type != "attachment" and not is_cover(stream):
        tracks.shared.append(stream.index)
        origin = f"0:{len(tracks.shared)}"
    index = _add(tracks, stream, origin, codec)
    if has_gaps:
        tracks.notes.append(
            f"{label} has lost packets; it gets silence there to stay in step, as {codec.removeprefix('lib')}"
        )
    elif codec != "copy":
        tracks.notes.append(f"{label} is converted to {codec.removeprefix('lib')} for .{format}")
    elif kind == "video":
        tracks.notes.append(f"{label} is copied without repair; only the main video track is restored")
    if filters := ",".join(filter(None, [_AUDIO_FILTERS.get(codec), _PAD_GAPS * has_gaps])):
        tracks.options += [f"-filter:{index}", filters]


def _starts_with_video(stream: Stream, source: VideoSource) -> bool:
    start = (stream.start_time or 0) * (stream.time_base or 0)
    return abs(start - source.timeline.start(0)) < _UNNOTICED_DELAY


def _codec_for(stream: Stream, name: str | None, format: str, *, same_container: bool) -> str | None:
    """Returns an encoder's name, "copy", or None if the track must be left out."""
    if stream.type == "attachment":
        return "copy" if format == "mkv" else None
    if name is None or stream.type not in ("audio", "subtitle", "video"):
        return None
    if is_cover(stream):
        return "copy" if name in ("mjpeg", "png") and format == "mp4" else None
    if stream.type == "video":
        return "copy" if same_container or format == "mkv" else None
    if isinstance(stream, AudioStream):
        expected, fallback = _AUDIO[format]
        if not stream.codec_context.sample_rate:  # The track was announced, but never sent.
            return None
        return "copy" if same_container or name in expected else fallback
    expected_subtitles, text_fallback = _SUBTITLES[format]
    return "copy" if name in expected_subtitles else text_fallback if name in _TEXT else None


def _is_rebuilt(stream: Stream, container: InputContainer) -> bool:
    """Tells whether a data track need not be copied.

    MP4's chapter and timecode tracks are rebuilt from metadata. DVD navigation indexes only the old file.
    """
    holds_chapters = stream.name == "bin_data" and bool(container.chapters())
    return holds_chapters or "timecode" in stream.metadata or stream.name == "dvd_nav_packet"


def _attach(tracks: Tracks, cover: Stream, container: InputContainer, index: int, scratch: Path) -> None:
    """Attaches a cover picture as a file, since Matroska would turn a copied one into a video track."""
    kind = cover.codec_context.name.replace("mjpeg", "jpeg")
    path = scratch / f"cover-{index}.{kind}"
    path.write_bytes(bytes(next(container.demux(cover))))
    tags = {"filename": f"cover.{kind.replace('jpeg', 'jpg')}", "mimetype": f"image/{kind}", **cover.metadata}
    tracks.options += ["-attach", file_url(path)]
    for key, value in tags.items():
        tracks.options += [f"-metadata:s:{index}", f"{key}={value}"]


def mux_command(
    source: Source, plan: EncodingPlan, origin: Fraction, path: Path, *, is_sent: bool
) -> tuple[list[str], Tracks]:
    """Builds the command. The video comes on stdin, where time 0 is `origin` in the source.

    If it `is_sent` to stdout, `path` gets only its first frame, which shows what the container keeps.
    """
    shift = _clock_shift(source, plan)
    hdr = {"mastering_display": plan.display.mastering_display, "content_light": plan.display.light_level}
    command = ["-v", "error", "-copyts", *_options(hdr), *_offset(origin + shift)]
    command += ["-analyzeduration", "1"] * is_sent + ["-f", plan.pipe_container, "-i", "pipe:0"]
    tracks = Tracks(["-map_metadata", "-1", "-c", "copy"])
    mp4_flags = "+faststart"
    if isinstance(source, VideoSource):
        tracks = carry_tracks(source, plan, path.parent)
        command += [*_offset(shift), *source.as_input()]
        if _needs_tag_list(source, plan.format):
            mp4_flags += "+use_metadata_tags"
    inputs, command = command, [*tracks.options, *_display_output(plan, tracks.video)]
    if plan.format in ("mp4", "mov"):
        command += ["-movflags", mp4_flags]
        if plan.codec.name == "hevc":
            command += [f"-tag:{tracks.video}", "hvc1"]  # Apple's players refuse the default.
    elif plan.format == "avi":
        command += [f"-r:{tracks.video}", str(plan.timeline.rate)]
        if plan.codec.name == "h264":
            command += [f"-bsf:{tracks.video}", "h264_mp4toannexb", f"-tag:{tracks.video}", "H264"]
    command += ["-f", "matroska" if plan.format == "mkv" else plan.format]
    if is_sent:
        wait = round(_INTERLEAVED_FRAMES / plan.timeline.rate * 1_000_000)
        sent = ["-max_interleave_delta", str(wait), "-flush_packets", "1"]
        sent += ["-cluster_time_limit", "0"] * (plan.format != "nut")
        command = [*command, *sent, "pipe:1", *command, "-frames:v", "1"]
    return [*inputs, *command, "-y", file_url(path)], tracks


def _clock_shift(source: Source, plan: EncodingPlan) -> Fraction:
    """Returns a shift for all times, if the output cannot hold them or they come from a broadcast's clock."""
    origin = plan.start
    if plan.format == "avi" or origin < 0:
        return -origin
    if isinstance(source, VideoSource) and source.clock:
        with source.container() as container:
            return -min(origin, Fraction(container.start_time or 0, 1_000_000))
    return Fraction(0)


def _offset(seconds: Fraction) -> list[str]:
    return ["-itsoffset", f"{float(seconds):.6f}"]


def _display_output(plan: EncodingPlan, track: int) -> list[str]:
    display = plan.display
    values = {
        "aspect": display.pixel_aspect and display.pixel_aspect * plan.width / plan.height,
        "field_order": display.field_order,
        "color_range": int(display.colour_range),
        "color_primaries": display.primaries,
        "color_trc": display.transfer,
    }
    if plan.shared_container == "nut":  # which has no place for these
        values |= {"colorspace": display.colour_matrix, "chroma_sample_location": plan.chroma_siting}
    return _options(values, f":{track}")


def _options(values: Mapping[str, object], suffix: str = "") -> list[str]:
    return [word for name, value in values.items() if value for word in (f"-{name}{suffix}", str(value))]


def _needs_tag_list(source: VideoSource, format: str) -> bool:
    with source.container() as container:
        if format == "mp4" and any(map(is_cover, container.streams)):
            return False
        return not content_tags(container.metadata).keys() <= _MP4_TAGS


def content_tags(tags: Mapping[str, str]) -> dict[str, str]:
    lowered = {key.lower(): value for key, value in tags.items() if value != "und"}
    return {key: value for key, value in lowered.items() if not key.startswith(_TECHNICAL_TAGS)}
