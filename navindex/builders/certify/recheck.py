"""Rechecks the pairs that a panel's bounds cannot decide, on int16 codes and last in float64.

While a block's panel stands, its close calls are only noted. Those of several blocks are then settled together, a few
sources at a time, so that the rows of a source and of its ends come from memory once.
"""

from typing import NamedTuple

import numpy as np

from navindex.builders.certify.panel import Panel, close_call_lanes, likely_limits, miss_limits, possible_lanes
from navindex.builders.geometry import Geometry, closely_covers
from navindex.codes.int16 import Int16Codes, close_bounds, prefetch_int16
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float64Array, Int32Array, Int64Array, Int64Matrix, UInt8Array
from navindex.kernels.bits import count_bits, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, peek, poke

_NOTES = 1 << 20  # 13 MB a thread: room for the close calls of a run of blocks.
_STRETCHES = 1 << 16  # A run of 16 blocks on a million sources makes about so many.
_STRIDE = 8  # Edges between two branches.
_AHEAD = 8  # How many notes ahead rows are asked for.
# Kinds of note. A source with its open lanes is followed by ends, each with the lanes to try it on. A lane has one end
# that is likely to cover it, or else all that possibly do.
_SOURCE, _LIKELY_END, _POSSIBLE_END = range(3)
_START, _STOP, _BLOCK, _CHUNK = range(4)  # Columns of `Rechecks.stretches`.


class Rechecks(NamedTuple):
    """A list of notes, in stretches: one for each block and chunk of sources."""

    nodes: Int32Array
    lanes: Int64Array
    kinds: UInt8Array
    stretches: Int64Matrix
    counts: Int64Array  # The notes, the stretches, and the notes at which the list is full.

    @classmethod
    def empty(cls, room: int) -> "Rechecks":
        """A list that takes `room` more notes when it is almost full."""
        nodes, lanes, kinds = (np.empty(_NOTES + room, dtype) for dtype in (np.int32, np.int64, np.uint8))
        return cls(nodes, lanes, kinds, np.empty((_STRETCHES, 4), np.int64), np.array([0, 0, _NOTES]))

    def emptied(self, sources: int, edges: int) -> "Rechecks":
        """This list or a longer one, for stretches of up to so many sources and edges."""
        room = sources * (BLOCK + 1) + edges + 1
        self.counts[:2] = 0
        return self if self.counts[2] + room <= len(self.nodes) else Rechecks.empty(room)


@inline
def is_full(rechecks: Rechecks) -> bool:
    return rechecks.counts[0] >= rechecks.counts[2] or rechecks.counts[1] == len(rechecks.stretches)


@inline
def end_stretch(rechecks: Rechecks, block: int, chunk: int) -> None:
    """Close the notes since the last stretch. They are about the targets from `block` on."""
    stretches = rechecks.stretches
    count = rechecks.counts[1]
    stretch = stretches[count]
    stretch[_START] = stretches[count - 1, _STOP] if count else 0
    stretch[_STOP] = rechecks.counts[0]
    stretch[_BLOCK] = block
    stretch[_CHUNK] = chunk
    rechecks.counts[1] += stretch[_START] < stretch[_STOP]


@inline
def _note(nodes: np.ndarray, masks: np.ndarray, kinds: np.ndarray, count: int, node: int, lanes: int, kind: int) -> int:
    poke(nodes, count, node)
    poke(masks, count, lanes)
    poke(kinds, count, kind)
    return count + (lanes != 0)


@subroutine
def note_rechecks(edges: Edges, panel: Panel, source: int, lanes: int, rechecks: Rechecks) -> None:
    """Append the notes for a source's open lanes."""
    bounds = panel.bounds
    slack = panel.slack
    ends = edges.ends
    first = peek(edges.starts, source)
    stop = peek(edges.starts, source + 1)
    nodes = rechecks.nodes
    masks = rechecks.lanes
    kinds = rechecks.kinds
    count = _note(nodes, masks, kinds, rechecks.counts[0], source, lanes, _SOURCE)
    limits = likely_limits(panel, source)
    edge = first
    while lanes and edge < stop:
        for step in range(_STRIDE):
            end = peek(ends, min(edge + step, stop - 1))
            likely = lanes & less(load_64(bounds, end * BLOCK), limits)
            count = _note(nodes, masks, kinds, count, end, likely, _LIKELY_END)
            lanes = lanes & ~likely
        edge += _STRIDE
    limits = miss_limits(panel, source)
    lanes &= close_call_lanes(panel, source)
    for edge in range(first, stop if lanes else first):
        end = peek(ends, edge)
        count = _note(
            nodes, masks, kinds, count, end, lanes & possible_lanes(bounds, slack, end, limits), _POSSIBLE_END
        )
    rechecks.counts[0] = count


def settle(
    geometry: Geometry, int16: Int16Codes, edges: Edges, targets: np.ndarray, rechecks: Rechecks
) -> tuple[np.ndarray, np.ndarray, int]:
    """Empty the list. Returns the sources and targets of the pairs that no edge covers, and how many tests it took."""
    count = rechecks.counts[0]
    stretches = rechecks.stretches[: rechecks.counts[1]]
    by_chunk = stretches[np.argsort(stretches[:, _CHUNK], kind="stable")]
    checks = _close_lanes(geometry, int16, edges, targets, rechecks, by_chunk, np.empty(2 * BLOCK))
    rechecks.counts[:2] = 0
    notes = np.flatnonzero(rechecks.lanes[:count] != 0)
    blocks = stretches[np.searchsorted(stretches[:, _STOP], notes, side="right"), _BLOCK]
    pairs = np.flatnonzero(np.unpackbits(rechecks.lanes[notes].view(np.uint8), bitorder="little").view(bool))
    return rechecks.nodes[notes[pairs // BLOCK]], targets[blocks[pairs // BLOCK] + pairs % BLOCK], checks


@kernel_for(Use.BUILD)
def _close_lanes(
    geometry: Geometry,
    int16: Int16Codes,
    edges: Edges,
    targets: Int32Array,
    rechecks: Rechecks,
    stretches: Int64Matrix,
    bounds: Float64Array,
) -> int:
    """Leave lanes only in the notes of sources, and only those that no edge covers. Returns how many tests it took."""
    nodes = rechecks.nodes
    kinds = rechecks.kinds
    checks = 0
    for stretch in range(len(stretches)):
        start = stretches[stretch, _START]
        stop = stretches[stretch, _STOP]
        block = stretches[stretch, _BLOCK]
        following = stretches[min(stretch + 1, len(stretches) - 1)]
        head = start
        source = 0
        for note in range(start, stop):
            ahead = note + _AHEAD
            if ahead >= stop:
                ahead = min(following[_START] + ahead - stop, following[_STOP] - 1)
            prefetch_int16(int16, peek(nodes, ahead))
            node = peek(nodes, note)
            lanes = peek(rechecks.lanes, note)
            kind = peek(kinds, note)
            if kind == _SOURCE:
                head = note
                source = node
            else:
                poke(rechecks.lanes, note, 0)
            left = peek(rechecks.lanes, head)
            lanes &= left
            checks += count_bits(lanes) * (kind != _SOURCE)
            while lanes:
                lane = lowest_bit(lanes)
                lanes &= lanes - 1
                target = peek(targets, block + lane)
                if kind == _SOURCE:
                    low, high = close_bounds(int16, source, target)
                    poke(bounds, 2 * lane, low)
                    poke(bounds, 2 * lane + 1, high)
                    left &= ~((target == source) << lane)
                else:
                    low = peek(bounds, 2 * lane)
                    high = peek(bounds, 2 * lane + 1)
                    covered = closely_covers(geometry, int16, source, node, target, low, high)
                    if kind == _LIKELY_END and not covered:
                        covered = _any_covers(geometry, int16, edges, source, target, low, high)
                        checks += edges.starts[source + 1] - edges.starts[source]
                    left &= ~(covered << lane)
            poke(rechecks.lanes, head, left)
    return checks


@subroutine
def _any_covers(
    geometry: Geometry, int16: Int16Codes, edges: Edges, source: int, target: int, low: float, high: float
) -> bool:
    covered = False
    edge = edges.starts[source]
    while not covered and edge < edges.starts[source + 1]:
        covered = closely_covers(geometry, int16, source, edges.ends[edge], target, low, high)
        edge = edge + 1
    return covered
