"""Minimises the tensor-ring nuclear norm exactly as the paper prints it. `--rho` selects this.

Jinshi Yu, Chao Li, Qibin Zhao and Guoxu Zhou, "Tensor-Ring Nuclear Norm Minimization and Application
for Visual Data Completion", ICASSP 2019, https://arxiv.org/abs/1903.08888.

    minimise Σ_k α_k ‖X<k,d>‖*   subject to   X_Ω = T_Ω

Modes count from 0, and indices run column-major. `trnnm_accelerated` reaches the same optimum sooner.
"""

import math
from collections.abc import Sequence

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.completion import Problem, Solution, map_singular_values, relative, squared_norm


def unfold(X: Array, k: int, d: int) -> Array:
    """Returns the circular unfolding X<k,d> (Definition 1). The `d` modes that end at `k` index the rows."""
    first = (k - d + 1) % X.ndim
    rows = math.prod((X.shape * 2)[first : first + d])
    # Turning the ring is one matrix transposition, far quicker than permuting many small modes.
    return X.reshape(math.prod(X.shape[:first]), -1, order="F").T.reshape(rows, -1, order="F")


def fold(A: Array, k: int, d: int, shape: tuple[int, ...]) -> Array:
    """Returns the tensor of `shape` whose unfolding X<k,d> is `A`."""
    first = (k - d + 1) % len(shape)
    return A.reshape(-1, math.prod(shape[:first]), order="F").T.ravel(order="F").reshape(shape, order="F")


def ring_nuclear_norm(X: Array, d: int, alpha: Sequence[float]) -> float:
    """Returns the objective (Definition 2)."""
    return float(sum(alpha[k] * np.linalg.norm(unfold(X, k, d), "nuc") for k in range(X.ndim)))


def svt(A: Array, tau: float) -> Array:
    """Thresholds the singular values: D_τ(A) = U max(S − τI, 0) Vᴴ, where A = U S Vᴴ."""
    return map_singular_values(A, lambda S: np.maximum(S - tau, 0))


def algorithm_1(problem: Problem, d: int, alpha: Sequence[float], rho: float) -> Solution:
    """Runs ADMM with a copy M_k of X and a multiplier Y_k for each unfolding. The paper starts from zeros."""
    T, Omega, N = problem.start, ~problem.missing, problem.start.ndim
    X = T
    Y = [np.zeros_like(T) for _ in range(N)]
    for t in range(1, problem.max_iter + 1):
        X_hat = X
        M = [fold(svt(unfold(X + Y[k] / rho, k, d), alpha[k] / rho), k, d, X.shape) for k in range(N)]
        X = np.where(Omega, T, sum(M[k] - Y[k] / rho for k in range(N)) / N)
        Y = [Y[k] + rho * (X - M[k]) for k in range(N)]
        if problem.has_converged(t, relative(squared_norm(X - X_hat), squared_norm(X_hat))):
            return Solution(X, t, problem.is_near_optimum(X, X_hat, M, Y, rho))
    return Solution(X, problem.max_iter, False)
