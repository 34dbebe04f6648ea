"""Models the standard error of each filled sample, up to a factor that a hold-out then sets.

The error grows with the curvature of the known samples nearby, with the slope of the fill, and with the depth
of the gap. In a clip it also grows with the fill's distance from a smooth one, which shows where other frames
had to be moved into place. Deep inside a wide hole it approaches the spread of the samples around the hole.
The exponents were fitted to the errors on other photos and clips than those of the benchmarks.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Gaps, Mask, distinct
from trnnm_cli.core.morphology import dilated
from trnnm_cli.restore.holdout import difficulty
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.solvers.smooth import fill_channel, smooth_fill

_MARGIN = 16  # pixels round the gaps that the model looks at
_STILL_FACTOR, _CLIP_FACTOR, _HOLE_FACTOR = 0.45, 1.3, 1.2
_SLOPE, _DEPTH, _MOTION = 0.25, 0.5, 0.64  # exponents
_ROUNDING = 12**-0.5  # the standard error of rounding to a whole number
_FEW = 20  # hidden samples
_LEAST = 1e-4  # of the samples' range; even a flat area is not known exactly


def relative_errors(filled: Array, missing: Mask, excluded: Mask) -> Array:
    """Returns float32 errors in the shape of (frames, height, width, channels) samples, and 0 where known."""
    errors = np.zeros(filled.shape, np.float32)
    if not distinct(missing).any():
        return errors
    # Only the rows and columns near gaps are taken. Their margins keep unrelated parts apart.
    rows, columns = (
        np.flatnonzero(dilated(np.broadcast_to(distinct(missing).any(others), length), _MARGIN, (0,)))
        for others, length in zip(((0, 2, 3), (0, 1, 3)), filled.shape[1:3], strict=True)
    )
    near = np.s_[:, rows[:, None], columns]
    samples, gaps, left = (np.ascontiguousarray(each[near]) for each in (filled, missing, excluded))
    scale = Scale.of(samples, left)
    with np.errstate(over="ignore"):  # Doubles may be too large for float32.
        errors[near] = scale.unit * gaps * _modelled(scale.apply(samples, left), gaps | left, left)
    return errors


def final_errors(
    errors: Array, missing: Mask, filled: Gaps, plane: Array, plain: Array, scale: float
) -> Array:
    """Completes a frame's errors, and converts them to physical units.

    `missing` marks the gaps as they were found, and `filled` has them as the tiles saw them. `plain` is the
    restored `plane` as it was before it got any texture.
    """
    excluded = np.broadcast_to(filled.excluded[0], plane.shape)
    if (coarse := missing & ~filled.missing[0] & ~excluded).any():
        # Deep inside a block's hole, the fill is no better than the mean of the samples around it.
        errors = np.where(coarse, np.ma.array(plane, mask=excluded).std((0, 1)).filled(0), errors)
    if plane is not plain:  # Texture is independent of the truth, so the squares add up.
        departure = np.where(missing & ~excluded, plane.astype(np.float32) - plain, 0)
        errors = np.sqrt(errors**2 + ndimage.uniform_filter(departure**2, 5, axes=(0, 1)).clip(0))
    errors = np.hypot(errors, _ROUNDING * (plane.dtype.kind != "f")) * abs(scale)
    return np.asarray(errors.clip(np.finfo(np.float32).tiny, np.finfo(np.float32).max), np.float32)


def calibration(ratios: Array) -> float:
    """Returns the factor that puts 95% of these ratios of errors to modelled errors within two.

    Few ratios say little, so the factor then stays nearer to 1.
    """
    if not len(ratios):
        return 1.0
    return float(max(np.quantile(ratios, 0.95) / 2, 0.01) ** (len(ratios) / (len(ratios) + _FEW)))


def _modelled(samples: Array, unknown: Mask, excluded: Mask) -> Array:
    usable = ~ndimage.maximum_filter(
        excluded, 3, axes=(1, 2)
    )  # The step to an excluded sample means nothing.
    known = (usable & ~unknown).astype(np.float32)
    bending = [np.abs(ndimage.laplace(samples, axes=(axis,))) * known for axis in (1, 2)]
    # Channels are rough in the same places, but not equally so.
    gains = sum(each.sum((0, 1, 2)) for each in bending) / known.sum((0, 1, 2)).clip(1) + _LEAST
    # A fill is as good as the smoother of the directions in which it has known neighbours.
    weights = known.mean(3)
    nearness = [ndimage.gaussian_filter1d(weights, 1.5, axis) + 0.02 for axis in (1, 2)]
    along = [local_mean((each / gains).mean(3), weights, 2) + 0.01 for each in bending]
    curvature = (sum(nearness) / (nearness[0] / along[0] + nearness[1] / along[1]))[..., None]
    steps = sum(np.square(np.gradient(samples, axis=axis)) for axis in (1, 2) if samples.shape[axis] > 1)
    slope = np.sqrt(_blurred((steps * usable / gains**2).mean(3, keepdims=True), 1)) + 0.1 * curvature
    errors = _STILL_FACTOR * gains * curvature ** (1 - _SLOPE) * slope**_SLOPE * difficulty(unknown) ** _DEPTH
    if len(samples) > 1:
        moved = np.square((samples - smooth_fill(samples, unknown)) / gains) * (unknown & ~excluded)
        moved = gains * np.sqrt(_blurred(moved.mean(3, keepdims=True), 1)) + 0.1 * errors
        errors = _CLIP_FACTOR * errors ** (1 - _MOTION) * moved**_MOTION
    deep = _blurred(np.asarray(unknown.all((0, 3), keepdims=True), np.float32), 4) ** 4
    if deep.max() > 0.1:
        grey = (samples / gains).mean(3)
        variation = np.square(grey - local_mean(grey * weights, weights, 8))
        spread = np.sqrt(local_mean(variation * weights, weights, 8))[..., None]
        errors += deep * (_HOLE_FACTOR * gains * spread - errors)
    return np.asarray(np.maximum(errors, _LEAST))


def local_mean(sums: Array, weights: Array, width: float) -> Array:
    """Averages (frames, height, width) values, given times their weights, and continues that into holes."""
    sums, weights = _blurred(sums, width), _blurred(weights, width)
    is_far = weights < 0.02
    means = sums / weights.clip(0.02)
    if is_far.any() and not is_far.all():
        means = fill_channel(means, is_far, tension=10, iterations=4).clip(means[~is_far].min(), means.max())
    return np.asarray(means)


def _blurred(values: Array, width: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(values, width, axes=(1, 2), truncate=2.5))
