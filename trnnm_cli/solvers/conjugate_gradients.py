"""Minimises a quadratic penalty over the missing samples by preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel

Operator = Callable[[Array, Array], None]
"""Applies a symmetric linear map to its first argument, and writes the result into its second."""

_NEGLIGIBLE = 1e-12  # of the first squared residual: below this, float32 holds only rounding
_FEW_ROWS = 0.6  # if this share of the rows has gaps, copying them out costs more than it saves
_BLUR = np.float32(0.4)  # below 0.5, which keeps the preconditioner definite


def conjugate_gradients(
    x: Array, penalty: Operator, preconditioner: Operator, iterations: int, gradient: Array | None = None
) -> None:
    """Lowers xᵀ·penalty(x) in place, for contiguous float32 `x`.

    The preconditioner must map known samples to 0, which keeps them fixed. If `x` is only a part of the
    samples, `gradient` gives the gradient of the whole penalty at that part.
    """
    change, step = np.empty_like(x), np.zeros_like(x)
    if gradient is None:
        penalty(x, gradient := np.empty_like(x))
    preconditioner(gradient, step)
    direction = step.copy()
    size = first_size = float(np.vdot(gradient, step))
    for _ in range(iterations):
        penalty(direction, change)
        curvature = float(np.vdot(direction, change))
        if not (curvature > 0 and size > _NEGLIGIBLE * first_size):
            return
        _advance(x.ravel(), direction.ravel(), gradient.ravel(), change.ravel(), np.float32(size / curvature))
        preconditioner(gradient, step)
        size, previous = float(np.vdot(gradient, step)), size
        _next_direction(direction.ravel(), step.ravel(), np.float32(size / previous))


def scaling(factors: Array) -> Operator:
    """Returns the diagonal operator with these factors."""

    def scale(x: Array, out: Array) -> None:
        np.multiply(x, factors, out=out)

    return scale


@kernel
def _advance(x: Array, direction: Array, gradient: Array, change: Array, length: np.float32) -> None:
    for i in range(len(x)):
        x[i] -= length * direction[i]
        gradient[i] -= length * change[i]


@kernel
def _next_direction(direction: Array, step: Array, momentum: np.float32) -> None:
    for i in range(len(direction)):
        direction[i] = step[i] + momentum * direction[i]


class Penalty:
    """Minimises a quadratic penalty. `add_product(x, out)` adds its matrix times the flat `x` to `out`."""

    def __init__(self, add_product: Operator, diagonal: Array, missing: Mask) -> None:
        self._add_product, self._width, self.diagonal = add_product, missing.shape[-1], diagonal
        # Only rows with gaps are solved for. One more row after each run keeps the runs apart in the blur.
        has_gaps = np.ravel(missing.any(-1))
        rows = np.flatnonzero(has_gaps | np.roll(has_gaps, 1))
        self._rows = rows if len(rows) < _FEW_ROWS * len(has_gaps) else None
        diagonal, missing = (self._in_rows(array) for array in (diagonal, missing))
        self._balance = (missing & (diagonal > 0)) / np.sqrt(np.maximum(diagonal, np.finfo(np.float32).tiny))
        self._scaled = np.zeros(missing.size + 2, np.float32)
        self._across = np.zeros(missing.size + 2 * self._width, np.float32)

    def minimise(self, samples: Array, iterations: int) -> None:
        """Moves the missing samples towards the minimum, in place. `samples` must be contiguous."""
        if (rows := self._rows) is None:
            conjugate_gradients(samples.ravel(), self.product, self._precondition, iterations)
            return
        lines = samples.reshape(-1, self._width)
        direction, image = np.zeros_like(lines), np.zeros_like(lines)
        self._add_product(lines.ravel(), image.ravel())

        def product(x: Array, out: Array) -> None:
            direction[rows], image[rows] = x.reshape(-1, self._width), 0
            self._add_product(direction.ravel(), image.ravel())
            image.take(rows, 0, out.reshape(-1, self._width), "clip")

        x = self._in_rows(samples)
        conjugate_gradients(x, product, self._precondition, iterations, self._in_rows(image))
        lines[rows] = x.reshape(-1, self._width)

    def _in_rows(self, array: Array) -> Array:
        return array.ravel() if self._rows is None else array.reshape(-1, self._width)[self._rows].ravel()

    def product(self, x: Array, out: Array) -> None:
        out.fill(0)
        self._add_product(x, out)

    def _precondition(self, x: Array, out: Array) -> None:
        """Applies a small blur, which is near the inverse of the penalty's high-pass filter."""
        _scaled_blur(x, self._width, self._balance, self._scaled, self._across, out)


@kernel
def _scaled_blur(x: Array, width: int, scale: Array, scaled: Array, across: Array, out: Array) -> None:
    """Scales, blurs and scales again. `scaled` has a zero at each end, and `across` a row of zeros."""
    # Slices rather than offsets: an index that might be negative would stop a loop from vectorising.
    middle, below = across[width:], across[2 * width :]
    for i in range(len(x)):
        scaled[i + 1] = x[i] * scale[i]
    for i in range(len(x)):
        middle[i] = scaled[i + 1] + _BLUR * (scaled[i] + scaled[i + 2])
    for i in range(len(x)):
        out[i] = scale[i] * (middle[i] + _BLUR * (across[i] + below[i]))
