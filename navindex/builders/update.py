"""Updates a hybrid graph without a rebuild, at a cost linear in n for each node that is added or removed.

A new node gets near edges as in HNSW: it prunes its candidates, and its neighbours link back to it. The candidates come
from a scan of all nodes. Only two kinds of pair can then be uncovered, and `extend` checks just those: a source that is
new or has lost an edge, with any target; and any other source, with a new target.
"""

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.rounds import certify
from navindex.builders.geometry import Geometry, approximate_distance
from navindex.builders.hybrid import BuildOptions
from navindex.builders.near.long_edges import add_long_edges
from navindex.builders.near.pruning import choose_edges, link_outliers
from navindex.codes.int8 import encode_int8
from navindex.codes.query_codes import QueryCodes, copy_into_lane
from navindex.graph.edges import NEAR_WIDTH, Edges, no_near_edges, split_edges
from navindex.kernels.arrays import Int32Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.tile import BLOCK
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans
from navindex.spaces.points import Points


def drop_nodes(near: np.ndarray, cover: Edges, kept: np.ndarray) -> tuple[np.ndarray, Edges, np.ndarray]:
    """Return the near and cover edges between the `kept` nodes, renumbered, and a mask of those that lost an edge."""
    survivors = np.flatnonzero(kept)
    new_number = (np.cumsum(kept) - 1).astype(np.int32)
    lists = []
    lost_an_edge = np.zeros(len(survivors), bool)
    for edges in (Edges.from_near(near).pick(survivors), cover.pick(survivors)):
        left = edges.where(kept[edges.ends])
        lost_an_edge |= left.degrees < edges.degrees
        lists.append(Edges(left.starts, new_number[left.ends]))
    return split_edges(lists[0])[0], lists[1], lost_an_edge


def extend(
    points: Points, near: np.ndarray, cover: Edges, needs_check: np.ndarray, proved: np.ndarray, options: BuildOptions
) -> tuple[Job, Edges, np.ndarray]:
    """Insert the points that follow the graph's nodes, and make every source cover the points in the mask `proved`.

    The old nodes among those must be covered already, by all sources but the ones in the mask `needs_check`. Returns
    the near edges as a job, the cover edges, and for each node its position in `points`.
    """
    old_count = len(near)
    geometry = Geometry.of(points, encode_int8(points, options.threads), options.alpha)
    nodes = geometry.nodes
    near, displaced = _insert_near_edges(geometry, near, options)
    cover = Edges(np.pad(cover.starts, (0, len(nodes) - old_count), "edge"), cover.ends)
    if proved.any():  # A displaced edge may be all that covers some target.
        cover = cover.joined(displaced)
    order = _order_with_new_nodes(near, old_count)  # The following lines renumber all nodes in this order.
    new_number = np.empty_like(order)
    new_number[order] = nodes
    np.take(new_number, near[order], out=near, mode="clip")
    cover = cover.pick(order)
    cover = Edges(cover.starts, new_number[cover.ends])
    job = Job(geometry.reordered(order), near)
    unproved = np.pad(needs_check, (0, len(nodes) - old_count), constant_values=True)[order]
    add_long_edges(job.geometry, near, unproved, options.threads)
    cover = cover.not_in(near)  # A long edge may have been a cover edge already.
    if proved.any():
        is_new = order >= old_count
        is_target = proved[order]
        random = np.random.default_rng([options.seed, len(nodes)])
        passes = [(nodes[unproved], nodes[is_target]), (nodes[~unproved], nodes[is_target & is_new])]
        with progress_bar("certifying", sum(len(s) * len(t) for s, t in passes), options.progress) as advance:
            for sources, targets in passes:
                cover = certify(job, cover, sources, targets, options.executor, random, advance)
    return job, cover, order


def _insert_near_edges(geometry: Geometry, old_near: np.ndarray, options: BuildOptions) -> tuple[np.ndarray, Edges]:
    """Link the nodes that `old_near` has no row for. Returns all near edges, and those that the new ones displaced."""
    nodes = geometry.nodes
    new_nodes = nodes[len(old_near) :]
    near = no_near_edges(len(nodes))
    near[: len(old_near)] = old_near
    blocks = [(new_nodes[slice(*span)], nodes) for span in spans(len(new_nodes), BLOCK)]
    choose_edges(geometry, blocks, near, options.threads, options.progress)
    displaced = np.empty((2, len(new_nodes) * NEAR_WIDTH), np.int32)
    count = _link_back(geometry, near[new_nodes], QueryCodes.empty(len(geometry.codes.centre)), near, displaced)
    link_outliers(near)
    return near, Edges.from_pairs(displaced[0, :count], displaced[1, :count], len(nodes))


def _order_with_new_nodes(near: np.ndarray, old_count: int) -> np.ndarray:
    """Put each new node after its nearest old neighbour, so that close nodes keep close numbers.

    A new node whose near edges all lead to new nodes goes after all the old ones.
    """
    sort_keys = np.arange(len(near))
    sort_keys[old_count:] = near[sort_keys[old_count:], (near[old_count:] < old_count).argmax(axis=1)]
    return np.argsort(sort_keys, kind="stable").astype(np.int32)


@kernel
def _link_back(
    geometry: Geometry, chosen: Int32Matrix, query_codes: QueryCodes, near: Int32Matrix, displaced: Int32Matrix
) -> int:
    """Add the reverse of each new node's `chosen` edges, where pruning would have kept it.

    An edge that drops off a full list is written to `displaced`, as a source and a neighbour. Returns their count.
    """
    count = 0
    new_lane = 0  # A lane is a slot of `query_codes`. It holds the code of a node that distances are measured to.
    neighbor_lane = 1
    for node in range(len(near) - len(chosen), len(near)):
        copy_into_lane(geometry.codes, node, query_codes, new_lane)
        for neighbor in chosen[node - len(near)]:
            if neighbor == node:  # The rest of the list is padding.
                break
            copy_into_lane(geometry.codes, neighbor, query_codes, neighbor_lane)
            edges = near[neighbor]
            length = approximate_distance(geometry, neighbor, node, query_codes, new_lane)
            # Find the new edge's place in the list, which is nearest first. The edge is pruned if a shorter one leads
            # to a node that is nearer to `node` than `neighbor` is.
            position = 0
            is_wanted = True
            while position < NEAR_WIDTH and edges[position] != neighbor:
                if approximate_distance(geometry, edges[position], neighbor, query_codes, neighbor_lane) > length:
                    break
                is_wanted &= approximate_distance(geometry, edges[position], node, query_codes, new_lane) >= length
                position += 1
            for other in edges:
                is_wanted &= other != node
            if is_wanted and position < NEAR_WIDTH:
                if edges[NEAR_WIDTH - 1] != neighbor:
                    displaced[0, count] = neighbor
                    displaced[1, count] = edges[NEAR_WIDTH - 1]
                    count = count + 1
                for slot in range(NEAR_WIDTH - 1, position, -1):
                    edges[slot] = edges[slot - 1]
                edges[position] = node
    return count
