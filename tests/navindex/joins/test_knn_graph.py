from collections import Counter

import faiss
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import navindex
from navindex.joins import config, neighbors
from navindex.joins.approximate import ApproximateSearch
from navindex.runtime.threads import check_between_items
from oracle import clusters, gaussian, low_rank, recall, scores, top_k

METRICS = ["l2", "cosine", "ip"]


@pytest.fixture
def steps(monkeypatch):
    """Lets a few hundred rows take the paths of a large set, and counts the steps that run."""
    monkeypatch.setattr(config, "MIN_SCAN_VALUES", 15_000)
    monkeypatch.setattr(config, "MIN_ROWS_PER_NEIGHBOR", 8)
    monkeypatch.setattr(config, "MAX_LISTED_SHARE", 1)
    monkeypatch.setattr(config, "MAX_CELL_SHARE", 4)
    monkeypatch.setattr(config, "ROWS_PER_SAMPLE_ROW", 2)
    counts = Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: counts.update([name]) or original(*arguments))

    count(neighbors, "scan_half")
    for name in ("cluster", "join_cells", "join_neighbors"):
        count(ApproximateSearch, name)
    return counts


def assert_exact(rows, k, metric, D, I):
    """Whatever order float64 gives to rows that tie but for rounding."""
    table = scores(rows, rows, metric)
    slack = 1e-6 * (1 if metric == "cosine" else np.abs(table).max() * (metric == "ip"))
    expected = np.sort(table, axis=1)[:, :k]
    np.testing.assert_allclose(np.take_along_axis(table, I, 1), expected, rtol=1e-12, atol=slack)
    np.testing.assert_allclose(D if metric == "l2" else -D, expected, rtol=1e-6, atol=slack + 1e-44)
    assert (np.diff(np.sort(I, axis=1), axis=1) > 0).all()
    assert metric == "ip" or I[:, 0].tolist() == list(range(len(rows)))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("d", "k"), [(3, 1), (20, 16), (70, 60)])
def test_the_half_scan_gives_a_float64_scans_answers(steps, metric, d, k):
    rows = clusters(1500, 12, d)
    D, I = navindex.knn_graph(rows, k, metric)
    assert steps["scan_half"] == 1 and (D.dtype, I.dtype) == (np.float32, np.int64)
    assert_exact(rows, k, metric, D, I)


KINDS = {
    "whole numbers": lambda n, seed: np.rint(gaussian(n, 5, seed) * 1.5),
    "copies and zeros": lambda n, seed: gaussian(n, 6, seed)[np.arange(n) ** 2 % n] * (np.arange(n) % 9 > 0)[:, None],
    "tight clusters": lambda n, seed: gaussian(3, 16)[np.arange(n) % 3] + gaussian(n, 16, seed) / 2000,
    "one-hot": lambda n, seed: np.eye(n, dtype=np.float32),
    "offset": lambda n, seed: gaussian(n, 8, seed) + 300,
    "wide column": lambda n, seed: gaussian(n, 50, seed) * np.float32([500, *[1] * 49]),
    "lengths": lambda n, seed: gaussian(n, 8, seed) * np.exp(3 * gaussian(n, 1, seed + 1)),
}


@given(
    kind=st.sampled_from(list(KINDS)),
    n=st.integers(150, 450),
    k=st.integers(1, 12),
    metric=st.sampled_from(METRICS),
    scale=st.sampled_from([2.0**-40, 1.0, 2.0**30]),
    seed=st.integers(0, 99),
)
def test_any_rows_get_the_answers_of_an_exact_search_ties_included(steps, kind, n, k, metric, scale, seed):
    rows = KINDS[kind](n, seed) * np.float32(scale)
    D, I = navindex.knn_graph(rows, k, metric)
    assert_exact(rows, k, metric, D, I)
    index = navindex.NavigableIndex(rows.shape[1], metric)
    index.add(rows)
    expected_values, expected = index.search(rows, k, exact=True)
    np.testing.assert_array_equal(D, expected_values)
    for row, (found, others) in enumerate(zip(I.tolist(), expected.tolist(), strict=True)):
        assert found == (others if metric == "ip" else [row, *(other for other in others if other != row)][:k])


def test_limits_that_hold_many_rows_lead_to_a_plain_scan(steps, monkeypatch):
    monkeypatch.setattr(config, "MAX_LISTED_SHARE", 1 / 128)
    rows = np.eye(400, dtype=np.float32)
    assert_exact(rows, 4, "l2", *navindex.knn_graph(rows, 4))
    assert steps["join_cells"] and not steps["scan_half"]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("asked", [0.9, 0.99])
def test_a_recall_is_reached_without_an_exact_search_on_any_number_of_threads(steps, metric, asked):
    rows = low_rank(4000, 12, 0, d=32)
    D, I = navindex.knn_graph(rows, 10, metric, asked, threads=1)
    assert not steps["scan_half"] and asked - 0.01 <= recall(rows, rows[:1000], I[:1000], metric)
    true = np.take_along_axis(scores(rows, rows[:200], metric), I[:200], 1)
    np.testing.assert_allclose(D[:200], true if metric == "l2" else -true, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(navindex.knn_graph(rows, 10, metric, asked, threads=4)[1], I)


def test_hard_rows_get_more_steps_and_hopeless_ones_the_exact_search(steps, monkeypatch):
    for name, value in {"FIRST_CELLS": 0.2, "MIN_FIRST_CELLS": 1, "LIMIT_CELLS": 0.1, "MIN_LIMIT_CELLS": 1}.items():
        monkeypatch.setattr(config, name, value)
    monkeypatch.setattr(config, "ROUND_COST_IN_CELLS", 0)
    rows = gaussian(4000, 64)
    found = navindex.knn_graph(rows, 10, recall=0.99)[1]
    assert steps["cluster"] > 1 and not steps["scan_half"]
    assert 0.985 <= recall(rows, rows[:1000], found[:1000]) < 1
    steps.clear()
    monkeypatch.setattr(config, "MAX_CELL_SHARE", 0.05)
    assert recall(rows, rows[:1000], navindex.knn_graph(rows, 10, recall=0.99)[1][:1000]) == 1
    assert steps == {"cluster": 1, "join_cells": 1, "scan_half": 1}


def test_rows_that_the_codes_cannot_rank_still_get_the_recall(steps):
    rows = gaussian(30, 24)[np.arange(4000) % 30] + gaussian(4000, 24, 1) / 3000
    assert recall(rows, rows[:500], navindex.knn_graph(rows, 8, recall=0.99)[1][:500]) >= 0.98
    assert not steps["scan_half"]


@pytest.mark.slow
def test_the_defaults_agree_with_faiss_on_a_set_that_is_large_enough_for_both_methods():
    rows = low_rank(35_000, 14, 0, d=48)
    flat = faiss.IndexFlatL2(48)
    flat.add(rows)
    expected = flat.search(rows[:2000], 16)[1]
    assert np.mean(navindex.knn_graph(rows, 16)[1][:2000] == expected) > 0.999
    found = navindex.knn_graph(rows, 16, recall=0.99)[1][:2000]
    assert 0.985 < (found[:, :, None] == expected[:, None]).any(axis=2).mean() < 1


def test_small_sets_and_a_k_above_their_size():
    rows = gaussian(5, 3)
    D, I = navindex.knn_graph(rows.tolist(), 7, recall=0.5)
    assert I[:, :5].tolist() == top_k(rows, rows, 5)[1].tolist() and (I[:, 5:] == -1).all() and D[:, 5:].min() > 1e38
    assert navindex.knn_graph(np.ones((4, 2)), 2)[1].tolist() == [[0, 1], [1, 0], [2, 0], [3, 0]]
    assert [part.shape for part in navindex.knn_graph(np.empty((0, 3)), 2)] == [(0, 2)] * 2


def test_many_copies_of_few_rows(steps):
    rows = gaussian(3, 4)[np.arange(600) % 3]
    assert_exact(rows, 5, "l2", *navindex.knn_graph(rows, 5, recall=0.9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"metric": "l1"}, "metric must be"),
        ({"recall": 0}, "recall must be"),
        ({"threads": 0}, "threads must be"),
        ({"x": [[0.0], [np.nan]]}, "row 1 of x contains NaN"),
        ({"x": 1.7e9 + np.arange(50.0)[:, None]}, "too close together for float32"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        navindex.knn_graph(**{"x": gaussian(4, 2), "k": 2} | options)


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"111,758\.7 GiB"):
        navindex.knn_graph(np.zeros((10**6, 1), np.float32), 10**7)


@pytest.mark.parametrize("asked", [None, 0.9])
def test_it_shows_progress_and_stops_at_any_step(steps, capsys, asked):
    rows = gaussian(1000, 8)
    calls = []

    def interrupt():
        calls.append(None)
        if len(calls) == stop_at:
            raise KeyboardInterrupt

    check_between_items(interrupt)
    try:
        stop_at = -1
        navindex.knn_graph(rows, 5, recall=asked, threads=1, progress=True)
        assert "finding neighbours" in capsys.readouterr().err and len(calls) > 20
        for stop_at in range(1, len(calls), 20):
            calls.clear()
            with pytest.raises(KeyboardInterrupt):
                navindex.knn_graph(rows, 5, recall=asked, threads=1)
            assert len(calls) == stop_at
    finally:
        check_between_items(None)
