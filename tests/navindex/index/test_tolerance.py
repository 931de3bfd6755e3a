"""If a live, allowed row lies within `index.tolerance` of a query, none is nearer than the first hit."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import navindex
import oracle
from indexes import assert_same, built, cases, filled, reloaded, scanned_queries, search_by
from navindex.search import radius
from oracle import clusters, gaussian, low_rank

pytestmark = pytest.mark.usefixtures("slow_scans")

ROWS = gaussian(1500, 12)


def unit(rows):
    norms = np.linalg.norm(rows := np.asarray(rows, np.float64), axis=1, keepdims=True)
    return np.divide(rows, norms, out=np.zeros_like(rows), where=norms > 0)


def moved(rows, distance, seed=0):
    """Each row moved by `distance`: every other one towards one of its neighbours, and the rest at random."""
    rows = np.asarray(rows, np.float64)
    neighbours = np.argsort(cdist(rows, rows), axis=1)[np.arange(len(rows)), 1 + np.arange(len(rows)) % 5]
    directions = gaussian(*rows.shape, seed).astype(np.float64)
    directions[::2] = (rows[neighbours] - rows)[::2]
    return (rows + distance * unit(directions)).astype(np.float32)


def count_lost(index, rows, queries, allowed=None, k=1, most_scanned=0.0, **how):
    """The queries whose first hit is farther than the nearest of the `allowed` rows."""
    table = oracle.scores(rows, queries, index.metric)
    best = table[:, slice(None) if allowed is None else allowed].min(axis=1)
    found = search_by("walk", index, queries, k, most_scanned, **how)[1][:, 0]
    assert allowed is None or np.isin(found, allowed).all()
    # Unit rows are stored as float32, so cosines that are closer than that count as equal.
    return np.count_nonzero(table[np.arange(len(found)), found] > best + (2e-7 if index.metric == "cosine" else 0))


@pytest.mark.parametrize(("metric", "tolerance"), cases([("l2", 1.0), ("cosine", 0.3)], [("l2", 1.0)]))
def test_moved_rows_are_found_that_greedy_search_loses(metric, tolerance):
    rows = unit(ROWS).astype(np.float32) if metric == "cosine" else ROWS
    queries = moved(rows, 0.95 * tolerance)
    assert count_lost(built(rows, metric, tolerance=0), rows, queries, beam=1) > 0
    index = built(rows, metric, tolerance=tolerance)
    assert count_lost(index, rows, queries, beam=1) == count_lost(index, rows, queries, k=5, beam=2) == 0
    for step in (2, 7):
        allowed = np.arange(0, len(rows), step)
        assert count_lost(index, rows, queries[allowed], allowed, beam=1, allow=allowed) == 0
    index.remove(np.arange(0, len(rows), 5))
    assert count_lost(index, rows, queries[index.ids], index.ids, beam=1) == 0


KINDS = {
    "cloud": lambda seed: gaussian(300, 6, seed),
    "grid": lambda seed: np.round(gaussian(300, 5, seed)),
    "clusters": lambda seed: clusters(300, 5, 20, seed) * 30,
    "near copies": lambda seed: np.repeat(gaussian(30, 8, seed), 10, axis=0) + gaussian(300, 8, seed + 1) * 1e-5,
    "zero rows": lambda seed: gaussian(300, 4, seed) * (np.arange(300) % 50 > 0)[:, None],
}


@settings(max_examples=12)
@given(
    kind=st.sampled_from(sorted(KINDS)),
    metric=st.sampled_from(["l2", "cosine"]),
    share=st.sampled_from([0.01, 0.1, 0.4]),
    seed=st.integers(0, 99),
)
def test_the_guarantee_holds_on_generated_rows(kind, metric, share, seed):
    rows = KINDS[kind](seed).astype(np.float32)
    points = unit(rows) if metric == "cosine" else rows
    tolerance = share * float(np.linalg.norm(points.std(axis=0)))
    queries = moved(points, 0.99 * tolerance, seed)[np.linalg.norm(points, axis=1) > 0]
    queries = queries[cdist(unit(queries) if metric == "cosine" else queries, points).min(axis=1) < tolerance]
    assert count_lost(built(rows, metric, tolerance=tolerance), rows, queries, beam=1) == 0


@pytest.mark.parametrize("method", cases(["hybrid", "lazy", "greedy"], ["hybrid"]))
def test_the_default_is_two_percent_of_the_distance_to_the_nearest_different_row(method):
    rows = np.vstack([ROWS[:700], ROWS[:300]])
    distances = cdist(rows, rows)
    median = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    index = built(rows, method=method)
    assert 0.02 * median <= index.tolerance < 0.025 * median
    assert index.info()["tolerance"] == reloaded(index).tolerance == (before := index.tolerance)
    index.add(ROWS[700:720] / 100)
    index.build()
    assert index.tolerance == before and index.info()["asked_tolerance"] is None


def test_nothing_is_claimed_without_a_navigable_graph():
    assert filled(ROWS[:200]).tolerance == built(ROWS[:200], "ip").tolerance == 0
    index = built(ROWS[:200], certify="reachable")
    assert index.tolerance == 0
    index.build(certify=True)
    assert index.tolerance > 0


def test_an_asked_tolerance_holds_by_scans_while_the_graph_is_only_reachable():
    index = filled(ROWS[:300], tolerance=0.5)
    index.build(certify="reachable")
    for copy in (index, reloaded(index)):
        assert copy.tolerance == 0.5 and copy.info()["plan"]["search"] == "scan"
        search_by("scan", copy, ROWS[:9], beam=1)
    index.build()
    search_by("walk", index, ROWS[:9], beam=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"metric": "ip"}, ValueError, "inner product"),
        ({"certify": "reachable"}, ValueError, "only on a navigable graph"),
        ({"certify": False}, ValueError, "only on a navigable graph"),
        ({"tolerance": -1}, ValueError, "a distance from 0"),
        ({"tolerance": np.inf}, ValueError, "a distance from 0"),
        ({"tolerance": "1"}, TypeError, "must be a number"),
    ],
)
def test_a_tolerance_that_cannot_be_proved_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        navindex.NavigableIndex(4, **{"tolerance": 0.1} | options)


@pytest.mark.parametrize("metric", cases(["l2", "cosine"], ["l2"]))
def test_the_default_covers_the_rounding_also_of_rows_that_come_later(metric):
    rows = low_rank(900, 3, 1, 16)
    rows[800:] *= 5

    def largest_rounding():
        stored, given = index.reconstruct(index.ids), rows[index.ids]
        return np.linalg.norm(unit(stored) - unit(given) if metric == "cosine" else stored - given, axis=1).max()

    index = built(rows[:800], metric, precision=8)
    assert built(rows[:800], metric).tolerance < largest_rounding() <= index.tolerance
    index.add(rows[800:])
    index.build()
    assert largest_rounding() <= index.tolerance


@pytest.mark.filterwarnings("ignore:.*seems to cost")
def test_a_build_says_when_covering_the_rounding_would_cost_more_than_a_scan(monkeypatch):
    monkeypatch.setattr(navindex.search.costs, "PAIR_CYCLES", 30)
    rows = low_rank(3000, 8, 1, 16)
    rows[0] *= 1e5
    with pytest.warns(UserWarning, match="not proved to be found"):
        index = built(rows, precision=8)
    assert 0 < index.tolerance < np.linalg.norm(index.reconstruct(0) - rows[0])


def test_an_older_file_has_none_until_its_next_build():
    index = navindex.load(Path(__file__).with_name("version-1.navindex"))
    assert index.tolerance == 0 and index.certified
    index.build()
    assert index.tolerance > 0


def exact_ranges(index, queries, limit, **how):
    """The answer, and the share of the queries that were scanned."""
    with scanned_queries() as sizes:
        return index.range_search(queries, limit, exact=True, **how), sum(sizes) / len(queries)


@pytest.mark.parametrize(("metric", "limit"), [("l2", 2.5), ("cosine", 0.9)])
def test_an_exact_range_search_walks_and_gives_the_answers_of_a_scan_with_its_ties(metric, limit):
    rows = np.round(1.5 * gaussian(1600, 6))
    queries = np.vstack([rows[:50], np.round(1.5 * gaussian(50, 6, 1)), np.zeros((1, 6), np.float32)])
    index, plain = built(rows[:1500], metric), filled(rows[:1500], metric)
    for one in (index, plain):
        one.add(rows[1500:])
        one.remove(np.arange(0, 1600, 11))
    for how in ({}, {"allow": np.arange(1600) % 3 > 0}, {"exclude": np.arange(50)}):
        answer, scanned = exact_ranges(index, queries, limit, **how)
        assert scanned < 0.1 and len(answer[1]) > len(queries)
        assert_same(answer, plain.range_search(queries, limit, exact=True, **how))
    assert index.info()["unbuilt_rows"] > 0 and "nodes" not in plain.info()


def test_a_radius_that_does_not_suit_the_graph_is_soon_left_to_scans(monkeypatch):
    monkeypatch.setattr(navindex.search.costs, "PAIR_CYCLES", 1.5)
    rows = gaussian(2500, 64)
    index = built(rows)
    walked = []
    real = radius.WalkPlan.walk
    monkeypatch.setattr(radius.WalkPlan, "walk", lambda plan, *rest: walked.append(1) or real(plan, *rest))
    for query in gaussian(64, 64, 1):
        found = index.range_search(query, 60, exact=True)[2]
        np.testing.assert_array_equal(np.sort(found), np.flatnonzero(oracle.scores(rows, query)[0] < 60))
    assert 1 <= len(walked) <= 3
