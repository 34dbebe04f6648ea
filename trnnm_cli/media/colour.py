"""Changes of depth and colour model."""

import numpy as np

from trnnm_cli.frames import Array, Traits


def to_rgb8(samples: Array, traits: Traits) -> Array:
    low, high = traits.value_range or (np.nanmin(samples), np.nanmax(samples))
    colours = samples[..., :3] if samples.shape[2] >= 3 else samples[..., [0, 0, 0]]
    return np.asarray(np.rint(np.nan_to_num((colours - float(low)) * (255 / ((high - low) or 1)))), np.uint8)
