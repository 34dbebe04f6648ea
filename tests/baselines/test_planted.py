"""Each baseline recovers a tensor of its own model."""

import numpy as np
import pytest
from algorithm1 import algorithm1
from tensor_support import completed, planted_ring, rse, scattered

from trnnm_cli.solvers.baselines.silrtc_tt import defaults


def tucker():
    random = np.random.default_rng(0)
    return np.einsum("abc,ia,jb,kc->ijk", random.normal(size=(2, 2, 2)), *random.normal(size=(3, 20, 2)))


def tubal(tubes):
    """A t-product of tubal rank 2: a matrix product whose entries are convolved circularly."""
    random = np.random.default_rng(0)
    left, right = random.normal(size=(24, 2, *tubes)), random.normal(size=(2, 20, *tubes))
    axes = tuple(range(2, left.ndim))
    return sum(
        np.einsum("ir,rj...->ij...", left[:, :, *shift], np.roll(right, shift, axes))
        for shift in np.ndindex(tubes)
    )


def cp(rank):
    random = np.random.default_rng(0)
    return np.einsum("ir,jr,kr->ijk", *(random.normal(size=(size, rank)) for size in (20, 18, 16)))


@pytest.mark.parametrize(
    ("method", "tensor", "options"),
    [
        ("halrtc", tucker(), {}),
        ("silrtc-tt", planted_ring((8, 8, 8, 8), (2, 3, 2, 1)), {}),
        ("tsvd", tubal((5,)), {}),
        ("tsvd", tubal((3, 4)), {}),
        ("tr-als", planted_ring((6,) * 5, [3] * 5), {"rank": 3}),
        ("trlrf", planted_ring((6,) * 5, [3] * 5), {"rank": 3}),
        ("trlrf", planted_ring((8,) * 4, [2] * 4), {"rank": 2}),
        ("tr-wopt", planted_ring((6,) * 5, [3] * 5), {"rank": 3}),
        ("tr-wopt", planted_ring((8,) * 4, [2] * 4), {"rank": 2}),
        ("tr-als", planted_ring((20, 18, 16, 15), [2] * 4), {"rank": 2}),
    ],
)
def test_recovery(method, tensor, options):
    solution = completed(tensor, scattered(tensor.shape, 0.4), method, **options)
    assert solution.converged
    assert rse(solution.data, tensor) < 1e-2


@pytest.mark.parametrize("rank", [2, 3, 5])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_fbcp_finds_the_rank(rank, noise):
    tensor = cp(rank)
    noisy = tensor + np.random.default_rng(2).normal(0, noise, tensor.shape)
    solution = completed(noisy, scattered(tensor.shape, 0.5), "fbcp")
    assert solution.details["found_rank"] == rank < solution.details["rank"]
    assert rse(solution.data, tensor) < 1e-2


def test_fbcp_recovers_whole_fibres():
    tensor = cp(3)
    solution = completed(tensor, scattered((1, 18, 16), 0.3), "fbcp")
    assert solution.details["found_rank"] == 3
    assert rse(solution.data, tensor) < 1e-2


def test_halrtc_with_a_given_rho_is_admm_on_the_mode_unfoldings():
    tensor = tucker()
    missing = scattered(tensor.shape, 0.4)
    expected, iterations = algorithm1(tensor, missing, d=1, rho=0.1)
    solution = completed(tensor, missing, "halrtc", rho=0.1, init="zero")
    assert solution.iterations == iterations
    np.testing.assert_allclose(solution.data, expected, atol=1e-8)


def test_train_weights_favour_balanced_unfoldings():
    # The unfoldings are 2×60, 6×20 and 24×5.
    assert defaults((2, 3, 4, 5))["alpha"] == pytest.approx([2 / 13, 6 / 13, 5 / 13])
