"""The tensor-ring nuclear norm Σ α_k ‖X<k,d>‖* (Definition 2 of the paper), and its terms for ADMM."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.solvers.admm import Term
from trnnm_cli.solvers.ring.unfolding import fold, unfold
from trnnm_cli.solvers.shrinkage import shrink


def ring_nuclear_norm(tensor: Array, d: int, alpha: Sequence[float]) -> float:
    return float(sum(weight * np.linalg.norm(unfold(tensor, k, d), "nuc") for k, weight in enumerate(alpha)))


def shrink_unfolding(tensor: Array, threshold: float, k: int, d: int) -> Array:
    """The proximal operator of ‖X<k,d>‖*."""
    return fold(shrink(unfold(tensor, k, d), threshold), k, d, tensor.shape)


def ring_terms(d: int, alpha: Sequence[float]) -> list[Term]:
    """A term for each unfolding of a tensor with one mode per weight."""
    terms = [Term(partial(shrink_unfolding, k=k, d=d), weight) for k, weight in enumerate(alpha)]
    if 2 * d == len(alpha) and alpha[:d] == alpha[d:]:
        # Opposite unfoldings are transposes of each other, so their iterates are the same.
        return [replace(term, copies=2) for term in terms[:d]]
    return terms
