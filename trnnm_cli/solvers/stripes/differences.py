"""What a picture says about its stripes: differences across the lines, averaged over short blocks along them.

A stripe adds the same difference all along its line, and the scene adds its own. So a difference counts for
as much as the scene around it is quiet.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array

BLOCK = 8
"""Samples along a line that are averaged into one difference."""

_TAPS = {1: (-1, 1), 2: (1, -2, 1)}
_TRUST = {1: 0.3, 2: 0.5}  # below 1, since neighbouring blocks and the two orders repeat each other
_QUIETEST = 0.1  # the least variance that the scene is taken to have, in typical steps
_KEPT_BY_MEAN = 0.2  # the share of the scene's variance that is left in a block's mean
_LARGEST = 1e6  # in typical steps; squares of more would drown their neighbours in float32


@dataclass(frozen=True)
class Differences:
    """The arrays are (blocks, differences), with the blocks in order along the lines."""

    taps: tuple[tuple[int, Array], ...]
    """Each term's factor, and its line in every difference, from left to right."""
    value: Array
    weight: Array
    """The inverse of the variance that the scene adds; 0 where nothing is known."""
    level: Array
    """How bright the scene is there."""
    rest: Array
    """What the stripes found so far leave of `value`."""

    def mean(self, blocks: Array | slice = slice(None)) -> Array:
        return ratio((self.weight * self.value)[blocks].sum(axis=0), self.weight[blocks].sum(axis=0))


def standardised(samples: Array) -> tuple[Array, float, float]:
    """As float32, less their median and in units of a typical step along the lines; and those two."""
    every = max(samples.size // 2**16, 1) | 1
    known = samples[~np.isnan(samples)][::every].astype(float)
    centre = float(np.median(known)) if known.size else 0.0
    centred = np.subtract(samples, centre, dtype=float, order="C")
    steps = np.abs(np.diff(centred, axis=1).ravel()[::every])
    steps = steps[steps > 0]
    unit = float(np.median(steps) if steps.size else np.abs(known - centre).max(initial=0) / 100) or 1.0
    centred /= unit
    return centred.clip(-_LARGEST, _LARGEST, out=centred).astype(np.float32), centre, unit


def differences(samples: Array, order: int, scene: Array | None = None) -> Differences:
    """Of the first or second order. `scene` is the best guess so far at the samples without stripes.

    Without a guess, only changes along the lines tell where the scene is quiet, so stripes have no say.
    """
    across = np.diff(samples, order)
    lines = np.arange(across.shape[-1])
    taps = tuple((factor, lines + index) for index, factor in enumerate(_TAPS[order]))
    guess = samples if scene is None else scene
    level = (guess[..., order:] + guess[..., :-order]) / 2
    if scene is not None:
        return in_blocks(taps, across, np.diff(scene, order), level)
    activity = _local_mean(_along(across) ** 2 + _along(level) ** 2) + 0 * across
    total, value, level = _block_means(activity, across, level)
    trust = _TRUST[order] / len(samples)
    return Differences(taps, value, trust * total / (_KEPT_BY_MEAN * _block(samples)), level, value)


def in_blocks(taps: tuple[tuple[int, Array], ...], across: Array, rest: Array, level: Array) -> Differences:
    """From a difference at every sample, and the `rest` of it that the stripes found so far leave."""
    squares = rest**2
    total, value, rest, level = _block_means(_local_mean(squares) + squares / 2, across, rest, level)
    # Shading and upright edges do not average out over a block, so they are measured again on the means.
    lasting = np.abs(ndimage.uniform_filter1d(rest**2, 5))
    weight = total / (_KEPT_BY_MEAN * _block(across) + total * lasting)
    return Differences(taps, value, _TRUST[len(taps) - 1] * weight / len(across), level, rest)


def ratio(top: Array, bottom: Array) -> Array:
    """0 where `bottom` is."""
    result: Array = np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
    return result


def _block(samples: Array) -> int:
    """Short lines get shorter blocks, so that there are still several to compare."""
    return int(np.clip(samples.shape[1] // BLOCK, 1, BLOCK))


def _block_means(variance: Array, *quantities: Array) -> list[Array]:
    """Each block's total weight, and its weighted mean of each quantity. NaN in `variance` is left out."""
    (frames, length, count), block = variance.shape, _block(variance)
    unknown, whole = np.isnan(variance), length // block * block
    has_gaps = unknown.any()

    def sums(values: Array) -> Array:
        if has_gaps:
            values[unknown] = 0
        blocks = values[:, :whole].reshape(frames, -1, block, count).sum(axis=2)
        if whole < length:
            blocks = np.concatenate([blocks, values[:, whole:].sum(axis=1, keepdims=True)], axis=1)
        return np.asarray(blocks.swapaxes(0, 1).reshape(-1, count), float)

    weight = 1 / (variance + _QUIETEST)
    total = sums(weight)
    return [total, *(ratio(sums(weight * quantity), total) for quantity in quantities)]


def _local_mean(squares: Array) -> Array:
    """Over 3 samples of 5 lines, but for those that are NaN."""

    def sums(values: Array) -> Array:
        padded = np.pad(values, ((0, 0), (1, 1), (2, 2)), mode="edge")
        rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
        pairs = rows[..., :-1] + rows[..., 1:]
        total: Array = pairs[..., :-3] + pairs[..., 2:-1] + rows[..., 4:]
        return total

    known = ~np.isnan(squares)
    if known.all():
        return sums(squares) / 15
    counts = sums(known.astype(np.float32))
    return sums(np.where(known, squares, 0)) / np.where(counts > 0, counts, np.nan)


def _along(values: Array) -> Array:
    """The mean size of the steps to the samples before and after, or the one that is known."""
    beyond = np.float32("nan")
    steps = np.abs(np.diff(values, axis=1, prepend=beyond, append=beyond))
    before, after = steps[:, :-1], steps[:, 1:]
    mean: Array = (np.fmin(before, after) + np.fmax(before, after)) / 2
    return mean
