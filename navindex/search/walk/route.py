"""The step that carries the guarantee of a graph that is only reachable.

Such a graph is proved for one path to each row, its *route*: greedy search on exact scores, from the entry point that
is nearest to the row. Greedy search from where the beam search ends may not arrive, so a query follows its route too.

A route reads the rows' int8 codes, and takes as long as all the rest of a search. So it is left out where the query is
surely not a stored row, unless the beam search has ended so far away that it may be in the wrong place.
"""

import numpy as np

from navindex.codes.fingerprints import may_be_stored
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.search.config import MAX_SPACINGS_WITHOUT_ROUTE
from navindex.search.scores import exact_score, score_bound
from navindex.search.walk.finish import queue_neighbours
from navindex.search.walk.prefetch import prefetch_int8_code, request_row_pages
from navindex.search.walk.state import DISTANCES, EPOCH, ROW_READS, WalkState, offer_node, quantise_query
from navindex.spaces.embedding import COSINE

_NO_MARK = -1  # No node has it, so none is skipped.


@subroutine
def needs_route(state: WalkState, best: int, best_score: float, is_held_out: bool) -> bool:
    """Whether the route may lead to a better node than `best`. A row that `is_held_out` stands for a new query."""
    if best_score == 0:
        return False
    if len(state.spacing) and best_score * state.codes.unit**2 > MAX_SPACINGS_WITHOUT_ROUTE * state.spacing[best]:
        return True
    is_cosine = state.columns.metric == COSINE
    return not is_held_out and may_be_stored(state.bloom_filter, state.scratch.queries.vectors, 0, is_cosine)


@subroutine
def follow_route(state: WalkState) -> tuple[int, float]:
    """The node at which the query's route ends, and its score."""
    quantise_query(state)
    count = len(state.graph.entries)
    for place in range(count):
        state.scratch.queue[place] = state.graph.entries[place]
    best = -1
    best_score = np.inf
    while True:
        node, score = _best_queued(state, count, best_score)
        if node < 0:
            return best, best_score
        best = node
        best_score = score
        count = queue_neighbours(state, best, _NO_MARK)


@inline
def _best_queued(state: WalkState, count: int, best_score: float) -> tuple[int, float]:
    """The queued node with the lowest exact score, and that score. The node is -1 if none is below `best_score`."""
    scratch = state.scratch
    columns = state.columns
    rows = state.graph.first_row
    scratch.counters[DISTANCES] += count
    scratch.counters[ROW_READS] += count // 4  # An int8 code is a quarter of a row.
    for node in scratch.queue[:count]:
        prefetch_int8_code(state, rows[node])
    lowest = 0
    for place in range(count):
        scratch.bounds[place] = score_bound(columns, state.int8, rows[scratch.queue[place]], scratch.queries, 0)[0]
        lowest = place if scratch.bounds[place] < scratch.bounds[lowest] else lowest
    best = -1
    for step in range(count):
        # The lowest bound goes first, because its score rules most of the others out.
        place = lowest if step == 0 else 0 if step == lowest else step
        if not scratch.bounds[place] >= best_score:
            request_row_pages(state, rows[scratch.queue[place]])
            score = exact_score(columns, rows[scratch.queue[place]], scratch.queries, 0)
            if score < best_score:
                best = scratch.queue[place]
                best_score = score
    return best, best_score


@inline
def offer_route_end(state: WalkState, node: int, score: float) -> bool:
    """Offer the route's last node to the hits. Returns False if the rerank has done so, or the node is held out."""
    if state.scratch.seen[node] == state.scratch.counters[EPOCH] + 1:
        return False
    offer_node(state, node, score)
    return True
