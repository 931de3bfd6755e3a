"""The kernel that takes queries through the steps of a walk. It reads from the top down.

Two things make a query repeat its beam search, and each has a function of its own:

- `_search_graph`: the route or the finish has found a better region than the beam search did.
- `_find_and_rerank`: the walk codes cannot rank the query's neighbours, as in very tight clusters.

They are for the recall of such queries. On other data they change the time by under 10%.
"""

import numpy as np

from navindex.codes.int8 import ERROR
from navindex.kernels.arrays import Float32Matrix, Int64Matrix
from navindex.kernels.atomic import fetch_add
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.compiler.pinned import overwrite
from navindex.kernels.paging import count_storage_reads
from navindex.kernels.pool import EMPTY
from navindex.kernels.tile import TILE_ROWS
from navindex.search.config import MAX_SPINS, START_NODES
from navindex.search.scores import ALL_VALID, is_zero_under_cosine, load_query
from navindex.search.walk.beam import GIVEN_UP, beam_search
from navindex.search.walk.filtered import depth_of_hits, find_allowed_candidates
from navindex.search.walk.finish import finish, scan_waiting_rows_and_report
from navindex.search.walk.hardness import needs_scan
from navindex.search.walk.prepare import prepare_queries
from navindex.search.walk.rerank import rerank
from navindex.search.walk.route import follow_route, needs_route, offer_route_end
from navindex.search.walk.scheduling import (
    HAS_INVALID,
    IS_SORTED,
    NEXT_TO_ANSWER,
    NEXT_TO_PREPARE,
    PREPARED,
    claim,
    sort_by_starts,
)
from navindex.search.walk.state import (
    DISTANCES,
    HARDNESS,
    HAS_SCANNED_CODES,
    HIT_DEPTH,
    INT8_IS_EXACT,
    IS_QUANTISED,
    NEEDS_NODES,
    POOL_SIZE,
    REMOTENESS,
    ROW_IN_LANE,
    ROW_READS,
    TRACE_DISTANCES,
    TRACE_HARDNESS,
    TRACE_REMOTENESS,
    TRACE_ROW_READS,
    WAS_IN_MEMORY,
    Allowed,
    Batch,
    WalkState,
    pool_length,
    quantise_query,
)
from navindex.spaces.embedding import IP, L2
from navindex.spaces.points import prefetch_row

# `answer` returns ALL_VALID, the index of an invalid query, or one of these.
UNANSWERED = -2  # Some query needs a scan. The same number stands in place of that query's first id.
UNLISTED = -4  # That stands there instead if the query needs `Allowed.nodes`, and is to be asked again with them.
WRONG_SHAPE = -5  # The queries do not fit the rows or the results, and nothing was done.
NOT_READY = -3  # Another thread is slow to finish preparing the batch. Call again.


@kernel_for(Use.WALK)
def answer(
    state: WalkState,
    allowed: Allowed,
    batch: Batch,
    raw_queries: Float32Matrix,
    values: Float32Matrix,
    ids: Int64Matrix,
) -> int:
    """Answer `raw_queries`: all of them if the batch is not shared, and else as many as this call claims."""
    if raw_queries.shape[0] != len(ids) or raw_queries.shape[1] != len(state.codes.centre):
        return WRONG_SHAPE
    overwrite(state.allowed, allowed)
    schedule = batch.schedule
    if not schedule.threads:
        outcome = prepare_queries(state, batch, raw_queries, 0, len(raw_queries))
        return (
            _answer_range(state, batch, 0, len(raw_queries), raw_queries, values, ids)
            if outcome == ALL_VALID
            else outcome
        )
    outcome = _prepare_shared_batch(state, batch, raw_queries)
    answered = 0
    while outcome != NOT_READY and answered < schedule.max_claim and not fetch_add(schedule.counters, HAS_INVALID, 0):
        first, stop = claim(schedule, NEXT_TO_ANSWER, schedule.min_claim, schedule.max_claim)
        if first == stop:
            break
        outcome = min(outcome, _answer_range(state, batch, first, stop, raw_queries, values, ids))
        answered += stop - first
    return outcome


@inline
def _prepare_shared_batch(state: WalkState, batch: Batch, raw_queries: np.ndarray) -> int:
    """Prepare queries until none is left to claim, and wait until the thread that finishes last has sorted them."""
    schedule = batch.schedule
    counters = schedule.counters
    count = len(raw_queries)
    outcome = ALL_VALID
    first, stop = claim(schedule, NEXT_TO_PREPARE, 2 * TILE_ROWS, count)
    while first < stop:
        outcome = max(outcome, prepare_queries(state, batch, raw_queries, first, stop))
        fetch_add(counters, HAS_INVALID, outcome != ALL_VALID)
        if fetch_add(counters, PREPARED, stop - first) + stop - first == count:
            sort_by_starts(schedule, batch.starts, len(state.graph.near))
            fetch_add(counters, IS_SORTED, 1)
        first, stop = claim(schedule, NEXT_TO_PREPARE, 2 * TILE_ROWS, count)
    spins = 0
    while outcome == ALL_VALID and not fetch_add(counters, IS_SORTED, 0):
        spins += 1
        if spins == MAX_SPINS:
            return NOT_READY
    return outcome


@subroutine
def _answer_range(
    state: WalkState, batch: Batch, first: int, stop: int, raw_queries: np.ndarray, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer the prepared queries from position `first` to `stop`, in their sorted order if the batch is shared."""
    is_shared = batch.schedule.threads > 0
    order = batch.schedule.order[0]
    outcome = ALL_VALID
    for position in range(first, stop):
        query = position
        upcoming = min(position + 1, stop - 1)
        if is_shared:
            query = order[query]
            upcoming = order[upcoming]
        is_loaded = not is_shared and stop == 1  # A single query is still where `prepare_queries` put it.
        if not is_loaded:
            prefetch_row(raw_queries, upcoming)
            prefetch_row(batch.encoded.levels, upcoming)
            prefetch_row(batch.encoded.terms, upcoming)
            prefetch_row(batch.starts, upcoming)
            prefetch_row(ids, query)
            prefetch_row(values, query)
            # This fails only if another thread of the caller has overwritten the query since it was prepared.
            is_loaded = load_query(state.columns, raw_queries, query, state.scratch.queries, 0)
        if not (is_loaded and _answer_query(state, batch, query, values[query], ids[query])):
            ids[query, 0] = UNLISTED if state.scratch.counters[NEEDS_NODES] else UNANSWERED
            outcome = UNANSWERED
    return outcome


@inline
def _answer_query(state: WalkState, batch: Batch, query: int, values: np.ndarray, ids: np.ndarray) -> bool:
    """Write one query's results. Returns False if the query must be scanned instead."""
    counters = state.scratch.counters
    storage_reads = count_storage_reads() if state.columns.is_in_file else 0
    _reset_counters(state)
    best = _search_graph(state, batch, query)
    if best >= 0:
        scan_waiting_rows_and_report(state, values, ids)
    if state.columns.is_in_file:
        counters[WAS_IN_MEMORY] = count_storage_reads() == storage_reads
    if len(batch.trace):
        batch.trace[query, TRACE_DISTANCES] = counters[DISTANCES] + len(state.allowed.waiting_rows)
        batch.trace[query, TRACE_ROW_READS] = counters[ROW_READS]
        batch.trace[query, TRACE_HARDNESS] = state.scratch.measures[HARDNESS]
        batch.trace[query, TRACE_REMOTENESS] = state.scratch.measures[REMOTENESS]
    return best >= 0


@inline
def _reset_counters(state: WalkState) -> None:
    """Start a query's counters with the entry points already scored, and quantise it if it surely needs that."""
    counters = state.scratch.counters
    counters[DISTANCES] = len(state.entries)
    counters[ROW_READS] = len(state.entries) * (state.codes.bits == 32)
    counters[IS_QUANTISED] = counters[INT8_IS_EXACT] = counters[HAS_SCANNED_CODES] = counters[NEEDS_NODES] = 0
    counters[HIT_DEPTH] = 0
    counters[ROW_IN_LANE] = -1
    # If row 0's int8 code has no error, guess that all rows are whole numbers. A wrong guess is safe, because the
    # rerank checks each row before it takes a code's score as exact.
    rows_seem_whole = state.columns.metric == L2 and state.int8.stats[0, ERROR] == 0
    if state.columns.metric == IP or len(state.allowed.waiting_rows) or rows_seem_whole:
        quantise_query(state)
        counters[INT8_IS_EXACT] = rows_seem_whole and state.scratch.queries.int8.stats[ERROR, 0] == 0


@inline
def _search_graph(state: WalkState, batch: Batch, query: int) -> int:
    """Fill the hits from the graph. Returns the best node, or -1 if the query is too hard for a walk."""
    if state.goal.radius > 0 and is_zero_under_cosine(state.columns, state.scratch.queries, 0):
        return -1  # All rows tie, and a scan gives the first ones.
    may_have_route = len(state.bloom_filter) > 0 and state.columns.metric != IP
    route_end = -1
    route_score = np.inf
    on_codes = state.codes.bits != 32
    may_restart = state.k > 1 or state.scale.usual > 0
    while True:
        best, best_score, on_codes = _find_and_rerank(state, batch, query, on_codes)
        if best < 0:
            return -1
        if may_have_route and route_end < 0 and needs_route(state, best, best_score, len(batch.held_out) > 0):
            route_end, route_score = follow_route(state)
        is_elsewhere = route_score < best_score and offer_route_end(state, route_end, route_score)
        if is_elsewhere:
            best = route_end
            best_score = route_score
        best, found_unseen = finish(state, batch, query, best, best_score)
        if best < 0 or state.scratch.counters[HAS_SCANNED_CODES]:
            return best
        if not ((found_unseen or is_elsewhere) and may_restart):
            return -1 if needs_scan(state) else best
        # The route or a cover edge has led somewhere better, so the other hits are likely to be there too.
        batch.starts[query, START_NODES - 1] = best
        may_restart = False


@inline
def _find_and_rerank(state: WalkState, batch: Batch, query: int, on_codes: bool) -> tuple[int, float, bool]:
    """Find candidates and rerank them. If the walk codes rank too badly, do both again without them.

    Returns the best node or -1, its score, and whether the walk codes served.
    """
    counters = state.scratch.counters
    k = state.k
    while True:
        if state.allowed.is_filter:
            width = find_allowed_candidates(state, batch, query, on_codes)
            size = counters[POOL_SIZE]
        else:
            beam = beam_search(state, batch, query, on_codes, state.beam, state.slack, state.first_pool_size, False)
            size = pool_length(beam, k)
            has_enough = state.scratch.pool[k - 1] != EMPTY or depth_of_hits(state, size) <= size  # With equal rows.
            width = beam / k if has_enough else GIVEN_UP
        if width < 0:
            return -1, np.inf, on_codes
        best, best_score, stopped_early = rerank(state, size, width)
        # If the rerank reached the end of the pool, the estimates are too noisy and better nodes may have dropped out.
        if stopped_early or not on_codes:
            return best, best_score, on_codes
        if counters[HAS_SCANNED_CODES]:
            return -1, np.inf, on_codes
        on_codes = False
