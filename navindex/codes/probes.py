"""The other side of a product with int8 codes: up to 64 queries or targets, one in each lane."""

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

# Rows of `stats` after those of Int8Codes. A score is the estimate plus OFFSET, which is rounded down;
# UNIT is the lane's own.
BIAS = 4
OFFSET = 5
UNIT = 6
# Rows of `lanes` after those of Int8Codes: the value above which a lane drops a row, and one row's values.
CUTOFF = 4
VALUES = 5
# A worst-case error is some sqrt(d) times the usual one, so an estimate this far above it is good for ranking.
TRUSTED_ERRORS = 3.0
MOST_WIDE = 8  # Each costs a cache line of every float row. Language models have a handful.
_WIDE_ENERGY = 24  # An axis is wide if its squares are so many times the mean of the others: 5 standard deviations.
FLOAT32_SLACK = 4e-6  # Of the two squared lengths: covers the rounding of a tile's float32 arithmetic.


class Probes(NamedTuple):
    signed: Int8Matrix  # (64, padded dimensions), zero past the end
    words: Int32Matrix  # The same memory as int32.
    stats: Float64Matrix  # (7, 64)
    packed: Int32Array  # `signed` laid out for dot_tile
    packed_lanes: Int64Array  # (1,)
    lanes: Float32Matrix  # (6, 64): numbers for the tile's epilogue
    biases: Int32Array  # (64,)
    products: Int32Matrix  # (6, 64): the last tile
    buffer: Float64Array  # (padded dimensions,)
    wide_axes: Int64Array  # (MOST_WIDE,): axes that are left out of the lanes' codes, and taken exactly
    wide_values: Float64Matrix  # (MOST_WIDE, 64): the lanes' values on them
    energies: Float64Array  # (dimensions,)

    @classmethod
    def empty(cls, dimensions: int) -> "Probes":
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
            np.zeros(MOST_WIDE, np.int64),
            aligned_zeros((MOST_WIDE, BLOCK), np.float64),
            np.zeros(dimensions),
        )


@subroutine
def probe_row(codes: Int8Codes, row: int, probes: Probes, lane: int) -> None:
    """Put a coded row in a lane."""
    width = codes.values.shape[1]
    stride = probes.signed.shape[1]
    for axis in range(0, stride, 64):
        store(probes.signed, lane * stride + axis, load(U8x64, codes.values, row * width + axis) - splat(U8x64, 128))
    for axis in range(width, stride):
        probes.signed[lane, axis] = 0
    sums = splat(I32x16, 0)
    for axis in range(0, stride, 64):
        sums = dot_bytes(sums, splat(U8x64, 128), load(I8x64, probes.signed, lane * stride + axis))
    for column in range(4):
        probes.stats[column, lane] = codes.stats[row, column]
    probes.stats[BIAS, lane] = total(sums)
    probes.stats[OFFSET, lane] = 0.0
    probes.stats[UNIT, lane] = codes.unit


@subroutine
def probe_query(codes: Int8Codes, queries: np.ndarray, query: int, by_product: bool, probes: Probes, lane: int) -> None:
    """Put a float query in a lane. Its score is the squared distance or, `by_product`, -2 times the inner product."""
    stats = probes.stats
    is_exact = subtract_centre(queries, query, codes.centre, 0.0 if by_product else 1.0, probes.buffer)
    offset = 0.0
    if by_product:
        magnitudes = 0.0
        for axis in range(queries.shape[1]):
            term = 2 * probes.buffer[axis] * codes.centre[axis]
            offset -= term
            magnitudes += abs(term)
        offset -= SUM_ERROR * magnitudes  # The terms may cancel, so the sum itself says nothing of its rounding.
    stats[STEP, lane], square, norm, stats[ERROR, lane] = quantise(probes.buffer, is_exact and not by_product)
    stats[BIAS, lane] = 128 * store_levels(probes.buffer, 0, probes.signed, lane * probes.signed.shape[1])
    stats[SQUARE, lane] = 0.0 if by_product else square
    stats[NORM, lane] = norm
    stats[OFFSET, lane] = offset
    stats[UNIT, lane] = 1 / norm if by_product and norm > 0 else codes.unit


@subroutine
def set_aside_wide_axes(codes: Int8Codes, queries: np.ndarray, count: int, by_product: bool, probes: Probes) -> int:
    """Code the first `count` queries again without their widest axes, which set the step and most of the error.

    Returns how many axes there are. The caller must add their products; the lanes' NORM is now that of the rest.
    """
    energies = probes.energies
    buffer = probes.buffer
    stats = probes.stats
    d = len(energies)
    rest = 0.0
    for axis in range(d):
        energies[axis] = 0.0
    for lane in range(count):
        subtract_centre(queries, lane, codes.centre, 0.0 if by_product else 1.0, buffer)
        for axis in range(d if stats[NORM, lane] > 0 else 0):
            energies[axis] += (buffer[axis] / stats[NORM, lane]) ** 2
            rest += (buffer[axis] / stats[NORM, lane]) ** 2
    wide = 0
    for place in range(min(MOST_WIDE, d // 2)):
        widest = 0
        for axis in range(d):
            widest = axis if energies[axis] > energies[widest] else widest
        rest -= energies[widest]
        if energies[widest] > max(_WIDE_ENERGY * rest / d, 0.0):
            wide = place + 1
        probes.wide_axes[place] = widest
        energies[widest] = -1.0
    for lane in range(count if wide else 0):
        subtract_centre(queries, lane, codes.centre, 0.0 if by_product else 1.0, buffer)
        for place in range(wide):
            probes.wide_values[place, lane] = buffer[probes.wide_axes[place]]
            buffer[probes.wide_axes[place]] = 0.0
        rounding = ROUNDING_ERROR * stats[NORM, lane]
        stats[STEP, lane], _, stats[NORM, lane], error = quantise(buffer, False)
        stats[ERROR, lane] = error + rounding
        stats[BIAS, lane] = 128 * store_levels(buffer, 0, probes.signed, lane * probes.signed.shape[1])
    return wide


@inline
def lane_product(codes: Int8Codes, row: int, probes: Probes, lane: int) -> float:
    """The inner product of a row's code and a lane's."""
    start = row * codes.values.shape[1]
    stride = probes.signed.shape[1]
    stats = probes.stats
    sums = splat(I32x16, 0)
    for axis in range(0, stride, 64):
        sums = dot_bytes(
            sums, load(U8x64, codes.values, start + axis), load(I8x64, probes.signed, lane * stride + axis)
        )
    return (total(sums) - stats[BIAS, lane]) * codes.stats[row, STEP] * stats[STEP, lane]


@inline
def estimate(codes: Int8Codes, row: int, probes: Probes, lane: int, by_product: bool) -> tuple[float, float]:
    """The score of a row for a lane, less the lane's OFFSET, and the most by which that can be wrong."""
    stats = probes.stats
    product = lane_product(codes, row, probes, lane)
    squares = 0.0 if by_product else codes.stats[row, SQUARE] + stats[SQUARE, lane]
    error = 2 * (codes.stats[row, ERROR] * stats[NORM, lane] + codes.stats[row, NORM] * stats[ERROR, lane])
    if codes.stats[row, ERROR] + stats[ERROR, lane] > 0:
        error += SUM_ERROR * squares
    return squares - 2 * product, error


@subroutine
def pack(probes: Probes, count: int) -> None:
    """Lay the first `count` lanes out for tiles. The results of the others mean nothing."""
    groups = probes.words.shape[1]
    probes.packed_lanes[0] = count
    for lane in range(0, count, 16):
        for group in range(0, groups, 16):
            transpose_16(probes.words, lane * groups + group, groups, probes.packed, group * BLOCK + lane, BLOCK)
    for lane in range(count):
        probes.biases[lane] = probes.stats[BIAS, lane]


@inline
def six_rows(rows: np.ndarray, first: int) -> tuple[int, ...]:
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
def multiply_tile(codes: Int8Codes, rows: np.ndarray, first: int, probes: Probes) -> int:
    """Multiply `rows[first : first + 6]` by the packed lanes. Returns the place of the rows that it prefetched."""
    ahead = first + 2 * TILE_ROWS
    dot_tile(
        codes.values,
        six_rows(rows, first),
        six_rows(rows, ahead),
        probes.packed,
        0,
        probes.packed_lanes[0],
        probes.products,
    )
    return ahead


@inline
def tile_products(products: np.ndarray, biases: np.ndarray, lanes: np.ndarray, line: int, lane: int) -> object:
    """Sixteen lanes of the last tile, from those fields of Probes: the products times each lane's STEP factor."""
    signed_products = load(I32x16, products, line * BLOCK + lane) - load(I32x16, biases, lane)
    return convert(F32x16, signed_products) * load(F32x16, lanes, STEP * BLOCK + lane)
