"""Streaks that come and go along their lines, as a Gaussian field whose spectrum is learned from the picture.

The field has one value for each block of each line. It is found by conjugate gradients on its cosine
transform, where the prior is diagonal.
"""

from itertools import product

import numpy as np
from scipy import fft, ndimage

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.differences import BLOCK, Differences, differences, standardised
from trnnm_cli.solvers.stripes.evidence import fades, is_streaked, strength

_SHORTEST = BLOCK**2  # a line must be so long to have whole blocks, and enough of them
_PASSES, _STEPS = 4, 14
_FIRST_LENGTH = 32  # samples; the search starts from streaks about this long
_BROADEST = 0.1  # as a share of the highest frequency across the lines: below it, the scene drowns streaks
_EAGERNESS = 1.7  # makes up for the power that shrinkage hides, so that few passes are enough
_STRETCH = 160
_TILE, _OVERLAP = 1024, 64


def has_streaks(picture: Array, least: float = 0.0, *, fading: bool = False) -> bool:
    """For one (length, lines) picture. Streaks that are weaker than `least` do not count.

    Nor, with `fading`, do lines that are uneven from end to end.
    """
    if len(picture) < _SHORTEST or picture.shape[1] < BLOCK:
        return False
    samples, _, unit = standardised(picture[np.ix_(*map(_sampled, picture.shape))][None])
    second = differences(samples, 2)
    if unit * strength(second) <= least or (fading and not fades(second)):
        return False
    return is_streaked(second, differences(samples.swapaxes(1, 2), 2))


def without_streaks(picture: Array) -> Array:
    """One (length, lines) picture, with the same mean. Large ones go in tiles that fade into each other."""
    change = np.zeros_like(picture)
    for (rows, down), (lines, across) in product(*map(_spans, picture.shape)):
        tile = picture[rows, lines]
        if not np.isnan(tile).all():
            change[rows, lines] += (_tile_without_streaks(tile.astype(float)) - tile) * down[:, None] * across
    result: Array = picture + (change - change.dtype.type(np.nanmean(change, dtype=float)))
    return result


def _sampled(size: int) -> Array:
    """All of a short axis, or four stretches of a long one."""
    if size <= 4 * _STRETCH:
        return np.arange(size)
    starts = np.linspace(0, size - _STRETCH, 4).astype(int)
    indices: Array = np.add.outer(starts, np.arange(_STRETCH)).ravel()
    return indices


def _spans(size: int) -> list[tuple[slice, Array]]:
    """Overlapping parts of an axis, with weights that sum to 1."""
    count = max(-(-(size - _OVERLAP) // _TILE), 1)
    starts = np.linspace(0, size - _OVERLAP, count + 1).astype(int)
    spans, ramp = [], (np.arange(_OVERLAP) + 0.5) / _OVERLAP
    for index in range(count):
        weights = np.ones(starts[index + 1] + _OVERLAP - starts[index])
        if index > 0:
            weights[:_OVERLAP] = ramp
        if index < count - 1:
            weights[-_OVERLAP:] = ramp[::-1]
        spans.append((slice(starts[index], starts[index + 1] + _OVERLAP), weights))
    return spans


def _tile_without_streaks(tile: Array) -> Array:
    # Shadows multiply, so they add to the logarithm. The pedestal keeps the noise near black in bounds.
    pedestal = 0.03 * float(np.nanmean(np.abs(tile)))
    is_shadow = pedestal > 0 and np.nanmin(tile) > -pedestal / 2 and _grows_with_level(tile)
    samples, _, unit = standardised((np.log(tile + pedestal) if is_shadow else tile)[None])
    field = unit * _field(samples).astype(float)
    result: Array = (tile + pedestal) * np.exp(-field) - pedestal if is_shadow else tile - field
    return result


def _grows_with_level(tile: Array) -> bool:
    """Whether the streaks' strength is nearer to being in proportion to the level than to being constant."""
    samples, centre, unit = standardised(tile[np.ix_(*map(_sampled, tile.shape))][None])
    second = differences(samples, 2)
    level = second.level * unit + centre
    used = (second.weight > 0) & (level > 0) & (second.value != 0)
    if not used.any():
        return False
    # In logarithms, where the scene's edges count for little, the slope is 1 for shadows and else 0.
    logarithms = np.log([level[used], np.abs(second.value[used])])
    (spread, slope), _ = np.cov(logarithms, aweights=np.sqrt(second.weight[used]), ddof=0)
    return bool(slope > spread / 3)


def _field(samples: Array) -> Array:
    """(length, lines), for standardised samples of one frame."""
    _, length, count = samples.shape
    blocks, broadest = -(-length // BLOCK), max(round(_BROADEST * count), 1)
    along = np.arange(blocks)[:, None] / (blocks * BLOCK)
    typical = np.mean(np.abs(differences(samples[:, _sampled(length)], 1).value)) ** 2
    power = typical * 2 * _FIRST_LENGTH / BLOCK * np.exp(-((along * _FIRST_LENGTH) ** 2)) * np.ones(count)
    spectrum, field = np.zeros((blocks, count), np.float32), np.zeros((length, count), np.float32)
    for _ in range(_PASSES):
        scene = samples - field
        evidence = [differences(samples, order, scene) for order in (1, 2)]
        variance = _improve(spectrum, np.maximum(power, 1e-9).astype(np.float32), evidence)
        # A step of expectation-maximisation, smoothed, and held level where the scene would take over.
        power = _EAGERNESS * spectrum**2 + variance
        power[:, :broadest] = power[:, 2 * broadest - 1 : broadest - 1 : -1]
        power = ndimage.uniform_filter1d(ndimage.gaussian_filter1d(power, 0.7, axis=0), broadest + 2)
        coarse = fft.idct(spectrum * BLOCK**0.5, norm="ortho")
        field = fft.idct(coarse, n=blocks * BLOCK, axis=0, norm="ortho")[:length]
    return field


def _improve(spectrum: Array, power: Array, evidence: list[Differences]) -> Array:
    """Moves `spectrum` towards the most probable. Returns its variance, as it would be under even weights."""
    first, second = (one.weight.astype(np.float32) for one in evidence)
    response = (2 * np.sin(np.pi / 2 * np.arange(power.shape[1]) / power.shape[1])) ** 2
    variance: Array = power / (1 + power * (first.mean() * response + second.mean() * response**2))
    variance = variance.astype(np.float32)

    def pull(steps: Array, bends: Array) -> Array:
        """The transpose of taking weighted differences, and then the transform."""
        zero = np.float32(0)
        total = np.diff(second * bends, prepend=zero, append=zero) - first * steps
        return np.asarray(fft.dctn(np.diff(total, prepend=zero, append=zero), norm="ortho"))

    def times(vector: Array) -> Array:
        steps = np.diff(fft.idctn(vector, norm="ortho"))
        return pull(steps, np.diff(steps)) + vector / power

    residual = pull(*(one.value.astype(np.float32) for one in evidence)) - times(spectrum)
    direction = variance * residual
    size = float(np.sum(residual * direction))
    for _ in range(_STEPS):
        change = times(direction)
        if not (curvature := float(np.sum(direction * change))) > 0 or not size > 0:
            break
        spectrum += size / curvature * direction
        residual -= size / curvature * change
        step = variance * residual
        size, previous = float(np.sum(residual * step)), size
        direction = step + size / previous * direction
    return variance
