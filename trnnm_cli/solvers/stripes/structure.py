"""Stripes with a structure, which can be measured far better than others: a few lines, or a period."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.stripes.differences import Differences, ratio

_WIDEST = 16  # lines; anything broader is taken for a part of the scene
_CLEAR = 3.0  # standard errors that a stripe's strongest line must reach
_PROVEN_SHARE, _LIKELY_SHARE = 0.9, 0.7  # of its length, over which a stripe must show
_PARTS, _LEEWAY = 8, 0.6  # it shows in a part of its length if its size there is off by less than this share
_SLACK = 0.5  # standard errors that are allowed on top
_ENOUGH_PROVEN = 2  # with so many, the picture is known to be striped and likely ones count too
_LONGEST_PERIOD = 128
_FEWEST_REPEATS = 4


def outliers(first: Differences, *, expected: bool = False) -> Array:
    """For each line that stands out from its neighbours all along, roughly by how much; 0 for the others.

    They need less proof where they are `expected`.
    """
    shading = ndimage.median_filter(first.mean(), 7)
    first = replace(first, value=first.value - shading)
    offsets, errors = _sparse_offsets(first)
    runs = list(_runs(offsets, np.abs(offsets) > _CLEAR * errors))
    shares = np.array([_share_shown(first, offsets, run) for run in runs])
    is_known = expected or np.count_nonzero(shares > _PROVEN_SHARE) >= _ENOUGH_PROVEN
    sizes = np.zeros(len(offsets))
    for run, share in zip(runs, shares, strict=True):
        if share > (_LIKELY_SHARE if is_known else _PROVEN_SHARE):
            sizes[run] = np.abs(offsets[run])
    blurred: Array = np.maximum(sizes, ndimage.maximum_filter1d(sizes, 3) / 3)  # as optics do to a stripe
    return blurred


def period(offsets: Array, positions: Array) -> int | None:
    """After how many lines the offsets repeat, if the Bayesian information criterion says that they do."""
    adjacent = np.diff(positions) == 1
    steps, places = np.diff(offsets)[adjacent], positions[1:][adjacent]
    if not steps.any():
        return None
    limit = 3 * np.quantile(np.abs(steps[steps != 0]), 0.9)
    steps, count = steps.clip(-limit, limit), len(steps)

    def cost(length: int) -> float:
        """The search itself counts as a few parameters more."""
        explained = ratio(np.bincount(places % length, steps) ** 2, np.bincount(places % length)).sum()
        return float(
            count * np.log(max(1 - explained / (steps @ steps), 1e-3)) + (length + 6) * np.log(count)
        )

    best = min(range(2, min(count // _FEWEST_REPEATS, _LONGEST_PERIOD) + 1), key=cost, default=None)
    return best if best and cost(best) < 0 else None


def _sparse_offsets(first: Differences) -> tuple[Array, Array]:
    """The fewest offsets that explain the steps between the lines, by reweighting; and their errors."""
    steps, total = first.mean(), first.weight.sum(axis=0)
    usual = 1.48 * np.median(np.abs(steps[total > 0])) if total.any() else 0.0  # as a standard deviation
    weight = total / (1 + total * usual**2)
    diagonal = np.r_[weight, 0] + np.r_[0, weight] + 1e-12
    target = -np.diff(weight * steps, prepend=0, append=0)
    variance = ndimage.maximum_filter1d(np.r_[steps, 0] ** 2, 5)
    for _ in range(12):
        bands = [diagonal * (1 + 1e-9) + 1 / (variance + 1e-9), np.r_[-weight, 0]]
        offsets = linalg.solveh_banded(bands, target, lower=True)
        variance = offsets**2
    return offsets, np.sqrt(2 / diagonal)


def _runs(offsets: Array, clear: Mask) -> Iterator[slice]:
    """Around each clear peak, the strongest first, the lines that reach a third of it."""
    free = np.ones(len(offsets), bool)
    for peak in sorted(np.flatnonzero(clear), key=lambda line: -abs(offsets[line])):
        if free[peak]:
            start, stop = peak, peak + 1
            while start > 0 and offsets[start - 1] / offsets[peak] > 1 / 3:
                start -= 1
            while stop < len(offsets) and offsets[stop] / offsets[peak] > 1 / 3:
                stop += 1
            # At the border a stripe cannot be told from an edge or a frame.
            if free[start:stop].all() and start > 0 and stop < len(offsets) and stop - start <= _WIDEST:
                yield slice(start, stop)
            free[start:stop] = False


def _share_shown(first: Differences, offsets: Array, run: slice) -> float:
    """The share of its length over which both the rise to a stripe's peak and the fall from it show."""
    peak = run.start + int(np.abs(offsets[run]).argmax())
    steps, measured, shares = np.diff(offsets), first.mean(), []
    for side in (slice(run.start - 1, peak), slice(peak, run.stop)):
        size = steps[side].sum()
        is_round = np.abs(steps[side]).max() < abs(size) / 2  # like a pole
        if is_round or abs(measured[side].sum() - size) > abs(size) * _LEEWAY:
            return 0.0
        weight, value = first.weight[:, side].min(axis=1), first.value[:, side].sum(axis=1)
        parts = np.arange(len(weight)) * _PARTS // len(weight)
        total = np.bincount(parts, weight)
        excess = np.abs(ratio(np.bincount(parts, weight * value), total) - size) - abs(size) * _LEEWAY
        shown = excess * np.sqrt(total) < _SLACK
        votes = total / (1 + total * size**2 / _CLEAR**2)  # a part that is too busy to tell has little say
        shares.append(ratio(votes @ shown, votes.sum()))
    return float(min(shares))
