"""Solves for an offset and a gain on every line, under a Gaussian prior that is learned from the data.

The unknowns are (lines, 2), so offsets and gains alternate. Matrices are stored as their lower bands.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import linalg, optimize

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.differences import Differences

_SPREAD_RANGE = 7.0  # how far the search goes from its start, as a logarithm
_WIDTH_PENALTY = 400.0  # Broad stripes are hard to tell from shading, so they need much evidence.


@dataclass(frozen=True)
class Prior:
    """Holds the standard deviations of the offsets and gains, and their correlations."""

    offset: float
    gain: float
    coupling: float = 0.0
    """The correlation of a line's offset and gain. It is near 1 where stripes fade out towards black."""
    width: float = 0.0
    """The correlation of neighbouring lines."""

    def precision(self, extra: Array) -> tuple[Array, float]:
        """Returns the precision matrix and its log-determinant. `extra` widens the spread of some lines."""
        count, coupling, width = len(extra), self.coupling, self.width
        middle = np.r_[1, np.full(count - 2, 1 + width**2), 1]
        bands = np.zeros((4, 2 * count))
        bands[0] = np.repeat(middle, 2)
        bands[1, ::2] = -coupling * middle
        bands[1, 1:-1:2] = bands[3, :-2:2] = coupling * width
        bands[2, :-2] = -width
        spread = np.hypot([self.offset, self.gain], extra).ravel()
        for distance, band in enumerate(bands):
            band /= spread * np.roll(spread, -distance) * (1 - coupling**2) * (1 - width**2)
        correlations = count * np.log(1 - coupling**2) + 2 * (count - 1) * np.log(1 - width**2)
        return bands, float(-2 * np.log(spread).sum() - correlations)


class Equations:
    """Holds the normal equations for: difference = difference of offsets + level × difference of gains."""

    def __init__(self, evidence: Sequence[Differences], count: int) -> None:
        self._bands, self._target = np.zeros((6, 2 * count)), np.zeros(2 * count)
        for one in evidence:
            moments = [one.weight, one.weight * one.level, one.weight * one.level**2]
            sums = [moment.sum(axis=0) for moment in moments]
            firsts, taps = 2 * np.arange(one.value.shape[1]), product(enumerate(one.taps), (0, 1))
            terms = [(factor, firsts + 2 * tap + power, power) for (tap, factor), power in taps]
            for factor, unknowns, power in terms:
                self._target[unknowns] += factor * (moments[power] * one.value).sum(axis=0)
            for (a, left, p), (b, right, q) in combinations_with_replacement(terms, 2):
                self._bands[right - left, left] += a * b * sums[p + q]
        self._bands[0] *= 1 + 1e-12  # keeps the factorisation from failing by rounding

    def solve(self, prior: Prior, extra: Array, expected: Array) -> Array:
        """Returns the most probable unknowns, if the prior is centred on `expected`."""
        factor = self._factor(prior.precision(extra)[0])
        return expected + self._solved(factor, self._unexplained(expected)).reshape(-1, 2)

    def learn(self, start: Prior, extra: Array, expected: Array) -> Prior:
        """Returns the prior under which the evidence is most probable."""
        target = self._unexplained(expected)

        def prior(x: Array) -> Prior:
            return Prior(start.offset * np.exp(x[0]), start.gain * np.exp(x[1]), np.tanh(x[2]), x[3])

        def fit(x: Array) -> float:
            precision, log_determinant = prior(x).precision(extra)
            factor = self._factor(precision)
            explained = target @ self._solved(factor, target)
            return float(
                2 * np.log(factor[0]).sum() - log_determinant - explained + _WIDTH_PENALTY * x[3] ** 2
            )

        first = fit(np.zeros(4))
        bounds = [(-_SPREAD_RANGE, _SPREAD_RANGE)] * 2 + [(-2.5, 2.5), (0, 0.9)]
        best = optimize.minimize(
            lambda x: (fit(x) - first) / len(extra),
            np.zeros(4),
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-4, "eps": 1e-4, "maxiter": 30},
        )
        return prior(best.x)

    def periodic(self, phases: Array, spread: Prior, rest: Prior, extra: Array) -> Array:
        """Returns the part that lines of one phase share. Its prior is `spread`, and each line's `rest`."""
        period = int(phases.max()) + 1
        basis = np.kron(np.eye(period)[phases], np.eye(2))
        mapped = np.column_stack([self._times(column) for column in basis.T])
        unabsorbed = basis - self._solved(self._factor(rest.precision(extra)[0]), mapped)
        ridge = np.diag(np.tile([spread.offset**-2, spread.gain**-2], period))
        shared = np.linalg.lstsq(mapped.T @ unabsorbed + ridge, unabsorbed.T @ self._target)[0]
        result: Array = shared.reshape(-1, 2)[phases]
        return result

    def _unexplained(self, expected: Array) -> Array:
        return self._target - self._times(expected.ravel())

    def _times(self, vector: Array) -> Array:
        return np.asarray(linalg.blas.dsbmv(len(self._bands) - 1, 1.0, self._bands, vector, lower=1))

    def _factor(self, precision: Array) -> Array:
        bands = self._bands.copy()
        bands[: len(precision)] += precision
        return np.asarray(linalg.cholesky_banded(bands, lower=True, check_finite=False))

    @staticmethod
    def _solved(factor: Array, target: Array) -> Array:
        return np.asarray(linalg.cho_solve_banded((factor, True), target, check_finite=False))
