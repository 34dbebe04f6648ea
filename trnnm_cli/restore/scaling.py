"""Scales samples of any type to float32 near ±1, and back to values that the file can hold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Mask

_HIGH_RANGE, _KNEE = 10, 2  # in standard deviations; photos seldom reach half of the first
_OVERSHOOT = 4  # times the brightest known peak


@dataclass(frozen=True)
class Scale:
    """Maps the range of the known samples into -1 to 1, with one unit for all channels."""

    low: Array
    high: Array

    @classmethod
    def of(cls, samples: Array, unknown: Mask) -> "Scale":
        known = np.broadcast_to(~unknown, samples.shape)
        if unknown.shape[-1] == 1 and (pixels := known[..., 0]).any():
            # With a known pixel in place of the others, whole rows can be reduced, which is far quicker.
            samples = samples.copy()
            samples[~pixels] = samples[np.unravel_index(pixels.argmax(), pixels.shape)]
            rows = samples.reshape(-1, *samples.shape[-2:])
            return cls(rows.min(0).min(0).astype(float), rows.max(0).max(0).astype(float))
        channels = (samples[..., c][known[..., c]] for c in range(samples.shape[-1]))
        extremes = [(values.min(), values.max()) if values.size else (0, 0) for values in channels]
        return cls(*np.array(extremes, np.float64).T)

    @property
    def _centre(self) -> Array:
        return self.low / 2 + self.high / 2

    @property
    def unit(self) -> float:
        return float((self.high / 2 - self.low / 2).max()) or 1.0

    def apply(self, samples: Array, unknown: Mask) -> Array:
        """Returns the scaled samples as float32, with 0 for the unknown ones."""
        centres = np.broadcast_to(self._centre, samples.shape[-2:]).copy()  # NumPy is slow on a short axis.
        with np.errstate(over="ignore", invalid="ignore"):  # Unknown samples may hold anything.
            scaled: Array = ((samples - centres) / self.unit).astype(np.float32, order="C")
        if unknown.any():
            np.copyto(scaled, 0, where=unknown)
        return scaled

    def undo(self, scaled: Array) -> Array:
        """Returns the samples in their own units, as float64."""
        largest = np.finfo(np.float64).max
        with np.errstate(over="ignore"):
            samples: Array = (scaled.astype(np.float64) * self.unit + self._centre).clip(-largest, largest)
        return samples


@dataclass(frozen=True)
class AsinhStretch:
    """Compresses bright samples logarithmically, which turns a star into a gentle parabola.

    Without it, a few bright peaks resemble no other patch, and the patch groups flatten them.
    """

    level: Array
    width: float
    peak: float

    @classmethod
    def of(cls, scaled: Array, unknown: Mask) -> "AsinhStretch | None":
        """Returns a stretch if the range dwarfs the spread. Unknown samples must be 0, in whole pixels."""
        count = np.count_nonzero(~unknown[..., 0])
        flat = scaled.reshape(-1, scaled.shape[-1])
        level = np.einsum("pc->c", flat, dtype=np.float64) / max(count, 1)
        spread = math.sqrt(
            (np.einsum("pc,pc->c", flat, flat, dtype=np.float64) / max(count, 1) - level**2).max(initial=0)
        )
        peak = 1 + float(np.abs(level).max())
        return (
            cls(level.astype(np.float32), _KNEE * spread, peak) if 0 < _HIGH_RANGE * spread < peak else None
        )

    def apply(self, scaled: Array) -> Array:
        stretched: Array = np.arcsinh((scaled - self.level) / self.width) / math.asinh(self.peak / self.width)
        return stretched

    def undo(self, stretched: Array) -> Array:
        """Inverts the stretch. An overshoot would grow exponentially, so it is bounded."""
        most = math.asinh(_OVERSHOOT * self.peak / self.width)
        scaled: Array = np.sinh((stretched * math.asinh(self.peak / self.width)).clip(-most, most))
        return scaled * self.width + self.level


def fill_range(least: float, most: float, storable: tuple[float, float] | None) -> tuple[float, float]:
    """Returns the bounds on a fill, from the least and the greatest known sample of the whole input.

    Beside a bright peak a fill can ring far below anything in the file. So it goes at most twice as far
    below 0 as the known samples do, and stays within 0 to 1 if they do.
    """
    least = min(least, 0)
    low, high = storable or (-np.inf, np.inf)
    return max(low, 2 * least), min(high, 1 if least == 0 and most <= 1 else np.inf)


def clip_and_cast(
    values: Array, dtype: np.dtype[Any], value_range: tuple[float, float] | None, nodata: float | None
) -> Array:
    """Returns the nearest values of `dtype` that are within `value_range` and not equal to `nodata`."""
    low, high = _type_range(dtype)
    if value_range:
        low, high = max(low, value_range[0]), min(high, value_range[1])
    if high > 2**53:  # float64 rounds such a limit up, to a value that the type does not have
        low, high = np.nextafter(float(low), 0), np.nextafter(float(high), 0)
    result = (values if dtype.kind == "f" else np.rint(values)).clip(low, high).astype(dtype)
    if nodata is not None and low <= nodata <= high and (clash := result == nodata).any():
        upwards = (values[clash] >= nodata) & (nodata < high) | (nodata == low)
        if dtype.kind == "f":
            result[clash] = np.nextafter(result[clash], np.where(upwards, np.inf, -np.inf).astype(dtype))
        else:
            result[clash] = np.where(upwards, nodata + 1, nodata - 1)
    return result


def _type_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    if dtype.kind == "f":
        largest = float(min(np.finfo(dtype).max, np.finfo(np.float64).max))
        return -largest, largest
    return np.iinfo(dtype).min, np.iinfo(dtype).max
