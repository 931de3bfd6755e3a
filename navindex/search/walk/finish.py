"""The steps that carry the guarantees of a navigable graph. docs/bounds.md has the argument.

They follow all edges, use exact scores, and skip a node only on a worst-case bound. So nothing before them has to be
exact. Most neighbours are skipped on their walk codes, which spares long rows the reading of their int8 codes
(1.13 times as fast on sentence embeddings).
"""

import numpy as np

from navindex.codes.walk_query import distance_bound, score_nodes
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.arrays import Float32Array, Float32Matrix, Float64Array, Int32Array, Int64Array
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.vector import peek, poke
from navindex.search.hits import clear_hits, report
from navindex.search.scan import Scan
from navindex.search.scan.single import scan_into
from navindex.search.scores import exact_score, load_and_quantise_query, score_bound
from navindex.search.walk.prefetch import prefetch_int8_code, prefetch_walk_codes, request_row_pages
from navindex.search.walk.state import (
    DISTANCES,
    EPOCH,
    ROW_READS,
    Batch,
    WalkState,
    as_estimate,
    next_epoch,
    offer_copies,
    quantise_query,
)
from navindex.spaces.embedding import IP

_SCORE_ROUNDING = 1 + 1e-6  # A factor that is larger than the rounding of an exact score, and of its root.


@subroutine
def finish(state: WalkState, batch: Batch, query: int, best: int, best_score: float) -> tuple[int, bool]:
    """Greedy search from the node `best`. On a navigable graph it ends at the query, if that is a stored row.

    Each step bounds the scores of all the current node's neighbours, first from the walk codes and then from the int8
    codes. Those that could beat `best_score` are scored exactly and offered to the hits.

    Returns the node where it ends, and whether it moved to any node that the beam search had not seen.
    """
    scratch = state.scratch
    columns = state.columns
    rows = state.graph.first_row
    seen_mark = scratch.counters[EPOCH]
    scored_mark = seen_mark + 1
    can_use_walk_codes = state.codes.bits != 32 and (state.codes.distance_factor > 0 or columns.metric == IP)
    current = -1
    found_unseen = False
    while best != current:
        current = best
        count = queue_neighbours(state, current, scored_mark)
        scratch.counters[DISTANCES] += count
        if can_use_walk_codes:
            count = _drop_far_neighbours(state, batch, query, count, best_score)
        scratch.counters[ROW_READS] += count
        for node in scratch.queue[:count]:
            prefetch_int8_code(state, rows[node])
        if count:
            quantise_query(state)
        for node in scratch.queue[:count]:
            row = rows[node]
            # The comparisons here are written so that a bound of NaN skips nothing.
            if (
                not score_bound(columns, state.int8, row, scratch.queries, 0)[0] > best_score
                and scratch.seen[node] != scored_mark
            ):
                request_row_pages(state, row)
                score = exact_score(columns, row, scratch.queries, 0)
                offer_copies(state, row, score)
                if score < best_score:
                    best = node
                    best_score = score
                    found_unseen = found_unseen or scratch.seen[node] != seen_mark
                scratch.seen[node] = scored_mark
    return best, found_unseen


@subroutine
def queue_neighbours(state: WalkState, node: int, skipped_mark: int) -> int:
    """Fill the queue with all of a node's neighbours but those that have this mark in `seen`. Returns how many."""
    near = state.graph.near
    cover = state.graph.cover
    seen = state.scratch.seen
    queue = state.scratch.queue
    count = 0
    for edge in range(node * NEAR_WIDTH, (node + 1) * NEAR_WIDTH):
        poke(queue, count, peek(near, edge))
        count += (peek(seen, peek(near, edge)) != skipped_mark) & (peek(near, edge) != node)
    for edge in range(peek(cover.starts, node), peek(cover.starts, node + 1)):
        poke(queue, count, peek(cover.ends, edge))
        count += peek(seen, peek(cover.ends, edge)) != skipped_mark
    return count


@inline
def _drop_far_neighbours(state: WalkState, batch: Batch, query: int, count: int, score: float) -> int:
    """Drop the queued nodes that their walk codes prove worse than `score`. Returns how many are left.

    Under inner product there is no guarantee to carry, so it drops those whose estimate is worse than the k-th hit.
    """
    codes = state.codes
    queue = state.scratch.queue
    estimates = state.scratch.estimates
    kept = 0
    is_ip = state.columns.metric == IP
    limit = as_estimate(state, state.hits.scores[0]) if is_ip else np.sqrt(score) * codes.unit * _SCORE_ROUNDING
    prefetch_walk_codes(codes.records, queue, 0, count)
    for first in range(0, count, 64):
        score_nodes(codes, batch.encoded, query, queue, first, min(64, count - first), np.inf, estimates, 0)
        for lane in range(min(64, count - first)):
            node = peek(queue, first + lane)
            poke(queue, kept, node)
            estimate = peek(estimates, lane)
            kept += not (estimate if is_ip else distance_bound(codes, batch.encoded, query, node, estimate)) > limit
    return kept


@inline
def scan_waiting_rows_and_report(state: WalkState, values: np.ndarray, ids: np.ndarray) -> None:
    """Add the rows that are not in the graph yet to the hits, and write the query's results."""
    queries = state.scratch.queries
    if len(state.waiting_rows):
        scan_into(Scan(state.columns, state.int8, state.waiting_rows), queries, state.hits)
    report(state.columns, state.hits, queries.norms[0], values, ids)


@kernel
def answer_within_ratio(
    state: WalkState,
    raw_queries: Float32Matrix,
    start: int,
    ratio: float,
    queue: Int32Array,
    bounds: Float64Array,
    values: Float32Array,
    ids: Int64Array,
) -> None:
    """Answer one query with `approximation=ratio`: by a search from the node `start`.

    It expands every node that it meets within 1 + 2 / ratio times the k-th hit's distance. On a navigable graph no row
    that is left out is then nearer than that distance divided by `ratio` (Al-Jazzazi et al., Distance Adaptive Beam
    Search). The proof allows those nodes to be expanded in any order, so a plain queue serves in place of a heap.
    """
    scratch = state.scratch
    hits = state.hits
    rows = state.graph.first_row
    columns = state.columns
    queries = scratch.queries
    factor = (1 + 2 / ratio) ** 2 * _SCORE_ROUNDING
    load_and_quantise_query(columns, state.int8, raw_queries, 0, queries, 0)
    clear_hits(hits)
    epoch = next_epoch(scratch)
    queue[0] = start
    scratch.seen[start] = epoch
    scored = 0
    expanded = 0
    count = 1
    while expanded < count:
        while scored < count:
            row = rows[queue[scored]]
            bounds[scored] = score_bound(columns, state.int8, row, queries, 0)[0]
            if not bounds[scored] > hits.scores[0]:
                offer_copies(state, row, exact_score(columns, row, queries, 0))
            scored += 1
        if not bounds[expanded] > factor * hits.scores[0]:
            for neighbour in scratch.queue[: queue_neighbours(state, queue[expanded], epoch)]:
                if scratch.seen[neighbour] != epoch:
                    scratch.seen[neighbour] = epoch
                    queue[count] = neighbour
                    count = count + 1
                    prefetch_int8_code(state, rows[neighbour])
        expanded += 1
    scan_waiting_rows_and_report(state, values, ids)
