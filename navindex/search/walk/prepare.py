"""The first step of a walk: encode each query for the walk codes, and pick the entry points at which it starts."""

import numpy as np

from navindex.codes.walk import project
from navindex.codes.walk_query import encode_walk_query
from navindex.kernels.compiler.jit import subroutine
from navindex.kernels.pool import EMPTY, clear, make_key
from navindex.kernels.tile import TILE_ROWS
from navindex.kernels.vector import peek, poke
from navindex.search.config import START_NODES
from navindex.search.scores import ALL_VALID, load_query
from navindex.search.walk.beam import score_queued
from navindex.search.walk.state import IS_QUANTISED, Batch, WalkState, key_node
from navindex.spaces.embedding import IP
from navindex.spaces.points import prefetch_row


@subroutine
def prepare_queries(state: WalkState, batch: Batch, raw_queries: np.ndarray, first: int, stop: int) -> int:
    """Fill `batch.encoded` and `batch.starts` for `raw_queries[first:stop]`. Returns the first invalid one, if any."""
    codes = state.codes
    columns = state.columns
    scratch = state.scratch
    has_codes = codes.bits != 32
    is_ip = columns.metric == IP
    together = TILE_ROWS if has_codes else 1  # Queries that share one pass over the projection matrix.
    for start in range(first, stop, together):
        count = min(together, stop - start)
        scratch.counters[IS_QUANTISED] = 0
        for lane in range(count):
            if not load_query(columns, raw_queries, start + lane, scratch.queries, lane):
                return start + lane
        if has_codes:
            project(codes, scratch.queries.vectors, 0, count, not is_ip, scratch.projector)
        for lane in range(count):
            if start + together + lane < stop:
                prefetch_row(raw_queries, start + together + lane)
            if has_codes:
                encode_walk_query(codes, scratch.projector, lane, is_ip, batch.encoded, start + lane)
            _choose_starts(state, batch, start + lane)
    return ALL_VALID


@subroutine
def _choose_starts(state: WalkState, batch: Batch, query: int) -> None:
    """Score all entry points. They are dealt into START_NODES groups, and the best of each group is a start."""
    entries = state.entries
    count = len(entries)
    best = state.scratch.pool
    queue = state.scratch.queue
    estimates = state.scratch.estimates
    for place in range(count):
        poke(queue, place, peek(entries, place))
    clear(best, 0, 8)
    for first in range(0, count, 64):
        score_queued(state, batch, query, state.codes.bits != 32, first, min(64, count - first), np.inf, 0)
        for lane in range(min(64, count - first)):
            key = make_key(peek(estimates, lane), peek(queue, first + lane) << 1)
            poke(best, lane % START_NODES, min(peek(best, lane % START_NODES), key))
    for group in range(START_NODES):
        rank = 0
        for other in range(START_NODES):
            rank += (best[other] < best[group]) | ((best[other] == best[group]) & (other < group))
        batch.starts[query, rank] = key_node(best[group]) if best[group] != EMPTY else -1
