import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import navindex
from awkward_rows import awkward_rows
from indexes import cases
from navindex.builders import config
from navindex.builders.certify import forecast, rounds
from navindex.builders.certify.degree_bound import degree_threshold, enforce_degree_bound
from navindex.builders.certify.job import Job
from navindex.builders.duplicates import group_equal_rows
from navindex.builders.hybrid import BuildOptions, arrange, cover_targets, hybrid_graph
from navindex.builders.tasks.executor import LocalExecutor
from navindex.constructions import binary_tree
from navindex.graph.edges import Edges, no_near_edges
from navindex.spaces.points import Points
from oracle import gaussian, scores, vector_violations


def arranged(rows, alpha=1.0):
    options = BuildOptions(alpha, 0, 2, False, LocalExecutor(2))
    return arrange(Points.of(rows), options), options


def cover_everything(job, options):
    return cover_targets(job, Edges.none(len(job.near)), job.geometry.nodes, options)


@given(awkward_rows(most=400), st.sampled_from([1.0, 1.2, 2.0]))
def test_the_graph_is_navigable_whatever_the_codes_are_worth(rows, alpha):
    assert vector_violations(rows, hybrid_graph(rows, alpha=alpha, seed=0), alpha) == 0


@pytest.mark.parametrize("offset", cases([0, 3], [3]))
def test_discounts_for_short_edges_change_no_edge(offset, monkeypatch):
    rows = gaussian(2500, 48) + offset * (np.arange(2500, dtype=np.float32) % 5)[:, None]
    monkeypatch.setattr(config, "MIN_PAIRS_PER_ROUND", 1)  # Many rounds, each with longer edges.
    monkeypatch.setattr(rounds, "needs_wider_panel", lambda *arguments: False)
    plain = hybrid_graph(rows, alpha=1.0, seed=0)
    monkeypatch.setattr(config, "MIN_TARGETS_FOR_DISCOUNTS", 1)
    measured, real = [], rounds.edge_discounts
    monkeypatch.setattr(rounds, "edge_discounts", lambda *arguments: measured.append(real(*arguments)) or measured[-1])
    narrow = hybrid_graph(rows, alpha=1.0, seed=0)
    assert len(measured) > 1 and np.median(measured[0]) > 0
    assert np.array_equal(narrow.indices, plain.indices) and vector_violations(rows, narrow) == 0


def test_near_edges_alone_are_not_navigable_so_the_sweep_has_work():
    job, _ = arranged(gaussian(1500, 24))
    assert vector_violations(job.geometry.points.dense(), navindex.Graph(*Edges.from_near(job.near))) > 0


def test_sources_with_needless_cover_edges_are_solved_afresh_within_the_bound(monkeypatch):
    monkeypatch.setattr(config, "DEGREE_BUDGET_BASE_CYCLES", 3e10)
    rows = np.random.default_rng(0).random((120, 2), np.float32)
    job, options = arranged(rows)
    job, nodes, rows = Job(job.geometry, no_near_edges(120)), job.geometry.nodes, job.geometry.points.dense()
    complete = Edges.from_degrees([119] * 120, np.concatenate([np.delete(nodes, source) for source in nodes]))
    cover, unshown = enforce_degree_bound(job, complete, options.executor, False)
    assert unshown == 0 and vector_violations(rows, navindex.Graph(*cover)) == 0
    least = navindex.degree_lower_bound(rows, range(20))
    assert (cover.degrees[:20] <= (math.log(120) + 1) * least).all()


def test_sources_that_the_budget_does_not_reach_keep_their_edges_and_are_counted(monkeypatch):
    monkeypatch.setattr(config, "DEGREE_BUDGET_BONUS_CYCLES", 0)
    monkeypatch.setattr(config, "DEGREE_BUDGET_BASE_CYCLES", 3e6)
    job, options = arranged(np.random.default_rng(0).random((300, 2), np.float32))
    job = Job(job.geometry, no_near_edges(300))
    nodes = job.geometry.nodes
    complete = Edges.from_degrees([299] * 300, np.concatenate([np.delete(nodes, source) for source in nodes]))
    cover, unshown = enforce_degree_bound(job, complete, options.executor, False)
    assert 0 < unshown == np.count_nonzero(cover.degrees == 299) < 300
    assert vector_violations(job.geometry.points.dense(), navindex.Graph(*cover)) == 0


@pytest.mark.parametrize("leaves", cases([128, 256], [128]))
def test_the_instance_that_defeats_pruning_stays_sparse(leaves):
    rows = np.asarray(binary_tree(leaves)[0], np.float32)
    job, options = arranged(rows)
    assert cover_everything(job, options)[0].degrees.max() <= degree_threshold(len(rows))


def test_equal_rows_are_chained_in_order_and_minus_zero_equals_zero():
    first, following = group_equal_rows(np.array([[0, 1], [1, 0], [-0.0, 1], [1, 0], [0, 1]], np.float32))
    assert first.tolist() == [0, 1, 0, 1, 0] and following.tolist() == [2, 3, 4, -1, -1]


@pytest.mark.slow
def test_the_forecast_is_near_the_degree_that_the_build_reaches():
    job, options = arranged(gaussian(4500, 10), alpha=1.3)
    reached = Edges.from_near(job.near).joined(cover_everything(job, options)[0]).degrees.mean()
    assert forecast.forecast(job, 2, 0).degree == pytest.approx(reached, rel=0.25)


def test_a_build_that_cannot_fit_is_refused_and_a_long_one_warns(monkeypatch):
    index = navindex.NavigableIndex(10, alpha=1.3)
    index.add(gaussian(4500, 10))
    with (
        monkeypatch.context() as small_machine,
        pytest.raises(MemoryError, match=r"alpha=1.3 these 4,500 rows need about"),
    ):
        small_machine.setattr(forecast, "memory_limit", lambda: 2**20)
        index.build()
    assert not index.certified
    monkeypatch.setattr(config, "WARN_SECONDS", 0)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="minutes"):
        index.build()


@pytest.mark.parametrize("spread", [0.0, 1e4])
def test_the_first_near_edge_leads_to_the_nearest_row_even_in_clusters_too_tight_for_the_codes(spread):
    rows = gaussian(1200, 6) @ gaussian(6, 40, seed=1) + spread * gaussian(3, 40, seed=2)[np.arange(1200) % 3]
    job, _ = arranged(rows)
    rows = job.geometry.points.dense()
    squares = scores(rows, rows) + np.diag(np.full(len(rows), np.inf))
    assert (squares[np.arange(len(rows)), job.near[:, 0]] <= 1.1 * squares.min(axis=1)).mean() > 0.99


def test_an_outlier_beside_a_full_hub_still_gets_a_near_edge_that_leads_to_it():
    """Each of the 100 axis rows is nearest to the origin, which has room for 32."""
    rows = np.vstack([np.zeros((1, 100)), np.eye(100), 50 + gaussian(300, 100)]).astype(np.float32)
    job, _ = arranged(rows)
    assert np.bincount(Edges.from_near(job.near).ends, minlength=len(rows)).min() > 0
