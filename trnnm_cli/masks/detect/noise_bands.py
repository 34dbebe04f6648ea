"""Rows drowned in noise, as when a radio signal fades. They begin gradually, so no edge gives them away.

Along such a row the steps are a surprise after those of the other rows at the same place, and a neighbour
says no more about a sample than one further off does.
"""

from collections.abc import Iterator

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene, edge_contrast, runs

PLACES, SPAN = 8, 48
"""A row is examined at so many places, over so many pixels each."""
DROWNED, TAINTED = 0.5, 0.3
"""The surprise that proves a row to be noise, and that which joins a row to one that is."""
THINNEST = 4
"""Rows. Thinner bands have seams."""
WHITENESS = 0.85
"""The least ratio of the steps between neighbours to those over four pixels. In a scene it is near a half."""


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
    surprises = np.sort(edge_contrast(near, usual, np.float32(TOLERANCE / 2)), axis=1)[:, PLACES // 4]
    surprises[~alive] = 0
    tainted = surprises > TAINTED
    tainted[1:-1] |= tainted[:-2] & tainted[2:]
    for top, bottom in runs(tainted):
        if bottom - top < THINNEST:
            continue
        rows = slice(top, bottom)
        down = np.abs(np.diff(samples[rows], axis=0)).mean()
        if min(near[rows].mean(), down) > WHITENESS * _mean_steps(samples[rows], 4).mean():
            score = float(np.sort(surprises[rows])[-2]) / DROWNED
            yield Candidate("noisy line", top, bottom, 0, width, score)


def _mean_steps(samples: Array, lag: int) -> Array:
    return np.asarray(np.einsum("rpx->rp", np.abs(samples[..., lag:] - samples[..., :-lag])) / (SPAN - lag))
