"""8-bit codes that know their own error, so that each distance computed from them comes with a worst-case bound.

A row, less the centre, is `step * (values - 128)` to within `error`. Each row has its own quantisation step, so an
outlier spoils only its own code. Three kinds of data are treated specially:

- Rows of whole numbers that span at most 256 values, such as pixels and SIFT descriptors, get a whole-numbered centre,
  and are then held with no error at all. A walk then never reads the float rows (`search/walk/rerank.py`).
- Sparse rows, such as TF-IDF vectors, are not centred on the axes that are mostly zero, so their zeros stay exact.
  That does not speed up a scan, but rows of 8 and 16 bits are rounded about this centre too.
- Where a few axes are far wider than the rest and would set the step, as in the hidden states of language models, a
  build's codes are of rotated rows. Those have the same distances.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from navindex.codes.rotation import rotate
from navindex.kernels.arrays import Float32Array, Float64Array, Float64Matrix, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.vector import (
    F64x8,
    I32x8,
    convert,
    largest,
    load,
    magnitude,
    maximum,
    multiply_add,
    nearest_integer,
    splat,
    store,
    total,
)
from navindex.runtime.memory import aligned_zeros
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.points import Points, prefetch_row

# Columns of `stats`. SQUARE is the centred row's squared length; NORM bounds the length of the row and of its code.
STEP, SQUARE, NORM, ERROR = range(4)

# Allowances for float64 rounding, which docs/internals/bounds.md derives.
ROUNDING_ERROR = 1e-9  # A share of a row's length: covers the rounding while its code and error are computed.
SUM_ERROR = 1e-11  # A share of the magnitudes of a sum's terms: covers the rounding of two such sums.

# Tuned numbers.
_SAMPLE_VALUES = (
    1 << 19
)  # Values that the centre is fitted on. That takes milliseconds, and bounds hold for any centre.
_OUTLIER_FACTOR = 100  # A row is left out of the centre if its squared distance is this many times the median one.
_MEAN_GRID_ROWS = 32  # A mean of n rows is rounded to at most 32 / n of their standard deviation.
_SPARSE_SHARE = 0.8  # With more zeros than this, centring would give each an error and shorten the rows very little.
_ROTATION_SAMPLE = 128  # Rows that are encoded both ways, to see whether rotating helps.
_ROTATION_GAIN = 2  # Rows are rotated where that divides the median error by at least this.

Mean = Callable[[np.ndarray], np.ndarray]


class Int8Codes(NamedTuple):
    values: UInt8Matrix  # (rows, dimensions rounded up to 4), from aligned_zeros: products read past a row's end
    stats: Float64Matrix  # (rows, 4)
    centre: Float32Array  # (dimensions,)
    unit: float  # Scales a typical centred row to about length 1, where float32 neither overflows nor underflows.
    is_rotated: bool = False  # Such codes can be multiplied with each other, but not with a query.

    @classmethod
    def empty(cls, rows: int, centre: np.ndarray, unit: float, is_rotated: bool = False) -> "Int8Codes":
        values = aligned_zeros((rows, (len(centre) + 3) // 4 * 4), np.uint8)
        return cls(values, aligned_zeros((rows, 4), np.float64), centre, unit, is_rotated)

    def blank(self, rows: int) -> "Int8Codes":
        """Room for other codes of the same kind."""
        return Int8Codes.empty(rows, self.centre, self.unit, self.is_rotated)


def padded(dimensions: int) -> int:
    """The length of a buffer for one vector: whole cache lines of codes."""
    return (dimensions + 63) // 64 * 64


def sample_points(points: Points, count: int) -> np.ndarray:
    """Up to `count` evenly spaced points in float64, with the extra axis if any point uses it."""
    picks = np.linspace(0, len(points.row_of) - 1, min(count, len(points.row_of))).astype(np.intp)
    rows = points.rows[points.row_of[picks]].astype(np.float64)
    return np.column_stack([rows, points.extra[picks]]) if points.extra.any() else rows


def coarse_mean(rows: np.ndarray) -> np.ndarray:
    """The mean, rounded so that a removed row cannot be worked out from it and the others.

    A row is n times the mean less the other rows. The grid makes n times the rounding error larger than the spread
    of the rows, and is never coarser than that spread.
    """
    mean = rows.mean(axis=0, dtype=np.float64)
    spread = rows.std(axis=0, dtype=np.float64)
    spacing = np.ldexp(1.0, np.frexp(spread * min(_MEAN_GRID_ROWS / len(rows), 1))[1] - 1)
    return np.where(spread > 0, np.rint(mean / spacing) * spacing, mean)


def robust_centre(sample: np.ndarray, mean: Mean = coarse_mean) -> tuple[np.ndarray, float]:
    """The mean of the rows that are not outliers, and the unit for rows centred there."""
    offsets = sample - np.median(sample[:: 1 + len(sample) // 128], axis=0)
    squares = np.einsum("ij,ij->i", offsets, offsets)
    typical = float(np.median(squares[squares > 0])) if squares.any() else 1.0
    centre = mean(sample[squares <= _OUTLIER_FACTOR * typical]).astype(np.float32)
    return centre, 2.0 ** -round(math.log2(typical) / 2)


def fitted_centre(sample: np.ndarray, mean: Mean = coarse_mean) -> tuple[np.ndarray, float]:
    """`robust_centre`, but sparse rows keep their zeros."""
    centre, unit = robust_centre(sample, mean)
    if np.count_nonzero(sample == 0) > _SPARSE_SHARE * sample.size:
        centre[2 * np.count_nonzero(sample, axis=0) < len(sample)] = 0
    return centre, unit


def fit_codes(points: Points, capacity: int) -> Int8Codes:
    """Room for `capacity` codes, centred for `points`."""
    sample = sample_points(points, max(256, _SAMPLE_VALUES // points.rows.shape[1]))
    centre, unit = fitted_centre(sample)
    if not points.extra.any() and np.array_equal(sample, np.rint(sample)):
        rows = points.rows[: points.row_of.max() + 1]
        low = rows.min(axis=0)
        high = rows.max(axis=0)
        if (high - low <= 255).all():
            centre = np.clip(np.rint(centre), high - 127, low + 128)
    return Int8Codes.empty(capacity, centre, unit)


def encode_points(points: Points, codes: Int8Codes, start: int, threads: int) -> None:
    """Write the codes of `points` from `start` on."""

    def encode(span: tuple[int, int]) -> None:
        _encode(points, codes, start + span[0], start + span[1], np.zeros(padded(len(codes.centre))))

    thread_map(encode, spans(len(points.row_of) - start, 8192), threads)


def encode_int8(points: Points, threads: int) -> Int8Codes:
    """The codes that a build works on: of rotated points, where those are much more precise."""
    codes = fit_codes(points, len(points.row_of))
    sample = points.pick(np.linspace(0, len(points.row_of) - 1, _ROTATION_SAMPLE).astype(np.intp))
    errors = []
    for is_rotated in (False, True):
        trial = codes._replace(is_rotated=is_rotated).blank(_ROTATION_SAMPLE)
        encode_points(sample, trial, 0, 1)
        errors.append(float(np.median(trial.stats[:, ERROR])))
    codes = codes._replace(is_rotated=errors[0] > _ROTATION_GAIN * errors[1])
    encode_points(points, codes, 0, threads)
    return codes


@inline
def _is_exact(value: float, centre: float, difference: float) -> bool:
    """Whether `value - centre` was not rounded. One of the two tests is exact itself, whichever number is larger."""
    return (difference + centre == value) & (value - difference == centre)


@inline
def subtract_centre(rows: np.ndarray, row: int, centre: np.ndarray, weight: float, centred: np.ndarray) -> bool:
    """Write `rows[row] - weight * centre` to `centred`, in float64. Returns whether no difference was rounded."""
    rounded = 0
    for axis in range(rows.shape[1]):
        value = np.float64(rows[row, axis])
        origin = weight * np.float64(centre[axis])
        centred[axis] = value - origin
        rounded += not _is_exact(value, origin, value - origin)
    return rounded == 0


@inline
def centre_point(points: Points, point: int, centre: np.ndarray, centred: np.ndarray) -> bool:
    """`subtract_centre` for a point, with its extra coordinate if the centre has one."""
    d = points.rows.shape[1]
    is_exact = subtract_centre(points.rows, points.row_of[point], centre, 1.0, centred)
    if len(centre) > d:
        centred[d] = np.float64(points.extra[point]) - np.float64(centre[d])
        is_exact &= _is_exact(np.float64(points.extra[point]), np.float64(centre[d]), centred[d])
    return is_exact


@subroutine
def quantise(vector: np.ndarray, is_exact: bool) -> tuple[float, float, float, float]:
    """Round a zero-padded float64 vector, in place, to *levels* from -128 to 127. Returns (step, square, norm, error).

    The error is 0, which means that products are exact, only if the vector `is_exact` itself.
    """
    peaks = grid_peaks = fractions = squares = errors = splat(F64x8, 0.0)
    for axis in range(0, len(vector), 8):
        values = load(F64x8, vector, axis)
        peaks = maximum(peaks, magnitude(values))
        grid_peaks = maximum(grid_peaks, magnitude(values + splat(F64x8, 0.5)))
        fractions = maximum(fractions, magnitude(values - nearest_integer(values)))
        squares = multiply_add(values, values, squares)
    square = total(squares)
    if largest(fractions) == 0 and largest(grid_peaks) < 128:
        error = 0.0 if is_exact else ROUNDING_ERROR * math.sqrt(square)
        return 1.0 if square > 0 else 0.0, square, math.sqrt(square) + error, error
    step = largest(peaks) / 127
    for axis in range(0, len(vector), 8):
        values = load(F64x8, vector, axis)
        levels = nearest_integer(values * splat(F64x8, 1 / step))
        gaps = multiply_add(levels, splat(F64x8, -step), values)
        errors = multiply_add(gaps, gaps, errors)
        store(vector, axis, levels)
    error = math.sqrt(total(errors)) + ROUNDING_ERROR * math.sqrt(square)
    return step, square, math.sqrt(square) + error, error


@inline
def store_levels(levels: np.ndarray, bias: int, out: np.ndarray, offset: int) -> int:
    """Write the levels from `quantise`, plus `bias`, as bytes. Returns the sum of the levels."""
    sums = splat(I32x8, 0)
    for axis in range(0, len(levels), 8):
        values = convert(I32x8, load(F64x8, levels, axis))
        sums = sums + values
        store(out, offset + axis, values + splat(I32x8, bias))
    return total(sums)


@kernel_for(Use.SCAN)
def _encode(points: Points, codes: Int8Codes, start: int, stop: int, centred: Float64Array) -> None:
    for point in range(start, stop):
        prefetch_row(points.rows, points.row_of[min(point + 2, stop - 1)])
        is_exact = centre_point(points, point, codes.centre, centred)
        if codes.is_rotated:
            rotate(centred, len(codes.centre))
            is_exact = False
        stats = codes.stats[point]
        stats[STEP], stats[SQUARE], stats[NORM], stats[ERROR] = quantise(centred, is_exact)
        for axis in range(codes.values.shape[1]):
            codes.values[point, axis] = np.int32(centred[axis]) + 128
