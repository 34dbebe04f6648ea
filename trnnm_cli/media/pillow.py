"""Moves samples between Pillow and NumPy without spare copies."""

import numpy as np
from PIL import Image

from trnnm_cli.frames import Array
from trnnm_cli.media.colour import row_blocks


def samples_of(image: Image.Image) -> Array:
    """An image of 8-bit bands as (height, width, channels)."""
    image.load()
    samples = np.empty((image.height, image.width, len(image.getbands())), np.uint8)
    for rows in row_blocks(samples):
        strip = image.crop((0, rows.start, image.width, min(rows.stop, image.height)))
        samples[rows] = np.atleast_3d(np.asarray(strip))
    return samples


def image_of(samples: Array, mode: str) -> Image.Image:
    return Image.frombytes(mode, (samples.shape[1], samples.shape[0]), np.ascontiguousarray(samples).data)
