"""Tries the edges of a chunk of sources a few at a time, so that each source stops as soon as its block is covered."""

from typing import NamedTuple

import numpy as np

from navindex.builders.certify.panel import Panel, cover_limits, end_key, fill, sure_lanes
from navindex.builders.geometry import Geometry
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int64Array, UInt8Array
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import TAG_MASK
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, minimum, peek, poke, prefetch

CHUNK = 256  # Sources that go through the passes together. Their loads are independent, so cache misses overlap.
EDGES_A_PASS = 8  # Edges tried at a time.
_AHEAD = 8  # How many sources ahead a pass prefetches.
_GUESS_LANE = BLOCK // 2


class EarlyExit(NamedTuple):
    guess: Int32Array  # For each source, the end of the edge that did best on the last block, or the source itself.
    filled: UInt8Array  # Whether a node's row of the panel is computed.
    wanted: Int32Array  # The nodes whose rows a pass needs.
    waiting: Int32Array
    open_lanes: Int64Array
    unsettled: Int32Array  # The sources that keep open lanes after all their edges.
    unsettled_lanes: Int64Array

    @classmethod
    def empty(cls, nodes: int) -> "EarlyExit":
        lists = (np.empty(CHUNK + 1, dtype) for dtype in (np.int32, np.int64) * 2)
        return cls(
            np.empty(nodes, np.int32), np.zeros(nodes, np.uint8), np.empty(CHUNK * EDGES_A_PASS + 1, np.int32), *lists
        )


@inline
def _want(work: EarlyExit, node: int, count: int) -> int:
    poke(work.wanted, count, node)
    count += 1 - peek(work.filled, node)
    poke(work.filled, node, 1)
    return count


@subroutine
def try_with_early_exit(
    geometry: Geometry,
    edges: Edges,
    panel: Panel,
    sources: np.ndarray,
    all_lanes: int,
    work: EarlyExit,
    on_demand: bool,
) -> int:
    """List the sources that keep open lanes. Each stops at the first pass over its edges that leaves none."""
    count = len(sources)
    tried = -1
    found = 0
    for position in range(count):
        poke(work.waiting, position, peek(sources, position))
    while count:
        # On demand a row costs a product, so the first passes are short.
        width = 1 if tried < 0 else min(max(tried, 2), EDGES_A_PASS) if on_demand else EDGES_A_PASS
        if on_demand:
            wanted = 0
            for source in work.waiting[:count]:
                wanted = _want(work, work.guess[source], _want(work, source, wanted)) if tried < 0 else wanted
                first = edges.starts[source] + tried
                for edge in range(first, min(first + width, edges.starts[source + 1]) if tried >= 0 else first):
                    wanted = _want(work, edges.ends[edge], wanted)
            fill(panel, geometry, work.wanted[:wanted], work.wanted[:wanted])
        if tried < 0:
            _try_guesses(panel, work, count, all_lanes)
        else:
            _try_edges(edges, panel, work, count, tried, width)
        tried = tried + width
        still = 0
        for position in range(count):
            source = peek(work.waiting, position)
            lanes = peek(work.open_lanes, position)
            exhausted = peek(edges.starts, source) + tried >= peek(edges.starts, source + 1)
            poke(work.unsettled, found, source)
            poke(work.unsettled_lanes, found, lanes)
            poke(work.waiting, still, source)
            poke(work.open_lanes, still, lanes)
            found = found + ((lanes != 0) & exhausted)
            still = still + ((lanes != 0) & ~exhausted)
        count = still
    return found


@inline
def _try_guesses(panel: Panel, work: EarlyExit, count: int, all_lanes: int) -> None:
    waiting = work.waiting
    guess = work.guess
    bounds = panel.bounds
    for position in range(count):
        prefetch(bounds, peek(guess, peek(waiting, position)) * BLOCK)
        prefetch(bounds, peek(waiting, position) * BLOCK)
    for position in range(count):
        source = peek(waiting, position)
        poke(work.open_lanes, position, all_lanes & ~sure_lanes(panel, source, peek(guess, source)))


@inline
def _try_edges(edges: Edges, panel: Panel, work: EarlyExit, count: int, tried: int, width: int) -> None:
    """Close the lanes that each waiting source's next `width` edges surely cover, and keep the best as its guess."""
    bounds = panel.bounds
    starts = edges.starts
    ends = edges.ends
    waiting = work.waiting
    guess = work.guess
    open_lanes = work.open_lanes
    edge_pass = work.wanted
    for position in range(count if tried == 0 else 0):
        prefetch(ends, peek(starts, peek(waiting, position)))
        prefetch(ends, peek(starts, peek(waiting, position)) + 2 * EDGES_A_PASS)
    for position in range(count + _AHEAD):
        if position < count:
            source = peek(waiting, position)
            first = peek(starts, source) + tried
            last = min(first + width, peek(starts, source + 1)) - 1
            for step in range(EDGES_A_PASS):
                end = peek(ends, min(first + step, last))
                poke(edge_pass, position * EDGES_A_PASS + step, end)
                prefetch(bounds, end * BLOCK)
        if position >= _AHEAD:
            place = position - _AHEAD
            source = peek(waiting, place)
            best = end_key(bounds, peek(guess, source), _GUESS_LANE)
            nearest = limits = cover_limits(panel, source)
            for step in range(EDGES_A_PASS):
                end = peek(edge_pass, place * EDGES_A_PASS + step)
                nearest = minimum(nearest, load_64(bounds, end * BLOCK))
                best = min(best, end_key(bounds, end, _GUESS_LANE))
            poke(guess, source, best & TAG_MASK)
            poke(open_lanes, place, peek(open_lanes, place) & ~less(nearest, limits))
