"""Cover edges: greedy set cover of the targets that a sweep found, from cheap candidates.

The candidates are the nearest of those targets and the nearest one's own neighbours. Estimates choose the edges, and
the exact test says what each has covered.
"""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import NEAR_WIDTH, Edges
from navindex.build.geometry import Geometry, covers, rough_distance
from navindex.codes.probes import Probes, probe_row
from navindex.runtime.jit import kernel, subroutine
from navindex.simd.bits import count_bits, first_lanes, lowest_bit
from navindex.simd.dot import BLOCK
from navindex.simd.pool import EMPTY, TAG_MASK, clamped, clear, insert, make_key
from navindex.spaces.points import prefetch_row

_NEAREST = 24  # Targets that are candidates.
_SAMPLE = BLOCK - 2  # Targets that vote.
_SOURCE_LANE, _SPARE_LANE = BLOCK - 2, BLOCK - 1
_PICKS_FROM_A_SAMPLE = 3  # After these, what is left of a sample says little about the rest.


class _Scratch(NamedTuple):
    probes: Probes
    pool: np.ndarray
    sample: np.ndarray
    limits: np.ndarray  # For each sampled target, the squared distance within which an edge covers it.
    candidates: np.ndarray
    masks: np.ndarray
    owners: np.ndarray  # For each target, the place of an edge that covers it; -1 while there is none.
    waiting: np.ndarray


def repair(geometry: Geometry, near: np.ndarray, sources: np.ndarray, uncovered: Edges) -> Edges:
    """For each of `sources`, edges that cover its list in `uncovered`, none of them redundant for that list."""
    most, candidates = int(uncovered.degrees.max(initial=0)), _NEAREST + NEAR_WIDTH
    scratch = _Scratch(
        Probes.empty(len(geometry.codes.centre)),
        np.empty(_NEAREST, np.int64),
        np.empty(_SAMPLE, np.int64),
        np.empty(_SAMPLE),
        np.empty(candidates, np.int64),
        np.empty(candidates, np.int64),
        np.empty(most, np.int64),
        np.empty(most, np.int64),
    )
    chosen = np.full(len(uncovered.ends), -1, np.int32)
    _repair(geometry, near, sources, uncovered, scratch, chosen)
    return Edges(uncovered.starts, chosen).where(chosen >= 0)


@kernel
def _repair(
    geometry: Geometry, near: np.ndarray, sources: np.ndarray, uncovered: Edges, scratch: _Scratch, chosen: np.ndarray
) -> None:
    probes, owners, waiting = scratch.probes, scratch.owners, scratch.waiting
    for position in range(len(sources)):
        source, start, stop = np.int64(sources[position]), uncovered.starts[position], uncovered.starts[position + 1]
        targets, edges = uncovered.ends[start:stop], chosen[start:stop]
        probe_row(geometry.codes, source, probes, np.int64(_SOURCE_LANE))
        for place in range(len(targets)):
            prefetch_row(geometry.codes.values, targets[place])
            owners[place], waiting[place] = -1, place
        left, degree = len(targets), np.int64(0)
        while left:
            voters, candidates = _hold_vote(geometry, near, source, targets, left, scratch)
            before, lanes = degree, first_lanes(voters)
            while lanes and (voters == left or degree < before + _PICKS_FROM_A_SAMPLE):
                winner = 0
                for candidate in range(candidates):
                    if count_bits(scratch.masks[candidate] & lanes) > count_bits(scratch.masks[winner] & lanes):
                        winner = candidate
                claimed, covered = scratch.masks[winner] & lanes, 0
                if not claimed:
                    break
                scratch.masks[winner] = 0
                while claimed:
                    lane = lowest_bit(claimed)
                    claimed &= claimed - 1
                    place = scratch.sample[lane]
                    if covers(geometry, source, scratch.candidates[winner], np.int64(targets[place]), probes, lane):
                        covered |= 1 << lane
                        owners[place] = degree
                if covered:
                    edges[degree] = scratch.candidates[winner]
                    lanes, degree = lanes & ~covered, degree + 1
            still = 0
            for place in waiting[:left]:
                if owners[place] < 0:
                    owners[place] = _coverer(geometry, source, edges, before, degree, np.int64(targets[place]), probes)
                waiting[still] = place
                still += owners[place] < 0
            left = still
        for edge in range(degree - 1):
            end, edges[edge] = edges[edge], -1
            for place in range(len(targets)):
                if owners[place] == edge:
                    other = _coverer(geometry, source, edges, np.int64(0), degree, np.int64(targets[place]), probes)
                    if other < 0:
                        edges[edge] = end
                        break
                    owners[place] = other


@subroutine
def _coverer(
    geometry: Geometry, source: int, edges: np.ndarray, start: int, stop: int, target: int, probes: Probes
) -> int:
    """The place of an edge from `start` to `stop` that covers `target`, or -1."""
    probe_row(geometry.codes, target, probes, np.int64(_SPARE_LANE))
    for edge in range(start, stop):
        if edges[edge] >= 0 and covers(geometry, source, np.int64(edges[edge]), target, probes, np.int64(_SPARE_LANE)):
            return edge
    return -1


@subroutine
def _hold_vote(
    geometry: Geometry, near: np.ndarray, source: int, targets: np.ndarray, left: int, scratch: _Scratch
) -> tuple[int, int]:
    """Sample the waiting targets, list candidates, and mask the targets that each seems to cover. Returns both counts."""
    probes, pool = scratch.probes, scratch.pool
    clear(pool, 0, _NEAREST)
    for place in scratch.waiting[:left]:
        length = rough_distance(geometry, targets[place], source, probes, _SOURCE_LANE)
        insert(pool, 0, _NEAREST, make_key(clamped(length * geometry.codes.unit**2), place))
    candidates = 0
    for key in pool:
        if key != EMPTY:
            scratch.candidates[candidates] = targets[key & TAG_MASK]
            candidates += 1
    if left > 1:
        for end in near[scratch.candidates[0]]:
            if end != source and end != scratch.candidates[0]:
                prefetch_row(geometry.codes.values, end)
                prefetch_row(geometry.codes.stats, end)
                scratch.candidates[candidates] = end
                candidates += 1
    voters = min(left, _SAMPLE)
    for lane in range(voters):
        # The nearest target always votes. It is a candidate and covers itself, so every vote makes progress.
        place = pool[0] & TAG_MASK if lane == 0 and voters < left else scratch.waiting[lane * left // voters]
        scratch.sample[lane] = place
        probe_row(geometry.codes, np.int64(targets[place]), probes, lane)
        scratch.limits[lane] = rough_distance(geometry, source, targets[place], probes, lane) / geometry.ratio
    for candidate in range(candidates):
        end, mask = scratch.candidates[candidate], 0
        for lane in range(voters):
            target = targets[scratch.sample[lane]]
            mask |= (
                np.int64((end == target) | (rough_distance(geometry, end, target, probes, lane) < scratch.limits[lane]))
                << lane
            )
        scratch.masks[candidate] = mask
    return voters, candidates
