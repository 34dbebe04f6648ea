"""Prefetches frames in a thread, so that decoding, filling and encoding overlap."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")

_MOST_FRAMES = 24  # The solver takes this many at once, so neither it nor the codecs need wait.
_MOST_PIXELS = 30_000_000


def frames_ahead(height: int, width: int) -> int:
    return min(max(_MOST_PIXELS // (height * width), 1), _MOST_FRAMES)


def ahead(items: Iterable[Item], count: int) -> Generator[Item, None, None]:
    """Yields `items`, which another thread computes up to `count` ahead. Its errors are raised here."""
    source, thread = iter(items), ThreadPoolExecutor(1)
    try:
        pending = deque(thread.submit(next, source, None) for _ in range(count))
        while (item := pending.popleft().result()) is not None:
            pending.append(thread.submit(next, source, None))
            yield item
    finally:
        thread.shutdown(cancel_futures=True)
