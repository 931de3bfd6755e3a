"""Rounded rows, and the float32 rows that they stand for.

A plane is a matrix with one byte for each value. At 8 bits there is only the high plane, and 16 bits add a low one.
A stored value is `((high + low / 256 + shift) * step + centre) * scale`, with each operation rounded to float32 and
none fused. So it has the same bits on every processor and in NumPy. The high plane doubles as the table's int8 codes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from navindex.codes.int8 import (
    ERROR,
    NORM,
    ROUNDING_ERROR,
    SQUARE,
    STEP,
    Int8Codes,
    padded,
    robust_centre,
    subtract_centre,
)
from navindex.kernels.arrays import Float32Matrix, Float64Array, Int8Matrix, Int32Array, UInt8Array, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.vector import F32x8, F32x16, F64x8, convert, load, multiply_add, peek, splat, store, total
from navindex.runtime.memory import aligned_zeros
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.points import VALUES_PER_BATCH, prefetch_row

# Columns of `factors`. CENTRE is a row of `centres`. ROUNDING_DISTANCE is the row's quantisation error, as a distance.
SHIFT, ROW_STEP, SCALE, CENTRE, ROUNDING_DISTANCE = range(5)
FACTORS = 5
ORIGIN = 0  # The first centre.
_UNIT_SAMPLE = 256


class Planes(NamedTuple):
    high: UInt8Matrix  # (capacity, d rounded up to 4), laid out as `Int8Codes.values`
    low: Int8Matrix  # (capacity, d) at 16 bits, and (capacity, 0) at 8
    factors: Float32Matrix  # (capacity, FACTORS)
    centres: Float32Matrix  # (any, d); none if rows are not rounded
    # The rest only matters for rounding the next rows.
    is_exclusive: UInt8Array  # For each centre: it equals a stored row, so only copies of that row may use it.
    home: int = ORIGIN  # The centre that new rows try first.
    reach: float = 0.0  # How far the last rows lay from their centres.

    @classmethod
    def empty(cls, capacity: int, d: int, precision: int) -> "Planes":
        return cls(
            aligned_zeros((capacity, (d + 3) // 4 * 4), np.uint8),
            aligned_zeros((capacity, d if precision == 16 else 0), np.int8),
            aligned_zeros((capacity, FACTORS), np.float32),
            np.zeros((int(precision < 32), d), np.float32),
            np.zeros(int(precision < 32), np.uint8),
        )

    @property
    def precision(self) -> int:
        return 32 if not len(self.centres) else 16 if self.low.shape[1] else 8

    def without_unused_centres(self) -> "Planes":
        """Drop the centres that no row uses. The rows are renumbered in place, so nothing may be reading them."""
        numbers = self.factors[:, CENTRE]
        used = np.union1d(numbers, [ORIGIN, self.home]).astype(np.intp)
        numbers[:] = np.searchsorted(used, numbers)
        home = int(np.searchsorted(used, self.home))
        return self._replace(centres=self.centres[used], is_exclusive=self.is_exclusive[used], home=home)


NOT_ROUNDED = Planes.empty(0, 0, 32)


@inline
def is_rounded(planes: Planes) -> bool:
    return len(planes.centres) > 0


@inline
def factors_of(planes: Planes, row: int) -> tuple[Any, Any, Any, int]:
    """A row's shift, step and scale, and where its centre starts."""
    factors = planes.factors
    first = FACTORS * row
    centre = np.int64(peek(factors, first + CENTRE)) * planes.centres.shape[1]
    return peek(factors, first + SHIFT), peek(factors, first + ROW_STEP), peek(factors, first + SCALE), centre


def _decoder(kind: Any) -> Any:
    def decode(planes: Planes, row: int, factors: Any, axis: int) -> Any:
        shift, step, scale, centre = factors
        levels = load(kind, planes.high, row * planes.high.shape[1] + axis)
        if planes.low.shape[1]:  # This sum is exact, fused or not.
            levels = multiply_add(
                load(kind, planes.low, row * planes.low.shape[1] + axis), splat(kind, 1 / 256), levels
            )
        values = (levels + splat(kind, shift)) * splat(kind, step) + load(kind, planes.centres, centre + axis)
        return values * splat(kind, scale)

    return inline(decode)


# The next 8 or 16 stored values of a row, from an axis on.
decode_8 = _decoder(F32x8)
decode_16 = _decoder(F32x16)


@inline
def decode_1(planes: Planes, row: int, factors: Any, axis: int) -> Any:
    shift, step, scale, centre = factors
    level = np.float32(peek(planes.high, row * planes.high.shape[1] + axis))
    if planes.low.shape[1]:
        level += np.float32(peek(planes.low, row * planes.low.shape[1] + axis)) * np.float32(1 / 256)
    return ((level + shift) * step + peek(planes.centres, centre + axis)) * scale


@subroutine
def prefetch_rounded(planes: Planes, row: int) -> None:
    prefetch_row(planes.factors, row)
    prefetch_row(planes.high, row)
    if planes.low.shape[1]:
        prefetch_row(planes.low, row)


@subroutine
def decode_row(planes: Planes, row: int, out: np.ndarray, line: int) -> None:
    """Write a stored row to the front of `out[line]`."""
    d = planes.centres.shape[1]
    factors = factors_of(planes, row)
    for axis in range(0, d - 15, 16):
        store(out, line * out.shape[1] + axis, decode_16(planes, row, factors, axis))
    for axis in range(d & ~15, d):
        out[line, axis] = decode_1(planes, row, factors, axis)


def _decode_in_numpy(planes: Planes, rows: np.ndarray, out: np.ndarray) -> None:
    d = out.shape[1]
    for start, stop in spans(len(rows), max(VALUES_PER_BATCH // d, 1)):
        part = rows[start:stop]
        factors = planes.factors[part]
        values = out[start:stop]
        values[:] = planes.high[part, :d]
        if planes.low.shape[1]:
            values += planes.low[part] * np.float32(1 / 256)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):  # As a kernel is silent on a damaged file.
            values += factors[:, SHIFT, None]
            values *= factors[:, ROW_STEP, None]
            values += planes.centres[factors[:, CENTRE].astype(np.intp)]
            values *= factors[:, SCALE, None]


@kernel_for(Use.SCAN, _decode_in_numpy)
def decode_rows(planes: Planes, rows: Int32Array, out: Float32Matrix) -> None:
    for line in range(len(rows)):
        decode_row(planes, rows[line], out, line)


def decoded(planes: Planes, rows: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), planes.centres.shape[1]), np.float32)
    decode_rows(planes, np.ascontiguousarray(rows, np.int32), out)
    return out


@inline
def _term(value: Any, query: Any, is_ip: bool) -> Any:
    return value * query if is_ip else (value - query) * (value - query)


@inline
def rounded_sum(planes: Planes, row: int, queries: np.ndarray, lane: int, is_ip: bool) -> float:
    """`inner_product` or `squared_distance` of a stored row and a query, to the last bit."""
    d = queries.shape[1]
    factors = factors_of(planes, row)
    even = splat(F64x8, 0.0)
    odd = splat(F64x8, 0.0)
    for axis in range(0, d - 15, 16):
        values = convert(F64x8, decode_8(planes, row, factors, axis))
        even = even + _term(values, load(F64x8, queries, lane * d + axis), is_ip)
        values = convert(F64x8, decode_8(planes, row, factors, axis + 8))
        odd = odd + _term(values, load(F64x8, queries, lane * d + axis + 8), is_ip)
    result = total(even + odd)
    for axis in range(d & ~15, d):
        result += _term(np.float64(decode_1(planes, row, factors, axis)), queries[lane, axis], is_ip)
    return result


def codes_of_planes(planes: Planes, count: int) -> Int8Codes:
    """The high plane as codes about the centre that most of the first `count` rows have. They have no stats yet."""
    centre = planes.centres[np.bincount(planes.factors[:count, CENTRE].astype(np.intp)).argmax()].copy()
    sample = decoded(planes, np.linspace(0, count - 1, min(count, _UNIT_SAMPLE)))
    unit = robust_centre(sample.astype(np.float64))[1]
    return Int8Codes(planes.high, aligned_zeros((len(planes.high), 4), np.float64), centre, unit)


def measure_codes(planes: Planes, codes: Int8Codes, start: int, stop: int, threads: int) -> None:
    """Write the stats of those rows."""
    d = len(codes.centre)

    def measure(span: tuple[int, int]) -> None:
        _measure(planes, codes, start + span[0], start + span[1], np.empty((1, d), np.float32), np.zeros(padded(d)))

    thread_map(measure, spans(stop - start, 8192), threads)


@kernel_for(Use.SCAN)
def _measure(
    planes: Planes, codes: Int8Codes, start: int, stop: int, vector: Float32Matrix, centred: Float64Array
) -> None:
    """A row that has another centre gets a large error, which is as true as any."""
    d = vector.shape[1]
    for row in range(start, stop):
        decode_row(planes, row, vector, 0)
        is_exact = subtract_centre(vector, 0, codes.centre, 1.0, centred)
        step: float = np.float64(planes.factors[row, ROW_STEP]) * np.float64(planes.factors[row, SCALE])
        squares = errors = splat(F64x8, 0.0)
        for axis in range(0, d - 7, 8):
            values = load(F64x8, centred, axis)
            levels = load(F64x8, planes.high, row * planes.high.shape[1] + axis) - splat(F64x8, 128.0)
            gaps = values - levels * splat(F64x8, step)
            squares = squares + values * values
            errors = errors + gaps * gaps
        square = total(squares)
        error = total(errors)
        for axis in range(d & ~7, d):
            square += centred[axis] ** 2
            error += (centred[axis] - (planes.high[row, axis] - 128.0) * step) ** 2
        if error >= square:  # The bounds assume that a code is no worse than none.
            step = 0.0
            error = square
        is_exact = is_exact and error == 0 and (step == 1 or step == 0)
        error = 0.0 if is_exact else math.sqrt(error) + ROUNDING_ERROR * math.sqrt(square)
        codes.stats[row, STEP] = step
        codes.stats[row, SQUARE] = square
        codes.stats[row, NORM] = math.sqrt(square) + error
        codes.stats[row, ERROR] = error
