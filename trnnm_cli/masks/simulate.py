"""Made-up damage, for experiments: exactly the share asked for, the same for the same seed."""

import math

import numpy as np

from trnnm_cli.frames import Mask
from trnnm_cli.masks.options import MaskOptions


def simulated_mask(options: MaskOptions, height: int, width: int, index: int) -> Mask:
    """The mask of frame `index` under resolved `options`, broadcastable to (height, width, 1)."""
    assert options.missing_rate is not None and options.seed is not None
    rate = options.missing_rate
    rng = np.random.default_rng([options.seed, 0 if options.static else index])
    if options.kind == "pixels":
        pixels = np.zeros(height * width, bool)
        pixels[: round(rate * pixels.size)] = True
        rng.shuffle(pixels)
        return pixels.reshape(height, width, 1)

    assert options.stripe_width is not None
    if options.stripes == "rows":
        return _bands(rng, height, round(rate * height), options.stripe_width)[:, None, None]
    if options.stripes == "columns":
        return _bands(rng, width, round(rate * width), options.stripe_width)[None, :, None]
    # Rows take an equal share, and columns make up for its rounding.
    rows = min(round((1 - math.sqrt(1 - rate)) * height), math.floor(rate * height))
    columns = round(width * (1 - (1 - rate) * height / (height - rows)))
    return (
        _bands(rng, height, rows, options.stripe_width)[:, None, None]
        | _bands(rng, width, columns, options.stripe_width)[None, :, None]
    )


def _bands(rng: np.random.Generator, size: int, lost: int, width: int) -> Mask:
    """`lost` of `size` lines, in bands of `width`; one band is narrower if that does not divide."""
    whole, rest = divmod(lost, min(width, size))
    lengths = np.array([min(width, size)] * whole + [rest] + [1] * (size - lost))
    is_band = np.arange(len(lengths)) <= whole
    order = rng.permutation(len(lengths))
    return np.repeat(is_band[order], lengths[order])
