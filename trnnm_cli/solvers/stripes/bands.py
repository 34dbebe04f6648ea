"""Finds the patterns of several bands. These share the scene, so some mixtures show little but stripes."""

from dataclasses import replace

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.lines import Pattern, find_pattern

_GROUP = 8  # So many neighbouring bands are mixed. A gap in one is a gap in all their mixtures.


def find_patterns(samples: Array) -> list[Pattern | None]:
    """Returns the pattern of each band of (frames, length, lines, bands), or None where it has none."""
    patterns: list[Pattern | None] = []
    for group in np.array_split(samples, -(-samples.shape[3] // _GROUP), axis=3):
        alone = [find_pattern(band) for band in np.moveaxis(group, 3, 0)]
        dense = {band: one for band, one in enumerate(alone) if one and not one.is_sparse}
        refined = dict(zip(dense, _refined(group[..., list(dense)], list(dense.values())), strict=True))
        patterns += [refined.get(band, one) for band, one in enumerate(alone)]
    return patterns


def are_neutral(samples: Array) -> bool:
    """Tells whether the lines stand out in brightness far more than in colour."""
    bends = np.nan_to_num(np.diff(samples, 2, axis=2)).mean(axis=(0, 1), dtype=float)
    return bool(bends.var(axis=1).sum() <= np.square(bends.mean(axis=1)).sum() / 4)


def _refined(samples: Array, patterns: list[Pattern]) -> list[Pattern]:
    """Measures the offsets again, in the scene's principal components. The gains stay."""
    if len(patterns) < 2:
        return patterns
    offset, gain = np.transpose([(one.offset, one.gain) for one in patterns], (1, 2, 0))
    scene, means = (samples - offset) / gain, np.nanmean(samples, axis=(0, 1, 2), dtype=float)
    steps = np.nan_to_num(np.diff(scene, axis=1)).reshape(-1, len(patterns))
    rotation = np.linalg.eigh(steps.T @ steps)[1]
    # What each line adds at its band's mean level is put back, to be found anew.
    added, seen = offset + (gain - 1) * means, ~np.isnan(scene).any(axis=3).all(axis=(0, 1))
    found = added @ rotation
    for index, mixture in enumerate(np.moveaxis((scene + added - means) @ rotation, 3, 0)):
        if pattern := find_pattern(mixture):
            found[seen, index] = pattern.offset[seen]
    offset = offset + gain * (found @ rotation.T - added)
    return [replace(one, offset=own) for one, own in zip(patterns, offset.T, strict=True)]
