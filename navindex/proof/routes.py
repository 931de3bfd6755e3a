"""Checks that greedy search from the entry points finds each target, on float64 distances alone.

The *route* to a target is the path of that search, which starts at the entry point nearest to the target.
"""

import numpy as np

from navindex.graph import Graph
from navindex.proof import config
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.space import Space

_TIE_TOLERANCE = 1e-6  # Neighbours this close to the nearest are all followed: far more than any sum is rounded by.


def find_stuck_pairs(
    space: Space, graph: Graph, entries: np.ndarray, targets: np.ndarray, threads: int | None, progress: bool | None
) -> np.ndarray:
    """Return the pairs (s, t), as rows, where a route to t comes to s and no neighbour of s is clearly nearer to t."""
    pieces = [targets[slice(*span)] for span in spans(len(targets), config.ROUTES_PER_TASK)]
    with progress_bar("verifying", len(targets), progress) as advance:
        found = thread_map(
            lambda piece: _follow(space, graph, entries, piece), pieces, threads, lambda piece: advance(len(piece))
        )
    return np.unique(np.vstack([np.empty((0, 2), np.int64), *found]), axis=0)


def _follow(space: Space, graph: Graph, entries: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Follow all routes together, a step at a time. Each row of `routes` is a present node and its target."""
    distances = space.distances(entries, targets[:, None])
    positions, choices = np.nonzero(distances <= (1 + _TIE_TOLERANCE) * distances.min(axis=1, keepdims=True))
    routes = np.column_stack([entries[choices], targets[positions]]).astype(np.int64)
    stuck = [routes[:0]]
    while len(routes):
        here = space.distances(routes[:, 0], routes[:, 1])
        routes = routes[here > 0]
        here = here[here > 0]
        starts = graph.indptr[routes[:, 0]]
        degrees = graph.indptr[routes[:, 0] + 1] - starts
        route_of = np.repeat(np.arange(len(routes)), degrees)
        neighbors = graph.indices[np.arange(len(route_of)) + (starts - np.cumsum(degrees) + degrees)[route_of]]
        there = space.distances(neighbors, routes[route_of, 1])
        limits = np.full(len(routes), np.inf)
        np.minimum.at(limits, route_of, (1 + _TIE_TOLERANCE) * there)
        stuck.append(routes[limits >= here])
        taken = (there <= limits[route_of]) & (limits < here)[route_of]
        routes = np.unique(np.column_stack([neighbors[taken], routes[route_of[taken], 1]]), axis=0)
    return np.vstack(stuck)
