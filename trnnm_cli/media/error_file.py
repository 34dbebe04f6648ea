"""Writes the standard errors of an input's samples, on its grid and with its coordinates."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from trnnm_cli.core.axes import Axes
from trnnm_cli.core.blocks import bands
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import UsageError
from trnnm_cli.media.areas import Spool
from trnnm_cli.media.arrays import SCIENCE_LIBRARIES, ArrayFile, science_library
from trnnm_cli.media.fits import Fits
from trnnm_cli.media.formats import NAME_SIDECARS
from trnnm_cli.media.netcdf import DIMENSION_NAMES, new_dataset
from trnnm_cli.media.raster import MappedArray
from trnnm_cli.media.sequence import Sequence
from trnnm_cli.media.source import ImageFile, Source, Written
from trnnm_cli.media.tiff.metadata import GEO_TAGS
from trnnm_cli.media.tiff.pages import NODATA_TAG

_INHERITED = ("coordinates", "grid_mapping", "standard_name")


def error_format(source: Source, named: str | None) -> str:
    """Returns the named format, or else one that suits the source. Raises UsageError if it is unfit."""
    format = named or (source.format if source.format in _WRITERS else "tiff")
    if format not in _WRITERS:
        raise UsageError(
            "--uncertainty needs a format that holds floats; end it in .npy, .tif, .nc, .h5 or .fits"
        )
    if isinstance(source, ImageFile) and not source.uniform:
        raise UsageError(
            f"the pages of {source.name} differ in size or type; split them, or leave out --uncertainty"
        )
    if format in SCIENCE_LIBRARIES:
        science_library(SCIENCE_LIBRARIES[format], "--uncertainty in this format")
    return format


def write_errors(errors: Spool, source: Source, path: Path, format: str) -> Written:
    place = source.first_picture if isinstance(source, Sequence) else source
    has_coordinates = place.grid is not None or place.format in SCIENCE_LIBRARIES
    keeps_them = format in ("npy", place.format) or {format, place.format} == {"netcdf", "hdf5"}
    _WRITERS[format](errors, _axes(errors, source), place, path)
    files = place.sidecars.files if format == "tiff" and isinstance(place, ImageFile) else {}
    sidecars = {role: file.read_bytes() for role, file in files.items() if role not in NAME_SIDECARS}
    is_placed = keeps_them or bool(sidecars) or not has_coordinates
    note = f"The uncertainty has no coordinates; write it in the format of {place.name} to keep them."
    return Written(notes=() if is_placed else (note,), sidecars=sidecars)


def _axes(errors: Spool, source: Source) -> Axes:
    if isinstance(source, ArrayFile):
        return source.axes
    sizes = dict(zip("TYXC", (len(errors), *next(errors.frames())[0].shape), strict=True))
    letters = "T" * source.is_clip + "YX" + "C" * (sizes["C"] > 1)
    return Axes(letters, tuple(sizes[letter] for letter in letters))


def _pieces(errors: Spool, axes: Axes) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Yields bands of rows in the array's order of axes, each with its place."""
    _, height, width, channels = axes.clip_shape
    for index, key in enumerate(axes.batches(1)):
        for rows in bands(height, 4 * width * channels):
            place = axes.within(key, (rows, slice(0, width)))
            yield place, axes.from_clip(errors.read(index, (rows, slice(None)))[0], axes.shape_of(place))


def _write_npy(errors: Spool, axes: Axes, source: Source, path: Path) -> None:
    offset = np.lib.format.open_memmap(path, "w+", np.float32, axes.shape).offset
    with path.open("r+b") as file:
        file.seek(offset)  # A write to a mapped file on a full disk would crash, so space is taken first.
        file.writelines(bytes(piece.nbytes) for _, piece in _pieces(errors, axes))
    array = MappedArray(path, np.dtype(np.float32), offset, axes.shape)
    for place, piece in _pieces(errors, axes):
        array[place] = piece


def _write_tiff(errors: Spool, axes: Axes, source: Source, path: Path) -> None:
    tags: list[Any] = [(NODATA_TAG, "s", 0, "nan", False)]
    if source.format == "tiff":
        with source.path.open("rb") as file, tifffile.TiffFile(file) as tiff:
            found = filter(None, map(tiff.pages.first.tags.get, sorted(GEO_TAGS)))
            tags += [(tag.code, tag.dtype, tag.count, tag.value, False) for tag in found]
    options: Any = {"photometric": "minisblack", "compression": "zlib", "extratags": tags, "metadata": None}
    with tifffile.TiffWriter(path, bigtiff=math.prod(axes.shape) > 10**9) as writer:
        for (plane,) in errors.frames():
            samples, layout = (plane, "contig") if plane.shape[2] > 1 else (plane[..., 0], None)
            writer.write(samples, planarconfig=layout, **options)


def _write_netcdf(errors: Spool, axes: Axes, source: Source, path: Path) -> None:
    names = [one.name for one in axes.dimensions] or [DIMENSION_NAMES[letter] for letter in axes.letters]
    names = [name if name and name not in names[:axis] else f"axis_{axis}" for axis, name in enumerate(names)]
    with new_dataset(path, names, axes.shape) as new:
        name, shared = "data", dict[str, str]()
        if source.format == "netcdf" and isinstance(source, ArrayFile):
            with source.opened(source.path) as variable:
                name, shared = variable.name, _copy_coordinates(variable, new)
        error = new.createVariable(f"{name}_standard_error", "f4", names, "zlib", fill_value=np.nan)
        flag = new.createVariable(f"{name}_flag", "i1", names, "zlib")
        quantity = shared.pop("standard_name", None)
        error.long_name, error.ancillary_variables = f"standard error of {name}", flag.name
        error.setncatts(shared)
        if quantity:
            error.standard_name = f"{quantity} standard_error"
        if source.sample_format.units:
            error.units = source.sample_format.units
        flag.setncatts({"long_name": f"origin of each value of {name}", **shared})
        flag.flag_values, flag.flag_meanings = np.arange(3, dtype="i1"), "observed filled left_empty"
        for place, piece in _pieces(errors, axes):
            error[place], flag[place] = piece, np.where(np.isnan(piece), 2, piece > 0)


def _copy_coordinates(variable: Any, new: Any) -> dict[str, str]:
    """Copies the variables that place a NetCDF variable, and returns its attributes that name them."""
    kept = {key: value for key, value in variable.__dict__.items() if key in _INHERITED}
    named = f"{kept.get('coordinates', '')} {kept.get('grid_mapping', '')}"
    wanted = [*variable.dimensions, *named.replace(":", " ").split()]
    for name in wanted:
        owner = variable.group()
        while name not in owner.variables and owner.parent:
            owner = owner.parent
        if name in new.variables or (old := owner.variables.get(name)) is None:
            continue
        for dimension in old.get_dims():
            if dimension.name not in new.dimensions:
                new.createDimension(dimension.name, dimension.size)
        own = dict(old.__dict__)
        copy = new.createVariable(name, old.dtype, old.dimensions, fill_value=own.pop("_FillValue", None))
        copy.setncatts(own)
        for each in old, copy:
            each.set_auto_maskandscale(False)
        copy[...] = old[...]
        wanted += str(own.get("bounds", "")).split()
    return kept


def _write_fits(errors: Spool, axes: Axes, source: Source, path: Path) -> None:
    fits, data = science_library("astropy.io.fits", "FITS"), np.empty(axes.shape, np.float32)
    for place, piece in _pieces(errors, axes):
        data[place] = piece
    header = source.coordinate_header() if isinstance(source, Fits) else None
    hdu = fits.PrimaryHDU(data if header or axes.letters[-1] != "C" else np.moveaxis(data, -1, -3), header)
    if source.sample_format.units:
        hdu.header["BUNIT"] = source.sample_format.units
    with path.open("wb") as file:
        hdu.writeto(file, "ignore")


_WRITERS = {
    "npy": _write_npy,
    "tiff": _write_tiff,
    "netcdf": _write_netcdf,
    "hdf5": _write_netcdf,
    "fits": _write_fits,
}
