"""Stored float32 rows as points, and their float64 distances, which decide whatever the codes cannot."""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Float32Array, Float32Matrix, Int32Array
from navindex.kernels.compiler.jit import inline
from navindex.kernels.vector import F64x8, load, multiply_add, prefetch, splat, total

VALUES_PER_BATCH = 1 << 20  # NumPy works on this many values at a time, so that its float64 copies stay small.


class Points(NamedTuple):
    """Point `p` is `rows[row_of[p]]` followed by the coordinate `extra[p]`, from `embedding.extra_axis`.

    So reordering the points, or giving them that coordinate, copies no row.
    """

    rows: Float32Matrix  # (rows, d)
    row_of: Int32Array
    extra: Float32Array

    @classmethod
    def of(cls, rows: np.ndarray) -> "Points":
        """One point for each row, in order, with no extra coordinate."""
        return cls(
            np.ascontiguousarray(rows, np.float32),
            np.arange(len(rows), dtype=np.int32),
            np.zeros(len(rows), np.float32),
        )

    def pick(self, points: np.ndarray) -> "Points":
        """The listed points, in that order."""
        return Points(self.rows, self.row_of[points], self.extra[points])

    def dense(self) -> np.ndarray:
        """The points as one matrix, with the extra axis only if some point uses it."""
        rows = self.rows[self.row_of]
        return np.column_stack([rows, self.extra]) if self.extra.any() else rows


@inline
def squared_distance(left: np.ndarray, i: int, right: np.ndarray, j: int, upcoming: int = -1) -> float:
    """The squared distance between `left[i]` and `right[j]`, from their differences.

    Meanwhile it prefetches the float32 row `left[upcoming]`, if one is given.
    """
    d = left.shape[1]
    even = splat(F64x8, 0.0)
    odd = splat(F64x8, 0.0)
    for axis in range(0, d - 15, 16):
        if upcoming >= 0:
            prefetch(left, upcoming * d + axis)
        gap = load(F64x8, left, i * d + axis) - load(F64x8, right, j * d + axis)
        even = even + gap * gap  # Not fused, so that every processor, and NumPy, rounds alike.
        gap = load(F64x8, left, i * d + axis + 8) - load(F64x8, right, j * d + axis + 8)
        odd = odd + gap * gap
    result = total(even + odd)
    for axis in range(d & ~15, d):
        difference = np.float64(left[i, axis]) - np.float64(right[j, axis])
        result += difference * difference
    return result


@inline
def inner_product(left: np.ndarray, i: int, right: np.ndarray, j: int, upcoming: int = -1) -> float:
    """The inner product of `left[i]` and `right[j]`. `upcoming` is as for `squared_distance`."""
    d = left.shape[1]
    even = splat(F64x8, 0.0)
    odd = splat(F64x8, 0.0)
    for axis in range(0, d - 15, 16):
        if upcoming >= 0:
            prefetch(left, upcoming * d + axis)
        even = multiply_add(load(F64x8, left, i * d + axis), load(F64x8, right, j * d + axis), even)
        odd = multiply_add(load(F64x8, left, i * d + axis + 8), load(F64x8, right, j * d + axis + 8), odd)
    result = total(even + odd)
    for axis in range(d & ~15, d):
        result += np.float64(left[i, axis]) * np.float64(right[j, axis])
    return result


def ordered_sums(terms: np.ndarray) -> np.ndarray:
    """The sum of each row of float64 terms, rounded to the last bit as the two functions above round theirs."""
    d = terms.shape[1]
    lanes = np.zeros((len(terms), 16))
    for axis in range(0, d - 15, 16):
        lanes += terms[:, axis : axis + 16]
    while half := lanes.shape[1] // 2:
        lanes = lanes[:, :half] + lanes[:, half:]
    sums = lanes[:, 0]
    for axis in range(d & ~15, d):
        sums += terms[:, axis]
    return sums


@inline
def point_distance(points: Points, first: int, second: int) -> float:
    """The squared distance between two points."""
    extra_gap = np.float64(points.extra[first]) - np.float64(points.extra[second])
    rows = points.rows
    return squared_distance(rows, points.row_of[first], rows, points.row_of[second]) + extra_gap * extra_gap


@inline
def prefetch_row(matrix: np.ndarray, row: int) -> None:
    """Prefetch every cache line of a row."""
    width = matrix.shape[1]
    for offset in range(row * width, (row + 1) * width, 64 // matrix.itemsize):
        prefetch(matrix, offset)
    prefetch(matrix, (row + 1) * width - 1)
