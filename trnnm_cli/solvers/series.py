"""Predicts each date of a time series from the other dates, by Bayesian regression.

A date is the mean over time, plus a weighted sum of other dates' anomalies, plus a smooth residual. The
weights start from kriging in time, whose covariance decays with the distance in days and returns with the
seasons. They are then fitted to the gradients of the date's known samples, for fine, middle and broad detail
apart, since these persist for different times. Filling and fitting alternate, as in DINEOF (Beckers and Rixen
2003), but no rank has to be chosen, and the residual makes the fill meet the known samples.
"""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import spans
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.smooth import fill_channel

YEAR = 365.25
_SCALES = (1.5, 6.0)  # pixels: the Gaussian widths that part fine, middle and broad detail
_NEIGHBOURS = 16  # dates that each one is predicted from
_DATES_AT_ONCE = 32
_TENSION = 0.3
_CORRELATED = 15  # So many neighbouring gradients count as one independent sample, in the fine detail.
_PRIOR_VARIANCE = 0.1  # of a weight, as a share of the weight that kriging gives
_SAMPLED = 4096  # pixels from which weights are fitted
_MEMORIES, _SEASONS, _NOISES = (1.0, 3.0, 12.0), (0.0, 0.5, 4.0), (0.01, 0.2, 1.0)


@dataclass(frozen=True)
class TimePrior:
    """For each date, the dates that it is predicted from and their weights by kriging."""

    neighbours: list[Array]
    weights: list[Array]

    @classmethod
    def fitted(cls, filled: Array, observed: Mask, days: Array) -> "TimePrior":
        """Chooses the covariance in time that best predicts each `observed` date from the others."""
        seen, stride = np.flatnonzero(observed), _stride(filled)
        anomalies = filled[seen, ::stride, ::stride].reshape(len(seen), -1).astype(float)
        anomalies -= anomalies.mean(0)
        gram = anomalies @ anomalies.T

        def leave_one_out_error(covariance: Array) -> float:
            precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
            residuals = precision / precision.diagonal()[:, None]
            return float(np.vdot(residuals @ gram, residuals))

        candidates = (_covariance(days, *own) for own in product(_MEMORIES, _SEASONS, _NOISES))
        covariance = min(candidates, key=leave_one_out_error)
        neighbours, weights = [], []
        for date, own in enumerate(covariance):
            others = seen[seen != date]
            others = others[np.argsort(-own[others], kind="stable")[:_NEIGHBOURS]]
            neighbours.append(others)
            weights.append(np.linalg.solve(covariance[np.ix_(others, others)], own[others]))
        return cls(neighbours, weights)


def _covariance(days: Array, memory: float, season: float, noise: float) -> Array:
    """`memory` is in usual steps between dates. The other two are variances, beside 1 for what decays."""
    lags = np.abs(days[:, None] - days)
    step = float(np.median(np.diff(np.unique(days)))) if lags.any() else 1.0
    seasonal = np.exp(-8 * np.sin(np.pi * lags / YEAR) ** 2) * (lags.max() > YEAR)
    # The constant makes the weights add up to about 1, since the mean of few dates is no sure level.
    return np.asarray(np.exp(-lags / (memory * step)) + season * seasonal + noise * np.eye(len(days)) + 1)


def first_fill(values: Array, known: Mask) -> Array:
    """Fills a series smoothly in space and time, a few dates at a time so that memory stays low."""
    filled = np.empty_like(values)
    for core in spans(len(values), _DATES_AT_ONCE):
        first = max(core.start - _NEIGHBOURS // 2, 0)
        window = slice(first, core.stop + _NEIGHBOURS // 2)
        filled[core] = fill_channel(values[window], ~known[window])[core.start - first : core.stop - first]
    return filled


def with_smooth_residual(values: Array, known: Mask, predicted: Array) -> Array:
    """Fills one date with its prediction, plus the smooth surface through its residual at known samples."""
    if not known.any():
        return predicted
    return np.where(
        known, values, predicted + fill_channel((values - predicted)[None], ~known[None], _TENSION)[0]
    )


def predicted(filled: Array, known: Mask, prior: TimePrior) -> Array:
    """Predicts each date of a (dates, height, width) tile from the other dates' present fills."""
    stack, count = np.concatenate([filled, filled.sum(0, keepdims=True)]), len(filled)
    result, stride = np.zeros_like(filled), _stride(filled)
    corner = np.s_[..., :-1:stride, :-1:stride]
    steps = np.s_[..., 1::stride, :-1:stride], np.s_[..., :-1:stride, 1::stride]
    usable = np.stack([known[step] & known[corner] for step in steps], 1).reshape(len(known), -1)
    for scale, coarser in pairwise((0.0, *_SCALES, 0.0)):
        detail = stack
        if coarser:
            stack = ndimage.gaussian_filter(
                detail, math.sqrt(coarser**2 - scale**2), axes=(1, 2), mode="nearest", truncate=2.5
            )
            detail -= stack
        gradients = np.stack([detail[step] - detail[corner] for step in steps], 1).reshape(len(detail), -1)
        samples_as_one = max(_CORRELATED * (1 + scale) / stride**2, 1)
        for date, (others, weights) in enumerate(zip(prior.neighbours, prior.weights, strict=True)):
            # The last regressor is the mean of all other dates.
            rows = np.append(others, (-1, date))
            mixing = np.eye(len(others) + 1, len(rows), dtype=np.float32)
            mixing[-1, -2:] = 1 / (count - 1), -1 / (count - 1)
            own = gradients[rows][:, usable[date]]
            fitted = _posterior(mixing @ own, own[-1], np.append(weights, 1 - weights.sum()), samples_as_one)
            result[date] += np.tensordot(fitted.astype(np.float32) @ mixing, detail[rows], 1)
    return result


def _posterior(regressors: Array, target: Array, prior: Array, samples_as_one: float) -> Array:
    """Returns the weights of a ridge regression that is centred on the prior weights."""
    residual = target - prior @ regressors
    noise = float(residual @ residual) / max(len(target), 1) * samples_as_one
    if not noise:
        return prior
    variances = _PRIOR_VARIANCE * (np.abs(prior) + 0.1 * np.abs(prior).mean())
    system = regressors @ regressors.T / noise + np.diag(1 / variances)
    return np.asarray(prior + np.linalg.solve(system, regressors @ residual / noise))


def _stride(filled: Array) -> int:
    return max(math.isqrt(filled[0].size // _SAMPLED), 1)
