"""Reaches the optimum of `trnnm.algorithm_1` in a twentieth of its iterations. It runs without `--rho`.

It differs from the printed algorithm in these ways:

- ρ is chosen from the data, and doubled or halved to keep the primal and dual residuals level.
- Steps are over-relaxed, and it stops on the residuals rather than on the change in X.
- The multipliers are kept scaled, as U_k = Y_k / ρ, and no M_k is stored.
- Unfoldings that are transposes of each other are thresholded once.
- It works in single precision while that resolves the threshold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.completion import DUAL_WEIGHT, Problem, Solution, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm import algorithm_1, fold, svt, unfold

FIRST_THRESHOLD = 0.04  # α/ρ at the start, as a share of the norm of a tensor of ones
RELAXATION = 1.7
IMBALANCE = 3.0
MAX_RHO_CHANGES = 30
"""ADMM is only sure to converge if ρ stops changing."""
SINGLE_NOISE = 6e-7
"""In single precision the residuals stall below this times (‖X‖ / threshold)²."""
SINGLE_ITERATIONS = 60
"""That bound is empirical, so after this many iterations a solve continues in double precision anyway."""


@dataclass(frozen=True)
class Term:
    """Describes one norm of the objective, or `copies` equal ones."""

    prox: Callable[[Array, float], Array]
    """Takes a tensor and a threshold, and returns a new tensor."""
    alpha: float
    copies: int = 1


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"d": len(shape) // 2, "alpha": (1 / len(shape),) * len(shape)}


def solve(problem: Problem, d: int, alpha: Sequence[float], rho: float | None) -> Solution:
    if rho is not None:
        return algorithm_1(problem, d, alpha, rho)
    terms = [Term(partial(threshold_unfolding, k=k, d=d), weight) for k, weight in enumerate(alpha)]
    if 2 * d == len(alpha) and alpha[:d] == alpha[d:]:
        terms = [replace(term, copies=2) for term in terms[:d]]
    return admm(problem, terms)


def threshold_unfolding(X: Array, tau: float, k: int, d: int) -> Array:
    """Applies the proximal operator of τ‖X<k,d>‖*."""
    return fold(svt(unfold(X, k, d), tau), k, d, X.shape)


def admm(problem: Problem, terms: Sequence[Term]) -> Solution:
    """Minimises the sum of the terms, with X equal to the data where that is known."""
    mean_alpha = sum(term.alpha * term.copies for term in terms) / sum(term.copies for term in terms)
    rho, changes = mean_alpha / (FIRST_THRESHOLD * problem.start.size**0.5), 0
    X = problem.start.copy(order="F")
    U = [np.zeros_like(X) for _ in terms]
    for iteration in range(1, problem.max_iter + 1):
        noise = SINGLE_NOISE * squared_norm(X) / (mean_alpha / rho) ** 2
        dtype = np.float32 if noise < problem.tol and iteration <= SINGLE_ITERATIONS else np.float64
        X, U = X.astype(dtype, copy=False), [U_k.astype(dtype, copy=False) for U_k in U]
        primal, dual = _step(problem, terms, X, U, rho)
        if problem.has_converged(iteration, max(primal, dual)):
            return Solution(X, iteration, True)
        unbalanced = max(primal, dual) > IMBALANCE * min(primal, dual)
        # A change of ρ takes a few steps to show in the residuals.
        if unbalanced and iteration % 3 == 0 and changes < MAX_RHO_CHANGES:
            factor = 2.0 if primal > dual else 0.5
            rho, changes = rho * factor, changes + 1
            for U_k in U:
                U_k /= factor
    return Solution(X, problem.max_iter, False)


def _step(
    problem: Problem, terms: Sequence[Term], X: Array, U: list[Array], rho: float
) -> tuple[float, float]:
    """Updates X and U in place, and returns the residuals.

    The primal one is the root mean square of X − M_k. The dual one is how far the subgradients are from
    cancelling on the missing entries, over their size.
    """
    move = np.zeros_like(X)
    distances = subgradients = 0.0
    differences = problem.map(lambda term, U_k: X - term.prox(X + U_k, term.alpha / rho), terms, U)
    for term, U_k, difference in zip(terms, U, differences, strict=True):
        share = term.copies / sum(term.copies for term in terms)
        distances += share * squared_norm(difference)
        U_k += RELAXATION * difference
        subgradients += share * squared_norm(U_k)
        move -= share * U_k
    move *= problem.missing
    for tensor in (X, *U):
        tensor += move
    missing_share = np.count_nonzero(problem.missing) / X.size
    dual = DUAL_WEIGHT * relative(squared_norm(move), subgradients * missing_share) / RELAXATION
    return relative(distances, X.size), dual
