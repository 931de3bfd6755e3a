"""The Euclidean binary tree on which Slow-DiskANN is dense."""

import math

import numpy as np

from navindex.checks import check_integer
from navindex.graph import Graph

MAX_LEAVES = 2**13  # As many points as the other constructions allow.


def binary_tree(leaves: int) -> tuple[np.ndarray, Graph]:
    """2·leaves − 1 float32 vectors, leaves first, and a navigable graph on them of maximum degree log₂(leaves) + 1.

    A node is the unit vector spread evenly over the leaves below it, and has edges to its children and its ancestors.
    The leaves are shrunk by 1 − 0.1/√leaves, so Slow-DiskANN links nearly all pairs of them however it breaks ties.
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
