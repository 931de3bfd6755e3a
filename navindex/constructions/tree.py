"""The Euclidean binary tree on which Slow-DiskANN is dense."""

import math

import numpy as np

from navindex.checks import check_integer
from navindex.graph import Graph

MAX_LEAVES = 2**13  # As many points as the other constructions allow.


def binary_tree(leaves: int) -> tuple[np.ndarray, Graph]:
    """Make the vectors on which Slow-DiskANN is dense, although a sparse navigable graph exists.

    A node is the unit vector spread evenly over the leaves below it, and has edges to its children and its ancestors.
    The leaves are shrunk by 1 − 0.1/√leaves, so Slow-DiskANN links nearly all pairs of them however it breaks ties.

    Parameters
    ----------
    leaves : int
        A power of 2, from 2 to 8,192.

    Returns
    -------
    points : ndarray of float32, of shape (2·leaves − 1, leaves)
        The leaves come first.
    graph : Graph
        A navigable graph on them, of maximum degree log₂(leaves) + 1.

    Examples
    --------
    >>> from navindex.constructions import binary_tree
    >>> points, graph = binary_tree(64)
    >>> int(graph.degrees.max()), int(navindex.build_graph(points, method="slow-diskann").degrees.max())
    (7, 63)
    """
    leaves = check_integer(leaves, "leaves", 2, MAX_LEAVES)
    if leaves & (leaves - 1):
        raise ValueError(f"leaves must be a power of 2, got {leaves}")
    height = leaves.bit_length() - 1

    def node(level: int, position: int) -> int:
        return 2 * leaves - (2 * leaves >> level) + position

    points = np.zeros((2 * leaves - 1, leaves), np.float32)
    edges = []
    for level in range(height + 1):
        for position in range(leaves >> level):
            points[node(level, position), position << level : (position + 1) << level] = 2 ** (-level / 2)
            children = [node(level - 1, 2 * position + side) for side in (0, 1) if level]
            edges.append(children + [node(level + up, position >> up) for up in range(1, height - level + 1)])
    points[:leaves] *= 1 - 0.1 / math.sqrt(leaves)
    return points, Graph.from_lists(edges)
