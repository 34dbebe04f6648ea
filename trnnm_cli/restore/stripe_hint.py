"""Looks at the middle of a frame, so that a run without `--destripe` can suggest it."""

import numpy as np

from trnnm_cli.core.frames import MaskedFrame
from trnnm_cli.solvers.stripes.direction import persistence


def stripe_hint(marked: MaskedFrame) -> list[str]:
    """Returns a warning if the frame is plainly striped."""
    (plane, *_), gaps = marked
    middle = tuple(slice(max(size // 2 - 256, 0), size // 2 + 256) for size in plane.shape[:2])
    band = plane[middle][..., 0].astype(float)
    band[~np.isfinite(band) | (gaps.missing[0][middle] | gaps.excluded[0][middle])[..., 0]] = np.nan
    if min(band.shape) < 64 or np.isnan(band).mean() > 0.5:
        return []
    columns, rows = persistence(band).max(), persistence(band.T).max()
    steps = np.abs(np.diff(band, axis=int(rows > columns)))
    if not (steps := steps[~np.isnan(steps)]).size or steps.mean() > 4 * np.median(steps):
        return []  # Flat areas between hard edges are a drawing or a building.
    # Buildings have long edges both ways, though even they do not reach the upper limit.
    is_striped = max(columns, rows) > np.clip(6 * min(columns, rows), 0.125, 0.48)
    lines = "columns" if columns > rows else "rows"
    return [f"many {lines} look too bright or too dark; --destripe evens them out"] if is_striped else []
