"""Lets several stages read one stream of frames without holding more of it than they must."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def copies(items: Iterable[Item], count: int) -> list[Iterator[Item]]:
    """Does what `itertools.tee` does, which would hold on to dozens of frames after their use."""
    source = iter(items)
    queues: list[deque[Item]] = [deque() for _ in range(count)]

    def copy(own: deque[Item]) -> Iterator[Item]:
        while True:
            if not own:
                if (item := next(source, None)) is None:
                    return
                for queue in queues:
                    queue.append(item)
            yield own.popleft()

    return [copy(queue) for queue in queues]


def alongside(
    items: Iterable[Item], stage: Callable[[Iterator[Item]], Iterable[Result]]
) -> Iterator[tuple[Item, Result]]:
    """Yields each item with the result that `stage` gives for it. The stage may read ahead."""
    fed, kept = copies(items, 2)
    return ((item, result) for result, item in zip(stage(fed), kept, strict=True))


def drained(items: list[Item]) -> Iterator[Item]:
    """Empties a list as it yields the items, so that each is freed after its use."""
    while items:
        yield items.pop(0)
