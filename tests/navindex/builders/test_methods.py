import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import navindex
from indexes import cases
from metric_spaces import SPACES, grid_with_duplicates, least_degree, road_network, vectors, words
from navindex import build_graph
from navindex.builders import catalog, config
from navindex.methods import METHODS, build_rows, check_feasible
from navindex.paper.bicriteria import round_down, verify_nav
from navindex.paper.fast_set_cover import build_and_count
from navindex.paper.problem import Problem
from navindex.runtime.threads import numpy_threads
from navindex.spaces.space import as_space
from oracle import gaussian, vector_violations, violations

ANY_METRIC = [method for method in METHODS if method != "hybrid"]
VARIANTS = [
    *({"method": method} for method in ANY_METRIC),
    {"method": "fast-set-cover", "constants": "paper"},
    {"method": "fast-set-cover", "epsilon": 0.5},
    {"method": "fast-set-cover", "constants": "paper", "epsilon": 0.5},
    {"method": "bicriteria", "constants": "paper", "epsilon": 1},
]
small_grids = arrays(np.int8, st.tuples(st.integers(0, 9), st.integers(1, 3)), elements=st.integers(-3, 3))


@pytest.mark.parametrize("alpha", cases([1.0, 1.2, 2.0], [1.2]))
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: " ".join(map(str, variant.values())))
def test_every_method_is_navigable_on_every_kind_of_space(variant, space, alpha):
    data, metric, distances = space()
    graph = build_graph(data, alpha=alpha, metric=metric, **variant)
    assert violations(distances, graph, alpha) == 0
    assert all(len({s, *graph.neighbors(s)}) == graph.degrees[s] + 1 for s in range(len(graph)))


@pytest.mark.parametrize("alpha", [1.0, 1.2, 2.0])
def test_hybrid_is_navigable_with_ties_and_duplicates(alpha):
    rows, _, distances = grid_with_duplicates()
    assert violations(distances, build_graph(rows, alpha=alpha, method="hybrid"), alpha) == 0


@given(small_grids, st.sampled_from(VARIANTS), st.sampled_from([1.0, 2.0, 1e200]), st.booleans())
def test_tiny_and_degenerate_inputs_are_navigable(points, variant, alpha, as_matrix):
    data, metric, distances = vectors(points)
    graph = build_graph(
        distances if as_matrix else data, metric="precomputed" if as_matrix else metric, alpha=alpha, **variant
    )
    assert len(graph) == len(points)
    assert violations(distances, graph, alpha) == 0


@given(small_grids, st.sampled_from([1.0, 2.0]))
def test_optimal_matches_trying_every_set_of_edges(points, alpha):
    rows, _, distances = vectors(points)
    least = [least_degree(distances, source, alpha) for source in range(len(rows))]
    assert build_graph(rows, alpha=alpha, method="optimal").degrees.tolist() == least


@pytest.mark.parametrize("alpha", cases([1.0, 1.2, 2.0], [1.2]))
@pytest.mark.parametrize("space", cases([*SPACES, lambda: vectors(gaussian(60, 6))], [road_network]))
def test_each_degree_lies_between_the_lower_bound_and_ln_n_times_the_optimum(space, alpha):
    data, metric, _ = space()

    def degrees(method, **options):
        return build_graph(data, alpha=alpha, metric=metric, method=method, drop_redundant=False, **options).degrees

    least, log_n = degrees("optimal"), math.log(len(data))
    assert (navindex.degree_lower_bound(data, range(len(data)), alpha=alpha, metric=metric) <= least).all()
    for found, limit in [
        (degrees("greedy"), (log_n + 1) * least),
        (degrees("fast-set-cover", constants="paper", epsilon=0.1), 1 + 1.1 * log_n * least),
    ]:
        assert ((least <= found) & (found <= limit)).all()


def test_slow_diskann_is_the_papers_loop():
    distances = road_network()[2]
    graph = build_graph(distances, metric="precomputed", method="slow-diskann", alpha=1.5)
    for source, limits in enumerate(distances):
        edges = []
        for t in np.argsort(limits, kind="stable")[1:]:
            if not any(1.5 * distances[u, t] < limits[t] for u in edges):
                edges.append(t)
        assert graph.neighbors(source).tolist() == edges


def test_verify_nav_lists_the_pairs_that_a_naive_check_of_the_rounded_metric_lists():
    distances = vectors(np.random.default_rng(0).integers(0, 9, (60, 2)))[2]
    scales = round_down(distances, math.log(1.1))
    assert ((1.1**scales <= distances * (1 + 1e-12)) & (distances < 1.1 ** (scales + 1)))[distances > 0].all()
    adjacency = np.random.default_rng(1).random((60, 60)) < 0.1
    expected = [~(1.25 * 1.1 ** scales[edges] < 1.1 ** scales[s]).any(axis=0) for s, edges in enumerate(adjacency)]
    found = verify_nav(scales, adjacency.astype(np.float32), math.log(1.25, 1.1), distances > 0)
    assert np.array_equal(found, expected & (distances > 0))


@pytest.mark.parametrize("epsilon", [None, 1.0])
def test_membership_queries_grow_far_slower_than_n_cubed(epsilon):
    def count(n):
        space = as_space(np.random.default_rng(n).random((n, 2)), "l2")
        return build_and_count(Problem(space, 1.0, drop_redundant=False), epsilon=epsilon)[1]

    assert 4**1.8 < count(800) / count(200) < 4**2.4


@pytest.mark.parametrize("fresh_rounds", [0, 12])
@pytest.mark.parametrize("alpha", cases([1.0, 1.2], [1.0]))
def test_lazy_stays_as_sparse_as_greedy_when_lists_hold_few_of_the_points(monkeypatch, fresh_rounds, alpha):
    monkeypatch.setattr(config, "LAZY_NEIGHBORS", 40)
    monkeypatch.setattr("navindex.spaces.space._MAX_PRECOMPUTED_POINTS", 0)
    monkeypatch.setattr(config, "LAZY_SOLVING_ROUNDS", fresh_rounds)
    rows = gaussian(500, 12)
    graph = build_graph(rows, alpha=alpha)
    assert vector_violations(rows, graph, alpha) == 0
    greedy = build_graph(rows, alpha=alpha, method="greedy")
    assert graph.degrees.sum() <= (1.0 if fresh_rounds else 1.3) * greedy.degrees.sum()


@pytest.mark.slow
def test_lazy_is_close_to_the_lower_bound_on_sift(shared_data):
    rows = np.fromfile(shared_data / "siftsmall/siftsmall_base.fvecs", np.float32).reshape(-1, 129)[:1000, 1:]
    sources = np.random.default_rng(0).choice(len(rows), 20, replace=False)
    assert build_graph(rows).degrees[sources].sum() <= 1.4 * navindex.degree_lower_bound(rows, sources).sum()


@pytest.mark.parametrize("method", ANY_METRIC)
def test_an_index_graph_keeps_the_search_margin(method):
    # From row 0, row 1 is nearer to row 2 by one part in a million.
    rows = np.array([[0, 0], [1e-3, 0], [1, 32]], np.float32)
    assert 2 in build_rows(rows, method=method, alpha=1.0, seed=0).neighbors(0)
    assert build_graph(rows, method="optimal").neighbors(0).tolist() == [1]


@pytest.mark.parametrize("method", ["lazy", "fast-set-cover", "bicriteria"])
def test_the_seed_and_not_the_threads_decides_the_graph(method):
    rows = gaussian(80, 3)
    one, three, other = (
        build_rows(rows, method=method, alpha=1.0, seed=s, threads=t) for s, t in [(1, 1), (1, 3), (2, 1)]
    )
    assert one == three
    assert (one == other) == (method == "lazy")


@pytest.mark.parametrize("method", ["lazy", "bicriteria", "optimal"])
def test_threads_also_limits_numpys_matrix_products(method, monkeypatch):
    limits = []
    for module in "spaces.space", "paper.bicriteria", "paper.set_cover.integer_program":
        monkeypatch.setattr(
            f"navindex.{module}.numpy_threads", lambda limit: limits.append(limit) or numpy_threads(limit)
        )
    monkeypatch.setattr("navindex.spaces.space._MAX_PRECOMPUTED_POINTS", 0)
    build_rows(gaussian(20, 5), method=method, alpha=1.0, seed=0, threads=1)
    assert len(limits) > 1 and set(limits) == {1}  # The method's own products, and that of the check.


def test_a_graph_that_is_not_navigable_is_never_returned(monkeypatch):
    ring = navindex.Graph.from_lists([[1], [2], [0]])
    monkeypatch.setitem(catalog.CATALOG, "lazy", catalog.CATALOG["lazy"]._replace(build=lambda job: ring))
    with pytest.raises(RuntimeError, match="3 pairs uncovered"):
        build_graph(np.eye(3))


def test_a_method_that_cannot_finish_says_so_before_any_distance_is_asked():
    with pytest.raises(ValueError, match=r"'optimal'.*1,000 points, got 1,001; use 'lazy'"):
        build_graph(range(1001), method="optimal", metric=lambda a, b: pytest.fail("a distance was asked"))
    with pytest.raises(ValueError, match="use 'hybrid'"):
        check_feasible("greedy", 10**6)


def test_a_build_that_cannot_fit_is_refused_before_any_distance_is_asked(monkeypatch):
    monkeypatch.setattr(catalog, "memory_limit", lambda: 10**10)
    check_feasible("fast-set-cover", 60_000)
    with pytest.raises(ValueError, match=r"'fast-set-cover' needs [\d,]+ MiB for 33,000 points"):
        build_graph(range(33_000), method="fast-set-cover", metric=lambda a, b: pytest.fail("a distance was asked"))
    monkeypatch.setattr(catalog, "memory_limit", lambda: 7 * 10**9)
    with pytest.raises(ValueError, match="MiB for 60,000 points"):
        build_graph(gaussian(60_000, 2), method="fast-set-cover")


@pytest.mark.parametrize("method", ["greedy", "fast-set-cover", "bicriteria"])
def test_a_build_shows_the_time_left_if_asked(method, capsys):
    data, metric, _ = words()
    build_graph(data, metric=metric, method=method, progress=False)
    assert "covering" not in capsys.readouterr().err
    build_graph(data, metric=metric, method=method, progress=True)
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("measuring distances", "covering", "verifying", "left"))


def test_optimal_stops_at_its_time_limit():
    with pytest.raises(TimeoutError, match=r"of 200 sources within time_limit=0\.01.*'greedy'"):
        build_graph(gaussian(200, 16), method="optimal", time_limit=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hnsw"}, "'lazy'.*got 'hnsw'"),
        ({"method": "greedy", "epsilon": 0.1}, "'greedy' takes no epsilon.*'bicriteria'"),
        ({"time_limit": 5}, "'lazy' takes no time_limit.*'optimal'"),
        ({"method": "bicriteria", "constants": "mine"}, "constants must be one of"),
        ({"method": "bicriteria", "epsilon": 0}, "epsilon must be from"),
        ({"method": "optimal", "time_limit": -1}, "time_limit must be above 0"),
        ({"method": "hybrid", "metric": "precomputed"}, "needs vectors"),
        ({"alpha": 0.5}, "alpha"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build_graph(1 - np.eye(3), **options)
