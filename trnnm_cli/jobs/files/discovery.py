"""Finds the inputs in folders, and the mask or reference that belongs to each."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from trnnm_cli.errors import InputError
from trnnm_cli.jobs.files.target import REPORT_SUFFIX, entries_of, identity, is_folder, stem_of
from trnnm_cli.media.options import format_named

OWN_LABELS = (".restored", ".mask", ".preview", ".study")
READ_ONLY_EXTENSIONS = (".y4m", ".nut", ".3gp")


class Scan:
    """Walks folders for pictures and videos, passing over whatever an earlier run has written."""

    def __init__(self, *, recursive: bool, excluded: list[Path]) -> None:
        self._recursive = recursive
        self._excluded = {identity(path) for path in excluded} - {None}
        self.unknown: list[Path] = []
        """The files that were passed over because their names are not those of pictures or videos."""

    def inputs_in(self, folder: Path) -> Iterator[Path]:
        try:
            entries = sorted(folder.iterdir(), key=_natural_order)
        except OSError:
            yield folder  # It fails in its turn, and the other inputs go on.
            return
        names = {entry.name for entry in entries}
        for entry in entries:
            if _is_not_an_input(entry, names) or identity(entry) in self._excluded:
                continue
            if is_folder(entry):
                if self._recursive and not entry.is_symlink():
                    yield from self.inputs_in(entry)
            elif _is_media_name(entry) and (entry.is_file() or not entry.exists()):
                yield entry
            else:
                self.unknown.append(entry)


class Pairs:
    """A folder of masks or references, each named like its input."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stems: dict[Path, dict[str, list[Path]]] = {}

    def partner(self, input: Path, subfolder: Path) -> Path | None:
        """The entry named like `input`, in the mirrored subfolder or else at the top."""
        for folder in (self._folder / subfolder, self._folder):
            stems, stem = self._stems_in(folder), stem_of(input)
            matches = stems.get(f"{stem}.mask") or stems.get(stem, [])
            matches = [match for match in matches if identity(match) != identity(input)]
            matches = [match for match in matches if match.name == input.name] or matches
            if len(matches) > 1:
                raise InputError(f"both {matches[0]} and {matches[1]} go with {input}; keep one of them")
            if matches:
                return matches[0]
        return None

    def _stems_in(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._stems:
            self._stems[folder] = defaultdict(list)
            for entry in entries_of(folder):
                if _is_media_name(entry) or is_folder(entry):
                    self._stems[folder][stem_of(entry)].append(entry)
        return self._stems[folder]


def _is_media_name(path: Path) -> bool:
    return bool(format_named(path.suffix)) or path.suffix.lower() in READ_ONLY_EXTENSIONS


def _is_not_an_input(entry: Path, names: set[str]) -> bool:
    return (
        entry.name.startswith(".")
        or entry.suffix in (".json", ".jsonl")
        or stem_of(entry).endswith(OWN_LABELS)
        or entry.name + REPORT_SUFFIX in names
    )


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"([0-9]+)", path.name)]
