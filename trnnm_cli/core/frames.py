"""The data that passes between the layers: frames, what their samples mean, and which are missing."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]

Frame = tuple[Array, ...]
"""One picture, upright as displayed, as planes of (height, width, channels).

There is one plane, except in video with subsampled chroma: there the first plane holds luma (and
alpha, last) at full size and the second holds both chroma channels at their own, smaller size.
Between a file and the finder, and on its way to a writer, a plane with a mask band is a masked array.
"""

LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)


class ChromaGrid(NamedTuple):
    """How subsampled chroma lies under the picture."""

    rows: int = 0
    """By which the first sample overhangs the picture, like `columns`. A size that the subsampling does not
    divide leaves a partial sample, which comes first if the frame is flipped."""
    columns: int = 0
    interlaced_axis: int | None = None
    """Along it, the samples belong to the two fields in turn."""


_PLAIN_GRID = ChromaGrid()


@dataclass(frozen=True)
class SampleFormat:
    """What a file's samples mean."""

    colour: Literal["grey", "rgb", "yuv", "cmyk", "lab", "bands"] = "bands"
    alpha: bool = False
    """The last channel of the first plane is opacity."""
    value_range: tuple[float, float] | None = None
    """The least and greatest value that the file can store; None for floating point."""
    nodata: float | None = None
    lossy: bool = False
    """The samples went through lossy compression, so dead lines are no longer exact."""
    has_colour_table: bool = False
    """The file stores indices into a palette, as class maps do."""
    chroma_grid: ChromaGrid = _PLAIN_GRID
    has_separate_bands: bool = False
    """Each is a picture of its own in the file, so one value marks gaps in each apart."""
    other_nodata: tuple[float, ...] = ()
    """Further values that mean no data. Frames come with these masked, like those outside `valid_range`."""
    valid_range: tuple[float, float] | None = None
    """The least and greatest stored value that is data, if the file limits them."""
    scale: float = 1.0
    """A physical value is the stored one times `scale`, plus `offset`."""
    offset: float = 0.0
    units: str | None = None
    """Of the physical values."""
    period: float | None = None
    """A full turn in stored units, if the samples are angles that wrap."""
    declares_classes: bool = False
    """The file says that its samples are labels."""
    premultiplied: bool = False
    """The colours are multiplied by alpha."""
    packed_range: tuple[float, float] | None = None
    """What still fits when xarray packs these decoded samples again."""

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def physical(self, samples: Array) -> Array:
        return samples.astype(float) * self.scale + self.offset if self.is_packed else samples

    @property
    def needs_mask(self) -> bool:
        """Whether more than one value means no data."""
        return bool(self.other_nodata or self.valid_range)

    def masked(self, samples: Array) -> Array:
        """Returns the samples with their no-data masked, if `nodata` alone cannot tell which those are."""
        if not self.needs_mask:
            return samples
        values, (low, high) = np.asarray(samples), self.valid_range or (-math.inf, math.inf)
        empty = np.ma.getmask(samples) | (values < low) | (values > high)
        for value in (self.nodata, *self.other_nodata):
            empty |= value is not None and is_nodata(values, value)
        return np.ma.array(values, mask=empty)

    def kept_valid(self, new: Array, old: Array) -> Array:
        """Moves the samples that differ from `old`, and would read as no data, to the nearest valid value."""
        if not (self.needs_mask or self.packed_range):
            return new
        new, old = np.array(new), np.asarray(old)
        changed = (new != old) & (new == new)
        values = new[changed]
        if (span := self.packed_range) and not ((old < span[0]) | (old > span[1])).any():
            values = values.clip(*span)
        if self.valid_range:
            values = values.clip(*self.valid_range).astype(new.dtype)
        # All steps go one way, towards the middle of what is valid, so that they pass a run of codes.
        low, high = self.valid_range or self.value_range or (-1, 1)
        upwards = values <= low / 2 + high / 2
        for _ in (self.nodata, *self.other_nodata):
            step = np.maximum(np.abs(values) * 2**-19, 1e-30) if new.dtype.kind == "f" else 1
            moved = np.where(upwards, values + step, values - step)
            values = np.where(np.ma.getmask(self.masked(values)), moved, values)
        new[changed] = values
        return new


@dataclass(frozen=True)
class Gaps:
    """The state of one frame's samples, as one mask for each plane.

    Each mask is (height, width, 1) or has its plane's shape. A sample in neither is known, and one in
    either is unknown.
    """

    missing: tuple[Mask, ...]
    """To be filled."""
    excluded: tuple[Mask, ...]
    """To be left alone: neither filled nor used."""
    protected: tuple[Mask, ...] | None = None
    """Known samples that nothing may change, if the user named any."""
    has_fringes: bool = False
    """Compression has bled colour from the missing pixels into their neighbours, which are to be mended."""
    transparent: Mask | None = None
    """The missing pixels that are transparent and become opaque, as (height, width, 1)."""

    def map(self, change: Callable[[Any], Any]) -> "Gaps":
        """Returns these gaps with `change` applied to each mask, such as a crop."""
        return Gaps(
            tuple(map(change, self.missing)),
            tuple(map(change, self.excluded)),
            self.protected and tuple(map(change, self.protected)),
            self.has_fringes,
            None if self.transparent is None else change(self.transparent),
        )


MaskedFrame = tuple[Frame, Gaps]


class PackedMask:
    """A mask that is compressed, so that it can be kept from one pass over an input to the next."""

    def __init__(self, mask: Mask) -> None:
        self._shape, self._stored_shape = mask.shape, distinct(mask).shape
        self._bits = zlib.compress(np.packbits(distinct(mask)).tobytes(), 1)

    def unpacked(self) -> Mask:
        bits = np.frombuffer(zlib.decompress(self._bits), np.uint8)
        stored = np.unpackbits(bits, count=math.prod(self._stored_shape)).view(bool)
        return np.broadcast_to(stored.reshape(self._stored_shape), self._shape)


def luma(rgb: Array) -> Array:
    """(H, W) luma, with the weights that JPEG uses: uint8 for uint8, otherwise float32."""
    if rgb.dtype == np.uint8:  # in fixed point, which is several times faster
        scaled: Array = np.multiply(rgb[..., 0], 77, dtype=np.uint16)
        scaled += np.multiply(rgb[..., 1], 150, dtype=np.uint16)
        scaled += np.multiply(rgb[..., 2], 29, dtype=np.uint16)
        scaled += 128
        scaled >>= 8
        return scaled.astype(np.uint8)
    total: Array = np.zeros(rgb.shape[:-1], np.float32)
    for channel, weight in enumerate(LUMA_WEIGHTS):
        total += np.multiply(rgb[..., channel], weight, dtype=np.float32)
    return total


def is_nodata(samples: Array, nodata: float) -> Mask:
    """Like GDAL, this allows floats a few units in the last place of single precision."""
    if samples.dtype.kind != "f" or nodata == 0 or math.isinf(nodata):
        return np.asarray(samples == nodata)
    if math.isnan(nodata):
        return np.asarray(np.isnan(samples))
    # The limit of single precision is written with any number of digits.
    slack = abs(nodata) * (1e-3 if math.isclose(abs(nodata), 3.4028e38, rel_tol=1e-3) else 2**-21)
    return np.asarray((samples >= np.float64(nodata - slack)) & (samples <= np.float64(nodata + slack)))


def distinct(mask: Mask) -> Mask:
    """A mask as it was before it was broadcast, which is far quicker to go through."""
    return mask[tuple(slice(None if stride else 1) for stride in mask.strides)]


def share_of(mask: Mask) -> float:
    return int(np.count_nonzero(distinct(mask))) / distinct(mask).size


def count_marked(mask: Mask, samples: Array) -> int:
    """The samples that `mask` marks in an array to which it broadcasts."""
    return round(share_of(mask) * samples.size)
