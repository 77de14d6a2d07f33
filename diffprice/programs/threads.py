"""Running programs side by side. JAX runs one thread's calls in turn, however many cores it has."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from diffprice.programs import disk

_Result = TypeVar("_Result")

# The work between calls holds Python's lock, so more threads than this would wait for it.
_MOST_THREADS = 8


def in_threads(task: Callable[[int], _Result], count: int, allowed: bool) -> list[_Result]:
    """`[task(i) for i in range(count)]`, with this thread and one more for each further core."""
    threads = min(count, _threads()) if allowed else 1
    if threads == 1:
        return [task(index) for index in range(count)]
    results: list[Any] = [None] * count
    pending, failed = iter(range(count)), threading.Event()

    def work() -> None:
        try:
            while not failed.is_set() and (index := next(pending, None)) is not None:
                results[index] = task(index)
        except BaseException:
            failed.set()
            raise

    try:
        helpers = [_pool().submit(work) for _ in range(threads - 1)]
    except RuntimeError:  # Python starts no thread while it is shutting down.
        helpers = []
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


@functools.cache
def _threads() -> int:
    return min(disk.cores(), _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_threads() - 1, thread_name_prefix="diffprice")
