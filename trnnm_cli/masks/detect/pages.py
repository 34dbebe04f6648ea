"""Printed pages, whose rules and blank lines pass for dead ones once compression has roughened the paper."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.shapes import covered_by_squares

THICKEST_STROKE = 8
"""Pixels."""
GRAIN = 20
"""Of 255 levels: how much paper varies."""


def is_page(grey: Array, lines: Mask) -> bool:
    """Whether (H, W) uint8 `grey`, apart from the suspected `lines`, is thin dark strokes on light paper."""
    sample = grey[::3, ::3][~lines[::3, ::3]]
    if not sample.size:
        return False
    ink, paper = np.percentile(sample, (2, 90))
    if paper < 190 or paper - ink < 100 or np.mean(sample >= paper - GRAIN) < 0.35:
        return False
    marks = (grey < paper - 2 * GRAIN) & ~lines
    solid = covered_by_squares(marks | lines, THICKEST_STROKE + 1) & marks
    return bool(np.count_nonzero(solid) < 0.25 * np.count_nonzero(marks))
