"""Reads and writes FITS. Rows count as the array stores them, so the first is usually shown at the bottom."""

import gzip
import io
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.axes import Dimension
from trnnm_cli.core.frames import Array, is_nodata
from trnnm_cli.media.arrays import BATCH_BYTES, ArrayFile, science_library, stack_frames
from trnnm_cli.media.raster import MappedArray
from trnnm_cli.media.source import Content, Written

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ANCILLARY = ("VAR", "ERR", "DQ", "MASK", "UNCERT", "WHT", "WEIGHT", "IVAR", "FLAGS")
_AXIS_TYPES = {"T": "TIME", "C": "BAND"}
_BLOCK, _CARD = 2880, 80
_COUNTS = re.compile(r"BITPIX|Z?NAXIS\d*|TFIELDS")
_TILE_KEYS = re.compile(  # They describe the table of compressed tiles, and the picture's old checksums.
    rb"(XTENSION|Z?BITPIX|Z?NAXIS|[PG]COUNT|T(FIELDS|TYPE|FORM|UNIT|HEAP)|"
    rb"Z(IMAGE|CMPTYPE|TILE|NAME|VAL|QUANTIZ|DITHER|SCALE|ZERO|HECKSUM|DATASUM))\d* *="
)


class Fits(ArrayFile):
    format = "fits"

    def read_header(self) -> None:
        self._fits = science_library("astropy.io.fits", self.name)
        with self.path.open("rb") as file:
            self._is_zipped = file.read(2) == b"\x1f\x8b"
        self._check_counts()
        with self._hdus(self.path) as hdus:
            self._index = self._chosen_image(hdus)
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
        is_scaled = not is_unsigned and (header.get("BZERO", 0), header.get("BSCALE", 1)) != (0, 1)
        self.own_metadata = ("the headers and other extensions", *["BSCALE and BZERO"] * is_scaled)
        attributes = {"units": header.get("BUNIT"), "long_name": header.get("BTYPE")}
        if is_scaled:
            attributes |= {"scale_factor": header.get("BSCALE"), "add_offset": header.get("BZERO")}
        if self._stored.kind != "f" and isinstance(header.get("BLANK"), int):
            attributes["_FillValue"] = header["BLANK"] + self._zero
        dtype = np.dtype(f"u{self._stored.itemsize}") if is_unsigned else self._stored
        axes = self._named_axes(_dimensions(header, len(self._shape)), self._shape)
        self._declare_array(axes, dtype, attributes)
        self.limits.check_expansion(self.name, np.prod(self._shape, dtype=object) * self.dtype.itemsize, size)
        with self.opened(self.path):
            pass

    def _chosen_image(self, hdus: Any) -> int:
        names = [hdu.name or str(index) for index, hdu in enumerate(hdus)]
        images = {
            f"{name},{hdu.ver}" if names.count(name) > 1 else name: index
            for index, (name, hdu) in enumerate(zip(names, hdus, strict=True))
            if hdu.is_image and len(hdu.shape) > 1
        }
        if (wanted := self.selection.variable or "").isdigit() and int(wanted) in images.values():
            return int(wanted)
        science = [name for name in images if name.startswith("SCI")]
        others = [name for name in images if name not in _ANCILLARY]
        return images[self._choose(list(images), science or others)]

    def _check_counts(self) -> None:
        """Refuses a header with absurd counts, some of which astropy would count through."""
        with (gzip.open if self._is_zipped else open)(self.path, "rb") as file:
            while file.read(8) in (b"SIMPLE  ", b"XTENSION"):
                file.seek(-8, io.SEEK_CUR)
                header = self._fits.Header.fromfile(file)
                for key in filter(_COUNTS.fullmatch, header):
                    allowed = _TYPES if key == "BITPIX" else range(2**40 if key[-1].isdigit() else 1000)
                    if not isinstance(header[key], int) or header[key] not in allowed:
                        raise ValueError(f"{key} is {header[key]}, which FITS does not allow")
                file.seek(min(header.data_size_padded, 2**40), io.SEEK_CUR)

    def coordinate_header(self) -> Any:
        """Returns the image's header without the cards that describe its samples."""
        with self._hdus(self.path) as hdus:
            header = hdus[self._index].header.copy(strip=True)
        for key in ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "EXTNAME"):
            header.remove(key, ignore_missing=True)
        return header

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
        with self._hdus(path, disable_image_compression=True) as raw:
            start, data, size = (raw[self._index].fileinfo()[key] for key in ("hdrLoc", "datLoc", "datSpan"))
        with path.open("r+b") as file:
            file.seek(start)
            cards = _cards(file.read(data - start))
            places = {card[:9]: place for place, card in enumerate(cards)}
            if not places.keys() & {b"DATASUM =", b"CHECKSUM="}:
                return notes
            total = _word_sum(
                file.read(min(BATCH_BYTES, size - done)) for done in range(0, size, BATCH_BYTES)
            )
            if place := places.get(b"DATASUM ="):
                cards[place] = f"DATASUM = '{total}'".encode().ljust(_CARD)
            if place := places.get(b"CHECKSUM="):
                cards[place] = b"CHECKSUM= '0000000000000000'".ljust(_CARD)
                text = _checksum_text(_word_sum([*cards, total.to_bytes(4)]))
                cards[place] = cards[place].replace(b"0" * 16, text)
            file.seek(start)
            file.writelines(cards)
        return notes

    def _replace_tiles(self, path: Path) -> tuple[str, ...]:
        """Recompresses this extension. Its other cards and all other extensions are copied as bytes."""
        with self._hdus(self.path) as hdus:
            old, place = hdus[self._index], hdus.fileinfo(self._index)
            was: str = old.compression_type
            is_lossy = self._stored.kind == "f" or was == "HCOMPRESS_1"
            options = {"compression_type": "GZIP_2" if is_lossy else was, "tile_shape": old.tile_shape}
        self._fits.CompImageHDU(self._tiles, quantize_level=0, **options).writeto(alone := io.BytesIO())
        whole, new = path.read_bytes(), alone.getvalue()[_BLOCK:]
        size = -(-(_cards(new).index(b"END".ljust(_CARD)) + 1) * _CARD // _BLOCK) * _BLOCK
        own = _cards(whole[place["hdrLoc"] : place["datLoc"]].rstrip() + b" " * (_CARD - len("END")))
        kept = filterfalse(_TILE_KEYS.match, own)
        header = b"".join([*filter(_TILE_KEYS.match, _cards(new[:size])), *kept])
        header += b" " * (-len(header) % _BLOCK)
        path.write_bytes(
            whole[: place["hdrLoc"]] + header + new[size:] + whole[place["datLoc"] + place["datSpan"] :]
        )
        note = f"The tiles' {was} compression became GZIP_2, which keeps the samples exact."
        return (note,) if is_lossy and was != "GZIP_2" else ()


def _cards(header: bytes) -> list[bytes]:
    return [header[start : start + _CARD] for start in range(0, len(header), _CARD)]


def _word_sum(parts: Iterable[bytes]) -> int:
    """Adds up 32-bit words in ones' complement. astropy would tidy the header's cards to do so."""
    total = sum(int(np.frombuffer(part + bytes(-len(part) % 4), ">u4").sum(dtype="u8")) for part in parts)
    return total and (total - 1) % (2**32 - 1) + 1


def _checksum_text(total: int) -> bytes:
    """Encodes the complement of a sum in 16 letters and digits, as in appendix J of the FITS standard."""
    pairs: list[int] = []
    for byte in (total ^ 2**32 - 1).to_bytes(4):
        for pair in (bytes([48 + byte // 4 + rest, 48 + byte // 4]) for rest in (byte % 4, 0)):
            while not pair.isalnum():
                pair = bytes([pair[0] + 1, pair[1] - 1])
            pairs += pair
    return bytes(np.roll(np.reshape(pairs, (4, 4)).T.ravel(), 1).tolist())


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
