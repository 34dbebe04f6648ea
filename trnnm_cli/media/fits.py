"""Reads and writes FITS. Rows count as the array stores them, so the first is usually shown at the bottom."""

import gzip
import io
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.axes import Dimension
from trnnm_cli.core.frames import Array, is_nodata
from trnnm_cli.media.arrays import ArrayFile, science_library, stack_frames
from trnnm_cli.media.metadata import Metadata
from trnnm_cli.media.raster import MappedArray
from trnnm_cli.media.source import Content, Written

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ANCILLARY = ("VAR", "ERR", "DQ", "MASK", "UNCERT", "WHT", "WEIGHT", "IVAR", "FLAGS")
_AXIS_TYPES = {"T": "TIME", "C": "BAND"}
_BLOCK = 2880


class Fits(ArrayFile):
    format = "fits"

    def read_header(self) -> None:
        self._fits = science_library("astropy.io.fits", self.name)
        with self.path.open("rb") as file:
            self._is_zipped = file.read(2) == b"\x1f\x8b"
        with self._hdus(self.path) as hdus:
            names = [hdu.name or str(index) for index, hdu in enumerate(hdus)]
            names = [
                f"{name},{hdus[index].ver}" if names.count(name) > 1 else name
                for index, name in enumerate(names)
            ]
            images = {
                name: index
                for index, name in enumerate(names)
                if hdus[index].is_image and len(hdus[index].shape) > 1
            }
            wanted = self.selection.variable or ""
            if wanted.isdigit() and int(wanted) in images.values():
                self._index = int(wanted)
            else:
                likely = [name for name in images if name.startswith("SCI")] or [
                    n for n in images if n not in _ANCILLARY
                ]
                self._index = images[self._choose(list(images), likely)]
            hdu, last = hdus[self._index], hdus.fileinfo(len(hdus) - 1)
            header, self._shape, self._offset = hdu.header, hdu.shape, hdus.fileinfo(self._index)["datLoc"]
            self._is_tiled = isinstance(hdu, self._fits.CompImageHDU)
        size = self.path.stat().st_size
        # The last block's padding is often left out.
        if not self._is_zipped and last["datLoc"] + last["datSpan"] - _BLOCK >= size:
            raise ValueError("the file ends early")
        self._stored = np.dtype(_TYPES[header["BITPIX"]])
        # FITS holds unsigned numbers as signed ones, less half their range.
        half = 1 << 8 * self._stored.itemsize - 1
        is_unsigned = self._stored.kind == "i" and (header.get("BZERO"), header.get("BSCALE", 1)) == (half, 1)
        self._zero = half * is_unsigned
        self._is_scaled = not is_unsigned and (header.get("BZERO", 0), header.get("BSCALE", 1)) != (0, 1)
        attributes = {"units": header.get("BUNIT"), "long_name": header.get("BTYPE")}
        if self._is_scaled:
            attributes |= {"scale_factor": header.get("BSCALE"), "add_offset": header.get("BZERO")}
        if self._stored.kind != "f" and isinstance(header.get("BLANK"), int):
            attributes["_FillValue"] = header["BLANK"] + self._zero
        self._declare_array(
            self._named_axes(_dimensions(header, len(self._shape)), self._shape),
            np.dtype(f"u{self._stored.itemsize}") if is_unsigned else self._stored,
            attributes,
        )
        self.limits.check_expansion(self.name, np.prod(self._shape, dtype=object) * self.dtype.itemsize, size)
        with self.opened(self.path):
            pass

    def read_metadata(self) -> Metadata:
        return Metadata(others=("the headers and other extensions", *["BSCALE and BZERO"] * self._is_scaled))

    @contextmanager
    def _hdus(self, path: Path, **options: bool) -> Iterator[Any]:
        # astropy gets an open file, because it would download a name that looks like a URL.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            yield self._fits.open(
                file, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True, **options
            )

    @contextmanager
    def opened(self, path: Path, *, writable: bool = False) -> Iterator[Any]:
        if not self._is_tiled and (writable or not self._is_zipped):
            yield MappedArray(path, self._stored, self._offset, self._shape)
            return
        with self._hdus(path) as hdus:
            data = np.array(hdus[self._index].data)
        if writable:
            self._tiles = data
        yield data

    def from_stored(self, stored: Array) -> Array:
        samples = super().from_stored(stored)
        return samples ^ self.dtype.type(self._zero) if self._zero else samples

    def to_stored(self, samples: Array) -> Array:
        return (samples ^ self.dtype.type(self._zero)).view(self._stored.name) if self._zero else samples

    def copy_to(self, path: Path) -> None:
        with (gzip.open if self._is_zipped else open)(self.path, "rb") as old, path.open("wb") as new:
            shutil.copyfileobj(old, new)

    def finish(self, path: Path) -> tuple[str, ...]:
        """Stores the new tiles of a compressed image, and recomputes the header's checksums."""
        notes = self._replace_tiles(path) if self._is_tiled else ()
        with self._hdus(path, disable_image_compression=True) as raw, path.open("r+b") as file:
            hdu = raw[self._index]
            if "DATASUM" in hdu.header:
                hdu.add_datasum()
            if "CHECKSUM" in hdu.header:
                hdu.add_checksum(override_datasum="DATASUM" not in hdu.header)
            if "DATASUM" in hdu.header or "CHECKSUM" in hdu.header:
                file.seek(raw.fileinfo(self._index)["hdrLoc"])
                file.write(hdu.header.tostring().encode("ascii"))
        return notes

    def _replace_tiles(self, path: Path) -> tuple[str, ...]:
        """Recompresses this extension. The others are copied as bytes, or astropy would recompress them."""
        with self._hdus(self.path, disable_image_compression=True) as raw:
            has_checksum = "CHECKSUM" in raw[self._index].header
        with self._hdus(self.path) as hdus:
            old, place = hdus[self._index], hdus.fileinfo(self._index)
            is_lossy: bool = self._stored.kind == "f" or old.compression_type == "HCOMPRESS_1"
            new = self._fits.CompImageHDU(
                self._tiles,
                compression_type="GZIP_2" if is_lossy else old.compression_type,
                tile_shape=old.tile_shape,
                quantize_level=0,
            )
            new.header = old.header.copy()
            was: str = old.compression_type
            alone = io.BytesIO()
            self._fits.HDUList([self._fits.PrimaryHDU(), new]).writeto(alone, "ignore", checksum=has_checksum)
        whole = path.read_bytes()
        path.write_bytes(
            whole[: place["hdrLoc"]] + alone.getvalue()[_BLOCK:] + whole[place["datLoc"] + place["datSpan"] :]
        )
        return (f"The tiles' {was} compression became GZIP_2, which keeps the samples exact.",) * (
            is_lossy and was != "GZIP_2"
        )


def _dimensions(header: Any, count: int) -> list[Dimension]:
    """Names the axes by CTYPE. The picture is the first two in the file, unless two others are the sky's."""
    names = [str(header.get(f"CTYPE{axis}", "")) for axis in range(count, 0, -1)]
    sky = [axis for axis, name in enumerate(names) if re.match(r"RA\b|DEC\b|.L(ON|AT)|..L[NT]\b", name)]
    letters = dict(zip(sky if len(sky) == 2 else (count - 2, count - 1), "YX", strict=True))
    return [Dimension(name, letters.get(axis)) for axis, name in enumerate(names)]


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    fits = science_library("astropy.io.fits", "FITS")
    data, letters = stack_frames(frames, is_clip=content.is_clip)
    hdu = fits.PrimaryHDU(data)
    for axis, letter in enumerate(reversed(letters[:-2]), 3):
        hdu.header[f"CTYPE{axis}"] = _AXIS_TYPES[letter]
    if (nodata := content.sample_format.nodata) is not None:
        if data.dtype.kind == "f":
            hdu.data[is_nodata(data, nodata)] = np.nan
        else:
            hdu.header["BLANK"] = int(nodata) - hdu.header.get("BZERO", 0)
    with path.open("wb") as file:
        hdu.writeto(file)
    return Written()
