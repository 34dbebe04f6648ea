"""The ring's algebra against einsum, and the starts of the methods that fit one."""

import numpy as np
import pytest
from tensor_support import completed, crop, planted_ring, restored, rse, scattered

from trnnm_cli.restore import tensors
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.solvers.baselines.ring_cores import contractions, full, gram

SHAPES = [(3, 4), (2, 9, 3), (4, 2, 3, 5, 2)]


def cores_for(shape):
    random = np.random.default_rng(3)
    return [random.normal(size=(size, 3, 3)) for size in shape]


def ring(cores):
    count = len(cores)
    operands = [(core, [k, count + k, count + (k + 1) % count]) for k, core in enumerate(cores)]
    return np.einsum(*(part for pair in operands for part in pair), list(range(count)))


def other_cores(cores, k):
    """B_k, with the tensor's other modes in front: the ring with each unit matrix in core k's place."""
    return np.moveaxis(ring([*cores[:k], np.eye(9).reshape(9, 3, 3), *cores[k + 1 :]]), k, -1).reshape(-1, 9)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_tensor_is_the_trace_of_the_products(shape):
    np.testing.assert_allclose(full(cores_for(shape)), ring(cores_for(shape)))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_sweep_sees_each_core_as_it_was_last_left(shape):
    cores, tensor = cores_for(shape), np.random.default_rng(4).normal(size=shape)
    for k, contraction in enumerate(contractions(tensor, cores)):
        design = other_cores(cores, k)
        unfolding = np.moveaxis(tensor, k, 0).reshape(shape[k], -1)
        np.testing.assert_allclose(contraction.reshape(-1, 9), unfolding @ design)
        np.testing.assert_allclose(gram(cores, k), design.T @ design, atol=1e-9)
        cores[k] = np.cos(cores[k])
    assert k == len(shape) - 1


@pytest.mark.parametrize("method", ["tr-als", "trlrf", "tr-wopt", "fbcp"])
def test_the_authors_start_owes_nothing_to_the_first_fill(method):
    missing = scattered((1, 16, 16, 1), 0.3)

    def solved(fill, init):
        options = MethodOptions(method, init=init)
        return tensors.fill(
            np.where(missing, fill, crop()), missing, options, lambda _: None, start="given"
        ).data

    assert rse(solved(50, "smooth"), solved(90, "smooth")) > 0
    np.testing.assert_array_equal(solved(50, "zero"), solved(90, "zero"))
    assert rse(solved(50, "zero"), crop()) < 0.7 * rse(crop() * ~missing, crop())


@pytest.mark.parametrize("method", ["tr-als", "trlrf", "tr-wopt"])
def test_the_limit_on_iterations_is_kept_and_reported(method):
    tensor = planted_ring((6,) * 4, [2] * 4)
    solution = completed(tensor, scattered(tensor.shape, 0.4), method, max_iter=3)
    assert (solution.iterations, solution.converged) == (3, False)
    assert "had not converged at iteration 3" in solution.warnings[0]


def test_the_misfit_is_what_the_model_leaves_out():
    noise = np.random.default_rng(5).normal(0, 0.1, (1, 64, 64, 1))
    picture = planted_ring((8,) * 4, [2] * 4).reshape(noise.shape, order="F") + noise
    solution = restored(picture, scattered(noise.shape, 0.2), "tr-als", shape=(8,) * 4, rank=2, tol=1e-4)
    assert solution.misfit == pytest.approx(0.1, rel=0.05)
