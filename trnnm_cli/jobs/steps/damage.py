"""Destroys the missing samples of a frame."""

import numpy as np

from trnnm_cli.frames import Array, Frame, Gaps, Mask, Traits


def damaged(frame: Frame, gaps: Gaps, traits: Traits) -> Frame:
    """A copy whose missing samples hold the file's nodata value if it has one, and are black otherwise."""
    return tuple(
        _blanked(plane, missing, traits, chroma=index > 0)
        for index, (plane, missing) in enumerate(zip(frame, gaps.missing, strict=True))
    )


def _blanked(plane: Array, missing: Mask, traits: Traits, *, chroma: bool) -> Array:
    blank = np.zeros(plane.shape[2], plane.dtype)
    low, high = traits.value_range or (-np.inf, np.inf)
    if traits.nodata is not None and (traits.value_range is None or low <= traits.nodata <= high):
        blank[:] = traits.nodata
    elif traits.colour == "yuv" and traits.value_range and (chroma or plane.shape[2] >= 3):
        blank[slice(0, 2) if chroma else slice(1, 3)] = (high + 1) // 2  # Colourless, not green.
    return np.where(missing, blank, plane)
