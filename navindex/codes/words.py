"""16-bit codes, for the close calls of a build. Their error is some forty times below that of the byte codes.

A row, less the centre, is `step * values` to within `error`. The step follows the row's length, so that the
product of two rows fits an int32.
"""

import math
from typing import NamedTuple

import numpy as np

from navindex.codes.bytes import ERROR, NORM, ROUNDING_ERROR, SQUARE, STEP, SUM_ERROR, ByteCodes, centre_point, padded
from navindex.runtime.jit import inline, kernel
from navindex.runtime.memory import aligned_zeros
from navindex.simd.dot import dot_bytes, dot_words
from navindex.simd.vector import (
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
from navindex.spaces.points import Points, prefetch_row

_LENGTH = 44_000  # Of a row, in steps. Rounding adds at most sqrt(d) / 2, and 46,340 squared fits an int32.
_PEAK = 32_767


class WordCodes(NamedTuple):
    values: np.ndarray  # int16 (rows, padded dimensions); or no rows, where the byte codes have no error and stand in
    stats: np.ndarray  # As in ByteCodes.
    levels: np.ndarray  # The values of the byte codes.
    last_line: np.ndarray  # uint8 (64,): 255 for the bytes of a row's last cache line of `levels` that are its own


def word_codes(points: Points, codes: ByteCodes) -> WordCodes:
    rows, width = codes.values.shape
    last_line = np.where(np.arange(padded(width))[-64:] < width, 255, 0).astype(np.uint8)
    if not codes.stats[:, ERROR].any():
        return WordCodes(np.empty((0, padded(width)), np.int16), codes.stats, codes.values, last_line)
    values, stats = aligned_zeros((rows, padded(width)), np.int16), aligned_zeros((rows, 4), np.float64)
    _encode(points, codes, values, stats, np.zeros(padded(width)))
    return WordCodes(values, stats, codes.values, last_line)


@kernel
def _encode(points: Points, codes: ByteCodes, values: np.ndarray, stats: np.ndarray, centred: np.ndarray) -> None:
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
        stats[point, STEP], stats[point, SQUARE] = step, square
        stats[point, NORM], stats[point, ERROR] = math.sqrt(square) + error, error


@inline
def prefetch_words(words: WordCodes, row: int) -> None:
    prefetch(words.stats, 4 * row)
    if len(words.values):
        for axis in range(0, words.values.shape[1], 64):
            prefetch(words.values, row * words.values.shape[1] + axis)
            prefetch(words.values, row * words.values.shape[1] + axis + 32)
    else:
        prefetch_row(words.levels, row)


@inline
def _product(words: WordCodes, first: int, second: int) -> int:
    even = odd = splat(I32x16, 0)
    values, width = words.values, words.values.shape[1]
    if len(values):
        left, right = first * width, second * width
        for axis in range(0, width, 64):
            even = dot_words(even, load(I16x32, values, left + axis), load(I16x32, values, right + axis))
            odd = dot_words(odd, load(I16x32, values, left + axis + 32), load(I16x32, values, right + axis + 32))
        return total(even + odd)
    levels, left, right = words.levels, first * words.levels.shape[1], second * words.levels.shape[1]
    for axis in range(0, width, 64):
        signed = load(I8x64, levels, right + axis) - splat(I8x64, -128)
        if axis + 64 == width:
            signed = signed & load(I8x64, words.last_line, 0)
        even = dot_bytes(even, load(U8x64, levels, left + axis), signed)
        odd = dot_bytes(odd, splat(U8x64, 128), signed)
    return total(even - odd)


@inline
def close_bounds(words: WordCodes, first: int, second: int) -> tuple[float, float]:
    """The squared distance between two rows lies between these."""
    stats, left, right = words.stats, 4 * first, 4 * second
    squares = peek(stats, left + SQUARE) + peek(stats, right + SQUARE)
    value = squares - 2 * peek(stats, left + STEP) * peek(stats, right + STEP) * _product(words, first, second)
    error = peek(stats, left + ERROR) * peek(stats, right + NORM)
    error += peek(stats, left + NORM) * peek(stats, right + ERROR)
    error = 2 * error + SUM_ERROR * squares
    return value - error, value + error
