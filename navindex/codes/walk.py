"""The compact codes on which a beam search estimates its scores: as few cache lines for each node as the data allows.

`tuning/code_choice.py` picks their size. With `bits == 32` there are no codes, and a walk reads the rows instead.

A row is centred, projected onto a random rotation of the leading principal axes, and quantised to 4 or 8 bits for each
coordinate. A node's *record* holds those integer *levels* and then two float32 numbers, a scale and a bias. The row's
score for a query is about `bias + scale * (levels . query)`, plus a term of the query alone. As in RaBitQ, the scale is
chosen so that the quantisation error is orthogonal to the row, which makes it small for queries near the row. For long
rows with 4-bit codes the axes are *coarse*, so that AVX2 projects a query with `small_tile`. A search of long rows is
then up to 1.07 times as fast.

Under inner product, the queries' mean direction is taken out of a query, and the bias is the row's exact product with
that direction. Each axis of the rest of the query is then divided by a weight, and that of a row multiplied by it. This
changes no product, and shares the quantisation error evenly between the two.

An estimate does not need all of float32's precision, so the lowest byte of each of the two numbers holds what a
worst-case bound needs. docs/internals/bounds.md derives that bound.

- The scale's byte bounds the distance from the decoded point to the row's projection, in 512ths of the root of the
  bias. UNBOUNDED stands for any distance.
- The bias's byte bounds the share of the bias that is not the decoded point's squared length, in 256ths.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from navindex.codes.coarse_queries import InitialSums, coarse_steps, initial_sums_of
from navindex.codes.int8 import padded, quantise, store_levels, subtract_centre
from navindex.kernels.arrays import Float32Array, Float32Matrix, Float64Array, Float64Matrix, Int32Array, UInt8Matrix
from navindex.kernels.bits import float_to_bits
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.small_tile import HAS_SMALL_TILE, SEGMENT_GROUPS, small_tile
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

# Tuned numbers. The steps are in standard deviations of a row's coordinates.
_STEP_AT_4_BITS = 0.335  # The best uniform step for normal values.
_STEP_AT_8_BITS = 4.5 / 127  # Hardly a value is clipped.
RESIDUAL_WEIGHT = 0.6  # What the projection leaves out is partly shared by neighbours, so only this share of it counts.
_MIN_COARSE_DIMENSION = 192  # Projecting a shorter query takes next to no time.

FACTOR_BYTES = 8  # A record's scale and bias.
LARGEST_FACTOR = 1e30  # Leaves float32 room for the products with a query.
UNBOUNDED = 255
NOT_WEIGHTED = np.empty(0)
_ALL_LANES = tuple(range(TILE_ROWS))

# Columns of `Projector.stats`, all scaled by the codes' unit.
_INT8_STEP = 0  # A vector is quantised to int8 before it is projected: the step,
INT8_ERROR = 1  # and the length of the error.
FULL_SQUARE = 2  # Its squared length before the projection.
ALONG_DIRECTION = 3  # Its product with `WalkCodes.query_direction`.


class WalkCodes(NamedTuple):
    records: UInt8Matrix  # (nodes, whole cache lines)
    projection: Int32Array  # The axes as int8, packed for `dot_tile` 64 at a time; empty to keep the rows' own axes.
    axis_steps: Float64Array  # The quantisation step of each of those axes, padded.
    axis_biases: Int32Array  # 128 times the sum of each axis, which a product with unsigned bytes gains.
    centre: Float32Array  # (d,)
    unit: float  # Scales a typical centred row to about length 1.
    coordinates: int
    bits: int  # 4 or 8; 32 means that no such code serves the data, and there are no records.
    distance_factor: float  # A projected distance times this is at most the true one; 0 if the records hold no bounds.
    query_direction: Float64Array = NOT_WEIGHTED  # (d,), of length 1 or 0; only under inner product.
    axis_weights: Float64Array = NOT_WEIGHTED  # (d,); likewise.


class Projector(NamedTuple):
    """Scratch space to project up to six vectors, one in each lane. They share one pass over the axes."""

    centred: Float64Array
    unsigned: UInt8Matrix  # (lanes, padded d): the vectors as int8, plus 128
    products: Int32Array
    projected: Float64Matrix  # (lanes, padded coordinates), scaled by the codes' unit
    stats: Float64Matrix  # (lanes, 4)
    initial_sums: InitialSums  # What `small_tile` needs to multiply by the axes; empty if it cannot.

    @classmethod
    def empty(cls, codes: WalkCodes) -> "Projector":
        width = padded(len(codes.centre))
        return cls(
            aligned_zeros(width, np.float64),
            aligned_zeros((TILE_ROWS, width), np.uint8),
            aligned_zeros(TILE_ROWS * BLOCK, np.int32),
            aligned_zeros((TILE_ROWS, padded(codes.coordinates)), np.float64),
            np.zeros((TILE_ROWS, 4)),
            initial_sums_of(codes.projection),
        )


def record_lines(coordinates: int, bits: int) -> int:
    """The cache lines that one record takes."""
    return math.ceil((math.ceil(coordinates * bits / 8) + FACTOR_BYTES) / CACHE_LINE)


def codebook(centre: np.ndarray, unit: float, bits: int, axes: np.ndarray | None) -> WalkCodes:
    """Codes with no records yet. `axes` has the shape (coordinates, d), or is None to keep the rows' own axes."""
    d = len(centre)
    coordinates = d if axes is None else len(axes)
    levels = np.zeros((0 if axes is None else padded(coordinates), padded(d)), np.int8)
    steps = np.zeros(len(levels))
    if axes is not None:
        is_coarse = bits == 4 and d >= _MIN_COARSE_DIMENSION
        steps[:coordinates] = coarse_steps(axes) if is_coarse else np.abs(axes).max(axis=1) / 127
        levels[:coordinates, :d] = np.rint(axes / steps[:coordinates, None])
    packed = aligned_zeros(levels.size // 4, np.int32)
    packed[:] = levels.view(np.int32).reshape(-1, BLOCK, padded(d) // 4).transpose(0, 2, 1).ravel()
    records = np.zeros((0, 0 if bits == 32 else CACHE_LINE * record_lines(coordinates, bits)), np.uint8)
    rounded = levels * steps[:, None]
    spectral_norm = 1.0 if axes is None else math.sqrt(np.linalg.eigvalsh(rounded @ rounded.T).max(initial=1.0))
    biases = 128 * levels.sum(axis=1, dtype=np.int32)
    distance_factor = math.floor(9999 / spectral_norm) / 10_000
    return WalkCodes(records, packed, steps, biases, centre, unit, coordinates, bits, distance_factor)


def encode_rows(
    codes: WalkCodes, rows: np.ndarray, row_of: np.ndarray, extra_squares: np.ndarray, is_ip: bool, threads: int
) -> WalkCodes:
    """`codes` with a record for each of `rows[row_of]`. `extra_squares` are added to their squared distances."""
    codes = codes._replace(records=aligned_zeros((len(row_of), codes.records.shape[1]), np.uint8))
    projector = PerThread(lambda: Projector.empty(codes))

    def encode(span: tuple[int, int]) -> None:
        _encode(codes, rows, row_of, extra_squares, is_ip, *span, projector.value)

    thread_map(encode, spans(len(row_of) if codes.bits < 32 else 0, 2048), threads)
    return codes


@subroutine
def project(codes: WalkCodes, rows: np.ndarray, first: int, count: int, centres: bool, projector: Projector) -> None:
    """Project up to six vectors, from `rows[first]` on. It `centres` all vectors but queries under inner product."""
    levels = projector.centred
    unsigned = projector.unsigned
    projected = projector.projected
    products = projector.products
    for lane in range(count):
        subtract_centre(rows, first + lane, codes.centre, 1.0 if centres else 0.0, levels)
        along, unweighted_square = _apply_weights(codes, centres, levels)
        step, square, _, error = quantise(levels, False)
        square = unweighted_square if len(codes.query_direction) else square
        stats = projector.stats[lane]
        stats[ALONG_DIRECTION] = along * codes.unit
        stats[_INT8_STEP] = step * codes.unit
        stats[INT8_ERROR] = error * codes.unit
        stats[FULL_SQUARE] = square * codes.unit**2
        if len(codes.projection):
            store_levels(levels, 128, unsigned, lane * len(levels))
        else:
            for axis in range(len(levels)):
                projected[lane, axis] = levels[axis] * (step * codes.unit)
    for axis in range(0, len(codes.axis_steps), BLOCK):
        if count == 1:
            _multiply(codes, (0,), axis, projector)
        else:
            _multiply(codes, _ALL_LANES, axis, projector)
        for lane in range(count):
            for part in range(0, BLOCK, 8):
                sums = load(I32x8, products, lane * BLOCK + part)
                if not len(projector.initial_sums):
                    sums = sums - load(I32x8, codes.axis_biases, axis + part)
                steps = load(F64x8, codes.axis_steps, axis + part) * splat(F64x8, projector.stats[lane, _INT8_STEP])
                store(projected, lane * projected.shape[1] + axis + part, convert(F64x8, sums) * steps)


@inline
def _multiply(codes: WalkCodes, lanes: Any, axis: int, projector: Projector) -> None:
    """Multiply `lanes` by the 64 axes from `axis` on. Only `dot_tile` leaves `axis_biases` in the products."""
    unsigned = projector.unsigned
    offset = axis * unsigned.shape[1] // 4
    if HAS_SMALL_TILE and len(projector.initial_sums):
        sums = projector.initial_sums[offset // (BLOCK * SEGMENT_GROUPS) :]
        small_tile(unsigned, lanes, lanes, codes.projection, offset, BLOCK, projector.products, sums)
    else:
        dot_tile(unsigned, lanes, lanes, codes.projection, offset, BLOCK, projector.products)


@inline
def _apply_weights(codes: WalkCodes, is_row: bool, vector: np.ndarray) -> tuple[float, float]:
    """Apply any axis weights in place. Returns the vector's product with the queries' direction, and its old square."""
    direction = codes.query_direction
    weights = codes.axis_weights
    products = squares = splat(F64x8, 0.0)
    for axis in range(0, len(direction), 8):
        values = load(F64x8, vector, axis)
        products = multiply_add(values, load_first(F64x8, direction, axis, min(len(direction) - axis, 8)), products)
        squares = multiply_add(values, values, squares)
    along = total(products)
    if is_row:
        for axis in range(len(direction)):
            vector[axis] *= weights[axis]
    else:
        for axis in range(len(direction)):
            vector[axis] = (vector[axis] - along * direction[axis]) / weights[axis]
    return along, total(squares)


@kernel_for(Use.BUILD)
def _encode(
    codes: WalkCodes,
    rows: Float32Matrix,
    row_of: Int32Array,
    extra_squares: Float32Array,
    is_ip: bool,
    start: int,
    stop: int,
    projector: Projector,
) -> None:
    values = projector.projected[0]
    width = codes.records.shape[1]
    middle = 7.5 if codes.bits == 4 else 127.5  # The level that stands for 0.
    for node in range(start, stop):
        prefetch_row(rows, row_of[min(node + 1, stop - 1)])
        project(codes, rows, row_of[node], 1, True, projector)
        squares = products = level_squares = splat(F64x8, 0.0)
        for axis in range(0, len(values), 8):
            squares = multiply_add(load(F64x8, values, axis), load(F64x8, values, axis), squares)
        square = total(squares)
        deviation = np.sqrt(square / codes.coordinates)
        step = max(deviation * (_STEP_AT_4_BITS if codes.bits == 4 else _STEP_AT_8_BITS), 1e-300)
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

        residual = projector.stats[0, FULL_SQUARE] - square
        bias = square + RESIDUAL_WEIGHT * residual + extra_squares[node] * codes.unit**2
        if is_ip:
            bias = max(-2 * projector.stats[0, ALONG_DIRECTION], -LARGEST_FACTOR)
        scale = -2 * square / total(products) if square > 0 else 0.0
        scale_bits = float_to_bits(max(scale, -LARGEST_FACTOR))
        bias_bits = float_to_bits(min(bias, LARGEST_FACTOR))
        for byte in range(4):
            record[width - FACTOR_BYTES + byte] = scale_bits >> (8 * byte)
            record[width - FACTOR_BYTES // 2 + byte] = bias_bits >> (8 * byte)

        # The two bytes for the bound. The error is orthogonal to the projection, so Pythagoras gives its length.
        padding = (len(values) - codes.coordinates) * (np.rint(middle) - middle) ** 2
        decoded_square = (scale / 2) ** 2 * (total(level_squares) - padding)
        error = np.sqrt(max(decoded_square - square, 0.0)) + projector.stats[0, INT8_ERROR]
        is_in_range = min(bias, -scale) > 1 / LARGEST_FACTOR and max(bias, -scale) < LARGEST_FACTOR
        record[width - FACTOR_BYTES] = UNBOUNDED
        if is_in_range and not is_ip and decoded_square > bias / 128:
            record[width - FACTOR_BYTES] = int(min(512 * error / np.sqrt(bias) + 1.1, UNBOUNDED))
            record[width - FACTOR_BYTES // 2] = int(max(256 * (1 - decoded_square / bias) + 1, 0))


@inline
def _nibble_place(axis: int, width: int) -> tuple[int, int]:
    """The byte and shift of a 4-bit level. The first coordinates fill the low nibbles, and the rest the high ones."""
    room = width - FACTOR_BYTES
    return (axis, 0) if axis < room else (axis - room, 4)
