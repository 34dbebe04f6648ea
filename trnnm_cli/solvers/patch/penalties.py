"""Builds the quadratic penalties that push each group of patches towards a low rank.

Let G be a group of K patches (its members) less their mean, and S its covariance. The weights
W ∝ (S + σ²I)⁻¹ give the tangent of log det(S + σ²I), a smooth measure of rank. With S between members, the
penalty is Σ tr(GᵀWG) and W is K×K. With S between pixels, it is Σ tr(GWGᵀ) and W is 64×64, which costs
several times as much and gains from larger groups. The kernels store one row of a matrix in each block.
"""

from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.conjugate_gradients import Penalty
from trnnm_cli.solvers.patch.block import LANES, SIDE, full, gather, new_buffer, put, scatter, take, total

_LEAST_NOISE = 2e-5  # of a group's variance, so that float32 can still invert its covariance


class Noise(NamedTuple):
    """Sets σ² = share² · (floor + a group's roughness), which follows the local detail at any scale."""

    share: float
    floor: float


@kernel
def gather_centred(x: Array, width: int, group: Array, offset: int, patches: Array) -> None:
    """Puts the group's blocks at `offset`, less their mean, into `patches`."""
    mean = full(0)
    for i in range(len(group)):
        patch = gather(x, group[i] + offset, width)
        put(patches, i, patch)
        mean += patch * full(1 / len(group))
    for i in range(len(group)):
        put(patches, i, take(patches, i) - mean)


@kernel
def roughness(x: Array, width: int, group: Array) -> float:
    """Returns the mean square of half the Laplacian, over every fourth patch of the group."""
    squares, count = full(0), 0
    for i in range(0, len(group), 4):
        laplacian = gather(x, group[i], width) * full(4)
        for step in (-1, 1, -width, width):
            laplacian = laplacian - gather(x, group[i] + step, width)
        squares += laplacian * laplacian
        count += 4 * LANES
    return float(total(squares) / count)


@kernel
def invert(matrix: Array, size: int, ridge: float, column: Array) -> np.float32:
    """Turns a covariance S into (S + ridge·I)⁻¹ in place, and returns the weight to give its group.

    The weight is the group's standard deviation, since most of the error lies in detailed groups.
    """
    variance = ridge
    for i in range(size):
        variance += matrix[i * LANES + i] / size
    for i in range(size):
        matrix[i * LANES + i] += ridge + _LEAST_NOISE * variance
    for k in range(size):  # Gauss-Jordan; a definite matrix needs no pivoting
        for i in range(size):
            column[i], matrix[i * LANES + k] = matrix[i * LANES + k], i == k
        pivot_row = take(matrix, k) * full(1 / column[k])
        for i in range(size):
            put(matrix, i, take(matrix, i) + full(-column[i]) * pivot_row)
        put(matrix, k, pivot_row)
    return np.float32(np.sqrt(variance))


def member_penalty(
    samples: Array, missing: Mask, groups: Array, noise: Noise, emphasis: Array, window_sigma: float
) -> Penalty:
    """Builds the penalty from the covariance between each group's patches.

    The covariance is taken over 16×16 pixels around each patch, under a Gaussian window of `window_sigma`.
    `samples` is (channels, frames, height, width), and `emphasis` weights its first channels.
    """
    width = samples.shape[-1]
    quarters = np.array([-SIDE // 2, SIDE // 2])
    layers = np.arange(len(emphasis)) * samples[0].size
    blocks = (layers[:, None, None] + quarters[:, None] * width + quarters).ravel()
    bell = np.exp(-0.5 * ((np.arange(2 * SIDE) - SIDE + 0.5) / window_sigma) ** 2)
    halves = (bell / bell.sum()).reshape(2, SIDE)
    window = new_buffer(len(blocks))
    window[:] = np.sqrt(np.einsum("c,ay,bx->cabyx", emphasis, halves, halves)).ravel()

    count, group_size = groups.shape
    weights = np.empty((count, group_size, group_size), np.float32)
    diagonal = np.zeros(missing.size, np.float32)
    # Channels count as one frame. So do frames with the same gaps, whose fills are alike for lack of data.
    frame_size = samples.size if missing.ndim > 3 or (missing == missing[0]).all() else missing[0].size
    patches = new_buffer(group_size)
    scratch = patches, new_buffer(group_size * len(blocks)), new_buffer(group_size), new_buffer(1)
    _weigh_members(
        samples.ravel(), width, groups, blocks, window, *noise, frame_size, scratch, weights, diagonal
    )
    return Penalty(lambda x, out: _apply_members(x, width, groups, weights, patches, out), diagonal, missing)


@kernel
def _weigh_members(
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
    group_size, parts = groups.shape[1], len(blocks)
    for g in range(len(groups)):
        group = groups[g]
        for b in range(parts):
            gather_centred(x, width, group, blocks[b], patches)
            for i in range(group_size):
                put(windowed, i * parts + b, take(patches, i) * take(window, b))
        for i in range(group_size):
            for j in range(i + 1):
                products = full(0)
                for b in range(parts):
                    products += take(windowed, i * parts + b) * take(windowed, j * parts + b)
                matrix[i * LANES + j] = matrix[j * LANES + i] = total(products)
        # In a steady shot σ must be below the change between frames, or it would blur their detail.
        unevenness = roughness(x, width, group)
        for j in range(group_size):
            if group[j] // frame_size != group[0] // frame_size:
                change = matrix[0] + matrix[j * LANES + j] - 2 * matrix[j]
                unevenness = min(unevenness, 2 * max(change, 0))
        scale = invert(matrix, group_size, noise * noise * (floor + unevenness), column)

        # Projecting the mean patch out of W here saves subtracting it in every product.
        sums = full(0)
        for i in range(group_size):
            sums += take(matrix, i)
        put(column, 0, sums)
        share = np.float32(1) / total(sums)
        for i in range(group_size):
            for j in range(group_size):
                weights[g, i, j] = scale * (matrix[i * LANES + j] - share * column[i] * column[j])
            scatter(diagonal, group[i], width, full(weights[g, i, i]))


@kernel
def _apply_members(x: Array, width: int, groups: Array, weights: Array, patches: Array, out: Array) -> None:
    group_size = groups.shape[1]
    for g in range(len(groups)):
        for i in range(group_size):
            put(patches, i, gather(x, groups[g, i], width))
        for i in range(group_size):  # Two sums at once would not fit AVX2's registers.
            mixed = full(0)
            for j in range(group_size):
                mixed += full(weights[g, i, j]) * take(patches, j)
            scatter(out, groups[g, i], width, mixed)


def pixel_penalty(samples: Array, missing: Mask, groups: Array, noise: Noise) -> Penalty:
    """Builds the penalty from the covariance between pixels, for (frames, height, width) samples."""
    width = samples.shape[-1]
    weights = new_buffer(len(groups) * LANES).reshape(len(groups), LANES * LANES)
    patches, diagonal = new_buffer(groups.shape[1]), np.zeros(missing.size, np.float32)
    _weigh_pixels(samples.ravel(), width, groups, *noise, patches, new_buffer(1), weights, diagonal)
    return Penalty(lambda x, out: _apply_pixels(x, width, groups, weights, patches, out), diagonal, missing)


@kernel
def _weigh_pixels(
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
    group_size = groups.shape[1]
    for g in range(len(groups)):
        group, matrix = groups[g], weights[g]
        gather_centred(x, width, group, 0, patches)
        for pixel in range(LANES):
            row = full(0)
            for i in range(group_size):
                row += full(patches[i * LANES + pixel]) * take(patches, i)
            put(matrix, pixel, row * full(1 / group_size))
        scale = invert(matrix, LANES, noise * noise * (floor + roughness(x, width, group)), column)
        for pixel in range(LANES):
            put(matrix, pixel, take(matrix, pixel) * full(scale))
            column[pixel] = matrix[pixel * LANES + pixel]
        for i in range(group_size):
            scatter(diagonal, group[i], width, take(column, 0))


@kernel
def _apply_pixels(x: Array, width: int, groups: Array, weights: Array, patches: Array, out: Array) -> None:
    for g in range(len(groups)):
        group, matrix = groups[g], weights[g]
        gather_centred(x, width, group, 0, patches)
        for i in range(len(group)):
            mixed = full(0)
            for pixel in range(LANES):
                mixed += full(patches[i * LANES + pixel]) * take(matrix, pixel)
            scatter(out, group[i], width, mixed)
