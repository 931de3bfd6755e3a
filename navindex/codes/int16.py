"""16-bit codes, on which a build rechecks the pairs that the int8 codes cannot decide.

Their error is some forty times smaller, and they are half the size of the rows. All rows but small whole numbers need
this, or each such pair would be read and computed in float64 (1.4 times as slow a build on sentence embeddings).

A row, less the centre, is `step * values` to within `error`. The step follows the row's length, so that the product of
two rows fits an int32.
"""

import math
from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, ROUNDING_ERROR, SQUARE, STEP, SUM_ERROR, Int8Codes, centre_point, padded
from navindex.kernels.arrays import Float64Array, Float64Matrix, Int16Matrix, UInt8Array, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for
from navindex.kernels.dot import dot_bytes, dot_words
from navindex.kernels.vector import (
    F64x8,
    I8x64,
    I16x32,
    I32x8,
    I32x16,
    U8x64,
    convert,
    largest,
    load,
    magnitude,
    maximum,
    multiply_add,
    nearest_integer,
    peek,
    prefetch,
    splat,
    store,
    total,
)
from navindex.runtime.memory import aligned_zeros
from navindex.spaces.points import Points, prefetch_row

_LENGTH = 44_000  # A row's length in steps. Rounding adds at most √d / 2, and 46,340 squared fits an int32.
_PEAK = 32_767  # The largest int16.


class Int16Codes(NamedTuple):
    values: Int16Matrix  # (rows, padded dimensions); or no rows, if the int8 codes are used instead
    stats: Float64Matrix  # As in Int8Codes.
    int8_values: UInt8Matrix  # The values of the int8 codes.
    last_line_mask: UInt8Array  # (64,): which of the last 64 bytes read from `int8_values` belong to the row


def encode_int16(points: Points, codes: Int8Codes, is_wanted: bool = True) -> Int16Codes:
    """Encode the points. If that is not wanted, or the int8 `codes` are exact, the result reads those instead."""
    rows, width = codes.values.shape
    last_line_mask = np.where(np.arange(padded(width))[-64:] < width, 255, 0).astype(np.uint8)
    if not (is_wanted and codes.stats[:, ERROR].any()):
        return Int16Codes(np.empty((0, padded(width)), np.int16), codes.stats, codes.values, last_line_mask)
    values = aligned_zeros((rows, padded(width)), np.int16)
    stats = aligned_zeros((rows, 4), np.float64)
    _encode(points, codes, values, stats, np.zeros(padded(width)))
    return Int16Codes(values, stats, codes.values, last_line_mask)


@kernel_for(Use.BUILD)
def _encode(points: Points, codes: Int8Codes, values: Int16Matrix, stats: Float64Matrix, centred: Float64Array) -> None:
    for point in range(len(values)):
        prefetch_row(points.rows, points.row_of[min(point + 2, len(values) - 1)])
        centre_point(points, point, codes.centre, centred)
        peaks = errors = splat(F64x8, 0.0)
        for axis in range(0, len(centred), 8):
            peaks = maximum(peaks, magnitude(load(F64x8, centred, axis)))
        square = codes.stats[point, SQUARE]
        step = max(math.sqrt(square) / _LENGTH, largest(peaks) / _PEAK)
        for axis in range(0, len(centred) if step > 0 else 0, 8):
            exact = load(F64x8, centred, axis)
            levels = nearest_integer(exact * splat(F64x8, 1 / step))
            gaps = multiply_add(levels, splat(F64x8, -step), exact)
            errors = multiply_add(gaps, gaps, errors)
            store(values, point * len(centred) + axis, convert(I32x8, levels))
        error = math.sqrt(total(errors)) + ROUNDING_ERROR * math.sqrt(square)
        stats[point, STEP] = step
        stats[point, SQUARE] = square
        stats[point, NORM] = math.sqrt(square) + error
        stats[point, ERROR] = error


@inline
def prefetch_int16(codes: Int16Codes, row: int) -> None:
    prefetch(codes.stats, 4 * row)
    if len(codes.values):
        for axis in range(0, codes.values.shape[1], 64):
            prefetch(codes.values, row * codes.values.shape[1] + axis)
            prefetch(codes.values, row * codes.values.shape[1] + axis + 32)
    else:
        prefetch_row(codes.int8_values, row)


@inline
def _product(codes: Int16Codes, first: int, second: int) -> int:
    even = odd = splat(I32x16, 0)
    values = codes.values
    width = codes.values.shape[1]
    if len(values):
        left = first * width
        right = second * width
        for axis in range(0, width, 64):
            even = dot_words(even, load(I16x32, values, left + axis), load(I16x32, values, right + axis))
            odd = dot_words(odd, load(I16x32, values, left + axis + 32), load(I16x32, values, right + axis + 32))
        return total(even + odd)
    int8_values = codes.int8_values
    left = first * codes.int8_values.shape[1]
    right = second * codes.int8_values.shape[1]
    for axis in range(0, width, 64):
        signed = load(I8x64, int8_values, right + axis) - splat(I8x64, -128)
        if axis + 64 == width:
            signed = signed & load(I8x64, codes.last_line_mask, 0)
        even = dot_bytes(even, load(U8x64, int8_values, left + axis), signed)
        odd = dot_bytes(odd, splat(U8x64, 128), signed)
    return total(even - odd)


@inline
def int16_bounds(codes: Int16Codes, first: int, second: int) -> tuple[float, float]:
    """A lower and an upper bound on the squared distance between two rows."""
    stats = codes.stats
    left = 4 * first
    right = 4 * second
    squares = peek(stats, left + SQUARE) + peek(stats, right + SQUARE)
    value = squares - 2 * peek(stats, left + STEP) * peek(stats, right + STEP) * _product(codes, first, second)
    error = peek(stats, left + ERROR) * peek(stats, right + NORM)
    error += peek(stats, left + NORM) * peek(stats, right + ERROR)
    error = 2 * error + SUM_ERROR * squares
    return value - error, value + error
