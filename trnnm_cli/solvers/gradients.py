"""Fills a picture so that its gradients have low rank, which suits façades, grids and similar patterns.

The penalty is log det(GGᵀ + σ²I) for G the horizontal and the vertical differences, each unfolded by
rows and by columns. As in the patch method, each round minimises its tangent.
"""

import numpy as np
import scipy  # It loads `linalg` on first use, which most runs never make.

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.conjugate_gradients import Operator, Penalty

_NOISE = (5.0, 0.3)  # σ² in the first and the last round, as a share of the mean eigenvalue
_CG_ITERATIONS = 11
ROUNDS = 12  # enough to converge


def fill_by_gradients(start: Array, missing: Mask, rounds: int) -> Array:
    """Improves on a first fill of one (1, height, width, channels) float32 picture."""
    layers = np.moveaxis(start[0], -1, 0).copy()
    masks = np.moveaxis(np.broadcast_to(missing, start.shape)[0], -1, 0)
    # The channels share their weights, so only their mean has to go through every round.
    first_guide, guide = layers.mean(0), layers.mean(0)
    for noise in np.geomspace(*_NOISE, rounds)[:-1]:
        Penalty(*_tangent_at(guide, noise), masks.any(0)).minimise(guide, _CG_ITERATIONS)
    tangent = _tangent_at(guide, _NOISE[-1])
    for layer, unknown in zip(layers, masks, strict=True):
        layer += unknown * (guide - first_guide)
        Penalty(*tangent, unknown).minimise(layer, _CG_ITERATIONS)
    filled: Array = np.moveaxis(layers, 0, -1)[None]
    return filled


def _tangent_at(picture: Array, noise: float) -> tuple[Operator, Array]:
    """Returns the quadratic penalty that touches the true one at this picture, and its diagonal."""
    rows, row_differences = _weights(picture, noise)
    columns, column_differences = _weights(picture.T, noise)

    def add_product(flat: Array, flat_out: Array) -> None:
        x, out = flat.reshape(picture.shape), flat_out.reshape(picture.shape)
        out += rows @ _undiff(np.diff(x).T).T
        out += _undiff(np.diff(x, axis=0)) @ columns
        out += row_differences @ x
        out += x @ column_differences

    diagonal = np.add.outer(
        (2 * rows + row_differences).diagonal(), (2 * columns + column_differences).diagonal()
    )
    return add_product, diagonal.ravel()


def _weights(picture: Array, noise: float) -> tuple[Array, Array]:
    """Returns the weights between rows: W for differences along the rows, and Dᵀ·W·D for those across."""
    along, across = (_inverse_gram(np.diff(picture, axis=axis), noise) for axis in (1, 0))
    return along, _undiff(_undiff(across).T)


def _inverse_gram(matrix: Array, noise: float) -> Array:
    gram = matrix @ matrix.T
    gram[np.diag_indices_from(gram)] += noise * gram.trace() / max(len(gram), 1) + 1e-9
    inverse: Array = scipy.linalg.inv(gram, assume_a="pos", check_finite=False) if len(gram) else gram
    return inverse


def _undiff(differences: Array) -> Array:
    """Applies Dᵀ, where D takes differences down the first axis."""
    result = np.zeros_like(differences, shape=(len(differences) + 1, differences.shape[1]))
    result[1:] = differences
    result[:-1] -= differences
    return result
