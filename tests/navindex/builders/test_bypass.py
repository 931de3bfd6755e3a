import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import navindex
import oracle
from navindex.builders.bypass import bypass_dropped_nodes
from navindex.graph.edges import Edges

ROWS = oracle.gaussian(60, 3)


def edges_of(alpha):
    graph = navindex.build_graph(ROWS, method="slow-diskann", alpha=alpha)
    return Edges.from_degrees(graph.degrees, graph.indices)


@given(st.sets(st.integers(0, 59), max_size=45), st.sampled_from([1.0, 1.3]))
def test_the_kept_nodes_stay_navigable_with_no_repeated_edge(dropped, alpha):
    edges = edges_of(alpha)
    is_kept = ~np.isin(np.arange(60), list(dropped))
    added = bypass_dropped_nodes(edges, is_kept, np.inf)
    number = {node: place for place, node in enumerate(np.flatnonzero(is_kept))}
    lists = [[number[end] for end in edges.of(node) if end in number] + [*added.of(number[node])] for node in number]
    assert all(len({source, *ends}) == len(ends) + 1 for source, ends in enumerate(lists))
    assert oracle.vector_violations(ROWS[is_kept], navindex.Graph.from_lists(lists), alpha) == 0


def test_it_gives_up_past_the_limit():
    is_kept = np.arange(60) >= 10
    count = len(bypass_dropped_nodes(edges_of(1.0), is_kept, np.inf).ends)
    assert count > 0 and bypass_dropped_nodes(edges_of(1.0), is_kept, count - 1) is None
