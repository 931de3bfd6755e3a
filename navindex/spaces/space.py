"""A finite metric space: the form in which the paper's algorithms and `verify` see vectors, a matrix or a callable."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from navindex.checks import as_ids, as_matrix, as_rows, check_choice, check_float32_keeps_rows_apart
from navindex.runtime.threads import numpy_threads, spans, thread_map
from navindex.spaces.distance import fill_distances
from navindex.spaces.embedding import METRICS, embed
from navindex.spaces.matrices import (
    CALLABLE_ENTRY,
    as_distance,
    as_distance_matrix,
    as_items,
    call_on_all_pairs,
    check_range,
    check_symmetry_and_diagonal,
)

Metric = str | Callable[[Any, Any], float]

_BATCH_ENTRIES = 2**25  # The size of one batch of estimates: 256 MB of float64.
_MAX_PRECOMPUTED_POINTS = 4096  # Their distance matrix takes 128 MB.


class Space:
    """Points with float64 distances, raised to `power`: squared for vectors, and as given for a matrix.

    An edge from s to u covers the target t when `cover_factor * distance(u, t) < distance(s, t)`. Both sides lie in
    the column of t, so nothing depends on a matrix being symmetric to the last bit.
    """

    def __init__(self, table: np.ndarray, power: int) -> None:
        self.table = table.view()  # Float32 rows, or a float64 matrix of distances: what `table_distance` reads.
        self.table.flags.writeable = False
        self.power = power

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Space":
        """The Euclidean space of checked float32 rows."""
        return cls(np.ascontiguousarray(rows, np.float32), 2)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def has_rows(self) -> bool:
        """Whether distances are computed from vectors, not looked up."""
        return self.table.dtype == np.float32

    @property
    def has_costly_distances(self) -> bool:
        """Whether fetching a distance beats computing it, as it does above 4 dimensions."""
        return self.has_rows and self.table.shape[1] > 4

    def cover_factor(self, alpha: float, margin: float = 0.0) -> float:
        """`alpha` raised to the space's power, with the margin. It stays finite, so a target always covers itself."""
        return min(alpha * (alpha if self.power == 2 else 1.0) * (1 + margin), sys.float_info.max)

    def distances(self, nodes: Any, targets: Any) -> np.ndarray:
        """The exact distances from `nodes` to `targets`, which broadcast against each other."""
        shape = np.broadcast_shapes(np.shape(nodes), np.shape(targets))
        nodes, targets = (np.broadcast_to(side, shape).astype(np.int64, order="C").ravel() for side in (nodes, targets))
        out = np.empty(len(nodes))
        self._fill_distances(nodes, targets, out)
        return out.reshape(shape)

    def _fill_distances(self, nodes: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
        fill_distances(self.table, nodes, targets, out)

    def precompute(self, threads: int | None = None) -> "Space":
        """Return the same space with all n² distances in a matrix."""
        if not self.has_rows:
            return self
        matrix = np.empty((len(self), len(self)))
        nodes = np.arange(len(self))

        def fill(span: tuple[int, int]) -> None:
            start, stop = span
            matrix[start:stop, start:] = block = self.distances(nodes[start:stop, None], nodes[start:])
            matrix[start:, start:stop] = block.T

        thread_map(fill, spans(len(self), 32), threads)
        return Space(matrix, self.power)

    def precompute_if_small(self, threads: int | None = None) -> "Space":
        """For a method that reads each distance many times."""
        return self.precompute(threads) if len(self) <= _MAX_PRECOMPUTED_POINTS and self.has_costly_distances else self

    @property
    def batch_size(self) -> int:
        """How many targets to pass to `estimate` at once: a multiple of 16 that keeps the result near 256 MB."""
        return int(np.clip(_BATCH_ENTRIES // max(len(self), 1) // 16 * 16, 32, 256))

    def estimate(
        self, targets: np.ndarray, threads: int | None = None, out: np.ndarray | None = None, nodes: slice = slice(None)
    ) -> np.ndarray:
        """Estimate the distances from all nodes, or from a slice of them, to `targets`, by one matrix product.

        Entry (i, u) is within `errors[u] + errors[t]` of the distance from u to t = `targets[i]`.
        """
        if out is None:
            out = np.empty((len(targets), len(self.table[nodes])))
        if not self.has_rows:
            out[...] = np.asarray(self._columns(targets))[:, nodes]
            return out
        own = self._augmented_rows[targets]
        left = np.column_stack([-2 * own[:, :-2], own[:, -1], own[:, -2]])
        with numpy_threads(threads):
            return np.matmul(left, self._augmented_rows[nodes].T, out=out)

    def _columns(self, targets: np.ndarray) -> Any:
        return self.table[:, targets].T

    @cached_property
    def errors(self) -> np.ndarray:
        """Each point's share of the worst error of `estimate`. It is 0 where distances are looked up.

        In units of 2⁻⁵³·(|x|² + |y|²), for centred rows x and y and any order of summing: centring errs by at most 4,
        the two norms by d, the product by 2(d + 2), and the direct sum that defines the distance by 2(d + 3). The rest
        of 8(d + 8) covers second-order terms and the rounding of whoever adds these errors. Nothing underflows, since
        the rows are float32.
        """
        if not self.has_rows:
            return np.zeros(len(self))
        return 8 * (self.table.shape[1] + 8) * 2.0**-53 * self._augmented_rows[:, -2]

    @cached_property
    def _augmented_rows(self) -> np.ndarray:
        """Rows (x, |x|², 1). They are centred on a median, so an offset or an outlier widens no other row's error."""
        augmented = np.ones((len(self), self.table.shape[1] + 2))
        centred = augmented[:, :-2]
        centred[...] = self.table
        if len(self):
            centred -= np.median(centred[:: 1 + len(self) // 1024], axis=0)
        augmented[:, -2] = np.einsum("ij,ij->i", centred, centred)
        return augmented

    def cover_matrix(
        self, source: int, targets: np.ndarray, cover_factor: float, threads: int | None = None
    ) -> np.ndarray:
        """Booleans of shape (targets, n): exactly whether an edge from `source` to each node covers each target."""
        covers = np.empty((len(targets), len(self)), bool)
        limits = self.distances(source, targets)
        with np.errstate(over="ignore"):
            for start, stop in spans(len(targets), self.batch_size):
                for i, row in enumerate(self.estimate(targets[start:stop], threads), start):
                    error = self.errors + self.errors[targets[i]]
                    covers[i] = cover_factor * (row + error) < limits[i]
                    unsure = np.flatnonzero(~covers[i] & (cover_factor * (row - error) < limits[i]))
                    covers[i, unsure] = cover_factor * self.distances(unsure, targets[i]) < limits[i]
        return covers


class OnDemandSpace(Space):
    """A callable metric, for work that needs the distances of only a few nodes.

    When a node is first needed, the metric is called from it to every item and back. That shows an asymmetry, and no
    pair is asked for twice. `table` has no columns, so a kernel must make do with the results of `estimate`.
    """

    def __init__(self, items: list[Any], metric: Callable[[Any, Any], float]) -> None:
        super().__init__(np.empty((len(items), 0)), 1)
        self._items = items
        self._metric = metric
        self._from: dict[int, np.ndarray] = {}  # The matrix's rows and columns, as far as they are known.
        self._to: dict[int, np.ndarray] = {}

    def _fill_distances(self, nodes: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
        for node in np.unique(nodes).tolist():
            self._measure(node)
            out[nodes == node] = self._from[node][targets[nodes == node]]

    def _columns(self, targets: np.ndarray) -> Any:
        for target in targets.tolist():
            self._measure(target)
        return [self._to[target] for target in targets.tolist()]

    def _measure(self, node: int) -> None:
        if node in self._from:
            return
        row, column = np.empty((2, 1, len(self)))
        for other in range(len(self)):
            if other in self._from:
                row[0, other] = self._to[other][node]
                column[0, other] = self._from[other][node]
            else:
                row[0, other] = self._call(node, other)
                column[0, other] = row[0, other] if other == node else self._call(other, node)
        check_range(row, node, CALLABLE_ENTRY)
        check_range(column, node, CALLABLE_ENTRY, transposed=True)
        check_symmetry_and_diagonal(row, column, node, CALLABLE_ENTRY)
        row[0, node] = column[0, node] = 0.0
        self._from[node] = np.maximum(row[0], 0.0)
        self._to[node] = np.maximum(column[0], 0.0)

    def _call(self, i: int, j: int) -> float:
        return as_distance(self._metric(self._items[i], self._items[j]), i, j)


def as_nodes(values: Any, name: str, n: int) -> np.ndarray:
    """Return `values` as node numbers, checked to lie in `range(n)`."""
    nodes = as_ids(values, name)
    if len(outside := np.flatnonzero((nodes < 0) | (nodes >= n))):
        raise ValueError(f"{name}[{outside[0]}] is {nodes[outside[0]]}, but there are {n} points")
    return nodes


def as_space(
    data: Any,
    metric: Metric,
    check_size: Callable[[int], object] = lambda n: None,
    on_demand: bool = False,
    progress: bool | None = None,
) -> Space:
    """Check a user's `data` and `metric`, and return their space.

    `check_size` is called with the number of points before a callable metric is asked for anything. With `on_demand`,
    a callable gives an `OnDemandSpace`.
    """
    if callable(metric):
        items = as_items(data)
        check_size(len(items))
        return OnDemandSpace(items, metric) if on_demand else Space(call_on_all_pairs(items, metric, progress), 1)
    if check_choice(metric, "metric (unless it is a callable)", (*METRICS, "precomputed")) == "precomputed":
        space = Space(as_distance_matrix(data), 1)
    else:
        matrix = as_matrix(data, "data")
        rows = as_rows(matrix, "data")
        check_float32_keeps_rows_apart(matrix, "data")
        space = Space.of_rows(embed(rows, metric))
    check_size(len(space))
    return space
