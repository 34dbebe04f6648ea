"""Fills all bands at once, where their gaps differ.

The patch groups' penalty acts on the leading principal components, which have the edges. A Gaussian model
across bands, with a covariance for each range of spatial frequency, ties the other components to them.
"""

from collections.abc import Iterator

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.conjugate_gradients import Penalty, conjugate_gradients
from trnnm_cli.solvers.patch.components import Components
from trnnm_cli.solvers.patch.schedule import Schedule
from trnnm_cli.solvers.spectra import Frequencies, fill_from_bands, with_ridge

_GROUPED = 8  # leading components that the groups hold
_SPATIAL = 40  # leading components that vary with frequency; the rest are taken for white noise
_GROUPS_SHARE = 0.5  # of those components' penalty; the rest is the Gaussian's
_OLD_ERROR, _NEW_ERROR = 0.2, 0.5  # weights of the last round's error covariance, and of this round's


def solve_jointly(samples: Array, missing: Mask, schedule: Schedule) -> Iterator[None]:
    """Refills (bands, frames, height, width) samples in place, and yields after each round."""
    error_cov = fill_from_bands(samples, missing)
    frequencies, anywhere, blank = Frequencies(samples.shape[1:]), np.any(missing, 0), np.all(missing, 0)
    for iteration, (sizes, share) in enumerate(schedule.each_round()):
        components = Components(samples, np.ones_like(anywhere))
        groups = sizes.groups(components.values[: components.strong], anywhere, iteration)
        penalty = _JointPenalty(components, frequencies, error_cov)
        settings = (anywhere, groups, share, sizes.window_sigma)
        penalty.add_groups(slice(components.strong), components.strong_penalty(*settings))
        if len(samples) > components.strong:
            penalty.add_groups(slice(components.strong, _GROUPED), components.weak_penalty(*settings))
        variances = penalty.minimise(samples, missing, blank, sizes.cg_iterations * 3 // 2)
        error_cov = _OLD_ERROR * error_cov + _NEW_ERROR * np.diag(variances)
        yield


class _JointPenalty:
    """The sum of the Gaussian's and the groups' penalties on the principal components.

    Filled samples vary less than true ones, so the covariance of their errors, `error_cov`, is added to each.
    """

    def __init__(self, components: Components, frequencies: Frequencies, error_cov: Array) -> None:
        self._values, self._axes, self._frequencies = components.values, components.axes, frequencies
        self._error_cov = self._axes.T @ error_cov @ self._axes
        self._sectors: list[tuple[slice, Array]] = []
        self._grouped: list[tuple[slice, Penalty, Array]] = []
        self._mean_precision = np.zeros_like(error_cov)  # the Gaussian's, between one pixel's components
        leading, spatial = np.s_[:_GROUPED, :_GROUPED], np.s_[:_SPATIAL, :_SPATIAL]
        for span, covariance in frequencies.covariances(self._values[:_SPATIAL]):
            covariance = with_ridge(covariance + self._error_cov[spatial])
            precision = np.linalg.inv(covariance)
            precision[leading] -= _GROUPS_SHARE * np.linalg.inv(covariance[leading])
            self._sectors.append((span, precision.astype(np.float32)))
            self._mean_precision[spatial] += precision * (span.stop - span.start) / self._values[0].size
        variances = self._values.var((1, 2, 3)) + self._error_cov.diagonal()
        noise = np.arange(_SPATIAL, len(error_cov))
        self._mean_precision[noise, noise] = 1 / (variances[noise] + 1e-9 * variances[0] + 1e-14)

    def add_groups(self, which: slice, penalty: Penalty) -> None:
        """Adds the groups' penalty on these components, weighted by the inverse of their covariance."""
        values = self._values[which]
        energies = np.tensordot(
            values.astype(np.float64), _apply_to_each(penalty, values), ((1, 2, 3), (1, 2, 3))
        )
        energies = (energies + energies.T) / 2 + self._error_cov[which, which] * penalty.diagonal.sum()
        levels, axes = np.linalg.eigh(energies / np.count_nonzero(penalty.diagonal))
        levels = np.abs(levels) + 1e-6 * np.abs(levels).max() + 1e-14
        self._grouped.append((which, penalty, (_GROUPS_SHARE * axes / levels @ axes.T).astype(np.float32)))

    def minimise(self, samples: Array, missing: Mask, blank: Mask, iterations: int) -> Array:
        """Refills the samples in place, and returns each band's variance given all other samples."""
        axes, block = self._axes, self._mean_precision.copy()
        diagonal = np.empty_like(samples)
        diagonal.T[:] = (axes @ block @ axes.T).diagonal()
        for which, penalty, precision in self._grouped:
            weights = (axes[:, which] @ precision @ axes[:, which].T).diagonal()
            diagonal += np.multiply.outer(weights, penalty.diagonal.reshape(blank.shape))
            block[which, which] += precision * penalty.diagonal[penalty.diagonal > 0].mean()
        balance = np.divide(missing, diagonal, out=diagonal)
        # A pixel without any known band moves only if all its bands do so together.
        together = (axes @ np.linalg.inv(block) @ axes.T).astype(np.float32)

        def precondition(x: Array, out: Array) -> None:
            np.multiply(x, balance, out=out)
            out[:, blank] = together @ x[:, blank]

        conjugate_gradients(samples, self._product, precondition, iterations)
        variances: Array = balance.mean((1, 2, 3))
        return variances

    def _product(self, x: Array, out: Array) -> None:
        values = np.tensordot(self._axes.T, x, 1)
        weighed = values - values.mean((1, 2, 3), keepdims=True)
        weighed *= self._mean_precision.diagonal().astype(np.float32).reshape(-1, 1, 1, 1)
        weighed[:_SPATIAL] = self._frequencies.weigh(values[:_SPATIAL], self._sectors)
        for which, penalty, precision in self._grouped:
            weighed[which] += np.tensordot(precision, _apply_to_each(penalty, values[which]), 1)
        np.matmul(self._axes, weighed.reshape(len(x), -1), out=out.reshape(len(x), -1))


def _apply_to_each(penalty: Penalty, components: Array) -> Array:
    products = np.empty_like(components)
    for component, product in zip(components, products, strict=True):
        penalty.product(component.ravel(), product.ravel())
    return products
