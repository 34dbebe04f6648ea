"""Each group's weight matrix: the tangent of log det(S + σ²I) at its present covariance S."""

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.patch.block import (
    LANES,
    SIDE,
    full,
    gather,
    multiply,
    multiply_add,
    new_shelf,
    put,
    subtract,
    take,
    total,
)

GW = 0.75


def weigh(samples: Array, groups: Array, emphasis: Array, spread: float, noise: float, floor: float) -> Array:
    """(groups, members, members) matrices W ∝ (S + σ²I)⁻¹, blind to a group's mean patch.

    S is taken over 16×16 pixels around each patch, under a Gaussian window, in the first channels of
    `samples` (channels, frames, height, width), each weighted by its `emphasis`. σ² is `noise`² times
    the group's variance, to which `floor` is added.
    """
    width = samples.shape[-1]
    quarters = np.array([-SIDE // 2, SIDE // 2])
    layers = np.arange(len(emphasis)) * samples[0].size
    blocks = (layers[:, None, None] + quarters[:, None] * width + quarters).ravel()
    bell = np.exp(-0.5 * ((np.arange(2 * SIDE) - SIDE + 0.5) / spread) ** 2)
    halves = (bell / bell.sum()).reshape(2, SIDE)
    window = new_shelf(len(blocks))
    window[:] = np.sqrt(np.einsum("c,ay,bx->cabyx", emphasis, halves, halves)).ravel()

    count, members = groups.shape
    weights = np.empty((count, members, members), np.float32)
    patches, matrix = new_shelf(members * len(blocks)), new_shelf(members + 1)
    _weigh(samples.ravel(), width, groups, blocks, window, noise, floor, GW, patches, matrix, weights)
    return weights


@kernel
def _weigh(
    x: Array,
    width: int,
    groups: Array,
    blocks: Array,
    window: Array,
    noise: float,
    floor: float,
    gw: float,
    patches: Array,
    matrix: Array,
    weights: Array,
) -> None:
    """`matrix` holds a row in each block, and one spare row."""
    members, parts = groups.shape[1], len(blocks)
    spare = members * LANES
    for g in range(len(groups)):
        for b in range(parts):
            mean = full(0)
            for i in range(members):
                patch = multiply(gather(x, groups[g, i] + blocks[b], width), take(window, b))
                put(patches, i * parts + b, patch)
                mean = multiply_add(patch, full(1 / members), mean)
            for i in range(members):
                put(patches, i * parts + b, subtract(take(patches, i * parts + b), mean))

        variance = floor
        for i in range(0, members, 2):  # two rows at a time halve the loads
            for j in range(i + 2):
                upper, lower = full(0), full(0)
                for b in range(parts):
                    other = take(patches, j * parts + b)
                    upper = multiply_add(take(patches, i * parts + b), other, upper)
                    lower = multiply_add(take(patches, (i + 1) * parts + b), other, lower)
                matrix[i * LANES + j] = matrix[j * LANES + i] = total(upper)
                matrix[(i + 1) * LANES + j] = matrix[j * LANES + i + 1] = total(lower)
        for i in range(members):
            variance += matrix[i * LANES + i] / members
        for i in range(members):
            matrix[i * LANES + i] += noise * noise * variance

        for k in range(members):  # Gauss-Jordan inversion in place; definite, so no pivoting
            for i in range(members):
                matrix[spare + i], matrix[i * LANES + k] = matrix[i * LANES + k], i == k
            pivot_row = multiply(take(matrix, k), full(1 / matrix[spare + k]))
            for i in range(members):
                put(matrix, i, multiply_add(full(-matrix[spare + i]), pivot_row, take(matrix, i)))
            put(matrix, k, pivot_row)

        # Project out the mean patch; slightly favour busy groups, where the errors are.
        sums = full(0)
        for i in range(members):
            sums = multiply_add(take(matrix, i), full(1), sums)
        put(matrix, members, sums)
        share, scale = np.float32(1) / total(sums), np.float32(variance ** (1 - gw))
        for i in range(members):
            for j in range(members):
                weights[g, i, j] = scale * (
                    matrix[i * LANES + j] - share * matrix[spare + i] * matrix[spare + j]
                )
