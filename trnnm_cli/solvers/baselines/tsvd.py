"""Completes a tensor by minimising the tensor nuclear norm of the t-SVD.

Zhang and Aeron, "Exact tensor completion using t-SVD". That norm is the sum of the nuclear norms of the
frontal slices, after a Fourier transform along every mode from the third on.
"""

import math
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.completion import Problem, Solution, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm import svt
from trnnm_cli.solvers.ring.trnnm_accelerated import Term, admm


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    return {}


def solve(problem: Problem, rho: float | None) -> Solution:
    """Runs ADMM, with the norm weighted so that the unnormalised transform is thresholded by 1/ρ."""
    alpha = 1 / math.sqrt(math.prod(problem.start.shape[2:]))
    if rho is None:
        return admm(problem, [Term(_threshold_fourier_slices, alpha)])
    X, Y = problem.start, np.zeros_like(problem.start)
    for t in range(1, problem.max_iter + 1):
        X_hat, M = X, _threshold_fourier_slices(X + Y / rho, alpha / rho)
        X = np.where(problem.missing, M - Y / rho, X)
        Y += rho * (X - M)
        if problem.has_converged(t, relative(squared_norm(X - X_hat), squared_norm(X_hat))):
            return Solution(X, t, problem.is_near_optimum(X, X_hat, [M], [Y], rho))
    return Solution(X, problem.max_iter, False)


def _threshold_fourier_slices(tensor: Array, threshold: float) -> Array:
    if tensor.ndim == 2:
        return svt(tensor, threshold)
    tubes = tuple(range(2, tensor.ndim))
    # The slices that the real transform leaves out are conjugates, and shrink alike.
    spectrum = np.asfortranarray(np.fft.rfftn(tensor, axes=tubes, norm="ortho"))
    for index in np.ndindex(spectrum.shape[2:]):
        spectrum[:, :, *index] = svt(spectrum[:, :, *index], threshold)
    return np.asfortranarray(np.fft.irfftn(spectrum, tensor.shape[2:], axes=tubes, norm="ortho"))
