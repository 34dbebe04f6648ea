"""The program of a worker process: tasks come in on stdin, progress and results go out on stdout."""

import os
import pickle
import threading
from contextlib import suppress
from typing import Any, BinaryIO

from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.pools.tasks import Task
from trnnm_cli.jobs.shutdown import abort, abort_on_signals


class Parent(Listener):
    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe = pipe
        self._lock = threading.Lock()

    def progress(self, share: float | None) -> None:
        self.send("progress", share)

    def notice(self, text: str) -> None:
        self.send("notice", text)

    def send(self, kind: str, content: object) -> None:
        with self._lock, suppress(BrokenPipeError):  # The main thread deals with a dead parent.
            self._pipe.write(pickle.dumps((kind, content)))
            self._pipe.flush()


def serve() -> None:
    abort_on_signals()
    tasks, parent = os.fdopen(os.dup(0), "rb"), Parent(os.fdopen(os.dup(1), "wb"))
    # Libraries and child processes must not get at the pipes.
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)
    while True:
        try:
            task = pickle.load(tasks)
        except (EOFError, pickle.UnpicklingError):  # Dismissed, or the parent was killed.
            abort()
        threading.Thread(target=_answer, args=(task, parent), daemon=True).start()


def _answer(task: Task[Any], parent: Parent) -> None:
    try:
        parent.send("result", task.run(parent))
    except BaseException as error:
        parent.send("result", task.failure(error))


if __name__ == "__main__":
    serve()
