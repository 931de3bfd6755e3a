"""Slow-DiskANN, the baseline."""

import numpy as np

from navindex.graph import Graph
from navindex.kernels.arrays import Float64Array, Int32Array, Int64Array
from navindex.kernels.compiler.jit import kernel
from navindex.paper.problem import Problem
from navindex.spaces.distance import Table, list_targets, table_distance


def slow_diskann(problem: Problem) -> Graph:
    """Algorithm 1: link each source to its nearest uncovered target, the first of equals, until none is left.

    It takes O(n·|E|) time, and may have Ω(n / log n) times the edges of the sparsest graph.
    """
    table = problem.space.precompute_if_small(problem.threads).table
    n = len(table)

    def edges_of(source: int) -> np.ndarray:
        edges = np.empty(n, np.int32)
        return edges[: _prune(table, problem.cover_factor, source, np.empty(n), np.empty(n, np.int64), edges)].copy()

    return Graph.from_lists(problem.for_each(edges_of))


@kernel
def _prune(
    table: Table, cover_factor: float, source: int, limits: Float64Array, uncovered: Int64Array, edges: Int32Array
) -> int:
    """Write the edges of `source`, and return their count. `limits` and `uncovered` are scratch space."""
    left = list_targets(table, source, limits, uncovered)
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
            left += not cover_factor * table_distance(table, nearest, t) < limits[t]
    return degree
