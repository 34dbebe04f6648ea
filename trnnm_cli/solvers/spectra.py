"""Predicts a pixel's missing bands from its known ones, with Gaussian models across the bands.

Samples are float32 (bands, frames, height, width), and the mask of missing ones has that shape.
"""

from collections.abc import Iterator

import numpy as np
import scipy  # It loads its subpackages on first use, and `fft` is slow to load and seldom needed.

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.smooth import fill_channel

_FITTED = 4096  # pixels that a Gaussian is fitted to
_RIDGES = np.geomspace(1e-2, 1e-7, 20)  # of each band's variance, in each round of the fit
_STEPS = 8, 24  # of conjugate gradients: in each round of the fit, and for all pixels after it
_AMPLE = 40  # known bands, with which a pixel needs no neighbours for a start
_NEIGHBOURHOOD = 1.0  # pixels
_RINGS = (0.015, 0.03, 0.06, 0.12, 0.25, 0.45, 0.7, 0.95)  # their bounds, as shares of Nyquist's frequency
_SECTORS = (0.05, np.pi / 4, np.pi / 2 - 0.05)  # radians; the narrow ones hold a line sensor's stripes
_PRIOR = 12  # the weight of the wider group in each covariance, in coefficients per band
_LAG = 3  # pixels over which differences are taken; over fewer, noise hides what the bands share
_RELATED = 0.25  # a lower correlation between bands gains less than it costs the patch groups
_FEWEST_STEPS = 200  # differences that are needed to tell such a correlation from none


def related_bands(samples: Array, missing: Mask) -> list[Array]:
    """Splits the bands' indices into sets whose known detail is uncorrelated with that of the other sets."""
    products, squares, counts = np.zeros((3, len(samples), len(samples)))
    for ahead, behind in (
        (np.s_[..., _LAG:, :], np.s_[..., :-_LAG, :]),
        (np.s_[..., _LAG:], np.s_[..., :-_LAG]),
    ):
        valid = (~(missing[ahead] | missing[behind])).reshape(len(samples), -1).astype(np.float32)
        steps = (samples[ahead] - samples[behind]).reshape(valid.shape) * valid
        products += steps @ steps.T
        squares += np.square(steps) @ valid.T
        counts += valid @ valid.T
    linked = (products**2 >= _RELATED**2 * squares * squares.T) | (counts < _FEWEST_STEPS)
    for _ in range(len(samples).bit_length()):  # each squaring doubles the length of the chains
        linked = linked @ linked
    return [np.flatnonzero(row) for row in np.unique(linked, axis=0)]


def fill_from_bands(samples: Array, missing: Mask) -> Array:
    """Improves a smooth fill in place from the other bands. Returns the covariance of the expected errors."""
    error_covariance = _regress(samples, missing)
    known_counts = np.count_nonzero(~missing, 0)
    if known_counts[known_counts > 0].min() >= _AMPLE:
        return error_covariance
    errors = error_covariance.diagonal() / np.maximum(missing.mean((1, 2, 3)), 1 / _FITTED)
    # Bands that are lost together have correlated errors, so at first their fills get little weight.
    _fill_residuals(samples, missing, np.diag(errors))
    # A pixel with few known bands needs its neighbours, so the regression is repeated on the local detail.
    around = scipy.ndimage.gaussian_filter(samples, _NEIGHBOURHOOD, axes=(2, 3))
    samples -= around
    error_covariance = _regress(samples, missing)
    samples += around
    _fill_residuals(samples, missing, error_covariance)
    return error_covariance


def _regress(samples: Array, missing: Mask) -> Array:
    """Predicts each pixel's missing bands from its known ones, under one Gaussian fitted by stochastic EM.

    Expected values vary less than true ones. Random draws of their errors make up the difference, which
    spares inverting a matrix for each pattern of gaps.
    """
    pixels, unknown = samples.reshape(len(samples), -1), missing.reshape(len(samples), -1)
    unknown = unknown & ~unknown.all(0)  # a pixel without any known band keeps its smooth fill
    random = np.random.default_rng(0)
    chosen = random.permutation(pixels.shape[1])[:_FITTED]
    fitted, free = pixels.take(chosen, 1), unknown.take(chosen, 1)
    noise, errors = random.standard_normal(fitted.shape, np.float32), np.zeros_like(fitted)
    for ridge in _RIDGES:
        mean = fitted.mean(1, keepdims=True)
        covariance = with_ridge(gram(fitted - mean) + gram(errors), ridge)
        precision = np.linalg.inv(covariance).astype(np.float32)
        draws = np.linalg.cholesky(covariance).astype(np.float32) @ noise
        fitted = mean + _expected(fitted - mean, free, precision, _STEPS[0])
        errors = draws + _expected(errors - draws, free, precision, _STEPS[0])
    for begin in range(0, pixels.shape[1], _FITTED):
        part = np.s_[:, begin : begin + _FITTED]
        expected = mean + _expected(pixels[part] - mean, unknown[part], precision, _STEPS[1])
        np.copyto(pixels[part], expected, where=unknown[part])
    return gram(errors)


def _expected(x: Array, free: Mask, precision: Array, steps: int) -> Array:
    """Minimises xᵀ·precision·x over the free entries of each column separately, by conjugate gradients."""
    balance, tiny = free / precision.diagonal()[:, None], np.float32(1e-12)
    gradient = precision @ x
    direction = gradient * balance
    size = np.einsum("bp,bp->p", gradient, direction)
    for _ in range(min(steps, len(x))):
        change = precision @ direction
        length = size / (np.einsum("bp,bp->p", direction, change) + tiny)
        x -= length * direction
        gradient -= length * change
        step = gradient * balance
        size, previous = np.einsum("bp,bp->p", gradient, step), size
        direction = step + size / (previous + tiny) * direction
    return x


def _fill_residuals(samples: Array, missing: Mask, error_covariance: Array) -> None:
    """Fills each band with the other bands' prediction plus a smooth fill of that prediction's residual."""
    steps = sum(gram(np.diff(samples, axis=axis, prepend=samples.take([0], axis))) for axis in (2, 3))
    precision = np.linalg.inv(with_ridge(steps / 2 + error_covariance))
    slopes = (np.eye(len(samples)) - precision / precision.diagonal()[:, None]).astype(np.float32)
    for band, unknown, slope in zip(samples, missing, slopes, strict=True):
        if unknown.any():
            predicted = np.tensordot(slope, samples, 1)
            np.copyto(band, predicted + fill_channel(band - predicted, unknown, tension=1), where=unknown)


class Frequencies:
    """Sorts the cosine transform's coefficients into rings of frequency and sectors of direction."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Takes the (frames, height, width) of one band."""
        down, across = np.ix_(*(np.arange(size) / size for size in shape[1:]))
        rings, sectors = np.digitize(np.hypot(down, across), _RINGS), len(_SECTORS) + 1
        classes = np.broadcast_to(rings * sectors + np.digitize(np.arctan2(down, across), _SECTORS), shape)
        self._order = np.argsort(classes, None, kind="stable")
        self._unsorted = np.argsort(self._order)
        ends = np.bincount(classes.ravel(), minlength=(len(_RINGS) + 1) * sectors).cumsum()
        spans = [slice(*pair) for pair in zip([0, *ends[:-1]], ends, strict=True)]
        self._rings = [spans[first : first + sectors] for first in range(0, len(spans), sectors)]

    def covariances(self, samples: Array) -> Iterator[tuple[slice, Array]]:
        """Yields each sector's span of coefficients, and their covariance across bands.

        A few coefficients give a poor estimate. So each sector's covariance is shrunk towards its ring's, and
        each ring's towards that of the next higher ring.
        """
        spectrum, prior = self.transform(samples), _PRIOR * len(samples)
        wider = None
        for ring in reversed(self._rings):
            sectors = [
                (span, count, gram(spectrum[:, span])) for span in ring if (count := span.stop - span.start)
            ]
            if not sectors:
                continue
            sums, total = sum(count * own for _, count, own in sectors), ring[-1].stop - ring[0].start
            wider = sums / total if wider is None else (sums + prior * wider) / (total + prior)
            for span, count, own in sectors:
                yield span, (count * own + prior * wider) / (count + prior)

    def transform(self, samples: Array) -> Array:
        spectrum: Array = scipy.fft.dctn(samples, axes=(2, 3), norm="ortho")
        return spectrum.reshape(len(samples), -1).take(self._order, 1)

    def weigh(self, samples: Array, precisions: list[tuple[slice, Array]]) -> Array:
        """Returns the samples with each sector's coefficients multiplied by that sector's matrix."""
        spectrum = self.transform(samples)
        for span, precision in precisions:
            spectrum[:, span] = precision @ spectrum[:, span]
        spectrum = spectrum.take(self._unsorted, 1).reshape(samples.shape)
        weighed: Array = scipy.fft.idctn(spectrum, axes=(2, 3), norm="ortho", overwrite_x=True)
        return weighed


def gram(samples: Array) -> Array:
    """Returns the mean product of each pair of bands, in float64."""
    flat = samples.reshape(len(samples), -1).astype(np.float64)
    products: Array = flat @ flat.T / flat.shape[1]
    return products


def with_ridge(covariance: Array, share: float = 1e-6) -> Array:
    """Adds to the diagonal, so that the covariance can be inverted even if a band is flat or repeated."""
    variances = covariance.diagonal()
    result: Array = covariance + np.diag(share * variances + 1e-9 * variances.mean() + 1e-14)
    return result
