"""Greedy set cover for each source."""

import numpy as np

from navindex.graph import Graph
from navindex.kernels.arrays import Float64Matrix, UInt64Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.paper.problem import Problem
from navindex.paper.set_cover.greedy import drop_redundant, greedy_cover
from navindex.runtime.threads import PerThread


def greedy(problem: Problem) -> Graph:
    """The reduction to set cover: every degree is within ln n + 1 of the least. O(n³) time and O(n²) memory."""
    matrix = problem.space.precompute(problem.threads).table
    n = len(problem.space)
    scratch = PerThread(lambda: np.empty((n, -(-n // 64)), np.uint64))

    def solve(source: int) -> np.ndarray:
        _list_sets(matrix, problem.cover_factor, source, scratch.value)
        edges = greedy_cover(scratch.value, np.empty(0)).copy()
        return drop_redundant(scratch.value, edges) if problem.drop_redundant else edges

    return Graph.from_lists(problem.for_each(solve))


@kernel
def _list_sets(matrix: Float64Matrix, cover_factor: float, source: int, sets: UInt64Matrix) -> None:
    """Row u becomes the paper's Z(s, u): the targets that an edge to u covers."""
    for u in range(len(matrix)):
        for i in range(sets.shape[1]):
            distances = matrix[u, 64 * i : 64 * i + 64]
            limits = matrix[source, 64 * i : 64 * i + 64]
            word = np.uint64(0)
            for bit in range(len(distances)):
                word |= np.uint64(cover_factor * distances[bit] < limits[bit]) << np.uint64(bit)
            sets[u, i] = word
