"""The sweep: finds the targets that each source's edges leave uncovered.

For each block of targets it fills a panel. A source then takes the lane-wise minimum of its neighbours' rows, and
compares that with its own. This proves nearly all pairs covered, and the rest are rechecked exactly.

The answer is that of the exact test, whatever the type of panel or the order of work. A panel that skips ties reports
those pairs too, and may add others.
"""

from typing import Annotated, NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify.early_exit import EarlyExit, try_with_early_exit
from navindex.builders.certify.panel import SCALE, Panel, cover_limits, fill_rows, lower_bound, set_targets, upper_bound
from navindex.builders.certify.recheck import RecheckQueue, decide_queue, end_segment, is_full, queue_close_calls
from navindex.builders.geometry import Geometry, exact_distance
from navindex.codes.int16 import Int16Codes
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int64Array
from navindex.kernels.bits import first_lanes
from navindex.kernels.compiler.jit import Use, kernel_for, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, minimum, peek, prefetch


class Uncovered(NamedTuple):
    """Pairs that no edge covers."""

    sources: np.ndarray
    targets: np.ndarray
    exact_checks: int  # The rechecks that finding them took.

    @classmethod
    def merged(cls, parts: list["Uncovered"]) -> "Uncovered":
        sources, targets, checks = zip(*parts, strict=True)
        return cls(np.concatenate(sources), np.concatenate(targets), sum(checks))


class Workspace(NamedTuple):
    """One thread's scratch space."""

    nodes: Int32Array  # 0, 1, 2, ...
    early_exit: EarlyExit
    queue: RecheckQueue

    @classmethod
    def empty(cls, nodes: int) -> "Workspace":
        return cls(
            np.arange(nodes, dtype=np.int32),
            EarlyExit.empty(nodes),
            RecheckQueue.empty(config.SOURCES_PER_CHUNK * BLOCK * 16),
        )


def sweep_targets(
    geometry: Geometry,
    int16: Int16Codes,
    edges: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    panel: Panel,
    work: Workspace,
) -> Uncovered:
    """Check `sources`, each of which must have an edge, against `targets`, a block at a time."""
    # Few sources need few rows of the panel, and which ones shows only as their edges are tried.
    on_demand = len(sources) < config.MAX_SHARE_FOR_ROWS_ON_DEMAND * len(work.nodes)
    chunks = np.arange(0, len(sources), config.SOURCES_PER_CHUNK)
    parts = []
    max_chunk_edges = np.add.reduceat(edges.starts[sources + 1] - edges.starts[sources], chunks).max()
    work = work._replace(queue=work.queue.clear_for(config.SOURCES_PER_CHUNK, int(max_chunk_edges)))
    is_cached = panel.bounds.nbytes <= config.MAX_CACHED_PANEL_BYTES
    edges_are_cheap = is_cached and len(edges.ends) <= config.MAX_DEGREE_WITHOUT_EARLY_EXIT * len(work.nodes)
    work.early_exit.guess[sources] = sources
    for block in range(0, len(targets), BLOCK):
        if on_demand:
            work.early_exit.is_filled.fill(0)
        done = 0
        while done < len(sources):
            done = _sweep_block(geometry, edges, sources, done, targets, block, panel, work, on_demand, edges_are_cheap)
            if done < len(sources) or block + BLOCK >= len(targets):
                parts.append(Uncovered(*decide_queue(geometry, int16, edges, targets, work.queue)))
    return Uncovered.merged(parts)


@kernel_for(Use.BUILD)
def _sweep_block(
    geometry: Geometry,
    edges: Edges,
    sources: Int32Array,
    done: int,
    targets: Int32Array,
    block: int,
    panel: Panel,
    work: Workspace,
    on_demand: bool,
    edges_are_cheap: bool,
) -> int:
    """Queue the close calls on the 64 targets from position `block`, for the sources after the first `done`.

    It stops early if the queue is full. Returns the number of sources that are then done.
    """
    queue = work.queue
    early_exit = work.early_exit
    exits_are_rare = False
    if done == 0 and not is_full(queue):
        set_targets(panel, geometry, targets[block : block + BLOCK])
        if not on_demand:
            fill_rows(panel, geometry, work.nodes, work.nodes)
    all_lanes = first_lanes(min(len(targets) - block, BLOCK))
    while done < len(sources) and not is_full(queue):
        chunk = sources[done : done + config.SOURCES_PER_CHUNK]
        if (edges_are_cheap or exits_are_rare) and not on_demand:
            found = _try_all_edges(edges, panel, chunk, all_lanes, queue)
        else:
            found = try_with_early_exit(geometry, edges, panel, chunk, all_lanes, early_exit, on_demand)
            for position in range(found):
                queue_close_calls(
                    edges, panel, early_exit.undecided[position], early_exit.undecided_lanes[position], queue
                )
        end_segment(queue, block, done)
        done = done + len(chunk)
        exits_are_rare = found > config.MAX_UNDECIDED_SHARE_FOR_EARLY_EXIT * config.SOURCES_PER_CHUNK
    return done


@subroutine
def _try_all_edges(edges: Edges, panel: Panel, sources: np.ndarray, all_lanes: int, queue: RecheckQueue) -> int:
    """Try every edge of each source, and queue the close calls. Returns the number of sources that have any."""
    bounds = panel.bounds
    starts = edges.starts
    ends = edges.ends
    found = 0
    for source in sources:
        nearest = limits = cover_limits(panel, source)
        edge = peek(starts, source)
        last = peek(starts, source + 1) - 1
        ahead = config.SWEEP_PREFETCH_EDGES if last + config.SWEEP_PREFETCH_EDGES < len(ends) else 0
        while edge <= last:
            for step in range(config.EDGES_PER_PASS):
                position = min(edge + step, last)
                prefetch(bounds, peek(ends, position + ahead) * BLOCK)
                nearest = minimum(nearest, load_64(bounds, peek(ends, position) * BLOCK))
            edge += config.EDGES_PER_PASS
        lanes = all_lanes & ~less(nearest, limits)
        if lanes:
            queue_close_calls(edges, panel, source, lanes, queue)
            found += 1
    return found


@kernel_for(Use.BUILD)
def fill_cover_masks(
    geometry: Geometry,
    source: int,
    targets: Int32Array,
    panel: Annotated[Panel, "uint16"],
    nodes: Int32Array,
    masks: Int64Array,
) -> None:
    """For every node, mask the `targets` (up to 64) that an edge from `source` to that node covers, exactly."""
    set_targets(panel, geometry, targets)
    fill_rows(panel, geometry, nodes, nodes)
    distances = panel.query_codes.stats[0]
    for lane in range(len(targets)):
        distances[lane] = exact_distance(geometry.points, source, targets[lane])
    for node in nodes:
        masks[node] = 0
        for lane in range(len(targets)):
            limit = distances[lane] * panel.block_stats[SCALE] / geometry.cover_factor
            if lower_bound(panel, node, lane) <= limit and (
                upper_bound(panel, node, lane) < limit
                or geometry.cover_factor * exact_distance(geometry.points, node, targets[lane]) < distances[lane]
            ):
                masks[node] |= 1 << lane
