"""A lower bound on the number of edges that a source has in any α-navigable graph."""

import math
from typing import Any

import numpy as np

from navindex.checks import check_ratio
from navindex.proof import config
from navindex.proof.relaxation import relax
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans
from navindex.spaces.space import Metric, Space, as_nodes, as_space


def degree_lower_bound(data: Any, sources: Any, *, alpha: float = 1.0, metric: Metric = "l2") -> np.ndarray:
    """Bound from below the degree that each source has in any α-navigable graph.

    The bound is the linear relaxation of the source's set cover, rounded up. Every node is a candidate. It looks at up
    to 1,024 targets, those that are hardest to cover, so it is loose for degrees near or above that.

    Parameters
    ----------
    data : array-like or sequence
        Vectors, a distance matrix or items, as for `build_graph`.
    sources : int or iterable of int
        The nodes to bound.
    alpha : float, default 1.0
        At least 1, on true distances.
    metric : str or callable, default "l2"
        As for `build_graph`. A callable is asked only about the nodes that the bound looks at.

    Returns
    -------
    ndarray of int64, of shape (len(sources),)
        For each source, a degree that no α-navigable graph on `data` goes below.

    Examples
    --------
    >>> navindex.degree_lower_bound([[0.0], [1.0], [2.0]], [0, 1]).tolist()
    [1, 2]
    """
    alpha = check_ratio(alpha, "alpha")
    space = as_space(data, metric, on_demand=True)
    return bound_degrees(space, as_nodes(sources, "sources", len(space)), alpha)


def bound_degrees(
    space: Space, sources: np.ndarray, alpha: float, threads: int | None = None, progress: bool | None = None
) -> np.ndarray:
    """`degree_lower_bound` on a space. It has no margin, so it holds for every graph that `verify` accepts."""
    bounds = np.empty(len(sources), np.int64)
    with progress_bar("bounding degrees", len(sources), progress) as advance:
        for i, source in enumerate(sources):
            bounds[i] = _bound_source(space, source, space.cover_factor(alpha), threads)
            advance(1)
    return bounds


def _bound_source(space: Space, source: int, cover_factor: float, threads: int | None) -> int:
    """Start from the nearest targets, and keep adding those that the fractional cover covers least."""
    limits = space.distances(source, np.arange(len(space)))
    is_unused = limits > 0
    if not is_unused.any():
        return 0
    coverage = np.zeros(len(space))
    covers = np.empty((0, len(space)), bool)
    sets = np.empty(0, np.int64)
    bound = 0.0
    for _ in range(config.LOWER_BOUND_ROUNDS):
        if not len(undercovered := np.flatnonzero(is_unused & (coverage < 1 - 1e-6))):
            break
        targets = undercovered[
            np.lexsort((limits[undercovered], coverage[undercovered]))[: config.LOWER_BOUND_TARGETS_PER_ROUND]
        ]
        is_unused[targets] = False
        covers = np.concatenate([covers, space.cover_matrix(source, targets, cover_factor, threads)])
        value, sets, shares = relax(covers, np.union1d(sets, targets))
        bound = max(bound, value)
        # Estimates will do here: they only choose the next targets, and any choice gives a true bound.
        coverage[:] = 0
        for start, stop in spans(len(sets), space.batch_size):
            estimates = space.estimate(sets[start:stop], threads)
            for share, row in zip(shares[start:stop], estimates, strict=True):
                coverage += share * (row < limits * ((1 - 1e-9) / cover_factor))
    return math.ceil(bound - 1e-9)  # The term is far more than the rounding of the sums behind `bound`.
