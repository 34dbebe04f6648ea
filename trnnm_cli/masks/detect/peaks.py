"""Measures how far single samples and small clusters stand out from the samples round them."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import filtered
from trnnm_cli.solvers.compiled import kernel

RADIUS = 3  # of the widest ring; a cluster may be up to twice this less one across
FAINT_RIM = 0.15  # the share of a soft peak's height from which a sample belongs to it


class Peaks(NamedTuple):
    """Lists the peaks and pits of a plane, each once for every square ring round it that it clears."""

    y: Array
    x: Array
    radius: Array
    value: Array
    height: Array  # above the ring's mean; negative for a pit
    clearance: Array  # beyond the ring's nearest value
    spread: Array  # the ring's standard deviation
    abruptness: Array  # the steepest step on the way to the ring, as a share of the height

    @classmethod
    def joined(cls, parts: Iterable["Peaks"]) -> "Peaks":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, chosen: Mask) -> "Peaks":
        return Peaks(*(field[chosen] for field in self))

    def around(self, plane: Array) -> Array:
        """Returns the mean of another plane at the four corners of each ring."""
        ways = product((-self.radius, self.radius), repeat=2)
        return np.asarray(np.mean([plane[self._moved(plane, *way)] for way in ways], axis=0))

    def paint(self, plane: Array, mask: Mask, abrupt: float) -> None:
        """Marks the samples inside each ring that belong to its peak."""
        share = np.where(self.abruptness > abrupt, 0.35, 1 - FAINT_RIM)
        deepest = np.minimum(share * np.abs(self.height), self.clearance)
        # An abrupt peak ends at the first ring that it clears.
        deepest[1:][(np.diff(self.y) == 0) & (np.diff(self.x) == 0) & (self.abruptness[:-1] > abrupt)] = 0
        for down, right in product(range(1 - RADIUS, RADIUS), repeat=2):
            place = self._moved(plane, down, right)
            is_part = (np.abs(plane[place] - self.value) < deepest) & (
                max(abs(down), abs(right)) < self.radius
            )
            mask[place[0][is_part], place[1][is_part]] = True

    def _moved(self, plane: Array, down: Array | int, right: Array | int) -> tuple[Array, Array]:
        return (self.y + down).clip(0, len(plane) - 1), (self.x + right).clip(0, plane.shape[1] - 1)


def peaks(plane: Array, faintest: float) -> Peaks:
    """Finds the peaks and pits of about this height or more. NaN is ignored."""
    found = np.empty((plane.size // 2 + RADIUS, 7), np.float32)
    found = found[: _clear_rings(np.pad(plane, RADIUS, "reflect"), np.float32(faintest), found)]
    y, x, radius = found[:, :3].T.astype(np.intp)
    return Peaks(y, x, radius, plane[y, x], *found[:, 3:].T.copy())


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


@kernel
def _clear_rings(plane: Array, faintest: np.float32, found: Array) -> int:
    count, is_off = 0, np.empty(plane.shape[1] - 2 * RADIUS, np.bool_)
    for y in range(RADIUS, len(plane) - RADIUS):
        up, down = plane[y - RADIUS, RADIUS:], plane[y + RADIUS, RADIUS:]
        left, row, right = plane[y], plane[y, RADIUS:], plane[y, 2 * RADIUS :]
        for sign in (np.float32(1), np.float32(-1)):
            for x in range(len(is_off)):  # This vectorises, and rules out most samples.
                low = sign * row[x] - faintest
                down_off = (sign * up[x] < low) | (sign * down[x] < low)
                across_off = (sign * left[x] < low) | (sign * right[x] < low)
                is_top = ~(sign * (plane[y - 1, x + RADIUS] - row[x]) > 0) & ~(
                    sign * (plane[y + 1, x + RADIUS] - row[x]) > 0
                )
                is_off[x] = down_off & across_off & is_top
            for index in np.flatnonzero(is_off):
                x = int(index) + RADIUS
                value = sign * plane[y, x]
                for radius in range(1, RADIUS + 1):
                    number, total, squares, least = 0, 0.0, 0.0, np.inf
                    for v in range(-radius, radius + 1):
                        for u in range(-radius, radius + 1, 1 if abs(v) == radius else 2 * radius):
                            drop = value - sign * plane[y + v, x + u]
                            if not np.isnan(drop):
                                number, total, squares, least = (
                                    number + 1,
                                    total + drop,
                                    squares + drop**2,
                                    min(least, drop),
                                )
                    if radius == 1 and least < 0:
                        break
                    if number < 4 * radius or least < faintest / 2 or count == len(found):
                        continue
                    height, steps = total / number, 0.0
                    for v, u in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                        steepest = 0.0
                        for at in range(radius):
                            inner, outer = (
                                plane[y + at * v, x + at * u],
                                plane[y + at * v + v, x + at * u + u],
                            )
                            steepest = max(steepest, sign * (inner - outer))
                        steps += steepest / 4
                    spread = max(squares / number - height**2, 0) ** 0.5
                    for field, measure in enumerate(
                        (
                            float(y - RADIUS),
                            float(x - RADIUS),
                            float(radius),
                            sign * height,
                            least,
                            spread,
                            steps / height,
                        )
                    ):
                        found[count, field] = measure
                    count += 1
    return count
