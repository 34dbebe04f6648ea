"""Turns angles into points on a circle and back, since the mean of 359° and 1° is not 180°."""

import math
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Gaps, MaskedFrame, SampleFormat
from trnnm_cli.restore.scaling import clip_and_cast


def as_vectors(angles: Array, gaps: Gaps, period: float) -> MaskedFrame:
    """Returns the cosines and then the sines as channels, scaled so that their RMS error is the angles'."""
    phase = np.nan_to_num(angles % period * (math.tau / period))
    vectors = np.concatenate([np.cos(phase), np.sin(phase)], axis=2) * (period * math.sqrt(2) / math.tau)
    return (vectors,), gaps.map(lambda mask: np.tile(mask, 2) if mask.shape[2] > 1 else mask)


def as_angles(vectors: Array, dtype: np.dtype[Any], sample_format: SampleFormat, least: float) -> Array:
    """Reverses `as_vectors`. Angles start at -180° if the `least` known one is negative, or else at 0."""
    period, zero = sample_format.period or 1, -sample_format.offset / sample_format.scale
    start = zero - period / 2 * (least < zero - period / 360)
    cosines, sines = np.split(vectors, 2, axis=2)
    angles = start + (np.arctan2(sines, cosines) * (period / math.tau) - start) % period
    return clip_and_cast(angles, dtype, sample_format.value_range, sample_format.nodata)
