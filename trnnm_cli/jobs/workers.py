"""Runs many tasks in worker processes, here or on a Dask cluster, and shares out the cores."""

import logging
import operator
import os
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from multiprocessing import Pipe
from time import monotonic, sleep
from typing import Any, Protocol, Self, TypeVar

from trnnm_cli.core.options import WORK, Cluster, Progress, check_values, option, whole
from trnnm_cli.core.shutdown import abort, on_abort, stop_signals, uninterrupted
from trnnm_cli.errors import TrnnmError, UsageError

GRACE_SECONDS = 0.7
WORKER_ENVIRONMENT = {
    # The solvers bring their own threads; idle BLAS threads would only slow each worker's start.
    **dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1"),
    "PYTHONSAFEPATH": "1",  # No file in the current folder is taken for a module.
    "PYTHONWARNINGS": "ignore:resource_tracker",  # It warns of locks freed after an interrupt.
}

Outcome = TypeVar("Outcome", covariant=True)
Work = Callable[[Any, Progress], Outcome]
CONNECT_SECONDS = 5
RECOUNT_SECONDS = 2


class Task(Protocol[Outcome]):
    """Describes one piece of work, and can be pickled."""

    def on_threads(self, threads: int) -> Self: ...

    def failure(self, error: BaseException) -> Outcome:
        """Returns the outcome to record if the worker gave none."""

    def clean_up(self) -> None:
        """Removes what a killed worker left behind."""


@dataclass(frozen=True)
class Resources:
    jobs: int | None = option(
        WORK, "N", "Worker processes.", absent="one for each allowed CPU", short="-j", requires=whole(1)
    )
    scheduler: str | None = option(
        WORK, "ADDRESS", "Run on a Dask cluster with shared storage, such as tcp://host:8786."
    )

    def __post_init__(self) -> None:
        check_values(self)

    def share_cores(self, tasks: int, threads: int | None) -> tuple[int, int]:
        """Returns the number of workers and the threads for each. A cluster runs one task a core."""
        from loky import cpu_count

        workers = max(min(self.jobs or cpu_count() // (threads or 1), tasks), 1)
        return workers, threads or (max(cpu_count() // workers, 1) if self.scheduler is None else 1)

    def run(
        self, work: Work[Outcome], tasks: Sequence[Task[Outcome]], threads: int | None, progress: Progress
    ) -> Generator[Outcome, None, None]:
        """Yields the result of `work` for each task, in the order in which they finish."""
        workers, threads = self.share_cores(len(tasks), threads)
        waiting, finished = (task.on_threads(threads) for task in tasks), 0
        running: dict[Future[Outcome], Task[Outcome]] = {}
        opened = _local_pool(workers) if self.scheduler is None else _cluster_pool(self.scheduler, self.jobs)
        with opened as pool:
            while finished < len(tasks):
                for task in islice(waiting, max(pool.capacity - len(running), 0)):
                    running[pool.submit(work, task)] = task
                done = wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done
                progress((finished + pool.shares_done()) / len(tasks))
                for future in done:
                    task, finished = running.pop(future), finished + 1
                    if error := future.exception():
                        task.clean_up()
                    yield task.failure(_cause_of_death(error)) if error else future.result()

    @contextmanager
    def cluster(self) -> Iterator[Cluster]:
        """Connects to the scheduler, in order to spread a single input over its workers."""
        assert self.scheduler is not None
        with _cluster_pool(self.scheduler, self.jobs) as pool:
            while pool.capacity and not pool.threads:
                sleep(0.1)
            with closing(_SharedCluster(pool)) as cluster:
                yield cluster


class _Worker:
    """Runs one process in an executor of its own, so that its death fails only one task."""

    def __init__(self, work: Work[Any], task: Task[Any]) -> None:
        from loky import ProcessPoolExecutor

        self.pipe, theirs = Pipe()
        self.executor = ProcessPoolExecutor(1, initializer=_set_up_worker, initargs=(theirs,))
        self.start(work, task)

    def start(self, work: Work[Any], task: Task[Any]) -> None:
        self.task, self.share = task, 0.0
        self.future: Future[Any] = self.executor.submit(_perform, work, task)


class _LocalPool:
    """Starts workers as they are needed, and replaces those that die."""

    def __init__(self, size: int) -> None:
        self.capacity = size  # How many tasks keep all workers busy.
        self._workers: list[_Worker] = []

    def submit(self, work: Work[Any], task: Task[Any]) -> Future[Any]:
        with uninterrupted:
            for worker in self._workers:
                if worker.future.done():
                    with suppress(BrokenExecutor):
                        worker.start(work, task)
                        return worker.future
            self._workers.append(_Worker(work, task))
            return self._workers[-1].future

    def shares_done(self) -> float:
        """Returns the sum of the running tasks' progress, and logs the workers' messages."""
        for worker in self._workers:
            while worker.pipe.poll():
                if isinstance(message := worker.pipe.recv(), str):
                    logging.getLogger(__name__).info(message)
                else:
                    worker.share = message
        return sum(worker.share for worker in self._workers if not worker.future.done())

    def close(self) -> None:
        """Stops all workers. A busy one is asked to clean up and exit, and is killed if it does not."""
        busy = [worker for worker in self._workers if not worker.future.done()]
        for worker in busy:
            worker.pipe.close()
        wait([worker.future for worker in busy], GRACE_SECONDS)
        for worker in self._workers:
            worker.executor.shutdown(kill_workers=True)
        for worker in busy:
            worker.task.clean_up()


@contextmanager
def _local_pool(size: int) -> Iterator[_LocalPool]:
    added = {name: value for name, value in WORKER_ENVIRONMENT.items() if name not in os.environ}
    os.environ.update(added)  # Python reads these as it starts, before loky could set them.
    warnings.filterwarnings("ignore", module="loky")  # loky warns when it restarts a worker that has grown.
    pool = _LocalPool(size)
    with on_abort(pool.close):
        try:
            yield pool
        finally:
            pool.close()
            for name in added:
                os.environ.pop(name, None)


def _cause_of_death(error: BaseException) -> BaseException:
    if not isinstance(error, BrokenExecutor):
        return error
    if "SIGKILL" in str(error).partition("exit codes")[2]:
        return TrnnmError(
            "its worker was killed, most likely for lack of memory; try again with fewer --jobs"
        )
    return TrnnmError("its worker ended unexpectedly; try this input on its own")


class _ParentLink(logging.Handler):
    """Sends a worker's progress and log messages to the parent process."""

    pipe: Any

    def emit(self, record: logging.LogRecord) -> None:
        self.send(record.getMessage())

    def send(self, message: float | str) -> None:
        with self.lock, suppress(OSError):  # type: ignore[union-attr]
            self.pipe.send(message)


_parent = _ParentLink()


def _set_up_worker(pipe: Any) -> None:
    """Sets up a worker to clean up and exit once its parent has closed the pipe or died."""

    def wait_for_parent_exit() -> None:
        with suppress(EOFError, OSError):
            pipe.recv()
        abort()

    for number in stop_signals():
        if number != signal.SIGTERM:  # The parent handles the terminal's signals.
            signal.signal(number, signal.SIG_IGN)
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    _parent.pipe = pipe
    notices = logging.getLogger("trnnm_cli")
    notices.setLevel(logging.INFO)
    notices.addHandler(_parent)
    threading.Thread(target=wait_for_parent_exit, daemon=True).start()


def _perform(work: Work[Outcome], task: Task[Outcome]) -> Outcome:
    return work(task, _parent.send)


class _ClusterPool:
    """Runs tasks on a Dask cluster, which itself retries a task a few times if its worker dies."""

    def __init__(self, client: Any, limit: int | None) -> None:
        self._client, self._limit = client, limit
        self.threads, self._counted = 0, -float("inf")

    @property
    def capacity(self) -> int:
        # Workers come and go, as on a cluster that scales with its queue.
        if monotonic() - self._counted > RECOUNT_SECONDS:
            try:
                self.threads = sum(self._client.nthreads().values())
            except Exception as error:
                raise _lost_scheduler() from error
            self._counted = monotonic()
            if not self.threads:
                logging.getLogger(__name__).info("The cluster has no workers; waiting for one to join.")
        return self._limit or 2 * self.threads + 2

    def submit(self, work: Work[Any], task: Any) -> Future[Any]:
        future: Future[Any] = Future()

        def settle(remote: Any) -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:
                future.set_exception(_translated(error))

        try:
            self._client.submit(_perform_on_cluster, work, task, pure=False).add_done_callback(settle)
        except Exception as error:
            raise _lost_scheduler() from error
        return future

    def shares_done(self) -> float:
        return 0.0


class _SharedCluster:
    """Lets many threads of this process each wait for one task on the cluster."""

    def __init__(self, pool: _ClusterPool) -> None:
        self._pool, self._is_closed = pool, False
        self.waiters: Executor = ThreadPoolExecutor(pool.capacity)

    def call(self, work: Callable[[Progress], Any]) -> Any:
        future = self._pool.submit(operator.call, work)
        while not wait([future], timeout=0.1).done:
            if self._is_closed:
                raise CancelledError
        return future.result()

    def close(self) -> None:
        self._is_closed = True
        self.waiters.shutdown(cancel_futures=True)


@contextmanager
def _cluster_pool(address: str, limit: int | None) -> Iterator[_ClusterPool]:
    """Connects to a Dask scheduler. At most `limit` tasks will run at once."""
    try:
        import distributed
    except ImportError as error:
        raise UsageError(
            '--scheduler needs the cluster extra; run pip install ".[cluster]" in the trnnm checkout'
        ) from error
    if not address.strip():  # Dask would start a cluster of its own.
        raise UsageError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    for name in ("distributed", "tornado", "asyncio"):  # They log faults that reach us as exceptions anyway.
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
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
        yield _ClusterPool(client, limit)


def _perform_on_cluster(work: Work[Any], task: Any) -> Any:
    """Runs a task that stops itself once its client has gone, since Dask cannot stop a running task."""
    from distributed import get_worker

    worker = get_worker()
    running = worker.state.tasks[worker.get_current_task()]

    def check_cancelled(share: float) -> None:
        if running.state == "cancelled":
            raise TrnnmError("it was cancelled on the cluster; run it again")

    return work(task, check_cancelled)


def _translated(error: BaseException) -> TrnnmError:
    from distributed import KilledWorker

    if isinstance(error, TrnnmError):
        return error
    if isinstance(error, KilledWorker):
        return TrnnmError("every worker that tried it died, most likely for lack of memory; give them more")
    return TrnnmError(
        f"the cluster could not run it ({type(error).__name__}); "
        "check that the scheduler is up and that every worker has this version of trnnm"
    )


def _lost_scheduler() -> TrnnmError:
    return TrnnmError("lost the scheduler; start it again and repeat the command with --skip-existing")
