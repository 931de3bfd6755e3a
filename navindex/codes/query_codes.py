"""A block of up to 64 queries in int8, for products with the int8 codes of rows.

Each query has one SIMD *lane*. A *tile* is the innermost step of a matrix product: six rows against the whole block.
In a build, the queries are coded rows themselves.
"""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import (
    ERROR,
    NORM,
    ROUNDING_ERROR,
    SQUARE,
    STEP,
    SUM_ERROR,
    Int8Codes,
    padded,
    quantise,
    store_levels,
    subtract_centre,
)
from navindex.kernels.arrays import (
    Float32Matrix,
    Float64Array,
    Float64Matrix,
    Int8Matrix,
    Int32Array,
    Int32Matrix,
    Int64Array,
)
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.dot import dot_bytes
from navindex.kernels.tile import BLOCK, TILE_ROWS, dot_tile
from navindex.kernels.vector import F32x16, I8x64, I32x16, U8x64, convert, load, peek, splat, store, total, transpose_16
from navindex.runtime.memory import aligned_zeros

# Further rows of `stats`, after those that it shares with Int8Codes.
BIAS = 4  # 128 times the sum of the query's levels: what the offset in a row's unsigned bytes adds to a product.
OFFSET = 5  # A score is the estimate plus this constant, which is rounded down.
UNIT = 6  # The query's own scale, as `Int8Codes.unit` is that of the rows.
# Further rows of `lanes`.
CUTOFF = 4  # The value above which a query drops a row.
VALUES = 5  # Scratch space for one row's values.

TRUSTED_ERRORS = 3.0  # An estimate of 3 worst-case errors or more is good for ranking: usual errors are √d times less.
MAX_WIDE_AXES = 8  # Each costs a cache line of every float row. The outputs of language models have a handful.
_WIDE_ENERGY = 24  # An axis is wide if its squares are 24 times the mean of the others: about 5 standard deviations.
# A share of the two squared lengths, for a tile's float32 rounding. docs/internals/bounds.md derives it.
FLOAT32_ERROR = 4e-6


class QueryCodes(NamedTuple):
    """The block of queries, with scratch space for its products."""

    signed: Int8Matrix  # (64, padded dimensions): the queries' levels, zero past the end
    words: Int32Matrix  # The same memory as int32.
    stats: Float64Matrix  # (7, 64)
    packed: Int32Array  # `signed`, laid out for `dot_tile`
    packed_lanes: Int64Array  # (1,): the number of queries in `packed`
    lanes: Float32Matrix  # (6, 64): each query's factors for turning a tile's products into distances
    biases: Int32Array  # (64,): BIAS as integers
    products: Int32Matrix  # (6, 64): the last tile
    buffer: Float64Array  # (padded dimensions,)
    wide_axes: Int64Array  # (MAX_WIDE_AXES,): axes that are left out of the queries' codes, and multiplied exactly
    wide_values: Float64Matrix  # (MAX_WIDE_AXES, 64): the queries' values on them
    energies: Float64Array  # (dimensions,): each axis's share of the queries' squared lengths

    @classmethod
    def empty(cls, dimensions: int) -> "QueryCodes":
        width = padded(dimensions)
        signed = aligned_zeros((BLOCK, width), np.int8)
        return cls(
            signed,
            signed.view(np.int32),
            np.zeros((7, BLOCK)),
            aligned_zeros(BLOCK * width // 4, np.int32),
            np.zeros(1, np.int64),
            aligned_zeros((6, BLOCK), np.float32),
            aligned_zeros(BLOCK, np.int32),
            aligned_zeros((TILE_ROWS, BLOCK), np.int32),
            aligned_zeros(width, np.float64),
            np.zeros(MAX_WIDE_AXES, np.int64),
            aligned_zeros((MAX_WIDE_AXES, BLOCK), np.float64),
            np.zeros(dimensions),
        )


@subroutine
def copy_into_lane(codes: Int8Codes, row: int, query_codes: QueryCodes, lane: int) -> None:
    """Copy the code of a row into a lane."""
    width = codes.values.shape[1]
    stride = query_codes.signed.shape[1]
    for axis in range(0, stride, 64):
        store(
            query_codes.signed, lane * stride + axis, load(U8x64, codes.values, row * width + axis) - splat(U8x64, 128)
        )
    for axis in range(width, stride):
        query_codes.signed[lane, axis] = 0
    sums = splat(I32x16, 0)
    for axis in range(0, stride, 64):
        sums = dot_bytes(sums, splat(U8x64, 128), load(I8x64, query_codes.signed, lane * stride + axis))
    for column in range(4):
        query_codes.stats[column, lane] = codes.stats[row, column]
    query_codes.stats[BIAS, lane] = total(sums)
    query_codes.stats[OFFSET, lane] = 0.0
    query_codes.stats[UNIT, lane] = codes.unit


@subroutine
def quantise_into_lane(
    codes: Int8Codes, queries: np.ndarray, query: int, is_ip: bool, query_codes: QueryCodes, lane: int
) -> None:
    """Encode a float query into a lane. Its score is the squared distance or, if `is_ip`, -2 times the product."""
    stats = query_codes.stats
    is_exact = subtract_centre(queries, query, codes.centre, 0.0 if is_ip else 1.0, query_codes.buffer)
    offset = 0.0
    if is_ip:
        magnitudes = 0.0
        for axis in range(queries.shape[1]):
            term = 2 * query_codes.buffer[axis] * codes.centre[axis]
            offset -= term
            magnitudes += abs(term)
        offset -= SUM_ERROR * magnitudes  # The terms may cancel, so the sum itself says nothing of its rounding.
    stats[STEP, lane], square, norm, stats[ERROR, lane] = quantise(query_codes.buffer, is_exact and not is_ip)
    stats[BIAS, lane] = 128 * store_levels(
        query_codes.buffer, 0, query_codes.signed, lane * query_codes.signed.shape[1]
    )
    stats[SQUARE, lane] = 0.0 if is_ip else square
    stats[NORM, lane] = norm
    stats[OFFSET, lane] = offset
    stats[UNIT, lane] = 1 / norm if is_ip and norm > 0 else codes.unit


@subroutine
def set_aside_wide_axes(codes: Int8Codes, queries: np.ndarray, count: int, is_ip: bool, query_codes: QueryCodes) -> int:
    """Encode the first `count` queries again without their widest axes, which cause most of the quantisation error.

    Returns the number of those axes. The caller must add their products. A query's NORM is now that of the other axes.
    """
    energies = query_codes.energies
    buffer = query_codes.buffer
    stats = query_codes.stats
    d = len(energies)
    rest = 0.0
    for axis in range(d):
        energies[axis] = 0.0
    for lane in range(count):
        subtract_centre(queries, lane, codes.centre, 0.0 if is_ip else 1.0, buffer)
        for axis in range(d if stats[NORM, lane] > 0 else 0):
            energies[axis] += (buffer[axis] / stats[NORM, lane]) ** 2
            rest += (buffer[axis] / stats[NORM, lane]) ** 2
    wide = 0
    for position in range(min(MAX_WIDE_AXES, d // 2)):
        widest = 0
        for axis in range(d):
            widest = axis if energies[axis] > energies[widest] else widest
        rest -= energies[widest]
        if energies[widest] > max(_WIDE_ENERGY * rest / d, 0.0):
            wide = position + 1
        query_codes.wide_axes[position] = widest
        energies[widest] = -1.0
    for lane in range(count if wide else 0):
        subtract_centre(queries, lane, codes.centre, 0.0 if is_ip else 1.0, buffer)
        for position in range(wide):
            query_codes.wide_values[position, lane] = buffer[query_codes.wide_axes[position]]
            buffer[query_codes.wide_axes[position]] = 0.0
        rounding = ROUNDING_ERROR * stats[NORM, lane]
        stats[STEP, lane], _, stats[NORM, lane], error = quantise(buffer, False)
        stats[ERROR, lane] = error + rounding
        stats[BIAS, lane] = 128 * store_levels(buffer, 0, query_codes.signed, lane * query_codes.signed.shape[1])
    return wide


@inline
def lane_product(codes: Int8Codes, row: int, query_codes: QueryCodes, lane: int) -> float:
    """The inner product of a row's code and the code in a lane."""
    start = row * codes.values.shape[1]
    stride = query_codes.signed.shape[1]
    stats = query_codes.stats
    sums = splat(I32x16, 0)
    for axis in range(0, stride, 64):
        sums = dot_bytes(
            sums, load(U8x64, codes.values, start + axis), load(I8x64, query_codes.signed, lane * stride + axis)
        )
    return (total(sums) - stats[BIAS, lane]) * codes.stats[row, STEP] * stats[STEP, lane]


@inline
def estimate(codes: Int8Codes, row: int, query_codes: QueryCodes, lane: int, is_ip: bool) -> tuple[float, float]:
    """The score of a row for a lane, less the lane's OFFSET, and a bound on its error."""
    stats = query_codes.stats
    product = lane_product(codes, row, query_codes, lane)
    squares = 0.0 if is_ip else codes.stats[row, SQUARE] + stats[SQUARE, lane]
    error = 2 * (codes.stats[row, ERROR] * stats[NORM, lane] + codes.stats[row, NORM] * stats[ERROR, lane])
    if codes.stats[row, ERROR] + stats[ERROR, lane] > 0:
        error += SUM_ERROR * squares
    return squares - 2 * product, error


@subroutine
def pack(query_codes: QueryCodes, count: int) -> None:
    """Lay the first `count` lanes out for tiles. The results of the others mean nothing."""
    groups = query_codes.words.shape[1]
    query_codes.packed_lanes[0] = count
    for lane in range(0, count, 16):
        for group in range(0, groups, 16):
            transpose_16(
                query_codes.words, lane * groups + group, groups, query_codes.packed, group * BLOCK + lane, BLOCK
            )
    for lane in range(count):
        query_codes.biases[lane] = query_codes.stats[BIAS, lane]


@inline
def six_rows(rows: np.ndarray, first: int) -> tuple[int, ...]:
    """`rows[first : first + 6]` as a tuple. Past the end, the last row is repeated."""
    last = len(rows) - 1
    return (
        peek(rows, min(first, last)),
        peek(rows, min(first + 1, last)),
        peek(rows, min(first + 2, last)),
        peek(rows, min(first + 3, last)),
        peek(rows, min(first + 4, last)),
        peek(rows, min(first + 5, last)),
    )


@inline
def multiply_tile(codes: Int8Codes, rows: np.ndarray, first: int, query_codes: QueryCodes) -> int:
    """Multiply `rows[first : first + 6]` by the packed lanes. Returns the position of the rows that it prefetched."""
    ahead = first + 2 * TILE_ROWS
    dot_tile(
        codes.values,
        six_rows(rows, first),
        six_rows(rows, ahead),
        query_codes.packed,
        0,
        query_codes.packed_lanes[0],
        query_codes.products,
    )
    return ahead


@inline
def tile_products(products: np.ndarray, biases: np.ndarray, lanes: np.ndarray, line: int, lane: int) -> object:
    """The last tile's products for one row and 16 lanes, times each lane's STEP. The arrays are from `QueryCodes`."""
    signed_products = load(I32x16, products, line * BLOCK + lane) - load(I32x16, biases, lane)
    return convert(F32x16, signed_products) * load(F32x16, lanes, STEP * BLOCK + lane)
