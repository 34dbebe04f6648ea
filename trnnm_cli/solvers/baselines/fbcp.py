"""Completes a tensor by FBCP, a Bayesian CP factorisation that finds its own rank.

Zhao, Zhang and Cichocki, "Bayesian CP factorization of incomplete tensors with automatic rank determination".

Variational Bayes fits a CP model with Gaussian noise of precision τ. Component r of every factor has
the prior precision λ_r; where the data do not support it, λ_r grows and the component is dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.completion import Problem, Solution, left_singular_pairs, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm import unfold

MAX_DEFAULT_RANK = 80
VAGUE = 1e-6  # the shape and rate of the Gamma priors on τ and λ
FIRST_NOISE_PRECISION = 10.0
MAX_PRECISION_GROWTH = 1.05
"""On clean data τ would otherwise soar, and freeze redundant components before they can merge."""
NEGLIGIBLE = 1e-6
"""A component is dropped when its entries are this small beside the data's spread."""
BLOCK_ENTRIES = 2**22


@dataclass
class _Factor:
    """Holds the posterior of one factor matrix. Rows whose slices have the same gaps form a group."""

    mean: Array
    groups: Array  # the group of each row; the rows of a group have the same covariance
    moments: Array  # (groups, rank, rank): E[a aᵀ], summed over the rows a of each group

    def update(self, data_term: Array, grams: Array, noise_precision: float, precisions: Array) -> None:
        covariances = np.linalg.inv(noise_precision * grams + np.diag(precisions))
        for group, covariance in enumerate(covariances):
            members = self.groups == group
            self.mean[members] = rows = noise_precision * data_term[members] @ covariance
            self.moments[group] = rows.T @ rows + len(rows) * covariance

    def keep(self, components: Mask) -> None:
        self.mean = self.mean[:, components]
        self.moments = self.moments[:, components][:, :, components].copy()


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    """Returns the rank to start from. No tensor's rank exceeds its size divided by its longest mode."""
    return {"rank": min(math.prod(shape) // max(shape), 2 * max(shape), MAX_DEFAULT_RANK)}


def solve(problem: Problem, rank: int) -> Solution:
    """Starts from `rank` components, and reports how many are left."""
    model = problem.start
    known = ~problem.missing
    data = model * known
    known_count = int(known.sum())
    pattern, groups = _distinct_slices(known)
    factors = _first_factors(model, groups, rank)
    noise_precision = FIRST_NOISE_PRECISION
    for iteration in range(1, problem.max_iter + 1):
        second_moments = sum(np.einsum("gii->i", factor.moments) for factor in factors)
        precisions = (VAGUE + sum(data.shape) / 2) / (VAGUE + np.asarray(second_moments) / 2)
        for k, factor in enumerate(factors):
            data_term = _contract(data, [other.mean for other in factors], k)
            moments = [other.moments.reshape(len(other.moments), -1) for other in factors]
            grams = _contract(pattern, moments, k).reshape(factor.moments.shape)
            factor.update(data_term, grams, noise_precision, precisions)
        # E‖data − model‖² over the known entries, from the last factor's terms.
        misfit = squared_norm(data) - 2 * np.vdot(data_term, factor.mean) + np.vdot(grams, factor.moments)
        estimate = (VAGUE + known_count / 2) / (VAGUE + max(float(misfit), 0.0) / 2)
        noise_precision = min(estimate, MAX_PRECISION_GROWTH * noise_precision)
        rank = _drop_negligible(factors)
        previous, model = model, _full([factor.mean for factor in factors])
        change = relative(squared_norm(model - previous), model.size) if rank else 0.0
        if problem.has_converged(iteration, change):
            return Solution(model, iteration, True, rank)
    return Solution(model, problem.max_iter, False, rank)


def _distinct_slices(known: Mask) -> tuple[Array, list[Array]]:
    """Returns the mask without repeated slices and, for each mode, the index of every slice in it.

    Stripes leave very few distinct slices, which takes most of the work out of the covariances.
    """
    groups = []
    for k in range(known.ndim):
        slices = np.array([np.packbits(row).tobytes() for row in unfold(known, k, 1)])
        _, firsts, places = np.unique(slices, return_index=True, return_inverse=True)
        known = known.take(firsts, axis=k)
        groups.append(places)
    return known.astype(np.float64), groups


def _first_factors(tensor: Array, groups: Sequence[Array], rank: int) -> list[_Factor]:
    """Starts from the leading singular vectors of each unfolding, and random ones where those run out."""
    random = np.random.default_rng(0)
    length = (squared_norm(tensor) / rank) ** (0.5 / tensor.ndim)
    factors = []
    for k, places in enumerate(groups):
        mean = random.normal(0, 1 / math.sqrt(len(places)), (len(places), rank))
        vectors = left_singular_pairs(unfold(tensor, k, 1))[1][:, :rank]
        mean[:, : vectors.shape[1]] = vectors
        mean *= length
        members = (mean[places == group] for group in range(places.max() + 1))
        factors.append(_Factor(mean, places, np.stack([rows.T @ rows for rows in members])))
    return factors


def _drop_negligible(factors: Sequence[_Factor]) -> int:
    """Drops the components that have vanished, and returns the rank that is left."""
    powers = np.prod([np.mean(factor.mean**2, axis=0) for factor in factors], axis=0)
    alive = powers > NEGLIGIBLE**2
    if not alive.all():
        for factor in factors:
            factor.keep(alive)
    return int(alive.sum())


def _contract(tensor: Array, matrices: Sequence[Array], k: int) -> Array:
    """Multiplies the unfolding along mode `k` by the Khatri-Rao product of the other modes' matrices."""
    # The longest mode goes first, in one matrix product, and leaves the least for the others.
    *rest, longest = sorted(set(range(tensor.ndim)) - {k}, key=lambda mode: tensor.shape[mode])
    flat = tensor.transpose(k, *rest, longest).reshape(-1, tensor.shape[longest])
    width = max(BLOCK_ENTRIES // len(flat), 1)
    blocks = []
    for first in range(0, matrices[k].shape[1], width):
        columns = slice(first, first + width)
        block = flat @ matrices[longest][:, columns]
        for mode in reversed(rest):
            matrix = matrices[mode][:, columns]
            block = np.einsum("aic,ic->ac", block.reshape(-1, *matrix.shape), matrix)
        blocks.append(block)
    return np.concatenate(blocks, axis=1)


def _full(means: Sequence[Array]) -> Array:
    columns = means[1]
    for mean in means[2:]:
        columns = (mean[:, None] * columns).reshape(len(mean) * len(columns), -1)
    tensor: Array = (columns @ means[0].T).T
    return tensor.reshape([len(mean) for mean in means], order="F")
