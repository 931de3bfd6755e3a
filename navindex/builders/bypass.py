"""Keeps a graph navigable when nodes are dropped, without computing a distance.

Say that the edge from s to r covered the target t, and r is dropped. Some edge of r leads to a node u that is nearer
still to t, so an edge from s to u covers t too. Hence s may replace its edge to r by all of r's edges, and by theirs in
turn where they lead to dropped nodes. That adds many more edges than set cover would, so it suits a few dropped nodes
in a large graph, where checking each of their neighbours against all targets is slow.
"""

import numpy as np

from navindex.graph.edges import Edges


def bypass_dropped_nodes(edges: Edges, is_kept: np.ndarray, max_edges: float) -> Edges | None:
    """The new edges, with the kept nodes numbered from 0. Returns None if there could be more than `max_edges`."""
    nodes = len(is_kept)
    sources = edges.sources.astype(np.int64)
    is_lost = is_kept[sources] & ~is_kept[edges.ends]
    has_lost_edge = np.zeros(nodes, bool)
    has_lost_edge[sources[is_lost]] = True
    pairs = sources * nodes + edges.ends  # An edge as one number, for sorting.
    loops = np.flatnonzero(has_lost_edge) * (nodes + 1)
    known = np.sort(np.concatenate([pairs[has_lost_edge[sources]], loops]))
    added = []
    to_bypass = pairs[is_lost]
    while len(to_bypass):
        source, dropped = np.divmod(to_bypass, nodes)
        if (max_edges := max_edges - edges.degrees[dropped].sum()) < 0:
            return None
        onward = edges.pick(dropped)
        reached = np.sort(source[onward.sources] * nodes + onward.ends)
        is_known = np.searchsorted(known, reached) < np.searchsorted(known, reached, "right")
        reached = reached[~is_known & (np.diff(reached, prepend=-1) > 0)]
        known = np.sort(np.concatenate([known, reached]))
        added.append(reached[is_kept[reached % nodes]])
        to_bypass = reached[~is_kept[reached % nodes]]
    number = np.cumsum(is_kept) - 1
    source, end = np.divmod(np.concatenate([pairs[:0], *added]), nodes)
    return Edges.from_pairs(number[source], number[end], int(is_kept.sum()))
