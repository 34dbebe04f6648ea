"""Samples of any type and size to float32 near ±1, and back."""

from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Mask


@dataclass(frozen=True)
class Scale:
    """Set by the known samples alone."""

    low: Array
    high: Array

    @classmethod
    def of(cls, samples: Array, unknown: Mask) -> "Scale":
        known = np.broadcast_to(~unknown, samples.shape)
        channels = (samples[..., c][known[..., c]] for c in range(samples.shape[-1]))
        extremes = [(values.min(), values.max()) if values.size else (0, 0) for values in channels]
        return cls(*np.array(extremes, np.float64).T)

    @property
    def _centre(self) -> Array:
        return self.low / 2 + self.high / 2

    @property
    def _unit(self) -> float:
        return float((self.high / 2 - self.low / 2).max()) or 1.0

    def apply(self, samples: Array, unknown: Mask) -> Array:
        """Unknown samples become 0."""
        centred = np.zeros(samples.shape)
        np.subtract(samples, self._centre, out=centred, where=~unknown)
        return (centred / self._unit).astype(np.float32)

    def undo(self, scaled: Array) -> Array:
        """As float64. Data that is nowhere negative stays so, and data within 0 to 1 stays within."""
        largest = np.finfo(np.float64).max
        positive = self.low.min() >= 0
        low, high = 0 if positive else -largest, 1 if positive and self.high.max() <= 1 else largest
        with np.errstate(over="ignore"):
            samples: Array = (scaled.astype(np.float64) * self._unit + self._centre).clip(low, high)
        return samples
