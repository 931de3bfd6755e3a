"""The rows with the lowest scores for each of 64 lanes, from int8 codes alone."""

import numpy as np

from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, Int8Codes
from navindex.codes.probes import FLOAT32_SLACK, UNIT, Probes, multiply_tile, pack, probe_row, tile_products
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, kernel
from navindex.kernels.pool import LARGEST, TAG_MASK, clamped, clear, insert, key_value, make_key, pool_size
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import F32x16, less, load, multiply_add, peek, prefetch, splat, store
from navindex.runtime.threads import PerThread, spans, thread_map

_CUTOFF = 4  # The row of `probes.lanes` that holds the last value of each lane's pool.
_VALUES = 5  # The row that holds one stored row's values.
_UNDERFLOW = 1e-30  # More than all that underflow can take from a float32 bound.
_LARGEST_NORM = 1e18  # The square of a longer vector may overflow float32.


@inline
def _slack(norm: float, caution: float) -> float:
    """What float32 arithmetic can get wrong for a vector of this length: everything, if its square may overflow."""
    if caution == 0:
        return 0.0
    return FLOAT32_SLACK * norm * norm + _UNDERFLOW if norm < _LARGEST_NORM else np.inf


@kernel
def shortlist(
    codes: Int8Codes, rows: np.ndarray, probes: Probes, count: int, by_product: bool, caution: float, pools: np.ndarray
) -> None:
    """Fill `pools[lane]`, for the first `count` lanes, with keys of (value, row) from `rows`.

    The value is the estimated score in the units of the row and the lane. With `caution` 1 it is a lower bound.
    """
    pack(probes, count)
    size = pools.shape[1]
    unit = codes.unit
    lanes = probes.lanes
    clear(pools, 0, count * size)
    for lane in range(count):
        lane_unit = probes.stats[UNIT, lane]
        norm = probes.stats[NORM, lane] * lane_unit
        lanes[STEP, lane] = -2 * probes.stats[STEP, lane] * lane_unit
        lanes[SQUARE, lane] = probes.stats[SQUARE, lane] * lane_unit**2 - _slack(norm, caution)
        lanes[NORM, lane] = -2 * caution * norm
        lanes[ERROR, lane] = -2 * caution * probes.stats[ERROR, lane] * lane_unit
        lanes[_CUTOFF, lane] = np.inf
    values = lanes[_VALUES]
    stats = codes.stats
    products = probes.products
    biases = probes.biases
    last = len(rows) - 1
    weight = 0.0 if by_product else unit * unit
    for first in range(0, len(rows), TILE_ROWS):
        ahead = multiply_tile(codes, rows, first, probes)
        for line in range(min(TILE_ROWS, len(rows) - first)):
            prefetch(stats, 4 * peek(rows, min(ahead + line, last)))
            row = peek(rows, first + line)
            norm = peek(stats, 4 * row + NORM) * unit
            square = peek(stats, 4 * row + SQUARE) * weight - _slack(norm, caution)
            step = splat(F32x16, peek(stats, 4 * row + STEP) * unit)
            error = splat(F32x16, peek(stats, 4 * row + ERROR) * unit)
            ruled_out = 0
            for lane in range(0, BLOCK, 16):
                value = splat(F32x16, square) + load(F32x16, lanes, SQUARE * BLOCK + lane)
                value = multiply_add(error, load(F32x16, lanes, NORM * BLOCK + lane), value)
                value = multiply_add(splat(F32x16, norm), load(F32x16, lanes, ERROR * BLOCK + lane), value)
                value = multiply_add(tile_products(products, biases, lanes, line, lane), step, value)
                store(values, lane, value)
                ruled_out |= less(load(F32x16, lanes, _CUTOFF * BLOCK + lane), value) << lane
            passed = ~ruled_out & first_lanes(count)
            while passed:
                lane = lowest_bit(passed)
                passed &= passed - 1
                insert(pools, lane * size, size, make_key(clamped(values[lane]), row))
                cutoff = key_value(pools[lane, size - 1])
                lanes[_CUTOFF, lane] = cutoff if cutoff < 0.5 * LARGEST else np.inf


@kernel
def probe_rows(codes: Int8Codes, rows: np.ndarray, probes: Probes) -> None:
    for lane in range(len(rows)):
        probe_row(codes, rows[lane], probes, lane)


def nearest_coded(
    codes: Int8Codes, rows: np.ndarray, query_codes: Int8Codes, queries: np.ndarray, count: int, threads: int
) -> np.ndarray:
    """For each of `queries` in `query_codes`, the `count` of `rows` that seem nearest, in order."""
    nearest = np.empty((len(queries), min(count, len(rows))), np.int32)
    scratch = PerThread(lambda: (Probes.empty(len(codes.centre)), np.empty((BLOCK, pool_size(count)), np.int64)))

    def search_block(span: tuple[int, int]) -> None:
        probes, pools = scratch.value
        block = queries[slice(*span)]
        probe_rows(query_codes, block, probes)
        shortlist(codes, rows, probes, len(block), False, 0.0, pools)
        nearest[slice(*span)] = pools[: len(block), : nearest.shape[1]] & TAG_MASK

    thread_map(search_block, spans(len(queries), BLOCK), threads)
    return nearest
