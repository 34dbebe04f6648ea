"""Dilates, opens and resamples masks whose first two axes are height and width."""

from functools import reduce

import numpy as np

from trnnm_cli.core.frames import Array, ChromaGrid, Mask


def sliding(operation: np.ufunc, values: Array, length: int, axis: int) -> Array:
    """Applies a minimum, maximum, `and` or `or` to each window of `length` that fits along `axis`.

    Doubling the window takes log(length) passes, which on masks is many times faster than
    scipy.ndimage's filters.
    """
    values = values.swapaxes(0, axis)
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        values = operation(values[:-step], values[step:])
        covered += step
    return values.swapaxes(0, axis)


def dilated(mask: Mask, pixels: int, axes: tuple[int, ...] = (0, 1)) -> Mask:
    """Grows `mask` by `pixels` in every direction, diagonals included."""
    for axis in axes:
        reach = min(pixels, mask.shape[axis] - 1)
        if reach:
            mask = sliding(np.logical_or, _padded(mask, reach, axis, False), 2 * reach + 1, axis)
    return mask


def filtered(operation: np.ufunc, values: Array, pixels: int, axes: tuple[int, ...] = (0, 1)) -> Array:
    """Returns the minimum or maximum within `pixels` of each sample."""
    values = np.pad(values, [(pixels * (axis in axes),) * 2 for axis in range(values.ndim)], "edge")
    return reduce(lambda part, axis: sliding(operation, part, 2 * pixels + 1, axis), axes, values)


def covered_by_squares(mask: Mask, side: int, *, overhang: bool = False) -> Mask:
    """Opens `mask` with a square of `side`. With `overhang`, the square may reach beyond the picture."""
    if not overhang and side > min(mask.shape[:2]):
        return np.zeros(mask.shape, bool)
    sides = [min(side, size) for size in mask.shape[:2]]
    fits = mask
    for axis, length in enumerate(sides):
        fits = _padded(fits, length - 1, axis, True) if overhang else fits
        fits = sliding(np.logical_and, fits, length, axis)
    for axis, length in enumerate(sides):
        fits = fits if overhang else _padded(fits, length - 1, axis, False)
        fits = sliding(np.logical_or, fits, length, axis)
    return fits


def contains_square(mask: Mask, side: int) -> bool:
    """Tells whether a square with this side fits inside the mask."""
    if side > min(mask.shape[:2]):
        return False
    return bool(sliding(np.logical_and, sliding(np.logical_and, mask, side, 0), side, 1).any())


def surrounds(mask: Mask) -> bool:
    """Tells whether `mask` covers all four edges of the picture."""
    return all(edge.all() for edge in (mask[0], mask[-1], mask[:, 0], mask[:, -1]))


def over_channels(operation: np.ufunc, values: Array) -> Array:
    """Reduces the channels with `operation` to (H, W, 1), much faster than NumPy reduces a short axis."""
    return reduce(operation, np.moveaxis(values, -1, 0))[..., None]  # type: ignore[no-any-return]


def any_channel(mask: Mask) -> Mask:
    return over_channels(np.logical_or, mask)


def merged(mask: Mask) -> Mask:
    """Returns a mask with one channel if all of its channels agree, which makes later steps far quicker."""
    pixels = any_channel(mask)
    return pixels if np.count_nonzero(mask) == mask.shape[-1] * np.count_nonzero(pixels) else mask


def subsampled(mask: Mask, full: tuple[int, ...], small: tuple[int, ...], grid: ChromaGrid) -> Mask:
    """Shrinks a mask from shape `full` to a chroma plane's `small`, marking samples with a marked pixel."""
    for axis in (0, 1):
        if small[axis] < full[axis] and mask.shape[axis] > 1:
            owners = _chroma_lines(full[axis], small[axis], grid, axis)
            places = list(np.unravel_index(np.flatnonzero(mask), mask.shape))
            places[axis] = owners[places[axis]]
            mask = np.zeros((*mask.shape[:axis], small[axis], *mask.shape[axis + 1 :]), bool)
            mask[tuple(places)] = True
    return mask


def upsampled(mask: Mask, full: tuple[int, ...], grid: ChromaGrid) -> Mask:
    """Enlarges a chroma plane's mask to the picture's shape, `full`."""
    for axis in (0, 1):
        mask = mask.take(_chroma_lines(full[axis], mask.shape[axis], grid, axis), axis)
    return mask


def _chroma_lines(full: int, small: int, grid: ChromaGrid, axis: int) -> Array:
    """Returns, for each row or column of the picture, the index of the chroma line that covers it."""
    factor = 1
    while factor * small < full:
        factor *= 2
    lines = np.arange(full) + (grid.rows, grid.columns)[axis]
    owners = lines // (2 * factor) * 2 + lines % 2 if axis == grid.interlaced_axis else lines // factor
    return np.minimum(owners, small - 1)


def _padded(mask: Mask, pixels: int, axis: int, value: bool) -> Mask:
    widths = [(pixels, pixels) if other == axis else (0, 0) for other in range(mask.ndim)]
    return np.pad(mask, widths, constant_values=value)
