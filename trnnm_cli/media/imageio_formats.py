"""Reads JPEG 2000, AVIF, HEIC, DICOM, EXR, camera raw and rarer formats through imageio. None is written."""

import math
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import imagecodecs
import imageio.v3 as iio
import numpy as np

from trnnm_cli.core.frames import Array, SampleFormat
from trnnm_cli.errors import InputError
from trnnm_cli.media.colour import range_of
from trnnm_cli.media.convert import lossless_format
from trnnm_cli.media.formats import RAW_EXTENSIONS, format_named, usual_extension
from trnnm_cli.media.metadata import EXIF_PREFIX, Metadata, orientation_in
from trnnm_cli.media.source import ImageFile, Unsupported, Written

# Pillow hands these to other programs, knows only their names, or sees them in any text that starts "BM".
_NOT_THROUGH_PILLOW = ("EPS", "WMF", "MPEG", "BUFR", "GRIB", "HDF5", "FITS", "BMP")
_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "La": "LA", "RGBa": "RGBA", "RGBX": "RGB", "YCbCr": "RGB"}
_LOSSY = ("AVIF", "HEIF", "JPEG2000", "JPEG XL", "DDS", "PCD")


class ImageioFile(ImageFile):
    """Gives imageio an open file and a named plugin, so that no file name is taken for a URL."""

    format = "imageio"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            self._head = file.read(132)
        self._info: dict[Any, Any] = {}
        self._kind, self._mode, count = self._kind_by_signature(), "", None
        self.is_scientific = self._kind == "DICOM"
        if not self._kind:
            count = self._read_pillow_header()
        pictures = self.decode()
        first = next(pictures)
        channels = first.shape[2]
        by_count = "grey" if channels < 3 else "rgb" if channels < 5 else "bands"
        colour: Any = "cmyk" if self._mode == "CMYK" else by_count
        has_alpha = channels in (2, 4) and colour != "cmyk"
        # A JPEG 2000 of over 8 bits usually holds measurements, which must keep their values.
        is_stretched = self._peak and self._kind != "JPEG2000"
        value_range = (0, self._peak) if is_stretched else range_of(first.dtype)
        sample_format = SampleFormat(colour, has_alpha, value_range, lossy=self._kind in _LOSSY)
        self._declare(first.shape, first.dtype.name, sample_format, count or 1 + sum(1 for _ in pictures))

    def _kind_by_signature(self) -> str:
        if self._head[128:] == b"DICM":
            return "DICOM"
        if self._head.startswith(b"v/1\x01"):
            return "EXR"
        if imagecodecs.jpegxl_check(self._head):
            return "JPEG XL"
        if self._head.startswith(b"P7\n"):
            return "PAM"
        if self.path.suffix.lower() in RAW_EXTENSIONS:
            self._require("rawpy", "a camera's raw file")
            return "camera raw"
        if re.match(rb"....ftyp(hei[cxms]|hev[cx])", self._head, re.DOTALL):
            self._require("pillow_heif", "HEIC")
            import_module("pillow_heif").register_heif_opener()
        return ""

    def _require(self, module: str, what: str) -> None:
        if find_spec(module) is None:
            raise InputError(
                f"{self.name} is {what}, which needs a plugin; run pip install {module.replace('_', '-')}"
            )

    def _read_pillow_header(self) -> int:
        from PIL import Image, UnidentifiedImageError

        Image.init()
        formats = [name for name in Image.ID if name not in _NOT_THROUGH_PILLOW]
        try:
            with self.path.open("rb") as file:
                image = Image.open(file, formats=formats)
                has_layers = image.format == "PSD"
                count = 1 if has_layers else getattr(image, "n_frames", 1)
        except UnidentifiedImageError:
            remedy = "convert a picture or cube to TIFF, and a video to MKV"
            if format_named(self.path.suffix) == "envi":
                remedy = f"if it is an ENVI cube, put {self.path.stem}.hdr beside it"
            raise InputError(f"{self.name} is not a picture or video in a known format; {remedy}") from None
        self._kind, self._info = image.format or "", dict(image.info)
        is_transparent = image.mode == "P" and image.has_transparency_data
        self._mode = "RGBA" if is_transparent else _MODES.get(image.mode, image.mode)
        self.limits.check(self.name, image.height, image.width, len(image.getbands()), count)
        self.limits.check_expansion(self.name, image.height * image.width * 4, self.path.stat().st_size)
        self.orientation = orientation_in(self.metadata.exif)
        if self._mode in ("LAB", "HSV") or self._loses_depth(image):
            raise Unsupported(f"{self._kind} with samples that imageio would cut to 8 bits or misread")
        return count

    def _loses_depth(self, image: Any) -> bool:
        if self._kind in ("ICO", "ICNS"):
            return bool(re.search(rb"IHDR.{8}\x10", self.path.read_bytes(), re.DOTALL))
        if self._kind == "SGI":
            return self._head[3] > 1  # Bytes for each sample.
        layouts = (str(tile.args and tile.args[:2]) for tile in image.tile)
        return self._kind in ("DDS", "PSD") and any(re.search("16|BC6", layout) for layout in layouts)

    @cached_property
    def _peak(self) -> int:
        """Returns the greatest value of the file's bit depth, or 0 if the sample type's applies."""
        if self._kind == "PAM":
            return self._info["MAXVAL"]  # type: ignore[no-any-return]
        if self._kind == "AVIF" and (flags := re.search(rb"av1C..(.)", self.path.read_bytes(), re.DOTALL)):
            return {0x40: 1023, 0x60: 4095}.get(flags[1][0] & 0x60, 0)
        if self._kind == "JPEG2000" and (
            size := re.search(rb"\xff\x4f\xff\x51.{38}(.)", self.path.read_bytes(), re.DOTALL)
        ):
            return (2 << size[1][0]) - 1 if size[1][0] < 16 else 0
        return 0

    def decode(self) -> Iterator[Array]:
        return (np.atleast_3d(picture.astype(picture.dtype.name, copy=False)) for picture in self._pictures())

    def _pictures(self) -> Iterator[Array]:
        with self.path.open("rb") as file:
            # imageio's plugin cuts these to 8 bits, or stretches them to 16.
            if self._kind == "JPEG2000" and self._peak != 255:
                yield imagecodecs.jpeg2k_decode(file.read())
            elif self._kind == "AVIF" and self._peak:
                pictures = imagecodecs.avif_decode(file.read())
                yield from pictures if pictures.ndim == 4 else [pictures]
            elif self._kind == "HEIF" and self._info.get("bit_depth", 8) > 8:
                yield np.asarray(import_module("pillow_heif").open_heif(file, convert_hdr_to_8bit=False))
            elif self._kind == "JPEG XL":
                yield from _jpeg_xl_frames(file.read())
            elif self._kind == "PAM":
                yield self._pam_picture(file.read())
            elif self._kind == "DICOM":
                yield from _dicom_frames(file)
            elif self._kind == "EXR":
                planes = iio.imread(file, plugin="pyav", format=None, index=0)
                planes = planes.view(f"f{planes.itemsize}")  # The plugin takes half floats for integers.
                yield planes if planes.ndim == 2 else np.moveaxis(planes[[2, 0, 1, 3][: len(planes)]], 0, 2)
            elif self._kind == "camera raw":
                yield iio.imread(file, plugin="rawpy", output_bps=16, use_camera_wb=True)
            else:
                layers = iio.imiter(file, plugin="pillow", mode=self._mode)
                yield from islice(layers, 1 if self._kind == "PSD" else None)

    def _pam_picture(self, content: bytes) -> Array:
        head, _, data = content.partition(b"\nENDHDR\n")
        self._info = {
            key: int(text) for key, text in re.findall(r"\n([A-Z]+)\s+(\d+)", head.decode("latin-1"))
        }
        shape = [self._info[key] for key in ("HEIGHT", "WIDTH", "DEPTH")]
        picture = np.frombuffer(data, ">u2" if self._peak > 255 else "u1", math.prod(shape)).reshape(shape)
        if not picture.max() <= self._peak <= 65535:
            raise ValueError(f"its samples do not fit a greatest value of {self._peak}")
        return picture

    def read_metadata(self) -> Metadata:
        info = self._info
        xmp = info.get("xmp") or b""
        return Metadata(
            icc=info.get("icc_profile") or b"",
            exif=(info.get("exif") or b"").removeprefix(EXIF_PREFIX),
            xmp=xmp.encode() if isinstance(xmp, str) else xmp,
            dpi=(float(info["dpi"][0]), float(info["dpi"][1])) if info.get("dpi") else None,
            others=(f"the {self._kind} format and its own tags",),
        )

    def lossless_extension(self) -> str:
        return usual_extension(lossless_format(self.sample_format))

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        raise NotImplementedError("no output has this format")


def _jpeg_xl_frames(content: bytes) -> Iterator[Array]:
    first, every = imagecodecs.jpegxl_decode(content, 0), imagecodecs.jpegxl_decode(content)
    return iter(every if every.ndim > first.ndim else [first])


def _dicom_frames(file: Any) -> Iterator[Array]:
    """Yields the stored values through pydicom, or else the rescaled ones through imageio's own plugin."""
    if find_spec("pydicom"):
        is_grey = iio.improps(file, plugin="pydicom", index=0, raw=True).shape[2:] == ()
        file.seek(0)
        yield from iio.imiter(file, plugin="pydicom", raw=is_grey)
        return
    # The plugin's public interface would scan the folder and run external converters.
    plugin = import_module("imageio.plugins._dicom")
    try:
        dicom = plugin.SimpleDicomReader(file)
    except plugin.CompressedDicom:
        raise Unsupported("compressed DICOM without pydicom, which pip installs") from None
    if dicom.SamplesPerPixel > 1:
        raise Unsupported("colour DICOM without pydicom, which pip installs")
    pictures = dicom.get_numpy_array()
    yield from pictures if pictures.ndim == 3 else [pictures]
