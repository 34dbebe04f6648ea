"""Workers on a dask.distributed cluster that shares its storage with this machine."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from time import monotonic
from typing import Any

from trnnm_cli.errors import TrnnmError, UsageError
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.pools.tasks import Result, Task

CONNECT_SECONDS = 5
RECOUNT_SECONDS = 2


class ClusterPool:
    """Dask itself hands the task of a worker that dies to another one, a few times over."""

    def __init__(self, client: Any, limit: int | None, listener: Listener) -> None:
        self._client, self._limit, self._listener = client, limit, listener
        self._threads, self._counted = 0, -float("inf")

    @property
    def capacity(self) -> int:
        # Workers come and go, as on a cluster that scales with its queue.
        if monotonic() - self._counted > RECOUNT_SECONDS:
            try:
                self._threads = sum(self._client.nthreads().values())
            except Exception as error:
                raise _lost_scheduler() from error
            self._counted = monotonic()
            if not self._threads:
                self._listener.notice("The cluster has no workers; waiting for one to join.")
        return self._limit or 2 * self._threads + 2

    def submit(self, task: Task[Result], listener: Listener) -> Future[Result]:
        future: Future[Result] = Future()

        def settle(remote: Any) -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:
                future.set_exception(_translated(error))

        try:
            self._client.submit(_run, task, pure=False).add_done_callback(settle)
        except Exception as error:
            raise _lost_scheduler() from error
        return future


@contextmanager
def cluster_pool(address: str, limit: int | None, listener: Listener) -> Iterator[ClusterPool]:
    """`limit` bounds the tasks that run at once."""
    try:
        import distributed
    except ImportError as error:
        raise UsageError(
            '--scheduler needs the cluster extra; run pip install ".[cluster]" in the trnnm checkout'
        ) from error
    if not address.strip():  # Dask would start a cluster of its own.
        raise UsageError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    logging.disable()  # Dask logs tracebacks for faults that reach us as exceptions anyway.
    warnings.filterwarnings("ignore", module="distributed")
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise UsageError(
            f"cannot reach a scheduler at {address}; check that it runs and that the address is "
            "like tcp://127.0.0.1:8786"
        ) from error
    with client:
        yield ClusterPool(client, limit, listener)


class _WhileWanted(Listener):
    """Dask cannot stop a running task, so the task stops itself once its client has gone."""

    def __init__(self) -> None:
        from distributed import get_worker

        worker = get_worker()
        self._task = worker.state.tasks[worker.get_current_task()]

    def progress(self, share: float | None) -> None:
        if self._task.state == "cancelled":
            raise TrnnmError("it was cancelled on the cluster; run it again")


def _run(task: Task[Result]) -> Result:
    return task.run(_WhileWanted())


def _translated(error: BaseException) -> TrnnmError:
    from distributed import KilledWorker

    if isinstance(error, KilledWorker):
        return TrnnmError("every worker that tried it died, most likely for lack of memory; give them more")
    return TrnnmError(
        f"the cluster could not run it ({type(error).__name__}); "
        "check that the scheduler is up and that every worker has this version of trnnm"
    )


def _lost_scheduler() -> TrnnmError:
    return TrnnmError("lost the scheduler; start it again and repeat the command with --skip-existing")
