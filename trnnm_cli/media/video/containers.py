"""Recognises and opens video containers, and detects truncated files.

FFmpeg takes most truncated files for shorter ones, and declared durations are often absent or count
other tracks. The lengths that a container gives its own parts are reliable, so those are checked.
A recording may start and stop anywhere, and is taken as FFmpeg finds it.
"""

import io
import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, BinaryIO

import av
from av.container import InputContainer

from trnnm_cli.media.pipe import Pipe

BROADCAST_CONTAINERS = ("mpegts", "mpeg")
"""The containers whose clock is the broadcaster's, and may jump."""
RECORDINGS = (*BROADCAST_CONTAINERS, "dv", "mxf", "asf", "flv")
STREAMED_CONTAINERS = ("yuv4mpegpipe", "nut", "matroska", "mpegts")
"""The containers that can be read without seeking, as can pictures that lie end to end."""
PICTURE_DEMUXERS = {
    b"\x89P": "png_pipe",
    b"\xff\xd8": "jpeg_pipe",
    b"BM": "bmp_pipe",
    b"P4": "pbm_pipe",
    b"P5": "pgm_pipe",
    b"P6": "ppm_pipe",
    b"RI": "webp_pipe",
}
"""FFmpeg's name for a stream of pictures, by their first two bytes."""
PIPE_OPTIONS = {"analyzeduration": 1_000_000}  # microseconds; FFmpeg would wait for five seconds of a pipe
# PyAV 19 has no such argument, and never fails on a tag's encoding.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
_PROBED_BYTES = 1 << 20
_SEGMENT, _CLUSTER = bytes.fromhex("18538067"), bytes.fromhex("1f43b675")
_NUT_INDEX = bytes.fromhex("4e58dd672f23e64e")
_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"wide", b"skip", b"pnot")
_PICTURE_BRANDS = (b"avif", b"heic", b"heix", b"mif1", b"crx ")
_ATTACHED_TO_JPEG = (b"MPF\0", b"Container:Directory", b"MicroVideo", b"MotionPhoto")
_UNKNOWN_RIFF_LENGTH = 0xFFFFFFFF
_TS_PACKETS = (188, 192, 204)
_ELEMENT_HEAD = 12  # the most bytes in the name and length of a Matroska element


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
        elements = _MatroskaElements()
        elements.follow(read, size)
        return ContainerInfo("matroska", "webm" if b"webm" in head[:48] else "mkv", elements.fit(size))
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
    if any(head[start::packet].startswith(b"G" * 8) for packet in _TS_PACKETS for start in range(packet)):
        return ContainerInfo("mpegts", "mkv", True)
    # Probe without a name, so that only the content decides. Other demuxers might open files or URLs.
    start = io.BytesIO(read(0, _PROBED_BYTES))
    allowed = {"format_whitelist": ",".join(RECORDINGS), "codec_whitelist": "none"}
    with suppress(av.FFmpegError), open_container(start, None, **allowed) as container:
        return ContainerInfo(container.format.name, "mkv", True)
    return None


def probe_pictures(file: str | Pipe, head: bytes) -> ContainerInfo | None:
    """Identifies pictures that lie end to end. Returns None for a single one. `head` is the file's start."""
    demuxer = PICTURE_DEMUXERS.get(head[:2])
    with suppress(av.FFmpegError):
        if demuxer:
            with open_container(file, demuxer, codec_whitelist="none", **PIPE_OPTIONS) as container:
                first, second, *_ = [*map(bytes, islice(container.demux(), 2)), b"", b""]
            # A camera's JPEG may be followed by its own previews, depth map or film.
            is_photo = demuxer == "jpeg_pipe" and any(mark in first for mark in _ATTACHED_TO_JPEG)
            if second[:2] == head[:2] and not is_photo:
                return ContainerInfo(demuxer, "image2pipe", True)
    return None


def open_container(file: Any, demuxer: str | None, **options: object) -> InputContainer:
    settings = {key: str(value) for key, value in options.items()}
    container: InputContainer = av.open(file, "r", demuxer, settings, **_LENIENT_TAGS)
    return container


Read = Callable[[int, int], bytes]


class PipeEnding:
    """Watches the bytes of a pipe go by, to tell whether they stop in the middle of something."""

    def __init__(self, demuxer: str) -> None:
        self._demuxer, self._elements = demuxer, _MatroskaElements()
        self._tail, self._nut_index = b"", 0
        self.size, self.is_broken = 0, False

    def add(self, data: bytes) -> None:
        recent, start = self._tail + data, self.size - len(self._tail)
        self._tail, self.size = recent[-4 * max(_TS_PACKETS) :], self.size + len(data)
        is_whole = True  # Otherwise the reader or the decoder notices a cut.
        if self._demuxer == "matroska":
            limit = self.size - _ELEMENT_HEAD * bool(data)
            self._elements.follow(lambda at, count: recent[at - start : at - start + count], limit)
            is_whole = self._elements.fit(self.size)
        elif self._demuxer == "nut":
            if (found := recent.rfind(_NUT_INDEX)) >= 0:
                self._nut_index = start + found
            is_whole = self._nut_index == self.size - int.from_bytes(recent[-12:-4])
        elif self._demuxer == "mpegts":  # The four bytes that make a packet of 192 come before its mark.
            is_whole = any(recent[-204 if n == 204 else -188 :: -n][:4] == b"GGGG" for n in _TS_PACKETS)
        elif self._demuxer == "jpeg_pipe":
            is_whole = b"\xff\xd9" in recent[-_ELEMENT_HEAD:]
        self.is_broken = not (data or is_whole)

    def cuts_through(self, packet: Any) -> bool:
        if self.is_broken and self._demuxer == "jpeg_pipe":
            return b"\xff\xd9" not in bytes(packet)[-_ELEMENT_HEAD:]
        return bool(self.is_broken and (packet.pos or 0) + packet.size >= self.size)


class _MatroskaElements:
    """Checks each element's length, also inside the segment and clusters, whose own lengths may be unset."""

    def __init__(self) -> None:
        self._position, self._promised, self._end = 0, 0, math.inf

    def follow(self, read: Read, limit: int) -> None:
        """Goes on through the elements that start before `limit`."""
        while self._position < min(limit, self._end):
            head = read(self._position, _ELEMENT_HEAD)
            # Each of the two numbers gives its own width by its leading zeros.
            name_width = 9 - head[0].bit_length()
            if name_width > 4 or len(head) <= name_width or not head[name_width]:
                self._position = sys.maxsize
                return
            length_width = 9 - head[name_width].bit_length()
            unknown = (1 << 7 * length_width) - 1
            length = int.from_bytes(head[name_width : name_width + length_width]) & unknown
            self._position += name_width + length_width
            if head[:name_width] not in (_SEGMENT, _CLUSTER):
                self._position += length
            elif length != unknown:
                self._promised = max(self._promised, self._position + length)
                if head[:name_width] == _SEGMENT:
                    self._end = self._position + length

    def fit(self, size: int) -> bool:
        return max(self._position, self._promised) <= size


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
