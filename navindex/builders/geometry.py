"""The nodes of a build with their codes, and the one test that decides whether an edge covers a target."""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.codes.int16 import Int16Codes, close_bounds
from navindex.codes.probes import TRUSTED_ERRORS, Probes, estimate
from navindex.kernels.arrays import Int32Array, UInt8Array, UInt8Matrix
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.spaces.margin import MARGIN
from navindex.spaces.points import Points, point_distance, prefetch_row


class Geometry(NamedTuple):
    points: Points
    codes: Int8Codes
    ratio: float  # u covers t for s when ratio * d(u, t)^2 < d(s, t)^2.

    @classmethod
    def of(cls, points: Points, codes: Int8Codes, alpha: float) -> "Geometry":
        # No two distinct float32 rows have squared distances in a ratio above the cap.
        return cls(points, codes, min(alpha, 1e70) ** 2 * (1 + MARGIN))

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(len(self.points.row_of), dtype=np.int32)

    def reordered(self, order: np.ndarray) -> "Geometry":
        """With node `order[i]` as node i. The codes are moved in place, since they are most of a build's memory."""
        for matrix in (self.codes.values, self.codes.stats.view(np.uint8)):
            _permute(matrix, order.copy(), np.empty(matrix.shape[1], np.uint8))
        return self._replace(points=self.points.pick(order))


@kernel_for(Use.BUILD)
def _permute(matrix: UInt8Matrix, order: Int32Array, held: UInt8Array) -> None:
    """Follow each cycle of `order`, which is used up."""
    for first in range(len(order)):
        if order[first] != first:
            _copy(matrix[first], held)
            place = first
            while order[place] != first:
                source = order[place]
                prefetch_row(matrix, order[source])
                _copy(matrix[source], matrix[place])
                order[place] = place
                place = source
            _copy(held, matrix[place])
            order[place] = place


@inline
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for byte in range(len(source)):
        out[byte] = source[byte]


@subroutine
def exact_distance(points: Points, first: int, second: int) -> float:
    return point_distance(points, first, second)


@inline
def rough_distance(geometry: Geometry, node: int, other: int, probes: Probes, lane: int) -> float:
    """The squared distance from `node` to `other`, which is in `lane`: good enough to choose edges by."""
    distance, error = estimate(geometry.codes, node, probes, lane, False)
    if distance < TRUSTED_ERRORS * error:
        return exact_distance(geometry.points, node, other)
    return distance


@inline
def exact_covers(geometry: Geometry, source: int, end: int, target: int) -> bool:
    """Whether the edge from `source` to `end` covers `target`."""
    return geometry.ratio * exact_distance(geometry.points, end, target) < exact_distance(
        geometry.points, source, target
    )


@inline
def closely_covers(
    geometry: Geometry, int16: Int16Codes, source: int, end: int, target: int, low: float, high: float
) -> bool:
    """What `exact_covers` says, mostly without the rows. `low` and `high` are the source's `close_bounds`."""
    end_low, end_high = close_bounds(int16, end, target)
    covered = geometry.ratio * end_high < low
    if covered != (geometry.ratio * end_low < high):
        for node in (np.int64(source), np.int64(end), np.int64(target)):
            prefetch_row(geometry.points.rows, geometry.points.row_of[node])
        return exact_covers(geometry, source, end, target)
    return covered
