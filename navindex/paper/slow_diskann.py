"""Slow-DiskANN, the baseline."""

import numpy as np

from navindex.graph import Graph
from navindex.kernels.arrays import Float64Array, Int32Array, Int64Array
from navindex.kernels.compiler.jit import inline, kernel
from navindex.paper.problem import Problem
from navindex.paper.set_cover.membership import (
    LEFT,
    SOURCE,
    Instance,
    add_edge,
    find_members,
    new_instances,
    start,
)
from navindex.paper.set_cover.oracle import MAX_POINTS, build_oracle, can_spare, exact_distance
from navindex.paper.set_cover.redundancy import finished_edges
from navindex.runtime.threads import PerThread
from navindex.spaces.distance import Table, list_targets, table_distance


def slow_diskann(problem: Problem) -> Graph:
    """Algorithm 1: link each source to its nearest uncovered target, the first of equals, until none is left.

    It takes O(n·|E|) time, and may have Ω(n / log n) times the edges of the sparsest graph. Where distances are costly
    and memory is ample, it works on the distance codes. The graph is the same either way.
    """
    table = problem.space.table
    n = len(table)
    if problem.space.has_costly_distances and n <= MAX_POINTS and can_spare(2 * n * n):
        return _prune_all_on_codes(problem)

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


def _prune_all_on_codes(problem: Problem) -> Graph:
    oracle = build_oracle(problem, with_lists=False)
    n = len(problem.space)
    scratch = PerThread(lambda: new_instances(oracle, 1)[0][0])

    def edges_of(source: int) -> np.ndarray:
        start(scratch.value, source)
        _prune_on_codes(scratch.value, np.argsort(oracle.codes.values[source, :n], kind="stable"), np.empty(n))
        return finished_edges(scratch.value, drop_redundant=False)

    return Graph.from_lists(problem.for_each(edges_of))


@inline
def _is_uncovered(instance: Instance, t: int) -> bool:
    return np.int64(instance.uncovered[t >> 6]) >> (t & 63) & 1 == 1


@kernel
def _prune_on_codes(instance: Instance, by_code: Int64Array, distances: Float64Array) -> None:
    """`by_code` lists the points by their codes from the source. Exact distances order those that share a code."""
    codes = instance.oracle.codes
    source = instance.state[SOURCE]
    first = 0
    while instance.state[LEFT]:
        while not _is_uncovered(instance, by_code[first]):
            first += 1
        stop = first
        while stop < len(by_code) and codes.values[source, by_code[stop]] == codes.values[source, by_code[first]]:
            if _is_uncovered(instance, by_code[stop]):
                distances[stop] = exact_distance(instance.oracle, source, by_code[stop])
            stop += 1
        while True:
            nearest = -1
            for i in range(first, stop):
                if _is_uncovered(instance, by_code[i]) and (nearest < 0 or distances[i] < distances[nearest]):
                    nearest = i
            if nearest < 0:
                break
            add_edge(instance, by_code[nearest], find_members(instance, by_code[nearest]))
