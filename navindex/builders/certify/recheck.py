"""Decides the close calls, the pairs that a panel's bounds cannot: on int16 codes, and failing that in float64.

While a block's panel is at hand, its close calls are only queued. Those of several blocks are then decided together,
one chunk of sources at a time, so that the rows of a source and of its neighbours are read from memory once.
"""

from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify.panel import Panel, close_call_lanes, likely_limits, miss_limits, possible_lanes
from navindex.builders.geometry import Geometry, covers_by_int16
from navindex.codes.int16 import Int16Codes, int16_bounds, prefetch_int16
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float64Array, Int32Array, Int64Array, Int64Matrix, UInt8Array
from navindex.kernels.bits import count_bits, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, peek, poke

# The kinds of entry. A source with its undecided targets is followed by neighbours, each with the targets to try it on.
# A target has one neighbour that is likely to cover it, or else all those that possibly do.
_SOURCE, _LIKELY_NEIGHBOR, _POSSIBLE_NEIGHBOR = range(3)
_START, _STOP, _BLOCK, _CHUNK = range(4)  # Columns of `RecheckQueue.segments`.
_ENTRIES, _SEGMENTS, _CAPACITY = range(3)  # Items of `RecheckQueue.counts`.


class RecheckQueue(NamedTuple):
    """Entries of a node, a mask of targets and a kind. Those of one block and one chunk of sources form a segment."""

    nodes: Int32Array
    lanes: Int64Array
    kinds: UInt8Array
    segments: Int64Matrix
    counts: Int64Array

    @classmethod
    def empty(cls, spare: int) -> "RecheckQueue":
        """A queue with `spare` entries past its capacity, for the segment that is begun just before it is full."""
        capacity = config.RECHECK_QUEUE_ENTRIES
        nodes, lanes, kinds = (np.empty(capacity + spare, dtype) for dtype in (np.int32, np.int64, np.uint8))
        segments = np.empty((config.RECHECK_QUEUE_SEGMENTS, 4), np.int64)
        return cls(nodes, lanes, kinds, segments, np.array([0, 0, capacity]))

    def clear_for(self, sources: int, edges: int) -> "RecheckQueue":
        """Empty this queue and return it, or a longer one if a segment of `sources` with `edges` might not fit."""
        spare = sources * (BLOCK + 1) + edges + 1
        self.counts[[_ENTRIES, _SEGMENTS]] = 0
        return self if self.counts[_CAPACITY] + spare <= len(self.nodes) else RecheckQueue.empty(spare)


@inline
def is_full(queue: RecheckQueue) -> bool:
    return queue.counts[_ENTRIES] >= queue.counts[_CAPACITY] or queue.counts[_SEGMENTS] == len(queue.segments)


@inline
def end_segment(queue: RecheckQueue, block: int, chunk: int) -> None:
    """Make a segment of any new entries. `block` and `chunk` are the positions of its first target and source."""
    segments = queue.segments
    count = queue.counts[_SEGMENTS]
    segment = segments[count]
    segment[_START] = segments[count - 1, _STOP] if count else 0
    segment[_STOP] = queue.counts[_ENTRIES]
    segment[_BLOCK] = block
    segment[_CHUNK] = chunk
    queue.counts[_SEGMENTS] += segment[_START] < segment[_STOP]


@inline
def _append(
    nodes: np.ndarray, masks: np.ndarray, kinds: np.ndarray, count: int, node: int, lanes: int, kind: int
) -> int:
    """Write an entry, which is kept only if it has a target. Returns the new count."""
    poke(nodes, count, node)
    poke(masks, count, lanes)
    poke(kinds, count, kind)
    return count + (lanes != 0)


@subroutine
def queue_close_calls(edges: Edges, panel: Panel, source: int, lanes: int, queue: RecheckQueue) -> None:
    """Append the entries for the targets in `lanes`, which the panel could not prove that `source` covers."""
    bounds = panel.bounds
    widths = panel.widths
    ends = edges.ends
    first = peek(edges.starts, source)
    stop = peek(edges.starts, source + 1)
    nodes = queue.nodes
    masks = queue.lanes
    kinds = queue.kinds
    count = _append(nodes, masks, kinds, queue.counts[_ENTRIES], source, lanes, _SOURCE)
    limits = likely_limits(panel, source)
    edge = first
    while lanes and edge < stop:
        for step in range(config.EDGES_PER_PASS):
            neighbor = peek(ends, min(edge + step, stop - 1))
            likely = lanes & less(load_64(bounds, neighbor * BLOCK), limits)
            count = _append(nodes, masks, kinds, count, neighbor, likely, _LIKELY_NEIGHBOR)
            lanes = lanes & ~likely
        edge += config.EDGES_PER_PASS
    limits = miss_limits(panel, source)
    lanes &= close_call_lanes(panel, source)
    for edge in range(first, stop if lanes else first):
        neighbor = peek(ends, edge)
        count = _append(
            nodes,
            masks,
            kinds,
            count,
            neighbor,
            lanes & possible_lanes(bounds, widths, neighbor, limits),
            _POSSIBLE_NEIGHBOR,
        )
    queue.counts[_ENTRIES] = count


def decide_queue(
    geometry: Geometry, int16: Int16Codes, edges: Edges, targets: np.ndarray, queue: RecheckQueue
) -> tuple[np.ndarray, np.ndarray, int]:
    """Empty the queue. Returns the sources and targets of the pairs that no edge covers, and the number of rechecks."""
    count = queue.counts[_ENTRIES]
    segments = queue.segments[: queue.counts[_SEGMENTS]]
    by_chunk = segments[np.argsort(segments[:, _CHUNK], kind="stable")]
    checks = _clear_covered_lanes(geometry, int16, edges, targets, queue, by_chunk, np.empty(2 * BLOCK))
    queue.counts[[_ENTRIES, _SEGMENTS]] = 0
    entries = np.flatnonzero(queue.lanes[:count] != 0)
    blocks = segments[np.searchsorted(segments[:, _STOP], entries, side="right"), _BLOCK]
    pairs = np.flatnonzero(np.unpackbits(queue.lanes[entries].view(np.uint8), bitorder="little").view(bool))
    return queue.nodes[entries[pairs // BLOCK]], targets[blocks[pairs // BLOCK] + pairs % BLOCK], checks


@kernel_for(Use.BUILD)
def _clear_covered_lanes(
    geometry: Geometry,
    int16: Int16Codes,
    edges: Edges,
    targets: Int32Array,
    queue: RecheckQueue,
    segments: Int64Matrix,
    bounds: Float64Array,
) -> int:
    """Clear all masks but the uncovered targets in the entries of sources. Returns the number of rechecks."""
    nodes = queue.nodes
    kinds = queue.kinds
    checks = 0
    for segment in range(len(segments)):
        start = segments[segment, _START]
        stop = segments[segment, _STOP]
        block = segments[segment, _BLOCK]
        following = segments[min(segment + 1, len(segments) - 1)]
        source_entry = start
        source = 0
        for entry in range(start, stop):
            ahead = entry + config.RECHECK_PREFETCH_ENTRIES
            if ahead >= stop:
                ahead = min(following[_START] + ahead - stop, following[_STOP] - 1)
            prefetch_int16(int16, peek(nodes, ahead))
            node = peek(nodes, entry)
            lanes = peek(queue.lanes, entry)
            kind = peek(kinds, entry)
            if kind == _SOURCE:
                source_entry = entry
                source = node
            else:
                poke(queue.lanes, entry, 0)
            uncovered = peek(queue.lanes, source_entry)
            lanes &= uncovered
            checks += count_bits(lanes) * (kind != _SOURCE)
            while lanes:
                lane = lowest_bit(lanes)
                lanes &= lanes - 1
                target = peek(targets, block + lane)
                if kind == _SOURCE:
                    low, high = int16_bounds(int16, source, target)
                    poke(bounds, 2 * lane, low)
                    poke(bounds, 2 * lane + 1, high)
                    uncovered &= ~((target == source) << lane)
                else:
                    low = peek(bounds, 2 * lane)
                    high = peek(bounds, 2 * lane + 1)
                    covered = covers_by_int16(geometry, int16, source, node, target, low, high)
                    if kind == _LIKELY_NEIGHBOR and not covered:
                        covered = _any_covers(geometry, int16, edges, source, target, low, high)
                        checks += edges.starts[source + 1] - edges.starts[source]
                    uncovered &= ~(covered << lane)
            poke(queue.lanes, source_entry, uncovered)
    return checks


@subroutine
def _any_covers(
    geometry: Geometry, int16: Int16Codes, edges: Edges, source: int, target: int, low: float, high: float
) -> bool:
    covered = False
    edge = edges.starts[source]
    while not covered and edge < edges.starts[source + 1]:
        covered = covers_by_int16(geometry, int16, source, edges.ends[edge], target, low, high)
        edge = edge + 1
    return covered
