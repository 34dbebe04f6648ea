"""Singular value shrinkage, the proximal operator of the nuclear norm."""

import numpy as np
from scipy.linalg import eigh

from trnnm_cli.frames import Array


def left_singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """The singular values, largest first, and their left vectors as columns.

    A wide matrix goes through its Gram matrix, which is several times quicker than an SVD but blurs
    the values below √eps of the largest.
    """
    if matrix.shape[0] > matrix.shape[1]:
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return values, vectors
    # NumPy's eigh would work in double precision whatever it is given.
    squares, vectors = eigh(matrix @ matrix.conj().T, driver="evd", overwrite_a=True, check_finite=False)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]


def shrink(matrix: Array, threshold: float) -> Array:
    """U max(S − threshold, 0) Vᴴ, where U S Vᴴ is the SVD of a real or complex matrix."""
    if matrix.shape[0] > matrix.shape[1]:
        return shrink(matrix.T, threshold).T
    values, vectors = left_singular_pairs(matrix)
    kept = values > np.float64(threshold)
    basis = vectors[:, kept]
    scaled = basis * (1 - np.float64(threshold) / values[kept]).astype(values.dtype)
    # The result keeps the matrix's memory order, so that folding it costs no extra copy.
    shrunk = np.empty_like(matrix)
    if 2 * basis.shape[1] < len(matrix):
        np.matmul(scaled, basis.conj().T @ matrix, out=shrunk)
    else:
        np.matmul(scaled @ basis.conj().T, matrix, out=shrunk)
    return shrunk
