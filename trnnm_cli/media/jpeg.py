"""Reads and writes JPEG."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from PIL.JpegImagePlugin import JpegImageFile

from trnnm_cli.core.frames import Array, SampleFormat
from trnnm_cli.media.colour import image_of, samples_of
from trnnm_cli.media.metadata import EXIF_PREFIX, Metadata, comment_text, orientation_in, to_stored
from trnnm_cli.media.source import Content, ImageFile, Written

QUALITY = 95

_COLOURS: dict[str, Literal["grey", "rgb", "cmyk"]] = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}
_MODES: dict[str, str] = {colour: mode for mode, colour in _COLOURS.items()}
_PHOTOSHOP = b"Photoshop 3.0\0"
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_MULTI_PICTURE = b"MPF\0"
_UNDERSTOOD = (
    b"JFIF\0",
    b"JFXX\0",
    b"Adobe",
    b"ICC_PROFILE\0",
    EXIF_PREFIX,
    _XMP,
    _PHOTOSHOP,
    _MULTI_PICTURE,
)
_SEGMENT_BYTES = 65533
_PIXELS_PER_BYTE = 512  # A block of 64 pixels takes at least one bit.


class Jpeg(ImageFile):
    format = "jpeg"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            image = JpegImageFile(file)
        self._info, self._segments = image.info, image.applist
        self._exif = image.info.get("exif", b"").removeprefix(EXIF_PREFIX)
        self.orientation = orientation_in(self._exif)
        sample_format = SampleFormat(_COLOURS[image.mode], value_range=(0, 255), lossy=True)
        self._declare((image.height, image.width, len(image.mode)), "u1", sample_format)
        size, ratio = self.path.stat().st_size, _PIXELS_PER_BYTE * self.channels
        self.limits.check_expansion(self.name, self.height * self.width * self.channels, size, ratio)

    def read_metadata(self) -> Metadata:
        others = [f"the {marker} segment" for marker, _ in self._private_segments()]
        return Metadata(
            icc=self._info.get("icc_profile") or b"",
            exif=self._exif,
            xmp=self._info.get("xmp", b""),
            dpi=self._dpi(),
            text=comment_text(b"\n".join(body for marker, body in self._segments if marker == "COM")),
            photoshop=b"".join(self._bodies(_PHOTOSHOP)),
            others=(*dict.fromkeys(others), *(["embedded pictures"] if self._bodies(_MULTI_PICTURE) else [])),
        )

    def _dpi(self) -> tuple[float, float] | None:
        dpi = tuple(map(float, self._info.get("dpi", ())))
        return (dpi[0], dpi[1]) if dpi and all(map(math.isfinite, dpi)) else None

    def _bodies(self, prefix: bytes) -> list[bytes]:
        return [body.removeprefix(prefix) for _, body in self._segments if body.startswith(prefix)]

    def _private_segments(self) -> list[tuple[str, bytes]]:
        unknown = ((name, body) for name, body in self._segments if not body.startswith(_UNDERSTOOD))
        return [(name, body) for name, body in unknown if name != "COM"]

    def decode(self) -> Iterator[Array]:
        with self.path.open("rb") as file:
            samples = samples_of(JpegImageFile(file))
        yield samples

    def lossless_extension(self) -> str:
        return ".tif" if self.sample_format.colour == "cmyk" else ".png"

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        private = b"".join(_segment(int(name[3:]), body) for name, body in self._private_segments())
        stored = (to_stored(frame, self.orientation) for frame in frames)
        written = write(Content(self.sample_format, self.metadata, False, 1), stored, path, private)
        lost = ("The embedded pictures were not kept.",) if self._bodies(_MULTI_PICTURE) else ()
        return Written(True, written.notes + lost)


def write(content: Content, frames: Iterator[Array], path: Path, segments: bytes = b"") -> Written:
    (samples,) = frames
    metadata, notes = content.metadata, []

    def fitting(label: str, prefix: bytes, body: bytes) -> bytes:
        if len(prefix + body) <= _SEGMENT_BYTES:
            return body
        notes.append(f"Not kept, because it is too long for JPEG: {label}.")
        return b""

    exif = fitting("EXIF", EXIF_PREFIX, metadata.exif)
    step = _SEGMENT_BYTES - len(_PHOTOSHOP)
    for start in range(0, len(metadata.photoshop), step):
        segments += _segment(13, _PHOTOSHOP + metadata.photoshop[start : start + step])
    with path.open("wb") as file:
        image_of(samples, _MODES[content.sample_format.colour]).save(
            file,
            "JPEG",
            quality=QUALITY,
            subsampling=0,
            icc_profile=metadata.icc,
            exif=exif and EXIF_PREFIX + exif,
            xmp=fitting("XMP", _XMP, metadata.xmp),
            comment=fitting("the text", b"", metadata.comment()),
            dpi=[min(dpi, 65535) for dpi in metadata.dpi or (0, 0)],
            extra=segments,
        )
    return Written(True, tuple(notes))


def _segment(application: int, body: bytes) -> bytes:
    return bytes([0xFF, 0xE0 + application]) + (len(body) + 2).to_bytes(2) + body
