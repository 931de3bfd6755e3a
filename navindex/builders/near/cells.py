"""Overlapping k-means cells. They supply candidate neighbours, and an order that keeps near nodes together."""

import math
from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import Int8Codes, encode_points
from navindex.codes.shortlist import nearest_coded
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float64Matrix, Int32Array, Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.spaces.points import Points

_OVERLAP = 64  # The cells in which a node is a candidate. With fewer, missed neighbours slow searches down.
_SMALLEST_CELL = 96  # A cell shares its candidates, so it should fill a tile of 64 lanes.
_CELLS_A_ROOT = 2.5  # Times the root of n: assigning nodes to cells then costs less than ranking their candidates.
_LLOYD_STEPS = 2  # Cells only supply candidates and overlap widely, so rough ones do.


class Cells(NamedTuple):
    order: np.ndarray  # The points, cell by cell. The other two fields count in this order.
    starts: np.ndarray  # Where each cell begins.
    candidates: Edges  # For each cell, the nodes that have it among their nearest cells.


def partition(points: Points, codes: Int8Codes, random: np.random.Generator, threads: int) -> Cells:
    count = len(points.row_of)
    everyone = np.arange(count, dtype=np.int32)
    cell_count = math.ceil(count / max(_SMALLEST_CELL, math.sqrt(count) / _CELLS_A_ROOT))
    leaders = np.sort(random.choice(count, cell_count, replace=False)).astype(np.int32)
    centroids = points.pick(leaders)

    def nearest_cells(wanted: int) -> np.ndarray:
        centroid_codes = codes.blank(len(centroids.row_of))
        encode_points(centroids, centroid_codes, 0, threads)
        return nearest_coded(centroid_codes, everyone[: len(centroids.row_of)], codes, everyone, wanted, threads)

    for _ in range(_LLOYD_STEPS):
        centroids = _means(points, nearest_cells(1)[:, 0].copy())
    centroids = centroids.pick(_tree_order(centroids.dense().astype(np.float64)))
    nearest = nearest_cells(_OVERLAP)
    cell_count = len(centroids.row_of)
    second = min(1, nearest.shape[1] - 1)
    # Within a cell, nodes that lean toward the same neighbouring cell lie together.
    order = np.argsort(nearest[:, 0].astype(np.int64) * cell_count + nearest[:, second], kind="stable")
    starts = np.searchsorted(nearest[order, 0], np.arange(cell_count + 1))
    listings = np.zeros(cell_count, np.int64)
    np.add.at(listings, nearest.ravel(), 1)
    candidates = Edges.from_degrees(listings, np.empty(nearest.size, np.int32))
    _list_candidates(nearest, order, candidates.starts.copy(), candidates.ends)
    return Cells(order.astype(np.int32), starts, candidates)


@kernel_for(Use.BUILD)
def _list_candidates(nearest: Int32Matrix, order: Int64Array, cursors: Int64Array, out: Int32Array) -> None:
    for node in range(len(order)):
        for cell in nearest[order[node]]:
            out[cursors[cell]] = node
            cursors[cell] += 1


def _means(points: Points, cell_of: np.ndarray) -> Points:
    """The centroids of the cells that are not empty."""
    sizes = np.bincount(cell_of)
    sums = np.zeros((len(sizes), points.rows.shape[1]))
    _add_rows(points, cell_of, sums)
    used = sizes > 0
    extra = np.bincount(cell_of, points.extra)[used] / sizes[used]
    return Points.of(sums[used] / sizes[used, None])._replace(extra=extra.astype(np.float32))


@kernel_for(Use.BUILD)
def _add_rows(points: Points, cell_of: Int32Array, sums: Float64Matrix) -> None:
    for point in range(len(cell_of)):
        row = points.rows[points.row_of[point]]
        cell = sums[cell_of[point]]
        for axis in range(len(row)):
            cell[axis] += row[axis]


def _tree_order(vectors: np.ndarray) -> np.ndarray:
    """The leaves of a tree of splits along the principal axis. It avoids BLAS, whose sums depend on its threads."""
    if len(vectors) <= 2:
        return np.arange(len(vectors))
    centred = vectors - vectors.mean(axis=0)
    heights = np.einsum("ij,j->i", centred, centred[0])
    for _ in range(4):
        direction = np.einsum("ij,i->j", centred, heights / (np.abs(heights).max() or 1.0))
        heights = np.einsum("ij,j->i", centred, direction)
    halves = np.array_split(np.argsort(heights, kind="stable"), 2)
    return np.concatenate([half[_tree_order(vectors[half])] for half in halves])
