"""One query, from start to end: walk, rerank, finish, and scan the rows outside the graph."""

import numpy as np

from navindex.codes.int8 import ERROR
from navindex.codes.walk import project
from navindex.kernels.arrays import Float32Matrix, Int64Matrix
from navindex.kernels.atomic import fetch_add
from navindex.kernels.compiler.jit import Use, kernel_for, subroutine
from navindex.kernels.paging import reads_so_far
from navindex.kernels.pool import EMPTY
from navindex.kernels.tile import TILE_ROWS
from navindex.search.beam import GIVEN_UP, key_node, prepare_query, walk
from navindex.search.context import (
    BEST,
    DISTANCES,
    IS_WARM,
    ON_INT8,
    PROBED,
    RANK_EXPONENT,
    ROW_READS,
    SPENT,
    SPENT_ON_ROWS,
    STARTS,
    Search,
    count_returnable,
    is_restricted,
    pool_length,
    ready_probe,
)
from navindex.search.finish import finish, follow_route, offer_unranked
from navindex.search.hits import admit_query, report
from navindex.search.rerank import rerank
from navindex.search.scan import ALL_ACCEPTED, scan_into
from navindex.search.scheduling import IS_SORTED, PREPARED, REFUSED, TO_PREPARE, TO_SEARCH, claim, sort_by_starts
from navindex.spaces.embedding import IP, L2
from navindex.spaces.points import prefetch_row

UNANSWERED = -2  # In place of a query's first id: the graph cannot answer it within the widest beam.
TOO_EARLY = -3  # Another thread is slow to finish preparing the batch.
_PATIENCE = 20_000  # Looks at the batch before that is said: a fraction of a millisecond.


@subroutine
def _depth_of_hits(search: Search, size: int) -> int:
    """How many keys of the pool it takes to hold the wanted rows; more than `size` if it does not."""
    missing = search.request.wanted
    pool = search.walker.pool
    for place in range(size):
        if pool[place] == EMPTY:
            break
        missing -= count_returnable(search, search.graph.first_row[key_node(pool[place])], missing)
        if missing == 0:
            return place + 1
    return 2 * size


@subroutine
def _prepare(search: Search, first: int, stop: int, source: np.ndarray) -> int:
    """Encode a stretch of queries and choose their entry points. Returns the first that is refused."""
    codes = search.codes
    columns = search.tail.columns
    walker = search.walker
    together = 1 if codes.bits == 32 else TILE_ROWS
    for start in range(first, stop, together):
        count = min(together, stop - start)
        walker.counters[PROBED] = 0
        for line in range(count):
            if not admit_query(columns, source, start + line, walker.queries, line):
                return start + line
        if codes.bits != 32:
            project(codes, walker.queries.vectors, 0, count, columns.metric != IP, walker.projector)
        for line in range(count):
            if start + together + line < stop:
                prefetch_row(source, start + together + line)
            prepare_query(search, line, start + line)
    return ALL_ACCEPTED


@kernel_for(Use.WALK)
def answer(search: Search, alone: bool, source: Float32Matrix, values: Float32Matrix, ids: Int64Matrix) -> int:
    """Answer a few queries `alone`, or do a share of a batch. Returns a refused one, if this thread met any."""
    schedule = search.schedule
    count = len(source)
    if alone:
        refused = _prepare(search, 0, count, source)
        return _answer_stretch(search, 0, count, True, source, values, ids) if refused == ALL_ACCEPTED else refused
    counters = schedule.counters
    outcome = ALL_ACCEPTED
    answered = 0
    looks = 0
    first, stop = claim(schedule, TO_PREPARE, 2 * TILE_ROWS, count)
    while first < stop:
        outcome = max(outcome, _prepare(search, first, stop, source))
        fetch_add(counters, REFUSED, outcome != ALL_ACCEPTED)
        if fetch_add(counters, PREPARED, stop - first) + stop - first == count:
            sort_by_starts(schedule, search.prepared.starts, len(search.graph.near))
            fetch_add(counters, IS_SORTED, 1)
        first, stop = claim(schedule, TO_PREPARE, 2 * TILE_ROWS, count)
    while outcome == ALL_ACCEPTED and not fetch_add(counters, IS_SORTED, 0):
        looks += 1
        if looks == _PATIENCE:
            return TOO_EARLY
    while answered < schedule.most and not fetch_add(counters, REFUSED, 0):
        first, stop = claim(schedule, TO_SEARCH, schedule.least, schedule.most)
        if first == stop:
            break
        outcome = min(outcome, _answer_stretch(search, first, stop, False, source, values, ids))
        answered += stop - first
    return outcome


@subroutine
def _answer_stretch(
    search: Search, first: int, stop: int, alone: bool, source: np.ndarray, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer prepared queries, from a stretch of their order."""
    graph = search.graph
    codes = search.codes
    tail = search.tail
    request = search.request
    walker = search.walker
    hits = search.hits
    prepared = search.prepared
    order = search.schedule.order[0]
    trace = search.trace
    columns = tail.columns
    queries = walker.queries
    lane = 0
    restricted = is_restricted(request)
    outcome = ALL_ACCEPTED
    may_be_whole = columns.metric == L2 and tail.codes.stats[0, ERROR] == 0
    for position in range(first, stop):
        query = position
        upcoming = min(position + 1, stop - 1)
        if not alone:
            query = order[query]
            upcoming = order[upcoming]
        if not (alone and stop == 1):  # A lone query is still in its lane.
            prefetch_row(source, upcoming)
            prefetch_row(prepared.walk_queries.levels, upcoming)
            prefetch_row(prepared.walk_queries.terms, upcoming)
            prefetch_row(prepared.starts, upcoming)
            prefetch_row(ids, query)
            prefetch_row(values, query)
            if not admit_query(columns, source, query, queries, lane):  # The caller has changed it meanwhile.
                ids[query, 0] = outcome = UNANSWERED
                continue
        reads = reads_so_far() if columns.is_in_file else 0
        beam = request.beam
        closely = codes.bits == 32
        best = -1
        walker.counters[PROBED] = walker.counters[ON_INT8] = 0
        if columns.metric == IP or len(tail.rows) or may_be_whole:
            ready_probe(search)
            walker.counters[ON_INT8] = may_be_whole and queries.probes.stats[ERROR, lane] == 0
        starts = prepared.starts[query]
        has_restarted = False
        walker.counters[DISTANCES] = len(search.entries)
        walker.counters[ROW_READS] = len(search.entries) * closely
        route_end = -1
        route_score = np.inf
        if graph.needs_route and columns.metric != IP:
            route_end, route_score = follow_route(search)
            starts[STARTS - 1] = route_end
        while best < 0 and beam <= request.widest_beam:
            widened = walk(search, query, closely, beam)
            if widened == GIVEN_UP:
                break
            size = pool_length(widened, request.wanted)
            if restricted or walker.pool[request.wanted - 1] == EMPTY:
                depth = _depth_of_hits(search, size)
                needed = int(request.plain_beam * (depth / request.wanted) ** RANK_EXPONENT)
                if request.slack > 0:  # The slack is measured from the end of the beam, which must hold the hits.
                    needed = max(needed, depth)
                if depth > size or (needed > beam and walker.pool[size - 1] != EMPTY):
                    beam = max(2 * beam, size, needed + needed // 4)
                    continue
            node, score, settled = rerank(search, widened, size)
            if not (settled or closely or (restricted and depth > size // 2)):
                closely = True  # Around this query the codes cannot tell neighbours apart.
                continue
            if node < 0:
                break
            if route_score < score and offer_unranked(search, route_end, route_score):
                node = route_end
                score = route_score
            best, has_strayed = finish(search, -1 if codes.bits == 32 else query, node, score)
            if has_strayed and request.wanted > 1 and not has_restarted:
                # A cover edge led somewhere better, so the other hits are likely to be there too.
                starts[STARTS - 1] = best
                best = -1
                has_restarted = True
        if best < 0:
            ids[query, 0] = outcome = UNANSWERED
        else:
            scan_into(tail, queries, hits)
            report(columns, hits, queries.norms[0], values[query], ids[query])
        if columns.is_in_file:
            walker.counters[IS_WARM] = reads_so_far() == reads
        if len(trace):
            trace[query, BEST] = best
            trace[query, SPENT] = walker.counters[DISTANCES] + len(tail.rows)
            trace[query, SPENT_ON_ROWS] = walker.counters[ROW_READS]
    return outcome
