"""Greedy set cover for each source."""

import numpy as np

from navindex.graph import Graph
from navindex.kernels.compiler.jit import kernel, subroutine
from navindex.paper import config
from navindex.paper.problem import Problem
from navindex.paper.set_cover.membership import (
    LEFT,
    QUERIES,
    SIGN,
    Instance,
    add_edge,
    clear_counts,
    count_listed,
    count_rows,
    count_rows_together,
    find_members,
    largest_bound,
    new_instances,
    next_set,
    start,
)
from navindex.paper.set_cover.oracle import build_oracle
from navindex.paper.set_cover.redundancy import finished_edges
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import PerThread, check_now, spans, thread_map


def greedy(problem: Problem) -> Graph:
    """The reduction to set cover: every degree is within ln n + 1 of the least. O(n³) time and O(n²) memory.

    A source takes the edge that covers most of its uncovered targets, the first of equals, until none is left. It keeps
    a count for every edge, and subtracts the targets that it covers. The first counts read most of the matrix, so a
    batch of sources makes them together.
    """
    oracle = build_oracle(problem)
    n = len(problem.space)
    batch_size = min(config.GREEDY_BATCH, -(-n // config.MIN_GREEDY_BATCHES))
    scratch = PerThread(lambda: new_instances(oracle, batch_size))

    def solve(span: tuple[int, int]) -> list[np.ndarray]:
        all_instances, batch = scratch.value
        instances = all_instances[: span[1] - span[0]]
        for source, instance in enumerate(instances, span[0]):
            start(instance, source)
        rows = sum(map(begin_counting, instances))
        while rows >= config.MIN_USES_OF_SHARED_ROWS * n:
            check_now()
            count_rows_together(oracle.codes.values, batch, np.empty(len(instances), np.int64))
            rows = sum(take_heaviest_sets(instance, 1) for instance in instances)
        for instance in instances:
            check_now()
            take_heaviest_sets(instance, n)
        return [finished_edges(instance, problem.drop_redundant) for instance in instances]

    with progress_bar("covering", n, problem.progress) as advance:
        batches = thread_map(solve, spans(n, batch_size), problem.threads, lambda span: advance(span[1] - span[0]))
    return Graph.from_lists([edges for batch in batches for edges in batch])


@kernel
def begin_counting(instance: Instance) -> int:
    """Start to count all uncovered targets. Returns how many of them stay pending, since they need their rows."""
    clear_counts(instance, 0, len(instance.counts))
    return _make_pending(instance, instance.uncovered, instance.state[LEFT])


@kernel
def take_heaviest_sets(instance: Instance, most: int) -> int:
    """After `begin_counting`, take up to `most` sets. Returns how many targets are then pending.

    To the end of the cover, the counts take at most 2·m queries for each target that was uncovered.
    """
    pending = 0
    while most and instance.state[LEFT]:
        count_rows(instance)
        pending = _take_heaviest_set(instance)
        most -= 1
    return pending


@subroutine
def _take_heaviest_set(instance: Instance) -> int:
    """Take the set with most uncovered targets, and start to update the counts. Returns the targets left pending."""
    sets = len(instance.counts)
    members = 0
    bound = u = -1
    while members != bound:  # A set whose exact count reaches the largest bound is the heaviest.
        u = next_set(instance, bound, u + 1, sets) if u >= 0 else sets
        if u == sets:
            bound = largest_bound(instance, 0, sets)
            u = next_set(instance, bound, 0, sets)
        members = find_members(instance, u)
        instance.ceilings[u] = members
    add_edge(instance, u, members)
    if instance.state[LEFT] < members:  # Counting afresh is less work than subtracting.
        clear_counts(instance, 0, sets)
        return _make_pending(instance, instance.uncovered, instance.state[LEFT])
    instance.state[SIGN] = -1
    return _make_pending(instance, instance.members, members)


@subroutine
def _make_pending(instance: Instance, targets: np.ndarray, count: int) -> int:
    instance.state[QUERIES] += count * len(instance.oracle.codes.values)
    for word in range(len(targets)):
        instance.pending[word] = targets[word]
    return count_listed(instance)
