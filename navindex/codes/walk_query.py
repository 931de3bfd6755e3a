"""A query against the walk codes: estimated scores, and worst-case bounds."""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import quantise
from navindex.codes.walk import (
    ALONG_LEAD,
    FACTOR_BYTES,
    LARGEST_FACTOR,
    LEFT_OUT_WEIGHT,
    MOVED,
    UNBOUNDED,
    WHOLE_SQUARE,
    Projector,
    WalkCodes,
    project,
)
from navindex.kernels.arrays import Float32Matrix, Int8Matrix, Int32Matrix
from navindex.kernels.bits import first_lanes
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.dot import dot_bytes, dot_nibbles
from navindex.kernels.vector import (
    F32x4,
    I8x64,
    I32x16,
    U8x64,
    convert,
    float_at,
    gather_4,
    less,
    load,
    multiply_add,
    peek,
    poke,
    prefetch,
    splat,
    store,
    totals,
)
from navindex.runtime.memory import CACHE_LINE, aligned_zeros

# Entries of `WalkQueries.terms`. The error is how far rounding moved the query. The bias weight multiplies a record's
# bias. LEFT_OUT is the query's share of a squared distance that the estimates lack.
_STEP, _LEVEL_BIAS, _SQUARE, _ERROR, _BIAS_WEIGHT, LEFT_OUT = range(6)
_TERMS = 8  # Half a cache line.
_ROUNDING = 3e-4  # Of the bias and the query's square: float32 arithmetic, and the bytes that the bounds took.
# Asking for many lines at once stalls the core. Where scoring is slow, it hides the requests for the next records.
PACED = INSTRUCTIONS != "avx512"
LEAD = 16  # Records asked for ahead: about what a core keeps in flight.


class WalkQueries(NamedTuple):
    """Queries as the walk codes see them, one in each slot."""

    levels: Int8Matrix  # One for each level that a record has room for.
    terms: Float32Matrix

    @classmethod
    def empty(cls, codes: WalkCodes, slots: int) -> "WalkQueries":
        levels = codes.records.shape[1] * (2 if codes.bits == 4 else 1)
        return cls(aligned_zeros((slots, levels), np.int8), aligned_zeros((slots, _TERMS), np.float32))


@subroutine
def encode_walk_query(
    codes: WalkCodes, projector: Projector, line: int, by_product: bool, walk_queries: WalkQueries, slot: int
) -> None:
    """Put a projected query in a slot, for `score_nodes`."""
    whole_square = projector.facts[line, WHOLE_SQUARE]
    moved = projector.facts[line, MOVED]
    values = projector.projected[line]
    levels = walk_queries.levels[slot]
    step, _, _, error = quantise(values, False)
    room = codes.records.shape[1] - FACTOR_BYTES
    level_sum = level_squares = np.int32(0)
    for axis in range(min(room, codes.coordinates)):
        level = np.int32(peek(values, axis))
        poke(levels, axis, level)
        level_sum = level_sum + level
        level_squares = level_squares + level * level
    for axis in range(max(codes.coordinates - room, 0)):
        level = np.int32(peek(values, room + axis))
        poke(levels, room + FACTOR_BYTES + axis, level)
        level_sum = level_sum + level
        level_squares = level_squares + level * level
    square = level_squares * step * step
    length = np.sqrt(max(whole_square, 1e-300))
    walk_queries.terms[slot, _STEP] = step / length if by_product else step
    walk_queries.terms[slot, _BIAS_WEIGHT] = projector.facts[line, ALONG_LEAD] / length if by_product else 1.0
    walk_queries.terms[slot, LEFT_OUT] = LEFT_OUT_WEIGHT * max(whole_square - square, 0.0)
    walk_queries.terms[slot, _LEVEL_BIAS] = level_sum * (7.5 if codes.bits == 4 else 127.5)
    walk_queries.terms[slot, _SQUARE] = 0.0 if by_product else square
    walk_queries.terms[slot, _ERROR] = error + moved if square < LARGEST_FACTOR and not by_product else np.inf


@inline
def prefetch_record(records: np.ndarray, width: int, node: int) -> None:
    prefetch(records, node * width)
    prefetch(records, (node + 1) * width - 1)
    for byte in range(CACHE_LINE, width - CACHE_LINE, CACHE_LINE):
        prefetch(records, node * width + byte)


@subroutine
def score_nodes(
    codes: WalkCodes,
    walk_queries: WalkQueries,
    slot: int,
    nodes: np.ndarray,
    first: int,
    count: int,
    cutoff: float,
    out: np.ndarray,
    stop: int,
) -> int:
    """Estimate the scores of up to 64 `nodes` from `first` on, in fours. Returns a mask of those below `cutoff`.

    Meanwhile it asks for the records of the nodes that are LEAD places on, unless they are past `stop`.
    """
    width = codes.records.shape[1]
    # The usual shapes get loops of their own, in which the query stays in registers.
    if codes.bits == 4 and width == CACHE_LINE:
        return _score_shaped(codes.records, CACHE_LINE, 4, walk_queries, slot, nodes, first, count, cutoff, out, stop)
    if codes.bits == 4 and width == 2 * CACHE_LINE:
        return _score_shaped(
            codes.records, 2 * CACHE_LINE, 4, walk_queries, slot, nodes, first, count, cutoff, out, stop
        )
    return _score_shaped(codes.records, width, codes.bits, walk_queries, slot, nodes, first, count, cutoff, out, stop)


@inline
def _score_shaped(
    records: np.ndarray,
    width: int,
    bits: int,
    walk_queries: WalkQueries,
    slot: int,
    nodes: np.ndarray,
    first: int,
    count: int,
    cutoff: float,
    out: np.ndarray,
    stop: int,
) -> int:
    levels = walk_queries.levels
    query = slot * walk_queries.levels.shape[1]
    terms = walk_queries.terms
    passed = 0
    step = splat(F32x4, peek(terms, _TERMS * slot + _STEP))
    level_bias = splat(F32x4, peek(terms, _TERMS * slot + _LEVEL_BIAS))
    square = splat(F32x4, peek(terms, _TERMS * slot + _SQUARE))
    bias_weight = splat(F32x4, peek(terms, _TERMS * slot + _BIAS_WEIGHT))
    scale = width - FACTOR_BYTES
    bias = width - FACTOR_BYTES // 2
    for lane in range(0, count, 4):
        a = peek(nodes, first + lane) * width
        b = peek(nodes, first + lane + 1) * width
        c = peek(nodes, first + lane + 2) * width
        d = peek(nodes, first + lane + 3) * width
        if PACED and first + lane + LEAD < stop:
            for step_ahead in range(4):
                prefetch_record(records, width, peek(nodes, min(first + lane + LEAD + step_ahead, stop - 1)))
        sum_a = sum_b = sum_c = sum_d = splat(I32x16, 0)
        byte = 0
        while bits == 4 and byte < width:
            low = load(I8x64, levels, query + byte)
            high = load(I8x64, levels, query + width + byte)
            sum_a = dot_nibbles(sum_a, load(U8x64, records, a + byte), low, high)
            sum_b = dot_nibbles(sum_b, load(U8x64, records, b + byte), low, high)
            sum_c = dot_nibbles(sum_c, load(U8x64, records, c + byte), low, high)
            sum_d = dot_nibbles(sum_d, load(U8x64, records, d + byte), low, high)
            byte += CACHE_LINE
        while byte < width:
            signed = load(I8x64, levels, query + byte)
            sum_a = dot_bytes(sum_a, load(U8x64, records, a + byte), signed)
            sum_b = dot_bytes(sum_b, load(U8x64, records, b + byte), signed)
            sum_c = dot_bytes(sum_c, load(U8x64, records, c + byte), signed)
            sum_d = dot_bytes(sum_d, load(U8x64, records, d + byte), signed)
            byte += CACHE_LINE
        products = convert(F32x4, totals(sum_a, sum_b, sum_c, sum_d)) - level_bias
        scales = gather_4(records, a + scale, b + scale, c + scale, d + scale) * step
        biases = multiply_add(gather_4(records, a + bias, b + bias, c + bias, d + bias), bias_weight, square)
        values = multiply_add(products, scales, biases)
        store(out, lane, values)
        passed |= less(values, splat(F32x4, cutoff)) << lane
    return passed & first_lanes(count)


@inline
def distance_bound(codes: WalkCodes, walk_queries: WalkQueries, slot: int, node: int, estimate: float) -> float:
    """A distance, in units, that a node with this estimated score is not nearer than. It may be negative or NaN."""
    records = codes.records
    factors = (node + 1) * codes.records.shape[1] - FACTOR_BYTES
    error = peek(records, factors)
    excess = peek(records, factors + 4)
    bias = float_at(records, factors + 4)
    decoded_gap = estimate - bias * (excess / 256 + _ROUNDING) - _ROUNDING * walk_queries.terms[slot, _SQUARE]
    bound = (
        codes.shrink * np.sqrt(max(decoded_gap, 0.0)) - error / 512 * np.sqrt(bias) - walk_queries.terms[slot, _ERROR]
    )
    return 0.0 if error == UNBOUNDED else bound


@kernel_for(Use.BUILD)
def estimate_scores(
    codes: WalkCodes,
    queries: Float32Matrix,
    nodes: Int32Matrix,
    by_product: bool,
    projector: Projector,
    walk_queries: WalkQueries,
    out: Float32Matrix,
) -> None:
    """For each query, the estimated scores of its row of `nodes`, whose width is a multiple of four."""
    for query in range(len(queries)):
        project(codes, queries, query, 1, not by_product, projector)
        encode_walk_query(codes, projector, 0, by_product, walk_queries, 0)
        for first in range(0, nodes.shape[1], 64):
            count = min(64, nodes.shape[1] - first)
            score_nodes(codes, walk_queries, 0, nodes[query], first, count, np.inf, out[query, first:], 0)
