"""A query's exact score for a stored row, and a cheap lower bound on it. Walks and scans both end with these.

A score is the squared distance (between unit vectors under cosine), or -2 times the inner product, in float64. A lower
score is better under every metric.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, Int8Codes, padded
from navindex.codes.query_codes import OFFSET, QueryCodes, estimate, quantise_into_lane
from navindex.kernels.arrays import Float32Array, Float64Array, Float64Matrix
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import F64x8, load, store
from navindex.runtime.memory import aligned_zeros
from navindex.spaces.embedding import COSINE, IP, L2
from navindex.spaces.points import inner_product, squared_distance
from navindex.storage.planes import is_rounded, rounded_sum
from navindex.storage.table import Columns, admit_vector

ORTHOGONAL = 2.0  # The score of a cosine of 0.
ALL_VALID = -1  # What a kernel returns if it met no invalid query. Otherwise it returns that query's number.


class Queries(NamedTuple):
    """Scratch space for up to 64 queries. A query's slot is its *lane*; code for one query at a time uses lane 0."""

    vectors: Float64Matrix  # (64, d): float32 values held as float64, and normalised under cosine
    norms: Float64Array  # Of the queries as they were given.
    int8: QueryCodes  # The queries, quantised for products with the rows' int8 codes.
    bounds: Float64Array  # Lower bounds on the scores of up to 64 rows, for one query.
    floats: Float32Array  # One query, padded with zeros.

    @classmethod
    def empty(cls, d: int) -> "Queries":
        return cls(
            aligned_zeros((BLOCK, d), np.float64),
            np.zeros(BLOCK),
            QueryCodes.empty(d),
            aligned_zeros(BLOCK, np.float64),
            aligned_zeros(padded(d), np.float32),
        )


@inline
def load_query(columns: Columns, raw_queries: np.ndarray, query: int, queries: Queries, lane: int) -> bool:
    """Copy `raw_queries[query]` to a lane. Returns False if it is invalid: not finite, or of too large a norm."""
    vectors = queries.vectors
    d = raw_queries.shape[1]
    for axis in range(0, d - 7, 8):
        store(vectors, lane * d + axis, load(F64x8, raw_queries, query * d + axis))
    for axis in range(d & ~7, d):
        vectors[lane, axis] = raw_queries[query, axis]
    queries.norms[lane] = admit_vector(queries.vectors, lane, columns.metric)
    return not math.isnan(queries.norms[lane])


@subroutine
def load_and_quantise_query(
    columns: Columns, codes: Int8Codes, raw_queries: np.ndarray, query: int, queries: Queries, lane: int
) -> bool:
    """`load_query`, and fill the lane of `queries.int8` too."""
    if not load_query(columns, raw_queries, query, queries, lane):
        return False
    quantise_into_lane(codes, queries.vectors, lane, columns.metric == IP, queries.int8, lane)
    return True


@inline
def is_zero_under_cosine(columns: Columns, queries: Queries, lane: int) -> bool:
    """Whether every row ties for this query."""
    return columns.metric == COSINE and queries.norms[lane] == 0


@inline
def exact_score(columns: Columns, row: int, queries: Queries, lane: int, upcoming: int = -1) -> float:
    """Meanwhile it prefetches the row `upcoming`, if one is given and rows are not rounded."""
    return score_row(columns, np.int64(row), queries.vectors, np.int64(lane), queries.norms[lane], np.int64(upcoming))


@subroutine
def score_row(columns: Columns, row: Any, vectors: np.ndarray, lane: Any, norm: float, upcoming: Any) -> float:
    """`exact_score` for the query `vectors[lane]`, which had this `norm`. Float32 `vectors` give the same result."""
    if is_rounded(columns.planes):
        score = _score_rounded_row(columns, row, vectors, lane)
    elif columns.metric == IP:
        return -2 * inner_product(columns.rows, row, vectors, lane, upcoming)
    else:
        score = squared_distance(columns.rows, row, vectors, lane, upcoming)
    # A zero vector is stored at the origin, at distance 1 from every unit row, but counts as orthogonal to them.
    if columns.metric == COSINE and abs(score - 1) < 1e-3 and (norm == 0 or columns.norms[row] == 0):
        return ORTHOGONAL
    return score


@subroutine
def _score_rounded_row(columns: Columns, row: int, vectors: np.ndarray, lane: int) -> float:
    if columns.metric == IP:
        return -2 * rounded_sum(columns.planes, row, vectors, lane, True)
    return rounded_sum(columns.planes, row, vectors, lane, False)


@inline
def score_bound(columns: Columns, codes: Int8Codes, row: int, queries: Queries, lane: int) -> tuple[float, bool]:
    """A lower bound on the row's score, from its int8 code, and whether the bound is the exact score."""
    value, error = estimate(codes, row, queries.int8, lane, columns.metric == IP)
    is_exact = columns.metric == L2 and codes.stats[row, ERROR] + queries.int8.stats[ERROR, lane] == 0
    return value - error + queries.int8.stats[OFFSET, lane], is_exact
