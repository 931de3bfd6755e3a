"""The sweep: which targets do a source's edges leave uncovered? Bounds clear most pairs; the rest are checked exactly.

The answer is that of the exact test, whatever the panel, the guesses or the order of work. A panel that skips ties
reports those pairs and may add others.
"""

from typing import Annotated, NamedTuple

import numpy as np

from navindex.builders.certify.early_exit import CHUNK, EDGES_A_PASS, EarlyExit, try_with_early_exit
from navindex.builders.certify.panel import SCALE, Panel, aim, cover_limits, fill, lower_bound, upper_bound
from navindex.builders.certify.recheck import Rechecks, end_stretch, is_full, note_rechecks, settle
from navindex.builders.geometry import Geometry, exact_distance
from navindex.codes.int16 import Int16Codes
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int64Array
from navindex.kernels.bits import first_lanes
from navindex.kernels.compiler.jit import Use, kernel_for, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64, minimum, peek, prefetch

_EDGES_AHEAD = 192  # Panel rows are asked for so many edges ahead: about the latency of memory.
# An early exit pays where panel rows come from memory or edges are many, unless this share of the sources
# need all their edges.
_CACHED_PANEL_BYTES = 16 << 20
_FEW_EDGES = 48
_HARD_SHARE = 0.03


class Uncovered(NamedTuple):
    """Pairs that no edge covers."""

    sources: np.ndarray
    targets: np.ndarray
    exact_checks: int

    @classmethod
    def merged(cls, parts: list["Uncovered"]) -> "Uncovered":
        sources, targets, checks = zip(*parts, strict=True)
        return cls(np.concatenate(sources), np.concatenate(targets), sum(checks))


class Workspace(NamedTuple):
    nodes: Int32Array  # 0, 1, 2, ...
    early_exit: EarlyExit
    rechecks: Rechecks

    @classmethod
    def empty(cls, nodes: int) -> "Workspace":
        return cls(np.arange(nodes, dtype=np.int32), EarlyExit.empty(nodes), Rechecks.empty(CHUNK * BLOCK * 16))


def sweep_targets(
    geometry: Geometry,
    int16: Int16Codes,
    edges: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    panel: Panel,
    work: Workspace,
) -> Uncovered:
    """Check `sources`, each of which has an edge, against `targets`, a block at a time."""
    # Few sources need few rows of the panel, and which ones shows only as their edges are tried.
    on_demand = len(sources) * 5 < len(work.nodes)
    chunks = np.arange(0, len(sources), CHUNK)
    parts = []
    most_edges = np.add.reduceat(edges.starts[sources + 1] - edges.starts[sources], chunks).max()
    work = work._replace(rechecks=work.rechecks.emptied(CHUNK, int(most_edges)))
    is_cheap = panel.bounds.nbytes <= _CACHED_PANEL_BYTES and len(edges.ends) <= _FEW_EDGES * len(work.nodes)
    work.early_exit.guess[sources] = sources
    for block in range(0, len(targets), BLOCK):
        if on_demand:
            work.early_exit.filled.fill(0)
        done = 0
        while done < len(sources):
            done = _sweep_block(geometry, edges, sources, done, targets, block, panel, work, on_demand, is_cheap)
            if done < len(sources) or block + BLOCK >= len(targets):
                parts.append(Uncovered(*settle(geometry, int16, edges, targets, work.rechecks)))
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
    is_cheap: bool,
) -> int:
    """Note the rechecks of the sources after the first `done`, on the targets from `block` on, while there is room.

    Returns how many sources are then done.
    """
    rechecks = work.rechecks
    early_exit = work.early_exit
    is_hard = False
    if done == 0 and not is_full(rechecks):
        aim(panel, geometry, targets[block : block + BLOCK])
        if not on_demand:
            fill(panel, geometry, work.nodes, work.nodes)
    all_lanes = first_lanes(min(len(targets) - block, BLOCK))
    while done < len(sources) and not is_full(rechecks):
        chunk = sources[done : done + CHUNK]
        if (is_cheap or is_hard) and not on_demand:
            found = _try_all_edges(edges, panel, chunk, all_lanes, rechecks)
        else:
            found = try_with_early_exit(geometry, edges, panel, chunk, all_lanes, early_exit, on_demand)
            for position in range(found):
                note_rechecks(
                    edges, panel, early_exit.unsettled[position], early_exit.unsettled_lanes[position], rechecks
                )
        end_stretch(rechecks, block, done)
        done = done + len(chunk)
        is_hard = found > _HARD_SHARE * CHUNK
    return done


@subroutine
def _try_all_edges(edges: Edges, panel: Panel, sources: np.ndarray, all_lanes: int, rechecks: Rechecks) -> int:
    """Note the sources that keep open lanes. Returns how many do."""
    bounds = panel.bounds
    starts = edges.starts
    ends = edges.ends
    found = 0
    for source in sources:
        nearest = limits = cover_limits(panel, source)
        edge = peek(starts, source)
        last = peek(starts, source + 1) - 1
        ahead = _EDGES_AHEAD if last + _EDGES_AHEAD < len(ends) else 0
        while edge <= last:
            for step in range(EDGES_A_PASS):
                place = min(edge + step, last)
                prefetch(bounds, peek(ends, place + ahead) * BLOCK)
                nearest = minimum(nearest, load_64(bounds, peek(ends, place) * BLOCK))
            edge += EDGES_A_PASS
        lanes = all_lanes & ~less(nearest, limits)
        if lanes:
            note_rechecks(edges, panel, source, lanes, rechecks)
            found += 1
    return found


@kernel_for(Use.BUILD)
def find_coverers(
    geometry: Geometry,
    source: int,
    targets: Int32Array,
    panel: Annotated[Panel, "uint16"],
    nodes: Int32Array,
    masks: Int64Array,
) -> None:
    """For every node, the lanes of up to 64 `targets` that an edge from `source` to it would cover."""
    aim(panel, geometry, targets)
    fill(panel, geometry, nodes, nodes)
    distances = panel.probes.stats[0]
    for lane in range(len(targets)):
        distances[lane] = exact_distance(geometry.points, source, targets[lane])
    for node in nodes:
        masks[node] = 0
        for lane in range(len(targets)):
            limit = distances[lane] * panel.block[SCALE] / geometry.ratio
            if lower_bound(panel, node, lane) <= limit and (
                upper_bound(panel, node, lane) < limit
                or geometry.ratio * exact_distance(geometry.points, node, targets[lane]) < distances[lane]
            ):
                masks[node] |= 1 << lane
