"""The penalty on a group unfolded along its K members: Σ tr(GᵀWG), with W of K×K.

W ∝ (S + σ²I)⁻¹ is the tangent of log det(S + σ²I) at the group's present covariance S.
"""

import numpy as np

from trnnm_cli.frames import Array, Mask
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
    scatter,
    take,
    total,
)
from trnnm_cli.solvers.patch.statistics import Noise, gather_centred, invert, roughness
from trnnm_cli.solvers.penalty import Penalty


def member_penalty(
    samples: Array, missing: Mask, groups: Array, noise: Noise, emphasis: Array, spread: float
) -> Penalty:
    """S is taken over 16×16 pixels around each patch, under a Gaussian window of deviation `spread`,
    from the first channels of `samples` (channels, frames, height, width), each with its `emphasis`.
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
    weights, diagonal = np.empty((count, members, members), np.float32), np.zeros(missing.size, np.float32)
    # Channels count as one frame; so do frames with the same gaps, which differ little for want of data.
    frame_size = samples.size if missing.ndim > 3 or (missing == missing[0]).all() else missing[0].size
    patches = new_shelf(members)
    scratch = patches, new_shelf(members * len(blocks)), new_shelf(members), new_shelf(1)
    _weigh(samples.ravel(), width, groups, blocks, window, *noise, frame_size, scratch, weights, diagonal)
    return Penalty(lambda x, out: _apply(x, width, groups, weights, patches, out), diagonal, missing)


@kernel
def _weigh(
    x: Array,
    width: int,
    groups: Array,
    blocks: Array,
    window: Array,
    noise: float,
    floor: float,
    frame_size: int,
    scratch: tuple[Array, Array, Array, Array],
    weights: Array,
    diagonal: Array,
) -> None:
    patches, windowed, matrix, column = scratch
    members, parts = groups.shape[1], len(blocks)
    for g in range(len(groups)):
        group = groups[g]
        for b in range(parts):
            gather_centred(x, width, group, blocks[b], patches)
            for i in range(members):
                put(windowed, i * parts + b, multiply(take(patches, i), take(window, b)))
        for i in range(0, members, 2):  # two rows at a time halve the loads
            for j in range(i + 2):
                upper, lower = full(0), full(0)
                for b in range(parts):
                    other = take(windowed, j * parts + b)
                    upper = multiply_add(take(windowed, i * parts + b), other, upper)
                    lower = multiply_add(take(windowed, (i + 1) * parts + b), other, lower)
                matrix[i * LANES + j] = matrix[j * LANES + i] = total(upper)
                matrix[(i + 1) * LANES + j] = matrix[j * LANES + i + 1] = total(lower)
        # In a steady shot σ must be below the change between frames, or it would blur what they know.
        unevenness = roughness(x, width, group)
        for j in range(members):
            if group[j] // frame_size != group[0] // frame_size:
                change = matrix[0] + matrix[j * LANES + j] - 2 * matrix[j]
                unevenness = min(unevenness, 2 * max(change, 0))
        scale = invert(matrix, members, noise * noise * (floor + unevenness), column)

        # Making W blind to the mean patch here saves subtracting it in every product.
        sums = full(0)
        for i in range(members):
            sums = multiply_add(take(matrix, i), full(1), sums)
        put(column, 0, sums)
        share = np.float32(1) / total(sums)
        for i in range(members):
            for j in range(members):
                weights[g, i, j] = scale * (matrix[i * LANES + j] - share * column[i] * column[j])
            scatter(diagonal, group[i], width, full(weights[g, i, i]))


@kernel
def _apply(x: Array, width: int, groups: Array, weights: Array, patches: Array, out: Array) -> None:
    members = groups.shape[1]
    for g in range(len(groups)):
        for i in range(members):
            put(patches, i, gather(x, groups[g, i], width))
        for i in range(0, members, 2):
            upper, lower = full(0), full(0)
            for j in range(members):
                patch = take(patches, j)
                upper = multiply_add(full(weights[g, i, j]), patch, upper)
                lower = multiply_add(full(weights[g, i + 1, j]), patch, lower)
            scatter(out, groups[g, i], width, upper)
            scatter(out, groups[g, i + 1], width, lower)
