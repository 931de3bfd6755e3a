import os
from functools import cache
from itertools import product

import numpy as np
import pytest

import oracle
from indexes import METRICS, assert_right, built, cases, filled, positions, reloaded, saved, search_by
from navindex.index import upkeep
from navindex.index.state import Snapshot
from oracle import gaussian

pytestmark = pytest.mark.usefixtures("slow_scans")
# NAVINDEX_TEST_SCALE=4 gives the long tests 20,000 rows.
MANY = 5000 * int(os.environ.get("NAVINDEX_TEST_SCALE", "1"))
QUERIES = gaussian(300, 16, 1)


@cache
def original(metric):
    return built(gaussian(3000, 16), metric)


def assert_large_index_is_right(index, rows):
    assert index.certified
    assert oracle.recall(rows, QUERIES, positions(index, search_by("walk", index, QUERIES)[1])) >= 0.98
    np.testing.assert_array_equal(index.search(rows, 1, beam=1)[1][:, 0], index.ids)
    assert index.verify().ok


@pytest.mark.parametrize("count", cases([3200, MANY], [3200]))
def test_rows_added_one_by_one_are_found_at_once(count, monkeypatch):
    wired, real = [], upkeep.build_hybrid
    monkeypatch.setattr(
        upkeep, "build_hybrid", lambda points, *rest: wired.append(len(points.row_of)) or real(points, *rest)
    )
    rows = gaussian(count, 16)
    index = filled(rows[:0])
    for number, row in enumerate(rows):
        index.add(row)
        values, found = index.search(row, 1)
        assert (values[0, 0], found[0, 0]) == (0, number)
    assert 0 < sum(wired) <= 2 * count
    assert_large_index_is_right(index, rows)


@pytest.mark.parametrize(
    ("victims", "metric"),
    cases(
        product(["entries", "a fifth", "one side", "nine tenths"], METRICS), [("entries", "l2"), ("nine tenths", "l2")]
    ),
)
def test_removal_leaves_live_hits(victims, metric):
    rows = gaussian(3000, 16)
    index = reloaded(original(metric))
    graph = index._manager.snapshot.built.graph
    gone = {
        "entries": graph.first_row[graph.entries],
        "a fifth": np.arange(0, 3000, 5),
        "one side": np.argsort(rows[:, 0])[:700],
        "nine tenths": np.flatnonzero(np.arange(3000) % 10),
    }[victims]
    assert index.remove(np.concatenate([gone, gone, [-1, 9999]])) == len(gone)
    assert index.remove(gone) == 0
    # Removing most rows drops the graph, until `assert_right` asks for it. That also compacts the index.
    for plan in "scan" if victims == "nine tenths" else "walk", "walk":
        assert_right(index, np.delete(rows, gone, axis=0), QUERIES, plan)


def test_removing_all_gives_the_memory_back_and_ids_are_not_reused():
    index, rows = reloaded(original("l2")), gaussian(500, 16, 2)
    assert index.remove(index.ids) == 3000
    assert index.nbytes < 1000
    assert (index.search(QUERIES, 2)[1] == -1).all()
    index = reloaded(index)
    index.add(rows)
    assert index.ids.tolist() == list(range(3000, 3500))
    assert_right(index, rows, QUERIES, "scan")  # So few rows get a graph only when it is asked for.
    assert_right(index, rows, QUERIES)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.1, 0.01])
def test_churn_ends_where_it_began(share):
    rows, random, count = gaussian(MANY, 16), np.random.default_rng(0), int(share * MANY)
    index = built(rows)
    first = index.info()
    for turn in range(30):
        gone, new = random.choice(MANY, count, replace=False), gaussian(count, 16, turn + 2)
        index.remove(index.ids[gone])
        index.add(new)
        rows = np.vstack([np.delete(rows, gone, axis=0), new])
        if share < 0.1:
            index.build()
        found = search_by("walk", index, QUERIES[:100])[1]
        assert oracle.recall(rows, QUERIES[:100], positions(index, found)) >= 0.97
        assert index.nbytes < 2 * first["nbytes"]
    assert_large_index_is_right(index, rows)
    index.build()
    assert index.info()["mean_degree"] == pytest.approx(first["mean_degree"], rel=0.25)
    assert index.nbytes == pytest.approx(first["nbytes"], rel=0.1)


@pytest.mark.parametrize(
    ("ids", "error", "message"),
    [
        ([50, 3], ValueError, "id 3 is already"),
        ([50, -2], ValueError, "negative, got -2"),
        ([50, 50], ValueError, "id 50 comes more than once"),
        ([50], ValueError, "2 rows, but there are 1 ids"),
        ([2**63, 2**63 + 1], ValueError, "fit int64"),
        ([50.0, 51.0], TypeError, "integers"),
    ],
)
def test_bad_ids_add_nothing(ids, error, message):
    index = filled(gaussian(10, 16))
    before = saved(index)
    with pytest.raises(error, match=message):
        index.add(QUERIES[:2], ids)
    assert saved(index) == before


def test_ids_use_all_of_int64():
    ids = [2**32 + 5, 5, 2**63 - 1]
    index = reloaded(built(QUERIES[:3], ids=ids))
    assert index.search(QUERIES[:3], 1)[1][:, 0].tolist() == ids
    np.testing.assert_array_equal(index.reconstruct(2**63 - 1), QUERIES[2])
    with pytest.raises(ValueError, match="pass ids"):
        index.add(QUERIES[3])
    with pytest.raises(ValueError, match="id 6 is not"):
        index.reconstruct([5, 6])


def test_an_id_that_comes_back_has_only_its_new_vector():
    rows = gaussian(1000, 16)
    index, old = built(rows), rows[7]
    for new in QUERIES[:3]:
        index.remove(7)
        index.add(new, 7)
        for copy in (index, reloaded(index)):
            assert copy.search(old, 1)[0] > 0
            assert copy.search(new, 1)[1] == 7
            assert np.count_nonzero(copy.search(old, 1100)[1] == 7) == 1
            np.testing.assert_array_equal(copy.reconstruct(7), new)
        old = new


def test_an_interrupted_removal_removes_nothing_later(monkeypatch):
    index = filled(gaussian(100, 16))
    with monkeypatch.context() as patch:
        patch.setattr(Snapshot, "replace", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            index.remove([1])
    index.remove([0])
    assert index.ids.tolist() == list(range(1, 100))


def test_upsert_replaces_and_adds_or_changes_nothing():
    rows = gaussian(3000, 16)
    index = reloaded(original("l2"))
    index.upsert(QUERIES[:2], [5, 9000])
    assert (len(index), 5 in index, np.int64(9000) in index, 3000 in index) == (3001, True, True, False)
    assert index.search(QUERIES[:2], 1)[1].ravel().tolist() == [5, 9000] and index.search(rows[5], 1)[0] > 0
    before = saved(index)
    bad = np.vstack([QUERIES[2], np.full(16, np.nan)])
    for x, ids, cause in [(bad, [6, 7], "NaN"), (QUERIES[:2], [6, 6], "more than once"), (QUERIES[:2], [6], "1 ids")]:
        with pytest.raises(ValueError, match=cause):
            index.upsert(x, ids)
    assert saved(index) == before
    index.upsert(rows, range(3000))
    index.remove([9000])
    assert_right(index, rows, QUERIES)


def test_an_empty_index_is_true_and_only_live_ids_are_in_an_index():
    index = filled(gaussian(3, 4))
    assert not any(thing in index for thing in (-1, 2**70, "0", None, 0.5, True))
    index.remove([0, 1, 2])
    assert index and len(index) == 0 and 0 not in index
