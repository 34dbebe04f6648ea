"""Pictures for people: the most damaged frame before and after, and sheets of labelled panels."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageChops, ImageDraw, ImageFont, ImageOps

from trnnm_cli.core.frames import Frame, SampleFormat
from trnnm_cli.jobs.scoring import Scorer
from trnnm_cli.media.source import ArraySource, Source

LARGEST_SIDE = 1280
ERROR_GAIN = 4
Panel = tuple[str, Image.Image]
SMALLEST_SIDE = 256
MARGIN = 8


def pictures_of(scorer: Scorer) -> dict[str, Image.Image]:
    """The example frame as "damaged", "restored" and, if there is a truth, "original"."""
    example, source = scorer.example, scorer.source
    assert example is not None
    pictures = {"damaged": source.as_rgb(example.damaged), "restored": source.as_rgb(example.restored)}
    if scorer.truth and example.truth:
        pictures["original"] = scorer.truth.as_rgb(example.truth)
    return {name: Image.fromarray(samples) for name, samples in pictures.items()}


def draw_preview(scorer: Scorer, method: str, destriped: tuple[Frame, Frame] | None = None) -> Source:
    """`destriped` is a frame before and after its lines were evened out."""
    assert scorer.example is not None
    pictures = pictures_of(scorer)
    if "original" in pictures:
        pictures["error"] = _error_map(pictures["restored"], pictures["original"])
    if destriped:
        before, after = map(scorer.source.as_rgb, destriped)
        taken = (128 + ERROR_GAIN * (before.astype(np.int16) - after)).clip(0, 255).astype(np.uint8)
        pictures = {"striped": Image.fromarray(before), "taken": Image.fromarray(taken), **pictures}
        if not scorer.coverage.missing_rate:
            del pictures["damaged"]
    labels = {
        "striped": "with stripes",
        "taken": f"taken away, {ERROR_GAIN} times as strong",
        "damaged": f"damaged, frame {scorer.example.index}" if scorer.source.is_clip else "damaged",
        "restored": f"restored ({method})",
        "original": "original",
        "error": f"error, {ERROR_GAIN} times as bright",
    }
    return side_by_side([(labels[name], picture) for name, picture in pictures.items()])


def side_by_side(panels: Sequence[Panel]) -> Source:
    row = [(label, fitted(picture, LARGEST_SIDE)) for label, picture in panels]
    samples = np.asarray(draw_sheet([row]))
    height, width, _ = samples.shape
    sample_format = SampleFormat("rgb", value_range=(0, 255))
    return ArraySource(
        lambda: iter([(samples,)]), sample_format, height=height, width=width, frame_count=1, is_clip=False
    )


def _error_map(restored: Image.Image, original: Image.Image) -> Image.Image:
    error = np.asarray(ImageChops.difference(restored, original)).max(axis=2)
    brightened = Image.fromarray(error).point(lambda level: min(level * ERROR_GAIN, 255))
    return ImageOps.colorize(brightened, "black", "lightyellow", mid="orangered")


def fitted(picture: Image.Image, largest_side: int) -> Image.Image:
    """The picture shrunk to fit, or, if it is tiny, with each pixel drawn as a square."""
    side = max(picture.size)
    if side > largest_side:
        width, height = (max(round(length * largest_side / side), 1) for length in picture.size)
        return picture.resize((width, height), Image.Resampling.BOX)
    zoom = -(-SMALLEST_SIDE // side)
    return picture.resize((picture.width * zoom, picture.height * zoom), Image.Resampling.NEAREST)


def draw_sheet(rows: Sequence[Sequence[Panel]]) -> Image.Image:
    panels = [panel for row in rows for panel in row]
    width = max(picture.width for _, picture in panels)
    height = max(picture.height for _, picture in panels)
    text_size = max(width // 32, 15)
    font = ImageFont.load_default(text_size)
    width = max(width, *(int(font.getlength(label)) for label, _ in panels))
    step_x, step_y = width + MARGIN, height + text_size + 2 * MARGIN
    sheet = Image.new("RGB", (MARGIN + step_x * max(map(len, rows)), MARGIN + step_y * len(rows)), "white")
    pen = ImageDraw.Draw(sheet)
    for row_index, row in enumerate(rows):
        for column, (label, picture) in enumerate(row):
            left, top = MARGIN + column * step_x, MARGIN + row_index * step_y
            pen.text((left, top - 2), label, fill="black", font=font)
            sheet.paste(picture, (left, top + text_size + MARGIN // 2))
    return sheet
