"""Bands share the scene, so some mixtures of them show little but their stripes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.lines import Pattern, find_pattern

_GROUP = 8  # neighbouring bands that are mixed; a gap in one is a gap in all their mixtures


def find_patterns(samples: Array) -> list[Pattern | None]:
    """For each band of (frames, length, lines, bands)."""
    patterns: list[Pattern | None] = []
    for group in np.array_split(samples, -(-samples.shape[3] // _GROUP), axis=3):
        alone = [find_pattern(band) for band in np.moveaxis(group, 3, 0)]
        patterns += (
            _refined(group, alone)
            if len(alone) > 1 and any(one and not one.is_sparse for one in alone)
            else alone
        )
    return patterns


def _refined(samples: Array, patterns: Sequence[Pattern | None]) -> list[Pattern | None]:
    """Measures the offsets again, in the scene's principal components. The gains stay."""
    mixed = samples.astype(float)
    for band, pattern in enumerate(patterns):
        if pattern:
            mixed[..., band] = pattern.removed_from(mixed[..., band])
    steps = np.diff(mixed[:, :, :: max(samples.size // 2**20, 1)], axis=1).reshape(-1, len(patterns))
    steps = steps[~np.isnan(steps).any(axis=1)]
    if not steps.any():
        return list(patterns)
    steps /= np.abs(steps).max()
    rotation = np.linalg.eigh(steps.T @ steps)[1]
    # What each line adds at its band's mean level; that much is put back, to be found anew.
    means = np.nanmean(mixed.reshape(-1, len(patterns))[~np.isnan(mixed).any(axis=3).ravel()], axis=0)
    offsets = np.column_stack(
        [_offsets(pattern, mean, samples.shape[2]) for pattern, mean in zip(patterns, means, strict=True)]
    )
    mixed += offsets - means
    seen = ~np.isnan(mixed).any(axis=3).all(axis=(0, 1))
    found = offsets @ rotation
    for index, direction in enumerate(rotation.T):
        if pattern := find_pattern(mixed @ direction):
            found[seen, index] = pattern.offset[seen]
    changes = (found @ rotation.T - offsets) * (offsets != 0)
    return [
        pattern and replace(pattern, offset=pattern.offset + pattern.gain * change)
        for pattern, change in zip(patterns, changes.T, strict=True)
    ]


def _offsets(pattern: Pattern | None, level: float, count: int) -> Array:
    return pattern.offset + (pattern.gain - 1) * level if pattern else np.zeros(count)
