"""Runs many tasks on a pool of workers, wherever those are."""

from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any, Protocol, TypeVar

from trnnm_cli.jobs.listener import Listener

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)


class Task(Protocol[Result_co]):
    """Work that can be pickled and sent to another process."""

    def on_threads(self, threads: int) -> "Task[Result_co]":
        """The same work, for a solver with this many threads."""

    def run(self, listener: Listener) -> Result_co: ...

    def failure(self, error: BaseException) -> Result_co:
        """The result to record when `run` gave none."""

    def clean_up(self) -> None:
        """Removes what a killed run left behind."""


class Pool(Protocol):
    @property
    def capacity(self) -> int:
        """How many tasks keep all workers busy."""

    def submit(self, task: Task[Result], listener: Listener) -> Future[Result]: ...


def run_tasks(tasks: Sequence[Task[Result]], pool: Pool, listener: Listener) -> Iterator[Result]:
    """Yields each task's result as it finishes, and tells `listener` the overall progress."""
    waiting = iter(tasks)
    running: dict[Future[Result], tuple[Task[Result], _Part]] = {}
    finished = 0
    while True:
        for task in islice(waiting, max(pool.capacity - len(running), 0)):
            part = _Part(listener)
            running[pool.submit(task, part)] = task, part
        if not running:
            return
        for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
            task, _ = running.pop(future)
            finished += 1
            yield _result(task, future)
        listener.progress((finished + sum(part.share for _, part in running.values())) / len(tasks))


class _Part(Listener):
    """Remembers how far one task has come."""

    def __init__(self, whole: Listener) -> None:
        self._whole = whole
        self.share = 0.0

    def progress(self, share: float | None) -> None:
        self.share = share or 0.0

    def notice(self, text: str) -> None:
        self._whole.notice(text)


def _result(task: Task[Result], future: Future[Any]) -> Result:
    try:
        result: Result = future.result()
    except Exception as error:
        task.clean_up()
        return task.failure(error)
    return result
