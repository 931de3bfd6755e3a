"""The smallest set cover, by an integer program."""

import time

import numpy as np

_NEW_ELEMENTS = 48  # The first program's size. A few dozen hard elements mostly decide the optimum.


def smallest_cover(covers: np.ndarray, deadline: float) -> np.ndarray:
    """A smallest cover of the boolean (elements, sets) matrix, or TimeoutError at the monotonic clock's `deadline`.

    The program starts with the elements that the fewest sets hold, and gains those its answer leaves out. A smallest
    cover of some elements that covers them all is a smallest cover.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    covers = covers[np.argsort(covers.sum(axis=1), kind="stable")]
    elements = chosen = np.empty(0, np.int64)
    while len(uncovered := np.flatnonzero(~covers[:, chosen].any(axis=1))):
        if (seconds := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        elements = np.concatenate([elements, uncovered[: max(_NEW_ELEMENTS, len(elements))]])
        sets = _maximal_sets(covers[elements])
        result = milp(
            np.ones(len(sets)),
            constraints=LinearConstraint(covers[np.ix_(elements, sets)].astype(np.float64), lb=1),
            integrality=np.ones(len(sets)),
            bounds=Bounds(0, 1),
            options={"time_limit": seconds, "mip_rel_gap": 0.0},
        )
        if result.status == 1:
            raise TimeoutError
        if not result.success:
            raise RuntimeError(f"HiGHS could not solve a set cover: {result.message}")
        chosen = sets[result.x > 0.5]
    return chosen


def _maximal_sets(covers: np.ndarray) -> np.ndarray:
    """The sets that lie inside no other, and the first of equal ones. Some smallest cover uses only these."""
    members = covers.astype(np.float32)
    inside = members.T @ members == members.sum(axis=0)[:, None]
    return np.flatnonzero(~(inside & (~inside.T | np.tri(len(inside), k=-1, dtype=bool))).any(axis=1))
