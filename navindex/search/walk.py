"""Beam search over the graph on estimated scores."""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import NEAR_WIDTH, Edges
from navindex.codes.probes import OFFSET, TRUSTED_ERRORS, estimate
from navindex.codes.steering import Steering, score_four, steer
from navindex.codes.walk import Projector, WalkCodes
from navindex.runtime.jit import inline, subroutine
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex.search.hits import Queries, exact_score
from navindex.search.scan import Scan
from navindex.simd.bits import first_lanes, lowest_bit
from navindex.simd.pool import EMPTY, LARGEST, TAG_MASK, clamped, clear, insert, key_value, make_key
from navindex.simd.vector import F32x4, I64x8, less, load, peek, poke, prefetch, splat, store
from navindex.spaces.points import prefetch_row
from navindex.storage.table import COSINE, IP, Columns

# Entries of `Walker.counters`. A walk marks the nodes it scores with EPOCH, and those it ranks exactly with EPOCH + 1.
EPOCH, DISTANCES = range(2)
_EXPANDED = 1  # The lowest bit of a key's tag; the node is above it.
CALIBRATED_K = (1, 10, 100)
STARTS = 4  # A walk begins at this many of the entry points.
_ADJACENCIES_AHEAD = 3


class Network(NamedTuple):
    """The graph. Equal rows share a node."""

    near: np.ndarray  # int32 (nodes, NEAR_WIDTH), followed from every node that a search expands
    cover: Edges  # followed in the greedy steps that end a search; with `expand_all`, always
    first_row: np.ndarray  # int32: for each node
    next_copy: np.ndarray  # int32: for each row, the next equal one, or -1
    entries: np.ndarray  # int32
    expand_all: bool


class Bearings(NamedTuple):
    """For each of some queries: how it steers, and where it starts."""

    steering: Steering
    starts: np.ndarray  # int32 (queries, STARTS), best first; -1 where there are fewer

    @classmethod
    def empty(cls, codes: WalkCodes, slots: int) -> "Bearings":
        return cls(Steering.empty(codes, slots), np.empty((slots, STARTS), np.int32))


class Walker(NamedTuple):
    """One thread's scratch space."""

    seen: np.ndarray
    counters: np.ndarray
    pool: np.ndarray
    batches: np.ndarray  # Two lists of nodes: while one is scored, the other is on its way from memory.
    values: np.ndarray
    queries: Queries
    projector: Projector

    @classmethod
    def empty(cls, network: Network, codes: WalkCodes, pool: int) -> "Walker":
        batch = max(NEAR_WIDTH + int(network.cover.degrees.max()), len(network.entries)) + 8
        return cls(
            aligned_zeros(len(network.near), np.uint8),
            np.zeros(2, np.int64),
            aligned_zeros(pool, np.int64),
            aligned_zeros((2, batch), np.int32),
            aligned_zeros(64, np.float32),
            Queries.empty(len(codes.centre)),
            Projector.empty(codes),
        )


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
def _collect(walker: Walker, node: int, epoch: int, end: int) -> int:
    """Append `node` to the batch that stops at `end`, unless it was seen. Returns the new end."""
    poke(walker.batches, end, node)
    end += peek(walker.seen, node) != epoch
    poke(walker.seen, node, epoch)
    return end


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
def prefetch_records(codes: WalkCodes, walker: Walker, start: int, stop: int) -> None:
    width = codes.records.shape[1]
    for position in range(start, stop):
        for byte in range(0, width, CACHE_LINE):
            prefetch(codes.records, peek(walker.batches, position) * width + byte)


@subroutine
def _score_batch(
    network: Network,
    codes: WalkCodes,
    table: Scan,
    walker: Walker,
    steering: Steering,
    slot: int,
    start: int,
    stop: int,
    size: int,
) -> int:
    """Put a batch in the pool; `slot` -1 does without the walk codes. No key before the returned place moved."""
    pool, moved = walker.pool, size
    for first in range(start, stop, 64):
        count = min(64, stop - first)
        if slot < 0:
            passed = _score_closely(network, codes, table, walker, first, count)
        else:
            cutoff, passed = splat(F32x4, min(key_value(peek(pool, size - 1)), 2 * LARGEST)), 0
            for lane in range(0, count, 4):
                values = score_four(codes, steering, slot, walker.batches, first + lane)
                store(walker.values, lane, values)
                passed |= less(values, cutoff) << lane
            passed &= first_lanes(count)
        while passed:
            lane = lowest_bit(passed)
            passed &= passed - 1
            key = make_key(peek(walker.values, lane), peek(walker.batches, first + lane) << 1)
            moved = min(moved, insert(pool, 0, size, key))
    walker.counters[DISTANCES] += stop - start
    return moved


@subroutine
def take_bearings(
    network: Network, codes: WalkCodes, table: Scan, walker: Walker, bearings: Bearings, slot: int, hidden: int
) -> None:
    """Fill a slot for the walker's query."""
    if codes.bits != 32:
        steer(codes, walker.queries.vectors, 0, table.columns.metric == IP, walker.projector, bearings.steering, slot)
    count = 0
    for node in network.entries:
        poke(walker.batches, count, node)
        count += node != hidden
    clear(walker.pool, 0, 8)
    _score_batch(
        network,
        codes,
        table,
        walker,
        bearings.steering,
        -1 if codes.bits == 32 else slot,
        0,
        count,
        8,
    )
    for place in range(STARTS):
        bearings.starts[slot, place] = key_node(walker.pool[place]) if walker.pool[place] != EMPTY else -1


@subroutine
def walk(
    network: Network,
    codes: WalkCodes,
    table: Scan,
    walker: Walker,
    steering: Steering,
    slot: int,
    starts: np.ndarray,
    beam: int,
    k: int,
    size: int,
    hidden: int,
) -> None:
    """Fill the first `size` keys of the pool, expanding the best `beam`. The node `hidden`, unless -1, is never met."""
    pool, near, cover, epoch = walker.pool, network.near, network.cover, next_epoch(walker)
    # No calibration shows whether near edges reach the hits of a larger k, which may lie in another cluster.
    expand_all = network.expand_all or k > CALIBRATED_K[-1]
    clear(pool, 0, size)
    if hidden >= 0:
        walker.seen[hidden] = epoch
    start = stop = cursor = 0
    for node in starts:
        if node >= 0:
            stop = _collect(walker, node, epoch, stop)
    while True:
        # Choose the next node before scoring the last one's neighbours, so that fetching overlaps with scoring.
        next_start = next_stop = walker.batches.shape[1] - start
        place = _first_unexpanded(pool, cursor, beam)
        if place < beam:
            key = peek(pool, place)
            poke(pool, place, key | _EXPANDED)
            node, cursor = key_node(key), place & ~7
            for first in range(node * NEAR_WIDTH, (node + 1) * NEAR_WIDTH, 8):
                if peek(near, first) == node:
                    break
                for edge in range(8):
                    next_stop = _collect(walker, peek(near, first + edge), epoch, next_stop)
            if expand_all:
                for edge in range(peek(cover.starts, node), peek(cover.starts, node + 1)):
                    next_stop = _collect(walker, peek(cover.ends, edge), epoch, next_stop)
        elif start == stop:
            if expand_all or peek(pool, max(beam, k) - 1) != EMPTY:
                break
            # Near edges alone can be disconnected: go over the visited nodes again, with their cover edges.
            for place in range(size):
                pool[place] &= ~_EXPANDED
            expand_all, cursor, beam = True, 0, max(beam, k)
        middle = (next_start + next_stop) // 2
        prefetch_records(codes, walker, next_start, middle)
        cursor = min(cursor, _score_batch(network, codes, table, walker, steering, slot, start, stop, size))
        place = _first_unexpanded(pool, cursor, beam)
        for ahead in range(place, min(place + _ADJACENCIES_AHEAD, beam)):
            prefetch(near, key_node(peek(pool, ahead)) * NEAR_WIDTH)
            prefetch(near, key_node(peek(pool, ahead)) * NEAR_WIDTH + NEAR_WIDTH // 2)
        prefetch_records(codes, walker, middle, next_stop)
        start, stop = next_start, next_stop


@subroutine
def _score_closely(network: Network, codes: WalkCodes, table: Scan, walker: Walker, first: int, count: int) -> int:
    """Score on the byte codes where they are fine enough, and on the float rows elsewhere."""
    columns, queries, doubtful = table.columns, walker.queries, 0
    for lane in range(count):
        row = network.first_row[peek(walker.batches, first + lane)]
        prefetch_row(table.codes.values, row)
        prefetch(table.codes.stats, 4 * row)
    for lane in range(count):
        row = network.first_row[peek(walker.batches, first + lane)]
        score, error = estimate(table.codes, row, queries.probes, 0, False)
        walker.values[lane] = clamped(walk_value(columns, codes, queries, score))
        if (
            score < TRUSTED_ERRORS * error
            or columns.metric == IP
            or (columns.metric == COSINE and columns.norms[row] == 0)
        ):
            prefetch_row(columns.rows, row)
            doubtful |= 1 << lane
    while doubtful:
        lane = lowest_bit(doubtful)
        doubtful &= doubtful - 1
        score = exact_score(columns, network.first_row[peek(walker.batches, first + lane)], queries, 0)
        walker.values[lane] = clamped(walk_value(columns, codes, queries, score))
    return first_lanes(count)
