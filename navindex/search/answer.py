"""One query, from start to end: walk, rank the pool exactly, finish greedily, scan the rows outside the graph."""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import NEAR_WIDTH
from navindex.codes.bytes import ERROR
from navindex.codes.probes import probe_query
from navindex.codes.walk import WalkCodes
from navindex.runtime.jit import direct, inline, kernel, subroutine
from navindex.search.hits import Hits, admit_query, clear_hits, exact_score, load_query, offer, report, score_bound
from navindex.search.scan import ALL_ACCEPTED, Scan, scan_into
from navindex.search.walk import (
    DISTANCES,
    EPOCH,
    STARTS,
    Bearings,
    Network,
    Walker,
    key_node,
    next_epoch,
    take_bearings,
    walk,
    walk_value,
)
from navindex.simd.pool import EMPTY, key_value
from navindex.simd.vector import prefetch
from navindex.spaces.points import prefetch_row
from navindex.storage.table import IP, L2, Columns

UNANSWERED = -2  # In place of a query's first id: the graph cannot answer it within the widest beam.
# Columns of `trace`.
HIDDEN, BEST, SPENT = range(3)
ORIENT, SEARCH = 1, 2  # Stages: take a query's bearings; answer it.
_NOISE_SAMPLES = 4
_RANK_EXPONENT = 0.75  # Recall holds at r times the rank when the beam is this power of r times wider.


class Request(NamedTuple):
    wanted: int  # k, or the number of rows in the graph that may be returned if that is less
    beam: int
    plain_beam: int  # The beam that gives the asked recall when every row may be returned; 0 if the beam was given.
    widest_beam: int
    version: int  # Rows removed by this version may not be returned; -1 if there are none.
    allowed: np.ndarray  # uint8 for each row; empty if all live rows may be returned


@inline
def _pool_size(beam: int, k: int) -> int:
    return (max(beam, k + k // 2 + 16) + 7) & ~7


def pool_capacity(request: Request) -> int:
    return _pool_size.py_func(request.widest_beam, request.wanted)  # type: ignore[attr-defined]


def beam_for_rank(beam: int, ratio: float) -> int:
    """The beam that keeps the recall of `beam` when hits lie `ratio` times deeper among the neighbours."""
    return int(beam * ratio**_RANK_EXPONENT)


@inline
def _may_return(columns: Columns, request: Request, row: int) -> bool:
    if len(request.allowed):
        return request.allowed[row] != 0
    return request.version < 0 or columns.removed_at[row] > request.version


@subroutine
def _offer_node(network: Network, columns: Columns, request: Request, hits: Hits, row: int, score: float) -> None:
    while row >= 0 and (not _may_return(columns, request, row) or offer(hits, score, row)):
        row = network.next_copy[row]


@inline
def _count_returnable(network: Network, columns: Columns, request: Request, row: int, enough: int) -> int:
    count = 0
    while row >= 0 and count < enough:
        count += _may_return(columns, request, row)
        row = network.next_copy[row]
    return count


@subroutine
def _depth_of_hits(network: Network, columns: Columns, request: Request, pool: np.ndarray, size: int) -> int:
    """How many keys of the pool it takes to hold the wanted rows; more than `size` if it does not."""
    missing = request.wanted
    for place in range(size):
        if pool[place] == EMPTY:
            break
        missing -= _count_returnable(network, columns, request, network.first_row[key_node(pool[place])], missing)
        if missing == 0:
            return place + 1
    return 2 * size


@inline
def _prefetch_edges(network: Network, node: int) -> None:
    for end in network.near[node]:
        prefetch(network.first_row, end)
    for edge in range(network.cover.starts[node], network.cover.starts[node + 1], 16):
        prefetch(network.cover.ends, edge)


@subroutine
def _rank(
    network: Network, codes: WalkCodes, tail: Scan, request: Request, walker: Walker, hits: Hits, size: int
) -> tuple[int, float, bool]:
    """Score the pool exactly, in order, until the noise seen in its estimates leaves the next node no chance.

    Returns the best node, its score, and whether that point was reached.
    """
    columns, pool, queries, lane = tail.columns, walker.pool, walker.queries, 0
    restricted = request.version >= 0 or len(request.allowed) > 0
    on_bytes = columns.metric == L2 and queries.probes.stats[ERROR, 0] == 0
    lookahead = max(2, 2048 // (columns.rows.shape[1] * (1 if on_bytes else 4) + 64))
    deviations = 0.8 + 0.5 * np.log2(1 + request.beam / request.wanted)
    best, best_score, ranked, fetched, errors, squared_errors = -1, np.inf, 0, 0, 0.0, 0.0
    error = 0.0
    clear_hits(hits)
    prefetch(network.cover.starts, key_node(pool[0]))
    for place in range(min(size, request.wanted + 8)):
        prefetch(network.first_row, key_node(pool[place]))
    for place in range(size):
        if pool[place] == EMPTY:
            return best, best_score, True
        node, value = key_node(pool[place]), key_value(pool[place])
        if ranked >= _NOISE_SAMPLES:
            offset = errors / ranked
            noise = np.sqrt(max(squared_errors - errors * offset, 0.0) / (ranked - 1))
            # The last node's error counts too: a far cluster's estimates share an error that the nearer ones lack.
            if value + min(offset - deviations * noise, error - noise / 4) > walk_value(
                columns, codes, queries, hits.scores[0]
            ):
                return best, best_score, True
        while fetched < min(size, place + lookahead, max(request.wanted, place + 3)) and pool[fetched] != EMPTY:
            row = network.first_row[key_node(pool[fetched])]
            fetched += 1
            prefetch(network.next_copy, row)
            prefetch(columns.ids, row)
            if on_bytes:
                prefetch_row(tail.codes.values, row)
                prefetch(tail.codes.stats, 4 * row)
            elif not restricted or _may_return(columns, request, row):
                prefetch_row(columns.rows, row)
        row = network.first_row[node]
        if restricted and place > 0 and not _count_returnable(network, columns, request, row, 1):
            continue
        score, is_exact = score_bound(columns, tail.codes, row, queries, lane) if on_bytes else (0.0, False)
        if not is_exact:
            score = exact_score(columns, row, queries, lane)
        _offer_node(network, columns, request, hits, row, score)
        walker.seen[node] = walker.counters[EPOCH] + 1
        walker.counters[DISTANCES] += 1
        error = walk_value(columns, codes, queries, score) - value
        ranked, errors, squared_errors = ranked + 1, errors + error, squared_errors + error * error
        if score < best_score:
            best, best_score = node, score
            _prefetch_edges(network, node)
    return best, best_score, False


@subroutine
def _finish(
    network: Network,
    tail: Scan,
    request: Request,
    walker: Walker,
    hits: Hits,
    best: int,
    best_score: float,
    hidden: int,
) -> tuple[int, bool]:
    """Greedy steps over all edges, on exact scores. On a navigable graph they end at the query, if it is stored.

    Returns where they end, and whether they left the nodes that the walk had scored.
    """
    columns, cover, rows, lane = tail.columns, network.cover, network.first_row, 0
    ranked, source, ends = walker.counters[EPOCH] + 1, -1, walker.batches[0]
    has_strayed = False
    while best != source:
        source, count = best, 0
        for edge in range(-NEAR_WIDTH, cover.starts[source + 1] - cover.starts[source]):
            node = network.near[source, edge + NEAR_WIDTH] if edge < 0 else cover.ends[cover.starts[source] + edge]
            ends[count] = node
            count += (walker.seen[node] != ranked) & (node != hidden)
        for node in ends[:count]:
            prefetch_row(tail.codes.values, rows[node])
            prefetch(tail.codes.stats, 4 * rows[node])
        walker.counters[DISTANCES] += count
        for node in ends[:count]:
            row = rows[node]
            if (
                not score_bound(columns, tail.codes, row, walker.queries, lane)[0] > best_score
                and walker.seen[node] != ranked
            ):
                score = exact_score(columns, row, walker.queries, lane)
                _offer_node(network, columns, request, hits, row, score)
                if score < best_score:
                    best, best_score, has_strayed = node, score, has_strayed or walker.seen[node] != ranked - 1
                walker.seen[node] = ranked
    return best, has_strayed


@direct
@kernel
def answer(
    network: Network,
    codes: WalkCodes,
    tail: Scan,
    walker: Walker,
    hits: Hits,
    request: Request,
    bearings: Bearings,
    stages: int,
    order: np.ndarray,
    source: np.ndarray,
    values: np.ndarray,
    ids: np.ndarray,
    trace: np.ndarray,
) -> int:
    """Take the queries in `order` through `stages`; `trace` has a row for each, or none. Returns the first refused."""
    columns, queries, lane = tail.columns, walker.queries, 0
    restricted = request.version >= 0 or len(request.allowed) > 0
    outcome = ALL_ACCEPTED
    for position in range(len(order)):
        query, upcoming = order[position], order[min(position + 1, len(order) - 1)]
        prefetch_row(source, upcoming)
        prefetch_row(bearings.steering.levels, upcoming)
        if not admit_query(columns, source, query, queries, lane):
            return query
        beam, closely, best, hidden = request.beam, codes.bits == 32, -1, trace[query, HIDDEN] if len(trace) else -1
        if stages & SEARCH or closely:
            probe_query(tail.codes, queries.vectors, lane, columns.metric == IP, queries.probes, lane)
        if stages & ORIENT:
            take_bearings(network, codes, tail, walker, bearings, query, hidden)
        if not stages & SEARCH:
            continue
        starts, has_restarted = bearings.starts[query], False
        walker.counters[DISTANCES] = len(network.entries)
        while best < 0 and beam <= request.widest_beam:
            size = _pool_size(beam, request.wanted)
            steering, slot = bearings.steering, -1 if closely else query
            walk(network, codes, tail, walker, steering, slot, starts, beam, request.wanted, size, hidden)
            if restricted or walker.pool[request.wanted - 1] == EMPTY:
                depth = _depth_of_hits(network, columns, request, walker.pool, size)
                needed = int(request.plain_beam * (depth / request.wanted) ** _RANK_EXPONENT)
                if depth > size or (needed > beam and walker.pool[size - 1] != EMPTY):
                    beam = max(2 * beam, size, needed + needed // 4)
                    continue
            node, score, settled = _rank(network, codes, tail, request, walker, hits, size)
            if not (settled or closely or (restricted and depth > size // 2)):
                closely = True  # Around this query the codes cannot tell neighbours apart.
                continue
            if node < 0:
                break
            best, has_strayed = _finish(network, tail, request, walker, hits, node, score, hidden)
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


@kernel
def answer_within_ratio(
    network: Network,
    tail: Scan,
    walker: Walker,
    hits: Hits,
    request: Request,
    source: np.ndarray,
    starts: np.ndarray,
    ratio: float,
    queue: np.ndarray,
    bounds: np.ndarray,
    values: np.ndarray,
    ids: np.ndarray,
) -> None:
    """Expand, along all its edges, every node within 1 + 2 / `ratio` times the k-th distance, from a good start.

    On a navigable graph no row that is left out is then nearer than the k-th distance over `ratio` (Al-Jazzazi et al.,
    Distance Adaptive Beam Search). The proof needs those nodes expanded, in any order, so a queue does for a heap.
    """
    columns, queries, cover, lane = tail.columns, walker.queries, network.cover, 0
    reach = (1 + 2 / ratio) ** 2 * (1 + 1e-6)
    for query in range(len(source)):
        load_query(columns, tail.codes, source, query, queries, lane)
        clear_hits(hits)
        epoch = next_epoch(walker)
        queue[0], walker.seen[starts[query]] = starts[query], epoch
        scored, expanded, count = 0, 0, 1
        while expanded < count:
            while scored < count:
                row = network.first_row[queue[scored]]
                bounds[scored] = score_bound(columns, tail.codes, row, queries, lane)[0]
                if not bounds[scored] > hits.scores[0]:
                    _offer_node(network, columns, request, hits, row, exact_score(columns, row, queries, lane))
                scored += 1
            node = queue[expanded]
            if not bounds[expanded] > reach * hits.scores[0]:
                for edge in range(-NEAR_WIDTH, cover.starts[node + 1] - cover.starts[node]):
                    end = network.near[node, edge + NEAR_WIDTH] if edge < 0 else cover.ends[cover.starts[node] + edge]
                    if walker.seen[end] != epoch:
                        walker.seen[end], queue[count], count = epoch, end, count + 1
                        prefetch_row(tail.codes.values, network.first_row[end])
            expanded += 1
        scan_into(tail, queries, lane, hits.scores[0], hits)
        report(columns, hits, queries.norms[0], values[query], ids[query])
