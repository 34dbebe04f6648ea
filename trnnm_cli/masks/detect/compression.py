"""Recognises a picture that was once a JPEG, although its file is lossless."""

import numpy as np

from trnnm_cli.core.frames import Array

BLOCK = 8  # pixels; codecs work, and lose their data, in multiples of this
SAMPLED_BLOCKS = 24  # in each direction
_HIGH_FREQUENCIES = np.cos(np.pi * np.arange(4, BLOCK)[:, None] * (np.arange(BLOCK) + 0.5) / BLOCK)


def has_jpeg_grid(grey: Array) -> bool:
    """Tells whether blocks on JPEG's 8×8 grid have less fine detail than blocks that straddle the grid."""
    if min(grey.shape) < 4 * BLOCK:
        return False
    own, straddling = _blocks(grey, 0), _blocks(grey, BLOCK // 2)
    informative = np.ptp(straddling, axis=(2, 3)) > 0  # a blank area has no detail either way
    return bool(informative.any()) and _fine_detail(own[informative]) < 0.85 * _fine_detail(
        straddling[informative]
    )


def _blocks(grey: Array, offset: int) -> Array:
    rows, columns = (
        np.unique(np.linspace(0, size // BLOCK - 2, SAMPLED_BLOCKS).astype(int))[:, None] * BLOCK
        + (offset + np.arange(BLOCK))
        for size in grey.shape
    )
    return np.asarray(grey[rows[:, None, :, None], columns[None, :, None, :]])


def _fine_detail(blocks: Array) -> float:
    return float(np.median(np.abs(_HIGH_FREQUENCIES @ blocks @ _HIGH_FREQUENCIES.T)))
