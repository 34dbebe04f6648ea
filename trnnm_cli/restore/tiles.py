"""Cuts a picture into overlapping tiles, fills them on several threads, and blends them without seams."""

import itertools
import math
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import cast

import numpy as np

from trnnm_cli.core.frames import Array, Mask, SampleFormat, distinct
from trnnm_cli.core.options import Progress
from trnnm_cli.restore import tensors
from trnnm_cli.restore.classes import fill_classes
from trnnm_cli.restore.methods import MethodOptions, Tiling
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.smooth import coarse_fill
from trnnm_cli.restore.windows import Box, Volume
from trnnm_cli.solvers.completion import Solution

_FEW_BANDS = 4
_TILE_SAMPLES = 4_500_000  # in a tile of many bands, at most; each takes about 60 bytes to solve
_LARGE_AT_ONCE = 3  # tiles of about that size that are solved at once, however many threads there are


@dataclass(frozen=True)
class Tile:
    box: Box
    _row_weights: Array
    _column_weights: Array
    _rows_before: Array
    _columns_before: Array

    def share(self) -> Array:
        """Returns this tile's weight divided by that of all tiles up to it, as (rows, columns, 1).

        Moving the result by this share towards each tile in turn gives their weighted mean, with no
        accumulator the size of the picture.
        """
        rows, columns = self._row_weights[:, None], self._column_weights
        so_far = self._rows_before[:, None] + rows * (self._columns_before + columns)
        share: Array = (rows * columns / so_far)[..., None]
        return share


def fill_tiles(
    volume: Volume,
    options: MethodOptions,
    sample_format: SampleFormat,
    tiling: Tiling,
    pool: Executor,
    progress: Progress,
) -> Iterator[tuple[Solution, int]]:
    """Fills the missing samples in place. Yields each tile's solution, and how many samples it filled.

    Threads only read known samples, and results are blended in the order of the tiles, so the outcome
    does not depend on how many threads there are.
    """
    _, height, width, bands = volume.samples.shape
    tiling = _for_bands(tiling, volume)
    damaged = [tile for tile in tiles(height, width, tiling) if distinct(volume.missing[tile.box]).any()]
    if not damaged:
        return
    options = options.shared_by(len(damaged))
    all_unknown = volume.unknown()
    coarse = coarse_fill(volume, all_unknown, nearest=bool(options.classes))
    done = np.zeros(len(damaged))
    is_large = bands > _FEW_BANDS and 2 * volume.samples[damaged[0].box].size > _TILE_SAMPLES
    room = threading.Semaphore(_LARGE_AT_ONCE if is_large and not options.cluster else len(damaged))

    def solve(index: int) -> tuple[Box, Solution]:
        def advance(share: float) -> None:
            done[index] = share
            progress(float(done.mean()))

        box = damaged[index].box
        samples, unknown = volume.samples[box], all_unknown[box]
        if coarse:
            samples = np.where(unknown, 0, samples).astype(np.float64)
            unknown = coarse.place(samples, unknown, box, borrows=options.row.borrows and not options.classes)
        crop = bounding_box(volume.missing[box], tiling.margin)
        if unknown[crop].all((0, 1, 2)).any():  # all that is known lies further off
            crop = bounding_box(unknown, None)
        samples, unknown = samples[crop], np.ascontiguousarray(unknown[crop])
        with room:
            solution = fill_tile(samples, unknown, options, advance) if unknown.any() else Solution(samples)
        advance(1.0)
        return crop, solution

    for tile, (crop, solution) in zip(damaged, pool.map(solve, range(len(damaged))), strict=True):
        target, missing = volume.samples[tile.box][crop], volume.missing[tile.box][crop]
        where = np.ascontiguousarray(np.broadcast_to(missing, target.shape))
        values = solution.data[where].astype(np.float64, copy=False)
        share = np.broadcast_to(tile.share()[crop[1:]], target.shape)[where]
        if options.classes:  # Labels cannot be averaged.
            share = share.round()
        overlap = share < 1 - 1e-9  # elsewhere the target still holds the damage, which must not be read
        values[overlap] = share[overlap] * values[overlap] + (1 - share[overlap]) * target[where][overlap]
        target[where] = clip_and_cast(values, target.dtype, sample_format.value_range, sample_format.nodata)
        yield solution, len(values)


def _for_bands(tiling: Tiling, volume: Volume) -> Tiling:
    """Shrinks tiles of many bands to bound memory. Where gaps differ, whole tiles show how bands relate."""
    frames, _, _, bands = volume.samples.shape
    if tiling.margin is None or bands <= _FEW_BANDS:
        return tiling
    side = min(tiling.side, max(math.isqrt(_TILE_SAMPLES // (frames * bands)), 4 * tiling.overlap))
    gaps_differ = (volume.missing != volume.missing[..., :1]).any()
    return replace(tiling, side=side, margin=side if gaps_differ else tiling.margin)


def fill_tile(samples: Array, unknown: Mask, options: MethodOptions, progress: Progress) -> Solution:
    """Fills the `unknown` samples of (frames, height, width, channels) as float64, without reading them."""
    if options.cluster:
        alone = replace(options, cluster=None, threads=1)
        return cast(Solution, options.cluster.call(partial(fill_tile, samples, unknown, alone)))
    if options.classes:
        return fill_classes(
            samples, unknown, partial(fill_tile, options=replace(options, classes=False), progress=progress)
        )
    module = tensors if options.row.completes_tensors else import_module(f"trnnm_cli.{options.row.module}")
    solution: Solution = module.fill(samples, unknown, options, progress)
    return solution


def tiles(height: int, width: int, tiling: Tiling) -> Iterator[Tile]:
    """Yields tiles of one shape that cover the picture, row by row."""
    down, across = (
        max(1, math.ceil((size - tiling.overlap) / (tiling.side - tiling.overlap)))
        for size in (height, width)
    )
    if tiling.even_from and max(height, width) > tiling.even_from and down * across % 2:
        down, across = (down + 1, across) if height / down > width / across else (down, across + 1)
    spans = itertools.product(_spans(height, down, tiling.overlap), _spans(width, across, tiling.overlap))
    for (rows, row_weights, rows_before), (columns, column_weights, columns_before) in spans:
        yield Tile((slice(None), rows, columns), row_weights, column_weights, rows_before, columns_before)


def _spans(size: int, count: int, overlap: int) -> Iterator[tuple[slice, Array, Array]]:
    """Yields each span, its weights, which sum to 1 over all spans, and the sum of the earlier weights."""
    length = math.ceil((size + (count - 1) * overlap) / count)
    spans = [
        slice(start, start + length) for start in np.linspace(0, size - length, count).round().astype(int)
    ]
    to_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1.0
    ramp = np.minimum(to_edge, overlap + 1) ** 2
    total, before = np.zeros(size), np.zeros(size)
    for span in spans:
        total[span] += ramp
    for span in spans:
        weights = ramp / total[span]
        yield span, weights, before[span].copy()
        before[span] += weights


def bounding_box(missing: Mask, margin: int | None) -> Box:
    """Returns the box round all missing samples and `margin` pixels more, or everything if that is None."""
    if margin is None:
        return slice(None), slice(None), slice(None)

    def extent(axis: int, reach: int) -> slice:
        lines = distinct(missing).any(tuple(other for other in range(4) if other != axis))
        hit = np.flatnonzero(np.broadcast_to(lines, missing.shape[axis]))
        return slice(max(hit[0] - reach, 0), hit[-1] + 1 + reach)

    return extent(0, margin // 4), extent(1, margin), extent(2, margin)
