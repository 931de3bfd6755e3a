"""The paper's greedy search, and beam search, on any metric."""

import heapq
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from navindex.checks import MAX_ROWS, check_integer, check_real
from navindex.graph import Graph


def greedy_search(graph: Graph, distance_to_query: Callable[[int], float] | ArrayLike, start: int = 0) -> list[int]:
    """Walk from `start`, always to the neighbour nearest the query, for as long as that one is nearer.

    On a navigable graph, a query that is a stored point is reached. On an α-navigable graph with α > 1, under the
    triangle inequality, the node after i steps (or the last, if the path is shorter) is within
    d₀/αⁱ + d*·(α + 1)/(α − 1) of any query, where d₀ is the start's distance and d* the least.

    Parameters
    ----------
    graph : Graph
        The graph to walk.
    distance_to_query : callable or array-like of shape (nodes,)
        A function of a node's number, which is asked once for each node seen, or an array with a distance for each
        node. The distances must be finite, and only their order matters.
    start : int, default 0
        The first node of the path.

    Returns
    -------
    list of int
        The nodes on the path, from `start` to the answer.

    Examples
    --------
    >>> points = np.array([0.0, 1.0, 2.0, 3.0])
    >>> navindex.greedy_search(navindex.build_graph(points[:, None]), abs(points - 2.2))
    [0, 1, 2]
    """
    path = [_check_start(graph, start)]
    distance = cache(_checked_distance(distance_to_query, len(graph)))
    # `min` returns the first of equals, so a tie keeps the search where it is.
    while (best := min([path[-1], *graph.neighbors(path[-1]).tolist()], key=distance)) != path[-1]:
        path.append(best)
    return path


def beam_search(
    graph: Graph, distance_to_query: Callable[[int], float] | ArrayLike, k: int, beam: int, start: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Search for the k nearest nodes, as HNSW searches its bottom layer.

    It keeps the `beam` nearest nodes that it has seen, and expands the nearest of them that it has not expanded yet,
    until there is none. Of nodes at equal distances, the one seen first counts as nearer. So it begins with the path of
    `greedy_search`, and its first hit is at least as near as the end of that path, with the same guarantees.

    Parameters
    ----------
    graph : Graph
        The graph to search.
    distance_to_query : callable or array-like of shape (nodes,)
        A function of a node's number, which is asked once for each node seen, or an array with a distance for each
        node. The distances must be finite, and only their order matters.
    k : int
        The number of hits, at least 1.
    beam : int
        The number of nodes to keep, at least 1; HNSW calls it `ef`. A beam below `k` is raised to `k`.
    start : int, default 0
        The first node to expand.

    Returns
    -------
    distances : ndarray of float64, of shape (k,)
        The hits' distances, nearest first.
    nodes : ndarray of int64, of shape (k,)
        The hits. Both arrays are shorter if fewer than `k` nodes can be reached from `start`. A navigable graph needs
        no edge to a second copy of a point, so copies may be among the nodes that cannot be reached.

    Examples
    --------
    >>> points = np.array([0.0, 1.0, 2.0, 3.0])
    >>> distances, nodes = navindex.beam_search(navindex.build_graph(points[:, None]), abs(points - 2.25), k=2, beam=4)
    >>> distances.tolist(), nodes.tolist()
    ([0.25, 0.75], [2, 3])
    """
    start = _check_start(graph, start)
    k = check_integer(k, "k", 1, MAX_ROWS)
    beam = max(check_integer(beam, "beam", 1, MAX_ROWS), k)
    distance = _checked_distance(distance_to_query, len(graph))
    seen = {start}
    # Two heaps of (distance, when seen, node). `kept` negates the first two, so that its top is its farthest node.
    unexpanded = [(distance(start), 0, start)]
    kept = [(-unexpanded[0][0], 0, start)]
    while unexpanded and unexpanded[0][:2] <= (-kept[0][0], -kept[0][1]):
        for node in graph.neighbors(heapq.heappop(unexpanded)[2]).tolist():
            if node in seen:
                continue
            seen.add(node)
            value = distance(node)
            if len(kept) < beam or value < -kept[0][0]:
                heapq.heappush(unexpanded, (value, len(seen), node))
                (heapq.heappush if len(kept) < beam else heapq.heappushpop)(kept, (-value, -len(seen), node))
    hits = heapq.nlargest(k, kept)
    return np.array([-hit[0] for hit in hits], np.float64), np.array([hit[2] for hit in hits], np.int64)


def _check_start(graph: Any, start: Any) -> int:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a navindex.Graph(indptr, indices), got {type(graph).__name__}")
    if not len(graph):
        raise ValueError("the graph has no node to start from")
    return check_integer(start, "start", 0, len(graph) - 1)


def _checked_distance(distance_to_query: Callable[[int], float] | ArrayLike, n: int) -> Callable[[int], float]:
    """A function from a node to its distance, which raises unless that is a finite number."""
    measure = distance_to_query if callable(distance_to_query) else _lookup(distance_to_query, n)

    def distance(node: int) -> float:
        value: Any = measure(node)
        if isinstance(value, float) and math.isfinite(value):
            return value
        name = f"the distance of node {node} to the query"
        number = check_real(value.item() if getattr(value, "shape", None) == () else value, name)
        if not math.isfinite(number):
            raise ValueError(f"{name} must be finite, got {number}")
        return number

    return distance


def _lookup(distances: ArrayLike, n: int) -> Callable[[int], Any]:
    if (array := np.asarray(distances)).shape != (n,):
        raise ValueError(f"distance_to_query has shape {array.shape}; expected a function of a node, or shape ({n},)")
    return array.__getitem__
