"""Chooses near edges by HNSW's pruning heuristic from each node's closest candidates, and adds reverse edges.

Two kinds of data get help. In tight clusters and among near copies, the int8 codes cannot rank the candidates, so
those are ranked in float32 (14% fewer edges on tight clusters). In many dimensions, and most of all where norms are
unequal, pruning leaves outliers with no incoming edge, so each gets one. A graph with no proof then loses a fifth
fewer.
"""

from typing import Annotated

import numpy as np

from navindex.builders import config
from navindex.builders.certify.panel import FLOAT32, Panel, fill_rows, set_targets
from navindex.builders.geometry import Geometry, approximate_distance
from navindex.builders.near.cells import Cells
from navindex.codes.query_codes import TRUSTED_ERRORS, QueryCodes, copy_into_lane, estimate
from navindex.codes.shortlist import copy_into_lanes, shortlist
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

_OWN_LANE = BLOCK - 1  # While a node is pruned it is in this lane, and its chosen neighbours are in the first lanes.
_PANEL_ROWS = np.arange(BLOCK, dtype=np.int32)


class _Scratch:
    def __init__(self, geometry: Geometry) -> None:
        self.query_codes = QueryCodes.empty(len(geometry.codes.centre))
        self.pools = np.empty((BLOCK, config.NEAR_CANDIDATES), np.int64)  # Each node's candidates, in order.


def build_near_edges(
    geometry: Geometry, cells: Cells, threads: int, progress: bool | None, keep_nearest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of near edges for each node, nearest first, and its `keep_nearest` nearest candidates, unpruned."""
    near = no_near_edges(len(cells.order))
    blocks = cells.blocks(slice(None), 2 * config.NEAR_CANDIDATES)
    nearest = choose_edges(geometry, blocks, near, threads, progress, keep_nearest)
    del blocks  # The candidates take more memory than the edges.
    reverse = Edges.from_near(near).reversed()
    scratch = PerThread(lambda: _Scratch(geometry))

    def merge(span: tuple[int, int]) -> None:
        pool = scratch.value.pools.ravel()[: 2 * config.NEAR_CANDIDATES]
        _add_reverse_edges(geometry, *span, reverse, scratch.value.query_codes, pool, near)

    thread_map(merge, spans(len(near), config.REVERSE_EDGE_NODES_PER_TASK), threads)
    link_outliers(near)
    return near, nearest


def link_outliers(near: np.ndarray) -> None:
    """Add an edge to each node that has no incoming near edge, since no beam search could come to it."""
    incoming = np.bincount(Edges.from_near(near).ends, minlength=len(near))
    _link_from_nearby(np.flatnonzero(incoming == 0), near)


@kernel_for(Use.BUILD)
def _link_from_nearby(outliers: Int64Array, near: Int32Matrix) -> None:
    """Link each outlier from its nearest neighbour or, as that is often a full hub, from a neighbour of the hub."""
    for node in outliers:
        hub = near[node, 0]
        for position in range(NEAR_WIDTH + 1):
            source = near[hub, position - 1] if position else hub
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
    keep_nearest: int = 0,
) -> np.ndarray:
    """For each (nodes, candidates) block, write the nodes' rows of `near`, without reverse edges.

    Returns the `keep_nearest` nearest candidates of each of those nodes, in a matrix with a row for every node.
    """
    nearest = np.empty((len(near), keep_nearest), np.int32)
    scratch = PerThread(lambda: _Scratch(geometry))
    panel = PerThread(lambda: Panel.empty(geometry, FLOAT32, BLOCK))

    def choose(block: tuple[np.ndarray, np.ndarray]) -> None:
        nodes, candidates = block
        query_codes = scratch.value.query_codes
        pools = scratch.value.pools
        copy_into_lanes(geometry.codes, nodes, query_codes)
        shortlist(geometry.codes, candidates, query_codes, len(nodes), pools)
        if unranked := _mask_unranked(geometry, len(nodes), len(candidates), pools, query_codes):
            _shortlist_on_floats(geometry, nodes, unranked, candidates, panel.value, _PANEL_ROWS, pools)
        _prune_shortlists(geometry, nodes, pools, query_codes, near)
        nearest[nodes] = pools[: len(nodes), :keep_nearest] & TAG_MASK

    with progress_bar("near edges", len(blocks), progress) as advance:
        thread_map(choose, blocks, threads, lambda block: advance(1))
    return nearest


@subroutine
def _prune(geometry: Geometry, node: int, pool: np.ndarray, query_codes: QueryCodes, edges: np.ndarray) -> None:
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
        length = approximate_distance(geometry, candidate, node, query_codes, _OWN_LANE)
        lane = 0
        while lane < taken and approximate_distance(geometry, candidate, edges[lane], query_codes, lane) >= length:
            lane += 1
        if lane == taken:
            copy_into_lane(geometry.codes, candidate, query_codes, taken)
            edges[taken] = candidate
            taken += 1
    for slot in range(taken, NEAR_WIDTH):
        edges[slot] = node


@kernel_for(Use.BUILD)
def _mask_unranked(geometry: Geometry, count: int, candidates: int, pools: Int64Matrix, query_codes: QueryCodes) -> int:
    """Mask the nodes whose median candidate is so close that the codes cannot rank the candidates."""
    lanes = 0
    for lane in range(count):
        middle = pools[lane, min(config.NEAR_CANDIDATES // 2, candidates - 1)] & TAG_MASK
        distance, error = estimate(geometry.codes, middle, query_codes, lane, False)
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
    """Rank the candidates again, on float32 distances, for the nodes in the mask `lanes`."""
    cutoffs = panel.query_codes.lanes[0]
    set_targets(panel, geometry, nodes)
    for lane in range(len(nodes)):
        cutoffs[lane] = np.inf
        if (lanes >> lane) & 1:
            clear(pools, lane * config.NEAR_CANDIDATES, config.NEAR_CANDIDATES)
    for first in range(0, len(candidates), len(panel_rows)):
        members = candidates[first : first + len(panel_rows)]
        fill_rows(panel, geometry, members, panel_rows)
        for row in range(len(members)):
            passed = lanes & less(load_64(panel.bounds, row * BLOCK), load_64(cutoffs, 0))
            while passed:
                lane = lowest_bit(passed)
                passed &= passed - 1
                key = make_key(clamped(panel.bounds[row, lane]), members[row])
                insert(pools, lane * config.NEAR_CANDIDATES, config.NEAR_CANDIDATES, key)
                cutoffs[lane] = key_value(pools[lane, config.NEAR_CANDIDATES - 1])


@kernel_for(Use.BUILD)
def _prune_shortlists(
    geometry: Geometry, nodes: Int32Array, pools: Int64Matrix, query_codes: QueryCodes, near: Int32Matrix
) -> None:
    for lane in range(len(nodes)):
        copy_into_lane(geometry.codes, nodes[lane], query_codes, _OWN_LANE)
        _prune(geometry, nodes[lane], pools[lane], query_codes, near[nodes[lane]])


@kernel_for(Use.BUILD)
def _add_reverse_edges(
    geometry: Geometry,
    start: int,
    stop: int,
    reverse: Edges,
    query_codes: QueryCodes,
    pool: Int64Array,
    near: Int32Matrix,
) -> None:
    """Merge each node's incoming edges into its own, by length, and prune them again if there are too many."""
    for node in range(start, stop):
        edges = near[node]
        incoming = reverse.ends[reverse.starts[node] : reverse.starts[node + 1]]
        for neighbor in incoming:
            prefetch_row(geometry.codes.values, neighbor)
        copy_into_lane(geometry.codes, node, query_codes, _OWN_LANE)
        clear(pool, 0, len(pool))
        count = 0
        for position in range(NEAR_WIDTH + len(incoming)):
            neighbor = edges[position] if position < NEAR_WIDTH else incoming[position - NEAR_WIDTH]
            repeats = 0
            for slot in range(NEAR_WIDTH if position >= NEAR_WIDTH else 0):
                repeats += edges[slot] == neighbor
            if neighbor != node and repeats == 0:
                length = approximate_distance(geometry, neighbor, node, query_codes, _OWN_LANE)
                count += 1
                key = make_key(clamped(length * geometry.codes.unit**2), neighbor)
                insert(pool, 0, min(len(pool), (count + 7) & ~7), key)  # Only the filled part, in whole vectors.
        if count > NEAR_WIDTH:
            _prune(geometry, node, pool, query_codes, edges)
        else:
            for slot in range(count):
                edges[slot] = pool[slot] & TAG_MASK
