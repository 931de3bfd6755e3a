"""Plain greedy and beam search of a graph alone, with a count of the distances that each would compute.

Every graph of a dataset is searched with the same queries, so all their distances are computed once, in float64, and
the searches look them up. The searches are those of `navindex.greedy_search` and `navindex.beam_search`, compiled.
"""

import numpy as np

from navindex.graph import Graph
from navindex.kernels.arrays import BoolArray, Float64Matrix, Int32Array, Int64Array, Int64Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.runtime.threads import spans
from navindex_eval.recall import pair_distances

_BLOCK_ROWS = 8192  # Enough for the matrix product to run at full speed.


class GraphSearch:
    """Searches any graph of `rows` for `queries`, under Euclidean distance, from the row nearest the rows' mean."""

    def __init__(self, rows: np.ndarray, queries: np.ndarray) -> None:
        self._rows = rows
        self._queries = queries
        mean = rows.mean(axis=0, dtype=np.float64)
        # Far from the origin, the product would lose the differences between rows. A row as the centre keeps whole
        # numbers whole, and so keeps their ties.
        self.start = int(np.argmin(self._distances_to(mean[None], np.zeros(len(rows), int), np.arange(len(rows)))))
        centre = rows[self.start].astype(np.float64)
        centred_queries = queries - centre
        self._scores = np.empty((len(queries), len(rows)))  # They rank a query's rows as their distances do.
        for first, last in spans(len(rows), _BLOCK_ROWS):
            block = rows[first:last] - centre
            self._scores[:, first:last] = 0.5 * np.einsum("ij,ij->i", block, block) - centred_queries @ block.T
        self._least = self._distances_to(queries, np.arange(len(queries)), self._scores.argmin(axis=1))

    def _distances_to(self, points: np.ndarray, asked: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return pair_distances(self._rows, points, asked, ids, "l2")

    def search(self, graph: Graph, k: int, beam: int) -> tuple[np.ndarray, float]:
        """Each query's `k` hits, with -1 for a missing one, and the mean number of rows whose distance it took."""
        kept = np.full((len(self._queries), max(beam, k)), -1, np.int64)
        last_seen_by = np.full(len(graph), -1, np.int32)
        is_expanded = np.empty(len(graph), bool)
        count = _search(graph.indptr, graph.indices, self._scores, self.start, kept, last_seen_by, is_expanded)
        return kept[:, :k], count / len(self._queries)

    def worst_dead_ends(self, graph: Graph) -> np.ndarray:
        """For each query, the farthest row at which a greedy search can end, whichever row it starts from."""
        ends = np.empty(len(self._queries), np.int64)
        _find_worst_dead_ends(graph.indptr, graph.indices, self._scores, ends)
        return ends

    def worst_ratio(self, answers: np.ndarray) -> float | None:
        """The largest distance of an answer over that of the query's nearest row. A stored query has no ratio."""
        asked = np.flatnonzero(self._least > 0)
        ratios = self._distances_to(self._queries, asked, answers[asked]) / self._least[asked]
        return float(ratios.max()) if len(asked) else None


@kernel
def _search(
    indptr: Int64Array,
    indices: Int32Array,
    scores: Float64Matrix,
    start: int,
    kept: Int64Matrix,
    last_seen_by: Int32Array,
    is_expanded: BoolArray,
) -> int:
    """Fill each row of `kept` with the best rows seen, nearest first. Returns the rows seen by all queries."""
    width = kept.shape[1]
    seen = 0
    for query in range(len(scores)):
        score = scores[query]
        beam = kept[query]
        beam[0] = start
        size = 1
        last_seen_by[start] = query
        is_expanded[start] = False
        seen += 1
        position = 0  # Every row before it in the beam has been expanded.
        while position < size:
            node = beam[position]
            position += 1
            if is_expanded[node]:
                continue
            is_expanded[node] = True
            for neighbor in indices[indptr[node] : indptr[node + 1]]:
                if last_seen_by[neighbor] == query:
                    continue
                last_seen_by[neighbor] = query
                seen += 1
                if size == width and score[neighbor] >= score[beam[size - 1]]:
                    continue
                size = min(size + 1, width)
                place = size - 1
                while place > 0 and score[beam[place - 1]] > score[neighbor]:
                    beam[place] = beam[place - 1]
                    place -= 1
                beam[place] = neighbor
                is_expanded[neighbor] = False
                position = min(position, place)
    return seen


@kernel
def _find_worst_dead_ends(indptr: Int64Array, indices: Int32Array, scores: Float64Matrix, ends: Int64Array) -> None:
    for query in range(len(scores)):
        score = scores[query]
        worst = -np.inf
        for node in range(len(score)):
            if score[node] > worst:
                edge = indptr[node]
                while edge < indptr[node + 1] and score[indices[edge]] >= score[node]:
                    edge += 1
                if edge == indptr[node + 1]:
                    worst = score[node]
                    ends[query] = node
