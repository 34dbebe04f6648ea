"""Flat stretches of a row that stand out from the row above or below: the suspects for dead lines."""

from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.shapes import sliding

WINDOW = 8
"""Evenly spaced samples that stand for the shortest run, so that most pixels are never read."""
PROBES = 32
# Unevenly spaced, so that they cannot all fall on a periodic pattern.
_PROBE_POSITIONS = (np.arange(PROBES) + np.arange(1, PROBES + 1) * 0.618034 % 1) / PROBES


@dataclass(frozen=True)
class Runs:
    """Horizontal runs, as arrays of equal length. `stop` is one past the end."""

    row: Array
    start: Array
    stop: Array
    value: Array

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Array | slice) -> "Runs":
        return Runs(self.row[which], self.start[which], self.stop[which], self.value[which])

    def probes(self) -> Array:
        """(runs, PROBES): the columns at which each run is examined."""
        return np.asarray(self.start[:, None] + (self.stop - self.start)[:, None] * _PROBE_POSITIONS, np.intp)


def signed(samples: Array) -> Array:
    """The samples in the smallest type in which they can be subtracted."""
    return samples.astype(np.int16 if samples.itemsize == 1 else np.result_type(samples, np.float32))


def exact_runs(plane: Array, shortest: int) -> Runs:
    """Runs of one value."""
    # A step of a level or two is banding, and would be harmless anyway.
    rows = np.unique(_seeds(plane, shortest, 0, 0 if plane.dtype.kind == "f" else 2)[0])
    lines = np.ascontiguousarray(plane[rows])
    line, start, stop = _stretches(lines[:, 1:] == lines[:, :-1], shortest - 1)
    return Runs(rows[line], start, stop + 1, signed(lines[line, start]))


def noisy_runs(plane: Array, shortest: int, noise: float, *, smeared: bool) -> Runs:
    """Runs that stay within `noise` of one value, but for a few stray samples. One value to a row."""
    seed_rows, seed_values = _seeds(plane, shortest, 1.5 * noise, 2 * noise, apart=1 + smeared)
    rows, count = np.unique(seed_rows, return_counts=True)
    values = seed_values[np.lexsort((seed_values, seed_rows))][count.cumsum() - 1 - count // 2]  # medians
    offsets = np.abs(np.ascontiguousarray(plane[rows]) - values[:, None])
    near = offsets <= noise
    # Colour that bleeds in from the sides takes parts of a whole line further off.
    sparse = offsets[:, :: max(plane.shape[1] // 256, 1)]
    parts = [(part <= 2 * noise).mean(axis=1) for part in np.array_split(sparse, 16, axis=1)]
    near[((sparse <= noise).mean(axis=1) >= 0.6) & (np.min(parts, axis=0) >= 0.5)] = True
    bridged = sliding(np.logical_or, np.pad(near, ((0, 0), (3, 3))), 4, 1)
    line, start, stop = _stretches(sliding(np.logical_and, bridged, 4, 1), shortest)
    return Runs(rows[line], start, stop, values[line])


def _seeds(plane: Array, length: int, spread: float, step: float, apart: int = 1) -> tuple[Array, Array]:
    """Row and value of each window that varies by at most `spread` and is `step` off a row nearby."""
    sparse = signed(plane[:, :: max(length // WINDOW, 1)])
    low, high = sliding(np.minimum, sparse, WINDOW, 1), sliding(np.maximum, sparse, WINDOW, 1)
    steps = np.abs(sparse[apart:] - sparse[:-apart]) > step
    edges = steps[:, : 1 - WINDOW] & steps[:, WINDOW - 1 :]
    seeds = np.zeros_like(low, bool)
    seeds[apart:] = edges
    seeds[:-apart] |= edges
    seeds &= high - low <= spread
    rows, windows = _where(seeds)
    return rows, sparse[rows, windows + WINDOW // 2]


def _stretches(mask: Mask, shortest: int) -> tuple[Array, Array, Array]:
    """Row, start and stop of each stretch of at least `shortest` set samples."""
    starts = np.pad(sliding(np.logical_and, mask, shortest, 1), ((0, 0), (1, 1)))
    rows, columns = _where(np.ascontiguousarray(starts[:, 1:] != starts[:, :-1]))
    return rows[::2], columns[::2], columns[1::2] + shortest - 1


def _where(mask: Mask) -> tuple[Array, Array]:
    """np.nonzero, which is far slower in two dimensions than in one."""
    if mask.flags.f_contiguous and not mask.flags.c_contiguous:
        return _where(mask.T)[::-1]
    return np.divmod(np.flatnonzero(mask), mask.shape[1])
