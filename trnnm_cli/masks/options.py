"""`--mask` and its options. Free of numerical imports, so that `--help` stays quick."""

import re
from dataclasses import dataclass, replace
from typing import Literal, get_args

from trnnm_cli.errors import UsageError
from trnnm_cli.restore.settings import flag

Kind = Literal["auto", "stripes", "pixels", "nodata", "alpha", "value", "rows", "columns", "file"]
Direction = Literal["rows", "columns", "both"]

WORDS: tuple[Kind, ...] = ("auto", "stripes", "pixels", "nodata", "alpha")
PREFIXES: tuple[Kind, ...] = ("value", "rows", "columns")
WITH_FRINGES = "auto:fringes"
USERS_OF: dict[str, tuple[Kind, ...]] = {
    "missing_rate": ("stripes", "pixels"),
    "stripes": ("stripes",),
    "stripe_width": ("stripes",),
    "seed": ("stripes", "pixels"),
    "static": ("stripes", "pixels"),
}
DEFAULTS = {"missing_rate": 0.3, "stripes": "rows", "stripe_width": 1, "seed": 0}


@dataclass(frozen=True)
class MaskOptions:
    """Which samples are missing. None stands for the mask's own default."""

    spec: str = "auto"
    missing_rate: float | None = None
    stripes: Direction | None = None
    stripe_width: int | None = None
    seed: int | None = None
    static: bool = False
    dilate: int = 0
    invert_mask: bool = False
    max_gap: int | None = None

    @property
    def kind(self) -> Kind:
        """What `spec` names. Whatever is not a keyword is a path."""
        if self.spec.startswith("auto:"):
            return "auto"
        for kind in WORDS:
            if self.spec == kind:
                return kind
        for kind in PREFIXES:
            if self.spec.startswith(f"{kind}:"):
                return kind
        return "file"

    @property
    def simulated(self) -> bool:
        """Whether the damage is made up, so that the input is the ground truth."""
        return self.kind in ("stripes", "pixels")

    @property
    def fringes(self) -> bool:
        """Whether the colour beside the gaps is to be repaired too."""
        return self.spec == WITH_FRINGES

    def lines(self) -> list[tuple[int, int]]:
        """The first and last line of each range in a `rows:` or `columns:` mask."""
        ranges = []
        for part in self._arguments():
            match = re.fullmatch(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?", part)
            if not match:
                raise UsageError(
                    f"cannot read {part!r} in --mask {self.spec!r}; "
                    f"list lines counted from 0, such as {self.kind}:10-12,40"
                )
            first, last = int(match[1]), int(match[2] or match[1])
            if first > last:
                raise UsageError(f"the range {first}-{last} in --mask runs backwards; write {last}-{first}")
            ranges.append((first, last))
        return ranges

    def values(self) -> list[float]:
        """The numbers in a `value:` mask."""
        try:
            return [float(part) for part in self._arguments()]
        except ValueError:
            raise UsageError(
                f"cannot read --mask {self.spec!r}; "
                "give one number, or one for each channel, such as value:0 or value:255,0,255"
            ) from None

    def resolved(self) -> "MaskOptions":
        """These options with the defaults filled in. Raises UsageError if they do not go together."""
        self._check_values()
        if self.kind == "value":
            self.values()
        elif self.kind in ("rows", "columns"):
            self.lines()
        defaults = {}
        for name, users in USERS_OF.items():
            value = getattr(self, name)
            if self.kind not in users and value is not None and value is not False:
                raise UsageError(
                    f"{flag(name)} is not an option of this mask; "
                    f"leave it out, or use --mask {' or '.join(users)}"
                )
            if self.kind in users and value is None:
                defaults[name] = DEFAULTS[name]
        if self.invert_mask and (self.simulated or self.kind == "auto"):
            raise UsageError(
                f"--invert-mask does not go with --mask {self.kind}; leave it out, or give a mask file"
            )
        return replace(self, **defaults)  # type: ignore[arg-type]

    def _arguments(self) -> list[str]:
        return [part.strip() for part in self.spec.partition(":")[2].split(",")]

    def _check_values(self) -> None:
        if not self.spec:
            raise UsageError("--mask is empty; give auto, stripes, rows:10-12 or the path of a mask file")
        if self.spec.startswith("auto:") and not self.fringes:
            raise UsageError(f"unknown --mask {self.spec!r}; give auto or {WITH_FRINGES}")
        if self.missing_rate is not None and not 0 <= self.missing_rate < 1:
            raise UsageError(
                f"--missing-rate is {self.missing_rate}; give a share from 0 to below 1, such as 0.3 for 30%"
            )
        if self.stripes is not None and self.stripes not in get_args(Direction):
            raise UsageError(f"unknown --stripes {self.stripes!r}; choose from rows, columns, both")
        for name, least in (("stripe_width", 1), ("seed", 0), ("dilate", 0), ("max_gap", 1)):
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise UsageError(f"{flag(name)} is {value}; give a whole number of {least} or more")
