"""Edges and entry points that are learned from queries. A walk prefers them to near edges; the proof needs neither.

Near edges join rows that are close to each other. That serves badly where the best rows for a query are not: under
inner product, where long rows win, and for queries unlike the rows.
"""

from typing import NamedTuple

import numpy as np

from navindex.graph.edges import NEAR_WIDTH, Edges, no_near_edges
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import Float32Array, Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.pool import EMPTY, TAG_MASK, clear, insert, make_key
from navindex.runtime.threads import PerThread, spans, thread_map

MOST_LEARNED = 24  # Of a node's 32 edges. The near edges that are left lead to rows that no sample query wanted.
_LEARNED_ENTRIES = 48  # Every query scores them all.
_PLAIN_ENTRIES = 16  # Kept beside them, for queries unlike the sample.
_ENTRY_DEPTH = 20  # An entry point serves a query if it is among so many of its best rows.
_SERVED_WEIGHT = 0.1  # A query that has an entry point counts for this much when the next is chosen.
_HALF_RANK = 10  # A row's claim on a query has halved at this rank.
_MOST_QUERIES_A_NODE = 64  # Those that rank it highest. More change little, and hubs would take most of the time.
# A row's votes are divided by this power of its popularity. At 0 every node links to the same hubs; at 1, to rarities.
_POPULARITY_POWER = 0.6


class Shortcuts(NamedTuple):
    edges: Edges  # For each node, best first.
    entries: np.ndarray  # int32

    @classmethod
    def none(cls, nodes: int) -> "Shortcuts":
        return cls(Edges.none(nodes), np.empty(0, np.int32))

    def routes(self, graph: NodeGraph) -> np.ndarray:
        """The edges that a walk follows: these, and then near edges while there is room."""
        if not len(self.edges.ends):
            return graph.near
        routes = no_near_edges(len(graph.near))
        _merge(self.edges, graph.near, routes)
        return routes

    def entry_points(self, graph: NodeGraph) -> np.ndarray:
        if not len(self.entries):
            return graph.entries
        return np.union1d(self.entries, graph.entries[:: max(len(graph.entries) // _PLAIN_ENTRIES, 1)])

    def shortened(self, most: int) -> "Shortcuts":
        edges = self.edges
        return self._replace(edges=edges.where(np.arange(len(edges.ends)) - edges.starts[edges.sources] < most))

    def renumbered(self, number: np.ndarray, nodes: int) -> "Shortcuts":
        """For a graph of `nodes`, in which node i is now `number[i]`, or is gone if that is -1."""
        sources = number[self.edges.sources]
        ends = number[self.edges.ends]
        kept = (sources >= 0) & (ends >= 0)
        entries = number[self.entries]
        return Shortcuts(Edges.from_pairs(sources[kept], ends[kept], nodes), entries[entries >= 0])


def from_own_answers(answers: np.ndarray) -> Shortcuts:
    """Link each node to its best matches, given those of every node as a query."""
    nodes = len(answers)
    edges = Edges.from_degrees(np.full(nodes, answers.shape[1]), answers.ravel())
    edges = edges.where(edges.ends != edges.sources)
    return Shortcuts(edges, _serving_entries(answers, nodes)).shortened(MOST_LEARNED)


def from_shared_answers(answers: np.ndarray, nodes: int, threads: int) -> Shortcuts:
    """Link the nodes that answer the same queries, given each query's best nodes (the idea of RoarGraph)."""
    answers = np.ascontiguousarray(answers, np.int32)
    claims = (1 / (1 + np.arange(answers.shape[1]) / _HALF_RANK)).astype(np.float32)
    popularity = np.bincount(answers.ravel(), np.tile(claims**2, len(answers)), nodes)
    discounts = (np.maximum(popularity, claims[-1] ** 2) ** -_POPULARITY_POWER).astype(np.float32)
    # For each node, its places in the answers, rank by rank.
    places = Edges.from_pairs(answers.T.ravel(), np.arange(answers.size), nodes)
    chosen = np.full((nodes, MOST_LEARNED), -1, np.int32)
    scratch = PerThread(lambda: (np.zeros(nodes, np.float32), np.empty(MOST_LEARNED, np.int64)))

    def elect(span: tuple[int, int]) -> None:
        votes, pool = scratch.value
        _elect(answers, places, claims, discounts, *span, votes, pool, chosen)

    thread_map(elect, spans(nodes, 1024), threads)
    edges = Edges.from_degrees(np.count_nonzero(chosen >= 0, axis=1), chosen[chosen >= 0])
    return Shortcuts(edges, _serving_entries(answers, nodes))


def _serving_entries(answers: np.ndarray, nodes: int) -> np.ndarray:
    """Greedy set cover of the queries, so that each starts near its hits."""
    answers = answers[:, :_ENTRY_DEPTH]
    depth = answers.shape[1]
    served_by = Edges.from_pairs(answers.ravel(), np.arange(answers.size) // depth, nodes)
    weights = np.ones(len(answers))
    gains = served_by.degrees.astype(np.float64)
    entries = []
    for _ in range(min(_LEARNED_ENTRIES, nodes)):
        entries.append(int(gains.argmax()))
        served = served_by.of(entries[-1])
        np.subtract.at(gains, answers[served].ravel(), np.repeat((1 - _SERVED_WEIGHT) * weights[served], depth))
        weights[served] *= _SERVED_WEIGHT
        gains[entries[-1]] = -np.inf
    return np.array(entries, np.int32)


@kernel
def _elect(
    answers: Int32Matrix,
    places: Edges,
    claims: Float32Array,
    discounts: Float32Array,
    start: int,
    stop: int,
    votes: Float32Array,
    pool: Int64Array,
    chosen: Int32Matrix,
) -> None:
    """The queries that a node answers vote for their other answers, and most for their best."""
    for node in range(start, stop):
        first = places.starts[node]
        voters = places.ends[first : min(places.starts[node + 1], first + _MOST_QUERIES_A_NODE)]
        for place in voters:
            for rank in range(len(claims)):
                votes[answers[place % len(answers), rank]] += claims[place // len(answers)] * claims[rank] ** 2
        votes[node] = 0
        clear(pool, 0, len(pool))
        for place in voters:
            for end in answers[place % len(answers)]:
                key = make_key(-votes[end] * discounts[end], end)
                if votes[end] > 0 and key < pool[len(pool) - 1]:
                    insert(pool, 0, len(pool), key)
                votes[end] = 0
        for slot in range(len(pool)):
            chosen[node, slot] = -1 if pool[slot] == EMPTY else pool[slot] & TAG_MASK


@kernel
def _merge(learned: Edges, near: Int32Matrix, routes: Int32Matrix) -> None:
    for node in range(len(near)):
        first = learned.starts[node]
        count = taken = min(learned.starts[node + 1] - first, NEAR_WIDTH)
        for slot in range(taken):
            routes[node, slot] = learned.ends[first + slot]
        for end in near[node]:
            repeats = 0
            for slot in range(taken):
                repeats += routes[node, slot] == end
            if count < NEAR_WIDTH and end != node and repeats == 0:
                routes[node, count] = end
                count += 1
