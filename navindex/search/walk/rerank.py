"""Exact scores for the best candidates of a beam search.

How many need one depends on the error of the estimates, which the rerank measures as it goes, for each query. Where the
rows and the query are small whole numbers, such as pixels or SIFT descriptors, the int8 codes give the exact scores,
and the float rows are never read (1.15 times as fast on Fashion-MNIST).
"""

import numpy as np

from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import EMPTY, key_value
from navindex.kernels.vector import peek, prefetch
from navindex.runtime.memory import CACHE_LINE
from navindex.search.config import (
    CODE_SCAN_ERROR_SAMPLES,
    DEEP_HIT_DEVIATIONS,
    FILTERED_ERROR_SAMPLES,
    MIN_ERROR_SAMPLES,
    RERANK_BYTES_AHEAD,
    RERANK_DEVIATIONS,
    RERANK_DEVIATIONS_PER_DOUBLING,
)
from navindex.search.hits import clear_hits
from navindex.search.scores import exact_score, score_bound
from navindex.search.walk.prefetch import has_long_rows, may_read_storage, prefetch_for_rerank, prefetch_walk_codes
from navindex.search.walk.state import (
    DISTANCES,
    HAS_SCANNED_CODES,
    HIT_DEPTH,
    INT8_IS_EXACT,
    ROW_READS,
    SCORED,
    WalkState,
    as_estimate,
    count_returnable,
    key_node,
    offer_node,
    pool_length,
)
from navindex.storage.planes import is_rounded


@subroutine
def rerank(state: WalkState, size: int, width: float) -> tuple[int, float, bool]:
    """Score the pool's first `size` nodes exactly, best estimate first, and offer them to the hits.

    `width` is the beam for each hit. A wider one asks for more recall, and so for a deeper rerank.

    It keeps the mean and the deviation of the error (exact score - estimate), and stops at the first node whose
    estimate is so far above the k-th hit that no likely error would make it a hit. Returns the best node, its score,
    and whether it stopped before the end of the pool, at such a node or at an empty slot.
    """
    graph = state.graph
    scratch = state.scratch
    columns = state.columns
    hits = state.hits
    pool = scratch.pool
    queries = scratch.queries
    k = state.k
    min_samples = CODE_SCAN_ERROR_SAMPLES if scratch.counters[HAS_SCANNED_CODES] else MIN_ERROR_SAMPLES
    # If a filter goes by distance, the allowed nodes that come early are those with the largest errors. So deep hits
    # have the error measured on every few nodes, whether those are allowed or not.
    depth = scratch.counters[HIT_DEPTH]
    stride = max(depth // FILTERED_ERROR_SAMPLES, 1) if depth > k + k // 2 + 1 else 0
    on_int8 = scratch.counters[INT8_IS_EXACT] != 0
    d = columns.rows.shape[1]
    row_bytes = d if on_int8 else d + columns.planes.low.shape[1] if is_rounded(columns.planes) else 4 * d
    rows_ahead = max(2, RERANK_BYTES_AHEAD // (row_bytes + CACHE_LINE))
    deviations = RERANK_DEVIATIONS + RERANK_DEVIATIONS_PER_DOUBLING * np.log2(1 + width)
    if stride:  # Many more nodes lie just beyond a deep hit than beyond the k-th of all.
        deviations += DEEP_HIT_DEVIATIONS
    best = -1
    best_score = np.inf
    scored = 0
    samples = 0
    prefetched = 0  # The place up to which rows were prefetched,
    requested = 0  # and how many they were.
    last_error = error_sum = error_squares = 0.0
    clear_hits(hits)
    scratch.counters[SCORED] = 0
    for place in range(min(size, k + 8)):
        prefetch(graph.first_row, key_node(pool[place]))
        prefetch(graph.cover.starts, key_node(pool[min(place, 2)]))
    # The rows of a mapped file may be on disk, which serves many reads in the time of one. So request them together.
    first_request = pool_length(0, k) if may_read_storage(state) else 0
    for place in range(size):
        if pool[place] == EMPTY:
            return best, best_score, True
        node = key_node(pool[place])
        estimate = key_value(pool[place])
        if samples >= min_samples and hits.scores[0] < np.inf:
            mean_error = error_sum / samples
            deviation = np.sqrt(max(error_squares - error_sum * mean_error, 0.0) / (samples - 1))
            # Allow for the latest error as well as the mean: the estimates in a farther cluster share an error that
            # the nodes scored so far do not show.
            limit = as_estimate(state, hits.scores[0])  # The highest estimate that is worth an exact score.
            limit -= min(mean_error - deviations * deviation, last_error - deviation / 4)
            if estimate > limit:
                return best, best_score, True
        if not _is_wanted(state, place, stride):
            continue
        wanted = max(min(scored + rows_ahead, max(k + 1, scored + 2)), first_request)
        while prefetched < size and requested < wanted and pool[prefetched] != EMPTY:
            if _is_wanted(state, prefetched, stride):
                prefetch_for_rerank(state, key_node(pool[prefetched]))
                requested += 1
            prefetched += 1
        row = graph.first_row[node]
        score, is_exact = score_bound(columns, state.int8, row, queries, 0) if on_int8 else (0.0, False)
        if not is_exact:
            score = exact_score(columns, row, queries, 0, _next_long_row(state, place + 1, prefetched, stride))
        offer_node(state, node, score)
        scratch.counters[DISTANCES] += 1
        scratch.counters[ROW_READS] += 1
        scored = scored + 1
        if not stride or place % stride == 0:
            last_error = as_estimate(state, score) - estimate
            samples = samples + 1
            error_sum = error_sum + last_error
            error_squares = error_squares + last_error * last_error
        # The finish starts with the best node's cover edges, so those and their codes are prefetched for it.
        if score < best_score:
            best = node
            best_score = score
            prefetch(graph.cover.ends, peek(graph.cover.starts, node))
        if scored == MIN_ERROR_SAMPLES:
            starts = graph.cover.starts
            prefetch_walk_codes(state.codes.records, graph.cover.ends, starts[best], starts[best + 1])
    return best, best_score, False


@inline
def _next_long_row(state: WalkState, start: int, stop: int, stride: int) -> int:
    """The first row that is scored between these places in the pool, if it is long; otherwise -1."""
    for place in range(start, stop if has_long_rows(state.columns) else start):
        if _is_wanted(state, place, stride):
            return state.graph.first_row[key_node(state.scratch.pool[place])]
    return -1


@inline
def _is_wanted(state: WalkState, place: int, stride: int) -> bool:
    """Whether the node at this place in the pool is scored. The first always is, for the finish to start from."""
    if not state.allowed.is_filter or place == 0 or (stride > 0 and place % stride == 0):
        return True
    return count_returnable(state, state.graph.first_row[key_node(state.scratch.pool[place])], 1) > 0
