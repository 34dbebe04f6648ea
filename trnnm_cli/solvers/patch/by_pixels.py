"""The penalty on a group's balanced unfolding, rows·columns by members: Σ tr(GWGᵀ), with W of 64×64.

It costs several times the unfolding along the members, and gains from larger groups and a wider search.
"""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.patch.block import LANES, full, multiply, multiply_add, new_shelf, put, scatter, take
from trnnm_cli.solvers.patch.statistics import Noise, gather_centred, invert, roughness
from trnnm_cli.solvers.penalty import Penalty


def pixel_penalty(samples: Array, missing: Mask, groups: Array, noise: Noise) -> Penalty:
    """From one channel's (frames, height, width) samples."""
    width = samples.shape[-1]
    weights = new_shelf(len(groups) * LANES).reshape(len(groups), LANES * LANES)
    patches, diagonal = new_shelf(groups.shape[1]), np.zeros(missing.size, np.float32)
    _weigh(samples.ravel(), width, groups, *noise, patches, new_shelf(1), weights, diagonal)
    return Penalty(lambda x, out: _apply(x, width, groups, weights, patches, out), diagonal, missing)


@kernel
def _weigh(
    x: Array,
    width: int,
    groups: Array,
    noise: float,
    floor: float,
    patches: Array,
    column: Array,
    weights: Array,
    diagonal: Array,
) -> None:
    members = groups.shape[1]
    for g in range(len(groups)):
        group, matrix = groups[g], weights[g]
        gather_centred(x, width, group, 0, patches)
        for pixel in range(LANES):
            row = full(0)
            for i in range(members):
                row = multiply_add(full(patches[i * LANES + pixel]), take(patches, i), row)
            put(matrix, pixel, multiply(row, full(1 / members)))
        scale = invert(matrix, LANES, noise * noise * (floor + roughness(x, width, group)), column)
        for pixel in range(LANES):
            put(matrix, pixel, multiply(take(matrix, pixel), full(scale)))
            column[pixel] = matrix[pixel * LANES + pixel]
        for i in range(members):
            scatter(diagonal, group[i], width, take(column, 0))


@kernel
def _apply(x: Array, width: int, groups: Array, weights: Array, patches: Array, out: Array) -> None:
    for g in range(len(groups)):
        group, matrix = groups[g], weights[g]
        gather_centred(x, width, group, 0, patches)
        for i in range(0, len(group), 2):  # two members at a time halve the loads
            first, second = full(0), full(0)
            for pixel in range(LANES):
                row = take(matrix, pixel)
                first = multiply_add(full(patches[i * LANES + pixel]), row, first)
                second = multiply_add(full(patches[(i + 1) * LANES + pixel]), row, second)
            scatter(out, group[i], width, first)
            scatter(out, group[i + 1], width, second)
