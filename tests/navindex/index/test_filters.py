"""Masks, filters for each query, `exclude`, and the work that a filtered search does."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracle
from indexes import METRICS, assert_same, built, cases, scanned_queries, search_by
from navindex.search.filters import Filter
from navindex.search.walk.plan import WalkPlan, new_trace
from navindex.search.walk.state import TRACE_DISTANCES
from oracle import gaussian, low_rank

pytestmark = pytest.mark.usefixtures("slow_scans")

ROWS = low_rank(8000, 12, 1)
TOPIC = 0.7 * low_rank(1, 12, 3)
QUERIES = TOPIC + 0.3 * low_rank(150, 12, 2)
BY_DISTANCE = np.argsort(oracle.scores(ROWS, TOPIC)[0])
ORDERS = {"random": np.random.default_rng(0).permutation(len(ROWS)), "near": BY_DISTANCE, "far": BY_DISTANCE[::-1]}


@pytest.fixture(scope="module")
def index(slow_scans):
    return built(ROWS)


def mask_of(ids, length=None):
    return np.isin(np.arange(length or len(ROWS)), ids)


def distances(index, monkeypatch, **how):
    """The mean number that a search of QUERIES computes."""
    trace, real = new_trace(len(QUERIES)), WalkPlan.walk
    with monkeypatch.context() as patch:
        patch.setattr(WalkPlan, "walk", lambda plan, queries, threads, *_: real(plan, queries, threads, trace))
        search_by("walk", index, QUERIES, **how)
    return trace[:, TRACE_DISTANCES].mean()


@pytest.mark.parametrize("share", [0.9, 0.5, 0.2, 0.02])
@pytest.mark.parametrize("manner", ORDERS)
def test_the_recall_holds_and_every_allowed_row_is_found(index, manner, share):
    allowed = np.sort(ORDERS[manner][: int(share * len(ROWS))])
    answer = search_by("walk", index, QUERIES, allow=allowed)
    assert np.isin(answer[1], allowed).all()
    assert oracle.recall(ROWS[allowed], QUERIES, np.searchsorted(allowed, answer[1])) >= 0.98
    assert_same(index.search(QUERIES, 10, allow=mask_of(allowed)), answer)
    assert_same(index.search(QUERIES[7], 10, allow=index.filter(mask_of(allowed))), (part[7:8] for part in answer))
    assert search_by("walk", index, ROWS[allowed[::9]], 1, allow=allowed)[1].ravel().tolist() == allowed[::9].tolist()


def test_the_work_goes_by_the_share_around_the_query(index, monkeypatch):
    plain = distances(index, monkeypatch)
    assert distances(index, monkeypatch, allow=ORDERS["near"][:4000]) < 1.1 * plain
    assert 1.1 * plain < distances(index, monkeypatch, allow=ORDERS["random"][:4000]) < 2 * plain
    assert 4000 < distances(index, monkeypatch, allow=ORDERS["far"][:4000]) < 4000 + 3 * plain  # Their codes.


def test_a_dense_mask_and_a_few_exclusions_list_no_rows(index, monkeypatch):
    monkeypatch.setattr(Filter, "rows", property(lambda _: pytest.fail("the rows were listed")))
    queries = ROWS[:20]
    assert (index.search(queries, 5, allow=np.arange(len(ROWS)) % 2 == 0)[1] % 2 == 0).all()
    assert (index.search(queries, 5, exclude=np.arange(20))[1] >= 20).all()


def test_excluding_the_best_rows_gives_the_next_ones(index):
    best = oracle.top_k(ROWS, QUERIES, 60)[1]
    excluded = np.hstack([best[:, :50], np.full((len(best), 3), -1)])
    with scanned_queries() as sizes:
        found = index.search(QUERIES, 10, exclude=excluded)[1]
    assert sum(sizes) < 0.1 * len(QUERIES)
    assert np.mean([np.isin(*pair) for pair in zip(found, best[:, 50:], strict=True)]) >= 0.98
    np.testing.assert_array_equal(index.search(QUERIES, 10, exclude=list(excluded), exact=True)[1], best[:, 50:])


def test_a_walk_leaves_out_each_id_of_a_list_of_any_length(index):
    for length in [*range(1, 22), 63, 64, 65]:
        excluded = 3 * np.arange(length) + 1
        rows = np.arange(3 * length + 1)
        first_hits = search_by("walk", index, ROWS[rows], 1, exclude=excluded)[1].ravel()
        np.testing.assert_array_equal(rows[first_hits != rows], excluded)


def test_a_batch_with_a_filter_for_each_query_has_the_answers_of_single_calls(index):
    filters = [index.filter(ORDERS["far"][:3000]), None, index.filter([]), mask_of(ORDERS["random"][:500]), [1, 2, 3]]
    allow = [filters[query % 5] for query in range(23)]
    exclude = [[], None, BY_DISTANCE[:30]] * 7 + [[1], {2}]
    singles = [index.search(QUERIES[i], 4, allow=allow[i], exclude=exclude[i]) for i in range(23)]
    assert_same(index.search(QUERIES[:23], 4, allow=allow, exclude=exclude), map(np.vstack, zip(*singles, strict=True)))
    lims, _, ids = index.range_search(QUERIES[:23], 900, exact=True, allow=allow, exclude=exclude)
    for i in range(23):
        alone = index.range_search(QUERIES[i], 900, exact=True, allow=allow[i], exclude=exclude[i])[2]
        np.testing.assert_array_equal(ids[lims[i] : lims[i + 1]], alone)
    assert len(ids)


@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        ({"allow": [None, None]}, ValueError, "each of 2 queries, but there are 3"),
        ({"exclude": np.zeros((4, 2), int)}, ValueError, "each of 4 queries, but there are 3"),
        ({"exclude": np.ones(5, bool)}, TypeError, "exclude must hold ids, got booleans"),
        ({"exclude": [[1], [0.5], [2]]}, TypeError, "integers"),
        ({"exclude": [0, [1, 2]]}, TypeError, r"exclude must hold integers .* such as .?\[1, 2\]"),
        ({"allow": np.array([True, None], object)}, TypeError, "booleans"),
    ],
)
def test_a_bad_filter_is_named(index, how, error, message):
    with pytest.raises(error, match=message):
        index.search(QUERIES[:3], 1, **how)


@pytest.fixture(scope="module", params=cases(METRICS, ["l2"]))
def lived_in(request, slow_scans):
    """With equal rows, ids that are not positions, rows outside the graph, and removed and replaced ones."""
    rows = low_rank(1300, 6, 1, 24)
    rows[600:700] = rows[:100]
    ids = np.random.default_rng(0).permutation(2000)[:1300]
    index = built(rows[:1200], request.param, ids[:1200])
    index.add(rows[1200:], ids[1200:])
    index.remove(ids[::13])
    index.upsert(gaussian(20, 24), ids[1:21])
    return index


@settings(max_examples=60)
@given(
    length=st.sampled_from([0, 1, 900, 2000, 2500]),
    share=st.sampled_from([0, 0.004, 0.05, 0.5, 1]),
    excluded=st.sampled_from([0, 3, 1500]),
    form=st.sampled_from(["mask", "list", "ids", "prepared", "none"]),
    k=st.sampled_from([1, 10, 300]),
    how=st.sampled_from([{}, {"beam": 1}, {"recall": 1}, {"exact": True}]),
    seed=st.integers(0, 9),
)
def test_there_are_k_hits_whenever_k_rows_are_allowed_and_no_others(
    lived_in, length, share, excluded, form, k, how, seed
):
    random = np.random.default_rng(seed)
    mask = random.random(length) < share
    exclude = random.integers(-5, 2100, excluded)
    forms = {"mask": mask, "list": mask.tolist(), "ids": np.flatnonzero(mask), "prepared": lived_in.filter(mask)}
    wanted = np.setdiff1d(lived_in.ids if form == "none" else np.intersect1d(lived_in.ids, forms["ids"]), exclude)
    queries = np.vstack([lived_in.reconstruct(wanted[:3]), low_rank(3, 6, seed, 24)])
    values, found = lived_in.search(queries, k, allow=forms.get(form), exclude=exclude, **how)
    for hits in found:
        assert len(np.intersect1d(hits, wanted)) == np.count_nonzero(hits >= 0) == min(k, len(wanted))
    if lived_in.metric != "ip":
        np.testing.assert_allclose(values[: len(wanted[:3]), 0], lived_in.metric == "cosine", atol=1e-6)


def test_a_filter_keeps_no_old_snapshot_alive():
    index = built(ROWS[:500])
    index.remove([0])
    prepared = index.filter(np.arange(400))
    gc.disable()
    try:
        for how in ({}, {"allow": prepared}, {"allow": mask_of([1, 2], 500)}, {"allow": prepared, "exclude": [3]}):
            index.search(QUERIES, 3, **how)
        table = weakref.ref(index._manager.snapshot.table)
        index.build()
        assert table() is None
    finally:
        gc.enable()


def test_the_filter_of_each_query_may_be_any_iterable(index):
    ids = index.ids[:3].tolist()
    allow = [{ids[0]: "first"}.keys(), iter([ids[1]]), (one for one in ids[2:])]
    assert index.search(np.ones((3, index.d)), 1, allow=allow)[1][:, 0].tolist() == ids
