"""The kinds of array that the Python calls take: each as a plain clip, and back as what it was."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from trnnm_cli.core.axes import Axes, likelier_axes
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, MaskedFrame, SampleFormat, is_nodata
from trnnm_cli.errors import InputError
from trnnm_cli.media.colour import range_of
from trnnm_cli.media.palettes import Palette

_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")


def is_instance(value: object, module: str, name: str) -> bool:
    """Without importing the module: if nobody has, nothing can be of its types."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


class ArrayAdapter:
    """An array, masked array, DataArray or Pillow image. `clip` is (frames, height, width, channels)."""

    def __init__(self, given: Any, letters: str | None, nodata: float | None = None) -> None:
        self._given, self._palette = given, None
        values = numbers(given)
        self.axes, self.warnings = axes_of(given, values.shape, letters)
        if not letters and not hasattr(given, "dims") and (warning := likelier_axes(values, values.shape)):
            self.warnings = (warning,)
        self._dtype = values.dtype
        self.clip = self.axes.to_clip(
            values.astype("u1" if values.dtype == bool else values.dtype.name, copy=False)
        )
        mode = given.mode if is_instance(given, "PIL.Image", "Image") else ""
        if mode == "P":
            self._palette = Palette(np.array(given.getpalette(), np.uint8).reshape(-1, 3))
            self.clip = self._palette.expand(self.clip[0])[None]
        has_alpha = mode in ("LA", "RGBA")
        colour: Any = (
            "cmyk" if mode == "CMYK" else {1: "grey", 3: "rgb"}.get(self.clip.shape[3] - has_alpha, "bands")
        )
        self.sample_format = SampleFormat(
            colour,
            has_alpha,
            (0, 1) if values.dtype == bool else range_of(self.clip.dtype),
            nodata_of(given) if nodata is None else nodata,
            lossy=mode != "" and given.format == "JPEG",
            has_colour_table=mode == "P",
        )
        self._masked = self.axes.to_clip(np.ma.getmaskarray(given)) if np.ma.is_masked(given) else None

    def frames(self) -> Iterator[Frame]:
        for index, plane in enumerate(self.clip):
            yield (plane if self._masked is None else np.ma.array(plane, mask=self._masked[index]),)

    def empty(self, index: int) -> Mask:
        """The samples of a frame that are masked, not finite, or the nodata value."""
        empty: Mask = ~np.isfinite(self.clip[index])
        if (nodata := self.sample_format.nodata) is not None:
            empty |= is_nodata(self.clip[index], nodata)
        return empty if self._masked is None else empty | self._masked[index]

    def marked(self, masks: Mask) -> Iterator[MaskedFrame]:
        """Its frames with these gaps. What is empty elsewhere is left alone."""
        for index, (plane, mask) in enumerate(zip(self.clip, masks, strict=True)):
            excluded = self.empty(index) & ~mask
            yield (plane,), Gaps((mask,), (excluded if excluded.any() else np.zeros_like(mask),))

    def mask_as_clip(self, missing: Any) -> Mask:
        """As (frames, height, width, 1 or channels)."""
        return self.axes.to_clip(aligned_mask(missing, self._given, self.axes))

    def like_given(self, clip: Array, filled: Mask) -> Any:
        """New samples as the kind of thing that was given, with its labels. Fills are masked no more."""
        if self._palette:
            clip = self._palette.store(clip[0], np.atleast_3d(self._given))[None]
        data = self.axes.from_clip(clip).astype(self._dtype, order="C", copy=False)
        if np.ma.isMaskedArray(self._given):
            still = False if self._masked is None else self.axes.from_clip(self._masked & ~filled)
            return np.ma.array(data, mask=still, fill_value=self._given.fill_value)
        return self._given.copy(data=data) if hasattr(self._given, "dims") else data

    def mask_like_given(self, clip: Mask) -> Any:
        per_sample = (
            np.any(clip, 3, keepdims=True) if self._palette else np.broadcast_to(clip, self.clip.shape)
        )
        mask = self.axes.from_clip(per_sample).copy()
        return (
            type(self._given)(mask, self._given.coords, self._given.dims)
            if hasattr(self._given, "dims")
            else mask
        )


def numbers(array: Any) -> Array:
    values = np.asarray(array)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"the array is {values.dtype} of shape {values.shape}; give real numbers, at least one"
        )
    return values


def axes_of(given: Any, shape: tuple[int, ...], letters: str | None) -> tuple[Axes, tuple[str, ...]]:
    """With a warning if they had to be guessed."""
    if letters:
        return Axes.given(letters, shape), ()
    if (
        not hasattr(given, "dims")
        or len(shape) < 2
        or all(str(name).startswith("dim_") for name in given.dims)
    ):
        return Axes.usual(shape, "the array"), ()
    axes, is_settled = Axes.named(given.dims, shape)
    return axes, () if is_settled else (
        f"the dimensions {given.dims} were taken for {axes.letters}; --axes changes that",
    )


def nodata_of(given: Any) -> float | None:
    """Of a DataArray that was read without decoding."""
    attributes = getattr(given, "attrs", {})
    return next(
        (
            np.ravel(attributes[key])[0].item()
            for key in _NODATA_ATTRIBUTES
            if attributes.get(key) is not None
        ),
        None,
    )


def aligned_mask(missing: Any, given: Any, axes: Axes) -> Any:
    """A mask with the array's axes, and its sizes but perhaps for one channel. A lazy one stays lazy."""
    if hasattr(missing, "dims") and set(missing.dims) <= set(getattr(given, "dims", ())):
        absent = [name for name in given.dims if name not in missing.dims]
        missing = missing.expand_dims(absent).transpose(*given.dims)
    mask = missing.data if hasattr(missing, "dims") else missing
    mask = (
        mask.astype(bool)
        if is_instance(mask, "dask.array", "Array")
        else np.asarray(np.ma.filled(mask, 0), bool)
    )
    shape, own = axes.shape, mask.shape
    for letters in ("TYXC", "TYX", "YX", "YXC"):
        kept = [axis for axis, letter in enumerate(axes.letters) if letter in letters]
        exact = own == tuple(shape[axis] for axis in kept)
        # Where it does not broadcast as it is, it may still do so without the channels.
        loose = letters in ("TYX", "YX") and len(own) == len(kept) < len(shape) and own[-2:] != shape[-2:]
        if exact or (loose and all(size in (1, shape[axis]) for size, axis in zip(own, kept, strict=True))):
            mask = mask[tuple(slice(None) if axis in kept else None for axis in range(len(shape)))]
            break
    sizes = (1,) * (len(shape) - mask.ndim) + mask.shape
    if len(sizes) > len(shape) or any(size not in (1, full) for size, full in zip(sizes, shape, strict=True)):
        raise InputError(f"the mask has shape {own} but the array {shape}; give a mask of the same size")
    spread = (
        size if letter == "C" else full for letter, size, full in zip(axes.letters, sizes, shape, strict=True)
    )
    return np.broadcast_to(mask, tuple(spread))
