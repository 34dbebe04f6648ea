"""Reads WebP, and writes it without loss.

The container is assembled here, because libwebp's animation encoder merges equal frames and
changes the colours under transparent pixels.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

import imagecodecs
from PIL.WebPImagePlugin import WebPImageFile

from trnnm_cli.core.frames import Array
from trnnm_cli.errors import OutputError
from trnnm_cli.media.colour import image_of, samples_of
from trnnm_cli.media.formats import IMAGE_FORMATS
from trnnm_cli.media.metadata import EXIF_PREFIX, Metadata, orientation_in, to_stored
from trnnm_cli.media.source import Content, ImageFile, Unsupported, Written, picture_format, read_exactly

_ICC, _ALPHA, _EXIF, _XMP, _ANIMATION = 0x20, 0x10, 0x08, 0x04, 0x02
_PIXEL_CHUNKS = (b"VP8 ", b"VP8L", b"ALPH", b"ANMF")
_KNOWN_CHUNKS = (b"VP8X", b"ANIM", b"ICCP", b"EXIF", b"XMP ")
_NO_BLENDING = b"\2"


class Webp(ImageFile):
    format = "webp"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            chunks = list(_chunks(file, pixel_bytes=24))
        height, width, alpha = _canvas(*chunks[0])
        self._bodies = dict(chunks)
        self._private = [(kind, body) for kind, body in chunks if kind not in _PIXEL_CHUNKS + _KNOWN_CHUNKS]
        frames = [body for kind, body in chunks if kind == b"ANMF"]
        self._durations = tuple(float(int.from_bytes(body[12:15], "little")) for body in frames)
        lossy = b"VP8 " in self._bodies or any(body[16:20] != b"VP8L" for body in frames)
        if not frames:
            lossless = self._bodies.get(b"VP8L")
            alpha = b"ALPH" in self._bodies if lossless is None else _canvas(b"VP8L", lossless)[2]
        self.orientation = orientation_in(self.metadata.exif)
        sample_format = picture_format(3 + alpha, 255, lossy=lossy)
        self._declare((height, width, 3 + alpha), "u1", sample_format, len(frames) or 1)
        self.limits.check_expansion(self.name, height * width * 4, self.path.stat().st_size)
        if max(height, width) > IMAGE_FORMATS["webp"].max_side:
            raise Unsupported("a canvas larger than any WebP frame can be")

    def read_metadata(self) -> Metadata:
        return Metadata(
            icc=self._bodies.get(b"ICCP", b""),
            exif=self._bodies.get(b"EXIF", b"").removeprefix(EXIF_PREFIX),
            xmp=self._bodies.get(b"XMP ", b""),
            durations=self._durations,
            plays=int.from_bytes(self._bodies.get(b"ANIM", b"")[4:6], "little"),
            others=("private chunks",) if self._private else (),
        )

    def decode(self) -> Iterator[Array]:
        if not self._durations:
            yield imagecodecs.webp_decode(self.path.read_bytes(), hasalpha=self.sample_format.alpha)
            return
        with self.path.open("rb") as file:
            image = WebPImageFile(file)
            for index in range(len(self._durations)):
                image.seek(index)
                yield samples_of(image.convert("RGBA" if self.sample_format.alpha else "RGB"))

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        prefix = EXIF_PREFIX * self._bodies.get(b"EXIF", b"").startswith(EXIF_PREFIX)
        metadata = replace(self.metadata, exif=prefix + self.metadata.exif)
        content = Content(self.sample_format, metadata, bool(self._durations), self.frame_count)
        stored = (to_stored(frame, self.orientation) for frame in frames)
        private = b"".join(_pack(*chunk) for chunk in self._private)
        return write(content, stored, path, self._bodies.get(b"ANIM", bytes(4))[:4], private)


def write(
    content: Content, frames: Iterator[Array], path: Path, background: bytes = bytes(4), private: bytes = b""
) -> Written:
    first, metadata = next(frames), content.metadata
    size = _three_bytes(first.shape[1] - 1) + _three_bytes(first.shape[0] - 1)
    present = {_ICC: metadata.icc, _EXIF: metadata.exif, _XMP: metadata.xmp}
    flags = sum(flag for flag, body in present.items() if body)
    flags |= _ALPHA * content.sample_format.alpha | _ANIMATION * content.is_clip
    with path.open("wb") as file:
        file.write(b"RIFF\0\0\0\0WEBP" + _pack(b"VP8X", bytes([flags, 0, 0, 0]) + size))
        file.write(metadata.icc and _pack(b"ICCP", metadata.icc))
        if content.is_clip:
            file.write(_pack(b"ANIM", background + min(metadata.plays, 65535).to_bytes(2, "little")))
        elapsed = 0.0
        for index, frame in enumerate(chain([first], frames)):
            pixels = _encode(frame)
            if content.is_clip:
                start, elapsed = elapsed, elapsed + metadata.duration(index)
                duration = _three_bytes(min(round(elapsed) - round(start), 0xFFFFFF))
                pixels = _pack(b"ANMF", bytes(6) + size + duration + _NO_BLENDING + pixels)
            file.write(pixels)
        file.write(metadata.exif and _pack(b"EXIF", metadata.exif))
        file.write(metadata.xmp and _pack(b"XMP ", metadata.xmp))
        file.write(private)
        length = file.tell() - 8
        if length >= 2**32:
            raise OutputError("a WebP file cannot be larger than 4 GB; write .mkv or .tif")
        file.seek(4)
        file.write(length.to_bytes(4, "little"))
    return Written()


def _encode(samples: Array) -> bytes:
    """Encodes one frame as a lossless (VP8L) chunk."""
    file = io.BytesIO()
    image = image_of(samples, "RGBA"[: samples.shape[2]])
    image.save(file, "WEBP", lossless=True, exact=True, quality=25, method=0)
    body = bytearray(dict(_chunks(file))[b"VP8L"])
    if samples.shape[2] == 4:
        body[4] |= _ALPHA  # The encoder clears this flag if the alpha channel is opaque everywhere.
    return _pack(b"VP8L", bytes(body))


def _chunks(file: IO[bytes], pixel_bytes: int = 2**32) -> Iterator[tuple[bytes, bytes]]:
    """Yields each chunk's name and data. Chunks of pixels are cut to their first `pixel_bytes`."""
    size, start = file.seek(0, io.SEEK_END), 12
    file.seek(4)
    end = 8 + int.from_bytes(read_exactly(file, 4), "little")
    while start < end:
        file.seek(start)
        kind, length = struct.unpack("<4sI", read_exactly(file, 8))
        if max(end, start + 8 + length) > size:
            raise ValueError("the file ends early")
        yield kind, file.read(min(length, pixel_bytes) if kind in _PIXEL_CHUNKS else length)
        start += 8 + length + length % 2


def _canvas(kind: bytes, body: bytes) -> tuple[int, int, bool]:
    """Reads the height, the width and whether there is alpha from a file's first chunk."""
    if kind == b"VP8X":
        width, height = (int.from_bytes(body[start : start + 3], "little") + 1 for start in (4, 7))
        return height, width, bool(body[0] & _ALPHA)
    if kind == b"VP8L":
        bits = int.from_bytes(body[1:5], "little")
        return (bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1, bool(body[4] & _ALPHA)
    width, height = struct.unpack_from("<HH", body, 6)
    return height & 0x3FFF, width & 0x3FFF, False


def _pack(kind: bytes, body: bytes) -> bytes:
    return b"".join((kind, len(body).to_bytes(4, "little"), body, bytes(len(body) % 2)))


def _three_bytes(number: int) -> bytes:
    return number.to_bytes(3, "little")
