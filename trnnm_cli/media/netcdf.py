"""Reads and writes NetCDF, and HDF5 under the same conventions. Packed values are repaired as stored."""

import math
import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.axes import Dimension
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError
from trnnm_cli.media.arrays import ArrayFile, science_library, stack_frames
from trnnm_cli.media.conventions import dimension, pictures_among, sample_type
from trnnm_cli.media.source import Content, Written

_ANCILLARY = re.compile(r"(mask|flags?|\bland|\bquality_level)$", re.I)
DIMENSION_NAMES = {"Z": "level", "T": "time", "C": "band", "Y": "y", "X": "x"}


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any]


class _Dataset(ArrayFile):
    """Reads one of a file's named arrays under the CF conventions."""

    may_round = True

    @abstractmethod
    def variables(self) -> dict[str, _Variable]:
        """Returns all variables, including coordinates, by their paths."""

    @abstractmethod
    def dimensions(self, array: Any) -> Iterator[Dimension]:
        """Describes the dimensions of the opened array."""

    def read_header(self) -> None:
        variables = self.variables()
        names = [name for name, one in variables.items() if one.dtype.kind in "biuf" and len(one.shape) > 1]
        likely = pictures_among(names, (one.attributes for one in variables.values()))
        measured = [name for name in likely if self.selection.is_lenient or not _ANCILLARY.search(name)]
        self._variable = self._choose(names, measured or likely)
        variable = variables[self._variable]
        attributes, self._stored = variable.attributes, variable.dtype
        self.dtype = sample_type(self._stored, attributes)
        size = math.prod(variable.shape) * self.dtype.itemsize
        self.limits.check_expansion(self.name, size, self.path.stat().st_size)
        with self.opened(self.path) as array:
            self._check_filters(array)
            axes = self._named_axes(list(self.dimensions(array)), variable.shape)
        self._declare_array(axes, self.dtype, {**attributes, "name": self._variable})
        packing = ["scale_factor and add_offset"] * self.sample_format.is_packed
        self.own_metadata = ("the attributes, coordinates and other variables", *packing)

    def _check_filters(self, array: Any) -> None:
        """Tells a compression filter that is not installed from a corrupt file, if a sample is unreadable."""
        try:
            array[(slice(0, 1),) * array.ndim]
        except (OSError, RuntimeError) as error:
            with open_hdf5(self.path, "r", self.name) as file:
                plan = file[self._variable].id.get_create_plist()
                filters = [plan.get_filter(index)[0] for index in range(plan.get_nfilters())]
            if lacking := list(filterfalse(import_module("h5py.h5z").filter_avail, filters)):
                raise InputError(
                    f"{self.name} needs HDF5 filter {lacking[0]}, which is not installed; "
                    "install it (hdf5plugin has most) and point HDF5_PLUGIN_PATH at it"
                ) from error
            raise

    def to_stored(self, samples: Array) -> Array:
        return samples.astype(self._stored, copy=False)


class Netcdf(_Dataset):
    format = "netcdf"

    def variables(self) -> dict[str, _Variable]:
        def walk(group: Any) -> Iterator[tuple[str, _Variable]]:
            for name, one in group.variables.items():
                attributes = dict(one.__dict__)
                dtype = one.dtype if isinstance(one.datatype, np.dtype) else np.dtype(object)
                has_default = dtype.kind in "iuf" and dtype.itemsize > 1
                if has_default and "_FillValue" not in attributes:
                    attributes["default_fill"] = one.get_fill_value()  # Unwritten samples hold this value.
                path = f"{group.path}/{name}".lstrip("/")
                yield path, _Variable(one.shape, dtype, attributes)
            for child in group.groups.values():
                yield from walk(child)

        with _netcdf(self.path, "r", self.name) as dataset:
            variables, model = dict(walk(dataset)), dataset.data_model
        if model.startswith("NETCDF3"):
            _check_classic(self.path, self.name, variables)
        return variables

    def dimensions(self, array: Any) -> Iterator[Dimension]:
        for one in array.get_dims():
            coordinate = one.group().variables.get(one.name)
            if coordinate is None or coordinate.dimensions != (one.name,):
                yield dimension(one.name)
            else:
                yield dimension(one.name, coordinate[:], coordinate.__dict__)

    @contextmanager
    def opened(self, path: Path, *, writable: bool = False) -> Iterator[Any]:
        with _explained(path, writable), ExitStack() as stack:
            try:
                dataset = stack.enter_context(_netcdf(path, "r+" if writable else "r", self.name))
                variable = dataset[self._variable]
                variable.set_auto_maskandscale(False)
            except OSError:  # The library does not write to every HDF5 file that it reads.
                if not writable:
                    raise
                variable = stack.enter_context(open_hdf5(path, "r+", self.name))[self._variable]
            yield variable


class Hdf5(_Dataset):
    format = "hdf5"

    def variables(self) -> dict[str, _Variable]:
        with open_hdf5(self.path, "r", self.name) as file:
            arrays = own_arrays(file, (self.selection.variable or "").strip("/"))
            return {name: _Variable(one.shape, one.dtype, _attributes(one)) for name, one in arrays.items()}

    def dimensions(self, array: Any) -> Iterator[Dimension]:
        for axis, size in zip(array.dims, array.shape, strict=True):
            scale = next((one for one in axis.values() if one.shape == (size,)), None)
            if scale is None:
                yield dimension(axis.label)
            else:
                yield dimension(axis.label or scale.name.rpartition("/")[2], scale[:], _attributes(scale))

    @contextmanager
    def opened(self, path: Path, *, writable: bool = False) -> Iterator[Any]:
        with _explained(path, writable), open_hdf5(path, "r+" if writable else "r", self.name) as file:
            yield file[self._variable]


def own_arrays(file: Any, wanted: str = "") -> dict[str, Any]:
    """Returns an HDF5 file's arrays by their paths, but for those whose samples lie in other files."""
    paths: list[str] = []
    file.visit(paths.append)  # It comes to each array by only one of its paths, which may not be `wanted`.
    found = {path: file.get(path) for path in (*paths, wanted) if path}
    return {
        path: one
        for path, one in found.items()
        if getattr(one, "shape", None) and one.file == file and not (one.is_virtual or one.external)
    }


def _attributes(array: Any) -> dict[str, Any]:
    """Reads the attributes of an HDF5 array, but for those whose type h5py does not know."""
    attributes = {}
    for key in array.attrs:
        with suppress(OSError, TypeError):
            value = array.attrs[key]
            attributes[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attributes


def _netcdf(path: Path, mode: str, name: str) -> Any:
    """Opens a NetCDF file by its absolute path, which the library cannot take for a URL."""
    return science_library("netCDF4", name).Dataset(path.absolute(), mode)


def open_hdf5(path: Path, mode: str, name: str) -> Any:
    # With chunks in its cache that a full disk cannot take, h5py would crash on closing the file.
    cache = None if mode == "r" else 0
    return science_library("h5py", name).File(path, mode, locking=False, rdcc_nbytes=cache)


@contextmanager
def _explained(path: Path, is_written: bool = True) -> Iterator[None]:
    """Finds out why a write failed, since the libraries do not pass on that the disk is full."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        if not is_written or isinstance(error, BrokenPipeError):
            raise
        with path.open("ab") as file:
            file.write(bytes(1 << 22))
        raise OSError(str(error)) from error


def _check_classic(path: Path, name: str, variables: Mapping[str, _Variable]) -> None:
    """Refuses a truncated file. The library pads one with zeros, unless it is given as memory."""
    if sum(math.prod(one.shape) * one.dtype.itemsize for one in variables.values()) > path.stat().st_size:
        raise ValueError("the file ends early")
    try:  # In memory, it may also refuse a sound file that is little more than a header.
        with (
            suppress(PermissionError),
            science_library("netCDF4", name).Dataset("copy", memory=np.memmap(path, mode="r")) as dataset,
        ):
            dataset.set_auto_maskandscale(False)
            for variable in dataset.variables.values():
                variable[(slice(-1, None),) * variable.ndim]
    except RuntimeError:
        raise ValueError("the file ends early") from None


@contextmanager
def new_dataset(path: Path, dimensions: list[str], shape: tuple[int, ...]) -> Iterator[Any]:
    with _explained(path), _netcdf(path, "w", "NetCDF") as dataset:
        for name, size in zip(dimensions, shape, strict=True):
            dataset.createDimension(name, size)
        yield dataset


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    """Writes a NetCDF-4 file, which is also valid HDF5."""
    data, letters = stack_frames(frames, is_clip=content.is_clip)
    dimensions = [DIMENSION_NAMES[letter] for letter in letters]
    nodata = content.sample_format.nodata
    with new_dataset(path, dimensions, data.shape) as dataset:
        variable = dataset.createVariable(
            "data", data.dtype, dimensions, "zlib", fill_value=False if nodata is None else nodata
        )
        variable.set_auto_maskandscale(False)
        variable[...] = data
    return Written()
