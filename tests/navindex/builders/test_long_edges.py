"""A walk can get from any cluster to any other."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import oracle
from indexes import built, cases, search_by
from navindex.builders.hybrid import BuildOptions, arrange, arrange_with_nearest
from navindex.builders.tasks.executor import LocalExecutor
from navindex.graph.edges import Edges
from navindex.spaces.points import Points
from oracle import clusters, gaussian, means

OPTIONS = BuildOptions(1.0, 0, 1, False, LocalExecutor(1))


def largest_component(near):
    """The share of the nodes that can all reach each other."""
    edges = Edges.from_near(near)
    labels = connected_components(
        csr_array((np.ones(len(edges.ends)), edges.ends, edges.starts), (len(near),) * 2), connection="strong"
    )[1]
    return np.bincount(labels).max() / len(near)


def test_clusters_that_near_edges_leave_apart_are_joined():
    points = Points.of(clusters(3000, 12, 24, spread=0))
    assert largest_component(arrange_with_nearest(points, OPTIONS, 0)[0].near) < 0.2
    assert largest_component(arrange(points, OPTIONS).near) > 0.99


def test_rows_with_no_clusters_get_no_long_edges():
    points = Points.of(gaussian(3000, 8))
    np.testing.assert_array_equal(arrange(points, OPTIONS).near, arrange_with_nearest(points, OPTIONS, 0)[0].near)


@pytest.mark.parametrize("certify", cases([True, "reachable"], [True]))
def test_a_cluster_that_an_update_adds_is_joined_and_no_edge_is_listed_twice(certify):
    rows = clusters(2400, 8, 24, spread=0)
    index = built(rows, certify=certify)
    index.add(gaussian(1, 24, 5) + 0.3 * gaussian(300, 24, 6))
    index.build()
    graph = index._manager.snapshot.built.graph
    assert index.verify().ok
    assert largest_component(graph.near) > 0.99
    matrix = index.graph.to_scipy()
    matrix.sum_duplicates()
    assert matrix.nnz == index.graph.degrees.sum()


@pytest.mark.parametrize("metric", cases(["l2", "cosine", "ip"], ["ip"]))
def test_a_wide_beam_finds_as_much_for_means_of_rows_as_hnswlibs_does(metric):
    hnswlib = pytest.importorskip("hnswlib")
    rows = clusters(5000, 20, 32)
    queries = means(rows, 3, 400)
    peer = hnswlib.Index(metric, 32)
    peer.init_index(len(rows), M=16, ef_construction=200)
    peer.add_items(rows, num_threads=1)
    peer.set_ef(100)
    ours = search_by("walk", built(rows, metric, certify="reachable"), queries, most_scanned=0, beam=100)[1]
    theirs = peer.knn_query(queries, 10)[0].astype(int)
    assert oracle.recall(rows, queries, ours, metric) >= oracle.recall(rows, queries, theirs, metric) - 0.02
