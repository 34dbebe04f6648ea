"""Reads a pipe so that its start can be inspected several times before the rest passes through once."""

import os
import select
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO, BinaryIO

_CAPACITY = 1 << 20


class Pipe:
    """Acts as a file that can be rewound, by copying what it reads to `head` until `stream` is called."""

    def __init__(self, pipe: BinaryIO, head: BinaryIO) -> None:
        self._descriptor, self._head = pipe.fileno(), head
        self._watch: Callable[[bytes], None] | None = None
        self._is_stopped = False
        widen(pipe)

    def rewound(self) -> "Pipe":
        assert not self._watch, "a pipe can be streamed only once"
        self._head.seek(0)
        return self

    def stream(self, watch: Callable[[bytes], None]) -> "Pipe":
        """Starts the last pass. `watch` is given all bytes in turn, and an empty string at the end."""
        self.rewound()._watch = watch
        return self

    def spool(self) -> None:
        """Copies all the rest, for an input that has to be read more than once."""
        while self.read(_CAPACITY):
            pass

    def stop(self) -> None:
        """Ends the input here, also for another thread that is waiting for a silent source."""
        self._is_stopped = True

    def read(self, count: int) -> bytes:
        if not (data := self._head.read(count)):
            data = self._receive(count)
            if not self._watch:
                self._head.write(data)
                self._head.flush()
        if self._watch:
            self._watch(data)
        return data

    def _receive(self, count: int) -> bytes:
        while not self._is_stopped:
            if sys.platform == "win32" or select.select([self._descriptor], [], [], 0.1)[0]:
                return os.read(self._descriptor, count)
        return b""


def widen(pipe: IO[bytes]) -> None:
    """Enlarges a pipe's buffer on Linux, so that a frame passes in a few calls rather than dozens."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _CAPACITY)
