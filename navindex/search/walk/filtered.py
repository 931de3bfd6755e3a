"""Finds candidates when some rows may not be returned, because they are removed or not allowed.

The walk passes through those rows. If the k-th row that it may return is the d-th best of all, then finding k hits is
as hard as finding d with no filter, and the calibration says what beam that takes. This *depth* d is read off the
query's own pool, so a filter that allows the rows around the query costs little, however few it allows. Where the depth
makes a walk too costly, the walk codes of all allowed nodes are scanned instead.

Either way the finish follows, which does not depend on the filter. So the guarantees hold for the allowed rows.
"""

import numpy as np

from navindex.codes.walk_query import PREFETCHES_WHILE_SCORING, score_nodes
from navindex.kernels.bits import lowest_bit
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import EMPTY, LARGEST, clear, insert, key_value, make_key
from navindex.kernels.vector import peek, prefetch
from navindex.search.config import ARRIVAL_BEAM, DEPTH_HEADROOM, PREFETCHED_IDS
from navindex.search.filters import NODE_PADDING
from navindex.search.walk.beam import GIVEN_UP, beam_search
from navindex.search.walk.prefetch import prefetch_walk_codes
from navindex.search.walk.state import (
    DISTANCES,
    HAS_SCANNED_CODES,
    HIT_DEPTH,
    NEEDS_NODES,
    POOL_SIZE,
    Batch,
    WalkState,
    code_scan_pool_length,
    count_returnable,
    key_node,
    next_epoch,
    pool_length,
)

DEPTH, BEAM, SLACK, COST = range(4)  # The columns of `WalkState.efforts`.


@subroutine
def find_allowed_candidates(state: WalkState, batch: Batch, query: int, on_codes: bool) -> float:
    """Fill the pool. Returns the beam's width for each hit, or GIVEN_UP if the query needs an exact scan."""
    allowed = state.allowed
    counters = state.scratch.counters
    k = state.k
    can_scan = on_codes and allowed.scans_codes
    if can_scan and allowed.skips_walk:
        beam_search(state, batch, query, on_codes, ARRIVAL_BEAM, 0.0, pool_length(ARRIVAL_BEAM, 1), False)
        return _scan_codes(state, batch, query)
    beam_depth = k  # The depth that the beam was chosen for.
    size = state.first_pool_size
    beam = beam_search(state, batch, query, on_codes, state.beam, state.slack, size, False)
    while beam != GIVEN_UP:
        depth = depth_of_hits(state, counters[POOL_SIZE])
        if depth <= beam_depth:
            counters[HIT_DEPTH] = depth
            return beam / beam_depth
        beam_depth = min(int(DEPTH_HEADROOM * depth), max(allowed.max_depth, beam_depth + beam_depth // 2 + 1))
        beam = int(np.ceil(_effort(state, beam_depth, BEAM)))
        if _effort(state, beam_depth, COST) > allowed.scan_cost or max(beam, beam_depth) > state.max_beam:
            break
        # A search can go on from its pool if the nodes that have dropped out of it are too far to be hits.
        resumes = beam_depth + beam_depth // 2 <= size
        size = max(size, pool_length(beam, beam_depth))
        beam = beam_search(state, batch, query, on_codes, beam, _effort(state, beam_depth, SLACK), size, resumes)
    return _scan_codes(state, batch, query) if can_scan else GIVEN_UP


@inline
def _effort(state: WalkState, depth: int, column: int) -> float:
    """A column of `state.efforts`, interpolated at `depth`."""
    efforts = state.efforts
    row = 0
    while row + 2 < len(efforts) and efforts[row + 1, DEPTH] < depth:
        row += 1
    share = (depth - efforts[row, DEPTH]) / (efforts[row + 1, DEPTH] - efforts[row, DEPTH])
    return max(efforts[row, column] + share * (efforts[row + 1, column] - efforts[row, column]), 0.0)


@subroutine
def depth_of_hits(state: WalkState, size: int) -> int:
    """How many of the best nodes it takes to hold k rows that may be returned. Past `size` that is extrapolated."""
    pool = state.scratch.pool
    first_row = state.graph.first_row
    if len(state.allowed.test.excluded_ids) or len(state.allowed.test.id_mask):
        for place in range(min(size, PREFETCHED_IDS)):
            if pool[place] != EMPTY:
                prefetch(state.columns.ids, first_row[key_node(pool[place])])
    found = 0
    for place in range(size):
        if pool[place] == EMPTY:
            break
        if place + 8 < size and pool[place + 8] != EMPTY:
            prefetch(first_row, key_node(pool[place + 8]))
        found += count_returnable(state, first_row[key_node(pool[place])], state.k - found)
        if found == state.k:
            return place + 1
    return int(size * (state.k + 0.5) / (found + 0.5)) + 1


@subroutine
def _scan_codes(state: WalkState, batch: Batch, query: int) -> float:
    """Fill the pool with the allowed nodes that have the best estimates, and keep the walk's best for the finish."""
    scratch = state.scratch
    counters = scratch.counters
    nodes = state.allowed.nodes
    if not state.allowed.has_nodes:
        counters[NEEDS_NODES] = 1
        return GIVEN_UP
    listed = len(nodes) - NODE_PADDING
    pool = scratch.pool
    rows = state.graph.first_row
    size = code_scan_pool_length(state.k)
    arrival = pool[0]
    has_exclusions = len(state.allowed.test.excluded_ids) > 0
    next_epoch(scratch)
    clear(pool, 0, size)
    if arrival != EMPTY and not count_returnable(state, rows[key_node(arrival)], 1):
        insert(pool, 0, size, arrival)
    for first in range(0, listed, 64):
        if not PREFETCHES_WHILE_SCORING:
            prefetch_walk_codes(state.codes.records, nodes, min(first + 64, listed), min(first + 128, listed))
        cutoff = min(key_value(peek(pool, size - 1)), 2 * LARGEST)
        count = min(64, listed - first)
        passed = score_nodes(state.codes, batch.encoded, query, nodes, first, count, cutoff, scratch.estimates, listed)
        while passed:
            lane = lowest_bit(passed)
            passed &= passed - 1
            node = peek(nodes, first + lane)
            if not has_exclusions or count_returnable(state, rows[node], 1):
                insert(pool, 0, size, make_key(peek(scratch.estimates, lane), node << 1))
    counters[DISTANCES] += listed
    counters[POOL_SIZE] = size
    counters[HIT_DEPTH] = 0
    counters[HAS_SCANNED_CODES] = 1
    return size / state.k
