"""Reads and writes BMP. The headers are copied as they are, since no library writes most of their forms."""

import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from trnnm_cli.core.frames import Array
from trnnm_cli.errors import OutputError
from trnnm_cli.media.colour import samples_of
from trnnm_cli.media.metadata import Metadata, to_density, to_dpi
from trnnm_cli.media.palettes import BitFields, Palette, pack_rows, unpack_rows
from trnnm_cli.media.source import Content, ImageFile, Unsupported, Written, picture_format, read_exactly

_PLAIN, _RUN_LENGTHS, _BIT_FIELDS, _ALPHA_BIT_FIELDS = 0, (1, 2), 3, 6
_DEFAULT_MASKS = {16: (0x7C00, 0x3E0, 0x1F), 32: (0xFF0000, 0xFF00, 0xFF)}
# Byte offsets of the header's fields.
_FILE_SIZE, _INFO, _COMPRESSION, _DENSITY, _MASKS, _COLOUR_SPACE, _PROFILE = 2, 14, 30, 38, 54, 70, 126


class Bmp(ImageFile):
    format = "bmp"

    def read_header(self) -> None:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            start, self._info_size = struct.unpack("<10xII", read_exactly(file, _INFO + 4))
            if not _INFO + self._info_size <= start <= size:
                raise ValueError("the header does not fit")
            file.seek(0)
            self._head = head = file.read(start)
        if self._info_size == 12:
            width, height, self._bits = struct.unpack_from("<HH2xH", head, _INFO + 4)
            self._compression = colours = packed_size = 0
        else:
            fields = struct.unpack_from("<ii2xHII8xI", head, _INFO + 4)
            width, height, self._bits, self._compression, packed_size, colours = fields
        self._step = -1 if height > 0 else 1
        channels, peak = self._choose_coding(colours)
        self._declare((abs(height), width, channels), "u1", picture_format(channels, peak))
        self._row_bytes = (width * self._bits + 31) // 32 * 4
        self._end = start + self._row_bytes * self.height
        if self._compression in _RUN_LENGTHS:
            self.limits.check_expansion(self.name, self.height * width * channels, size, 128 * channels)
            self._end = start + packed_size if packed_size else size
        if self._end > size:
            raise ValueError("the file ends early")

    def _choose_coding(self, colours: int) -> tuple[int, int]:
        """Sets `coding`, and returns the number of channels and the greatest sample value."""
        bits, compression = self._bits, self._compression
        if bits in (1, 2, 4, 8) and compression in (_PLAIN, *_RUN_LENGTHS):
            entry = 3 if self._info_size == 12 else 4
            table = np.frombuffer(self._head[_INFO + self._info_size :], np.uint8)
            count = min(colours or 256, 1 << bits, len(table) // entry)
            palette = table[: count * entry].reshape(-1, entry)[:, 2::-1]
            peak = (1 << bits) - 1
            if count == peak + 1 and (palette == np.arange(count)[:, None] * (255 // peak)).all():
                return 1, peak
            self.coding = Palette(palette)
            return 3, 255
        if bits == 24 and compression == _PLAIN:
            return 3, 255
        if bits in _DEFAULT_MASKS and compression in (_PLAIN, _BIT_FIELDS, _ALPHA_BIT_FIELDS):
            masks: tuple[int, ...] = _DEFAULT_MASKS[bits]
            if compression != _PLAIN:
                has_alpha = self._info_size >= 56 or compression == _ALPHA_BIT_FIELDS
                masks = struct.unpack_from("<4I" if has_alpha else "<3I", self._head, _MASKS)
            masks = masks if masks[-1] else masks[:3]
            if all(masks) and (fields := BitFields(masks)).fits_bytes:
                self.coding = fields
                return len(masks), 255
        raise Unsupported(f"BMP of {bits} bits with compression {compression}, or with unusual bit fields")

    def _profile_place(self) -> tuple[int, int]:
        """Returns the offset and length of the embedded colour profile, or zeros."""
        if self._info_size < 124 or self._head[_COLOUR_SPACE : _COLOUR_SPACE + 4] != b"DEBM":
            return 0, 0
        offset, length = struct.unpack_from("<II", self._head, _PROFILE)
        return _INFO + offset, min(length, self.path.stat().st_size)

    def read_metadata(self) -> Metadata:
        across, down = struct.unpack_from("<ii", self._head, _DENSITY) if self._info_size > 12 else (0, 0)
        start, length = self._profile_place()
        with self.path.open("rb") as file:
            file.seek(start)
            return Metadata(icc=file.read(length), dpi=(to_dpi(across), to_dpi(down)) if across else None)

    def decode(self) -> Iterator[Array]:
        if self._compression in _RUN_LENGTHS:
            with self.path.open("rb") as file:
                yield samples_of(BmpImageFile(file))
            return
        data = np.fromfile(self.path, np.uint8, self._row_bytes * self.height, offset=len(self._head))
        rows = data.reshape(self.height, self._row_bytes)[:: self._step]
        if self._bits <= 8:
            yield unpack_rows(rows, self._bits, self.width)[..., None]
        else:
            pixels = rows[:, : self.width * self._bits // 8].reshape(self.height, self.width, -1)
            yield pixels[..., ::-1] if self._bits == 24 else pixels.view(f"<u{self._bits // 8}")

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        (codes,) = frames
        if self.coding is not None:
            codes = self.coding.store(codes, *self.decoded())
        head, notes = bytearray(self._head), []
        if self._compression in _RUN_LENGTHS:
            growth = len(head) + self._row_bytes * self.height - self._end
            struct.pack_into("<I", head, _FILE_SIZE, self.path.stat().st_size + growth)
            struct.pack_into("<II", head, _COMPRESSION, _PLAIN, self._row_bytes * self.height)
            if (profile := self._profile_place()[0]) >= self._end:
                struct.pack_into("<I", head, _PROFILE, profile - _INFO + growth)
            notes.append("The BMP is no longer run-length encoded.")
        if self._bits <= 8:
            codes = pack_rows(codes[..., 0], self._bits)
        elif self._bits == 24:
            codes = codes[..., ::-1]
        with self.path.open("rb") as old, path.open("wb") as file:
            file.write(head)
            file.writelines(row.tobytes().ljust(self._row_bytes, b"\0") for row in codes[:: self._step])
            old.seek(self._end)
            file.write(old.read())
        return Written(notes=tuple(notes))


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    (samples,) = frames
    if samples.nbytes >= 2**31:
        raise OutputError("a BMP file cannot be larger than 2 GB; write .png or .tif")
    encoded = imagecodecs.bmp_encode(
        np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    )
    with path.open("wb") as file:
        file.write(encoded)
        file.seek(_DENSITY)
        file.write(struct.pack("<ii", *(to_density(dpi) for dpi in content.metadata.dpi or (0, 0))))
    return Written()
