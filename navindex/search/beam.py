"""Beam search over the graph on estimated scores.

With a slack, the beam of each query widens to all nodes that are nearly as close as its last, so a hard query works
longer than an easy one (Al-Jazzazi et al., Distance Adaptive Beam Search).
"""

import numpy as np

from navindex.codes.probes import OFFSET, TRUSTED_ERRORS, estimate
from navindex.codes.walk import WalkCodes
from navindex.codes.walk_query import LEAD, LEFT_OUT, PACED, encode_walk_query, prefetch_record, score_nodes
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.bits import count_bits, first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import EMPTY, LARGEST, TAG_MASK, clamped, clear, insert, key_value, make_key
from navindex.kernels.vector import I64x8, less, load, peek, poke, prefetch, splat
from navindex.search.context import (
    CALIBRATED_K,
    CHUNK,
    DISTANCES,
    EPOCH,
    QUEUE_LAP,
    ROW_READS,
    STARTS,
    Search,
    Walker,
    ask_for_stored,
    fetch_code,
    pool_length,
    prefetch_for_rerank,
    ready_probe,
)
from navindex.search.hits import Queries, exact_score
from navindex.spaces.embedding import COSINE, IP
from navindex.storage.table import Columns, prefetch_stored

_EXPANDED = 1  # The lowest bit of a key's tag; the node is above it.
_HALF = NEAR_WIDTH // 2  # The edges in one cache line.
_QUEUED = 32  # Nodes are expanded until this many neighbours wait for their codes.
_EDGE_LISTS_AHEAD = 4  # The edges of so many nodes that may be expanded next are asked for.
GIVEN_UP = -1
_SETTLED = 3  # A node this far before the one being expanded is likely to be a hit.


@inline
def key_node(key: int) -> int:
    return (key & TAG_MASK) >> 1


@inline
def walk_value(columns: Columns, codes: WalkCodes, queries: Queries, score: float) -> float:
    """An exact score in the units of the estimates, up to a constant."""
    query_unit = 1 / max(queries.norms[0], 1e-100) if columns.metric == IP else codes.unit
    return (score - queries.probes.stats[OFFSET, 0]) * codes.unit * query_unit


@inline
def next_epoch(walker: Walker) -> int:
    if walker.counters[EPOCH] >= 254:
        for node in range(len(walker.seen)):
            walker.seen[node] = 0
        walker.counters[EPOCH] = 0
    walker.counters[EPOCH] += 2
    return walker.counters[EPOCH]


@inline
def _enqueue(queue: np.ndarray, seen: np.ndarray, node: int, epoch: int, tail: int) -> int:
    """Append `node` unless it was seen. Returns the new tail."""
    poke(queue, tail, node)
    tail += peek(seen, node) != epoch
    poke(seen, node, epoch)
    return tail


@inline
def _first_unexpanded(pool: np.ndarray, cursor: int, beam: int) -> int:
    while cursor < beam:
        waiting = less(load(I64x8, pool, cursor) & splat(I64x8, _EXPANDED), splat(I64x8, _EXPANDED))
        if waiting:
            place = cursor + lowest_bit(waiting)
            return place if peek(pool, place) != EMPTY else beam
        cursor += 8
    return beam


@inline
def prefetch_records(records: np.ndarray, nodes: np.ndarray, start: int, stop: int) -> None:
    for position in range(start, stop):
        prefetch_record(records, records.shape[1], peek(nodes, position))


@inline
def _score(search: Search, slot: int, first: int, count: int, cutoff: float, stop: int) -> int:
    """Score up to 64 queued nodes; `slot` -1 does without the walk codes. Returns those that may beat `cutoff`."""
    if slot < 0:
        return _score_closely(search, first, count)
    walker = search.walker
    walk_queries = search.prepared.walk_queries
    return score_nodes(search.codes, walk_queries, slot, walker.queue, first, count, cutoff, walker.values, stop)


@subroutine
def prepare_query(search: Search, line: int, slot: int) -> None:
    """Fill a slot for a projected query. Each start is the best of its own share of the entry points."""
    codes = search.codes
    walker = search.walker
    entries = search.entries
    count = len(entries)
    pool = walker.pool
    queue = walker.queue
    values = walker.values
    if codes.bits != 32:
        by_product = search.tail.columns.metric == IP
        encode_walk_query(codes, walker.projector, line, by_product, search.prepared.walk_queries, slot)
    for place in range(count):
        poke(queue, place, peek(entries, place))
    clear(pool, 0, 8)
    for first in range(0, count, 64):
        _score(search, -1 if codes.bits == 32 else slot, first, min(64, count - first), np.inf, 0)
        for lane in range(min(64, count - first)):
            key = make_key(peek(values, lane), peek(queue, first + lane) << 1)
            poke(pool, lane % STARTS, min(peek(pool, lane % STARTS), key))
    for place in range(STARTS):
        rank = 0
        for other in range(STARTS):
            rank += (pool[other] < pool[place]) | ((pool[other] == pool[place]) & (other < place))
        search.prepared.starts[slot, rank] = key_node(pool[place]) if pool[place] != EMPTY else -1


@inline
def _expand(search: Search, node: int, expand_all: bool, epoch: int, start: int) -> int:
    """Queue a node's unseen neighbours from `start` on. Returns the new tail."""
    queue = search.walker.queue
    seen = search.walker.seen
    near = search.routes
    cover = search.graph.cover
    tail = start
    edges = node * NEAR_WIDTH
    prefetch(search.graph.first_row, node)
    for edge in range(_HALF):
        tail = _enqueue(queue, seen, peek(near, edges + edge), epoch, tail)
    if peek(near, edges + _HALF - 1) != node:
        for edge in range(_HALF, NEAR_WIDTH):
            tail = _enqueue(queue, seen, peek(near, edges + edge), epoch, tail)
    if expand_all:
        for edge in range(peek(cover.starts, node), peek(cover.starts, node + 1)):
            tail = _enqueue(queue, seen, peek(cover.ends, edge), epoch, tail)
    if not PACED:
        prefetch_records(search.codes.records, queue, start, tail)
    return tail


@inline
def hide(search: Search, query: int, mark: int) -> None:
    for place in range(search.hidden.shape[1]):
        if search.hidden[query, place] < 0:
            break
        search.walker.seen[search.hidden[query, place]] = mark


@inline
def _distance_offset(search: Search, slot: int) -> float:
    """What turns an estimate into a squared distance, in units."""
    queries = search.walker.queries
    if search.tail.columns.metric == IP:
        return (
            queries.probes.stats[OFFSET, 0] / max(queries.norms[0], 1e-100) + 2 * search.request.radius
        ) * search.codes.unit
    return search.prepared.walk_queries.terms[slot, LEFT_OUT] if slot >= 0 else 0.0


@inline
def _count_below(pool: np.ndarray, size: int, key: int) -> int:
    place = size - 8
    while place > 0 and peek(pool, place) >= key:
        place -= 8
    return place + count_bits(less(load(I64x8, pool, place), splat(I64x8, key)))


@subroutine
def walk(search: Search, query: int, closely: bool, least_beam: int) -> int:
    """Fill the pool, expanding its best nodes. Returns the beam that it came to, or GIVEN_UP if that grew too wide."""
    walker = search.walker
    request = search.request
    near = search.routes
    k = request.wanted
    pool = walker.pool
    queue = walker.queue
    values = walker.values
    starts = search.prepared.starts[query]
    slot = -1 if closely else query
    # No calibration shows whether near edges reach the hits of a larger k, which may lie in another cluster.
    expand_all = search.graph.expand_all or k > CALIBRATED_K[-1]
    epoch = next_epoch(walker)
    beam = least_beam
    size = least_size = pool_length(beam, k)
    offset = _distance_offset(search, slot)
    limit = clamped(-LARGEST)
    clear(pool, 0, size)
    hide(search, query, epoch)
    head = tail = cursor = announced = asked = 0
    for node in starts:
        if node >= 0:
            tail = _enqueue(queue, walker.seen, node, epoch, tail)
    while True:
        count = min(CHUNK, tail - head)
        if PACED:
            prefetch_records(search.codes.records, queue, asked, min(head + LEAD, tail))
            asked = min(head + LEAD + count, tail)
        cutoff = min(max(key_value(peek(pool, least_size - 1)), limit), 2 * LARGEST)
        passed = _score(search, slot, head, count, cutoff, tail)
        while passed:
            lane = lowest_bit(passed)
            passed &= passed - 1
            cursor = min(cursor, insert(pool, 0, size, make_key(peek(values, lane), peek(queue, head + lane) << 1)))
        head += count
        if request.slack > 0:
            last = key_value(peek(pool, least_beam - 1))
            limit = clamped(last + request.slack * max(last + offset, 0.0))
            beam = min(max(_count_below(pool, size, make_key(limit, 0)), least_beam), request.widest_beam)
            # The pool keeps room for the next chunk, so that no node within the limit drops out of it.
            needed = max(least_size, (beam + CHUNK + 7) & ~7)
            clear(pool, size, needed - size)
            size = needed
        place = _first_unexpanded(pool, cursor, beam)
        if least_beam <= place and least_beam < beam == request.widest_beam:
            beam = GIVEN_UP
            break
        for upcoming in range(place, min(place + _EDGE_LISTS_AHEAD, beam)):
            prefetch(near, key_node(peek(pool, upcoming)) * NEAR_WIDTH)
            prefetch(near, key_node(peek(pool, upcoming)) * NEAR_WIDTH + _HALF)
        if head >= QUEUE_LAP:
            for position in range(tail - head):
                poke(queue, position, peek(queue, head + position))
            walker.counters[DISTANCES] += head
            tail = tail - head
            asked = asked - head
            head = 0
        if place >= beam and head == tail:
            if expand_all or peek(pool, max(beam, k) - 1) != EMPTY:
                break
            # Near edges alone can be disconnected: go over the visited nodes again, with their cover edges.
            for place in range(size):
                pool[place] &= ~_EXPANDED
            expand_all = True
            cursor = 0
            beam = least_beam = max(least_beam, k)
            continue
        # Expand before the waiting nodes are scored, so that fetching overlaps with scoring.
        while place < beam and tail - head < _QUEUED:
            key = peek(pool, place)
            cursor = place & ~7
            poke(pool, place, key | _EXPANDED)
            tail = _expand(search, key_node(key), expand_all, epoch, tail)
            if announced < min(k, place - _SETTLED):
                prefetch_for_rerank(search, key_node(peek(pool, announced)))
                announced += 1
            # A new best node is likely to lead to a better one, which would make the others moot.
            place = _first_unexpanded(pool, cursor, beam) if place else beam
    walker.counters[DISTANCES] += head
    hide(search, query, epoch + 1)
    return beam


@subroutine
def _score_closely(search: Search, first: int, count: int) -> int:
    """Score on the int8 codes where they are fine enough, and on the float rows elsewhere."""
    graph = search.graph
    codes = search.codes
    table = search.tail
    walker = search.walker
    columns = table.columns
    queries = walker.queries
    doubtful = 0
    walker.counters[ROW_READS] += count
    ready_probe(search)
    for lane in range(count):
        fetch_code(search, graph.first_row[peek(walker.queue, first + lane)])
    for lane in range(count):
        row = graph.first_row[peek(walker.queue, first + lane)]
        score, error = estimate(table.codes, row, queries.probes, 0, False)
        walker.values[lane] = clamped(walk_value(columns, codes, queries, score))
        if (
            score < TRUSTED_ERRORS * error
            or columns.metric == IP
            or (columns.metric == COSINE and columns.norms[row] == 0)
        ):
            ask_for_stored(search, row)
            prefetch_stored(columns, row)
            doubtful |= 1 << lane
    while doubtful:
        lane = lowest_bit(doubtful)
        doubtful &= doubtful - 1
        score = exact_score(columns, graph.first_row[peek(walker.queue, first + lane)], queries, 0)
        walker.values[lane] = clamped(walk_value(columns, codes, queries, score))
    return first_lanes(count)
