"""The path with one hidden shortcut, behind the Ω(n²) bound on distance queries."""

import numpy as np

from navindex.checks import check_integer
from navindex.graph import Graph

MAX_POINTS = 2**14  # Its distance matrix takes 2 GB.


def perturbed_path(n: int, *, seed: int = 0) -> tuple[np.ndarray, Graph, tuple[int, int]]:
    """Make the metric on which any method needs Ω(n²) distance queries.

    Points i and j are 1 + |i − j|/(n − 1) apart, except for one random pair at distance 1. Every navigable graph has an
    edge between that pair, and no other distance hints at where it is.

    Parameters
    ----------
    n : int
        The number of points, from 2 to 16,384.
    seed : int, default 0
        Chooses the pair.

    Returns
    -------
    distances : ndarray of shape (n, n)
        The metric.
    graph : Graph
        A navigable graph on it, of maximum degree 3.
    pair : (int, int)
        The hidden pair.

    Examples
    --------
    >>> from navindex.constructions import perturbed_path
    >>> distances, graph, pair = perturbed_path(10)
    >>> float(distances[pair]), navindex.verify(distances, graph, metric="precomputed").ok
    (1.0, True)
    """
    n = check_integer(n, "n", 2, MAX_POINTS)
    random = np.random.default_rng(check_integer(seed, "seed", 0, 2**63 - 1))
    first, second = sorted(random.choice(n, 2, replace=False).tolist())
    distances = 1 + np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / (n - 1)
    np.fill_diagonal(distances, 0.0)
    distances[first, second] = distances[second, first] = 1.0
    edges = [{u for u in (s - 1, s + 1) if 0 <= u < n} for s in range(n)]
    edges[first].add(second)
    edges[second].add(first)
    return distances, Graph.from_lists([sorted(neighbors) for neighbors in edges]), (first, second)
