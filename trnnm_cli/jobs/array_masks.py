"""Turns the mask arguments of the Python calls into mask options and arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from trnnm_cli.core.frames import Array, Frame, Mask
from trnnm_cli.errors import UsageError
from trnnm_cli.masks.finding import Finding
from trnnm_cli.masks.options import MaskOptions, frames_text
from trnnm_cli.media.in_memory import is_instance

_LISTS = ("add_mask", "protect", "within")


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. It can be given to `inpaint` as it is.

    Attributes
    ----------
    mask
        True where a sample is damaged, in the array's shape.
    damage
        Each finding, as in a report: its `kind`, `box`, `frames` and whether it is `repaired` by the mask.
    found
        The same in a sentence; None if there is nothing.
    warnings
        Sentences, each with its remedy.
    excluded
        True where a sample is left alone, and must not be used for a fill.
    has_transparent_gaps
        Whether the damage is transparent, and becomes opaque when it is filled.
    """

    mask: Any
    damage: list[dict[str, Any]]
    found: str | None
    warnings: tuple[str, ...]
    excluded: Any = False
    has_transparent_gaps: bool = False

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.mask, dtype, copy=copy)


class MaskArray(NamedTuple):
    """A mask that was given as booleans, or as a `Detection`."""

    holes: Any
    excluded: Any = False
    make_opaque: bool = False

    def of_variable(self, name: str) -> "MaskArray":
        """Picks a variable's masks, where they were given as a Dataset."""
        holes, excluded = (one[name] if is_instance(one, "xarray", "Dataset") else one for one in self[:2])
        return self._replace(holes=holes, excluded=excluded)

    def findings(self, frames: Iterator[Frame], invert: bool) -> Iterator[Finding]:
        """Yields each frame's finding, once both masks have the shape (frames, height, width, channels)."""
        holes: Mask
        for _, holes, excluded in zip(frames, self.holes, self.excluded, strict=True):
            yield Finding(~holes if invert else holes, unusable=excluded, make_opaque=self.make_opaque)


class ArrayMasks(NamedTuple):
    options: MaskOptions
    arrays: dict[str, MaskArray]
    """By the text that stands for each in the options."""

    @classmethod
    def from_keywords(cls, mask: Any, *, destripes: bool = False, **keywords: Any) -> "ArrayMasks":
        """Each mask is a word that the command takes, booleans or a `Detection`."""
        arrays: dict[str, MaskArray] = {}

        def text_of(given: Any) -> str:
            if isinstance(given, str):
                return given
            is_detection = isinstance(given, Detection)
            arrays[text := f"array {len(arrays)}"] = (
                MaskArray(given.mask, given.excluded, given.has_transparent_gaps)
                if is_detection
                else MaskArray(given)
            )
            return text

        for name in _LISTS:
            keywords[name] = tuple(map(text_of, _several(keywords.get(name, ()))))
        keywords["frames"] = frames_text(keywords.get("frames"))
        options = MaskOptions(text_of("auto" if mask is None else mask), **keywords)
        for spec in options.specs:
            if spec.simulated or (spec.kind == "file" and spec.text not in arrays):
                raise UsageError(
                    f'{spec.text!r} is no mask for an array; give booleans, "auto", "specks" or "rows:10-12"'
                )
        return cls(options.resolved(destripes=destripes), arrays)

    def of_variable(self, name: str) -> "ArrayMasks":
        return self._replace(arrays={text: one.of_variable(name) for text, one in self.arrays.items()})


def _several(given: Any) -> list[Any]:
    """A list of words or arrays is several masks, whereas nested lists of booleans are one."""
    if given is None:
        return []
    is_list = isinstance(given, list | tuple) and all(
        isinstance(one, str | Detection) or np.ndim(one) > 1 for one in given
    )
    return list(given) if is_list else [given]
