"""A finite metric space, as the paper's algorithms and the proof see it."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from navindex.checks import as_ids, as_matrix, as_rows, check_choice, check_float32_keeps_rows_apart
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.distance import fill_pairs
from navindex.spaces.embedding import METRICS, embed
from navindex.spaces.matrices import as_distance_matrix, as_items, call_on_all_pairs

Metric = str | Callable[[Any, Any], float]

_PANEL_ENTRIES = 2**25  # 256 MB of float64.
_SMALL = 4096  # Points whose values take 128 MB.


class Space:
    """Points whose *values* are float64 distances raised to `power`: squared for vectors, as given for a matrix.

    An edge from s to u covers the target t when `factor * value(u, t) < value(s, t)`. Both sides lie in the column of
    t, so nothing depends on a matrix being symmetric to the last bit.
    """

    def __init__(self, table: np.ndarray, power: int) -> None:
        self.table = table.view()  # Float32 rows, or a float64 matrix of values: what `between` reads.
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
        """Whether values are computed from vectors, not looked up."""
        return self.table.dtype == np.float32

    def factor(self, alpha: float, margin: float = 0.0) -> float:
        """What `alpha` is to values. It stays finite, so that a target always covers itself."""
        return min(alpha * (alpha if self.power == 2 else 1.0) * (1 + margin), sys.float_info.max)

    def values(self, nodes: Any, targets: Any) -> np.ndarray:
        """The exact values from `nodes` to `targets`, which broadcast against each other."""
        shape = np.broadcast_shapes(np.shape(nodes), np.shape(targets))
        nodes, targets = (np.broadcast_to(side, shape).astype(np.int64, order="C").ravel() for side in (nodes, targets))
        out = np.empty(len(nodes))
        fill_pairs(self.table, nodes, targets, out)
        return out.reshape(shape)

    def tabulated(self, threads: int | None = None) -> "Space":
        """The same space with all n² values worked out."""
        if not self.has_rows:
            return self
        matrix = np.empty((len(self), len(self)))
        nodes = np.arange(len(self))

        def fill(span: tuple[int, int]) -> None:
            start, stop = span
            matrix[start:stop, start:] = block = self.values(nodes[start:stop, None], nodes[start:])
            matrix[start:, start:stop] = block.T

        thread_map(fill, spans(len(self), 32), threads)
        return Space(matrix, self.power)

    def tabulated_if_small(self, threads: int | None = None) -> "Space":
        """For a method that reads values many times. A very short row is quicker to subtract than a value to fetch."""
        return self.tabulated(threads) if len(self) <= _SMALL and self.table.shape[1] > 4 else self

    @property
    def panel_height(self) -> int:
        """How many targets to ask `estimates` for at once: a multiple of 16 that keeps a panel near 256 MB."""
        return int(np.clip(_PANEL_ENTRIES // max(len(self), 1) // 16 * 16, 32, 256))

    def estimates(self, targets: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """A panel whose entry (i, u) is within `slack[u] + slack[t]` of the value from u to t = `targets[i]`."""
        if out is None:
            out = np.empty((len(targets), len(self)))
        if not self.has_rows:
            out[...] = self.table[:, targets].T
            return out
        own = self._lifted[targets]
        return np.matmul(np.column_stack([-2 * own[:, :-2], own[:, -1], own[:, -2]]), self._lifted.T, out=out)

    @cached_property
    def slack(self) -> np.ndarray:
        """Each point's share of the worst error of `estimates`.

        In units of 2⁻⁵³·(|x|² + |y|²), for centred rows x and y and any order of summing: centring errs by at most 4,
        the two norms by d, the product by 2(d + 2), and the direct sum that defines the value by 2(d + 3). The rest of
        8(d + 8) covers second-order terms and the rounding of whoever adds the slack. Nothing underflows, since the
        rows are float32.
        """
        if not self.has_rows:
            return np.zeros(len(self))
        return 8 * (self.table.shape[1] + 8) * 2.0**-53 * self._lifted[:, -2]

    @cached_property
    def _lifted(self) -> np.ndarray:
        """Rows (x, |x|², 1), centred on a median so that neither an offset nor an outlier widens the others' slack."""
        lifted = np.ones((len(self), self.table.shape[1] + 2))
        centred = lifted[:, :-2]
        centred[...] = self.table
        if len(self):
            centred -= np.median(centred[:: 1 + len(self) // 1024], axis=0)
        lifted[:, -2] = np.einsum("ij,ij->i", centred, centred)
        return lifted

    def coverers(self, source: int, targets: np.ndarray, factor: float) -> np.ndarray:
        """Exactly which nodes cover each target for `source`, as booleans of shape (targets, n)."""
        covers = np.empty((len(targets), len(self)), bool)
        limits = self.values(source, targets)
        with np.errstate(over="ignore"):
            for start, stop in spans(len(targets), self.panel_height):
                for i, row in enumerate(self.estimates(targets[start:stop]), start):
                    error = self.slack + self.slack[targets[i]]
                    covers[i] = factor * (row + error) < limits[i]
                    unsure = np.flatnonzero(~covers[i] & (factor * (row - error) < limits[i]))
                    covers[i, unsure] = factor * self.values(unsure, targets[i]) < limits[i]
        return covers


def as_nodes(values: Any, name: str, n: int) -> np.ndarray:
    """`values` as checked numbers of `n` nodes."""
    nodes = as_ids(values, name)
    if len(outside := np.flatnonzero((nodes < 0) | (nodes >= n))):
        raise ValueError(f"{name}[{outside[0]}] is {nodes[outside[0]]}, but there are {n} points")
    return nodes


def as_space(data: Any, metric: Metric, check_size: Callable[[int], object] = lambda n: None) -> Space:
    """The space of a user's `data` and `metric`. `check_size` hears of n before a callable is asked for anything."""
    if callable(metric):
        items = as_items(data)
        check_size(len(items))
        return Space(call_on_all_pairs(items, metric), 1)
    if check_choice(metric, "metric (unless it is a callable)", (*METRICS, "precomputed")) == "precomputed":
        space = Space(as_distance_matrix(data), 1)
    else:
        matrix = as_matrix(data, "data")
        rows = as_rows(matrix, "data")
        check_float32_keeps_rows_apart(matrix, "data")
        space = Space.of_rows(embed(rows, metric))
    check_size(len(space))
    return space
