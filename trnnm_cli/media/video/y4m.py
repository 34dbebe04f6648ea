"""Writes YUV4MPEG2: one line that describes the video, and then the bare planes of each frame."""

from collections.abc import Iterable
from fractions import Fraction
from typing import BinaryIO

from av.video.reformatter import ColorRange

from trnnm_cli.core.frames import Frame
from trnnm_cli.media.video.encoder import EncodingPlan


def write_y4m(plan: EncodingPlan, frames: Iterable[Frame], file: BinaryIO) -> Fraction:
    """Returns the most seconds by which a frame had to move, since the format has one steady rate."""
    timeline, error = plan.timeline, Fraction(0)
    file.write(_header(plan))
    for index, frame in enumerate(frames):
        planes = plan.layout.views(plan.picture(frame))
        file.writelines([b"FRAME\n", *(plane.tobytes() for plane in planes)])
        file.flush()
        error = max(error, abs(timeline.start(index) - timeline.start(0) - index / timeline.rate))
    return error


def _header(plan: EncodingPlan) -> bytes:
    display, rate = plan.display, plan.timeline.rate
    aspect = display.pixel_aspect.as_integer_ratio() if display.pixel_aspect else (0, 0)
    colour = plan.layout.name.removeprefix("yuv").removesuffix("le").removesuffix("p").replace("gray", "mono")
    if colour == "420":
        colour += {"left": "mpeg2", "topleft": "paldv"}.get(plan.chroma_siting or "", "jpeg")
    ranges: dict[int, str] = {ColorRange.MPEG: " XCOLORRANGE=LIMITED", ColorRange.JPEG: " XCOLORRANGE=FULL"}
    return (
        f"YUV4MPEG2 W{plan.width} H{plan.height} F{rate.numerator}:{rate.denominator} "
        f"I{(display.first_field or 'p')[0]} A{aspect[0]}:{aspect[1]} "
        f"C{'444alpha' if plan.layout.alpha else colour}{ranges.get(display.colour_range, '')}\n"
    ).encode()
