"""Lays out labelled pictures side by side."""

from collections.abc import Sequence

from PIL import Image, ImageDraw, ImageFont

Panel = tuple[str, Image.Image]
SMALLEST_SIDE = 256
MARGIN = 8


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
