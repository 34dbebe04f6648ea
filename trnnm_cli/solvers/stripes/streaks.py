"""Finds streaks that come and go along their lines, by unidirectional total variation.

The streaks s of a picture f minimise |∂across (f − s)| + λ |∂along s| + a penalty on the size of s (Bouali
and Ladjal, 2011). They change slowly along their lines, so one value stands for several rows.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Block, spans
from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.direction import SLOPES, STRIP, narrowed, persistence, sheared

Map = Callable[..., Iterable[Any]]  # the built-in `map`, or that of a thread pool

_STIFFNESS = 2.5  # λ, for each value
_GENTLE = 0.5  # Smaller changes along a streak cost their square (Huber), so that streaks can fade.
_SPARSITY, _SHRINKAGE = 0.03, 0.016  # the penalties on size in the first and the second pass
_LEAST = 0.3  # Streaks of this share of the mean second difference are expected anywhere.
_STEP = 0.25
_TILE, _HALO = (1024, 512), 64


@dataclass(frozen=True)
class Streaks:
    """Describes the streaks of an input, so that all its tiles and frames are treated alike."""

    slope: float
    width: int  # So many lines share one value.
    strength: float  # Above 1, shorter and broader streaks are taken too.
    length: int = 4  # So many rows share one value.
    unit: float = 1.0  # the mean step across the lines

    def fitted_to(self, picture: Array) -> Self:
        """Measures the unit on a picture, and whether its streaks are as alike 52 rows on as 20 rows on."""
        narrow, at = narrowed(picture.astype(float), self.width), np.abs(SLOPES - self.slope).argmin()
        middle, steps = narrow[: len(narrow) // 2 + STRIP][-STRIP:], np.abs(np.diff(narrow))
        near, far = (persistence(middle, rows)[at] / max(len(middle) - rows, 1) for rows in (20, 52))
        unit = float(np.nansum(steps) / max(np.isfinite(steps).sum(), 1))
        return replace(self, length=16 if far > 0.85 * near else 4, unit=unit or 1.0)

    def found_in(self, picture: Array, each: Map = map) -> Array:
        """Returns the streaks of a (length, lines) picture. `each` runs its overlapping tiles."""

        def solve(tile: Block) -> None:
            steps = np.diff(sheared(narrow[tile.window].astype(float) / self.unit, self.slope))
            upright = _streaks(steps.clip(-1e3, 1e3).astype(np.float32), self.length, self.strength)
            streaks[tile.core] = self.unit * sheared(upright, -self.slope)[tile.inner()]

        streaks = np.empty_like(narrow := narrowed(picture, self.width))
        height, width = narrow.shape
        cores = product(spans(height, _TILE[0]), spans(width, _TILE[1]))
        list(each(solve, (Block.around(core, (height, width), _HALO) for core in cores)))
        widened: Array = ndimage.uniform_filter1d(streaks.repeat(self.width, 1), self.width)
        return widened[:, : picture.shape[1]]


def _streaks(steps: Array, rows: int, strength: float) -> Array:
    """Solves twice. The first pass shows how strong the streaks are in each place, and where the scene is."""
    known, steps = ~np.isnan(steps), np.nan_to_num(steps)
    starts, stiffness = np.arange(0, len(steps), rows), _STIFFNESS / strength**0.5

    def pooled(weight: Array) -> tuple[Array, Array]:
        total = np.add.reduceat(weight, starts)
        return np.add.reduceat(weight * steps, starts) / (total + 1e-20), np.sqrt(total / rows)

    def enlarged(values: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter1d(values.repeat(rows, 0)[: len(steps)], rows, axis=0))

    ones = np.ones((len(starts), steps.shape[1] + 1), np.float32)
    first = _minimise(0 * ones, *pooled(known * np.float32(1)), stiffness, ones, _SPARSITY / strength, 0, 110)
    # Thin streaks vouch for broad ones nearby. Without them, a long edge is more likely to be the scene's.
    thin = np.abs(first - ndimage.uniform_filter1d(first, 7))
    least = _LEAST * np.abs(np.diff(steps)).clip(0, 10).sum() / (known.sum() + 1) + 0.01
    size = np.hypot(ndimage.uniform_filter(thin, (8, 21)), np.float32(least))
    scene = known * (steps - np.diff(enlarged(first))) ** 2
    local = size[:, 1:].repeat(rows, 0)[: len(steps)] ** 2
    quiet = known * local / (np.abs(ndimage.uniform_filter(scene, (3, 5))) + scene / 2 + 0.3 * local)
    return enlarged(_minimise(first, *pooled(quiet), stiffness, size, 0, _SHRINKAGE / strength**2, 50))


def _minimise(
    start: Array, steps: Array, weight: Array, stiffness: float, size: Array, l1: float, l2: float, count: int
) -> Array:
    """Takes `count` primal-dual steps (Chambolle and Pock, 2011) towards the s that minimises

    weight |steps − ∂across s| + stiffness Huber(∂along s) + l1 |s| + l2 (s / size)² / 2.
    """
    dual_step, (height, width) = 1 / (8 * _STEP), start.shape
    across, along = np.zeros((height, width + 1), np.float32), np.zeros((height + 1, width), np.float32)
    inner_across, inner_along = across[:, 1:-1], along[1:-1]
    lowest, streaks, ahead = -weight, start, start
    damping, shrinkage = 1 + dual_step * _GENTLE * size[1:] / stiffness, 1 + _STEP * l2 / size**2
    for _ in range(count):
        inner_across += dual_step * (np.diff(ahead) - steps)
        np.minimum(np.maximum(inner_across, lowest), weight, out=inner_across)
        inner_along += dual_step * np.diff(ahead, axis=0)
        np.clip(inner_along / damping, -stiffness, stiffness, out=inner_along)
        moved = streaks + _STEP * (np.diff(across) + np.diff(along, axis=0))
        moved = (moved - moved.clip(-_STEP * l1, _STEP * l1)) / shrinkage
        streaks, ahead = moved, 2 * moved - streaks
    return streaks
