"""Tries each source's edges a few at a time, and stops as soon as they cover the whole block of targets.

Neighbouring blocks lie in much the same direction from a source, so the edge that did best on the last block is tried
first. Updates need this: with few sources, it computes only the panel rows that it reads (over 4.6 times as fast). A
whole build uses it where the panel outgrows the cache or the graph is dense; on 20,000 rows that gains nothing.
"""

from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify.panel import Panel, cover_limits, covered_lanes, fill_rows, neighbor_key
from navindex.builders.geometry import Geometry
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int64Array, UInt8Array
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import TAG_MASK
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, minimum, peek, poke, prefetch

_GUESS_LANE = BLOCK // 2  # The best edge is the one whose neighbour is nearest to the target in this lane.


class EarlyExit(NamedTuple):
    """Scratch space for one chunk of sources."""

    guess: Int32Array  # For each source, the neighbour that did best on the last block, or the source itself.
    is_filled: UInt8Array  # Whether a node's row of the panel has been computed for this block.
    wanted: Int32Array  # The nodes whose rows the next pass reads.
    active: Int32Array  # The sources that still have edges to try,
    active_lanes: Int64Array  # and the targets that each is not yet proved to cover.
    undecided: Int32Array  # The sources that have tried all their edges and still have such targets,
    undecided_lanes: Int64Array  # and those targets.

    @classmethod
    def empty(cls, nodes: int) -> "EarlyExit":
        lists = (np.empty(config.SOURCES_PER_CHUNK + 1, dtype) for dtype in (np.int32, np.int64) * 2)
        return cls(
            np.empty(nodes, np.int32),
            np.zeros(nodes, np.uint8),
            np.empty(config.SOURCES_PER_CHUNK * config.EDGES_PER_PASS + 1, np.int32),
            *lists,
        )


@inline
def _request_row(work: EarlyExit, node: int, count: int) -> int:
    """Append `node` to the `count` wanted ones, unless its row is filled. Returns the new count."""
    poke(work.wanted, count, node)
    count += 1 - peek(work.is_filled, node)
    poke(work.is_filled, node, 1)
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
    """List in `work.undecided` the sources that are not proved to cover `all_lanes`. Returns their count.

    With `on_demand`, each panel row is filled when it is first needed.
    """
    count = len(sources)
    tried = -1  # The edges that each source has tried. The first pass tries only its guess.
    found = 0
    for position in range(count):
        poke(work.active, position, peek(sources, position))
    while count:
        # On demand each new row costs a product, so the first passes are short.
        width = 1 if tried < 0 else min(max(tried, 2), config.EDGES_PER_PASS) if on_demand else config.EDGES_PER_PASS
        if on_demand:
            wanted = 0
            for source in work.active[:count]:
                if tried < 0:
                    wanted = _request_row(work, source, wanted)
                    wanted = _request_row(work, work.guess[source], wanted)
                else:
                    first = edges.starts[source] + tried
                    for edge in range(first, min(first + width, edges.starts[source + 1])):
                        wanted = _request_row(work, edges.ends[edge], wanted)
            fill_rows(panel, geometry, work.wanted[:wanted], work.wanted[:wanted])
        if tried < 0:
            _try_guesses(panel, work, count, all_lanes)
        else:
            _try_edges(edges, panel, work, count, tried, width)
        tried = tried + width
        still_active = 0
        for position in range(count):
            source = peek(work.active, position)
            lanes = peek(work.active_lanes, position)
            exhausted = peek(edges.starts, source) + tried >= peek(edges.starts, source + 1)
            poke(work.undecided, found, source)
            poke(work.undecided_lanes, found, lanes)
            poke(work.active, still_active, source)
            poke(work.active_lanes, still_active, lanes)
            found = found + ((lanes != 0) & exhausted)
            still_active = still_active + ((lanes != 0) & ~exhausted)
        count = still_active
    return found


@inline
def _try_guesses(panel: Panel, work: EarlyExit, count: int, all_lanes: int) -> None:
    active = work.active
    guess = work.guess
    bounds = panel.bounds
    for position in range(count):
        prefetch(bounds, peek(guess, peek(active, position)) * BLOCK)
        prefetch(bounds, peek(active, position) * BLOCK)
    for position in range(count):
        source = peek(active, position)
        poke(work.active_lanes, position, all_lanes & ~covered_lanes(panel, source, peek(guess, source)))


@inline
def _try_edges(edges: Edges, panel: Panel, work: EarlyExit, count: int, tried: int, width: int) -> None:
    """Clear the lanes that each active source's next `width` edges surely cover, and keep the best as its guess."""
    bounds = panel.bounds
    starts = edges.starts
    ends = edges.ends
    active = work.active
    guess = work.guess
    active_lanes = work.active_lanes
    pass_neighbors = work.wanted
    for position in range(count if tried == 0 else 0):
        prefetch(ends, peek(starts, peek(active, position)))
        prefetch(ends, peek(starts, peek(active, position)) + 2 * config.EDGES_PER_PASS)
    # A pipeline: prefetch the rows of one source, and compare those of an earlier one.
    for position in range(count + config.EARLY_EXIT_PREFETCH_SOURCES):
        if position < count:
            source = peek(active, position)
            first = peek(starts, source) + tried
            last = min(first + width, peek(starts, source + 1)) - 1
            for step in range(config.EDGES_PER_PASS):
                neighbor = peek(ends, min(first + step, last))
                poke(pass_neighbors, position * config.EDGES_PER_PASS + step, neighbor)
                prefetch(bounds, neighbor * BLOCK)
        if position >= config.EARLY_EXIT_PREFETCH_SOURCES:
            earlier = position - config.EARLY_EXIT_PREFETCH_SOURCES
            source = peek(active, earlier)
            best = neighbor_key(bounds, peek(guess, source), _GUESS_LANE)
            nearest = limits = cover_limits(panel, source)
            for step in range(config.EDGES_PER_PASS):
                neighbor = peek(pass_neighbors, earlier * config.EDGES_PER_PASS + step)
                nearest = minimum(nearest, load_64(bounds, neighbor * BLOCK))
                best = min(best, neighbor_key(bounds, neighbor, _GUESS_LANE))
            poke(guess, source, best & TAG_MASK)
            poke(active_lanes, earlier, peek(active_lanes, earlier) & ~less(nearest, limits))
