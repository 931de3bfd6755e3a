"""One distance inside a kernel, from either kind of table: float32 rows or a float64 distance matrix.

As in FAISS, the distance between two rows is the squared Euclidean one.
"""

from typing import Annotated

import numpy as np

from navindex.kernels.arrays import Contiguous, Float64Array, Int64Array
from navindex.kernels.compiler.jit import inline, kernel, subroutine

Table = Annotated[np.ndarray, Contiguous(2, ("float32", "float64"))]


@subroutine
def _squared_difference(rows: np.ndarray, u: np.int64, t: np.int64) -> float:
    # Four sums, because without fast-math one sum is a chain that the processor cannot overlap.
    a = b = c = e = 0.0
    x = rows[u]
    y = rows[t]
    whole = len(x) // 4
    for i in range(whole):
        a += (np.float64(x[4 * i]) - np.float64(y[4 * i])) ** 2
        b += (np.float64(x[4 * i + 1]) - np.float64(y[4 * i + 1])) ** 2
        c += (np.float64(x[4 * i + 2]) - np.float64(y[4 * i + 2])) ** 2
        e += (np.float64(x[4 * i + 3]) - np.float64(y[4 * i + 3])) ** 2
    for i in range(4 * whole, len(x)):
        a += (np.float64(x[i]) - np.float64(y[i])) ** 2
    return (a + b) + (c + e)


@inline
def table_distance(table: np.ndarray, u: int, t: int) -> float:
    """The float64 distance from node `u` to target `t`: the squared distance of two rows, or a matrix's entry."""
    if table.itemsize == 8:
        return np.float64(table[np.uint64(u), np.uint64(t)])
    return _squared_difference(table, np.int64(u), np.int64(t))


@subroutine
def list_targets(table: np.ndarray, source: int, distances: np.ndarray, targets: np.ndarray) -> int:
    """Fill `distances` from `source` to every node, and list in `targets` the nodes above 0. Returns their count."""
    count = 0
    for t in range(len(table)):
        distances[t] = table_distance(table, source, t)
        targets[count] = t
        count += distances[t] > 0
    return count


@kernel
def fill_distances(table: Table, nodes: Int64Array, targets: Int64Array, out: Float64Array) -> None:
    """Set `out[i]` to the distance from `nodes[i]` to `targets[i]`."""
    for i in range(len(out)):
        out[i] = table_distance(table, nodes[i], targets[i])
