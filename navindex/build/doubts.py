"""Settles the pairs that a panel leaves in doubt: by each row's code against the exact target, and last in float64."""

from typing import NamedTuple

import numpy as np

from navindex.build.edges import Edges
from navindex.build.geometry import Geometry, exact_distance
from navindex.build.panel import SCALE, Panel, lower_bound, upper_bound
from navindex.codes.bytes import ERROR, NORM, SQUARE, STEP, padded
from navindex.runtime.jit import inline, subroutine
from navindex.runtime.memory import aligned_zeros
from navindex.simd.bits import lowest_bit
from navindex.simd.dot import BLOCK
from navindex.simd.vector import F32x16, load, multiply_add, peek, prefetch, splat, total
from navindex.spaces.points import prefetch_row

_AHEAD = 3


class Doubts(NamedTuple):
    """Sources with masks of open lanes, and the block's targets as centred unit vectors."""

    sources: np.ndarray
    lanes: np.ndarray
    directions: np.ndarray  # float32 (64, padded dimensions)
    checks: np.ndarray  # How many distances settling has taken.

    @classmethod
    def empty(cls, nodes: int, dimensions: int) -> "Doubts":
        directions = aligned_zeros((BLOCK, padded(dimensions)), np.float32)
        return cls(np.empty(nodes + 1, np.int32), np.empty(nodes + 1, np.int64), directions, np.zeros(1, np.int64))


@subroutine
def load_directions(geometry: Geometry, targets: np.ndarray, doubts: Doubts) -> None:
    points, centre = geometry.points, geometry.codes.centre
    for lane in range(len(targets)):
        row, direction = points.rows[points.row_of[targets[lane]]], doubts.directions[lane]
        scale = 1 / max(np.sqrt(geometry.codes.stats[targets[lane], SQUARE]), 1e-200)
        for axis in range(len(row)):
            direction[axis] = (np.float64(row[axis]) - np.float64(centre[axis])) * scale
        if len(centre) > len(row):
            direction[len(row)] = (np.float64(points.extra[targets[lane]]) - np.float64(centre[len(row)])) * scale


@subroutine
def _refined(geometry: Geometry, node: int, target: int, doubts: Doubts, lane: int) -> tuple[float, float]:
    """Bounds on a squared distance that carry the error of the node's code alone."""
    codes, width = geometry.codes, doubts.directions.shape[1]
    start, middle = node * codes.values.shape[1], splat(F32x16, 128.0)
    even = odd = splat(F32x16, 0.0)
    for axis in range(0, width, 32):
        values = load(F32x16, codes.values, start + axis) - middle
        even = multiply_add(values, load(F32x16, doubts.directions, lane * width + axis), even)
        values = load(F32x16, codes.values, start + axis + 16) - middle
        odd = multiply_add(values, load(F32x16, doubts.directions, lane * width + axis + 16), odd)
    squares, length = codes.stats[node, SQUARE] + codes.stats[target, SQUARE], np.sqrt(codes.stats[target, SQUARE])
    value = squares - 2 * length * codes.stats[node, STEP] * total(even + odd)
    rounding = (width / 16 + 10) * 2.0**-24 * codes.stats[node, NORM]
    error = 2 * length * (codes.stats[node, ERROR] + rounding) + 1e-11 * squares
    return value - error, value + error


@inline
def _likeliest_end(edges: Edges, source: int, panel: Panel, lane: int) -> int:
    likeliest = peek(edges.ends, edges.starts[source])
    lowest = peek(panel.bounds, likeliest * BLOCK + lane)
    for edge in range(edges.starts[source] + 1, edges.starts[source + 1]):
        end = peek(edges.ends, edge)
        bound = peek(panel.bounds, end * BLOCK + lane)
        likeliest = end if bound < lowest else likeliest
        lowest = min(lowest, bound)
    return likeliest


@subroutine
def settle(
    geometry: Geometry, edges: Edges, targets: np.ndarray, panel: Panel, doubts: Doubts, start: int, stop: int
) -> int:
    """Cut the list from `start` to `stop` down to what no edge covers. Returns where it then stops."""
    kept = start
    for position in range(start, stop):
        upcoming = min(position + _AHEAD, stop - 1)
        source = doubts.sources[upcoming]
        for node in (
            source,
            _likeliest_end(edges, source, panel, lowest_bit(doubts.lanes[upcoming])),
        ):
            prefetch_row(geometry.codes.values, node)
            prefetch(geometry.codes.stats, 4 * node)
        source, lanes, uncovered = doubts.sources[position], doubts.lanes[position], 0
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            target = targets[lane]
            if target != source and not _is_covered(geometry, edges, source, target, panel, doubts, lane):
                uncovered |= 1 << lane
        doubts.sources[kept], doubts.lanes[kept] = source, uncovered
        kept += uncovered != 0
    return kept


@inline
def _is_covered(
    geometry: Geometry, edges: Edges, source: int, target: int, panel: Panel, doubts: Doubts, lane: int
) -> bool:
    """`low` and `high` hold the source's distance between them, and close in on it only as far as they must."""
    points, ratio, scale, first = geometry.points, geometry.ratio, panel.block[SCALE], edges.starts[source]
    likeliest, low, high = _likeliest_end(edges, source, panel, lane), -1.0, upper_bound(panel, source, lane) / scale
    for edge in range(first - 1, edges.starts[source + 1]):
        end = likeliest if edge < first else peek(edges.ends, edge)
        if ratio * lower_bound(panel, end, lane) >= high * scale or (edge >= first and end == likeliest):
            continue
        if low < 0:
            low, high = _refined(geometry, source, target, doubts, lane)
            low = max(low, 0.0)
        doubts.checks[0] += 1
        end_low, end_high = _refined(geometry, end, target, doubts, lane)
        if ratio * end_high >= low and ratio * end_low < high and low < high:
            prefetch_row(points.rows, points.row_of[source])
            low = high = exact_distance(points, source, target)
            doubts.checks[0] += 1
        if ratio * end_high >= low and ratio * end_low < high:
            prefetch_row(points.rows, points.row_of[end])
            end_high = exact_distance(points, end, target)
            doubts.checks[0] += 1
        if ratio * end_high < low:
            return True
    return False
