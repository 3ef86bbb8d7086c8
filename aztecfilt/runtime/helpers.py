"""Idle threads that a piece of work may share its parts with.

A workspace lends its threads to the thread that entered it. Work that already runs on one of them
has no helpers, so nothing waits for a thread that is waiting for it.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
Helpers = tuple[ThreadPoolExecutor, int] | None

_lent = threading.local()


def lend(helpers: Helpers) -> Helpers:
    """Give this thread a pool, and the number of its threads to use. Returns what it had."""
    before, _lent.helpers = getattr(_lent, "helpers", None), helpers
    return before


def is_sharing() -> bool:
    """Whether this thread is in the midst of `shared`, so that its helpers are taken."""
    return getattr(_lent, "sharing", False)


def shared(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`map`, on this thread and on any helpers that are free."""
    helpers: Helpers = getattr(_lent, "helpers", None)
    if helpers is None or is_sharing() or len(items) < 2:
        return list(map(function, items))
    results: dict[int, R] = {}
    waiting = iter(range(len(items)))

    def work() -> None:
        for index in waiting:
            results[index] = function(items[index])

    pool, count = helpers
    futures = [pool.submit(work) for _ in range(min(count, len(items) - 1))]
    _lent.sharing = True
    try:
        work()
    finally:
        _lent.sharing = False
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[index] for index in range(len(items))]
