"""Conjugate gradients over the missing samples, for every solver whose penalty is quadratic."""

from collections.abc import Callable

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.solvers.compiled import kernel

Operator = Callable[[Array, Array], None]
"""A symmetric linear map that writes the image of its first argument into its second."""

_NEGLIGIBLE = 1e-12  # of the first squared residual: below this, float32 holds only rounding


def minimise(x: Array, penalty: Operator, preconditioner: Operator, steps: int) -> None:
    """Lowers xᵀ·penalty(x) in place, for contiguous float32 `x`.

    The preconditioner must map known samples to 0; that is what keeps them fixed.
    """
    gradient, change, step = np.empty_like(x), np.empty_like(x), np.zeros_like(x)
    penalty(x, gradient)
    preconditioner(gradient, step)
    direction = step.copy()
    size = first_size = _dot(gradient.ravel(), step.ravel())
    for _ in range(steps):
        penalty(direction, change)
        curvature = _dot(direction.ravel(), change.ravel())
        if not (curvature > 0 and size > _NEGLIGIBLE * first_size):
            return
        _advance(x.ravel(), direction.ravel(), gradient.ravel(), change.ravel(), np.float32(size / curvature))
        preconditioner(gradient, step)
        size, previous = _dot(gradient.ravel(), step.ravel()), size
        _turn(direction.ravel(), step.ravel(), np.float32(size / previous))


def scaling(factors: Array) -> Operator:
    """The diagonal operator with these factors."""

    def scale(x: Array, out: Array) -> None:
        np.multiply(x, factors, out=out)

    return scale


def _dot(a: Array, b: Array) -> float:
    return float(np.dot(a, b))


@kernel
def _advance(x: Array, direction: Array, gradient: Array, change: Array, length: np.float32) -> None:
    for i in range(len(x)):
        x[i] -= length * direction[i]
        gradient[i] -= length * change[i]


@kernel
def _turn(direction: Array, step: Array, momentum: np.float32) -> None:
    for i in range(len(direction)):
        direction[i] = step[i] + momentum * direction[i]
