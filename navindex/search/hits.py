"""A query, its exact scores, and the best rows so far. A lower score is better, and ties go to the earlier row.

The score is the squared distance (between unit rows under cosine), or -2 times the inner product.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, Int8Codes, padded
from navindex.codes.probes import OFFSET, Probes, estimate, probe_query
from navindex.kernels.arrays import Float32Array, Float64Array, Float64Matrix, Int64Array
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import F64x8, load, store
from navindex.runtime.memory import aligned_zeros
from navindex.spaces.embedding import COSINE, IP, L2
from navindex.spaces.points import inner_product, squared_distance
from navindex.storage.planes import is_rounded, rounded_sum
from navindex.storage.table import Columns, admit_vector

FLOAT32_MAX = float(np.finfo(np.float32).max)
NO_ROW = np.iinfo(np.int32).max
_MOST_SORTED = 32  # Hits arrive nearly in order, so shifting a few beats a heap's unpredictable branches.
ORTHOGONAL = 2.0  # The score of a cosine of 0.


class Queries(NamedTuple):
    """Up to 64 queries in stored form, one in each lane."""

    vectors: Float64Matrix  # (64, d): float32 values, held as float64
    norms: Float64Array
    probes: Probes
    bounds: Float64Array  # Of up to 64 rows, for one query.
    floats: Float32Array  # One query, padded with zeros.

    @classmethod
    def empty(cls, d: int) -> "Queries":
        return cls(
            aligned_zeros((BLOCK, d), np.float64),
            np.zeros(BLOCK),
            Probes.empty(d),
            aligned_zeros(BLOCK, np.float64),
            aligned_zeros(padded(d), np.float32),
        )


class Hits(NamedTuple):
    """A max-heap of the k best (score, row) pairs. An empty place is (inf, NO_ROW). A small one is kept sorted."""

    scores: Float64Array
    rows: Int64Array

    @classmethod
    def empty(cls, k: int) -> "Hits":
        return cls(np.empty(k), np.empty(k, np.int64))


@inline
def admit_query(columns: Columns, source: np.ndarray, row: int, queries: Queries, lane: int) -> bool:
    """Copy `source[row]` to a lane, in stored form. False if it is not finite, or too long."""
    vectors = queries.vectors
    d = source.shape[1]
    for axis in range(0, d - 7, 8):
        store(vectors, lane * d + axis, load(F64x8, source, row * d + axis))
    for axis in range(d & ~7, d):
        vectors[lane, axis] = source[row, axis]
    queries.norms[lane] = admit_vector(queries.vectors, lane, columns.metric)
    return not math.isnan(queries.norms[lane])


@subroutine
def load_query(columns: Columns, codes: Int8Codes, source: np.ndarray, row: int, queries: Queries, lane: int) -> bool:
    """`admit_query`, and ready it for the int8 codes."""
    if not admit_query(columns, source, row, queries, lane):
        return False
    probe_query(codes, queries.vectors, lane, columns.metric == IP, queries.probes, lane)
    return True


@subroutine
def _rounded_score(columns: Columns, row: int, queries: Queries, lane: int) -> float:
    if columns.metric == IP:
        return -2 * rounded_sum(columns.planes, row, queries.vectors, lane, True)
    return rounded_sum(columns.planes, row, queries.vectors, lane, False)


@inline
def exact_score(columns: Columns, row: int, queries: Queries, lane: int) -> float:
    return exact_score_before(columns, np.int64(row), queries, np.int64(lane), np.int64(row))


@subroutine
def exact_score_before(columns: Columns, row: Any, queries: Queries, lane: Any, upcoming: Any) -> float:
    """Meanwhile it asks for the `upcoming` row, if that is of floats."""
    if is_rounded(columns.planes):
        score = _rounded_score(columns, row, queries, lane)
    elif columns.metric == IP:
        return -2 * inner_product(columns.rows, row, queries.vectors, lane, upcoming)
    else:
        score = squared_distance(columns.rows, row, queries.vectors, lane, upcoming)
    # A zero vector is stored at the origin, at distance 1 from every unit row, but counts as orthogonal to them.
    if columns.metric == COSINE and abs(score - 1) < 1e-3 and (queries.norms[lane] == 0 or columns.norms[row] == 0):
        return ORTHOGONAL
    return score


@inline
def score_bound(columns: Columns, codes: Int8Codes, row: int, queries: Queries, lane: int) -> tuple[float, bool]:
    """A score that the row cannot beat, from its code, and whether that is its exact score."""
    value, error = estimate(codes, row, queries.probes, lane, columns.metric == IP)
    is_exact = columns.metric == L2 and codes.stats[row, ERROR] + queries.probes.stats[ERROR, lane] == 0
    return value - error + queries.probes.stats[OFFSET, lane], is_exact


@inline
def clear_hits(hits: Hits) -> None:
    for place in range(len(hits.scores)):
        hits.scores[place] = np.inf
        hits.rows[place] = NO_ROW


@inline
def _is_after(score: float, row: int, other_score: float, other_row: int) -> bool:
    return (score > other_score) | ((score == other_score) & (row > other_row))


@subroutine
def _sink(hits: Hits, size: int, score: float, row: int) -> None:
    """Replace the worst of the first `size` hits."""
    scores = hits.scores
    rows = hits.rows
    place = 0
    if len(scores) <= _MOST_SORTED:
        while place + 1 < size and _is_after(scores[place + 1], rows[place + 1], score, row):
            scores[place] = scores[place + 1]
            rows[place] = rows[place + 1]
            place = place + 1
    while len(scores) > _MOST_SORTED and 2 * place + 1 < size:
        child = 2 * place + 1
        other = min(child + 1, size - 1)
        child += _is_after(scores[other], rows[other], scores[child], rows[child])
        if not _is_after(scores[child], rows[child], score, row):
            break
        scores[place] = scores[child]
        rows[place] = rows[child]
        place = child
    scores[place] = score
    rows[place] = row


@inline
def offer(hits: Hits, score: float, row: int) -> bool:
    """Keep the row if it is among the k best so far."""
    if not _is_after(hits.scores[0], hits.rows[0], score, row):
        return False
    _sink(hits, len(hits.scores), score, row)
    return True


@inline
def is_zero_under_cosine(columns: Columns, queries: Queries, lane: int) -> bool:
    """Whether every row ties for this query."""
    return columns.metric == COSINE and queries.norms[lane] == 0


@inline
def reported_value(metric: int, score: float, query_norm: float) -> float:
    """A score as FAISS gives it: a squared distance or a similarity."""
    if metric == L2:
        return score
    if metric == IP:
        return 0.0 - score / 2
    return 1 - score / 2 if query_norm > 0 else 0.0


@subroutine
def report(columns: Columns, hits: Hits, query_norm: float, values: np.ndarray, ids: np.ndarray) -> None:
    """Empty the heap into one query's results, best first, with FAISS's padding after them."""
    size = len(hits.scores)
    for place in range(len(ids) - 1, -1, -1):
        values[place] = FLOAT32_MAX if columns.metric == L2 else -FLOAT32_MAX
        ids[place] = -1
        if place < size:
            worst = size - 1 - place if size <= _MOST_SORTED else 0
            if hits.rows[worst] != NO_ROW:
                values[place] = reported_value(columns.metric, hits.scores[worst], query_norm)
                ids[place] = columns.ids[hits.rows[worst]]
            if size > _MOST_SORTED:
                _sink(hits, place, hits.scores[place], hits.rows[place])
