"""Circular unfoldings (Definition 1 of the paper). Modes count from 0; indices run column-major."""

import math

from trnnm_cli.frames import Array


def unfold(tensor: Array, k: int, d: int) -> Array:
    """X<k,d>: the `d` modes that end at `k` index the rows, the rest of the ring the columns."""
    before, rows = _sizes(tensor.shape, k, d)
    # Turning the ring is one matrix transposition, far quicker than permuting many small modes.
    return tensor.reshape(before, -1, order="F").T.reshape(rows, -1, order="F")


def fold(matrix: Array, k: int, d: int, shape: tuple[int, ...]) -> Array:
    """The tensor of `shape` whose unfolding X<k,d> is `matrix`."""
    before, _ = _sizes(shape, k, d)
    return matrix.reshape(-1, before, order="F").T.ravel(order="F").reshape(shape, order="F")


def _sizes(shape: tuple[int, ...], k: int, d: int) -> tuple[int, int]:
    """The size of the modes that come before the row modes, and the number of rows."""
    first = (k - d + 1) % len(shape)
    return math.prod(shape[:first]), math.prod((shape + shape)[first : first + d])
