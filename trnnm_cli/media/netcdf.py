"""Reads and writes NetCDF, and HDF5 under the same conventions. Packed values are repaired as stored."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.axes import Dimension
from trnnm_cli.core.frames import Array
from trnnm_cli.media.arrays import ArrayFile, science_library, stack_frames
from trnnm_cli.media.conventions import dimension
from trnnm_cli.media.metadata import Metadata
from trnnm_cli.media.source import Content, Written

_DIMENSIONS = {"T": "time", "C": "band", "Y": "y", "X": "x"}
_REFERENCES = ("coordinates", "bounds", "ancillary_variables")
_COORDINATES = ("lat", "lon", "latitude", "longitude")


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
        texts = (str(one.attributes.get(key, "")) for one in variables.values() for key in _REFERENCES)
        auxiliary = {*_COORDINATES, *" ".join(texts).split()}
        self._variable = self._choose(
            names, [name for name in names if name.rpartition("/")[2] not in auxiliary]
        )
        variable = variables[self._variable]
        attributes, self._stored = variable.attributes, variable.dtype
        is_unsigned = self._stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        self.dtype = np.dtype(f"u{self._stored.itemsize}" if is_unsigned else self._stored.name)
        self._is_packed = bool(attributes.keys() & {"scale_factor", "add_offset"})
        with self.opened(self.path) as array:
            axes = self._named_axes(list(self.dimensions(array)), variable.shape)
        self._declare_array(axes, self.dtype, {**attributes, "name": self._variable})
        size = self.height * self.width * self.channels * self.dtype.itemsize
        self.limits.check_expansion(self.name, size, self.path.stat().st_size)

    def to_stored(self, samples: Array) -> Array:
        return samples.astype(self._stored, copy=False)

    def read_metadata(self) -> Metadata:
        packing = ["scale_factor and add_offset"] * self._is_packed
        return Metadata(others=("the attributes, coordinates and other variables", *packing))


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
            _check_classic(self.path, model, variables)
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
        with _netcdf(path, "r+" if writable else "r", self.name) as dataset:
            variable = dataset[self._variable]
            variable.set_auto_maskandscale(False)
            yield variable


class Hdf5(_Dataset):
    format = "hdf5"

    def variables(self) -> dict[str, _Variable]:
        h5py, variables = science_library("h5py", self.name), {}

        def visit(name: str, one: Any) -> None:
            # Changing a virtual or external array would change other files.
            if isinstance(one, h5py.Dataset) and one.shape and not (one.is_virtual or one.external):
                variables[name] = _Variable(one.shape, one.dtype, _attributes(one))

        with h5py.File(self.path, "r", locking=False) as file:
            file.visititems(visit)
        return variables

    def dimensions(self, array: Any) -> Iterator[Dimension]:
        for axis, size in zip(array.dims, array.shape, strict=True):
            name, scale = next(iter(axis.items()), ("", None))
            if scale is None or scale.shape != (size,):
                yield dimension(axis.label or name)
            else:
                yield dimension(axis.label or name, scale[:], _attributes(scale))

    @contextmanager
    def opened(self, path: Path, *, writable: bool = False) -> Iterator[Any]:
        with science_library("h5py", self.name).File(path, "r+" if writable else "r", locking=False) as file:
            yield file[self._variable]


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


def _check_classic(path: Path, model: str, variables: Mapping[str, _Variable]) -> None:
    """Refuses a truncated file, which netCDF4 would pad with zeros. SciPy notices, but cannot read CDF-5."""
    from scipy.io import netcdf_file

    if sum(math.prod(one.shape) * one.dtype.itemsize for one in variables.values()) > path.stat().st_size:
        raise ValueError("the file ends early")
    if model != "NETCDF3_64BIT_DATA":
        try:
            netcdf_file(path, mmap=True).close()
        except ValueError:
            raise ValueError("the file ends early") from None


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    """Writes a NetCDF-4 file, which is also valid HDF5."""
    data, letters = stack_frames(frames, is_clip=content.is_clip)
    dimensions = [_DIMENSIONS[letter] for letter in letters]
    nodata = content.sample_format.nodata
    with _netcdf(path, "w", "NetCDF") as dataset:
        for name, size in zip(dimensions, data.shape, strict=True):
            dataset.createDimension(name, size)
        variable = dataset.createVariable(
            "data", data.dtype, dimensions, "zlib", fill_value=False if nodata is None else nodata
        )
        variable.set_auto_maskandscale(False)
        variable[...] = data
    return Written()
