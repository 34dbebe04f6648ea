"""Which bands of rows are dead, with all the suspects of a picture taken together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.runs import WINDOW, Runs, exact_runs, noisy_runs
from trnnm_cli.masks.detect.verdicts import Band, Verdict, judged
from trnnm_cli.masks.voids import BORDER_DEPTH

BATCH = 256
"""Runs judged at a time, which bounds the memory."""


@dataclass(frozen=True)
class Rules:
    """What counts as a dead line in one picture."""

    whole_only: bool = False
    noise: float = 0
    """How far compression may have moved the samples, which then run from 0 to 255."""
    extremes_only: bool = False
    """Lines must be black or white."""


class CollageError(Exception):
    """The picture is several pictures, so flat lines in it are gutters."""


def dead_bands(picture: Array, rules: Rules) -> list[Band]:
    """The dead bands of rows in any channel of (H, W, C) `picture`. Raises CollageError."""
    bands = [band for found in _suspects(picture, rules) for band in judged(picture, *found, rules.noise)]
    sure = [band for band in bands if band.verdict == Verdict.SURE]
    if not sure:
        return []
    values = np.array([band.value for band in sure])
    usual = float(np.median(values))
    # Many different noisy levels would match anything.
    values = np.unique([usual, *values[_is_extreme(values, rules.noise)]] if rules.noise else values)
    bands = [
        band
        for band in bands
        if band.verdict >= Verdict.LIKELY or np.abs(values - band.value).min() <= rules.noise
    ]
    if _are_gutters(bands, len(picture)):
        raise CollageError
    if rules.noise and _is_fence(picture[..., 0], usual, rules.noise):
        return []

    # A band along the edge may be a letterbox bar, above all if another faces it. It must be like the rest.
    dead = [band for band in bands if band.verdict == Verdict.SURE or _is_inner(band, len(picture))]
    deepest = 2 * max(band.thickness for band in dead) + 2
    if any(band.top == 0 for band in bands) and any(band.bottom == len(picture) for band in bands):
        deepest = min(deepest, BORDER_DEPTH)
    channels = 0 if rules.noise else min(band.flat_channels for band in sure)
    return dead + [band for band in bands if band.thickness <= deepest and band.flat_channels >= channels]


def _suspects(picture: Array, rules: Rules) -> Iterator[tuple[int, Runs]]:
    height, width, channels = picture.shape
    if width < 2 * WINDOW or height < 3:
        return
    for channel in range(channels):
        plane = picture[..., channel]
        if rules.noise:  # many things in a photo are nearly flat for a short way
            runs = noisy_runs(plane, min(width, max(64, width // 8)), rules.noise, smeared=channels > 1)
        else:
            runs = exact_runs(plane, min(width, max(24, min(64, width // 16))))
        if rules.whole_only:
            runs = runs[runs.stop - runs.start == width]
        if rules.noise:
            convincing = (runs.stop - runs.start >= width / 2) & (not rules.extremes_only)
            runs = runs[convincing | _is_extreme(runs.value, rules.noise)]
        for first in range(0, len(runs), BATCH):
            yield channel, runs[first : first + BATCH]


def _are_gutters(bands: list[Band], height: int) -> bool:
    """A few bands that part the picture into panes which do not join up. Equal panes need less proof."""
    inner = [band for band in bands if _is_inner(band, height) and band.verdict >= Verdict.LIKELY]
    spans = sorted({(band.top, band.bottom) for band in inner})
    margins = [band for band in bands if not _is_inner(band, height)]
    first = max((band.bottom for band in margins if band.top == 0), default=0)
    last = min((band.top for band in margins if band.top > 0), default=height)
    panes = np.diff([first, *np.ravel(spans), last])[::2]
    if len(panes) < 2 or panes.min() < 64:
        return False
    mismatch = np.median([band.mismatch for band in inner])
    if np.ptp(panes) <= 2:
        return bool(mismatch > (2.5 if len(spans) == 1 else 1.4))
    thinnest = min(bottom - top for top, bottom in spans)
    return bool(thinnest > 1 and mismatch > (2.5 if thinnest <= 4 else 3.5))


def _is_fence(plane: Array, value: float, noise: float) -> bool:
    """Evenly spaced grey bars. Once compression has hidden their grain, only that sets them apart."""
    if _is_extreme(np.array(value), 1.1 * noise):
        return False
    sparse = plane[:, :: max(plane.shape[1] // 64, 1)]
    covered = (np.abs(sparse - np.float32(value)) <= 1.5 * noise).mean(axis=1) >= 0.8
    bars = np.count_nonzero(covered[1:] & ~covered[:-1])
    if bars < 4 or covered.sum() < 1.5 * bars:
        return False
    profile = covered - covered.mean()
    likeness = np.correlate(profile, profile, "full")[len(profile) - 1 :]
    return bool(likeness[np.argmax(likeness < 0) :].max() > 0.6 * likeness[0])


def _is_inner(band: Band, height: int) -> bool:
    return band.top > 0 and band.bottom < height


def _is_extreme(values: Array, noise: float) -> Mask:
    return np.asarray(np.minimum(values, 255 - values) <= 1.5 * noise)
