"""Recognises and opens video containers, and detects truncated files.

FFmpeg takes most truncated files for shorter ones, and declared durations are often absent or count
other tracks. The lengths that a container gives its own parts are reliable, so those are checked.
A recording may start and stop anywhere, and is taken as FFmpeg finds it.
"""

import io
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import av
from av.container import InputContainer

BROADCAST_CONTAINERS = ("mpegts", "mpeg")
"""The containers whose clock is the broadcaster's, and may jump."""
RECORDINGS = (*BROADCAST_CONTAINERS, "dv", "mxf", "asf", "flv")
# PyAV 19 has no such argument, and never fails on a tag's encoding.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
_PROBED_BYTES = 1 << 20
_SEGMENT, _CLUSTER = bytes.fromhex("18538067"), bytes.fromhex("1f43b675")
_NUT_INDEX = bytes.fromhex("4e58dd672f23e64e")
_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"wide", b"skip", b"pnot")
_PICTURE_BRANDS = (b"avif", b"heic", b"heix", b"mif1", b"crx ")
_UNKNOWN_RIFF_LENGTH = 0xFFFFFFFF


@dataclass(frozen=True)
class ContainerInfo:
    demuxer: str
    """FFmpeg's name for the container."""
    format: str
    """The nearest of our output formats."""
    is_whole: bool


def probe(file: BinaryIO) -> ContainerInfo | None:
    """Identifies a video container and checks that it is complete. Returns None for any other file."""
    head = file.read(2048)
    size = file.seek(0, os.SEEK_END)

    def read(position: int, count: int) -> bytes:
        file.seek(position)
        return file.read(count)

    if head.startswith(b"\x1aE\xdf\xa3"):
        return ContainerInfo(
            "matroska", "webm" if b"webm" in head[:48] else "mkv", _whole_matroska(read, size)
        )
    if head[4:8] in _FIRST_BOXES and head[8:12] not in _PICTURE_BRANDS:
        return ContainerInfo("mov", "mov" if head[8:12] == b"qt  " else "mp4", _whole_mp4(read, size))
    if head.startswith(b"RIFF") and head[8:12] == b"AVI ":
        return ContainerInfo("avi", "avi", _whole_avi(read, size))
    if head.startswith(b"nut/multimedia container"):
        index = size - int.from_bytes(read(size - 12, 8))
        return ContainerInfo("nut", "mkv", index > 0 and read(index, 8) == _NUT_INDEX)
    if head.startswith(b"YUV4MPEG2"):
        return ContainerInfo("yuv4mpegpipe", "mkv", True)  # The reader checks where the last frame ends.
    # FFmpeg's probe passes over a short transport stream that starts inside a packet.
    if any(head[start::packet].startswith(b"G" * 8) for packet in (188, 192, 204) for start in range(packet)):
        return ContainerInfo("mpegts", "mkv", True)
    # Probe without a name, so that only the content decides. Other demuxers might open files or URLs.
    start = io.BytesIO(read(0, _PROBED_BYTES))
    with (
        suppress(av.FFmpegError),
        open_container(
            start, None, format_whitelist=",".join(RECORDINGS), codec_whitelist="none"
        ) as container,
    ):
        return ContainerInfo(container.format.name, "mkv", True)
    return None


def open_container(file: str | BinaryIO, demuxer: str | None, **options: object) -> InputContainer:
    settings = {key: str(value) for key, value in options.items()}
    container: InputContainer = av.open(file, "r", demuxer, settings, **_LENIENT_TAGS)
    return container


Read = Callable[[int, int], bytes]


def _whole_matroska(read: Read, size: int) -> bool:
    """Checks each element's length, also inside the segment and clusters, whose own lengths may be unset."""
    position, end = 0, size
    while position < end:
        head = read(position, 12)
        # Each of the two numbers gives its own width by its leading zeros.
        name_width = 9 - head[0].bit_length()
        if name_width > 4 or len(head) <= name_width or not head[name_width]:
            return False
        length_width = 9 - head[name_width].bit_length()
        unknown = (1 << 7 * length_width) - 1
        length = int.from_bytes(head[name_width : name_width + length_width]) & unknown
        position += name_width + length_width
        if head[:name_width] not in (_SEGMENT, _CLUSTER):
            position += length
        elif length != unknown:
            if position + length > size:
                return False
            if head[:name_width] == _SEGMENT:
                end = position + length
    return position <= size


def _whole_mp4(read: Read, size: int) -> bool:
    position, seen = 0, [b""]
    while position + 8 <= size:
        head = read(position, 16)
        length, name = int.from_bytes(head[:4]), head[4:8]
        if length == 1:
            length = int.from_bytes(head[8:])
        elif length == 0 and name == b"mdat":
            length = size - position
        if length < 8 or position + length > size:
            # Some cameras append bytes of their own to a finished file.
            return name not in (b"moov", b"moof", b"mdat") and b"moov" in seen and b"moof" not in seen
        position += length
        seen.append(name)
    return b"moov" in seen and seen[-1] != b"moof" and (position == size or b"moof" not in seen)


def _whole_avi(read: Read, size: int) -> bool:
    position, end = 0, 0
    while position < end or read(position, 4) == b"RIFF":
        head = read(position, 8)
        name, length = head[:4], int.from_bytes(head[4:], "little")
        is_open = length == _UNKNOWN_RIFF_LENGTH
        if len(head) < 8 or not any(name) or (not is_open and position + 8 + length > size):
            return False
        if name == b"RIFF":
            end = size if is_open else position + 8 + length
        position += 12 if name in (b"RIFF", b"LIST") else 8 + length + length % 2
    return position <= size + 1  # The last chunk's padding is often left out.
