"""The steps of the `lazy` method, on any space.

The nodes that cover a target t for a source s are those nearer to t than s is: a prefix of t's neighbours in order of
distance. A hard target is one where that prefix is short. So a list of each target's nearest nodes tells, in linear
memory, which targets are hard for a source and which of all n candidates cover them.
"""

from typing import NamedTuple

import numpy as np

from navindex.graph import Graph
from navindex.kernels.compiler.jit import allocating_kernel, kernel
from navindex.paper.problem import Problem
from navindex.paper.set_cover.greedy import add_element, drop_redundant, greedy_cover
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.distance import between, list_targets

_LIST_LENGTH = 256  # A target with more coverers than this is easy, and is matched against a shortlist.
_FIRST_TARGETS = 192  # The hardest targets that a source starts with: a few hundred nearly decide its cover.
_OWN_NEIGHBORS = 16  # A source's nearest nodes are hard targets too, whatever their own lists say.
_SHORTLIST = 192  # Candidates that the easy targets are matched against.


class NearestLists(NamedTuple):
    """Row t: t and then the nodes nearest to it, with their exact values to t in rising order."""

    nodes: np.ndarray
    values: np.ndarray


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
        values = space.values(nodes, targets[:, None])
        order = np.lexsort((nodes, nodes != targets[:, None], values))
        lists.nodes[targets], lists.values[targets] = (np.take_along_axis(a, order, 1) for a in (nodes, values))

    with progress_bar("finding neighbours", n, problem.progress) as advance:
        for start, stop in spans(n, space.panel_height):
            block = np.arange(start, stop)
            panel = space.estimates(block)
            thread_map(fill, [(block[a:b], panel[a:b]) for a, b in spans(len(block), 16)], problem.threads)
            advance(len(block))
    return lists


def first_hard_targets(nearest: np.ndarray) -> list[np.ndarray]:
    """For each source, the targets in whose lists it comes earliest, and its own nearest nodes."""
    n = len(nearest)
    targets = np.empty((n, _FIRST_TARGETS), np.int32)
    counts = np.zeros(n, np.int64)
    _invert(nearest, targets, counts)
    return [np.union1d(targets[s, : counts[s]], nearest[s, 1:_OWN_NEIGHBORS]) for s in range(n)]


@kernel
def _invert(nodes: np.ndarray, targets: np.ndarray, counts: np.ndarray) -> None:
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
    candidates, sets, weights, scores, limits = _listed_sets(
        problem.space.table, problem.factor, lists, source, targets, edges
    )
    scores[: len(edges)] = np.inf
    shortlist = np.argsort(-scores, kind="stable")[: len(edges) + _SHORTLIST]
    _try_shortlist(problem.space.table, problem.factor, targets, limits, candidates, shortlist, sets)
    return candidates[drop_redundant(sets, greedy_cover(sets, weights))]


@allocating_kernel
def _listed_sets(
    table: np.ndarray, factor: float, lists: NearestLists, source: int, targets: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Candidates (`edges` first), their sets, the targets' weights, each set's weight, and the targets' limits.

    A limit is the value that a coverer must beat, or 0 where the list already holds every coverer.
    """
    n, length = lists.nodes.shape
    slots = np.full(n, -1, np.int32)
    candidates = np.empty(n, np.int32)
    count = 0
    for u in edges:
        slots[u] = count
        candidates[count] = u
        count += 1
    limits = np.zeros(len(targets))
    prefixes = np.zeros(len(targets), np.int64)
    for j, t in enumerate(targets):
        limit = between(table, source, t)
        prefix = 0
        while prefix < length and factor * lists.values[t, prefix] < limit:
            u = lists.nodes[t, prefix]
            if slots[u] < 0:
                slots[u] = count
                candidates[count] = u
                count += 1
            prefix += 1
        limits[j] = limit if prefix == length else 0.0
        prefixes[j] = prefix
    sets = np.zeros((count, (len(targets) + 63) // 64), np.uint64)
    weights = np.zeros(len(targets))
    scores = np.zeros(count)
    for j, t in enumerate(targets):
        weights[j] = 1 / max(prefixes[j], 1)
        for u in lists.nodes[t, : prefixes[j]]:
            slot = int(slots[u])
            add_element(sets, slot, j)
            scores[slot] += weights[j]
    return candidates[:count], sets, weights, scores, limits


@kernel
def _try_shortlist(
    table: np.ndarray,
    factor: float,
    targets: np.ndarray,
    limits: np.ndarray,
    candidates: np.ndarray,
    shortlist: np.ndarray,
    sets: np.ndarray,
) -> None:
    for slot in shortlist:
        for j in range(len(targets)):
            if limits[j] > 0 and factor * between(table, candidates[slot], targets[j]) < limits[j]:
                add_element(sets, slot, j)


def nearest_uncovered(problem: Problem, graph: Graph, sources: np.ndarray, quota: int) -> list[np.ndarray]:
    """For each of `sources`, the nearest `quota` of the targets that `graph` leaves uncovered."""
    table = problem.space.table

    def find(source: int) -> np.ndarray:
        targets, limits = _uncovered(table, problem.factor, source, graph.neighbors(source))
        return targets[np.argsort(limits[targets], kind="stable")[:quota]]

    return problem.for_each(find, sources.tolist(), "sweeping")


@allocating_kernel
def _uncovered(table: np.ndarray, factor: float, source: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets that `edges` leave uncovered, and the value from `source` to every node."""
    limits = np.empty(len(table))
    targets = np.empty(len(table), np.int32)
    left = list_targets(table, source, limits, targets)
    for end in edges:
        before = left
        left = 0
        for t in targets[:before]:
            targets[left] = t
            left += not factor * between(table, end, t) < limits[t]
    return targets[:left], limits
