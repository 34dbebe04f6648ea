"""Fills gaps with the surface of least bending through the known samples.

With L the Laplacian of a frame and T the second difference in time, it minimises
xᵀ[(I + μT)(L² + τL) + λT]x. The couplings μ and λ follow how alike neighbouring frames are.
"""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.conjugate_gradients import conjugate_gradients, scaling

TENSION = 0.1  # τ, which keeps wide holes from overshooting
_CG_ITERATIONS = 20
_CORRELATIONS = (0.2, 0.85)  # beyond these the couplings would slow the descent and add little


def smooth_fill(
    samples: Array, missing: Mask, tension: float = TENSION, iterations: int = _CG_ITERATIONS
) -> Array:
    """Returns a float32 copy of (frames, height, width, channels) samples with the missing ones filled."""
    missing = np.broadcast_to(missing, samples.shape)
    filled = np.empty(samples.shape, np.float32)
    for channel in range(samples.shape[-1]):
        filled[..., channel] = fill_channel(samples[..., channel], missing[..., channel], tension, iterations)
    return filled


def fill_channel(
    samples: Array, missing: Mask, tension: float = TENSION, iterations: int = _CG_ITERATIONS
) -> Array:
    """Does what `smooth_fill` does, for one channel of (frames, height, width)."""
    filled = np.where(missing, 0, samples).astype(np.float32, order="C")
    if not missing.any():
        return filled
    near, weights = _near(missing), np.array([tension, *_couplings(filled, ~missing)], np.float32)
    values, known = np.ascontiguousarray(filled[near]), np.ascontiguousarray(~missing[near], np.float32)
    filled[near] = _coarse_to_fine(values, known, weights, iterations)
    return filled


def _near(missing: Mask) -> tuple[slice, ...]:
    """Returns a box round the gaps that is wide enough for the coarse levels. Nothing beyond it matters."""
    lines = np.flatnonzero(missing.any((0, 2))), np.flatnonzero(missing.any((0, 1)))
    margin = 2 * min(hit[-1] - hit[0] + 1 for hit in lines)
    return slice(None), *(slice(max(hit[0] - margin, 0), hit[-1] + 1 + margin) for hit in lines)


def _couplings(values: Array, known: Mask) -> tuple[float, float]:
    """Estimates μ and λ from the known samples."""
    if (known == known[0]).all():
        return 0.0, 0.0  # with the same gaps in every frame, the neighbours know nothing more
    least, most = _CORRELATIONS
    # Detail that persists can be taken from other frames.
    lasting = [_correlation(values, known, axis, 0) for axis in (1, 2)]
    persistence = np.clip(np.mean([value for value in lasting if value is not None] or most), 0, most)
    # A change between frames can be spread into a gap only as far as it is smooth.
    smooth = [_correlation(values, known, 0, axis) for axis in (1, 2)]
    smoothness = max(min((value for value in smooth if value is not None), default=least), least)
    coupling = persistence / (1 - persistence) ** 2
    return coupling, 1e-3 + coupling * ((1 - smoothness) / smoothness) ** 2


def _correlation(values: Array, known: Mask, step_axis: int, lag_axis: int) -> float | None:
    """Correlates known differences along `step_axis` with the next along `lag_axis`, if there are any."""

    def pair(array: Array, axis: int) -> tuple[Array, Array]:
        before = (slice(None),) * axis
        return array[(*before, slice(1, None))], array[(*before, slice(-1))]

    valid = np.multiply(*pair(np.multiply(*pair(known, step_axis)), lag_axis))
    first, second = (
        differences * valid for differences in pair(np.subtract(*pair(values, step_axis)), lag_axis)
    )
    squared_norm = float(np.vdot(first, first) + np.vdot(second, second))
    return 2 * float(np.vdot(first, second)) / squared_norm if squared_norm else None


def _coarse_to_fine(values: Array, known: Array, weights: Array, iterations: int) -> Array:
    """Starts from the fill at half the size, because descent alone crosses a wide hole slowly."""
    _, height, width = values.shape
    if known.all():
        return values
    if max(height, width) == 1:
        return _interpolate_in_time(values, known)
    count = _pool(known)
    halved = weights * np.array([4, 1, 16], np.float32)  # the same penalty in pixels twice as large
    coarse = _coarse_to_fine(
        _pool(values) / np.maximum(count, 1), np.minimum(count, 1), halved.clip(0, 1e4), iterations
    )
    free = 1 - known
    values += free * coarse.repeat(2, 1).repeat(2, 2)[:, :height, :width]
    scratch = np.empty((2, height, width), np.float32)
    conjugate_gradients(values, lambda x, out: _bending(x, weights, scratch, out), scaling(free), iterations)
    return values


def _interpolate_in_time(values: Array, known: Array) -> Array:
    seen = np.flatnonzero(known)
    if len(seen):
        values[:, 0, 0] = np.interp(np.arange(len(values)), seen, values[seen, 0, 0])
    return values


def _pool(values: Array) -> Array:
    """Sums over blocks of 2×2 pixels."""
    rows = values[:, ::2].copy()
    rows[:, : values.shape[1] // 2] += values[:, 1::2]
    pooled = rows[:, :, ::2].copy()
    pooled[:, :, : values.shape[2] // 2] += rows[:, :, 1::2]
    return pooled


@kernel
def _laplacian(x: Array, shift: np.float32, out: Array) -> None:
    """(L + shift)·x for one frame, with mirrored borders."""
    height, width = x.shape
    centre = np.float32(4) + shift
    for y in range(height):
        above, row, below, result = x[max(y - 1, 0)], x[y], x[min(y + 1, height - 1)], out[y]
        for i in range(width - 2):
            result[i + 1] = centre * row[i + 1] - above[i + 1] - below[i + 1] - row[i] - row[i + 2]
        for i in (0, width - 1):
            result[i] = (
                centre * row[i] - above[i] - below[i] - row[max(i - 1, 0)] - row[min(i + 1, width - 1)]
            )


@kernel
def _bending(x: Array, weights: Array, scratch: Array, out: Array) -> None:
    tension, coupling, drift = weights[0], weights[1], weights[2]
    frames, height, width = x.shape
    mixed, curvature = scratch[0], scratch[1]
    for t in range(frames):
        if drift == 0:
            _laplacian(x[t], np.float32(0), curvature)
            _laplacian(curvature, tension, out[t])
            continue
        before, now, after, result = x[max(t - 1, 0)], x[t], x[min(t + 1, frames - 1)], out[t]
        for y in range(height):
            for i in range(width):
                mixed[y, i] = now[y, i] + coupling * (now[y, i] - before[y, i] + now[y, i] - after[y, i])
        _laplacian(mixed, np.float32(0), curvature)
        _laplacian(curvature, tension, result)
        for y in range(height):
            for i in range(width):
                result[y, i] += drift * (now[y, i] - before[y, i] + now[y, i] - after[y, i])
