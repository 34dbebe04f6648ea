"""Identifies an array's axes as frames (T), rows (Y), columns (X) and channels (C)."""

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
    """One letter for each axis. Several T axes are flattened into one sequence of frames."""
    shape: tuple[int, ...]

    @classmethod
    def given(cls, letters: str, shape: tuple[int, ...]) -> Self:
        """Takes the axes from the user's letters, which may leave out axes of length 1."""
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
        """Assumes Python's usual order for pictures: YX, YXC or TYXC."""
        if len(shape) not in _USUAL:
            raise InputError(
                f"{name} has shape {shape}; give (H, W), (H, W, C) or (T, H, W, C), name the axes "
                "with --axes, or call complete() in Python for other tensors"
            )
        return cls(_USUAL[len(shape)], shape)

    @classmethod
    def named(cls, names: Sequence[object], shape: tuple[int, ...]) -> tuple[Self, bool]:
        """Guesses the axes from their names, or else their sizes, and tells whether the names sufficed."""
        letters = [
            next((letter for letter, words in _NAMED.items() if re.fullmatch(words, str(name).lower())), "?")
            for name in names
        ]
        for letter in "CYX":  # If several axes match, the last one gets the letter.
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
        """Returns the shape as (frames, height, width, channels)."""
        frames, height, width, channels = (
            math.prod(size for own, size in zip(self.letters, self.shape, strict=True) if own == letter)
            for letter in "TYXC"
        )
        return frames, height, width, channels

    def to_clip(self, array: Array) -> Array:
        """Rearranges the array, or a part of it, as (frames, height, width, channels)."""
        return array.transpose(self._order).reshape(Axes(self.letters, array.shape).clip_shape)

    def from_clip(self, clip: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Reverses `to_clip`, for the whole array or for a part that had `shape`."""
        return clip.reshape([(shape or self.shape)[axis] for axis in self._order]).transpose(
            np.argsort(self._order)
        )

    def batches(self, frames: int) -> Iterator[tuple[slice, ...]]:
        """Yields indices that select all frames in order, at most `frames` at a time."""
        times = [axis for axis, letter in enumerate(self.letters) if letter == "T"]
        spans = [[slice(None)] for _ in self.shape]
        for axis in times:
            step = frames if axis == times[-1] else 1
            spans[axis] = [slice(first, first + step) for first in range(0, self.shape[axis], step)]
        return itertools.product(*spans)

    def within(self, key: tuple[slice, ...], area: tuple[slice, slice]) -> tuple[slice, ...]:
        """Restricts the index `key` to the rows and columns of `area`."""
        spans = dict(zip("YX", area, strict=True))
        return tuple(spans.get(letter, span) for letter, span in zip(self.letters, key, strict=True))

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.shape)), key=lambda axis: "TYXC".index(self.letters[axis]))


def likelier_axes(array: Any, shape: tuple[int, ...]) -> str | None:
    """Returns a warning if an array that is read with channels last seems to have rows and columns last."""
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
