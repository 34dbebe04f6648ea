"""Writes outputs atomically: first into a hidden folder beside the destination, then by a rename."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import filelock

from trnnm_cli.core.shutdown import on_abort, uninterrupted
from trnnm_cli.errors import OutputError
from trnnm_cli.jobs import streams

LOCK = "lock"
REMEDIES = {
    errno.ENOSPC: "free some space, or write somewhere else",
    errno.EDQUOT: "free some space, or write somewhere else",
    errno.EACCES: "close any program that has it open, or write somewhere else",
    errno.ENAMETOOLONG: "choose a shorter name",
}


@contextmanager
def writing(destination: Path) -> Iterator[None]:
    """Turns an OSError into an OutputError with a remedy. BrokenPipeError passes through."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.errno == errno.EINVAL and destination == streams.STDOUT:  # Windows reports a closed pipe so.
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
        remedy = REMEDIES.get(error.errno or 0, "write somewhere else")
        if error.errno == errno.ENOENT and not destination.parent.exists():
            remedy = "create its folder first"
        cause = error.strerror or str(error)
        raise OutputError(f"cannot write {streams.described(destination)}: {cause}; {remedy}") from error


@dataclass(frozen=True)
class Draft:
    """Names a file or folder that is being written at `path`, to be published as `destination`."""

    path: Path
    destination: Path
    removes: bool = False
    """Whether publishing this draft deletes the destination instead of replacing it."""


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Creates a private temporary folder, which is removed after the block or on an interrupt."""
    with ExitStack() as stack:
        with uninterrupted, writing(Path(tempfile.gettempdir())):
            folder = Path(tempfile.mkdtemp(prefix="trnnm-"))
            stack.enter_context(on_abort(lambda: _remove(folder)))
            stack.callback(_remove, folder)
        yield folder


@contextmanager
def scratch_for(destination: Path, full_name: Path | None = None) -> Iterator[Path]:
    """Creates an empty scratch folder on the same file system as `destination`.

    Its path depends only on the destination, so the next run finds and clears what a killed run left.
    Two runs for one destination take turns. Messages use `full_name` if `destination` lacks its extension.
    """
    if streams.is_stream(destination):
        with temporary_folder() as folder:
            yield folder
        return
    root = _scratch_root(destination)
    with ExitStack() as stack:
        with writing(full_name or destination):
            _claim(root, stack)
            with uninterrupted:
                _empty(root)
                folder = Path(tempfile.mkdtemp(dir=root))
        yield folder


@contextmanager
def drafting(destination: Path, extension: str) -> Iterator[Draft]:
    """Creates a draft in its own scratch folder. It is discarded unless it is published within the block."""
    with scratch_for(destination) as folder:
        yield Draft(folder / f"draft{extension}", destination)


def save(destination: Path, content: bytes) -> None:
    with drafting(destination, "") as draft:
        with writing(destination):
            draft.path.write_bytes(content)
        publish(draft)


def clear_stale(destination: Path) -> None:
    """Removes the scratch folder that a killed process left for `destination`."""
    root = _scratch_root(destination)
    with uninterrupted, suppress(OSError):
        _release(root, _open_lock(root))


def publish(*drafts: Draft) -> None:
    """Puts the drafts in place, in order, once all of them are safe on disk."""
    piped = [draft for draft in drafts if streams.is_stream(draft.destination)]
    stored = [draft for draft in drafts if draft not in piped]
    for draft in stored:
        with writing(draft.destination):
            _sync(draft.path)
    for draft in piped:
        with (
            writing(draft.destination),
            draft.path.open("rb") as file,
            streams.open_to_write(draft.destination) as stream,
        ):
            shutil.copyfileobj(file, stream)
    with uninterrupted:
        for draft in stored:
            with writing(draft.destination):
                _replace(draft)


def _scratch_root(destination: Path) -> Path:
    digest = hashlib.sha256(os.fsencode(destination.name)).hexdigest()[:16]
    return destination.parent / f".trnnm-{digest}"


def _claim(root: Path, stack: ExitStack) -> None:
    """Creates `root` and holds its lock until `stack` closes."""
    while True:
        with uninterrupted:
            with suppress(FileExistsError):
                root.mkdir(mode=0o700)
            try:
                lock = _open_lock(root)
            except FileNotFoundError:  # Its last holder has just removed it.
                continue
            stack.enter_context(on_abort(partial(_release, root, lock)))
            stack.callback(_release, root, lock)
        if _take(root, lock, wait=True):
            return


def _open_lock(root: Path) -> BinaryIO:
    if root.is_symlink() or (root / LOCK).is_symlink():
        raise OSError(errno.ELOOP, f"{root.name} beside it is a link")
    return (root / LOCK).open("a+b")


def _take(root: Path, lock: BinaryIO, *, wait: bool) -> bool:
    """Takes the lock, and tells whether that worked and the lock file is still the one in `root`."""
    with suppress(OSError):  # Some network file systems have no locks.
        if not filelock.lock_descriptor(lock.fileno(), blocking=wait):
            return False
    try:
        return os.path.samestat(os.fstat(lock.fileno()), (root / LOCK).stat())
    except FileNotFoundError:
        return False


def _release(root: Path, lock: BinaryIO) -> None:
    """Closes the lock, and removes `root` unless another run is using it."""
    if lock.closed:
        return
    with uninterrupted, suppress(OSError), lock:
        if _take(root, lock, wait=False):
            _empty(root)
            try:
                (root / LOCK).unlink()
            except PermissionError:  # Windows removes no open file, so a run that is waiting keeps it.
                lock.close()
                (root / LOCK).unlink()
            root.rmdir()


def _empty(root: Path) -> None:
    for entry in list(root.iterdir()):
        if entry.name != LOCK:
            _remove(entry)


def _remove(folder: Path) -> None:
    # The folder is renamed first, so that a thread which is still writing can add nothing to it.
    with uninterrupted:
        with suppress(OSError):
            folder = folder.rename(f"{folder}-")
        shutil.rmtree(folder, ignore_errors=True)


def _sync(path: Path) -> None:
    for file in path.iterdir() if path.is_dir() else [path]:
        with file.open("r+b") as opened:  # Windows flushes only what is open for writing.
            os.fsync(opened.fileno())


def _replace(draft: Draft) -> None:
    if draft.removes:
        draft.destination.unlink(missing_ok=True)
        return
    if draft.path.is_dir():
        with suppress(FileNotFoundError):  # A rename cannot replace a folder that holds files.
            draft.destination.rename(draft.path.with_name("earlier"))
    else:
        with suppress(OSError):  # An earlier output may have been made private.
            shutil.copymode(draft.destination, draft.path)
    draft.path.replace(draft.destination)
