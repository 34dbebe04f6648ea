"""The raw entries of a TIFF directory, for the checks and edits that tifffile lacks."""

import struct
from collections.abc import Collection
from typing import IO

from tifffile import TIFF, TiffPage

from trnnm_cli.media.still import read_exactly


def check_complete(file: IO[bytes], page: TiffPage, *, last: bool) -> None:
    """tifffile skips the tags and pages that lie past the end of a truncated file."""
    entries, following = _read(file, page)
    order = page.parent.byteorder
    for entry in entries:
        code, datatype = struct.unpack_from(f"{order}HH", entry)
        if datatype in TIFF.DATA_FORMATS and code not in page.tags:
            raise ValueError(f"tag {code} lies outside the file")
    start, end = page.offset, page.offset + sum(map(len, entries))
    if any(
        count and offset < end and offset + count > start
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)
    ):
        raise ValueError("the pixels overlap the tags")
    if last and any(following):
        raise ValueError("a page lies outside the file")


def remove_tags(file: IO[bytes], page: TiffPage, codes: Collection[int]) -> None:
    entries, following = _read(file, page)
    layout = page.parent.tiff
    kept = [entry for entry in entries if struct.unpack_from(f"{layout.byteorder}H", entry)[0] not in codes]
    file.seek(page.offset)
    file.writelines([struct.pack(layout.tagnoformat, len(kept)), *kept, following])


def _read(file: IO[bytes], page: TiffPage) -> tuple[list[bytes], bytes]:
    """The page's entries, and the offset of the next page."""
    layout = page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, read_exactly(file, layout.tagnosize))
    return [read_exactly(file, layout.tagsize) for _ in range(count)], read_exactly(file, layout.offsetsize)
