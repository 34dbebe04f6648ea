"""How to treat a file: every option that bears on the result."""

import math
import os
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.media.options import FORMATS, Encoding, Limits, format_named
from trnnm_cli.restore.settings import Settings

MASK_FORMS = "auto, stripes, pixels, nodata, alpha, value:0, rows:10-12, columns:7"


@dataclass(frozen=True)
class Recipe:
    mask: MaskOptions = field(default_factory=MaskOptions)
    settings: Settings = field(default_factory=Settings)
    encoding: Encoding = field(default_factory=Encoding)
    limits: Limits = field(default_factory=Limits)
    format: str | None = None
    sequence: bool = False
    """A folder is one clip, and not many inputs."""
    reference: Path | None = None

    @classmethod
    def from_options(cls, **options: Any) -> "Recipe":
        """A checked recipe from keywords that are named as the flags. The inverse of `options`."""

        def take(group: type[Any]) -> dict[str, Any]:
            return {entry.name: options.pop(entry.name) for entry in fields(group) if entry.name in options}

        for name in ("shape", "alpha"):
            if options.get(name) is not None:
                options[name] = tuple(options[name])
        reference = options.pop("reference", None)
        if reference == "":
            raise UsageError("--reference is empty; check the command's variables and quotes")
        recipe = cls(
            MaskOptions(_mask_spec(options.pop("mask", "auto")), **take(MaskOptions)).resolved(),
            Settings(**take(Settings)).resolved(),
            Encoding(**take(Encoding)),
            Limits(options.pop("limit_scale", 1.0)),
            _format(options.pop("format", None)),
            options.pop("sequence", False),
            None if reference is None else Path(reference),
        )
        if options:
            raise TypeError(f"unknown option {next(iter(options))!r}")
        recipe._check()
        return recipe

    def options(self) -> dict[str, Any]:
        """The keywords that repeat a run."""
        mask = asdict(self.mask)
        return {
            "mask": mask.pop("spec"),
            **mask,
            **asdict(self.settings),
            **asdict(self.encoding),
            "limit_scale": self.limits.scale,
            "format": self.format,
            "sequence": self.sequence,
            "reference": self.reference and str(self.reference),
        }

    @property
    def mask_file(self) -> Path | None:
        return Path(self.mask.spec) if self.mask.kind == "file" else None

    @property
    def companions(self) -> list[Path]:
        """What is read besides the input."""
        return [path for path in (self.mask_file, self.reference) if path]

    def with_companions(self, mask_file: Path | None, reference: Path | None) -> "Recipe":
        mask = replace(self.mask, spec=_mask_spec(mask_file)) if mask_file else self.mask
        return replace(self, mask=mask, reference=reference)

    def on_threads(self, threads: int) -> "Recipe":
        return replace(self, settings=replace(self.settings, threads=threads))

    def check_companions(self) -> None:
        if self.mask_file and not os.path.exists(self.mask_file):  # noqa: PTH110 (never raises)
            raise InputError(
                f"there is no mask file {self.mask.spec}; give --mask a file or one of {MASK_FORMS}"
            )
        if self.reference and not os.path.exists(self.reference):  # noqa: PTH110
            raise InputError(f"there is no reference file {self.reference}; check --reference")

    def _check(self) -> None:
        if not 0 < self.limits.scale < math.inf:
            raise UsageError(f"--limit-scale is {self.limits.scale}; give a number above 0, such as 4")
        if self.reference and self.mask.simulated:
            raise UsageError(
                f"with --mask {self.mask.kind} the input is the ground truth; leave out --reference"
            )


def _mask_spec(mask: str | os.PathLike[str]) -> str:
    """A path object stays a path, even if it is named like a keyword."""
    spec = os.fspath(mask)
    return spec if isinstance(mask, str) or MaskOptions(spec).kind == "file" else f"./{spec}"


def _format(text: str | None) -> str | None:
    if text is not None and format_named(text) is None:
        raise UsageError(f"unknown --format {text!r}; choose from {', '.join(FORMATS)}")
    return text and format_named(text)
