"""Damage and clips for the tests of restoration."""

import numpy as np
from support import photo


def rows(shape, rate=0.3, seed=0):
    """Random rows, for (H, W) or anew in each frame of (T, H, W)."""
    return np.broadcast_to(np.random.default_rng(seed).random((*shape[:-1], 1)) < rate, shape)


def pan(frames, size=(40, 48), speed=1):
    """The astronaut moving sideways, as (T, H, W, 3)."""
    whole = photo()
    return np.stack(
        [np.roll(whole, speed * frame, 1)[50:, 80:][: size[0], : size[1]] for frame in range(frames)]
    )


def error(restored, truth):
    return np.linalg.norm(restored.astype(float) - truth)
