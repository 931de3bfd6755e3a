"""The sweep: which targets do a source's edges leave uncovered? Bounds clear most pairs; the rest are checked exactly.

The answer is that of the exact test, whatever the panel, the guesses or the order of work.
"""

from typing import NamedTuple

import numpy as np

from navindex.build.doubts import Doubts, load_targets, settle
from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, exact_distance
from navindex.build.panel import SCALE, Panel, aim, cover_limits, end_key, fill, lower_bound, sure_lanes, upper_bound
from navindex.runtime.jit import inline, kernel
from navindex.runtime.threads import spans
from navindex.simd.bits import first_lanes
from navindex.simd.dot import BLOCK
from navindex.simd.pool import TAG_MASK
from navindex.simd.vector import less, load_64, minimum, peek, poke, prefetch

_CHUNK = 256  # Sources that go through the waves together. Their loads are independent, so cache misses overlap.
_WAVE = 8  # Edges tried at a time.
_AHEAD = 8  # How many sources ahead a wave prefetches.
_GUESS_LANE = BLOCK // 2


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
    guess: np.ndarray  # For each source, the end of the edge that did best on the last block, or the source itself.
    filled: np.ndarray  # Whether a node's row of the panel is computed.
    wanted: np.ndarray  # The nodes whose rows a wave needs.
    waiting: np.ndarray
    open_lanes: np.ndarray
    doubts: Doubts

    @classmethod
    def empty(cls, nodes: int, dimensions: int) -> "Workspace":
        return cls(
            np.arange(nodes, dtype=np.int32),
            np.empty(nodes, np.int32),
            np.zeros(nodes, np.uint8),
            np.empty(_CHUNK * _WAVE + 1, np.int32),
            np.empty(_CHUNK, np.int32),
            np.empty(_CHUNK, np.int64),
            Doubts.empty(nodes, dimensions),
        )


def sweep_targets(
    geometry: Geometry, edges: Edges, sources: np.ndarray, targets: np.ndarray, panel: Panel, work: Workspace
) -> Uncovered:
    """Check `sources`, each of which has an edge, against `targets`, a block at a time."""
    # Few sources need few rows of the panel, and which ones shows only as their edges are tried.
    on_demand, doubts, parts = len(sources) * 5 < len(work.nodes), work.doubts, []
    work.guess[sources] = sources
    for span in spans(len(targets), BLOCK):
        block = targets[slice(*span)]
        if on_demand:
            work.filled.fill(0)
        doubts.checks[0] = 0
        count = _sweep_block(geometry, edges, sources, block, panel, work, on_demand)
        pairs = np.flatnonzero(np.unpackbits(doubts.lanes[:count].view(np.uint8), bitorder="little").view(bool))
        parts.append(Uncovered(doubts.sources[pairs // BLOCK], block[pairs % BLOCK], int(doubts.checks[0])))
    return Uncovered.merged(parts)


@inline
def _want(work: Workspace, node: int, count: int) -> int:
    poke(work.wanted, count, node)
    count += 1 - peek(work.filled, node)
    poke(work.filled, node, 1)
    return count


@kernel
def _sweep_block(
    geometry: Geometry,
    edges: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    panel: Panel,
    work: Workspace,
    on_demand: bool,
) -> int:
    """List in `work.doubts` the sources with the lanes that they leave uncovered. Returns how many."""
    aim(panel, geometry, targets)
    if not on_demand:
        fill(panel, geometry, work.nodes, work.nodes)
    all_lanes, found, has_targets = first_lanes(len(targets)), 0, False
    for start in range(0, len(sources), _CHUNK):
        count, tried, settled = min(_CHUNK, len(sources) - start), -1, found
        for position in range(count):
            poke(work.waiting, position, peek(sources, start + position))
        while count:
            # On demand a row costs a product, so the first waves are short.
            width = 1 if tried < 0 else min(max(tried, 2), _WAVE) if on_demand else _WAVE
            if on_demand:
                wanted = 0
                for source in work.waiting[:count]:
                    wanted = _want(work, work.guess[source], _want(work, source, wanted)) if tried < 0 else wanted
                    first = edges.starts[source] + tried
                    for edge in range(first, min(first + width, edges.starts[source + 1]) if tried >= 0 else first):
                        wanted = _want(work, edges.ends[edge], wanted)
                fill(panel, geometry, work.wanted[:wanted], work.wanted[:wanted])
            if tried < 0:
                _try_guesses(panel, work, count, all_lanes)
            else:
                _try_edges(edges, panel, work, count, tried, width)
            tried, still = tried + width, 0
            for position in range(count):
                source, lanes = peek(work.waiting, position), peek(work.open_lanes, position)
                exhausted = peek(edges.starts, source) + tried >= peek(edges.starts, source + 1)
                poke(work.doubts.sources, found, source)
                poke(work.doubts.lanes, found, lanes)
                poke(work.waiting, still, source)
                poke(work.open_lanes, still, lanes)
                found, still = found + ((lanes != 0) & exhausted), still + ((lanes != 0) & ~exhausted)
            count = still
        if found > settled and not has_targets:
            load_targets(geometry, targets, panel.probes, work.doubts)
            has_targets = True
        found = settle(geometry, edges, targets, panel, work.doubts, settled, found)
    return found


@inline
def _try_guesses(panel: Panel, work: Workspace, count: int, all_lanes: int) -> None:
    waiting, guess, bounds = work.waiting, work.guess, panel.bounds
    for position in range(count):
        prefetch(bounds, peek(guess, peek(waiting, position)) * BLOCK)
        prefetch(bounds, peek(waiting, position) * BLOCK)
    for position in range(count):
        source = peek(waiting, position)
        poke(work.open_lanes, position, all_lanes & ~sure_lanes(panel, source, peek(guess, source)))


@inline
def _try_edges(edges: Edges, panel: Panel, work: Workspace, count: int, tried: int, width: int) -> None:
    """Close the lanes that each waiting source's next `width` edges surely cover, and keep the best as its guess."""
    bounds, starts, ends = panel.bounds, edges.starts, edges.ends
    waiting, guess, open_lanes, wave = work.waiting, work.guess, work.open_lanes, work.wanted
    for position in range(count if tried == 0 else 0):
        prefetch(ends, peek(starts, peek(waiting, position)))
        prefetch(ends, peek(starts, peek(waiting, position)) + 2 * _WAVE)
    for position in range(count + _AHEAD):
        if position < count:
            source = peek(waiting, position)
            first = peek(starts, source) + tried
            last = min(first + width, peek(starts, source + 1)) - 1
            for step in range(_WAVE):
                end = peek(ends, min(first + step, last))
                poke(wave, position * _WAVE + step, end)
                prefetch(bounds, end * BLOCK)
        if position >= _AHEAD:
            place = position - _AHEAD
            source = peek(waiting, place)
            best = end_key(bounds, peek(guess, source), _GUESS_LANE)
            nearest = limits = cover_limits(panel, source)
            for step in range(_WAVE):
                end = peek(wave, place * _WAVE + step)
                nearest = minimum(nearest, load_64(bounds, end * BLOCK))
                best = min(best, end_key(bounds, end, _GUESS_LANE))
            poke(guess, source, best & TAG_MASK)
            poke(open_lanes, place, peek(open_lanes, place) & ~less(nearest, limits))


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
