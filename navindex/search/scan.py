"""Exact search: bounds from the byte codes rule rows out, and float64 ranks the rest."""

from typing import NamedTuple

import numpy as np

from navindex.codes.bytes import ByteCodes
from navindex.codes.probes import OFFSET, UNIT
from navindex.codes.shortlist import shortlist
from navindex.runtime.jit import inline, kernel, subroutine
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
from navindex.simd.pool import EMPTY, TAG_MASK, clamped, clear, insert, key_value, make_key
from navindex.spaces.points import prefetch_row
from navindex.storage.table import COSINE, IP, Columns

ALL_ACCEPTED = -1  # What a kernel returns in place of the number of a query that it refuses.


class Scan(NamedTuple):
    """What a scan reads: `rows` of a table, rising."""

    columns: Columns
    codes: ByteCodes
    rows: np.ndarray


@inline
def _pool_value(scan: Scan, queries: Queries, lane: int, score: float) -> float:
    offset = queries.probes.stats[OFFSET, lane]
    return clamped((score - offset) * scan.codes.unit * queries.probes.stats[UNIT, lane])


@subroutine
def scan_into(scan: Scan, queries: Queries, lane: int, ceiling: float, hits: Hits) -> None:
    """Offer every row that could be among the hits, given that the k-th score is at most `ceiling`."""
    for position in range(len(scan.rows)):
        row = scan.rows[position]
        prefetch_row(scan.codes.values, scan.rows[min(position + 8, len(scan.rows) - 1)])
        score, is_exact = score_bound(scan.columns, scan.codes, row, queries, lane)
        if not score > ceiling:
            offer(hits, score if is_exact else exact_score(scan.columns, np.int64(row), queries, lane), row)
            ceiling = min(ceiling, hits.scores[0])


@subroutine
def _rank(scan: Scan, queries: Queries, lane: int, pool: np.ndarray, hits: Hits) -> None:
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


@kernel
def scan_each(
    scan: Scan, source: np.ndarray, queries: Queries, pool: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer queries one at a time. Returns the first that is refused."""
    lane, size = np.int64(0), len(pool)
    for query in range(len(source)):
        if not load_query(scan.columns, scan.codes, source, query, queries, lane):
            return query
        clear(pool, 0, size)
        cutoff = np.inf
        for position in range(len(scan.rows) if size else 0):
            row = scan.rows[position]
            prefetch_row(scan.codes.values, scan.rows[min(position + 8, len(scan.rows) - 1)])
            value = _pool_value(scan, queries, lane, score_bound(scan.columns, scan.codes, row, queries, lane)[0])
            if value < cutoff:
                insert(pool, 0, size, make_key(value, row))
                cutoff = key_value(pool[size - 1])
        _rank(scan, queries, lane, pool, hits)
        report(scan.columns, hits, queries.norms[lane], values[query], ids[query])
    return ALL_ACCEPTED


def scan_block(
    scan: Scan, source: np.ndarray, queries: Queries, pools: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer up to 64 queries with one pass over the codes. Returns the first that is refused."""
    refused = _load_block(scan, source, queries)
    if refused == ALL_ACCEPTED:
        shortlist(scan.codes, scan.rows, queries.probes, len(source), scan.columns.metric == IP, 1.0, pools)
        _rank_block(scan, queries, pools, hits, values, ids)
    return refused


@kernel
def _load_block(scan: Scan, source: np.ndarray, queries: Queries) -> int:
    for lane in range(len(source)):
        if not load_query(scan.columns, scan.codes, source, lane, queries, lane):
            return lane
    return ALL_ACCEPTED


@kernel
def _rank_block(
    scan: Scan, queries: Queries, pools: np.ndarray, hits: Hits, values: np.ndarray, ids: np.ndarray
) -> None:
    for lane in range(len(ids)):
        _rank(scan, queries, lane, pools[lane], hits)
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
    lane, count = np.int64(0), 0
    load_query(scan.columns, scan.codes, source, lane, queries, lane)
    for row in scan.rows:
        if not score_bound(scan.columns, scan.codes, row, queries, lane)[0] > ceiling:
            scores[count], rows[count] = exact_score(scan.columns, np.int64(row), queries, lane), row
            values[count] = reported_value(scan.columns.metric, scores[count], queries.norms[lane])
            count += scores[count] <= ceiling
    return count
