"""Measures how far single samples and small clusters stand out from the samples round them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import filtered
from trnnm_cli.masks.detect.model import TOLERANCE, subsampled
from trnnm_cli.solvers.compiled import kernel

LARGEST = 40  # pixels in a peak
REACH = 7  # pixels within which a peak falls off on three sides, and the scene's detail is measured
SOFT = 0.8  # A soft peak drops less than this share of its height in one step.
FAINTEST = 4.0  # times the noise; lower peaks are not measured


class Peaks(NamedTuple):
    """Lists the peaks and pits of a picture. The ring of a peak is the pixels that touch it."""

    pixels: Array  # (peaks, LARGEST) flat indices; the top comes first, and also fills the unused places
    size: Array
    ratio: Array  # of the height above the ring's highest sample, to the scene's detail and noise
    abruptness: Array  # the greatest drop from a pixel to the ring of all higher ones, by the peak's height
    is_soft: Mask  # whether it has a faint rim beyond its `pixels`
    height: Array  # in the channel in which it is greatest
    shares: Array  # (C, peaks) of that height


def peaks(planes: Array, noise: float, quantum: float) -> Peaks:
    """Finds the peaks and pits in brightness, and in each colour, of (C, H, W) planes. NaN is ignored."""
    found = []
    for view, floor in _views(planes, noise, quantum):
        padded = np.pad(view, REACH, constant_values=np.nan)
        found += [_tops(padded, floor), _tops(np.negative(padded, out=padded), floor)]
    fields = [np.concatenate(field) for field in zip(*found, strict=True)]
    order = np.argsort(-fields[2])  # A peak shows in several views, of which the clearest counts.
    best = order[np.unique(fields[0][order, 0], return_index=True)[1]]
    pixels, size, *measures = (field[best] for field in fields)
    heights = _heights(planes, pixels[:, 0], size)
    return Peaks._make([pixels, size, *measures, heights.max(axis=0), heights / heights.max(axis=0)])


def _heights(planes: Array, tops: Array, size: Array) -> Array:
    """Returns, as (C, peaks), how far each top is from the mean of four pixels just outside its peak."""
    y, x = np.divmod(tops, planes.shape[2])
    ways = np.ceil(np.sqrt(size)).astype(int) * [[-1], [1]]
    rows, columns = (
        np.where((at + ways >= 0) & (at + ways < length), at + ways, at - ways).clip(0, length - 1)
        for at, length in zip((y, x), planes.shape[1:], strict=True)
    )
    drops = planes[:, None, y, x] - np.hstack([planes[:, rows, x], planes[:, y, columns]])
    return np.asarray(np.abs(np.nansum(drops, axis=1)) / np.isfinite(drops).sum(axis=1).clip(1) + 1e-6)


def _views(planes: Array, noise: float, quantum: float) -> Iterator[tuple[Array, float]]:
    """Yields the brightness, and each colour less the others, in which the detail of the scene cancels."""
    grey = planes.mean(axis=0)
    yield grey, noise
    for channel in planes if len(planes) > 2 and grey.shape[1] > 1 else ():
        colour = (channel - grey) * (len(planes) / (len(planes) - 1))
        steps = np.nan_to_num(subsampled(colour[:, 1:]) - subsampled(colour[:, :-1]))
        yield colour, max(float(np.median(np.abs(steps))) + 2 * quantum, TOLERANCE / 2)


def _tops(padded: Array, noise: float) -> tuple[Array, ...]:
    """Returns the first five fields of `Peaks` for the local maxima of a plane that is padded by REACH."""
    is_top = np.zeros(padded.shape, bool)
    _mark_tops(padded, np.float32(FAINTEST * noise), is_top)
    flat, stride, tops = padded.ravel(), padded.shape[1], np.flatnonzero(is_top)
    pixels, measures = np.empty((len(tops), LARGEST), np.intp), np.zeros((4, len(tops)), np.float32)
    _grow(flat, stride, tops, np.float32(noise), pixels, measures)
    is_peak = measures[0] > FAINTEST * noise / 2
    pixels, (clearance, spread, abruptness, size) = pixels[is_peak], measures[:, is_peak]
    offsets = np.arange(-REACH, REACH, 2)
    nearby = pixels[:, :1] + np.add.outer(offsets * stride, offsets).ravel()
    steps = np.abs(flat[nearby + 1] - flat[nearby]) + np.abs(flat[nearby + stride] - flat[nearby])
    # The mean of the roots is little moved by the steps into the peak itself.
    detail = (np.nansum(np.sqrt(steps / 2), axis=1) / np.isfinite(steps).sum(axis=1).clip(1)) ** 2
    # A lens lifts all four sides of a top, whereas a track leaves some of them dark.
    sides = flat[pixels[:, :1] + [-1, 1, -stride, stride]]
    is_soft = (abruptness < SOFT) & (flat[pixels[:, 0]] - np.fmin.reduce(sides, 1) < SOFT * clearance)
    is_core = flat[pixels[:, :1]] - flat[pixels] < 0.65 * clearance[:, None]
    pixels = np.where(is_core, pixels, pixels[:, :1])
    y, x = np.divmod(pixels - REACH * (stride + 1), stride)
    ratio = clearance / (detail + spread / 4 + noise) / size**0.1
    return y * (stride - 2 * REACH) + x, size, ratio, abruptness, is_soft


@kernel
def _mark_tops(padded: Array, faintest: np.float32, is_top: Mask) -> None:
    """Marks the local maxima that are `faintest` above the samples at REACH on at least three sides."""
    for y in range(REACH, len(padded) - REACH):
        line, above, below = padded[y], padded[y - 1], padded[y + 1]
        up, down, marks = padded[y - REACH], padded[y + REACH], is_top[y]
        for start in range(len(line) - 2 * REACH):  # Without branches, this vectorises.
            x = start + REACH
            top, low = line[x], line[x] - faintest
            is_lower = (above[x] >= top) | (line[x - 1] >= top) | (below[x] > top) | (line[x + 1] > top)
            level = (up[x] > low) + (down[x] > low) + (line[start] > low) + (line[x + REACH] > low)
            marks[x] = (level < 2) & ~np.isnan(top) & ~is_lower


@kernel
def _grow(plane: Array, width: int, tops: Array, noise: np.float32, pixels: Array, measures: Array) -> None:
    """Grows each top by the highest sample of its ring, and keeps the size at which it stands out most."""
    ring, owner = np.empty(8 * LARGEST, np.intp), np.full(len(plane), -1, np.int32)
    for index in range(len(tops)):
        top = tops[index]
        newest, count, best, step, owner[top] = top, 0, 0.0, 0.0, index
        for size in range(1, LARGEST + 1):
            pixels[index, size - 1] = newest
            for neighbour in range(9):
                at = newest + (neighbour // 3 - 1) * width + neighbour % 3 - 1
                if owner[at] != index and not np.isnan(plane[at]):
                    ring[count], owner[at], count = at, index, count + 1
            total, squares, clearance, highest = 0.0, 0.0, np.inf, 0
            for member in range(count):
                drop = plane[top] - plane[ring[member]]
                total, squares = total + drop, squares + drop * drop
                if drop < clearance:
                    clearance, highest = drop, member
            if count < 3 or clearance < 0:
                break
            height = total / count
            spread = max(squares / count - height**2, 0) ** 0.5
            step = max(step, height - plane[top] + plane[newest])
            ratio = clearance / (spread + noise) / size**0.25
            if ratio > best:
                best = ratio
                for field, measure in enumerate((clearance, spread, step / height, float(size))):
                    measures[field, index] = measure
            newest, ring[highest], count = ring[highest], ring[count - 1], count - 1
        pixels[index, int(measures[3, index]) :] = top


def prominence(plane: Array, already_found: Mask, noise_floor: float) -> Array:
    """Returns (4, H, W): each sample's height, its 5×5 window's spread, and two heights of its neighbours.

    These are the highest and the mean of the two lowest, since a lens spreads a star's light over all eight.
    The background is a low quantile of the window, as tracks fill most of it where they meet.
    """
    fields = np.zeros((4, *plane.shape), np.float32)
    fields[1] = noise_floor
    y, x = np.nonzero((plane - filtered(np.minimum, plane, 1) > 3 * noise_floor) & ~already_found)
    padded = np.pad(np.where(already_found, np.nan, plane), 2, constant_values=np.nan)
    windows = sliding_window_view(padded, (5, 5))[y, x]
    windows[:, 2, 2] = np.nan
    ring, windows = np.sort(windows[:, 1:4, 1:4].reshape(-1, 9)), np.sort(windows.reshape(-1, 25))
    third = np.isfinite(windows).sum(axis=1, keepdims=True) // 3
    background = np.take_along_axis(windows, third, 1)
    spread = np.take_along_axis(np.sort(np.abs(windows - background)), third, 1)[:, 0] + noise_floor
    ring -= background
    measures = plane[y, x] - background[:, 0], spread, np.fmax.reduce(ring, 1), ring[:, :2].mean(1).clip(0)
    is_measured = np.isfinite(measures[3]) & (measures[0] > 3 * noise_floor)
    fields[:, y[is_measured], x[is_measured]] = np.compress(is_measured, measures, 1)
    return fields
