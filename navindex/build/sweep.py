"""The sweep: which targets do a source's edges leave uncovered? Bounds clear most pairs; the rest are checked exactly.

The answer is that of the exact test, whatever the panel, the guesses or the order of work.
"""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, exact_distance
from navindex.build.panel import SCALE, Panel, aim, cover_limits, fill, lower_bound
from navindex.runtime.jit import inline, kernel, subroutine
from navindex.simd.bits import first_lanes, lowest_bit
from navindex.simd.dot import BLOCK
from navindex.simd.vector import less, load_64, minimum, peek, poke

_CHUNK = 512  # Sources that go through the waves together. Their loads are independent, so cache misses overlap.
_WAVE = 4  # Edges tried at a time.
_GUESS_LANE = BLOCK // 2


class Uncovered(NamedTuple):
    """Pairs that no edge covers."""

    sources: np.ndarray
    targets: np.ndarray
    exact_checks: int


class Workspace(NamedTuple):
    nodes: np.ndarray  # 0, 1, 2, ...
    guess: np.ndarray  # For each source, the place in its list of the edge that did best on the last block.
    filled: np.ndarray  # Whether a node's row of the panel is computed.
    wanted: np.ndarray
    waiting: np.ndarray
    open_lanes: np.ndarray
    found_sources: np.ndarray
    found_lanes: np.ndarray

    @classmethod
    def empty(cls, nodes: int) -> "Workspace":
        return cls(
            np.arange(nodes, dtype=np.int32),
            np.zeros(nodes, np.int32),
            np.zeros(nodes, np.uint8),
            np.empty(_CHUNK * _WAVE + 1, np.int32),
            np.empty(_CHUNK, np.int32),
            np.empty(_CHUNK, np.int64),
            np.empty(nodes, np.int32),
            np.empty(nodes, np.int64),
        )


def sweep_block(
    geometry: Geometry, edges: Edges, sources: np.ndarray, targets: np.ndarray, panel: Panel, work: Workspace
) -> Uncovered:
    """Check `sources`, each of which has an edge, against up to 64 `targets`."""
    # Few sources need few rows of the panel, and which ones shows only as their edges are tried.
    on_demand = len(sources) * 5 < len(work.nodes)
    if on_demand:
        work.filled.fill(0)
    found, exact_checks = _sweep_block(geometry, edges, sources, targets, panel, work, on_demand)
    pairs = np.flatnonzero(np.unpackbits(work.found_lanes[:found].view(np.uint8), bitorder="little"))
    return Uncovered(work.found_sources[pairs // BLOCK], targets[pairs % BLOCK], exact_checks)


@inline
def _want(work: Workspace, node: int, count: int) -> int:
    poke(work.wanted, count, node)
    count += 1 - peek(work.filled, node)
    poke(work.filled, node, 1)
    return count


@inline
def _guessed_end(edges: Edges, work: Workspace, source: int) -> int:
    # The guess may date from another list of edges, so it is kept inside this one.
    return peek(
        edges.ends, min(peek(edges.starts, source) + peek(work.guess, source), peek(edges.starts, source + 1) - 1)
    )


@kernel
def _sweep_block(
    geometry: Geometry,
    edges: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    panel: Panel,
    work: Workspace,
    on_demand: bool,
) -> tuple[int, int]:
    aim(panel, geometry, targets)
    if not on_demand:
        fill(panel, geometry, work.nodes)
    bounds, all_lanes = panel.bounds, first_lanes(len(targets))
    found = exact_checks = 0
    for start in range(0, len(sources), _CHUNK):
        chunk = sources[start : start + _CHUNK]
        if on_demand:
            wanted = 0
            for source in chunk:
                wanted = _want(work, _guessed_end(edges, work, source), _want(work, source, wanted))
            fill(panel, geometry, work.wanted[:wanted])
        count = 0
        for source in chunk:
            end = _guessed_end(edges, work, source)
            lanes = all_lanes & ~less(load_64(bounds, end * BLOCK), cover_limits(panel, source))
            poke(work.waiting, count, source)
            poke(work.open_lanes, count, lanes)
            count += lanes != 0
        tried = 0
        while count:
            if on_demand:
                wanted = 0
                for source in work.waiting[:count]:
                    first = edges.starts[source] + tried
                    for edge in range(first, min(first + _WAVE, edges.starts[source + 1])):
                        wanted = _want(work, edges.ends[edge], wanted)
                fill(panel, geometry, work.wanted[:wanted])
            still = 0
            for position in range(count):
                source = peek(work.waiting, position)
                first, last = peek(edges.starts, source), peek(edges.starts, source + 1) - 1
                best_edge = peek(work.guess, source)
                best = peek(bounds, _guessed_end(edges, work, source) * BLOCK + _GUESS_LANE)
                nearest = limits = cover_limits(panel, source)
                for step in range(_WAVE):
                    edge = min(first + tried + step, last)
                    row = peek(edges.ends, edge) * BLOCK
                    nearest = minimum(nearest, load_64(bounds, row))
                    bound = peek(bounds, row + _GUESS_LANE)
                    best_edge = edge - first if bound < best else best_edge
                    best = min(best, bound)
                poke(work.guess, source, best_edge)
                lanes = peek(work.open_lanes, position) & ~less(nearest, limits)
                if (lanes != 0) & (first + tried + _WAVE > last):
                    ends = edges.ends[first : last + 1]
                    lanes, checks = _settle(geometry, np.int64(source), ends, targets, lanes, panel)
                    work.found_sources[found], work.found_lanes[found] = source, lanes
                    found, exact_checks, lanes = found + (lanes != 0), exact_checks + checks, 0
                poke(work.waiting, still, source)
                poke(work.open_lanes, still, lanes)
                still += lanes != 0
            count, tried = still, tried + _WAVE
    return found, exact_checks


@subroutine
def _settle(
    geometry: Geometry, source: int, ends: np.ndarray, targets: np.ndarray, lanes: int, panel: Panel
) -> tuple[int, int]:
    """Those of `lanes` that no edge covers, and how many exact distances it took to tell."""
    uncovered = checks = 0
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        target = np.int64(targets[lane])
        if target == source:
            continue
        lowest, likeliest = np.inf, ends[0]
        for end in ends:
            bound = lower_bound(panel, end, lane)
            likeliest = end if bound < lowest else likeliest
            lowest = min(lowest, bound)
        covered = False
        if geometry.ratio * lowest < panel.bounds[source, lane] or panel.bounds[source, lane] >= panel.ceiling:
            distance = exact_distance(geometry.points, source, target)
            limit = distance * panel.block[SCALE] / geometry.ratio
            covered = panel.bounds[likeliest, lane] < min(limit, panel.ceiling)
            checks += 1
            for position in range(-1, len(ends)):
                if covered:
                    break
                end = likeliest if position < 0 else ends[position]
                if lower_bound(panel, end, lane) <= limit and (position < 0 or end != likeliest):
                    covered = geometry.ratio * exact_distance(geometry.points, np.int64(end), target) < distance
                    checks += 1
        if not covered:
            uncovered |= 1 << lane
    return uncovered, checks


@kernel
def find_coverers(
    geometry: Geometry, source: int, targets: np.ndarray, panel: Panel, nodes: np.ndarray, masks: np.ndarray
) -> None:
    """For every node, the lanes of up to 64 `targets` that an edge from `source` to it would cover."""
    aim(panel, geometry, targets)
    fill(panel, geometry, nodes)
    for node in nodes:
        masks[node] = 0
    for lane in range(len(targets)):
        panel.probes.stats[0, lane] = exact_distance(geometry.points, source, np.int64(targets[lane]))
    for node in nodes:
        for lane in range(len(targets)):
            distance = panel.probes.stats[0, lane]
            limit = distance * panel.block[SCALE] / geometry.ratio
            if lower_bound(panel, node, lane) <= limit and (
                panel.bounds[node, lane] < min(limit, panel.ceiling)
                or geometry.ratio * exact_distance(geometry.points, np.int64(node), np.int64(targets[lane])) < distance
            ):
                masks[node] |= 1 << lane
