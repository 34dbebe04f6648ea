"""Converts between TIFF tags and the metadata that other formats share."""

import io
import re
import struct
import warnings
from typing import IO, Any

import numpy as np
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import RESUNIT, TiffFile, TiffPage

from trnnm_cli.core.blocks import bands
from trnnm_cli.media.colour import usable
from trnnm_cli.media.metadata import EXIF_PREFIX, ORIENTATION_TAG, Metadata, decode_text, orientation_in
from trnnm_cli.media.tiff.pages import GDAL_METADATA, NODATA_TAG

_DESCRIPTION, _XMP, _PHOTOSHOP, _ICC = 270, 700, 34377, 34675
_EXIF, _GPS, _INTEROPERABILITY = 34665, 34853, 40965
# Document name, make, model, software, date, artist, computer and copyright.
_EXIF_TEXT = (269, 271, 272, 305, 306, 315, 316, 33432)
GEO_TAGS = {33550, 33922, 34264, 34735, 34736, 34737, 50844}
_PORTABLE = {_DESCRIPTION, _XMP, _PHOTOSHOP, _ICC, _EXIF, _GPS, ORIENTATION_TAG, NODATA_TAG, *_EXIF_TEXT}
_LAST_LAYOUT_TAG = 532

Tag = tuple[int, str, int, Any, bool]


def from_page(file: IO[bytes], page: TiffPage) -> Metadata:
    def raw(code: int) -> bytes:
        if code not in page.tags:
            return b""
        file.seek(page.tags[code].valueoffset)
        return file.read(page.tags[code].valuebytecount)

    codes = {tag.code for tag in page.tags.values()}
    others = ["georeferencing"] if codes & GEO_TAGS else []
    others += [
        f"the {page.tags[code].name} tag"
        for code in sorted(codes - GEO_TAGS - _PORTABLE)
        if code > _LAST_LAYOUT_TAG
    ]
    try:
        exif = _read_exif(file, page) if codes & {_EXIF, _GPS, ORIENTATION_TAG, *_EXIF_TEXT} else b""
    except Exception:  # Pillow has no one error for malformed tags.
        exif, others = b"", [*others, "unreadable EXIF"]
    units_per_inch = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
    inch = units_per_inch.get(RESUNIT(page.resolutionunit)) if 282 in codes else None
    # tifffile's and ImageJ's descriptions tell the layout of this file only.
    described = _DESCRIPTION in codes and not (page.is_shaped or page.is_imagej)
    return Metadata(
        icc=raw(_ICC),
        exif=exif,
        xmp=raw(_XMP).rstrip(b"\0"),
        dpi=(page.resolution[0] * inch, page.resolution[1] * inch) if inch else None,
        text={"Description": decode_text(raw(_DESCRIPTION))} if described else {},
        photoshop=raw(_PHOTOSHOP),
        others=tuple(others),
    )


def _read_exif(file: IO[bytes], page: TiffPage) -> bytes:
    tags, exif = Image.Exif(), Image.Exif()
    tags.bigtiff, tags.endian = page.parent.is_bigtiff, page.parent.byteorder
    tags.load_from_fp(file, page.offset)
    exif.update({code: tags[code] for code in (ORIENTATION_TAG, *_EXIF_TEXT) if code in tags})
    exif.update(_directories(tags))
    return b"" if dict(exif) in ({}, {ORIENTATION_TAG: 1}) else exif.tobytes().removeprefix(EXIF_PREFIX)


def _directories(tags: Image.Exif) -> dict[int, dict[int, Any]]:
    directories = {code: dict(tags.get_ifd(code)) for code in (_EXIF, _GPS) if code in tags}
    if _INTEROPERABILITY in directories.get(_EXIF, ()):
        directories[_EXIF][_INTEROPERABILITY] = tags.get_ifd(_INTEROPERABILITY)
    return {code: directory for code, directory in directories.items() if directory}


def renewed_tags(old: Metadata, new: Metadata) -> dict[int, Any]:
    """Returns the new values of the XMP and Photoshop tags whose thumbnails were removed."""
    pairs = {_XMP: (old.xmp, new.xmp), _PHOTOSHOP: (old.photoshop, new.photoshop)}
    return {code: after or b"\0" for code, (before, after) in pairs.items() if before != after}


def renewed_statistics(page: TiffPage, old: Any, new: Any, nodata: float | None) -> dict[int, Any]:
    """Updates the minimum and maximum tags, and drops GDAL's statistics, which GDAL recomputes on demand."""
    tags: dict[int, Any] = {}
    if "STATISTICS_" in (text := page.tags.valueof(GDAL_METADATA, "")):
        tags[GDAL_METADATA] = re.sub(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', "", text)
    for code, pick in ((280, np.min), (281, np.max), (340, np.min), (341, np.max)):
        if (stated := page.tags.valueof(code)) is not None:
            axes = (0, 1) if np.size(stated) == old.shape[2] > 1 else None
            before, after = (_extreme(one, nodata, pick, axes) for one in (old, new))
            if np.array_equal(before, stated):  # Otherwise the tag is the type's or a display range.
                tags[code] = np.ma.filled(after, 0).tolist()
    return tags


def _extreme(codes: Any, nodata: float | None, pick: Any, axes: tuple[int, int] | None) -> Any:
    """Finds the minimum or maximum a few rows at a time, since `codes` may be an array on disk."""
    parts = (codes[rows] for rows in bands(codes.shape[0], codes.shape[1] * codes.shape[2] * 8))
    found = [pick(np.ma.array(part, mask=~usable(part, nodata)), axes) for part in parts]
    return pick(np.ma.stack([np.ma.array(one, dtype=codes.dtype) for one in found]), 0)


class NewTags:
    """Builds the tags of a new little-endian TIFF.

    tifffile will not write the pointers to the EXIF and GPS directories, so each goes in under the
    unused code before its own, and `finish` puts it right.
    """

    def __init__(self, metadata: Metadata, nodata: float | None, *, big: bool) -> None:
        self.notes: list[str] = []
        blobs = {_XMP: metadata.xmp, _PHOTOSHOP: metadata.photoshop}
        self.tags: list[Tag] = [(code, "B", len(blob), blob, False) for code, blob in blobs.items() if blob]
        self.description = metadata.comment()
        self._directories: dict[int, ImageFileDirectory_v2] = {}
        if nodata is not None:
            self.tags.append((NODATA_TAG, "s", 0, f"{nodata:.17g}", False))
        if (orientation := orientation_in(metadata.exif)) != 1:
            self.tags.append((ORIENTATION_TAG, "H", 1, orientation, False))
        try:
            with warnings.catch_warnings(action="ignore"):
                self._add_exif(metadata.exif, big=big)
        except Exception:  # Pillow has no one error for malformed tags.
            self.notes.append("Part of the EXIF data is malformed and was not kept.")

    @property
    def tags_of_every_page(self) -> list[Tag]:
        return [tag for tag in self.tags if tag[0] in (ORIENTATION_TAG, NODATA_TAG)]

    def _add_exif(self, exif: bytes, *, big: bool) -> None:
        tags = Image.Exif()
        tags.load(exif)
        self.description = self.description or str(tags.get(_DESCRIPTION, "")).encode("latin-1")
        self.tags += [
            (code, "s", 0, tags[code].encode("latin-1"), False) for code in _EXIF_TEXT if tags.get(code)
        ]
        header = b"II+\0\x08\0\0\0" + bytes(8) if big else b"II*\0" + bytes(4)
        for code, values in _directories(tags).items():
            directory = ImageFileDirectory_v2(header, group=code)
            directory.update(values)
            directory.tobytes()  # A malformed directory must fail here, before writing starts.
            self._directories[code] = directory
            self.tags.append((code - 1, "Q" if big else "I", 1, 0, False))

    def finish(self, file: IO[bytes]) -> None:
        file.seek(0)
        with TiffFile(file) as tiff:
            for code, directory in self._directories.items():
                file.write(bytes(file.seek(0, io.SEEK_END) % 2))
                offset = file.tell()
                file.write(directory.tobytes(offset))
                pointer = tiff.pages.first.tags[code - 1]
                pointer.overwrite(offset)
                file.seek(pointer.offset)
                file.write(struct.pack("<H", code))
