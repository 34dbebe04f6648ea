"""Declares and checks `--mask` and its options. It imports nothing slow, since the command line needs it."""

import math
import re
import sys
from dataclasses import dataclass, replace
from typing import Any, Literal

from trnnm_cli.core.options import COMMON, MASK, SIMULATED, check_values, flag, option, share, whole
from trnnm_cli.errors import UsageError

Kind = Literal[
    "auto", "specks", "strokes", "stripes", "pixels", "nodata", "alpha",
    "value", "rows", "columns", "box", "file",
]  # fmt: skip
Sensitivity = Literal["low", "normal", "high"]
Direction = Literal["rows", "columns", "both"]

WORDS: tuple[Kind, ...] = ("auto", "specks", "strokes", "stripes", "pixels", "nodata", "alpha")
PREFIXES: tuple[Kind, ...] = ("auto", "value", "rows", "columns", "box")
WITH_FRINGES = "auto:fringes"
FORMS = {
    "auto": "finds no-data, bad lines and blocks",
    WITH_FRINGES: "also repairs the colour beside them",
    "specks": "finds hot pixels, cosmic rays and dust",
    "strokes": "finds creases, scratches and lettering",
    "rows:10-12,40": "names rows, counted from 0",
    "columns:7": "names columns",
    "box:X,Y,W,H": "names a rectangle from its top left",
    "value:0": "takes the pixels of that value",
    "nodata": "takes what the file declares empty",
    "alpha": "takes the transparent pixels",
    "stripes": "simulates lost lines",
    "pixels": "simulates lost pixels",
    "FILE": "takes what is white in that picture",
}
USERS_OF: dict[str, tuple[Kind, ...]] = {
    "sensitivity": ("auto", "specks", "strokes"),
    "tolerance": ("value",),
    "missing_rate": ("stripes", "pixels"),
    "stripes": ("stripes",),
    "stripe_width": ("stripes",),
    "seed": ("stripes", "pixels"),
    "static": ("stripes", "pixels"),
}
DEFAULTS = {"sensitivity": "normal", "missing_rate": 0.3, "stripes": "rows", "stripe_width": 1, "seed": 0}


@dataclass(frozen=True)
class MaskSpec:
    """One value of --mask, --add-mask, --protect or --within."""

    text: str
    flag: str = "--mask"

    @property
    def kind(self) -> Kind:
        """Returns the keyword that the text starts with, or "file" for any other text."""
        word, colon, _ = self.text.partition(":")
        return next((kind for kind in (PREFIXES if colon else WORDS) if kind == word), "file")

    @property
    def simulated(self) -> bool:
        """Tells whether the damage is simulated, so that the input is the ground truth."""
        return self.kind in ("stripes", "pixels")

    @property
    def searches(self) -> bool:
        """Whether the damage has to be found in the picture."""
        return self.kind in ("auto", "specks", "strokes")

    def lines(self) -> list[tuple[int, int]]:
        """Returns the first and last line of each range in a `rows:` or `columns:` mask."""
        return _ranges(self._arguments, f"{self.flag} {self.text!r}", "lines", f"{self.kind}:10-12,40")

    def values(self) -> list[float]:
        """Returns the numbers in a `value:` mask."""
        try:
            return [float(part) for part in self._arguments.split(",")]
        except ValueError:
            raise self._unreadable(
                "one number, or one for each channel, such as value:0 or value:255,0,255"
            ) from None

    def box(self) -> tuple[int, int, int, int]:
        """Returns the left, top, width and height of a `box:` mask."""
        if match := re.fullmatch(",".join([r"\s*([0-9]{1,18})\s*"] * 4), self._arguments):
            left, top, width, height = map(int, match.groups())
            if width and height:
                return left, top, width, height
        raise self._unreadable("its left, top, width and height in pixels, such as box:40,30,120,60")

    def check(self) -> None:
        if not self.text:
            raise UsageError(f"{self.flag} is empty; give auto, rows:10-12 or the path of a mask file")
        if self.kind == "auto" and self.text not in FORMS:
            raise UsageError(f"unknown {self.flag} {self.text!r}; give auto or {WITH_FRINGES}")
        if self.simulated and self.flag != "--mask":
            raise UsageError(f"{self.flag} cannot simulate damage; give {self.text} to --mask")
        parsers = {"value": self.values, "rows": self.lines, "columns": self.lines, "box": self.box}
        if parse := parsers.get(self.kind):
            parse()

    @property
    def _arguments(self) -> str:
        return self.text.partition(":")[2]

    def _unreadable(self, remedy: str) -> UsageError:
        return UsageError(f"cannot read {self.flag} {self.text!r}; give {remedy}")


@dataclass(frozen=True)
class MaskOptions:
    """Holds the options that say which samples are missing. None stands for the mask's own default."""

    mask: str = option(
        COMMON,
        "MASK",
        "What to fill:\n"
        + "\n".join(f"[bold]{form:14}[/] {meaning}" for form, meaning in FORMS.items())
        + "\n",
        default="auto",
        absent="auto",
        short="-m",
        repeats="last",
    )
    missing_rate: float | None = option(
        SIMULATED,
        "SHARE",
        "Share of the lines or pixels, as 0.3 or 30%.",
        absent="0.3",
        requires=(lambda rate: 0 <= rate < 1, "a share from 0 to below 1, such as 0.3 or 30%"),
        parse=share,
    )
    stripes: Direction | None = option(
        SIMULATED, "WHICH", "Which lines to remove: rows, columns or both.", absent="rows"
    )
    stripe_width: int | None = option(
        SIMULATED, "PIXELS", "Width of each stripe.", absent="1", requires=whole(1)
    )
    seed: int | None = option(
        SIMULATED, "N", "The same seed gives the same damage.", absent="0", requires=whole(0)
    )
    static: bool = option(SIMULATED, None, "Damage every frame in the same places.", default=False)
    dilate: int = option(
        MASK, "PIXELS", "Grow the mask by this much on every side.", default=0, absent="0", requires=whole(0)
    )
    invert_mask: bool = option(MASK, None, "Fill what the mask does not mark.", default=False)
    max_gap: int | None = option(
        MASK, "PIXELS", "Do not fill gaps that are wider than this.", requires=whole(1)
    )
    sensitivity: Sensitivity | None = option(
        MASK,
        "LEVEL",
        "How readily damage is found, and how strongly --destripe acts: low, normal or high.",
        absent="normal",
    )

    tolerance: float | None = option(
        MASK,
        "N",
        "Let --mask value: match within N of its value.",
        absent="0",
        requires=(lambda tolerance: 0 <= tolerance < math.inf, "a number of 0 or more, such as 3"),
    )
    add_mask: tuple[str, ...] = option(
        MASK, "MASK", "Also fill what this mask marks. May be repeated.", default=(), repeats="all"
    )
    protect: tuple[str, ...] = option(
        MASK, "MASK", "Never change what this mask marks. May be repeated.", default=(), repeats="all"
    )
    within: tuple[str, ...] = option(
        COMMON, "MASK", "Fill only inside this box or mask. May be repeated.", default=(), repeats="all"
    )
    frames: str | None = option(
        MASK,
        "LIST",
        "Apply the masks only to these frames, counted from 0, such as 100-250,400.",
        absent="all",
    )

    @property
    def kind(self) -> Kind:
        return MaskSpec(self.mask).kind

    @property
    def simulated(self) -> bool:
        return MaskSpec(self.mask).simulated

    @property
    def marking(self) -> list[MaskSpec]:
        """Returns the masks that mark samples as missing, with --mask first."""
        return [MaskSpec(self.mask), *(MaskSpec(text, "--add-mask") for text in self.add_mask)]

    @property
    def protecting(self) -> list[MaskSpec]:
        return [MaskSpec(text, "--protect") for text in self.protect]

    @property
    def limiting(self) -> list[MaskSpec]:
        return [MaskSpec(text, "--within") for text in self.within]

    @property
    def specs(self) -> list[MaskSpec]:
        return [*self.marking, *self.protecting, *self.limiting]

    @property
    def fringes(self) -> bool:
        """Tells whether the colour beside the gaps is to be repaired too."""
        return WITH_FRINGES in (self.mask, *self.add_mask)

    def applies_to(self, frame: int) -> bool:
        return any(first <= frame <= last for first, last in self.frame_ranges())

    def frame_ranges(self) -> list[tuple[int, int]]:
        if self.frames is None:
            return [(0, sys.maxsize)]
        return _ranges(self.frames, f"--frames {self.frames!r}", "frames", "100-250,400")

    def resolved(self, *, destripes: bool = False) -> "MaskOptions":
        """These options with the defaults filled in. Raises UsageError if they do not go together."""
        specs = self.specs
        for spec in specs:
            spec.check()
        check_values(self)
        self.frame_ranges()
        defaults = {}
        for name, users in USERS_OF.items():
            value, is_used = getattr(self, name), any(spec.kind in users for spec in specs)
            is_used |= destripes and name == "sensitivity"
            if not is_used and value is not None and value is not False:
                raise UsageError(
                    f"{flag(name)} is not an option of this mask; "
                    f"leave it out, or use --mask {' or '.join(users)}"
                )
            if is_used and value is None:
                defaults[name] = DEFAULTS.get(name)
        if self.invert_mask and (self.simulated or MaskSpec(self.mask).searches):
            raise UsageError(
                f"--invert-mask does not go with --mask {self.kind}; leave it out, or give a mask file"
            )
        return replace(self, **defaults)  # type: ignore[arg-type]


def frames_text(frames: Any) -> str | None:
    """Writes the frame numbers that a Python call was given as --frames takes them."""
    if isinstance(frames, str | None):
        return frames
    return ",".join(map(str, [frames] if hasattr(frames, "__index__") else frames))


def _ranges(text: str, where: str, noun: str, example: str) -> list[tuple[int, int]]:
    ranges = []
    for part in map(str.strip, text.split(",")):
        match = re.fullmatch(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?", part)
        if not match:
            raise UsageError(
                f"cannot read {part!r} in {where}; list {noun} counted from 0, such as {example}"
            )
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise UsageError(f"the range {first}-{last} in {where} runs backwards; write {last}-{first}")
        ranges.append((first, last))
    return ranges
