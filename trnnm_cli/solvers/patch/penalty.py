"""The quadratic penalty Σ tr(GᵀWG) over all groups G, and its descent."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.descent import minimise
from trnnm_cli.solvers.patch.block import full, gather, multiply_add, new_shelf, put, scatter, take

_BLUR = np.float32(0.4)  # below 0.5, which keeps the preconditioner definite


class GroupPenalty:
    """The penalty of fixed groups and weights, on arrays of the shape of `missing`."""

    def __init__(self, groups: Array, weights: Array, missing: Mask) -> None:
        self._groups, self._weights, self._width = groups, weights, missing.shape[-1]
        self._patches = new_shelf(groups.shape[1])
        self._scratch = np.zeros((2, missing.size), np.float32)
        diagonal = np.zeros(missing.size, np.float32)
        self._balance = np.zeros_like(diagonal)
        _balance(self._width, groups, weights, missing.ravel(), diagonal, self._balance)

    def lower(self, samples: Array, steps: int) -> None:
        """Moves the missing ones of these contiguous samples towards the penalty's minimum."""
        minimise(samples.ravel(), self._apply, self._precondition, steps)

    def _apply(self, x: Array, out: Array) -> None:
        out.fill(0)
        _apply(x, self._width, self._groups, self._weights, self._patches, out)

    def _precondition(self, x: Array, out: Array) -> None:
        """The penalty acts like a high-pass filter, so a small blur is near its inverse."""
        _scaled_blur(x, self._width, self._balance, self._scratch[0], self._scratch[1], out)


@kernel
def _apply(x: Array, width: int, groups: Array, weights: Array, patches: Array, out: Array) -> None:
    members = groups.shape[1]
    for g in range(len(groups)):
        for i in range(members):
            put(patches, i, gather(x, groups[g, i], width))
        for i in range(0, members, 2):  # two rows at a time halve the loads
            upper, lower = full(0), full(0)
            for j in range(members):
                patch = take(patches, j)
                upper = multiply_add(full(weights[g, i, j]), patch, upper)
                lower = multiply_add(full(weights[g, i + 1, j]), patch, lower)
            scatter(out, groups[g, i], width, upper)
            scatter(out, groups[g, i + 1], width, lower)


@kernel
def _balance(width: int, groups: Array, weights: Array, missing: Mask, diagonal: Array, out: Array) -> None:
    """One over the root of the penalty's diagonal, on the missing samples that some group holds."""
    for g in range(len(groups)):
        for i in range(groups.shape[1]):
            scatter(diagonal, groups[g, i], width, full(weights[g, i, i]))
    for i in range(len(out)):
        out[i] = np.float32(1) / np.sqrt(diagonal[i]) if missing[i] & (diagonal[i] > 0) else np.float32(0)


@kernel
def _scaled_blur(x: Array, width: int, scale: Array, scaled: Array, across: Array, out: Array) -> None:
    for i in range(len(x)):
        scaled[i] = x[i] * scale[i]
    for i in range(len(x) - 2):
        across[i + 1] = scaled[i + 1] + _BLUR * (scaled[i] + scaled[i + 2])
    middle, below, middle_scale, result = across[width:], across[2 * width :], scale[width:], out[width:]
    for i in range(len(below)):
        result[i] = middle_scale[i] * (middle[i] + _BLUR * (across[i] + below[i]))
