"""An offset and a gain for every line, which hold along its whole length and in every frame."""

from dataclasses import dataclass, replace

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes import structure
from trnnm_cli.solvers.stripes.differences import BLOCK, Differences, differences, ratio, standardised
from trnnm_cli.solvers.stripes.equations import Equations, Prior
from trnnm_cli.solvers.stripes.evidence import SHORTEST, is_explained, is_striped
from trnnm_cli.solvers.stripes.panning import pans

_PASSES = 5
_ENOUGH_SAMPLES = 2**19  # of more, evenly spaced strips are used
_STRIP, _FEWEST_STRIPS = 4 * BLOCK, 8
_NO_STRIPES = Prior(1e-4, 1e-4)
_OUTLIER_SPREAD = np.array([1, 0.2])  # of its offset and its gain, for an outlier of size 1
_SUREST = 2.7  # standard errors: no difference that the stripes leave unexplained counts for more
_WEAKEST_GAIN = 0.2  # dividing by less would bring up only noise


@dataclass(frozen=True)
class Pattern:
    """Each line shows its gain × the scene + its offset."""

    offset: Array
    gain: Array
    period: int | None = None
    is_sparse: bool = False
    """Only a few lines are uneven."""

    def removed_from(self, samples: Array) -> Array:
        result: Array = (samples - self.offset.astype(samples.dtype)) / self.gain.astype(samples.dtype)
        return result


def find_pattern(samples: Array) -> Pattern | None:
    """None where the lines are even. The mean level stays, or that of the good lines if a few are bad."""
    count = samples.shape[2]
    unknown = np.isnan(samples)
    positions = np.flatnonzero(~unknown.all(axis=(0, 1)))  # the neighbours of a dead line become each other's
    if len(positions) < SHORTEST or np.count_nonzero(~unknown.all(axis=(0, 2))) < SHORTEST:
        return None
    used, centre, unit = standardised(_strips(samples)[..., positions])
    fit = _Fit(used, positions)
    if not fit.run():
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


def _strips(samples: Array) -> Array:
    frames, length, count = samples.shape
    rows = np.flatnonzero(~np.isnan(samples).all(axis=(0, 2)))
    strips = max(_ENOUGH_SAMPLES // (frames * count * _STRIP), _FEWEST_STRIPS)
    if strips * _STRIP < len(rows):
        starts = np.linspace(0, len(rows) - _STRIP, strips).astype(int)
        rows = rows[(starts[:, None] + np.arange(_STRIP)).ravel()]
    return samples if len(rows) == length else samples[:, rows]


class _Fit:
    """Reweighted least squares: the better the stripes are known, the clearer it is where the scene is quiet.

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
        """Whether there is something to take away."""
        self._outliers = structure.outliers(self._first)
        if not (self.is_dense or self._outliers.any()):
            return False
        self._iterate()
        return is_explained(self._second, differences(self._scene(self.unknowns), 2))

    def gains(self, unknowns: Array) -> Array:
        return np.maximum(1 + unknowns[:, 1] / self._contrast, _WEAKEST_GAIN)

    def _iterate(self) -> None:
        samples, positions = self._samples, self._positions
        typical = float(np.sqrt(np.mean(self._first.mean() ** 2))) + 0.01
        start = spread = Prior(typical / 2, typical / 6)
        shifts = list(pans(samples, positions))
        for done in range(_PASSES):
            scene = self._scene(self.unknowns)
            evidence = [self._weighed(differences(samples, order, scene)) for order in (1, 2)]
            equations = Equations(evidence, len(positions))
            extra = self._outliers[:, None] * _OUTLIER_SPREAD
            prior = equations.learn(start, extra, self._periodic) if self.is_dense else _NO_STRIPES
            if done and shifts:
                evidence += [self._weighed(pan.differences(samples, scene, positions)) for pan in shifts]
                equations = Equations(evidence, len(positions))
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
        """What the structured parts explain is no evidence for the others."""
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
        """An edge that runs from end to end does not average out, however long the lines are."""
        misfit = ratio((evidence.weight * evidence.rest).sum(axis=0) ** 2, evidence.weight.sum(axis=0))
        weight = evidence.weight / (1 + misfit / _SUREST**2)
        return replace(evidence, weight=weight, level=evidence.level / self._contrast)
