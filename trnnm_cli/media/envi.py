"""Reads and writes ENVI cubes: raw samples in one file, which a text header beside it describes."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from trnnm_cli.core.axes import Axes
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError
from trnnm_cli.media.arrays import ArrayFile
from trnnm_cli.media.formats import envi_header, format_named
from trnnm_cli.media.gdal import Grid, read_nodata
from trnnm_cli.media.source import Content, Unsupported, Written

_TYPES = {1: "u1", 2: "i2", 12: "u2", 3: "i4", 13: "u4", 14: "i8", 15: "u8", 4: "f4", 5: "f8"}
_UNREAD = ("file compression", "major frame offsets", "minor frame offsets")
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_FIELD = re.compile(r"^[ \t]*([^=;\n]+?)[ \t]*=[ \t]*(\{[^}]*|.*)", re.MULTILINE)


class Envi(ArrayFile):
    format = "envi"
    own_metadata = ("the header's wavelengths, gains and map information",)

    def read_header(self) -> None:
        if not (header := envi_header(self.path)):
            raise InputError(f"{self.name} is only a header; put its cube {self.path.stem}.img beside it")
        self.header_files["header"] = header.read_bytes()
        text = header.read_text("latin-1")
        fields = {key.lower(): value.lstrip("{").strip() for key, value in _FIELD.findall(text)}
        if absent := [key for key in ("samples", "lines", "bands", "data type") if key not in fields]:
            raise ValueError(f"{header.name} does not give the {absent[0]}")
        code, letters = int(fields["data type"]), _INTERLEAVES.get(fields.get("interleave", "bsq").lower())
        is_plain = not re.search("[1-9]", "".join(fields.get(key, "") for key in _UNREAD))
        if not (letters and code in _TYPES and is_plain):
            raise Unsupported("ENVI with an unknown interleave or type, compression or frame offsets")
        stored = np.dtype(_TYPES[code]).newbyteorder(">" if fields.get("byte order") == "1" else "<")
        sizes = {"Y": int(fields["lines"]), "X": int(fields["samples"]), "C": int(fields["bands"])}
        shape = tuple(sizes[letter] for letter in letters)
        attributes = {"nodata": read_nodata(fields.get("data ignore value"), stored)}
        for name, key in (("scale_factor", "data gain values"), ("add_offset", "data offset values")):
            values = {float(text) for text in re.findall(r"[^,\s]+", fields.get(key, ""))}
            attributes[name] = values.pop() if len(values) == 1 else None  # The bands must agree.
        self._declare_array(Axes(letters, shape), stored, attributes)
        are_classes = "classification" in fields.get("file type", "").lower()
        self.sample_format = replace(
            self.sample_format, declares_classes=are_classes, has_separate_bands=True
        )
        self._layout = stored, int(fields.get("header offset", 0)), shape
        self.opened(self.path)  # This refuses a file that is too short.
        if "rotation" not in (place := fields.get("map info", "rotation")):
            column, row, east, north, across, down = map(float, place.split(",")[1:7])
            west, top = east - (column - 1) * across, north + (row - 1) * down
            self.grid = Grid(np.array([[across, 0, west], [0, -down, top]]))

    def lossless_extension(self) -> str:
        return self.path.suffix if format_named(self.path.suffix) == "envi" else super().lossless_extension()


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    """Writes a cube with the interleave that the extension names, or else band after band."""
    (cube,) = frames
    code = next(code for code, name in _TYPES.items() if np.can_cast(cube.dtype, name))
    interleave = path.suffix[1:] if path.suffix[1:] in _INTERLEAVES else "bsq"
    with path.open("wb") as file:
        for part in cube.transpose(["YXC".index(letter) for letter in _INTERLEAVES[interleave]]):
            file.write(np.ascontiguousarray(part, f"<{_TYPES[code]}").data)
    fields: dict[str, object] = dict(zip(("lines", "samples", "bands"), cube.shape, strict=True))
    fields |= {"header offset": 0, "file type": "ENVI Standard", "data type": code, "byte order": 0}
    fields |= {"interleave": interleave, "data ignore value": content.sample_format.nodata}
    lines = [f"{key} = {value}\n" for key, value in fields.items() if value is not None]
    return Written(sidecars={"header": "".join(["ENVI\n", *lines]).encode()})
