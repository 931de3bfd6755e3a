"""Shares a batch of queries between threads and kernels. Results are FAISS's (D, I)."""

import functools
import threading

import numpy as np

from navindex.checks import bad_rows_error
from navindex.codes.walk import WalkCodes
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.search.answer import (
    BEST,
    HIDDEN,
    ORIENT,
    SEARCH,
    UNANSWERED,
    Request,
    answer,
    answer_within_ratio,
    pool_capacity,
)
from navindex.search.hits import FLOAT32_MAX, Hits, Queries
from navindex.search.scan import ALL_ACCEPTED, Scan, scan_block, scan_each, scan_shortlisted
from navindex.search.walk import Bearings, Network, Walker
from navindex.simd.dot import BLOCK
from navindex.simd.pool import pool_size
from navindex.storage.table import L2

Results = tuple[np.ndarray, np.ndarray]

NO_FILTER = np.empty(0, np.uint8)
_NO_HITS = Hits.empty(0)
_NO_TRACE = np.empty((0, 3), np.int64)
_LARGEST_POOLED_K = 2048  # A pool shifts its keys, so beyond this a heap alone is faster.
_SHARED_SCAN = 4_000_000  # Bytes of codes. Below this, waking a thread takes as long as it saves.
_TILE_WORTHY = 8  # From this many queries on, one pass with tiles beats a pass for each.
_SHORTEST_TASK, _LONGEST_TASK = 600, 20_000  # In beam times queries: a fraction of a millisecond, and some ten.
_ORIENTED_A_TASK, _SORTED_TOGETHER = 256, 32_768
_LEAST_WORK = 16
_FEW = np.arange(_SHORTEST_TASK // _LEAST_WORK)


def padding(count: int, k: int, metric: int) -> Results:
    return np.full((count, k), FLOAT32_MAX if metric == L2 else -FLOAT32_MAX, np.float32), np.full((count, k), -1)


class _ScanScratch(threading.local):
    def __init__(self) -> None:
        self.queries = functools.lru_cache(4)(Queries.empty)
        self.sized = functools.lru_cache(4)(self._sized)

    @staticmethod
    def _sized(k: int) -> tuple[np.ndarray, np.ndarray, Hits]:
        pools = np.empty((BLOCK, pool_size(k + k // 2 + 32) if k <= _LARGEST_POOLED_K else 0), np.int64)
        return pools, pools[0], Hits.empty(k)


scan_scratch = _ScanScratch()


def exact_search(scan: Scan, source: np.ndarray, k: int, threads: int) -> Results:
    """The k best of the scan's rows, of which there is at least one."""
    count, d = source.shape
    values, ids = np.empty((count, k), np.float32), np.empty((count, k), np.int64)
    wanted = min(k, len(scan.rows))
    if count == 1 and threads > 1 and len(scan.rows) * d >= _SHARED_SCAN and wanted <= _LARGEST_POOLED_K:
        refusals = _scan_together(scan, source, wanted, threads, values, ids)
    elif count == 1:
        _, pool, hits = scan_scratch.sized(wanted)
        refusals = [scan_each(scan, source, scan_scratch.queries(d), pool, hits, values, ids)]
    else:
        tiled = count >= _TILE_WORTHY and wanted <= _LARGEST_POOLED_K

        def run(span: tuple[int, int]) -> int:
            (pools, pool, hits), queries, part = scan_scratch.sized(wanted), scan_scratch.queries(d), slice(*span)
            if tiled:
                return scan_block(scan, source[part], queries, pools, hits, values[part], ids[part])
            return scan_each(scan, source[part], queries, pool, hits, values[part], ids[part])

        is_short = count * len(scan.rows) * d < _SHARED_SCAN
        refusals = thread_map(run, spans(count, BLOCK if tiled or is_short else 1), 1 if is_short else threads)
    if max(refusals) != ALL_ACCEPTED:
        raise bad_rows_error(source, "q")
    return values, ids


def _scan_together(
    scan: Scan, source: np.ndarray, k: int, threads: int, values: np.ndarray, ids: np.ndarray
) -> list[int]:
    """One query, with the rows shared between the threads."""
    (_, pool, hits), d = scan_scratch.sized(k), source.shape[1]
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


def _work(request: Request) -> int:
    return max(request.beam, request.wanted, _LEAST_WORK)


class GraphSearcher:
    """Searches one graph, from any number of threads."""

    def __init__(self, network: Network, codes: WalkCodes) -> None:
        self.network, self.codes = network, codes
        self._local = threading.local()

    def _scratch(self, request: Request, k: int) -> tuple[Walker, Hits, Bearings]:
        local, sizes = self._local, (request.widest_beam, request.wanted, k)
        if getattr(local, "sizes", None) != sizes:
            walker, _, bearings = getattr(local, "scratch", (None, None, None))
            if walker is None or len(walker.pool) < pool_capacity(request):
                walker = Walker.empty(self.network, self.codes, max(256, 2 * pool_capacity(request)))
            local.scratch = walker, Hits.empty(k), bearings or Bearings.empty(self.codes, len(_FEW))
            local.sizes = sizes
        return local.scratch

    def search(
        self, tail: Scan, request: Request, source: np.ndarray, k: int, threads: int, trace: np.ndarray = _NO_TRACE
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """(D, I) from the graph and the tail, and whether some query is marked UNANSWERED."""
        count = len(source)
        values, ids = np.empty((count, k), np.float32), np.empty((count, k), np.int64)
        if count == 1 or count * _work(request) <= _SHORTEST_TASK:
            walker, hits, bearings = self._scratch(request, k)
            batch = ORIENT | SEARCH, _FEW[:count], source, values, ids, trace
            outcome = answer(self.network, self.codes, tail, walker, hits, request, bearings, *batch)
        else:
            parts = [slice(*span) for span in spans(count, _SORTED_TOGETHER)]
            outcomes = [self._in_order(tail, request, threads, source[p], values[p], ids[p], trace[p]) for p in parts]
            outcome = max(outcomes) if max(outcomes) > ALL_ACCEPTED else min(outcomes)
        if outcome > ALL_ACCEPTED:
            raise bad_rows_error(source, "q")
        return values, ids, outcome == UNANSWERED

    def _in_order(self, tail: Scan, request: Request, threads: int, *batch: np.ndarray) -> int:
        """Answer queries that start near each other one after another: they find each other's nodes in cache."""
        count, k = batch[1].shape
        bearings = Bearings.empty(self.codes, count)

        def run(stage: int, order: np.ndarray, size: int) -> list[int]:
            def task(span: tuple[int, int]) -> int:
                scratch, part = self._scratch(request, k)[:2], order[slice(*span)]
                return answer(self.network, self.codes, tail, *scratch, request, bearings, stage, part, *batch)

            return thread_map(task, spans(count, max(size, 1)), threads)

        if (refused := max(run(ORIENT, np.arange(count), _ORIENTED_A_TASK))) > ALL_ACCEPTED:
            return refused
        work = min(_LONGEST_TASK, max(count * _work(request) // (8 * threads), _SHORTEST_TASK // 2))
        return min(run(SEARCH, np.lexsort(bearings.starts[:, 1::-1].T), work // _work(request)))

    def search_within_ratio(
        self, tail: Scan, request: Request, source: np.ndarray, k: int, ratio: float, threads: int
    ) -> Results:
        """(D, I) such that no row left out is nearer than the k-th distance over `ratio`, on a certified graph."""
        trace = new_trace(len(source))
        values, ids, _ = self.search(tail, request, source, k, threads, trace)
        starts, nodes = np.maximum(trace[:, BEST], 0), len(self.network.near)
        queues = PerThread(lambda: (np.empty(nodes, np.int32), np.empty(nodes)))

        def run(query: int) -> None:
            part, (walker, hits, _), (queue, bounds) = slice(query, query + 1), self._scratch(request, k), queues.value
            batch = source[part], starts[part], ratio, queue, bounds, values[part], ids[part]
            answer_within_ratio(self.network, tail, walker, hits, request, *batch)

        thread_map(run, range(len(source)), threads)
        return values, ids


def new_trace(count: int, hidden: np.ndarray | int = -1) -> np.ndarray:
    trace = np.zeros((count, 3), np.int64)
    trace[:, HIDDEN] = hidden
    return trace
