"""The plan that scans: it chooses a kernel for the number of queries, and shares the work between threads."""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from navindex.checks import as_rows, bad_rows_error
from navindex.kernels.tile import BLOCK
from navindex.runtime.threads import default_threads, spans, thread_map
from navindex.search.config import (
    GUESS_DEVIATIONS,
    GUESS_STRIDE,
    MAX_BLOCK_HITS,
    MIN_BLOCK_QUERIES,
    MIN_THREADED_SCAN_BYTES,
)
from navindex.search.hits import FLOAT32_MAX, Hits, Results
from navindex.search.scan import Scan
from navindex.search.scan.block import scan_block
from navindex.search.scan.candidates import FLOAT_ROWS, Block
from navindex.search.scan.single import report_merged, scan_each
from navindex.search.scores import ALL_VALID, Queries
from navindex.spaces.embedding import IP, L2

_NO_RESULTS = np.empty((0, 0), np.float32), np.empty((0, 0), np.int64)


class EmptyPlan(NamedTuple):
    """There is no row to return."""

    metric: int
    k: int

    def search(self, raw_queries: np.ndarray, threads: int) -> Results:
        return no_hits(len(as_rows(raw_queries, "q")), self.k, self.metric)

    def count_distances(self, raw_queries: np.ndarray, threads: int) -> np.ndarray:
        return np.zeros(len(as_rows(raw_queries, "q")), np.int64)


class ScanPlan(NamedTuple):
    """Exact search for the k best of `scan.rows`."""

    scan: Scan
    k: int

    def search(self, raw_queries: np.ndarray, threads: int) -> Results:
        scan = self.scan
        count, d = raw_queries.shape
        values, ids = _empty_results(count, self.k)
        k = min(self.k, len(scan.rows))
        if not k:  # A filter can turn out to allow no row only after its walk has been given up.
            return EmptyPlan(scan.columns.metric, self.k).search(raw_queries, threads)
        if count != 1:
            outcomes = _share_queries(scan, raw_queries, k, threads, values, ids)
        elif len(scan.rows) * d >= MIN_THREADED_SCAN_BYTES and (threads := threads or default_threads()) > 1:
            outcomes = _share_rows(scan, raw_queries, k, threads, values, ids)
        else:
            outcomes = [scan_each(scan, raw_queries, scan_scratch.queries(d), scan_scratch.hits(k), values, ids)]
        if max(outcomes, default=ALL_VALID) != ALL_VALID:
            raise bad_rows_error(raw_queries, "q")
        return values, ids

    def count_distances(self, raw_queries: np.ndarray, threads: int) -> np.ndarray:
        return np.full(len(as_rows(raw_queries, "q")), len(self.scan.rows))

    def needs_floats(self, raw_queries: np.ndarray) -> bool:
        """Whether the int8 bounds are so loose for the first 64 queries that their scan reads most rows as floats."""
        sample = raw_queries[:BLOCK]
        block = scan_scratch.block(raw_queries.shape[1], min(self.k, len(self.scan.rows)))
        scan_block(
            self.scan, sample, scan_scratch.queries(raw_queries.shape[1]), block, *_empty_results(len(sample), 1)
        )
        return 2 * int(block.counters[FLOAT_ROWS]) > len(self.scan.rows)


class _ScanScratch(threading.local):
    """Each thread's scratch space, for the last few shapes that it was asked for."""

    def __init__(self) -> None:
        self.queries = functools.lru_cache(4)(Queries.empty)
        self.hits = functools.lru_cache(4)(Hits.empty)
        self.block = functools.lru_cache(4)(Block.empty)


scan_scratch = _ScanScratch()


def no_hits(count: int, k: int, metric: int) -> Results:
    """Results that hold only FAISS's padding."""
    values = np.full((count, k), FLOAT32_MAX if metric == L2 else -FLOAT32_MAX, np.float32)
    return values, np.full((count, k), -1, np.int64)


def _empty_results(count: int, k: int) -> Results:
    return np.empty((count, k), np.float32), np.empty((count, k), np.int64)


def _share_queries(
    scan: Scan, raw_queries: np.ndarray, k: int, threads: int, values: np.ndarray, ids: np.ndarray
) -> list[int]:
    """Answer a batch, of which each thread takes some queries. Returns the outcome of each kernel call."""
    count, d = raw_queries.shape
    lanes = min(BLOCK, MAX_BLOCK_HITS // k)
    in_blocks = min(count, lanes) >= MIN_BLOCK_QUERIES

    def scan_span(span: tuple[int, int]) -> int:
        queries = scan_scratch.queries(d)
        part = slice(*span)
        if in_blocks and span[1] - span[0] >= MIN_BLOCK_QUERIES:
            return _scan_in_block(scan, raw_queries[part], k, values[part], ids[part])
        return scan_each(scan, raw_queries[part], queries, scan_scratch.hits(k), values[part], ids[part])

    is_short = count * len(scan.rows) * d < MIN_THREADED_SCAN_BYTES
    together = lanes if in_blocks else BLOCK if is_short else 1
    return thread_map(scan_span, spans(count, together), 1 if is_short else threads)


def _scan_in_block(scan: Scan, raw_queries: np.ndarray, k: int, values: np.ndarray, ids: np.ndarray) -> int:
    """Answer up to 64 queries together. Returns the kernel's outcome."""
    count, d = raw_queries.shape
    queries = scan_scratch.queries(d)
    block = scan_scratch.block(d, k)
    is_guessed = block.reservoir.k and 4 * k <= 3 * len(scan.rows)
    block.reservoir.limits[:count] = _guess_kth_scores(scan, raw_queries, k) if is_guessed else np.inf
    outcome = scan_block(scan, raw_queries, queries, block, values, ids)
    if is_guessed and outcome == ALL_VALID and len(short := np.flatnonzero(block.reservoir.counts[:count] < k)):
        block.reservoir.limits[:] = np.inf
        again = _empty_results(len(short), k)
        scan_block(scan, raw_queries[short], queries, block, *again)
        values[short], ids[short] = again
    return outcome


def _guess_kth_scores(scan: Scan, raw_queries: np.ndarray, k: int) -> np.ndarray:
    """For each query, a score that its k-th hit is likely to be within."""
    sample = scan._replace(rows=scan.rows[:: int(GUESS_STRIDE * math.sqrt(k))].copy())
    expected = k * len(sample.rows) / len(scan.rows)
    rank = math.ceil(expected + GUESS_DEVIATIONS * math.sqrt(expected))
    values, ids = no_hits(len(raw_queries), rank, scan.columns.metric)
    _scan_in_block(sample, raw_queries, rank, values, ids)
    last = values[:, -1].astype(np.float64)
    scores = last if scan.columns.metric == L2 else -2 * last if scan.columns.metric == IP else 2 - 2 * last
    return scores + 1e-6 * np.abs(last)  # More than the rounding to float32, so that rows which tie are within it.


def _share_rows(
    scan: Scan, raw_queries: np.ndarray, k: int, threads: int, values: np.ndarray, ids: np.ndarray
) -> list[int]:
    """Answer one query, for which each thread takes some rows. Returns the outcome of each kernel call."""
    d = raw_queries.shape[1]
    pieces = spans(len(scan.rows), max(-(-len(scan.rows) // threads), MIN_THREADED_SCAN_BYTES // 2 // d, k))
    all_hits = Hits.empty(k * len(pieces))

    def scan_piece(piece: int) -> int:
        part = scan._replace(rows=scan.rows[slice(*pieces[piece])])
        hits = Hits(*(column[k * piece : k * (piece + 1)] for column in all_hits))
        return scan_each(part, raw_queries, scan_scratch.queries(d), hits, *_NO_RESULTS)

    outcomes = thread_map(scan_piece, range(len(pieces)), threads)
    if max(outcomes) == ALL_VALID:
        report_merged(scan.columns, all_hits, float(raw_queries.any()), scan_scratch.hits(k), values, ids)
    return outcomes
