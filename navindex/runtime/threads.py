"""Runs short pieces of work on Python threads, so that Ctrl-C and progress bars work between them."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from navindex.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024  # More is a mistake in the argument.
_cpu_quota = functools.cache(cgroups.cpu_quota)
_pool_limits = {"openmp": math.inf, "blas": math.inf}  # What threadpoolctl has set, for the whole process.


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


def threads_in_variable(name: str) -> int | None:
    """What an environment variable asks for. OpenMP takes a list, with a number for each level of nesting."""
    setting = os.environ.get(name, "").partition(",")[0].strip()
    return min(int(setting), MAX_THREADS) if setting.isdecimal() and int(setting) else None


def _allowed_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (threads_in_variable(name) or MAX_THREADS for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return math.ceil(min(cores, _cpu_quota(), *asked))


def default_threads() -> int:
    """The cores that this process may use now, by affinity and quota, or fewer by the environment or threadpoolctl."""
    return int(min(_allowed_threads(), *_pool_limits.values()))


def _join_threadpoolctl() -> None:
    """It knows a pool by a loaded library, and takes one kind of pool for each. Two of NumPy's stand for ours."""
    from threadpoolctl import LibController, register

    class Pool(LibController):
        internal_api = "navindex"

        def get_num_threads(self) -> int:
            return int(min(_allowed_threads(), _pool_limits[self.user_api]))

        def set_num_threads(self, threads: int) -> None:
            # A block ends by setting the number that it found, which must not stay behind as a limit.
            _pool_limits[self.user_api] = threads if 0 < threads < _allowed_threads() else math.inf

        def get_version(self) -> None:
            return None

    for user_api, library in (("openmp", "_multiarray_umath"), ("blas", "_umath_linalg")):
        register(type("Pool", (Pool,), {"user_api": user_api, "filename_prefixes": (library,)}))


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

    wanted = min(threads or default_threads(), len(queue)) if len(queue) > 1 else 1
    helpers = []
    try:
        for _ in range(wanted - 1):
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
with suppress(ImportError):  # It is optional.
    _join_threadpoolctl()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)  # A child inherits the pool but none of its threads.
    os.register_at_fork(before=NO_FORK.acquire, after_in_parent=NO_FORK.release, after_in_child=NO_FORK.release)
