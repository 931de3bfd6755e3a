"""The codes that a search walks on: as few cache lines a node as the data allows. They steer, and prove nothing.

A row is centred, turned onto a random rotation of its leading principal axes, and cut to 4 or 8 bits a coordinate.
A record ends in two float32 numbers, a scale and a bias, such that the row's score for a query is about
`bias + scale * (levels . query)` plus a term of the query alone. As in RaBitQ, the scale is chosen so that the error
is orthogonal to the row, and so is small for queries near it.
"""

from typing import NamedTuple

import numpy as np

from navindex.codes.bytes import padded, quantise, store_levels, subtract_centre
from navindex.runtime.jit import inline, kernel, subroutine
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex.runtime.threads import spans, thread_map
from navindex.simd.bits import float_to_bits
from navindex.simd.dot import BLOCK, dot_bytes, dot_nibbles, dot_tile
from navindex.simd.vector import (
    F32x4,
    F64x8,
    I8x64,
    I32x8,
    I32x16,
    U8x64,
    convert,
    gather_4,
    load,
    maximum,
    minimum,
    multiply_add,
    nearest_integer,
    peek,
    poke,
    splat,
    store,
    total,
    totals,
)
from navindex.spaces.points import prefetch_row

FACTOR_BYTES = 8
_NIBBLE_STEP = 0.335  # Of a row's standard deviation: the best uniform 4-bit step for normal values.
_LEFT_OUT_WEIGHT = 0.6
_LARGEST_FACTOR = 1e30
# Entries of `Steering.terms`.
_STEP, _LEVEL_BIAS, _CONSTANT = range(3)


class WalkCodes(NamedTuple):
    records: np.ndarray  # uint8 (nodes, whole cache lines)
    projection: np.ndarray  # int32: 8-bit axes packed for dot_tile, 64 at a time; empty to keep the coordinates
    axis_steps: np.ndarray  # float64 (coordinates,), padded
    axis_biases: np.ndarray  # int32, padded
    centre: np.ndarray  # float32 (d,)
    unit: float
    coordinates: int
    bits: int  # 4 or 8; 32 means that no such code serves the data, and there are no records


class Projector(NamedTuple):
    """Room to turn one vector."""

    centred: np.ndarray
    unsigned: np.ndarray  # uint8 (1, padded d)
    products: np.ndarray
    projected: np.ndarray

    @classmethod
    def empty(cls, codes: WalkCodes) -> "Projector":
        width = padded(len(codes.centre))
        return cls(
            aligned_zeros(width, np.float64),
            aligned_zeros((1, width), np.uint8),
            aligned_zeros(BLOCK, np.int32),
            aligned_zeros(padded(codes.coordinates), np.float64),
        )


class Steering(NamedTuple):
    """Queries as the walk codes see them, one in each slot."""

    levels: np.ndarray  # int8: one for each level that a record has room for
    terms: np.ndarray

    @classmethod
    def empty(cls, codes: WalkCodes, slots: int) -> "Steering":
        levels = codes.records.shape[1] * (2 if codes.bits == 4 else 1)
        return cls(aligned_zeros((slots, levels), np.int8), np.zeros((slots, 3), np.float32))


def record_lines(coordinates: int, bits: int) -> int:
    return -(-(-(-coordinates * bits // 8) + FACTOR_BYTES) // CACHE_LINE)


def codebook(centre: np.ndarray, unit: float, bits: int, axes: np.ndarray | None) -> WalkCodes:
    """Codes with no records yet. `axes` is (coordinates, d), or None to keep the coordinates as they are."""
    d = len(centre)
    coordinates = d if axes is None else len(axes)
    levels = np.zeros((0 if axes is None else padded(coordinates), padded(d)), np.int8)
    steps = np.zeros(len(levels))
    if axes is not None:
        steps[:coordinates] = np.abs(axes).max(axis=1) / 127
        levels[:coordinates, :d] = np.rint(axes / steps[:coordinates, None])
    packed = aligned_zeros(levels.size // 4, np.int32)
    packed[:] = levels.view(np.int32).reshape(-1, BLOCK, padded(d) // 4).transpose(0, 2, 1).ravel()
    records = np.zeros((0, 0 if bits == 32 else CACHE_LINE * record_lines(coordinates, bits)), np.uint8)
    return WalkCodes(records, packed, steps, 128 * levels.sum(axis=1, dtype=np.int32), centre, unit, coordinates, bits)


def encode_rows(
    codes: WalkCodes, rows: np.ndarray, row_of: np.ndarray, lifts: np.ndarray, by_product: bool, threads: int
) -> WalkCodes:
    """`codes` with a record for each of `rows[row_of]`. `lifts` are added to their squared distances."""
    codes = codes._replace(records=aligned_zeros((len(row_of), codes.records.shape[1]), np.uint8))

    def encode(span: tuple[int, int]) -> None:
        _encode(codes, rows, row_of, lifts, by_product, *span, Projector.empty(codes))

    thread_map(encode, spans(len(row_of) if codes.bits < 32 else 0, 2048), threads)
    return codes


@subroutine
def _project(codes: WalkCodes, rows: np.ndarray, row: int, centred: bool, projector: Projector) -> float:
    """Write a row's coordinates, in units, to `projector.projected`. Returns its whole squared length, in units."""
    subtract_centre(rows, row, codes.centre, 1.0 if centred else 0.0, projector.centred)
    step, square, _, _ = quantise(projector.centred)
    if len(codes.projection) == 0:
        for axis in range(len(projector.projected)):
            projector.projected[axis] = projector.centred[axis] * (step * codes.unit)
    else:
        store_levels(projector.centred, 128, projector.unsigned, 0)
        for first in range(0, len(projector.projected), BLOCK):
            dot_tile(
                projector.unsigned,
                (0,),
                (0,),
                codes.projection,
                first * len(projector.centred) // 4,
                projector.products,
            )
            for lane in range(0, BLOCK, 8):
                products = load(I32x8, projector.products, lane) - load(I32x8, codes.axis_biases, first + lane)
                steps = load(F64x8, codes.axis_steps, first + lane) * splat(F64x8, step * codes.unit)
                store(projector.projected, first + lane, convert(F64x8, products) * steps)
    return square * codes.unit**2


@kernel
def _encode(
    codes: WalkCodes,
    rows: np.ndarray,
    row_of: np.ndarray,
    lifts: np.ndarray,
    by_product: bool,
    start: int,
    stop: int,
    projector: Projector,
) -> None:
    values, width = projector.projected, codes.records.shape[1]
    middle = 7.5 if codes.bits == 4 else 127.5
    for node in range(start, stop):
        prefetch_row(rows, row_of[min(node + 1, stop - 1)])
        whole_square = _project(codes, rows, row_of[node], True, projector)
        squares = products = splat(F64x8, 0.0)
        for axis in range(0, len(values), 8):
            squares = multiply_add(load(F64x8, values, axis), load(F64x8, values, axis), squares)
        square = total(squares)
        deviation = np.sqrt(square / codes.coordinates)
        step = max(deviation * (_NIBBLE_STEP if codes.bits == 4 else 4.5 / 127), 1e-300)
        for axis in range(0, len(values), 8):
            value = load(F64x8, values, axis)
            level = nearest_integer(multiply_add(value, splat(F64x8, 1 / step), splat(F64x8, middle)))
            level = minimum(maximum(level, splat(F64x8, 0.0)), splat(F64x8, 2 * middle))
            products = multiply_add(level - splat(F64x8, middle), value, products)
            store(values, axis, level)
        record = codes.records[node]
        for byte in range(width):
            record[byte] = 0
        for axis in range(codes.coordinates):
            if codes.bits == 4:
                byte, shift = _nibble_place(axis, width)
                record[byte] |= np.int32(values[axis]) << shift
            else:
                record[axis] = np.int32(values[axis])
        for axis in range(codes.coordinates, len(values)):
            values[axis] = 0.0
        # What the axes leave out is partly shared between neighbours, so only a part of it counts against a row.
        bias = 0.0 if by_product else square + _LEFT_OUT_WEIGHT * (whole_square - square) + lifts[node] * codes.unit**2
        scale = -2 * square / total(products) if square > 0 else 0.0
        for byte in range(4):
            record[width - FACTOR_BYTES + byte] = float_to_bits(max(scale, -_LARGEST_FACTOR)) >> (8 * byte)
            record[width - FACTOR_BYTES // 2 + byte] = float_to_bits(min(bias, _LARGEST_FACTOR)) >> (8 * byte)


@inline
def _nibble_place(axis: int, width: int) -> tuple[int, int]:
    """The first coordinates are the low nibbles of a record's bytes, and the rest the high ones."""
    room = width - FACTOR_BYTES
    return (axis, 0) if axis < room else (axis - room, 4)


@subroutine
def steer(
    codes: WalkCodes,
    queries: np.ndarray,
    query: int,
    by_product: bool,
    projector: Projector,
    steering: Steering,
    slot: int,
) -> None:
    """Put a query in a slot, for `score_four`."""
    whole_square = _project(codes, queries, query, not by_product, projector)
    values, levels = projector.projected, steering.levels[slot]
    step, square, _, _ = quantise(values)
    room = codes.records.shape[1] - FACTOR_BYTES
    level_sum = 0
    for axis in range(min(room, codes.coordinates)):
        levels[axis] = np.int32(values[axis])
        level_sum += levels[axis]
    for axis in range(max(codes.coordinates - room, 0)):
        level = int(peek(values, room + axis))
        poke(levels, room + FACTOR_BYTES + axis, level)
        level_sum += level
    steering.terms[slot, _STEP] = step / np.sqrt(max(whole_square, 1e-300)) if by_product else step
    steering.terms[slot, _LEVEL_BIAS] = level_sum * (7.5 if codes.bits == 4 else 127.5)
    steering.terms[slot, _CONSTANT] = 0.0 if by_product else square


@inline
def score_four(codes: WalkCodes, steering: Steering, slot: int, nodes: np.ndarray, first: int) -> object:
    """The estimated scores of `nodes[first : first + 4]`, as a vector."""
    records, levels, terms, width = codes.records, steering.levels[slot], steering.terms[slot], codes.records.shape[1]
    a, b = peek(nodes, first) * width, peek(nodes, first + 1) * width
    c, d = peek(nodes, first + 2) * width, peek(nodes, first + 3) * width
    sum_a = sum_b = sum_c = sum_d = splat(I32x16, 0)
    byte = 0
    while codes.bits == 4 and byte < width:
        low, high = load(I8x64, levels, byte), load(I8x64, levels, width + byte)
        sum_a = dot_nibbles(sum_a, load(U8x64, records, a + byte), low, high)
        sum_b = dot_nibbles(sum_b, load(U8x64, records, b + byte), low, high)
        sum_c = dot_nibbles(sum_c, load(U8x64, records, c + byte), low, high)
        sum_d = dot_nibbles(sum_d, load(U8x64, records, d + byte), low, high)
        byte += CACHE_LINE
    while byte < width:
        signed = load(I8x64, levels, byte)
        sum_a = dot_bytes(sum_a, load(U8x64, records, a + byte), signed)
        sum_b = dot_bytes(sum_b, load(U8x64, records, b + byte), signed)
        sum_c = dot_bytes(sum_c, load(U8x64, records, c + byte), signed)
        sum_d = dot_bytes(sum_d, load(U8x64, records, d + byte), signed)
        byte += CACHE_LINE
    products = convert(F32x4, totals(sum_a, sum_b, sum_c, sum_d)) - splat(F32x4, peek(terms, _LEVEL_BIAS))
    scale, bias = width - FACTOR_BYTES, width - FACTOR_BYTES // 2
    scales = gather_4(records, a + scale, b + scale, c + scale, d + scale) * splat(F32x4, peek(terms, _STEP))
    biases = gather_4(records, a + bias, b + bias, c + bias, d + bias) + splat(F32x4, peek(terms, _CONSTANT))
    return multiply_add(products, scales, biases)


@kernel
def estimate_scores(
    codes: WalkCodes,
    queries: np.ndarray,
    nodes: np.ndarray,
    by_product: bool,
    projector: Projector,
    steering: Steering,
    out: np.ndarray,
) -> None:
    """For each query, the estimated scores of its row of `nodes`, whose width is a multiple of four."""
    for query in range(len(queries)):
        steer(codes, queries, query, by_product, projector, steering, 0)
        for first in range(0, nodes.shape[1], 4):
            store(out[query], first, score_four(codes, steering, 0, nodes[query], first))
