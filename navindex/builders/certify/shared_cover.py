"""Edges that all sources get alike, where the graph must be dense.

Each source would otherwise find much the same long list for itself, a few targets at a time. As in the paper's
FastSetCover, sampled targets vote, and the sweep then finds what the winners leave.
"""

from typing import Annotated

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT16, Panel, aim, fill, likely_limits
from navindex.builders.geometry import Geometry
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Contiguous, Int32Array, Int64Array, Int64Matrix
from navindex.kernels.bits import count_bits, first_lanes
from navindex.kernels.compiler.jit import Use, kernel, kernel_for
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64

# The sample takes some hundredths of a second, and 8 MB.
_PILOTS = 8
_TARGETS = 4096
_CANDIDATES = 2048
_FEWEST_SOURCES = 256  # Fewer are repaired in less time than the sample takes.
_OPEN_SHARE = 0.05  # Of the sampled pairs. Where the edges leave fewer uncovered, the graph will be sparse.
_LEAST_GAIN = 2  # Sampled targets for each pilot. An edge that covers one has covered itself, or was lucky.
_LEAST_WORTH = 0.5  # A shared edge must cover this share of what the pilots' own best choices would.
_FEWEST_SHARED = 32  # A shorter list saves little time, and is longer than the sources' own would be.
_Masks = Annotated[np.ndarray, Contiguous(3, ("int64",))]


def shared_edges(job: Job, edges: Edges, sources: np.ndarray, targets: np.ndarray) -> Edges:
    """Edges to add to the `edges` of `sources`; none unless they all need much the same many."""
    nodes = len(job.near)
    if min(len(sources), len(targets)) < _FEWEST_SOURCES:
        return Edges.none(nodes)
    random = np.random.default_rng(0)
    pilots = random.choice(sources, _PILOTS, replace=False)
    voters = np.sort(random.permutation(targets)[:_TARGETS])
    own = edges.pick(pilots)
    open_lanes = _open_lanes(job, pilots, own, voters)
    if np.bitwise_count(open_lanes.view(np.uint64)).sum() < _OPEN_SHARE * _PILOTS * len(voters):
        return Edges.none(nodes)
    candidates = random.permutation(job.geometry.nodes)[:_CANDIDATES]
    gains = np.empty((len(candidates), _PILOTS), np.int64)
    picks = np.empty(len(candidates), np.int64)
    hubs = candidates[picks[: _elect(_likely_lanes(job, pilots, candidates, voters), open_lanes, gains, picks)]]
    if len(hubs) < _FEWEST_SHARED:
        return Edges.none(nodes)
    column = np.full(nodes, len(hubs))
    column[hubs] = np.arange(len(hubs))
    is_new = np.ones((len(sources), len(hubs) + 1), bool)
    present = edges.pick(sources)
    is_new[present.sources, column[present.ends]] = False
    is_new[np.arange(len(sources)), column[sources]] = False
    is_new = is_new[:, :-1]
    lists = Edges.from_degrees(is_new.sum(axis=1), np.broadcast_to(hubs, is_new.shape)[is_new])
    return Edges.spread([lists], sources, nodes)


def _open_lanes(job: Job, pilots: np.ndarray, own: Edges, voters: np.ndarray) -> np.ndarray:
    """(pilots, blocks): masks of the voters that a pilot's own edges are not likely to cover."""
    masks = _likely_lanes(job, pilots, own.ends[:_CANDIDATES], voters)
    covered = [np.bitwise_or.reduce(masks[own.starts[p] : own.starts[p + 1], p], axis=0) for p in range(len(pilots))]
    return ~np.array(covered) & _all_lanes(len(voters))


def _all_lanes(count: int) -> np.ndarray:
    return np.packbits(np.arange(-(-count // BLOCK) * BLOCK) < count, bitorder="little").view(np.int64)


def _likely_lanes(job: Job, pilots: np.ndarray, ends: np.ndarray, voters: np.ndarray) -> np.ndarray:
    """(ends, pilots, blocks): masks of the voters that an edge from a pilot is likely to cover."""
    listed = np.concatenate([ends, pilots]).astype(np.int32)
    masks = np.empty((len(ends), len(pilots), -(-len(voters) // BLOCK)), np.int64)
    panel = Panel.empty(job.geometry, UINT16, len(listed))
    _mark_likely(job.geometry, listed, np.arange(len(listed), dtype=np.int32), voters, panel, masks)
    return masks


@kernel_for(Use.BUILD)
def _mark_likely(
    geometry: Geometry,
    listed: Int32Array,
    rows: Int32Array,
    voters: Int32Array,
    panel: Annotated[Panel, "uint16"],
    masks: _Masks,
) -> None:
    ends, pilots, blocks = masks.shape
    for block in range(blocks):
        members = voters[block * BLOCK : (block + 1) * BLOCK]
        aim(panel, geometry, members)
        fill(panel, geometry, listed, rows)
        for pilot in range(pilots):
            limits = likely_limits(panel, ends + pilot)
            for end in range(ends):
                masks[end, pilot, block] = less(load_64(panel.bounds, end * BLOCK), limits) & first_lanes(len(members))


@kernel
def _elect(masks: _Masks, open_lanes: Int64Matrix, gains: Int64Matrix, picks: Int64Array) -> int:
    """Greedy set cover for all pilots at once, for as long as that serves them. Returns how many it picked."""
    candidates, pilots, blocks = masks.shape
    for count in range(candidates):
        winner = most = 0
        for candidate in range(candidates):
            votes = 0
            for pilot in range(pilots):
                gain = 0
                for block in range(blocks):
                    gain += count_bits(masks[candidate, pilot, block] & open_lanes[pilot, block])
                gains[candidate, pilot] = gain
                votes += gain
            if votes > most:
                winner = candidate
                most = votes
        own_choices = 0
        for pilot in range(pilots):
            best = 0
            for candidate in range(candidates):
                best = max(best, gains[candidate, pilot])
            own_choices += best
        if most < max(_LEAST_GAIN * pilots, _LEAST_WORTH * own_choices):
            return count
        picks[count] = winner
        for pilot in range(pilots):
            for block in range(blocks):
                open_lanes[pilot, block] &= ~masks[winner, pilot, block]
    return candidates
