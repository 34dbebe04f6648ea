"""Writes a repair into a TIFF page and its mask, overviews and statistics, whole or area by area."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffPage

from trnnm_cli.core.blocks import WINDOW_BYTES, Area
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.media.raster import CopyOnWriteArray, MappedArray, Raster, Scratch, changed_pixels
from trnnm_cli.media.source import Source, reading
from trnnm_cli.media.tiff.editing import TiffEditor
from trnnm_cli.media.tiff.metadata import renewed_statistics
from trnnm_cli.media.tiff.overviews import refresh, validate
from trnnm_cli.media.tiff.pages import PageCoding, PageGroup, page_groups

STALE_THUMBNAIL = "A thumbnail in the TIFF still shows the picture before its repair."
Change = tuple[Any, Any]
"""A page's new stored values, and a mask of the pixels that changed. Both may be arrays on disk."""


def store(
    editor: TiffEditor,
    group: PageGroup,
    coding: PageCoding,
    old: Any,
    picture: Change,
    mask: Change | None,
    load: Callable[[TiffPage], Any],
    zeros: Callable[[tuple[int, ...], Any], Any],
) -> Iterator[TiffPage]:
    """Stores a repair, and yields the outdated pages that it cannot update, such as thumbnails."""
    (codes, changed), (valid, filled) = picture, mask or (None, None)
    if has_changed := editor.replace(group.page, codes, changed):
        editor.retag(group.page, renewed_statistics(group.page, old, codes, coding.stored_nodata))
    if group.mask is not None:
        has_changed |= editor.replace(group.mask, valid, filled)
    for page in group.subfiles if has_changed else ():
        if page is group.mask:
            continue
        copy = load(page)
        touched = zeros((*copy.shape[:2], 1), bool)
        fits = copy.shape[0] <= codes.shape[0] and copy.shape[1] <= codes.shape[1]
        if fits and page.is_mask and mask:
            validate(copy, touched, filled, _valid_level(page))
        elif fits and (copy.shape[2], copy.dtype) == (codes.shape[2], codes.dtype):
            for where in (changed, filled) if mask else (changed,):
                refresh(copy, touched, codes, where, valid, coding.stored_nodata, average=coding.is_linear)
        else:
            yield page
        editor.replace(page, copy, touched)


def validated(valid: Array, samples: Array, changed: Mask, page: TiffPage) -> Array:
    """Returns the mask band's values with the filled pixels marked valid."""
    filled = ~np.ma.getmaskarray(samples).all(2, keepdims=True) if np.ma.isMaskedArray(samples) else changed
    return np.where((valid == 0) & filled, valid.dtype.type(_valid_level(page)), valid)


def _valid_level(mask: TiffPage) -> int:
    return int((1 << mask.bitspersample) - 1)


class TiffRaster(Raster):
    """Reads a TIFF by area. Pages are first unpacked to disk, since a block would cross many wide strips."""

    def __init__(
        self,
        source: Source,
        tiff: TiffFile,
        codings: list[PageCoding],
        as_samples: Callable[[Array, Array | None, PageCoding], Array],
        scratch: Scratch,
    ) -> None:
        self._source, self._codings, self._as_samples, self._scratch = source, codings, as_samples, scratch
        self._groups = page_groups(tiff)
        self._pictures = [self._editable(group.page) for group in self._groups]
        self._masks = [None if one.mask is None else self._editable(one.mask) for one in self._groups]

    def read(self, frame: int, area: Area) -> Array:
        mask = self._masks[frame]
        return self._as_samples(
            self._pictures[frame].old[area], mask.old[area] if mask else None, self._codings[frame]
        )

    def write(self, frame: int, area: Area, samples: Array) -> None:
        picture, mask, page = self._pictures[frame], self._masks[frame], self._groups[frame].mask
        old = picture.old[area]
        picture[area] = codes = self._codings[frame].codes(np.asarray(samples), old)
        if mask and page is not None:
            mask[area] = validated(mask.old[area], samples, changed_pixels(codes, old), page)

    def save(self, editor: TiffEditor) -> None:
        for group, coding, picture, mask in zip(
            self._groups, self._codings, self._pictures, self._masks, strict=True
        ):
            changes = (picture, picture.changed), (mask, mask.changed) if mask else None
            for _ in store(editor, group, coding, picture.old, *changes, self._unpacked, self._scratch):
                editor.notes[STALE_THUMBNAIL] = None

    def _editable(self, page: TiffPage) -> CopyOnWriteArray:
        if not (page.is_final and page.dtype):
            return CopyOnWriteArray(self._unpacked(page), self._scratch)
        planes, _, height, width, channels = page.shaped
        shape, axes = (
            ((planes, height, width), (1, 2, 0)) if planes > 1 else ((height, width, channels), None)
        )
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        return CopyOnWriteArray(
            MappedArray(self._source.path, stored, page.dataoffsets[0], shape, axes=axes), self._scratch
        )

    def _unpacked(self, page: TiffPage) -> MappedArray:
        height, width = page.imagelength, page.imagewidth
        codes = self._scratch(
            (height, width, page.samplesperpixel), "u1" if page.dtype == bool else page.dtype
        )
        with reading(self._source.name):
            for segment, (plane, _, top, left, _), shape in page.segments(
                maxworkers=1, buffersize=WINDOW_BYTES
            ):
                box = np.s_[top : top + shape[1], left : left + shape[2], plane : plane + shape[3]]
                codes[box] = page.nodata if segment is None else segment[0, : height - top, : width - left]
        return codes
