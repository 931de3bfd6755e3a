"""The steps that carry the guarantees. They follow all edges, and skip a node only on a worst-case bound."""

import numpy as np

from navindex.codes.walk_query import distance_bound, score_nodes
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.arrays import Float32Array, Float32Matrix, Float64Array, Int32Array, Int64Array
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.vector import peek, poke
from navindex.search.beam import next_epoch, prefetch_records, walk_value
from navindex.search.context import (
    DISTANCES,
    EPOCH,
    ROW_READS,
    Search,
    ask_for_stored,
    fetch_code,
    offer_node,
    ready_probe,
)
from navindex.search.hits import clear_hits, exact_score, load_query, report, score_bound
from navindex.search.scan import scan_into
from navindex.spaces.embedding import IP

_NO_MARK = -1
_REACH_ROOM = 1 + 1e-6  # More than the rounding of an exact score, and of its root.


@subroutine
def _list_ends(search: Search, node: int, mark: int) -> int:
    """Put the ends of a node's edges in the walker's queue, but for those with `mark`. Returns how many."""
    near = search.graph.near
    cover = search.graph.cover
    seen = search.walker.seen
    ends = search.walker.queue
    count = 0
    for edge in range(node * NEAR_WIDTH, (node + 1) * NEAR_WIDTH):
        poke(ends, count, peek(near, edge))
        count += (peek(seen, peek(near, edge)) != mark) & (peek(near, edge) != node)
    for edge in range(peek(cover.starts, node), peek(cover.starts, node + 1)):
        poke(ends, count, peek(cover.ends, edge))
        count += peek(seen, peek(cover.ends, edge)) != mark
    return count


@inline
def _drop_far_ends(search: Search, slot: int, count: int, score: float) -> int:
    """Cut the queue down to the nodes that their walk codes cannot prove worse than `score`.

    Under inner product there is no guarantee to carry, so it keeps those that seem better than the last hit.
    """
    codes = search.codes
    walker = search.walker
    walk_queries = search.prepared.walk_queries
    kept = 0
    by_product = search.tail.columns.metric == IP
    if by_product:
        reach = walk_value(search.tail.columns, codes, walker.queries, search.hits.scores[0])
    else:
        reach = np.sqrt(score) * codes.unit * _REACH_ROOM
    prefetch_records(codes.records, walker.queue, 0, count)
    for first in range(0, count, 64):
        score_nodes(codes, walk_queries, slot, walker.queue, first, min(64, count - first), np.inf, walker.values, 0)
        for lane in range(min(64, count - first)):
            node = peek(walker.queue, first + lane)
            poke(walker.queue, kept, node)
            value = peek(walker.values, lane)
            kept += not (value if by_product else distance_bound(codes, walk_queries, slot, node, value)) > reach
    return kept


@subroutine
def finish(search: Search, slot: int, best: int, best_score: float) -> tuple[int, bool]:
    """Greedy steps on exact scores. On a navigable graph they end at the query, if it is stored.

    Returns where they end, and whether they left the nodes that the walk had scored.
    """
    walker = search.walker
    table = search.tail
    rows = search.graph.first_row
    lane = 0
    ranked = walker.counters[EPOCH] + 1
    source = -1
    has_strayed = False
    while best != source:
        source = best
        count = _list_ends(search, best, ranked)
        walker.counters[DISTANCES] += count
        if slot >= 0 and (search.codes.shrink > 0 or table.columns.metric == IP):
            count = _drop_far_ends(search, slot, count, best_score)
        walker.counters[ROW_READS] += count
        for node in walker.queue[:count]:
            fetch_code(search, rows[node])
        if count:
            ready_probe(search)
        for node in walker.queue[:count]:
            row = rows[node]
            if (
                not score_bound(table.columns, table.codes, row, walker.queries, lane)[0] > best_score
                and walker.seen[node] != ranked
            ):
                ask_for_stored(search, row)
                score = exact_score(table.columns, row, walker.queries, lane)
                offer_node(search, row, score)
                if score < best_score:
                    best = node
                    best_score = score
                    has_strayed = has_strayed or walker.seen[node] != ranked - 1
                walker.seen[node] = ranked
    return best, has_strayed


@subroutine
def follow_route(search: Search) -> tuple[int, float]:
    """Greedy steps on exact scores from the best entry point. On a reachable graph they end at a stored query."""
    walker = search.walker
    ready_probe(search)
    count = len(search.graph.entries)
    for place in range(count):
        walker.queue[place] = search.graph.entries[place]
    best = -1
    best_score = np.inf
    while True:
        node, score = _best_queued(search, count, best_score)
        if node < 0:
            return best, best_score
        best = node
        best_score = score
        count = _list_ends(search, best, _NO_MARK)


@inline
def _best_queued(search: Search, count: int, ceiling: float) -> tuple[int, float]:
    """The queued node with the least exact score, if that is below `ceiling`; or else -1."""
    walker = search.walker
    table = search.tail
    rows = search.graph.first_row
    lane = 0
    walker.counters[DISTANCES] += count
    walker.counters[ROW_READS] += count // 4  # A code is a quarter of a row.
    for node in walker.queue[:count]:
        fetch_code(search, rows[node])
    likeliest = 0
    for place in range(count):
        row = rows[walker.queue[place]]
        walker.bounds[place] = score_bound(table.columns, table.codes, row, walker.queries, lane)[0]
        likeliest = place if walker.bounds[place] < walker.bounds[likeliest] else likeliest
    best = -1
    for step in range(count):
        place = likeliest if step == 0 else 0 if step == likeliest else step
        if not walker.bounds[place] >= ceiling:
            ask_for_stored(search, rows[walker.queue[place]])
            score = exact_score(table.columns, rows[walker.queue[place]], walker.queries, lane)
            if score < ceiling:
                best = walker.queue[place]
                ceiling = score
    return best, ceiling


@inline
def offer_unranked(search: Search, node: int, score: float) -> bool:
    """Offer a node that the walk has not ranked, and that is not hidden from it."""
    ranked = search.walker.counters[EPOCH] + 1
    if search.walker.seen[node] == ranked:
        return False
    search.walker.seen[node] = ranked
    offer_node(search, search.graph.first_row[node], score)
    return True


@kernel
def answer_within_ratio(
    search: Search,
    source: Float32Matrix,
    start: int,
    ratio: float,
    queue: Int32Array,
    bounds: Float64Array,
    values: Float32Array,
    ids: Int64Array,
) -> None:
    """For one query, expand every node within 1 + 2 / `ratio` times the k-th distance, from a good start.

    On a navigable graph no row that is left out is then nearer than the k-th distance over `ratio` (Al-Jazzazi et al.,
    Distance Adaptive Beam Search). The proof needs those nodes expanded, in any order, so a queue does for a heap.
    """
    walker = search.walker
    table = search.tail
    hits = search.hits
    rows = search.graph.first_row
    lane = 0
    columns = table.columns
    queries = walker.queries
    reach = (1 + 2 / ratio) ** 2 * _REACH_ROOM
    load_query(columns, table.codes, source, 0, queries, lane)
    clear_hits(hits)
    epoch = next_epoch(walker)
    queue[0] = start
    walker.seen[start] = epoch
    scored = 0
    expanded = 0
    count = 1
    while expanded < count:
        while scored < count:
            row = rows[queue[scored]]
            bounds[scored] = score_bound(columns, table.codes, row, queries, lane)[0]
            if not bounds[scored] > hits.scores[0]:
                offer_node(search, row, exact_score(columns, row, queries, lane))
            scored += 1
        if not bounds[expanded] > reach * hits.scores[0]:
            for end in walker.queue[: _list_ends(search, queue[expanded], epoch)]:
                if walker.seen[end] != epoch:
                    walker.seen[end] = epoch
                    queue[count] = end
                    count = count + 1
                    fetch_code(search, rows[end])
        expanded += 1
    scan_into(table, queries, hits)
    report(columns, hits, queries.norms[0], values, ids)
