"""Queries rounded again, to the few levels that `small_tile` takes. Their bounds are looser, and rule out far rows."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, ROUNDING_ERROR, STEP, Int8Codes, padded
from navindex.codes.probes import BIAS, Probes, six_rows
from navindex.kernels.arrays import Contiguous
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.small_tile import LARGEST_LEVEL, LARGEST_SUM, STRETCH, small_tile
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import peek, poke

HAS_SMALL_TILE = INSTRUCTIONS == "avx2"  # Elsewhere the product of whole bytes is as quick.
_AXES = 4 * STRETCH
_SHRINK = 0.97  # Of the factor, for each try in which the levels' sums were too large.


class SmallProbes(NamedTuple):
    probes: Probes
    openings: Annotated[np.ndarray, Contiguous(3, ("int16",))]  # (stretches, 64, 2)

    @classmethod
    def empty(cls, d: int) -> "SmallProbes":
        d = d if HAS_SMALL_TILE else 0
        return cls(Probes.empty(d), np.zeros((-(-padded(d) // _AXES), BLOCK, 2), np.int16))


@subroutine
def _widest_half(levels: np.ndarray) -> int:
    """The largest sum of magnitudes in any half of a stretch."""
    widest: Any = 0
    for start in range(0, len(levels), _AXES):
        low = high = np.int32(0)
        for axis in range(start, min(start + _AXES, len(levels)), 4):
            low += abs(np.int32(peek(levels, axis))) + abs(np.int32(peek(levels, axis + 1)))
            high += abs(np.int32(peek(levels, axis + 2))) + abs(np.int32(peek(levels, axis + 3)))
        widest = max(widest, low, high)
    return widest


@subroutine
def shrink_probe(probes: Probes, lane: int, small: SmallProbes) -> None:
    """Fill the same lane of `small`. What this rounding moves the query by is added to its error and its norm."""
    levels = probes.signed[lane]
    out = small.probes.signed[lane]
    stats = small.probes.stats
    factor = min(LARGEST_LEVEL / 128, LARGEST_SUM / max(_widest_half(levels), 1)) / _SHRINK
    while True:
        factor *= _SHRINK
        for axis in range(len(levels)):
            poke(out, axis, np.int32(np.rint(np.float32(peek(levels, axis)) * np.float32(factor))))
        if _widest_half(out) <= LARGEST_SUM:
            break
    squares = products = small_squares = np.int64(0)
    for axis in range(len(levels)):
        squares += np.int64(peek(levels, axis)) ** 2
        products += np.int64(peek(levels, axis)) * peek(out, axis)
        small_squares += np.int64(peek(out, axis)) ** 2
    # With the step that fits best, the square of the gap is a difference of whole numbers, and exact up to here.
    step = products / small_squares if small_squares else 0.0
    gap = np.sqrt((squares * small_squares - products * products) / small_squares if small_squares else squares)
    moved = probes.stats[STEP, lane] * gap + ROUNDING_ERROR * probes.stats[NORM, lane]
    for row in range(len(stats)):
        stats[row, lane] = probes.stats[row, lane]
    stats[STEP, lane] *= step
    stats[NORM, lane] += moved
    stats[ERROR, lane] += moved
    stats[BIAS, lane] = 0
    for stretch in range(len(small.openings)):
        low = high = np.int64(0)
        for axis in range(stretch * _AXES, min((stretch + 1) * _AXES, len(out)), 4):
            low += np.int64(peek(out, axis)) + peek(out, axis + 1)
            high += np.int64(peek(out, axis + 2)) + peek(out, axis + 3)
        small.openings[stretch, lane, 0] = -128 * low
        small.openings[stretch, lane, 1] = -128 * high


@inline
def multiply_small_tile(codes: Int8Codes, rows: np.ndarray, first: int, small: SmallProbes) -> int:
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
        )
    return ahead
