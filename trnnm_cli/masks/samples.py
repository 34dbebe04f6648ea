"""Masks that follow from sample values alone, and views of a plane that the other masks share."""

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat, is_nodata
from trnnm_cli.core.morphology import merged, upsampled
from trnnm_cli.errors import InputError
from trnnm_cli.masks.finding import Finding, counted


def colours(plane: Array, sample_format: SampleFormat) -> Array:
    """A frame's first plane without its alpha channel."""
    return plane[..., :-1] if sample_format.alpha else plane


def no_data(plane: Array, sample_format: SampleFormat) -> Mask | None:
    """Marks the samples that are masked, hold the nodata value or are not finite. Returns None if none is."""
    empty = np.ma.getmaskarray(plane) if np.ma.is_masked(plane) else None
    plane = np.asarray(plane)
    if plane.dtype.kind == "f":
        empty = ~np.isfinite(plane) if empty is None else empty | ~np.isfinite(plane)
    if sample_format.nodata is not None:
        tagged = is_nodata(plane, sample_format.nodata)
        if sample_format.alpha:
            tagged[..., -1] = False
        empty = tagged if empty is None else empty | tagged
    return merged(empty) if empty is not None and empty.any() else None


def declared_gaps(plane: Array, sample_format: SampleFormat) -> Finding | None:
    empty = no_data(plane, sample_format)
    return (
        None if empty is None else Finding(empty, counted("no-data pixel", empty), empty=True, kind="no data")
    )


def transparent(plane: Array) -> Mask:
    """(H, W, 1): the fully transparent pixels of a plane that ends in alpha."""
    return _equal(plane[..., -1:], 0)


def made_opaque(frame: Frame, gaps: Gaps, sample_format: SampleFormat) -> Frame:
    """Returns the frame as a plain array, with full alpha in the transparent gaps that are to be filled."""
    plane, *others = map(np.asarray, frame)
    if gaps.transparent is not None:
        plane, span = plane.copy(), sample_format.value_range
        plane[..., -1:][gaps.transparent] = span[1] if span else np.nanmax(plane[..., -1], initial=1)
    return plane, *others


def pixels_of_value(
    frame: Frame, values: list[float], sample_format: SampleFormat, tolerance: float = 0
) -> Mask:
    """Pixels with one value in every colour (in video: in luma), or one for each channel."""
    if sample_format.has_separate_bands and len(values) == 1:
        return _near(frame[0], values[0], tolerance)
    first = colours(frame[0], sample_format)
    channels = [
        plane[..., index : index + 1] for plane in (first, *frame[1:]) for index in range(plane.shape[2])
    ]
    if len(values) == 1:
        channels = channels[:1] if sample_format.colour == "yuv" else channels
        values = values * len(channels)
    elif sample_format.alpha and len(values) == len(channels) + 1:
        channels.append(frame[0][..., -1:])
    elif len(values) != len(channels):
        raise InputError(
            f"--mask value: has {len(values)} numbers and the input has {len(channels)} "
            f"colour channel{'s' * (len(channels) > 1)}; give one number, or one for each channel"
        )
    mask = np.ones((*first.shape[:2], 1), bool)
    for channel, value in zip(channels, values, strict=True):
        same = _near(channel, value, tolerance)
        mask &= same if same.shape == mask.shape else upsampled(same, mask.shape, sample_format.chroma_grid)
    return mask


def _near(samples: Array, value: float, tolerance: float) -> Mask:
    same = _equal(samples, value)
    if tolerance:
        same |= (samples >= np.float64(value - tolerance)) & (samples <= np.float64(value + tolerance))
    return same


def _equal(samples: Array, value: float) -> Mask:
    if np.isnan(value):
        return samples != samples  # type: ignore[no-any-return]
    whole = samples.dtype.kind in "iu" and float(value).is_integer()
    if whole and not np.iinfo(samples.dtype).min <= value <= np.iinfo(samples.dtype).max:
        return np.zeros(samples.shape, bool)  # NumPy 2.2 would crash on the comparison.
    with np.errstate(over="ignore"):
        # A plain Python number is compared in the samples' own type, as it was when they were stored.
        same: Mask = samples == (int(value) if whole else float(value))
    return same
