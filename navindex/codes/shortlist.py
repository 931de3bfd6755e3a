"""Finds the approximately nearest rows for a block of 64 queries, from int8 codes alone."""

import numpy as np

from navindex.codes.int8 import SQUARE, STEP, Int8Codes
from navindex.codes.query_codes import (
    CUTOFF,
    VALUES,
    QueryCodes,
    copy_into_lane,
    multiply_tile,
    pack,
    tile_products,
)
from navindex.kernels.arrays import Int32Array, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.kernels.pool import TAG_MASK, as_cutoff, clamped, clear, insert, key_value, make_key, pool_size
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import F32x16, less, load, multiply_add, peek, prefetch, splat, store
from navindex.runtime.threads import PerThread, spans, thread_map


@kernel_for(Use.BUILD)
def shortlist(codes: Int8Codes, rows: Int32Array, query_codes: QueryCodes, count: int, pools: Int64Matrix) -> None:
    """For each of the first `count` lanes, fill `pools[lane]` with the nearest of `rows`, in order.

    A pool's keys hold a row, and its estimated squared distance times the square of `codes.unit`.
    """
    pack(query_codes, count)
    size = pools.shape[1]
    unit = codes.unit
    lanes = query_codes.lanes
    clear(pools, 0, count * size)
    for lane in range(count):
        lanes[STEP, lane] = -2 * query_codes.stats[STEP, lane] * unit
        lanes[SQUARE, lane] = query_codes.stats[SQUARE, lane] * unit**2
        lanes[CUTOFF, lane] = np.inf
    values = lanes[VALUES]
    stats = codes.stats
    products = query_codes.products
    biases = query_codes.biases
    last = len(rows) - 1
    for first in range(0, len(rows), TILE_ROWS):
        ahead = multiply_tile(codes, rows, first, query_codes)
        for line in range(min(TILE_ROWS, len(rows) - first)):
            prefetch(stats, 4 * peek(rows, min(ahead + line, last)))
            row = peek(rows, first + line)
            square = splat(F32x16, peek(stats, 4 * row + SQUARE) * (unit * unit))
            step = splat(F32x16, peek(stats, 4 * row + STEP) * unit)
            ruled_out = 0
            for lane in range(0, BLOCK, 16):
                value = square + load(F32x16, lanes, SQUARE * BLOCK + lane)
                value = multiply_add(tile_products(products, biases, lanes, line, lane), step, value)
                store(values, lane, value)
                ruled_out |= less(load(F32x16, lanes, CUTOFF * BLOCK + lane), value) << lane
            passed = ~ruled_out & first_lanes(count)
            while passed:
                lane = lowest_bit(passed)
                passed &= passed - 1
                insert(pools, lane * size, size, make_key(clamped(values[lane]), row))
                lanes[CUTOFF, lane] = as_cutoff(key_value(pools[lane, size - 1]))


@kernel_for(Use.BUILD)
def copy_into_lanes(codes: Int8Codes, rows: Int32Array, query_codes: QueryCodes) -> None:
    """Copy the codes of up to 64 rows into the first lanes."""
    for lane in range(len(rows)):
        copy_into_lane(codes, rows[lane], query_codes, lane)


def nearest_coded(
    codes: Int8Codes, rows: np.ndarray, codes_of_queries: Int8Codes, queries: np.ndarray, count: int, threads: int
) -> np.ndarray:
    """For each of `queries` in `codes_of_queries`, return the `count` approximately nearest of `rows`, in order."""
    nearest = np.empty((len(queries), min(count, len(rows))), np.int32)
    scratch = PerThread(lambda: (QueryCodes.empty(len(codes.centre)), np.empty((BLOCK, pool_size(count)), np.int64)))

    def search_block(span: tuple[int, int]) -> None:
        query_codes, pools = scratch.value
        block = queries[slice(*span)]
        copy_into_lanes(codes_of_queries, block, query_codes)
        shortlist(codes, rows, query_codes, len(block), pools)
        nearest[slice(*span)] = pools[: len(block), : nearest.shape[1]] & TAG_MASK

    thread_map(search_block, spans(len(queries), BLOCK), threads)
    return nearest
