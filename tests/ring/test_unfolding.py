import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensor_support import planted_ring

from trnnm_cli.solvers.ring.trnnm import fold, ring_nuclear_norm, svt, unfold


def test_unfoldings_worked_by_hand():
    # Each entry spells its own index: X[1, 2, 0] is 120.
    tensor = np.fromfunction(lambda i, j, k: 100 * i + 10 * j + k, (2, 3, 2))
    assert unfold(tensor, k=1, d=1).tolist() == [[0, 1, 100, 101], [10, 11, 110, 111], [20, 21, 120, 121]]
    assert unfold(tensor, k=0, d=2).tolist() == [[0, 10, 20], [1, 11, 21], [100, 110, 120], [101, 111, 121]]


@given(st.lists(st.integers(1, 4), min_size=2, max_size=5), st.sampled_from("CF"))
def test_folding_undoes_every_unfolding(shape, order):
    tensor = np.arange(np.prod(shape)).reshape(shape, order=order)
    for k in range(len(shape)):
        for d in range(1, len(shape)):
            np.testing.assert_array_equal(fold(unfold(tensor, k, d), k, d, tensor.shape), tensor)


@pytest.mark.parametrize("d", [2, 3])
def test_theorem_1_two_ring_ranks_give_the_rank_of_an_unfolding(d):
    ranks = (2, 3, 2, 4, 3)
    tensor = planted_ring((6, 5, 7, 6, 5), ranks)
    for k in range(5):
        # The theorem's bound is reached by random cores.
        assert np.linalg.matrix_rank(unfold(tensor, k, d)) == ranks[k] * ranks[k - d]


def test_d_and_its_complement_give_the_same_norm():
    tensor = np.random.default_rng(0).normal(size=(2, 3, 4, 3, 5))
    norms = [ring_nuclear_norm(tensor, d, [0.2] * 5) for d in (1, 2, 3, 4)]
    assert norms == pytest.approx(norms[::-1])
    assert norms[0] != pytest.approx(norms[1])


def test_the_norm_of_a_matrix_is_the_sum_of_its_singular_values():
    assert ring_nuclear_norm(np.diag([3.0, -4.0]), 1, [0.25, 0.75]) == pytest.approx(7)


@pytest.mark.parametrize("shape", [(6, 11), (11, 6), (1, 5)])
@pytest.mark.parametrize("threshold", [0.0, 1.0, 3.5, 100.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_shrinkage_matches_a_full_svd(shape, threshold, dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    matrix = (real + 1j * imaginary if dtype is np.complex128 else real).astype(dtype)
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    shrunk = svt(matrix, threshold)
    assert shrunk.dtype == dtype
    np.testing.assert_allclose(
        shrunk, (u * np.maximum(s - threshold, 0)) @ vh, atol=100 * np.finfo(dtype).eps
    )
