"""Chooses cover edges for the targets that a sweep found uncovered, by greedy set cover over a few candidates.

The candidates are the nearest of those targets, their neighbours, and the neighbours of the source's nearest
neighbour. A small panel chooses each edge, and the exact test decides what it has covered.
"""

from typing import Annotated, NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify.panel import (
    Panel,
    close_call_lanes,
    covered_lanes,
    fill_rows,
    likely_limits,
    miss_limits,
    possible_lanes,
    set_targets,
)
from navindex.builders.geometry import Geometry, approximate_distance, covers_by_int16
from navindex.codes.int16 import Int16Codes, int16_bounds, prefetch_int16
from navindex.codes.query_codes import copy_into_lane
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int32Matrix, Int64Array, Int64Matrix, UInt8Array
from navindex.kernels.bits import count_bits, first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, clamped, clear, insert, make_key
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64
from navindex.spaces.points import prefetch_row

PANEL_ROWS = config.REPAIR_CANDIDATES + 1  # The source's row follows those of the candidates.


class Repaired(NamedTuple):
    edges: Edges
    left: Edges  # The targets that are still uncovered.


class _Scratch(NamedTuple):
    pool: Int64Array
    candidates: Int32Array
    panel_rows: Int32Array
    is_listed: UInt8Array  # For each node, whether it is a candidate already or must not become one.
    sure: Int64Matrix  # (candidates, blocks): masks of the targets that a candidate is known to cover
    possible: Int64Matrix  # The same for the targets that it may cover.
    uncovered: Int64Array  # (blocks,): masks of the targets that no pick covers yet
    picks: Int64Array  # Positions among the candidates.


def repair(
    geometry: Geometry,
    int16: Int16Codes,
    near: np.ndarray,
    sources: np.ndarray,
    uncovered: Edges,
    min_gain: int,
    panel: Panel,
) -> Repaired:
    """For each of `sources`, add edges for its list in `uncovered`, as long as an edge covers `min_gain` targets."""
    blocks = -(-int(uncovered.degrees.max()) // BLOCK)
    scratch = _Scratch(
        np.empty(config.REPAIR_CANDIDATES, np.int64),
        np.empty(PANEL_ROWS, np.int32),
        np.arange(PANEL_ROWS, dtype=np.int32),
        np.zeros(len(near), np.uint8),
        np.empty((config.REPAIR_CANDIDATES, blocks), np.int64),
        np.empty((config.REPAIR_CANDIDATES, blocks), np.int64),
        np.empty(blocks, np.int64),
        np.empty(config.REPAIR_CANDIDATES, np.int64),
    )
    chosen = np.full(len(uncovered.ends), -1, np.int32)
    left = uncovered.ends.copy()
    _repair(geometry, int16, near, sources, Edges(uncovered.starts, left), min_gain, panel, scratch, chosen)
    return Repaired(*(Edges(uncovered.starts, ends).where(ends >= 0) for ends in (chosen, left)))


@kernel_for(Use.BUILD)
def _repair(
    geometry: Geometry,
    int16: Int16Codes,
    near: Int32Matrix,
    sources: Int32Array,
    uncovered: Edges,
    min_gain: int,
    panel: Annotated[Panel, "uint16", "float32"],
    scratch: _Scratch,
    chosen: Int32Array,
) -> None:
    """Write each source's edges to its part of `chosen`. Its list in `uncovered` keeps what is left, and then -1."""
    for number in range(len(sources)):
        source = sources[number]
        start = uncovered.starts[number]
        stop = uncovered.starts[number + 1]
        targets = uncovered.ends[start:stop]
        left = stop - start
        degree = 0
        picks = 1
        while left and picks:
            # If most candidates were picked, the graph is dense, and a target is covered by little but itself.
            is_dense = picks > config.REPAIR_TARGET_CANDIDATES * 3 // 4
            target_candidates = config.REPAIR_CANDIDATES if is_dense else config.REPAIR_TARGET_CANDIDATES
            count = _prepare_candidates(geometry, near, source, targets[:left], target_candidates, panel, scratch)
            picks = _pick_edges(geometry, int16, source, targets[:left], count, min_gain, scratch)
            for pick in range(picks):
                if not _is_redundant(scratch, pick, picks, (left + BLOCK - 1) // BLOCK):
                    chosen[start + degree] = scratch.candidates[scratch.picks[pick]]
                    degree += 1
            still_left = 0
            for position in range(left):
                target = targets[position]
                targets[position] = -1
                if (scratch.uncovered[position // BLOCK] >> (position % BLOCK)) & 1:
                    targets[still_left] = target
                    still_left += 1
            left = still_left
            if left < 2 * min_gain - 1:
                break


@subroutine
def _prepare_candidates(
    geometry: Geometry,
    near: np.ndarray,
    source: int,
    targets: np.ndarray,
    target_candidates: int,
    panel: Panel,
    scratch: _Scratch,
) -> int:
    """List the candidates, and fill their masks `sure` and `possible` from the panel. Returns their count.

    The first `target_candidates` of them are the targets nearest to `source`.
    """
    pool = scratch.pool
    candidates = scratch.candidates
    is_listed = scratch.is_listed
    lane = 0
    for target in targets[:BLOCK]:
        prefetch_row(geometry.codes.values, target)
        prefetch_row(geometry.codes.stats, target)
    copy_into_lane(geometry.codes, source, panel.query_codes, lane)
    clear(pool, 0, target_candidates)
    for position in range(len(targets)):
        length = approximate_distance(geometry, targets[position], source, panel.query_codes, lane)
        insert(pool, 0, target_candidates, make_key(clamped(length * geometry.codes.unit**2), position))
    count = 0
    wanted = min(config.REPAIR_CANDIDATES, 1 + config.REPAIR_CANDIDATES_PER_TARGET * (len(targets) - 1))
    is_listed[source] = 1
    while count < target_candidates and pool[count] != EMPTY:
        candidates[count] = targets[pool[count] & TAG_MASK]
        is_listed[candidates[count]] = 1
        count += 1
    target_candidates = count
    # Add the neighbours of the nearest targets and of the source's nearest neighbour, shortest edges first.
    for neighbor in near[source]:
        is_listed[neighbor] = 1
    for slot in range(near.shape[1]):
        for step in range(1 + config.REPAIR_EXPANDED_TARGETS):
            neighbor = near[candidates[min(step - 1, target_candidates - 1)] if step else near[source, 0], slot]
            if count < wanted and not is_listed[neighbor]:
                candidates[count] = neighbor
                is_listed[neighbor] = 1
                count = count + 1
    for neighbor in near[source]:
        is_listed[neighbor] = 0
    candidates[count] = source
    for neighbor in candidates[: count + 1]:
        is_listed[neighbor] = 0
        prefetch_row(geometry.codes.values, neighbor)
        prefetch_row(geometry.codes.stats, neighbor)
    for block in range((len(targets) + BLOCK - 1) // BLOCK):  # In the panel, the source has row `count`.
        block_targets = targets[block * BLOCK : (block + 1) * BLOCK]
        set_targets(panel, geometry, block_targets)
        fill_rows(panel, geometry, candidates[: count + 1], scratch.panel_rows)
        scratch.uncovered[block] = first_lanes(len(block_targets))
        limits = miss_limits(panel, count)
        likely = likely_limits(panel, count)
        close_calls = close_call_lanes(panel, count)
        for candidate in range(count):
            scratch.sure[candidate, block] = covered_lanes(panel, count, candidate) & first_lanes(len(block_targets))
            tried = close_calls | less(load_64(panel.bounds, candidate * BLOCK), likely)
            scratch.possible[candidate, block] = tried & possible_lanes(panel.bounds, panel.widths, candidate, limits)
    # A target covers itself, so there is always a candidate that makes progress.
    for candidate in range(target_candidates):
        position = pool[candidate] & TAG_MASK
        scratch.sure[candidate, position // BLOCK] |= 1 << (position % BLOCK)
        scratch.possible[candidate, position // BLOCK] |= 1 << (position % BLOCK)
    return count


@subroutine
def _pick_edges(
    geometry: Geometry,
    int16: Int16Codes,
    source: int,
    targets: np.ndarray,
    count: int,
    min_gain: int,
    scratch: _Scratch,
) -> int:
    """Pick among `count` candidates greedily, until new candidates would do better. Returns the number of picks.

    A candidate scores 2 for each uncovered target that it surely covers, and 1 for each close call. Only the close
    calls of the best candidate are rechecked.
    """
    sure = scratch.sure
    possible = scratch.possible
    uncovered = scratch.uncovered
    blocks = (len(targets) + BLOCK - 1) // BLOCK
    left = len(targets)
    picks = 0
    first_score = 0
    while left:
        best = best_score = 0
        for candidate in range(count):
            score = 0
            for block in range(blocks):
                score += count_bits(sure[candidate, block] & uncovered[block])
                score += count_bits(possible[candidate, block] & uncovered[block])
            if score > best_score:
                best = candidate
                best_score = score
        # Among few targets, all are candidates already, and new candidates would be no better.
        is_stale = best_score * config.REPAIR_RENEWAL_FACTOR < first_score
        if best_score < 2 * min_gain - 1 or (is_stale and len(targets) > config.REPAIR_TARGET_CANDIDATES):
            break
        gain = 0
        neighbor = scratch.candidates[best]
        for block in range(blocks):
            close_calls = possible[best, block] & ~sure[best, block] & uncovered[block]
            if close_calls:
                prefetch_int16(int16, neighbor)
            while close_calls:
                prefetch_int16(int16, targets[block * BLOCK + lowest_bit(close_calls)])
                close_calls &= close_calls - 1
        for block in range(blocks):
            close_calls = possible[best, block] & ~sure[best, block] & uncovered[block]
            while close_calls:
                lane = lowest_bit(close_calls)
                close_calls &= close_calls - 1
                target = targets[block * BLOCK + lane]
                low, high = int16_bounds(int16, source, target)
                sure[best, block] |= covers_by_int16(geometry, int16, source, neighbor, target, low, high) << lane
            possible[best, block] = sure[best, block]
            gain += count_bits(sure[best, block] & uncovered[block])
        if 4 * gain >= best_score:  # Otherwise the bounds overrated it, and it competes again with its true score.
            for block in range(blocks):
                uncovered[block] &= ~sure[best, block]
            first_score = max(first_score, best_score)
            scratch.picks[picks] = best
            picks = picks + 1
            left = left - gain
    return picks


@inline
def _is_redundant(scratch: _Scratch, pick: int, picks: int, blocks: int) -> bool:
    """Whether the other picks cover all that this one does. If so, its masks are cleared, as it will be dropped."""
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
