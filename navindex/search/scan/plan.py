"""The plan that scans: it chooses a kernel for the number of queries, and shares the work between threads."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from navindex.checks import as_rows, bad_rows_error
from navindex.kernels.tile import BLOCK
from navindex.runtime.threads import default_threads, spans, thread_map
from navindex.search.config import MAX_BLOCK_K, MIN_BLOCK_QUERIES, MIN_THREADED_SCAN_BYTES
from navindex.search.hits import FLOAT32_MAX, Hits, Results
from navindex.search.scan import Scan
from navindex.search.scan.block import scan_block
from navindex.search.scan.candidates import FLOAT_ROWS, Block
from navindex.search.scan.single import report_merged, scan_each
from navindex.search.scores import ALL_VALID, Queries
from navindex.spaces.embedding import L2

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
    in_blocks = count >= MIN_BLOCK_QUERIES and k <= MAX_BLOCK_K

    def scan_span(span: tuple[int, int]) -> int:
        queries = scan_scratch.queries(d)
        part = slice(*span)
        if in_blocks and span[1] - span[0] >= MIN_BLOCK_QUERIES:
            return scan_block(scan, raw_queries[part], queries, scan_scratch.block(d, k), values[part], ids[part])
        return scan_each(scan, raw_queries[part], queries, scan_scratch.hits(k), values[part], ids[part])

    is_short = count * len(scan.rows) * d < MIN_THREADED_SCAN_BYTES
    return thread_map(scan_span, spans(count, BLOCK if in_blocks or is_short else 1), 1 if is_short else threads)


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
