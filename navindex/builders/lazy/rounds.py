"""The rounds of the `lazy` method on exact distances, for any space."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from navindex.builders import config
from navindex.builders.lazy.coded_rounds import coded_lazy
from navindex.builders.lazy.hard_targets import (
    cover_hard_targets,
    find_nearest_lists,
    find_nearest_uncovered,
    first_hard_targets,
)
from navindex.graph import Graph
from navindex.paper.problem import Problem


def lazy(problem: Problem) -> Graph:
    """Cover each source's hard targets, sweep, add the targets left uncovered to the hard ones, and repeat.

    Not in the paper, and with no worst-case bound on the degree. A round costs O(n²) distances; memory is linear in n
    and the number of edges.
    """
    if problem.space.has_rows and lazy_uses_codes(len(problem.space)):
        return coded_lazy(problem)
    return _exact_lazy(replace(problem, space=problem.space.precompute_if_small(problem.threads)))


def lazy_uses_codes(vectors: int) -> bool:
    """Whether `lazy` uses the int8 codes for this number of distinct vectors."""
    return vectors > config.LAZY_MAX_EXACT_VECTORS


def _exact_lazy(problem: Problem) -> Graph:
    n = len(problem.space)
    lists = find_nearest_lists(problem)
    first_targets = first_hard_targets(lists.nodes)
    hard = [np.unique(first_targets.of(source)) for source in range(n)]
    missed = list(hard)  # The targets that each source's edges left uncovered in the last sweep.
    edges = [np.empty(0, np.int32)] * n
    unfinished = list(range(n))

    def solve(from_scratch: bool, source: int) -> np.ndarray:
        targets = hard[source] if from_scratch else missed[source]
        found = cover_hard_targets(problem, lists, source, targets, edges[source])
        return found if from_scratch else np.concatenate([edges[source], found])

    for round_ in itertools.count():
        # A new cover may lose targets that the last one covered by luck. Later rounds only add edges, so they end soon.
        solved = problem.for_each(partial(solve, round_ < config.LAZY_SOLVING_ROUNDS), unfinished)
        for source, found in zip(unfinished, solved, strict=True):
            edges[source] = found
        graph = Graph.from_lists(edges)
        # A dense graph needs many hard targets, so the quota follows the degree.
        quota = min(n, config.LAZY_MIN_QUOTA + 2 * sum(map(len, solved)) // len(solved))
        for source, targets in zip(unfinished, find_nearest_uncovered(problem, graph, unfinished, quota), strict=True):
            missed[source] = targets
            hard[source] = np.concatenate([hard[source], targets])
        if not (unfinished := [source for source in unfinished if len(missed[source])]):
            break
    return graph
