import tracemalloc
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import oracle
from indexes import (
    FLOAT32_MAX,
    METRICS,
    assert_right,
    assert_same,
    assert_true_values,
    built,
    cases,
    filled,
    reloaded,
    search_by,
)
from navindex.search import costs, filters
from oracle import gaussian

pytestmark = [pytest.mark.usefixtures("slow_scans"), pytest.mark.full_calibration]
ROWS, QUERIES = gaussian(6000, 16), gaussian(200, 16, 1)
CLUSTERS = np.repeat(gaussian(20, 16, 2) * 1000, 100, axis=0) + gaussian(2000, 16, 3) * 0.01


@pytest.fixture(scope="module", params=cases(METRICS, ["l2"]))
def index(request, slow_scans):
    """Built, with the last rows left waiting outside the graph."""
    index = built(ROWS[:5900], request.param)
    index.add(ROWS[5900:])
    return index


@cache
def clustered():
    return built(CLUSTERS)


def assert_exact(rows, queries, answer, metric):
    values, found = oracle.top_k(rows, queries, answer[1].shape[1], metric)
    assert_true_values(rows, queries, *answer, metric)
    if metric == "cosine":  # Stored rows are rounded after they are normalised, which can reorder near ties.
        np.testing.assert_allclose(answer[0], values, atol=5e-7)
    else:
        np.testing.assert_array_equal(answer[1], found)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("k", [1, 10, 2048, 2049, 3000])
@pytest.mark.parametrize("count", cases([1, 5, 70], [1, 5]))
@pytest.mark.parametrize("step", cases([1, 0.375], [0.375]))
def test_exact_search_is_a_float64_scan_with_ties_to_the_earlier_row(step, count, k, metric):
    rows, queries = np.rint(gaussian(3000, 5)) * step, np.rint(gaussian(count, 5, 1)) * step
    index = filled(rows, metric)
    assert_exact(rows, queries, index.search(queries, k, exact=True), metric)
    assert index.info()["unbuilt_rows"] == 3000


def test_exact_cosine_gives_equal_rows_in_order():
    rows = np.tile(gaussian(50, 7), (40, 1))
    found = filled(rows, "cosine").search(rows[:50], 30, exact=True)[1]
    np.testing.assert_array_equal(found, np.arange(50)[:, None] + 50 * np.arange(30))


@settings(max_examples=150)
@given(st.data(), st.sampled_from(METRICS), st.integers(1, 70), st.integers(-60, 40), st.sampled_from([0, 4096]))
def test_exact_search_matches_the_oracle_at_any_scale(data, metric, d, exponent, offset):
    def draw(most):
        shape = data.draw(st.integers(1, most)), d
        return (data.draw(arrays(np.int16, shape, elements=st.integers(-999, 999))) + offset) * 2.0**exponent

    rows, queries = draw(120), draw(10)
    k = data.draw(st.integers(1, len(rows)))
    assert_exact(rows, queries, filled(rows, metric).search(queries, k, exact=True), metric)


@pytest.mark.parametrize("k", [1, 10, 100])
def test_default_recall(index, k):
    queries = gaussian(600, 16, 4)
    values, found = search_by("walk", index, queries, k)
    assert_true_values(ROWS, queries, values, found, index.metric)
    assert oracle.recall(ROWS, queries, found, index.metric) >= 0.98


def test_a_lower_recall_costs_less_and_is_met(index):
    assert index.beam_for(10, 0.8) < index.beam_for(10) <= index.beam_for(10, 1.0)
    assert oracle.recall(ROWS, QUERIES, search_by("walk", index, QUERIES, recall=0.8)[1], index.metric) >= 0.8
    assert index.count_distances(QUERIES, 10, 2).mean() < index.count_distances(QUERIES, 10).mean() < len(ROWS) / 2


@pytest.mark.parametrize("kind", cases(["cloud", "clusters"], ["cloud"]))
def test_any_k_gets_real_hits(kind):
    rows = ROWS[:2000] if kind == "cloud" else CLUSTERS
    index, queries = built(rows) if kind == "cloud" else clustered(), rows[::100] + np.float32(0.001)
    for k, how in [(2000, {}), (2000, {"beam": 1}), (900, {"beam": 2}), (150, {"beam": 1}), (5, {"beam": 2**62})]:
        assert_true_values(rows, queries, *index.search(queries, k, **how))
    assert_right(index, rows, rows[::10] + gaussian(200, 16, 7) * 0.01)


@pytest.mark.slow
def test_recall_holds_for_a_k_larger_than_the_querys_cluster():
    queries = CLUSTERS[::100] + np.float32(0.001)
    # The slack takes in the whole next cluster and more, so the default search gives its walks up.
    assert oracle.recall(CLUSTERS, queries, search_by("scan", clustered(), queries, 150)[1]) >= 0.98
    assert oracle.recall(CLUSTERS, queries, search_by("walk", clustered(), queries, 150, beam=300)[1]) >= 0.98


@pytest.mark.parametrize("how", [{}, {"exact": True}, {"approximation": 1}, {"allow": range(6000)}])
def test_padding_and_no_queries(index, how):
    values, found = index.search(QUERIES[:2], 6003, **how)
    assert_true_values(ROWS, QUERIES[:2], values[:, :6000], found[:, :6000], index.metric)
    assert (found[:, 6000:] == -1).all()
    assert (values[:, 6000:] == (FLOAT32_MAX if index.metric == "l2" else -FLOAT32_MAX)).all()
    values, found = index.search(QUERIES[:0], 7, **how)
    assert (values.shape, values.dtype, found.shape, found.dtype) == ((0, 7), np.float32, (0, 7), np.int64)


@pytest.mark.parametrize("how", [{}, {"beam": 3}, {"exact": True}, {"approximation": 1}, {"allow": range(0, 6000, 2)}])
def test_an_answer_does_not_depend_on_its_batch_or_threads(index, how):
    expected = index.search(QUERIES, 10, threads=1, **how)
    assert_same(index.search(QUERIES, 10, threads=3, **how), expected)
    alone = [index.search(query, 10, **how) for query in QUERIES]
    assert_same(map(np.vstack, zip(*alone, strict=True)), expected)


@pytest.mark.parametrize("count", [0, 1, 6, 60, 600, 3000, 5900])
@pytest.mark.parametrize("far", [False, True])
def test_a_filter_gives_allowed_rows_at_the_asked_recall(index, count, far):
    queries = QUERIES + np.float32([3] + [0] * 15)
    allowed = (np.argsort(ROWS[:, 0]) if far else np.random.default_rng(0).permutation(6000))[:count]
    values, found = index.search(queries, 10, allow=[*allowed, *allowed[:3], -5, 10**12])
    hits, place = min(10, count), np.full(6000, -1)
    place[allowed] = np.arange(count)
    assert (found[:, hits:] == -1).all()
    if hits:
        assert_true_values(ROWS[allowed], queries, values[:, :hits], place[found[:, :hits]], index.metric)
        assert oracle.recall(ROWS[allowed], queries, place[found[:, :hits]], index.metric) >= 0.98


@pytest.mark.parametrize("count", cases([3000, 12_000], [3000]))
def test_a_filter_that_is_walked_keeps_the_recall(count):
    rows, queries = gaussian(count, 4) @ gaussian(4, 64, 1), gaussian(200, 4, 2) @ gaussian(4, 64, 1)
    index = built(rows)
    # Queries that are far from all allowed rows are left to a scan.
    for allowed, most_scanned in (np.arange(0, count, 2), 0.1), (np.flatnonzero(rows[:, 0] > 0), 0.4):
        found = search_by("walk", index, queries, most_scanned=most_scanned, allow=allowed)[1]
        assert np.isin(found, allowed).all()
        assert oracle.recall(rows[allowed], queries, np.searchsorted(allowed, found)) >= 0.98


@pytest.mark.parametrize("share", [0.002, 0.02, 0.2])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("stride", [1, 3])
def test_range_search_matches_a_scan(index, share, exact, stride):
    queries, sign = QUERIES[:60], 1 if index.metric == "l2" else -1
    table = oracle.scores(ROWS, queries, index.metric)
    limit = float(np.float32(np.quantile(table, share)))
    table[:, np.arange(6000) % stride > 0] = np.inf
    allow = None if stride == 1 else range(0, 6000, stride)
    lims, values, found = index.range_search(queries, sign * limit, exact=exact, allow=allow)
    owners = np.repeat(np.arange(60), np.diff(lims).astype(int))
    np.testing.assert_allclose(sign * values, table[owners, found], rtol=1e-6, atol=5e-7)
    assert (sign * values < limit).all()
    assert (np.diff(sign * values)[np.diff(owners) == 0] >= 0).all()
    assert len(set(zip(owners, found, strict=True))) == len(found)
    assert len(found) >= (1 if exact else 0.98) * np.count_nonzero(table < limit - 1e-6)


def test_a_radius_can_hold_no_row_or_all(index):
    none, every = (0, np.inf) if index.metric == "l2" else (np.inf, -np.inf)
    assert index.range_search(ROWS[:3], none)[0].tolist() == [0] * 4
    lims, _, found = index.range_search(np.vstack([ROWS[0], np.zeros(16)]), every)
    assert lims.tolist() == [0, 6000, 12_000]
    assert (np.sort(found.reshape(2, -1)) == np.arange(6000)).all()
    assert index.range_search(QUERIES[:0], 1)[0].tolist() == [0]


def test_the_radius_itself_is_outside():
    rows = np.arange(1000.0)[:, None]
    by_distance, is_ip = built(rows), filled(rows, "ip")
    for edge in 3, 100, 400:
        assert by_distance.range_search([0], edge**2)[2].tolist() == list(range(edge))
        assert is_ip.range_search([1], 999 - edge, exact=True)[2].tolist() == list(range(999, 999 - edge, -1))


@pytest.mark.parametrize(("kind", "metric"), cases(product(["cloud", "clusters"], ["l2", "cosine"]), [("cloud", "l2")]))
def test_approximation_leaves_out_no_row_within_its_ratio(kind, metric):
    rows = gaussian(2000, 48) if kind == "cloud" else CLUSTERS
    # The low recall makes the walk that comes first miss rows, so that the stopping rule has to find them.
    index, queries = built(rows[:1950], metric, recall=0.05), gaussian(60, rows.shape[1], 5) * rows.std()
    index.add(rows[1950:])
    index.remove(np.arange(0, 2000, 9))
    squares = oracle.scores(rows, queries, metric)
    squares = squares if metric == "l2" else 2 + 2 * squares
    squares[:, ::9] = np.inf
    for k, ratio in product([1, 10], [1, 1.1, 2, 10]):
        values, found = search_by("walk", index, queries, k, approximation=ratio)
        assert_true_values(rows, queries, values, found, metric)
        left_out, kth = squares.copy(), np.take_along_axis(squares, found, 1).max(axis=1)
        np.put_along_axis(left_out, found, np.inf, 1)
        assert (left_out.min(axis=1) * ratio**2 >= kth - (0 if metric == "l2" else 5e-7)).all()


def test_approximation_is_refused_where_it_has_no_proof():
    with pytest.raises(ValueError, match="inner product"):
        built(ROWS[:100], "ip").search(QUERIES, 1, approximation=2)
    assert_exact(ROWS[:100], QUERIES, built(ROWS[:100], "ip").search(QUERIES, 3, approximation=1), "ip")
    with pytest.raises(ValueError, match=r"build\(certify=True\)"):
        built(ROWS[:100], certify=False).search(QUERIES, 1, approximation=2)


@pytest.mark.parametrize(("first", "count"), cases([(1000, 2100), (3000, 5000)], [(1000, 2100)]))
def test_calibration_fits_queries_unlike_the_rows_and_is_kept(first, count):
    rows = gaussian(count, 48) * np.float32([1] * 6 + [0.15] * 42)
    queries = gaussian(800, 48, 1) * np.float32([0.2] * 6 + [3] * 42)
    index = built(rows[:first])
    plain = index.beam_for(10)
    index.calibrate(queries[:500])
    assert index.beam_for(10) > plain
    assert oracle.recall(rows[:first], queries[500:], search_by("walk", index, queries[500:])[1]) >= 0.98
    index = reloaded(index)
    index.add(rows[first:])
    assert oracle.recall(rows, queries[500:], search_by("walk", index, queries[500:])[1]) >= 0.98
    with pytest.raises(ValueError, match="at least one query"):
        index.calibrate(queries[:0])


def test_prepared_filters_take_memory_in_proportion_to_their_ids():
    rows = gaussian(40_000, 2)
    index = filled(rows, threads=1)
    index.search(rows[0], 1, exact=True)
    ids = np.random.default_rng(0).integers(0, len(rows), (200, 10))
    tracemalloc.start()
    try:
        kept = list(map(index.filter, ids))
        for some, prepared in zip(ids, kept, strict=True):
            assert index.search(rows[some[3]], 1, exact=True, allow=prepared)[1] == some[3]
        assert tracemalloc.get_traced_memory()[0] < 2500 * len(kept)  # A byte for each row would be 40,000.
    finally:
        tracemalloc.stop()


def test_a_walk_needs_no_mask_for_a_sparse_filter(index, monkeypatch):
    allowed, how = np.arange(3, 6000, 40), {"k": 2, "beam": 100}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "PAIR_CYCLES", 1e5)
        prepared = index.filter([*allowed, 3, 43, 7000])
        answer = search_by("walk", index, QUERIES, allow=prepared, **how)
        assert not len(index._manager.snapshot.filters[prepared].filter.test.row_mask)
        monkeypatch.setattr(filters, "MAX_MASK_BYTES_PER_ID", 6000)
        assert_same(search_by("walk", index, QUERIES, allow=allowed, **how), answer)
    assert np.isin(answer[1], allowed).all()


def test_a_prepared_filter_answers_as_its_ids_do_through_changes():
    rows = gaussian(3000, 8)
    index = built(rows[:2500])
    ids = np.arange(0, 3000, 2)
    prepared = index.filter(given := ids.copy())
    given[:] = 1
    for change in (lambda: None, lambda: index.add(rows[2500:]), lambda: index.remove(range(300)), index.build):
        change()
        for how in ({}, {"beam": 20}, {"exact": True}, {}):
            assert_same(
                index.search(rows[::50], 5, allow=prepared, **how), index.search(rows[::50], 5, allow=ids, **how)
            )
        assert_same(index.range_search(rows[:9], 3, allow=prepared), index.range_search(rows[:9], 3, allow=ids))
    assert index.search(rows[2998], 1, allow=prepared)[1] == 2998
