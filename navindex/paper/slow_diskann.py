"""Slow-DiskANN, the baseline."""

import numpy as np

from navindex.graph import Graph
from navindex.kernels.compiler.jit import allocating_kernel
from navindex.paper.problem import Problem
from navindex.spaces.distance import between, list_targets


def slow_diskann(problem: Problem) -> Graph:
    """Algorithm 1: link each source to its nearest uncovered target, the first of equals, until none is left.

    It takes O(n·|E|) time, and may have Ω(n / log n) times the edges of the sparsest graph.
    """
    table = problem.space.tabulated_if_small(problem.threads).table
    return Graph.from_lists(problem.for_each(lambda source: _prune(table, problem.factor, source)))


@allocating_kernel
def _prune(table: np.ndarray, factor: float, source: int) -> np.ndarray:
    n = len(table)
    limits = np.empty(n)
    uncovered = np.empty(n, np.int64)
    left = list_targets(table, source, limits, uncovered)
    edges = np.empty(n, np.int32)
    degree = 0
    while left:
        nearest = uncovered[0]
        for t in uncovered[:left]:
            if limits[t] < limits[nearest]:
                nearest = t
        edges[degree] = nearest
        degree += 1
        before = left
        left = 0
        for t in uncovered[:before]:
            uncovered[left] = t
            left += not factor * between(table, nearest, t) < limits[t]
    return edges[:degree].copy()
