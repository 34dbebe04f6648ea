"""The search of one frame: transparent dropouts, scan gaps and dead lines."""

from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Frame, Mask, Traits
from trnnm_cli.masks.detect.bands import Rules
from trnnm_cli.masks.detect.compression import has_jpeg_grid
from trnnm_cli.masks.detect.lines import dead_lines
from trnnm_cli.masks.detect.slanted import scan_gaps
from trnnm_cli.masks.finding import NOTHING, Finding
from trnnm_cli.masks.samples import colours, luma, transparent
from trnnm_cli.masks.shapes import any_channel, upsampled

COMPRESSION_NOISE = 12
"""Of 255 levels: how far JPEG and H.264 at everyday settings move most samples of a dead line."""


@dataclass(frozen=True)
class _Damage:
    rows: Mask | None = None
    columns: Mask | None = None
    slanted: Mask | None = None

    def mask(self) -> Mask:
        return _union(self.rows, self.columns, self.slanted)

    def pixels(self) -> int:
        return int(np.count_nonzero(any_channel(self.mask())))

    def counts(self, adjective: str) -> dict[str, int]:
        counts = {} if self.slanted is None else {"slanted scan gaps": 0}
        for noun, lines, axis in (("row", self.rows, 1), ("column", self.columns, 0)):
            if lines is not None:
                lines = any_channel(lines if self.slanted is None else lines & ~self.slanted)
                if count := int(np.count_nonzero(np.count_nonzero(lines, axis=axis) >= 16)):
                    counts[f"{adjective} {noun}"] = count
        return counts


def search(frame: Frame, traits: Traits) -> Finding:
    """The damage in a frame that declares none."""
    picture = colours(frame[0], traits)
    with np.errstate(over="ignore", invalid="ignore"):  # fill values such as -3.4e38
        if traits.alpha and (dropouts := _dropouts(frame, traits)) is not None:
            return dropouts
        damage = _exact(picture)
        blurred = _blurred(picture, traits) if damage.slanted is None else _Damage()
        # Where the lines are exact, their exact outline is the better one.
        if inexact := blurred.pixels() > 1.1 * damage.pixels():
            damage = _Damage(_either(damage.rows, blurred.rows), _either(damage.columns, blurred.columns))
    holes = _in_all_planes(damage.mask(), frame, traits)
    return Finding(holes, damage.counts("dead"), empty=damage.slanted is not None, inexact=inexact)


def _exact(picture: Array) -> _Damage:
    return _Damage(*dead_lines(picture, Rules(whole_only=_is_drawn(picture))), scan_gaps(picture))


def _is_drawn(picture: Array) -> bool:
    """Charts, pages and icons are largely flat, and full of short lines that belong there."""
    stride = max(min(picture.shape[:2]) // 64, 1)
    same = picture[:-5:stride, :-7:stride] == picture[5::stride, 7::stride]
    return bool(same.size and same.all(axis=2).mean() > 0.45)


def _blurred(picture: Array, traits: Traits) -> _Damage:
    """Dead lines after compression, which keeps them flat in luma only, and only roughly."""
    if traits.colour in ("yuv", "lab"):
        grey = picture[..., 0]
    elif picture.shape[2] in (1, 3):
        grey = picture[..., 0] if picture.shape[2] == 1 else luma(picture)
    else:
        return _Damage()
    black, white = traits.value_range or (float(grey.min()), float(grey.max()))
    if not 255 * np.finfo(np.float32).tiny < white - black < np.finfo(np.float32).max:
        return _Damage()
    if grey.dtype != np.uint8 or (black, white) != (0, 255):
        grey = ((grey - np.float32(black)) * np.float32(255 / (white - black)) + 0.5).astype(np.uint8)
    compressed = traits.lossy or traits.colour == "yuv" or has_jpeg_grid(grey)
    rules = Rules(_is_drawn(picture), COMPRESSION_NOISE, extremes_only=not compressed)
    return _Damage(*dead_lines(grey[..., None], rules))


def _dropouts(frame: Frame, traits: Traits) -> Finding | None:
    """Transparency counts as damage if nearly all of it would pass for dead lines or scan gaps."""
    clear = transparent(frame[0])
    if not clear.any():
        return None
    picture = colours(frame[0], traits)
    grey = luma(picture) if traits.colour == "rgb" else picture[..., 0].astype(np.float32)
    grey[clear[..., 0]] = grey.min() - np.ptp(grey)  # whatever lies under the transparency
    damage = _exact(grey[..., None])
    holes = damage.mask() & clear
    if np.count_nonzero(holes) < 0.8 * np.count_nonzero(clear):
        return None
    return Finding(holes, damage.counts("transparent"), empty=damage.slanted is not None, transparent=holes)


def _in_all_planes(mask: Mask, frame: Frame, traits: Traits) -> Mask:
    """From a mask of the first plane's colours to one of all channels."""
    whole = any_channel(mask)
    if mask.shape[2] == 1 or all(
        np.array_equal(mask[..., index], whole[..., 0]) for index in range(mask.shape[2])
    ):
        return whole
    if traits.colour == "yuv":
        mask = mask | mask[..., :1]
    return np.concatenate([mask, np.zeros_like(whole)], axis=2) if traits.alpha else mask


def _either(one: Mask | None, other: Mask | None) -> Mask | None:
    return other if one is None else one if other is None else one | other


def _union(*masks: Mask | None) -> Mask:
    union = None
    for mask in masks:
        union = _either(union, mask)
    return NOTHING if union is None else union
