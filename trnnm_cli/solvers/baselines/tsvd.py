"""The tensor nuclear norm of the t-SVD (Zhang and Aeron, "Exact tensor completion using t-SVD").

It is the sum of the nuclear norms of the frontal slices, after a Fourier transform along every
mode from the third on.
"""

import math

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.solvers.admm import Term
from trnnm_cli.solvers.shrinkage import shrink


def tubal_terms(shape: tuple[int, ...]) -> list[Term]:
    """The norm's one term, weighted so that ADMM shrinks the unnormalised transform by 1/ρ."""
    return [Term(_shrink_fourier_slices, 1 / math.sqrt(math.prod(shape[2:])))]


def _shrink_fourier_slices(tensor: Array, threshold: float) -> Array:
    if tensor.ndim == 2:
        return shrink(tensor, threshold)
    tubes = tuple(range(2, tensor.ndim))
    # The slices that the real transform leaves out are conjugates, and shrink alike.
    spectrum = np.asfortranarray(np.fft.rfftn(tensor, axes=tubes, norm="ortho"))
    for index in np.ndindex(spectrum.shape[2:]):
        spectrum[:, :, *index] = shrink(spectrum[:, :, *index], threshold)
    return np.asfortranarray(np.fft.irfftn(spectrum, tensor.shape[2:], axes=tubes, norm="ortho"))
