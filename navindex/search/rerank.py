"""Exact scores for the best nodes of a walk."""

import numpy as np

from navindex.kernels.compiler.jit import subroutine
from navindex.kernels.pool import EMPTY, key_value
from navindex.kernels.vector import peek, prefetch
from navindex.runtime.memory import CACHE_LINE
from navindex.search.beam import key_node, prefetch_records, walk_value
from navindex.search.context import (
    DISTANCES,
    EPOCH,
    ON_INT8,
    ROW_READS,
    Search,
    count_returnable,
    has_long_rows,
    is_cold,
    is_restricted,
    may_return,
    offer_node,
    pool_length,
    prefetch_for_rerank,
)
from navindex.search.hits import clear_hits, exact_score_before, score_bound
from navindex.storage.planes import is_rounded

_NOISE_SAMPLES = 4  # The fewest errors of estimates that say anything of their spread.
_RANKED_BYTES_AHEAD = 6144  # Rows are asked for this far ahead: about what a core keeps in flight.
# A node is reranked if it is within so many deviations of the k-th: more for a wider beam, which wants more recall.
_LEAST_DEVIATIONS = 0.8
_DEVIATIONS_A_DOUBLING = 0.5


@subroutine
def rerank(search: Search, beam: int, size: int) -> tuple[int, float, bool]:
    """Score the pool exactly, in order, until the noise seen in its estimates leaves the next node no chance.

    Returns the best node, its score, and whether that point was reached.
    """
    graph = search.graph
    tail = search.tail
    request = search.request
    walker = search.walker
    columns = tail.columns
    codes = search.codes
    hits = search.hits
    pool = walker.pool
    queries = walker.queries
    lane = 0
    restricted = is_restricted(request)
    on_int8 = walker.counters[ON_INT8] != 0
    d = columns.rows.shape[1]
    row_bytes = d if on_int8 else d + columns.planes.low.shape[1] if is_rounded(columns.planes) else 4 * d
    is_paced = has_long_rows(columns) and not on_int8
    lookahead = max(2, _RANKED_BYTES_AHEAD // (4 * CACHE_LINE if is_paced else row_bytes + CACHE_LINE))
    deviations = _LEAST_DEVIATIONS + _DEVIATIONS_A_DOUBLING * np.log2(1 + beam / request.wanted)
    best = -1
    best_score = np.inf
    ranked = 0
    fetched = 0
    errors = 0.0
    squared_errors = 0.0
    error = 0.0
    limit = np.inf
    clear_hits(hits)
    for place in range(min(size, request.wanted + 8)):
        prefetch(graph.first_row, key_node(pool[place]))
        prefetch(graph.cover.starts, key_node(pool[min(place, 2)]))
    # Storage serves many requests in the time of one, so all that might be needed are made at once.
    while is_cold(search) and fetched < min(size, pool_length(0, request.wanted)) and pool[fetched] != EMPTY:
        prefetch_for_rerank(search, key_node(pool[fetched]))
        fetched += 1
    for place in range(size):
        if pool[place] == EMPTY:
            return best, best_score, True
        node = key_node(pool[place])
        value = key_value(pool[place])
        if ranked >= _NOISE_SAMPLES and hits.scores[0] < np.inf:
            offset = errors / ranked
            noise = np.sqrt(max(squared_errors - errors * offset, 0.0) / (ranked - 1))
            # The last node's error counts too: a far cluster's estimates share an error that the nearer ones lack.
            limit = walk_value(columns, codes, queries, hits.scores[0])
            limit -= min(offset - deviations * noise, error - noise / 4)
            if value > limit:
                return best, best_score, True
        while fetched < min(size, place + lookahead, max(request.wanted + 1, place + 2)) and pool[fetched] != EMPTY:
            prefetch_for_rerank(search, key_node(pool[fetched]))
            fetched += 1
        row = graph.first_row[node]
        if restricted and place > 0 and not count_returnable(search, row, 1):
            continue
        score, is_exact = score_bound(columns, tail.codes, row, queries, lane) if on_int8 else (0.0, False)
        if not is_exact:
            following = pool[min(place + 1, size - 1)]
            upcoming = graph.first_row[key_node(following)] if is_paced and key_value(following) < limit else row
            upcoming = upcoming if may_return(search, upcoming) else row
            score = exact_score_before(columns, np.int64(row), queries, np.int64(lane), np.int64(upcoming))
        offer_node(search, row, score)
        walker.seen[node] = walker.counters[EPOCH] + 1
        walker.counters[DISTANCES] += 1
        walker.counters[ROW_READS] += 1
        error = walk_value(columns, codes, queries, score) - value
        ranked = ranked + 1
        errors = errors + error
        squared_errors = squared_errors + error * error
        if score < best_score:
            best = node
            best_score = score
            prefetch(graph.cover.ends, peek(graph.cover.starts, node))
        if ranked == _NOISE_SAMPLES:
            prefetch_records(codes.records, graph.cover.ends, graph.cover.starts[best], graph.cover.starts[best + 1])
    return best, best_score, False
