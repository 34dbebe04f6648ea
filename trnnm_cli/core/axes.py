"""Identifies an array's axes as frames (T), rows (Y), columns (X), channels (C) and levels (Z).

Each level, such as a depth or an ensemble member, has a run of frames of its own.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError, UsageError

_USUAL = {2: "YX", 3: "YXC", 4: "TYXC"}
_ORDER = "ZTYXC"
_ROLES = {"Z": "levels", "T": "frames", "Y": "rows", "X": "columns", "C": "bands"}
_NAMED = {  # S is a stack of slices, which serve as the frames unless there is a time axis.
    "T": r"t|.*time.*|dates?|days?|months?|years?|mjd|utc|tai|step",
    "S": r"n?z|frames?|slices?",
    "Z": r".*depth.*|[a-z]?lev(el)?s?\d*|.*_levels?|layers?|height\d*|alt(itude)?|pressure|isobaric.*|sigma|"
    r"s_rho|bottom_top.*|(ens(emble)?_?)?members?(_id)?|ens(emble)?|realization|number",
    "Y": r"[jn]?y|nj|[nr]?lat(itude)?|rows?|(scan_?|number_of_)?lines?|northing|south_north.*|"
    r"dec(-.*)?|[ge]lat.*|hplt.*",
    "X": r"[in]?x|ni|[nr]?lon(gitude)?|col(umn)?s?|samples?|pixels(_per_line)?|easting|west_east.*|width|"
    r"ra(-.*)?|[ge]lon.*|hpln.*",
    "C": r"c|.*bands?|channels?|rgba?|colou?r|.*wave.*|awav.*|spectral|freq.*|vel.*|vrad.*|vopt.*|"
    r"stokes|pol(ari[sz]ations?)?",
}
_MOST_COLOURS = 4


@dataclass(frozen=True, eq=False)
class Dimension:
    """What a file or a labelled array says about one axis."""

    name: str
    letter: str | None = None
    """What the axis is, if the attributes of its coordinate say so."""
    coordinates: Array | None = None
    is_in_days: bool = False


@dataclass(frozen=True)
class Axes:
    letters: str
    """One letter for each axis. Several T axes are flattened into one run of frames."""
    shape: tuple[int, ...]
    has_time_axis: bool = False
    """The frames are known to follow each other in time, and are not just taken in order."""
    dimensions: tuple[Dimension, ...] = field(default=(), compare=False)
    """One for each axis, or none if the array has no labels."""

    @classmethod
    def given(cls, letters: str, shape: tuple[int, ...]) -> Self:
        """Takes the axes from the user's letters, which may leave out axes of length 1."""
        letters = letters.upper()
        has_time_axis = "T" in letters
        if len(letters) == sum(size > 1 for size in shape) < len(shape):
            rest = iter(letters)
            letters = "".join(next(rest) if size > 1 else "Z" for size in shape)
        in_a_frame = "".join(sorted(re.sub("[TZ]", "", letters)))
        if len(letters) != len(shape) or in_a_frame not in ("XY", "CXY"):
            raise UsageError(
                f"--axes {letters} does not fit the shape {shape}; give one letter for each axis, "
                "with one Y, one X, at most one C and any T and Z, such as TYX"
            )
        return cls(letters if has_time_axis else letters.replace("Z", "T"), shape, has_time_axis)

    @classmethod
    def usual(cls, shape: tuple[int, ...], name: str) -> Self:
        """Assumes Python's usual order for pictures: YX, YXC or TYXC."""
        if len(shape) not in _USUAL:
            raise InputError(
                f"{name} has shape {shape}; give (H, W), (H, W, C) or (T, H, W, C), name the axes "
                "with --axes, or call complete() in Python for other tensors"
            )
        return cls(_USUAL[len(shape)], shape, has_time_axis=len(shape) == 4)

    @classmethod
    def named(cls, dimensions: Sequence[Dimension], shape: tuple[int, ...]) -> tuple[Self, bool]:
        """Tells the axes by their attributes, names or else sizes, and returns whether that is certain."""
        names = [one.name.lower() for one in dimensions]
        names = ["y" if name == "height" and "width" in names else name for name in names]
        letters = [
            one.letter or next((letter for letter, words in _NAMED.items() if re.fullmatch(words, name)), "?")
            for one, name in zip(dimensions, names, strict=True)
        ]
        for letter in "CYX":  # If several axes match, the longest one gets the letter.
            matching = [axis for axis, own in enumerate(letters) if own == letter]
            for axis in sorted(matching, key=shape.__getitem__)[:-1]:
                letters[axis] = "Z"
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
            spare.sort(key=lambda axis: (shape[axis] > 1, letters[axis] != "C"))
            letters[open_axes.pop() if open_axes else spare[-1]] = letter
        has_time_axis = any(letter == "T" and size > 1 for letter, size in zip(letters, shape, strict=True))
        settled = re.sub(r"[S?]", "Z" if has_time_axis else "T", "".join(letters))
        return cls(settled, shape, has_time_axis, (*dimensions,)), is_settled

    @property
    def frames_per_run(self) -> int | None:
        """Returns how many frames in a row belong to one level, or None if all do."""
        return self._size_of("T") if self._size_of("Z") > 1 else None

    @property
    def times(self) -> Array | None:
        """Returns the day of each frame in a run, if the dates are known and strictly rise or fall."""
        for letter, one in zip(self.letters, self.dimensions, strict=False):
            days = one.coordinates if letter == "T" and one.is_in_days else None
            if days is not None and len(days) == self._size_of("T") > 1:
                return days if (np.diff(days) > 0).all() or (np.diff(days) < 0).all() else None
        return None

    @property
    def roles(self) -> str | None:
        """Says how the axes were taken, unless they are the two of an array without labels."""
        roles = _ROLES | ({"T": "time"} if self.has_time_axis else {})
        names = [one.name for one in self.dimensions] or [""] * len(self.shape)
        parts = zip(names, self.shape, self.letters, strict=True)
        text = ", ".join(
            f"{name} ({size}) as {roles[own]}" if name else f"{size} as {roles[own]}"
            for name, size, own in parts
        )
        return text if any(names) or len(names) > 2 else None

    def shape_of(self, key: tuple[slice, ...]) -> tuple[int, ...]:
        return tuple(len(range(size)[span]) for size, span in zip(self.shape, key, strict=True))

    def _size_of(self, letters: str) -> int:
        return math.prod(size for own, size in zip(self.letters, self.shape, strict=True) if own in letters)

    @property
    def clip_shape(self) -> tuple[int, int, int, int]:
        """Returns the shape as (frames, height, width, channels)."""
        return self._size_of("ZT"), self._size_of("Y"), self._size_of("X"), self._size_of("C")

    def to_clip(self, array: Array) -> Array:
        """Rearranges the array, or a part of it, as (frames, height, width, channels)."""
        return array.transpose(self.order).reshape(Axes(self.letters, array.shape).clip_shape)

    def from_clip(self, clip: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Reverses `to_clip`, for the whole array or for a part that had `shape`."""
        sizes = [(shape or self.shape)[axis] for axis in self.order]
        return clip.reshape(sizes).transpose(np.argsort(self.order))

    def batches(self, frames: int) -> Iterator[tuple[slice, ...]]:
        """Yields indices that select all frames in order, at most `frames` at a time."""
        stacked = [axis for axis in self.order if self.letters[axis] in "ZT"]
        fastest = next((axis for axis in reversed(stacked) if self.shape[axis] > 1), None)
        steps = [frames if axis == fastest else 1 for axis in stacked]
        sizes = [self.shape[axis] for axis in stacked]
        for firsts in itertools.product(*map(range, [0] * len(sizes), sizes, steps)):
            # No index may reach past the end, or an unlimited dimension would grow when it is written.
            key = [slice(0, size) for size in self.shape]
            for axis, first, step in zip(stacked, firsts, steps, strict=True):
                key[axis] = slice(first, min(first + step, self.shape[axis]))
            yield tuple(key)

    def within(self, key: tuple[slice, ...], area: tuple[slice, slice]) -> tuple[slice, ...]:
        """Restricts the index `key` to the rows and columns of `area`."""
        spans = dict(zip("YX", area, strict=True))
        return tuple(spans.get(letter, span) for letter, span in zip(self.letters, key, strict=True))

    @property
    def order(self) -> list[int]:
        """Returns the numbers of the axes, from the slowest in a clip to the fastest."""
        return sorted(range(len(self.shape)), key=lambda axis: _ORDER.index(self.letters[axis]))


def likelier_axes(array: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Returns a warning if an array that is read with channels last seems to have rows and columns last."""
    if len(shape) not in (3, 4) or shape[-1] <= _MOST_COLOURS:
        return ()
    first, second, last = shape[-3:]
    if first > _MOST_COLOURS and not second == last != first:
        if first >= min(second, last):
            return ()
        # Neighbouring bands are more alike than neighbouring pixels. Columns are not more alike than frames.
        middle = tuple(slice(max(size // 2 - 16, 0), size // 2 + 16) for size in shape)
        part = np.nan_to_num(np.asarray(array[middle], float))
        with np.errstate(all="ignore"):
            *across, along = (np.abs(np.diff(part, axis=axis)).mean() for axis in (-3, -2, -1))
        if along < min(across) / 2:
            return ()
    guesses = "TCYX" if len(shape) == 4 else "CYX" if first <= _MOST_COLOURS else "TYX or CYX"
    return (
        f"the shape {shape} was taken for {_USUAL[len(shape)]}, pictures with {last} channels; "
        f"if the picture's axes come last, give --axes {guesses}",
    )
