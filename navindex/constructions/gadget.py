"""The two reductions that make the sparsest navigable graph and set cover one problem."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from navindex.checks import check_integer, check_ratio
from navindex.graph import Graph
from navindex.spaces.space import Metric, as_space

MAX_POINTS = 2**14  # Its distance matrix takes 2 GB.
_GAMMA = 0.25  # A power of 2, so that every distance is exact.


def set_cover_instance(data: Any, source: int, *, alpha: float = 1.0, metric: Metric = "l2") -> list[set[int]]:
    """State the choice of one source's edges as a set cover.

    Parameters
    ----------
    data : array-like or sequence
        Vectors, a distance matrix or items, as for `build_graph`.
    source : int
        The node whose edges are to be chosen.
    alpha : float, default 1.0
        At least 1, on true distances.
    metric : str or callable, default "l2"
        As for `build_graph`.

    Returns
    -------
    list of set of int
        Item u is the paper's Z(source, u): the targets t with α·d(u, t) < d(source, t).

    Examples
    --------
    >>> from navindex.constructions import set_cover_instance
    >>> set_cover_instance([[0.0], [1.0], [2.0]], 0)
    [set(), {1, 2}, {2}]
    """
    alpha = check_ratio(alpha, "alpha")
    space = as_space(data, metric)
    source = check_integer(source, "source", 0, len(space) - 1)
    covers = space.cover_matrix(source, np.arange(len(space)), space.cover_factor(alpha))
    return [set(np.flatnonzero(column).tolist()) for column in covers.T]


class SetCoverGadget:
    """A metric whose sparsest navigable graph gives the smallest set cover.

    In it each root needs `copies` times as many edges as the smallest cover has sets.

    Parameters
    ----------
    sets : iterable of collections of hashable elements
        The set-cover instance.
    copies : int, optional
        The paper's L. The default is the number of sets and elements, which lets the roots decide the maximum degree.

    Attributes
    ----------
    distances : ndarray of shape (n, n)
        The metric. Its nodes are `copies` roots and then `copies` gadgets, each with a node for every set and then one
        for every element.
    copies : int
        The number of roots, and of gadgets.

    Examples
    --------
    >>> from navindex.constructions import SetCoverGadget
    >>> SetCoverGadget([{"a"}, {"a", "b"}], copies=2).distances.shape
    (10, 10)
    """

    def __init__(self, sets: Iterable[Iterable[Hashable]], copies: int | None = None) -> None:
        members = [list(items) for items in sets]
        self._elements = list(dict.fromkeys(element for items in members for element in items))
        if not self._elements:
            raise ValueError("sets must hold at least one element")
        self._size = len(members) + len(self._elements)
        self.copies = self._size if copies is None else check_integer(copies, "copies", 1, MAX_POINTS)
        if (points := self.copies * (self._size + 1)) > MAX_POINTS:
            raise ValueError(f"the metric would have {points:,} points, and the limit is {MAX_POINTS:,}; lower copies")
        self._holds = np.array([[element in items for element in self._elements] for items in map(set, members)])
        self.distances = self._shortest_paths()

    def _shortest_paths(self) -> np.ndarray:
        from scipy.sparse.csgraph import shortest_path

        m = len(self._holds)
        weights = np.zeros((self._size + 1, self._size + 1))  # One gadget, then a root.
        weights[:m, :m] = np.triu(np.full((m, m), 1 - _GAMMA), 1)
        weights[:m, m:-1] = self._holds
        weights[:m, -1] = 1
        weights[m:-1, -1] = 2 - _GAMMA
        one = shortest_path(weights, directed=False)
        # Every other path goes through a root, or from one root to another through a set.
        to_root = np.concatenate([np.zeros(self.copies), np.tile(one[-1, :-1], self.copies)])
        distances = np.add.outer(to_root, to_root)
        distances[: self.copies, : self.copies] = 2 * (1 - np.eye(self.copies))
        for start in self._gadget_starts():
            distances[start : start + self._size, start : start + self._size] = one[:-1, :-1]
        return distances

    def _gadget_starts(self) -> range:
        return range(self.copies, self.copies * (self._size + 1), self._size)

    def graph_from_cover(self, cover: Iterable[int]) -> Graph:
        """Make the navigable graph in which each root has edges to the sets of `cover` in every gadget.

        Each gadget is complete. The paper links its nodes to the first root only, which is not navigable: a set is at
        distance 1 from every root and so needs an edge to each.

        Parameters
        ----------
        cover : iterable of int
            Positions in `sets`. Those sets must hold every element.

        Returns
        -------
        Graph
            A navigable graph on `distances`.

        Examples
        --------
        >>> from navindex.constructions import SetCoverGadget
        >>> gadget = SetCoverGadget([{"a"}, {"a", "b"}], copies=2)
        >>> gadget.graph_from_cover([1]).neighbors(0).tolist()
        [3, 7]
        """
        chosen = sorted({check_integer(u, "each set of the cover", 0, len(self._holds) - 1) for u in cover})
        if len(left := np.flatnonzero(~self._holds[chosen].any(axis=0))):
            raise ValueError(f"cover leaves out the element {self._elements[left[0]]!r}")
        edges = [[start + u for start in self._gadget_starts() for u in chosen]] * self.copies
        for start in self._gadget_starts():
            for i in range(self._size):
                roots = range(self.copies if i < len(self._holds) else 1)
                edges.append([*roots, *(start + j for j in range(self._size) if j != i)])
        return Graph.from_lists(edges)

    def cover_from_graph(self, graph: Graph) -> list[int]:
        """Read a set cover from any navigable graph on `distances`.

        It is the smallest that some root's edges into some gadget give. An edge to an element stands for the first set
        that holds it.

        Parameters
        ----------
        graph : Graph
            A navigable graph on `distances`.

        Returns
        -------
        list of int
            Positions in `sets`. There are no more of them than a root's degree over `copies`.

        Examples
        --------
        >>> from navindex.constructions import SetCoverGadget
        >>> gadget = SetCoverGadget([{"a"}, {"a", "b"}], copies=2)
        >>> gadget.cover_from_graph(navindex.build_graph(gadget.distances, metric="precomputed", method="optimal"))
        [1]
        """
        if not isinstance(graph, Graph):
            raise TypeError(f"graph must be a navindex.Graph(indptr, indices), got {type(graph).__name__}")
        if len(graph) != len(self.distances):
            raise ValueError(f"the graph has {len(graph)} nodes, but the metric has {len(self.distances)} points")
        stands_for = np.concatenate([np.arange(len(self._holds)), self._holds.argmax(axis=0)])
        covers = []
        for root in range(self.copies):
            neighbors = graph.neighbors(root)
            for start in self._gadget_starts():
                covers.append(
                    np.unique(stands_for[neighbors[(start <= neighbors) & (neighbors < start + self._size)] - start])
                )
                if not self._holds[covers[-1]].any(axis=0).all():
                    raise ValueError(f"the graph is not navigable: root {root} misses an element after node {start}")
        return min(covers, key=len).tolist()
