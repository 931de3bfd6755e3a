"""A directed graph in compressed sparse rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Graph:
    """A directed graph in compressed sparse rows.

    Node s has edges to `indices[indptr[s]:indptr[s + 1]]`. Both arrays are checked and copied. `len(graph)` is the
    number of nodes, and graphs with equal arrays are equal.

    Parameters
    ----------
    indptr : array-like of int, of shape (nodes + 1,)
        Where each node's edges begin. It rises from 0 to `len(indices)`.
    indices : array-like of int, of shape (edges,)
        The node that each edge leads to.

    Attributes
    ----------
    indptr : ndarray of int64
        Read-only.
    indices : ndarray of int32
        Read-only.

    Examples
    --------
    >>> navindex.Graph([0, 1, 3, 4], [1, 0, 2, 1])
    Graph(3 nodes, 4 edges)
    """

    def __init__(self, indptr: ArrayLike, indices: ArrayLike) -> None:
        starts = _as_integers(indptr, "indptr")
        ends = _as_integers(indices, "indices")
        if len(starts) == 0 or starts[0] != 0 or starts[-1] != len(ends) or (starts[1:] < starts[:-1]).any():
            raise ValueError(f"indptr must rise from 0 to len(indices) = {len(ends)}, with one entry more than nodes")
        if len(outside := np.flatnonzero((ends < 0) | (ends >= len(starts) - 1))):
            raise ValueError(f"indices[{outside[0]}] is {ends[outside[0]]}, but the graph has {len(starts) - 1} nodes")
        self.indptr = starts.astype(np.int64)
        self.indices = ends.astype(np.int32)
        self.indptr.flags.writeable = self.indices.flags.writeable = False

    @classmethod
    def from_lists(cls, neighbors: Sequence[ArrayLike]) -> "Graph":
        """Make a graph from adjacency lists.

        Parameters
        ----------
        neighbors : sequence of array-like of int
            Item s lists the nodes that node s has edges to.

        Returns
        -------
        Graph
            One node for each list.

        Examples
        --------
        >>> navindex.Graph.from_lists([[1], [0, 2], [1]]).indptr.tolist()
        [0, 1, 3, 4]
        """
        lists = [_as_integers(edges, "each list of neighbours") for edges in neighbors]
        return cls(np.cumsum([0, *map(len, lists)]), np.concatenate([np.empty(0, np.int64), *lists]))

    @property
    def degrees(self) -> np.ndarray:
        """The out-degree of each node, as an int64 array of shape (nodes,).

        Examples
        --------
        >>> navindex.Graph.from_lists([[1], [0, 2], []]).degrees.tolist()
        [1, 2, 0]
        """
        return np.diff(self.indptr)

    def neighbors(self, node: int) -> np.ndarray:
        """Return the nodes that `node` has edges to.

        Parameters
        ----------
        node : int
            From 0 to `len(graph) - 1`.

        Returns
        -------
        ndarray of int32
            A read-only view of `indices`.

        Examples
        --------
        >>> navindex.Graph.from_lists([[1], [0, 2], []]).neighbors(1).tolist()
        [0, 2]
        """
        if not 0 <= node < len(self):
            raise ValueError(f"there is no node {node} in a graph of {len(self)} nodes")
        return self.indices[self.indptr[node] : self.indptr[node + 1]]

    def to_scipy(self) -> "csr_matrix":
        """Return the adjacency matrix.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (nodes, nodes)
            A float32 copy, with a 1 for each edge.

        Examples
        --------
        >>> navindex.Graph.from_lists([[1], []]).to_scipy().toarray().tolist()
        [[0.0, 1.0], [0.0, 0.0]]
        """
        from scipy.sparse import csr_matrix

        ones = np.ones(len(self.indices), np.float32)
        return csr_matrix((ones, self.indices, self.indptr), shape=(len(self), len(self)), copy=True)

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        return np.array_equal(self.indptr, other.indptr) and np.array_equal(self.indices, other.indices)

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.indptr, self.indices)

    def __repr__(self) -> str:
        return f"Graph({len(self)} nodes, {len(self.indices)} edges)"


def _as_integers(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be 1-D, got shape {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, got {array.dtype}")
    return array.astype(np.int64, copy=False)
