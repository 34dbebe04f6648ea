import numpy as np
import pytest
from algorithm1 import algorithm1
from tensor_support import completed, crop, planted_ring, restored, rows, rse, scattered

from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.solvers.completion import Problem
from trnnm_cli.solvers.ring.trnnm_accelerated import RELAXATION, Term, admm

STRIPES = rows(16, [1, 6, 7, 12])
PRINTED = {"rho": 1e-3, "tol": 1e-5, "init": "zero"}


def by_algorithm1(picture, missing, shape, d, **options):
    tensor, gaps = (
        np.broadcast_to(a, picture.shape)[0].reshape(shape, order="F") for a in (picture, missing)
    )
    result, iterations = algorithm1(tensor, gaps, d, **options)
    return result.reshape(picture.shape[1:], order="F")[None], iterations


@pytest.mark.parametrize(
    ("shape", "d", "alpha"),
    [
        ((4, 4, 4, 4, 3), 2, None),
        ((4, 4, 4, 4, 3), 4, (0.3, 0.1, 0, 0.4, 0.2)),
        ((4, 4, 16, 3), 2, None),
        ((4, 4, 16, 3), 2, (0.1, 0.2, 0.3, 0.4)),
    ],
)
def test_a_given_rho_follows_algorithm_1_step_for_step(shape, d, alpha):
    expected, iterations = by_algorithm1(crop(), STRIPES, shape, d, alpha=alpha, rho=1e-3)
    solution = restored(crop(), STRIPES, shape=shape, d=d, alpha=alpha, **PRINTED)
    assert solution.converged
    assert solution.iterations == iterations > 10
    np.testing.assert_allclose(solution.data, expected, atol=1e-6)


@pytest.mark.parametrize("d", [1, 2])
def test_the_defaults_reach_the_optimum_of_algorithm_1(d):
    optimum, _ = by_algorithm1(crop(), STRIPES, (4, 4, 4, 4, 3), d, rho=1e-3, tol=1e-8)
    for init in ("smooth", "zero"):
        assert rse(restored(crop(), STRIPES, d=d, init=init).data, optimum) < 1e-2, init
        assert rse(restored(crop(), STRIPES, d=d, init=init, tol=1e-5).data, optimum) < 1e-4, init


@pytest.mark.parametrize(("shape", "d"), [((8, 8, 8, 8), 2), ((6, 6, 6, 6, 6), None), ((6, 6, 6, 6, 6), 3)])
def test_a_planted_ring_is_recovered(shape, d):
    tensor, missing = planted_ring(shape, [2] * len(shape)), scattered(shape, 0.5)
    solution = completed(tensor, missing, d=d)
    assert solution.converged and not solution.warnings
    assert solution.data.dtype == np.float64
    assert rse(solution.data, tensor) < 1e-3
    np.testing.assert_array_equal(solution.data[~missing], tensor[~missing])


def test_a_shape_finds_the_ring_in_a_matrix():
    matrix = planted_ring((8,) * 4, [2] * 4).reshape(8, 512, order="F").astype(np.float32)
    solution = completed(matrix, scattered(matrix.shape, 0.5), shape=(8,) * 4)
    assert solution.data.dtype == np.float32
    assert rse(solution.data, matrix) < 1e-3


def test_far_offsets_cost_no_detail():
    picture = crop(32, 32)
    missing = rows(32, [2, 9, 15, 20, 27])
    plain = np.linalg.norm(restored(picture, missing).data - picture)
    for offsets in (1e4, -1e9, np.array([1e6, 0, -3e4])):
        assert np.linalg.norm(restored(picture + offsets, missing).data - offsets - picture) < 1.5 * plain


def test_stopping_early_is_reported():
    solution = restored(crop(), STRIPES, max_iter=2)
    assert (solution.iterations, solution.converged) == (2, False)
    assert "raise --max-iter" in solution.warnings[0]


@pytest.mark.parametrize("rho", [1e-9, 1e4])
def test_a_rho_that_stalls_the_iterate_is_not_called_converged(rho):
    solution = restored(crop(), STRIPES, rho=rho, init="zero")
    assert not solution.converged
    assert "leave --rho out" in solution.warnings[0]


def test_stripes_that_empty_slices_get_a_warning():
    (warning,) = restored(crop(), rows(16, range(0, 16, 2))).warnings
    assert "whole slices" in warning and "--method patch" in warning
    assert restored(crop(64, 64), rows(64, range(1, 64, 7))).warnings == ()


def test_a_fill_that_fades_gets_a_warning():
    picture, missing = crop() + 200, rows(16, [1, 2, 7, 8, 13, 14])
    solution = restored(picture, missing, "silrtc-tt")
    assert solution.data[:, 1].mean() < picture[:, 1].mean() / 2
    assert "far off the level" in solution.warnings[0] and "--method tr-logdet" in solution.warnings[0]


@pytest.mark.parametrize(
    ("tensor", "missing", "options", "error", "message"),
    [
        (np.ones((3, 3)), np.ones((3, 3), bool), {}, InputError, "every entry"),
        (np.full((3, 3), np.inf), np.eye(3, dtype=bool), {}, InputError, "infinite"),
        (np.ones(3), np.arange(3) == 1, {}, UsageError, "two or more modes"),
        (np.ones((3, 3)), np.eye(3, dtype=bool), {"shape": (2, 4)}, UsageError, "8 entries.*has 9"),
    ],
)
def test_unsuitable_tensors_are_refused(tensor, missing, options, error, message):
    with pytest.raises(error, match=message):
        completed(tensor, missing, **options)


def test_a_bright_picture_of_low_contrast_converges():
    # Its thresholds lie below what single precision resolves.
    picture = (crop(64, 64) / 10 + 220).astype(np.float32)
    solution = restored(picture, scattered((1, 64, 64, 1), 0.3))
    assert solution.converged and solution.iterations < 50


def test_a_change_of_rho_leaves_the_multiplier_as_it_is():
    matrix = np.asfortranarray(planted_ring((12, 10), (2, 1)) * 30)
    missing = np.asfortranarray(scattered(matrix.shape, 0.3))
    thresholds = []

    def prox(tensor, threshold):
        thresholds.append(threshold)
        u, s, vt = np.linalg.svd(tensor, full_matrices=False)
        return u * np.maximum(s - threshold, 0) @ vt

    solution = admm(Problem(matrix * ~missing, missing, 0, 12, lambda _: None), [Term(prox, 1.0)])
    assert len(set(thresholds)) > 1
    # Over-relaxed ADMM with an unscaled multiplier, under the same values of ρ.
    x, y = matrix * ~missing, 0
    for rho in 1 / np.array(thresholds):
        m = RELAXATION * prox(x + y / rho, 1 / rho) + (1 - RELAXATION) * x
        x = np.where(missing, m - y / rho, x)
        y = y + rho * (x - m)
    np.testing.assert_allclose(solution.data, x, atol=1e-8)
