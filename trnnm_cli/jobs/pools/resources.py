"""Chooses where tasks run, and shares the cores between workers and the solvers' threads."""

from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.pools.tasks import Pool, Result, Task, run_tasks
from trnnm_cli.jobs.pools.workers import local_pool
from trnnm_cli.restore.cpus import usable_cpus


@dataclass(frozen=True)
class Resources:
    """What the user asked for. None is ours to choose."""

    jobs: int | None = None
    threads: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        for flag, value in (("--jobs", self.jobs), ("--threads", self.threads)):
            if value is not None and value < 1:
                raise UsageError(f"{flag} is {value}; give a whole number of 1 or more")

    def run(self, tasks: Sequence[Task[Result]], listener: Listener) -> Generator[Result, None, None]:
        """Yields each task's result, in the order in which they finish."""
        threads = self.threads_for(len(tasks))
        with self._pool_for(len(tasks), listener) as pool:
            yield from run_tasks([task.on_threads(threads) for task in tasks], pool, listener)

    def workers_for(self, tasks: int) -> int:
        return max(min(self.jobs or usable_cpus() // (self.threads or 1), tasks), 1)

    def threads_for(self, tasks: int) -> int:
        """The threads that each task's solver may use. A cluster runs a task on each of its cores."""
        if self.threads or self.scheduler is not None:
            return self.threads or 1
        return max(usable_cpus() // self.workers_for(tasks), 1)

    def _pool_for(self, tasks: int, listener: Listener) -> AbstractContextManager[Pool]:
        if self.scheduler is None:
            return local_pool(self.workers_for(tasks))
        from trnnm_cli.jobs.pools.cluster import cluster_pool

        return cluster_pool(self.scheduler, self.jobs, listener)
