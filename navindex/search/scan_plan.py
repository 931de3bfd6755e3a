"""The plan that scans. It shares its queries between threads and kernels. Results are FAISS's (D, I)."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from navindex.checks import as_rows, bad_rows_error
from navindex.kernels.pool import pool_size
from navindex.kernels.tile import BLOCK
from navindex.runtime.threads import spans, thread_map
from navindex.search.hits import FLOAT32_MAX, Hits, Queries
from navindex.search.scan import ALL_ACCEPTED, Scan, scan_block, scan_each, scan_shortlisted
from navindex.spaces.embedding import L2

Results = tuple[np.ndarray, np.ndarray]

_NO_HITS = Hits.empty(0)
_LARGEST_POOLED_K = 2048  # A pool shifts its keys, so beyond this a heap alone is faster.
_SHARED_SCAN = 4_000_000  # Bytes of codes. Below this, waking a thread takes as long as it saves.
_TILE_WORTHY = 8  # From this many queries on, one pass with tiles beats a pass for each.


class EmptyPlan(NamedTuple):
    """There is no row to return."""

    metric: int
    k: int

    def search(self, source: np.ndarray, threads: int) -> Results:
        shape = len(as_rows(source, "q")), self.k
        return np.full(shape, FLOAT32_MAX if self.metric == L2 else -FLOAT32_MAX, np.float32), np.full(shape, -1)

    def count_distances(self, source: np.ndarray, threads: int) -> np.ndarray:
        return np.zeros(len(source), np.int64)


class ScanPlan(NamedTuple):
    """The k best of the scan's rows, of which there is at least one."""

    scan: Scan
    k: int

    def search(self, source: np.ndarray, threads: int) -> Results:
        return _exact_search(self.scan, source, self.k, threads)

    def count_distances(self, source: np.ndarray, threads: int) -> np.ndarray:
        return np.full(len(source), len(self.scan.rows))


class _ScanScratch(threading.local):
    def __init__(self) -> None:
        self.queries = functools.lru_cache(4)(Queries.empty)
        self.sized = functools.lru_cache(4)(self._sized)

    @staticmethod
    def _sized(k: int) -> tuple[np.ndarray, np.ndarray, Hits]:
        pools = np.empty((BLOCK, pool_size(k + k // 2 + 32) if k <= _LARGEST_POOLED_K else 0), np.int64)
        return pools, pools[0], Hits.empty(k)


scan_scratch = _ScanScratch()


def _exact_search(scan: Scan, source: np.ndarray, k: int, threads: int) -> Results:
    count, d = source.shape
    values = np.empty((count, k), np.float32)
    ids = np.empty((count, k), np.int64)
    wanted = min(k, len(scan.rows))
    if count == 1 and threads > 1 and len(scan.rows) * d >= _SHARED_SCAN and wanted <= _LARGEST_POOLED_K:
        refusals = _scan_together(scan, source, wanted, threads, values, ids)
    elif count == 1:
        _, pool, hits = scan_scratch.sized(wanted)
        refusals = [scan_each(scan, source, scan_scratch.queries(d), pool, hits, values, ids)]
    else:
        tiled = count >= _TILE_WORTHY and wanted <= _LARGEST_POOLED_K

        def run(span: tuple[int, int]) -> int:
            (pools, pool, hits) = scan_scratch.sized(wanted)
            queries = scan_scratch.queries(d)
            part = slice(*span)
            if tiled:
                return scan_block(scan, source[part], queries, pools, hits, values[part], ids[part])
            return scan_each(scan, source[part], queries, pool, hits, values[part], ids[part])

        is_short = count * len(scan.rows) * d < _SHARED_SCAN
        refusals = thread_map(run, spans(count, BLOCK if tiled or is_short else 1), 1 if is_short else threads)
    if max(refusals, default=ALL_ACCEPTED) != ALL_ACCEPTED:
        raise bad_rows_error(source, "q")
    return values, ids


def _scan_together(
    scan: Scan, source: np.ndarray, k: int, threads: int, values: np.ndarray, ids: np.ndarray
) -> list[int]:
    """One query, with the rows shared between the threads."""
    (_, pool, hits) = scan_scratch.sized(k)
    d = source.shape[1]
    pieces = spans(len(scan.rows), max(-(-len(scan.rows) // threads), _SHARED_SCAN // 2 // d))
    pools = np.empty((len(pieces), len(pool)), np.int64)

    def fill(piece: int) -> int:
        part = scan._replace(rows=scan.rows[slice(*pieces[piece])])
        return scan_each(part, source, scan_scratch.queries(d), pools[piece], _NO_HITS, values, ids)

    refusals = thread_map(fill, range(len(pieces)), threads)
    if max(refusals) == ALL_ACCEPTED:
        merged = np.sort(pools, axis=None)[None, : len(pool)].copy()
        scan_shortlisted(scan, source, scan_scratch.queries(d), merged, hits, values, ids)
    return refusals
