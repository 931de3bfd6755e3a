"""One query, from start to end: walk, rank the pool exactly, finish greedily, scan the rows outside the graph."""

import numpy as np

from navindex.codes.bytes import ERROR
from navindex.codes.walk import project
from navindex.runtime.jit import direct, kernel, subroutine
from navindex.search.finish import finish
from navindex.search.hits import admit_query, clear_hits, exact_score, report, score_bound
from navindex.search.parts import (
    BEST,
    DISTANCES,
    EPOCH,
    HIDDEN,
    ON_BYTES,
    PROBED,
    RANK_EXPONENT,
    SPENT,
    STARTS,
    Search,
    count_returnable,
    is_restricted,
    offer_node,
    pool_length,
    prefetch_for_ranking,
    ready_probe,
)
from navindex.search.scan import ALL_ACCEPTED, scan_into
from navindex.search.turns import IS_SORTED, ORIENTED, REFUSED, TO_ORIENT, TO_SEARCH, claim, sort_by_starts
from navindex.search.walk import key_node, prefetch_records, take_bearings, walk, walk_value
from navindex.simd.atomic import fetch_add
from navindex.simd.pool import EMPTY, key_value
from navindex.simd.tile import TILE_ROWS
from navindex.simd.vector import peek, prefetch
from navindex.spaces.points import prefetch_row
from navindex.storage.table import IP, L2

UNANSWERED = -2  # In place of a query's first id: the graph cannot answer it within the widest beam.
TOO_EARLY = -3  # Another thread is slow to finish orienting the batch.
_PATIENCE = 20_000  # Looks at the batch before that is said: a fraction of a millisecond.
_NOISE_SAMPLES = 4
_RANKED_BYTES_AHEAD = 6144


@subroutine
def _depth_of_hits(search: Search, size: int) -> int:
    """How many keys of the pool it takes to hold the wanted rows; more than `size` if it does not."""
    missing, pool = search.request.wanted, search.walker.pool
    for place in range(size):
        if pool[place] == EMPTY:
            break
        missing -= count_returnable(search, search.network.first_row[key_node(pool[place])], missing)
        if missing == 0:
            return place + 1
    return 2 * size


@subroutine
def _rank(search: Search, size: int) -> tuple[int, float, bool]:
    """Score the pool exactly, in order, until the noise seen in its estimates leaves the next node no chance.

    Returns the best node, its score, and whether that point was reached.
    """
    network, tail, request, walker = search.network, search.tail, search.request, search.walker
    columns, codes, hits, pool, queries, lane = tail.columns, search.codes, search.hits, walker.pool, walker.queries, 0
    restricted, on_bytes = is_restricted(request), walker.counters[ON_BYTES] != 0
    lookahead = max(2, _RANKED_BYTES_AHEAD // (columns.rows.shape[1] * (1 if on_bytes else 4) + 64))
    deviations = 0.8 + 0.5 * np.log2(1 + request.beam / request.wanted)
    best, best_score, ranked, fetched, errors, squared_errors = -1, np.inf, 0, 0, 0.0, 0.0
    error = 0.0
    clear_hits(hits)
    for place in range(min(size, request.wanted + 8)):
        prefetch(network.first_row, key_node(pool[place]))
        prefetch(network.cover.starts, key_node(pool[min(place, 2)]))
    for place in range(size):
        if pool[place] == EMPTY:
            return best, best_score, True
        node, value = key_node(pool[place]), key_value(pool[place])
        if ranked >= _NOISE_SAMPLES and hits.scores[0] < np.inf:
            offset = errors / ranked
            noise = np.sqrt(max(squared_errors - errors * offset, 0.0) / (ranked - 1))
            # The last node's error counts too: a far cluster's estimates share an error that the nearer ones lack.
            if value + min(offset - deviations * noise, error - noise / 4) > walk_value(
                columns, codes, queries, hits.scores[0]
            ):
                return best, best_score, True
        while fetched < min(size, place + lookahead, max(request.wanted + 1, place + 2)) and pool[fetched] != EMPTY:
            prefetch_for_ranking(search, key_node(pool[fetched]))
            fetched += 1
        row = network.first_row[node]
        if restricted and place > 0 and not count_returnable(search, row, 1):
            continue
        score, is_exact = score_bound(columns, tail.codes, row, queries, lane) if on_bytes else (0.0, False)
        if not is_exact:
            score = exact_score(columns, row, queries, lane)
        offer_node(search, row, score)
        walker.seen[node] = walker.counters[EPOCH] + 1
        walker.counters[DISTANCES] += 1
        error = walk_value(columns, codes, queries, score) - value
        ranked, errors, squared_errors = ranked + 1, errors + error, squared_errors + error * error
        if score < best_score:
            best, best_score = node, score
            prefetch(network.cover.ends, peek(network.cover.starts, node))
        if ranked == _NOISE_SAMPLES:
            prefetch_records(
                codes.records, network.cover.ends, network.cover.starts[best], network.cover.starts[best + 1]
            )
    return best, best_score, False


@subroutine
def _orient(search: Search, first: int, stop: int, source: np.ndarray) -> int:
    """Take the bearings of a stretch of queries, several at a time. Returns the first that is refused."""
    codes, columns, walker, trace = search.codes, search.tail.columns, search.walker, search.trace
    together = 1 if codes.bits == 32 else TILE_ROWS
    for start in range(first, stop, together):
        count, walker.counters[PROBED] = min(together, stop - start), 0
        for line in range(count):
            if not admit_query(columns, source, start + line, walker.queries, line):
                return start + line
        if codes.bits != 32:
            project(codes, walker.queries.vectors, 0, count, columns.metric != IP, walker.projector)
        for line in range(count):
            if start + together + line < stop:
                prefetch_row(source, start + together + line)
            take_bearings(search, line, start + line, trace[start + line, HIDDEN] if len(trace) else -1)
    return ALL_ACCEPTED


@direct
@kernel
def answer(search: Search, alone: bool, source: np.ndarray, values: np.ndarray, ids: np.ndarray) -> int:
    """Answer a few queries `alone`, or take a turn at a batch. Returns a refused one, if this thread met any."""
    turns, count = search.turns, len(source)
    if alone:
        refused = _orient(search, 0, count, source)
        return _answer_stretch(search, 0, count, True, source, values, ids) if refused == ALL_ACCEPTED else refused
    counters, outcome, answered, looks = turns.counters, ALL_ACCEPTED, 0, 0
    first, stop = claim(turns, TO_ORIENT, 2 * TILE_ROWS, count)
    while first < stop:
        outcome = max(outcome, _orient(search, first, stop, source))
        fetch_add(counters, REFUSED, outcome != ALL_ACCEPTED)
        if fetch_add(counters, ORIENTED, stop - first) + stop - first == count:
            sort_by_starts(turns, search.bearings.starts, len(search.network.near))
            fetch_add(counters, IS_SORTED, 1)
        first, stop = claim(turns, TO_ORIENT, 2 * TILE_ROWS, count)
    while outcome == ALL_ACCEPTED and not fetch_add(counters, IS_SORTED, 0):
        looks += 1
        if looks == _PATIENCE:
            return TOO_EARLY
    while answered < turns.most and not fetch_add(counters, REFUSED, 0):
        first, stop = claim(turns, TO_SEARCH, turns.least, turns.most)
        if first == stop:
            break
        outcome = min(outcome, _answer_stretch(search, first, stop, False, source, values, ids))
        answered += stop - first
    return outcome


@subroutine
def _answer_stretch(
    search: Search, first: int, stop: int, alone: bool, source: np.ndarray, values: np.ndarray, ids: np.ndarray
) -> int:
    """Answer oriented queries, from a stretch of their order."""
    network, codes, tail, request = search.network, search.codes, search.tail, search.request
    walker, hits = search.walker, search.hits
    bearings, order, trace = search.bearings, search.turns.order[0], search.trace
    columns, queries, lane, restricted = tail.columns, walker.queries, 0, is_restricted(request)
    outcome, may_be_whole = ALL_ACCEPTED, columns.metric == L2 and tail.codes.stats[0, ERROR] == 0
    for position in range(first, stop):
        query, upcoming = position, min(position + 1, stop - 1)
        if not alone:
            query, upcoming = order[query], order[upcoming]
        if not (alone and stop == 1):  # A lone query is still in its lane.
            prefetch_row(source, upcoming)
            prefetch_row(bearings.steering.levels, upcoming)
            prefetch_row(bearings.steering.terms, upcoming)
            prefetch_row(bearings.starts, upcoming)
            prefetch_row(ids, query)
            prefetch_row(values, query)
            if not admit_query(columns, source, query, queries, lane):  # The caller has changed it meanwhile.
                ids[query, 0] = outcome = UNANSWERED
                continue
        beam, closely, best, hidden = request.beam, codes.bits == 32, -1, trace[query, HIDDEN] if len(trace) else -1
        walker.counters[PROBED] = walker.counters[ON_BYTES] = 0
        if columns.metric == IP or len(tail.rows) or may_be_whole:
            ready_probe(search)
            walker.counters[ON_BYTES] = may_be_whole and queries.probes.stats[ERROR, lane] == 0
        starts, has_restarted = bearings.starts[query], False
        walker.counters[DISTANCES] = len(network.entries)
        while best < 0 and beam <= request.widest_beam:
            size = pool_length(beam, request.wanted)
            walk(search, -1 if closely else query, starts, beam, size, hidden)
            if restricted or walker.pool[request.wanted - 1] == EMPTY:
                depth = _depth_of_hits(search, size)
                needed = int(request.plain_beam * (depth / request.wanted) ** RANK_EXPONENT)
                if depth > size or (needed > beam and walker.pool[size - 1] != EMPTY):
                    beam = max(2 * beam, size, needed + needed // 4)
                    continue
            node, score, settled = _rank(search, size)
            if not (settled or closely or (restricted and depth > size // 2)):
                closely = True  # Around this query the codes cannot tell neighbours apart.
                continue
            if node < 0:
                break
            best, has_strayed = finish(search, -1 if codes.bits == 32 else query, node, score, hidden)
            if has_strayed and request.wanted > 1 and not has_restarted:
                # A cover edge led somewhere better, so the other hits are likely to be there too.
                starts[STARTS - 1], best, has_restarted = best, -1, True
        if best < 0:
            ids[query, 0] = outcome = UNANSWERED
        else:
            scan_into(tail, queries, lane, hits.scores[0], hits)
            report(columns, hits, queries.norms[0], values[query], ids[query])
        if len(trace):
            trace[query, BEST], trace[query, SPENT] = best, walker.counters[DISTANCES] + len(tail.rows)
    return outcome
