"""The path with one hidden shortcut, behind the Ω(n²) bound on distance queries."""

import numpy as np

from navindex.checks import check_integer
from navindex.graph import Graph

MAX_POINTS = 2**14  # Its distance matrix takes 2 GB.


def perturbed_path(n: int, *, seed: int = 0) -> tuple[np.ndarray, Graph, tuple[int, int]]:
    """A distance matrix, a navigable graph on it of maximum degree 3, and the shortcut.

    Points i and j are 1 + |i − j|/(n − 1) apart, but for one random pair at distance 1. Every navigable graph has an
    edge between that pair, and no other distance hints at where it is.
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
    return distances, Graph.from_lists([sorted(ends) for ends in edges]), (first, second)
