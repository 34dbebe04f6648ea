"""ADMM for: minimise Σ α_k f_k(X), with X equal to the data where that is known.

Each norm f_k gets a copy M_k of X and a multiplier, kept scaled as U_k = Y_k / ρ. One step is

    M_k = prox of (α_k / ρ) f_k at X + U_k
    X   = mean of M_k − U_k where missing, the data elsewhere
    U_k = U_k + X − M_k

(Yu et al., 2019, Algorithm 1). X matches the data after every step; the M_k only in the limit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.solvers.completion import Completion, Problem, energy, relative

FIRST_THRESHOLD = 0.04
"""α/ρ at the start, as a share of the norm of a tensor whose entries are all 1."""
RELAXATION = 1.7
DUAL_WEIGHT = 3.0
"""X is as far from the optimum at a dual residual of r as at a primal one of about 3r."""
IMBALANCE = 3.0
MAX_RHO_CHANGES = 30
"""ADMM is only sure to converge if ρ stops changing."""
SINGLE_NOISE = 6e-7
"""In single precision the residuals stall below this times (‖X‖ / threshold)²."""
SINGLE_ITERATIONS = 60
"""That bound is empirical, so a long solve goes on in double precision anyway."""
STALLED = 0.1
"""A residual above this shows that X stands still because ρ is unsuitable, not at the optimum."""


@dataclass(frozen=True)
class Term:
    """One norm of the objective, or `copies` equal ones."""

    prox: Callable[[Array, float], Array]
    """Takes a tensor and a threshold, and returns a new tensor."""
    alpha: float
    copies: int = 1


@dataclass(frozen=True)
class _Residuals:
    primal: float
    """‖X − M_k‖ over the spread of the data, as a root mean square over k."""
    dual: float
    """How far the subgradients are from cancelling on the missing entries, over their size."""
    change: float
    """‖X − previous X‖ / ‖previous X‖."""


class _Iterates:
    def __init__(self, problem: Problem, terms: Sequence[Term], rho: float | None = None) -> None:
        self.terms = terms
        self.count = sum(term.copies for term in terms)
        self.mean_alpha = sum(term.alpha * term.copies for term in terms) / self.count
        self.rho = self.mean_alpha / (FIRST_THRESHOLD * problem.start.size**0.5) if rho is None else rho
        self.missing = problem.missing
        self.missing_share = float(problem.missing.mean())
        self.x = problem.start.copy(order="F")
        self.multipliers = [np.zeros_like(self.x) for _ in terms]

    def step(self, relaxation: float) -> _Residuals:
        move = np.zeros_like(self.x)
        gaps = subgradients = 0.0
        for term, u in zip(self.terms, self.multipliers, strict=True):
            gap = self.x - term.prox(self.x + u, term.alpha / self.rho)
            share = term.copies / self.count
            gaps += share * energy(gap)
            u += relaxation * gap
            subgradients += share * energy(u)
            move -= share * u
        move *= self.missing
        moved = energy(move)
        change = relative(moved, energy(self.x))
        for tensor in (self.x, *self.multipliers):
            tensor += move
        dual = DUAL_WEIGHT * relative(moved, subgradients * self.missing_share) / relaxation
        return _Residuals(relative(gaps, self.x.size), dual, change)

    def scale_rho(self, factor: float) -> None:
        self.rho *= factor
        for u in self.multipliers:
            u /= factor

    def choose_precision(self, iteration: int, tol: float) -> None:
        """Single precision is twice as quick, and serves while the shrinkage's noise is below `tol`."""
        threshold = self.mean_alpha / self.rho
        noise = SINGLE_NOISE * energy(self.x) / threshold**2
        dtype = np.float32 if noise < tol and iteration <= SINGLE_ITERATIONS else np.float64
        self.x = self.x.astype(dtype, copy=False)
        self.multipliers = [u.astype(dtype, copy=False) for u in self.multipliers]


def minimise(problem: Problem, terms: Sequence[Term]) -> Completion:
    """Over-relaxed steps, with ρ keeping the two residuals level until both are within tolerance."""
    state = _Iterates(problem, terms)
    changes = 0
    for iteration in range(1, problem.max_iter + 1):
        state.choose_precision(iteration, problem.tol)
        residuals = state.step(RELAXATION)
        worst = max(residuals.primal, residuals.dual)
        if problem.settled(iteration, worst):
            return Completion(state.x, iteration, True)
        unbalanced = worst > IMBALANCE * min(residuals.primal, residuals.dual)
        # A change of ρ takes a few steps to show in the residuals.
        if unbalanced and iteration % 3 == 0 and changes < MAX_RHO_CHANGES:
            state.scale_rho(2.0 if residuals.primal > residuals.dual else 0.5)
            changes += 1
    return Completion(state.x, problem.max_iter, False)


def minimise_as_printed(problem: Problem, terms: Sequence[Term], rho: float) -> Completion:
    """Plain steps with a fixed ρ, until X changes by less than the tolerance."""
    state = _Iterates(problem, terms, rho)
    for iteration in range(1, problem.max_iter + 1):
        residuals = state.step(relaxation=1.0)
        if problem.settled(iteration, residuals.change):
            return Completion(state.x, iteration, max(residuals.primal, residuals.dual) <= STALLED)
    return Completion(state.x, problem.max_iter, False)
