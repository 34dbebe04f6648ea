"""Reads a raster's nodata value, map grid and sidecar files as GDAL does."""

import io
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from trnnm_cli.core.axes import Axes
from trnnm_cli.core.frames import Array, Mask, is_nodata
from trnnm_cli.media.colour import range_of
from trnnm_cli.media.formats import sidecars_of

_NUMBER = re.compile(r"\s*[-+]?(1\.#INF|1\.#[QS]NAN|1\.#IND|inf|nan|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", re.I)
_SAME_PLACE = 0.01  # pixels
_CF_NAMES = {"Scale": "scale_factor", "Offset": "add_offset", "UnitType": "units", "Description": "long_name"}
_PER_DATASET, _PER_BAND = 2, 0  # GDAL's flags for a mask


def read_nodata(text: object, dtype: np.dtype[Any]) -> float | None:
    """Parses a nodata value as GDAL does. Returns None if no sample of type `dtype` can hold it."""
    if not (match := _NUMBER.match(str(text).replace(",", "."))):
        return None
    number = re.sub(r"1\.#inf", "inf", re.sub(r"1\.#(.nan|ind)", "nan", match[0].lower()))
    value = float(number)
    if (span := range_of(dtype)) is None:
        with np.errstate(over="ignore"):
            return float(dtype.type(value))
    if not span[0] <= value <= span[1] + (dtype.itemsize == 8):  # 64-bit limits round up as floats.
        return None
    return int(number) if number.strip(" +-").isdigit() else math.trunc(value)


@dataclass(frozen=True, eq=False)
class Grid:
    """Places a raster on the map."""

    transform: Array
    """The 2×3 affine matrix from a pixel corner's (x, y, 1) to map coordinates."""
    epsg: int | None = None

    @classmethod
    def of_axes(cls, axes: Axes) -> "Grid | None":
        """Returns the grid of an array whose rows and columns have evenly spaced coordinates."""
        by_letter, transform = dict(zip(axes.letters, axes.dimensions, strict=False)), np.zeros((2, 3))
        for row, letter in enumerate("XY"):
            centres = by_letter[letter].coordinates if by_letter else None
            if centres is None or centres.dtype.kind not in "iuf" or len(centres) < 2:
                return None
            step = (steps := np.diff(centres.astype(float))).mean()
            if not step or not np.allclose(steps, step, _SAME_PLACE, 0):
                return None
            transform[row, [row, 2]] = step, centres[0] - step / 2
        return cls(transform)

    def pixels_of(self, other: "Grid") -> Array:
        """Returns the 2×3 affine matrix from the pixel coordinates of `other` to this grid's."""
        offset = other.transform - np.pad(self.transform[:, 2:], ((0, 0), (2, 0)))
        return np.asarray(np.linalg.pinv(self.transform[:, :2]) @ offset)

    def matches(self, other: "Grid", height: int, width: int) -> bool:
        corners = np.array([[0, width, 0], [0, 0, height], [1, 1, 1]])
        return bool(np.abs(self.pixels_of(other) @ corners - corners[:2]).max() < _SAME_PLACE)


class Sidecars:
    """Reads the files that GDAL keeps beside a raster, such as .aux.xml, .msk and world files."""

    def __init__(self, raster: Path) -> None:
        self.files = dict(sidecars_of(raster))
        """The path of each sidecar file, by its role."""

    @cached_property
    def _pam(self) -> ElementTree.Element:
        """Parses the .aux.xml file. Like GDAL, this ignores a malformed one."""
        with suppress(KeyError, ElementTree.ParseError):
            return ElementTree.fromstring(self.files["aux"].read_bytes())
        return ElementTree.Element("PAMDataset")

    @property
    def has_classes(self) -> bool:
        return any(self._pam.find(f"*/{name}") is not None for name in ("ColorTable", "CategoryNames"))

    def nodata_by_band(self, dtype: np.dtype[Any]) -> dict[int, float | None]:
        bands = (band for band in self._pam.iter("PAMRasterBand") if band.get("band", "").isdigit())
        texts = {int(band.attrib["band"]) - 1: band.findtext("NoDataValue") for band in bands}
        return {band: read_nodata(text, dtype) for band, text in texts.items() if text is not None}

    def nodata_colour(self, embedded: str | None) -> list[str]:
        """Returns the colour of empty pixels: NODATA_VALUES in the .aux.xml, or else in the TIFF's tag."""
        match = re.search(r'name="NODATA_VALUES"[^>]*>([^<]*)', embedded or "")
        text = self._pam.findtext("Metadata/MDI[@key='NODATA_VALUES']") or (match[1] if match else "")
        return text.split()

    def attributes(self, embedded: str | None) -> dict[str, Any]:
        """Returns the scale, offset, units and name that all bands share, by CF's names for them."""
        attributes: dict[str, Any] = {}
        for tag, key in _CF_NAMES.items():
            texts = {one.text or "" for one in self._pam.findall(f"PAMRasterBand/{tag}")}
            texts = texts or set(re.findall(f'role="{tag.lower()}"[^>]*>([^<]*)', embedded or ""))
            if len(texts) == 1:
                text = texts.pop()
                attributes[key] = read_nodata(text, np.dtype(float)) if tag in ("Scale", "Offset") else text
        return attributes

    def grid(self, embedded: Grid | None) -> Grid | None:
        """Returns the grid from the .aux.xml, or else the raster's own, or else the world file's."""
        epsg = embedded.epsg if embedded else None
        with suppress(ValueError):
            terms = np.array(self._pam.findtext("GeoTransform", "").split(","), float).reshape(2, 3)
            return Grid(terms[:, [1, 2, 0]], epsg)
        if embedded is None and "world" in self.files:
            with suppress(ValueError):
                text = self.files["world"].read_text("latin-1").replace(",", ".")
                terms = np.array(text.split()[:6], float).reshape(3, 2).T
                terms[:, 2] -= terms[:, :2].sum(1) / 2  # A world file gives the first pixel's centre.
                return Grid(terms)
        return embedded

    def invalid(self) -> Mask | None:
        """Reads the invalid samples from the .msk file, as (height, width, 1 or bands)."""
        if "mask" not in self.files:
            return None
        import tifffile

        with tifffile.TiffFile(self.files["mask"]) as tiff:
            planes = tiff.pages.first.asarray(squeeze=False)[:, 0]
        return np.asarray(np.concatenate(planes, axis=2) == 0)

    def for_output(self, invalid: Mask | None, bands: int, *, same_values: bool) -> dict[str, bytes]:
        """Returns the output's sidecar files by role, without the statistics of the old samples."""
        contents = {role: path.read_bytes() for role, path in self.files.items() if "overviews" not in role}
        if "aux" in contents:
            pam = ElementTree.fromstring(ElementTree.tostring(self._pam))
            _remove(pam, [] if same_values else pam.findall("PAMRasterBand"))
            stale = [entry for entry in pam.iter("MDI") if entry.get("key", "").startswith("STATISTICS_")]
            _remove(pam, [*stale, *pam.iter("Histograms")])
            contents["aux"] = ElementTree.tostring(pam, "unicode").encode()
        if invalid is not None:
            contents["mask"] = _mask_file(invalid, bands)
        return contents


def declared_invalid(samples: Array, by_band: dict[int, float | None], colour: list[str]) -> Mask:
    """Marks the samples that hold their band's nodata value, or the pixels of the nodata colour."""
    values = [read_nodata(text, samples.dtype) for text in colour]
    is_colour = len(values) == samples.shape[2]
    invalid = np.zeros(samples.shape, bool)
    for band, value in enumerate(values) if is_colour else by_band.items():
        if value is not None and 0 <= band < samples.shape[2]:
            invalid[..., band] = is_nodata(samples[..., band], value)
    return np.all(invalid, axis=2, keepdims=True) if is_colour else invalid


def _remove(root: ElementTree.Element, elements: Iterable[ElementTree.Element]) -> None:
    parents = {child: parent for parent in root.iter() for child in parent}
    for element in elements:
        parents[element].remove(element)


def _mask_file(invalid: Mask, bands: int) -> bytes:
    import tifffile

    shared = bool((invalid == invalid[..., :1]).all())
    flags = _PER_DATASET if shared else _PER_BAND
    items = "".join(f'<Item name="INTERNAL_MASK_FLAGS_{band + 1}">{flags}</Item>' for band in range(bands))
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        ~(invalid[..., 0] if shared else invalid) * np.uint8(255),
        photometric="minisblack",
        planarconfig=None if shared else "contig",
        compression="zlib",
        metadata=None,
        extratags=[(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True)],
    )
    return file.getvalue()
