"""Coarse queries: vectors rounded to the few levels that `small_tile` multiplies, twice as fast, with AVX2.

That tile adds its products up in 16 bits, over a *segment* of axes at a time. Of each group of four axes, the first two
go into one sum and the last two into another; these are the two *halves* of a segment. A query's quantisation step is
made just large enough that no half can overflow. The bounds are looser than with whole bytes, but decide most pairs.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, ROUNDING_ERROR, STEP, Int8Codes, padded
from navindex.codes.query_codes import BIAS, QueryCodes, six_rows
from navindex.kernels.arrays import Contiguous, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.small_tile import HAS_SMALL_TILE, MAX_LEVEL, MAX_SUM, SEGMENT_GROUPS, small_tile
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import peek, poke

_SEGMENT_AXES = 4 * SEGMENT_GROUPS
_STEP_GROWTH = 1.03  # The step grows by 3% after each try in which a sum could overflow.

# (segments, 64, 2): the value at which each half's sum starts, -128 times the sum of its levels. That takes out the
# offset in the rows' unsigned bytes.
InitialSums = Annotated[np.ndarray, Contiguous(3, ("int16",))]


class CoarseQueryCodes(NamedTuple):
    """A block of coarse queries. It is empty on processors that have no use for them."""

    query_codes: QueryCodes
    initial_sums: InitialSums

    @classmethod
    def empty(cls, d: int) -> "CoarseQueryCodes":
        d = d if HAS_SMALL_TILE else 0
        return cls(QueryCodes.empty(d), np.zeros((padded(d) // _SEGMENT_AXES, BLOCK, 2), np.int16))


@kernel_for(Use.BUILD)
def longest_half(values: UInt8Matrix) -> float:
    """The greatest length that any code has in one half of a segment."""
    longest: Any = 0
    width = values.shape[1]
    for row in range(len(values)):
        for start in range(row * width, (row + 1) * width, _SEGMENT_AXES):
            low = high = np.int32(0)
            for byte in range(start, min(start + _SEGMENT_AXES, (row + 1) * width)):
                level = np.int32(peek(values, byte)) - np.int32(128)
                low += level * level * (byte & 2 == 0)
                high += level * level * (byte & 2 != 0)
            longest = max(longest, low, high)
    return np.sqrt(longest) + 1e-6


@inline
def _largest_sum(vector: np.ndarray, longest: float) -> float:
    """A bound on the sum of any half with a code whose halves are at most `longest`."""
    largest = 0.0
    for half in range(2 * -(-len(vector) // _SEGMENT_AXES)):
        magnitudes = squares = 0.0
        start = half // 2 * _SEGMENT_AXES + half % 2 * 2
        for axis in range(start, min(start + _SEGMENT_AXES, len(vector)), 4):
            first = np.float64(peek(vector, axis))
            second = np.float64(peek(vector, axis + 1))
            magnitudes += abs(first) + abs(second)
            squares += first * first + second * second
        largest = max(largest, min(128 * magnitudes, longest * np.sqrt(squares)) if squares else 0.0)
    return largest


@inline
def _round_coarsely(vector: np.ndarray, longest: float, levels: np.ndarray) -> float:
    """Fill `levels` with `vector` over a step at which no half can overflow. Returns the step; 0 for all zeros."""
    peak = 0.0
    for value in vector:
        peak = max(peak, abs(value))
    step = max(peak / MAX_LEVEL, _largest_sum(vector, longest) / MAX_SUM, 1e-150)
    while True:
        for axis in range(len(levels)):
            poke(levels, axis, np.int32(np.rint(peek(vector, axis) * (1 / step))))
        if _largest_sum(levels, longest) <= MAX_SUM:
            return step if peak > 0 else 0.0
        step *= _STEP_GROWTH


@subroutine
def coarsen_into_lane(
    vector: np.ndarray, longest: float, query_codes: QueryCodes, lane: int, small: CoarseQueryCodes
) -> None:
    """Round a padded `vector` into a lane of `small`.

    `longest` is the codes' `longest_half`, or infinity to suit any codes. The lane's stats are copied from
    `query_codes`, and given this rounding's step and error.
    """
    levels = small.query_codes.signed[lane]
    stats = small.query_codes.stats
    step = _round_coarsely(vector, longest, levels)
    squares = 0.0
    for axis in range(len(levels)):
        squares += (peek(vector, axis) - step * peek(levels, axis)) ** 2
    error = np.sqrt(squares) + ROUNDING_ERROR * query_codes.stats[NORM, lane]
    for row in range(len(stats)):
        stats[row, lane] = query_codes.stats[row, lane]
    stats[STEP, lane] = step
    stats[NORM, lane] += error
    stats[ERROR, lane] = error
    stats[BIAS, lane] = 0
    for segment in range(-(-len(levels) // _SEGMENT_AXES)):
        low = high = np.int64(0)
        for axis in range(segment * _SEGMENT_AXES, min((segment + 1) * _SEGMENT_AXES, len(levels)), 4):
            low += np.int64(peek(levels, axis)) + peek(levels, axis + 1)
            high += np.int64(peek(levels, axis + 2)) + peek(levels, axis + 3)
        small.initial_sums[segment, lane, 0] = -128 * low
        small.initial_sums[segment, lane, 1] = -128 * high


@subroutine
def rounded_square(small: CoarseQueryCodes, lane: int) -> float:
    """The squared length of what a lane was rounded to."""
    squares = np.int64(0)
    for level in small.query_codes.signed[lane]:
        squares += np.int64(level) ** 2
    return squares * small.query_codes.stats[STEP, lane] ** 2


def coarse_steps(vectors: np.ndarray) -> np.ndarray:
    """For each vector, a step at which no half can overflow with any code. It suits vectors that are rounded once."""
    d = vectors.shape[1]
    magnitudes = np.abs(np.pad(vectors, [(0, 0), (0, padded(d) - d)]))
    halves = magnitudes.reshape(len(vectors), -1, SEGMENT_GROUPS, 2, 2).sum(axis=(2, 4))
    room = MAX_SUM // 128 - SEGMENT_GROUPS  # Rounding adds at most 1/2 to each of a half's values.
    return np.maximum(magnitudes.max(axis=1) / MAX_LEVEL, halves.max(axis=(1, 2)) / room)


def initial_sums_of(packed: np.ndarray) -> np.ndarray:
    """The `InitialSums` for whole blocks, packed for a tile. Empty unless `small_tile` can take their levels."""
    levels = packed.view(np.int8).reshape(-1, SEGMENT_GROUPS, BLOCK, 2, 2).astype(np.int16)
    magnitudes = np.abs(levels)
    fits = magnitudes.max(initial=0) <= MAX_LEVEL and magnitudes.sum(axis=(1, 4)).max(initial=0) <= MAX_SUM // 128
    return (-128 * levels[: len(levels) if HAS_SMALL_TILE and fits else 0].sum(axis=(1, 4))).astype(np.int16)


@inline
def multiply_small_tile(codes: Int8Codes, rows: np.ndarray, first: int, small: CoarseQueryCodes) -> int:
    """Like `multiply_tile`, for coarse queries."""
    ahead = first + 2 * TILE_ROWS
    query_codes = small.query_codes
    if HAS_SMALL_TILE:
        lanes = query_codes.packed_lanes[0]
        small_tile(
            codes.values,
            six_rows(rows, first),
            six_rows(rows, ahead),
            query_codes.packed,
            0,
            lanes,
            query_codes.products,
            small.initial_sums,
        )
    return ahead
