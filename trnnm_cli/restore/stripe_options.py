"""Declares the options of `--destripe`. It imports nothing slow, since the command line needs it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, Self

from trnnm_cli.core.options import COMMON, METHOD, option
from trnnm_cli.errors import UsageError

Lines = Literal["auto", "rows", "columns", "both"] | float
_WORDS = ("auto", "rows", "columns", "both")


def parse_lines(given: str | float, name: str = "--destripe-lines") -> Lines:
    """Returns one of the words, or an angle in degrees."""
    with suppress(ValueError, TypeError):
        if (word := str(given).lower()) in _WORDS:
            return word  # type: ignore[return-value]
        if abs(float(given)) <= 360:
            return float(given)
    raise UsageError(f"unknown {name} {given!r}; give {', '.join(_WORDS)} or an angle in degrees, such as 12")


@dataclass(frozen=True)
class StripeOptions:
    destripe: bool = option(
        COMMON, None, "Even out lines that are too bright or dark. This changes known pixels.", default=False
    )
    destripe_lines: Lines | None = option(
        METHOD,
        "WHICH",
        "Always destripe these: rows, columns, both, or an angle in degrees clockwise from upright.",
        absent="auto",
        choices=_WORDS,
        parse=parse_lines,
    )

    def resolved(self) -> Self:
        """Returns the options checked, and with both fields set if either is."""
        if self.destripe_lines is None:
            return type(self)(True, "auto") if self.destripe else self
        return type(self)(True, parse_lines(self.destripe_lines))
