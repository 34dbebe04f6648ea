"""Gives filled pixels the grain that they lack, by copying fine detail from known pixels nearby."""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated

_BLUR, _BLUR_RADIUS = 1.5, 3  # pixels; grain is what this blur removes
_WINDOW = 21  # pixels on a side of the area in which the grain's strength is measured
_EDGE = 5.0  # times the typical strength; stronger detail belongs to the scene and is not copied
_FAINTEST = 1e-4  # for samples near ±1; it keeps the logarithm finite in flat areas
_turns = np.arange(32)
_SHIFTS = np.rint((6 + _turns / 2) * np.array([np.sin(1 + 2.4 * _turns), np.cos(1 + 2.4 * _turns)])).T
"""A spiral. Neighbouring pixels mostly take the same shift, so coarse grain stays coarse."""


def missing_grain(filled: Array, gaps: Mask, known: Mask, usable: Mask) -> Array:
    """Returns what to add to the `gaps` of a (height, width, channels) picture. It is 0 elsewhere."""
    detail = filled - ndimage.gaussian_filter(filled, _BLUR, axes=(0, 1), radius=_BLUR_RADIUS)
    strength = np.sqrt(np.square(detail).mean(-1))
    donors = known & ~dilated(~usable, _BLUR_RADIUS)
    wanted, present = _typical(strength, donors), _typical(strength, gaps)
    gain = np.sqrt(np.maximum(wanted**2 - present**2, 0)) / (wanted + 1e-12)
    grain, places = np.zeros_like(filled), np.argwhere(gaps)
    for shift in _SHIFTS.astype(int):
        origins = places + shift
        found = ((origins >= 0) & (origins < gaps.shape)).all(1)
        found[found] = donors[*origins[found].T]
        found[found] = strength[*origins[found].T] <= _EDGE * wanted[*places[found].T]
        grain[*places[found].T] = detail[*origins[found].T]
        places = places[~found]
    return np.asarray(gain[..., None] * grain)


def _typical(strength: Array, where: Mask) -> Array:
    """Returns a local mean over the pixels `where`. It is geometric, so that edges count for little."""
    stacked = np.array([np.log(strength + _FAINTEST) * where, where], np.float32)
    logs, counts = ndimage.uniform_filter(stacked, _WINDOW, axes=(1, 2))
    return np.asarray(np.exp(logs / np.maximum(counts, 1e-4)) * (counts > 1e-4))
