"""The step that carries the guarantees of a navigable graph. docs/internals/bounds.md has the argument.

It is greedy search over all edges, on exact scores, and it goes on until it has met every row within some radius ρ of
the query q. Let s be the best node so far. A row within ρ of q can be nearer to a node v than to s only if

    d(q, v)² − d(q, s)²  <  2 · ρ · d(s, v)

So s is expanded, and every such v that an expanded node has an edge to. A row within ρ that was not met would have a
nearest expanded node, and navigability gives that node an edge to a nearer one, which is expanded too. `ProofGoal` says
what ρ is. At 0 this is plain greedy search.

A node is skipped only on a worst-case bound, so nothing before this step has to be exact. Most are skipped on their
walk codes, which spares long rows the reading of their int8 codes (1.13 times as fast on sentence embeddings). All
comparisons are written so that a bound of NaN skips nothing.
"""

import numpy as np

from navindex.codes.query_codes import copy_into_lane, estimate
from navindex.codes.walk_query import distance_bound, score_nodes
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.vector import peek, poke, prefetch
from navindex.search.config import MAX_RADIUS_FOR_WALK_CODES
from navindex.search.hits import report
from navindex.search.scan import Scan
from navindex.search.scan.single import scan_into
from navindex.search.scores import exact_score, score_bound
from navindex.search.walk.prefetch import prefetch_int8_code, prefetch_walk_codes, request_row_pages
from navindex.search.walk.state import (
    DISTANCES,
    EPOCH,
    INT8_IS_EXACT,
    ROW_IN_LANE,
    ROW_READS,
    SCORED,
    Batch,
    WalkState,
    as_estimate,
    count_returnable,
    offer_node,
    quantise_query,
)
from navindex.spaces.embedding import COSINE, IP
from navindex.spaces.points import squared_distance
from navindex.storage.planes import is_rounded
from navindex.storage.table import prefetch_stored

_ROUNDING = 1e-6  # A share that is larger than the rounding of an exact score, and of its root.
_BEST_LANE = 1  # The lane of `Scratch.queries.int8` that holds the best node's code. The query's is lane 0.


@subroutine
def finish(state: WalkState, batch: Batch, query: int, best: int, best_score: float) -> tuple[int, bool]:
    """Search on from the node `best`, and offer to the hits every row that the proof's goal asks for.

    Returns the best node, or -1 if a scan would be cheaper, and whether it is one that the beam search had not seen.
    """
    scratch = state.scratch
    counters = scratch.counters
    max_distances = counters[DISTANCES] + state.goal.max_distances
    found_unseen = False
    _set_reranked_aside(state, best, best_score)
    while True:
        radius = _radius(state, best, best_score)
        node = better = best
        better_score = best_score
        # Expand the best node, and then the scored ones that pass the test against it, until a better one turns up.
        while node >= 0 and better == best:
            better, better_score, is_unseen = _expand(state, batch, query, node, best, best_score, radius)
            found_unseen |= is_unseen
            if radius > 0 and counters[DISTANCES] > max_distances:
                return -1, False
            radius = _radius(state, best, best_score)
            node = _next_to_expand(state, best, best_score, radius) if better == best and radius > 0 else -1
        if better == best:
            return best, found_unseen
        best = better
        best_score = better_score


@inline
def _set_reranked_aside(state: WalkState, best: int, best_score: float) -> None:
    """Empty the stack of scored nodes. Those that may pass the test come back if an edge leads to them."""
    scratch = state.scratch
    limit = _highest_score(best_score, _radius(state, best, best_score))
    for place in range(scratch.counters[SCORED]):
        if best_score < limit and not scratch.scores[place] > limit and scratch.scored_nodes[place] != best:
            scratch.seen[scratch.scored_nodes[place]] = scratch.counters[EPOCH] + 2
    scratch.counters[SCORED] = 0


@inline
def _radius(state: WalkState, best: int, best_score: float) -> float:
    """The distance from the query within which all rows must be met."""
    goal = state.goal
    radius = goal.tolerance
    if radius**2 > best_score and count_returnable(state, state.graph.first_row[best], 1):
        radius = np.sqrt(max(best_score, 0.0))
    if goal.radius > 0:
        radius = max(radius, min(goal.radius, np.sqrt(state.hits.scores[0]) / goal.ratio))
    return radius * (1 + _ROUNDING)


@subroutine
def _expand(
    state: WalkState, batch: Batch, query: int, node: int, best: int, best_score: float, radius: float
) -> tuple[int, float, bool]:
    """Score and offer the neighbours of `node` that may beat `best`, or may be nearer than it to a row within `radius`.

    Returns the best node after that, its score, and whether the beam search had not seen it.
    """
    scratch = state.scratch
    columns = state.columns
    rows = state.graph.first_row
    seen_mark = scratch.counters[EPOCH]
    done_mark = seen_mark + 1
    limit = _highest_score(best_score, radius)
    count = queue_neighbours(state, node, done_mark)
    scratch.counters[DISTANCES] += count
    for neighbour in scratch.queue[:count]:
        prefetch(rows, neighbour)
    has_bounds = state.codes.bits != 32 and (state.codes.distance_factor > 0 or columns.metric == IP)
    if has_bounds and (radius == 0 or radius**2 < MAX_RADIUS_FOR_WALK_CODES**2 * best_score):
        count = _drop_far_neighbours(state, batch, query, count, limit)
    scratch.counters[ROW_READS] += count
    for neighbour in scratch.queue[:count]:
        prefetch_int8_code(state, rows[neighbour])
        if columns.metric == COSINE:
            prefetch(columns.norms, rows[neighbour])  # For `_has_zero_row`.
    if count:
        quantise_query(state)
    wanted = 0
    for neighbour in scratch.queue[:count]:
        row = rows[neighbour]
        bound = score_bound(columns, state.int8, row, scratch.queries, 0)[0]
        is_wanted = not bound > best_score
        if not is_wanted and radius > 0 and not bound > limit:
            is_wanted = _may_lead_closer(bound, best_score, radius, _bound_by_int8(state, rows[best], row))
        if is_wanted:
            request_row_pages(state, row)
            prefetch_stored(columns, row)
            prefetch(state.graph.near, neighbour * NEAR_WIDTH)
            prefetch(state.graph.cover.starts, neighbour)
            poke(scratch.queue, wanted, neighbour)
            wanted = wanted + 1
        else:
            scratch.seen[neighbour] = done_mark
    better = best
    better_score = best_score
    is_unseen = False
    for place in range(wanted):
        neighbour = peek(scratch.queue, place)
        mark = scratch.seen[neighbour]
        if mark != done_mark:
            score = exact_score(columns, rows[neighbour], scratch.queries, 0)
            offer_node(state, neighbour, score)
            prefetch(state.graph.cover.ends, peek(state.graph.cover.starts, neighbour))
            if score < better_score:
                better = neighbour
                better_score = score
                is_unseen = is_unseen or mark != seen_mark
    return better, better_score, is_unseen


@subroutine
def _next_to_expand(state: WalkState, best: int, best_score: float, radius: float) -> int:
    """Take scored nodes off their stack until one passes the test against `best`. Returns -1 if none does."""
    scratch = state.scratch
    columns = state.columns
    best_row = state.graph.first_row[best]
    limit = _highest_score(best_score, radius)
    while scratch.counters[SCORED]:
        scratch.counters[SCORED] -= 1
        node = scratch.scored_nodes[scratch.counters[SCORED]]
        score = scratch.scores[scratch.counters[SCORED]]
        if node == best or score > limit:
            continue
        row = state.graph.first_row[node]
        # Both rows were read for their scores, unless that was done on their int8 codes.
        if is_rounded(columns.planes) or scratch.counters[INT8_IS_EXACT] or _has_zero_row(state, best_row, row):
            apart = _bound_by_int8(state, best_row, row)
        else:
            apart = squared_distance(columns.rows, best_row, columns.rows, row)
        if _may_lead_closer(score, best_score, radius, apart):
            return node
    return -1


@inline
def _may_lead_closer(score: float, best_score: float, radius: float, apart: float) -> bool:
    """The test above. `score` may be a lower bound, and the squared distance `apart` of the two nodes an upper one."""
    return not score - best_score >= radius * (2 * np.sqrt(apart) + _ROUNDING * radius)


@inline
def _highest_score(best_score: float, radius: float) -> float:
    """No node with a higher score passes the test, since d(s, v) ≤ d(q, s) + d(q, v)."""
    return (np.sqrt(best_score) + 2 * radius) ** 2 * (1 + _ROUNDING) if radius > 0 else best_score


@inline
def _has_zero_row(state: WalkState, first: int, second: int) -> bool:
    """Under cosine, the graph has a zero row on an axis of its own, and not at the origin where it is stored."""
    norms = state.columns.norms
    return state.columns.metric == COSINE and (norms[first] == 0 or norms[second] == 0)


@inline
def _bound_by_int8(state: WalkState, best_row: int, row: int) -> float:
    """An upper bound on the squared distance between two rows."""
    lanes = state.scratch.queries.int8
    if state.scratch.counters[ROW_IN_LANE] != best_row:
        copy_into_lane(state.int8, best_row, lanes, _BEST_LANE)
        state.scratch.counters[ROW_IN_LANE] = best_row
    square, error = estimate(state.int8, row, lanes, _BEST_LANE, False)
    # A unit row is at least 1 from the origin, so only then is it worth reading the norms.
    return square + error + (square + error > 0.99 and _has_zero_row(state, best_row, row))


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

    Under inner product, and on a graph that is only reachable, this step carries no guarantee. There it drops those
    whose estimate is worse than the k-th hit.
    """
    codes = state.codes
    queue = state.scratch.queue
    estimates = state.scratch.estimates
    kept = 0
    may_guess = state.columns.metric == IP or len(state.bloom_filter) > 0
    limit = as_estimate(state, state.hits.scores[0]) if may_guess else np.sqrt(score) * codes.unit * (1 + _ROUNDING)
    prefetch_walk_codes(codes.records, queue, 0, count)
    for first in range(0, count, 64):
        score_nodes(codes, batch.encoded, query, queue, first, min(64, count - first), np.inf, estimates, 0)
        for lane in range(min(64, count - first)):
            node = peek(queue, first + lane)
            poke(queue, kept, node)
            value = peek(estimates, lane)
            kept += not (value if may_guess else distance_bound(codes, batch.encoded, query, node, value)) > limit
    return kept


@inline
def scan_waiting_rows_and_report(state: WalkState, values: np.ndarray, ids: np.ndarray) -> None:
    """Add the rows that are not in the graph yet to the hits, and write the query's results."""
    queries = state.scratch.queries
    if len(state.allowed.waiting_rows):
        scan_into(Scan(state.columns, state.int8, state.allowed.waiting_rows), queries, state.hits)
    report(state.columns, state.hits, queries.norms[0], values, ids)
