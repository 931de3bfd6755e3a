"""Vectors rounded to the few levels that `small_tile` takes. Their bounds are looser, and settle the clear cases."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, ROUNDING_ERROR, STEP, Int8Codes, padded
from navindex.codes.probes import BIAS, Probes, six_rows
from navindex.kernels.arrays import Contiguous, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.small_tile import HAS_SMALL_TILE, LARGEST_LEVEL, LARGEST_SUM, SHORT_STRETCH, small_tile
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import peek, poke

_AXES = 4 * SHORT_STRETCH
_GROWTH = 1.03  # Of the step, for each try in which a sum could overflow.

Openings = Annotated[np.ndarray, Contiguous(3, ("int16",))]  # (stretches, 64, 2)


class SmallProbes(NamedTuple):
    probes: Probes
    openings: Openings

    @classmethod
    def empty(cls, d: int) -> "SmallProbes":
        d = d if HAS_SMALL_TILE else 0
        return cls(Probes.empty(d), np.zeros((padded(d) // _AXES, BLOCK, 2), np.int16))


@kernel_for(Use.BUILD)
def longest_half(values: UInt8Matrix) -> float:
    """The greatest length that any code has in one half of a short stretch."""
    longest: Any = 0
    width = values.shape[1]
    for row in range(len(values)):
        for start in range(row * width, (row + 1) * width, _AXES):
            low = high = np.int32(0)
            for byte in range(start, min(start + _AXES, (row + 1) * width)):
                level = np.int32(peek(values, byte)) - np.int32(128)
                low += level * level * (byte & 2 == 0)
                high += level * level * (byte & 2 != 0)
            longest = max(longest, low, high)
    return np.sqrt(longest) + 1e-6


@inline
def _largest_sum(vector: np.ndarray, stretch: int, longest: float) -> float:
    """The most that a half's products can add up to, with a code whose halves are no longer than `longest`."""
    largest = 0.0
    for half in range(2 * -(-len(vector) // (4 * stretch))):
        magnitudes = squares = 0.0
        start = half // 2 * 4 * stretch + half % 2 * 2
        for axis in range(start, min(start + 4 * stretch, len(vector)), 4):
            first = np.float64(peek(vector, axis))
            second = np.float64(peek(vector, axis + 1))
            magnitudes += abs(first) + abs(second)
            squares += first * first + second * second
        largest = max(largest, min(128 * magnitudes, longest * np.sqrt(squares)) if squares else 0.0)
    return largest


@subroutine
def shrink_probe(
    vector: np.ndarray, stretch: int, longest: float, probes: Probes, lane: int, small: SmallProbes
) -> None:
    """Round a padded `vector` into a lane of `small`, for codes with this `longest_half`, or infinity for any.

    The lane's stats are those in `probes`, with this rounding's error.
    """
    levels = small.probes.signed[lane]
    stats = small.probes.stats
    peak = 0.0
    for value in vector:
        peak = max(peak, abs(value))
    step = max(peak / LARGEST_LEVEL, _largest_sum(vector, stretch, longest) / LARGEST_SUM, 1e-150)
    while True:
        for axis in range(len(levels)):
            poke(levels, axis, np.int32(np.rint(peek(vector, axis) * (1 / step))))
        if _largest_sum(levels, stretch, longest) <= LARGEST_SUM:
            break
        step *= _GROWTH
    squares = 0.0
    for axis in range(len(levels)):
        squares += (peek(vector, axis) - step * peek(levels, axis)) ** 2
    error = np.sqrt(squares) + ROUNDING_ERROR * probes.stats[NORM, lane]
    for row in range(len(stats)):
        stats[row, lane] = probes.stats[row, lane]
    stats[STEP, lane] = step if peak > 0 else 0.0
    stats[NORM, lane] += error
    stats[ERROR, lane] = error
    stats[BIAS, lane] = 0
    for place in range(-(-len(levels) // (4 * stretch))):
        low = high = np.int64(0)
        for axis in range(place * 4 * stretch, min((place + 1) * 4 * stretch, len(levels)), 4):
            low += np.int64(peek(levels, axis)) + peek(levels, axis + 1)
            high += np.int64(peek(levels, axis + 2)) + peek(levels, axis + 3)
        small.openings[place, lane, 0] = -128 * low
        small.openings[place, lane, 1] = -128 * high


@subroutine
def rounded_square(small: SmallProbes, lane: int) -> float:
    """The squared length of what a lane was rounded to."""
    squares = np.int64(0)
    for level in small.probes.signed[lane]:
        squares += np.int64(level) ** 2
    return squares * small.probes.stats[STEP, lane] ** 2


def small_steps(vectors: np.ndarray) -> np.ndarray:
    """For each padded vector, a step with which its levels suit any code, in short stretches."""
    halves = np.abs(vectors).reshape(len(vectors), -1, SHORT_STRETCH, 2, 2)
    steps = np.maximum(halves.max(axis=(1, 2, 3, 4)) / LARGEST_LEVEL, _largest_sums(halves) / LARGEST_SUM)
    while (is_over := _largest_sums(np.rint(halves / steps[:, None, None, None, None])) > LARGEST_SUM).any():
        steps[is_over] *= _GROWTH
    return steps


def _largest_sums(halves: np.ndarray) -> np.ndarray:
    """`_largest_sum` with any code, for magnitudes of shape (vectors, short stretches, groups, halves, 2)."""
    return 128 * halves.sum(axis=(2, 4)).max(axis=(1, 2), initial=0)


def openings_of(packed: np.ndarray) -> np.ndarray:
    """For whole blocks that are packed for a tile. Empty unless `small_tile` is there, and can take their levels."""
    levels = packed.view(np.int8).reshape(-1, SHORT_STRETCH, BLOCK, 2, 2)
    if HAS_SMALL_TILE:
        halves = np.abs(np.moveaxis(levels, 2, 0), dtype=np.int16)
        if halves.max(initial=0) <= LARGEST_LEVEL and _largest_sums(halves).max() <= LARGEST_SUM:
            return (-128 * levels.sum(axis=(1, 4))).astype(np.int16)
    return np.zeros((0, BLOCK, 2), np.int16)


@inline
def multiply_small_tile(codes: Int8Codes, rows: np.ndarray, first: int, stretch: int, small: SmallProbes) -> int:
    """As `multiply_tile`."""
    ahead = first + 2 * TILE_ROWS
    probes = small.probes
    if HAS_SMALL_TILE:
        lanes = probes.packed_lanes[0]
        small_tile(
            codes.values,
            six_rows(rows, first),
            six_rows(rows, ahead),
            probes.packed,
            0,
            lanes,
            probes.products,
            small.openings,
            stretch,
        )
    return ahead
