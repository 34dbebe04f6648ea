"""A stage that runs ahead in a thread of its own."""

import itertools
import threading

import pytest

from trnnm_cli.core.prefetch import ahead


def test_items_come_in_order_and_then_the_error():
    def stage():
        yield from range(10)
        raise ValueError("cut short")

    seen = []
    with pytest.raises(ValueError, match="cut short"):
        seen.extend(ahead(stage(), 4))
    assert seen == list(range(10))


def test_it_runs_only_so_far_ahead_and_ends_when_closed():
    source, threads = itertools.count(), threading.active_count()
    items = ahead(source, 3)
    assert next(items) == 0
    items.close()
    assert next(source) <= 4
    assert threading.active_count() <= threads
