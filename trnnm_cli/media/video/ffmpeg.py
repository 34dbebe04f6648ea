"""Runs the ffmpeg program."""

import errno
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import PIPE, Popen
from typing import IO

import imageio_ffmpeg

from trnnm_cli.core.shutdown import on_abort
from trnnm_cli.errors import OutputError
from trnnm_cli.media.pipe import widen

# ffmpeg exits with the negated number of the error that stopped it.
_WRITE_ERRORS = {
    256 - code: code for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EPIPE)
}


class Run:
    """Wraps a running ffmpeg, and acts as the file object through which PyAV feeds it."""

    def __init__(self, process: Popen[bytes], log: IO[bytes]) -> None:
        self._process, self._log = process, log
        self.has_stopped = False

    def write(self, data: bytes) -> int:
        assert self._process.stdin
        try:
            return self._process.stdin.write(data)
        except OSError:
            # PyAV prints the exceptions that pile up in its callbacks; `finish` reports the cause instead.
            self.has_stopped = True
            return len(data)

    def wait(self) -> str:
        """Ends the input, and returns what ffmpeg printed."""
        self._process.communicate()
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def finish(self) -> None:
        """Waits for the output to be complete."""
        lines = self.wait().splitlines()
        status = self._process.returncode
        if code := _WRITE_ERRORS.get(status):
            raise OSError(code, os.strerror(code))
        if status or self.has_stopped:
            cause = (
                signal.strsignal(-status) if status < 0 else lines[0].rpartition("] ")[2] if lines else status
            )
            raise OutputError(
                f"ffmpeg could not write the video ({cause}); check the free space, or try another format"
            )


@contextmanager
def run_ffmpeg(*arguments: str, stdout: IO[bytes] | None = None) -> Iterator[Run]:
    try:
        program = imageio_ffmpeg.get_ffmpeg_exe()
    except RuntimeError as error:
        raise OutputError(
            "writing video needs the ffmpeg program; install it, or set IMAGEIO_FFMPEG_EXE to its path"
        ) from error
    command = [program, "-nostdin", "-hide_banner", "-nostats", *arguments]
    with (
        tempfile.TemporaryFile() as log,
        Popen(command, bufsize=0, stdin=PIPE, stdout=stdout or log, stderr=log) as process,
        on_abort(lambda: _stop(process)),
    ):
        assert process.stdin
        widen(process.stdin)
        try:
            yield Run(process, log)
        finally:
            process.kill()


def _stop(process: Popen[bytes]) -> None:
    process.kill()
    process.wait(timeout=0.2)  # Without a timeout this would deadlock if another thread were waiting too.
