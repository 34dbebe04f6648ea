"""Mask files: bright, true or painted is missing, whatever the encoding."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Array, Frame, Mask, Traits
from trnnm_cli.masks.samples import colours, luma
from trnnm_cli.masks.shapes import any_channel, over_channels

LOSSY_NOISE = 1 / 16
"""Of the value range: levels closer than this in a compressed mask are one level."""


@dataclass(frozen=True)
class Drawing:
    """An opened mask file, with one frame for all of the input's or one for each."""

    name: str
    frames: Callable[[], Iterator[Frame]]
    traits: Traits


def drawn_masks(drawing: Drawing, frames: Iterable[Frame]) -> Iterator[tuple[Frame, Mask]]:
    """Pairs each frame with its mask. Raises InputError if sizes or counts differ."""
    reader = _Reader(drawing)
    masks = (reader.mask(frame[0]) for frame in drawing.frames())
    frames = iter(frames)
    mask = None
    count = 0
    for count, frame in enumerate(frames, 1):
        if count <= reader.count:
            mask = next(masks)
        elif reader.count != 1:
            count += sum(1 for _ in frames)
            break
        assert mask is not None
        yield frame, _fitted(mask, frame, drawing.name)
    if reader.count not in (1, count):
        raise InputError(
            f"the mask {drawing.name} has {reader.count} frames and the input has {count}; "
            "give one mask for all frames, or one for each"
        )


class _Reader:
    """Thresholds a drawing halfway between its own levels, taken over all of its frames."""

    def __init__(self, drawing: Drawing) -> None:
        self._traits = drawing.traits
        # An array's channels are the input's; a picture's are the colour of the paint.
        self._is_array = drawing.traits.colour == "bands" or drawing.name.lower().endswith(".npy")
        readings = [self._brightness]
        if not self._is_array:
            # Paint on transparency counts in any colour; colour on white has the brightness of white.
            readings = [*([self._opacity] * drawing.traits.alpha), self._brightness, self._whiteness]
        levels = [[_extremes(read(frame[0])) for read in readings] for frame in drawing.frames()]
        self.count = len(levels)
        ranges = np.array(levels).reshape(self.count, len(readings), 2)
        lows, highs = ranges[..., 0].min(0, initial=math.inf), ranges[..., 1].max(0, initial=-math.inf)

        bottom, top = drawing.traits.value_range or (0, 1)
        inexact = drawing.traits.lossy or drawing.traits.colour == "yuv"
        for read, low, high in zip(readings, lows, highs, strict=True):
            if high - low > inexact * LOSSY_NOISE * (top - bottom):
                self._read, self._threshold = read, (low + high) / 2
                break
        else:
            self._read = self._brightness
            self._threshold = np.float64((bottom + top) / 2 if inexact else math.ulp(0))

    def mask(self, plane: Array) -> Mask:
        return np.asarray(~(self._read(plane) < self._threshold))  # so that NaN is missing

    def _opacity(self, plane: Array) -> Array:
        return plane[..., -1:]

    def _brightness(self, plane: Array) -> Array:
        if self._is_array or plane.dtype == bool:
            return plane
        if self._traits.colour == "rgb" and self._traits.lossy:
            return luma(plane)[..., None]  # compression smears colour further than luma
        return self._light(plane, np.maximum)

    def _whiteness(self, plane: Array) -> Array:
        return self._light(plane, np.minimum)

    def _light(self, plane: Array, pick: np.ufunc) -> Array:
        plane = colours(plane, self._traits)
        if self._traits.colour in ("yuv", "lab"):
            return plane[..., :1]
        if self._traits.colour == "cmyk":
            top = (self._traits.value_range or (0, 1))[1]
            plane = top - np.maximum(plane[..., :3], plane[..., 3:4])
        return over_channels(pick, plane)


def _extremes(values: Array) -> tuple[float, float]:
    if values.dtype.kind == "f":
        values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (math.inf, -math.inf)


def _fitted(mask: Mask, frame: Frame, name: str) -> Mask:
    height, width, channels = frame[0].shape
    if mask.shape[:2] != (height, width):
        raise InputError(
            f"the mask {name} is {mask.shape[1]}×{mask.shape[0]} pixels and the input is {width}×{height}; "
            "draw it at the size of the input as displayed"
        )
    if mask.shape[2] == channels and len(frame) == 1:
        return mask
    if mask.shape[2] in (1, 3):
        return any_channel(mask)
    raise InputError(
        f"the mask {name} has {mask.shape[2]} channels and the input has {channels}; "
        "give a mask with one channel, or with the input's shape"
    )
