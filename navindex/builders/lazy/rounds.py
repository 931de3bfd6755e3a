"""Set cover on a few hard targets for each source, with sweeps that find the rest."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from navindex.builders.lazy.coded_rounds import coded_lazy
from navindex.builders.lazy.hard_targets import cover_hard_targets, first_hard_targets, nearest_lists, nearest_uncovered
from navindex.graph import Graph
from navindex.paper.problem import Problem

_FRESH_ROUNDS = 12  # After these, edges are only added, so that the rounds end.
_FIRST_QUOTA = 32  # The fewest missed targets that a source collects in a sweep.
_MOST_UNCODED = 4096  # Up to here the path for any space is quick, and has much less to compile.


def lazy(problem: Problem) -> Graph:
    """Cover each source's hard targets, sweep, add the targets left uncovered to the hard ones, and repeat.

    Not in the paper, and with no worst-case bound on the degree. A round costs O(n²) distances; memory is linear in n
    and the number of edges.
    """
    if problem.space.has_rows and is_coded(len(problem.space)):
        return coded_lazy(problem)
    problem = replace(problem, space=problem.space.precompute_if_small(problem.threads))
    lists = nearest_lists(problem)
    cover = partial(cover_hard_targets, problem, lists)
    sweep = partial(nearest_uncovered, problem)
    hard = first_hard_targets(lists.nodes)
    return _rounds(problem, [np.unique(hard.of(source)) for source in range(len(lists.nodes))], cover, sweep)


def is_coded(vectors: int) -> bool:
    """Whether so many distinct vectors are built on int8 codes."""
    return vectors > _MOST_UNCODED


def _rounds(
    problem: Problem,
    hard: list[np.ndarray],
    cover: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    sweep: Callable[[Graph, np.ndarray, int], list[np.ndarray]],
) -> Graph:
    """`cover(source, targets, edges so far)` gives edges; `sweep(graph, sources, quota)` gives uncovered targets."""
    n = len(hard)
    edges = [np.empty(0, np.int32)] * n
    missed = list(hard)
    unfinished = list(range(n))

    def solve(afresh: bool, source: int) -> np.ndarray:
        if afresh:
            return cover(source, hard[source], edges[source])
        return np.concatenate([edges[source], cover(source, missed[source], edges[source])])

    for done in itertools.count():
        # A fresh cover may lose targets that the last one held by luck. Later rounds only add edges, so they end soon.
        solved = problem.for_each(partial(solve, done < _FRESH_ROUNDS), unfinished)
        for source, found in zip(unfinished, solved, strict=True):
            edges[source] = found
        graph = Graph.from_lists(edges)
        # A dense graph needs many hard targets, so the quota follows the degree.
        quota = min(n, _FIRST_QUOTA + 2 * sum(map(len, solved)) // len(solved))
        for source, targets in zip(unfinished, sweep(graph, np.array(unfinished), quota), strict=True):
            missed[source] = targets
            hard[source] = np.concatenate([hard[source], targets])
        if not (unfinished := [source for source in unfinished if len(missed[source])]):
            break
    return graph
