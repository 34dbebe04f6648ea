"""Finds lines that do not fit between their neighbours, such as noise or a shifted or weak signal.

The steps into such a band, from above and from below, are larger than the steps just outside it, and larger
than the step across it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.model import SAMPLED, TOLERANCE, WHITE, Candidate, Scene
from trnnm_cli.masks.detect.row_edges import CELL, bands_between_edges

FAINTEST = 4.0  # levels; lines with little more offset than this are left to --destripe
CHANCE = 1.85
"""In clean pictures, a line's evidence stays below this times the square root of its length."""
PARTIAL_PENALTY = 1.2
"""A line that ends inside the picture needs this factor more evidence, as its ends were chosen to fit."""
WEAK_SHARE = 0.35
"""A line needs only this share of the threshold once another line has been accepted."""
MANY = 8  # accepted lines, from which on the remaining ones are expected to resemble them
ROUNDS = 6


def outlier_lines(scene: Scene, threshold: float) -> Iterator[Candidate]:
    for view in scene, scene.transposed:
        for band in _rows(view, threshold):
            yield band if view is scene else band.transposed()


class LinePrior(NamedTuple):
    """Describes the lines accepted so far, which further lines are expected to resemble."""

    noise_floor: float
    sign: int = 0
    """Is 1 if the lines are all lighter than the scene, -1 if they are all darker, and otherwise 0."""
    has_accepted: bool = False
    at_edges: bool = False
    """Is set if lines are so common that the first and last row, odd in many clean pictures, count too."""


def _rows(scene: Scene, threshold: float) -> Iterator[Candidate]:
    """Finds bad rows in rounds. Bad lines hide those next to them, so each round excludes earlier finds."""
    noise_floor = scene.noise_floor + FAINTEST
    bands = sorted(_bands(scene, threshold, LinePrior(noise_floor)), key=lambda band: -band.score)
    # Several lines that each fall just short of the threshold are accepted together.
    group_sizes = [count for count, band in enumerate(bands, 1) if band.score * count**0.25 >= threshold]
    if not group_sizes:
        yield from bands
        return
    strongest = [band for band in bands[: group_sizes[-1]] if band.score >= bands[0].score / 3]
    thickest = 2 * np.median([band.thickness for band in strongest]) + 1
    are_whole = len(strongest) > 1 and np.mean([scene.is_crossed_by(band) for band in strongest]) > 0.5
    are_many = len(strongest) >= MANY
    take_all_channels = np.mean([np.any(band.samples, axis=(1, 2)).all() for band in strongest]) > 0.5
    sign = round(np.mean([band.sign for band in strongest]) * 0.65) * are_many
    prior = LinePrior(noise_floor - FAINTEST * are_many, sign, True, are_many and bool(are_whole))
    for _ in range(ROUNDS):
        found = _bands(scene, threshold, prior)
        # An unusually thick band may be the good rows between bad ones, so it waits until those are gone.
        found = [band for band in found if band.thickness <= thickest] or [
            band for band in found if band.score >= threshold
        ]
        if scene.chroma is not None:  # Video rings beside a bad line, so weak bands there are dropped.
            found = [band for band in found if band.score >= threshold or not _adjoins_damage(scene, band)]
        if not found:
            break
        for band in found:
            if are_whole and (are_many or 4 * band.length > scene.shape[1]):
                band = replace(band, left=0, right=scene.shape[1])  # it continues where it is invisible
            if take_all_channels:  # Among other bad lines, a line's own lost channels cannot be told.
                band = replace(band, samples=np.any(band.samples, axis=0, keepdims=True))
            band.paint(scene.already_found)
            yield replace(band, score=max(band.score, threshold))


def _adjoins_damage(scene: Scene, band: Candidate) -> bool:
    return bool(scene.already_found[0][band.surroundings].mean(axis=1).max() > 0.5)


def _bands(scene: Scene, threshold: float, prior: LinePrior) -> list[Candidate]:
    """Returns the bands that might be damage."""
    height, width = scene.shape
    already_found = scene.found_pixels
    rows = np.flatnonzero(~already_found.all(axis=1))
    if len(rows) < 5 or width < 8 * CELL:
        return []
    chance = CHANCE * max(width, 256) ** 0.5 / CELL
    least = WEAK_SHARE * threshold * chance
    straight_step, straightness = _straightness(scene.grey, already_found, rows)
    limits = prior.noise_floor + 3 * straight_step, least, straightness, prior.at_edges
    found = [bands_between_edges(scene.grey, already_found, rows, *limits)]
    if len(scene.planes) > 1:
        rims = dilated(already_found, 2 * scene.compressed)  # compression bleeds the damage's colour so far
        found += [bands_between_edges(plane, rims, np.arange(height), *limits) for plane in scene.planes]
    table = np.concatenate(found)
    if prior.sign:
        table = table[table[:, 5] * prior.sign > 0.5]
    bands = []
    for top, bottom, left, right, evidence, sign in _best_disjoint(table, least):
        score = evidence / chance / (1 if right - left == width else PARTIAL_PENALTY)
        band = Candidate("bad line", int(top), int(bottom), int(left), int(right), score, sign=sign)
        if prior.has_accepted or _has_varied_sides(scene, band, already_found):
            bands.append(_refined(scene, band, already_found))
    return bands


def _straightness(grey: Array, already_found: Mask, rows: Array) -> tuple[float, float]:
    """Returns how much of a typical step between rows is constant along them, in levels and as a share.

    It is high on a façade, and where every line has an offset of its own. Lines then get lower scores.
    """
    upper = np.flatnonzero(np.diff(rows) == 1)
    upper = rows[upper[:: len(upper) // SAMPLED + 1]]
    steps = np.where(already_found[upper] | already_found[upper + 1], 0, grey[upper + 1] - grey[upper])
    if not steps.any():
        return 0, 0
    straight = np.abs(steps.mean(axis=1))
    return float(np.median(straight)), float(np.median(straight / (np.abs(steps).mean(axis=1) + 1)))


def _outside(band: Candidate, already_found: Mask) -> list[int]:
    """Returns the two nearest undamaged rows above and below. At an edge, the other side's stand in."""
    rows = np.flatnonzero(~already_found[:, band.left : band.right : band.length // 8 + 1].all(axis=1))
    above, below = rows[rows < band.top][-2:].tolist(), rows[rows >= band.bottom][:2].tolist()
    above, below = above or below[::-1] or [band.top], below or above[::-1] or [band.top]
    return [above[0], above[-1], below[0], below[-1]]


def _has_varied_sides(scene: Scene, band: Candidate, already_found: Mask) -> bool:
    """Tells whether the picture varies along the band, unlike beside a rule, spectral line or sync bar.

    Those are never one pixel wide and never end midway, so a line that is or does is accepted on any textured
    background that is not white.
    """
    sides = scene.grey[_outside(band, already_found)[1:3], band.left : band.right]
    low, middle, high = np.quantile(sides, (0.15, 0.5, 0.85), axis=1)
    steps = np.median(np.abs(np.diff(sides)), axis=1)
    if middle.min() > WHITE - 2 * TOLERANCE and not scene.is_crossed_by(band):
        return False
    is_partial = not scene.is_crossed_by(band) and high.max() <= WHITE - 2 * TOLERANCE
    if is_partial or (band.thickness == 1 and middle.min() <= WHITE - 2 * TOLERANCE):
        return bool((high > low).all())
    return bool((high - low > 3 * steps + TOLERANCE / 2).all())


def _best_disjoint(bands: Array, cost: float) -> list[Array]:
    """Chooses the bands, with good rows between them, whose total evidence less `cost` each is greatest.

    The good rows between two bad lines also look like a band, and so do all three together, but neither
    reading has as much evidence as the two lines.
    """
    bands = bands[np.argsort(bands[:, 1], kind="stable")]
    earlier = np.searchsorted(bands[:, 1], bands[:, 0])
    totals = np.zeros(len(bands) + 1)
    for index, band in enumerate(bands):
        totals[index + 1] = max(totals[index], totals[earlier[index]] + band[4] - cost)
    chosen, index = [], len(bands)
    while index:
        if totals[index] > totals[index - 1]:
            chosen.append(bands[index - 1])
            index = earlier[index - 1]
        else:
            index -= 1
    return chosen[::-1]


def _refined(scene: Scene, band: Candidate, already_found: Mask) -> Candidate:
    """Finds the band's ends to the pixel, and leaves out the channels and rows that are intact."""
    core, band = band, _with_spread(scene, band, already_found)
    is_spread = band.thickness > core.thickness
    outside = _outside(band, already_found)
    steps = np.diff(scene.planes[:, [*outside[:2], band.top, band.bottom - 1, *outside[2:]]], axis=1)
    inner, outer = (np.abs(steps[:, rows, band.left : band.right]).mean(axis=1) for rows in ([1, 3], [0, 4]))
    excess = inner.mean(axis=1) - outer.mean(axis=1)
    lost = excess >= min(excess.max() / 8, excess.max())
    lost |= lost.mean() > 0.5  # a fault in most channels seldom spares the rest
    if not scene.is_crossed_by(band):
        # The size and sign of the line's offset let it be followed through detail that hides its edges.
        is_offset, (above, below) = abs(band.sign) > 0.9, (steps[lost, 1], steps[lost, 3])
        off = np.sign(band.sign) * (above - below) if is_offset else np.minimum(abs(above), abs(below))
        off, middle = off.mean(axis=0), (band.left + band.right) // 2
        left = middle - _reach(off[:middle][::-1], middle - band.left, is_offset)
        right = middle + _reach(off[middle:], band.right - middle, is_offset)
        band = replace(band, left=max(left - is_spread, 0), right=min(right + is_spread, scene.shape[1]))
    inside = scene.grey[(band.top + band.bottom) // 2, band.left : band.right]
    low, level, high = np.quantile(inside, (0.2, 0.5, 0.8))
    samples = lost[:, None, None] & _outlier_rows(scene, band, outside)[:, None]
    return replace(band, samples=samples, value=float(level) if high - low < TOLERANCE / 2 else None)


def _outlier_rows(scene: Scene, band: Candidate, outside: list[int]) -> Mask:
    """Marks the band's rows, except good ones that differ from its sides no more than the sides differ."""
    rows, sides = scene.planes[band.box], scene.planes[:, outside[1:3], band.left : band.right]
    off = np.abs(rows[:, :, None] - sides[:, None]).mean(axis=(0, 3)).min(axis=1)
    across = np.abs(np.diff(sides, axis=1)).mean()
    return np.asarray((off > across + scene.levels.quantum) | (off >= 0.6 * min(off[0], off[-1])))


def _with_spread(scene: Scene, band: Candidate, already_found: Mask) -> Candidate:
    """Adds the line on each side if demosaicing or resampling has spread about half of the fault into it."""
    if (
        band.top < 2
        or band.bottom > len(already_found) - 2
        or already_found[[band.top - 1, band.bottom], band.left : band.right].mean() > 0.5
    ):
        return band
    rows = [[band.top, band.bottom - 1], [band.top - 1, band.bottom], [band.top - 2, band.bottom + 1]]
    own, beside, beyond = scene.planes[:, rows, band.left : band.right].swapaxes(0, 1)
    whole, part = np.median(own - beyond, axis=2), np.median(beside - beyond, axis=2)
    is_clear = np.abs(whole) > np.maximum(np.abs(whole).max(axis=0) / 2, TOLERANCE)
    shares = part / np.where(is_clear, whole, np.inf)
    above, below = (np.abs(shares - 0.5) < 0.15).any(axis=0).tolist()
    if scene.compressed:  # Compression bleeds colour to one side, which is no such spread.
        above = below = above and below
    return replace(band, top=band.top - above, bottom=band.bottom + below)


def _reach(off: Array, about: int, may_go_on: bool) -> int:
    """Returns for how many samples a line keeps its offset `off`, given that its edges reach `about`."""
    if about == len(off) and not may_go_on:
        return about
    usual = max(np.median(off[max(about - 8 * CELL, 0) : about]), np.median(off[:about]) / 2)
    totals = np.cumsum(
        np.clip(off[: None if may_go_on else about + 2 * CELL] / (usual + 1e-6) - 0.3, -0.5, 0.5)
    )
    start = max(about // 2 if may_go_on else about - 2 * CELL, 0)
    return start + 1 + int(np.argmax(totals[start:]))
