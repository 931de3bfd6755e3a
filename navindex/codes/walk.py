"""The codes that a search walks on: as few cache lines a node as the data allows.

A row is centred, turned onto a random rotation of its leading principal axes, and cut to 4 or 8 bits a coordinate.
A record ends in two float32 numbers, a scale and a bias, such that the row's score for a query is about
`bias + scale * (levels . query)` plus a term of the query alone. As in RaBitQ, the scale is chosen so that the error
is orthogonal to the row, and so is small for queries near it.

Under inner product the queries' usual direction, the lead, is taken out of a query, and the bias is the row's exact
product with it. Each axis of the rest is then divided by a weight and that of a row multiplied by it, which changes no
product and shares the rounding evenly between the two.

The estimate needs no float32 precision, so the lowest byte of each number holds what a worst-case bound needs, in
512ths. The scale's bounds how far the decoded point is from the row's projection, over the root of the bias; UNBOUNDED
stands for any distance. The bias's, doubled, bounds the share of the bias that is not the decoded point's square.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from navindex.codes.int8 import padded, quantise, store_levels, subtract_centre
from navindex.codes.small_probes import Openings, openings_of, small_steps
from navindex.kernels.arrays import Float32Array, Float32Matrix, Float64Array, Float64Matrix, Int32Array, UInt8Matrix
from navindex.kernels.bits import float_to_bits
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.small_tile import HAS_SMALL_TILE, SHORT_STRETCH, small_tile
from navindex.kernels.tile import BLOCK, TILE_ROWS, dot_tile
from navindex.kernels.vector import (
    F64x8,
    I32x8,
    convert,
    load,
    load_first,
    maximum,
    minimum,
    multiply_add,
    nearest_integer,
    splat,
    store,
    total,
)
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.points import prefetch_row

FACTOR_BYTES = 8  # A record's scale and bias.
_NIBBLE_STEP = 0.335  # Of a row's standard deviation: the best uniform 4-bit step for normal values.
# What the axes leave out is partly shared between neighbours, so only this share counts against a row.
LEFT_OUT_WEIGHT = 0.6
LARGEST_FACTOR = 1e30  # Leaves float32 room for the products with a query.
UNBOUNDED = 255
_SHORTEST_COARSE = 192  # Values in a row. Turning a shorter one takes next to no time.
NOT_WEIGHTED = np.empty(0)
_ALL_LINES = tuple(range(TILE_ROWS))
_STEP, MOVED, WHOLE_SQUARE, ALONG_LEAD = range(4)  # Columns of `Projector.facts`.


class WalkCodes(NamedTuple):
    records: UInt8Matrix  # (nodes, whole cache lines)
    projection: Int32Array  # 8-bit axes packed for dot_tile, 64 at a time; empty to keep the coordinates
    axis_steps: Float64Array  # (coordinates,), padded
    axis_biases: Int32Array  # Padded.
    centre: Float32Array  # (d,)
    unit: float
    coordinates: int
    bits: int  # 4 or 8; 32 means that no such code serves the data, and there are no records
    shrink: float  # This times a projected length is at most the true one; 0 if the records hold no bounds.
    lead: Float64Array = NOT_WEIGHTED  # (d,), of length 1 or 0; only under inner product
    weights: Float64Array = NOT_WEIGHTED  # (d,)


class Projector(NamedTuple):
    """Room to turn up to six vectors, one in each line. Together they share one pass over the axes."""

    centred: Float64Array
    unsigned: UInt8Matrix  # (lines, padded d)
    products: Int32Array
    projected: Float64Matrix  # (lines, padded coordinates), in units
    # (lines, 4), in units: the step of its rounding, how far that moved it, its whole square, its part along the lead
    facts: Float64Matrix
    openings: Openings  # Of the axes, if `small_tile` multiplies by them.

    @classmethod
    def empty(cls, codes: WalkCodes) -> "Projector":
        width = padded(len(codes.centre))
        return cls(
            aligned_zeros(width, np.float64),
            aligned_zeros((TILE_ROWS, width), np.uint8),
            aligned_zeros(TILE_ROWS * BLOCK, np.int32),
            aligned_zeros((TILE_ROWS, padded(codes.coordinates)), np.float64),
            np.zeros((TILE_ROWS, 4)),
            openings_of(codes.projection),
        )


def record_lines(coordinates: int, bits: int) -> int:
    return -(-(-(-coordinates * bits // 8) + FACTOR_BYTES) // CACHE_LINE)


def codebook(centre: np.ndarray, unit: float, bits: int, axes: np.ndarray | None) -> WalkCodes:
    """Codes with no records yet. `axes` is (coordinates, d), or None to keep the coordinates as they are."""
    d = len(centre)
    coordinates = d if axes is None else len(axes)
    levels = np.zeros((0 if axes is None else padded(coordinates), padded(d)), np.int8)
    steps = np.zeros(len(levels))
    if axes is not None:
        # Beside the error of 4-bit codes, that of coarse axes is nothing, and they multiply twice as fast with AVX2.
        is_coarse = bits == 4 and d >= _SHORTEST_COARSE
        wide = np.pad(axes, [(0, 0), (0, padded(d) - d)])
        steps[:coordinates] = small_steps(wide) if is_coarse else np.abs(axes).max(axis=1) / 127
        levels[:coordinates, :d] = np.rint(axes / steps[:coordinates, None])
    packed = aligned_zeros(levels.size // 4, np.int32)
    packed[:] = levels.view(np.int32).reshape(-1, BLOCK, padded(d) // 4).transpose(0, 2, 1).ravel()
    records = np.zeros((0, 0 if bits == 32 else CACHE_LINE * record_lines(coordinates, bits)), np.uint8)
    rounded = levels * steps[:, None]
    stretch = 1.0 if axes is None else math.sqrt(np.linalg.eigvalsh(rounded @ rounded.T).max(initial=1.0))
    biases = 128 * levels.sum(axis=1, dtype=np.int32)
    shrink = math.floor(9999 / stretch) / 10_000
    return WalkCodes(records, packed, steps, biases, centre, unit, coordinates, bits, shrink)


def encode_rows(
    codes: WalkCodes, rows: np.ndarray, row_of: np.ndarray, lifts: np.ndarray, by_product: bool, threads: int
) -> WalkCodes:
    """`codes` with a record for each of `rows[row_of]`. `lifts` are added to their squared distances."""
    codes = codes._replace(records=aligned_zeros((len(row_of), codes.records.shape[1]), np.uint8))
    projector = PerThread(lambda: Projector.empty(codes))

    def encode(span: tuple[int, int]) -> None:
        _encode(codes, rows, row_of, lifts, by_product, *span, projector.value)

    thread_map(encode, spans(len(row_of) if codes.bits < 32 else 0, 2048), threads)
    return codes


@inline
def _weigh(codes: WalkCodes, is_row: bool, vector: np.ndarray) -> tuple[float, float]:
    """Apply the weights in place. Returns the vector's part along the lead, and its square, as they were."""
    lead = codes.lead
    weights = codes.weights
    alongs = squares = splat(F64x8, 0.0)
    for axis in range(0, len(lead), 8):
        values = load(F64x8, vector, axis)
        alongs = multiply_add(values, load_first(F64x8, lead, axis, min(len(lead) - axis, 8)), alongs)
        squares = multiply_add(values, values, squares)
    along = total(alongs)
    if is_row:
        for axis in range(len(lead)):
            vector[axis] *= weights[axis]
    else:
        for axis in range(len(lead)):
            vector[axis] = (vector[axis] - along * lead[axis]) / weights[axis]
    return along, total(squares)


@inline
def _multiply(codes: WalkCodes, lines: Any, axis: int, projector: Projector) -> Any:
    """The products of `lines` with 64 axes. Returns a mask that is set if those still hold the axes' biases."""
    unsigned = projector.unsigned
    offset = axis * unsigned.shape[1] // 4
    if HAS_SMALL_TILE and len(projector.openings):
        openings = projector.openings[offset // (BLOCK * SHORT_STRETCH) :]
        small_tile(unsigned, lines, lines, codes.projection, offset, BLOCK, projector.products, openings, SHORT_STRETCH)
        return splat(I32x8, 0)
    dot_tile(unsigned, lines, lines, codes.projection, offset, BLOCK, projector.products)
    return splat(I32x8, -1)


@subroutine
def project(codes: WalkCodes, rows: np.ndarray, first: int, count: int, centred: bool, projector: Projector) -> None:
    """Turn up to six rows, from `first` on."""
    levels = projector.centred
    unsigned = projector.unsigned
    projected = projector.projected
    products = projector.products
    for line in range(count):
        subtract_centre(rows, first + line, codes.centre, 1.0 if centred else 0.0, levels)
        along, unweighted_square = _weigh(codes, centred, levels)
        step, square, _, error = quantise(levels, False)
        square = unweighted_square if len(codes.lead) else square
        facts = projector.facts[line]
        facts[ALONG_LEAD] = along * codes.unit
        facts[_STEP] = step * codes.unit
        facts[MOVED] = error * codes.unit
        facts[WHOLE_SQUARE] = square * codes.unit**2
        if len(codes.projection):
            store_levels(levels, 128, unsigned, line * len(levels))
        else:
            for axis in range(len(levels)):
                projected[line, axis] = levels[axis] * (step * codes.unit)
    for axis in range(0, len(codes.axis_steps), BLOCK):
        bias = _multiply(codes, (0,), axis, projector) if count == 1 else _multiply(codes, _ALL_LINES, axis, projector)
        for line in range(count):
            for lane in range(0, BLOCK, 8):
                sums = load(I32x8, products, line * BLOCK + lane) - (load(I32x8, codes.axis_biases, axis + lane) & bias)
                steps = load(F64x8, codes.axis_steps, axis + lane) * splat(F64x8, projector.facts[line, _STEP])
                store(projected, line * projected.shape[1] + axis + lane, convert(F64x8, sums) * steps)


@kernel_for(Use.BUILD)
def _encode(
    codes: WalkCodes,
    rows: Float32Matrix,
    row_of: Int32Array,
    lifts: Float32Array,
    by_product: bool,
    start: int,
    stop: int,
    projector: Projector,
) -> None:
    values = projector.projected[0]
    width = codes.records.shape[1]
    middle = 7.5 if codes.bits == 4 else 127.5
    for node in range(start, stop):
        prefetch_row(rows, row_of[min(node + 1, stop - 1)])
        project(codes, rows, row_of[node], 1, True, projector)
        whole_square = projector.facts[0, WHOLE_SQUARE]
        moved = projector.facts[0, MOVED]
        squares = products = level_squares = splat(F64x8, 0.0)
        for axis in range(0, len(values), 8):
            squares = multiply_add(load(F64x8, values, axis), load(F64x8, values, axis), squares)
        square = total(squares)
        deviation = np.sqrt(square / codes.coordinates)
        step = max(deviation * (_NIBBLE_STEP if codes.bits == 4 else 4.5 / 127), 1e-300)
        for axis in range(0, len(values), 8):
            value = load(F64x8, values, axis)
            level = nearest_integer(multiply_add(value, splat(F64x8, 1 / step), splat(F64x8, middle)))
            level = minimum(maximum(level, splat(F64x8, 0.0)), splat(F64x8, 2 * middle))
            products = multiply_add(level - splat(F64x8, middle), value, products)
            level_squares = multiply_add(level - splat(F64x8, middle), level - splat(F64x8, middle), level_squares)
            store(values, axis, level)
        record = codes.records[node]
        for byte in range(width):
            record[byte] = 0
        for axis in range(codes.coordinates):
            if codes.bits == 4:
                byte, shift = _nibble_place(axis, width)
                record[byte] |= np.int32(values[axis]) << shift
            else:
                record[axis] = np.int32(values[axis])
        for axis in range(codes.coordinates, len(values)):
            values[axis] = 0.0
        bias = square + LEFT_OUT_WEIGHT * (whole_square - square) + lifts[node] * codes.unit**2
        if by_product:
            bias = max(-2 * projector.facts[0, ALONG_LEAD], -LARGEST_FACTOR)
        scale = -2 * square / total(products) if square > 0 else 0.0
        padding = (len(values) - codes.coordinates) * (np.rint(middle) - middle) ** 2
        decoded_square = (scale / 2) ** 2 * (total(level_squares) - padding)
        # The error is orthogonal to the projection.
        error = np.sqrt(max(decoded_square - square, 0.0)) + moved
        is_bounded = min(bias, -scale) > 1 / LARGEST_FACTOR and max(bias, -scale) < LARGEST_FACTOR
        scale_bits = float_to_bits(max(scale, -LARGEST_FACTOR))
        bias_bits = float_to_bits(min(bias, LARGEST_FACTOR))
        for byte in range(4):
            record[width - FACTOR_BYTES + byte] = scale_bits >> (8 * byte)
            record[width - FACTOR_BYTES // 2 + byte] = bias_bits >> (8 * byte)
        record[width - FACTOR_BYTES] = UNBOUNDED
        if is_bounded and not by_product and decoded_square > bias / 128:
            record[width - FACTOR_BYTES] = int(min(512 * error / np.sqrt(bias) + 1.1, UNBOUNDED))
            record[width - FACTOR_BYTES // 2] = int(max(256 * (1 - decoded_square / bias) + 1, 0))


@inline
def _nibble_place(axis: int, width: int) -> tuple[int, int]:
    """The first coordinates are the low nibbles of a record's bytes, and the rest the high ones."""
    room = width - FACTOR_BYTES
    return (axis, 0) if axis < room else (axis - room, 4)
