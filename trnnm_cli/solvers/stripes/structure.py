"""Finds stripes whose structure makes them easier to measure: a few lines, sharp bands, or a period."""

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
    """Returns roughly how far each line stands out from its neighbours from end to end, or 0.

    Less evidence is needed if such lines are `expected`.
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
    blurred: Array = np.maximum(sizes, ndimage.maximum_filter1d(sizes, 3) / 3)  # Optics blur a stripe.
    return blurred


def band_offsets(samples: Array) -> Array:
    """Returns the offsets of broad bands with sharp edges that show from end to end, or zeros."""
    steps = np.nan_to_num(np.diff(samples)).swapaxes(0, 1).reshape(-1, samples.shape[2] - 1)
    steps -= ndimage.median_filter(steps, (1, 5))
    jumps = np.median(steps, axis=0)
    is_clear = np.abs(jumps) > 2 * _CLEAR * np.abs(steps).mean() / len(steps) ** 0.5
    # A scene's edges have passed through a lens, so they spread to the next line.
    is_edge = is_clear & (np.abs(jumps) > 2 * ndimage.convolve1d(np.abs(jumps), [1, 0, 1]))
    is_edge &= np.all(
        [np.median(part, axis=0) * jumps > jumps**2 / 2 for part in np.array_split(steps, 4)], 0
    )
    offsets = np.r_[0, np.cumsum(jumps * is_edge)] * (
        is_edge.sum() >= max(_FEWEST_REPEATS, is_clear.sum() / 2)
    )
    # Faint edges are missed, so the sum drifts.
    return np.asarray(offsets - ndimage.gaussian_filter1d(offsets, len(offsets) / 4))


def period(offsets: Array, positions: Array) -> int | None:
    """Returns after how many lines the offsets repeat, if the Bayesian information criterion favours it."""
    adjacent = np.diff(positions) == 1
    steps, places = np.diff(offsets)[adjacent], positions[1:][adjacent]
    if not steps.any():
        return None
    limit = 3 * np.quantile(np.abs(steps[steps != 0]), 0.9)
    steps, count = steps.clip(-limit, limit), len(steps)

    def cost(length: int) -> float:
        """Returns the criterion. The search over lengths counts as six more parameters."""
        explained = ratio(np.bincount(places % length, steps) ** 2, np.bincount(places % length)).sum()
        return float(
            count * np.log(max(1 - explained / (steps @ steps), 1e-3)) + (length + 6) * np.log(count)
        )

    best = min(range(2, min(count // _FEWEST_REPEATS, _LONGEST_PERIOD) + 1), key=cost, default=None)
    return best if best and cost(best) < 0 else None


def _sparse_offsets(first: Differences) -> tuple[Array, Array]:
    """Returns the fewest offsets that explain the steps between the lines, and their standard errors."""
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
    """Yields the lines around each clear peak that reach a third of it, the strongest peak first."""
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
    """Returns the share of a stripe's length over which both of its edges are visible."""
    peak = run.start + int(np.abs(offsets[run]).argmax())
    steps, measured, shares = np.diff(offsets), first.mean(), []
    for side in (slice(run.start - 1, peak), slice(peak, run.stop)):
        size = steps[side].sum()
        is_round = np.abs(steps[side]).max() < abs(size) / 2  # A pole in the scene has such soft edges.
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
