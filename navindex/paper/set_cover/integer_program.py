"""The smallest set cover, by an integer program."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from navindex.runtime.threads import check_now, numpy_threads

_FIRST_ELEMENTS = 48  # The size of the first program. A few dozen rare elements mostly decide the optimum.
_BLOCKING_SECONDS = 1.0  # HiGHS cannot be interrupted, so the caller's thread spends at most this long inside it.
_POLL_SECONDS = 0.05  # How often a caller that waits for a longer solve checks whether it should stop.
_TIMED_OUT = 1  # A status of `scipy.optimize.milp`.


def smallest_cover(covers: np.ndarray, deadline: float) -> np.ndarray:
    """Return a smallest cover of the boolean (elements, sets) matrix.

    The program starts with the elements that the fewest sets hold, and gains those that its answer leaves out. A
    smallest cover of some elements that covers them all is a smallest cover. Raises TimeoutError once `time.monotonic`
    passes `deadline`.
    """
    covers = covers[np.argsort(covers.sum(axis=1), kind="stable")]
    elements = chosen = np.empty(0, np.int64)
    while len(uncovered := np.flatnonzero(~covers[:, chosen].any(axis=1))):
        check_now()
        elements = np.concatenate([elements, uncovered[: max(_FIRST_ELEMENTS, len(elements))]])
        sets = _maximal_sets(covers[elements])
        chosen = sets[_solve(covers[np.ix_(elements, sets)], deadline)]
    return chosen


def _solve(covers: np.ndarray, deadline: float) -> np.ndarray:
    """Return a mask of the sets in a smallest cover."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    def run_highs(max_seconds: float) -> Any:
        if (seconds := min(deadline - time.monotonic(), max_seconds)) <= 0:
            raise TimeoutError
        return milp(
            np.ones(covers.shape[1]),
            constraints=LinearConstraint(covers.astype(np.float64), lb=1),
            integrality=np.ones(covers.shape[1]),
            bounds=Bounds(0, 1),
            options={"time_limit": seconds, "mip_rel_gap": 0.0},
        )

    result = run_highs(_BLOCKING_SECONDS)
    if result.status == _TIMED_OUT:
        result = _run_interruptibly(lambda: run_highs(np.inf))
    if result.status == _TIMED_OUT:
        raise TimeoutError
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve a set cover: {result.message}")
    return result.x > 0.5


def _run_interruptibly(work: Callable[[], Any]) -> Any:
    """Run `work` on a daemon thread and wait for it. Ctrl-C or an exit ends the wait, and abandons the thread."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="navindex-highs", daemon=True).start()
    while not wait([future], _POLL_SECONDS).done:
        check_now()
    return future.result()


def _maximal_sets(covers: np.ndarray) -> np.ndarray:
    """The sets that lie inside no other, and the first of equal ones. Some smallest cover uses only these."""
    members = covers.astype(np.float32)
    with numpy_threads(1):  # The product takes milliseconds.
        inside = members.T @ members == members.sum(axis=0)[:, None]
    return np.flatnonzero(~(inside & (~inside.T | np.tri(len(inside), k=-1, dtype=bool))).any(axis=1))
