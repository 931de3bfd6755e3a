"""Runs short work items on Python threads, so that Ctrl-C and progress bars work between them.

It also decides how many threads navindex may use, and takes part in threadpoolctl's limits.
"""

import functools
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import threadpoolctl

from navindex.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024  # A larger number is a mistake in the argument.
# Held around work that a forked child could not take over half done, such as a call of BLAS. A fork waits for it.
NO_FORK = threading.RLock()
_cpu_quota = functools.cache(cgroups.cpu_quota)


@functools.cache
def threads_in_variable(name: str) -> int | None:
    """The number of threads that an environment variable asks for, or None.

    OMP_NUM_THREADS and NUMBA_NUM_THREADS are read once, when navindex is imported, as OpenMP and numba read them. Later
    changes are meant for child processes: a local Dask cluster sets OMP_NUM_THREADS=1 in its parent, and leaves it.
    """
    setting = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a number for each level of nesting.
    return min(int(setting), MAX_THREADS) if setting.isdecimal() and int(setting) else None


_ENVIRONMENT_LIMIT = min(threads_in_variable(name) or MAX_THREADS for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))


def _allowed_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota(), _ENVIRONMENT_LIMIT))


def default_threads() -> int:
    """The cores that this process may use now, by affinity and quota, or fewer by the environment or threadpoolctl."""
    return min([_allowed_threads(), *_active_limits.values()])


class _Limit:
    """A limit that one thread has set through threadpoolctl. It binds the whole process while the object lives."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        _active_limits[id(self)] = threads
        weakref.finalize(self, _active_limits.pop, id(self))


_active_limits: dict[int, int] = {}
_own_limits = threading.local()  # This thread's `_Limit` for each of threadpoolctl's kinds of pool.


class _PoolController(threadpoolctl.LibController):
    """Shows navindex to threadpoolctl as a thread pool.

    A `threadpool_limits` block ends by setting the number that it read at its start. Each thread therefore reads only
    its own limit, as with OpenMP. Otherwise one of two overlapping blocks would restore the other's limit for good.
    """

    internal_api = "navindex"

    def get_num_threads(self) -> int:
        limit = getattr(_own_limits, self.user_api, None)
        return min(_allowed_threads(), limit.threads if limit else MAX_THREADS)

    def set_num_threads(self, threads: int) -> None:
        setattr(_own_limits, self.user_api, _Limit(threads) if 0 < threads < _allowed_threads() else None)

    def get_version(self) -> None:
        return None


# threadpoolctl finds a pool by a loaded library, and allows one kind of pool for each. We borrow two of NumPy's.
for _kind, _library in (("openmp", "_multiarray_umath"), ("blas", "_umath_linalg")):
    threadpoolctl.register(type("Pool", (_PoolController,), {"user_api": _kind, "filename_prefixes": (_library,)}))


@functools.cache
def _loaded_pools() -> Any:
    import numpy.linalg  # noqa: F401  # Its BLAS must be loaded to be found.

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextmanager
def numpy_threads(threads: int | None) -> Iterator[None]:
    """Limit NumPy's BLAS and LAPACK to `threads` within a block, or to `default_threads()` for None.

    It never raises their number of threads, and leaves navindex's default alone. Blocks may nest. BLAS has one setting
    for the whole process, so blocks in different threads take turns, by holding NO_FORK. Put only NumPy's work in one.
    """
    with NO_FORK:
        limit = threads or default_threads()
        pools = _loaded_pools()
        wider = [
            pool.filepath
            for pool in pools.lib_controllers
            if not isinstance(pool, _PoolController) and (pool.num_threads or 0) > limit
        ]
        with pools.select(filepath=wider).limit(limits=limit):
            yield


class _Checks(threading.local):
    check: Callable[[], object] | None = None


_checks = _Checks()


def check_between_items(check: Callable[[], object]) -> None:
    """Have this thread's `thread_map` call `check` before each item. Its errors stop the work, as Ctrl-C does."""
    _checks.check = check


def check_now() -> None:
    """Call the function given to `check_between_items`, during long work that has no items."""
    if _checks.check is not None:
        _checks.check()


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into (start, stop) ranges of `size` items."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def thread_map(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int | None = None,
    done: Callable[[Item], object] | None = None,
) -> list[Result]:
    """`[work(item) for item in items]`, shared between this thread and helpers; `done` is called after each item.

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
        own_check = _checks.check
        try:
            _checks.check = check  # So that `check_now` inside a long item works in a helper too.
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
        finally:
            _checks.check = own_check

    wanted = min(threads or default_threads(), len(queue)) if len(queue) > 1 else 1
    idle = _idle_helpers.setdefault(threading.Lock, [])
    helpers: dict[ThreadPoolExecutor, Future[None]] = {}
    try:
        for _ in range(wanted - 1):
            try:
                helper = _take_helper(idle)
                helpers[helper] = helper.submit(drain)
            except RuntimeError:  # The interpreter is shutting down, or the system has no thread to give.
                break
        drain()
    finally:
        stopped.set()
        errors = [share.exception() for share in helpers.values() if not share.cancel()]
        idle.extend(helpers)
    for error in errors:
        if error is not None:
            raise error
    return results


class PerThread(threading.local):
    """Scratch space: `.value` is made by `make()` once in each thread that uses it."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.value = make()


# Each helper is an executor with one thread, so there are never more threads than were wanted at one time. One shared
# executor would start a new thread whenever its own had not yet woken. The idle helpers are listed by the lock class
# that they were made with: once gevent has replaced `threading`, its locks cannot wait for the earlier, real threads.
_idle_helpers: dict[object, list[ThreadPoolExecutor]] = {}


def _take_helper(idle: list[ThreadPoolExecutor]) -> ThreadPoolExecutor:
    try:
        return idle.pop()
    except IndexError:
        return ThreadPoolExecutor(1, thread_name_prefix="navindex")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_helpers.clear)  # A child inherits the helpers but not their threads.
    os.register_at_fork(before=NO_FORK.acquire, after_in_parent=NO_FORK.release, after_in_child=NO_FORK.release)
