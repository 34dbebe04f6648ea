"""Estimates an offset and a gain for every line, which hold along its whole length and in every frame."""

from dataclasses import dataclass, replace

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes import structure
from trnnm_cli.solvers.stripes.differences import BLOCK, Differences, differences, ratio, standardised
from trnnm_cli.solvers.stripes.equations import Equations, Prior
from trnnm_cli.solvers.stripes.evidence import SHORTEST, is_striped

_PASSES = 5
_ENOUGH_SAMPLES = 2**19  # Of more, evenly spaced runs of rows are used.
_RUN, _FEWEST_RUNS = 4 * BLOCK, 6
_NO_STRIPES = Prior(1e-4, 1e-4)
_OUTLIER_SPREAD = np.array([1, 0.2])  # the spreads of offset and gain for an outlier of size 1
_SUREST = 2.7  # An unexplained difference counts for at most so many standard errors.
_WEAKEST_GAIN = 0.2  # Dividing by less would bring up only noise.


@dataclass(frozen=True)
class Pattern:
    """Describes lines that each show their gain × the scene + their offset."""

    offset: Array
    gain: Array
    period: int | None = None
    is_sparse: bool = False  # Only a few lines are uneven.

    def removed_from(self, samples: Array) -> Array:
        return np.asarray((samples - self.offset.astype(samples.dtype)) / self.gain.astype(samples.dtype))


def find_pattern(samples: Array) -> Pattern | None:
    """Returns None if the lines are even. The mean level stays, or the good lines' if few are bad."""
    count, unknown = samples.shape[2], np.isnan(samples)
    rows = np.flatnonzero(~unknown.all(axis=(0, 2)))
    positions = np.flatnonzero(~unknown.all(axis=(0, 1)))  # the neighbours of a dead line become each other's
    if min(len(positions), len(rows)) < SHORTEST:
        return None
    every = max(min(samples.size // _ENOUGH_SAMPLES, len(rows) // (_RUN * _FEWEST_RUNS)), 1)
    rows = rows[np.arange(len(rows)) // _RUN % every == 0]
    used, centre, unit = standardised(samples[:, rows][..., positions])
    fit = _Fit(used, positions)
    if not fit.run():
        fit.unknowns, fit.is_dense, fit.period = np.outer(structure.band_offsets(used), [1, 0]), True, None
    if not fit.unknowns.any():
        return None
    offset, gain = np.zeros(count), np.ones(count)
    gain[positions] = fit.gains(fit.unknowns)
    offset[positions] = unit * fit.unknowns[:, 0] + centre * (1 - gain[positions])
    is_sparse = not (fit.is_dense or fit.period)
    if not is_sparse:
        known = np.count_nonzero(~unknown, axis=(0, 1))
        sums = np.sum(samples, axis=(0, 1), where=~unknown, dtype=float)
        offset += gain * ((sums - known * offset) / gain - sums).sum() / known.sum()
    return Pattern(offset, gain, fit.period, is_sparse)


class _Fit:
    """Fits by reweighted least squares: each estimate of the stripes shows better where the scene is quiet.

    The stripes are the sum of a periodic part, a few outliers and a dense part, and any may be absent.
    """

    def __init__(self, samples: Array, positions: Array) -> None:
        self._samples, self._positions = samples, positions
        self._first, self._second = differences(samples, 1), differences(samples, 2)
        # A gain counts as the offset that it makes at this distance from the median level.
        levels = self._first.level[self._first.weight > 0]
        self._contrast = max(float(levels.std()) if levels.size else 0.0, 1.0)
        self.unknowns = self._periodic = self._structured = np.zeros((len(positions), 2))
        self._outliers = np.zeros(len(positions))
        self.is_dense = is_striped(self._second)
        self.period: int | None = None

    def run(self) -> bool:
        """Fits the stripes, and tells whether there are any."""
        self._outliers = structure.outliers(self._first)
        if not (self.is_dense or self._outliers.any()):
            return False
        self._iterate()
        # Courses of brick look like stripes, but no offsets and gains fit both them and the windows.
        after, seen = differences(self._scene(self.unknowns), 2), self._second.weight.any(axis=0)
        old, new = (np.median(np.abs(one.mean()[seen])) for one in (self._second, after))
        return bool(new < old / 2) or not is_striped(after)

    def gains(self, unknowns: Array) -> Array:
        return np.maximum(1 + unknowns[:, 1] / self._contrast, _WEAKEST_GAIN)

    def _iterate(self) -> None:
        samples, positions = self._samples, self._positions
        typical = float(np.sqrt(np.mean(self._first.mean() ** 2))) + 0.01
        start = spread = Prior(typical / 2, typical / 6)
        for done in range(_PASSES):
            scene = self._scene(self.unknowns)
            evidence = [self._weighed(differences(samples, order, scene)) for order in (1, 2)]
            equations = Equations(evidence, len(positions))
            extra = self._outliers[:, None] * _OUTLIER_SPREAD
            prior = equations.learn(start, extra, self._periodic) if self.is_dense else _NO_STRIPES
            if done == 1 and self.is_dense:
                self.period, spread = structure.period(self.unknowns[:, 0], positions), prior
            if self.period:
                self._periodic = equations.periodic(positions % self.period, spread, prior, extra)
            solved = equations.solve(prior, extra, self._periodic)
            self._structured = np.where(extra > 0, solved, self._periodic)
            self.unknowns = solved if self.is_dense else self._structured
            if done < _PASSES - 1:
                self._reconsider()

    def _reconsider(self) -> None:
        """Looks for outliers and a dense part again, in what the period and the known outliers leave."""
        if self.period:
            self._outliers = structure.outliers(differences(self._scene(self._periodic), 1))
        elif self._outliers.any():  # faint lines come to light once their strong neighbours are gone
            more = structure.outliers(
                differences(self._scene(self._structured), 1), expected=not self.is_dense
            )
            self._outliers = np.maximum(self._outliers, more)
        if self._structured.any():
            self.is_dense = is_striped(differences(self._scene(self._structured), 2))

    def _scene(self, unknowns: Array) -> Array:
        return Pattern(unknowns[:, 0], self.gains(unknowns)).removed_from(self._samples)

    def _weighed(self, evidence: Differences) -> Differences:
        """Lowers the weight of edges that run from end to end, since they do not average out."""
        misfit = ratio((evidence.weight * evidence.rest).sum(axis=0) ** 2, evidence.weight.sum(axis=0))
        weight = evidence.weight / (1 + misfit / _SUREST**2)
        return replace(evidence, weight=weight, level=evidence.level / self._contrast)
