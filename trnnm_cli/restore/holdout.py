"""Hides known samples in gaps shaped like the real ones, so that a fill can be tested on them."""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated, sliding

SHARE = 0.2  # of the damaged channels' known samples, at most: more would make the gaps much harder
_SHIFTS = 8
_FEWEST = 12


def hide(missing: Mask, unknown: Mask) -> Mask | None:
    """Marks known samples under a shifted copy of the gaps, or returns None if too few can be spared.

    Both masks are (frames, height, width, channels), and `unknown` includes `missing`.
    """
    random = np.random.default_rng(0)
    known = ~unknown
    static = (missing == missing[0]).all()
    apart = known
    for axis in (1, 2) if static else (0, 1, 2):
        apart = sliding(np.logical_and, np.pad(apart, [(int(own == axis),) * 2 for own in range(4)]), 3, axis)
    shifts = random.integers(0, missing.shape[:3], (_SHIFTS, 3))
    shifts[:, 0] = np.arange(_SHIFTS) - _SHIFTS // 2
    shifts[:, 1:] += np.arange(_SHIFTS)[:, None] % 2 - shifts[:, 1:] % 2  # both parities, for interlacing
    copies = (np.roll(missing, shift, (0, 1, 2)) & known for shift in shifts)
    # A hidden gap that touches a real one, or the edge, is harder, so those that lie apart count double.
    hidden = max(copies, key=lambda copy: np.count_nonzero(copy) + np.count_nonzero(copy & apart))

    neighbours = ndimage.generate_binary_structure(4, 1)
    neighbours[[0, 2]] &= static
    labels, count = ndimage.label(hidden, neighbours)
    order = random.permutation(count) + 1
    sizes = np.bincount(labels.ravel())[order]
    chosen = np.zeros(count + 1, bool)
    chosen[order] = sizes.cumsum() - sizes < SHARE * np.count_nonzero(known & missing.any((0, 1, 2)))
    hidden = chosen[labels]
    spared = (known & ~hidden).any((0, 1, 2)).all()
    return hidden if spared and np.count_nonzero(hidden) >= _FEWEST else None


def hide_plenty(missing: Mask, unknown: Mask) -> Mask | None:
    """Hides further copies of sparse gaps, since the errors of one line say little about another's."""
    hidden = hide(missing, unknown)
    for _ in range(_SHIFTS - 1):
        if hidden is None or hidden.mean() > SHARE / 3:
            break
        more = hide(missing, unknown | dilated(hidden, 2, (1, 2)))
        hidden = hidden if more is None else hidden | more
    return hidden


def difficulty(unknown: Mask) -> Array:
    """Predicts the relative squared error at each sample from the shape of the gaps alone."""
    known = (~unknown).astype(np.float32)
    near, far = (ndimage.gaussian_filter(known, (0.5, reach, reach, 0)) for reach in (1, 4))
    # A clip loses more with each further gap, since it draws on samples from several frames.
    result: Array = (near + 0.1 * far + 1e-3) ** (-0.8 if len(unknown) == 1 else -1.1)
    return result
