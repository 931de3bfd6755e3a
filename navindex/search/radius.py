"""Range search: search for k hits, again with a larger k while the last is inside the radius, and at last scan."""

import numpy as np

from navindex.kernels.compiler.jit import scans_are_compiled
from navindex.runtime.threads import PerThread, thread_map
from navindex.search.config import RADIUS_FIRST_K, RADIUS_K_GROWTH, RADIUS_MAX_K
from navindex.search.plan import Filter, Request, Snapshot, make_plan, plan_scan
from navindex.search.scan import Scan
from navindex.search.scan.plan import scan_scratch
from navindex.search.scan.single import scan_within
from navindex.spaces.embedding import COSINE, L2

_COSINE_ROUNDING = 1e-12  # More than the rounding of a cosine that is turned into a score.

_Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # For each hit: its query's number, its value and its id.


def search_within_radius(
    snapshot: Snapshot,
    allowed: Filter | None,
    raw_queries: np.ndarray,
    radius: np.float32,
    recall: float,
    exact: bool,
    threads: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """FAISS's (lims, D, I) for the hits whose float32 value is strictly better than `radius`, best first."""
    metric = snapshot.table.columns.metric
    unfinished = np.arange(len(raw_queries))
    parts = [(unfinished[:0], np.empty(0, np.float32), np.empty(0, np.int64))]
    k = RADIUS_FIRST_K
    while len(unfinished) and (k <= RADIUS_MAX_K or not scans_are_compiled()):
        plan = make_plan(snapshot, Request(k, 0, recall, exact), allowed, threads)
        values, ids = plan.search(raw_queries[unfinished], threads)
        inside = _is_inside(values, radius, metric) & (ids >= 0)
        may_have_more = inside[:, -1].copy()
        inside[may_have_more] = False
        parts.append((unfinished[inside.nonzero()[0]], values[inside], ids[inside]))
        unfinished = unfinished[may_have_more]
        k *= RADIUS_K_GROWTH
    if len(unfinished):
        parts += _scan(plan_scan(snapshot, 1, allowed, threads).scan, raw_queries, unfinished, radius, threads)
    owners, values, ids = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(len(raw_queries) + 1)).astype(np.uint64), values[order], ids[order]


def _is_inside(values: np.ndarray, radius: np.float32, metric: int) -> np.ndarray:
    return values < radius if metric == L2 else values > radius


def _scan(scan: Scan, raw_queries: np.ndarray, chosen: np.ndarray, radius: np.float32, threads: int) -> list[_Found]:
    """All the hits of the `chosen` queries."""
    metric = scan.columns.metric
    buffers = PerThread(lambda: [np.empty(len(scan.rows), dtype) for dtype in (np.float64, np.float32, np.int32)])
    # A value that rounds to the inside of the radius lies on the inside, or on it.
    limit = float(radius)
    max_score = limit if metric == L2 else 2 - 2 * limit + _COSINE_ROUNDING if metric == COSINE else -2 * limit

    def scan_one(query: int) -> _Found:
        queries = scan_scratch.queries(raw_queries.shape[1])
        count = scan_within(scan, raw_queries[query : query + 1], queries, max_score, *buffers.value)
        scores, values, rows = (buffer[:count] for buffer in buffers.value)
        all_rows_tie = metric == COSINE and not raw_queries[query].any()
        order = np.argsort(rows if all_rows_tie else scores, kind="stable")
        order = order[_is_inside(values[order], radius, metric)]
        return np.full(len(order), query), values[order], scan.columns.ids[rows[order]]

    return thread_map(scan_one, chosen.tolist(), threads)
