"""Tells the picture formats apart by content, and loads only the module that a file needs."""

import re
import stat
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Array
from trnnm_cli.media.options import Limits
from trnnm_cli.media.source import Written
from trnnm_cli.media.still import Content, Still, reading

# Each format's signature and module. The module has a `Still` named after the format, and `write`.
STILL_FORMATS = {
    "png": (rb"\x89PNG\r\n\x1a\n", "png.file"),
    "jpeg": (rb"\xff\xd8\xff", "jpeg"),
    "webp": (rb"RIFF....WEBP", "webp"),
    "bmp": (rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", "bmp"),
    "pnm": (rb"P[1-6][\s#]", "pnm"),
    "gif": (rb"GIF8[79]a", "gif.file"),
    "tiff": (rb"II[*+]\0|MM\0[*+]", "tiff.file"),
    "npy": (rb"\x93NUMPY", "npy"),
}


def sniff(path: Path, name: str) -> str | None:
    """The picture format of a regular file that is not empty; None for any other content."""
    with reading(name):
        # Opening a pipe could block for ever, so look first.
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(
                f"{name} is a pipe or a device, not a file; pipe it to standard input and give -"
            )
        with path.open("rb") as file:
            head = file.read(32)
    if not head:
        raise InputError(f"{name} is empty; get a complete copy")
    return next(
        (format for format, (mark, _) in STILL_FORMATS.items() if re.match(mark, head, re.DOTALL)), None
    )


def open_still(format: str, path: Path, limits: Limits, name: str) -> Still:
    still: Still = getattr(_module(format), format.capitalize())(path, limits, name)
    return still


def write_new(format: str, content: Content, frames: Iterator[Array], path: Path) -> Written:
    written: Written = _module(format).write(content, frames, path)
    return written


def _module(format: str) -> ModuleType:
    return import_module(f"trnnm_cli.media.{STILL_FORMATS[format][1]}")
