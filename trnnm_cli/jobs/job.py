"""One input with its outputs and options: the unit that a worker runs. Cheap to import."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from trnnm_cli.core.options import FILES, WORK, check_values, declared, option, positive, take
from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import clear_stale
from trnnm_cli.jobs.destinations import Destination, identity
from trnnm_cli.jobs.report import Report, explain
from trnnm_cli.masks.options import FORMS, MaskOptions, MaskSpec, frames_text
from trnnm_cli.media.formats import FORMATS, Encoding, Limits, Selection, format_named
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.stripe_options import StripeOptions


@dataclass(frozen=True)
class Options:
    """How to treat a file: every option that bears on the result."""

    mask: MaskOptions = field(default_factory=MaskOptions)
    method: MethodOptions = field(default_factory=MethodOptions)
    encoding: Encoding = field(default_factory=Encoding)
    selection: Selection = field(default_factory=Selection)
    destriping: StripeOptions = field(default_factory=StripeOptions)
    limit_scale: float = option(
        WORK,
        "FACTOR",
        "Multiply the limits on pixels, bands and frame size.",
        default=1.0,
        absent="1",
        requires=positive("4"),
    )
    format: str | None = option(
        FILES, "NAME", f"Output format: {', '.join(FORMATS)}.", absent="by -o's extension, else lossless"
    )
    sequence: bool = option(FILES, None, "Take a folder as the frames of one clip.", default=False)
    reference: str | None = option(
        FILES, "PATH", "The undamaged file, or a folder of them, to measure against."
    )

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Checked options from keywords that are named as the flags. The inverse of `keywords`."""
        keywords["mask"] = _mask_text(keywords.get("mask", "auto"))
        for name in ("add_mask", "protect", "within"):
            given = keywords.get(name) or ()
            several = [given] if isinstance(given, str | os.PathLike) else given
            keywords[name] = tuple(map(_mask_text, several))
        keywords["frames"] = frames_text(keywords.get("frames"))
        keywords["format"] = _format(keywords.get("format"))
        if keywords.get("reference") is not None:
            keywords["reference"] = os.fspath(keywords["reference"])
        stripes = StripeOptions(**take(StripeOptions, keywords)).resolved()
        options = cls(
            MaskOptions(**take(MaskOptions, keywords)).resolved(destripes=stripes.destripe),
            MethodOptions(**take(MethodOptions, keywords)).resolved(),
            Encoding(**take(Encoding, keywords)),
            Selection(**take(Selection, keywords)),
            stripes,
            **take(cls, keywords),
        )
        if keywords:
            raise TypeError(f"unknown option {next(iter(keywords))!r}")
        check_values(options)
        if options.reference == "":
            raise UsageError("--reference is empty; check the command's variables and quotes")
        if options.reference and options.mask.simulated:
            raise UsageError(
                f"with --mask {options.mask.kind} the input is the ground truth; leave out --reference"
            )
        if options.destriping.destripe and options.method.classes:
            raise UsageError("labels have no brightness to even out; leave out --destripe or --classes")
        return options

    def keywords(self) -> dict[str, Any]:
        """Those that repeat a run."""
        groups = (self.mask, self.method, self.encoding, self.selection, self.destriping, self)
        return {name: getattr(group, name) for group in groups for name, _, _ in declared(group)}

    @property
    def limits(self) -> Limits:
        return Limits(self.limit_scale)

    @property
    def mask_files(self) -> list[MaskSpec]:
        return [spec for spec in self.mask.specs if spec.kind == "file"]

    @property
    def side_inputs(self) -> list[Path]:
        """What is read besides the input."""
        texts = [*(spec.text for spec in self.mask_files), *filter(None, [self.reference])]
        return [file_and_array(text)[0] for text in texts]

    def with_side_inputs(self, move: Callable[[Path], Path]) -> "Options":
        def moved_file(text: str) -> Path:
            path, name = file_and_array(text)
            return Path(f"{move(path)}#{name}") if name else move(path)

        def moved(text: str) -> str:
            return _mask_text(moved_file(text)) if MaskSpec(text).kind == "file" else text

        lists: dict[str, Any] = {
            name: tuple(map(moved, getattr(self.mask, name))) for name in ("add_mask", "protect", "within")
        }
        mask = replace(self.mask, mask=moved(self.mask.mask), **lists)
        return replace(self, mask=mask, reference=self.reference and str(moved_file(self.reference)))

    def check_side_inputs(self) -> None:
        for spec in self.mask_files:
            if identity(file_and_array(spec.text)[0]) is None:
                forms = ", ".join(form for form in FORMS if form != "FILE")
                raise InputError(
                    f"there is no mask file {spec.text}; give {spec.flag} a file or one of {forms}"
                )
        if self.reference and identity(file_and_array(self.reference)[0]) is None:
            raise InputError(f"there is no reference file {self.reference}; check --reference")

    def on_threads(self, threads: int) -> "Options":
        return replace(self, method=replace(self.method, threads=threads))


@dataclass(frozen=True, slots=True)
class Job:
    input: Path
    output: Destination
    options: Options
    preview: Destination | None = None
    report_beside: bool = True
    skip_existing: bool = False
    page: dict[str, Any] | None = None
    """If the run makes a page: the options that say where things go, for the command that it shows."""
    uncertainty: Destination | None = None

    def on_threads(self, threads: int) -> Self:
        return replace(self, options=self.options.on_threads(threads))

    def failure(self, error: BaseException, seconds: float | None = None) -> Report:
        message, exit_status = explain(error)
        return self.report(status="failed", error=message, exit_status=exit_status, seconds=seconds)

    def clean_up(self) -> None:
        for destination in filter(None, (self.output, self.preview, self.uncertainty)):
            clear_stale(destination.path)

    def report(self, **values: Any) -> Report:
        method, settings = self.options.method.method, self.options.keywords()
        return Report(input=streams.shown(self.input), method=method, settings=settings, **values)


def file_and_array(text: str) -> tuple[Path, str | None]:
    """Splits FILE#NAME, unless a file has that whole name."""
    file, _, name = text.rpartition("#")
    return (Path(file), name) if file and name and identity(Path(text)) is None else (Path(text), None)


def _mask_text(mask: str | os.PathLike[str]) -> str:
    """A keyword in lower case, or a path that cannot be taken for one."""
    text = os.fspath(mask)
    keyword = MaskSpec(text.lower())
    if keyword.kind == "file":
        return text
    # Release 0.1.0 took these spellings for paths, so a file of that name still wins.
    was_a_path = MaskSpec(text).kind in ("file", "specks", "strokes", "box") and identity(Path(text))
    return keyword.text if isinstance(mask, str) and not was_a_path else f"./{text}"


def _format(text: str | None) -> str | None:
    if text is not None and format_named(text) is None:
        raise UsageError(f"unknown --format {text!r}; choose from {', '.join(FORMATS)}")
    return text and format_named(text)
