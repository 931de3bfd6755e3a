"""Runs short pieces of work on Python threads, so that Ctrl-C and progress bars work between them."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from navindex.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024  # More is a mistake in the argument.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_cpu_quota = functools.cache(cgroups.cpu_quota)


class _Checks(threading.local):
    check: Callable[[], object] | None = None


_checks = _Checks()
# Held around work that a forked child could not take over half done, such as a call of BLAS.
NO_FORK = threading.RLock()


def check_between_items(check: Callable[[], object]) -> None:
    """Have this thread's `thread_map` call `check` before each item. What it raises acts as Ctrl-C does."""
    _checks.check = check


def check_now() -> None:
    """For a long wait that has no items."""
    if _checks.check is not None:
        _checks.check()


def default_threads() -> int:
    """The cores that this process may use, by its affinity and quota, or fewer if the environment asks for that."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # OpenMP takes a list, with a number for each level of nesting.
    settings = (os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES)
    asked = [int(setting) for setting in settings if setting.isdecimal() and int(setting) > 0]
    return math.ceil(min(cores, _cpu_quota(), MAX_THREADS, *asked))


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """`range(count)` cut into (start, stop) pieces of `size`."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def thread_map(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int | None = None,
    done: Callable[[Item], object] | None = None,
) -> list[Result]:
    """`[work(item) for item in items]`, shared between this thread and helpers; `done` hears of each finished item.

    After an error or Ctrl-C no item is started, and the call returns only when no helper is still working.
    """
    queue: Sequence[Item] = list(items)
    results: list[Any] = [None] * len(queue)
    positions = iter(range(len(queue)))
    taking = threading.Lock()
    reporting = threading.Lock()
    stopped = threading.Event()
    check = _checks.check

    def drain() -> None:
        try:
            while not stopped.is_set():
                if check is not None:
                    check()
                with taking:
                    position = next(positions, None)
                if position is None:
                    return
                results[position] = work(queue[position])
                if done is not None:
                    with reporting:
                        done(queue[position])
        except BaseException:
            stopped.set()
            raise

    helpers = []
    try:
        for _ in range(min(threads or default_threads(), len(queue)) - 1):
            try:
                helpers.append(_pool.submit(drain))
            except RuntimeError:  # The interpreter is shutting down: work alone.
                break
        drain()
    finally:
        stopped.set()
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in errors:
        if error is not None:
            raise error
    return results


class PerThread(threading.local):
    """Scratch space: `.value` is made by `make()` once in each thread that uses it."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.value = make()


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="navindex")


_pool: ThreadPoolExecutor
_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)  # A child inherits the pool but none of its threads.
    os.register_at_fork(before=NO_FORK.acquire, after_in_parent=NO_FORK.release, after_in_child=NO_FORK.release)
