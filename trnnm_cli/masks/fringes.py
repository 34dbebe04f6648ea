"""The colour that compression bleeds from a dead line into its neighbours, whose luma is sound."""

import numpy as np

from trnnm_cli.frames import Array, Mask, Traits
from trnnm_cli.masks.samples import luma
from trnnm_cli.masks.shapes import any_channel, dilated
from trnnm_cli.solvers.smooth import fill_channel

FRINGE = 2
"""Pixels. One shares the line's chroma sample, and the next is interpolated from it."""


def recoloured(plane: Array, missing: Mask, traits: Traits) -> Array:
    """An RGB plane in which the pixels near `missing` keep their luma and take the colour around them."""
    tinted = dilated(any_channel(missing), FRINGE)[..., 0]
    tinted = np.broadcast_to(tinted, plane.shape[:2])
    if tinted.all() or not tinted.any() or traits.value_range is None:
        return plane
    grey = luma(plane[..., :3].astype(np.float32))
    result = plane.copy()
    for channel in range(3):
        colour = fill_channel((plane[..., channel] - grey)[None], tinted[None])[0]
        result[..., channel][tinted] = np.clip(np.rint(grey[tinted] + colour[tinted]), *traits.value_range)
    return result
