"""Converts pixels to and from storage that cannot hold every colour: palettes, colour keys, bit fields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import imagecodecs
import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.media.colour import row_blocks


class Coding(ABC):
    """Maps between a file's stored codes and samples, both as (height, width, channels)."""

    @abstractmethod
    def expand(self, codes: Array) -> Array: ...

    @abstractmethod
    def nearest(self, samples: Array) -> Array:
        """Returns the codes whose colours are closest to the samples."""

    def quantise(self, samples: Array) -> Array:
        quantised = np.empty_like(samples)
        for rows in row_blocks(samples):
            quantised[rows] = self.expand(self.nearest(samples[rows]))
        return quantised

    def store(self, samples: Array, old_codes: Array) -> Array:
        """Encodes samples. Unchanged pixels keep their codes, even where two codes mean one colour."""
        codes = old_codes.copy()
        for rows in row_blocks(samples):
            changed = (self.expand(old_codes[rows]) != samples[rows]).any(axis=2)
            codes[rows][changed] = self.nearest(samples[rows][changed][None])[0]
        return codes


class Palette(Coding):
    """Stores pixels as indices into `colours`, which is (entries, channels) uint8."""

    def __init__(self, colours: Array, reserved: Sequence[int] = ()) -> None:
        """Builds the lookup. A `reserved` entry is chosen only for its exact colour, never as nearest."""
        if len(colours) == 0:
            raise ValueError("the palette is empty")
        self.colours = colours
        self._keys, self._entries = np.unique(colour_keys(colours), return_index=True)
        self._choices = np.setdiff1d(np.arange(len(colours)), reserved)

    def expand(self, codes: Array) -> Array:
        samples = np.empty((*codes.shape[:2], self.colours.shape[1]), np.uint8)
        for rows in row_blocks(codes):
            samples[rows] = self.colours.take(codes[rows, :, 0], axis=0, mode="clip")
        return samples

    def nearest(self, samples: Array) -> Array:
        keys = colour_keys(samples)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        codes = self._entries[places]
        new = self._keys[places] != keys
        if new.any():
            _, first, inverse = np.unique(keys[new], return_index=True, return_inverse=True)
            codes[new] = self._closest(samples[new][first])[inverse]
        return np.asarray(codes[..., None], np.min_scalar_type(len(self.colours) - 1))

    def _closest(self, colours: Array) -> Array:
        # Opacity weighs more than any colour, so that a filled pixel does not turn transparent.
        weights = np.array([1.0, 1.0, 1.0, 4.0])[: colours.shape[1]]
        choices = self.colours[self._choices] * weights
        lengths = (choices**2).sum(axis=1)
        parts = np.array_split(colours * weights, len(colours) * len(choices) // 2**20 + 1)
        best = [(lengths - 2 * part @ choices.T).argmin(axis=1) for part in parts]
        return np.asarray(self._choices[np.concatenate(best)])


class ColourKey(Coding):
    """Stores transparency as one special colour, which is read as an alpha channel."""

    def __init__(self, key: Array, peak: int) -> None:
        self.key, self.peak = key, peak

    def expand(self, codes: Array) -> Array:
        opaque = (codes != self.key).any(axis=2, keepdims=True)
        return np.concatenate([codes, opaque * codes.dtype.type(self.peak)], axis=2)

    def nearest(self, samples: Array) -> Array:
        codes = samples[..., :-1].copy()
        codes[(codes == self.key).all(axis=2), -1] ^= 1
        codes[samples[..., -1] <= self.peak // 2] = self.key
        return codes


class BitFields(Coding):
    """Stores channels of up to 8 bits in one word. They are read in the range 0..255."""

    def __init__(self, masks: tuple[int, ...]) -> None:
        shifts = [(mask & -mask).bit_length() - 1 for mask in masks]
        self._fields = [(shift, mask >> shift) for mask, shift in zip(masks, shifts, strict=True)]
        self._used = np.bitwise_or.reduce(np.array(masks, np.uint32))

    @property
    def fits_bytes(self) -> bool:
        return all(peak <= 255 for _, peak in self._fields)

    def expand(self, codes: Array) -> Array:
        samples = np.empty((*codes.shape[:2], len(self._fields)), np.uint8)
        for rows in row_blocks(codes):
            for channel, (shift, peak) in enumerate(self._fields):
                samples[rows, :, channel] = (codes[rows, :, 0] >> shift & peak) * 255 // peak
        return samples

    def nearest(self, samples: Array) -> Array:
        codes = np.zeros((*samples.shape[:2], 1), np.uint32)
        for channel, (shift, peak) in enumerate(self._fields):
            codes[..., 0] |= (samples[..., channel].astype(np.uint32) * peak + 127) // 255 << shift
        return codes

    def store(self, samples: Array, old_codes: Array) -> Array:
        # Some programs keep alpha in the bits that the header calls unused.
        return np.asarray(super().store(samples, old_codes) | old_codes & ~self._used, old_codes.dtype)


def colour_keys(samples: Array) -> Array:
    """Packs each 8-bit pixel of up to four channels into one number."""
    padded = np.zeros((*samples.shape[:-1], 4), np.uint8)
    padded[..., : samples.shape[-1]] = samples
    return padded.view("<u4")[..., 0]


def key_colours(keys: Array, channels: int) -> Array:
    return keys.astype("<u4")[..., None].view(np.uint8)[..., :channels]


def differs(new: Array, old: Array) -> Mask:
    """Marks the samples that changed. NaN counts as equal to NaN."""
    changed: Mask = new != old
    return changed & ~(np.isnan(new) & np.isnan(old)) if new.dtype.kind == "f" else changed


def pack_rows(values: Array, bits: int) -> Array:
    """Packs (height, count) values of `bits` bits into rows of whole bytes, highest bits first."""
    packed = imagecodecs.packints_encode(np.ascontiguousarray(values).ravel(), bits, runlen=values.shape[1])
    return np.frombuffer(packed, np.uint8).reshape(len(values), -1)


def unpack_rows(rows: Array, bits: int, count: int) -> Array:
    """Reverses `pack_rows`, for 1, 2, 4 or 8 bits."""
    values = imagecodecs.packints_decode(rows.tobytes(), np.uint8, bits)
    return np.asarray(values).reshape(len(rows), -1)[:, :count]
