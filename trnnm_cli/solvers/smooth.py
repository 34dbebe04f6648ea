"""The smooth fill: the surface of least bending through the known samples.

With L the Laplacian of a frame and T the second difference in time, it minimises
xᵀ[(I + μT)(L² + τL) + λT]x. The couplings μ and λ follow how alike neighbouring frames are.
"""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.descent import minimise, scaling

TENSION = 0.1
"""τ: it keeps wide holes from overshooting."""
_STEPS = 20
_MOST_ALIKE = 0.85  # a higher correlation would slow the descent and add little
_DRIFT = 0.05
_MU = 1.0


def smooth_fill(samples: Array, missing: Mask, tension: float = TENSION) -> Array:
    """A float32 copy of (frames, height, width, channels) samples with the missing ones filled."""
    missing = np.broadcast_to(missing, samples.shape)
    filled = np.empty(samples.shape, np.float32)
    for channel in range(samples.shape[-1]):
        filled[..., channel] = fill_channel(samples[..., channel], missing[..., channel], tension)
    return filled


def fill_channel(samples: Array, missing: Mask, tension: float = TENSION) -> Array:
    """The same for one channel, as (frames, height, width)."""
    values = np.where(missing, 0, samples).astype(np.float32, order="C")
    known = np.ascontiguousarray(~missing, np.float32)
    return _coarse_to_fine(values, known, tension, _likeness(values, known))


def _likeness(values: Array, known: Array) -> float:
    """The correlation of known detail from one frame to the next."""
    if len(values) == 1 or (known == known[0]).all():
        return 0.0  # with the same gaps in every frame, the neighbours know nothing more
    shared = energy = 0.0
    for ahead, behind in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1])):
        detail, valid = values[ahead] - values[behind], known[ahead] * known[behind]
        both = valid[1:] * valid[:-1]
        later, earlier = detail[1:] * both, detail[:-1] * both
        shared += 2 * float(np.vdot(later, earlier))
        energy += float(np.vdot(later, later) + np.vdot(earlier, earlier))
    return min(max(shared / energy, 0.0), _MOST_ALIKE) if energy else _MOST_ALIKE


def _coarse_to_fine(values: Array, known: Array, tension: float, likeness: float, scale: int = 1) -> Array:
    """Starts from the fill at half the size, because descent alone crosses a wide hole slowly."""
    _, height, width = values.shape
    if known.all():
        return values
    if max(height, width) == 1:
        return _interpolate_in_time(values, known)
    count = _pool(known)
    coarse = _pool(values) / np.maximum(count, 1)
    coarse = _coarse_to_fine(coarse, np.minimum(count, 1), tension, likeness, 2 * scale)
    free = 1 - known
    values += free * coarse.repeat(2, 1).repeat(2, 2)[:, :height, :width]

    coupling = _MU * likeness / (1 - likeness) ** 2
    weights = np.array([tension * scale**2, coupling, _DRIFT * likeness * scale**4], np.float32)
    scratch = np.empty((2, height, width), np.float32)
    minimise(values, lambda x, out: _bending(x, weights, scratch, out), scaling(free), _STEPS)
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
