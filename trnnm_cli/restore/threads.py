"""Tiles are the unit of parallel work."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import threadpool_limits

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""A thread pool's `map`."""


def single_threaded_blas() -> AbstractContextManager[object]:
    """Threads inside BLAS would fight the tiles' threads, and make sums depend on their number."""
    import scipy.linalg  # noqa: F401  (it brings a second BLAS, which has to be loaded to be limited)

    limits: AbstractContextManager[object] = threadpool_limits(1)
    return limits
