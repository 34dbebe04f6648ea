"""The most damaged frame before and after, and beside the truth where there is one."""

import numpy as np
from PIL import Image, ImageChops, ImageOps

from trnnm_cli.frames import Traits
from trnnm_cli.jobs.steps.restoration import Restoration
from trnnm_cli.jobs.steps.sheet import draw_sheet, fitted
from trnnm_cli.media.source import ArraySource, Source

LARGEST_SIDE = 1280
ERROR_GAIN = 4


def pictures_of(restoration: Restoration) -> dict[str, Image.Image]:
    """The example frame as "damaged", "restored" and, if there is a truth, "original"."""
    example, source = restoration.example, restoration.source
    assert example is not None
    pictures = {"damaged": source.as_rgb(example.damaged), "restored": source.as_rgb(example.restored)}
    if restoration.truth and example.truth:
        pictures["original"] = restoration.truth.as_rgb(example.truth)
    return {name: Image.fromarray(samples) for name, samples in pictures.items()}


def draw_preview(restoration: Restoration) -> Source:
    assert restoration.example is not None
    pictures = pictures_of(restoration)
    if "original" in pictures:
        pictures["error"] = _error_map(pictures["restored"], pictures["original"])
    labels = {
        "damaged": f"damaged, frame {restoration.example.index}" if restoration.source.is_clip else "damaged",
        "restored": f"restored ({restoration.restorer.outcome.method})",
        "original": "original",
        "error": f"error, {ERROR_GAIN} times as bright",
    }
    row = [(labels[name], fitted(picture, LARGEST_SIDE)) for name, picture in pictures.items()]
    samples = np.asarray(draw_sheet([row]))
    height, width, _ = samples.shape
    traits = Traits("rgb", value_range=(0, 255))
    return ArraySource(
        lambda: iter([(samples,)]), traits, height=height, width=width, frame_count=1, is_clip=False
    )


def _error_map(restored: Image.Image, original: Image.Image) -> Image.Image:
    error = np.asarray(ImageChops.difference(restored, original)).max(axis=2)
    brightened = Image.fromarray(error).point(lambda level: min(level * ERROR_GAIN, 255))
    return ImageOps.colorize(brightened, "black", "lightyellow", mid="orangered")
