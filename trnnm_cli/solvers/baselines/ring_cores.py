"""Evaluates the model that TR-ALS, TRLRF and TR-WOPT fit: X(i_1, …, i_N) = trace(G_1[i_1] ⋯ G_N[i_N]).

Core G_k is stored as (size of mode k, rank, rank). With A_k for it as a matrix of rank² columns, and B_k
for the product of the other cores, the unfolding of X along mode k is A_k B_kᵀ.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.completion import relative, squared_norm

MAX_DEFAULT_RANK = 10
ENTRIES_PER_PARAMETER = 40
FULL_SCALE = 5.0
"""A photo spans about this many standard deviations. The papers on TRLRF and TR-WOPT scale that to 1."""
FIRST_SWEEPS = 10
RIDGE = 0.01


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    """Returns the highest rank that the size supports. It is 1 only if 2 has more parameters than entries."""
    most_squared = math.prod(shape) // sum(shape)
    supported = math.isqrt(most_squared // ENTRIES_PER_PARAMETER)
    return {"rank": min(max(supported, 2), MAX_DEFAULT_RANK) if most_squared >= 2**2 else 1}


def random_cores(shape: tuple[int, ...], rank: int, deviation: float) -> list[Array]:
    random = np.random.default_rng(0)
    return [random.normal(0, deviation, (size, rank, rank)) for size in shape]


def fitted_cores(tensor: Array, rank: int) -> list[Array]:
    """Fits cores roughly to all entries, by alternating least squares from a random start."""
    level = relative(squared_norm(tensor), tensor.size)
    cores = random_cores(tensor.shape, rank, level ** (1 / tensor.ndim) / math.sqrt(rank))
    for _ in range(FIRST_SWEEPS if level else 0):
        for k, data_term in enumerate(contractions(tensor, cores)):
            system = gram(cores, k)
            cores[k] = solve_core(system + RIDGE * system.diagonal().mean() * np.eye(rank**2), data_term)
        # Equal norms leave the ring as it is, and suit both a penalty on the cores and gradient steps.
        logs = np.log([np.linalg.norm(core) for core in cores])
        cores = [core * math.exp(logs.mean() - log) for core, log in zip(cores, logs, strict=True)]
    return cores


def solve_core(system: Array, target: Array) -> Array:
    """Returns the core whose matrix A solves A · `system` = `target`."""
    return np.linalg.solve(system, target.reshape(len(target), -1).T).T.reshape(target.shape)


def join(left: Array, right: Array) -> Array:
    """Returns every product left[i] @ right[j], with i running fastest."""
    rank = left.shape[1]
    products: Array = left.reshape(-1, rank) @ right
    return products.reshape(-1, rank, rank)


def full(cores: Sequence[Array]) -> Array:
    """Returns the tensor that the cores represent, column-major."""
    cut = _middle(cores)
    left, right = reduce(join, cores[:cut]), reduce(join, cores[cut:])
    transposed: Array = right.mT.reshape(len(right), -1) @ left.reshape(len(left), -1).T
    return transposed.T.reshape([len(core) for core in cores], order="F")


def contractions(tensor: Array, cores: Sequence[Array]) -> Iterator[Array]:
    """Yields, for each k in turn, the unfolding of `tensor` times B_k, shaped like core k.

    The caller may replace core k before it asks for the next. The ring is halved again and again, so that
    no B_k is formed and the tensor is read only twice.
    """
    cut = _middle(cores)
    matrix = tensor.reshape(math.prod(tensor.shape[:cut]), -1, order="F")
    yield from _within(np.tensordot(matrix, reduce(join, cores[cut:]).mT, 1), cores, 0, cut)
    yield from _within(np.tensordot(matrix.T, reduce(join, cores[:cut]).mT, 1), cores, cut, len(cores))


def gram(cores: Sequence[Array], k: int) -> Array:
    """Computes B_kᵀ B_k from the sums Σ_i G[i] ⊗ G[i] of the other cores."""
    rank = cores[k].shape[1]
    sums = (np.tensordot(core, core, (0, 0)).transpose(0, 2, 1, 3) for core in (*cores[k + 1 :], *cores[:k]))
    product: Array = reduce(np.matmul, (one.reshape(rank**2, -1) for one in sums))
    return product.reshape((rank,) * 4).transpose(2, 0, 3, 1).reshape(rank**2, -1)


def _within(outer: Array, cores: Sequence[Array], first: int, end: int) -> Iterator[Array]:
    """Yields the contractions for cores `first` to `end`. `outer` is already contracted with all others."""
    if end - first == 1:
        yield outer
        return
    cut = first + _middle(cores[first:end])
    right = reduce(join, cores[cut:end])
    outer = outer.reshape(len(right), -1, *right.shape[1:])
    yield from _within(np.tensordot(outer, right, ((0, 3), (0, 2))), cores, first, cut)
    left = reduce(join, cores[first:cut])
    yield from _within(np.tensordot(outer, left, ((1, 2), (0, 1))).mT, cores, cut, end)


def _middle(cores: Sequence[Array]) -> int:
    """Returns the place to cut the list of cores that leaves the two products smallest."""
    sizes = [len(core) for core in cores]
    return min(range(1, len(sizes)), key=lambda cut: math.prod(sizes[:cut]) + math.prod(sizes[cut:]))
