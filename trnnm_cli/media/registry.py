"""Recognises a file's picture format, and loads the module that reads it."""

import re
import stat
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from trnnm_cli.errors import InputError
from trnnm_cli.media.formats import (
    IMAGE_FORMATS,
    RAW_EXTENSIONS,
    Limits,
    Selection,
    envi_header,
    format_named,
)
from trnnm_cli.media.source import ImageFile, reading

_SNIFFED_BYTES = (1 << 20) + 8


def sniff(path: Path, name: str) -> str | None:
    """Returns a file's picture format, or None. Raises InputError for an empty file, pipe or device."""
    with reading(name):
        # Opening a pipe could block for ever, so look first.
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(
                f"{name} is a pipe or a device, not a file; pipe it to standard input and give -"
            )
        with path.open("rb") as file:
            head = file.read(_SNIFFED_BYTES)
    if not head:
        raise InputError(f"{name} is empty; get a complete copy")
    if path.suffix.lower() in RAW_EXTENSIONS:
        return None
    if envi_header(path):
        return "envi"
    with suppress(zlib.error):
        if head.startswith(b"\x1f\x8b") and zlib.decompressobj(31).decompress(head, 9) == b"SIMPLE  =":
            return "fits"
    if head.startswith(b"\x89HDF") and (
        b"_NCProperties" in head or b"_Netcdf4Dimid" in head or format_named(path.suffix) == "netcdf"
    ):
        # NetCDF-4 is HDF5 with conventions.
        return "hdf5" if format_named(path.suffix) == "hdf5" else "netcdf"
    if head[128:132] == b"DICM" and format_named(path.suffix) != "tiff":  # DICOM may begin like a TIFF.
        return None
    for format, row in IMAGE_FORMATS.items():
        if re.match(row.signature, head, re.DOTALL):
            return format
    # HDF5 may start after a user block of 512 bytes, or of a greater power of two.
    return "hdf5" if any(head.startswith(b"\x89HDF", 512 << n) for n in range(12)) else None


def open_image(format: str | None, path: Path, limits: Limits, name: str, selection: Selection) -> ImageFile:
    """Opens a file of the format that `sniff` has named. None leaves the file to imageio."""
    if format is None:
        from trnnm_cli.media.imageio_formats import ImageioFile

        return ImageioFile(path, limits, name, selection)
    module = import_module(f"trnnm_cli.media.{IMAGE_FORMATS[format].module}")
    image: ImageFile = getattr(module, format.capitalize())(path, limits, name, selection)
    return image
