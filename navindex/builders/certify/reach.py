"""Adds the cover edges that let greedy search from the entry points find every node, in near-linear time.

The *route* to a target is that search. It starts at the entry point nearest to the target, and always moves to the
neighbour nearest to it. Where rounding could change a choice, all choices are followed. A route is *stuck* at a node
that has no clearly nearer neighbour, and that node gets a cover edge. A new edge may divert other routes through its
source, so those are followed again, until none is stuck.
"""

from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT16
from navindex.builders.certify.rounds import RepairRound, repair_all
from navindex.builders.certify.ties import has_many_ties
from navindex.builders.geometry import Geometry, exact_distance
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.query_codes import QueryCodes, copy_into_lane, estimate
from navindex.graph.edges import NEAR_WIDTH, Edges
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import Float64Array, Int32Array, Int32Matrix, UInt8Array
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.vector import prefetch
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.margin import MARGIN
from navindex.spaces.points import prefetch_row

_TIE_RATIO = 1 + MARGIN / 2  # Neighbours this close to the nearest are all followed. Each still makes progress.
_ALWAYS_REDO = -1  # In a route's record: follow it again, whichever nodes have gained edges.


class _Scratch(NamedTuple):
    query_codes: QueryCodes
    neighbors: Int32Array
    distances: Float64Array
    visited: Int32Array  # The nodes on the routes to one target.
    visited_distances: Float64Array
    is_visited: UInt8Array
    stuck: Int32Matrix  # (2, pairs): the nodes at which routes are stuck, and their targets

    @classmethod
    def empty(cls, geometry: Geometry, nodes: int, max_degree: int) -> "_Scratch":
        return cls(
            QueryCodes.empty(len(geometry.codes.centre)),
            np.empty(max_degree, np.int32),
            np.empty(max_degree),
            np.empty(nodes, np.int32),
            np.empty(nodes),
            np.zeros(nodes, np.uint8),
            np.empty((2, config.MAX_STUCK_PAIRS_PER_TASK), np.int32),
        )


def make_reachable(job: Job, graph: NodeGraph, threads: int) -> Edges:
    """Return the graph's cover edges plus those that its routes still need."""
    graph = graph._replace(cover=graph.cover.joined(_edges_from_nearest(graph)))
    geometry = Geometry.of(job.geometry.points, job.geometry.codes, 1.0)  # A route needs progress, not a factor alpha.
    job = Job(geometry, job.near, wants_int16=False)
    nodes = len(job.near)
    records = np.empty((nodes, config.RECORDED_ROUTE_NODES), np.int32)  # The nodes on each route.
    entry_of = np.full(nodes, -1, np.int32)  # For each target, its one nearest entry point, once that is known.
    # A node never gains an edge that it has already, so it gains fewer edges than there are nodes.
    max_degree = NEAR_WIDTH + int(graph.cover.degrees.max()) + nodes
    scratch = PerThread(lambda: _Scratch.empty(geometry, nodes, max_degree))
    repair_round = RepairRound(1, UINT16, has_many_ties(geometry, job.near))

    def follow(targets: np.ndarray) -> np.ndarray:
        count = _follow_routes(geometry, graph, targets, scratch.value, entry_of, records)
        return scratch.value.stuck[:, :count].copy()

    targets = geometry.nodes
    while True:
        pieces = [targets[slice(*span)] for span in spans(len(targets), config.ROUTES_PER_TASK)]
        stuck = np.hstack(thread_map(follow, pieces, threads))
        if not stuck.size:
            return graph.cover
        added = repair_all(job, Edges.from_pairs(stuck[0], stuck[1], nodes), repair_round, LocalExecutor(threads)).edges
        graph = graph._replace(cover=graph.cover.joined(added))
        has_changed = np.append(added.degrees > 0, True)  # The last item is that of _ALWAYS_REDO.
        targets = np.flatnonzero(has_changed[records].any(axis=1)).astype(np.int32)


def _edges_from_nearest(graph: NodeGraph) -> Edges:
    """The edges that are missing to each node from its nearest neighbour.

    A query near an outlying row often ends at that row's nearest neighbour, which has nearer nodes to link to. No
    route needs these edges, but without them such queries are lost several times as often.
    """
    nodes = len(graph.near)
    ends = np.arange(nodes)
    nearest = graph.near[:, 0].astype(np.int64)
    ends = ends[(graph.near[nearest] != ends[:, None]).all(axis=1) & (nearest != ends)]
    ends = ends[~np.isin(nearest[ends] * nodes + ends, graph.cover.sources.astype(np.int64) * nodes + graph.cover.ends)]
    return Edges.from_pairs(nearest[ends].astype(np.int32), ends.astype(np.int32), nodes)


@kernel
def _follow_routes(
    geometry: Geometry,
    graph: NodeGraph,
    targets: Int32Array,
    scratch: _Scratch,
    entry_of: Int32Array,
    records: Int32Matrix,
) -> int:
    """Record the routes to `targets`, and list the pairs at which they are stuck. Returns their count."""
    neighbors = scratch.neighbors
    visited = scratch.visited
    stuck = 0
    for target in targets:
        copy_into_lane(geometry.codes, target, scratch.query_codes, 0)
        entries = graph.entries if entry_of[target] < 0 else entry_of[target : target + 1]
        count = len(entries)
        for position in range(count):
            neighbors[position] = entries[position]
        length = _visit_nearest(scratch, count, _measure_neighbors(geometry, target, count, scratch), 0)
        entry_of[target] = visited[0] if length == 1 else -1
        is_stuck = False
        position = 0
        while position < length:
            node = visited[position]
            if node != target:
                count = _list_neighbors(graph, node, neighbors)
                nearest = _measure_neighbors(geometry, target, count, scratch)
                if geometry.cover_factor * nearest < scratch.visited_distances[position]:
                    length = _visit_nearest(scratch, count, nearest, length)
                else:
                    is_stuck = True
                    if stuck < config.MAX_STUCK_PAIRS_PER_TASK:
                        scratch.stuck[0, stuck] = node
                        scratch.stuck[1, stuck] = target
                        stuck += 1
            position += 1
        for position in range(length):
            scratch.is_visited[visited[position]] = 0
        for position in range(config.RECORDED_ROUTE_NODES):
            # New edges from the target itself change nothing.
            records[target, position] = visited[position if position < length and visited[position] != target else 0]
        if is_stuck or length > config.RECORDED_ROUTE_NODES:
            records[target, 0] = _ALWAYS_REDO
    return stuck


@inline
def _list_neighbors(graph: NodeGraph, node: int, neighbors: np.ndarray) -> int:
    count = 0
    for neighbor in graph.near[node]:
        neighbors[count] = neighbor
        count += neighbor != node
    for neighbor in graph.cover.ends[graph.cover.starts[node] : graph.cover.starts[node + 1]]:
        neighbors[count] = neighbor
        count += 1
    return count


@subroutine
def _measure_neighbors(geometry: Geometry, target: int, count: int, scratch: _Scratch) -> float:
    """Return the smallest distance from a listed neighbour to `target`. Those that may tie with it are made exact."""
    codes = geometry.codes
    neighbors = scratch.neighbors
    distances = scratch.distances
    for neighbor in neighbors[:count]:
        prefetch_row(codes.values, neighbor)
        prefetch(codes.stats, 4 * neighbor)
    upper_bound = np.inf
    is_exact = True
    for position in range(count):
        distance, error = estimate(codes, neighbors[position], scratch.query_codes, 0, False)
        distances[position] = distance - error
        upper_bound = min(upper_bound, distance + error)
        is_exact &= error == 0
    if is_exact:
        return upper_bound
    nearest = np.inf
    for position in range(count):
        if distances[position] <= _TIE_RATIO * upper_bound:
            distances[position] = exact_distance(geometry.points, neighbors[position], target)
            nearest = min(nearest, distances[position])
    return nearest


@inline
def _visit_nearest(scratch: _Scratch, count: int, nearest: float, length: int) -> int:
    """Append to the route the listed neighbours that tie for the nearest. Returns its new length."""
    for position in range(count):
        neighbor = scratch.neighbors[position]
        if scratch.distances[position] <= _TIE_RATIO * nearest and not scratch.is_visited[neighbor]:
            scratch.is_visited[neighbor] = 1
            scratch.visited[length] = neighbor
            scratch.visited_distances[length] = scratch.distances[position]
            length += 1
    return length
