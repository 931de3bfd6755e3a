"""Covers each source's hard targets by local search. A small panel proposes edges, which the exact test confirms."""

from typing import Annotated, NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import Panel, covered_lanes, fill_rows, miss_limits, possible_lanes, set_targets
from navindex.builders.geometry import Geometry, covers_exactly
from navindex.builders.lazy.local_search import SearchState, improve_cover, weigh_rare_elements
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float32Array, Int32Array, Int32Matrix, Int64Array, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, clear, insert, make_key
from navindex.kernels.saturating import scale_down
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, peek, poke
from navindex.spaces.points import prefetch_row


class CoverProblems(NamedTuple):
    """For each source: its present edges, the hard targets that they cover, and those that they miss."""

    sources: Int32Array
    edges: Edges
    covered: Edges
    missed: Edges


class _Scratch(NamedTuple):
    targets: Int32Array
    candidates: Int32Array
    panel_rows: Int32Array
    position_of: Int32Array  # For each node, its position among the candidates, or -1.
    votes: Float32Array
    voted: Int32Array
    pool: Int64Array
    sets: Int64Matrix  # (candidates, blocks): masks of the targets that a candidate seems to cover
    close_calls: Int64Matrix  # The bits of `sets` that are only estimates.


def solve_covers(job: Job, nearest: np.ndarray, problems: CoverProblems, swaps: int, panel_type: int) -> Edges:
    """For each source, find few edges that cover both its covered and its missed targets.

    Row t of `nearest` lists the nodes nearest to t. Local search takes `swaps` steps for a source, which bounds
    its time.
    """
    n = len(nearest)
    sizes = problems.covered.degrees + problems.missed.degrees
    own_candidates = problems.missed.degrees + (1 + config.CODED_LAZY_REPLACEMENTS_PER_EDGE) * problems.edges.degrees
    rows = int(own_candidates.max()) + config.CODED_LAZY_VOTED_CANDIDATES + 1  # The last is the source's.
    blocks = -(-int(sizes.max()) // BLOCK)
    scratch = _Scratch(
        np.empty(blocks * BLOCK, np.int32),
        np.empty(rows, np.int32),
        np.arange(rows, dtype=np.int32),
        np.full(n, -1, np.int32),
        np.zeros(n, np.float32),
        np.empty(n + 1, np.int32),
        np.empty(config.CODED_LAZY_VOTED_CANDIDATES, np.int64),
        *np.empty((2, rows, blocks), np.int64),
    )
    chosen = Edges.from_degrees(sizes, np.full(sizes.sum(), -1, np.int32))
    panel = job.panel(panel_type, 1 << rows.bit_length())
    _solve(job.geometry, nearest, problems, swaps, panel, scratch, SearchState.empty(rows, blocks), chosen)
    return chosen.where(chosen.ends >= 0)


@kernel
def _solve(
    geometry: Geometry,
    nearest: Int32Matrix,
    problems: CoverProblems,
    max_swaps: int,
    panel: Annotated[Panel, "uint16", "float32"],
    scratch: _Scratch,
    search: SearchState,
    out: Edges,
) -> None:
    for number in range(len(problems.sources)):
        source = problems.sources[number]
        edges = problems.edges.ends[problems.edges.starts[number] : problems.edges.starts[number + 1]]
        covered = problems.covered.ends[problems.covered.starts[number] : problems.covered.starts[number + 1]]
        missed = problems.missed.ends[problems.missed.starts[number] : problems.missed.starts[number + 1]]
        targets = scratch.targets[: len(missed) + len(covered)]
        for position in range(len(targets)):
            targets[position] = missed[position] if position < len(missed) else covered[position - len(missed)]
        count = _list_candidates(nearest, source, edges, targets, len(missed), scratch)
        _estimate_sets(geometry, targets, count, panel, scratch)
        # The old edges and the missed targets themselves are always a cover.
        for position in range(len(missed)):
            scratch.sets[scratch.position_of[missed[position]], position // BLOCK] |= 1 << (position % BLOCK)
        for candidate in range(len(edges)):
            search.best[candidate] = candidate
            _make_set_exact(geometry, source, targets, candidate, scratch)
        weigh_rare_elements(scratch.sets[:count], len(targets), search)
        size = len(edges)
        swaps = max_swaps
        sets_changed = True
        while sets_changed:  # Search again whenever the exact test changes a set of the cover that was found.
            size = improve_cover(scratch.sets[:count], len(targets), size, swaps, search)
            sets_changed = False
            swaps //= 2
            if size < 0:  # The panel's rounding hid what an old edge covers, so the exact test gets every lane.
                size = len(edges)
                sets_changed = True
                for candidate in range(size):
                    search.best[candidate] = candidate
                    for block in range((len(targets) + BLOCK - 1) // BLOCK):
                        scratch.close_calls[candidate, block] = first_lanes(len(targets) - block * BLOCK)
            for candidate in search.best[:size]:
                sets_changed |= _make_set_exact(geometry, source, targets, candidate, scratch)
        for position in range(size):
            out.ends[out.starts[number] + position] = scratch.candidates[search.best[position]]
        for node in scratch.candidates[: count + 1]:
            scratch.position_of[node] = -1


@inline
def _add_candidate(scratch: _Scratch, node: int, count: int) -> int:
    if scratch.position_of[node] >= 0:
        return count
    scratch.candidates[count] = node
    scratch.position_of[node] = count
    return count + 1


@subroutine
def _list_candidates(
    nearest: np.ndarray, source: int, edges: np.ndarray, targets: np.ndarray, missed: int, scratch: _Scratch
) -> int:
    """List the candidates, followed by the source. Returns their count.

    They are the present neighbours, the missed targets, the nodes nearest to the neighbours, and the winners of a vote.
    Each target divides its vote among the nodes that come before the source in its list, since those cover it.
    """
    count = 0
    voted = 0
    votes = scratch.votes
    pool = scratch.pool
    scratch.position_of[source] = 0
    for node in edges:
        count = _add_candidate(scratch, node, count)
    for node in targets[:missed]:
        count = _add_candidate(scratch, node, count)
    for neighbor in edges:
        for node in nearest[neighbor, 1 : 1 + config.CODED_LAZY_REPLACEMENTS_PER_EDGE]:
            count = _add_candidate(scratch, node, count)
    for position in range(len(targets)):
        prefetch_row(nearest, targets[min(position + 2, len(targets) - 1)])
        start = targets[position] * nearest.shape[1]
        prefix = 0
        while prefix < nearest.shape[1] and peek(nearest, start + prefix) != source:
            prefix += 1
        share = np.float32((config.CODED_LAZY_UNCOVERED_VOTE if position < missed else 1.0) / max(prefix, 1))
        for rank in range(prefix):
            node = peek(nearest, start + rank)
            poke(scratch.voted, voted, node)
            voted += peek(votes, node) == 0
            poke(votes, node, peek(votes, node) + share)
    clear(pool, 0, len(pool))
    for node in scratch.voted[:voted]:
        key = make_key(-votes[node], node)
        votes[node] = 0
        if key < pool[-1] and scratch.position_of[node] < 0:
            insert(pool, 0, len(pool), key)
    for key in pool:
        if key != EMPTY:
            count = _add_candidate(scratch, key & TAG_MASK, count)
    scratch.candidates[count] = source
    return count


@subroutine
def _estimate_sets(geometry: Geometry, targets: np.ndarray, count: int, panel: Panel, scratch: _Scratch) -> None:
    """Fill `sets` and `close_calls` for `count` candidates, from the panel."""
    for block in range((len(targets) + BLOCK - 1) // BLOCK):
        members = targets[block * BLOCK : (block + 1) * BLOCK]
        set_targets(panel, geometry, members)
        for target in targets[(block + 1) * BLOCK : (block + 2) * BLOCK]:
            prefetch_row(geometry.codes.values, target)
        fill_rows(panel, geometry, scratch.candidates[: count + 1], scratch.panel_rows)
        limits = scale_down(load_64(panel.bounds, count * BLOCK), panel.limit_factor)
        lanes = first_lanes(len(members))
        for candidate in range(count):
            sure = covered_lanes(panel, count, candidate)
            likely = less(load_64(panel.bounds, candidate * BLOCK), limits)
            scratch.sets[candidate, block] = (sure | likely) & lanes
            possible = possible_lanes(panel.bounds, panel.widths, candidate, miss_limits(panel, count))
            scratch.close_calls[candidate, block] = ~sure & lanes & (likely | possible)


@subroutine
def _make_set_exact(geometry: Geometry, source: int, targets: np.ndarray, candidate: int, scratch: _Scratch) -> bool:
    """Decide a candidate's close calls by the exact test. Returns whether that changed its set."""
    changed = False
    for block in range((len(targets) + BLOCK - 1) // BLOCK):
        lanes = scratch.close_calls[candidate, block]
        members = scratch.sets[candidate, block] & ~lanes
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            if covers_exactly(geometry, source, scratch.candidates[candidate], targets[block * BLOCK + lane]):
                members |= 1 << lane
        changed |= members != scratch.sets[candidate, block]
        scratch.sets[candidate, block] = members
        scratch.close_calls[candidate, block] = 0
    return changed
