"""Groups a TIFF's pages, decodes their samples, and reads and edits their raw tag entries."""

import math
import mmap
import re
import struct
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import chain
from typing import IO, Any, Literal, cast

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TIFF, TiffFile, TiffPage

from trnnm_cli.core.axes import Axes
from trnnm_cli.core.frames import Array, SampleFormat
from trnnm_cli.errors import UsageError
from trnnm_cli.media.colour import COLOUR_CHANNELS, range_of
from trnnm_cli.media.formats import Selection
from trnnm_cli.media.gdal import Grid, Sidecars, read_nodata
from trnnm_cli.media.metadata import ORIENTATION_TAG, to_stored, to_upright, valid_orientation
from trnnm_cli.media.palettes import Palette
from trnnm_cli.media.source import Unsupported, read_exactly

GDAL_METADATA, NODATA_TAG = 42112, 42113
JPEG_COMPRESSIONS = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_LIBTIFF_COMPRESSIONS = (
    *(COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4, COMPRESSION.CCIRLEW),
    *(COMPRESSION.NEXT, COMPRESSION.THUNDERSCAN, COMPRESSION.PIXARLOG),
)
_RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS = 1025, 2048, 3072  # GeoTIFF's keys
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767

_COLOURS: dict[int, Literal["grey", "rgb", "yuv", "cmyk", "lab"]] = {
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
    PHOTOMETRIC.YCBCR: "yuv",
    PHOTOMETRIC.CIELAB: "lab",
    PHOTOMETRIC.ICCLAB: "lab",
}


def opened(file: IO[bytes]) -> TiffFile:
    """Opens a TIFF as plain pages, without the shortcuts that tifffile takes for some microscopes."""
    return TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False, _multifile=False)


@dataclass
class PageGroup:
    """Groups a full-size page with its overviews and validity masks."""

    page: TiffPage
    subfiles: list[TiffPage] = field(default_factory=list)

    @property
    def mask(self) -> TiffPage | None:
        size = self.page.imagelength, self.page.imagewidth
        return next(
            (one for one in self.subfiles if one.is_mask and (one.imagelength, one.imagewidth) == size), None
        )


def page_groups(tiff: TiffFile) -> list[PageGroup]:
    groups: list[PageGroup] = []
    for listed in tiff.pages:
        page = listed.aspage()
        if groups and (page.is_reduced or page.is_mask):
            groups[-1].subfiles.append(page)
        else:
            groups.append(PageGroup(page))
        groups[-1].subfiles += [child.aspage() for child in page.pages or ()]
    for page in chain.from_iterable((group.page, *group.subfiles) for group in groups):
        _decode_as_gdal(page)
    return groups


def _decode_as_gdal(page: TiffPage) -> None:
    """Makes a tile that is left out decode as nodata, and what LERC has masked as NaN."""
    if page.dtype is not None:
        page.nodata = read_nodata(page.tags.valueof(NODATA_TAG), page.dtype) or 0
    if page.compression == COMPRESSION.LERC and page.dtype is not None and page.dtype.kind == "f":
        decode = page.decode

        def with_nan(data: Any, index: int, **options: Any) -> Any:
            segment, place, shape = decode(data, index, **options)
            values, valid = imagecodecs.lerc_decode(data, masks=True) if data else (np.empty(0), None)
            if valid is not None:  # Bands that have a mask each are stored one after the other.
                values = np.moveaxis(values, 0, 2) if valid.ndim == 3 else np.atleast_3d(values)
                valid = np.moveaxis(valid, 0, 2) if valid.ndim == 3 else valid[..., None]
                segment = np.where(valid, values, np.nan)[None]
            return segment, place, shape

        page.decode = with_nan


def decodes_to_rgb(page: TiffPage) -> bool:
    """Tells whether a YCbCr page decodes to RGB, as it does with JPEG or with subsampled chroma."""
    contiguous = page.planarconfig == PLANARCONFIG.CONTIG
    is_jpeg = page.compression in JPEG_COMPRESSIONS
    return page.photometric == PHOTOMETRIC.YCBCR and (contiguous if is_jpeg else page.is_subsampled)


def needs_libtiff(page: TiffPage) -> bool:
    """Tells whether tifffile cannot decode the page, or may decode it unlike libtiff, as with fax."""
    return page.compression in _LIBTIFF_COMPRESSIONS or (
        decodes_to_rgb(page) and page.compression not in JPEG_COMPRESSIONS
    )


def read_codes(page: TiffPage) -> Array:
    """Decodes a page's stored values as (height, width, channels)."""
    if needs_libtiff(page):
        with mmap.mmap(page.parent.filehandle.fileno(), 0, access=mmap.ACCESS_READ) as data:
            values = imagecodecs.tiff_decode(cast(bytes, data), page.index, asrgb=decodes_to_rgb(page))
        planes = values[None, ..., :3] if decodes_to_rgb(page) else values.reshape(page.shaped)[:, 0]
    else:
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    codes = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, 2)
    return codes.astype(np.uint8) if codes.dtype == bool else codes


def grid_of(page: TiffPage) -> Grid | None:
    matrix, scale, ties, keys = (page.tags.valueof(code, ()) for code in (34264, 33550, 33922, 34735))
    if len(matrix) == 16:
        transform = np.reshape(matrix, (4, 4))[:2, [0, 1, 3]].astype(float)
    elif len(scale) > 1 and len(ties) == 6:
        x, y, _, east, north, _ = ties
        transform = np.array([[scale[0], 0, east - x * scale[0]], [0, -scale[1], north + y * scale[1]]])
    else:
        return None
    values = dict(zip(keys[4::4], keys[7::4], strict=False))
    if values.get(_RASTER_TYPE) == _PIXEL_IS_POINT:
        transform[:, 2] -= transform[:, :2].sum(1) / 2
    epsg = values.get(_PROJECTED_CRS) or values.get(_GEOGRAPHIC_CRS)
    return Grid(transform, None if epsg == _USER_DEFINED else epsg)


def stack_axes(tiff: TiffFile, count: int, selection: Selection) -> Axes | None:
    """Returns the axes of a stack of pages, if --axes, ImageJ or OME names them."""
    if not (selection.axes or tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return None
    is_one = len(tiff.series) == 1
    shape = tiff.series[0].shape if is_one else (count, *tiff.pages.first.shape)
    if selection.axes and not selection.is_lenient:
        axes = Axes.given(selection.axes, shape)
        if not axes.letters.endswith("YX") or math.prod(shape[:-2]) != count:
            raise UsageError("the pages of a TIFF are its pictures; end --axes in YX, or save it as .npy")
        return axes
    letters = tiff.series[0].axes
    is_named = is_one and re.fullmatch("[TZC]+YX", letters) and math.prod(shape[:-2]) == count
    return Axes.given(letters, shape) if is_named else None


def channel_pages(tiff: TiffFile, count: int, axes: Axes | None) -> list[list[int]] | None:
    """Returns each frame's page numbers, if a channel is a page or the frames are not in the pages' order."""
    if axes:
        numbers = axes.to_clip(np.arange(count).reshape(*axes.shape[:-2], 1, 1))[:, 0, 0]
        return None if np.array_equal(numbers, np.arange(count)[:, None]) else numbers.tolist()
    if not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return None
    frames: list[list[int]] = []
    for series in tiff.series:
        outer = series.axes.partition("Y")[0].replace("S", "")
        shape = series.shape[: len(outer)]
        if "C" not in outer or len(series.pages) != math.prod(shape) or None in series.pages:
            return None
        numbers = np.reshape([page and page.index for page in series.pages], shape)
        frames += np.moveaxis(numbers, outer.index("C"), -1).reshape(-1, shape[outer.index("C")]).tolist()
    is_whole = sorted(chain(*frames)) == list(range(count)) and len(set(map(len, frames))) == 1
    return frames if is_whole else None


class PageCoding:
    """Maps a page's stored values to upright samples in which more is brighter, and back."""

    def __init__(self, page: TiffPage, sidecars: Sidecars) -> None:
        stored = _checked_dtype(page)
        self.dtype = np.dtype(np.uint8) if stored.kind == "b" else stored
        self.channels: int = page.samplesperpixel
        self.orientation = valid_orientation(page.tags.valueof(ORIENTATION_TAG))
        self.palette: Palette | None = None
        self.stored_nodata = nodata = read_nodata(page.tags.valueof(NODATA_TAG), self.dtype)
        has_table = page.colormap is not None and self.channels == 1  # GDAL heeds it in a grey page too.
        self.is_linear = not has_table and page.photometric != PHOTOMETRIC.CIELAB
        """Whether it is meaningful to average the stored values."""
        self._flip: Array | None = None
        if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and self.channels == 1:
            nodata = sidecars.nodata_by_band(self.dtype).get(0, nodata)
            self.palette, nodata = _palette(page.colormap[:, : 1 << page.bitspersample], nodata)
            self.dtype, self.channels = np.dtype(np.uint8), 3
            self.sample_format = SampleFormat("rgb", False, (0, 255), nodata, has_colour_table=True)
            return
        span = (0, (1 << page.bitspersample) - 1) if stored.kind == "u" else range_of(stored)
        if span and span[0] == 0 and page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CIELAB):
            self._flip = np.zeros(self.channels, self.dtype)
            if page.photometric == PHOTOMETRIC.CIELAB:
                self._flip[1:3] = (span[1] + 1) // 2  # a and b are signed.
            else:
                self._flip[0] = span[1]
                nodata = None if nodata is None else span[1] - nodata
        alpha = any(extra != EXTRASAMPLE.UNSPECIFIED for extra in page.extrasamples[-1:])
        colour = "rgb" if decodes_to_rgb(page) else _COLOURS.get(page.photometric)
        lossy = page.compression in (*JPEG_COMPRESSIONS, COMPRESSION.WEBP)
        if colour is not None and COLOUR_CHANNELS[colour] + alpha == self.channels:
            self.sample_format = SampleFormat(colour, alpha, span, nodata, lossy, has_table)
        else:
            self.sample_format = SampleFormat("bands", alpha, span, nodata, lossy, has_table)

    def samples(self, codes: Array) -> Array:
        if self.palette is not None:
            codes = self.palette.expand(codes)
        return to_upright(codes if self._flip is None else codes ^ self._flip, self.orientation)

    def codes(self, samples: Array, old_codes: Array) -> Array:
        stored = to_stored(samples, self.orientation)
        if self.palette is not None:
            return self.palette.store(stored, old_codes)
        return stored if self._flip is None else stored ^ self._flip


def _checked_dtype(page: TiffPage) -> np.dtype[Any]:
    dtype, bits = page.dtype, page.bitspersample
    if page.imagedepth > 1:
        raise Unsupported("a TIFF volume")
    if dtype is None or dtype.kind not in "biuf" or not isinstance(bits, int):
        raise Unsupported("TIFF samples that are not plain real numbers")
    if dtype.kind in "if" and bits != 8 * dtype.itemsize:
        raise Unsupported(f"signed TIFF samples of {bits} bits")
    return np.dtype(dtype.name)


def _palette(colormap: Array, nodata: float | None) -> tuple[Palette, float | None]:
    """Returns the palette and nodata value. The nodata entry gets a grey level that no other entry uses."""
    colours = (colormap.T >> 8 if colormap.max() > 255 else colormap.T).astype(np.uint8)
    if nodata is None or not 0 <= nodata < len(colours):
        return Palette(colours), None
    entry = int(nodata)
    # In a map of classes, the black entries that pad the table are not classes.
    padding = int(np.flatnonzero(colours.any(axis=1)).max(initial=1)) + 1
    reserved = [entry, *range(padding, len(colours))]
    free = np.setdiff1d(np.arange(256), np.delete(colours, entry, axis=0))
    if len(free) == 0:
        return Palette(colours, reserved), None
    colours[entry] = free[0]
    return Palette(colours, reserved), float(free[0])


def check_complete(file: IO[bytes], page: TiffPage, *, last: bool) -> None:
    """Refuses a truncated file, whose missing tags and pages tifffile would silently skip."""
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


def is_followed_by_another(file: IO[bytes], last: TiffPage) -> bool:
    """Tells whether a second file starts soon after the last page, as in ffmpeg's `image2pipe`."""
    file.seek(0)
    signature = file.read(4)
    file.seek(max(last.offset, *map(sum, zip(last.dataoffsets, last.databytecounts, strict=True))))
    return signature in file.read(4096)


def remove_tags(file: IO[bytes], page: TiffPage, codes: Collection[int]) -> None:
    entries, following = _read(file, page)
    layout = page.parent.tiff
    kept = [entry for entry in entries if struct.unpack_from(f"{layout.byteorder}H", entry)[0] not in codes]
    file.seek(page.offset)
    file.writelines([struct.pack(layout.tagnoformat, len(kept)), *kept, following])


def _read(file: IO[bytes], page: TiffPage) -> tuple[list[bytes], bytes]:
    """Reads a page's raw tag entries, and the offset of the next page."""
    layout = page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, read_exactly(file, layout.tagnosize))
    return [read_exactly(file, layout.tagsize) for _ in range(count)], read_exactly(file, layout.offsetsize)
