"""Converts the arrays that the Python calls take to frames, and results back to their kind."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from trnnm_cli.core.alignment import alignment
from trnnm_cli.core.axes import Axes, likelier_axes
from trnnm_cli.core.blocks import Area
from trnnm_cli.core.frames import Array, Frame, Mask, SampleFormat
from trnnm_cli.errors import InputError
from trnnm_cli.media.colour import range_of
from trnnm_cli.media.conventions import array_format, described_as_decoded, dimension, sample_type
from trnnm_cli.media.palettes import Palette


def is_instance(value: object, module: str, name: str) -> bool:
    """Tests the type without importing its module. If nobody has imported it, nothing is of its types."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


class ArrayAdapter:
    """Presents an array, masked array, DataArray or Pillow image as a `clip` of shape (T, H, W, C)."""

    def __init__(
        self, given: Any, letters: str | Axes | None, sample_format: SampleFormat | None = None
    ) -> None:
        """A part of a larger array has lost its labels, so it comes with the whole's axes and format."""
        self._given, self._palette = given, None
        values = numbers(given)
        self.axes, self.warnings = axes_of(given, values.shape, letters)
        if not letters and not hasattr(given, "dims"):
            self.warnings = likelier_axes(values, values.shape)
        self.has_time_axis, self.times = self.axes.has_time_axis, self.axes.times
        self.frames_per_run, self._dtype = self.axes.frames_per_run, values.dtype
        native = "u1" if values.dtype == bool else values.dtype.name
        self.clip = self.axes.to_clip(values.astype(native, copy=False))
        mode = given.mode if is_instance(given, "PIL.Image", "Image") else ""
        if mode == "P":
            self._palette = Palette(np.array(given.getpalette(), np.uint8).reshape(-1, 3))
            self.clip = self._palette.expand(self.clip[0])[None]
        has_alpha = mode in ("LA", "RGBA")
        self.sample_format = sample_format or replace(
            sample_format_of(given, values.dtype, self.clip.shape[3] - has_alpha),
            alpha=has_alpha,
            lossy=mode != "" and given.format == "JPEG",
            has_colour_table=mode == "P",
        )
        if self.clip.dtype.kind == "i" and self.sample_format.value_range != range_of(self.clip.dtype):
            self.clip = self.clip.view(f"u{self.clip.itemsize}")  # The attributes say so.
        if mode == "CMYK":
            self.sample_format = replace(self.sample_format, colour="cmyk")
        self._masked = self.axes.to_clip(np.ma.getmaskarray(given)) if np.ma.is_masked(given) else None
        self.has_masked_samples = self._masked is not None or self.sample_format.needs_mask

    def frames(self, area: Area = np.s_[:, :]) -> Iterator[Frame]:
        for index, plane in enumerate(self.clip):
            samples = plane if self._masked is None else np.ma.array(plane, mask=self._masked[index])
            yield (self.sample_format.masked(samples[area]),)

    def mask_as_clip(self, missing: Any) -> Mask:
        """Returns a mask as (frames, height, width, 1 or channels)."""
        return self.axes.to_clip(aligned_mask(missing, self._given, self.axes))

    def like_given(self, clip: Array, filled: Mask) -> Any:
        """Returns new samples as the kind of array that was given, with its labels and fills unmasked."""
        if self._palette:
            clip = self._palette.store(clip[0], np.atleast_3d(self._given))[None]
        data = self.axes.from_clip(clip).astype(self._dtype, order="C", copy=False)
        if np.ma.isMaskedArray(self._given):
            still = False if self._masked is None else self.axes.from_clip(self._masked & ~filled)
            return np.ma.array(data, mask=still, fill_value=self._given.fill_value)
        return self._given.copy(data=data) if hasattr(self._given, "dims") else data

    def errors_like_given(self, clip: Array) -> Any:
        errors = np.ascontiguousarray(self._per_given_sample(clip))
        if np.ma.isMaskedArray(self._given):
            return np.ma.masked_invalid(errors)
        return labelled_errors(errors, self._given)

    def mask_like_given(self, clip: Mask) -> Any:
        given, mask = self._given, self._per_given_sample(np.broadcast_to(clip, self.clip.shape)).copy()
        return type(given)(mask, given.coords, given.dims) if hasattr(given, "dims") else mask

    def _per_given_sample(self, clip: Array) -> Array:
        """A palette's index stands for all three colours, and takes the greatest of their values."""
        return self.axes.from_clip(clip.max(3, keepdims=True) if self._palette else clip)


def sample_format_of(given: Any, dtype: np.dtype[Any], colours: int) -> SampleFormat:
    """Describes an array's samples. A DataArray may be as it was stored, or decoded by xarray."""
    attributes = {**getattr(given, "attrs", {}), "name": getattr(given, "name", None)}
    dtype, encoding = sample_type(dtype, attributes), getattr(given, "encoding", {})
    return described_as_decoded(array_format(dtype, colours), dtype, attributes, encoding)


def labelled_errors(errors: Any, given: Any) -> Any:
    """Gives standard errors the coordinates and units of a DataArray, but not its packing or valid range."""
    if not hasattr(given, "dims"):
        return errors
    units = {"units": given.attrs["units"]} if "units" in given.attrs else {}
    return type(given)(errors, given.coords, given.dims, given.name, units)


def numbers(array: Any) -> Array:
    values = np.asarray(array)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"the array is {values.dtype} of shape {values.shape}; give real numbers, at least one"
        )
    return values


def axes_of(given: Any, shape: tuple[int, ...], letters: str | Axes | None) -> tuple[Axes, tuple[str, ...]]:
    """Returns the array's axes, and a warning if they had to be guessed."""
    names = getattr(given, "dims", ())
    coordinates = [given[name] if name in given.coords else None for name in names]
    dimensions = [
        dimension(name, one, getattr(one, "attrs", None))
        for name, one in zip(names, coordinates, strict=True)
    ]
    if letters:
        axes = Axes(letters.letters, shape) if isinstance(letters, Axes) else Axes.given(letters, shape)
        return replace(axes, dimensions=(*dimensions,)), ()
    if len(shape) < 2 or all(str(name).startswith("dim_") for name in names):
        return Axes.usual(shape, "the array"), ()
    axes, is_settled = Axes.named(dimensions, shape)
    guess = f"the dimensions {given.dims} were taken for {axes.letters}; --axes changes that"
    return axes, () if is_settled else (guess,)


def aligned_mask(missing: Any, given: Any, axes: Axes) -> Any:
    """Broadcasts a mask to the array's shape, though it may keep one channel. A lazy mask stays lazy."""
    if hasattr(missing, "dims") and hasattr(given, "dims"):
        missing = missing.squeeze(drop=True)
        assumed = None if missing.ndim > 1 else Axes("T" * missing.ndim, ())
        theirs, _ = axes_of(missing, missing.shape, assumed)
        found = alignment(theirs, axes, "the mask") or {}
        missing = missing.isel({missing.dims[axis]: indices for axis, indices in found.values()})
        missing = missing.drop_vars(missing.coords).rename(
            {missing.dims[axis]: given.dims[own] for own, (axis, _) in found.items()}
        )
    if hasattr(missing, "dims") and set(missing.dims) <= set(getattr(given, "dims", ())):
        absent = [name for name in given.dims if name not in missing.dims]
        missing = missing.expand_dims(absent).transpose(*given.dims)
    mask = missing.data if hasattr(missing, "dims") else missing
    is_lazy = is_instance(mask, "dask.array", "Array")
    mask = mask.astype(bool) if is_lazy else np.asarray(np.ma.filled(mask, 0), bool)
    shape, own = axes.shape, mask.shape
    for letters in ("ZTYXC", "ZTYX", "YX", "YXC", "TYX", "ZYX"):
        kept = [axis for axis, letter in enumerate(axes.letters) if letter in letters]
        exact = own == tuple(shape[axis] for axis in kept)
        # Where it does not broadcast as it is, it may still do so without the channels.
        loose = letters in ("ZTYX", "YX") and len(own) == len(kept) < len(shape) and own[-2:] != shape[-2:]
        if exact or (loose and all(size in (1, shape[axis]) for size, axis in zip(own, kept, strict=True))):
            mask = mask[tuple(slice(None) if axis in kept else None for axis in range(len(shape)))]
            break
    sizes = (1,) * (len(shape) - mask.ndim) + mask.shape
    if len(sizes) > len(shape) or any(size not in (1, full) for size, full in zip(sizes, shape, strict=True)):
        raise InputError(f"the mask has shape {own} but the array {shape}; give a mask of the same size")
    spread = [size if axes.letters[axis] == "C" else shape[axis] for axis, size in enumerate(sizes)]
    return np.broadcast_to(mask, tuple(spread))
