"""The rows that the bounds of a block scan leave, and their exact scores.

Each query lists such candidates, and rescores them when its list is full. Its *cutoff* is its k-th best score so far,
on the scale of the bounds: a row whose bound is above the cutoff cannot be a hit.

For a large k most queries want the same rows. Each is then scored at once, while it is in the cache, and goes to
`reservoir.py`.
"""

from typing import NamedTuple

import numpy as np

from navindex.codes.coarse_queries import CoarseQueryCodes
from navindex.codes.int8 import ERROR, padded
from navindex.codes.query_codes import CUTOFF, MAX_WIDE_AXES, OFFSET, UNIT, VALUES
from navindex.kernels.arrays import (
    Float32Array,
    Float32Matrix,
    Float64Array,
    Float64Matrix,
    Int32Matrix,
    Int64Array,
    Int64Matrix,
)
from navindex.kernels.bits import lowest_bit
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, as_cutoff, clamped, clear, insert, key_value, make_key, pool_size
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import peek, poke
from navindex.runtime.memory import aligned_zeros
from navindex.search.config import CANDIDATES_PER_HIT, MAX_CANDIDATES, MAX_SORTED_CANDIDATES, MIN_RESERVOIR_K
from navindex.search.hits import Hits, is_clear_miss, offer
from navindex.search.scan import Scan
from navindex.search.scan.reservoir import Reservoir, append
from navindex.search.scores import Queries, exact_score, score_bound, score_row
from navindex.spaces.embedding import L2
from navindex.storage.table import prefetch_stored

UNDERFLOW = 1e-30  # More than all that underflow can take from a float32 bound.
_CUTOFF_ROUNDING = 1 + 1e-6  # A factor that is larger than two roundings to float32.

# Entries of `Block.counters`.
WASTED_RESCORES = 0  # In this pass: exact scores of rows that a tighter bound could have ruled out.
RECHECKS = 1  # In this pass: pairs that a coarse query left, and that were bounded again with the 8-bit query.
FLOAT_ROWS = 2  # The rows that were left for the float32 pass.


class Block(NamedTuple):
    """Scratch space for the scan of up to 64 queries, one in each lane."""

    scores: Float64Matrix  # (64, k): with `rows`, each query's Hits
    rows: Int64Matrix
    reservoir: Reservoir  # In their place, for a large k.
    candidate_bounds: Float32Matrix  # (64, length of a list)
    candidate_rows: Int32Matrix
    candidate_counts: Int64Array  # (64,)
    pool: Int64Array  # Sorts the best of one list.
    counters: Int64Array
    norms: Float64Array  # (64,): the queries' scaled lengths, wide axes included
    wide_values: Float32Matrix  # (MAX_WIDE_AXES, 64): the queries' scaled values on the wide axes, times -2
    float_queries: Float32Array  # Laid out for `float_tile`.
    float_rows: Float32Matrix  # (6, padded d): centred and scaled
    float_products: Float32Matrix  # (6, 64)
    coarse: CoarseQueryCodes  # The queries, rounded to fewer than 8 bits.
    coarse_errors: Float64Array  # (64,): the scaled distance of each from its query; 0 under inner product

    @classmethod
    def empty(cls, d: int, k: int) -> "Block":
        length = min(CANDIDATES_PER_HIT * (k + 2), MAX_CANDIDATES)
        heap = k if k < MIN_RESERVOIR_K else 0
        return cls(
            np.empty((BLOCK, heap)),
            np.empty((BLOCK, heap), np.int64),
            Reservoir.empty(d, k - heap),
            np.empty((BLOCK, length), np.float32),
            np.empty((BLOCK, length), np.int32),
            np.zeros(BLOCK, np.int64),
            np.empty(min(pool_size(k + k // 4 + 4), MAX_SORTED_CANDIDATES), np.int64),
            np.zeros(3, np.int64),
            np.zeros(BLOCK),
            aligned_zeros((MAX_WIDE_AXES, BLOCK), np.float32),
            aligned_zeros(BLOCK * d, np.float32),
            # An odd number of cache lines keeps the six rows in different sets of the cache.
            aligned_zeros((TILE_ROWS, padded(d) + 16), np.float32),
            aligned_zeros((TILE_ROWS, BLOCK), np.float32),
            CoarseQueryCodes.empty(d),
            np.zeros(BLOCK),
        )


@subroutine
def add_candidate(scan: Scan, queries: Queries, block: Block, row: int, lanes: int) -> None:
    """List a row for each query that has its bit set in `lanes`. Its bounds are in `queries.int8.lanes[VALUES]`."""
    length = block.candidate_rows.shape[1]
    if block.reservoir.k:
        _add_to_reservoir(scan, queries, block, row, lanes)
        return
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        count = peek(block.candidate_counts, lane)
        poke(block.candidate_bounds, lane * length + count, clamped(peek(queries.int8.lanes, VALUES * BLOCK + lane)))
        poke(block.candidate_rows, lane * length + count, row)
        poke(block.candidate_counts, lane, count + 1)
        if count + 1 == length:
            rescore_candidates(scan, queries, lane, block)
            update_coarse_cutoff(queries, lane, block)


@inline
def _add_to_reservoir(scan: Scan, queries: Queries, block: Block, row: int, lanes: int) -> None:
    reservoir = block.reservoir
    is_whole = scan.columns.metric == L2 and scan.codes.stats[row, ERROR] == 0  # Its code may give exact scores.
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        score, is_exact = score_bound(scan.columns, scan.codes, row, queries, lane) if is_whole else (0.0, False)
        if not is_exact:
            score = score_row(scan.columns, np.int64(row), reservoir.vectors, lane, queries.norms[lane], np.int64(-1))
        limit = reservoir.limits[lane]
        block.counters[WASTED_RESCORES] += not append(reservoir, lane, score, row)
        if reservoir.limits[lane] < limit:
            set_cutoff(scan, queries, lane, reservoir.limits[lane])
            update_coarse_cutoff(queries, lane, block)


@subroutine
def rescore_candidates(scan: Scan, queries: Queries, lane: int, block: Block) -> None:
    """Empty one query's list. The lowest bounds go first, because their scores rule most of the others out."""
    bounds = block.candidate_bounds[lane]
    rows = block.candidate_rows[lane]
    cutoffs = queries.int8.lanes[CUTOFF]
    pool = block.pool
    last = len(pool) - 1
    count = block.candidate_counts[lane]
    block.candidate_counts[lane] = 0
    clear(pool, 0, len(pool))
    for place in range(count):
        key = make_key(peek(bounds, place), place)
        if key < peek(pool, last):
            insert(pool, 0, len(pool), key)
    for rank in range(len(pool)):
        if pool[rank] == EMPTY or key_value(pool[rank]) > cutoffs[lane]:
            return
        next_key = pool[rank + 1] if rank < last and pool[rank + 1] != EMPTY else pool[rank]
        _rescore(scan, queries, lane, block, rows[pool[rank] & TAG_MASK], rows[next_key & TAG_MASK])
    # Those that did not fit in the pool, and are still below the cutoff, follow in any order.
    left = 0
    for place in range(count):
        is_left = (make_key(bounds[place], place) > pool[last]) & (bounds[place] <= cutoffs[lane])
        rows[left] = rows[place]
        bounds[left] = bounds[place]
        left += is_left
    for place in range(left):
        if bounds[place] <= cutoffs[lane]:
            _rescore(scan, queries, lane, block, rows[place], rows[min(place + 1, left - 1)])


@inline
def _rescore(scan: Scan, queries: Queries, lane: int, block: Block, row: int, next_row: int) -> None:
    hits = Hits(block.scores[lane], block.rows[lane])
    prefetch_stored(scan.columns, next_row)
    score = exact_score(scan.columns, row, queries, lane)
    if offer(hits, score, row):
        set_cutoff(scan, queries, lane, hits.scores[0])
    else:
        block.counters[WASTED_RESCORES] += is_clear_miss(hits, score)


@inline
def set_cutoff(scan: Scan, queries: Queries, lane: int, score: float) -> None:
    """Rule out the rows that score worse than `score`."""
    stats = queries.int8.stats
    cutoff = (score - stats[OFFSET, lane]) * scan.codes.unit * stats[UNIT, lane]
    queries.int8.lanes[CUTOFF, lane] = as_cutoff(clamped(cutoff))


@inline
def update_coarse_cutoff(queries: Queries, lane: int, block: Block) -> None:
    """By the triangle inequality, a row beyond this cutoff from the coarse query is beyond the query's own."""
    cutoff = queries.int8.lanes[CUTOFF, lane]
    if HAS_SMALL_TILE and block.coarse_errors[lane] > 0:
        cutoff = (np.sqrt(max(np.float64(cutoff), 0.0)) + block.coarse_errors[lane]) ** 2 * _CUTOFF_ROUNDING + UNDERFLOW
    block.coarse.query_codes.lanes[CUTOFF, lane] = cutoff
