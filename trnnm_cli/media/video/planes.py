"""Copies samples, unchanged, between FFmpeg's frames and NumPy arrays."""

import re
from dataclasses import dataclass
from typing import Literal, Self, cast

import av
import numpy as np
from av.video.format import names as known_formats

from trnnm_cli.core.frames import Array, Frame

Colour = Literal["grey", "rgb", "yuv"]

_SUBSAMPLING = {(1, 1): 444, (1, 2): 422, (2, 2): 420, (2, 1): 440, (1, 4): 411, (4, 4): 410}
# Formats with all channels in one plane: the samples in a pixel, and where each of our channels is.
_PACKED = {"bgr0": (4, (2, 1, 0)), "bgra": (4, (2, 1, 0, 3)), "ya8": (2, (0, 1)), "ya16le": (2, (0, 1))}


@dataclass(frozen=True)
class PixelFormat:
    """Describes a pixel format, apart from its byte order."""

    colour: Colour
    bits: int = 8
    alpha: bool = False
    chroma_step: tuple[int, int] = (1, 1)
    """The rows and columns of luma that one chroma sample covers."""

    @classmethod
    def of(cls, format: av.VideoFormat) -> Self | None:
        """Returns the pixel format that holds `format` without loss, if there is one."""
        if re.search(r"f16|f32|bayer|xyz", format.name):
            return None
        bits = max(8, *(component.bits for component in format.components))
        channels = 4 if format.has_palette else len(format.components)
        colour: Colour = "grey" if channels < 3 else "rgb" if format.is_rgb or format.has_palette else "yuv"
        step = (4 // format.chroma_height(4), 4 // format.chroma_width(4))
        layout = cls(colour, bits, channels in (2, 4), step)
        return layout if bits <= 16 and layout.name in known_formats else None

    @property
    def name(self) -> str:
        """Returns FFmpeg's name for the variant of this format that FFV1 takes."""
        depth = f"{self.bits}le" if self.bits > 8 else ""
        alpha = "a" if self.alpha else ""
        if self.colour == "grey":
            return f"ya{depth or 8}" if self.alpha else f"gray{depth}"
        if self.colour == "rgb":
            return f"gbr{alpha}p{depth}" if depth else f"bgr{alpha or 0}"
        return f"yuv{alpha}{_SUBSAMPLING[self.chroma_step]}p{depth}"

    @property
    def channels(self) -> int:
        return (1 if self.colour == "grey" else 3) + self.alpha

    @property
    def is_subsampled(self) -> bool:
        return self.chroma_step != (1, 1)

    def __str__(self) -> str:
        colour = {"grey": "grey", "rgb": "RGB", "yuv": ":".join(str(_SUBSAMPLING[self.chroma_step]))}
        return f"{self.bits}-bit {colour[self.colour]}{' with alpha' if self.alpha else ''}"

    def unpack(self, picture: av.VideoFrame) -> Frame:
        """Copies the samples into arrays, so that the decoder's reference frames cannot be changed."""
        # The "yuvj" formats differ only in their range, which a conversion would change.
        if picture.format.name.replace("yuvj", "yuv") != self.name:
            picture = picture.reformat(format=self.name, threads=1)
        views = self.views(picture)
        return tuple(np.stack([views[channel] for channel in plane], axis=-1) for plane in self._planes())

    def pack(self, frame: Frame) -> av.VideoFrame:
        height, width = frame[0].shape[:2]
        picture = av.VideoFrame(width, height, self.name)
        views = self.views(picture)
        for samples, channels in zip(frame, self._planes(), strict=True):
            for index, channel in enumerate(channels):
                views[channel][...] = samples[..., index]
        return picture

    def _planes(self) -> tuple[tuple[int, ...], ...]:
        """Lists the channels in each plane of a `Frame`."""
        if self.is_subsampled:
            return (0, 3) if self.alpha else (0,), (1, 2)
        return (tuple(range(self.channels)),)

    def views(self, picture: av.VideoFrame) -> list[Array]:
        """Returns each channel as a (height, width) view of the picture's memory."""
        dtype = np.dtype("<u2" if self.bits > 8 else "u1")
        rows = []
        for plane in picture.planes:
            lines = np.frombuffer(cast(bytes, plane), dtype).reshape(plane.height, -1)
            rows.append(lines if plane.line_size > 0 else lines[::-1])  # A file may be stored bottom-up.
        if self.name in _PACKED:
            step, offsets = _PACKED[self.name]
            return [rows[0][:, offset : picture.width * step : step] for offset in offsets]
        return [rows[part.plane][:, : picture.planes[part.plane].width] for part in picture.format.components]
