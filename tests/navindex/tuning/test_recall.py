"""The asked recall holds on data and queries that can make a calibration believe too much."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracle
from indexes import METRICS, assert_same, built, cases, reloaded, scanned_queries, search_by
from navindex.search import costs
from navindex.search.calibration import Measurement, RecallTable
from oracle import clusters, gaussian, low_rank, means

pytestmark = pytest.mark.full_calibration


@pytest.fixture(autouse=True, scope="module")
def slow_scans():
    """Sets this small would be scanned, which would hide every fault of the calibration."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "PAIR_CYCLES", 300)
        yield


def recall(index, rows, queries, k=10, most_scanned=0.2, **how):
    """By id, against a scan. Scores far from the origin can be too close for the oracle's allowance for ties."""
    found = search_by("walk", index, queries, k, most_scanned, **how)[1]
    if index.metric == "cosine":
        return np.mean(
            [np.isin(*pair) for pair in zip(found, oracle.top_k(rows, queries, k, "cosine")[1], strict=True)]
        )
    return oracle.recall(rows, queries, found, index.metric)


def one_hot(count, seed):
    return np.eye(8, dtype=np.float32)[np.random.default_rng(seed).integers(0, 8, (count, 5))].reshape(count, -1)


ROWS = low_rank(3000, 16, 1) / 4
QUERIES = low_rank(400, 16, 2) / 4


@pytest.mark.parametrize(
    ("metric", "offset", "scale"), cases([("cosine", 1000, 1), ("l2", 0, 1e-25), ("ip", 0, 1e-25)], [("l2", 0, 1e-25)])
)
def test_scores_that_tie_in_float32_hide_no_miss(metric, offset, scale):
    rows, queries = (np.float32(scale) * vectors + offset for vectors in (ROWS, QUERIES))
    assert recall(built(rows, metric), rows, queries) >= 0.98


@pytest.mark.parametrize("noise", cases([0, 0.01], [0]))
def test_sample_queries_that_are_stored_rows_are_held_out(noise):
    index = built(ROWS)
    index.calibrate(ROWS[:1000] + noise * gaussian(1000, 64))
    assert recall(index, ROWS, QUERIES, 1) >= 0.98


@pytest.mark.slow
def test_the_neighbours_of_one_hot_rows_are_not_taken_for_near_copies():
    rows = one_hot(6000, 0)
    index = built(rows)
    assert recall(index, rows, one_hot(400, 1), beam=index.beam_for(10)) >= 0.98
    assert recall(index, rows, one_hot(400, 1), most_scanned=1) >= 0.98


@pytest.mark.slow
def test_misses_that_vanish_as_walks_are_given_up_are_not_interpolated(monkeypatch):
    monkeypatch.setattr(costs, "PAIR_CYCLES", 4)  # So that a walk of half the slack would seem the better plan.
    rows, queries = gaussian(20_000, 128), gaussian(300, 128, 1)
    assert oracle.recall(rows, queries, built(rows, certify="reachable").search(queries, 10)[1]) >= 0.98


@pytest.mark.slow
def test_every_k_and_every_recall_is_measured_again_after_an_update():
    rows = np.vstack([low_rank(6400, 4, 1), low_rank(1600, 12, 2)])
    queries = low_rank(500, 12, 3)
    index = built(rows[:6400])
    index.add(rows[6400:])
    index.build()
    # The two subspaces cross, and a walk that ends in the wrong one is scanned.
    assert recall(index, rows, queries, most_scanned=0.3, recall=0.95) >= 0.93
    for k in (10, 100):
        assert recall(index, rows, queries, k, beam=index.beam_for(k)) >= 0.98


@pytest.mark.slow
def test_queries_for_clusters_that_were_removed_keep_their_recall():
    rows = clusters(6000, 15, 32, spread=0)
    index = built(rows)
    is_gone = oracle.top_k(gaussian(15, 32, 1000), rows, 1)[1][:, 0] < 2
    index.remove(np.flatnonzero(is_gone))
    index.build()
    queries = clusters(300, 15, 32, 1, spread=0)
    for k in (1, 100):
        found = np.searchsorted(index.ids, search_by("walk", index, queries, k, 0.5)[1])
        assert oracle.recall(rows[~is_gone], queries, found) >= 0.98


@pytest.mark.parametrize("metric", cases(METRICS, ["cosine"]))
def test_means_of_rows_from_several_clusters_keep_their_recall(metric):
    rows = clusters(5000, 12, 32)
    index = built(rows, metric)
    assert recall(index, rows, clusters(300, 12, 32, 1)) >= 0.98
    for size in (2, 5, 20):
        assert recall(index, rows, means(rows, size, 300), most_scanned=1) >= 0.97


def test_a_remote_query_is_scanned_and_gets_the_same_answer_alone_and_in_a_batch():
    rows = clusters(3000, 6, 32, spread=0)
    index = built(rows)
    remote = 3 * gaussian(20, 32, 7)
    queries = np.vstack([clusters(60, 6, 32, 1, spread=0), remote])
    with scanned_queries() as sizes:
        together = index.search(queries, 10)
    assert len(remote) <= sum(sizes) < len(remote) + 10
    assert_same(together, map(np.vstack, zip(*(index.search(query, 10) for query in queries), strict=True)))
    assert_same(together, reloaded(index).search(queries, 10))
    search_by("walk", index, remote, most_scanned=0, beam=20)  # A beam that the caller gives is not second-guessed.


def test_a_hard_query_gets_a_wider_beam_than_the_slack_alone_would_give():
    index = built(ROWS)
    queries = means(ROWS, 20, 100)
    with_growth = index.count_distances(queries, 10).mean()
    searcher = index._manager.snapshot.searcher
    searcher.calibration = searcher.calibration._replace(scale=searcher.calibration.scale._replace(exponent=0.0))
    assert with_growth > 1.3 * index.count_distances(queries, 10).mean()


@pytest.mark.parametrize(("first", "last"), [(9000.0, 300.0), (100.0, 500.0)])
def test_the_effort_rises_with_k_whatever_was_measured(first, last):
    measured = {1: (first, 90, 0.5), 10: (400.0, 120, 0.1), 100: (last, 100, 0.0)}
    table = RecallTable.of([Measurement(k, beam, slack, 0.001, cost) for k, (cost, beam, slack) in measured.items()])
    assert np.diff([table.look_up(k, 0.99).cost for k in (1, 2, 5, 10, 50, 100, 200)]).min() >= 0


def test_sample_queries_are_counted_and_can_be_forgotten():
    index = built(ROWS[:600])
    plain = index.count_distances(QUERIES, 10)
    index.calibrate(QUERIES + 1)
    assert index.info()["sample_queries"] == reloaded(index).info()["sample_queries"] == len(QUERIES)
    assert (index.count_distances(QUERIES, 10) != plain).any()
    index.calibrate(None)
    assert index.info()["sample_queries"] == reloaded(index).info()["sample_queries"] == 0
    np.testing.assert_array_equal(index.count_distances(QUERIES, 10), plain)


@pytest.mark.parametrize("given_before_rows", cases([False, True], [False]))
def test_sample_queries_go_stale_with_their_rows_also_across_saves(given_before_rows):
    index = built(ROWS[: 0 if given_before_rows else 600])
    index.calibrate(QUERIES + 1)
    if given_before_rows:
        index.add(ROWS[:600])
        index.build()
    index.upsert(ROWS[600:850], range(250))
    with warnings.catch_warnings(action="error"):
        index.build()
    index = reloaded(index)
    index.upsert(ROWS[850:1100], range(250, 500))
    with pytest.warns(UserWarning, match="Call calibrate with recent queries"):
        index.build()
    without = reloaded(index)
    without.calibrate(None)
    assert index._manager.snapshot.trusted_queries is None and index.info()["sample_queries"] == len(QUERIES)
    assert index.count_distances(QUERIES, 10).mean() == pytest.approx(without.count_distances(QUERIES, 10).mean(), 0.05)
    with warnings.catch_warnings(action="error"):
        index.calibrate(QUERIES + 1)


KINDS = {
    "ties": lambda count, seed: one_hot(count, seed),
    "clusters": lambda count, seed: clusters(count, 8, 40, seed),
    "low rank": lambda count, seed: low_rank(count, 10, seed, 40) / 3,
}


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    kinds=st.tuples(*[st.sampled_from(sorted(KINDS))] * 2),
    metric=st.sampled_from(METRICS),
    offset=st.sampled_from([0, 3, 200]),
    scale=st.sampled_from([1, 2.0**-70, 2.0**30]),
    asked=st.sampled_from([0.9, 0.99]),
    seed=st.integers(0, 100),
)
def test_the_recall_holds_on_generated_data_that_drifts(kinds, metric, offset, scale, asked, seed):
    """An update adds rows of the second kind, and the queries are like those."""
    parts = KINDS[kinds[0]](2000, seed), KINDS[kinds[1]](500, seed + 1), KINDS[kinds[1]](400, seed + 2)
    old, new, queries = ((part + np.float32(offset)) * np.float32(scale) for part in parts)
    index = built(old, metric)
    index.add(new)
    index.build()
    rows = np.vstack([old, new])
    assert index.info()["plan"]["search"] == "walk"
    for k in (1, 10, 50):
        found = index.search(queries, k, recall=asked)[1]
        # Three standard deviations of a sample this small, and never less than the 0.01 that is promised.
        allowance = max(3 * np.sqrt(asked * (1 - asked) / len(queries) / min(k, 3)), 0.01)
        assert oracle.recall(rows, queries, found, metric) >= asked - allowance
