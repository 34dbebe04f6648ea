"""Draws the most damaged frame before and after its repair, on a sheet of labelled panels."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageChops, ImageDraw, ImageFont, ImageOps

from trnnm_cli.core.frames import Frame, SampleFormat
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.report import Report
from trnnm_cli.jobs.thinning import Mosaic, step_for
from trnnm_cli.media.source import ArraySource, ImageFile, Source
from trnnm_cli.pipeline.chunks import Chunk
from trnnm_cli.pipeline.sinks import MostDamaged

LARGEST_SIDE = 1280
ERROR_GAIN = 4
Panel = tuple[str, Image.Image]
SMALLEST_SIDE = 256
MARGIN = 8


class Example:
    """Keeps the most damaged frame of a run, to draw it in each of its states."""

    def __init__(self, run: FileRun) -> None:
        self._run, source = run, run.source
        self._kept: MostDamaged | Mosaic = MostDamaged()
        if run.blocks and isinstance(source, ImageFile):
            step = step_for(source.height, source.width, math.inf, 2 * LARGEST_SIDE)
            channels = np.arange(min(source.channels, 5))
            self._kept = Mosaic(run.pipeline.masked(), (source.height, source.width), step, channels)

    def add(self, chunk: Chunk) -> None:
        self._kept.add(chunk)

    def pictures(self) -> dict[str, Image.Image]:
        """Returns the frame as "damaged", "restored" and, if there is a truth, "original"."""
        chunk, run = self._kept.chunk, self._run
        source = self._shown_as(run.source, chunk.original)
        pictures = {"damaged": source.as_rgb(chunk.frame), "restored": source.as_rgb(chunk.restored)}
        if run.truth:
            truth = source if run.truth is run.source else self._shown_as(run.truth, chunk.truth)
            pictures["original"] = truth.as_rgb(chunk.truth)
        return {name: Image.fromarray(samples) for name, samples in pictures.items()}

    def sheet(self, report: Report) -> Source:
        """Draws the pictures side by side, with the error and with what --destripe took away."""
        chunk, run, pictures = self._kept.chunk, self._run, self.pictures()
        if "original" in pictures:
            pictures["error"] = _error_map(pictures["restored"], pictures["original"])
        if report.corrected:
            evened = chunk.truth if run.truth is run.source else chunk.frame
            before, after = map(self._shown_as(run.source, chunk.original).as_rgb, (chunk.original, evened))
            taken = (128 + ERROR_GAIN * (before.astype(np.int16) - after)).clip(0, 255).astype(np.uint8)
            pictures = {"striped": Image.fromarray(before), "taken": Image.fromarray(taken), **pictures}
            if not report.missing_rate:
                del pictures["damaged"]
        labels = {
            "striped": "with stripes",
            "taken": f"taken away, {ERROR_GAIN} times as strong",
            "damaged": f"damaged, frame {chunk.index}" if run.source.is_clip else "damaged",
            "restored": f"restored ({report.method})",
            "original": "original",
            "error": f"error, {ERROR_GAIN} times as bright",
        }
        return side_by_side([(labels[name], picture) for name, picture in pictures.items()])

    def _shown_as(self, source: Source, frame: Frame) -> Source:
        """A large raster takes its black and white from the thinned frame, so that it is not read whole."""
        return ArraySource.of_frame(frame, source.sample_format) if self._run.blocks else source


def side_by_side(panels: Sequence[Panel]) -> Source:
    row = [(label, fitted(picture, LARGEST_SIDE)) for label, picture in panels]
    return ArraySource.of_frame((np.asarray(draw_sheet([row])),), SampleFormat("rgb", value_range=(0, 255)))


def _error_map(restored: Image.Image, original: Image.Image) -> Image.Image:
    error = np.asarray(ImageChops.difference(restored, original)).max(axis=2)
    brightened = Image.fromarray(error).point(lambda level: min(level * ERROR_GAIN, 255))
    return ImageOps.colorize(brightened, "black", "lightyellow", mid="orangered")


def fitted(picture: Image.Image, largest_side: int) -> Image.Image:
    """Shrinks the picture to fit. A tiny one is enlarged, with each pixel drawn as a square."""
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
