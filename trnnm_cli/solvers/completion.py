"""Defines the problem that tensor methods take, the solution that all methods return, and shared algebra."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.options import Progress
from trnnm_cli.solvers.compiled import kernel

DUAL_WEIGHT = 3.0
"""In ADMM, a dual residual of r leaves X about as far from the optimum as a primal residual of 3r."""
STALLED = 0.1
"""A residual above this shows that X stands still because ρ is unsuitable, not at the optimum."""

Guess = Literal["fill", "mean", "zero"]
"""Says what the gaps start from. With "zero", a factor method starts as its authors' program does."""


@dataclass(frozen=True)
class Solution:
    data: Array
    """Holds the result. Only missing entries count, since a fitted model need not match the known ones."""
    iterations: int | None = None
    converged: bool | None = None
    found_rank: int | None = None
    weights: dict[str, float] = field(default_factory=dict)
    """Holds the weight of each candidate fill, if the result is a blend."""
    warnings: tuple[str, ...] = ()
    misfit: float = 0.0
    """Is the root mean square error of a fitted model on the known samples, before they were put back."""

    @property
    def statistics(self) -> dict[str, int]:
        """Returns how an iterative solver ended, under the report's keys."""
        names = ("iterations", "converged", "found_rank")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


@dataclass
class Problem:
    """Describes a tensor to complete. The methods expect its known entries to have a spread of about 1."""

    start: Array
    """Holds the known data and a first guess for the rest, as column-major float64. It is never changed."""
    missing: Mask  # column-major, and of the same shape
    tol: float
    max_iter: int
    progress: Progress
    guess: Guess = "fill"
    map: Callable[..., Iterable[Array]] = map
    """Runs a function over the independent unfoldings. It may use threads, and keeps their order."""
    _progress_so_far: float = field(default=0.0, init=False)

    def has_converged(self, iteration: int, residual: float) -> bool:
        """Reports progress, and tells whether `residual` is within the tolerance."""
        if not math.isfinite(residual):
            raise FloatingPointError(f"the solver broke down at iteration {iteration}")
        done = residual <= self.tol
        # Residuals fall from about 1, roughly geometrically. Progress stands still while they rise.
        descent = math.log(residual, self.tol) if 0 < self.tol < residual < 1 else 0.0
        self._progress_so_far = max(self._progress_so_far, iteration / self.max_iter, descent**2)
        self.progress(1.0 if done else self._progress_so_far)
        return done

    def is_near_optimum(
        self, X: Array, X_hat: Array, M: Sequence[Array], Y: Sequence[Array], rho: float
    ) -> bool:
        """Tells whether ADMM with a fixed ρ has small residuals. X can also stall far from the optimum."""
        primal = relative(sum(squared_norm(X - M_k) for M_k in M) / len(M), X.size)
        subgradients = sum(squared_norm(Y_k / rho) for Y_k in Y) / len(Y)
        dual = DUAL_WEIGHT * relative(squared_norm(X - X_hat), subgradients * float(self.missing.mean()))
        return max(primal, dual) <= STALLED


def squared_norm(tensor: Array) -> float:
    flat = tensor.ravel(order="K")
    return float(np.dot(flat, flat))


def relative(part: float, whole: float) -> float:
    """Returns the ratio of two norms, given their squares."""
    return math.sqrt(part / max(whole, 1e-100))


def left_singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """Returns the singular values, largest first, and their left vectors as columns.

    A wide matrix goes through its Gram matrix, which is several times quicker than an SVD but blurs
    the values below √eps of the largest.
    """
    if matrix.shape[0] > matrix.shape[1]:
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return values, vectors
    gram = matrix @ matrix.conj().T
    squares, vectors = _single_eigh(gram) if gram.dtype == np.float32 else np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]


@kernel
def _single_eigh(gram: Array) -> tuple[Array, Array]:
    """Runs eigh in single precision and without the GIL. NumPy's uses double, and SciPy's blocks threads."""
    return np.linalg.eigh(gram)


def map_singular_values(A: Array, shrink: Callable[[Array], Array]) -> Array:
    """Returns U shrink(S) Vᴴ, where A = U S Vᴴ. `shrink` must map 0 to 0."""
    if A.shape[0] > A.shape[1]:
        return map_singular_values(A.T, shrink).T
    S, U = left_singular_pairs(A)
    shrunk = shrink(S.astype(np.float64))
    kept = shrunk > 0
    U, gains = U[:, kept], (shrunk[kept] / S[kept]).astype(S.dtype)
    # S Vᴴ is UᴴA. The result keeps A's memory order, so that folding it costs no extra copy.
    left, right = (U * gains, U.conj().T @ A) if 2 * len(gains) < len(A) else (U * gains @ U.conj().T, A)
    mapped: Array = np.matmul(left, right, out=np.empty_like(A))
    return mapped
