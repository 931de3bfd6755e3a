"""Settles the pairs that a panel leaves in doubt: by each row's code against a 16-bit target, and last in float64."""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, exact_distance
from navindex.build.panel import SCALE, Panel, end_key, lower_bound, upper_bound
from navindex.codes.bytes import ERROR, NORM, SQUARE, STEP, ByteCodes, padded, quantise, store_levels, subtract_centre
from navindex.codes.probes import BIAS, Probes, probe_row
from navindex.runtime.jit import inline, subroutine
from navindex.runtime.memory import aligned_zeros
from navindex.simd.bits import lowest_bit
from navindex.simd.dot import BLOCK, dot_bytes
from navindex.simd.pool import TAG_MASK
from navindex.simd.vector import I8x64, I32x16, U8x64, load, peek, prefetch, splat, total
from navindex.spaces.points import prefetch_row

_IN_FLIGHT = 8  # Pairs that take turns: each asks for the next row that it needs, and waits while the others work.
# Columns of `Doubts.pairs`. The next edge to try counts from the start of all edges.
_POSITION, _LANE, _LIKELIEST, _END, _NEXT_EDGE, _STAGE = range(6)
# Stages: what a pair waits for.
_IDLE, _CODES, _SOURCE_ROW, _END_ROW = range(4)
# Columns of `Doubts.bounds`: the squared distances of the source and, times the ratio, of the end lie between these.
_LOW, _HIGH, _END_LOW, _END_HIGH = range(4)


class Doubts(NamedTuple):
    """Sources with masks of open lanes, and the block's targets to 16 bits."""

    sources: np.ndarray
    lanes: np.ndarray
    remainders: np.ndarray  # int8 (64, padded dimensions): codes of what the targets' own codes leave over
    terms: np.ndarray  # (64, 3): their step, bias and error
    checks: np.ndarray  # How many distances settling has taken.
    pairs: np.ndarray  # A row for each pair in flight.
    bounds: np.ndarray

    @classmethod
    def empty(cls, nodes: int, dimensions: int) -> "Doubts":
        remainders = aligned_zeros((BLOCK, padded(dimensions)), np.int8), np.zeros((BLOCK, 3))
        lists = np.empty(nodes + 1, np.int32), np.empty(nodes + 1, np.int64)
        in_flight = np.zeros((_IN_FLIGHT, 6), np.int64), np.zeros((_IN_FLIGHT, 4))
        return cls(*lists, *remainders, np.zeros(1, np.int64), *in_flight)


@subroutine
def load_targets(geometry: Geometry, targets: np.ndarray, probes: Probes, doubts: Doubts) -> None:
    """Put the targets in the lanes of `probes`, and what their codes leave over in `doubts`."""
    points, codes, left = geometry.points, geometry.codes, probes.buffer
    d = points.rows.shape[1]
    for lane in range(len(targets)):
        target = targets[lane]
        probe_row(codes, target, probes, lane)
        subtract_centre(points.rows, points.row_of[target], codes.centre, 1.0, left)
        if len(codes.centre) > d:
            left[d] = np.float64(points.extra[target]) - np.float64(codes.centre[d])
        for axis in range(len(codes.centre)):
            left[axis] -= codes.stats[target, STEP] * probes.signed[lane, axis]
        step, _, _, error = quantise(left)
        bias = 128 * store_levels(left, 0, doubts.remainders, lane * len(left))
        doubts.terms[lane, 0], doubts.terms[lane, 1] = step, bias
        doubts.terms[lane, 2] = error + 1e-12 * codes.stats[target, NORM]


@inline
def _refined(codes: ByteCodes, node: int, probes: Probes, doubts: Doubts, lane: int) -> tuple[float, float]:
    """Bounds on a squared distance that carry little but the error of the node's code."""
    values, signed, remainders, width = codes.values, probes.signed, doubts.remainders, doubts.remainders.shape[1]
    coarse = fine = splat(I32x16, 0)
    for axis in range(0, width, 64):
        levels = load(U8x64, values, node * values.shape[1] + axis)
        coarse = dot_bytes(coarse, levels, load(I8x64, signed, lane * width + axis))
        fine = dot_bytes(fine, levels, load(I8x64, remainders, lane * width + axis))
    stats, target, terms = codes.stats, probes.stats, doubts.terms
    product = (total(coarse) - peek(target, BIAS * BLOCK + lane)) * peek(target, STEP * BLOCK + lane)
    product += (total(fine) - peek(terms, 3 * lane + 1)) * peek(terms, 3 * lane)
    squares = peek(stats, 4 * node + SQUARE) + peek(target, SQUARE * BLOCK + lane)
    value = squares - 2 * product * peek(stats, 4 * node + STEP)
    error = peek(stats, 4 * node + ERROR) * peek(target, NORM * BLOCK + lane)
    error = 2 * (error + peek(stats, 4 * node + NORM) * peek(terms, 3 * lane + 2)) + 1e-11 * squares
    return value - error, value + error


@inline
def _likeliest_end(edges: Edges, source: int, panel: Panel, lane: int) -> int:
    bounds, ends, first, last = panel.bounds, edges.ends, peek(edges.starts, source), peek(edges.starts, source + 1) - 1
    best = end_key(bounds, peek(ends, last), lane)
    for edge in range(first, last):
        prefetch(ends, edge)  # Keeps LLVM from turning the loop into gathers, which are slower.
        best = min(best, end_key(bounds, peek(ends, edge), lane))
    return best & TAG_MASK


@inline
def _prefetch_code(geometry: Geometry, node: int) -> None:
    prefetch_row(geometry.codes.values, node)
    prefetch(geometry.codes.stats, 4 * node)
    prefetch(geometry.points.row_of, node)
    prefetch(geometry.points.extra, node)


@subroutine
def settle(
    geometry: Geometry, edges: Edges, targets: np.ndarray, panel: Panel, doubts: Doubts, start: int, stop: int
) -> int:
    """Cut the list from `start` to `stop` down to what no edge covers. Returns where it then stops."""
    position, lanes, turn, idle_turns = start - 1, 0, 0, 0
    while idle_turns < _IN_FLIGHT:
        turn = (turn + 1) % _IN_FLIGHT
        pair, bounds = doubts.pairs[turn], doubts.bounds[turn]
        if pair[_STAGE] != _IDLE and _advance(geometry, edges, targets, panel, doubts, turn):
            doubts.lanes[pair[_POSITION]] &= ~(1 << pair[_LANE])
        while pair[_STAGE] == _IDLE and (lanes or position + 1 < stop):
            if not lanes:
                position += 1
                lanes = doubts.lanes[position]
                _prefetch_code(geometry, doubts.sources[position])
            source, lane = doubts.sources[position], lowest_bit(lanes)
            lanes &= lanes - 1
            end = _likeliest_end(edges, source, panel, lane)
            high = upper_bound(panel, source, lane)
            if targets[lane] == source:
                doubts.lanes[position] &= ~(1 << lane)
            else:
                pair[_POSITION], pair[_LANE], pair[_LIKELIEST] = position, lane, end
                pair[_NEXT_EDGE], pair[_END] = edges.starts[source], end
                bounds[_LOW], bounds[_HIGH] = -1.0, high / panel.block[SCALE]
                if geometry.ratio * lower_bound(panel, end, lane) < high:
                    pair[_STAGE] = _CODES
                    _prefetch_code(geometry, end)
                else:
                    _take_next_end(geometry, edges, panel, doubts, turn)
        idle_turns = idle_turns + 1 if pair[_STAGE] == _IDLE else 0
    kept = start
    for position in range(start, stop):
        doubts.sources[kept], doubts.lanes[kept] = doubts.sources[position], doubts.lanes[position]
        kept += doubts.lanes[position] != 0
    return kept


@subroutine
def _take_next_end(geometry: Geometry, edges: Edges, panel: Panel, doubts: Doubts, turn: int) -> None:
    """Move a pair on to the next end that the panel does not rule out, or else make it idle."""
    pair, limit = doubts.pairs[turn], doubts.bounds[turn, _HIGH] * panel.block[SCALE] / geometry.ratio * (1 + 1e-12)
    lane, likeliest, pair[_STAGE] = pair[_LANE], pair[_LIKELIEST], _IDLE
    for edge in range(pair[_NEXT_EDGE], edges.starts[doubts.sources[pair[_POSITION]] + 1]):
        end = peek(edges.ends, edge)
        if lower_bound(panel, end, lane) <= limit and end != likeliest:
            pair[_END], pair[_NEXT_EDGE], pair[_STAGE] = end, edge + 1, _CODES
            _prefetch_code(geometry, end)
            break


@inline
def _advance(geometry: Geometry, edges: Edges, targets: np.ndarray, panel: Panel, doubts: Doubts, turn: int) -> bool:
    """Take the distance that a pair waited for. Returns whether the pair is then known to be covered."""
    points, pair, bounds = geometry.points, doubts.pairs[turn], doubts.bounds[turn]
    source, end, lane = doubts.sources[pair[_POSITION]], pair[_END], pair[_LANE]
    doubts.checks[0] += 1
    if pair[_STAGE] == _CODES:
        if bounds[_LOW] < 0:
            low, bounds[_HIGH] = _refined(geometry.codes, source, panel.probes, doubts, lane)
            bounds[_LOW] = max(low, 0.0)
        low, high = _refined(geometry.codes, end, panel.probes, doubts, lane)
        bounds[_END_LOW], bounds[_END_HIGH] = geometry.ratio * low, geometry.ratio * high
    elif pair[_STAGE] == _SOURCE_ROW:
        bounds[_LOW] = bounds[_HIGH] = exact_distance(points, source, targets[lane])
    else:
        bounds[_END_LOW] = bounds[_END_HIGH] = geometry.ratio * exact_distance(points, end, targets[lane])
    if bounds[_END_HIGH] < bounds[_LOW]:
        pair[_STAGE] = _IDLE
        return True
    if not bounds[_END_LOW] < bounds[_HIGH]:
        _take_next_end(geometry, edges, panel, doubts, turn)
    else:
        pair[_STAGE] = _SOURCE_ROW if bounds[_LOW] < bounds[_HIGH] else _END_ROW
        prefetch_row(points.rows, points.row_of[source if pair[_STAGE] == _SOURCE_ROW else end])
    return False
