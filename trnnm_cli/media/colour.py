"""Converts samples between bit depths and colour models, and to and from Pillow images."""

import io
from collections.abc import Iterator

import numpy as np
from PIL import Image

from trnnm_cli.core.frames import Array, Mask, SampleFormat, is_nodata

COLOUR_CHANNELS = {"grey": 1, "rgb": 3, "yuv": 3, "lab": 3, "cmyk": 4}

_BLOCK_SAMPLES = 1 << 20
_YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])
_XYZ_D50_TO_RGB = np.array([[3.1339, -1.6169, -0.4906], [-0.9788, 1.9161, 0.0335], [0.0719, -0.2290, 1.4052]])
_WHITE_D50 = np.array([0.9642, 1.0, 0.8252])


def row_blocks(samples: Array) -> Iterator[slice]:
    """Splits the rows into slices so small that temporary copies take little memory."""
    step = max(1, _BLOCK_SAMPLES // samples[0].size)
    return (slice(top, top + step) for top in range(0, len(samples), step))


def range_of(dtype: np.dtype[np.generic]) -> tuple[int, int] | None:
    if dtype.kind == "f":
        return None
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype.name).min, np.iinfo(dtype.name).max)


def usable(samples: Array, nodata: float | None) -> Mask:
    finite: Mask = np.isfinite(samples)
    return finite if nodata is None else finite & ~is_nodata(samples, nodata)


def rescale(samples: Array, old_peak: int, new_peak: int) -> Array:
    """Scales unsigned samples from the range 0..old_peak to the range 0..new_peak."""
    if old_peak == new_peak:
        return samples
    table = np.rint(np.arange(old_peak + 1) * (new_peak / old_peak)).astype(np.min_scalar_type(new_peak))
    return np.asarray(table[samples])


def unpremultiply(samples: Array, peak: int) -> Array:
    """Undoes the multiplication of colours by the alpha in the last channel."""
    straight = samples.copy()
    for rows in row_blocks(samples):
        gain = peak / np.maximum(samples[rows, :, -1:], 1)
        straight[rows, :, :-1] = np.minimum(np.rint(samples[rows, :, :-1] * gain), peak)
    return straight


def natural_range(sample_format: SampleFormat) -> tuple[float, float] | None:
    """Returns the values of black and white, or None if the sample type does not imply them."""
    span, greatest = sample_format.value_range, 255 if sample_format.colour == "bands" else 65535
    return span if span and span[0] == 0 and span[1] <= greatest else None


def measured_range(samples: Array, nodata: float | None) -> tuple[float, float]:
    """Chooses black and white for displaying measurements, which may use little of their type's range."""
    some = samples[:: len(samples) // 500 + 1, :: samples.shape[1] // 500 + 1, :3]
    values = some[usable(some, nodata)].astype(np.float64)
    if values.size == 0 or (values.min() >= 0 and 0.25 < values.max() <= 1):
        return 0.0, 1.0
    low, high = np.percentile(values, [0.5, 99.5])
    return float(low), float(high if high > low else low + (abs(low) or 1))


def to_rgb8(samples: Array, sample_format: SampleFormat, black: float, white: float) -> Array:
    """Converts to (height, width, 3) uint8 RGB. Alpha and any bands after the third are left out."""
    count = COLOUR_CHANNELS.get(sample_format.colour, 3 if samples.shape[2] >= 3 else 1)
    if sample_format.colour == "rgb" and samples.dtype == np.uint8 and (black, white) == (0, 255):
        return samples[..., :3]
    rgb = np.empty((*samples.shape[:2], 3), np.uint8)
    for rows in row_blocks(samples):
        with np.errstate(all="ignore"):
            unit = np.nan_to_num((samples[rows, :, :count].astype(np.float64) - black) / (white - black))
        rgb[rows] = np.rint(255 * _unit_rgb(unit.clip(0, 1), sample_format.colour).clip(0, 1))
    return rgb


def cmyk_to_srgb(inks: Array, profile: bytes) -> Array | None:
    """Converts 8-bit CMYK to sRGB through an ICC profile. Returns None if the profile is unusable."""
    from PIL import ImageCms

    image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
    try:
        shown = ImageCms.profileToProfile(
            image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except ImageCms.PyCMSError:
        return None
    return np.asarray(shown)


def _unit_rgb(unit: Array, colour: str) -> Array:
    if colour == "cmyk":
        return np.asarray((1 - unit[..., :3]) * (1 - unit[..., 3:]))
    if colour == "yuv":
        return np.asarray((unit - [0, 128 / 255, 128 / 255]) @ _YCBCR_TO_RGB.T)
    if colour == "lab":
        lightness, a, b = np.moveaxis(unit * [100, 255, 255] - [0, 128, 128], -1, 0)
        roots = ((lightness + 16) / 116)[..., None] + np.stack([a / 500, 0 * a, -b / 200], axis=-1)
        xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841) * _WHITE_D50
        linear = (xyz @ _XYZ_D50_TO_RGB.T).clip(0, 1)
        return np.asarray(np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear))
    return unit


def samples_of(image: Image.Image) -> Array:
    """Copies an 8-bit Pillow image into a (height, width, channels) array."""
    image.load()
    samples = np.empty((image.height, image.width, len(image.getbands())), np.uint8)
    for rows in row_blocks(samples):
        strip = image.crop((0, rows.start, image.width, min(rows.stop, image.height)))
        samples[rows] = np.atleast_3d(np.asarray(strip))
    return samples


def image_of(samples: Array, mode: str) -> Image.Image:
    return Image.frombytes(mode, (samples.shape[1], samples.shape[0]), np.ascontiguousarray(samples).data)
