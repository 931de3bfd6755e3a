"""The nodes of a build with their int8 codes, and the test that decides whether an edge covers a target."""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.codes.int16 import Int16Codes, int16_bounds
from navindex.codes.query_codes import TRUSTED_ERRORS, QueryCodes, estimate
from navindex.kernels.arrays import Int32Array, UInt8Array, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.spaces.margin import MARGIN
from navindex.spaces.points import Points, point_distance, prefetch_row


class Geometry(NamedTuple):
    """Node i is point i and has code i. All distances between nodes are squared."""

    points: Points
    codes: Int8Codes
    cover_factor: float  # An edge from s to u covers t when cover_factor * d(u, t)^2 < d(s, t)^2.

    @classmethod
    def of(cls, points: Points, codes: Int8Codes, alpha: float) -> "Geometry":
        # The cap changes nothing: no two squared distances between float32 rows differ by a larger factor.
        return cls(points, codes, min(alpha, 1e70) ** 2 * (1 + MARGIN))

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(len(self.points.row_of), dtype=np.int32)

    def reordered(self, order: np.ndarray) -> "Geometry":
        """Make node `order[i]` node i. This moves the codes in place, since they are most of a build's memory."""
        for matrix in (self.codes.values, self.codes.stats.view(np.uint8)):
            _permute(matrix, order.copy(), np.empty(matrix.shape[1], np.uint8))
        return self._replace(points=self.points.pick(order))


@kernel_for(Use.BUILD)
def _permute(matrix: UInt8Matrix, order: Int32Array, spare_row: UInt8Array) -> None:
    """Permute the rows of `matrix` by following each cycle of `order`, which is overwritten."""
    for first in range(len(order)):
        if order[first] != first:
            _copy(matrix[first], spare_row)
            position = first
            while order[position] != first:
                source = order[position]
                prefetch_row(matrix, order[source])
                _copy(matrix[source], matrix[position])
                order[position] = position
                position = source
            _copy(spare_row, matrix[position])
            order[position] = position


@inline
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for byte in range(len(source)):
        out[byte] = source[byte]


@subroutine
def exact_distance(points: Points, first: int, second: int) -> float:
    """`point_distance` as a shared subroutine, so that its callers stay small."""
    return point_distance(points, first, second)


@inline
def approximate_distance(geometry: Geometry, node: int, other: int, query_codes: QueryCodes, lane: int) -> float:
    """The distance from `node` to `other`, which is in `lane` of `query_codes`, accurately enough to rank edges."""
    distance, error = estimate(geometry.codes, node, query_codes, lane, False)
    if distance < TRUSTED_ERRORS * error:
        return exact_distance(geometry.points, node, other)
    return distance


@inline
def covers_exactly(geometry: Geometry, source: int, neighbor: int, target: int) -> bool:
    """Whether the edge from `source` to `neighbor` covers `target`. This is the test that a build proves."""
    points = geometry.points
    return geometry.cover_factor * exact_distance(points, neighbor, target) < exact_distance(points, source, target)


@inline
def covers_by_int16(
    geometry: Geometry, int16: Int16Codes, source: int, neighbor: int, target: int, low: float, high: float
) -> bool:
    """The result of `covers_exactly`, which is called only if the int16 codes cannot decide.

    `low` and `high` are the `int16_bounds` of `source` and `target`.
    """
    neighbor_low, neighbor_high = int16_bounds(int16, neighbor, target)
    covered = geometry.cover_factor * neighbor_high < low
    if covered != (geometry.cover_factor * neighbor_low < high):
        for node in (np.int64(source), np.int64(neighbor), np.int64(target)):
            prefetch_row(geometry.points.rows, geometry.points.row_of[node])
        return covers_exactly(geometry, source, neighbor, target)
    return covered
