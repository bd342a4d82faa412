"""Spreads independent solves over the processor's cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")


def default_threads() -> int:
    """Return the cores that this process may use, up to 8."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the workers of one process: a forked child does not inherit its parent's."""
    return ThreadPoolExecutor(thread_name_prefix="ace_gym")


def for_each(work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Call `work` on every item, on up to `threads` threads, this one among them."""
    if threads == 1 or len(items) == 1:
        for item in items:
            work(item)
        return
    pending = list(reversed(items))

    def drain() -> None:
        try:
            while True:
                try:
                    item = pending.pop()
                except IndexError:
                    return
                work(item)
        finally:
            pending.clear()

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(threads, len(items)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
