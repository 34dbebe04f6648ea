"""Completes a tensor by TR-ALS, which fits the cores of a tensor ring by alternating least squares.

Wang, Aggarwal and Aeron, "Efficient low rank tensor ring completion". In turn, each matrix G_k[i] of the
cores is fitted to the known entries of its slice.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.baselines import ring_cores
from trnnm_cli.solvers.baselines.ring_cores import full, join
from trnnm_cli.solvers.completion import Problem, Solution, left_singular_pairs, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm import unfold

BLOCK_ROWS = 4096
DAMPING = 1e-5
"""Pulls each core towards its last value, which keeps slices with too few known entries solvable."""
PADDING_NOISE = 0.01
"""Is relative to a core's entries. The paper's noise is N(0, 1), which drowns most of the tensor train."""
SINGLE_PRECISION_TOL = 1e-3
"""Tighter tolerances need double precision."""

defaults = ring_cores.defaults


def solve(problem: Problem, rank: int) -> Solution:
    start = problem.start.astype(np.float32 if problem.tol >= SINGLE_PRECISION_TOL else np.float64)
    known = ~problem.missing
    cores = _train_approximation(start, rank, as_published=problem.guess == "zero")
    model: Array = start
    for iteration in range(1, problem.max_iter + 1):
        for k in range(start.ndim):
            others = cores[k + 1 :] + cores[:k]
            cores[k] = _fit_core(cores[k], others, unfold(start, k, 1), unfold(known, k, 1))
        previous, model = model, full(cores)
        if problem.has_converged(iteration, relative(squared_norm(model - previous), model.size)):
            return Solution(model, iteration, True)
    return Solution(model, problem.max_iter, False)


def _train_approximation(tensor: Array, rank: int, *, as_published: bool) -> list[Array]:
    """Returns the paper's start: a tensor train from successive SVDs, padded to a ring with noise."""
    random = np.random.default_rng(0)
    cores = []
    rest = tensor.reshape(1, -1, order="F")
    for k, size in enumerate(tensor.shape):
        left = len(rest)
        matrix = rest.reshape(left * size, -1, order="F")
        basis = matrix if k == tensor.ndim - 1 else left_singular_pairs(matrix)[1][:, :rank]
        rest = basis.T @ matrix
        noise = 1.0 if as_published else PADDING_NOISE * relative(squared_norm(basis), basis.size)
        core = random.normal(0, noise, (size, rank, rank))
        core[:, :left, : basis.shape[1]] = basis.reshape(left, size, -1, order="F").transpose(1, 0, 2)
        cores.append(core.astype(tensor.dtype))
    return cores


def _fit_core(core: Array, others: Sequence[Array], data: Array, known: Mask) -> Array:
    """Returns the least-squares core, given the other cores in ring order and this mode's unfolding."""
    size, rank, _ = core.shape
    grams = np.zeros((size, rank**2, rank**2))
    targets = np.zeros((size, rank**2))
    for columns, design in _subchain_blocks(others):
        targets += (data[:, columns] * known[:, columns]) @ design
        for gram, seen in zip(grams, known[:, columns], strict=True):
            rows = design[seen]
            gram += rows.T @ rows
    damping = DAMPING * np.einsum("ijj->ij", grams).mean() or 1.0
    grams += damping * np.eye(rank**2)
    targets += damping * core.mT.reshape(size, -1)
    return np.linalg.solve(grams, targets[..., None]).reshape(core.shape).mT.astype(core.dtype, order="C")


def _subchain_blocks(cores: Sequence[Array]) -> Iterator[tuple[slice, Array]]:
    """Yields the products of `cores`, with one flattened matrix per row, in blocks that fit the cache."""
    rank = cores[0].shape[1]
    head = tail = np.eye(rank, dtype=cores[0].dtype)[None]
    for core in cores:
        if len(tail) == 1 and len(head) * len(core) <= BLOCK_ROWS:
            head = join(head, core)
        else:
            tail = join(tail, core)
    stride = BLOCK_ROWS // len(head)
    for first in range(0, len(tail), stride):
        block = join(head, tail[first : first + stride]).reshape(-1, rank**2)
        yield slice(first * len(head), first * len(head) + len(block)), block
