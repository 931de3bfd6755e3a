"""The steps of the `lazy` method on exact distances, for any space.

The nodes that cover a target t for a source s are those nearer to t than s is: a prefix of t's neighbours in order of
distance. A hard target is one where that prefix is short. So a list of each target's nearest nodes tells, in linear
memory, which targets are hard for a source and which of all n candidates cover them.
"""

from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.graph import Graph
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float64Array, Float64Matrix, Int32Array, Int32Matrix, Int64Array, UInt64Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.paper.problem import Problem
from navindex.paper.set_cover.greedy import add_element, drop_redundant, greedy_cover
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.distance import Table, list_targets, table_distance


class NearestLists(NamedTuple):
    """Row t: t and then the nodes nearest to it, with their exact distances to t in rising order."""

    nodes: Int32Matrix
    distances: Float64Matrix


def find_nearest_lists(problem: Problem) -> NearestLists:
    """Find each node's nearest nodes by estimates. One that rounding leaves out costs a candidate, and no more."""
    space = problem.space
    n = len(problem.space)
    length = min(config.LAZY_NEIGHBORS, n)
    lists = NearestLists(np.empty((n, length), np.int32), np.empty((n, length)))

    def fill(piece: tuple[np.ndarray, np.ndarray]) -> None:
        targets, estimates = piece
        estimates[np.arange(len(targets)), targets] = -np.inf
        nodes = np.argpartition(estimates, length - 1, axis=1)[:, :length]
        distances = space.distances(nodes, targets[:, None])
        order = np.lexsort((nodes, nodes != targets[:, None], distances))
        lists.nodes[targets], lists.distances[targets] = (np.take_along_axis(a, order, 1) for a in (nodes, distances))

    with progress_bar("finding neighbours", n, problem.progress) as advance:
        for start, stop in spans(n, space.batch_size):
            batch = np.arange(start, stop)
            batch_estimates = space.estimate(batch, problem.threads)
            thread_map(fill, [(batch[a:b], batch_estimates[a:b]) for a, b in spans(len(batch), 16)], problem.threads)
            advance(len(batch))
    return lists


def first_hard_targets(nearest: np.ndarray) -> Edges:
    """List for each source the targets in whose lists it comes earliest, and its own nearest nodes. Some come twice."""
    n = len(nearest)
    targets = np.empty((n, config.LAZY_FIRST_TARGETS), np.int32)
    counts = np.zeros(n, np.int64)
    _invert_lists(nearest, targets, counts)
    own = nearest[:, 1 : config.LAZY_OWN_NEIGHBORS]
    hard = Edges.from_degrees(counts, targets[np.arange(config.LAZY_FIRST_TARGETS) < counts[:, None]])
    return hard.joined(Edges.from_degrees(np.full(n, own.shape[1]), own.ravel()))


@kernel
def _invert_lists(nodes: Int32Matrix, targets: Int32Matrix, counts: Int64Array) -> None:
    for rank in range(1, nodes.shape[1]):
        for t in range(len(nodes)):
            source = nodes[t, rank]
            if counts[source] < targets.shape[1]:
                targets[source, counts[source]] = t
                counts[source] += 1


def cover_hard_targets(
    problem: Problem, lists: NearestLists, source: int, targets: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Cover `targets` by weighted greedy set cover, and drop the redundant edges.

    A target weighs one over the number of nodes that cover it. If its whole list covers it, other nodes may too, so it
    is also tested against a shortlist: the source's `edges` so far, and the candidates that carry the most weight.
    """
    table = problem.space.table
    slots = np.full(len(lists.nodes), -1, np.int32)
    candidates = np.empty(len(lists.nodes), np.int32)
    slots[edges] = np.arange(len(edges))
    candidates[: len(edges)] = edges
    found = _Candidates(targets, np.zeros(len(targets), np.int64), np.zeros(len(targets)), slots, candidates)
    count = _list_candidates(table, problem.cover_factor, lists, source, len(edges), found)
    sets = np.zeros((count, (len(targets) + 63) // 64), np.uint64)
    weights = 1 / np.maximum(found.prefixes, 1)
    scores = np.zeros(count)
    _fill_sets(lists, found, weights, sets, scores)
    scores[: len(edges)] = np.inf
    shortlist = np.argsort(-scores, kind="stable")[: len(edges) + config.LAZY_SHORTLIST]
    _try_shortlist(table, problem.cover_factor, targets, found.limits, candidates, shortlist, sets)
    return candidates[drop_redundant(sets, greedy_cover(sets, weights))]


class _Candidates(NamedTuple):
    """The nodes that cover some of one source's targets, as far as the targets' lists show."""

    targets: Int32Array
    prefixes: Int64Array  # For each target, how many nodes at the start of its list cover it.
    limits: Float64Array  # The source's distance to each target, or 0 if no node outside its list can cover it.
    slots: Int32Array  # For each node, its position among the candidates, or -1.
    candidates: Int32Array


@kernel
def _list_candidates(
    table: Table, cover_factor: float, lists: NearestLists, source: int, count: int, found: _Candidates
) -> int:
    """Append the nodes that cover a target to the `count` candidates so far. Returns the new count."""
    length = lists.nodes.shape[1]
    for j, t in enumerate(found.targets):
        limit = table_distance(table, source, t)
        prefix = 0
        while prefix < length and cover_factor * lists.distances[t, prefix] < limit:
            u = lists.nodes[t, prefix]
            if found.slots[u] < 0:
                found.slots[u] = count
                found.candidates[count] = u
                count += 1
            prefix += 1
        found.limits[j] = limit if prefix == length else 0.0
        found.prefixes[j] = prefix
    return count


@kernel
def _fill_sets(
    lists: NearestLists, found: _Candidates, weights: Float64Array, sets: UInt64Matrix, scores: Float64Array
) -> None:
    """Fill in each candidate's bitset of targets, and their total weight."""
    for j, t in enumerate(found.targets):
        for u in lists.nodes[t, : found.prefixes[j]]:
            slot = int(found.slots[u])
            add_element(sets, slot, j)
            scores[slot] += weights[j]


@kernel
def _try_shortlist(
    table: Table,
    cover_factor: float,
    targets: Int32Array,
    limits: Float64Array,
    candidates: Int32Array,
    shortlist: Int64Array,
    sets: UInt64Matrix,
) -> None:
    for slot in shortlist:
        for j in range(len(targets)):
            if limits[j] > 0 and cover_factor * table_distance(table, candidates[slot], targets[j]) < limits[j]:
                add_element(sets, slot, j)


def find_nearest_uncovered(problem: Problem, graph: Graph, sources: list[int], quota: int) -> list[np.ndarray]:
    """For each of `sources`, find the nearest `quota` of the targets that `graph` leaves uncovered."""
    table = problem.space.table

    def find(source: int) -> np.ndarray:
        limits = np.empty(len(table))
        targets = np.empty(len(table), np.int32)
        targets = targets[
            : _list_uncovered(table, problem.cover_factor, source, graph.neighbors(source), limits, targets)
        ]
        return targets[np.argsort(limits[targets], kind="stable")[:quota]]

    return problem.for_each(find, sources, "sweeping")


@kernel
def _list_uncovered(
    table: Table, cover_factor: float, source: int, edges: Int32Array, limits: Float64Array, targets: Int32Array
) -> int:
    """Fill `targets` with those that `edges` leave uncovered, and `limits` with distances. Returns their count."""
    left = list_targets(table, source, limits, targets)
    for neighbor in edges:
        before = left
        left = 0
        for t in targets[:before]:
            targets[left] = t
            left += not cover_factor * table_distance(table, neighbor, t) < limits[t]
    return left
