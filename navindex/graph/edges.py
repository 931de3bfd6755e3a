"""Edge lists in the two shapes that builds use: compressed sparse rows, and a matrix of near edges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Int32Array, Int32Matrix, Int64Array, UInt8Array
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.runtime.memory import aligned_zeros

NEAR_WIDTH = 32  # A node's near edges take two cache lines. A shorter row is padded with the node's own number.


class Edges(NamedTuple):
    """Node `s` has edges to `ends[starts[s]:starts[s + 1]]`."""

    starts: Int64Array
    ends: Int32Array

    @classmethod
    def none(cls, nodes: int) -> "Edges":
        """Empty lists for `nodes` nodes."""
        return cls(np.zeros(nodes + 1, np.int64), np.empty(0, np.int32))

    @classmethod
    def from_degrees(cls, degrees: np.ndarray, ends: np.ndarray) -> "Edges":
        """From the length of each list, and all the lists one after another."""
        return cls(np.concatenate([[0], np.cumsum(degrees, dtype=np.int64)]), np.ascontiguousarray(ends, np.int32))

    @classmethod
    def from_pairs(cls, sources: np.ndarray, ends: np.ndarray, nodes: int) -> "Edges":
        """From the source and the neighbour of each edge. Each source keeps its edges in the order given."""
        sources = np.ascontiguousarray(sources, np.int32)
        degrees = np.zeros(nodes, np.int64)
        _count(sources, degrees)  # np.bincount would first copy the sources to int64.
        edges = cls.from_degrees(degrees, np.empty(len(ends), np.int32))
        _scatter(sources, np.ascontiguousarray(ends, np.int32), edges.starts.copy(), edges.ends)
        return edges

    @classmethod
    def from_near(cls, near: np.ndarray) -> "Edges":
        """From a matrix of near edges, without its padding."""
        is_edge = near != np.arange(len(near), dtype=np.int32)[:, None]
        return cls.from_degrees(np.count_nonzero(is_edge, axis=1), near[is_edge])

    @classmethod
    def from_parts(cls, parts: Sequence["Edges"], sources: np.ndarray, nodes: int) -> "Edges":
        """Give the lists in `parts`, one after another, to the sorted `sources`. The other nodes get empty lists."""
        degrees = np.zeros(nodes, np.int64)
        degrees[sources] = np.concatenate([part.degrees for part in parts])
        return cls.from_degrees(degrees, np.concatenate([part.ends for part in parts]))

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def sources(self) -> np.ndarray:
        """The source of each edge."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), self.degrees)

    def of(self, node: int) -> np.ndarray:
        """The neighbours of `node`."""
        return self.ends[self.starts[node] : self.starts[node + 1]]

    def joined(self, other: "Edges") -> "Edges":
        """Each node's edges, followed by its edges in `other`."""
        edges = Edges(self.starts + other.starts, np.empty(len(self.ends) + len(other.ends), np.int32))
        _interleave(self, other, edges.ends)
        return edges

    def where(self, keep: np.ndarray) -> "Edges":
        """Only the edges in the mask `keep`, which has one flag for each edge."""
        return Edges(np.concatenate([[0], np.cumsum(keep, dtype=np.int64)])[self.starts], self.ends[keep])

    def truncated(self, degree: int) -> "Edges":
        """Only each node's first `degree` edges."""
        return self.where(np.arange(len(self.ends)) - np.repeat(self.starts[:-1], self.degrees) < degree)

    def not_in(self, near: np.ndarray) -> "Edges":
        """Only the edges that the matrix of near edges `near` does not hold too."""
        is_repeat = np.zeros(len(self.ends), np.uint8)
        _mark_repeats(self, near, is_repeat)
        return self.where(is_repeat == 0)

    def without(self, emptied: np.ndarray) -> "Edges":
        """The same lists, but empty for the nodes in the mask `emptied`."""
        return Edges.from_degrees(np.where(emptied, 0, self.degrees), self.ends[np.repeat(~emptied, self.degrees)])

    def pick_range(self, first: int, stop: int) -> "Edges":
        """The lists of the nodes from `first` up to `stop`."""
        return Edges(
            self.starts[first : stop + 1] - self.starts[first], self.ends[self.starts[first] : self.starts[stop]]
        )

    def pick(self, nodes: np.ndarray) -> "Edges":
        """The lists of `nodes`, in that order."""
        degrees = self.degrees[nodes]
        edges = Edges.from_degrees(degrees, np.empty(degrees.sum(), np.int32))
        _copy_lists(self, np.ascontiguousarray(nodes, np.int32), edges.ends)
        return edges

    def reversed(self) -> "Edges":
        """Each node's incoming edges."""
        return Edges.from_pairs(self.ends, self.sources, len(self.starts) - 1)


def no_near_edges(nodes: int) -> np.ndarray:
    """A matrix of near edges that holds only padding."""
    near = aligned_zeros((nodes, NEAR_WIDTH), np.int32)
    near[:] = np.arange(nodes, dtype=np.int32)[:, None]
    return near


def split_edges(edges: Edges) -> tuple[np.ndarray, Edges]:
    """Return the first 32 edges of each node as a matrix of near edges, and the rest."""
    near = no_near_edges(len(edges.starts) - 1)
    fits = np.arange(len(edges.ends)) - np.repeat(edges.starts[:-1], edges.degrees) < NEAR_WIDTH
    near[np.arange(NEAR_WIDTH) < edges.degrees[:, None]] = edges.ends[fits]
    return near, edges.where(~fits)


@kernel_for(Use.BUILD)
def _count(sources: Int32Array, degrees: Int64Array) -> None:
    for source in sources:
        degrees[source] += 1


@kernel_for(Use.BUILD)
def _scatter(sources: Int32Array, ends: Int32Array, cursors: Int64Array, out: Int32Array) -> None:
    for edge in range(len(sources)):
        out[cursors[sources[edge]]] = ends[edge]
        cursors[sources[edge]] += 1


@kernel_for(Use.BUILD)
def _interleave(first: Edges, second: Edges, out: Int32Array) -> None:
    for node in range(len(first.starts) - 1):
        for edge in range(first.starts[node], first.starts[node + 1]):
            out[edge + second.starts[node]] = first.ends[edge]
        for edge in range(second.starts[node], second.starts[node + 1]):
            out[edge + first.starts[node + 1]] = second.ends[edge]


@kernel_for(Use.BUILD)
def _copy_lists(edges: Edges, nodes: Int32Array, out: Int32Array) -> None:
    position = 0
    for node in nodes:
        for edge in range(edges.starts[node], edges.starts[node + 1]):
            out[position] = edges.ends[edge]
            position += 1


@kernel_for(Use.BUILD)
def _mark_repeats(edges: Edges, near: Int32Matrix, is_repeat: UInt8Array) -> None:
    for node in range(len(near)):
        for edge in range(edges.starts[node], edges.starts[node + 1]):
            repeats = 0
            for slot in range(NEAR_WIDTH):
                repeats += near[node, slot] == edges.ends[edge]
            is_repeat[edge] = repeats > 0
