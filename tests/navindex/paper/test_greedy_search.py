import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from metric_spaces import SPACES, WORDS, edit_distance
from navindex import Graph, beam_search, build_graph, greedy_search
from oracle import gaussian


@pytest.mark.parametrize("space", SPACES)
def test_every_stored_point_is_reached_from_every_start(space):
    data, metric, distances = space()
    graph = build_graph(data, metric=metric)
    for row in distances:
        for start in range(len(data)):
            path = greedy_search(graph, row, start)
            assert (path[0], row[path[-1]]) == (start, 0)
            assert all(b in graph.neighbors(a) and row[b] < row[a] for a, b in itertools.pairwise(path))


@pytest.mark.parametrize("alpha", [1.2, 2.0, 4.0])
def test_the_papers_ratio_is_reached_within_its_bound_on_the_steps(alpha):
    rows, epsilon = gaussian(200, 2), 0.1
    graph, ratio = build_graph(rows, alpha=alpha), (alpha + 1) / (alpha - 1)
    for start, query in enumerate(gaussian(200, 2, seed=1)):
        distances = np.linalg.norm(rows.astype(float) - query, axis=1)
        along, least = distances[greedy_search(graph, distances, start)], distances.min()
        assert (along <= along[0] / alpha ** np.arange(len(along)) + ratio * least).all()
        steps = math.ceil(math.log(along[0] / (epsilon * least), alpha))
        assert along[: steps + 1][-1] <= (ratio + epsilon) * least
        assert along[-1] <= ratio * least


def test_a_function_is_asked_once_for_each_node():
    asked = []

    def to_query(node):
        asked.append(node)
        return edit_distance(WORDS[node], "gripe")

    assert WORDS[greedy_search(build_graph(WORDS, metric=edit_distance), to_query)[-1]] == "gripe"
    assert len(asked) == len(set(asked))


def test_a_tie_ends_the_search():
    assert greedy_search(Graph.from_lists([[1], [0, 2], []]), [1, 1, 0]) == [0]


@pytest.mark.parametrize(
    ("distances", "start", "error", "message"),
    [
        ([1, 0], 2, ValueError, "start must be from 0 to 1"),
        ([1, 0, 2], 0, ValueError, r"shape \(3,\)"),
        ([1, np.nan], 0, ValueError, "node 1.*nan"),
        ([np.inf, 0], 0, ValueError, "node 0.*finite"),
        (lambda node: None, 0, TypeError, "node 0.*None"),
    ],
)
def test_bad_arguments_are_refused(distances, start, error, message):
    with pytest.raises(error, match=message):
        greedy_search(Graph.from_lists([[1], [0]]), distances, start)
    with pytest.raises(error, match=message):
        beam_search(Graph.from_lists([[1], [0]]), distances, 1, 2, start)


@pytest.mark.parametrize(("k", "beam", "message"), [(0, 4, "k must"), (1, 0, "beam must"), (1, 2.5, "beam must")])
def test_a_bad_k_or_beam_is_refused(k, beam, message):
    with pytest.raises((ValueError, TypeError), match=message):
        beam_search(Graph.from_lists([[1], [0]]), [0, 1], k, beam)


@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 40))
def test_beam_search_is_the_textbook_loop_on_any_graph_with_ties(seed, k, beam):
    random = np.random.default_rng(seed)
    graph = Graph.from_lists([random.integers(30, size=random.integers(6)) for _ in range(30)])
    distances = random.integers(-2, 6, 30)
    seen, expanded, asked = [3], set(), []
    while waiting := [u for u in sorted(seen, key=distances.__getitem__)[: max(k, beam)] if u not in expanded]:
        expanded.add(waiting[0])
        seen = list(dict.fromkeys([*seen, *graph.neighbors(waiting[0]).tolist()]))
    found, nodes = beam_search(graph, lambda node: asked.append(node) or distances[node], k, beam, start=3)
    assert nodes.tolist() == sorted(seen, key=distances.__getitem__)[:k]
    assert found.tolist() == distances[nodes].tolist() and asked == seen
    end = greedy_search(graph, distances, 3)[-1]
    assert found[0] <= distances[end] and beam_search(graph, distances, 1, 1, start=3)[1].tolist() == [end]
