"""Near edges: nearest-first pruning of each node's closest candidates, plus reverse edges. They make searches fast."""

from typing import Annotated

import numpy as np

from navindex.builders.certify.panel import FLOAT32, Panel, aim, fill
from navindex.builders.geometry import Geometry, rough_distance
from navindex.builders.near.cells import Cells
from navindex.codes.probes import TRUSTED_ERRORS, Probes, estimate, probe_row
from navindex.codes.shortlist import probe_rows, shortlist
from navindex.graph.edges import NEAR_WIDTH, Edges, no_near_edges
from navindex.kernels.arrays import Int32Array, Int32Matrix, Int64Array, Int64Matrix
from navindex.kernels.bits import lowest_bit
from navindex.kernels.compiler.jit import Use, kernel, kernel_for, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, clamped, clear, insert, key_value, make_key
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.points import prefetch_row

SHORTLIST = 96  # Candidates that a node prunes: three for each edge that it may keep.
_OWN_LANE = BLOCK - 1
_PANEL_ROWS = np.arange(BLOCK, dtype=np.int32)


class _Scratch:
    def __init__(self, geometry: Geometry) -> None:
        self.probes = Probes.empty(len(geometry.codes.centre))
        self.pools = np.empty((BLOCK, SHORTLIST), np.int64)


def near_edges(
    geometry: Geometry, cells: Cells, threads: int, progress: bool | None, nearest: np.ndarray | None = None
) -> np.ndarray:
    """A row of near edges for each node, nearest first. `nearest` gets the first candidates of each, unpruned."""
    everyone = geometry.nodes
    blocks = []
    for cell, (start, stop) in enumerate(zip(cells.starts[:-1], cells.starts[1:], strict=True)):
        candidates = cells.candidates.of(cell)
        candidates = candidates if len(candidates) >= 2 * SHORTLIST else everyone  # Nobody lists an outlier's cell.
        blocks += [(everyone[first : min(first + BLOCK, stop)], candidates) for first in range(start, stop, BLOCK)]
    near = no_near_edges(len(everyone))
    choose_edges(geometry, blocks, near, threads, progress, nearest)
    reverse = Edges.from_near(near).reversed()
    scratch = PerThread(lambda: _Scratch(geometry))

    def merge(span: tuple[int, int]) -> None:
        _add_reverse(geometry, *span, reverse, scratch.value.probes, scratch.value.pools.ravel()[: 2 * SHORTLIST], near)

    thread_map(merge, spans(len(near), 2048), threads)
    link_outliers(near)
    return near


def link_outliers(near: np.ndarray) -> None:
    """Give an edge to each node that pruning left with none leading in, since no walk could come to it."""
    incoming = np.bincount(Edges.from_near(near).ends, minlength=len(near))
    _link_from_nearby(np.flatnonzero(incoming == 0), near)


@kernel_for(Use.BUILD)
def _link_from_nearby(outliers: Int64Array, near: Int32Matrix) -> None:
    """An outlier's nearest neighbour is mostly a hub with no room left, so that hub's nearest neighbours stand in."""
    for node in outliers:
        hub = near[node, 0]
        for place in range(NEAR_WIDTH + 1):
            source = near[hub, place - 1] if place else hub
            if source != node and near[source, NEAR_WIDTH - 1] == source:
                slot = 0
                while near[source, slot] != source:
                    slot += 1
                near[source, slot] = node
                break


def choose_edges(
    geometry: Geometry,
    blocks: list[tuple[np.ndarray, np.ndarray]],
    near: np.ndarray,
    threads: int,
    progress: bool | None,
    nearest: np.ndarray | None = None,
) -> None:
    """For each (nodes, candidates) block, write the nodes' rows of `near`, without reverse edges."""
    scratch = PerThread(lambda: _Scratch(geometry))
    panel = PerThread(lambda: Panel.empty(geometry, FLOAT32, BLOCK))

    def choose(block: tuple[np.ndarray, np.ndarray]) -> None:
        nodes, candidates = block
        probes = scratch.value.probes
        pools = scratch.value.pools
        probe_rows(geometry.codes, nodes, probes)
        shortlist(geometry.codes, candidates, probes, len(nodes), pools)
        if blurred := _blurred_lanes(geometry, len(nodes), len(candidates), pools, probes):
            _shortlist_on_floats(geometry, nodes, blurred, candidates, panel.value, _PANEL_ROWS, pools)
        _prune_shortlists(geometry, nodes, pools, probes, near)
        if nearest is not None:
            nearest[nodes] = pools[: len(nodes), : nearest.shape[1]] & TAG_MASK

    with progress_bar("near edges", len(blocks), progress) as advance:
        thread_map(choose, blocks, threads, lambda block: advance(1))


@subroutine
def _prune(geometry: Geometry, node: int, pool: np.ndarray, probes: Probes, edges: np.ndarray) -> None:
    """Take the pool's nodes in order, but skip one that is nearer to a taken node than to `node`."""
    taken = 0
    for key in pool:
        if key != EMPTY:
            prefetch_row(geometry.codes.values, key & TAG_MASK)
            prefetch_row(geometry.codes.stats, key & TAG_MASK)
    for key in pool:
        candidate = key & TAG_MASK
        if key == EMPTY or taken == NEAR_WIDTH:
            break
        if candidate == node:
            continue
        length = rough_distance(geometry, candidate, node, probes, _OWN_LANE)
        lane = 0
        while lane < taken and rough_distance(geometry, candidate, edges[lane], probes, lane) >= length:
            lane += 1
        if lane == taken:
            probe_row(geometry.codes, candidate, probes, taken)
            edges[taken] = candidate
            taken += 1
    for slot in range(taken, NEAR_WIDTH):
        edges[slot] = node


@kernel_for(Use.BUILD)
def _blurred_lanes(geometry: Geometry, count: int, candidates: int, pools: Int64Matrix, probes: Probes) -> int:
    """The lanes whose neighbours the codes cannot tell apart."""
    lanes = 0
    for lane in range(count):
        middle = pools[lane, min(SHORTLIST // 2, candidates - 1)] & TAG_MASK
        distance, error = estimate(geometry.codes, middle, probes, lane, False)
        lanes |= (distance < TRUSTED_ERRORS * error) << lane
    return lanes


@kernel
def _shortlist_on_floats(
    geometry: Geometry,
    nodes: Int32Array,
    lanes: int,
    candidates: Int32Array,
    panel: Annotated[Panel, "float32"],
    panel_rows: Int32Array,
    pools: Int64Matrix,
) -> None:
    """Fill the pools of those `lanes` afresh."""
    cutoffs = panel.probes.lanes[0]
    aim(panel, geometry, nodes)
    for lane in range(len(nodes)):
        cutoffs[lane] = np.inf
        if (lanes >> lane) & 1:
            clear(pools, lane * SHORTLIST, SHORTLIST)
    for first in range(0, len(candidates), len(panel_rows)):
        members = candidates[first : first + len(panel_rows)]
        fill(panel, geometry, members, panel_rows)
        for row in range(len(members)):
            passed = lanes & less(load_64(panel.bounds, row * BLOCK), load_64(cutoffs, 0))
            while passed:
                lane = lowest_bit(passed)
                passed &= passed - 1
                insert(pools, lane * SHORTLIST, SHORTLIST, make_key(clamped(panel.bounds[row, lane]), members[row]))
                cutoffs[lane] = key_value(pools[lane, SHORTLIST - 1])


@kernel_for(Use.BUILD)
def _prune_shortlists(
    geometry: Geometry, nodes: Int32Array, pools: Int64Matrix, probes: Probes, near: Int32Matrix
) -> None:
    for lane in range(len(nodes)):
        probe_row(geometry.codes, nodes[lane], probes, _OWN_LANE)
        _prune(geometry, nodes[lane], pools[lane], probes, near[nodes[lane]])


@kernel_for(Use.BUILD)
def _add_reverse(
    geometry: Geometry, start: int, stop: int, reverse: Edges, probes: Probes, pool: Int64Array, near: Int32Matrix
) -> None:
    for node in range(start, stop):
        edges = near[node]
        incoming = reverse.ends[reverse.starts[node] : reverse.starts[node + 1]]
        for end in incoming:
            prefetch_row(geometry.codes.values, end)
        probe_row(geometry.codes, node, probes, _OWN_LANE)
        clear(pool, 0, len(pool))
        count = 0
        for position in range(NEAR_WIDTH + len(incoming)):
            end = edges[position] if position < NEAR_WIDTH else incoming[position - NEAR_WIDTH]
            repeats = 0
            for slot in range(NEAR_WIDTH if position >= NEAR_WIDTH else 0):
                repeats += edges[slot] == end
            if end != node and repeats == 0:
                length = rough_distance(geometry, end, node, probes, _OWN_LANE)
                count += 1
                insert(
                    pool, 0, min(len(pool), (count + 7) & ~7), make_key(clamped(length * geometry.codes.unit**2), end)
                )
        if count > NEAR_WIDTH:
            _prune(geometry, node, pool, probes, edges)
        else:
            for slot in range(count):
                edges[slot] = pool[slot] & TAG_MASK
