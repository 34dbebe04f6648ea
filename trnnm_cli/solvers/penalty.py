"""A quadratic penalty on detail, and its descent."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.descent import Operator, minimise

_BLUR = np.float32(0.4)  # below 0.5, which keeps the preconditioner definite


class Penalty:
    """`add_product` adds the penalty's matrix times its first, flat argument to its second."""

    def __init__(self, add_product: Operator, diagonal: Array, missing: Mask) -> None:
        self._add_product, self._width = add_product, missing.shape[-1]
        free = missing.ravel() & (diagonal > 0)
        self._balance = free / np.sqrt(np.maximum(diagonal, np.finfo(np.float32).tiny))
        self._scaled = np.zeros(missing.size + 2, np.float32)
        self._across = np.zeros(missing.size + 2 * self._width, np.float32)

    def lower(self, samples: Array, steps: int) -> None:
        """Moves the missing ones of these contiguous samples towards the minimum."""
        minimise(samples.ravel(), self._product, self._precondition, steps)

    def _product(self, x: Array, out: Array) -> None:
        out.fill(0)
        self._add_product(x, out)

    def _precondition(self, x: Array, out: Array) -> None:
        """The penalty acts like a high-pass filter, so a small blur is near its inverse."""
        _scaled_blur(x, self._width, self._balance, self._scaled, self._across, out)


@kernel
def _scaled_blur(x: Array, width: int, scale: Array, scaled: Array, across: Array, out: Array) -> None:
    """`scaled` has a zero at each end, and `across` a row of them."""
    # Slices rather than offsets: an index that might be negative would stop a loop from vectorising.
    middle, below = across[width:], across[2 * width :]
    for i in range(len(x)):
        scaled[i + 1] = x[i] * scale[i]
    for i in range(len(x)):
        middle[i] = scaled[i + 1] + _BLUR * (scaled[i] + scaled[i + 2])
    for i in range(len(x)):
        out[i] = scale[i] * (middle[i] + _BLUR * (across[i] + below[i]))
