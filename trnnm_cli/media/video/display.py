"""Reads the tags that tell a player how to show a video: colour, aspect, rotation, interlacing and HDR."""

import struct
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import av
import numpy as np
from av.filter import Graph
from av.video.reformatter import ColorRange, Interpolation

from trnnm_cli.core.frames import Array, ChromaGrid, Frame

# FFmpeg's numbers for colour tags.
RGB, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 6
_CONVERTIBLE_MATRICES = (RGB, BT709, UNSPECIFIED, 4, 5, BT601, 7, 9)
_HDR_TRANSFERS = (16, 18)
_FIELD_ORDERS = {1: "progressive", 2: "tt", 3: "bb", 4: "tb", 5: "bt"}
_UNCOPIED_SIDE_DATA = {
    "A53_CC": "closed captions inside the video track",
    "AMBIENT_VIEWING_ENVIRONMENT": "HDR viewing environment",
    "DOVI_RPU_BUFFER": "Dolby Vision data",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DYNAMIC_HDR_VIVID": "HDR Vivid data",
    "ICC_PROFILE": "ICC profile",
    "SPHERICAL": "360° projection",
    "STEREO3D": "stereo 3D layout",
}


@dataclass(frozen=True)
class Orientation:
    """Turns a stored frame into the displayed one by a transposition and two flips, in this order."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    @classmethod
    def of(cls, matrix: tuple[int, ...] | None) -> Self:
        """Rounds a display matrix, which sends (x, y) to (ax + cy, bx + dy), to a right angle."""
        if matrix is None:
            return cls()
        a, b, _, c, d = matrix[:5]
        return cls(True, b < 0, c < 0) if abs(b) > abs(a) else cls(False, d < 0, a < 0)

    def upright(self, frame: Frame) -> Frame:
        return tuple(np.ascontiguousarray(self._flip(self._transpose(plane))) for plane in frame)

    def stored(self, frame: Frame) -> Frame:
        return tuple(self._transpose(self._flip(plane)) for plane in frame)

    def chroma_grid(self, size: tuple[int, int], step: tuple[int, int], *, interlaced: bool) -> ChromaGrid:
        """Returns the displayed chroma grid for a stored frame size and subsampling."""
        rows, columns = (-size[0] % step[0], -size[1] % step[1])[:: -1 if self.transpose else 1]
        axis = int(self.transpose) if interlaced else None
        return ChromaGrid(rows * self.flip_rows, columns * self.flip_columns, axis)

    def _transpose(self, plane: Array) -> Array:
        return plane.swapaxes(0, 1) if self.transpose else plane

    def _flip(self, plane: Array) -> Array:
        return plane[:: -1 if self.flip_rows else 1, :: -1 if self.flip_columns else 1]


@dataclass(frozen=True)
class DisplayTags:
    colour_matrix: int = UNSPECIFIED
    colour_range: int = ColorRange.UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    pixel_aspect: Fraction | None = None
    field_order: str | None = None
    display_matrix: tuple[int, ...] | None = None
    mastering_display: str | None = None
    """HDR metadata in the notation that ffmpeg and x265 share, as is `light_level`."""
    light_level: str | None = None
    extras: tuple[str, ...] = ()
    """The names of side data that we have no way to write."""

    @classmethod
    def of(cls, stream: av.VideoStream, first: av.VideoFrame) -> Self:
        side_data = {kind.name: bytes(data) for kind, data in first.side_data.items()}
        matrix, light = side_data.get("DISPLAYMATRIX"), side_data.get("CONTENT_LIGHT_LEVEL")
        return cls(
            first.colorspace,
            ColorRange.JPEG if first.format.name.startswith("yuvj") else first.color_range,
            first.color_primaries,
            first.color_trc,
            stream.sample_aspect_ratio or None,
            _field_order(stream, first),
            struct.unpack_from("9i", matrix) if matrix else None,
            _mastering_display(side_data.get("MASTERING_DISPLAY_METADATA")),
            "{},{}".format(*struct.unpack_from("2I", light)) if light else None,
            tuple(name for kind, name in _UNCOPIED_SIDE_DATA.items() if kind in side_data),
        )

    @property
    def orientation(self) -> Orientation:
        return Orientation.of(self.display_matrix)

    @property
    def is_hdr(self) -> bool:
        return self.transfer in _HDR_TRANSFERS

    @property
    def first_field(self) -> str | None:
        """Returns "tff" (top field first) or "bff" (bottom field first), or None if not interlaced."""
        return {"tt": "tff", "tb": "tff", "bb": "bff", "bt": "bff"}.get(self.field_order or "")

    def convert(self, picture: av.VideoFrame, format: str, target: "DisplayTags") -> av.VideoFrame:
        """Converts a picture with these tags to another pixel format, and to `target`'s matrix and range."""
        picture.colorspace = self.colour_matrix if self.colour_matrix in _CONVERTIBLE_MATRICES else BT709
        picture.color_range = self.colour_range
        from_rgb = picture.format.is_rgb
        return picture.reformat(
            format=format,
            dst_colorspace=("itu709" if target.colour_matrix == BT709 else "itu601") if from_rgb else None,
            dst_color_range=target.colour_range,
            interpolation=Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT,
            threads=1,
        )


def _field_order(stream: av.VideoStream, first: av.VideoFrame) -> str | None:
    declared = _FIELD_ORDERS.get(stream.codec_context.field_order)
    if not first.interlaced_frame:
        return declared
    # For H.264 the stream's value is a guess. The frames know, but only a filter can read their flag.
    graph = one_filter(first, "select", "eq(interlace_type,TOPFIRST)")
    graph.vpush(first)
    try:
        graph.vpull()
    except BlockingIOError:
        return "bt" if declared == "bt" else "bb"
    return "tb" if declared == "tb" else "tt"


def one_filter(sample: av.VideoFrame, name: str, arguments: str) -> Graph:
    """Builds a graph that applies one FFmpeg filter to pictures like `sample`."""
    graph = Graph()
    graph.threads = 1
    source = graph.add_buffer(None, sample.width, sample.height, sample.format, time_base=Fraction(1))
    graph.link_nodes(source, graph.add(name, arguments), graph.add("buffersink")).configure()
    return graph


def _mastering_display(data: bytes | None) -> str | None:
    if data is None:
        return None
    *terms, has_primaries, has_luminance = struct.unpack_from("22i", data)
    if not (has_primaries or has_luminance):
        return None
    values = [top / (bottom or 1) for top, bottom in zip(terms[::2], terms[1::2], strict=True)]
    rx, ry, gx, gy, bx, by, wx, wy = (round(value * 50_000) for value in values[:8])
    least, most = (round(value * 10_000) for value in values[8:])
    return f"G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({most},{least})"
