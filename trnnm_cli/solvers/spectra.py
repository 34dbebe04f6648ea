"""Gaussian models across bands. Where gaps differ between bands, a pixel's other bands say the most.

Samples are float32 (bands, frames, height, width), and the mask of missing ones has that shape.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.smooth import fill_channel

_FITTED = 4096  # pixels that a Gaussian is fitted to
_RIDGES = np.geomspace(1e-2, 1e-7, 20)  # of each band's variance, in each round of the fit
_STEPS = 8, 24  # of conjugate gradients: in each round of the fit, and for all pixels after it
_AMPLE = 40  # known bands, with which a pixel needs no neighbours for a start
_NEIGHBOURHOOD = 1.0  # pixels
_RINGS = (0.015, 0.03, 0.06, 0.12, 0.25, 0.45, 0.7, 0.95)  # of frequency, as shares of Nyquist's
_SECTORS = (0.05, np.pi / 4, np.pi / 2 - 0.05)  # radians; the narrow ones hold a line sensor's stripes
_PRIOR = 12  # coefficients for each band: the weight of the wider class that a covariance leans on
_LAG = 3  # pixels; in shorter steps, noise hides what bands share
_RELATED = 0.25  # a correlation below this is worth less than it costs the patch groups
_FEWEST_STEPS = 200  # to tell such a correlation from none


def related_bands(samples: Array, missing: Mask) -> list[Array]:
    """The bands' indices, in sets whose known details have nothing in common with those of the others."""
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
    """Refills a smooth fill's gaps in place. Returns the doubt: the covariance of the errors to expect."""
    doubt = _regress(samples, missing)
    known_counts = np.count_nonzero(~missing, 0)
    if known_counts[known_counts > 0].min() >= _AMPLE:
        return doubt
    errors = doubt.diagonal() / np.maximum(missing.mean((1, 2, 3)), 1 / _FITTED)
    # Bands that are lost together err together, so at first each distrusts the others' fills.
    _join_seams(samples, missing, np.diag(errors))
    # A pixel with few known bands needs its neighbours, so the same again for what sets it off from them.
    around = ndimage.gaussian_filter(samples, _NEIGHBOURHOOD, axes=(2, 3))
    samples -= around
    doubt = _regress(samples, missing)
    samples += around
    _join_seams(samples, missing, doubt)
    return doubt


def _regress(samples: Array, missing: Mask) -> Array:
    """Each pixel's missing bands from its known ones, under one Gaussian that stochastic EM fits.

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
    """Lowers each column's xᵀ·precision·x over its free entries, by conjugate gradients of its own."""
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


def _join_seams(samples: Array, missing: Mask, doubt: Array) -> None:
    """Gives each band's gaps the detail that the other bands predict, on a smooth fill of the rest."""
    steps = sum(gram(np.diff(samples, axis=axis, prepend=samples.take([0], axis))) for axis in (2, 3))
    precision = np.linalg.inv(with_ridge(steps / 2 + doubt))
    slopes = (np.eye(len(samples)) - precision / precision.diagonal()[:, None]).astype(np.float32)
    for band, unknown, slope in zip(samples, missing, slopes, strict=True):
        if unknown.any():
            predicted = np.tensordot(slope, samples, 1)
            np.copyto(band, predicted + fill_channel(band - predicted, unknown, tension=1), where=unknown)


class Frequencies:
    """The cosine transform's coefficients, sorted into rings of frequency and sectors of direction."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """For bands of (frames, height, width)."""
        down, across = np.ix_(*(np.arange(size) / size for size in shape[1:]))
        rings, sectors = np.digitize(np.hypot(down, across), _RINGS), len(_SECTORS) + 1
        classes = np.broadcast_to(rings * sectors + np.digitize(np.arctan2(down, across), _SECTORS), shape)
        self._order = np.argsort(classes, None, kind="stable")
        self._unsorted = np.argsort(self._order)
        ends = np.bincount(classes.ravel(), minlength=(len(_RINGS) + 1) * sectors).cumsum()
        spans = [slice(*pair) for pair in zip([0, *ends[:-1]], ends, strict=True)]
        self._rings = [spans[first : first + sectors] for first in range(0, len(spans), sectors)]

    def covariances(self, samples: Array) -> Iterator[tuple[slice, Array]]:
        """Each sector's coefficients, and their covariance across bands.

        Few coefficients cannot fix one, so a sector leans on its ring, and a ring on the next higher.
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
        from scipy import fft  # slow to import, and seldom needed

        spectrum: Array = fft.dctn(samples, axes=(2, 3), norm="ortho")
        return spectrum.reshape(len(samples), -1).take(self._order, 1)

    def weigh(self, samples: Array, precisions: list[tuple[slice, Array]]) -> Array:
        """The samples with each sector's coefficients multiplied by its matrix."""
        from scipy import fft

        spectrum = self.transform(samples)
        for span, precision in precisions:
            spectrum[:, span] = precision @ spectrum[:, span]
        spectrum = spectrum.take(self._unsorted, 1).reshape(samples.shape)
        weighed: Array = fft.idctn(spectrum, axes=(2, 3), norm="ortho", overwrite_x=True)
        return weighed


def gram(samples: Array) -> Array:
    """The mean product of each pair of bands, in float64."""
    flat = samples.reshape(len(samples), -1).astype(np.float64)
    products: Array = flat @ flat.T / flat.shape[1]
    return products


def with_ridge(covariance: Array, share: float = 1e-6) -> Array:
    """Safe to invert, even where a band is flat or repeats another."""
    variances = covariance.diagonal()
    result: Array = covariance + np.diag(share * variances + 1e-9 * variances.mean() + 1e-14)
    return result
