"""How many edges a source must have in any α-navigable graph."""

import math
from typing import Any

import numpy as np

from navindex.checks import check_ratio
from navindex.proof.branching import least_sets
from navindex.proof.relaxation import relax
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans
from navindex.spaces.space import Metric, Space, as_nodes, as_space

_NEW_TARGETS = 128  # Joined to the linear program in each round.
_ROUNDS = 8  # With 1,024 hard targets the bound has all but stopped rising.
_BRANCHED_TARGETS = 192  # More leave so many sets to choose from that fewer branches get closed.


def degree_lower_bound(data: Any, sources: Any, *, alpha: float = 1.0, metric: Metric = "l2") -> np.ndarray:
    """For each of `sources`, a whole number that its out-degree reaches in every α-navigable graph on `data`.

    It is the linear relaxation of the source's set cover, raised by a limited branch and bound. Every node is a
    candidate, and it takes up to 1,024 hard targets, so it is loose for degrees near or above that. `data` and `metric`
    are as for `verify`.
    """
    alpha = check_ratio(alpha, "alpha")
    space = as_space(data, metric, on_demand=True)
    return lower_bounds(space, as_nodes(sources, "sources", len(space)), alpha)


def lower_bounds(space: Space, sources: np.ndarray, alpha: float, progress: bool | None = None) -> np.ndarray:
    """`degree_lower_bound` on a space. It has no margin, so it holds for every graph that `verify` accepts."""
    bounds = np.empty(len(sources), np.int64)
    with progress_bar("bounding degrees", len(sources), progress) as advance:
        for i, source in enumerate(sources):
            bounds[i] = _source_bound(space, source, space.cover_factor(alpha))
            advance(1)
    return bounds


def _source_bound(space: Space, source: int, factor: float) -> int:
    """Start from the nearest targets, and keep adding those that the fractional cover serves worst."""
    limits = space.distances(source, np.arange(len(space)))
    waiting = limits > 0
    if not waiting.any():
        return 0
    served = np.zeros(len(space))
    covers = np.empty((0, len(space)), bool)
    sets = np.empty(0, np.int64)
    bound = 0.0
    for _ in range(_ROUNDS):
        if not len(short := np.flatnonzero(waiting & (served < 1 - 1e-6))):
            break
        targets = short[np.lexsort((limits[short], served[short]))[:_NEW_TARGETS]]
        waiting[targets] = False
        covers = np.concatenate([covers, space.cover_matrix(source, targets, factor)])
        value, sets, shares, prices = relax(covers, np.union1d(sets, targets))
        bound = max(bound, value)
        # Estimates will do here: they only choose the next targets, and any choice gives a true bound.
        served[:] = 0
        for start, stop in spans(len(sets), space.batch_size):
            for share, row in zip(shares[start:stop], space.estimate(sets[start:stop]), strict=True):
                served += share * (row < limits * ((1 - 1e-9) / factor))
    priced = prices > 0
    hardest = np.lexsort((covers.sum(axis=1), ~priced))[: max(_BRANCHED_TARGETS, np.count_nonzero(priced))]
    return least_sets(covers[hardest], prices[hardest], math.ceil(bound - 1e-9))
