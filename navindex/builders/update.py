"""Changes a hybrid graph in place of a rebuild, at a cost linear in n for each node that comes or goes."""

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.rounds import certify
from navindex.builders.geometry import Geometry, rough_distance
from navindex.builders.hybrid import BuildOptions
from navindex.builders.near.pruning import choose_edges, link_outliers
from navindex.codes.int8 import encode_int8
from navindex.codes.probes import Probes, probe_row
from navindex.graph.edges import NEAR_WIDTH, Edges, no_near_edges, split_edges
from navindex.kernels.arrays import Int32Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.tile import BLOCK
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans
from navindex.spaces.points import Points


def drop_nodes(near: np.ndarray, cover: Edges, kept: np.ndarray) -> tuple[np.ndarray, Edges, np.ndarray]:
    """The edges between the `kept` nodes, renumbered, and which of those nodes lost one."""
    survivors = np.flatnonzero(kept)
    number = (np.cumsum(kept) - 1).astype(np.int32)
    lists = []
    damaged = np.zeros(len(survivors), bool)
    for edges in (Edges.from_near(near).pick(survivors), cover.pick(survivors)):
        left = edges.where(kept[edges.ends])
        damaged |= left.degrees < edges.degrees
        lists.append(Edges(left.starts, number[left.ends]))
    return split_edges(lists[0])[0], lists[1], damaged


def extend(
    points: Points, near: np.ndarray, cover: Edges, stale: np.ndarray, proved: np.ndarray, options: BuildOptions
) -> tuple[Job, Edges, np.ndarray]:
    """Wire in the points that follow the graph's nodes, so that all sources cover the points that are to be `proved`.

    Those that are old nodes are covered already, from all sources but `stale`. Returns the near edges as a job, the
    cover edges, and for each node the point that it is.
    """
    old = len(near)
    geometry = Geometry.of(points, encode_int8(points, options.threads), options.alpha)
    nodes = geometry.nodes
    grown = no_near_edges(len(nodes))
    grown[:old] = near
    blocks = [(nodes[old + start : old + stop], nodes) for start, stop in spans(len(nodes) - old, BLOCK)]
    choose_edges(geometry, blocks, grown, options.threads, options.progress)
    displaced = np.empty((2, (len(nodes) - old) * NEAR_WIDTH), np.int32)
    count = _link_back(geometry, grown[old:].copy(), Probes.empty(len(geometry.codes.centre)), grown, displaced)
    link_outliers(grown)
    cover = Edges(np.pad(cover.starts, (0, len(nodes) - old), "edge"), cover.ends)
    if proved.any():  # A displaced edge may be all that covers some target.
        cover = cover.joined(Edges.from_pairs(displaced[0, :count], displaced[1, :count], len(nodes)))

    # A new node goes next to its nearest older neighbour, so that a block of targets stays a compact group.
    anchors = nodes.copy()
    anchors[old:] = grown[nodes[old:], (grown[old:] < old).argmax(axis=1)]
    order = np.argsort(anchors, kind="stable").astype(np.int32)
    number = np.empty_like(order)
    number[order] = nodes
    np.take(number, grown[order], out=grown, mode="clip")
    cover = cover.pick(order)
    cover = Edges(cover.starts, number[cover.ends])
    job = Job(geometry.reordered(order), grown)
    if proved.any():
        is_new = order >= old
        is_target = proved[order]
        random = np.random.default_rng([options.seed, len(nodes)])
        unproved = np.pad(stale, (0, len(nodes) - old), constant_values=True)[order]
        passes = [(nodes[unproved], nodes[is_target]), (nodes[~unproved], nodes[is_target & is_new])]
        with progress_bar("certifying", sum(len(s) * len(t) for s, t in passes), options.progress) as advance:
            for sources, targets in passes:
                cover = certify(job, cover, sources, targets, options.executor, random, advance)
    return job, cover, order


@kernel
def _link_back(
    geometry: Geometry, chosen: Int32Matrix, probes: Probes, near: Int32Matrix, displaced: Int32Matrix
) -> int:
    """Add the edges back to new nodes that pruning would have kept. Returns how many edges made way."""
    count = 0
    new_lane = 0
    end_lane = 1
    for node in range(len(near) - len(chosen), len(near)):
        probe_row(geometry.codes, node, probes, new_lane)
        for end in chosen[node - len(near)]:
            if end == node:
                break
            probe_row(geometry.codes, end, probes, end_lane)
            edges = near[end]
            length = rough_distance(geometry, end, node, probes, new_lane)
            place = 0
            is_wanted = True
            while place < NEAR_WIDTH and edges[place] != end:
                if rough_distance(geometry, edges[place], end, probes, end_lane) > length:
                    break
                is_wanted &= rough_distance(geometry, edges[place], node, probes, new_lane) >= length
                place += 1
            for other in edges:
                is_wanted &= other != node
            if is_wanted and place < NEAR_WIDTH:
                if edges[NEAR_WIDTH - 1] != end:
                    displaced[0, count] = end
                    displaced[1, count] = edges[NEAR_WIDTH - 1]
                    count = count + 1
                for slot in range(NEAR_WIDTH - 1, place, -1):
                    edges[slot] = edges[slot - 1]
                edges[place] = node
    return count
