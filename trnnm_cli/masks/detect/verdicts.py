"""The verdict on each flat run, from its sides alone."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.runs import Runs, signed
from trnnm_cli.masks.detect.sides import mismatch, side_of
from trnnm_cli.masks.voids import WIDEST_GAP

SHORT, LONG = 48, 96
"""Pixels. Clean pictures have many flat runs below the first length, and some below the second."""


class Verdict(IntEnum):
    CLEAN = 0
    POSSIBLE = 1
    """Dead if a band of the same value is."""
    LIKELY = 2
    """Dead if any other band is."""
    SURE = 3


@dataclass(frozen=True)
class Band:
    """The rectangle of one value that a run belongs to."""

    top: int
    bottom: int
    start: int
    stop: int
    value: float
    flat_channels: int
    mismatch: float
    verdict: int

    @property
    def thickness(self) -> int:
        return self.bottom - self.top


def judged(picture: Array, channel: int, runs: Runs, noise: float) -> list[Band]:
    """The bands round those `runs` in one channel of `picture` that may be dead."""
    plane, columns = picture[..., channel], runs.probes()
    smeared = noise > 0 and picture.shape[2] > 1  # compression stores colour more coarsely than luma
    sides = above, below = [side_of(plane, runs, direction, noise, smeared=smeared) for direction in (-1, 1)]
    top, bottom = runs.row - above.extent(), runs.row + below.extent() + 1
    length, thickness = runs.stop - runs.start, bottom - top
    whole = length == plane.shape[1]
    middle = picture[(top + bottom)[:, None] // 2, columns]
    grain = plane[runs.row[:, None], columns].std(axis=1, dtype=float) if noise else np.zeros(len(runs))
    unlike = mismatch(plane, runs, above, below)

    # Each of these is (2, runs): above and below. A long run from edge to edge needs less support.
    lenient = whole & (length >= SHORT)
    edge = np.array([side.is_edge() for side in sides])
    bounded = np.array([side.is_bounded() for side in sides])
    alive = np.array([side.is_alive(1.2 * grain) for side in sides])
    straight = np.array([side.straightness() >= np.where(lenient, 0.45, 0.7) for side in sides])
    abrupt = np.array([side.abruptness(runs.value) >= np.where(lenient, 0.7, 0.85) for side in sides])
    stark = np.array([side.is_stark(runs.value) for side in sides])
    foreign = np.array([(side.recurrence <= 0.2) & ~side.is_print() for side in sides])
    proof = straight & abrupt & alive & foreign & (whole | (length >= np.where(stark, SHORT, LONG)))

    # Sides that are the same sample for sample were drawn, like the gradient behind an icon's stroke.
    drawn = (above.first == below.first).mean(axis=1) > 0.6
    span = np.ptp(signed(plane[::16, ::16]))
    visible = np.minimum(above.contrast(runs.value), below.contrast(runs.value)) >= span / 8
    sure = proof.all(axis=0) & (whole | (visible & (unlike <= 2.2) & ~drawn))
    # At the picture's edge, one side will do if the picture goes on in another channel.
    beside = picture[np.where(edge[0], bottom, top - 1).clip(0, len(plane) - 1)[:, None], columns]
    if not noise:
        one_sided = (proof & edge[::-1]).any(axis=0) & (length >= LONG) & (thickness > 1)
        sure |= one_sided & _lives_on(middle, beside)
    if smeared:
        sure &= _lives_on(middle, beside)
    sure &= (thickness <= WIDEST_GAP) & (whole | (length >= 4 * thickness))
    likely = whole & (thickness <= 4) & (alive & straight if noise else alive | edge).all(axis=0)
    possible = np.where(whole, bounded | edge, ((straight & abrupt | edge) & (length >= 1.5 * thickness)))
    if not noise:  # neighbouring dropouts make one side ragged
        possible |= (length >= LONG) & bounded & (straight & abrupt).any(axis=0) & (thickness <= 4)

    verdict = np.select(
        [edge.all(axis=0), sure, likely, possible.all(axis=0)],
        [Verdict.CLEAN, Verdict.SURE, Verdict.LIKELY, Verdict.POSSIBLE],
        Verdict.CLEAN,
    )
    flat_channels = (middle[:, 2:-2] == middle[:, 2:3]).all(axis=1).sum(axis=1)
    fields = top, bottom, runs.start, runs.stop, runs.value, flat_channels, unlike, verdict
    return list(map(Band, *(field[verdict != Verdict.CLEAN].tolist() for field in fields)))


def _lives_on(band: Array, side: Array) -> Mask:
    """Some channel varies about as much in the band as beside it. Both are (runs, PROBES, C)."""
    in_band, beside = band.std(axis=1, dtype=float), side.std(axis=1, dtype=float)
    return np.asarray(((in_band > 0.5 * beside) & (beside > 0)).any(axis=1))
