"""Which axes of an array are its frames (T), rows (Y), columns (X) and channels (C)."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError, UsageError

_USUAL = {2: "YX", 3: "YXC", 4: "TYXC"}
_NAMED = {
    "T": r"t|z|.*time.*|date|day|month|year|mjd|utc|frames?|slices?|depth|p?lev(el)?s?|step",
    "Y": r"[jn]?y|nj|lat(itude)?|rows?|(scan_?|number_of_)?lines?|northing|height|dec-.*|glat.*",
    "X": r"[in]?x|ni|lon(gitude)?|col(umn)?s?|samples?|pixels(_per_line)?|easting|width|ra-.*|glon.*",
    "C": r"c|.*bands?|channels?|rgba?|colou?r|.*wave.*|spectral|freq.*|vel.*|vrad.*|vopt.*|stokes",
}
_MOST_COLOURS = 4


@dataclass(frozen=True)
class Axes:
    letters: str
    """One for each axis. There may be several T, which are run through in order."""
    shape: tuple[int, ...]

    @classmethod
    def given(cls, letters: str, shape: tuple[int, ...]) -> Self:
        """From the user's letters, which may pass over axes of length 1."""
        letters = letters.upper().replace("Z", "T")
        if len(letters) == sum(size > 1 for size in shape) < len(shape):
            rest = iter(letters)
            letters = "".join(next(rest) if size > 1 else "T" for size in shape)
        if len(letters) != len(shape) or not _are_valid(letters):
            raise UsageError(
                f"--axes {letters} does not fit the shape {shape}; give one letter for each axis, "
                "with one Y, one X, at most one C and any T, such as TYX"
            )
        return cls(letters, shape)

    @classmethod
    def usual(cls, shape: tuple[int, ...], name: str) -> Self:
        """As pictures are held in Python."""
        if len(shape) not in _USUAL:
            raise InputError(
                f"{name} has shape {shape}; give (H, W), (H, W, C) or (T, H, W, C), name the axes "
                "with --axes, or call complete() in Python for other tensors"
            )
        return cls(_USUAL[len(shape)], shape)

    @classmethod
    def named(cls, names: Sequence[object], shape: tuple[int, ...]) -> tuple[Self, bool]:
        """From the axes' names, and whether those settle it. Otherwise the last two are the picture."""
        letters = [
            next((letter for letter, words in _NAMED.items() if re.fullmatch(words, str(name).lower())), "?")
            for name in names
        ]
        for letter in "CYX":  # Of several, the last counts.
            for axis in [axis for axis, own in enumerate(letters) if own == letter][:-1]:
                letters[axis] = "T"
        open_axes = [axis for axis, letter in enumerate(letters) if letter == "?" and shape[axis] > 1]
        absent = [letter for letter in "YX" if letter not in letters]
        is_settled = len(open_axes) <= len(absent)
        if not is_settled and "C" not in letters:
            *others, last = (shape[axis] for axis in open_axes)
            outer = open_axes[-len(absent) - 1]
            if absent and (last <= _MOST_COLOURS or (last < min(others[-2:]) and others[-1] != last)):
                letters[open_axes.pop()] = "C"
            elif shape[outer] == 3:
                letters[outer] = "C"
                open_axes.remove(outer)
        for letter in reversed(absent):
            spare = [axis for axis, own in enumerate(letters) if own not in "YX"]
            letters[open_axes.pop() if open_axes else spare[-1]] = letter
        return cls("".join(letters).replace("?", "T"), shape), is_settled

    @property
    def clip_shape(self) -> tuple[int, int, int, int]:
        """Frames, height, width and channels."""
        frames, height, width, channels = (
            math.prod(size for own, size in zip(self.letters, self.shape, strict=True) if own == letter)
            for letter in "TYXC"
        )
        return frames, height, width, channels

    def to_clip(self, array: Array) -> Array:
        """The array, or a part of it, as (frames, height, width, channels)."""
        return array.transpose(self._order).reshape(Axes(self.letters, array.shape).clip_shape)

    def from_clip(self, clip: Array, shape: tuple[int, ...] | None = None) -> Array:
        """The inverse, for an array or a part of `shape`."""
        return clip.reshape([(shape or self.shape)[axis] for axis in self._order]).transpose(
            np.argsort(self._order)
        )

    def batches(self, frames: int) -> Iterator[tuple[slice, ...]]:
        """Indices that take all frames in order, up to so many at a time."""
        times = [axis for axis, letter in enumerate(self.letters) if letter == "T"]
        spans = [[slice(None)] for _ in self.shape]
        for axis in times:
            step = frames if axis == times[-1] else 1
            spans[axis] = [slice(first, first + step) for first in range(0, self.shape[axis], step)]
        return itertools.product(*spans)

    def within(self, key: tuple[slice, ...], area: tuple[slice, slice]) -> tuple[slice, ...]:
        """An index cut down to some rows and columns."""
        spans = dict(zip("YX", area, strict=True))
        return tuple(spans.get(letter, span) for letter, span in zip(self.letters, key, strict=True))

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.shape)), key=lambda axis: "TYXC".index(self.letters[axis]))


def likelier_axes(array: Any, shape: tuple[int, ...]) -> str | None:
    """A warning if an array that is read as (H, W, C) or (T, H, W, C) looks as if its picture came last."""
    if len(shape) not in (3, 4) or shape[-1] <= _MOST_COLOURS:
        return None
    first, second, last = shape[-3:]
    if first > _MOST_COLOURS and not second == last != first:
        if first >= min(second, last):
            return None
        # Neighbouring bands are more alike than neighbouring pixels. Columns are not more alike than frames.
        middle = tuple(slice(max(size // 2 - 16, 0), size // 2 + 16) for size in shape)
        part = np.nan_to_num(np.asarray(array[middle], float))
        with np.errstate(all="ignore"):
            *across, along = (np.abs(np.diff(part, axis=axis)).mean() for axis in (-3, -2, -1))
        if along < min(across) / 2:
            return None
    guesses = "TCYX" if len(shape) == 4 else "CYX" if first <= _MOST_COLOURS else "TYX or CYX"
    return (
        f"the shape {shape} was taken for {_USUAL[len(shape)]}, pictures with {last} channels; "
        f"if the picture's axes come last, give --axes {guesses}"
    )


def _are_valid(letters: str) -> bool:
    return sorted(letters.replace("T", "")) in (["X", "Y"], ["C", "X", "Y"])
