"""Holds the metadata that can pass between picture formats, and applies EXIF orientation."""

import io
import re
import struct
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

from PIL import Image

from trnnm_cli.core.frames import Array

ORIENTATION_TAG = 274
EXIF_PREFIX = b"Exif\0\0"
_XMP_THUMBNAILS = re.compile(rb"<(x[ma]p):Thumbnails\b.*?</\1:Thumbnails>", re.DOTALL)

FIELD_NAMES = {
    "icc": "the colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
    "text": "text and comments",
    "photoshop": "Photoshop and IPTC data",
    "durations": "frame timing",
}

# For each orientation: whether rows and columns swap, and then the steps down and across.
_TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(frozen=True)
class Metadata:
    icc: bytes = b""
    exif: bytes = b""
    """A TIFF structure, without the prefix that JPEG gives it."""
    xmp: bytes = b""
    dpi: tuple[float, float] | None = None
    text: dict[str, str] = field(default_factory=dict)
    photoshop: bytes = b""
    durations: tuple[float, ...] = ()
    """The duration of each frame, in milliseconds."""
    plays: int = 0
    """How often an animation runs; 0 is for ever."""
    others: tuple[str, ...] = ()
    """The names of the file's other metadata, which only its own format can keep."""

    def comment(self) -> bytes:
        """Joins all the text, for formats that have only one field for it."""
        plain = ("Comment", "Description")
        lines = (value if key in plain else f"{key}: {value}" for key, value in self.text.items())
        return "\n".join(lines).encode()

    def duration(self, index: int) -> float:
        """Returns a frame's duration in milliseconds. A clip without timing gets 25 frames a second."""
        return self.durations[min(index, len(self.durations) - 1)] if self.durations else 40.0

    @property
    def has_thumbnails(self) -> bool:
        return bool(_exif_thumbnail(self.exif) or _XMP_THUMBNAILS.search(self.xmp)) or (
            _without_photoshop_thumbnails(self.photoshop) != self.photoshop
        )

    def with_thumbnails_of(self, rgb: Array) -> Self:
        """Redraws the EXIF thumbnail from `rgb`, and removes the XMP and Photoshop thumbnails."""
        xmp, photoshop = _XMP_THUMBNAILS.sub(b"", self.xmp), _without_photoshop_thumbnails(self.photoshop)
        return replace(self, exif=_with_exif_thumbnail(self.exif, rgb), xmp=xmp, photoshop=photoshop)

    def for_upright_samples(self) -> Self:
        """Resets the EXIF orientation, for an output whose samples are stored upright."""
        if (orientation := orientation_in(self.exif)) == 1:
            return self
        # Patched in place: writing the tags anew would break the offsets inside maker notes.
        form = f"{_byte_order(self.exif)}HHIH"
        turned, upright = (struct.pack(form, ORIENTATION_TAG, 3, 1, value) for value in (orientation, 1))
        return replace(self, exif=self.exif.replace(turned, upright, 1))


def _byte_order(exif: bytes) -> str:
    return "<" if exif.startswith(b"II") else ">"


def _exif_thumbnail(exif: bytes) -> tuple[int, int] | None:
    """Returns the positions in `exif` of the thumbnail's offset and of its length, if it has a thumbnail."""
    order = _byte_order(exif)
    with suppress(struct.error, KeyError):
        (first,) = struct.unpack_from(f"{order}I", exif, 4)
        (count,) = struct.unpack_from(f"{order}H", exif, first)
        (second,) = struct.unpack_from(f"{order}I", exif, first + 2 + 12 * count)
        (count,) = struct.unpack_from(f"{order}H", exif, second) if second else (0,)
        entries = range(second + 2, second + 2 + 12 * count, 12)
        places = {struct.unpack_from(f"{order}H10x", exif, entry)[0]: entry + 8 for entry in entries}
        return places[513], places[514]
    return None


def _with_exif_thumbnail(exif: bytes, rgb: Array) -> bytes:
    """Replaces the thumbnail in place, since writing the tags anew would break offsets in maker notes."""
    if (places := _exif_thumbnail(exif)) is None:
        return exif
    form = f"{_byte_order(exif)}I"
    start, length = (struct.unpack_from(form, exif, place)[0] for place in places)
    picture, file = Image.fromarray(rgb), io.BytesIO()
    picture.thumbnail((160, 160))
    picture.save(file, "JPEG")
    patched, old = bytearray(exif), exif[start : start + length]
    if start > max(places) and old.startswith(b"\xff\xd8"):
        patched[start : start + length] = bytes(len(old)) if exif[start + length :].strip(b"\0") else b""
    for place, value in zip(places, (len(patched), file.tell()), strict=True):
        struct.pack_into(form, patched, place, value)
    return bytes(patched) + file.getvalue()


def _without_photoshop_thumbnails(resources: bytes) -> bytes:
    kept, start = b"", 0
    while resources.startswith(b"8BIM", start) and len(resources) > start + 6:
        size_at = start + 8 + resources[start + 6] // 2 * 2  # after a name of even length
        size = int.from_bytes(resources[size_at : size_at + 4])
        end = size_at + 4 + size + size % 2
        if int.from_bytes(resources[start + 4 : start + 6]) not in (1033, 1036):
            kept += resources[start:end]
        start = end
    return kept + resources[start:]


def to_density(dpi: float) -> int:
    """Converts dots per inch to pixels per metre."""
    return round(dpi / 0.0254)


def to_dpi(density: int) -> float:
    """Converts pixels per metre to dots per inch, preferring a whole number that gives the same density."""
    dpi = density * 0.0254
    return float(round(dpi)) if to_density(round(dpi)) == density else dpi


def decode_text(raw: bytes) -> str:
    """Decodes text of unknown encoding as UTF-8, or else as Latin-1."""
    try:
        return raw.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return raw.rstrip(b"\0").decode("latin-1")


def comment_text(raw: bytes) -> dict[str, str]:
    return {"Comment": decode_text(raw)} if raw else {}


def valid_orientation(value: object) -> int:
    return int(value) if isinstance(value, int) and value in _TURNS else 1


def orientation_in(exif: bytes) -> int:
    """Returns the EXIF orientation. As in viewers, malformed EXIF counts as upright."""
    tags = Image.Exif()
    try:
        with warnings.catch_warnings(action="ignore"):
            tags.load(exif)
            return valid_orientation(tags.get(ORIENTATION_TAG))
    except Exception:  # Pillow has no one error for malformed tags.
        return 1


def upright_size(height: int, width: int, orientation: int) -> tuple[int, int]:
    return (width, height) if _TURNS[orientation][0] else (height, width)


def to_upright(stored: Array, orientation: int) -> Array:
    swap, down, across = _TURNS[orientation]
    return (stored.swapaxes(0, 1) if swap else stored)[::down, ::across]


def to_stored(upright: Array, orientation: int) -> Array:
    swap, down, across = _TURNS[orientation]
    return upright[::down, ::across].swapaxes(0, 1) if swap else upright[::down, ::across]
