"""Reads and writes PBM, PGM and PPM. Libraries rescale their samples, so they are parsed here."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.media.colour import row_blocks
from trnnm_cli.media.metadata import Metadata, comment_text
from trnnm_cli.media.palettes import pack_rows, unpack_rows
from trnnm_cli.media.source import Content, ImageFile, Unsupported, Written, picture_format

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d{1,12}+)"
_HEADER_END = rb"(?:" + _COMMENT + rb")?\s"
_MAX_HEADER_BYTES = 1 << 20
_PER_LINE = 9  # The standard allows lines of 70 characters.
_BITMAP, _GREYMAP, _PIXMAP = ".pbm", ".pgm", ".ppm"
_KINDS = (_BITMAP, _GREYMAP, _PIXMAP)


class Pnm(ImageFile):
    format = "pnm"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            start = file.read(_MAX_HEADER_BYTES)
            magic = int(start[1:2])
            self._kind, self._plain = _KINDS[(magic - 1) % 3], magic <= 3
            header = re.match(rb"P\d" + _NUMBER * (2 if self._kind == _BITMAP else 3) + _HEADER_END, start)
            if header is None:
                raise ValueError("no valid header")
            self._head = header[0]
            width, height, self._peak = [*map(int, header.groups()), 1][:3]
            if not 0 < self._peak < 65536:
                raise ValueError(f"a greatest value of {self._peak}")
            channels, dtype = 3 if self._kind == _PIXMAP else 1, "u1" if self._peak < 256 else "u2"
            self._declare((height, width, channels), dtype, picture_format(channels, self._peak))
            row = width * channels * (1 if self._plain else self.dtype.itemsize)
            self._size = height * ((row + 7) // 8 if magic == 4 else row)
            if len(self._head) + self._size > self.path.stat().st_size:
                raise ValueError("the file ends early")
            file.seek(len(self._head) + self._size)
            if not self._plain and re.match(rb"\s*P[1-6]\s", file.read(8)):
                raise Unsupported("several pictures in one PNM file")

    def read_metadata(self) -> Metadata:
        comments = (comment[1:].strip() for comment in re.findall(_COMMENT, self._head))
        return Metadata(text=comment_text(b"\n".join(comments)))

    def decode(self) -> Iterator[Array]:
        values = self._plain_values() if self._plain else self._binary_values()
        if values.min() < 0 or values.max() > self._peak:
            raise ValueError(f"a sample lies outside 0 to {self._peak}")
        samples = values.astype(self.dtype, copy=False).reshape(self.height, self.width, self.channels)
        yield samples ^ 1 if self._kind == _BITMAP else samples

    def _binary_values(self) -> Array:
        data = np.fromfile(self.path, np.uint8, self._size, offset=len(self._head))
        if self._kind == _BITMAP:
            return unpack_rows(data.reshape(self.height, -1), 1, self.width)
        return data.view(self.dtype.newbyteorder(">"))

    def _plain_values(self) -> Array:
        text = re.sub(_COMMENT, b"", self.path.read_bytes()[len(self._head) :])
        values: Array
        if self._kind == _BITMAP:
            values = np.frombuffer(text.translate(None, b" \t\r\n\v\f"), np.uint8) - ord("0")
        else:
            values = np.fromstring(text.strip(), np.int64, sep=" ")
        if len(values) < self._size:
            raise ValueError("the file ends early")
        return values[: self._size]

    def lossless_extension(self) -> str:
        return self._kind

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        (samples,) = frames
        with path.open("wb") as file:
            file.write(self._head)
            _write_raster(file, samples, self._kind, plain=self._plain)
        return _naming(path, self._kind)


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    (samples,) = frames
    assert content.sample_format.value_range is not None
    height, width, channels = samples.shape
    peak = int(content.sample_format.value_range[1])
    kind = (
        _PIXMAP if channels == 3 else _BITMAP if peak == 1 and path.suffix.lower() != _GREYMAP else _GREYMAP
    )
    comments = (b"# " + line for line in content.metadata.comment().splitlines())
    numbers = [b"%d %d" % (width, height), *([] if kind == _BITMAP else [b"%d" % peak])]
    with path.open("wb") as file:
        file.writelines(
            line + b"\n" for line in chain([b"P%d" % (_KINDS.index(kind) + 4)], comments, numbers)
        )
        _write_raster(file, samples, kind, plain=False)
    return _naming(path, kind)


def _write_raster(file: IO[bytes], samples: Array, kind: str, *, plain: bool) -> None:
    for block in row_blocks(samples):
        rows = samples[block].reshape(-1, samples[0].size)
        rows = rows ^ 1 if kind == _BITMAP else rows
        if plain:
            words = list(map(str, rows.ravel().tolist()))
            lines = (words[start : start + _PER_LINE] for start in range(0, len(words), _PER_LINE))
            file.writelines(" ".join(line).encode() + b"\n" for line in lines)
        else:
            stored = pack_rows(rows, 1) if kind == _BITMAP else rows.astype(rows.dtype.newbyteorder(">"))
            file.write(stored.tobytes())


def _naming(path: Path, kind: str) -> Written:
    if path.suffix.lower() in set(_KINDS) - {kind}:
        note = f"To hold these samples the file is a {kind[1:].upper()}, despite its extension."
        return Written(notes=(note,))
    return Written()
