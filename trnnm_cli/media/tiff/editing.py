"""Puts new samples into a copy of a TIFF file, so that every tag and every private block stays."""

import io
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import compress, islice, product
from pathlib import Path
from typing import IO, Any, cast

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, DATATYPE, FILLORDER, PHOTOMETRIC, PLANARCONFIG, TIFF, TiffFile, TiffPage

from trnnm_cli.core.blocks import bands
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import OutputError
from trnnm_cli.media.palettes import pack_rows
from trnnm_cli.media.tiff.pages import decodes_to_rgb, opened, page_groups, remove_tags

_deflate: Callable[[Any], Any] = partial(imagecodecs.deflate_encode, level=6)
_ENCODERS: dict[int, Callable[[Any], Any]] = {
    COMPRESSION.NONE: np.ndarray.tobytes,
    COMPRESSION.LZW: imagecodecs.lzw_encode,
    COMPRESSION.ADOBE_DEFLATE: _deflate,
    COMPRESSION.DEFLATE: _deflate,
    COMPRESSION.PACKBITS: partial(imagecodecs.packbits_encode, axis=-1),
    COMPRESSION.LZMA: partial(imagecodecs.lzma_encode, level=1),
    COMPRESSION.ZSTD: partial(imagecodecs.zstd_encode, level=3),
}
# Fill order, fax options, predictor, and the tables and parameters of JPEG and LERC.
_CODEC_TAGS = {266, 292, 293, 317, 347, *range(512, 522), 50674}
_YCBCR_TAGS = {529, 530, 531, 532}
_ENCODING_THREADS = 2
_MARGIN = 4  # GDAL puts a cloud-optimised block's size before it, and repeats its last bytes after it.
_MARGINS_PROMISED = b"BLOCK_LEADER=SIZE_AS_UINT4"


@contextmanager
def editing(tiff: TiffFile, path: Path) -> Iterator["TiffEditor"]:
    """Writes a copy of `tiff` to `path`, with the changes that are made within the block."""
    with path.open("w+b") as new, tempfile.TemporaryFile(dir=path.parent) as spool:
        tiff.filehandle.seek(0)
        shutil.copyfileobj(cast(IO[bytes], tiff.filehandle), new)
        new.seek(0)
        with opened(new) as copy:
            editor = TiffEditor(tiff, new, copy, spool)
            yield editor
            editor.finish()


class TiffEditor:
    """Edits a copy of a TIFF. New strips and tiles wait in a temporary file until `finish` places them."""

    def __init__(self, old: TiffFile, new: IO[bytes], copy: TiffFile, spool: IO[bytes]) -> None:
        self._old, self._new, self._copy, self._spool = old.filehandle, new, copy, spool
        self.notes: dict[str, None] = {}
        self._pages = [page for group in page_groups(old) for page in (group.page, *group.subfiles)]
        self._spooled: dict[int, dict[int, tuple[int, int]]] = {}
        """The offset and length in the spool of each new strip or tile, by page offset and number."""
        self._tags: dict[int, dict[int, Any]] = {}
        offsets = np.concatenate([np.fromiter(page.dataoffsets, np.uint64) for page in self._pages])
        # Some writers store equal strips or tiles once. Then none may be overwritten.
        self._may_overwrite = len(np.unique(offsets[offsets > 0])) == np.count_nonzero(offsets)
        self._has_margins = _MARGINS_PROMISED in self._read(0, 512)

    def replace(self, page: TiffPage, codes: Any, changed: Any) -> bool:
        """Replaces a page's stored values with `codes`, and returns whether any changed.

        `changed` marks the pixels that differ from the page's own. Both may be arrays on disk.
        """
        is_plain = page.compression == COMPRESSION.NONE and not (must_recode(page) or self._has_margins)
        in_place = is_plain and self._may_overwrite and all(page.databytecounts)
        parts = list(_parts(page, in_place=in_place))
        due = [changed[box[:2]].any() for _, _, box in parts]
        if any(due) and must_recode(page):
            due = [is_due or page.databytecounts[part[0]] for is_due, part in zip(due, parts, strict=True)]
        wanted = compress(parts, due)
        with ThreadPoolExecutor(_ENCODING_THREADS) as pool:
            while batch := list(islice(wanted, 4 * _ENCODING_THREADS)):
                encoded = pool.map(lambda part: _encode(page, codes[part[2]]), batch)
                for (index, skipped, _), data in zip(batch, encoded, strict=True):
                    if in_place:
                        self._new.seek(page.dataoffsets[index] + skipped)
                        self._new.write(data)
                    else:
                        place = self._spool.seek(0, io.SEEK_END), len(data)
                        self._spooled.setdefault(page.offset, {})[index] = place
                        self._spool.write(data)
        return any(due)

    def retag(self, page: TiffPage, values: dict[int, Any]) -> None:
        self._tags.setdefault(page.offset, {}).update(values)

    def finish(self) -> None:
        moved = [page for page in self._pages if page.offset in self._spooled]
        if moved and (order := self._trailing_segments()):
            moved, places = self._pages, self._rewrite_in_order(order)
        else:
            places = {}
            for page in moved:
                old_places = zip(page.dataoffsets, page.databytecounts, strict=True)
                space = _Allocator(self._new, old_places if self._may_overwrite else ())
                for index in range(len(page.dataoffsets)):
                    data = self._segment(page, index)
                    places[page.offset, index] = space.put(data) if data else 0, len(data)
        for page in self._pages:
            tags = self._tags.get(page.offset, {})
            if page in moved:
                own = (places.get((page.offset, index), (0, 0)) for index in range(len(page.dataoffsets)))
                codes = (324, 325) if 324 in page.tags else (273, 279)
                tags |= dict(zip(codes, zip(*own, strict=True), strict=True))
            if page.offset in self._spooled and must_recode(page):
                self._declare_deflate(page, tags)
            elif tags:
                self._overwrite(page, tags)

    def _trailing_segments(self) -> list[tuple[int, int, TiffPage, int]]:
        """Lists each strip's or tile's offset, length, page and number, if together they end the file.

        Such a file, like a cloud-optimised GeoTIFF, can be read by byte ranges, so its order is kept.
        """
        segments = [
            (offset, count, page, index)
            for page in self._pages
            for index, (offset, count) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True))
            if count
        ]
        segments.sort(key=lambda segment: segment[0])
        starts = [*(offset for offset, *_ in segments[1:]), self._old.size]
        packed = all(
            0 <= start - offset - count <= 2 * _MARGIN
            for start, (offset, count, *_) in zip(starts, segments, strict=False)
        )
        ends = (tag.valueoffset for page in self._pages for tag in page.tags.values())
        if not (segments and packed and max(ends) < segments[0][0]):
            return []
        filled = [
            (self._old.size, 0, page, index)
            for page in self._pages
            for index in self._spooled.get(page.offset, ())
            if not page.databytecounts[index]
        ]
        return segments + filled

    def _rewrite_in_order(
        self, order: list[tuple[int, int, TiffPage, int]]
    ) -> dict[tuple[int, int], tuple[int, int]]:
        places, margin = {}, _MARGIN * self._has_margins
        self._new.truncate(self._new.seek(order[0][0] - margin))
        for _, _, page, index in order:
            data = self._segment(page, index)
            places[page.offset, index] = self._new.tell() + margin, len(data)
            self._new.writelines(
                [len(data).to_bytes(4, "little"), data, data[-margin:]] if margin else [data]
            )
        return places

    def _segment(self, page: TiffPage, index: int) -> bytes:
        if place := self._spooled.get(page.offset, {}).get(index):
            self._spool.seek(place[0])
            return self._spool.read(place[1])
        return self._read(page.dataoffsets[index], page.databytecounts[index])

    def _read(self, offset: int, count: int) -> bytes:
        self._old.seek(offset)
        return self._old.read(count)

    def _overwrite(self, page: TiffPage, values: dict[int, Any]) -> None:
        self._new.flush()
        self._copy.filehandle.seek(page.offset)
        tags = TiffPage(self._copy, index=0).tags
        for code, value in values.items():
            try:
                tags[code].overwrite(value)
            except struct.error:
                if max(value) >= 2**32 and not self._copy.is_bigtiff:
                    raise OutputError(
                        "the TIFF would grow past 4 GB; convert the input to BigTIFF first"
                    ) from None
                tags[code].overwrite(value, dtype=DATATYPE.LONG8 if self._copy.is_bigtiff else DATATYPE.LONG)

    def _declare_deflate(self, page: TiffPage, tags: dict[int, Any]) -> None:
        tags[259], obsolete = COMPRESSION.ADOBE_DEFLATE, _CODEC_TAGS
        if decodes_to_rgb(page):
            tags[262], obsolete = PHOTOMETRIC.RGB, _CODEC_TAGS | _YCBCR_TAGS
        self._overwrite(page, tags)
        remove_tags(self._new, page, obsolete)
        name = COMPRESSION(page.compression).name
        was = "subsampled colour" if page.compression in _ENCODERS else f"{name} compression"
        self.notes[f"The TIFF's {was} became Deflate, which keeps the samples exact."] = None


def must_recode(page: TiffPage) -> bool:
    return page.compression not in (*_ENCODERS, COMPRESSION.LERC, COMPRESSION.WEBP) or decodes_to_rgb(page)


class _Allocator:
    """Allocates the space that a page's old strips or tiles took, and then the end of the file."""

    def __init__(self, file: IO[bytes], free: Iterable[tuple[int, int]]) -> None:
        self._file = file
        runs: list[list[int]] = []
        for offset, count in sorted(free):
            if runs and offset <= runs[-1][1] + 1:
                runs[-1][1] = max(runs[-1][1], offset + count)
            elif count:
                runs.append([offset, offset + count])
        self._runs = runs[::-1]
        if runs and runs[-1][1] == file.seek(0, io.SEEK_END):
            file.truncate(self._runs.pop(0)[0])

    def put(self, data: bytes) -> int:
        if self._runs and self._runs[-1][0] + len(data) > self._runs[-1][1]:
            self._runs.pop()
        if self._runs and self._runs[-1][0] + len(data) <= self._runs[-1][1]:
            offset = self._file.seek(self._runs[-1][0])
            self._runs[-1][0] += len(data)
        else:
            offset = self._file.seek(0, io.SEEK_END)
        self._file.write(data)
        return offset


def _parts(page: TiffPage, *, in_place: bool) -> Iterator[tuple[int, int, tuple[slice, slice, slice]]]:
    """Yields each strip's or tile's number, byte offset and box. Large uncompressed strips are split."""
    height = page.tilelength if page.is_tiled else page.rowsperstrip
    width = page.tilewidth if page.is_tiled else page.imagewidth
    depth = 1 if page.planarconfig == PLANARCONFIG.SEPARATE else page.samplesperpixel
    row_bytes = -(-width * depth * page.bitspersample // 8)
    starts = (
        range(0, page.samplesperpixel, depth),
        range(0, page.imagelength, height),
        range(0, page.imagewidth, width),
    )
    for index, (channel, top, left) in enumerate(product(*starts)):
        is_split = in_place and not page.is_tiled
        for band in bands(min(height, page.imagelength - top), row_bytes) if is_split else [slice(0, height)]:
            box = np.s_[top + band.start : top + band.stop, left : left + width, channel : channel + depth]
            yield index, band.start * row_bytes, box


def _encode(page: TiffPage, codes: Array) -> bytes:
    recode = must_recode(page)
    if page.is_tiled:
        codes = np.pad(
            codes, ((0, page.tilelength - codes.shape[0]), (0, page.tilewidth - codes.shape[1]), (0, 0))
        )
    if page.compression == COMPRESSION.WEBP:
        return bytes(imagecodecs.webp_encode(np.ascontiguousarray(codes), lossless=True))
    if page.compression == COMPRESSION.LERC:
        return _lerc(page, np.ascontiguousarray(codes))
    predictor = 1 if recode else page.predictor
    if predictor == 2:
        # Differences are taken between the bit patterns, also of floats.
        words = np.ascontiguousarray(codes).view(f"u{codes.itemsize}")
        codes = np.diff(words, axis=1, prepend=np.zeros_like(words[:, :1]))
    if predictor > 2:
        codes = TIFF.PREDICTORS[predictor](np.ascontiguousarray(codes), axis=-2)
    elif page.bitspersample != 8 * codes.itemsize:
        codes = pack_rows(codes.reshape(len(codes), -1), page.bitspersample)
    else:
        codes = np.ascontiguousarray(codes, codes.dtype.newbyteorder(page.parent.byteorder))
    rows = codes.reshape(len(codes), -1).view(np.uint8)
    if recode:
        return bytes(_deflate(rows))
    data = _ENCODERS[page.compression](rows)
    return bytes(imagecodecs.bitorder_encode(data) if page.fillorder == FILLORDER.LSB2MSB else data)


def _lerc(page: TiffPage, codes: Array) -> bytes:
    """Encodes with LERC losslessly, whatever error the old strips or tiles allowed."""
    version, outer = page.tags.valueof(50674, (4, 0))[:2]
    valid = ~np.isnan(np.moveaxis(codes, 2, 0))
    planar = bool((valid != valid[0]).any())  # Only so can each band have a mask of its own.
    codes, valid = (np.moveaxis(codes, 2, 0).copy(), valid.copy()) if planar else (codes, valid[0].copy())
    options: Any = {"version": version, "compression": (None, "deflate", "zstd")[outer], "planar": planar}
    return bytes(
        imagecodecs.lerc_encode(codes, 0, masks=valid if codes.dtype.kind == "f" else None, **options)
    )
