import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import navindex
from indexes import cases
from navindex.builders import config
from navindex.builders.hybrid import BuildOptions
from navindex.builders.lazy import coded_rounds, rounds
from navindex.builders.tasks.executor import LocalExecutor
from navindex.builders.update import drop_nodes
from navindex.constructions import binary_tree
from navindex.graph.edges import Edges
from navindex.methods import build_rows
from navindex.spaces.points import Points
from oracle import gaussian, vector_violations

ROWS = {
    "gaussian": gaussian(300, 12),
    "ties and duplicates": np.random.default_rng(0).integers(0, 6, (400, 3)).astype(np.float32),
    "clusters too tight for codes": gaussian(600, 8) * 1e-4 + np.repeat(gaussian(3, 8, seed=1) * 10, 200, axis=0),
    "lengths of many sizes": gaussian(300, 4) * np.logspace(-12, 12, 300, dtype=np.float32)[:, None],
}


def on_codes(rows, alpha=1.0, threads=None, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds.config, "LAZY_MAX_EXACT_VECTORS", 0)
        for name, value in settings.items():
            patch.setattr(config, name, value)
        return build_rows(np.asarray(rows, np.float32), method="lazy", alpha=alpha, seed=0, threads=threads)


def assert_navigable_with_margin(rows, graph, alpha):
    assert vector_violations(rows, graph, alpha * (1 + 4.9e-6)) == 0
    assert all(len({s, *graph.neighbors(s)}) == graph.degrees[s] + 1 for s in range(len(graph)))


@pytest.mark.parametrize("alpha", cases([1.0, 1.2, 2.0], [1.2]))
@pytest.mark.parametrize("name", ROWS)
def test_the_graph_is_navigable_with_the_search_margin(name, alpha):
    assert_navigable_with_margin(ROWS[name], on_codes(ROWS[name], alpha), alpha)


@given(
    arrays(np.int8, st.tuples(st.integers(0, 12), st.integers(1, 3)), elements=st.integers(-3, 3)),
    st.sampled_from([1.0, 2.0, 1e200]),
)
def test_tiny_and_degenerate_inputs_are_navigable(rows, alpha):
    assert_navigable_with_margin(rows, on_codes(rows, alpha), alpha)


@pytest.mark.parametrize(
    "settings", [{"CODED_LAZY_SWAPS": (0, 0)}, {"CODED_LAZY_MAX_TARGETS": 0}, {"CODED_LAZY_MAX_QUOTA": 1}], ids=str
)
def test_no_target_is_lost_when_a_limit_is_reached(settings):
    rows = gaussian(700, 8)
    assert_navigable_with_margin(rows, on_codes(rows, 1.1, **settings), 1.1)


@pytest.mark.parametrize("quota", cases([2, 512], [2]))
@pytest.mark.parametrize("alpha", cases([1.0, 1.2], [1.0]))
@pytest.mark.parametrize("name", ["gaussian", "clusters too tight for codes", "lengths of many sizes"])
def test_a_graph_that_loses_and_gains_nodes_is_navigable_again(monkeypatch, name, alpha, quota):
    options = BuildOptions(alpha, 0, 1, False, LocalExecutor(1))
    points = Points.of(np.random.default_rng(0).permutation(ROWS[name].astype(np.float32)))
    job, cover = coded_rounds.build_lazy(points.pick(points.row_of[20:]), options)
    kept = job.geometry.points.row_of >= 30
    near, cover, stale = drop_nodes(job.near, cover, kept)
    points = points.pick(np.concatenate([job.geometry.points.row_of[kept], points.row_of[:20]]))
    monkeypatch.setattr(config, "CODED_LAZY_MAX_QUOTA", quota)
    job, cover, order = coded_rounds.extend_lazy(points, Edges.from_near(near).joined(cover), stale, options)
    graph = navindex.Graph(*Edges.from_near(job.near).joined(cover))
    assert_navigable_with_margin(points.rows[points.row_of[order]], graph, alpha)


@pytest.mark.parametrize("n", cases([500, 1500], [500]))
def test_threads_do_not_change_the_graph(n):
    rows = gaussian(n, 10)
    assert on_codes(rows, threads=1) == on_codes(rows, threads=3)


def test_it_is_sparser_than_exact_greedy():
    rows = gaussian(600, 12)
    assert on_codes(rows).degrees.sum() < navindex.build_graph(rows, method="greedy").degrees.sum()


def test_the_binary_tree_stays_sparse():
    assert on_codes(binary_tree(256)[0]).degrees.max() <= 18


@pytest.mark.slow
def test_it_is_close_to_the_lower_bound_on_sift(shared_data):
    rows = np.fromfile(shared_data / "siftsmall/siftsmall_base.fvecs", np.float32).reshape(-1, 129)[:1000, 1:]
    sources = np.random.default_rng(0).choice(len(rows), 20, replace=False)
    graph = on_codes(rows)
    assert navindex.verify(rows, graph).ok
    assert graph.degrees[sources].sum() <= 1.4 * navindex.degree_lower_bound(rows, sources).sum()


@pytest.mark.slow
def test_a_single_uncovered_pair_among_many_points_is_refused(monkeypatch):
    n = 5000
    path = [[end for end in (source - 1, source + 1) if 0 <= end < n] for source in range(n)]
    path[n - 2].remove(n - 1)
    monkeypatch.setattr(rounds, "coded_lazy", lambda job: navindex.Graph.from_lists(path))
    with pytest.raises(RuntimeError, match=rf"1 pairs uncovered, such as \({n - 2}, {n - 1}\)"):
        on_codes(np.arange(n)[:, None])
