"""Kernels that both unfoldings of a group need. A matrix keeps one row in each block."""

from typing import NamedTuple

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.patch.block import (
    LANES,
    full,
    gather,
    multiply,
    multiply_add,
    put,
    subtract,
    take,
    total,
)

_LEAST_NOISE = 2e-5  # of a group's variance, so that float32 can still invert its covariance


class Noise(NamedTuple):
    """σ² = share² · (floor + a group's roughness): small for smooth content, and right at any scale."""

    share: float
    floor: float


@kernel
def gather_centred(x: Array, width: int, group: Array, offset: int, patches: Array) -> None:
    """Puts the group's blocks at `offset`, less their mean, into `patches`."""
    mean = full(0)
    for i in range(len(group)):
        patch = gather(x, group[i] + offset, width)
        put(patches, i, patch)
        mean = multiply_add(patch, full(1 / len(group)), mean)
    for i in range(len(group)):
        put(patches, i, subtract(take(patches, i), mean))


@kernel
def roughness(x: Array, width: int, group: Array) -> float:
    """The mean square of half the Laplacian, over every fourth member."""
    squares, count = full(0), 0
    for i in range(0, len(group), 4):
        bend = multiply(gather(x, group[i], width), full(4))
        for step in (-1, 1, -width, width):
            bend = subtract(bend, gather(x, group[i] + step, width))
        squares = multiply_add(bend, bend, squares)
        count += 4 * LANES
    return float(total(squares) / count)


@kernel
def invert(matrix: Array, size: int, ridge: float, column: Array) -> np.float32:
    """Turns a covariance S into (S + ridge·I)⁻¹ in place, and returns the weight to give its group.

    That weight is the group's deviation: busy groups hold the errors, so they count for more.
    """
    variance = ridge
    for i in range(size):
        variance += matrix[i * LANES + i] / size
    for i in range(size):
        matrix[i * LANES + i] += ridge + _LEAST_NOISE * variance
    for k in range(size):  # Gauss-Jordan; a definite matrix needs no pivoting
        for i in range(size):
            column[i], matrix[i * LANES + k] = matrix[i * LANES + k], i == k
        pivot_row = multiply(take(matrix, k), full(1 / column[k]))
        for i in range(size):
            put(matrix, i, multiply_add(full(-column[i]), pivot_row, take(matrix, i)))
        put(matrix, k, pivot_row)
    return np.float32(np.sqrt(variance))
