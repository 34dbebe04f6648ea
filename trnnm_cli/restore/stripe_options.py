"""The options of `--destripe`. Cheap to import."""

from dataclasses import dataclass
from typing import Literal, Self

from trnnm_cli.core.options import METHOD, check_values, option

Lines = Literal["auto", "rows", "columns", "both"]


@dataclass(frozen=True)
class StripeOptions:
    destripe: bool = option(
        METHOD,
        None,
        "First even out lines that are too bright or too dark. This changes known samples.",
        default=False,
    )
    destripe_lines: Lines | None = option(
        METHOD, "WHICH", "auto, rows, columns or both; implies --destripe.", absent="auto"
    )

    def resolved(self) -> Self:
        """Checked, and with both fields set if either is."""
        check_values(self)
        return (
            type(self)(True, self.destripe_lines or "auto") if self.destripe or self.destripe_lines else self
        )
