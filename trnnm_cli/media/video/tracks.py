"""Decides what becomes of a source's audio, subtitles, attachments, chapters and tags."""

from dataclasses import dataclass, field
from pathlib import Path

from av import AudioStream
from av.container import InputContainer
from av.stream import Disposition, Stream

from trnnm_cli.media.video.reader import VideoSource, file_url, is_cover

_PCM = {"pcm_u8", "pcm_s16le", "pcm_s24le", "pcm_s32le", "pcm_f32le", "pcm_f64le", "pcm_alaw", "pcm_mulaw"}
_BIG_PCM = {"pcm_s16be", "pcm_s24be", "pcm_s32be"}
_COMMON = {"aac", "ac3", "mp3"}
_TEXT = {"ass", "mov_text", "ssa", "subrip", "text", "webvtt"}

# What players expect in each container, and what the rest is converted to. A source's own container
# takes all of its tracks back.
_AUDIO = {
    "mkv": (
        _COMMON
        | _PCM
        | _BIG_PCM
        | {"alac", "dts", "eac3", "flac", "mp2", "opus", "truehd", "tta", "vorbis", "wavpack"},
        "flac",
    ),
    "mp4": (_COMMON | {"alac", "eac3", "flac", "opus"}, "aac"),
    "mov": (_COMMON | _PCM | _BIG_PCM | {"alac", "eac3"}, "aac"),
    "avi": (_PCM | {"ac3", "mp2", "mp3"}, "pcm_s16le"),
    "webm": ({"opus", "vorbis"}, "libopus"),
}
_SUBTITLES = {
    "mkv": ({"ass", "dvb_subtitle", "dvd_subtitle", "hdmv_pgs_subtitle", "subrip", "webvtt"}, "srt"),
    "mp4": ({"mov_text"}, "mov_text"),
    "mov": ({"mov_text"}, "mov_text"),
    "avi": (set(), None),
    "webm": ({"webvtt"}, "webvtt"),
}
_AUDIO_FILTERS = {
    "libopus": "aformat=channel_layouts=mono|stereo|3.0|quad|5.0|5.1|6.1|7.1",  # It takes no others.
    "pcm_s16le": "aresample=async=1:first_pts=0",  # AVI has no start times, so pad or cut to stay in sync.
}
_UNNOTICED_DELAY = 0.03  # Seconds.
_STALE_VIDEO_TAGS = ("ALPHA_MODE", "BPS", "ENCODER", "NUMBER_OF_BYTES", "_STATISTICS_")


@dataclass
class Tracks:
    """Options for an ffmpeg whose input 0 is the restored video and input 1 the source."""

    options: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)
    """The source's index of each track in the output."""
    video: int = 0
    """The restored track's index in the output."""


def carry_tracks(source: VideoSource, format: str, scratch: Path) -> Tracks:
    tracks = Tracks(["-map_metadata", "1", "-map_chapters", "1"])
    with source.container() as container:
        covers = []
        # Matroska wants attachments after all the other tracks.
        for stream in sorted(container.streams, key=lambda stream: stream.type == "attachment"):
            if stream.index == source.stream_index:
                _add_restored(tracks, stream)
            elif is_cover(stream) and format == "mkv":
                covers.append(stream)
            elif not _is_rebuilt(stream, container):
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
    codec = _codec_for(stream, name, format, at_home=source.is_in(format))
    if codec and format == "avi" and stream.type == "audio" and not _starts_with_video(stream, source):
        codec = _AUDIO[format][1]
    if codec is None:
        tracks.notes.append(f"{label} is left out, as it cannot be carried into .{format}")
        return
    index = _add(tracks, stream, f"1:{stream.index}", codec)
    if codec != "copy":
        tracks.notes.append(f"{label} is converted to {codec.removeprefix('lib')} for .{format}")
    elif kind == "video":
        tracks.notes.append(f"{label} is copied without repair; only the main video track is restored")
    if codec in _AUDIO_FILTERS:
        tracks.options += [f"-filter:{index}", _AUDIO_FILTERS[codec]]


def _starts_with_video(stream: Stream, source: VideoSource) -> bool:
    start = (stream.start_time or 0) * (stream.time_base or 0)
    return abs(start - source.timeline.start(0)) < _UNNOTICED_DELAY


def _codec_for(stream: Stream, name: str | None, format: str, *, at_home: bool) -> str | None:
    """An encoder's name, "copy", or None if the track has to go."""
    if stream.type == "attachment":
        return "copy" if format == "mkv" else None
    if name is None or stream.type not in ("audio", "subtitle", "video"):
        return None
    if stream.type == "video":
        fits = (
            name in ("mjpeg", "png") and format == "mp4" if is_cover(stream) else at_home or format == "mkv"
        )
        return "copy" if fits else None
    if isinstance(stream, AudioStream):
        expected, fallback = _AUDIO[format]
        if not stream.sample_rate:  # Announced in a transport stream, but never sent.
            return None
        return "copy" if at_home or name in expected else fallback
    expected_subtitles, text_fallback = _SUBTITLES[format]
    return "copy" if name in expected_subtitles else text_fallback if name in _TEXT else None


def _is_rebuilt(stream: Stream, container: InputContainer) -> bool:
    """MP4 has chapters and the timecode as tracks. They cross as chapters and as a tag instead."""
    holds_chapters = stream.type == "data" and stream.name == "bin_data" and bool(container.chapters())
    return holds_chapters or (stream.type == "data" and "timecode" in stream.metadata)


def _attach(tracks: Tracks, cover: Stream, container: InputContainer, index: int, scratch: Path) -> None:
    """A cover that is copied into Matroska turns into a video track, so it is attached as a file."""
    kind = cover.codec_context.name.replace("mjpeg", "jpeg")
    path = scratch / f"cover-{index}.{kind}"
    path.write_bytes(bytes(next(container.demux(cover))))
    tags = {"filename": f"cover.{kind.replace('jpeg', 'jpg')}", "mimetype": f"image/{kind}", **cover.metadata}
    tracks.options += ["-attach", file_url(path)]
    for key, value in tags.items():
        tracks.options += [f"-metadata:s:{index}", f"{key}={value}"]
