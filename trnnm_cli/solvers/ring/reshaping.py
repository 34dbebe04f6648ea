"""Reshapes pictures and clips to tensors of high order. Sizes that do not factor well are padded."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from trnnm_cli.core.frames import Array

Shape = tuple[int, ...]

LONGEST_UNSPLIT = 8


@dataclass(frozen=True)
class Reshaping:
    """Maps (frames, height, width, channels) samples to a tensor and back.

    As in the paper, they are ordered height, width, channels, frames and reshaped column-major.
    """

    samples: Shape
    padded: Shape
    modes: Shape

    def to_tensor(self, samples: Array) -> Array:
        widths = [(0, after - before) for before, after in zip(self.samples, self.padded, strict=True)]
        mirrored = np.pad(np.broadcast_to(samples, self.samples), widths, mode="symmetric")
        return np.asfortranarray(mirrored.transpose(1, 2, 3, 0)).reshape(self.modes, order="F")

    def to_samples(self, tensor: Array) -> Array:
        frames, height, width, channels = self.padded
        samples = tensor.reshape(height, width, channels, frames, order="F").transpose(3, 0, 1, 2)
        return samples[tuple(slice(size) for size in self.samples)]


def plain_reshaping(samples: Shape) -> Reshaping:
    """Gives the tensor one mode for each axis that is longer than 1."""
    return Reshaping(samples, samples, _modes(*samples[1:], samples[0]))


def ring_reshaping(samples: Shape) -> Reshaping:
    """Generalises the paper's reshaping: a picture's axes split into modes near 4, a clip's into two each."""
    frames, height, width, channels = samples
    split = _small_factors if frames == 1 else _two_factors
    times, rows, columns = (split(_factorable(size)) for size in (frames, height, width))
    padded = (math.prod(times), math.prod(rows), math.prod(columns), channels)
    return Reshaping(samples, padded, _modes(*rows, *columns, channels, *times))


def _modes(*sizes: int) -> Shape:
    """Drops the sizes of 1 but keeps two modes at least, so that a vector becomes a matrix of one column."""
    modes = tuple(size for size in sizes if size > 1)
    return modes + (1,) * (2 - len(modes))


def _factorable(size: int) -> int:
    """Returns the first size from this one on that has no prime factor above 7."""
    return next(n for n in count(size) if pow(2 * 3 * 5 * 7, n.bit_length(), n) == 0)


def _small_factors(size: int) -> Shape:
    factors = []
    for factor in (4, 7, 5, 3):
        while size % factor == 0:
            factors.append(factor)
            size //= factor
    # A 2 that is left over joins the last mode, if that stays short.
    if factors and factors[-1] * size <= LONGEST_UNSPLIT:
        return (*factors[:-1], factors[-1] * size)
    return (*factors, size)


def _two_factors(size: int) -> Shape:
    if size <= LONGEST_UNSPLIT:
        return (size,)
    root = math.sqrt(size)
    # The paper takes the next power of two: 112 = 16×7, 160 = 16×10, 32 = 8×4.
    candidates = (2 ** math.ceil(math.log2(root)), *range(math.ceil(root), size))
    first = next(factor for factor in candidates if size % factor == 0)
    return first, size // first
