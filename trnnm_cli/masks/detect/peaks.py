"""How far each sample stands over the 5×5 round it, and what would be usual there."""

from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel

FAINTEST = 3.0
"""Times the grain. Lower samples are not measured, and all their fields are 0."""


class Prominence(NamedTuple):
    """Each is (H, W). All but `height` are measured in its direction."""

    height: Array
    """Over the ground; negative for a pit."""
    spread: Array
    """Of the samples round it, with the grain."""
    highest: Array
    """Of its 8 neighbours, over the ground."""
    second: Array
    """The same of the next highest, since two specks may lie side by side."""
    lift: Array
    """The same of the two lowest, or 0. Light from a star has passed a lens, and lifts them all."""

    def ratio(self, height: Array, usual: Array) -> Array:
        return np.asarray(np.divide(height, usual, out=np.zeros_like(height), where=self.spread > 0))


def prominence(plane: Array, already_found: Mask, noise_floor: float, ground: float) -> Prominence:
    """`ground` is the quantile of the surroundings that stands for the scene."""
    fields = np.zeros((5, *plane.shape), np.float32)
    _measure(
        np.ascontiguousarray(plane), np.ascontiguousarray(already_found), float(noise_floor), ground, fields
    )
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
            ground = _ranked(window, count, int(count * quantile))
            if abs(value - ground) < FAINTEST * noise_floor:
                continue
            for index in range(count):
                window[index] = abs(window[index] - ground)
            for index in range(near):
                ring[index] = ring[index] - ground if value > ground else ground - ring[index]
            fields[0, y, x] = value - ground
            fields[1, y, x] = _ranked(window, count, int(count * quantile)) + noise_floor
            fields[2, y, x] = _ranked(ring, near, near - 1)
            fields[3, y, x] = _ranked(ring, near, near - 2)
            fields[4, y, x] = max((_ranked(ring, near, 0) + _ranked(ring, near, 1)) / 2, 0)


@kernel
def _ranked(values: Array, count: int, rank: int) -> float:
    """The value of that rank among the first `count`. Counting vectorises, and beats sorting so few."""
    best = np.float32(np.inf)
    for one in range(count):
        below = 0
        for other in range(count):
            below += values[other] <= values[one]
        if below > rank:
            best = min(best, values[one])
    return best  # type: ignore[return-value]
