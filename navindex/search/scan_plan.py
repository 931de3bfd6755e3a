"""The plan that scans. It shares its queries between threads and kernels. Results are FAISS's (D, I)."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from navindex.checks import as_rows, bad_rows_error
from navindex.kernels.tile import BLOCK
from navindex.runtime.threads import default_threads, spans, thread_map
from navindex.search.block_scan import FLOAT_ROWS, Block, scan_block
from navindex.search.hits import FLOAT32_MAX, Hits, Queries
from navindex.search.scan import ALL_ACCEPTED, Scan, report_merged, scan_each
from navindex.spaces.embedding import L2

Results = tuple[np.ndarray, np.ndarray]

_NO_RESULTS = np.empty((0, 0), np.float32), np.empty((0, 0), np.int64)
_LARGEST_BLOCK_K = 2048  # Beyond this, the hits of 64 queries crowd the rows out of the cache.
_SHARED_SCAN = 4_000_000  # Bytes of codes. Below this, waking a thread takes as long as it saves.
_BLOCK_WORTHY = 5  # From this many queries on, one pass for all beats a pass for each.


class EmptyPlan(NamedTuple):
    """There is no row to return."""

    metric: int
    k: int

    def search(self, source: np.ndarray, threads: int) -> Results:
        shape = len(as_rows(source, "q")), self.k
        return np.full(shape, FLOAT32_MAX if self.metric == L2 else -FLOAT32_MAX, np.float32), np.full(shape, -1)

    def count_distances(self, source: np.ndarray, threads: int) -> np.ndarray:
        return np.zeros(len(as_rows(source, "q")), np.int64)


class ScanPlan(NamedTuple):
    """The k best of the scan's rows, of which there is at least one."""

    scan: Scan
    k: int

    def search(self, source: np.ndarray, threads: int) -> Results:
        return _exact_search(self.scan, source, self.k, threads)

    def count_distances(self, source: np.ndarray, threads: int) -> np.ndarray:
        return np.full(len(as_rows(source, "q")), len(self.scan.rows))

    def needs_floats(self, source: np.ndarray) -> bool:
        """Whether the int8 codes are no help with these queries, as counted on the first block of them."""
        sample = source[:BLOCK]
        block = scan_scratch.block(source.shape[1], min(self.k, len(self.scan.rows)))
        scan_block(self.scan, sample, scan_scratch.queries(source.shape[1]), block, *_no_results_yet(len(sample), 1))
        return 2 * int(block.counters[FLOAT_ROWS]) > len(self.scan.rows)


class _ScanScratch(threading.local):
    def __init__(self) -> None:
        self.queries = functools.lru_cache(4)(Queries.empty)
        self.hits = functools.lru_cache(4)(Hits.empty)
        self.block = functools.lru_cache(4)(Block.empty)


scan_scratch = _ScanScratch()


def _no_results_yet(count: int, k: int) -> Results:
    return np.empty((count, k), np.float32), np.empty((count, k), np.int64)


def _exact_search(scan: Scan, source: np.ndarray, k: int, threads: int) -> Results:
    count, d = source.shape
    values, ids = _no_results_yet(count, k)
    wanted = min(k, len(scan.rows))
    if count == 1 and len(scan.rows) * d >= _SHARED_SCAN and (threads := threads or default_threads()) > 1:
        refusals = _scan_together(scan, source, wanted, threads, values, ids)
    elif count == 1:
        refusals = [scan_each(scan, source, scan_scratch.queries(d), scan_scratch.hits(wanted), values, ids)]
    else:
        in_blocks = count >= _BLOCK_WORTHY and wanted <= _LARGEST_BLOCK_K

        def run(span: tuple[int, int]) -> int:
            queries = scan_scratch.queries(d)
            part = slice(*span)
            if in_blocks and span[1] - span[0] >= _BLOCK_WORTHY:
                return scan_block(scan, source[part], queries, scan_scratch.block(d, wanted), values[part], ids[part])
            return scan_each(scan, source[part], queries, scan_scratch.hits(wanted), values[part], ids[part])

        is_short = count * len(scan.rows) * d < _SHARED_SCAN
        refusals = thread_map(run, spans(count, BLOCK if in_blocks or is_short else 1), 1 if is_short else threads)
    if max(refusals, default=ALL_ACCEPTED) != ALL_ACCEPTED:
        raise bad_rows_error(source, "q")
    return values, ids


def _scan_together(
    scan: Scan, source: np.ndarray, k: int, threads: int, values: np.ndarray, ids: np.ndarray
) -> list[int]:
    """One query, with the rows shared between the threads."""
    d = source.shape[1]
    pieces = spans(len(scan.rows), max(-(-len(scan.rows) // threads), _SHARED_SCAN // 2 // d, k))
    parts = Hits.empty(k * len(pieces))

    def fill(piece: int) -> int:
        part = scan._replace(rows=scan.rows[slice(*pieces[piece])])
        hits = Hits(*(column[k * piece : k * (piece + 1)] for column in parts))
        return scan_each(part, source, scan_scratch.queries(d), hits, *_NO_RESULTS)

    refusals = thread_map(fill, range(len(pieces)), threads)
    if max(refusals) == ALL_ACCEPTED:
        report_merged(scan.columns, parts, float(source.any()), scan_scratch.hits(k), values, ids)
    return refusals
