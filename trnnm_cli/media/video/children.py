"""The ffmpeg processes that are running now, so that an abrupt exit can take them along. Cheap to import."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

_running: set[subprocess.Popen[bytes]] = set()


@contextmanager
def child(command: list[str], log: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    """A process that shares none of our standard streams and ends with the block at the latest."""
    with subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=log, stderr=log) as process:
        _running.add(process)
        try:
            yield process
        finally:
            process.kill()
            _running.discard(process)


def stop_children() -> None:
    """Kills them all. Safe in a signal handler."""
    for process in tuple(_running):
        process.kill()
        # Without a timeout this would deadlock if the signal had interrupted another wait.
        with suppress(subprocess.TimeoutExpired):
            process.wait(timeout=0.2)
