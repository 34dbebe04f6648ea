"""Simulates damage for experiments. It removes exactly the share asked for, and repeats with the seed."""

import math

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat
from trnnm_cli.masks.options import MaskOptions


def simulated_mask(options: MaskOptions, height: int, width: int, index: int) -> Mask:
    """Returns frame `index`'s mask, which broadcasts to (height, width, 1). `options` must be resolved."""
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
    """Marks `lost` of `size` lines in bands of `width`. One band is narrower if there is a remainder."""
    whole, rest = divmod(lost, min(width, size))
    lengths = np.array([min(width, size)] * whole + [rest] + [1] * (size - lost))
    is_band = np.arange(len(lengths)) <= whole
    order = rng.permutation(len(lengths))
    return np.repeat(is_band[order], lengths[order])


def damaged(frame: Frame, gaps: Gaps, sample_format: SampleFormat) -> Frame:
    """Returns a copy whose missing samples hold the file's nodata value, or are black if it has none."""
    return tuple(
        _blanked(plane, missing, sample_format, chroma=index > 0)
        for index, (plane, missing) in enumerate(zip(frame, gaps.missing, strict=True))
    )


def _blanked(plane: Array, missing: Mask, sample_format: SampleFormat, *, chroma: bool) -> Array:
    blank = np.zeros(plane.shape[2], plane.dtype)
    low, high = sample_format.value_range or (-np.inf, np.inf)
    if sample_format.nodata is not None and (
        sample_format.value_range is None or low <= sample_format.nodata <= high
    ):
        blank[:] = sample_format.nodata
    elif sample_format.colour == "yuv" and sample_format.value_range and (chroma or plane.shape[2] >= 3):
        blank[slice(0, 2) if chroma else slice(1, 3)] = (high + 1) // 2  # Colourless, not green.
    return np.where(missing, blank, plane)
