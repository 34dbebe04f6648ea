"""Lists the file formats, and declares the options for reading and writing. Imports no numerical library."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

from trnnm_cli.core.options import FILES, VIDEO, option
from trnnm_cli.errors import InputError


@dataclass(frozen=True)
class ImageFormat:
    """Describes how to recognise a picture or array format, and what it can hold."""

    label: str
    extensions: tuple[str, ...]
    """The file extensions, with the usual one first."""
    signature: bytes
    """A pattern for the file's first bytes."""
    module: str
    """The module in `media` that defines `write` and an `ImageFile` named after the format."""
    colours: tuple[str, ...] = ("grey", "rgb")
    peaks: tuple[int, ...] | None = (255,)
    """The greatest value of each unsigned bit depth, in rising order; None if any number can be stored."""
    metadata: tuple[str, ...] = ("icc", "exif", "xmp", "dpi", "text", "photoshop")
    """The fields of `Metadata` that the format keeps."""
    alpha: bool = True
    clips: bool = True
    max_side: int = 2**31 - 1


_ANY_COLOUR = ("grey", "rgb", "cmyk", "lab", "yuv", "bands")
_array_format = partial(ImageFormat, colours=_ANY_COLOUR, peaks=None, metadata=())
WITHOUT_SIDECARS = ("npy", "fits", "netcdf", "hdf5", "mat")
ARRAY_FORMATS = (*WITHOUT_SIDECARS, "envi")
# fmt: off
IMAGE_FORMATS = {
    "png": ImageFormat(
        "PNG", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", "png",
        peaks=(255, 65535), metadata=(*ImageFormat.metadata, "durations"), max_side=1_000_000,
    ),
    "jpeg": ImageFormat(
        "JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", "jpeg",
        colours=("grey", "rgb", "cmyk"), alpha=False, clips=False, max_side=65500,
    ),
    "webp": ImageFormat(
        "WebP", (".webp",), rb"RIFF....WEBP", "webp",
        colours=("rgb",), metadata=("icc", "exif", "xmp", "durations"), max_side=16383,
    ),
    "bmp": ImageFormat(
        "BMP", (".bmp",), rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", "bmp",
        metadata=("dpi",), clips=False,
    ),
    "pnm": ImageFormat(
        "PNM", (".pnm", ".ppm", ".pgm", ".pbm"), rb"P[1-6][\s#]", "pnm",
        peaks=(255, 65535), metadata=("text",), alpha=False, clips=False,
    ),
    "gif": ImageFormat(
        "GIF", (".gif",), rb"GIF8[79]a", "gif",
        colours=("rgb",), metadata=("icc", "xmp", "text", "durations"), max_side=65535,
    ),
    "tiff": ImageFormat(
        "TIFF", (".tif", ".tiff", ".btf"), rb"II[*+]\0|MM\0[*+]", "tiff.file",
        colours=("grey", "rgb", "cmyk", "bands"), peaks=None,
    ),
    "dpx": ImageFormat(
        "DPX", (".dpx",), rb"SDPX|XPDS", "dpx", peaks=(255, 1023, 4095, 65535), metadata=(), clips=False,
    ),
    "envi": _array_format(
        "ENVI", (".img", ".bsq", ".bil", ".bip", ".dat", ".raw", ".hdr"), rb"ENVI\s", "envi", clips=False,
    ),
    "mat": _array_format("MATLAB", (".mat",), rb"MATLAB \d", "mat"),
    "npy": _array_format(".npy", (".npy",), rb"\x93NUMPY", "npy"),
    "fits": _array_format("FITS", (".fits", ".fit", ".fts", ".fz"), rb"SIMPLE  =", "fits"),
    "netcdf": _array_format("NetCDF", (".nc", ".nc4", ".cdf"), rb"CDF[\1\2\5]", "netcdf"),
    "hdf5": _array_format("HDF5", (".h5", ".hdf5", ".he5", ".nxs"), rb"\x89HDF\r\n\x1a\n", "netcdf"),
}
# fmt: on
VIDEO_FORMATS: dict[str, tuple[str, ...]] = {
    "mkv": (".mkv",),
    "mp4": (".mp4", ".m4v"),
    "mov": (".mov",),
    "avi": (".avi",),
    "webm": (".webm",),
    "nut": (".nut",),
    "y4m": (".y4m",),
    "image2pipe": (".image2pipe",),
}
STREAMED_FORMATS = ("mkv", "webm", "nut", "y4m", "image2pipe")
"""The formats that are written without seeking, so that each frame can be sent as soon as it is done."""
FORMATS: dict[str, tuple[str, ...]] = (
    {name: row.extensions for name, row in IMAGE_FORMATS.items()} | VIDEO_FORMATS | {"sequence": ()}
)
"""The extensions of each format that is written. A sequence is a folder of frames."""
RAW_EXTENSIONS = (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2", ".pef")
"""Most camera raw files look like TIFF inside, so they are recognised by their extension."""
IMAGEIO_EXTENSIONS = (
    *(".jp2", ".j2k", ".jpx", ".jpf", ".avif", ".heic", ".heif", ".tga", ".dcm", ".dicom", ".exr", ".psd"),
    *(".qoi", ".pcx", ".sgi", ".dds", ".ico", ".ras", ".jxl", ".pam", *RAW_EXTENSIONS),
)
READ_ONLY_EXTENSIONS = (
    *(".mjpeg", ".mjpg", ".3gp", ".3g2", ".f4v", ".qt", ".ts", ".m2ts", ".mts", ".m2t", ".tod"),
    *(".mpg", ".mpeg", ".vob", ".dv", ".dif", ".mxf", ".wmv", ".asf", ".flv"),
    *IMAGEIO_EXTENSIONS,
)
NAME_SIDECARS = {"aux": ".aux.xml", "mask": ".msk", "overviews": ".ovr", "mask overviews": ".msk.ovr"}
STEM_SIDECARS = {"projection": ".prj", "camera model": ".rpb", "imagery data": ".imd", "map info": ".tab"}
"""These suffixes replace the raster's extension, so a.png and a.tif may share one sidecar file."""

MAX_PIXELS = 1_000_000_000
MAX_SAMPLES = 4_000_000_000
MAX_CHANNELS = 4096
MAX_SIDE = 1_000_000
MAX_FRAMES = 10_000_000
ALWAYS_ALLOWED_BYTES = 128_000_000
LIKELY_MAX_RATIO = 20_000  # Assumed for compression methods that have no known limit.


def format_named(text: str) -> str | None:
    """Returns the format that a name or extension such as "jpeg", "jpg" or ".JPG" stands for."""
    word = text.lower().removeprefix(".")
    return next((name for name, endings in FORMATS.items() if word == name or f".{word}" in endings), None)


def usual_extension(format: str) -> str:
    return next(iter(FORMATS[format]), "")


def sidecar_names(raster: Path) -> dict[str, list[Path]]:
    """Returns, for each role, the paths where GDAL looks for a raster's sidecar file, the usual one first."""
    ending, stem = raster.suffix.lower()[1:], raster.with_suffix("")
    worlds = [f".{ending[0]}{ending[-1]}w", f".{ending}w", ".wld"] if ending else [".wld"]
    return {
        **{role: [Path(f"{raster}{suffix}")] for role, suffix in NAME_SIDECARS.items()},
        **{role: [Path(f"{stem}{suffix}")] for role, suffix in STEM_SIDECARS.items()},
        "world": [Path(f"{stem}{suffix}") for suffix in worlds],
    }


def sidecar_place(output: Path, role: str) -> Path:
    """Returns where an output's sidecar file goes."""
    if role == "header":
        return envi_header(output) or output.with_suffix(".hdr")
    return sidecar_names(output)[role][0]


def sidecars_of(raster: Path) -> Iterator[tuple[str, Path]]:
    """Yields the role and path of each sidecar file that exists. Within a role, GDAL's choice comes last."""
    for role, paths in sidecar_names(raster).items():
        for path in reversed(paths):
            spellings = (path, path.with_suffix(path.suffix.upper()))
            if found := next(filter(os.path.isfile, spellings), None):
                yield role, found


def is_sidecar(path: Path) -> bool:
    endings = (*NAME_SIDECARS.values(), *STEM_SIDECARS.values(), ".wld", ".hdr")
    return path.name.lower().endswith(endings) or bool(
        re.fullmatch(r"\.(tf|tiff?|pg|png|jg|jpe?g|bp|gf)w", path.suffix.lower())
    )


def envi_header(data: Path) -> Path | None:
    """Returns the header that makes a file an ENVI cube. A quick look such as cube.png has none."""
    if format_named(data.suffix) not in (None, "envi") or data.suffix.lower() in READ_ONLY_EXTENSIONS:
        return None
    for stem, suffix in product((data.name, data.stem), (".hdr", ".HDR")):
        with suppress(OSError):
            if (header := data.parent / f"{stem}{suffix}").is_file() and header != data:
                with header.open("rb") as file:
                    if b"ENVI" in file.read(8):
                        return header
    return None


def data_file(path: Path) -> Path:
    """Returns the file with the samples if `path` is an ENVI header, and otherwise `path`."""
    if path.suffix.lower() != ".hdr":
        return path
    endings = ("", *FORMATS["envi"], *map(str.upper, FORMATS["envi"]))
    files = (path.with_suffix(ending) for ending in endings)
    return next((file for file in files if os.path.isfile(file) and envi_header(file)), path)  # noqa: PTH113


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """Returns a key that sorts frame_2 before Frame_10."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name


@dataclass(frozen=True)
class Limits:
    """Limits the sizes that a header may declare, so that a corrupt header cannot exhaust memory."""

    scale: float = 1.0
    """The factor by which every limit is multiplied."""

    def check(self, name: str, height: int, width: int, channels: int, frames: int = 1) -> None:
        if min(height, width, channels, frames) < 1:
            raise InputError(f"{name} holds no samples; check that it was saved completely")
        for count, limit, unit in (
            (height * width, MAX_PIXELS, f"pixels ({width}×{height})"),
            (max(height, width), MAX_SIDE, "pixels on one side"),
            (channels, MAX_CHANNELS, "bands"),
            (height * width * channels, MAX_SAMPLES, "samples in a frame"),
            (frames, MAX_FRAMES, "frames"),
        ):
            if count > limit * self.scale:
                raise InputError(
                    f"{name} declares {count:,} {unit}, over the limit of {int(limit * self.scale):,}; "
                    f"if that is right, pass --limit-scale {-(-count // limit)}"
                )

    def check_expansion(self, name: str, declared: int, stored: int, ratio: int = LIKELY_MAX_RATIO) -> None:
        """Refuses a large frame of `declared` bytes if `stored` bytes, expanded by `ratio`, fall short."""
        limit = max(stored * ratio, ALWAYS_ALLOWED_BYTES)
        if declared > limit * max(self.scale, 1):
            raise InputError(
                f"{name} declares {declared // 10**6:,} MB of samples but is too small to hold them; "
                f"get a complete copy, or if it is one, pass --limit-scale {-(-declared // limit)}"
            )


@dataclass(frozen=True)
class Encoding:
    """Holds the user's choices for video output."""

    codec: str | None = option(
        VIDEO, "NAME", "Encoder, such as ffv1, h264, h265, vp9 or av1.", absent="by format"
    )
    crf: int | None = option(VIDEO, "N", "Lossy quality; lower is better.", absent="by codec")


@dataclass(frozen=True)
class Selection:
    """Selects one array of a file, and names its axes."""

    variable: str | None = option(
        FILES,
        "NAME",
        "The array in a NetCDF, HDF5 or MATLAB file, or the extension of a FITS file.",
        absent="the only one",
    )
    axes: str | None = option(
        FILES,
        "LETTERS",
        "The array's axes in order, from T (time), Z (levels), Y, X and C, such as TYX.",
        absent="by the file",
    )
    is_lenient: bool = False
    """Whether a selection that does not fit the file is ignored, as it is for a mask or a reference."""
    needs_variable: bool = False
    """The variable came as FILE#NAME, so it is never ignored."""
