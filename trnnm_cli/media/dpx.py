"""Reads and writes DPX film scans (SMPTE 268M). FFmpeg would write a new header, so they are edited here."""

import shutil
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.media.metadata import to_stored
from trnnm_cli.media.source import Content, ImageFile, Unsupported, Written, picture_format, read_exactly

_HEADER_BYTES = 2048
_DESCRIPTORS = {1: 6, 3: 50, 4: 51}  # luma, RGB and RGBA, by their number of channels
_EXIF_ORIENTATIONS = (1, 2, 4, 3, 5, 6, 8, 7)
_PACKED, _PADDED_BELOW = 0, 1


class _Packing:
    """Converts between rows of samples and rows of bytes."""

    def __init__(self, order: str, bits: int, method: int, channels: int, width: int) -> None:
        self._bits, self._count = bits, width * channels
        self._is_bit_stream = bits in (10, 12) and method == _PACKED
        word_bits = 32 if bits == 10 or self._is_bit_stream else 8 if bits == 8 else 16
        self._word = np.dtype(f"{order}u{word_bits // 8}")
        # Colour fills a word from its highest bits, and luma from its lowest.
        places = np.arange(word_bits // bits, dtype=self._word.name)[:: 1 if channels == 1 else -1]
        self._shifts = places * bits + word_bits % bits * (method == _PADDED_BELOW)
        words = -(-self._count * bits // 32) if self._is_bit_stream else -(-self._count // len(places))
        self.row_bytes = words * self._word.itemsize

    def unpack(self, rows: Array) -> Array:
        words = rows.view(self._word)
        if self._is_bit_stream:
            stream = np.unpackbits(words.astype("<u4").view("u1"), 1, self._count * self._bits, "little")
            return np.packbits(stream.reshape(len(rows), -1, self._bits), 2, "little").view("<u2")[..., 0]
        fields = words[..., None] >> self._shifts & (1 << self._bits) - 1
        return np.asarray(fields.reshape(len(rows), -1)[:, : self._count])

    def pack(self, samples: Array) -> Array:
        rows = samples.reshape(len(samples), -1)
        if self._is_bit_stream:
            stream = np.unpackbits(rows.astype("<u2")[..., None].view("u1"), 2, self._bits, "little")
            packed = np.packbits(stream.reshape(len(rows), -1), 1, "little")
            words = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 4))).view("<u4")
        else:
            fields = np.pad(rows, ((0, 0), (0, -self._count % len(self._shifts))))
            words = (fields.reshape(len(rows), -1, len(self._shifts)) << self._shifts).sum(2)
        return np.ascontiguousarray(words, self._word).view("u1")


class Dpx(ImageFile):
    format = "dpx"
    own_metadata = ("the DPX header, with its time code and transfer curve",)

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            head = read_exactly(file, 816)
        order = ">" if head.startswith(b"SDPX") else "<"
        (self._offset,) = struct.unpack_from(f"{order}I", head, 4)
        turn, elements, width, height = struct.unpack_from(f"{order}HHII", head, 768)
        descriptor, bits, method, encoding, padding = struct.unpack_from(f"{order}B2xBHH4xI", head, 800)
        channels = next((count for count, own in _DESCRIPTORS.items() if own == descriptor), 0)
        if not channels or bits not in (8, 10, 12, 16) or elements > 1 or encoding == 1:
            raise Unsupported("DPX that is not one uncompressed grey, RGB or RGBA picture of 8 to 16 bits")
        self.orientation = _EXIF_ORIENTATIONS[turn if turn < 8 else 0]
        sample_format = picture_format(channels, (1 << bits) - 1)
        self._declare((height, width, channels), "u1" if bits == 8 else "u2", sample_format)
        self._shape, self._packing = (height, width, channels), _Packing(order, bits, method, channels, width)
        # Rows should end on a 32-bit word, followed by any declared padding, but not every writer obeys.
        used, room = self._packing.row_bytes, self.path.stat().st_size - self._offset
        strides = (used + -used % 4 + padding, used + -used % 4, used)
        self._stride = next((stride for stride in strides if stride * height <= room), 0)
        if not self._stride:
            raise ValueError("the file ends early")

    def _rows(self) -> Array:
        size = self._shape[0] * self._stride
        return np.fromfile(self.path, np.uint8, size, offset=self._offset).reshape(-1, self._stride)

    def decode(self) -> Iterator[Array]:
        samples = self._packing.unpack(self._rows()[:, : self._packing.row_bytes])
        yield samples.astype(self.dtype).reshape(self._shape)

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        (samples,), (old,), rows = frames, self.decode(), self._rows()
        # Flipping only the bits that differ keeps whatever the padding holds.
        rows[:, : self._packing.row_bytes] ^= self._packing.pack(to_stored(samples, self.orientation) ^ old)
        shutil.copyfile(self.path, path)
        with path.open("r+b") as file:
            file.seek(self._offset)
            file.write(rows.data)
        return Written()


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    (samples,) = frames
    assert content.sample_format.value_range is not None
    (height, width, channels), bits = samples.shape, int(content.sample_format.value_range[1]).bit_length()
    method = _PADDED_BELOW if bits in (10, 12) else _PACKED
    rows = _Packing(">", bits, method, channels, width).pack(samples)
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))
    head = bytearray(_HEADER_BYTES)
    struct.pack_into(">4sI8s4I", head, 0, b"SDPX", len(head), b"V2.0", len(head) + rows.size, 1, 1664, 384)
    struct.pack_into(">i", head, 660, -1)  # The picture is not encrypted.
    struct.pack_into(">HII12xI", head, 770, 1, width, height, (1 << bits) - 1)
    struct.pack_into(">B2xBH2xI", head, 800, _DESCRIPTORS[channels], bits, method, len(head))
    path.write_bytes(head + rows.tobytes())
    return Written()
