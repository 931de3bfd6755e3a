"""certify="reachable": searches find every row, though most pairs are never checked."""

import copy
import pickle
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import navindex
import oracle
from awkward_rows import awkward_rows
from indexes import METRICS, assert_same, built, cases, filled, reloaded, search_by, violations
from navindex.graph.edges import Edges, no_near_edges
from navindex.tuning.fit import NO_FINGERPRINTS
from oracle import gaussian

pytestmark = pytest.mark.usefixtures("slow_scans")
ROWS = gaussian(3000, 40)
KINDS = {
    "noise": ROWS,
    "far clusters": np.repeat(gaussian(60, 16, 2) * 1000, 40, axis=0) + gaussian(2400, 16, 3) * 0.01,
    "grid": np.indices((13, 13, 13), np.float32).reshape(3, -1).T,
    "bits": (gaussian(2500, 24) > 0).astype(np.float32),
    "identity": np.eye(300, dtype=np.float32),
    "copies and zeros": np.vstack([ROWS[:800], ROWS[:800], np.zeros((3, 40), np.float32)]),
}


@cache
def noise_index(certify):
    """Shared: a test that changes it takes a copy."""
    return built(ROWS, certify=certify, threads=3)


def lost(index, rows, k=1, **how):
    """How many of the rows are not their own first hit."""
    values = index.search(rows, k, **how)[0][:, 0]
    return np.count_nonzero(values > 0 if index.metric == "l2" else np.abs(values - rows.any(axis=1)) > 3e-7)


def with_useless_walk(index):
    """A copy whose beam search starts at node 0 and has no near edges."""
    index = reloaded(index)
    searcher = index._manager.snapshot.searcher
    searcher.entries = np.zeros(1, np.int32)
    searcher.edges = no_near_edges(searcher.nodes)
    return index


def stuck_targets(index, rows):
    """Plain greedy search from the best entry point, in float64."""
    graph = index.graph
    nodes = index._manager.snapshot.built.graph
    entries = nodes.first_row[nodes.entries]
    stuck = 0
    for distances in oracle.scores(rows, rows):
        here = entries[distances[entries].argmin()]
        while distances[ends := graph.neighbors(here)].min() < distances[here]:
            here = ends[distances[ends].argmin()]
        stuck += distances[here] > 1e-9
    return stuck


@pytest.mark.parametrize(
    ("kind", "metric"), cases(product(KINDS, ["l2", "cosine"]), [("noise", "l2"), ("copies and zeros", "cosine")])
)
def test_every_row_is_found_for_any_k_beam_and_filter(kind, metric):
    rows = KINDS[kind]
    index = noise_index("reachable") if (kind, metric) == ("noise", "l2") else built(rows, metric, certify="reachable")
    assert (index.guarantee, index.certified) == ("reachable", False)
    assert index.verify().ok
    search_by("walk", index, rows[:50], 1, beam=1)
    for k, how in [(1, {"beam": 1}), (10, {"beam": 2}), (1, {}), (120, {"beam": 1})]:
        assert lost(index, rows, k, **how) == 0
    assert lost(index, rows[::2], beam=1, allow=np.arange(0, len(rows), 2)) == 0


@pytest.mark.slow
@given(awkward_rows(most=400), st.sampled_from([1.0, 1.5]))
def test_every_row_is_found_whatever_the_codes_are_worth(rows, alpha):
    index = built(rows, certify="reachable", alpha=alpha)
    assert index.verify().ok
    np.testing.assert_array_equal(rows[index.search(rows, 1, beam=1)[1][:, 0]], rows)


def test_the_graph_does_the_finding_and_near_edges_alone_would_not():
    index = noise_index("reachable")
    assert stuck_targets(index, ROWS) == 0 and violations(index, ROWS) > 0
    plain = noise_index(False)
    assert plain.guarantee == "none" and stuck_targets(plain, ROWS) > 100 and lost(plain, ROWS, beam=1) > 0


@pytest.mark.parametrize(("metric", "precision"), cases(product(["l2", "cosine"], [32, 8]), [("cosine", 32)]))
def test_fingerprints_alone_send_every_copy_of_a_row_along_its_route(metric, precision):
    rows = ROWS[:2000] * (gaussian(2000, 40, 5) > -1)  # With zeros of both signs.
    index = built(rows[:1900], metric, certify="reachable", precision=precision)
    index.remove(range(50))
    index.add(rows[1900:])
    index.build()
    copies = index.reconstruct(index.ids)
    copies[copies == 0] *= -1
    if metric == "cosine":
        copies *= np.exp(5 * gaussian(len(copies), 1))
    kept, cleared = (with_useless_walk(index) for _ in range(2))
    for each in (kept, cleared):
        each._manager.snapshot.searcher.spacing[:] = 1e30  # So that no walk seems to end far away.
    cleared._manager.snapshot.searcher.bloom_filter[:] = 0
    assert lost(kept, copies, beam=1) == 0 < lost(cleared, copies, beam=1)


def test_other_queries_are_spared_the_route_unless_the_file_has_no_fingerprints():
    index = reloaded(noise_index("reachable"))
    queries = gaussian(300, 40, 1)
    spared = index.count_distances(queries, 10, beam=10)
    snapshot = index._manager.snapshot
    snapshot.built = replace(snapshot.built, tuning=snapshot.built.tuning._replace(fingerprints=NO_FINGERPRINTS))
    older = reloaded(index)
    assert np.mean(older.count_distances(queries, 10, beam=10) > spared) > 0.8
    assert lost(older, ROWS, beam=1) == 0


def test_a_walk_that_ends_far_away_takes_the_route():
    rows = KINDS["far clusters"]
    index = with_useless_walk(built(rows, certify="reachable"))
    moved = rows + gaussian(*rows.shape, 4) * 0.001
    assert np.mean(index.search(moved, 1, beam=1)[1][:, 0] == np.arange(len(rows))) > 0.95


def test_verify_reports_the_routes_that_stick():
    index = reloaded(noise_index("reachable"))
    snapshot = index._manager.snapshot
    snapshot.built = replace(snapshot.built, graph=snapshot.built.graph._replace(cover=Edges.none(len(ROWS))))
    certificate = reloaded(index).verify()
    assert (certificate.ok, certificate.guarantee) == (False, "reachable")
    assert certificate.violations == pytest.approx(stuck_targets(index, ROWS), abs=3)
    source, target = certificate.examples[0]
    distances = oracle.scores(ROWS, ROWS[[target]])[0]
    assert distances[index.graph.neighbors(source)].min() > distances[source] > 0


@pytest.mark.parametrize("metric", cases(METRICS, ["l2"]))
def test_it_is_kept_through_changes_and_files_and_has_the_recall(metric):
    rows = gaussian(6000, 16)
    queries = gaussian(500, 16, 1)
    index = built(rows[:4800], metric, certify="reachable")
    index.remove(range(100))
    index.add(rows[4800:])
    assert index.guarantee == "none"
    assert oracle.recall(rows[100:], queries, search_by("walk", index, queries)[1] - 100, metric) >= 0.98
    assert_same(copy.deepcopy(index).search(queries, 10), index.search(queries, 10))
    loaded = reloaded(index)  # A file has no removed rows, so its graph is another.
    assert_same(pickle.loads(pickle.dumps(index)).search(queries, 10), loaded.search(queries, 10))
    for each in (index, loaded):
        assert (each.guarantee, each.info()["unbuilt_rows"], each.verify().ok) == ("reachable", 0, True)
        assert oracle.recall(rows[100:], queries, search_by("walk", each, queries)[1] - 100, metric) >= 0.98
        assert metric == "ip" or lost(each, rows[100:], beam=1) == 0
    index.remove(range(3000))
    assert metric == "ip" or lost(index, rows[3000:], beam=1) == 0
    index.build()
    assert index.guarantee == "reachable" and index.verify().ok


@pytest.mark.parametrize("count", cases([500, 3000], [500]))
def test_it_can_be_raised_to_the_graph_of_a_certified_build(count):
    rows = ROWS[:count]
    index = built(rows, certify=False)
    index.build(certify="reachable")
    assert index.guarantee == "reachable" and lost(index, rows, beam=1) == 0
    with pytest.raises(ValueError, match="needs a certified graph"):
        index.search(ROWS[:1], 1, approximation=2)
    index.build(certify=True)
    assert (index.guarantee, index.verify().guarantee) == ("navigable", "navigable")
    assert index.graph == built(rows).graph


def test_the_graph_does_not_depend_on_the_threads():
    assert built(ROWS, certify="reachable", threads=1).graph == noise_index("reachable").graph


def test_other_values_of_certify_are_refused():
    for call in (lambda: navindex.NavigableIndex(4, certify="all"), lambda: filled(ROWS).build(certify=1)):
        with pytest.raises(TypeError, match="True or False, or 'reachable', got"):
            call()
