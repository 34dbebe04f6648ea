"""Ends the process at once on an interrupt, leaving no temporary files or child processes.

Work runs in daemon threads, because a native call cannot be interrupted. Whatever they would leave on
disk or running is registered here, for the main thread to undo.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

INTERRUPTED = 130

uninterrupted = threading.RLock()
"""The lock for short steps that an interrupt must not split. `abort` takes it and never releases it."""

_cleanups: dict[object, Callable[[], object]] = {}


@contextmanager
def on_abort(cleanup: Callable[[], object]) -> Iterator[None]:
    """Registers `cleanup` for `abort` to call while the block runs."""
    key = object()
    with uninterrupted:
        _cleanups[key] = cleanup
    try:
        yield
    finally:
        with uninterrupted:
            del _cleanups[key]


def abort_on_signals() -> None:
    """Makes Ctrl-C, SIGTERM and a closed terminal call `abort`. The main thread must stay idle."""
    for number in stop_signals():
        signal.signal(number, lambda *_: abort())


def abort() -> NoReturn:
    """Runs the registered cleanups, the latest first, and ends the process."""
    if threading.current_thread() is threading.main_thread():  # A second signal must not restart this.
        for number in stop_signals():
            signal.signal(number, signal.SIG_IGN)
    uninterrupted.acquire()
    for cleanup in reversed(_cleanups.values()):
        with suppress(Exception):
            cleanup()
    os._exit(INTERRUPTED)


def stop_signals() -> list[signal.Signals]:
    """Returns this system's stop signals, without SIGHUP if it is ignored, as under nohup."""
    present = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
    ]
    return [one for one in present if one.name != "SIGHUP" or signal.getsignal(one) != signal.SIG_IGN]
