"""The entry point. The command runs in a thread, so that this one can answer a signal at once."""

import gc
import os
import sys
import threading
import time
from typing import NoReturn

from trnnm_cli.core.shutdown import abort_on_signals

_LOADING = 2.0  # seconds


def main() -> NoReturn:
    abort_on_signals()
    # Much of a short run goes into loading libraries: collecting among their objects, and starting BLAS's
    # threads, which are never used.
    gc.disable()
    gc.set_threshold(10_000)
    loaded = time.monotonic() + _LOADING
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # If a standard stream is closed, an output file would get its number, and with it stray messages.
    while os.open(os.devnull, os.O_RDWR) <= 2:
        pass
    status = 1

    def work() -> None:
        nonlocal status
        from trnnm_cli.cli.app import run

        status = run()

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)  # A signal that lands on another thread does not end an endless wait.
        if time.monotonic() > loaded:
            gc.enable()
    gc.freeze()  # Spares a last collection.
    sys.exit(status)


if __name__ == "__main__":
    main()
