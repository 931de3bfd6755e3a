import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

from indexes import cases
from metric_spaces import words
from navindex import Graph, build_graph, verify
from navindex.constructions import SetCoverGadget, binary_tree, perturbed_path, set_cover_instance
from oracle import vector_violations, violations

SETS = [{"a", "b"}, {"b", "c", "d"}, {"d", "e"}, {"a", "e"}]  # The only cover of two is [1, 3].


@pytest.mark.parametrize("leaves", [2, 16, 256])
def test_the_trees_own_graph_is_navigable_and_sparse(leaves):
    points, graph = binary_tree(leaves)
    assert points.shape == (2 * leaves - 1, leaves)
    assert vector_violations(points, graph) == 0
    assert graph.degrees.max() <= np.log2(leaves) + 1


@pytest.mark.parametrize("leaves", cases([64, 256], [64]))
def test_slow_diskann_is_dense_on_the_tree_in_any_order_and_set_cover_is_not(leaves):
    points = np.random.default_rng(0).permutation(binary_tree(leaves)[0])
    assert (build_graph(points, method="slow-diskann").degrees >= leaves - 2).sum() == leaves
    assert build_graph(points, method="greedy", drop_redundant=False).degrees.max() <= 18
    assert build_graph(points, method="lazy").degrees.max() <= 18
    assert build_graph(points, method="hybrid").degrees.mean() <= 45


def test_navigability_is_set_cover():
    data, metric, distances = words()
    expected = [{t for t in range(len(data)) if 1.2 * row[t] < distances[4, t]} for row in distances]
    assert set_cover_instance(data, 4, alpha=1.2, metric=metric) == expected


def test_the_gadgets_distances_are_the_shortest_paths_of_the_papers_graph():
    sets, copies = [[0, 1], [1, 2, 3], [3, 4]], 3
    weights = np.zeros((27, 27))
    for start in range(copies, 27, 8):
        weights[:copies, start : start + 8] = [1] * 3 + [1.75] * 5
        weights[start : start + 3, start : start + 3] = 0.75 * (1 - np.eye(3))
        for i, members in enumerate(sets):
            weights[start + i, start + 3 + np.array(members)] = 1
    assert np.array_equal(SetCoverGadget(sets, copies).distances, shortest_path(weights, directed=False))


@given(st.lists(st.sets(st.integers(0, 5)), min_size=1, max_size=5).filter(any), st.integers(1, 4))
def test_a_cover_gives_a_navigable_graph_that_gives_it_back(sets, copies):
    gadget, cover = SetCoverGadget(sets, copies), [i for i, members in enumerate(sets) if members]
    graph = gadget.graph_from_cover(cover)
    assert violations(gadget.distances, graph) == 0
    assert (graph.degrees[:copies] == copies * len(cover)).all()
    assert gadget.cover_from_graph(graph) == cover


def test_the_sparsest_graph_gives_the_smallest_cover():
    gadget = SetCoverGadget(SETS, copies=3)
    graph = build_graph(gadget.distances, metric="precomputed", method="optimal")
    assert graph.degrees[:3].tolist() == [3 * 2] * 3
    assert gadget.cover_from_graph(graph) == [1, 3]


@pytest.mark.parametrize("seed", range(5))
def test_the_path_has_a_graph_of_degree_three_that_needs_its_shortcut(seed):
    distances, graph, (i, j) = perturbed_path(30, seed=seed)
    assert violations(distances, graph) == 0
    assert graph.degrees.max() <= 3
    others = [[u for u in range(30) if u != s and (s, u) != (i, j)] for s in range(30)]
    assert verify(distances, Graph.from_lists(others), metric="precomputed").examples == ((i, j),)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: binary_tree(12), "power of 2"),
        (lambda: binary_tree(2**20), "leaves must be from"),
        (lambda: perturbed_path(1), "n must be from"),
        (lambda: SetCoverGadget([[]]), "at least one element"),
        (lambda: SetCoverGadget([range(200)]), "lower copies"),
        (lambda: SetCoverGadget(SETS).graph_from_cover([0, 1]), "leaves out the element 'e'"),
        (lambda: SetCoverGadget(SETS, 1).cover_from_graph(Graph.from_lists([[]] * 10)), "not navigable"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
