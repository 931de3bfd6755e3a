"""A panel: a table of bounds on the squared distances from many nodes to one block of 64 targets.

Each node has a row, and each target a column, which is one SIMD *lane*. A set of targets is a 64-bit mask of lanes. So
one vector comparison of two rows tests an edge against the whole block.

With distances scaled by `block_stats[SCALE]`, the entry for node v and target t satisfies

    (bounds[v] - widths[v]) * lower_factor  <=  d(v, t)^2  <  bounds[v] + resolution

except that an entry at the ceiling gives no upper bound. docs/internals/bounds.md derives this.

The sweep reads rows at random, so the narrowest type that the data allows is the fastest. A build starts with uint8,
at one cache line a row, and widens the type when close calls cost more than that would. uint8 and uint16 panels are
computed from the int8 codes; the first is 1.4 times as fast on SIFT descriptors. The hidden states of language
models need uint16 (1.85 times as fast as float32). A float32 panel is computed from the rows themselves. Tight clusters
need it, because the codes cannot tell their rows apart (over 3.5 times as fast).
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.geometry import Geometry
from navindex.codes.coarse_queries import CoarseQueryCodes, multiply_small_tile
from navindex.codes.coarse_targets import MEAN_LANE, coarsen_targets
from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP
from navindex.codes.query_codes import (
    FLOAT32_ERROR,
    QueryCodes,
    copy_into_lane,
    estimate,
    lane_product,
    multiply_tile,
    pack,
    tile_products,
)
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Contiguous, Float32Array, Float32Matrix, Float64Array, Int32Array
from navindex.kernels.bits import float_to_bits
from navindex.kernels.compiler.jit import Use, by_types, inline, kernel_for
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.saturating import saturating_add, saturating_subtract, scale_down
from navindex.kernels.small_tile import HAS_SMALL_TILE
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

PANEL_DTYPES = ("uint8", "uint16", "float32")
UINT8, UINT16, FLOAT32 = range(3)  # The types of panel, from narrow to wide.
NO_DISCOUNTS = np.empty(0, np.float32)
# Entries of `block_stats`: the panel's units for each unit of squared distance; the targets' largest norm and error.
SCALE, _TARGET_NORM, _TARGET_ERROR = range(3)
_Strip = F32x32 if INSTRUCTIONS == "avx512" else F32x16  # Two registers. Four such sums hide the latency of one.
_STRIP_LANES = _Strip.lanes

# The bounds rest on these numbers, and docs/internals/bounds.md derives them.
_FLOAT_CEILING = 2.0**126  # Half the largest power of two in float32, so that a bound can still be scaled.
_FLOAT_UNDERFLOW = 1e-30  # More than all that underflow can take from a float32 sum.
_MAX_FLOAT_UNIT = 2.0**60  # No stored value overflows float32 when multiplied by this.
_MAX_FLOAT_RATIO = 2.0**125  # The inverse of a larger cover factor is subnormal in float32, and may be rounded far up.
_DISCOUNT_SHARE = 0.999  # Leaves room for rounding a discount to float32.
_NEGLIGIBLE_RATIO = 1.001  # A smaller cover factor is added to the widths, which saves a product and its rounding.

_ForEachRow = Annotated[np.ndarray, Contiguous(1, PANEL_DTYPES)]


class Panel(NamedTuple):
    """Call `set_targets`, then `fill_rows`, and then compare rows with the functions below."""

    bounds: Annotated[np.ndarray, Contiguous(2, PANEL_DTYPES)]  # (rows, 64)
    widths: _ForEachRow  # How far below a row's entries the true distances may lie.
    source_margins: _ForEachRow  # How far below a source's entry a neighbour's must lie: the width less the discount.
    discounts: Float32Array  # For each node, from `edge_discounts`; or empty.
    limit_factor: float  # `lower_factor` over the cover factor, or 1 if the widths include the cover factor.
    skips_ties: bool  # Whether close calls on far targets count as uncovered. See `ties.py`.
    lower_factor: float  # Allows for the relative error of a float32 panel; otherwise 1.
    resolution: float  # 1 for whole numbers, which are rounded down, and 0 for float32.
    ceiling: float  # The largest entry.
    range_norm: float  # Nearly all centred nodes are shorter than this. Longer ones may hit the ceiling.
    range_sample: Int32Array  # Nodes that show how large the distances get. Only a uint8 panel measures that.
    block_stats: Float64Array
    query_codes: QueryCodes  # The targets' int8 codes.
    coarse: CoarseQueryCodes  # The targets rounded to fewer levels; see `with_coarse_targets`.
    longest_half: float  # Of the nodes' codes, if the targets are coarse; otherwise 0.
    float_targets: Float32Matrix  # (dimensions, 64): the targets of a float32 panel
    float_buffer: Float32Matrix  # (16, dimensions): points in the units of a float32 panel

    @classmethod
    def empty(cls, geometry: Geometry, panel_type: int, rows: int) -> "Panel":
        norms = geometry.codes.stats[:, NORM]
        d = geometry.points.rows.shape[1]
        if geometry.cover_factor > _MAX_FLOAT_RATIO:
            panel_type = min(panel_type, UINT16)
        dtype = PANEL_DTYPES[panel_type]
        is_from_codes = panel_type != FLOAT32
        width = 0 if is_from_codes else (d + 16) // 16 * 16
        lower_factor = 1.0 if is_from_codes else 1 - 4 * _float_error(d)
        return cls(
            aligned_zeros((rows, BLOCK), dtype),
            aligned_zeros(rows, dtype),
            aligned_zeros(rows, dtype),
            NO_DISCOUNTS,
            1.0
            if is_from_codes and geometry.cover_factor < _NEGLIGIBLE_RATIO
            else lower_factor / geometry.cover_factor,
            False,
            lower_factor,
            float(is_from_codes),
            float(np.iinfo(dtype).max) if is_from_codes else _FLOAT_CEILING,
            float(np.quantile(norms[:: 1 + len(norms) // config.RANGE_NORM_SAMPLE], config.RANGE_NORM_QUANTILE)),
            np.linspace(0, len(norms) - 1, config.RANGE_DISTANCE_SAMPLE if panel_type == UINT8 else 0).astype(np.int32),
            np.zeros(3),
            QueryCodes.empty(len(geometry.codes.centre)),
            CoarseQueryCodes.empty(0),
            0.0,
            aligned_zeros((width, BLOCK), np.float32),
            aligned_zeros((16, width), np.float32),
        )

    def with_coarse_targets(self, longest_half: float) -> "Panel":
        """The same panel, but it rounds its targets to fewer levels, which AVX2 multiplies faster."""
        return self._replace(coarse=CoarseQueryCodes.empty(len(self.query_codes.buffer)), longest_half=longest_half)


def _float_error(d: int) -> float:
    """A bound on the relative error of a float32 sum of squared differences."""
    return (d + 8) * 2.0**-24


def edge_discounts(geometry: Geometry, edges: Edges, sources: np.ndarray) -> np.ndarray:
    """For each of `sources`, a lower bound on `|s| + |u| - |s - u|` over its neighbours u. Other nodes get infinity.

    A target's rounding moves the entries of a source and of a close neighbour nearly alike. Its effect on their
    difference grows with |s - u|, where the widths allow for |s| + |u|. Taking the discount off leaves fewer close
    calls. Embeddings need this, since their edges are short beside their norms.
    """
    discounts = np.full(len(edges.starts) - 1, np.inf, np.float32)
    _measure_discounts(geometry, edges, sources, QueryCodes.empty(len(geometry.codes.centre)), discounts)
    return discounts


@kernel_for(Use.BUILD)
def _measure_discounts(
    geometry: Geometry, edges: Edges, sources: Int32Array, query_codes: QueryCodes, discounts: Float32Array
) -> None:
    codes = geometry.codes
    lane = 0
    for source in sources:
        if edges.starts[source] < edges.starts[source + 1]:
            copy_into_lane(codes, source, query_codes, lane)
        for edge in range(edges.starts[source], edges.starts[source + 1]):
            upcoming = edges.ends[min(edge + 6, len(edges.ends) - 1)]
            neighbor = edges.ends[edge]
            prefetch_row(codes.values, upcoming)
            prefetch(codes.stats, 4 * upcoming)
            square, error = estimate(codes, neighbor, query_codes, lane, False)
            norms = codes.stats[source, NORM] + codes.stats[neighbor, NORM]
            discount = norms * _DISCOUNT_SHARE - np.sqrt(square + error)
            discounts[source] = min(discounts[source], discount if discount > _FLOAT_UNDERFLOW else 0.0)


@inline
def cover_limits(panel: Panel, source: int) -> Any:
    """A row of limits. An edge from `source` surely covers a target if its neighbour's entry is below the limit."""
    limits = saturating_subtract(load_64(panel.bounds, source * BLOCK), peek(panel.source_margins, source))
    return limits if panel.limit_factor == 1 else scale_down(limits, panel.limit_factor)


@inline
def covered_lanes(panel: Panel, source: int, neighbor: int) -> int:
    """The mask of the targets that the edge from `source` to `neighbor` is proved to cover."""
    return less(load_64(panel.bounds, neighbor * BLOCK), cover_limits(panel, source))


@inline
def likely_limits(panel: Panel, source: int) -> Any:
    """Like `cover_limits`, but for the usual error and not the worst. This is a guide, and proves nothing."""
    # An entry includes its own row's error, so a tie looks like a gain until the source's whole error is taken off.
    divisor = 2 if panel.skips_ties else config.WORST_TO_USUAL_ERROR
    margin = peek(panel.source_margins, source) / divisor + panel.resolution
    limits = saturating_subtract(load_64(panel.bounds, source * BLOCK), margin)
    return limits if panel.limit_factor == 1 else scale_down(limits, panel.limit_factor)


@inline
def close_call_lanes(panel: Panel, source: int) -> int:
    """Mask the targets on which even an unlikely edge is rechecked: all, or the near ones if ties are skipped."""
    if not panel.skips_ties:
        return -1
    bounds = load_64(panel.bounds, source * BLOCK)
    far = min(config.FAR_TARGET_ERRORS * (peek(panel.source_margins, source) + panel.resolution), panel.ceiling)
    return ~less(bounds - bounds, saturating_subtract(bounds, far))


@inline
def miss_limits(panel: Panel, source: int) -> Any:
    """A row of limits. An edge surely misses a target if its neighbour's entry, less its width, is above the limit."""
    bounds = load_64(panel.bounds, source * BLOCK)
    if panel.limit_factor == 1:
        return bounds
    limits = saturating_add(scale_down(bounds, panel.limit_factor / panel.lower_factor**3), 3 * panel.resolution)
    return choose_below(bounds, panel.ceiling, limits, bounds)


@inline
def possible_lanes(bounds: np.ndarray, widths: np.ndarray, neighbor: int, limits: Any) -> int:
    """The mask of the targets that an edge to `neighbor` is not proved to miss, given the source's `miss_limits`."""
    return ~less(limits, saturating_subtract(load_64(bounds, neighbor * BLOCK), peek(widths, neighbor)))


@inline
def neighbor_key(bounds: np.ndarray, neighbor: int, lane: int) -> int:
    """Pack a node's entry in one lane above its number, so that the smallest key names the nearest node."""
    bound = peek(bounds, neighbor * BLOCK + lane)
    bits: Any = np.int64(float_to_bits(bound) if isinstance(bound, np.float32) else bound)
    return (bits << 32) | neighbor


@inline
def lower_bound(panel: Panel, node: int, lane: int) -> float:
    entry = np.float64(peek(panel.bounds, node * BLOCK + lane))
    return (entry - np.float64(peek(panel.widths, node))) * panel.lower_factor


@inline
def upper_bound(panel: Panel, node: int, lane: int) -> float:
    bound = peek(panel.bounds, node * BLOCK + lane)
    return bound + panel.resolution if bound < panel.ceiling else np.inf


@by_types
def set_targets(panel: Any, geometry: Any, targets: Any) -> Any:
    """Make up to 64 `targets` the panel's block. The rows must then be filled again."""
    return _set_float_targets if panel.field("bounds").dtype.name == "float32" else _set_coded_targets


@by_types
def fill_rows(panel: Any, geometry: Any, nodes: Any, rows: Any) -> Any:
    """Compute the entries of each of `nodes`, and write them to the matching one of the panel's `rows`."""
    return _fill_from_floats if panel.field("bounds").dtype.name == "float32" else _fill_from_codes


def _set_coded_targets(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    query_codes = panel.query_codes
    norm = 0.0
    error = 0.0
    farthest = 0.0
    for lane in range(len(targets)):
        copy_into_lane(geometry.codes, targets[lane], query_codes, lane)
        for node in panel.range_sample[lane % 4 :: 4]:
            farthest = max(farthest, estimate(geometry.codes, node, query_codes, lane, False)[0])
    if HAS_SMALL_TILE and panel.longest_half > 0:
        coarsen_targets(geometry.points, geometry.codes, targets, panel.longest_half, query_codes, panel.coarse)
        query_codes = panel.coarse.query_codes
    for lane in range(len(targets)):
        norm = max(norm, query_codes.stats[NORM, lane])
        error = max(error, query_codes.stats[ERROR, lane])
    pack(query_codes, len(targets))
    # Fit the scale to the largest distance that the norms allow, or to the sampled one if that is not far smaller.
    span = (panel.range_norm + norm) ** 2
    scale = panel.ceiling / max(min(span, config.RANGE_HEADROOM * farthest) if farthest > span / 16 else span, 1e-200)
    panel.block_stats[SCALE] = scale
    panel.block_stats[_TARGET_NORM] = norm
    panel.block_stats[_TARGET_ERROR] = error
    for lane in range(len(targets)):
        query_codes.lanes[STEP, lane] = -2 * query_codes.stats[STEP, lane] * np.sqrt(scale)
        query_codes.lanes[SQUARE, lane] = query_codes.stats[SQUARE, lane] * scale


def _fill_from_codes(panel: Panel, geometry: Geometry, nodes: np.ndarray, rows: np.ndarray) -> None:
    codes = geometry.codes
    is_coarse = HAS_SMALL_TILE and panel.longest_half > 0
    query_codes = panel.coarse.query_codes if is_coarse else panel.query_codes
    last = len(nodes) - 1
    scale = panel.block_stats[SCALE]
    target_norm = panel.block_stats[_TARGET_NORM]
    target_error = panel.block_stats[_TARGET_ERROR]
    root = np.sqrt(scale)
    ceiling = splat(F32x16, panel.ceiling)
    # The 1 rounds a width up. The rest stands for a cover factor that the limits leave out.
    allowance = 1 + (panel.ceiling * (geometry.cover_factor - 1) if panel.limit_factor == 1 else 0.0)
    row_stats = codes.stats
    out = panel.bounds
    widths = panel.widths
    max_width = panel.ceiling
    source_margins = panel.source_margins
    discounts = panel.discounts
    discount_weight = 2 * scale * target_error if len(discounts) and panel.limit_factor == 1 else 0.0
    products = query_codes.products
    biases = query_codes.biases
    lanes = query_codes.lanes
    for first in range(0, len(nodes), TILE_ROWS):
        if is_coarse:
            ahead = multiply_small_tile(codes, nodes, first, panel.coarse)
        else:
            ahead = multiply_tile(codes, nodes, first, query_codes)
        for line in range(min(TILE_ROWS, len(nodes) - first)):
            prefetch(row_stats, 4 * peek(nodes, min(ahead + line, last)))
            stats = 4 * peek(nodes, first + line)
            row = peek(rows, first + line)
            norm = peek(row_stats, stats + NORM)
            error = 2 * (peek(row_stats, stats + ERROR) * target_norm + norm * target_error)
            error = scale * (error + FLOAT32_ERROR * (norm * norm + target_norm * target_norm))
            poke(widths, row, np.int32(min(2 * error + allowance, max_width)))
            discount = discount_weight * peek(discounts, row) if discount_weight > 0 else 0.0
            poke(source_margins, row, np.int32(min(max(2 * error - discount, 0.0) + allowance, max_width)))
            mean_product = (
                lane_product(codes, peek(nodes, first + line), panel.query_codes, MEAN_LANE) if is_coarse else 0.0
            )
            square = splat(F32x16, scale * (peek(row_stats, stats + SQUARE) - 2 * mean_product) + error)
            step = splat(F32x16, root * peek(row_stats, stats + STEP))
            for lane in range(0, BLOCK, 16):
                squares = square + load(F32x16, lanes, SQUARE * BLOCK + lane)
                bounds = multiply_add(tile_products(products, biases, lanes, line, lane), step, squares)
                store(out, row * BLOCK + lane, convert(I32x16, minimum(bounds, ceiling)))


def _set_float_targets(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    unit = min(geometry.codes.unit, _MAX_FLOAT_UNIT)
    panel.block_stats[SCALE] = unit * unit
    panel.query_codes.packed_lanes[0] = len(targets)
    width = panel.float_buffer.shape[1]
    for lane in range(0, len(targets), 16):
        for line in range(16):
            _scale_point(geometry.points, targets[min(lane + line, len(targets) - 1)], unit, panel.float_buffer, line)
        for axis in range(0, width, 16):
            transpose_16(panel.float_buffer, axis, width, panel.float_targets, axis * BLOCK + lane, BLOCK)


@inline
def _scale_point(points: Points, point: int, unit: float, scaled: np.ndarray, line: int) -> None:
    row = points.rows[points.row_of[point]]
    out = scaled[line]
    for axis in range(len(row)):
        out[axis] = row[axis] * np.float32(unit)
    out[len(row)] = points.extra[point] * np.float32(unit)


def _fill_from_floats(panel: Panel, geometry: Geometry, nodes: np.ndarray, rows: np.ndarray) -> None:
    """Take four nodes at a time against a strip of lanes, so that a target's value is loaded once for all four."""
    points = geometry.points
    unit = np.sqrt(panel.block_stats[SCALE])
    scaled = panel.float_buffer
    width = scaled.shape[1]
    last = len(nodes) - 1
    for first in range(0, len(nodes), 4):
        for line in range(4):
            prefetch_row(points.rows, points.row_of[nodes[min(first + line + 4, last)]])
            _scale_point(points, nodes[min(first + line, last)], unit, scaled, line)
        for strip in range(0, panel.query_codes.packed_lanes[0], _STRIP_LANES):
            a = b = c = e = splat(_Strip, 0.0)
            for axis in range(points.rows.shape[1] + 1):
                column = load(_Strip, panel.float_targets, axis * BLOCK + strip)
                a = _add_square(a, peek(scaled, axis), column)
                b = _add_square(b, peek(scaled, width + axis), column)
                c = _add_square(c, peek(scaled, 2 * width + axis), column)
                e = _add_square(e, peek(scaled, 3 * width + axis), column)
            _store_bounds(panel, rows[first] * BLOCK + strip, a)
            _store_bounds(panel, rows[min(first + 1, last)] * BLOCK + strip, b)
            _store_bounds(panel, rows[min(first + 2, last)] * BLOCK + strip, c)
            _store_bounds(panel, rows[min(first + 3, last)] * BLOCK + strip, e)
    for row in rows[: len(nodes)]:
        panel.widths[row] = panel.source_margins[row] = 2 * _FLOAT_UNDERFLOW


@inline
def _add_square(sums: Any, value: float, column: Any) -> Any:
    gaps = splat(_Strip, value) - column
    return multiply_add(gaps, gaps, sums)


@inline
def _store_bounds(panel: Panel, offset: int, sums: Any) -> None:
    bounds = multiply_add(sums, splat(_Strip, 1 + (1 - panel.lower_factor) / 3), splat(_Strip, _FLOAT_UNDERFLOW))
    store(panel.bounds, offset, minimum(bounds, splat(_Strip, _FLOAT_CEILING)))
