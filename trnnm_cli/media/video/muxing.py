"""Builds the ffmpeg command that joins the restored video with the source's other tracks."""

from fractions import Fraction
from pathlib import Path

from trnnm_cli.media.source import Source
from trnnm_cli.media.video.encoder import carrier
from trnnm_cli.media.video.losses import content_tags
from trnnm_cli.media.video.plan import Plan
from trnnm_cli.media.video.reader import VideoSource, file_url, is_cover
from trnnm_cli.media.video.tracks import Tracks, carry_tracks

# The tags that have a place of their own in MP4. Any other makes all of them go into a list that
# fewer players read, and that has no room for a cover.
_MP4_TAGS = {
    *("album", "album_artist", "artist", "comment", "composer", "copyright", "creation_time", "date"),
    *("description", "episode_id", "genre", "grouping", "keywords", "location", "location-eng", "lyrics"),
    *("network", "show", "synopsis", "timecode", "title", "track"),
}


def mux_command(source: Source, plan: Plan, origin: Fraction, path: Path) -> tuple[list[str], Tracks]:
    """The restored video comes on stdin, starting at zero; `origin` is its start on the source's clock."""
    shift = _clock_shift(source, plan, origin)
    command = ["-v", "error", "-copyts", *_look_input(plan), *_offset(origin + shift)]
    command += ["-f", carrier(plan), "-i", "pipe:0"]
    tracks = Tracks(["-map_metadata", "-1", "-c", "copy"])
    mp4_flags = "+faststart"
    if isinstance(source, VideoSource):
        tracks = carry_tracks(source, plan.format, path.parent)
        command += [*_offset(shift), *source.as_input()]
        if _needs_tag_list(source, plan.format):
            mp4_flags += "+use_metadata_tags"
    command += [*tracks.options, *_look_output(plan, tracks.video)]
    if plan.format in ("mp4", "mov"):
        command += ["-movflags", mp4_flags]
        if plan.codec.name == "hevc":
            command += [f"-tag:{tracks.video}", "hvc1"]  # Apple's players refuse the default.
    elif plan.format == "avi":
        command += [f"-r:{tracks.video}", str(plan.timeline.rate)]
        if plan.codec.name == "h264":
            command += [f"-bsf:{tracks.video}", "h264_mp4toannexb", f"-tag:{tracks.video}", "H264"]
    muxer = "matroska" if plan.format == "mkv" else plan.format
    return [*command, "-f", muxer, "-y", file_url(path)], tracks


def _clock_shift(source: Source, plan: Plan, origin: Fraction) -> Fraction:
    """Times stay as they are, unless the output cannot hold them or they come from a broadcast's clock."""
    if plan.format == "avi" or origin < 0:
        return -origin
    if isinstance(source, VideoSource) and source.demuxer == "mpegts":
        with source.container() as container:
            return -min(origin, Fraction(container.start_time or 0, 1_000_000))
    return Fraction(0)


def _offset(seconds: Fraction) -> list[str]:
    return ["-itsoffset", f"{float(seconds):.6f}"]


def _look_input(plan: Plan) -> list[str]:
    values = {"-mastering_display": plan.look.mastering_display, "-content_light": plan.look.light_level}
    return [word for option, value in values.items() if value for word in (option, value)]


def _look_output(plan: Plan, track: int) -> list[str]:
    look = plan.look
    values = {
        "aspect": look.pixel_aspect and look.pixel_aspect * plan.width / plan.height,
        "field_order": look.field_order,
        "color_range": int(look.colour_range),
        "color_primaries": look.primaries,
        "color_trc": look.transfer,
    }
    return [word for option, value in values.items() if value for word in (f"-{option}:{track}", str(value))]


def _needs_tag_list(source: VideoSource, format: str) -> bool:
    with source.container() as container:
        if format == "mp4" and any(map(is_cover, container.streams)):
            return False
        return not content_tags(container.metadata).keys() <= _MP4_TAGS
