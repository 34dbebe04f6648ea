"""A glance at the first frame, so that a run without `--destripe` can suggest it."""

import numpy as np

from trnnm_cli.core.frames import MaskedFrame
from trnnm_cli.solvers.stripes.differences import BLOCK, differences, standardised
from trnnm_cli.solvers.stripes.evidence import persistence, strength

_SIDE = 256  # of the part that is looked at, in the middle
_OBVIOUS = 0.45  # persistence; well beyond what `--destripe` needs, since nobody has asked
_VISIBLE = 0.4  # strength, in typical steps


def uneven_lines(marked: MaskedFrame) -> str | None:
    """Either "rows" or "columns", if those are plainly striped."""
    (plane, *_), gaps = marked
    middle = tuple(slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) for size in plane.shape[:2])
    band = plane[middle][..., 0].astype(float)
    band[~np.isfinite(band) | (gaps.missing[0][middle] | gaps.excluded[0][middle])[..., 0]] = np.nan
    if min(band.shape) < BLOCK**2 or np.isnan(band).mean() > 0.5:
        return None
    samples = standardised(band[None])[0]
    columns, rows = (differences(lines, 2) for lines in (samples, samples.swapaxes(1, 2)))
    if np.count_nonzero(columns.value) < columns.value.size / 2 > np.count_nonzero(rows.value):
        return None  # a drawing, whose few straight lines would have all the say
    excess = persistence(columns) - persistence(rows)
    name, lines = ("columns", columns) if excess > 0 else ("rows", rows)
    return name if abs(excess) > _OBVIOUS and strength(lines) > _VISIBLE else None


def stripe_hint(marked: MaskedFrame) -> list[str]:
    """Returns a warning if the frame is plainly striped."""
    lines = uneven_lines(marked)
    return [f"many {lines} look too bright or too dark; --destripe evens them out"] if lines else []
