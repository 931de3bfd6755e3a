"""The sweep: which targets do a source's edges leave uncovered? Bounds clear most pairs; the rest are checked exactly.

The answer is that of the exact test, whatever the panel, the guesses or the order of work.
"""

from typing import NamedTuple

import numpy as np

from navindex.build.doubts import Doubts, most_notes, note_doubts, settle
from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, exact_distance
from navindex.build.panel import SCALE, Panel, aim, cover_limits, end_key, fill, lower_bound, sure_lanes, upper_bound
from navindex.codes.words import WordCodes
from navindex.runtime.jit import inline, kernel, subroutine
from navindex.simd.bits import first_lanes
from navindex.simd.dot import BLOCK
from navindex.simd.pool import TAG_MASK
from navindex.simd.vector import less, load_64, minimum, peek, poke, prefetch

_CHUNK = 256  # Sources that go through the waves together. Their loads are independent, so cache misses overlap.
_WAVE = 8  # Edges tried at a time.
_AHEAD = 8  # How many sources ahead a wave prefetches.
_EDGES_AHEAD = 96
_HARD_SHARE = 0.12  # When more of a chunk stay open after all their edges, the next one does without waves.
_NOTES = 1 << 20  # Doubts are settled when about so many are noted.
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
    unsettled: np.ndarray  # The sources of a chunk that keep open lanes.
    unsettled_lanes: np.ndarray

    @classmethod
    def empty(cls, nodes: int) -> "Workspace":
        return cls(
            np.arange(nodes, dtype=np.int32),
            np.empty(nodes, np.int32),
            np.zeros(nodes, np.uint8),
            np.empty(_CHUNK * _WAVE + 1, np.int32),
            np.empty(_CHUNK, np.int32),
            np.empty(_CHUNK, np.int64),
            np.empty(_CHUNK + 1, np.int32),
            np.empty(_CHUNK + 1, np.int64),
        )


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
    on_demand, chunks, parts = len(sources) * 5 < len(work.nodes), -(-len(sources) // _CHUNK), []
    room = min(_CHUNK, len(sources)) * int(most_notes(edges, sources).max(initial=0))
    doubts, count, stretches = Doubts.empty(_NOTES + room), 0, []
    work.guess[sources] = sources
    for block in range(0, len(targets), BLOCK):
        if on_demand:
            work.filled.fill(0)
        chunk, cuts = 0, np.empty(chunks + 1, np.int64)
        while chunk < chunks:
            first, cuts[chunk], members = chunk, count, targets[block : block + BLOCK]
            chunk = _sweep_block(geometry, edges, sources, members, panel, work, on_demand, doubts, cuts, first)
            swept, count = np.arange(first, chunk), cuts[chunk]
            stretches.append(np.column_stack([cuts[swept], cuts[swept + 1], np.full_like(swept, block), swept]))
            if count >= _NOTES or (chunk == chunks and block + BLOCK >= len(targets)):
                parts.append(_settle_all(geometry, words, edges, targets, doubts, np.concatenate(stretches)))
                count, stretches = 0, []
    return Uncovered.merged(parts)


def _settle_all(
    geometry: Geometry, words: WordCodes, edges: Edges, targets: np.ndarray, doubts: Doubts, stretches: np.ndarray
) -> Uncovered:
    """Each row of `stretches` is a start and a stop in the notes, a place in `targets`, and a chunk of sources."""
    count, stretches = stretches[-1, 1], stretches[stretches[:, 0] < stretches[:, 1]]
    by_chunk = stretches[np.argsort(stretches[:, 3], kind="stable")]
    checks = settle(geometry, words, edges, targets, doubts, by_chunk, np.empty(2 * BLOCK))
    notes = np.flatnonzero(doubts.lanes[:count] != 0)
    blocks = stretches[np.searchsorted(stretches[:, 1], notes, side="right"), 2]
    pairs = np.flatnonzero(np.unpackbits(doubts.lanes[notes].view(np.uint8), bitorder="little").view(bool))
    return Uncovered(doubts.nodes[notes[pairs // BLOCK]], targets[blocks[pairs // BLOCK] + pairs % BLOCK], checks)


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
    doubts: Doubts,
    cuts: np.ndarray,
    first_chunk: int,
) -> int:
    """Note the doubts of chunks of sources, those of each from its entry in `cuts` on, until enough are noted.

    Returns the chunk to go on from.
    """
    if first_chunk == 0:
        aim(panel, geometry, targets)
        if not on_demand:
            fill(panel, geometry, work.nodes, work.nodes)
    all_lanes, chunk, noted, is_hard = first_lanes(len(targets)), first_chunk, cuts[first_chunk], False
    while chunk < len(cuts) - 1 and noted < _NOTES:
        members = sources[chunk * _CHUNK : (chunk + 1) * _CHUNK]
        if is_hard and not on_demand:
            found, noted = _try_all_edges(edges, panel, members, all_lanes, doubts, noted)
        else:
            found = _try_in_waves(geometry, edges, panel, members, all_lanes, work, on_demand)
            for position in range(found):
                source, lanes = peek(work.unsettled, position), peek(work.unsettled_lanes, position)
                noted = note_doubts(edges, panel, source, lanes, doubts, noted)
        chunk, is_hard = chunk + 1, found > _HARD_SHARE * _CHUNK
        cuts[chunk] = noted
    return chunk


@subroutine
def _try_all_edges(
    edges: Edges, panel: Panel, sources: np.ndarray, all_lanes: int, doubts: Doubts, noted: int
) -> tuple[int, int]:
    """Where few sources would stop early, one run through their edges is fastest.

    Returns how many keep open lanes, and the number of notes with theirs.
    """
    bounds, starts, ends, found = panel.bounds, edges.starts, edges.ends, 0
    for source in sources:
        nearest = limits = cover_limits(panel, source)
        edge, last = peek(starts, source), peek(starts, source + 1) - 1
        ahead = _EDGES_AHEAD if last + _EDGES_AHEAD < len(ends) else 0
        while edge <= last:
            for step in range(_WAVE):
                place = min(edge + step, last)
                prefetch(bounds, peek(ends, place + ahead) * BLOCK)
                nearest = minimum(nearest, load_64(bounds, peek(ends, place) * BLOCK))
            edge += _WAVE
        lanes = all_lanes & ~less(nearest, limits)
        if lanes:
            found, noted = found + 1, note_doubts(edges, panel, source, lanes, doubts, noted)
    return found, noted


@subroutine
def _try_in_waves(
    geometry: Geometry, edges: Edges, panel: Panel, sources: np.ndarray, all_lanes: int, work: Workspace, on_demand: bool
) -> int:
    """List the sources that keep open lanes. Each stops at the first wave of its edges that leaves none."""
    count, tried, found = len(sources), -1, 0
    for position in range(count):
        poke(work.waiting, position, peek(sources, position))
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
            poke(work.unsettled, found, source)
            poke(work.unsettled_lanes, found, lanes)
            poke(work.waiting, still, source)
            poke(work.open_lanes, still, lanes)
            found, still = found + ((lanes != 0) & exhausted), still + ((lanes != 0) & ~exhausted)
        count = still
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
