"""Shortcuts: edges and entry points that are learned from queries. A walk prefers them; the proof needs none of them.

Near edges join rows that are close to each other. That serves badly where the best rows for a query are not: under
inner product with unequal norms, where long rows win, and for queries unlike the rows, such as those of attention.
On the first, shortcuts raise a walk's recall from 0.965 to 0.996. On the second they make a search 15 times as fast.
"""

from typing import NamedTuple

import numpy as np

from navindex.graph.edges import NEAR_WIDTH, Edges, no_near_edges
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import Float32Array, Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.pool import EMPTY, TAG_MASK, clear, insert, make_key
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.tuning.config import (
    ENTRY_RANK,
    HALF_WEIGHT_RANK,
    LEARNED_ENTRIES,
    MAX_LEARNED_EDGES,
    MAX_VOTING_QUERIES,
    PLAIN_ENTRIES,
    POPULARITY_EXPONENT,
    SERVED_QUERY_WEIGHT,
)


class Shortcuts(NamedTuple):
    edges: Edges  # For each node, best first.
    entries: np.ndarray  # int32

    @classmethod
    def none(cls, nodes: int) -> "Shortcuts":
        return cls(Edges.none(nodes), np.empty(0, np.int32))

    def walk_edges(self, graph: NodeGraph) -> np.ndarray:
        """The edges that a walk follows: these, and then the graph's near edges while there is room."""
        if not len(self.edges.ends):
            return graph.near
        merged = no_near_edges(len(graph.near))
        _merge(self.edges, graph.near, merged)
        return merged

    def walk_entries(self, graph: NodeGraph) -> np.ndarray:
        """The entry points of a walk: these, and a few of the graph's own."""
        if not len(self.entries):
            return graph.entries
        return np.union1d(self.entries, graph.entries[:: max(len(graph.entries) // PLAIN_ENTRIES, 1)])

    def truncate(self, degree: int) -> "Shortcuts":
        """A copy with only each node's best `degree` edges."""
        return self._replace(edges=self.edges.truncated(degree))

    def followed_by(self, other: "Shortcuts") -> "Shortcuts":
        """The entry points of both, and as many of their edges as a walk has room for."""
        edges = no_near_edges(len(self.edges.degrees))
        _merge(self.edges.joined(other.edges), edges.copy(), edges)
        return Shortcuts(Edges.from_near(edges), np.union1d(self.entries, other.entries))

    def renumber(self, number: np.ndarray, nodes: int) -> "Shortcuts":
        """A copy for a graph of `nodes` nodes, in which node i is now `number[i]`, or is gone if that is -1."""
        sources = number[self.edges.sources]
        ends = number[self.edges.ends]
        kept = (sources >= 0) & (ends >= 0)
        entries = number[self.entries]
        return Shortcuts(Edges.from_pairs(sources[kept], ends[kept], nodes), entries[entries >= 0])


def link_to_own_answers(answers: np.ndarray) -> Shortcuts:
    """Link each node to its best matches. Row i of `answers` has the best nodes for node i as a query."""
    nodes = len(answers)
    edges = Edges.from_degrees(np.full(nodes, answers.shape[1]), answers.ravel())
    edges = edges.where(edges.ends != edges.sources)
    return Shortcuts(edges, _choose_entries(answers, nodes)).truncate(MAX_LEARNED_EDGES)


def link_shared_answers(answers: np.ndarray, nodes: int, threads: int) -> Shortcuts:
    """Link the nodes that answer the same queries (the idea of RoarGraph). `answers` has each query's best nodes."""
    answers = np.ascontiguousarray(answers, np.int32)
    rank_weights = (1 / (1 + np.arange(answers.shape[1]) / HALF_WEIGHT_RANK)).astype(np.float32)
    popularity = np.bincount(answers.ravel(), np.tile(rank_weights**2, len(answers)), nodes)
    discounts = (np.maximum(popularity, rank_weights[-1] ** 2) ** -POPULARITY_EXPONENT).astype(np.float32)
    # For each node, where it occurs in `answers`, as rank × queries + query. The best ranks come first.
    occurrences = Edges.from_pairs(answers.T.ravel(), np.arange(answers.size), nodes)
    chosen = np.full((nodes, MAX_LEARNED_EDGES), -1, np.int32)
    scratch = PerThread(lambda: (np.zeros(nodes, np.float32), np.empty(MAX_LEARNED_EDGES, np.int64)))

    def vote(span: tuple[int, int]) -> None:
        votes, pool = scratch.value
        _vote(answers, occurrences, rank_weights, discounts, *span, votes, pool, chosen)

    thread_map(vote, spans(nodes, 1024), threads)
    edges = Edges.from_degrees(np.count_nonzero(chosen >= 0, axis=1), chosen[chosen >= 0])
    return Shortcuts(edges, _choose_entries(answers, nodes))


def _choose_entries(answers: np.ndarray, nodes: int) -> np.ndarray:
    """Greedy set cover of the queries by nodes among their answers, so that each query starts near its hits."""
    answers = answers[:, :ENTRY_RANK]
    k = answers.shape[1]
    queries_of = Edges.from_pairs(answers.ravel(), np.arange(answers.size) // k, nodes)
    weights = np.ones(len(answers))
    gains = queries_of.degrees.astype(np.float64)
    entries = []
    for _ in range(min(LEARNED_ENTRIES, nodes)):
        entries.append(int(gains.argmax()))
        served = queries_of.of(entries[-1])
        np.subtract.at(gains, answers[served].ravel(), np.repeat((1 - SERVED_QUERY_WEIGHT) * weights[served], k))
        weights[served] *= SERVED_QUERY_WEIGHT
        gains[entries[-1]] = -np.inf
    return np.array(entries, np.int32)


@kernel
def _vote(
    answers: Int32Matrix,
    occurrences: Edges,
    rank_weights: Float32Array,
    discounts: Float32Array,
    start: int,
    stop: int,
    votes: Float32Array,
    pool: Int64Array,
    chosen: Int32Matrix,
) -> None:
    """Choose each node's edges. The queries that it answers vote for their other answers, and most for their best."""
    queries = len(answers)
    for node in range(start, stop):
        first = occurrences.starts[node]
        voters = occurrences.ends[first : min(occurrences.starts[node + 1], first + MAX_VOTING_QUERIES)]
        for voter in voters:
            for rank in range(len(rank_weights)):
                votes[answers[voter % queries, rank]] += rank_weights[voter // queries] * rank_weights[rank] ** 2
        votes[node] = 0
        clear(pool, 0, len(pool))
        for voter in voters:
            for end in answers[voter % queries]:
                key = make_key(-votes[end] * discounts[end], end)
                if votes[end] > 0 and key < pool[len(pool) - 1]:
                    insert(pool, 0, len(pool), key)
                votes[end] = 0
        for slot in range(len(pool)):
            chosen[node, slot] = -1 if pool[slot] == EMPTY else pool[slot] & TAG_MASK


@kernel
def _merge(learned: Edges, near: Int32Matrix, merged: Int32Matrix) -> None:
    """Near edges go in longest first, since the learned ones serve a node's own neighbourhood already."""
    for node in range(len(near)):
        first = learned.starts[node]
        degree = learned.starts[node + 1] - first
        count = 0
        for position in range(degree + NEAR_WIDTH):
            end = (
                learned.ends[first + position] if position < degree else near[node, degree - position + NEAR_WIDTH - 1]
            )
            repeats = 0
            for slot in range(count):
                repeats += merged[node, slot] == end
            if count < NEAR_WIDTH and end != node and repeats == 0:
                merged[node, count] = end
                count += 1
