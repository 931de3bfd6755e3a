"""The steps of the `lazy` method, on any space.

The nodes that cover a target t for a source s are those nearer to t than s is: a prefix of t's neighbours in order of
distance. A hard target is one where that prefix is short. So a list of each target's nearest nodes tells, in linear
memory, which targets are hard for a source and which of all n candidates cover them.
"""

from typing import NamedTuple

import numpy as np

from navindex.graph import Graph
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float64Array, Float64Matrix, Int32Array, Int32Matrix, Int64Array, UInt64Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.paper.problem import Problem
from navindex.paper.set_cover.greedy import add_element, drop_redundant, greedy_cover
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.distance import Table, list_targets, table_distance

_LIST_LENGTH = 256  # A target with more coverers than this is easy, and is matched against a shortlist.
_FIRST_TARGETS = 192  # The hardest targets that a source starts with: a few hundred nearly decide its cover.
_OWN_NEIGHBORS = 16  # A source's nearest nodes are hard targets too, whatever their own lists say.
_SHORTLIST = 192  # Candidates that the easy targets are matched against.


class NearestLists(NamedTuple):
    """Row t: t and then the nodes nearest to it, with their exact values to t in rising order."""

    nodes: Int32Matrix
    values: Float64Matrix


def nearest_lists(problem: Problem) -> NearestLists:
    """Estimates choose the nodes. One that rounding leaves out is a candidate lost, never a wrong edge."""
    space = problem.space
    n = len(problem.space)
    length = min(_LIST_LENGTH, n)
    lists = NearestLists(np.empty((n, length), np.int32), np.empty((n, length)))

    def fill(piece: tuple[np.ndarray, np.ndarray]) -> None:
        targets, estimates = piece
        estimates[np.arange(len(targets)), targets] = -np.inf
        nodes = np.argpartition(estimates, length - 1, axis=1)[:, :length]
        values = space.distances(nodes, targets[:, None])
        order = np.lexsort((nodes, nodes != targets[:, None], values))
        lists.nodes[targets], lists.values[targets] = (np.take_along_axis(a, order, 1) for a in (nodes, values))

    with progress_bar("finding neighbours", n, problem.progress) as advance:
        for start, stop in spans(n, space.batch_size):
            block = np.arange(start, stop)
            panel = space.estimate(block)
            thread_map(fill, [(block[a:b], panel[a:b]) for a, b in spans(len(block), 16)], problem.threads)
            advance(len(block))
    return lists


def first_hard_targets(nearest: np.ndarray) -> Edges:
    """For each source, the targets in whose lists it comes earliest, and its own nearest nodes. Some come twice."""
    n = len(nearest)
    targets = np.empty((n, _FIRST_TARGETS), np.int32)
    counts = np.zeros(n, np.int64)
    _invert(nearest, targets, counts)
    own = nearest[:, 1:_OWN_NEIGHBORS]
    hard = Edges.from_degrees(counts, targets[np.arange(_FIRST_TARGETS) < counts[:, None]])
    return hard.joined(Edges.from_degrees(np.full(n, own.shape[1]), own.ravel()))


@kernel
def _invert(nodes: Int32Matrix, targets: Int32Matrix, counts: Int64Array) -> None:
    for rank in range(1, nodes.shape[1]):
        for t in range(len(nodes)):
            source = nodes[t, rank]
            if counts[source] < targets.shape[1]:
                targets[source, counts[source]] = t
                counts[source] += 1


def cover_hard_targets(
    problem: Problem, lists: NearestLists, source: int, targets: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """A greedy cover of `targets` in which each weighs one over its number of coverers, with no redundant edge.

    A target with more coverers than its list holds is also tried against a shortlist: the source's `edges` so far, and
    the candidates that carry the most weight.
    """
    table = problem.space.table
    slots = np.full(len(lists.nodes), -1, np.int32)
    candidates = np.empty(len(lists.nodes), np.int32)
    slots[edges] = np.arange(len(edges))
    candidates[: len(edges)] = edges
    listed = _Listed(targets, np.zeros(len(targets), np.int64), np.zeros(len(targets)), slots, candidates)
    count = _list_candidates(table, problem.factor, lists, source, len(edges), listed)
    sets = np.zeros((count, (len(targets) + 63) // 64), np.uint64)
    weights = 1 / np.maximum(listed.prefixes, 1)
    scores = np.zeros(count)
    _fill_sets(lists, listed, weights, sets, scores)
    scores[: len(edges)] = np.inf
    shortlist = np.argsort(-scores, kind="stable")[: len(edges) + _SHORTLIST]
    _try_shortlist(table, problem.factor, targets, listed.limits, candidates, shortlist, sets)
    return candidates[drop_redundant(sets, greedy_cover(sets, weights))]


class _Listed(NamedTuple):
    """The coverers of some targets that their lists hold."""

    targets: Int32Array
    prefixes: Int64Array  # For each target, how many of its list cover it.
    limits: Float64Array  # The value that a coverer must beat, or 0 where the list already holds every coverer.
    slots: Int32Array  # For each node, its place among the candidates, or -1.
    candidates: Int32Array


@kernel
def _list_candidates(table: Table, factor: float, lists: NearestLists, source: int, count: int, listed: _Listed) -> int:
    """Add to the `count` candidates that there are. Returns how many that makes."""
    length = lists.nodes.shape[1]
    for j, t in enumerate(listed.targets):
        limit = table_distance(table, source, t)
        prefix = 0
        while prefix < length and factor * lists.values[t, prefix] < limit:
            u = lists.nodes[t, prefix]
            if listed.slots[u] < 0:
                listed.slots[u] = count
                listed.candidates[count] = u
                count += 1
            prefix += 1
        listed.limits[j] = limit if prefix == length else 0.0
        listed.prefixes[j] = prefix
    return count


@kernel
def _fill_sets(
    lists: NearestLists, listed: _Listed, weights: Float64Array, sets: UInt64Matrix, scores: Float64Array
) -> None:
    """Each candidate's set of targets, and its weight."""
    for j, t in enumerate(listed.targets):
        for u in lists.nodes[t, : listed.prefixes[j]]:
            slot = int(listed.slots[u])
            add_element(sets, slot, j)
            scores[slot] += weights[j]


@kernel
def _try_shortlist(
    table: Table,
    factor: float,
    targets: Int32Array,
    limits: Float64Array,
    candidates: Int32Array,
    shortlist: Int64Array,
    sets: UInt64Matrix,
) -> None:
    for slot in shortlist:
        for j in range(len(targets)):
            if limits[j] > 0 and factor * table_distance(table, candidates[slot], targets[j]) < limits[j]:
                add_element(sets, slot, j)


def nearest_uncovered(problem: Problem, graph: Graph, sources: np.ndarray, quota: int) -> list[np.ndarray]:
    """For each of `sources`, the nearest `quota` of the targets that `graph` leaves uncovered."""
    table = problem.space.table

    def find(source: int) -> np.ndarray:
        limits = np.empty(len(table))
        targets = np.empty(len(table), np.int32)
        targets = targets[: _list_uncovered(table, problem.factor, source, graph.neighbors(source), limits, targets)]
        return targets[np.argsort(limits[targets], kind="stable")[:quota]]

    return problem.for_each(find, sources.tolist(), "sweeping")


@kernel
def _list_uncovered(
    table: Table, factor: float, source: int, edges: Int32Array, limits: Float64Array, targets: Int32Array
) -> int:
    """Fill `targets` with those that `edges` leave uncovered, and `limits` from `source`. Returns how many."""
    left = list_targets(table, source, limits, targets)
    for end in edges:
        before = left
        left = 0
        for t in targets[:before]:
            targets[left] = t
            left += not factor * table_distance(table, end, t) < limits[t]
    return left
