"""Reads array files (.npy, FITS, NetCDF, HDF5) as frames, and writes repairs into a copy of the file."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.alignment import Alignment, alignment
from trnnm_cli.core.axes import Axes, Dimension
from trnnm_cli.core.blocks import Area
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.media.conventions import Attributes, array_format, described
from trnnm_cli.media.gdal import Grid
from trnnm_cli.media.palettes import differs
from trnnm_cli.media.raster import MappedArray, Raster, Scratch
from trnnm_cli.media.source import ImageFile, Written, reading

BATCH_BYTES = 1 << 25
"""Frames are read in batches of this size, since they may be spread over the whole file."""
SCIENCE_LIBRARIES = {"fits": "astropy", "netcdf": "netCDF4", "hdf5": "netCDF4"}
"""The library that is needed to write a new file of each format."""
_LISTED = 8


class ArrayFile(ImageFile):
    axes: Axes
    is_scientific = True
    _alignment: Alignment | None = None
    _layout: tuple[Any, ...]
    """The arguments of `MappedArray`, if the array lies plainly in the file."""
    may_round = False
    """Whether the file's compression filter may be lossy, so that written samples must be read back."""

    def opened(self, path: Path, *, writable: bool = False) -> AbstractContextManager[Any]:
        """Opens the array in `path`, which is this file or a copy. A tuple of slices indexes it."""
        return nullcontext(MappedArray(path, *self._layout))

    def copy_to(self, path: Path) -> None:
        shutil.copyfile(self.path, path)

    def finish(self, path: Path) -> tuple[str, ...]:
        """Updates what depends on the samples in an edited copy, and returns notes for the user."""
        return ()

    def from_stored(self, stored: Array) -> Array:
        return stored.astype(self.dtype, copy=False)

    def to_stored(self, samples: Array) -> Array:
        return samples

    def _choose(self, names: Sequence[str], likely: Sequence[str]) -> str:
        """Returns the name that --variable selects, or else the only name in `likely`."""
        wanted = self.selection.variable
        asked = [name for name in names if wanted and wanted.strip("/") == name]
        asked = asked or [name for name in names if wanted == name.rpartition("/")[2]]
        asked = asked or [name for name in names if wanted and name.lower() == wanted.lower()]
        is_strict = self.selection.needs_variable or not self.selection.is_lenient
        choices = asked if asked or (wanted and is_strict) else likely or names
        if len(choices) == 1:
            return choices[0]
        if not names:
            raise InputError(f"{self.name} holds no array of numbers with two or more axes; give a picture")
        listed = ", ".join((choices or names)[:_LISTED]) + ", ..." * (len(choices or names) > _LISTED)
        cause = "has several arrays" if choices else f"has no array {wanted}"
        remedy = f"give {self.name}#NAME with" if self.selection.is_lenient else "give --variable"
        raise UsageError(f"{self.name} {cause}; {remedy} one of {listed}")

    def _named_axes(self, dimensions: Sequence[Dimension], shape: tuple[int, ...]) -> Axes:
        if given := self._given_axes(shape):
            return replace(given, dimensions=(*dimensions,))
        axes, is_settled = Axes.named(dimensions, shape)
        if not is_settled:
            guess = f"the axes of the shape {shape} were taken for {axes.letters}"
            self.warnings = (f"{guess}; --axes changes that",)
        return axes

    def _given_axes(self, shape: tuple[int, ...]) -> Axes | None:
        letters = self.selection.axes
        if letters is None or (self.selection.is_lenient and len(letters) != len(shape)):
            return None
        return Axes.given(letters, shape)

    def _declare_array(self, axes: Axes, dtype: np.dtype[Any], attributes: Attributes | None = None) -> None:
        """Sets the file's size and sample format. The `attributes` go by the names that CF gives them."""
        self.axes, self.has_time_axis = axes, axes.has_time_axis
        self.times, self.frames_per_run = axes.times, axes.frames_per_run
        self.axis_roles, self.grid = axes.roles, self.grid or Grid.of_axes(axes)
        plain = replace(array_format(dtype, axes.clip_shape[3]), has_separate_bands="C" in axes.letters[:-1])
        sample_format = described(plain, dtype, attributes or {})
        self.has_mask_band = sample_format.needs_mask
        dtype_name = "u1" if dtype.kind == "b" else dtype.name
        self._declare(axes.clip_shape[1:], dtype_name, sample_format, axes.clip_shape[0])

    def _batches(self) -> Iterator[tuple[slice, ...]]:
        frame_bytes = self.height * self.width * self.channels * self.dtype.itemsize
        return self.axes.batches(max(1, BATCH_BYTES // frame_bytes))

    def align_to(self, ours: Axes) -> None:
        """Makes this mask or reference read as if it had the axes of the input, where their labels allow."""
        found = alignment(self.axes, ours, self.name)
        # A square array without labels is upright, as `trnnm mask` writes it.
        is_plain = "YX" in ours.letters or ours.clip_shape[1] != ours.clip_shape[2]
        if not (found or self.axes.dimensions) and self.axes.shape == ours.shape and is_plain:
            found = {axis: (axis, np.arange(size)) for axis, size in enumerate(ours.shape)}
        letters = {ours.letters[axis] for axis in found or ()}
        if found and letters >= {"Y", "X"}:
            kept = letters | {"Z", "T"} if letters & {"Z", "T"} else letters
            sizes = (size if own in kept else 1 for own, size in zip(ours.letters, ours.shape, strict=True))
            self._alignment, self._own_rank = found, len(self.axes.shape)
            self.axes, self.grid = Axes(ours.letters, tuple(sizes)), None
            count, shape = self.axes.clip_shape[0], self.axes.clip_shape[1:]
            colour = array_format(self.dtype, shape[2]).colour
            self._declare(shape, self.dtype.name, replace(self.sample_format, colour=colour), count)

    def _read(self, array: Any, key: tuple[slice, ...]) -> Array:
        with reading(self.name):
            if not self._alignment:
                return self.from_stored(np.asarray(array[key]))
            picks = {axis: indices[key[own]] for own, (axis, indices) in self._alignment.items()}
            steps = [picks.get(axis, np.zeros(1, int)) for axis in range(self._own_rank)]
            box = self.from_stored(np.asarray(array[tuple(slice(one.min(), one.max() + 1) for one in steps)]))
        box = np.moveaxis(box[np.ix_(*(one - one.min() for one in steps))], list(picks), range(len(picks)))
        shape = self.axes.shape_of(key)
        sizes = [size if axis in self._alignment else 1 for axis, size in enumerate(shape)]
        return np.broadcast_to(box.reshape(sizes), shape)

    def decode(self) -> Iterator[Array]:
        with self.opened(self.path) as array:
            for key in self._batches():
                yield from map(self.sample_format.masked, self.axes.to_clip(self._read(array, key)))

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        with self._editing(path) as editor:
            for key in self._batches():
                taken = list(islice(frames, Axes(self.axes.letters, self.axes.shape_of(key)).clip_shape[0]))
                editor.store(key, taken[0][None] if len(taken) == 1 else np.stack(taken))
            next(frames, None)  # Lets the generators that feed `frames` run to their end.
        return Written(editor.lossy, editor.notes)

    @property
    def has_raster(self) -> bool:
        return "mask" not in self.sidecars.files

    def raster(self, scratch: Scratch, copy: Path | None) -> AbstractContextManager[Raster]:
        return self._editing(copy)

    @contextmanager
    def _editing(self, copy: Path | None) -> Iterator["_ArrayEditor"]:
        if copy:
            self.copy_to(copy)
        with (
            self.opened(self.path) as old,
            self.opened(copy, writable=True) if copy else nullcontext() as new,
        ):
            editor = _ArrayEditor(self, old, new)
            yield editor
        editor.notes = ("The array's own lossy filter has changed known samples.",) * editor.lossy
        if copy and editor.has_changed:
            editor.notes += self.finish(copy)


class _ArrayEditor(Raster):
    """Reads areas of the original array, and writes the changed ones to the copy."""

    def __init__(self, file: ArrayFile, old: Any, new: Any) -> None:
        self._file, self._axes, self._old, self._new = file, file.axes, old, new
        self.has_changed = False

    @cached_property
    def _frames(self) -> list[tuple[slice, ...]]:
        return list(self._axes.batches(1))

    def read(self, frame: int, area: Area) -> Array:
        stored = self._file._read(self._old, self._axes.within(self._frames[frame], area))
        return self._file.sample_format.masked(self._axes.to_clip(stored)[0])

    def write(self, frame: int, area: Area, samples: Array) -> None:
        self.store(self._axes.within(self._frames[frame], area), np.asarray(samples)[None])

    def store(self, key: tuple[slice, ...], clip: Array) -> None:
        file = self._file
        old = file._read(self._old, key)
        new = self._axes.from_clip(clip, old.shape)
        if not (changed := differs(new, old)).any():
            return
        self._new[key] = file.to_stored(new)
        self.has_changed = True
        if file.may_round:
            self.lossy |= bool((differs(file.from_stored(np.asarray(self._new[key])), old) & ~changed).any())


def science_library(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'{name} needs the science extra; run pip install ".[science]" in the trnnm checkout'
        ) from error


def stack_frames(frames: Iterator[Array], *, is_clip: bool) -> tuple[Array, str]:
    """Stacks the frames as ([T,] [C,] Y, X) for a new file, and returns the array and those letters."""
    stack = np.stack(list(frames)).transpose(0, 3, 1, 2)
    stack = stack.astype(np.float32) if stack.dtype == np.float16 else stack  # FITS and NetCDF lack float16.
    kept = [is_clip, stack.shape[1] > 1, True, True]
    shape = [size for size, keep in zip(stack.shape, kept, strict=True) if keep]
    return stack.reshape(shape), "".join(letter for letter, keep in zip("TCYX", kept, strict=True) if keep)
