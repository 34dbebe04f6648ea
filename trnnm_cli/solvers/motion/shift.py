"""Finds the shift between two whole pictures by phase correlation (Kuglin and Hines, 1975)."""

import numpy as np
from scipy import fft

from trnnm_cli.core.frames import Array


def global_shift(first: Array, second: Array) -> tuple[int, int]:
    """Returns how many whole pixels the content moves down and right from `first` to `second`."""
    cross = fft.rfft2(second) * fft.rfft2(first).conj()
    correlation = fft.irfft2(cross / np.sqrt(np.abs(cross) + 1e-9), first.shape)
    peak, size = np.array(np.unravel_index(correlation.argmax(), first.shape)), np.array(first.shape)
    down, right = (peak + size // 2) % size - size // 2
    return int(down), int(right)
