"""Worker processes on this machine. Each has its own pipes, so the death of one fails one task."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

from trnnm_cli.errors import TrnnmError
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.pools.tasks import Result, Task
from trnnm_cli.jobs.shutdown import on_abort, uninterrupted

GRACE_SECONDS = 0.7
# The solvers bring their own threads; idle BLAS threads would only slow each worker's start.
ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


class Worker:
    """A process that runs one task after another, until its input closes."""

    def __init__(self) -> None:
        self._task: Task[Any] | None = None
        # In a session of its own, Ctrl-C reaches it only through us, and one signal ends its children too.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "trnnm_cli.jobs.pools.serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ONE_BLAS_THREAD | os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, task: Task[Result], listener: Listener) -> Result:
        assert self._process.stdin and self._process.stdout
        self._task = task
        try:
            pickle.dump(task, self._process.stdin)
            self._process.stdin.flush()
            while True:
                kind, content = pickle.load(self._process.stdout)
                if kind == "result":
                    self._task = None
                    result: Result = content
                    return result
                getattr(listener, kind)(content)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.end(GRACE_SECONDS)
            raise TrnnmError(_cause_of_death(self._process.returncode)) from None

    def dismiss(self) -> None:
        """Asks the process to clean up and leave."""
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()

    def end(self, grace: float) -> None:
        """Waits for the process to leave, then kills whatever remains and removes its files."""
        self.dismiss()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(grace, 0))
        if self._task or self.alive:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        with uninterrupted:
            if self._task:
                self._task.clean_up()
            self._task = None


class LocalPool:
    """Starts workers as they are needed, and replaces those that die."""

    def __init__(self, size: int) -> None:
        self.capacity = size
        self._threads = ThreadPoolExecutor(size)
        self._workers: dict[int, Worker] = {}
        self._closed = False

    def submit(self, task: Task[Result], listener: Listener) -> Future[Result]:
        return self._threads.submit(lambda: self._worker().run(task, listener))

    def close(self) -> None:
        with uninterrupted:
            self._closed = True
        for worker in self._workers.values():
            worker.dismiss()
        deadline = monotonic() + GRACE_SECONDS
        for worker in self._workers.values():
            worker.end(deadline - monotonic())
        self._threads.shutdown(wait=False)

    def _worker(self) -> Worker:
        key = threading.get_ident()
        with uninterrupted:
            if self._closed:
                raise TrnnmError("the batch was stopped")
            if key not in self._workers or not self._workers[key].alive:
                self._workers[key] = Worker()
            return self._workers[key]


@contextmanager
def local_pool(size: int) -> Iterator[LocalPool]:
    pool = LocalPool(size)
    with on_abort(pool.close):
        try:
            yield pool
        finally:
            pool.close()


def _cause_of_death(status: int) -> str:
    if status == -signal.SIGKILL:
        return "its worker was killed, most likely for lack of memory; try again with fewer --jobs"
    how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"its worker ended unexpectedly ({how}); try this input on its own"
