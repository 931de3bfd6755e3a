"""A panel: for many nodes, bounds on their squared distances to a block of 64 targets, one target in each lane.

In the panel's units, `(bounds[v] - slack[v]) * narrowing <= d(v, t)^2 < bounds[v] + grain`; the upper bound does not
hold where `bounds[v]` stands at the ceiling. The sweep reads panel rows at random, so the narrowest type that the
data allows is the fastest. uint8 and uint16 panels come from the int8 codes. A float32 panel comes from the rows
themselves, for data that the codes are too coarse for.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from navindex.builders.geometry import Geometry
from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP
from navindex.codes.probes import (
    FLOAT32_SLACK,
    Probes,
    estimate,
    lane_product,
    multiply_tile,
    pack,
    probe_row,
    tile_products,
)
from navindex.codes.small_probes import SmallProbes, multiply_small_tile
from navindex.codes.small_targets import ANCHOR, shrink_targets
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Contiguous, Float32Array, Float32Matrix, Float64Array, Int32Array
from navindex.kernels.bits import float_to_bits
from navindex.kernels.compiler.jit import Use, by_types, inline, kernel_for
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.saturating import add_to_limit, scale_down, subtract_to_zero
from navindex.kernels.small_tile import HAS_SMALL_TILE, SHORT_STRETCH
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import (
    F32x16,
    F32x32,
    I32x16,
    choose_below,
    convert,
    less,
    load,
    load_64,
    minimum,
    multiply_add,
    peek,
    poke,
    prefetch,
    splat,
    store,
    transpose_16,
)
from navindex.runtime.memory import aligned_zeros
from navindex.spaces.points import Points, prefetch_row

PRECISIONS = ("uint8", "uint16", "float32")
UINT8, UINT16, FLOAT32 = range(3)
NO_SAVINGS = np.empty(0, np.float32)
# Entries of `block`: the panel's units for each unit of squared distance, and the targets' worst norm and error.
SCALE, _TARGET_NORM, _TARGET_ERROR = range(3)
_Strip = F32x32 if INSTRUCTIONS == "avx512" else F32x16  # Two registers: four of these hide the latency of a sum.
_STRIP = _Strip.lanes
_FLOAT_CEILING = 2.0**126  # Half the largest float32 power, so that a bound can still be scaled.
_FLOAT_UNDERFLOW = 1e-30  # More than all that underflow can take from a float32 sum; see docs/bounds.md.
_MAX_FLOAT_UNIT = 2.0**60  # No stored value overflows float32 when multiplied by this.
_MAX_FLOAT_RATIO = 2.0**125  # The inverse of a larger one is subnormal in float32, and may be rounded far up.
_RANGE_SAMPLE = 48  # Nodes that a block is measured against: under a hundredth of a large panel.
_RANGE_ROOM = 1.1  # A sample falls a little short of the largest distance.
_REACH_SHARE = 0.98  # The range is fitted to so many of the nodes, or an outlier would coarsen every bound.
_REACH_SAMPLE = 4096  # Enough norms for that quantile.
_SAVING_SHARE = 0.999  # Leaves room for the rounding of a saving to float32.
_USUAL_ERRORS = 10  # So many fit into the worst case, in some hundred dimensions.
_FAR_MARGINS = 4  # From so many margins away, an edge to the target itself is sure to cover it.
_NEGLIGIBLE_RATIO = 1.001  # A ratio below this goes into the slack, which saves a product and its rounding.


_ForEachRow = Annotated[np.ndarray, Contiguous(1, PRECISIONS)]


class Panel(NamedTuple):
    bounds: Annotated[np.ndarray, Contiguous(2, PRECISIONS)]  # (rows, 64)
    slack: _ForEachRow
    margins: _ForEachRow  # The part of the slack that counts between a source and the ends of its own edges
    savings: Float32Array  # For each node, from `edge_savings`; or empty, and the margins are the slack.
    factor: float  # Narrowing over the geometry's ratio, or 1 if the slack allows for the ratio.
    skips_ties: bool  # Whether close calls on far targets count as misses. See `ties.py`.
    narrowing: float
    grain: float
    ceiling: float
    reach: float  # The norm within which nearly all centred nodes lie. Farther ones may hit the ceiling.
    range_sample: Int32Array  # Nodes that show how large distances get, where that is worth finding out.
    block: Float64Array
    probes: Probes
    small: SmallProbes
    longest_half: float  # Of the codes, if the targets are to be `small`; otherwise 0.
    columns: Float32Matrix  # (dimensions, 64): the targets of a float32 panel
    scaled: Float32Matrix  # (16, dimensions): points in its units

    @classmethod
    def empty(cls, geometry: Geometry, precision: int, rows: int) -> "Panel":
        norms = geometry.codes.stats[:, NORM]
        d = geometry.points.rows.shape[1]
        if geometry.ratio > _MAX_FLOAT_RATIO:
            precision = min(precision, UINT16)
        dtype = PRECISIONS[precision]
        coded = precision != FLOAT32
        width = 0 if coded else (d + 16) // 16 * 16
        narrowing = 1.0 if coded else 1 - 4 * _float_error(d)
        return cls(
            aligned_zeros((rows, BLOCK), dtype),
            aligned_zeros(rows, dtype),
            aligned_zeros(rows, dtype),
            NO_SAVINGS,
            1.0 if coded and geometry.ratio < _NEGLIGIBLE_RATIO else narrowing / geometry.ratio,
            False,
            narrowing,
            float(coded),
            float(np.iinfo(dtype).max) if coded else _FLOAT_CEILING,
            float(np.quantile(norms[:: 1 + len(norms) // _REACH_SAMPLE], _REACH_SHARE)),
            np.linspace(0, len(norms) - 1, _RANGE_SAMPLE if precision == UINT8 else 0).astype(np.int32),
            np.zeros(3),
            Probes.empty(len(geometry.codes.centre)),
            SmallProbes.empty(len(geometry.codes.centre) if coded else 0),
            0.0,
            aligned_zeros((width, BLOCK), np.float32),
            aligned_zeros((16, width), np.float32),
        )


def _float_error(d: int) -> float:
    """Bounds the relative error of a float32 sum of squared differences."""
    return (d + 8) * 2.0**-24


def edge_savings(geometry: Geometry, edges: Edges, sources: np.ndarray) -> np.ndarray:
    """For each of `sources`, at most `|s| + |u| - |s - u|` for each of its ends `u`; infinity for the other nodes.

    A target's rounding moves the bounds of a source and of an end nearly alike. It counts in proportion to their
    distance, where the slack allows for the sum of their norms.
    """
    savings = np.full(len(edges.starts) - 1, np.inf, np.float32)
    _measure_savings(geometry, edges, sources, Probes.empty(len(geometry.codes.centre)), savings)
    return savings


@kernel_for(Use.BUILD)
def _measure_savings(
    geometry: Geometry, edges: Edges, sources: Int32Array, probes: Probes, savings: Float32Array
) -> None:
    codes = geometry.codes
    lane = 0
    for source in sources:
        if edges.starts[source] < edges.starts[source + 1]:
            probe_row(codes, source, probes, lane)
        for edge in range(edges.starts[source], edges.starts[source + 1]):
            upcoming = edges.ends[min(edge + 6, len(edges.ends) - 1)]
            end = edges.ends[edge]
            prefetch_row(codes.values, upcoming)
            prefetch(codes.stats, 4 * upcoming)
            square, error = estimate(codes, end, probes, lane, False)
            saving = (codes.stats[source, NORM] + codes.stats[end, NORM]) * _SAVING_SHARE - np.sqrt(square + error)
            savings[source] = min(savings[source], saving if saving > _FLOAT_UNDERFLOW else 0.0)


@inline
def cover_limits(panel: Panel, source: int) -> Any:
    """An edge surely covers the targets in the lanes where the bound of its end is below this."""
    limits = subtract_to_zero(load_64(panel.bounds, source * BLOCK), peek(panel.margins, source))
    return limits if panel.factor == 1 else scale_down(limits, panel.factor)


@inline
def sure_lanes(panel: Panel, source: int, end: int) -> int:
    """The targets that the edge from `source` to `end` is proved to cover."""
    return less(load_64(panel.bounds, end * BLOCK), cover_limits(panel, source))


@inline
def likely_limits(panel: Panel, source: int) -> Any:
    """As `cover_limits`, for the errors that are usual: a guide, not a bound."""
    # A bound holds its own row's error, so a tie looks like a gain until the source's whole error is taken off.
    margin = peek(panel.margins, source) / (2 if panel.skips_ties else _USUAL_ERRORS) + panel.grain
    limits = subtract_to_zero(load_64(panel.bounds, source * BLOCK), margin)
    return limits if panel.factor == 1 else scale_down(limits, panel.factor)


@inline
def close_call_lanes(panel: Panel, source: int) -> int:
    """The targets on which an edge is tried although it is not likely to cover them."""
    if not panel.skips_ties:
        return -1
    bounds = load_64(panel.bounds, source * BLOCK)
    reach = min(_FAR_MARGINS * (peek(panel.margins, source) + panel.grain), panel.ceiling)
    return ~less(bounds - bounds, subtract_to_zero(bounds, reach))


@inline
def miss_limits(panel: Panel, source: int) -> Any:
    """An edge surely misses the targets in the lanes where the bound of its end, less its slack, is above this."""
    bounds = load_64(panel.bounds, source * BLOCK)
    if panel.factor == 1:
        return bounds
    limits = add_to_limit(scale_down(bounds, panel.factor / panel.narrowing**3), 3 * panel.grain)
    return choose_below(bounds, panel.ceiling, limits, bounds)


@inline
def possible_lanes(bounds: np.ndarray, slack: np.ndarray, end: int, limits: Any) -> int:
    """The targets that an edge to `end` is not proved to miss, from its source's `miss_limits`."""
    return ~less(limits, subtract_to_zero(load_64(bounds, end * BLOCK), peek(slack, end)))


@inline
def end_key(bounds: np.ndarray, end: int, lane: int) -> int:
    """A node under its bound in one lane, so that the least key names the nearest node."""
    bound = peek(bounds, end * BLOCK + lane)
    bits: Any = np.int64(float_to_bits(bound) if isinstance(bound, np.float32) else bound)
    return (bits << 32) | end


@inline
def lower_bound(panel: Panel, node: int, lane: int) -> float:
    return (np.float64(peek(panel.bounds, node * BLOCK + lane)) - np.float64(peek(panel.slack, node))) * panel.narrowing


@inline
def upper_bound(panel: Panel, node: int, lane: int) -> float:
    bound = peek(panel.bounds, node * BLOCK + lane)
    return bound + panel.grain if bound < panel.ceiling else np.inf


@by_types
def aim(panel: Any, geometry: Any, targets: Any) -> Any:
    """Make `targets` the panel's block."""
    return _aim_floats if panel.field("bounds").dtype.name == "float32" else _aim_coded


@by_types
def fill(panel: Any, geometry: Any, nodes: Any, rows: Any) -> Any:
    """Write the bounds of `nodes` to those `rows` of the panel."""
    return _fill_floats if panel.field("bounds").dtype.name == "float32" else _fill_coded


def _aim_coded(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    probes = panel.probes
    norm = 0.0
    error = 0.0
    farthest = 0.0
    for lane in range(len(targets)):
        probe_row(geometry.codes, targets[lane], probes, lane)
        for node in panel.range_sample[lane % 4 :: 4]:
            farthest = max(farthest, estimate(geometry.codes, node, probes, lane, False)[0])
    if HAS_SMALL_TILE and panel.longest_half > 0:
        shrink_targets(geometry.points, geometry.codes, targets, panel.longest_half, probes, panel.small)
        probes = panel.small.probes
    for lane in range(len(targets)):
        norm = max(norm, probes.stats[NORM, lane])
        error = max(error, probes.stats[ERROR, lane])
    pack(probes, len(targets))
    span = (panel.reach + norm) ** 2
    scale = panel.ceiling / max(min(span, _RANGE_ROOM * farthest) if farthest > span / 16 else span, 1e-200)
    panel.block[SCALE] = scale
    panel.block[_TARGET_NORM] = norm
    panel.block[_TARGET_ERROR] = error
    for lane in range(len(targets)):
        probes.lanes[STEP, lane] = -2 * probes.stats[STEP, lane] * np.sqrt(scale)
        probes.lanes[SQUARE, lane] = probes.stats[SQUARE, lane] * scale


def _fill_coded(panel: Panel, geometry: Geometry, nodes: np.ndarray, rows: np.ndarray) -> None:
    codes = geometry.codes
    is_small = HAS_SMALL_TILE and panel.longest_half > 0
    probes = panel.small.probes if is_small else panel.probes
    last = len(nodes) - 1
    scale = panel.block[SCALE]
    target_norm = panel.block[_TARGET_NORM]
    target_error = panel.block[_TARGET_ERROR]
    root = np.sqrt(scale)
    ceiling = splat(F32x16, panel.ceiling)
    allowance = 1 + (panel.ceiling * (geometry.ratio - 1) if panel.factor == 1 else 0.0)  # The 1 rounds the slack up.
    row_stats = codes.stats
    out = panel.bounds
    slack = panel.slack
    top = panel.ceiling
    margins = panel.margins
    savings = panel.savings
    relief = 2 * scale * target_error if len(savings) and panel.factor == 1 else 0.0
    products = probes.products
    biases = probes.biases
    lanes = probes.lanes
    for first in range(0, len(nodes), TILE_ROWS):
        if is_small:
            ahead = multiply_small_tile(codes, nodes, first, SHORT_STRETCH, panel.small)
        else:
            ahead = multiply_tile(codes, nodes, first, probes)
        for line in range(min(TILE_ROWS, len(nodes) - first)):
            prefetch(row_stats, 4 * peek(nodes, min(ahead + line, last)))
            stats = 4 * peek(nodes, first + line)
            row = peek(rows, first + line)
            norm = peek(row_stats, stats + NORM)
            error = 2 * (peek(row_stats, stats + ERROR) * target_norm + norm * target_error)
            error = scale * (error + FLOAT32_SLACK * (norm * norm + target_norm * target_norm))
            poke(slack, row, np.int32(min(2 * error + allowance, top)))
            saved = relief * peek(savings, row) if relief > 0 else 0.0
            poke(margins, row, np.int32(min(max(2 * error - saved, 0.0) + allowance, top)))
            anchored = lane_product(codes, peek(nodes, first + line), panel.probes, ANCHOR) if is_small else 0.0
            square = splat(F32x16, scale * (peek(row_stats, stats + SQUARE) - 2 * anchored) + error)
            step = splat(F32x16, root * peek(row_stats, stats + STEP))
            for lane in range(0, BLOCK, 16):
                squares = square + load(F32x16, lanes, SQUARE * BLOCK + lane)
                bounds = multiply_add(tile_products(products, biases, lanes, line, lane), step, squares)
                store(out, row * BLOCK + lane, convert(I32x16, minimum(bounds, ceiling)))


def _aim_floats(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    unit = min(geometry.codes.unit, _MAX_FLOAT_UNIT)
    panel.block[SCALE] = unit * unit
    panel.probes.packed_lanes[0] = len(targets)
    width = panel.scaled.shape[1]
    for lane in range(0, len(targets), 16):
        for line in range(16):
            _scale_point(geometry.points, targets[min(lane + line, len(targets) - 1)], unit, panel.scaled, line)
        for axis in range(0, width, 16):
            transpose_16(panel.scaled, axis, width, panel.columns, axis * BLOCK + lane, BLOCK)


@inline
def _scale_point(points: Points, point: int, unit: float, scaled: np.ndarray, line: int) -> None:
    row = points.rows[points.row_of[point]]
    out = scaled[line]
    for axis in range(len(row)):
        out[axis] = row[axis] * np.float32(unit)
    out[len(row)] = points.extra[point] * np.float32(unit)


def _fill_floats(panel: Panel, geometry: Geometry, nodes: np.ndarray, rows: np.ndarray) -> None:
    """Four nodes at a time against a strip of lanes, so that a target's value is loaded once for all four."""
    points = geometry.points
    unit = np.sqrt(panel.block[SCALE])
    scaled = panel.scaled
    width = scaled.shape[1]
    last = len(nodes) - 1
    for first in range(0, len(nodes), 4):
        for line in range(4):
            prefetch_row(points.rows, points.row_of[nodes[min(first + line + 4, last)]])
            _scale_point(points, nodes[min(first + line, last)], unit, scaled, line)
        for strip in range(0, panel.probes.packed_lanes[0], _STRIP):
            a = b = c = e = splat(_Strip, 0.0)
            for axis in range(points.rows.shape[1] + 1):
                column = load(_Strip, panel.columns, axis * BLOCK + strip)
                a = _add_square(a, peek(scaled, axis), column)
                b = _add_square(b, peek(scaled, width + axis), column)
                c = _add_square(c, peek(scaled, 2 * width + axis), column)
                e = _add_square(e, peek(scaled, 3 * width + axis), column)
            _store_bounds(panel, rows[first] * BLOCK + strip, a)
            _store_bounds(panel, rows[min(first + 1, last)] * BLOCK + strip, b)
            _store_bounds(panel, rows[min(first + 2, last)] * BLOCK + strip, c)
            _store_bounds(panel, rows[min(first + 3, last)] * BLOCK + strip, e)
    for row in rows[: len(nodes)]:
        panel.slack[row] = panel.margins[row] = 2 * _FLOAT_UNDERFLOW


@inline
def _add_square(sums: Any, value: float, column: Any) -> Any:
    gaps = splat(_Strip, value) - column
    return multiply_add(gaps, gaps, sums)


@inline
def _store_bounds(panel: Panel, offset: int, sums: Any) -> None:
    bounds = multiply_add(sums, splat(_Strip, 1 + (1 - panel.narrowing) / 3), splat(_Strip, _FLOAT_UNDERFLOW))
    store(panel.bounds, offset, minimum(bounds, splat(_Strip, _FLOAT_CEILING)))
