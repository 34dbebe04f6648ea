"""Measures how plainly a picture is striped at each slope, and sets slanted lines upright.

A slope is how many samples a line moves to the right in each row.
"""

import numpy as np
from scipy import fft, ndimage

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.differences import ratio, standardised

SLOPES = np.arange(-256, 257) / 256
STRIP = 96  # Large pictures are measured on strips of so many rows.
_LOBES = 4


def persistence(picture: Array, distance: int = 20) -> Array:
    """Returns, for each of `SLOPES`, how alike the thin lines of a picture are about `distance` rows on.

    This is the autocorrelation of the second differences across the lines. They are divided by their local
    size first, so it is roughly the share of the picture in which stripes outweigh the scene and the noise.
    """
    bends = np.nan_to_num(np.diff(standardised(picture[None])[0][0], 2))
    bends = ndimage.uniform_filter1d(bends, 4, axis=0)
    bends /= np.sqrt(np.abs(ndimage.uniform_filter(bends**2, (5, 9))) + 1e-4)
    lags, reach = distance + np.arange(-12, 13)[:, None], distance + 16
    shape = [fft.next_fast_len(size + reach, real=True) for size in bends.shape]
    products = fft.irfft2(np.abs(fft.rfft2(bends, shape)) ** 2, shape)
    near = products[:reach].take(np.arange(-reach, reach), axis=1, mode="wrap")
    along = ndimage.map_coordinates(near, np.broadcast_arrays(lags, reach + lags * SLOPES))
    return ratio(along.mean(axis=0), products[0, 0])


def narrowed(picture: Array, width: int) -> Array:
    """Averages every `width` lines into one, so that broad stripes become thin."""
    padded = np.pad(picture, ((0, 0), (0, -picture.shape[1] % width)), mode="edge")
    return np.asarray(padded.reshape(len(picture), -1, width).mean(axis=2))


def sheared(picture: Array, slope: float) -> Array:
    """Shifts each row, with wrap-around and Lanczos interpolation, so that lines of `slope` are upright."""
    if not slope:
        return picture
    height, width = picture.shape
    whole, fraction = np.divmod(slope * np.arange(height)[:, None], 1)
    taps = np.arange(1 - _LOBES, _LOBES + 1)
    weights = np.sinc(taps - fraction) * np.sinc((taps - fraction) / _LOBES)
    columns = (np.arange(taps[0], width + _LOBES) + whole.astype(int)) % width
    windows = np.lib.stride_tricks.sliding_window_view(np.take_along_axis(picture, columns, 1), len(taps), 1)
    return np.asarray(np.einsum("yxk,yk->yx", windows, weights / weights.sum(axis=1, keepdims=True)))
