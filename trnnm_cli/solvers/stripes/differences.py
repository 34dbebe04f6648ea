"""Takes differences across the lines, and averages them over short blocks along the lines.

A stripe adds the same difference all along its line, and the scene adds its own. So a difference weighs
more where the scene around it is quiet.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array

BLOCK = 8
"""So many samples along a line are averaged into one difference."""

_TAPS = {1: (-1, 1), 2: (1, -2, 1)}
_TRUST = {1: 0.3, 2: 0.5}  # below 1, since neighbouring blocks and the two orders repeat each other
_QUIETEST = 0.1  # the least variance that the scene is taken to have, in typical steps
_KEPT_BY_MEAN = 0.2  # the share of the scene's variance that is left in a block's mean
_LARGEST = 1e6  # in typical steps; squares of more would drown their neighbours in float32


@dataclass(frozen=True)
class Differences:
    """Holds arrays of (blocks, differences), with the blocks in order along the lines."""

    taps: tuple[int, ...]  # the factors of the neighbouring lines in one difference
    value: Array
    weight: Array  # the inverse of the variance that the scene adds, or 0 where nothing is known
    level: Array  # the scene's brightness
    rest: Array  # what the stripes found so far leave of `value`

    def mean(self, blocks: Array | slice = slice(None)) -> Array:
        return ratio((self.weight * self.value)[blocks].sum(axis=0), self.weight[blocks].sum(axis=0))


def standardised(samples: Array) -> tuple[Array, float, float]:
    """Returns (samples − median) / unit as float32, the median, and the unit: a typical step along a line."""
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
    """Takes first or second differences. `scene` is the best guess so far at the samples without stripes.

    Without a guess, only changes along the lines tell where the scene is quiet, since stripes have none.
    """
    across = np.diff(samples, order)
    guess, trust = samples if scene is None else scene, _TRUST[order] / len(samples)
    level, kept = (guess[..., order:] + guess[..., :-order]) / 2, _KEPT_BY_MEAN * _block(samples)
    if scene is None:
        activity = _local_mean(_along(across) ** 2 + _along(level) ** 2) + 0 * across
        total, value, level = _block_means(activity, across, level)
        return Differences(_TAPS[order], value, trust * total / kept, level, value)
    rest = np.diff(scene, order)
    total, value, rest, level = _block_means(_local_mean(rest**2) + rest**2 / 2, across, rest, level)
    # Shading and upright edges do not average out over a block, so they are measured again on the means.
    lasting = np.abs(ndimage.uniform_filter1d(rest**2, 5))
    return Differences(_TAPS[order], value, trust * total / (kept + total * lasting), level, rest)


def ratio(top: Array, bottom: Array) -> Array:
    """Divides, and gives 0 where `bottom` is not positive."""
    result: Array = np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
    return result


def _block(samples: Array) -> int:
    """Returns the length of a block. Short lines get shorter ones, so that several can be compared."""
    return int(np.clip(samples.shape[1] // BLOCK, 1, BLOCK))


def _block_means(variance: Array, *quantities: Array) -> list[Array]:
    """Returns each block's total weight, and its weighted mean of each quantity. NaN is left out."""
    unknown, starts = np.isnan(variance), np.arange(0, variance.shape[1], _block(variance))

    def sums(values: Array) -> Array:
        values[unknown] = 0
        return (
            np.add.reduceat(values, starts, axis=1).swapaxes(0, 1).reshape(-1, values.shape[2]).astype(float)
        )

    total = sums(weight := 1 / (variance + _QUIETEST))
    return [total, *(ratio(sums(weight * quantity), total) for quantity in quantities)]


def _local_mean(squares: Array) -> Array:
    """Averages over 3 samples of 5 lines, leaving out NaN."""
    known = ~np.isnan(squares)
    counts = 1 if known.all() else ndimage.uniform_filter(known.astype(np.float32), (1, 3, 5)).clip(0.01)
    return np.asarray(np.abs(ndimage.uniform_filter(np.where(known, squares, 0), (1, 3, 5))) / counts)


def _along(values: Array) -> Array:
    """Returns the mean size of the known steps to the previous and the next sample along each line."""
    beyond = np.float32("nan")
    steps = np.abs(np.diff(values, axis=1, prepend=beyond, append=beyond))
    before, after = steps[:, :-1], steps[:, 1:]
    mean: Array = (np.fmin(before, after) + np.fmax(before, after)) / 2
    return mean
