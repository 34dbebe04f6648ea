"""Decides each output's path and format, and keeps outputs from replacing inputs."""

import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from trnnm_cli.errors import OutputError, UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import writing
from trnnm_cli.media.formats import FORMATS, data_file, envi_header, format_named, is_sidecar, usual_extension

REPORT_SUFFIX = ".report.json"


@dataclass(frozen=True)
class Destination:
    path: Path
    format: str | None
    """The format, or None if the input's content will decide it. A file's `path` then lacks its extension."""
    make_folder: bool = False

    @classmethod
    def named(
        cls, text: str | os.PathLike[str], format: str | None, *, sequence: bool = False
    ) -> "Destination":
        """Returns the destination for an output that the user named in full."""
        path = streams.path_or_stream(text, streams.STDOUT)
        if streams.is_stream(path):
            streams.refuse_terminal(path)
            return cls(path, format)
        is_bare = names_folder(text) or not path.suffix
        by_extension = None if is_bare else format_named(path.suffix)
        if format and by_extension not in (None, format, "envi"):  # Any file may be called .dat or .raw.
            raise UsageError(f"--format {format} contradicts the name {path}; change one of them")
        format = format or by_extension or ("sequence" if sequence and is_bare else None)
        if format is None:
            known = " ".join(extensions[0] for extensions in FORMATS.values() if extensions)
            raise UsageError(
                f"cannot tell a format from the name {path}; end it in one of {known}, or in / for a folder"
            )
        if format == "envi" and path.suffix.lower() == ".hdr":  # The header will be written beside the cube.
            path = data_file(path)
            path = path.with_suffix(".img") if path.suffix.lower() == ".hdr" else path
        return cls(_plain_folder(path) if format == "sequence" else path, format)

    @classmethod
    def from_stem(cls, stem: Path, format: str | None, *, make_folder: bool = False) -> "Destination":
        """Returns the destination for an output whose extension the program chooses."""
        return cls(Path(f"{stem}{usual_extension(format)}") if format else stem, format, make_folder)

    def settled(self, default_extension: str) -> tuple[Path, str]:
        """Returns the final path and format, given the extension that suits the input's content."""
        format = self.format or format_named(default_extension) or "sequence"
        if not streams.is_stream(self.path):
            return self.path if self.format else Path(f"{self.path}{default_extension}"), format
        if format == "sequence":
            remedy = "change --format to mkv" if self.format else "add --format mkv"
            raise UsageError(f"a folder of frames cannot go through a pipe; {remedy}")
        if format == "envi":
            raise UsageError("an ENVI cube is two files, which cannot go through a pipe; give -o a file name")
        return self.path, format

    def prepare(self) -> None:
        if self.make_folder:
            make_writable_folder(self.path.parent)


def make_writable_folder(folder: Path) -> None:
    if identity(folder) and not is_folder(folder):
        raise OutputError(f"cannot write into {folder}: it is a file; name a folder")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def names_folder(text: str | os.PathLike[str]) -> bool:
    return text != "-" and (os.fspath(text).endswith((os.sep, "/")) or is_folder(Path(text)))


def is_folder(path: Path) -> bool:
    """Tests for a folder. Unlike `Path.is_dir`, it never raises, as for a name that is too long."""
    return os.path.isdir(path)  # noqa: PTH112


def is_compressed_fits(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".fz") and format_named(Path(path.stem).suffix) == "fits"


def stem_of(path: Path) -> str:
    """Returns a file's name without its last extension, or a folder's whole name."""
    return _plain_folder(path).name if is_folder(path) else path.stem


def beside(path: Path, label: str) -> Path:
    """Returns the path NAME.label next to the input, still without an extension."""
    return (_plain_folder(path) if is_folder(path) else path).parent / f"{stem_of(path)}.{label}"


def report_beside(output: Path) -> Path:
    return Path(f"{output}{REPORT_SUFFIX}")


def identity(path: Path) -> tuple[int, int] | None:
    """Returns the device and inode, which all names of one file share, or None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def entries_of(folder: Path) -> list[Path]:
    """Lists a folder, hidden files included. Any other path, or an unreadable folder, gives an empty list."""
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


class Guard:
    """Refuses destinations that would replace an input, or each other."""

    def __init__(self, read: Iterable[Path]) -> None:
        files = (file for one in map(data_file, read) for file in (one, envi_header(one), *entries_of(one)))
        self._read = {identity(file): file for file in files if file}
        self._read.pop(None, None)
        self._claimed: dict[str, str] = {}

    def claim(self, destination: Path, purpose: str) -> None:
        """Raises UsageError unless `destination` is free. `purpose` is such as "the output of a.png"."""
        if streams.is_stream(destination) and destination != streams.STDOUT:
            return
        for path in (destination, *entries_of(destination)):
            if (read := self._read.get(identity(path))) and not streams.is_stream(path):
                raise UsageError(
                    f"{purpose} would replace {streams.described(read)}, which this run reads; "
                    "choose another name or folder for it"
                )
        place = place_of(destination)
        if place in self._claimed:
            raise UsageError(
                f"{self._claimed[place]} and {purpose} would both go to {streams.described(destination)}; "
                "rename one, or give each its own place"
            )
        self._claimed[place] = purpose


def place_of(path: Path) -> str:
    """Returns one canonical spelling of a path, however its folder is reached."""
    place = os.path.join(os.path.realpath(path.parent), path.name)  # noqa: PTH118
    return place.casefold() if sys.platform in ("win32", "darwin") else place


def check_file_place(destination: Path) -> None:
    """Raises OutputError now for what would make the final rename fail."""
    with writing(destination):
        if destination.is_dir():
            raise OutputError(f"cannot write {destination}: it is a folder; give a file name")
        if destination.exists() and not (destination.is_file() or streams.is_stream(destination)):
            raise OutputError(f"cannot write {destination}: it is not an ordinary file; give a file name")


def check_folder_place(destination: Path) -> None:
    """Raises OutputError unless `destination` is new, empty or provably an earlier output."""
    with writing(destination):
        if destination.exists() and not destination.is_dir():
            raise OutputError(f"cannot write the folder {destination}: it is a file; choose another name")
        entries = list(destination.iterdir()) if destination.exists() else []
        if entries and not (identity(_record_of(destination)) or _is_as_reported(destination, entries)):
            raise OutputError(
                f"{destination} holds files that are not an earlier output; name a new or empty folder"
            )


def record_own_folder(folder: Path) -> None:
    """Records in the user's state folder that trnnm wrote this folder. Any change to its files voids that."""
    with suppress(OSError):
        record = _record_of(folder)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()


def _record_of(folder: Path) -> Path:
    import platformdirs

    files = [(entry.name, entry.lstat().st_size, entry.lstat().st_mtime_ns) for entry in entries_of(folder)]
    return (
        platformdirs.user_state_path("trnnm") / "folders" / hashlib.sha256(ascii(files).encode()).hexdigest()
    )


def _is_as_reported(folder: Path, entries: list[Path]) -> bool:
    """Tells whether the report beside a folder shows it to be an untouched output.

    Unlike the record, the report can move to another user, and it is all that release 0.1.0 left.
    """
    with suppress(OSError, ValueError, KeyError, TypeError):
        path = report_beside(folder)
        report, written = json.loads(path.read_bytes()), path.stat().st_mtime_ns
        frames = sum(not is_sidecar(entry) for entry in entries)
        untouched = all(entry.is_file() and entry.lstat().st_mtime_ns <= written for entry in entries)
        facts = report["format"], Path(report["output"]).name, report["frames"]
        return untouched and facts == ("sequence", folder.name, frames)
    return False


def _plain_folder(path: Path) -> Path:
    """Resolves "." and "..", which cannot be extended or renamed like other folder names."""
    return path.resolve() if path.name in ("", "..") else path
