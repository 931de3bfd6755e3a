"""The graph as the index holds it."""

from typing import NamedTuple

import numpy as np

from navindex.graph import Graph
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Int32Array, Int32Matrix

_NONE = np.empty(0, np.int32)


class NodeGraph(NamedTuple):
    """Equal rows share one node, and close nodes have close numbers.

    *Near edges* lead to a node's pruned nearest neighbours, as in HNSW's bottom layer, and make the search fast. *Cover
    edges* are added by set cover to give the graph its guarantee. That is the hybrid method. Under the other methods
    `expand_all` is set, `near` simply holds each node's first 32 edges, and `cover` holds the rest.

    A builder sees only distinct rows, so its caller fills in `next_copy`.
    """

    near: Int32Matrix  # (nodes, NEAR_WIDTH): the edges that a beam search follows
    cover: Edges  # The other edges, which only the greedy steps at the end of a search follow.
    first_row: Int32Array  # For each node, the first row that it stands for.
    next_copy: Int32Array = _NONE  # For each row, the next equal one, or -1.
    entries: Int32Array = _NONE  # The entry points.
    expand_all: bool = False  # Whether the beam search follows the cover edges too, as on the paper's graphs.

    def node_of_rows(self) -> np.ndarray:
        """For each row, its node."""
        first = np.arange(len(self.next_copy), dtype=np.int32)
        first[self.next_copy[self.next_copy >= 0]] = first[self.next_copy >= 0]
        while not np.array_equal(earlier := first[first], first):
            first = earlier
        node_of = np.zeros(len(first), np.int32)
        node_of[self.first_row] = np.arange(len(self.first_row))
        return node_of[first]

    def on_rows(self) -> Graph:
        """The graph with one node for each row. Equal rows have the same edges, and edges lead to the first of them."""
        edges = Edges.from_near(self.near).joined(self.cover).pick(self.node_of_rows())
        return Graph(edges.starts, self.first_row[edges.ends])
