"""Decides which stripes an input has, from strips of it that can also be gathered block by block.

Samples are (frames, height, width, bands), with NaN for what is unknown.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Block, spans
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.restore.stripe_options import Lines
from trnnm_cli.solvers.stripes.bands import are_neutral, find_patterns
from trnnm_cli.solvers.stripes.direction import SLOPES, STRIP, narrowed, persistence
from trnnm_cli.solvers.stripes.evidence import SHORTEST, gain_pedestal
from trnnm_cli.solvers.stripes.lines import Pattern
from trnnm_cli.solvers.stripes.streaks import Map, Streaks

Strips = dict[str, Array]
"""Under "columns", some rows that cross every column; under "rows", some columns that cross every row."""

_LINES, _STRIPS = ("columns", "rows"), 6
_STRENGTHS = {"low": 0.5, "normal": 1.0, "high": 2.0}
_FAINTEST = 0.015  # Below this persistence there is plainly nothing, as in most photos.
_PLAIN = 0.1  # Few photos reach this persistence.
_BROAD, _SHADING = 5, 0.25  # With so many lines averaged into one, a photo's shading has this persistence.
_CAUTION = 2.5  # Beside a pattern, or on weak evidence, the strength is divided by this.
_LEFT = 0.75  # A pattern that leaves this share of the persistence does not fit.
_UPRIGHT = len(SLOPES) // 2


@dataclass(frozen=True)
class Stripes:
    """Holds stripes that some bands share, and removes them."""

    lines: str
    bands: slice
    pedestal: float | None  # Stripes that multiply are measured on the logarithm of the samples plus this.
    model: Pattern | Streaks
    is_doubtful: bool = False  # An unstriped scene could give as much evidence.
    varies: bool = False  # Each frame has a pattern of its own.

    @property
    def is_dense(self) -> bool:
        return isinstance(self.model, Pattern) and not self.model.is_sparse

    @property
    def kind(self) -> str:
        if isinstance(self.model, Pattern):
            uneven = f"{'a few ' * self.model.is_sparse}uneven {self.lines}"
            return f"{self.lines} that repeat every {self.model.period}" if self.model.period else uneven
        turn = math.degrees(math.atan(self.model.slope))
        angle = -turn if self.lines == "columns" else turn % 180 - 90
        return f"streaks at {angle:.1f}° from upright" if turn else f"streaks along the {self.lines}"

    def remove(self, samples: Array, area: tuple[Any, Any], each: Map = map) -> None:
        """Corrects samples in place. `area` indexes the rows and columns of the picture that they are."""
        lines = _upright(samples, self.lines)[..., self.bands]
        seen = _levels(lines, self.pedestal)
        if isinstance(model := self.model, Pattern):
            own = area[self.lines == "columns"], None
            field = seen - Pattern(model.offset[own], model.gain[own]).removed_from(seen)
        else:
            field = np.stack([model.found_in(picture, each) for picture in seen.mean(3)])[..., None]
        np.copyto(lines, lines * np.exp(-field) if self.pedestal else lines - field, where=~_blank(lines))


def strips_of(samples: Array, block: Block | None = None) -> Strips:
    """Takes the strips from whole frames, or their share of them from the core of a block."""
    rows, columns = map(_positions, block.size if block else samples.shape[1:3])
    if block:
        rows, columns = np.isin(np.r_[block.core[0]], rows), np.isin(np.r_[block.core[1]], columns)
    return {"columns": samples[:, rows], "rows": samples[:, :, columns]}


def joined(pieces: list[tuple[Block, list[Strips]]]) -> Strips:
    """Joins the strips of each block's frames. The blocks come row by row."""
    grid = [[frames for _, frames in row] for _, row in groupby(pieces, lambda piece: piece[0].core[0])]
    clips = {key: [[np.vstack([one[key] for one in own]) for own in row] for row in grid] for key in _LINES}
    return {key: np.hstack([np.concatenate(row, axis=2) for row in clips[key]]) for key in _LINES}


def _without(strips: Strips, found: list[Stripes]) -> Strips:
    """Returns the strips with the patterns taken out."""
    rows, columns = _positions(strips["rows"].shape[1]), _positions(strips["columns"].shape[2])
    rest = {lines: samples.copy() for lines, samples in strips.items()}
    for stripes in (one for one in found if isinstance(one.model, Pattern)):
        stripes.remove(rest["columns"], np.s_[rows, :])
        stripes.remove(rest["rows"], np.s_[:, columns])
    return rest


def find_stripes(
    strips: Strips, wanted: Lines, sensitivity: str | None, old: list[Stripes], *, forced: bool
) -> list[Stripes]:
    """Returns the stripes to remove, in order. If they are `forced`, each `wanted` direction has some.

    The `old` ones of a clip's earlier frames stay while they fit, since a new estimate would flicker.
    """
    if min(strips["rows"].shape[1], strips["columns"].shape[2]) < SHORTEST:
        return []
    strips = {lines: _informative(samples, lines) for lines, samples in strips.items()}
    if old and all(_fit(strips, old, lines) for lines in strips):
        return old
    strength, slopes, found = _STRENGTHS[sensitivity or "normal"], _slopes(wanted), list[Stripes]()
    for lines in (lines for lines, slope in slopes.items() if not slope):
        more = _patterns(_upright(_without(strips, found)[lines], lines), lines)
        found += more if _fit(strips, more, lines) else []
    rest = {lines: _upright(samples, lines) for lines, samples in _without(strips, found).items()}
    thin, patterned = {lines: _scores(rest[lines]) for lines in rest}, {one.lines for one in found}
    broad = {lines: _scores(rest[lines], _BROAD)[:, _UPRIGHT] - _SHADING for lines in rest}
    for lines, slope in (_strongest(thin, broad) if wanted == "auto" else slopes).items():
        score = thin[lines][:, np.abs(SLOPES - slope).argmin()]
        if is_broad := not slope and broad[lines].max() > max(score.max(), _FAINTEST):
            score = broad[lines]
        # A pattern may be all that the user meant, and buildings have long edges both ways.
        crosswise = thin["rows" if lines == "columns" else "columns"][:, _UPRIGHT]
        least = np.maximum(_PLAIN, 2 * crosswise) if patterned else _FAINTEST
        is_streaked = score > least / strength + 2.5 / rest[lines][0, ..., 0].size ** 0.5  # beyond chance
        is_streaked |= forced and not is_streaked.any() and lines not in patterned
        is_weak = any(one.is_dense for one in found) or (score.max() < _PLAIN and (is_broad or not forced))
        is_doubtful = bool(score.max() < np.clip(1.5 * crosswise.max(), _PLAIN / 2, 4 * _PLAIN))
        shared = Streaks(slope, _BROAD if is_broad else 1, strength / (_CAUTION if is_weak else 1))
        for bands, grey, pedestal in _groups(rest[lines]):
            if is_streaked[bands].any():
                streaks = shared.fitted_to(_levels(grey[len(grey) // 2], pedestal))
                found.append(Stripes(lines, bands, pedestal, streaks, is_doubtful))
    return found


def _fit(strips: Strips, found: list[Stripes], lines: str) -> bool:
    """Tells whether the patterns take most of the stripes away. Long streaks can pass for a pattern."""
    scores = (_scores(_upright(one[lines], lines)).max() for one in (_without(strips, found), strips))
    are_dense = {one.is_dense for one in found if one.lines == lines} == {True}
    return not are_dense or next(scores) < max(_PLAIN, _LEFT * next(scores))


def _scores(samples: Array, width: int = 1) -> Array:
    """Returns the persistence of each band at each slope, as the mean over a few frames."""
    bands = samples[:: -(-len(samples) // 3)].transpose(3, 0, 1, 2)
    return np.array([np.mean([persistence(narrowed(one, width)) for one in band], 0) for band in bands])


def _strongest(thin: dict[str, Array], broad: dict[str, Array]) -> dict[str, float]:
    """Returns the lines that are most plainly striped, with their slope. Rows and columns are preferred."""
    straight = {lines: max(thin[lines][:, _UPRIGHT].max(), broad[lines].max()) for lines in thin}
    slanted = max(thin, key=lambda lines: thin[lines].max())
    if thin[slanted].max() > 1.1 * max(*straight.values(), _PLAIN / 2):
        return {slanted: float(SLOPES[thin[slanted].max(axis=0).argmax()])}
    return {max(straight, key=straight.__getitem__): 0.0}


def _upright(samples: Array, lines: str) -> Array:
    return samples.swapaxes(1, 2) if lines == "rows" else samples


def clipped(samples: Array) -> Mask:
    """Marks the flat areas of each band's least or greatest value, which show no stripes."""
    ends = (samples == end.reduce(samples, axis=(1, 2), keepdims=True) for end in (np.fmin, np.fmax))
    return np.asarray(np.logical_or(*(ndimage.grey_opening(end, (1, 3, 3, 1)) for end in ends)))


def _positions(length: int) -> Array:
    starts = np.linspace(0, length - STRIP, _STRIPS).astype(int)
    return np.arange(length) if length <= _STRIPS * STRIP else np.add.outer(starts, np.r_[:STRIP]).ravel()


def _slopes(wanted: Lines) -> dict[str, float]:
    """Turns the user's direction into slopes from the columns or the rows, whichever are nearer."""
    if isinstance(wanted, str):
        return dict.fromkeys([wanted] if wanted in _LINES else _LINES, 0.0)
    quarters, turn = divmod(wanted + 45, 90)
    slope = math.tan(math.radians(turn - 45))
    return {"rows": slope} if quarters % 2 else {"columns": -slope}


def _informative(samples: Array, lines: str) -> Array:
    """Hides the bars of a letterbox, extreme samples, and clipped areas other than a plain background."""
    flat = clipped(samples)
    hidden = flat & (flat.mean(axis=(0, 1, 2)) < 0.75) | _upright(_blank(_upright(samples, lines)), lines)
    samples = np.where(hidden, np.nan, samples)
    for band in np.moveaxis(samples, 3, 0):
        if (known := band[~np.isnan(band)]).size:
            low, high = np.quantile(known[:: known.size // 2**16 | 1].astype(float), (0.003, 0.997))
            band[np.abs(band - (low + high) / 2) > (3 * (high - low) or np.inf)] = np.nan
    return samples


def _patterns(samples: Array, lines: str) -> list[Stripes]:
    groups = list(_groups(samples))
    patterns = find_patterns(np.stack([_levels(grey, pedestal) for _, grey, pedestal in groups], 3))
    pairs = zip(groups, patterns, strict=True)
    return [Stripes(lines, bands, pedestal, pattern) for (bands, _, pedestal), pattern in pairs if pattern]


def _groups(samples: Array) -> Iterator[tuple[slice, Array, float | None]]:
    """Yields each band, or all three colours if the stripes have none, with its mean and its pedestal."""
    step = 3 if samples.shape[3] == 3 and are_neutral(samples) else 1
    for bands in spans(samples.shape[3], step):
        yield bands, (grey := samples[..., bands].mean(3)), gain_pedestal(grey[len(grey) // 2][None])


def _levels(samples: Array, pedestal: float | None) -> Array:
    return np.log(np.maximum(samples + pedestal, pedestal / 4)) if pedestal else samples


def _blank(lines: Array) -> Mask:
    """Marks where all lines hold one value, as in the bars of a letterbox, which no sensor has seen."""
    return np.asarray(np.fmin.reduce(lines, 2, keepdims=True) == np.fmax.reduce(lines, 2, keepdims=True))
