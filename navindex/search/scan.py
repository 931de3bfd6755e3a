"""Exact search: bounds from the int8 codes rule rows out, and float64 ranks the rest."""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, SUM_ERROR, Int8Codes
from navindex.codes.probes import BIAS, OFFSET, UNIT
from navindex.codes.shortlist import shortlist
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import direct, inline, kernel, subroutine
from navindex.kernels.dot import dot_bytes
from navindex.kernels.pool import EMPTY, LARGEST, TAG_MASK, clamped, clear, insert, key_value, make_key
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import F64x8, I8x64, I32x16, U8x64, less, load, peek, poke, prefetch, splat, store, totals
from navindex.search.hits import (
    Hits,
    Queries,
    clear_hits,
    exact_score,
    load_query,
    offer,
    report,
    reported_value,
    score_bound,
)
from navindex.spaces.embedding import COSINE, IP
from navindex.spaces.points import prefetch_row
from navindex.storage.table import Columns

ALL_ACCEPTED = -1  # What a kernel returns in place of the number of a query that it refuses.


class Scan(NamedTuple):
    """What a scan reads: `rows` of a table, rising."""

    columns: Columns
    codes: Int8Codes
    rows: np.ndarray


@inline
def _pool_value(scan: Scan, queries: Queries, lane: int, score: float) -> float:
    offset = queries.probes.stats[OFFSET, lane]
    return clamped((score - offset) * scan.codes.unit * queries.probes.stats[UNIT, lane])


@inline
def _sums(values: np.ndarray, row: int, signed: np.ndarray) -> object:
    start = row * values.shape[1]
    sums = splat(I32x16, 0)
    for axis in range(0, len(signed), 64):
        sums = dot_bytes(sums, load(U8x64, values, start + axis), load(I8x64, signed, axis))
    return sums


@subroutine
def _bound_rows(scan: Scan, start: int, queries: Queries, lane: int, ceiling: float) -> int:
    """`score_bound` for 64 rows from `start` on, into `queries.bounds`. Returns a mask of those within `ceiling`."""
    codes = scan.codes
    rows = scan.rows
    probes = queries.probes
    last = len(scan.rows) - 1
    values = codes.values
    signed = probes.signed[lane]
    row_stats = codes.stats
    bounds = queries.bounds
    count = min(BLOCK, len(rows) - start)
    # The processor's own prefetcher follows rows that lie close together, and follows them better.
    if peek(rows, start + count - 1) - peek(rows, start) > 2 * count:
        for position in range(start, start + count):
            prefetch_row(values, peek(rows, position))
            prefetch(row_stats, 4 * peek(rows, position))
    for place in range(start, start + count, 4):
        first = _sums(values, peek(rows, place), signed)
        second = _sums(values, peek(rows, min(place + 1, last)), signed)
        third = _sums(values, peek(rows, min(place + 2, last)), signed)
        store(
            bounds, place - start, totals(first, second, third, _sums(values, peek(rows, min(place + 3, last)), signed))
        )
    step = -2 * probes.stats[STEP, lane]
    bias = probes.stats[BIAS, lane]
    offset = probes.stats[OFFSET, lane]
    norm = 2 * probes.stats[NORM, lane]
    error = 2 * probes.stats[ERROR, lane]
    squares = 0.0 if scan.columns.metric == IP else 1 - SUM_ERROR
    constant = squares * probes.stats[SQUARE, lane] + offset
    passed = 0
    for place in range(count):
        stats = 4 * peek(rows, start + place)
        product = (peek(bounds, place) - bias) * step * peek(row_stats, stats + STEP)
        doubt = peek(row_stats, stats + ERROR) * norm + peek(row_stats, stats + NORM) * error
        poke(bounds, place, product + squares * peek(row_stats, stats + SQUARE) + constant - doubt)
    for place in range(0, count, 8):
        passed |= less(splat(F64x8, ceiling), load(F64x8, bounds, place)) << place
    return ~passed & first_lanes(count)


@subroutine
def scan_into(scan: Scan, queries: Queries, lane: int, ceiling: float, hits: Hits) -> None:
    """Offer every row that could be among the hits, given that the k-th score is at most `ceiling`."""
    for start in range(0, len(scan.rows), BLOCK):
        passed = _bound_rows(scan, start, queries, lane, ceiling)
        while passed:
            place = lowest_bit(passed)
            passed &= passed - 1
            if not queries.bounds[place] > ceiling:
                row = scan.rows[start + place]
                offer(hits, exact_score(scan.columns, row, queries, lane), row)
                ceiling = min(ceiling, hits.scores[0])


@subroutine
def _rerank(scan: Scan, queries: Queries, lane: int, pool: np.ndarray, hits: Hits) -> None:
    """Find the hits from a pool of the rows with the lowest bounds."""
    clear_hits(hits)
    if scan.columns.metric == COSINE and queries.norms[lane] == 0:  # Every row ties.
        for row in scan.rows[: len(hits.rows)]:
            offer(hits, 0.0, row)
        return
    for place in range(len(pool)):
        if pool[place] == EMPTY or key_value(pool[place]) > _pool_value(scan, queries, lane, hits.scores[0]):
            return
        if place + 1 < len(pool) and pool[place + 1] != EMPTY:
            prefetch_row(scan.columns.rows, pool[place + 1] & TAG_MASK)
        row = pool[place] & TAG_MASK
        offer(hits, exact_score(scan.columns, row, queries, lane), row)
    if len(pool) < len(scan.rows):  # Rows outside the pool are not ruled out, so look at all of them again.
        ceiling = hits.scores[0]
        clear_hits(hits)
        scan_into(scan, queries, lane, ceiling, hits)


@direct
@kernel
def scan_each(
    scan: Scan, source: np.ndarray, queries: Queries, pool: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer queries one at a time or, with no room in `hits`, only fill the pool. Returns the first refused."""
    lane = 0
    size = len(pool)
    for query in range(len(source)):
        if not load_query(scan.columns, scan.codes, source, query, queries, lane):
            return query
        clear(pool, 0, size)
        ceiling = np.inf
        offset = queries.probes.stats[OFFSET, lane]
        for start in range(0, len(scan.rows) if size else 0, BLOCK):
            passed = _bound_rows(scan, start, queries, lane, ceiling)
            while passed:
                place = lowest_bit(passed)
                passed &= passed - 1
                insert(
                    pool,
                    0,
                    size,
                    make_key(_pool_value(scan, queries, lane, queries.bounds[place]), scan.rows[start + place]),
                )
            cutoff = key_value(pool[size - 1])
            if abs(cutoff) < 0.5 * LARGEST:  # Rounded up, so that no row is left out that the pool would take.
                ceiling = (cutoff + 1e-6 * abs(cutoff) + 1e-36) / (scan.codes.unit * queries.probes.stats[UNIT, lane])
                ceiling += offset + 1e-15 * abs(offset)
        if len(hits.rows):
            _rerank(scan, queries, lane, pool, hits)
            report(scan.columns, hits, queries.norms[lane], values[query], ids[query])
    return ALL_ACCEPTED


def scan_block(
    scan: Scan, source: np.ndarray, queries: Queries, pools: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer up to 64 queries with one pass over the codes. Returns the first that is refused."""
    refused = _load_block(scan, source, queries)
    if refused == ALL_ACCEPTED:
        shortlist(scan.codes, scan.rows, queries.probes, len(source), scan.columns.metric == IP, 1.0, pools)
        _rerank_block(scan, queries, pools, hits, values, ids)
    return refused


def scan_shortlisted(
    scan: Scan, source: np.ndarray, queries: Queries, pools: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> None:
    """Answer valid queries whose pools are filled."""
    _load_block(scan, source, queries)
    _rerank_block(scan, queries, pools, hits, values, ids)


@direct
@kernel
def _load_block(scan: Scan, source: np.ndarray, queries: Queries) -> int:
    for lane in range(len(source)):
        if not load_query(scan.columns, scan.codes, source, lane, queries, lane):
            return lane
    return ALL_ACCEPTED


@direct
@kernel
def _rerank_block(
    scan: Scan, queries: Queries, pools: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> None:
    for lane in range(len(ids)):
        _rerank(scan, queries, lane, pools[lane], hits)
        report(scan.columns, hits, queries.norms[lane], values[lane], ids[lane])


@kernel
def scan_within(
    scan: Scan,
    source: np.ndarray,
    queries: Queries,
    ceiling: float,
    scores: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> int:
    """List the rows whose score for the one valid query in `source` is at most `ceiling`. Returns how many."""
    lane = 0
    count = 0
    load_query(scan.columns, scan.codes, source, lane, queries, lane)
    for row in scan.rows:
        if not score_bound(scan.columns, scan.codes, row, queries, lane)[0] > ceiling:
            scores[count] = exact_score(scan.columns, row, queries, lane)
            rows[count] = row
            values[count] = reported_value(scan.columns.metric, scores[count], queries.norms[lane])
            count += scores[count] <= ceiling
    return count
