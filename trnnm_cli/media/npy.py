"""Reads and writes NumPy's .npy a frame at a time. Nothing is ever unpickled."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from trnnm_cli.core.axes import Axes, likelier_axes
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError, OutputError
from trnnm_cli.media.arrays import ArrayFile
from trnnm_cli.media.source import Content, Written


class Npy(ArrayFile):
    format = "npy"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            old = npy_format.read_magic(file) == (1, 0)
            read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            shape, is_fortran, stored = read(file)
            self._layout = stored, file.tell(), shape, "F" if is_fortran else "C"
        if stored.kind not in "biuf":
            raise InputError(f"{self.name} holds {stored} values; save it as an array of real numbers")
        given = self._given_axes(shape)
        self._declare_array(given or Axes.usual(shape, self.name), stored)
        self.is_clip = "T" in self.axes.letters
        with self.opened(self.path) as array:
            self.warnings = () if given else likelier_axes(array, shape)


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    first = next(frames)
    # A clip keeps its axis of channels, unless it is a mask: (T, H, W) would be read as (H, W, C).
    is_flat = first.shape[2] == 1 and (first.dtype == bool or not content.is_clip)
    shape = first.shape[:2] if is_flat else first.shape
    with path.open("wb") as file:
        _write_header(file, (0, *shape) if content.is_clip else shape, first.dtype)
        count = 0
        for frame in chain([first], frames):
            if frame.shape != first.shape:
                raise OutputError("pages of different sizes do not fit in one array; write .tif")
            file.write(frame.ravel().view(np.uint8).data)
            count += 1
        if content.is_clip:
            file.seek(0)  # NumPy pads the header so that the first axis can grow in place.
            _write_header(file, (count, *shape), first.dtype)
    return Written()


def _write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    npy_format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
