"""Finds what a container did not keep, by reading the output back."""

import math
from collections.abc import Iterator, Mapping

from av.stream import Stream
from av.video.reformatter import ColorRange

from trnnm_cli.media.video.look import UNSPECIFIED, Look
from trnnm_cli.media.video.reader import VideoSource, is_cover

# Tags that describe the file's own encoding, not its content.
_TECHNICAL_TAGS = (
    *("alpha_mode", "bps", "compatible_brands", "duration", "encoder", "handler_name", "major_brand"),
    *("minor_version", "number_of_", "software", "vendor_id", "_statistics_"),
)


def content_tags(tags: Mapping[str, str]) -> dict[str, str]:
    lowered = {key.lower(): value for key, value in tags.items() if value != "und"}
    return {key: value for key, value in lowered.items() if not key.startswith(_TECHNICAL_TAGS)}


def lost_look(wanted: Look, found: Look, *, is_yuv: bool) -> Iterator[str]:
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
        # Covers and attachments move to the end, and take their tags along or have none.
        old = [before.streams[index] for index in kept if _is_track(before.streams[index])]
        for track, copy in zip(old, filter(_is_track, after.streams), strict=False):
            lost |= _lost_tags(track.metadata, copy.metadata)
    if lost:
        yield f"tags ({', '.join(sorted(lost))})"


def _is_track(stream: Stream) -> bool:
    return stream.type in ("video", "audio", "subtitle") and not is_cover(stream)


def _lost_tags(before: Mapping[str, str], after: Mapping[str, str]) -> set[str]:
    """A tag that survives under another name, as a track's title does in MP4, is not lost."""
    kept = content_tags(after)
    return {
        key for key, value in content_tags(before).items() if key not in kept and value not in kept.values()
    }
