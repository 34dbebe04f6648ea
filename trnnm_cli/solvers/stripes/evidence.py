"""Judges whether a picture's lines are uneven, and whether their stripes add or multiply."""

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.differences import Differences, differences, ratio, standardised

SHORTEST = 16  # Fewer lines than this, or shorter ones, are not destriped.
_WIDE_RANGE = 50  # bright over dark; within less, an offset and a gain fit as well as logarithms
_PARTS = 4
_CHANCE = 4.0  # Chance does not reach so many standard errors.
_SCENE_AGREEMENT = 0.3  # Undamaged photos stay a little below this correlation.


def is_striped(second: Differences) -> bool:
    """Tells whether the second differences across the lines correlate between parts far apart along them."""
    if len(shown := np.flatnonzero(second.weight.any(axis=1))) < _PARTS:
        return False
    parts = np.array_split(shown, _PARTS)
    seen = np.array([second.weight[part].any(axis=0) for part in parts])
    patterns = np.array([second.mean(part) for part in parts])
    for pattern, lines in zip(patterns, seen, strict=True):
        limit = 2 * np.median(np.abs(pattern[lines]))  # A few strong lines must not speak for all.
        pattern.clip(-limit, limit, out=pattern)
    energies = patterns**2 @ seen.T
    agreement = ratio(patterns @ patterns.T, np.sqrt(energies * energies.T))[
        np.triu_indices(_PARTS, 2)
    ].mean()
    return bool(agreement > max(_SCENE_AGREEMENT, _CHANCE / seen.any(axis=0).sum() ** 0.5))


def gain_pedestal(samples: Array) -> float | None:
    """Returns what to add before taking logarithms, if the stripes grow with the level over a wide range."""
    steps, levels = np.abs(np.diff(samples, axis=1)), samples[:, 1:]
    if not (moves := steps > 0).any():
        return None
    dark, bright = np.quantile(levels[moves], (0.02, 0.98))
    pedestal = 3 * float(np.median(steps[moves & (levels <= dark)]))  # It bounds the noise near black.
    if dark < -pedestal / 2 or bright < _WIDE_RANGE * (dark + pedestal):
        return None
    standard, centre, unit = standardised(samples)
    second = differences(standard, 2)
    level = second.level * unit + centre
    if not (used := (second.weight > 0) & (level > 0) & (second.value != 0)).any():
        return None
    # In logarithms, where the scene's edges count for little, the slope is 1 for gains and otherwise 0.
    logarithms = np.log([level[used], np.abs(second.value[used])])
    (spread, slope), _ = np.cov(logarithms, aweights=np.sqrt(second.weight[used]), ddof=0)
    return pedestal if slope > spread / 3 else None
