"""A query against the walk codes (`walk.py`): estimated scores, and worst-case bounds on its distances.

Records of one or two cache lines, which most data gets, are scored by loops of their own. That gains up to 10% with
AVX2. It has not been measured with AVX-512, where a line is one instruction and the general loop is most of the work.
"""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import quantise
from navindex.codes.walk import (
    ALONG_DIRECTION,
    FACTOR_BYTES,
    FULL_SQUARE,
    INT8_ERROR,
    LARGEST_FACTOR,
    RESIDUAL_WEIGHT,
    UNBOUNDED,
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

# Columns of `WalkQueries.terms`.
_STEP = 0  # The query's quantisation step.
_LEVEL_BIAS = 1  # What a product gains because a record's levels are stored unsigned.
_SQUARE = 2  # The squared length of the projected query; 0 under inner product.
_ERROR = 3  # A bound on the query's quantisation error.
_BIAS_WEIGHT = 4  # Multiplies a record's bias: 1, or under inner product the query's cosine with the mean direction.
RESIDUAL_SQUARE = 5  # What the projection left out of the query. The estimates lack this part of a squared distance.
CENTRED_SQUARE = 6  # The query's squared distance to the centre, before the projection.
_TERMS = 8  # Half a cache line.

# A share of the bias plus the query's square. It covers float32 arithmetic, and the two bytes that the bounds took.
_ROUNDING = 3e-4
# Many prefetches at once stall the core. Where scoring is slow enough to hide them, they are spread through it.
PREFETCHES_WHILE_SCORING = INSTRUCTIONS != "avx512"
RECORDS_AHEAD = 16  # How far ahead they then are: about what a core keeps in flight.


class WalkQueries(NamedTuple):
    """Queries that are projected and quantised to 8 bits, one in each row."""

    levels: Int8Matrix  # Laid out to match a record's levels, with zeros against its scale and bias.
    terms: Float32Matrix

    @classmethod
    def empty(cls, codes: WalkCodes, count: int) -> "WalkQueries":
        levels = codes.records.shape[1] * (2 if codes.bits == 4 else 1)
        return cls(aligned_zeros((count, levels), np.int8), aligned_zeros((count, _TERMS), np.float32))


@subroutine
def encode_walk_query(
    codes: WalkCodes, projector: Projector, lane: int, is_ip: bool, walk_queries: WalkQueries, query: int
) -> None:
    """Write the query that `project` left in a lane to a row of `walk_queries`."""
    full_square = projector.stats[lane, FULL_SQUARE]
    int8_error = projector.stats[lane, INT8_ERROR]
    values = projector.projected[lane]
    levels = walk_queries.levels[query]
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
    length = np.sqrt(max(full_square, 1e-300))
    walk_queries.terms[query, _STEP] = step / length if is_ip else step
    walk_queries.terms[query, _BIAS_WEIGHT] = projector.stats[lane, ALONG_DIRECTION] / length if is_ip else 1.0
    walk_queries.terms[query, RESIDUAL_SQUARE] = RESIDUAL_WEIGHT * max(full_square - square, 0.0)
    walk_queries.terms[query, CENTRED_SQUARE] = full_square
    walk_queries.terms[query, _LEVEL_BIAS] = level_sum * (7.5 if codes.bits == 4 else 127.5)
    walk_queries.terms[query, _SQUARE] = 0.0 if is_ip else square
    walk_queries.terms[query, _ERROR] = error + int8_error if square < LARGEST_FACTOR and not is_ip else np.inf


@inline
def prefetch_record(records: np.ndarray, width: int, node: int) -> None:
    prefetch(records, node * width)
    if width > CACHE_LINE:
        prefetch(records, (node + 1) * width - 1)
    for byte in range(CACHE_LINE, width - CACHE_LINE, CACHE_LINE):
        prefetch(records, node * width + byte)


@subroutine
def score_nodes(
    codes: WalkCodes,
    walk_queries: WalkQueries,
    query: int,
    nodes: np.ndarray,
    first: int,
    count: int,
    cutoff: float,
    out: np.ndarray,
    stop: int,
) -> int:
    """Estimate the scores of up to 64 `nodes` from `first` on, in fours. Returns a mask of those below `cutoff`.

    Meanwhile it may prefetch the records of the nodes that are RECORDS_AHEAD places on, unless they are past `stop`.
    """
    width = codes.records.shape[1]
    # The most common shapes get loops of their own, in which the query stays in registers.
    if codes.bits == 4 and width == CACHE_LINE:
        return _score_records(codes.records, CACHE_LINE, 4, walk_queries, query, nodes, first, count, cutoff, out, stop)
    if codes.bits == 4 and width == 2 * CACHE_LINE:
        return _score_records(
            codes.records, 2 * CACHE_LINE, 4, walk_queries, query, nodes, first, count, cutoff, out, stop
        )
    return _score_records(codes.records, width, codes.bits, walk_queries, query, nodes, first, count, cutoff, out, stop)


@inline
def _score_records(
    records: np.ndarray,
    width: int,
    bits: int,
    walk_queries: WalkQueries,
    query: int,
    nodes: np.ndarray,
    first: int,
    count: int,
    cutoff: float,
    out: np.ndarray,
    stop: int,
) -> int:
    levels = walk_queries.levels
    start = query * walk_queries.levels.shape[1]
    terms = walk_queries.terms
    passed = 0
    step = splat(F32x4, peek(terms, _TERMS * query + _STEP))
    level_bias = splat(F32x4, peek(terms, _TERMS * query + _LEVEL_BIAS))
    square = splat(F32x4, peek(terms, _TERMS * query + _SQUARE))
    bias_weight = splat(F32x4, peek(terms, _TERMS * query + _BIAS_WEIGHT))
    scale = width - FACTOR_BYTES
    bias = width - FACTOR_BYTES // 2
    for lane in range(0, count, 4):
        a = peek(nodes, first + lane) * width
        b = peek(nodes, first + lane + 1) * width
        c = peek(nodes, first + lane + 2) * width
        d = peek(nodes, first + lane + 3) * width
        if PREFETCHES_WHILE_SCORING and first + lane + RECORDS_AHEAD < stop:
            ahead = min(first + lane + RECORDS_AHEAD, stop - 4)
            for step_ahead in range(4):
                prefetch_record(records, width, peek(nodes, ahead + step_ahead))
        sum_a = sum_b = sum_c = sum_d = splat(I32x16, 0)
        byte = 0
        while bits == 4 and byte < width:
            low = load(I8x64, levels, start + byte)
            high = load(I8x64, levels, start + width + byte)
            sum_a = dot_nibbles(sum_a, load(U8x64, records, a + byte), low, high)
            sum_b = dot_nibbles(sum_b, load(U8x64, records, b + byte), low, high)
            sum_c = dot_nibbles(sum_c, load(U8x64, records, c + byte), low, high)
            sum_d = dot_nibbles(sum_d, load(U8x64, records, d + byte), low, high)
            byte += CACHE_LINE
        while byte < width:
            signed = load(I8x64, levels, start + byte)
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
def distance_bound(codes: WalkCodes, walk_queries: WalkQueries, query: int, node: int, estimate: float) -> float:
    """A lower bound on a node's distance times `codes.unit`, from its estimated score. It may be negative or NaN."""
    records = codes.records
    factors = (node + 1) * codes.records.shape[1] - FACTOR_BYTES
    error = peek(records, factors)
    excess_bias = peek(records, factors + 4)
    bias = float_at(records, factors + 4)
    decoded_square = estimate - bias * (excess_bias / 256 + _ROUNDING) - _ROUNDING * walk_queries.terms[query, _SQUARE]
    bound = (
        codes.distance_factor * np.sqrt(max(decoded_square, 0.0))
        - error / 512 * np.sqrt(bias)
        - walk_queries.terms[query, _ERROR]
    )
    return 0.0 if error == UNBOUNDED else bound


@kernel_for(Use.BUILD)
def estimate_scores(
    codes: WalkCodes,
    queries: Float32Matrix,
    nodes: Int32Matrix,
    is_ip: bool,
    projector: Projector,
    walk_queries: WalkQueries,
    out: Float32Matrix,
) -> None:
    """For each query, the estimated scores of its row of `nodes`, whose width is a multiple of four."""
    for query in range(len(queries)):
        project(codes, queries, query, 1, not is_ip, projector)
        encode_walk_query(codes, projector, 0, is_ip, walk_queries, 0)
        for first in range(0, nodes.shape[1], 64):
            count = min(64, nodes.shape[1] - first)
            score_nodes(codes, walk_queries, 0, nodes[query], first, count, np.inf, out[query, first:], 0)
