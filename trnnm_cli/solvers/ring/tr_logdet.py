"""Completes a tensor with a log-determinant penalty on its ring unfoldings.

Ding, Huang, Zhao and Ma, "Tensor completion via nonconvex tensor ring rank minimization with guaranteed
convergence".

    minimise Σ_k Σ_i log(σ_i(X<k,d>) + ε)   subject to   X_Ω = T_Ω

The unfoldings and the ADMM are those of `trnnm`. The nuclear norm lowers all singular values alike, the
picture's brightness among them, which darkens the gaps. The logarithm leaves large ones almost as they are.
It is not convex, so ρ rises at every step: the threshold falls, and lets ever finer detail in.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.completion import Problem, Solution, map_singular_values, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm import fold, unfold

EPSILON = 1e-3
"""Is ε / √t, where t = 1/ρ. So ε falls with t, and the shrinkage keeps its shape."""
JUMP = 4.0692
"""Is the threshold / √t. With that ε, 0 is the better of the two local minima below the threshold."""
FIRST_THRESHOLD = 0.5
"""From a constant, the first threshold is this share of the tensor's norm, above the gaps' own pattern."""
FILL_NOISE = 0.3
"""From a fill, the first threshold clears noise of this many standard deviations. More would undo it."""
ROUGH_TOL = 1e-2
ROUGH_GROWTH, FINE_GROWTH = 1.2, 1.07
"""ρ grows by these factors per step. A tight tolerance gets the smaller, or X may freeze half recovered."""


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"d": len(shape) // 2}


def solve(problem: Problem, d: int) -> Solution:
    growth = ROUGH_GROWTH if problem.tol >= ROUGH_TOL else FINE_GROWTH
    X: Array = problem.start.astype(np.float32, order="F")
    if problem.guess == "fill":
        threshold = FILL_NOISE * 2 * X.size**0.25  # such noise's top singular value, in a square matrix
    else:
        threshold = FIRST_THRESHOLD * math.sqrt(squared_norm(X))
    t = (threshold / JUMP) ** 2
    # U holds the multipliers over ρ. If d is half the order, half the unfoldings transpose the others.
    U: list[Array] = [np.zeros_like(X) for _ in range(d if 2 * d == X.ndim else X.ndim)]
    for iteration in range(1, problem.max_iter + 1):
        if X.dtype == np.float32 and JUMP**2 * t < np.finfo(X.dtype).eps * squared_norm(X):
            # The Gram matrix would blur singular values as small as the threshold.
            X, U = np.where(problem.missing, X, problem.start), [U_k.astype(np.float64) for U_k in U]
        distances = 0.0
        differences = problem.map(partial(_difference, X, d=d, t=t), U, range(len(U)))
        for U_k, difference in zip(U, differences, strict=True):
            distances += squared_norm(difference) / len(U)
            U_k += difference
        move = sum(U) * problem.missing / -len(U)
        X += move
        if problem.has_converged(iteration, relative(distances, X.size)):
            return Solution(X, iteration, True)
        t /= growth
        for U_k in U:
            U_k += move
            U_k /= growth
    return Solution(X, problem.max_iter, False)


def _difference(X: Array, U_k: Array, k: int, d: int, t: float) -> Array:
    M_k = map_singular_values(unfold(X + U_k, k, d), partial(shrink, t=t))
    return np.subtract(X, fold(M_k, k, d, X.shape))


def shrink(S: Array, t: float) -> Array:
    """Returns the σ ≥ 0 that minimises t log(σ + ε) + (σ − S)² / 2: 0, or its derivative's larger root."""
    epsilon = EPSILON * math.sqrt(t)
    root = (S - epsilon + np.sqrt(np.maximum((S + epsilon) ** 2 - 4 * t, 0))) / 2
    return np.where(JUMP * math.sqrt(t) < S, root, 0)
