"""Prepares the blocks of a large raster so that their fills agree at the seams.

A thin gap is filled from its surroundings, which both blocks see. Deep inside a wide gap they see different
things, so a coarse fill of the whole picture is used there.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Array, MaskedFrame, SampleFormat
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.smooth import CoarseFill

CELL = 32
_DEPTH = 1  # cells from the nearest known sample
_MARGIN = 64  # pixels round a core whose gaps are filled too, since those in the core lean on them


def coarse_fill_of_blocks(means: list[tuple[Block, Array]]) -> CoarseFill | None:
    """Takes the cell means of each block's core, row by row. Returns None if no gap is deep."""
    rows = groupby(means, lambda pair: pair[0].core[0].start)
    cells = np.vstack([np.hstack([part for _, part in row]) for _, row in rows])
    empty = np.isnan(cells)
    deep = ndimage.minimum_filter(empty.all(2), 2 * _DEPTH + 1, mode="nearest")
    if not deep.any() or empty.all((0, 1)).any():
        return None
    return CoarseFill.of_means(cells[None], deep[..., None], CELL)


def prepared(
    marked: MaskedFrame, block: Block, coarse: CoarseFill | None, sample_format: SampleFormat
) -> MaskedFrame:
    """Puts the coarse fill deep inside a window's gaps, and excludes the gaps that are far from its core."""
    (plane,), gaps = marked
    missing = gaps.missing[0]
    if not missing.any():
        return marked
    if coarse and (deep := coarse.deep_in(block.window) & missing).any():
        plane, missing = plane.copy(), missing & ~deep
        for band in range(plane.shape[2]):
            where = deep[..., band % deep.shape[2]]
            plane[..., band][where] = clip_and_cast(
                coarse.at(0, band, block.window, where),
                plane.dtype,
                sample_format.value_range,
                sample_format.nodata,
            )
    near = np.zeros((*plane.shape[:2], 1), bool)
    near[block.inner(_MARGIN)] = True
    return (plane,), replace(gaps, missing=(missing & near,), excluded=(gaps.excluded[0] | missing & ~near,))
