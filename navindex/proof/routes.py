"""Checks that greedy search from the entry points finds each target, on float64 distances alone."""

import numpy as np

from navindex.graph import Graph
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.space import Space

_TIE = 1e-6  # Ends within this share of the nearest are all followed: far more than any sum can be rounded by.
_TARGETS_A_TASK = 1024


def stuck_pairs(
    space: Space, graph: Graph, entries: np.ndarray, targets: np.ndarray, threads: int | None, progress: bool | None
) -> np.ndarray:
    """Rows of (s, t): a route to t comes to s, and the nearest end of its edges is not clearly nearer to t."""
    pieces = [targets[slice(*span)] for span in spans(len(targets), _TARGETS_A_TASK)]
    with progress_bar("verifying", len(targets), progress) as advance:
        found = thread_map(
            lambda piece: _follow(space, graph, entries, piece), pieces, threads, lambda piece: advance(len(piece))
        )
    return np.unique(np.vstack([np.empty((0, 2), np.int64), *found]), axis=0)


def _follow(space: Space, graph: Graph, entries: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """All routes take each step together. A route is a node and a target."""
    values = space.distances(entries, targets[:, None])
    places, choices = np.nonzero(values <= (1 + _TIE) * values.min(axis=1, keepdims=True))
    routes = np.column_stack([entries[choices], targets[places]]).astype(np.int64)
    stuck = [routes[:0]]
    while len(routes):
        here = space.distances(routes[:, 0], routes[:, 1])
        routes = routes[here > 0]
        here = here[here > 0]
        starts = graph.indptr[routes[:, 0]]
        degrees = graph.indptr[routes[:, 0] + 1] - starts
        route_of = np.repeat(np.arange(len(routes)), degrees)
        ends = graph.indices[np.arange(len(route_of)) + (starts - np.cumsum(degrees) + degrees)[route_of]]
        there = space.distances(ends, routes[route_of, 1])
        limits = np.full(len(routes), np.inf)
        np.minimum.at(limits, route_of, (1 + _TIE) * there)
        stuck.append(routes[limits >= here])
        taken = (there <= limits[route_of]) & (limits < here)[route_of]
        routes = np.unique(np.column_stack([ends[taken], routes[route_of[taken], 1]]), axis=0)
    return np.vstack(stuck)
