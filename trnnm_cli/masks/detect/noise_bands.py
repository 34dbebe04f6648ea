"""Finds bands of rows that are drowned in noise, as when a radio signal fades.

Such a band begins gradually and has no edge. Instead, the steps along its rows are larger than those of other
rows in the same columns, and adjacent samples differ as much as distant ones.
"""

from collections.abc import Iterator

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene, edge_contrast, runs

PLACES, SPAN = 8, 48  # a row is examined at 8 places, over 48 pixels each
STRONG_CONTRAST, WEAK_CONTRAST = 0.5, 0.3
"""A band needs the first edge contrast somewhere, and extends over the rows that reach the second."""
THINNEST = 4  # rows; thinner bands have edges, and are found by those
WHITENESS = 0.85
"""In noise, steps over one pixel are at least this share of steps over four. In a scene it is about half."""


def noise_bands(scene: Scene, threshold: float) -> Iterator[Candidate]:
    height, width = scene.shape
    if min(height, width) < 2 * SPAN:
        return
    starts = np.linspace(0, width - SPAN, PLACES).astype(int)
    samples = np.stack([scene.grey[:, start : start + SPAN] for start in starts], axis=1)
    near = _mean_steps(samples, 1)
    alive = (near.max(axis=1) > 0) & ~scene.already_found[0, :, width // 2]
    if not alive.any():
        return
    usual = np.median(near[alive], axis=0)
    contrasts = np.sort(edge_contrast(near, usual, np.float32(TOLERANCE / 2)), axis=1)[:, PLACES // 4]
    contrasts[~alive] = 0
    is_noisy = contrasts > WEAK_CONTRAST
    is_noisy[1:-1] |= is_noisy[:-2] & is_noisy[2:]
    for top, bottom in runs(is_noisy):
        if bottom - top < THINNEST:
            continue
        rows = slice(top, bottom)
        down = np.abs(np.diff(samples[rows], axis=0)).mean()
        if min(near[rows].mean(), down) > WHITENESS * _mean_steps(samples[rows], 4).mean():
            score = float(np.sort(contrasts[rows])[-2]) / STRONG_CONTRAST
            yield Candidate("noisy line", top, bottom, 0, width, score)


def _mean_steps(samples: Array, lag: int) -> Array:
    return np.asarray(np.einsum("rpx->rp", np.abs(samples[..., lag:] - samples[..., :-lag])) / (SPAN - lag))
