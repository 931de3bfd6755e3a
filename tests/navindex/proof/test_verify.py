import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import navindex
from indexes import cases
from metric_spaces import SPACES, vectors
from navindex import Graph
from navindex.proof.verify import verify_space
from navindex.spaces.space import Space
from oracle import gaussian, violations


def random_graph(n, degree, seed=0):
    random = np.random.default_rng(seed)
    return Graph.from_lists([random.integers(n, size=random.integers(degree + 1)) for _ in range(n)])


def with_outlier(rows):
    rows[7, 3] = 1e9
    return rows


HARD_ROWS = {
    "offset": gaussian(300, 32) + np.float32(1e4),
    "outlier": with_outlier(gaussian(300, 16)),
    "tiny": gaussian(300, 32) * np.float32(1e-12),
    "squares below float32": gaussian(300, 32) * np.float32(1e-30),
    "huge": gaussian(300, 32) * np.float32(1e12),
    "tight clouds far apart": np.column_stack([gaussian(300, 8) * 1e-4, np.arange(300) % 2 * 1e7]),
    "duplicates": np.concatenate([np.tile(gaussian(1, 16, 1), (2000, 1)), gaussian(100, 16)]),
    "identity": np.eye(70),
    "one dimension": gaussian(100, 1),
}


@pytest.mark.parametrize("name", cases(HARD_ROWS, ["offset", "outlier", "squares below float32", "identity"]))
def test_awkward_vectors_are_counted_as_a_naive_check_counts_them(name, monkeypatch):
    monkeypatch.setattr(
        "navindex.spaces.space._MAX_PRECOMPUTED_POINTS", 0
    )  # So that `lazy` takes the path of large inputs.
    rows, _, distances = vectors(HARD_ROWS[name])
    graph = random_graph(len(rows), 12)
    for alpha in (1.0, 1.2):
        assert navindex.verify(rows, graph, alpha=alpha).violations == violations(distances, graph, alpha) > 0
    assert violations(distances, navindex.build_graph(rows)) == 0


@given(st.sampled_from(SPACES), st.sampled_from([1.0, 1.5, 2.0]), st.integers(0, 40), st.integers(0, 2**32))
def test_ties_are_violations_and_examples_are_real(space, alpha, degree, seed):
    data, metric, distances = space()
    graph = random_graph(len(data), degree, seed)
    certificate = navindex.verify(data, graph, alpha=alpha, metric=metric)
    assert certificate.violations == violations(distances, graph, alpha)
    assert len(set(certificate.examples)) == min(certificate.violations, 10)
    for s, t in certificate.examples:
        assert 0 < distances[s, t] <= alpha * distances[graph.neighbors(s), t].min(initial=np.inf)


def test_taking_one_needed_edge_away_reports_its_pair():
    rows = np.arange(40.0)[:, None]
    edges = [[u for u in (s - 1, s + 1) if 0 <= u < 40] for s in range(40)]
    whole = navindex.verify(rows, Graph.from_lists(edges))
    assert whole
    assert (whole.nodes, whole.targets, whole.edges, whole.mean_degree, whole.max_degree) == (40, 40, 78, 1.95, 2)
    assert whole.degree_ratio is None
    edges[38].remove(39)
    broken = navindex.verify(rows, Graph.from_lists(edges))
    assert not broken
    assert (broken.ok, broken.violations, broken.examples) == (False, 1, ((38, 39),))


@pytest.mark.parametrize("scale", [1e-300, 1.0, 1e300])
def test_the_last_bit_of_a_distance_decides(scale):
    graph = Graph.from_lists([[1], [0, 2], [0, 1]])
    for far, expected in ((scale, ((0, 2),)), (np.nextafter(scale, np.inf), ())):
        matrix = [[0, scale, far], [scale, 0, scale], [far, scale, 0]]
        assert navindex.verify(matrix, graph, metric="precomputed").examples == expected


def test_cosine_is_about_directions():
    rows = gaussian(80, 5) * 2.0 ** np.arange(-40, 40)[:, None]
    distances = vectors(rows / np.linalg.norm(rows, axis=1, keepdims=True))[2]
    graph = random_graph(80, 10)
    assert navindex.verify(rows, graph, metric="cosine").violations == violations(distances, graph)


def test_sampled_targets_add_up_to_the_whole_on_any_number_of_threads():
    rows, graph = gaussian(700, 8), random_graph(700, 9)
    parts = [verify_space(Space.of_rows(rows), graph, 1.0, np.arange(i, 700, 3), threads=i + 1) for i in range(3)]
    assert sum(part.violations for part in parts) == violations(vectors(rows)[2], graph)
    assert [part.targets for part in parts] == [234, 233, 233]
    sample = navindex.verify(rows, Graph.from_lists([[]] * 700), targets=20)
    assert (sample.targets, sample.violations) == (20, 20 * 699)


def test_the_degree_ratio_is_edges_over_the_least_possible():
    rows = np.arange(10, dtype=np.float32)[:, None]
    complete = Graph.from_lists([np.delete(np.arange(10), s) for s in range(10)])
    random = np.random.default_rng(0)
    certificate = verify_space(Space.of_rows(rows), complete, 1.0, np.arange(10), bound_sources=50, random=random)
    assert certificate.degree_ratio == 90 / 18


@pytest.mark.slow
def test_memory_does_not_grow_with_the_square():
    n = 12_000
    rows, graph = np.arange(n, dtype=np.float32)[:, None], random_graph(n, 2)
    navindex.verify(rows, graph, targets=1)
    tracemalloc.start()
    navindex.verify(rows, graph)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"graph": Graph([0], [])}, ValueError, "0 nodes, but there are 3"),
        ({"graph": [[1], [2], [0]]}, TypeError, "navindex.Graph"),
        ({"alpha": 0.9}, ValueError, "alpha.*0.9"),
        ({"targets": [0, 3]}, ValueError, r"targets\[1\] is 3"),
        ({"targets": []}, ValueError, "nothing would be checked"),
        ({"targets": 0}, ValueError, "targets must be from 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        navindex.verify(gaussian(3, 2), **{"graph": random_graph(3, 1), **arguments})
