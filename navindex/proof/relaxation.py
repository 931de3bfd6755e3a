"""The linear relaxation of set cover, whose value no cover can go below."""

from typing import NamedTuple

import numpy as np

from navindex.proof import config


class Relaxation(NamedTuple):
    """`bound` holds for every cover. The fractional cover that was found takes `shares` of `sets`."""

    bound: float
    sets: np.ndarray
    shares: np.ndarray


def relax(covers: np.ndarray, sets: np.ndarray) -> Relaxation:
    """Solve the relaxation of the boolean (elements, sets) matrix by column generation.

    It starts from `sets`, which must hold some cover. The bound does not rest on the solver's tolerances: any weights
    on the elements, divided by their largest sum over one set, are a feasible dual solution.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_matrix

    bound = 0.0
    wanted = sets
    for _ in range(config.RELAXATION_MAX_SOLVES):
        sets = wanted
        matrix = csr_matrix(covers[:, sets]).astype(np.float64)
        result = linprog(np.ones(len(sets)), A_ub=-matrix, b_ub=-np.ones(len(covers)), method="highs")
        if not result.success:
            raise RuntimeError(f"HiGHS could not solve a set-cover relaxation: {result.message}")
        duals = np.maximum(-result.ineqlin.marginals, 0.0)
        dual_sums = np.zeros(covers.shape[1])
        for element in np.flatnonzero(duals):
            dual_sums += duals[element] * covers[element]
        bound = max(bound, duals.sum() / dual_sums.max())
        if not len(violated := np.flatnonzero(dual_sums > 1 + 1e-6)):
            break
        wanted = np.union1d(
            sets, violated[np.argsort(-dual_sums[violated], kind="stable")[: config.RELAXATION_SETS_PER_SOLVE]]
        )
    used = result.x > 1e-9
    return Relaxation(bound, sets[used], result.x[used])
