"""Reads and writes TIFF. Each full-size page is a frame."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffPage, TiffWriter

from trnnm_cli.core.frames import Array, Frame, SampleFormat
from trnnm_cli.media.colour import COLOUR_CHANNELS, image_of, samples_of
from trnnm_cli.media.formats import LIKELY_MAX_RATIO
from trnnm_cli.media.metadata import Metadata, to_stored, to_upright, upright_size
from trnnm_cli.media.palettes import differs
from trnnm_cli.media.raster import Raster, Scratch, changed_pixels
from trnnm_cli.media.source import Content, ImageFile, Unsupported, Written, reading
from trnnm_cli.media.tiff.editing import TiffEditor, editing
from trnnm_cli.media.tiff.metadata import NewTags, from_page, renewed_tags
from trnnm_cli.media.tiff.pages import (
    GDAL_METADATA,
    PageCoding,
    PageGroup,
    channel_pages,
    check_complete,
    grid_of,
    is_followed_by_another,
    needs_libtiff,
    opened,
    page_groups,
    read_codes,
    stack_axes,
)
from trnnm_cli.media.tiff.repair import STALE_THUMBNAIL, TiffRaster, store, validated

_RATIOS: dict[int, int] = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.ADOBE_DEFLATE: 1032,
    COMPRESSION.DEFLATE: 1032,
    COMPRESSION.LZW: 2731,
}
_PHOTOMETRICS = {"rgb": PHOTOMETRIC.RGB, "cmyk": PHOTOMETRIC.SEPARATED}
_CLASSIC_BYTES = 3_500_000_000


class Tiff(ImageFile):
    format = "tiff"

    def read_header(self) -> None:
        self._codings: list[PageCoding] = []
        shapes, masked, self._needs_libtiff = [], False, False
        with self.path.open("rb") as file, opened(file) as tiff:
            for group in page_groups(tiff):
                page = group.page
                for member in (page, *group.subfiles):
                    self._check(member)
                    self._needs_libtiff |= needs_libtiff(member)
                    check_complete(file, member, last=False)
                if any(other.size > page.size and not other.is_reduced for other in group.subfiles):
                    raise Unsupported("a camera's raw file")
                self._codings.append(coding := PageCoding(page, self.sidecars))
                masked |= group.mask is not None
                shapes.append(
                    (*upright_size(page.imagelength, page.imagewidth, coding.orientation), coding.channels)
                )
            if not shapes:
                raise ValueError("it has no pages")
            check_complete(file, tiff.pages[-1].aspage(), last=True)
            if not self.path.suffix and is_followed_by_another(file, tiff.pages[-1].aspage()):
                self.warnings += ("only the first of several TIFF files was read; pipe PNG pictures instead",)
            abridged = '"truncated": true' in (tiff.pages.first.shaped_description or "")
            if abridged or (tiff.imagej_metadata or {}).get("images", 1) > len(tiff.pages):
                raise Unsupported("a TIFF stack without a page for each picture")
            premultiplied = tiff.pages.first.extrasamples[-1:] == (EXTRASAMPLE.ASSOCALPHA,)
            self.grid = grid_of(tiff.pages.first)
            self.is_scientific = tiff.pages.first.is_imagej or tiff.pages.first.is_ome
            self._gdal_metadata = tiff.pages.first.tags.valueof(GDAL_METADATA)
            is_plain = (
                len(set(shapes)) == shapes[0][2] == 1 and len({one.dtype for one in self._codings}) == 1
            )
            if axes := stack_axes(tiff, len(shapes), self.selection) if is_plain else None:
                self.has_time_axis, self.frames_per_run = axes.has_time_axis, axes.frames_per_run
                self.axis_roles = axes.roles
            self.channel_pages = channel_pages(tiff, len(shapes), axes) if is_plain else None
        kinds = {(coding.dtype, coding.sample_format.value_range) for coding in self._codings}
        self.uniform = len(kinds) == len(set(shapes)) == 1
        sample_format = _common_format([coding.sample_format for coding in self._codings])
        sample_format = replace(sample_format, premultiplied=premultiplied)
        self._frame_pages = self.channel_pages or [[number] for number in range(len(shapes))]
        height, width, channels = shapes[0]
        # On a map, GDAL takes alpha for the mask band, and beside a nodata value for an ordinary band.
        self._alpha_is_mask = sample_format.alpha and self.sidecars.grid(self.grid) is not None
        if self._alpha_is_mask and (
            sample_format.nodata is not None or self.sidecars.nodata_by_band(np.dtype(float))
        ):
            self._alpha_is_mask, sample_format = False, replace(sample_format, colour="bands", alpha=False)
        if self.channel_pages and len(self.channel_pages[0]) > 1:
            channels = len(self.channel_pages[0])
            sample_format = replace(sample_format, colour="bands", has_separate_bands=True)
        self._declare(
            (height, width, channels), self._codings[0].dtype.name, sample_format, len(self._frame_pages)
        )
        self.has_mask_band = masked or self._alpha_is_mask

    def _check(self, page: TiffPage) -> None:
        self.limits.check(self.name, page.imagelength, page.imagewidth, page.samplesperpixel)
        if page.compression not in TIFF.DECOMPRESSORS and not needs_libtiff(page):
            raise Unsupported(f"TIFF compression {getattr(page.compression, 'name', page.compression)}")
        offsets, counts, size = page.dataoffsets, page.databytecounts, page.parent.filehandle.size
        if len(offsets) != len(counts) or len(offsets) < math.prod(page.chunked):
            raise ValueError("strips or tiles are missing")
        if not all(isinstance(number, int) and number >= 0 for number in (*offsets, *counts)):
            raise ValueError("strips or tiles have no valid place")
        if any(offset + count > size for offset, count in zip(offsets, counts, strict=True)):
            raise ValueError("the file ends early")
        declared = max(page.size, math.prod(page.chunks)) * int(np.max(page.bitspersample)) // 8
        ratio = _RATIOS.get(page.compression, LIKELY_MAX_RATIO) if all(counts) else LIKELY_MAX_RATIO
        self.limits.check_expansion(self.name, declared, size, ratio)
        is_raw = page.compression == COMPRESSION.NONE and all(counts) and not page.is_subsampled
        if is_raw and page.size * int(np.min(page.bitspersample)) > 8 * size:
            raise ValueError("the file ends early")

    def read_metadata(self) -> Metadata:
        with self.path.open("rb") as file, opened(file) as tiff:
            return from_page(file, tiff.pages.first)

    def decode(self) -> Iterator[Array]:
        """Yields the frames with palette, orientation and mask applied, since each page has its own."""
        with self.path.open("rb") as file, opened(file) as tiff:
            every = page_groups(tiff)
            for numbers in self._frame_pages:
                parts = []
                for group, coding in ((every[number], self._codings[number]) for number in numbers):
                    valid = None if group.mask is None else read_codes(group.mask)
                    parts.append(self._samples(read_codes(group.page), valid, coding))
                yield parts[0] if len(parts) == 1 else np.ma.dstack(parts)

    def _samples(self, codes: Array, valid: Array | None, coding: PageCoding) -> Array:
        samples = coding.samples(codes)
        if valid is None and not self._alpha_is_mask:
            return samples
        valid = samples[..., -1:] if valid is None else to_upright(valid, coding.orientation)
        return np.ma.array(samples, mask=np.broadcast_to(valid == 0, samples.shape))

    def quantise(self, frame: Frame, index: int, format: str) -> Frame:
        coding = self._codings[self._frame_pages[index][0]]
        if coding.palette and format == self.format:
            return (coding.palette.quantise(frame[0]),)
        if (span := coding.sample_format.value_range) and span != self.sample_format.value_range:
            return (frame[0].clip(*span),)
        return frame

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        with self.path.open("rb") as file, opened(file) as tiff, editing(tiff, path) as editor:
            every = page_groups(tiff)
            for samples, numbers in zip(frames, self._frame_pages, strict=True):
                for part, number in zip(np.split(samples, len(numbers), axis=2), numbers, strict=True):
                    self._store(part, every[number], self._codings[number], editor)
            if self.metadata != (old := self.read_metadata()):
                editor.retag(tiff.pages.first, renewed_tags(old, self.metadata))
        return Written(notes=tuple(editor.notes))

    def _store(self, samples: Array, group: PageGroup, coding: PageCoding, editor: TiffEditor) -> None:
        old = self._codes(group.page)
        codes = coding.codes(np.asarray(samples), old)
        changed, mask = changed_pixels(codes, old), None
        if group.mask is not None:
            was = self._codes(group.mask)
            now = validated(was, to_stored(samples, coding.orientation), changed, group.mask)
            mask = now, now != was
        for page in store(editor, group, coding, old, (codes, changed), mask, self._codes, np.zeros):
            if page.dtype == np.uint8 and page.samplesperpixel in (1, 3) and not page.is_mask:
                thumbnail = image_of(to_stored(self.as_rgb((samples,)), coding.orientation), "RGB")
                thumbnail = thumbnail.resize((page.imagewidth, page.imagelength))
                new = samples_of(thumbnail.convert("L" if page.samplesperpixel == 1 else "RGB"))
                editor.replace(page, new, differs(new, self._codes(page)))
            else:
                editor.notes[STALE_THUMBNAIL] = None

    @property
    def has_raster(self) -> bool:
        is_plain = self.uniform and not (
            self.channel_pages or self._needs_libtiff or self.metadata.has_thumbnails
        )
        is_upright = all(coding.orientation == 1 for coding in self._codings)
        return is_plain and is_upright and "mask" not in self.sidecars.files

    @contextmanager
    def raster(self, scratch: Scratch, copy: Path | None) -> Iterator[Raster]:
        with self.path.open("rb") as file, opened(file) as tiff:
            raster = TiffRaster(self, tiff, self._codings, self._samples, scratch)
            yield raster
            if copy:
                with editing(tiff, copy) as editor:
                    raster.save(editor)
                raster.notes = tuple(editor.notes)

    def _codes(self, page: TiffPage) -> Array:
        with reading(self.name):
            return read_codes(page)


def _common_format(pages: list[SampleFormat]) -> SampleFormat:
    """Returns a sample format that describes every page."""
    first, spans = pages[0], [page.value_range for page in pages if page.value_range]
    return SampleFormat(
        first.colour if all(page.colour == first.colour for page in pages) else "bands",
        all(page.alpha for page in pages),
        (min(low for low, _ in spans), max(high for _, high in spans)) if len(spans) == len(pages) else None,
        first.nodata,
        any(page.lossy for page in pages),
        all(page.has_colour_table for page in pages),
    )


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    first, sample_format, metadata = next(frames), content.sample_format, content.metadata
    big = content.frame_count is None or first.nbytes * content.frame_count > _CLASSIC_BYTES
    new = NewTags(metadata, sample_format.nodata, big=big)
    extras = [EXTRASAMPLE.UNSPECIFIED] * (first.shape[2] - COLOUR_CHANNELS.get(sample_format.colour, 1))
    if sample_format.alpha:
        extras[-1] = EXTRASAMPLE.UNASSALPHA
    bilevel = sample_format.value_range == (0, 1) and first.shape[2] == 1
    with path.open("w+b") as file:
        with TiffWriter(file, bigtiff=big, byteorder="<", ome=False) as writer:
            for index, frame in enumerate(chain([first], frames)):
                samples = frame[..., 0] if frame.shape[2] == 1 else frame
                writer.write(
                    samples.astype(bool) if bilevel else samples,
                    photometric=_PHOTOMETRICS.get(sample_format.colour, PHOTOMETRIC.MINISBLACK),
                    planarconfig="contig" if frame.shape[2] > 1 else None,
                    extrasamples=extras,
                    compression=COMPRESSION.ADOBE_DEFLATE,
                    compressionargs={"level": 1},
                    predictor=not bilevel and frame.dtype.kind in "iu" and frame.itemsize <= 4,
                    iccprofile=metadata.icc or None,
                    resolution=metadata.dpi,
                    description=new.description or None if index == 0 else None,
                    extratags=new.tags if index == 0 else new.tags_of_every_page,
                    software=False,
                    metadata=None,
                    maxworkers=1,
                )
        new.finish(file)
    return Written(notes=tuple(new.notes))
