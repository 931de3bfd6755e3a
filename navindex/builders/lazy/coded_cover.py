"""Covers the hard targets of sources from a small panel. Codes choose the edges, and the exact test confirms them."""

from typing import Annotated, NamedTuple

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import Panel, aim, fill, miss_limits, possible_lanes, sure_lanes
from navindex.builders.geometry import Geometry, exact_covers
from navindex.builders.lazy.local_search import Search, improve_cover, weigh_rare_elements
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float32Array, Int32Array, Int32Matrix, Int64Array, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, clear, insert, make_key
from navindex.kernels.saturating import scale_down
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, peek, poke
from navindex.spaces.points import prefetch_row

_ELECTED = 192  # Candidates that the targets vote for.
_MISSED_VOTE = 4.0  # A target that the last cover missed weighs more than one that it held.
_EDGE_NEIGHBORS = 6  # The nearest nodes of each present edge are candidates to replace it.


class Covers(NamedTuple):
    """One problem for each source: `edges` cover `held`, and must come to cover `missed` too."""

    sources: Int32Array
    edges: Edges
    held: Edges
    missed: Edges


class _Scratch(NamedTuple):
    targets: Int32Array
    candidates: Int32Array
    panel_rows: Int32Array
    place_of: Int32Array  # For each node, its place among the candidates, or -1.
    votes: Float32Array
    voted: Int32Array
    pool: Int64Array
    sets: Int64Matrix  # (candidates, blocks): masks of the targets that a candidate seems to cover
    doubtful: Int64Matrix  # The lanes in which `sets` may be wrong.


def solve_covers(job: Job, nearest: np.ndarray, covers: Covers, swaps: int, precision: int) -> Edges:
    """For each source, few edges that cover its held and missed targets. Row t of `nearest` lists t's nearest nodes.

    Local search takes `swaps` steps for a source, which bounds its time.
    """
    n = len(nearest)
    sizes = covers.held.degrees + covers.missed.degrees
    rows = int((covers.missed.degrees + (1 + _EDGE_NEIGHBORS) * covers.edges.degrees).max()) + _ELECTED + 1
    blocks = -(-int(sizes.max()) // BLOCK)
    scratch = _Scratch(
        np.empty(blocks * BLOCK, np.int32),
        np.empty(rows, np.int32),
        np.arange(rows, dtype=np.int32),
        np.full(n, -1, np.int32),
        np.zeros(n, np.float32),
        np.empty(n + 1, np.int32),
        np.empty(_ELECTED, np.int64),
        *np.empty((2, rows, blocks), np.int64),
    )
    chosen = Edges.from_degrees(sizes, np.full(sizes.sum(), -1, np.int32))
    panel = job.panel(precision, 1 << rows.bit_length())
    _solve(job.geometry, nearest, covers, swaps, panel, scratch, Search.empty(rows, blocks), chosen)
    return chosen.where(chosen.ends >= 0)


@kernel
def _solve(
    geometry: Geometry,
    nearest: Int32Matrix,
    covers: Covers,
    most_swaps: int,
    panel: Annotated[Panel, "uint16", "float32"],
    scratch: _Scratch,
    search: Search,
    out: Edges,
) -> None:
    for position in range(len(covers.sources)):
        source = covers.sources[position]
        edges = covers.edges.ends[covers.edges.starts[position] : covers.edges.starts[position + 1]]
        held = covers.held.ends[covers.held.starts[position] : covers.held.starts[position + 1]]
        missed = covers.missed.ends[covers.missed.starts[position] : covers.missed.starts[position + 1]]
        targets = scratch.targets[: len(missed) + len(held)]
        for place in range(len(targets)):
            targets[place] = missed[place] if place < len(missed) else held[place - len(missed)]
        count = _list_candidates(nearest, source, edges, targets, len(missed), scratch)
        _mark(geometry, targets, count, panel, scratch)
        # The old edges and the missed targets themselves are always a cover.
        for place in range(len(missed)):
            scratch.sets[scratch.place_of[missed[place]], place // BLOCK] |= 1 << (place % BLOCK)
        for candidate in range(len(edges)):
            search.best[candidate] = candidate
            _settle(geometry, source, targets, candidate, scratch)
        weigh_rare_elements(scratch.sets[:count], len(targets), search)
        size = len(edges)
        swaps = most_swaps
        misled = True
        while misled:
            size = improve_cover(scratch.sets[:count], len(targets), size, swaps, search)
            misled = False
            swaps //= 2
            if size < 0:  # The panel's rounding hid what an old edge covers, so the exact test gets every lane.
                size = len(edges)
                misled = True
                for candidate in range(size):
                    search.best[candidate] = candidate
                    for block in range((len(targets) + BLOCK - 1) // BLOCK):
                        scratch.doubtful[candidate, block] = first_lanes(len(targets) - block * BLOCK)
            for candidate in search.best[:size]:
                misled |= _settle(geometry, source, targets, candidate, scratch)
        for place in range(size):
            out.ends[out.starts[position] + place] = scratch.candidates[search.best[place]]
        for node in scratch.candidates[: count + 1]:
            scratch.place_of[node] = -1


@inline
def _enlist(scratch: _Scratch, node: int, count: int) -> int:
    if scratch.place_of[node] >= 0:
        return count
    scratch.candidates[count] = node
    scratch.place_of[node] = count
    return count + 1


@subroutine
def _list_candidates(
    nearest: np.ndarray, source: int, edges: np.ndarray, targets: np.ndarray, missed: int, scratch: _Scratch
) -> int:
    """List the edges, the missed targets, the edges' neighbours and the winners of a vote, and then the source.

    Each target shares one vote among the nodes that come before the source in its list.
    """
    count = 0
    voted = 0
    votes = scratch.votes
    pool = scratch.pool
    scratch.place_of[source] = 0
    for node in edges:
        count = _enlist(scratch, node, count)
    for node in targets[:missed]:
        count = _enlist(scratch, node, count)
    for end in edges:
        for node in nearest[end, 1 : 1 + _EDGE_NEIGHBORS]:
            count = _enlist(scratch, node, count)
    for place in range(len(targets)):
        prefetch_row(nearest, targets[min(place + 2, len(targets) - 1)])
        start = targets[place] * nearest.shape[1]
        prefix = 0
        while prefix < nearest.shape[1] and peek(nearest, start + prefix) != source:
            prefix += 1
        share = np.float32((_MISSED_VOTE if place < missed else 1.0) / max(prefix, 1))
        for rank in range(prefix):
            node = peek(nearest, start + rank)
            poke(scratch.voted, voted, node)
            voted += peek(votes, node) == 0
            poke(votes, node, peek(votes, node) + share)
    clear(pool, 0, len(pool))
    for node in scratch.voted[:voted]:
        key = make_key(-votes[node], node)
        votes[node] = 0
        if key < pool[-1] and scratch.place_of[node] < 0:
            insert(pool, 0, len(pool), key)
    for key in pool:
        if key != EMPTY:
            count = _enlist(scratch, key & TAG_MASK, count)
    scratch.candidates[count] = source
    return count


@subroutine
def _mark(geometry: Geometry, targets: np.ndarray, count: int, panel: Panel, scratch: _Scratch) -> None:
    for block in range((len(targets) + BLOCK - 1) // BLOCK):
        members = targets[block * BLOCK : (block + 1) * BLOCK]
        aim(panel, geometry, members)
        for target in targets[(block + 1) * BLOCK : (block + 2) * BLOCK]:
            prefetch_row(geometry.codes.values, target)
        fill(panel, geometry, scratch.candidates[: count + 1], scratch.panel_rows)
        limits = scale_down(load_64(panel.bounds, count * BLOCK), panel.factor)
        lanes = first_lanes(len(members))
        for candidate in range(count):
            sure = sure_lanes(panel, count, candidate)
            likely = less(load_64(panel.bounds, candidate * BLOCK), limits)
            scratch.sets[candidate, block] = (sure | likely) & lanes
            possible = possible_lanes(panel.bounds, panel.slack, candidate, miss_limits(panel, count))
            scratch.doubtful[candidate, block] = ~sure & lanes & (likely | possible)


@subroutine
def _settle(geometry: Geometry, source: int, targets: np.ndarray, candidate: int, scratch: _Scratch) -> bool:
    """Put a candidate's doubtful lanes to the exact test. Returns whether that changed its set."""
    changed = False
    for block in range((len(targets) + BLOCK - 1) // BLOCK):
        lanes = scratch.doubtful[candidate, block]
        members = scratch.sets[candidate, block] & ~lanes
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            if exact_covers(geometry, source, scratch.candidates[candidate], targets[block * BLOCK + lane]):
                members |= 1 << lane
        changed |= members != scratch.sets[candidate, block]
        scratch.sets[candidate, block] = members
        scratch.doubtful[candidate, block] = 0
    return changed
