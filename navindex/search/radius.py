"""Range search: search for k hits, again with a larger k while the last is inside the radius, and at last scan.

An exact one walks a navigable graph, whose finish proves the radius. Whether that beats a scan depends on the radius
and on the queries, so it is learned. Each size of radius has a running *credit*, which rises with each walk that
succeeds and falls with each that is given up. While it is negative, queries are scanned. The answers are the same.
"""

import math

import numpy as np

from navindex.kernels.compiler.jit import scans_are_compiled, walks_are_compiled
from navindex.runtime.threads import PerThread, thread_map
from navindex.search.config import (
    MIN_BLOCK_QUERIES,
    PROOF_GIVE_UP_SHARE,
    RADIUS_BATCH_GIVE_UP_SHARE,
    RADIUS_BEAM,
    RADIUS_FIRST_K,
    RADIUS_K_GROWTH,
    RADIUS_MAX_K,
    RADIUS_RETRY_QUERIES,
    RADIUS_TRIAL_QUERIES,
)
from navindex.search.hits import Results
from navindex.search.plan import Request, Selection, Snapshot, cached_plan, plan_scan
from navindex.search.scan import Scan
from navindex.search.scan.plan import scan_scratch
from navindex.search.scan.single import scan_within
from navindex.search.walk.plan import WalkPlan
from navindex.spaces.embedding import COSINE, IP, L2

_COSINE_ROUNDING = 1e-12  # More than the rounding of a cosine that is turned into a score.

_Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # For each hit: its query's number, its value and its id.


def search_within_radius(
    snapshot: Snapshot,
    selection: Selection,
    raw_queries: np.ndarray,
    unfinished: np.ndarray,
    radius: np.float32,
    request: Request,
    threads: int,
) -> list[_Found]:
    """For the queries at the positions `unfinished`, the hits with a float32 value better than `radius`, best first.

    `request` says how to search for k hits, whatever k is.
    """
    metric = snapshot.table.columns.metric
    parts = []
    k = RADIUS_FIRST_K
    while k <= RADIUS_MAX_K or not scans_are_compiled():
        request = request._replace(k=k)
        queries = raw_queries if len(unfinished) == len(raw_queries) else raw_queries[unfinished]
        if request.exact and snapshot.is_navigable and metric != IP and walks_are_compiled():
            values, ids = _walk_or_scan(
                snapshot, request, selection, queries, max_score_within(radius, metric), threads
            )
        else:
            values, ids = cached_plan(snapshot, request, request, selection, threads).search(queries, threads)
        inside = is_inside(values, radius, metric) & (ids >= 0)
        if len(may_have_more := inside[:, -1].nonzero()[0]):
            inside[may_have_more] = False
        parts.append((unfinished[inside.nonzero()[0]], values[inside], ids[inside]))
        if not len(may_have_more):
            return parts
        unfinished = unfinished[may_have_more]
        k *= RADIUS_K_GROWTH
    scan = plan_scan(snapshot, 1, selection.filter, threads).scan
    return parts + _scan(scan, raw_queries, unfinished, radius, threads)


def _walk_or_scan(
    snapshot: Snapshot, exact: Request, selection: Selection, raw_queries: np.ndarray, max_score: float, threads: int
) -> Results:
    """Hits that are those of the request `exact`, as far as their score is at most `max_score`."""
    count = len(raw_queries)
    share = RADIUS_BATCH_GIVE_UP_SHARE if count >= MIN_BLOCK_QUERIES else PROOF_GIVE_UP_SHARE
    radius = min(math.sqrt(max(max_score, 1e-300)), 1e100)
    request = Request(exact.k, RADIUS_BEAM, exact.recall, False, radius=radius, give_up_share=share)
    plan = cached_plan(snapshot, request, request, selection, threads)
    if not isinstance(plan, WalkPlan):
        return plan.search(raw_queries, threads)
    credits = plan.searcher.radius_credit
    key = round(8 * math.log2(radius)), share, selection.filter is None  # Radii within 9% may share a credit.
    parts = []
    for queries in np.split(raw_queries, [RADIUS_TRIAL_QUERIES]) if count > RADIUS_TRIAL_QUERIES else [raw_queries]:
        credit = credits.get(key, 0.0)
        if credit < 0:
            credits[key] = min(credit + len(queries) / RADIUS_RETRY_QUERIES, 0.0)
            parts.append(plan.fallback().search(queries, threads))
            continue
        values, ids, is_incomplete = plan.walk(queries, threads)
        given_up = plan.scan_unanswered(queries, values, ids, threads) if is_incomplete else 0
        # A walk that is given up wastes about what two that succeed have saved.
        credits[key] = min(credit + (len(queries) - given_up) / 2 - given_up, RADIUS_TRIAL_QUERIES / 4)
        parts.append((values, ids))
    return (
        parts[0] if len(parts) == 1 else (np.vstack([parts[0][0], parts[1][0]]), np.vstack([parts[0][1], parts[1][1]]))
    )


def max_score_within(radius: np.float32, metric: int) -> float:
    """An upper bound on the float64 score of any row whose reported float32 value is inside the radius."""
    limit = float(radius)
    return limit if metric == L2 else 2 - 2 * limit + _COSINE_ROUNDING if metric == COSINE else -2 * limit


def is_inside(values: np.ndarray, radius: np.float32, metric: int) -> np.ndarray:
    return values < radius if metric == L2 else values > radius


def _scan(scan: Scan, raw_queries: np.ndarray, chosen: np.ndarray, radius: np.float32, threads: int) -> list[_Found]:
    """All the hits of the `chosen` queries."""
    metric = scan.columns.metric
    buffers = PerThread(lambda: [np.empty(len(scan.rows), dtype) for dtype in (np.float64, np.float32, np.int32)])
    max_score = max_score_within(radius, metric)

    def scan_one(query: int) -> _Found:
        queries = scan_scratch.queries(raw_queries.shape[1])
        count = scan_within(scan, raw_queries[query : query + 1], queries, max_score, *buffers.value)
        scores, values, rows = (buffer[:count] for buffer in buffers.value)
        all_rows_tie = metric == COSINE and not raw_queries[query].any()
        order = np.argsort(rows if all_rows_tie else scores, kind="stable")
        order = order[is_inside(values[order], radius, metric)]
        return np.full(len(order), query), values[order], scan.columns.ids[rows[order]]

    return thread_map(scan_one, chosen.tolist(), threads)
