"""Settles the pairs that a panel leaves in doubt, on 16-bit codes and last in float64.

While a block's panel stands, its doubts are only noted. Those of several blocks are then settled together, a few
sources at a time, so that the rows of a source and of its ends come from memory once.
"""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, closely_covers
from navindex.build.panel import Panel, likely_limits, miss_limits, possible_lanes
from navindex.codes.words import WordCodes, close_bounds, prefetch_words
from navindex.runtime.jit import inline, kernel, subroutine
from navindex.simd.bits import count_bits, lowest_bit
from navindex.simd.dot import BLOCK
from navindex.simd.vector import less, load_64, peek, poke

_STRIDE = 8  # Edges between two branches.
_AHEAD = 8  # How many notes ahead rows are asked for.
# Kinds of note. A source with its open lanes is followed by ends, each with the lanes to try it on. A lane has one end
# that is likely to cover it, or else all that possibly do.
_SOURCE, _LIKELY_END, _POSSIBLE_END = range(3)


class Doubts(NamedTuple):
    """A list of notes."""

    nodes: np.ndarray
    lanes: np.ndarray
    kinds: np.ndarray

    @classmethod
    def empty(cls, notes: int) -> "Doubts":
        return cls(np.empty(notes, np.int32), np.empty(notes, np.int64), np.empty(notes, np.uint8))


def most_notes(edges: Edges, sources: np.ndarray) -> np.ndarray:
    """The room that each of `sources` needs for one block."""
    return edges.starts[sources + 1] - edges.starts[sources] + BLOCK + 2


@inline
def _note(nodes: np.ndarray, masks: np.ndarray, kinds: np.ndarray, count: int, node: int, lanes: int, kind: int) -> int:
    poke(nodes, count, node)
    poke(masks, count, lanes)
    poke(kinds, count, kind)
    return count + (lanes != 0)


@subroutine
def note_doubts(edges: Edges, panel: Panel, source: int, lanes: int, doubts: Doubts, count: int) -> int:
    """Append the notes for a source's open lanes to the first `count`. Returns how many there are then."""
    bounds, slack, ends = panel.bounds, panel.slack, edges.ends
    first, stop = peek(edges.starts, source), peek(edges.starts, source + 1)
    nodes, masks, kinds = doubts.nodes, doubts.lanes, doubts.kinds
    count, limits = _note(nodes, masks, kinds, count, source, lanes, _SOURCE), likely_limits(panel, source)
    edge = first
    while lanes and edge < stop:
        for step in range(_STRIDE):
            end = peek(ends, min(edge + step, stop - 1))
            likely = lanes & less(load_64(bounds, end * BLOCK), limits)
            count, lanes = _note(nodes, masks, kinds, count, end, likely, _LIKELY_END), lanes & ~likely
        edge += _STRIDE
    limits = miss_limits(panel, source)
    for edge in range(first, stop if lanes else first):
        end = peek(ends, edge)
        count = _note(nodes, masks, kinds, count, end, lanes & possible_lanes(bounds, slack, end, limits), _POSSIBLE_END)
    return count


@kernel
def settle(
    geometry: Geometry,
    words: WordCodes,
    edges: Edges,
    targets: np.ndarray,
    doubts: Doubts,
    stretches: np.ndarray,
    bounds: np.ndarray,
) -> int:
    """Leave lanes only in the notes of sources, and only those that no edge covers. Returns how many tests it took.

    Each row of `stretches` is a start and a stop in the notes, and the place of their block in `targets`.
    """
    nodes, kinds, checks = doubts.nodes, doubts.kinds, 0
    for stretch in range(len(stretches)):
        start, stop, block = stretches[stretch, 0], stretches[stretch, 1], stretches[stretch, 2]
        following, head, source = stretches[min(stretch + 1, len(stretches) - 1)], start, 0
        for note in range(start, stop):
            ahead = note + _AHEAD if note + _AHEAD < stop else min(following[0] + note + _AHEAD - stop, following[1] - 1)
            prefetch_words(words, peek(nodes, ahead))
            node, lanes, kind = peek(nodes, note), peek(doubts.lanes, note), peek(kinds, note)
            if kind == _SOURCE:
                head, source = note, node
            else:
                poke(doubts.lanes, note, 0)
            left = peek(doubts.lanes, head)
            lanes &= left
            checks += count_bits(lanes) * (kind != _SOURCE)
            while lanes:
                lane = lowest_bit(lanes)
                lanes &= lanes - 1
                target = peek(targets, block + lane)
                if kind == _SOURCE:
                    low, high = close_bounds(words, source, target)
                    poke(bounds, 2 * lane, low)
                    poke(bounds, 2 * lane + 1, high)
                    left &= ~((target == source) << lane)
                else:
                    low, high = peek(bounds, 2 * lane), peek(bounds, 2 * lane + 1)
                    covered = closely_covers(geometry, words, source, node, target, low, high)
                    if kind == _LIKELY_END and not covered:
                        covered = _any_covers(geometry, words, edges, source, target, low, high)
                        checks += edges.starts[source + 1] - edges.starts[source]
                    left &= ~(covered << lane)
            poke(doubts.lanes, head, left)
    return checks


@subroutine
def _any_covers(
    geometry: Geometry, words: WordCodes, edges: Edges, source: int, target: int, low: float, high: float
) -> bool:
    covered, edge = False, edges.starts[source]
    while not covered and edge < edges.starts[source + 1]:
        covered, edge = closely_covers(geometry, words, source, edges.ends[edge], target, low, high), edge + 1
    return covered
