"""Reads and writes PNG's chunks. libpng gets only the pixels, so that it converts and drops nothing."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.media.metadata import EXIF_PREFIX, Metadata, to_density, to_dpi
from trnnm_cli.media.palettes import pack_rows
from trnnm_cli.media.source import read_exactly

SIGNATURE = b"\x89PNG\r\n\x1a\n"
GREY, RGB, INDEXED, GREY_ALPHA, RGBA = 0, 2, 3, 4, 6
CHANNELS = {GREY: 1, RGB: 3, INDEXED: 1, GREY_ALPHA: 2, RGBA: 4}
DEPTHS = {GREY: (1, 2, 4, 8, 16), RGB: (8, 16), INDEXED: (1, 2, 4, 8), GREY_ALPHA: (8, 16), RGBA: (8, 16)}
_XMP_KEY = "XML:com.adobe.xmp"
_PHOTOSHOP_KEY = "Raw profile type 8bim"  # As ImageMagick and ExifTool store it.
_MAX_INFLATED = 1 << 24
_NEEDS_NO_NOTE = {b"PLTE", b"tRNS", b"acTL", b"hIST", b"sRGB"}


class Chunk(NamedTuple):
    kind: bytes
    start: int
    length: int

    def raw(self, file: IO[bytes]) -> bytes:
        file.seek(self.start)
        return read_exactly(file, self.length + 12)

    def body(self, file: IO[bytes]) -> bytes:
        """Reads the chunk's data. A wrong checksum is an error only if the pixels depend on the chunk."""
        raw = self.raw(file)
        vital = self.kind[:1].isupper() or self.kind in (b"fdAT", b"fcTL")
        if vital and zlib.crc32(memoryview(raw)[4:-4]) != int.from_bytes(raw[-4:]):
            raise ValueError(f"wrong checksum in {self.kind.decode()}")
        return raw[8:-4]


class Header(NamedTuple):
    width: int
    height: int
    depth: int
    colour_type: int
    compression: int = 0
    filter: int = 0
    interlace: int = 0

    def chunk(self) -> bytes:
        return pack(b"IHDR", struct.pack(">IIBBBBB", *self))


class Control(NamedTuple):
    """Says where and for how long a frame of an animation is shown (the fcTL chunk)."""

    width: int
    height: int
    left: int
    top: int
    delay_numerator: int
    delay_denominator: int
    dispose: int = 0
    blend: int = 0

    @property
    def box(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


def walk(file: IO[bytes]) -> Iterator[Chunk]:
    """Yields the chunks up to and including IEND, without reading their data."""
    size, start, kind = file.seek(0, io.SEEK_END), len(SIGNATURE), b""
    while kind != b"IEND":
        file.seek(start)
        length, kind = struct.unpack(">I4s", read_exactly(file, 8))
        if not kind.isalpha():
            raise ValueError("a chunk has no valid name")
        if start + length + 12 > size:
            raise ValueError("the file ends early")
        yield Chunk(kind, start, length)
        start += length + 12


def pack(kind: bytes, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(kind))
    return b"".join((len(body).to_bytes(4), kind, body, checksum.to_bytes(4)))


def decode(header: Header, parts: Iterable[bytes]) -> Array:
    """Decompresses the data of IDAT chunks into stored values, as (height, width, channels)."""
    as_grey = header._replace(colour_type=GREY) if header.colour_type == INDEXED else header
    bare = io.BytesIO()
    bare.write(SIGNATURE + as_grey.chunk())
    bare.writelines(pack(b"IDAT", part) for part in parts)
    bare.write(pack(b"IEND", b""))
    values = np.atleast_3d(imagecodecs.png_decode(bare.getvalue()))
    if header.depth < 8:
        values >>= 8 - header.depth  # libpng widens by repeating the bits.
    return values


def encode(header: Header, values: Array) -> Iterator[bytes]:
    """Compresses stored values into the data of IDAT chunks, without interlacing."""
    png = imagecodecs.PNG
    if header.depth < 8 or header.colour_type == INDEXED:
        # Packed rows are filtered exactly like rows of 8-bit grey.
        rows = np.ascontiguousarray(pack_rows(values[..., 0], header.depth))
        encoded = imagecodecs.png_encode(rows, 4, filter=png.FILTER.NONE)
    else:
        # On photos, run lengths after Paeth's filter are both smaller and quicker than the defaults.
        rows = np.ascontiguousarray(values[..., 0] if values.shape[2] == 1 else values)
        encoded = imagecodecs.png_encode(rows, 1, strategy=png.STRATEGY.RLE, filter=png.FILTER.PAETH)
    file = io.BytesIO(encoded)
    return (chunk.body(file) for chunk in walk(file) if chunk.kind == b"IDAT")


def write_frames(file: IO[bytes], header: Header, frames: Iterable[tuple[Array, Control | None]]) -> int:
    """Writes the frames, and returns how many belong to the animation: those with a control."""
    sequence = animated = 0
    for index, (values, control) in enumerate(frames):
        if control is not None:
            file.write(pack(b"fcTL", struct.pack(">5I2H2B", sequence, *control)))
            sequence, animated = sequence + 1, animated + 1
        for part in encode(header, values):
            if index == 0:
                file.write(pack(b"IDAT", part))
            else:
                file.write(pack(b"fdAT", sequence.to_bytes(4) + part))
                sequence += 1
    return animated


def from_chunks(chunks: Iterable[tuple[bytes, bytes]]) -> Metadata:
    found: dict[str, Any] = {}
    text: dict[str, str] = {}
    others = []
    for kind, body in chunks:
        with suppress(ValueError, IndexError, zlib.error):
            if kind == b"iCCP":
                found["icc"] = _inflate(body.partition(b"\0")[2][1:])
                continue
            if kind in (b"tEXt", b"zTXt", b"iTXt"):
                key, value = _read_text(kind, body)
                text[key] = f"{text[key]}\n{value}" if key in text else value
                continue
        if kind == b"eXIf":
            found["exif"] = body.removeprefix(EXIF_PREFIX)
        elif kind == b"pHYs" and body[8:] == b"\1":
            found["dpi"] = tuple(to_dpi(density) for density in struct.unpack_from(">II", body))
        elif kind not in _NEEDS_NO_NOTE:
            others.append(f"the {kind.decode()} chunk")
    with suppress(KeyError, IndexError, ValueError):
        found["photoshop"] = bytes.fromhex(text[_PHOTOSHOP_KEY].split(None, 2)[2])
        del text[_PHOTOSHOP_KEY]
    xmp = text.pop(_XMP_KEY, "").encode()
    return Metadata(**found, xmp=xmp, text=text, others=tuple(dict.fromkeys(others)))


def to_chunks(metadata: Metadata) -> Iterator[bytes]:
    if metadata.icc:
        yield pack(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if metadata.dpi:
        yield pack(b"pHYs", struct.pack(">IIB", *(to_density(dpi) for dpi in metadata.dpi), 1))
    if metadata.exif:
        yield pack(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield _text_chunk(_XMP_KEY, metadata.xmp)
    if metadata.photoshop:
        lines = metadata.photoshop.hex("\n", -36)
        profile = f"\n8bim\n{len(metadata.photoshop):8}\n{lines}\n"
        yield pack(b"zTXt", _PHOTOSHOP_KEY.encode() + b"\0\0" + zlib.compress(profile.encode(), 1))
    for key, value in metadata.text.items():
        yield _text_chunk(key, value.encode())


def _text_chunk(key: str, utf8: bytes) -> bytes:
    if utf8.isascii() and key != _XMP_KEY:
        return pack(b"tEXt", key.encode("latin-1") + b"\0" + utf8)
    return pack(b"iTXt", key.encode("latin-1") + b"\0" * 5 + utf8)


def _read_text(kind: bytes, body: bytes) -> tuple[str, str]:
    key, rest = body.split(b"\0", 1)
    if kind == b"iTXt":
        _language, _translated_key, value = rest[2:].split(b"\0", 2)
        return key.decode("latin-1"), (_inflate(value) if rest[0] else value).decode()
    return key.decode("latin-1"), (_inflate(rest[1:]) if kind == b"zTXt" else rest).decode("latin-1")


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    inflated = inflater.decompress(data, _MAX_INFLATED)
    if not inflater.eof:
        raise ValueError("cut short or too long")
    return inflated
