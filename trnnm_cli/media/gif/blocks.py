"""GIF's container. Pillow drops most extensions, and takes a file cut between frames for a shorter one."""

import struct
from dataclasses import dataclass, field
from typing import IO

from trnnm_cli.media.still import read_exactly

COMMENT = b"!\xfe"
LOOP = b"!\xff\x0bNETSCAPE2.0"
XMP = b"!\xff\x0bXMP DataXMP"
ICC = b"!\xff\x0bICCRGBG1012"
TRAILER = b";"

_CONTROL = b"!\xf9"
_XMP_TAIL_BYTES = 258


@dataclass
class Outline:
    """A file without its pixels."""

    height: int
    width: int
    screen: bytes
    """The screen descriptor and the global palette."""
    extensions: list[bytes] = field(default_factory=list)
    """Whole, and without those that control a frame."""
    durations: list[float] = field(default_factory=list)

    def payloads(self, prefix: bytes) -> list[bytes]:
        found = [extension[len(prefix) :] for extension in self.extensions if extension.startswith(prefix)]
        # XMP is stored as it is, with a tail that brings any reader of sub-blocks to their end.
        return [blocks[:-_XMP_TAIL_BYTES] if prefix == XMP else _join(blocks) for blocks in found]


def read_outline(file: IO[bytes]) -> Outline:
    screen = read_exactly(file, 13)[6:]
    width, height, flags = struct.unpack_from("<HHB", screen)
    outline = Outline(height, width, screen + _read_palette(file, flags))
    duration = 0.0
    while (introducer := read_exactly(file, 1)) != TRAILER:
        if introducer == b"!":
            extension = introducer + read_exactly(file, 1) + _read_blocks(file)
            if extension.startswith(_CONTROL):
                duration = 10.0 * int.from_bytes(extension[4:6], "little")
            else:
                outline.extensions.append(extension)
        elif introducer == b",":
            left, top, width, height, flags = struct.unpack("<4HB", read_exactly(file, 9))
            outline.height, outline.width = (
                max(outline.height, top + height),
                max(outline.width, left + width),
            )
            _read_palette(file, flags)
            read_exactly(file, 1)
            _read_blocks(file)
            outline.durations.append(duration)
            duration = 0.0
    return outline


def extension(prefix: bytes, payload: bytes) -> bytes:
    if prefix == XMP:
        return prefix + payload + b"\1" + bytes(range(255, -1, -1)) + b"\0"
    blocks = (payload[start : start + 255] for start in range(0, len(payload), 255))
    return prefix + b"".join(bytes([len(block)]) + block for block in blocks) + b"\0"


def _read_palette(file: IO[bytes], flags: int) -> bytes:
    return read_exactly(file, 6 << (flags & 7)) if flags & 128 else b""


def _read_blocks(file: IO[bytes]) -> bytes:
    """Sub-blocks with their lengths, up to and including the empty one."""
    blocks = bytearray()
    while (length := read_exactly(file, 1)) != b"\0":
        blocks += length + read_exactly(file, length[0])
    return bytes(blocks + length)


def _join(blocks: bytes) -> bytes:
    payload, start = bytearray(), 0
    while length := blocks[start]:
        payload += blocks[start + 1 : start + 1 + length]
        start += 1 + length
    return bytes(payload)
