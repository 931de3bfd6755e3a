"""Overlapping k-means cells. They supply candidate neighbours, and a node order that keeps close nodes together."""

import math
from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.codes.int8 import Int8Codes, encode_points
from navindex.codes.shortlist import nearest_coded
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Float64Matrix, Int32Array, Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.kernels.tile import BLOCK
from navindex.spaces.points import Points


class Cells(NamedTuple):
    order: np.ndarray  # The points, cell by cell. Point `order[i]` is node i.
    starts: np.ndarray  # The first node of each cell.
    nearest: np.ndarray  # Each point's nearest cells, in order.

    def blocks(self, ranks: slice, min_candidates: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Up to 64 nodes of one cell at a time, with the nodes that have that cell at these ranks of their nearest."""
        nearest = np.ascontiguousarray(self.nearest[:, ranks])
        counts = np.zeros(len(self.starts) - 1, np.int64)
        np.add.at(counts, nearest.ravel(), 1)
        lists = Edges.from_degrees(counts, np.empty(nearest.size, np.int32))
        _list_candidates(nearest, self.order, lists.starts.copy(), lists.ends)
        nodes = np.arange(len(self.order), dtype=np.int32)
        blocks = []
        for cell, (start, stop) in enumerate(zip(self.starts[:-1], self.starts[1:], strict=True)):
            # A cell of outliers is among the nearest cells of few nodes.
            candidates = lists.of(cell) if counts[cell] >= min_candidates else nodes
            blocks += [(nodes[first : min(first + BLOCK, stop)], candidates) for first in range(start, stop, BLOCK)]
        return blocks


def count_cells(points: int) -> int:
    return math.ceil(points / max(config.MIN_NODES_PER_CELL, math.sqrt(points) / config.CELLS_PER_SQRT_N))


def partition(
    points: Points,
    codes: Int8Codes,
    random: np.random.Generator,
    threads: int,
    cells_per_node: int,
    training_per_cell: int | None = None,
) -> Cells:
    """Cluster the points, and order both the cells and the points in each so that close ones lie together.

    The centroids are trained on all the points, or on a sample with `training_per_cell` for each.
    """
    count = len(points.row_of)
    all_points = np.arange(count, dtype=np.int32)
    cell_count = count_cells(count)
    seeds = np.sort(random.choice(count, cell_count, replace=False)).astype(np.int32)
    centroids = points.pick(seeds)

    def find_nearest_cells(chosen: np.ndarray, wanted: int) -> np.ndarray:
        centroid_codes = codes.blank(len(centroids.row_of))
        encode_points(centroids, centroid_codes, 0, threads)
        return nearest_coded(centroid_codes, all_points[: len(centroids.row_of)], codes, chosen, wanted, threads)

    for _ in range(config.KMEANS_ITERATIONS):
        training = all_points
        if training_per_cell is not None and training_per_cell * cell_count < count:
            training = np.sort(random.choice(all_points, training_per_cell * cell_count, replace=False))
        centroids = _compute_centroids(points.pick(training), find_nearest_cells(training, 1)[:, 0].copy())
    centroids = centroids.pick(_order_by_principal_splits(centroids.dense().astype(np.float64)))
    nearest = find_nearest_cells(all_points, cells_per_node)
    cell_count = len(centroids.row_of)
    second = min(1, nearest.shape[1] - 1)
    # Within a cell, nodes with the same second-nearest cell lie together.
    order = np.argsort(nearest[:, 0].astype(np.int64) * cell_count + nearest[:, second], kind="stable")
    starts = np.searchsorted(nearest[order, 0], np.arange(cell_count + 1))
    return Cells(order.astype(np.int32), starts, nearest)


@kernel_for(Use.BUILD)
def _list_candidates(nearest: Int32Matrix, order: Int32Array, cursors: Int64Array, out: Int32Array) -> None:
    for node in range(len(order)):
        for cell in nearest[order[node]]:
            out[cursors[cell]] = node
            cursors[cell] += 1


def _compute_centroids(points: Points, cell_of: np.ndarray) -> Points:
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


def _order_by_principal_splits(vectors: np.ndarray) -> np.ndarray:
    """Order the vectors by halving them again and again along their principal axis, found by power iteration.

    It avoids BLAS, whose sums depend on the number of threads.
    """
    if len(vectors) <= 2:
        return np.arange(len(vectors))
    centred = vectors - vectors.mean(axis=0)
    projections = np.einsum("ij,j->i", centred, centred[0])
    for _ in range(4):
        direction = np.einsum("ij,i->j", centred, projections / (np.abs(projections).max() or 1.0))
        projections = np.einsum("ij,j->i", centred, direction)
    halves = np.array_split(np.argsort(projections, kind="stable"), 2)
    return np.concatenate([half[_order_by_principal_splits(vectors[half])] for half in halves])
