"""Measures how far each sample stands out from its 5×5 neighbourhood, and how much the latter varies."""

from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel

FAINTEST = 3.0
"""A sample that stands out by less than this times the noise floor is not measured, and gets zeros."""


class Prominence(NamedTuple):
    """Holds (H, W) measurements from the local background. For a pit, all but `height` count downwards."""

    height: Array  # of the sample; negative for a pit
    spread: Array  # of the neighbourhood, plus the noise floor
    highest: Array  # the height of the highest of the 8 neighbours
    second: Array  # that of the next highest, since two specks may lie side by side
    lift: Array
    """Is the mean height of the two lowest, or 0. A lens spreads a star's light over all its neighbours."""

    def ratio(self, height: Array, usual: Array) -> Array:
        return np.asarray(np.divide(height, usual, out=np.zeros_like(height), where=self.spread > 0))


def prominence(plane: Array, already_found: Mask, noise_floor: float, quantile: float) -> Prominence:
    """Measures each sample of a plane, with this `quantile` of its neighbourhood as the background."""
    fields = np.zeros((5, *plane.shape), np.float32)
    plane, already_found = np.ascontiguousarray(plane), np.ascontiguousarray(already_found)
    _measure(plane, already_found, float(noise_floor), quantile, fields)
    return Prominence(*fields)


@kernel
def _measure(plane: Array, already_found: Mask, noise_floor: float, quantile: float, fields: Array) -> None:
    rows, columns = plane.shape
    window, ring = np.empty(24, np.float32), np.empty(8, np.float32)
    for y in range(rows):
        for x in range(columns):
            value = plane[y, x]
            down = max(abs(value - plane[max(y - 1, 0), x]), abs(value - plane[min(y + 1, rows - 1), x]))
            along = max(abs(value - plane[y, max(x - 1, 0)]), abs(value - plane[y, min(x + 1, columns - 1)]))
            if already_found[y, x] or max(down, along) < FAINTEST * noise_floor:
                continue
            count = near = 0
            for v in range(max(y - 2, 0), min(y + 3, rows)):
                for u in range(max(x - 2, 0), min(x + 3, columns)):
                    if not already_found[v, u] and (v != y or u != x):
                        window[count] = plane[v, u]
                        count += 1
                        if abs(v - y) <= 1 and abs(u - x) <= 1:
                            ring[near] = plane[v, u]
                            near += 1
            if near < 2 or count < 5:
                continue
            background = _ranked(window, count, int(count * quantile))
            if abs(value - background) < FAINTEST * noise_floor:
                continue
            for index in range(count):
                window[index] = abs(window[index] - background)
            for index in range(near):
                ring[index] = ring[index] - background if value > background else background - ring[index]
            fields[0, y, x] = value - background
            fields[1, y, x] = _ranked(window, count, int(count * quantile)) + noise_floor
            fields[2, y, x] = _ranked(ring, near, near - 1)
            fields[3, y, x] = _ranked(ring, near, near - 2)
            fields[4, y, x] = max((_ranked(ring, near, 0) + _ranked(ring, near, 1)) / 2, 0)


@kernel
def _ranked(values: Array, count: int, rank: int) -> float:
    """Returns the value of this rank among the first `count`. Counting vectorises, and beats sorting."""
    best = np.float32(np.inf)
    for one in range(count):
        below = 0
        for other in range(count):
            below += values[other] <= values[one]
        if below > rank:
            best = min(best, values[one])
    return best  # type: ignore[return-value]
