"""Whether there are stripes at all. Each test takes second differences that were weighted without a guess."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.differences import Differences, ratio

SHORTEST = 16
"""Fewer lines than this, or shorter ones, prove nothing."""

_PARTS = 4
_CHANCE = 4.0  # standard errors that chance does not reach
# Each limit lies a little beyond what undamaged photos reach.
_SCENE_AGREEMENT = 0.3
_SCENE_PERSISTENCE = 0.25
_FADED = 0.6  # of the persistence nearby, at half a line's length


def is_striped(second: Differences) -> bool:
    """Whether most lines differ from their neighbours in the same way from end to end."""
    return any(
        _agreement(scale) > max(_SCENE_AGREEMENT, _CHANCE / max(scale.weight.any(axis=0).sum(), 1) ** 0.5)
        for scale in (second, _broad(second))
    )


def is_streaked(second: Differences, crosswise: Differences) -> bool:
    """Whether one picture's lines differ from their neighbours for stretches, as those `crosswise` do not.

    Buildings have long edges both ways, and streaks run one way.
    """
    excess = persistence(second) - max(persistence(crosswise), 0)
    voters = ratio(second.weight.sum() ** 2, np.sum(second.weight**2))
    return bool(excess > max(_SCENE_PERSISTENCE, 2 * _CHANCE / max(float(voters), 1) ** 0.5))


def fades(second: Differences) -> bool:
    """Whether what one picture's lines have in common nearby is mostly gone further along them."""
    return persistence(second, len(second.value) // 2) < _FADED * persistence(second)


def persistence(second: Differences, blocks: int = 2) -> float:
    """From −1 to 1: how often a difference in one picture has the same sign so many blocks further on."""
    votes = np.sign(second.value[blocks:] * second.value[:-blocks])
    votes *= np.minimum(second.weight[blocks:], second.weight[:-blocks])
    return float(ratio(votes.sum(), np.abs(votes).sum()))


def strength(second: Differences) -> float:
    """Roughly how far a line stands out where the scene is quiet."""
    return float(ratio(np.sum(second.weight * np.abs(second.value)), second.weight.sum())) / 2


def is_explained(before: Differences, after: Differences) -> bool:
    """Whether a correction took away the pattern that was seen, or most of it.

    Courses of brick look like stripes from afar, but no offsets and gains fit them and the windows too.
    """
    seen = before.weight.any(axis=0)
    old, new = (np.median(np.abs(state.mean()[seen])) for state in (before, after))
    return bool(new < old / 2) or not is_striped(after)


def _broad(second: Differences) -> Differences:
    """Between every third line, where stripes show that are several lines wide."""
    value = ndimage.convolve1d(second.value, [1, 2, 3, 2, 1])[:, 2::3]
    return replace(second, value=value, weight=ndimage.minimum_filter1d(second.weight, 5)[:, 2::3])


def _agreement(second: Differences) -> float:
    """The correlation of the pattern across the lines, between parts that lie far apart along them."""
    shown = np.flatnonzero(second.weight.any(axis=1))
    if len(shown) < _PARTS:
        return 0.0
    parts = np.array_split(shown, _PARTS)
    seen = np.array([second.weight[part].any(axis=0) for part in parts])
    patterns = np.array([_clipped(second.mean(part), lines) for part, lines in zip(parts, seen, strict=True)])
    energies = patterns**2 @ seen.T
    correlations = ratio(patterns @ patterns.T, np.sqrt(energies * energies.T))
    return float(correlations[np.triu_indices(_PARTS, 2)].mean())


def _clipped(pattern: Array, seen: Array) -> Array:
    """So that a few strong lines do not speak for all."""
    limit = 2 * np.median(np.abs(pattern[seen]))
    return pattern.clip(-limit, limit)
