"""Lets the stages of a video's way run at the same time."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")

_MOST_FRAMES = 24  # a window, so that the solver and the codecs need not wait for each other
_MOST_PIXELS = 30_000_000


def frames_ahead(height: int, width: int) -> int:
    return min(max(_MOST_PIXELS // (height * width), 1), _MOST_FRAMES)


def ahead(items: Iterable[Item], count: int) -> Generator[Item, None, None]:
    """The same items and errors, made by another thread up to `count` before they are asked for."""
    source, thread = iter(items), ThreadPoolExecutor(1)
    try:
        pending = deque(thread.submit(next, source, None) for _ in range(count))
        while (item := pending.popleft().result()) is not None:
            pending.append(thread.submit(next, source, None))
            yield item
    finally:
        thread.shutdown(cancel_futures=True)
