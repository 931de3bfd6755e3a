"""The sweep: which targets do a source's edges leave uncovered? Bounds clear most pairs; the rest are checked exactly.

The answer is that of the exact test, whatever the panel, the guesses or the order of work.
"""

from typing import NamedTuple

import numpy as np

from navindex.build.doubts import Doubts, end_stretch, is_full, note_doubts, settle
from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, exact_distance
from navindex.build.panel import SCALE, Panel, aim, cover_limits, fill, lower_bound, upper_bound
from navindex.build.waves import CHUNK, WAVE, Waves, try_in_waves
from navindex.codes.words import WordCodes
from navindex.runtime.jit import kernel, subroutine
from navindex.simd.bits import first_lanes
from navindex.simd.tile import BLOCK
from navindex.simd.vector import less, load_64, minimum, peek, prefetch

_EDGES_AHEAD = 192
# Waves pay where panel rows come from memory or edges are many, unless this share of the sources need all their edges.
_CACHED_PANEL_BYTES, _FEW_EDGES, _HARD_SHARE = 16 << 20, 48, 0.03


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
    nodes: np.ndarray  # 0, 1, 2, ...
    waves: Waves
    doubts: Doubts

    @classmethod
    def empty(cls, nodes: int) -> "Workspace":
        return cls(np.arange(nodes, dtype=np.int32), Waves.empty(nodes), Doubts.empty(CHUNK * BLOCK * 16))


def sweep_targets(
    geometry: Geometry,
    words: WordCodes,
    edges: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    panel: Panel,
    work: Workspace,
) -> Uncovered:
    """Check `sources`, each of which has an edge, against `targets`, a block at a time."""
    # Few sources need few rows of the panel, and which ones shows only as their edges are tried.
    on_demand, chunks, parts = len(sources) * 5 < len(work.nodes), np.arange(0, len(sources), CHUNK), []
    most_edges = np.add.reduceat(edges.starts[sources + 1] - edges.starts[sources], chunks).max()
    work = work._replace(doubts=work.doubts.emptied(CHUNK, int(most_edges)))
    is_cheap = panel.bounds.nbytes <= _CACHED_PANEL_BYTES and len(edges.ends) <= _FEW_EDGES * len(work.nodes)
    work.waves.guess[sources] = sources
    for block in range(0, len(targets), BLOCK):
        if on_demand:
            work.waves.filled.fill(0)
        done = 0
        while done < len(sources):
            done = _sweep_block(geometry, edges, sources, done, targets, block, panel, work, on_demand, is_cheap)
            if done < len(sources) or block + BLOCK >= len(targets):
                parts.append(Uncovered(*settle(geometry, words, edges, targets, work.doubts)))
    return Uncovered.merged(parts)


@kernel
def _sweep_block(
    geometry: Geometry,
    edges: Edges,
    sources: np.ndarray,
    done: int,
    targets: np.ndarray,
    block: int,
    panel: Panel,
    work: Workspace,
    on_demand: bool,
    is_cheap: bool,
) -> int:
    """Note the doubts of the sources after the first `done`, on the targets from `block` on, while there is room.

    Returns how many sources are then done.
    """
    doubts, waves, is_hard = work.doubts, work.waves, False
    if done == 0 and not is_full(doubts):
        aim(panel, geometry, targets[block : block + BLOCK])
        if not on_demand:
            fill(panel, geometry, work.nodes, work.nodes)
    all_lanes = first_lanes(min(len(targets) - block, BLOCK))
    while done < len(sources) and not is_full(doubts):
        chunk = sources[done : done + CHUNK]
        if (is_cheap or is_hard) and not on_demand:
            found = _try_all_edges(edges, panel, chunk, all_lanes, doubts)
        else:
            found = try_in_waves(geometry, edges, panel, chunk, all_lanes, waves, on_demand)
            for position in range(found):
                note_doubts(edges, panel, waves.unsettled[position], waves.unsettled_lanes[position], doubts)
        end_stretch(doubts, block, done)
        done, is_hard = done + len(chunk), found > _HARD_SHARE * CHUNK
    return done


@subroutine
def _try_all_edges(edges: Edges, panel: Panel, sources: np.ndarray, all_lanes: int, doubts: Doubts) -> int:
    """Note the sources that keep open lanes. Returns how many do."""
    bounds, starts, ends, found = panel.bounds, edges.starts, edges.ends, 0
    for source in sources:
        nearest = limits = cover_limits(panel, source)
        edge, last = peek(starts, source), peek(starts, source + 1) - 1
        ahead = _EDGES_AHEAD if last + _EDGES_AHEAD < len(ends) else 0
        while edge <= last:
            for step in range(WAVE):
                place = min(edge + step, last)
                prefetch(bounds, peek(ends, place + ahead) * BLOCK)
                nearest = minimum(nearest, load_64(bounds, peek(ends, place) * BLOCK))
            edge += WAVE
        lanes = all_lanes & ~less(nearest, limits)
        if lanes:
            note_doubts(edges, panel, source, lanes, doubts)
            found += 1
    return found


@kernel
def find_coverers(
    geometry: Geometry, source: int, targets: np.ndarray, panel: Panel, nodes: np.ndarray, masks: np.ndarray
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
