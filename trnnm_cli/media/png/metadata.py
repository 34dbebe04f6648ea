"""PNG's ancillary chunks to and from portable metadata."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from trnnm_cli.media.metadata import EXIF_PREFIX, Metadata, to_density, to_dpi
from trnnm_cli.media.png.chunks import pack

_XMP_KEY = "XML:com.adobe.xmp"
_PHOTOSHOP_KEY = "Raw profile type 8bim"  # As ImageMagick and ExifTool store it.
_MAX_INFLATED = 1 << 24
_NEEDS_NO_NOTE = {b"PLTE", b"tRNS", b"acTL", b"hIST", b"sRGB"}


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
