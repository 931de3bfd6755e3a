"""Cover edges: greedy set cover of the targets that a sweep found, from cheap candidates.

The candidates are the nearest of those targets, and their neighbours. Bounds choose each edge, and the
exact test says what it has covered.
"""

from typing import Annotated, NamedTuple

import numpy as np

from navindex.builders.certify.panel import (
    Panel,
    aim,
    close_call_lanes,
    fill,
    likely_limits,
    miss_limits,
    possible_lanes,
    sure_lanes,
)
from navindex.builders.geometry import Geometry, closely_covers, rough_distance
from navindex.codes.int16 import Int16Codes, close_bounds, prefetch_int16
from navindex.codes.probes import probe_row
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int32Matrix, Int64Array, Int64Matrix, UInt8Array
from navindex.kernels.bits import count_bits, first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, clamped, clear, insert, make_key
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64
from navindex.spaces.points import prefetch_row

_NEAREST = 32  # Targets that are candidates.
_LEADS = 8  # Targets whose near neighbours are candidates too, as are those of the source's nearest neighbour.
_CANDIDATES = 96  # Each costs a panel row for every block of targets.
PANEL_ROWS = _CANDIDATES + 1  # The source follows the candidates.
_PER_TARGET = 12  # A source with few targets has little to gain from many candidates.
_STALE_DROP = 4  # Candidates are renewed when the best covers this many times fewer targets than the first did.


class Repaired(NamedTuple):
    edges: Edges
    left: Edges  # The targets that are still uncovered.


class _Scratch(NamedTuple):
    pool: Int64Array
    candidates: Int32Array
    panel_rows: Int32Array
    listed: UInt8Array  # For each node, whether it is among the candidates.
    sure: Int64Matrix  # (candidates, blocks): masks of the targets that a candidate is known to cover
    possible: Int64Matrix
    open_lanes: Int64Array
    picks: Int64Array


def repair(
    geometry: Geometry,
    int16: Int16Codes,
    near: np.ndarray,
    sources: np.ndarray,
    uncovered: Edges,
    least_gain: int,
    panel: Panel,
) -> Repaired:
    """For each of `sources`, edges for its list in `uncovered`, for as long as one covers `least_gain` more targets."""
    blocks = -(-int(uncovered.degrees.max()) // BLOCK)
    scratch = _Scratch(
        np.empty(_CANDIDATES, np.int64),
        np.empty(PANEL_ROWS, np.int32),
        np.arange(PANEL_ROWS, dtype=np.int32),
        np.zeros(len(near), np.uint8),
        np.empty((_CANDIDATES, blocks), np.int64),
        np.empty((_CANDIDATES, blocks), np.int64),
        np.empty(blocks, np.int64),
        np.empty(_CANDIDATES, np.int64),
    )
    chosen = np.full(len(uncovered.ends), -1, np.int32)
    left = uncovered.ends.copy()
    _repair(geometry, int16, near, sources, Edges(uncovered.starts, left), least_gain, panel, scratch, chosen)
    return Repaired(*(Edges(uncovered.starts, ends).where(ends >= 0) for ends in (chosen, left)))


@kernel_for(Use.BUILD)
def _repair(
    geometry: Geometry,
    int16: Int16Codes,
    near: Int32Matrix,
    sources: Int32Array,
    uncovered: Edges,
    least_gain: int,
    panel: Annotated[Panel, "uint16", "float32"],
    scratch: _Scratch,
    chosen: Int32Array,
) -> None:
    for position in range(len(sources)):
        source = sources[position]
        start = uncovered.starts[position]
        stop = uncovered.starts[position + 1]
        targets = uncovered.ends[start:stop]
        left = stop - start
        degree = 0
        picks = 1
        while left and picks:
            # When most candidates get picked the graph is dense, and little but a target itself covers it.
            nearest = _CANDIDATES if picks > _NEAREST * 3 // 4 else _NEAREST
            count = _mark_candidates(geometry, near, source, targets[:left], nearest, panel, scratch)
            picks = _pick(geometry, int16, source, targets[:left], count, least_gain, scratch)
            for pick in range(picks):
                if not _is_redundant(scratch, pick, picks, (left + BLOCK - 1) // BLOCK):
                    chosen[start + degree] = scratch.candidates[scratch.picks[pick]]
                    degree += 1
            still = 0
            for place in range(left):
                target = targets[place]
                targets[place] = -1
                if (scratch.open_lanes[place // BLOCK] >> (place % BLOCK)) & 1:
                    targets[still] = target
                    still += 1
            left = still
            if left < 2 * least_gain - 1:
                break


@subroutine
def _mark_candidates(
    geometry: Geometry,
    near: np.ndarray,
    source: int,
    targets: np.ndarray,
    nearest: int,
    panel: Panel,
    scratch: _Scratch,
) -> int:
    """List the candidates, nearest targets first, and mask what the bounds say that each covers. Returns how many."""
    pool = scratch.pool
    candidates = scratch.candidates
    listed = scratch.listed
    lane = 0
    for target in targets[:BLOCK]:
        prefetch_row(geometry.codes.values, target)
        prefetch_row(geometry.codes.stats, target)
    probe_row(geometry.codes, source, panel.probes, lane)
    clear(pool, 0, nearest)
    for place in range(len(targets)):
        length = rough_distance(geometry, targets[place], source, panel.probes, lane)
        insert(pool, 0, nearest, make_key(clamped(length * geometry.codes.unit**2), place))
    count = 0
    wanted = min(_CANDIDATES, 1 + _PER_TARGET * (len(targets) - 1))
    listed[source] = 1
    while count < nearest and pool[count] != EMPTY:
        candidates[count] = targets[pool[count] & TAG_MASK]
        listed[candidates[count]] = 1
        count += 1
    nearest = count
    for end in near[source]:
        listed[end] = 1
    for slot in range(near.shape[1]):
        for step in range(1 + _LEADS):
            end = near[candidates[min(step - 1, nearest - 1)] if step else near[source, 0], slot]
            if count < wanted and not listed[end]:
                candidates[count] = end
                listed[end] = 1
                count = count + 1
    for end in near[source]:
        listed[end] = 0
    candidates[count] = source
    for end in candidates[: count + 1]:
        listed[end] = 0
        prefetch_row(geometry.codes.values, end)
        prefetch_row(geometry.codes.stats, end)
    for block in range((len(targets) + BLOCK - 1) // BLOCK):
        members = targets[block * BLOCK : (block + 1) * BLOCK]
        aim(panel, geometry, members)
        fill(panel, geometry, candidates[: count + 1], scratch.panel_rows)
        scratch.open_lanes[block] = first_lanes(len(members))
        limits = miss_limits(panel, count)
        likely = likely_limits(panel, count)
        close_calls = close_call_lanes(panel, count)
        for candidate in range(count):
            scratch.sure[candidate, block] = sure_lanes(panel, count, candidate) & first_lanes(len(members))
            tried = close_calls | less(load_64(panel.bounds, candidate * BLOCK), likely)
            scratch.possible[candidate, block] = tried & possible_lanes(panel.bounds, panel.slack, candidate, limits)
    for candidate in range(nearest):  # A target covers itself, so there is always a candidate that makes progress.
        place = pool[candidate] & TAG_MASK
        scratch.sure[candidate, place // BLOCK] |= 1 << (place % BLOCK)
        scratch.possible[candidate, place // BLOCK] |= 1 << (place % BLOCK)
    return count


@subroutine
def _pick(
    geometry: Geometry,
    int16: Int16Codes,
    source: int,
    targets: np.ndarray,
    count: int,
    least_gain: int,
    scratch: _Scratch,
) -> int:
    """Greedy set cover, until the candidates are stale. Returns how many it picked."""
    sure = scratch.sure
    possible = scratch.possible
    open_lanes = scratch.open_lanes
    blocks = (len(targets) + BLOCK - 1) // BLOCK
    left = len(targets)
    picks = 0
    first_votes = 0
    while left:
        winner = most = 0
        for candidate in range(count):
            votes = 0
            for block in range(blocks):
                votes += count_bits(sure[candidate, block] & open_lanes[block])
                votes += count_bits(possible[candidate, block] & open_lanes[block])
            if votes > most:
                winner = candidate
                most = votes
        if most < 2 * least_gain - 1 or (len(targets) > _NEAREST and most * _STALE_DROP < first_votes):
            break
        gain = 0
        end = scratch.candidates[winner]
        for block in range(blocks):
            doubtful = possible[winner, block] & ~sure[winner, block] & open_lanes[block]
            if doubtful:
                prefetch_int16(int16, end)
            while doubtful:
                prefetch_int16(int16, targets[block * BLOCK + lowest_bit(doubtful)])
                doubtful &= doubtful - 1
        for block in range(blocks):
            doubtful = possible[winner, block] & ~sure[winner, block] & open_lanes[block]
            while doubtful:
                lane = lowest_bit(doubtful)
                doubtful &= doubtful - 1
                target = targets[block * BLOCK + lane]
                low, high = close_bounds(int16, source, target)
                sure[winner, block] |= closely_covers(geometry, int16, source, end, target, low, high) << lane
            possible[winner, block] = sure[winner, block]
            gain += count_bits(sure[winner, block] & open_lanes[block])
        if 4 * gain >= most:  # Otherwise the bounds flattered it, and it stands again on its true count.
            for block in range(blocks):
                open_lanes[block] &= ~sure[winner, block]
            first_votes = max(first_votes, most)
            scratch.picks[picks] = winner
            picks = picks + 1
            left = left - gain
    return picks


@inline
def _is_redundant(scratch: _Scratch, pick: int, picks: int, blocks: int) -> bool:
    """Whether the other picks cover all that this one does. If so it stops counting."""
    sure = scratch.sure
    candidate = scratch.picks[pick]
    for block in range(blocks):
        alone = sure[candidate, block]
        for other in range(picks):
            alone &= ~sure[scratch.picks[other], block] if other != pick else -1
        if alone:
            return False
    for block in range(blocks):
        sure[candidate, block] = 0
    return True
