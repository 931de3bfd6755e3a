"""The cover edges that let greedy search from the entry points find every node, in near-linear time.

A route takes the entry point nearest to its target, and then the nearest end of each node's edges. Where rounding
could change the choice, all choices are followed. Routes that stick get cover edges. A new edge may turn other routes
through its source aside, so those are followed again, until none sticks.
"""

from typing import NamedTuple

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT16
from navindex.builders.certify.rounds import RepairRound, repair_all
from navindex.builders.certify.ties import has_many_ties
from navindex.builders.geometry import Geometry, exact_distance
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.probes import Probes, estimate, probe_row
from navindex.graph.edges import NEAR_WIDTH, Edges
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import Float64Array, Int32Array, Int32Matrix, UInt8Array
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.vector import prefetch
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.margin import MARGIN
from navindex.spaces.points import prefetch_row

_TIE = 1 + MARGIN / 2  # Ends within this ratio of the nearest are all followed. Each is still nearer than its source.
_RECORDED = 16  # Nodes of a route that are remembered: one cache line. Nearly all routes are shorter.
_ANYWHERE = -1  # In a record: the route is to be followed again, whatever has changed.
_TARGETS_A_TASK = 1024  # Some milliseconds.
_STUCK_A_TASK = 8 * _TARGETS_A_TASK  # Further pairs are left to the next round.


class _Scratch(NamedTuple):
    probes: Probes
    ends: Int32Array
    distances: Float64Array
    visited: Int32Array  # The nodes on the routes to one target.
    visited_distances: Float64Array
    is_visited: UInt8Array
    stuck: Int32Matrix  # (2, _STUCK_A_TASK): sources and targets

    @classmethod
    def empty(cls, geometry: Geometry, nodes: int, most_ends: int) -> "_Scratch":
        return cls(
            Probes.empty(len(geometry.codes.centre)),
            np.empty(most_ends, np.int32),
            np.empty(most_ends),
            np.empty(nodes, np.int32),
            np.empty(nodes),
            np.zeros(nodes, np.uint8),
            np.empty((2, _STUCK_A_TASK), np.int32),
        )


def reach(job: Job, graph: NodeGraph, threads: int) -> Edges:
    """The graph's cover edges, with those that its routes still need."""
    geometry = Geometry.of(job.geometry.points, job.geometry.codes, 1.0)  # A route needs progress, not a factor alpha.
    job = Job(geometry, job.near, has_many_close_calls=False)
    nodes = len(job.near)
    records = np.empty((nodes, _RECORDED), np.int32)
    starts = np.full(nodes, -1, np.int32)  # For each target, its one nearest entry point, once that is known.
    # No node gains an edge to an end that it has already.
    most_ends = NEAR_WIDTH + int(graph.cover.degrees.max()) + nodes
    scratch = PerThread(lambda: _Scratch.empty(geometry, nodes, most_ends))
    repair_round = RepairRound(1, UINT16, has_many_ties(geometry, job.near))

    def follow(targets: np.ndarray) -> np.ndarray:
        count = _follow_routes(geometry, graph, targets, scratch.value, starts, records)
        return scratch.value.stuck[:, :count].copy()

    targets = geometry.nodes
    while True:
        pieces = [targets[slice(*span)] for span in spans(len(targets), _TARGETS_A_TASK)]
        stuck = np.hstack(thread_map(follow, pieces, threads))
        if not stuck.size:
            return graph.cover
        added = repair_all(job, Edges.from_pairs(stuck[0], stuck[1], nodes), repair_round, LocalExecutor(threads)).edges
        graph = graph._replace(cover=graph.cover.joined(added))
        has_changed = np.append(added.degrees > 0, True)
        targets = np.flatnonzero(has_changed[records].any(axis=1)).astype(np.int32)


@kernel
def _follow_routes(
    geometry: Geometry,
    graph: NodeGraph,
    targets: Int32Array,
    scratch: _Scratch,
    starts: Int32Array,
    records: Int32Matrix,
) -> int:
    """Record the routes to `targets`, and list the pairs at which they stick. Returns how many."""
    ends = scratch.ends
    visited = scratch.visited
    stuck = 0
    for target in targets:
        probe_row(geometry.codes, target, scratch.probes, 0)
        entries = graph.entries if starts[target] < 0 else starts[target : target + 1]
        count = len(entries)
        for place in range(count):
            ends[place] = entries[place]
        length = _visit_nearest(scratch, count, _measure(geometry, target, count, scratch), 0)
        starts[target] = visited[0] if length == 1 else -1
        is_stuck = False
        place = 0
        while place < length:
            node = visited[place]
            if node != target:
                count = _list_ends(graph, node, ends)
                nearest = _measure(geometry, target, count, scratch)
                if geometry.ratio * nearest < scratch.visited_distances[place]:
                    length = _visit_nearest(scratch, count, nearest, length)
                else:
                    is_stuck = True
                    if stuck < _STUCK_A_TASK:
                        scratch.stuck[0, stuck] = node
                        scratch.stuck[1, stuck] = target
                        stuck += 1
            place += 1
        for place in range(length):
            scratch.is_visited[visited[place]] = 0
        for place in range(_RECORDED):
            # New edges from the target itself change nothing.
            records[target, place] = visited[place if place < length and visited[place] != target else 0]
        if is_stuck or length > _RECORDED:
            records[target, 0] = _ANYWHERE
    return stuck


@inline
def _list_ends(graph: NodeGraph, node: int, ends: np.ndarray) -> int:
    count = 0
    for end in graph.near[node]:
        ends[count] = end
        count += end != node
    for end in graph.cover.ends[graph.cover.starts[node] : graph.cover.starts[node + 1]]:
        ends[count] = end
        count += 1
    return count


@subroutine
def _measure(geometry: Geometry, target: int, count: int, scratch: _Scratch) -> float:
    """The least distance from the listed ends to the target. Those that come close to it are left exact too."""
    codes = geometry.codes
    ends = scratch.ends
    distances = scratch.distances
    for end in ends[:count]:
        prefetch_row(codes.values, end)
        prefetch(codes.stats, 4 * end)
    ceiling = np.inf
    is_exact = True
    for place in range(count):
        distance, error = estimate(codes, ends[place], scratch.probes, 0, False)
        distances[place] = distance - error
        ceiling = min(ceiling, distance + error)
        is_exact &= error == 0
    if is_exact:
        return ceiling
    nearest = np.inf
    for place in range(count):
        if distances[place] <= _TIE * ceiling:
            distances[place] = exact_distance(geometry.points, ends[place], target)
            nearest = min(nearest, distances[place])
    return nearest


@inline
def _visit_nearest(scratch: _Scratch, count: int, nearest: float, length: int) -> int:
    """Append the listed ends that tie for the nearest. Returns the new length."""
    for place in range(count):
        end = scratch.ends[place]
        if scratch.distances[place] <= _TIE * nearest and not scratch.is_visited[end]:
            scratch.is_visited[end] = 1
            scratch.visited[length] = end
            scratch.visited_distances[length] = scratch.distances[place]
            length += 1
    return length
