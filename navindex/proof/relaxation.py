"""The linear relaxation of set cover, whose value no cover can go below."""

from typing import NamedTuple

import numpy as np

_NEW_SETS = 100  # Joined after each solve, which keeps the program small.
_MAX_SOLVES = 30  # Bounds the time. The bound is sound wherever it stops.


class Relaxation(NamedTuple):
    """`bound` holds for every cover. The fractional cover that was found gives `shares` to `sets`.

    `prices` has the dual value of each element.
    """

    bound: float
    sets: np.ndarray
    shares: np.ndarray
    prices: np.ndarray


def relax(covers: np.ndarray, sets: np.ndarray) -> Relaxation:
    """Solve the relaxation of the boolean (elements, sets) matrix, bringing in sets as their prices call for them.

    `sets` must hold some cover. The bound does not rest on the solver's tolerances: any prices on the elements, divided
    by the most that one set collects, are a feasible dual solution.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_matrix

    bound = 0.0
    wanted = sets
    for _ in range(_MAX_SOLVES):
        sets = wanted
        matrix = csr_matrix(covers[:, sets]).astype(np.float64)
        result = linprog(np.ones(len(sets)), A_ub=-matrix, b_ub=-np.ones(len(covers)), method="highs")
        if not result.success:
            raise RuntimeError(f"HiGHS could not solve a set-cover relaxation: {result.message}")
        prices = np.maximum(-result.ineqlin.marginals, 0.0)
        collected = np.zeros(covers.shape[1])
        for element in np.flatnonzero(prices):
            collected += prices[element] * covers[element]
        bound = max(bound, prices.sum() / collected.max())
        if not len(gainful := np.flatnonzero(collected > 1 + 1e-6)):
            break
        wanted = np.union1d(sets, gainful[np.argsort(-collected[gainful], kind="stable")[:_NEW_SETS]])
    used = result.x > 1e-9
    return Relaxation(bound, sets[used], result.x[used], prices)
