"""Reads mask files. Pixels that are bright, true, flagged or painted are missing, whatever the encoding."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product, starmap
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import Area, bands
from trnnm_cli.core.frames import Array, Frame, Mask, SampleFormat, is_nodata, luma
from trnnm_cli.core.morphology import any_channel, dilated, over_channels
from trnnm_cli.errors import InputError
from trnnm_cli.masks.finding import Finding
from trnnm_cli.masks.samples import colours

LOSSY_NOISE = 1 / 16
"""In a compressed mask, levels closer than this share of the value range count as one level."""
_NOISY_SHARE = 0.1  # of the pixels are brighter or darker than both neighbours in a noisy picture
_RINGING = 6  # pixels by which resampling or dither may part a soft edge's faintest levels from it
_FEW_LEVELS = 8  # a soft edge passes through more levels than this


@dataclass(frozen=True)
class MaskFile:
    """Describes an opened mask file, which has either one frame or as many as the input."""

    name: str
    frames: Callable[[], Iterator[Frame]]
    sample_format: SampleFormat
    is_array: bool = False
    """Is set if the mask's channels match the input's, rather than giving the colour of paint."""
    placement: Array | None = None
    """Maps the input's (x, y, 1) to the mask's (x, y), if the two lie on different map grids."""


def read_masks(
    mask_file: MaskFile, warnings: list[str], frames: Iterator[Frame], invert: bool
) -> Iterator[Finding]:
    """Yields what the mask marks in each frame. Raises InputError if the sizes or counts differ."""
    reader = _Reader(mask_file)
    warnings += reader.warnings
    masks = (reader.mask(frame[0], invert=invert) for frame in mask_file.frames())
    mask, count = None, 0
    for count, frame in enumerate(frames, 1):
        if count <= reader.count:
            whole = np.s_[0 : len(frame[0]), 0 : frame[0].shape[1]]
            mask = next(masks)
            if mask_file.placement is not None:
                _check_overlap(mask_file, mask.shape[:2], frame[0].shape[:2])
                mask = _placed(mask, whole, mask_file.placement)
        elif reader.count != 1:
            count += sum(1 for _ in frames)
            break
        assert mask is not None
        _check_size(mask_file.name, mask.shape[:2], frame[0].shape[:2])
        yield Finding(_fitted(mask, frame, mask_file.name))
    _check_count(mask_file.name, reader.count, count)


class LargeMask:
    """The mask file of a raster that goes in blocks. It is read area by area."""

    def __init__(
        self, mask_file: MaskFile, read: Callable[[int, Area], Frame], shape: tuple[int, int, int]
    ) -> None:
        """`read` takes a frame's number and an area. `shape` is the mask's frames, height and width."""
        self._file, self._read, self._shape = mask_file, read, shape
        count, height, width = shape
        areas = list(product(range(count), ((rows, slice(0, width)) for rows in bands(height, 4 * width))))
        self._reader = _Reader(replace(mask_file, frames=lambda: starmap(read, areas)))
        self.warnings = self._reader.warnings

    def check(self, frames: int, size: tuple[int, int]) -> None:
        """Raises InputError if the mask does not fit an input of so many frames and this size."""
        _check_count(self._file.name, self._shape[0], frames)
        if self._file.placement is None:
            _check_size(self._file.name, self._shape[1:], size)
        else:
            _check_overlap(self._file, self._shape[1:], size)

    def findings(self, window: Area, frames: Iterator[Frame], invert: bool) -> Iterator[Finding]:
        (count, height, width), placement = self._shape, self._file.placement
        area = window if placement is None else np.s_[0:height, 0:width]
        for index, frame in enumerate(frames):
            mask = self._reader.mask(self._read(index % count, area)[0], invert=invert)
            mask = mask if placement is None else _placed(mask, window, placement)
            yield Finding(_fitted(mask, frame, self._file.name))


class _Reader:
    """Decides, from all of a mask's frames, which of its levels mean missing.

    In a painted mask, pixels brighter than halfway between its darkest and brightest level are missing. In a
    mask of flags or labels, every pixel that is not 0 is missing.
    """

    def __init__(self, mask_file: MaskFile) -> None:
        self._file, self._sample_format = mask_file, mask_file.sample_format
        self._is_array = self._sample_format.colour == "bands" or mask_file.is_array
        self._inexact = self._sample_format.lossy or self._sample_format.colour == "yuv"
        self.warnings: list[str] = []
        self._heeds_nodata = self._sample_format.nodata != 0  # 0 is known either way.
        self._choose_threshold()
        if self._sample_format.nodata is not None and self._heeds_nodata and self._low == self._high == 0:
            self._heeds_nodata = False
            self._choose_threshold()
            if self._high or math.isnan(self._sample_format.nodata):
                self.warnings.append(
                    f"the mask {mask_file.name} has no marks apart from its no-data pixels, "
                    "so those were filled"
                )
        if mask_file.placement is not None:
            self.warnings.append(
                f"the mask {mask_file.name} lies on another map grid, and was placed by its coordinates"
            )
        may_have_labels = not self._inexact and self._low <= 0 <= self._high
        self._has_labels = not self._is_noisy() and may_have_labels and self._shows_labels()

    def mask(self, plane: Array, *, invert: bool) -> Mask:
        levels = self._read(np.asarray(plane))
        marked = levels != 0 if self._has_labels else ~(levels < self._threshold)  # so that NaN is missing
        return np.asarray((marked ^ invert) & ~self._no_data(plane, levels))

    def _choose_threshold(self) -> None:
        readings = [self._brightness]
        if not self._is_array:
            # The first reading that varies is used. Opacity finds paint of any colour on transparency,
            # and whiteness finds colour on white, whose brightest channel is as bright as the paper.
            readings = [*([self._opacity] * self._sample_format.alpha), self._brightness, self._whiteness]
        extremes = [
            [_extremes(self._levels(read, frame)) for read in readings] for frame in self._file.frames()
        ]
        self.count = len(extremes)
        ranges = np.array(extremes).reshape(self.count, len(readings), 2)
        lows, highs = ranges[..., 0].min(0, initial=math.inf), ranges[..., 1].max(0, initial=-math.inf)
        bottom, top = self._sample_format.value_range or (0, 1)
        for self._read, self._low, self._high in zip(readings, lows, highs, strict=True):
            if self._high - self._low > self._inexact * LOSSY_NOISE * (top - bottom):
                self._threshold = (self._low + self._high) / 2
                return
        flat = readings.index(self._brightness)
        self._read, self._low, self._high = self._brightness, lows[flat], highs[flat]
        self._threshold = np.float64((bottom + top) / 2 if self._inexact else math.ulp(0))

    def _is_noisy(self) -> bool:
        """Warns if the mask is a picture: its middle levels rise and fall, whereas soft edges only slope."""
        first = self._levels(self._read, next(self._file.frames()))
        levels = np.ma.filled(first[:: len(first) // 256 + 1].astype(float), np.nan)
        slopes, reach = np.sign(np.diff(levels, axis=1)), (self._high - self._low) / 2
        are_middle = abs(levels[:, 1:-1] - self._low - reach) < reach * (1 - 2 * self._inexact * LOSSY_NOISE)
        turns = levels[:, 1:-1][are_middle & (slopes[:, 1:] * slopes[:, :-1] < 0)]
        if turns.size <= _NOISY_SHARE * levels.size or (np.frexp(turns)[0] == 0.5).all():  # or bit flags
            return False
        self.warnings.append(
            f"the mask {self._file.name} looks like a noisy picture, and was cut at {self._threshold:g}; "
            "to choose the level yourself, threshold it to black and white first"
        )
        return True

    def _shows_labels(self) -> bool:
        """Tells whether the faint levels are labels of their own, rather than the soft edges of paint."""
        stand_alone, whole, distinct = False, True, set()
        is_paint = self._high in (255, 65535) or self._read != self._brightness
        for frame in self._file.frames():
            levels = self._levels(self._read, frame).filled(0)
            faint = (levels != 0) & (levels < self._threshold)
            if faint.any():
                from scipy import ndimage

                distinct |= set(np.unique(levels[faint]).tolist())
                whole &= bool((levels[faint] % 1 == 0).all())
                edged = ndimage.binary_propagation(levels >= self._threshold, np.ones((3, 3, 1)), levels != 0)
                if is_paint:
                    edged |= dilated(edged, _RINGING) & (levels < LOSSY_NOISE * self._high)
                stand_alone |= bool((faint & ~edged).any())
        if not distinct:
            return False
        may_be_labels = whole and (not is_paint or self._sample_format.has_colour_table)
        if may_be_labels and (stand_alone or len(distinct) <= _FEW_LEVELS):
            return True
        if stand_alone:
            self.warnings.append(
                f"the mask {self._file.name} has marks below {self._threshold:g}, half its greatest level, "
                "which were not filled; to fill them too, paint all marks equally bright"
            )
        return False

    def _levels(self, read: Callable[[Array], Array], frame: Frame) -> np.ma.MaskedArray[Any, Any]:
        levels = read(np.asarray(frame[0]))
        return np.ma.array(levels, mask=self._no_data(frame[0], levels) | ~np.isfinite(levels))

    def _no_data(self, plane: Array, levels: Array) -> Mask:
        """Marks where the mask file itself has no data."""
        nodata, empty = self._sample_format.nodata, np.ma.getmaskarray(plane)
        if nodata is not None and self._heeds_nodata:
            empty = empty | is_nodata(np.asarray(plane), nodata)
        return np.asarray(empty if empty.shape == levels.shape else empty.all(2, keepdims=True))

    def _opacity(self, plane: Array) -> Array:
        return plane[..., -1:]

    def _brightness(self, plane: Array) -> Array:
        if self._is_array or plane.dtype == bool:
            return plane
        if self._sample_format.colour == "rgb" and self._sample_format.lossy:
            return luma(plane)[..., None]  # compression smears colour further than luma
        return self._light(plane, np.maximum)

    def _whiteness(self, plane: Array) -> Array:
        return self._light(plane, np.minimum)

    def _light(self, plane: Array, pick: np.ufunc) -> Array:
        plane = colours(plane, self._sample_format)
        if self._sample_format.colour in ("yuv", "lab"):
            return plane[..., :1]
        if self._sample_format.colour == "cmyk":
            top = (self._sample_format.value_range or (0, 1))[1]
            plane = top - np.maximum(plane[..., :3], plane[..., 3:4])
        return over_channels(pick, plane)


def _extremes(levels: np.ma.MaskedArray[Any, Any]) -> tuple[float, float]:
    values = levels.compressed()
    return (float(values.min()), float(values.max())) if values.size else (math.inf, -math.inf)


def _placed(mask: Mask, area: Area, placement: Array) -> Mask:
    """Gives each pixel of an area the mask's value at its centre. Beyond the mask, none is set."""
    rows, columns = (np.arange(span.start, span.stop) + 0.5 for span in area)
    placed = np.zeros((len(rows), len(columns), mask.shape[2]), bool)
    for row, line in zip(rows, placed, strict=True):
        centres = np.stack(np.broadcast_arrays(columns, row, 1))
        x, y = np.floor(placement @ centres).clip(-1, 2**31).astype(np.intp)
        inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
        line[inside] = mask[y[inside], x[inside]]
    return placed


def _check_overlap(mask_file: MaskFile, own: tuple[int, ...], size: tuple[int, ...]) -> None:
    assert mask_file.placement is not None
    corners = mask_file.placement @ np.array([(x, y, 1) for x in (0, size[1]) for y in (0, size[0])]).T
    if (corners.max(1) <= 0).any() or (corners.min(1) >= own[::-1]).any():
        raise InputError(
            f"the mask {mask_file.name} lies elsewhere on the map than the input; check its georeferencing"
        )


def _check_count(name: str, own: int, count: int) -> None:
    if own not in (1, count):
        raise InputError(
            f"the mask {name} has {own} frames and the input has {count}; "
            "give one mask for all frames, or one for each"
        )


def _check_size(name: str, own: tuple[int, ...], size: tuple[int, ...]) -> None:
    if own != size:
        raise InputError(
            f"the mask {name} is {own[1]}×{own[0]} pixels and the input is {size[1]}×{size[0]}; "
            "draw it at the size of the input as displayed"
        )


def _fitted(mask: Mask, frame: Frame, name: str) -> Mask:
    channels = frame[0].shape[2]
    if mask.shape[2] == channels and len(frame) == 1:
        return mask
    if mask.shape[2] in (1, 3):
        return any_channel(mask)
    raise InputError(
        f"the mask {name} has {mask.shape[2]} channels and the input has {channels}; "
        "give a mask with one channel, or with the input's shape"
    )
