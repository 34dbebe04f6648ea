"""What every tensor completion method is given and returns."""

import math
from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Mask, Progress


@dataclass(frozen=True)
class Problem:
    """A tensor to complete. The methods expect its known entries to have a spread of about 1."""

    start: Array
    """Column-major float64: the data where known and a first guess where missing. Never written to."""
    missing: Mask
    """Column-major, and of the same shape."""
    tol: float
    max_iter: int
    progress: Progress

    def settled(self, iteration: int, residual: float) -> bool:
        """Reports progress, and tells whether `residual` is within the tolerance."""
        if not math.isfinite(residual):
            raise FloatingPointError(f"the solver broke down at iteration {iteration}")
        done = residual <= self.tol
        # Residuals fall from about 1, roughly geometrically.
        descent = math.log(residual, self.tol) if 0 < self.tol < residual < 1 else 0.0
        self.progress(1.0 if done else max(iteration / self.max_iter, descent**2))
        return done


@dataclass(frozen=True)
class Completion:
    tensor: Array
    """Only its missing entries count: a fitted model need not match the known ones."""
    iterations: int
    converged: bool
    rank: int | None = None
    """The rank of the model, if the method found it."""


def energy(tensor: Array) -> float:
    """The squared Frobenius norm."""
    flat = tensor.ravel(order="K")
    return float(np.dot(flat, flat))


def relative(part: float, whole: float) -> float:
    """The ratio of two norms, from their squares."""
    return math.sqrt(part / max(whole, 1e-100))
