"""Beam search over the graph, on estimated scores.

The pool holds the best nodes seen so far, in order. The search expands the best one that is not yet expanded, and stops
when the first `beam` of them are, as HNSW does with `ef`. Neighbours are not scored at once: they wait in a queue while
their codes come from memory. Where near edges alone reach fewer nodes than the beam holds, as in small clusters far
apart, it goes on over the cover edges, so that it finds k hits.

With a *slack*, each query widens its own beam to all nodes whose squared distance is within 1 + slack times that of the
beam's last. So a hard query works longer than an easy one (Al-Jazzazi et al., Distance Adaptive Beam Search).
That beam is widened again by a factor if the query is harder than most of those in the calibration (`hardness.py`).
"""

import numpy as np

from navindex.codes.query_codes import OFFSET, TRUSTED_ERRORS, estimate
from navindex.codes.walk_query import PREFETCHES_WHILE_SCORING, RECORDS_AHEAD, RESIDUAL_SQUARE, score_nodes
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.bits import count_bits, first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import EMPTY, LARGEST, clamped, clear, insert, key_value, make_key
from navindex.kernels.vector import I64x8, less, load, peek, poke, prefetch, splat
from navindex.search.config import (
    CALIBRATED_K,
    HARDNESS_RANK,
    LIKELY_HIT_GAP,
    MIN_QUEUED_NODES,
    NODES_PER_CHUNK,
    QUEUE_WRAP,
)
from navindex.search.scores import exact_score
from navindex.search.walk.hardness import beam_factor, measure_hardness
from navindex.search.walk.prefetch import (
    prefetch_for_rerank,
    prefetch_int8_code,
    prefetch_walk_codes,
    request_row_pages,
)
from navindex.search.walk.state import (
    DISTANCES,
    EPOCH,
    EXPANDED,
    POOL_SIZE,
    REMOTENESS,
    ROW_READS,
    Batch,
    WalkState,
    as_estimate,
    key_node,
    next_epoch,
    quantise_query,
)
from navindex.spaces.embedding import COSINE, IP
from navindex.storage.table import prefetch_stored

GIVEN_UP = -1
_EDGES_PER_LINE = NEAR_WIDTH // 2  # A node's edge list takes two cache lines.


@subroutine
def beam_search(
    state: WalkState,
    batch: Batch,
    query: int,
    on_codes: bool,
    min_beam: int,
    slack: float,
    min_size: int,
    resumes: bool,
) -> int:
    """Fill at least `min_size` places of the pool, on the walk codes or else on the rows.

    It starts afresh, unless it `resumes` from the last search's pool. Returns the beam that `min_beam` was widened to,
    or GIVEN_UP if that would pass `state.max_beam`.
    """
    scratch = state.scratch
    edges = state.edges
    k = state.k
    pool = scratch.pool
    queue = scratch.queue
    estimates = scratch.estimates
    # Calibration stops at k = CALIBRATED_K[-1]. The hits of a larger k may lie in another cluster, which near edges
    # need not reach, so such a search follows the cover edges too.
    with_cover_edges = state.graph.expand_all or k > CALIBRATED_K[-1]
    epoch = scratch.counters[EPOCH] if resumes else next_epoch(scratch)
    beam = min_beam
    filled = scratch.counters[POOL_SIZE] if resumes else 0
    size = max(min_size, filled)
    offset = _distance_offset(state, batch, query, on_codes)
    is_adaptive = slack > 0 or state.scale.usual > 0
    factor = 1.0
    is_too_wide = False
    kept = min_size  # A node enters the pool if it is among this many best, or within the slack.
    key_at_last_check = EMPTY  # What stood at HARDNESS_RANK in the pool when the hardness was last measured.
    scratch.measures[REMOTENESS] = np.inf
    slack_limit = clamped(-LARGEST)  # The highest estimate that the slack admits to the beam.
    clear(pool, filled, size - filled)
    _mark_held_out(state, batch, query, epoch)
    head = tail = 0  # `queue[head:tail]` waits to be scored.
    prefetched = 0  # The place in the queue up to which walk codes are on their way.
    cursor = 0  # Every node before this place in the pool is expanded.
    prefetched_hits = 0
    for node in batch.starts[query]:
        if node >= 0 and not resumes:
            tail = _enqueue(queue, scratch.seen, node, epoch, tail)
    while True:
        # Score a chunk of the queue, and insert the nodes that are good enough into the pool.
        count = min(NODES_PER_CHUNK, tail - head)
        if PREFETCHES_WHILE_SCORING:
            prefetch_walk_codes(state.codes.records, queue, prefetched, min(head + RECORDS_AHEAD, tail))
            prefetched = min(head + RECORDS_AHEAD + count, tail)
        cutoff = min(max(key_value(peek(pool, kept - 1)), slack_limit), 2 * LARGEST)
        passed = score_queued(state, batch, query, on_codes, head, count, cutoff, tail)
        while passed:
            lane = lowest_bit(passed)
            passed &= passed - 1
            node = peek(queue, head + lane)
            # The node may be expanded next, and would then wait for its edges.
            prefetch(edges, node * NEAR_WIDTH)
            prefetch(edges, node * NEAR_WIDTH + _EDGES_PER_LINE)
            cursor = min(cursor, insert(pool, 0, size, make_key(peek(estimates, lane), node << 1)))
        head += count

        if is_adaptive:
            last = key_value(peek(pool, min_beam - 1))
            slack_limit = clamped(last + slack * max(last + offset, 0.0))
            beam = min(max(_count_below(pool, size, make_key(slack_limit, 0)), min_beam), state.max_beam)
            is_too_wide = min_beam < beam == state.max_beam
            beam = max(beam, min(int(beam * factor), state.max_beam))
            kept = max(min_size, beam) if factor > 1 else min_size
            # The pool keeps room for the next chunk, so that no node within the limit drops out of it.
            needed = max(min_size, (beam + NODES_PER_CHUNK + 7) & ~7)
            clear(pool, size, needed - size)
            size = needed

        place = _first_unexpanded(pool, cursor, beam)
        # Once the best nodes are expanded, the search has arrived, and their distances show how hard the query is.
        has_arrived = state.scale.usual > 0 and place >= min(min_beam, HARDNESS_RANK)
        if has_arrived and (peek(pool, HARDNESS_RANK - 1) & ~EXPANDED) != key_at_last_check:
            key_at_last_check = peek(pool, HARDNESS_RANK - 1) & ~EXPANDED
            measure_hardness(state, batch, query, on_codes, offset)
            factor = beam_factor(state)
            continue
        # Give up if the first `min_beam` nodes are expanded and the slack still widens the beam to its limit.
        if min_beam <= place and is_too_wide:
            beam = GIVEN_UP
            break
        if head >= QUEUE_WRAP:
            for position in range(tail - head):
                poke(queue, position, peek(queue, head + position))
            scratch.counters[DISTANCES] += head
            tail = tail - head
            prefetched = prefetched - head
            head = 0

        if place >= beam and head == tail:
            if with_cover_edges or peek(pool, max(beam, k) - 1) != EMPTY:
                break
            # The pool is not full, so the near edges are disconnected. Expand its nodes again, with their cover edges.
            for place in range(size):
                pool[place] &= ~EXPANDED
            with_cover_edges = True
            cursor = 0
            beam = min_beam = max(min_beam, k)
            continue

        # Expand nodes before the rest of the queue is scored, so that fetching overlaps with scoring.
        while place < beam and tail - head < MIN_QUEUED_NODES:
            key = peek(pool, place)
            cursor = place & ~7
            poke(pool, place, key | EXPANDED)
            tail = _expand(state, key_node(key), with_cover_edges, epoch, tail)
            if prefetched_hits < min(k, place - LIKELY_HIT_GAP) and not state.allowed.is_filter:
                prefetch_for_rerank(state, key_node(peek(pool, prefetched_hits)))
                prefetched_hits += 1
            # The best node is expanded alone: it is likely to lead to a better one, which would push the others out.
            place = _first_unexpanded(pool, cursor, beam) if place else beam
    scratch.counters[DISTANCES] += head
    scratch.counters[POOL_SIZE] = size
    _mark_held_out(state, batch, query, epoch + 1)  # The finish takes them as scored, and skips them too.
    return beam


@inline
def _expand(state: WalkState, node: int, with_cover_edges: bool, epoch: int, start: int) -> int:
    """Put a node's unseen neighbours in the queue, from `start` on. Returns the queue's new end."""
    queue = state.scratch.queue
    seen = state.scratch.seen
    edges = state.edges
    cover = state.graph.cover
    tail = start
    first = node * NEAR_WIDTH
    prefetch(state.graph.first_row, node)
    for edge in range(_EDGES_PER_LINE):
        tail = _enqueue(queue, seen, peek(edges, first + edge), epoch, tail)
    if peek(edges, first + _EDGES_PER_LINE - 1) != node:  # A short edge list is padded with the node itself.
        for edge in range(_EDGES_PER_LINE, NEAR_WIDTH):
            tail = _enqueue(queue, seen, peek(edges, first + edge), epoch, tail)
    if with_cover_edges:
        for edge in range(peek(cover.starts, node), peek(cover.starts, node + 1)):
            tail = _enqueue(queue, seen, peek(cover.ends, edge), epoch, tail)
    if not PREFETCHES_WHILE_SCORING:
        prefetch_walk_codes(state.codes.records, queue, start, tail)
    return tail


@inline
def _enqueue(queue: np.ndarray, seen: np.ndarray, node: int, epoch: int, tail: int) -> int:
    """Append `node` unless it was seen, with no branch. Returns the queue's new end."""
    poke(queue, tail, node)
    tail += peek(seen, node) < np.uint8(epoch)  # Marks only rise, and `<` takes two instructions fewer than `!=`.
    poke(seen, node, epoch)
    return tail


@inline
def _first_unexpanded(pool: np.ndarray, cursor: int, beam: int) -> int:
    """The pool position of the first unexpanded node from `cursor` on, or at least `beam` if the beam has none."""
    while cursor < beam:
        unexpanded = less(load(I64x8, pool, cursor) & splat(I64x8, EXPANDED), splat(I64x8, EXPANDED))
        if unexpanded:
            place = cursor + lowest_bit(unexpanded)
            return place if peek(pool, place) != EMPTY else beam
        cursor += 8
    return beam


@inline
def _count_below(pool: np.ndarray, size: int, key: int) -> int:
    place = size - 8
    while place > 0 and peek(pool, place) >= key:
        place -= 8
    return place + count_bits(less(load(I64x8, pool, place), splat(I64x8, key)))


@inline
def _mark_held_out(state: WalkState, batch: Batch, query: int, mark: int) -> None:
    """During calibration, mark the query's own node and its near copies in `seen`, so that the search skips them."""
    for place in range(batch.held_out.shape[1]):
        if batch.held_out[query, place] < 0:
            break
        state.scratch.seen[batch.held_out[query, place]] = mark


@inline
def _distance_offset(state: WalkState, batch: Batch, query: int, on_codes: bool) -> float:
    """What must be added to an estimate to make it proportional to a squared distance, as the slack needs."""
    queries = state.scratch.queries
    if state.columns.metric == IP:
        offset = queries.int8.stats[OFFSET, 0] / max(queries.norms[0], 1e-100)
        return (offset + 2 * state.lifted_norm) * state.codes.unit
    return batch.encoded.terms[query, RESIDUAL_SQUARE] if on_codes else 0.0


@inline
def score_queued(
    state: WalkState, batch: Batch, query: int, on_codes: bool, first: int, count: int, cutoff: float, stop: int
) -> int:
    """Score up to 64 nodes of the queue into `scratch.estimates`. Returns a bit for each that may be below `cutoff`.

    The walk codes of later nodes, up to the place `stop`, may be prefetched meanwhile.
    """
    if not on_codes:
        return _score_on_rows(state, first, count)
    scratch = state.scratch
    return score_nodes(state.codes, batch.encoded, query, scratch.queue, first, count, cutoff, scratch.estimates, stop)


@subroutine
def _score_on_rows(state: WalkState, first: int, count: int) -> int:
    """Score without the walk codes: on a row's int8 code where that is precise enough, and else on the row itself."""
    rows = state.graph.first_row
    scratch = state.scratch
    columns = state.columns
    queries = scratch.queries
    need_exact_scores = 0
    scratch.counters[ROW_READS] += count
    quantise_query(state)
    for lane in range(count):
        prefetch_int8_code(state, rows[peek(scratch.queue, first + lane)])
    for lane in range(count):
        row = rows[peek(scratch.queue, first + lane)]
        score, error = estimate(state.int8, row, queries.int8, 0, False)
        scratch.estimates[lane] = clamped(as_estimate(state, score))
        if (
            score < TRUSTED_ERRORS * error
            or columns.metric == IP
            or (columns.metric == COSINE and columns.norms[row] == 0)
        ):
            request_row_pages(state, row)
            prefetch_stored(columns, row)
            need_exact_scores |= 1 << lane
    while need_exact_scores:
        lane = lowest_bit(need_exact_scores)
        need_exact_scores &= need_exact_scores - 1
        score = exact_score(columns, rows[peek(scratch.queue, first + lane)], queries, 0)
        scratch.estimates[lane] = clamped(as_estimate(state, score))
    return first_lanes(count)
