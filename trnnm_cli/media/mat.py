"""Reads and writes MATLAB's .mat files: versions 5 to 7 through SciPy, and 7.3 through h5py."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat, whosmat
from scipy.io.matlab import MatWriteError, matfile_version, varmats_from_mat

from trnnm_cli.core.axes import Axes, likelier_axes
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import OutputError
from trnnm_cli.media.arrays import ArrayFile
from trnnm_cli.media.netcdf import open_hdf5, own_arrays
from trnnm_cli.media.source import Content, Unsupported, Written

_CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_HEADER_BYTES = 128
_OBJECTS_OFFSET = slice(116, 124)  # where the header says that the data of tables and strings begin
_COMPRESSED = 15


class Mat(ArrayFile):
    format = "mat"
    own_metadata = ("the variable's name and any other variables",)

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            self._is_hdf5 = matfile_version(file)[0] == 2
        listed = self._datasets() if self._is_hdf5 else self._matrices()
        found = {name: (shape, kind) for name, shape, kind in listed if kind in _CLASSES}
        names = [name for name, (shape, _) in found.items() if sum(size > 1 for size in shape) > 1]
        self._variable = self._choose(names, [name for name in names if found[name][1] != "logical"])
        shape, kind = found[self._variable]
        given, self._class = self._given_axes(shape), np.dtype(_CLASSES[kind])
        self._declare_array(given or Axes("YXC"[: len(shape)].ljust(len(shape), "T"), shape), self._class)
        size = self.height * self.width * self.channels * self.dtype.itemsize
        self.limits.check_expansion(self.name, size, self.path.stat().st_size)
        if not self._is_hdf5:  # A matrix of whole numbers may be stored in a smaller type than its class.
            self._matrix = loadmat(dict(self._parts)[self._variable])[self._variable]
        with self.opened(self.path) as array:
            if array.dtype.kind not in "biuf":
                raise Unsupported(f"{self._variable} holds complex numbers")
            self.warnings = () if given or len(shape) != 3 else likelier_axes(array, shape)

    def _matrices(self) -> Iterator[tuple[str, tuple[int, ...], str]]:
        with self.path.open("rb") as file:
            self._parts = varmats_from_mat(file)  # Each is a whole file with one variable.
        for _, part in self._parts:
            content = part.getbuffer()
            if content[126:128] != b"IM":
                raise Unsupported("a big-endian MAT-file")
            if len(content) < _HEADER_BYTES + 8 + int.from_bytes(content[132:136], "little"):
                raise ValueError("the file ends early")
            with suppress(TypeError):  # An object, such as a table, has no shape.
                yield from (entry for entry in whosmat(part) if not entry[0].startswith("__"))

    def _datasets(self) -> Iterator[tuple[str, tuple[int, ...], str]]:
        with open_hdf5(self.path, "r", self.name) as file:
            for name, one in own_arrays(file).items():
                if not name.startswith("#"):  # These belong to cell arrays.
                    yield name, one.shape[::-1], np.bytes_(one.attrs.get("MATLAB_class", "")).decode()

    @contextmanager
    def opened(self, path: Path, *, writable: bool = False) -> Iterator[Any]:
        if self._is_hdf5:
            with open_hdf5(path, "r+" if writable else "r", self.name) as file:
                yield _Transposed(file[self._variable])
        else:
            self._edited = self._matrix.astype(self._class) if writable else self._matrix
            yield self._edited

    def finish(self, path: Path) -> tuple[str, ...]:
        """Replaces one variable of a version 5 file, and copies the bytes of the others."""
        if self._is_hdf5:
            return ()
        old, new = dict(self._parts)[self._variable].getbuffer(), io.BytesIO()
        _save(new, self._variable, self._edited, compress=old[_HEADER_BYTES] == _COMPRESSED)
        head = bytearray(old[:_HEADER_BYTES])
        if 0 < (offset := int.from_bytes(head[_OBJECTS_OFFSET], "little")) < self.path.stat().st_size:
            head[_OBJECTS_OFFSET] = (offset + len(new.getbuffer()) - len(old)).to_bytes(8, "little")
        parts = (new if name == self._variable else part for name, part in self._parts)
        with path.open("wb") as file:
            file.writelines([head, *(part.getbuffer()[_HEADER_BYTES:] for part in parts)])
        return ()


class _Transposed:
    """Indexes an HDF5 dataset in MATLAB's order of axes, which is the reverse."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return np.asarray(self._dataset[key[::-1]]).T

    def __setitem__(self, key: tuple[slice, ...], values: Array) -> None:
        self._dataset[key[::-1]] = values.T


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    """Writes the variable `data` in MATLAB's usual order: rows, columns, channels and frames."""
    clip = np.stack(list(frames), axis=-1)
    data = clip if content.is_clip else clip[..., 0] if clip.shape[2] > 1 else clip[..., 0, 0]
    with path.open("wb") as file:
        _save(file, "data", data, compress=True)
    return Written()


def _save(file: Any, name: str, array: Array, *, compress: bool) -> None:
    try:
        savemat(file, {name: array}, do_compression=compress)
    except MatWriteError as error:
        raise OutputError("the array is too large for a version 5 MAT-file; write .h5 or .npy") from error
