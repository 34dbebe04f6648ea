"""A study's folder: results.csv and the pictures, saved as trials finish and read back to resume."""

import csv
import hashlib
import io
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean, stdev

from trnnm_cli.errors import InputError, OutputError, UsageError
from trnnm_cli.jobs.files.scratch import save
from trnnm_cli.jobs.files.target import entries_of
from trnnm_cli.jobs.study.trial import Key, Measurement
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.version import __version__

FIGURES = ("rse", "psnr", "ssim", "seconds", "iterations", "converged")
SHARED = ("mask", "input_sha256", "version")
COLUMNS = (*Key._fields, *FIGURES, *SHARED)
NAMES = {
    "mask": "other mask settings",
    "input_sha256": "another input",
    "version": "another version of trnnm",
}


@dataclass(frozen=True)
class Mean:
    """One method at one missing rate, over the repeats."""

    key: Key
    """That of the first repeat."""
    runs: int
    unconverged: int
    rse: float
    spread: float | None
    """The standard deviation of the RSE."""
    seconds: float


class Results:
    def __init__(self, folder: Path, input: Path, mask: MaskOptions) -> None:
        self.folder, self.path = folder, folder / "results.csv"
        self._shared = {"mask": _described(mask), "input_sha256": _digest(input), "version": __version__}
        self._rows = {Key(*(row[name] for name in Key._fields)): row for row in self._read()}

    def has(self, key: Key, *, illustrated: bool) -> bool:
        pictures = ("original", "damaged", "restored") if illustrated else ()
        return key in self._rows and all(self.picture(name, key).exists() for name in pictures)

    def picture(self, name: str, key: Key) -> Path:
        mask = f"rate={key.missing_rate} seed={key.seed}"
        words = f"{key.label} {key.options} {mask}" if name == "restored" else f"{name} {mask}"
        return self.folder / "pictures" / f"{'_'.join(words.split())}.png"

    def add(self, measurement: Measurement) -> None:
        for name, content in measurement.pictures.items():
            save(self.picture(name, measurement.key), content)
        figures = {name: "" if value is None else str(value) for name, value in measurement.figures.items()}
        self._rows[measurement.key] = measurement.key._asdict() | figures | self._shared
        # Written whole each time, so that no kill can leave half a row.
        text = io.StringIO()
        writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows.values())
        save(self.path, text.getvalue().encode())

    def means(self, keys: Iterable[Key]) -> list[Mean]:
        groups: dict[Key, list[Key]] = {}
        for key in keys:
            if key in self._rows:
                groups.setdefault(key._replace(seed=""), []).append(key)
        return [self._mean(group) for group in groups.values()]

    def _mean(self, keys: list[Key]) -> Mean:
        rows = [self._rows[key] for key in keys]
        errors = [float(row["rse"]) for row in rows]
        return Mean(
            keys[0],
            len(rows),
            sum(row["converged"] == "False" for row in rows),
            fmean(errors),
            stdev(errors) if len(rows) > 1 else None,
            fmean(float(row["seconds"]) for row in rows),
        )

    def _read(self) -> list[dict[str, str]]:
        """The rows of an earlier run. A last line that was cut short is run again."""
        try:
            text = self.path.read_text("utf-8-sig", errors="replace")
        except FileNotFoundError:
            return []
        except OSError as error:
            raise OutputError(f"cannot use {self.path}: {error.strerror}; give -o another folder") from error
        try:
            reader = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())
            rows = [row for row in reader if None not in row and None not in row.values()]
            if text and tuple(reader.fieldnames or ()) != COLUMNS:
                raise ValueError
            for row in rows:
                float(row["rse"]), float(row["seconds"])
        except (csv.Error, ValueError):
            raise UsageError(f"{self.path} is not a study's table; give -o another folder") from None
        for name, value in self._shared.items():
            if any(row[name] != value for row in rows):
                raise UsageError(
                    f"{self.path} holds a study with {NAMES[name]}; give -o another folder, or delete it"
                )
        return rows


def _described(mask: MaskOptions) -> str:
    """The settings that all trials share, as in "stripes stripes=rows stripe_width=1"."""
    options = asdict(mask)
    own = ("spec", "missing_rate", "seed")
    return " ".join(
        [mask.spec, *(f"{name}={value}" for name, value in options.items() if value and name not in own)]
    )


def _digest(input: Path) -> str:
    digest = hashlib.sha256()
    try:
        for path in [entry for entry in entries_of(input) if entry.is_file()] or [input]:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
    except OSError as error:
        raise InputError(f"cannot read {input}: {error.strerror}; check its permissions") from error
    return digest.hexdigest()
