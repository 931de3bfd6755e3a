"""Finds equal rows, which share one node of the graph."""

import numpy as np

from navindex.kernels.arrays import Float32Matrix, Int32Array, Int64Array
from navindex.kernels.bits import float_to_bits
from navindex.kernels.compiler.jit import Use, inline, kernel_for


def group_equal_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row, the first row that is equal to it, and the next such row or -1."""
    first = np.empty(len(rows), np.int32)
    following = np.full(len(rows), -1, np.int32)
    weights = np.random.default_rng(0).integers(-(2**63), 2**63, size=(rows.shape[1],)) | 1
    _group(rows, weights, np.full(1 << (2 * len(rows)).bit_length(), -1, np.int32), first, following)
    return first, following


@inline
def _are_equal(rows: np.ndarray, first: int, second: int) -> bool:
    axis = 0
    while axis < rows.shape[1] and rows[first, axis] == rows[second, axis]:
        axis += 1
    return axis == rows.shape[1]


@kernel_for(Use.BUILD)
def _group(
    rows: Float32Matrix, weights: Int64Array, latest: Int32Array, first: Int32Array, following: Int32Array
) -> None:
    """`latest` is a hash table with linear probing. It holds the last row seen of each group."""
    for row in range(len(rows)):
        digest = 0
        for axis in range(rows.shape[1]):
            digest += weights[axis] * float_to_bits(rows[row, axis] + np.float32(0))  # Adding 0 turns -0 into 0.
        slot = (digest >> 32) & (len(latest) - 1)
        while latest[slot] >= 0 and not _are_equal(rows, latest[slot], row):
            slot = (slot + 1) & (len(latest) - 1)
        first[row] = row
        if latest[slot] >= 0:
            first[row] = first[latest[slot]]
            following[latest[slot]] = row
        latest[slot] = row
