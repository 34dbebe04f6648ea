"""Handles standard input and output, pipes and devices, which cannot be renamed or read twice."""

import os
import stat
import sys
from pathlib import Path
from typing import BinaryIO

from trnnm_cli.errors import UsageError

# These stand for the descriptors 0 and 1 on every system, and are never opened by name.
STDIN, STDOUT = Path("/dev/stdin"), Path("/dev/stdout")


def path_or_stream(text: str | os.PathLike[str], stream: Path) -> Path:
    """Returns `stream` for the text "-", and else the path. A file of that name is written "./-"."""
    return stream if text == "-" else Path(text)


def shown(path: Path) -> str:
    """Returns the path as the user would type it."""
    return "-" if path in (STDIN, STDOUT) else str(path)


def described(path: Path) -> str:
    """Returns the name by which messages call the path."""
    return {STDIN: "standard input", STDOUT: "standard output"}.get(path, str(path))


def is_piped_input(path: Path) -> bool:
    """Tells whether the path can be read only once, like stdin or the shell's `<(...)`."""
    return path == STDIN or stat.S_ISFIFO(_mode(path))


def is_stream(path: Path) -> bool:
    """Tells whether an output is a pipe or a device, which a rename must not replace."""
    mode = _mode(path)
    descriptor = path in (STDOUT, Path("/dev/stderr")) or path.parent == Path("/dev/fd")
    return descriptor or stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def open_to_read(path: Path) -> BinaryIO:
    return os.fdopen(0, "rb", closefd=False) if path == STDIN else path.open("rb")


def open_to_write(path: Path) -> BinaryIO:
    return os.fdopen(1, "wb", closefd=False) if path == STDOUT else path.open("ab")


def refuse_terminal(path: Path) -> None:
    """Raises UsageError if a picture would come from the keyboard or go to the screen."""
    if path == STDIN and (sys.stdin is None or os.isatty(0)):
        raise UsageError("nothing is piped to standard input; pipe a file in, or give its name")
    if path == STDOUT and (sys.stdout is None or os.isatty(1)):
        raise UsageError("standard output is not a file or a pipe; redirect it, or give -o a file name")


def _mode(path: Path) -> int:
    try:
        return path.stat().st_mode
    except (OSError, ValueError):
        return 0
