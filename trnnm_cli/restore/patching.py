"""What each effort of the patch method does with a tile."""

import numpy as np

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore.candidates import FOR_CLIPS, FOR_STILLS
from trnnm_cli.restore.holdout import hide
from trnnm_cli.restore.recipes import recipe_for
from trnnm_cli.restore.settings import Effort
from trnnm_cli.solvers.gradients import fill_by_gradients
from trnnm_cli.solvers.patch.solver import refine
from trnnm_cli.solvers.smooth import smooth_fill

_INTERLACED_SHARE = 0.35  # of the smooth fill
_SMALLEST_PATTERN = 64  # pixels on a side
_CLEAR_WIN = 0.7  # of the smooth fill's squared error, which ordinary photos do not come near


def patch_tile(
    samples: Array, unknown: Mask, effort: Effort, progress: Progress
) -> tuple[Array, dict[str, float]]:
    """The fill of float32 samples near ±1 and, if it is a blend, the candidates' weights."""
    fill, weights = _fill(samples, unknown, effort, progress)
    if len(samples) == 1 and _is_interlaced(unknown):
        fill += _INTERLACED_SHARE * (smooth_fill(samples, unknown) - fill)
        weights = {name: (1 - _INTERLACED_SHARE) * weight for name, weight in weights.items()}
        weights["smooth"] = _INTERLACED_SHARE
    return fill, weights


def _fill(
    samples: Array, unknown: Mask, effort: Effort, progress: Progress
) -> tuple[Array, dict[str, float]]:
    names: tuple[str, ...]
    if effort == "best":
        names = FOR_STILLS if len(samples) == 1 else FOR_CLIPS
    elif effort == "balanced" and _is_upright_pattern(samples, unknown):
        names = ("patch", "gradients")
    else:
        return refine(smooth_fill(samples, unknown), unknown, recipe_for(effort, len(samples)), progress), {}

    from trnnm_cli.restore.blend import blend  # its imports would slow the default's start

    return blend(samples, unknown, names, progress)


def _is_interlaced(unknown: Mask) -> bool:
    """Whether no two known lines adjoin. Nothing then shows how neighbouring lines relate, so a group's
    covariance only echoes the fill, and no hold-out can have gaps like the real ones.
    """
    known = ~unknown
    adjoining = (known[:, 1:] & known[:, :-1], known[:, :, 1:] & known[:, :, :-1])
    return not all(pairs.any() for pairs in adjoining)


def _is_upright_pattern(samples: Array, unknown: Mask) -> bool:
    """Whether one quick round of low rank on the whole tile's gradients clearly wins a hold-out."""
    if len(samples) > 1 or min(samples.shape[1:3]) < _SMALLEST_PATTERN:
        return False
    gaps = np.any(unknown, -1, keepdims=True)
    in_lost_lines = gaps.all(1, keepdims=True) | gaps.all(2, keepdims=True)
    if 2 * np.count_nonzero(in_lost_lines) > np.count_nonzero(gaps):
        return False  # that model learns a line from its known part
    hidden = hide(gaps, gaps)
    if hidden is None:
        return False
    grey = samples.mean(-1, keepdims=True)
    start = smooth_fill(grey, gaps | hidden)
    smooth, low_rank = (
        np.square(fill - grey)[hidden].sum()
        for fill in (start, fill_by_gradients(start, gaps | hidden, rounds=1))
    )
    return bool(low_rank < _CLEAR_WIN * smooth)
