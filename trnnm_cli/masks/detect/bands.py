"""The verdict on flat runs: which bands of rows are dead."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.runs import WINDOW, Runs, exact_runs, noisy_runs, signed
from trnnm_cli.masks.detect.sides import Side, alike, side_of
from trnnm_cli.masks.voids import BORDER_DEPTH, WIDEST_GAP

BATCH = 256
"""Runs judged at a time, which bounds the memory."""
LONG = 96
"""Pixels. Shorter flat runs are common in clean pictures."""


@dataclass(frozen=True)
class Rules:
    """What counts as a dead line in one picture."""

    whole_only: bool = False
    noise: float = 0
    """How far compression may have moved the samples, which then run from 0 to 255."""
    extremes_only: bool = False
    """Lines must be black or white."""


class Verdict(Enum):
    SURE = "its sides prove that it is dead"
    LIKELY = "dead if any other band is"
    POSSIBLE = "dead if a band of the same value is"


@dataclass(frozen=True)
class Band:
    """A rectangle of flat rows."""

    top: int
    bottom: int
    start: int
    stop: int
    value: float
    flat_channels: int
    verdict: Verdict

    @property
    def thickness(self) -> int:
        return self.bottom - self.top


def dead_bands(picture: Array, rules: Rules) -> list[Band]:
    """The dead bands of rows in any channel of (H, W, C) `picture`."""
    bands = [band for found in _suspects(picture, rules) for band in _judged(picture, *found, rules)]
    sure = [band for band in bands if band.verdict is Verdict.SURE]
    if not sure or (rules.noise and _is_fence(bands, rules.noise)):
        return []
    values = np.unique([band.value for band in sure])
    if rules.noise:  # a few noisy levels would match anything
        values = np.array(
            [np.median([band.value for band in sure]), *values[_is_extreme(values, rules.noise)]]
        )
    bands = [
        band
        for band in bands
        if band.verdict is not Verdict.POSSIBLE or np.abs(values - band.value).min() <= rules.noise
    ]
    # A band along the edge may be a letterbox bar, above all if another faces it.
    inner = [band for band in bands if band.top > 0 and band.bottom < len(picture)]
    deepest = max(band.thickness for band in sure + inner) + 2
    if any(band.top == 0 for band in bands) and any(band.bottom == len(picture) for band in bands):
        deepest = min(deepest, BORDER_DEPTH)
    channels = 0 if rules.noise else min(band.flat_channels for band in sure)
    return (
        sure
        + inner
        + [band for band in bands if band.thickness <= deepest and band.flat_channels >= channels]
    )


def _suspects(picture: Array, rules: Rules) -> Iterator[tuple[int, Runs]]:
    height, width, channels = picture.shape
    if width < 2 * WINDOW or height < 3:
        return
    for channel in range(channels):
        plane = picture[..., channel]
        if rules.noise:  # many things in a photo are nearly flat for a short way
            runs = noisy_runs(plane, min(width, max(64, width // 8)), rules.noise)
        else:
            runs = exact_runs(plane, min(width, max(24, min(64, width // 16))))
        if rules.whole_only:
            runs = runs[runs.stop - runs.start == width]
        if rules.extremes_only:
            runs = runs[_is_extreme(runs.value, rules.noise)]
        for first in range(0, len(runs), BATCH):
            yield channel, runs[first : first + BATCH]


def _judged(picture: Array, channel: int, runs: Runs, rules: Rules) -> Iterator[Band]:
    plane = picture[..., channel]
    sides = above, below = [side_of(plane, runs, direction, rules.noise) for direction in (-1, 1)]
    top, bottom = runs.row - above.extent(), runs.row + below.extent() + 1
    length, thickness = runs.stop - runs.start, bottom - top
    whole = length == plane.shape[1]
    middle = picture[(top + bottom)[:, None] // 2, runs.probes()]
    own_noise = 2 * signed(plane[runs.row[:, None], runs.probes()]).std(axis=1, dtype=float)

    # Each of these is (2, runs): above and below.
    edge = np.array([side.is_edge() for side in sides])
    bounded = np.array([side.is_bounded() for side in sides])
    alive = np.array([side.is_alive(own_noise) for side in sides])
    cut = np.array([side.is_abrupt(runs.value) & (side.straightness() >= 0.7) for side in sides])
    stark = np.array([side.is_stark(runs.value) for side in sides])
    foreign = np.array([(side.recurrence <= 0.2) & ~side.is_print() for side in sides])
    proof = cut & alive & foreign & (stark | whole | (length >= LONG))

    sure = proof.all(axis=0) & alike(plane, runs, above, below)
    sure &= whole | ((above.first == below.first).mean(axis=1) < 0.6)  # or it is a stroke on a drawn gradient
    # With one side only, the proof is that the picture goes on in another channel.
    for index in (0, 1):
        one_sided = proof[index] & edge[1 - index] & (length >= LONG) & (thickness > 1)
        sure |= one_sided & _lives_on(
            middle, picture[(top - 1, bottom)[index].clip(0, len(plane) - 1)[:, None], runs.probes()]
        )
    sure &= (thickness <= WIDEST_GAP) & (whole | (length >= 4 * thickness))
    likely = (
        whole & (thickness <= 4) & (alive if rules.noise else alive | edge).all(axis=0) & alive.any(axis=0)
    )
    possible = np.where(whole, bounded | edge, (cut | edge) & (length >= 1.5 * thickness)).all(axis=0)

    flat_channels = (np.ptp(middle[:, 2:-2], axis=1) <= 0).sum(axis=1)
    verdicts = np.select([sure, likely, possible & ~edge.all(axis=0)], np.array(list(Verdict)), None)
    for *fields, verdict in zip(
        *(
            column.tolist()
            for column in (top, bottom, runs.start, runs.stop, runs.value, flat_channels, verdicts)
        ),
        strict=True,
    ):
        if verdict:
            yield Band(*fields, verdict=verdict)


def _lives_on(band: Array, side: Array) -> Mask:
    """Some channel varies about as much in the band as beside it. Both are (runs, PROBES, C)."""
    in_band, beside = band.std(axis=1, dtype=float), side.std(axis=1, dtype=float)
    return np.asarray(((in_band > 0.5 * beside) & (beside > 0)).any(axis=1))


def _is_extreme(values: Array, noise: float) -> Mask:
    return np.minimum(values, 255 - values) <= noise


def _is_fence(bands: list[Band], noise: float) -> bool:
    """Evenly spaced grey bars. Once compression has hidden their grain, only that sets them apart."""
    if _is_extreme(np.median([band.value for band in bands]), 1.5 * noise):
        return False
    thickness = np.median([band.thickness for band in bands])
    spacings, counts = np.unique(np.diff(np.unique([band.top for band in bands])), return_counts=True)
    regular = counts.max(initial=0) >= max(3, 0.6 * counts.sum())
    return bool(regular and 1 < thickness < spacings[counts.argmax()])
