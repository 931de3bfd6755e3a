"""The paper's greedy search, on any metric."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from navindex.checks import check_integer, check_real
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
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a navindex.Graph(indptr, indices), got {type(graph).__name__}")
    if not len(graph):
        raise ValueError("the graph has no node to start from")
    path = [check_integer(start, "start", 0, len(graph) - 1)]
    measure = distance_to_query if callable(distance_to_query) else _lookup(distance_to_query, len(graph))

    @cache
    def distance(node: int) -> float:
        value: Any = measure(node)
        name = f"the distance of node {node} to the query"
        number = check_real(value.item() if getattr(value, "shape", None) == () else value, name)
        if not math.isfinite(number):
            raise ValueError(f"{name} must be finite, got {number}")
        return number

    # `min` returns the first of equals, so a tie keeps the search where it is.
    while (best := min([path[-1], *graph.neighbors(path[-1]).tolist()], key=distance)) != path[-1]:
        path.append(best)
    return path


def _lookup(distances: ArrayLike, n: int) -> Callable[[int], Any]:
    if (array := np.asarray(distances)).shape != (n,):
        raise ValueError(f"distance_to_query has shape {array.shape}; expected a function of a node, or shape ({n},)")
    return array.__getitem__
