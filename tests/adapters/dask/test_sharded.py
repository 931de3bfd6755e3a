"""Answers and changes, against a float64 scan."""

import gc
import os
import re
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import navindex
from navindex_adapters.dask import shard_slot
from navindex_adapters.dask.shard_merge import merge_certificates
from navindex_adapters.dask.shard_placement import even_spans
from navindex_adapters.dask.sharded import ShardedIndex
from oracle import gaussian, recall, top_k

QUERIES = gaussian(100, 16, seed=1)


def assert_holds(index, rows, ids):
    """The index has exactly these rows, and its graphs find them."""
    assert len(index) == len(rows)
    values, order = top_k(rows, QUERIES[:5], len(rows), index.metric)
    D, I = index.search(QUERIES[:5], len(rows) + 1, exact=True)
    np.testing.assert_array_equal(I, np.column_stack([ids[order], np.full(5, -1)]))
    np.testing.assert_allclose(D[:, :-1], values, rtol=1e-5, atol=1e-6)
    if index.metric != "ip":
        np.testing.assert_array_equal(index.search(rows, 1, beam=1)[1][:, 0], ids)


@pytest.mark.slow
def test_four_shards_meet_the_recall_find_every_row_and_open_on_another_cluster(cluster, da, tmp_path):
    rows, queries = gaussian(10_000, 16), gaussian(500, 16, seed=1)
    gc.collect()  # Indexes that earlier tests dropped give up their shards.
    wait_for(lambda: not any(slots(cluster).values()))
    index = ShardedIndex.create(da.from_array(rows, chunks=(1700, 8)), tmp_path / "a", cluster.client, shards=4)
    assert index.shard_sizes == (2500,) * 4
    assert [len(keys) for keys in slots(cluster).values()] == [2, 2]
    answers = index.search(queries, 10)
    assert recall(rows, queries, answers[1]) >= 0.985
    assert recall(rows, queries, index.search(queries, 10, beam=2)[1]) < 0.985  # So the beam reached the shards.
    np.testing.assert_array_equal(index.search(rows, 1, beam=1)[1][:, 0], np.arange(10_000))
    even = index.search(queries, 10, allow=np.arange(0, 10_000, 2))[1]
    assert not (even % 2).any() and recall(rows[::2], queries, even // 2) >= 0.985
    certificate = index.verify()
    assert (certificate.ok, certificate.violations, certificate.nodes, certificate.targets) == (True, 0, 10_000, 10_000)
    assert index.verify(targets=10).targets == 40

    index.save(tmp_path / "cópia b")
    index.close()
    cluster.kill()
    with ShardedIndex.load(tmp_path / "cópia b", cluster.client) as copy:
        np.testing.assert_array_equal(copy.search(queries, 10), answers)
        cluster.add_workers(1)
        np.testing.assert_array_equal(copy.search(queries, 10), answers)
        wait_for(lambda: [len(keys) for keys in slots(cluster).values()] == [2, 2])
    wait_for(lambda: not any(slots(cluster).values()))
    with pytest.raises(ValueError, match="closed"):
        copy.search(queries, 10)


def slots(cluster):
    return {worker: [key for key in keys if "Slot" in key] for worker, keys in cluster.client.has_what().items()}


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_answers_follow_the_conventions_of_one_index(client, tmp_path, metric):
    rows = gaussian(300, 16)
    rows[[120, 250]], rows[[5, 290]] = rows[3], 0  # Ties across shards.
    queries = np.vstack([QUERIES[:20], rows[3], rows[5]])
    one = navindex.NavigableIndex(16, metric)
    one.add(rows)
    with ShardedIndex.create(rows, tmp_path, client, shards=3, metric=metric) as index:
        for q, k, allow in [
            (queries, 10, None),
            (queries, 305, None),
            (queries[0], 3, None),
            (queries[:0], 3, None),
            (queries, 4, {7, 299, 1000}),
            (queries, 4, range(0, 300, 2)),
            (queries, 4, []),
        ]:
            for how in ({"exact": True}, {"approximation": 1}):
                wanted = one.search(q, k, allow=allow, exact=True)
                for found, right in zip(index.search(q, k, allow=allow, **how), wanted, strict=True):
                    np.testing.assert_array_equal(found, right, strict=True)
        np.testing.assert_array_equal(
            index.search(queries[:20], 10, exact=True)[1], top_k(rows, queries[:20], 10, metric)[1]
        )
        assert recall(rows, QUERIES, index.search(QUERIES, 5)[1], metric) >= 0.985


@pytest.mark.parametrize(("metric", "radius"), [("l2", 22), ("ip", 4), ("cosine", 0.3)])
def test_range_search_gives_the_hits_of_a_scan_best_first(client, tmp_path, metric, radius):
    rows = gaussian(300, 16)
    rows[[120, 250]] = rows[3]  # Ties across shards.
    queries = np.vstack([QUERIES[:9], rows[3], 0 * rows[0] + (metric == "l2") * 50])  # The last has no hit.
    with ShardedIndex.create(rows, tmp_path, client, shards=3, metric=metric) as index:
        for exact, allow in [(True, None), (False, None), (False, np.arange(0, 300, 2))]:
            ids = np.arange(300) if allow is None else allow
            values, order = top_k(rows[ids], queries, len(ids), metric)
            inside = values < radius if metric == "l2" else values > radius
            assert inside[-2].any() and not inside[-1].any()
            lims, D, I = index.range_search(queries, radius, exact=exact, allow=allow)
            assert (lims.dtype, D.dtype, I.dtype) == (np.uint64, np.float32, np.int64)
            assert lims.tolist() == [0, *inside.sum(axis=1).cumsum()]
            np.testing.assert_array_equal(I, ids[order][inside])
            np.testing.assert_allclose(D, values[inside], rtol=1e-5, atol=1e-6)
        assert [part.tolist() for part in index.range_search(queries[:0], radius)] == [[0], [], []]
        assert [part.tolist() for part in index.range_search(queries[0], radius, allow=[])] == [[0, 0], [], []]
        with pytest.raises(ValueError, match="radius"):
            index.range_search(queries, np.nan)


def test_reconstruct_gathers_rows_from_all_shards_in_the_order_asked(client, tmp_path):
    rows = gaussian(90, 16)
    with ShardedIndex.create(rows, tmp_path, client, ids=np.arange(90) * 7, shards=3) as index:
        asked = np.array([89, 0, 45, 0])
        np.testing.assert_array_equal(index.reconstruct(asked * 7), rows[asked], strict=True)
        np.testing.assert_array_equal(index.reconstruct(14), rows[2], strict=True)
        assert index.reconstruct([]).shape == (0, 16)
        index.remove([14])
        with pytest.raises(ValueError, match="id 14 is not in the index"):
            index.reconstruct([7, 14])


@pytest.mark.parametrize("filled", [0, 600])
def test_calibration_reaches_every_shard_and_its_file_even_before_its_rows(client, tmp_path, filled):
    rows = gaussian(600, 16)
    with ShardedIndex.create(rows[:filled], tmp_path, client, shards=2) as index:
        for bad, message in [(QUERIES[:0], "at least one query"), (QUERIES[:, :3], "shape")]:
            with pytest.raises(ValueError, match=message):
                index.calibrate(bad)
        index.calibrate(QUERIES + 3)
        index.add(rows[filled:])
        assert index.verify().ok
    shards = [navindex.load(path) for path in tmp_path.glob("*.navindex")]
    assert [shard.ntotal for shard in shards] == [300, 300]
    for shard in shards:
        np.testing.assert_array_equal(shard._manager.snapshot.sample_queries.vectors, QUERIES + 3)
    with ShardedIndex.load(tmp_path, client) as reopened:
        assert_holds(reopened, rows, np.arange(600))


def test_a_row_outranks_its_near_copy_on_another_shard_though_float32_cannot_tell(client, tmp_path):
    rows = np.vstack([gaussian(50, 16), gaussian(50, 16) + 1e-5 * gaussian(50, 16, seed=2)])
    with ShardedIndex.create(rows, tmp_path, client, metric="cosine") as index:
        D, I = index.search(rows, 2)
    assert (D == 1).all()
    np.testing.assert_array_equal(I[:, 0], np.arange(100))


@pytest.mark.slow
def test_changes_are_in_the_folder_when_they_return(cluster, da, tmp_path):
    rows, live = gaussian(4000, 16), np.zeros(4000, bool)
    index = ShardedIndex.create(rows[:0], tmp_path, cluster.client, shards=2)
    assert index.search(QUERIES, 2)[1].max() == -1 and index.remove([0]) == 0 and index.verify().ok

    def check(changed, state):
        live[changed] = state
        with ShardedIndex.load(tmp_path, cluster.client) as reopened:
            assert_holds(reopened, rows[live], np.flatnonzero(live))
            np.testing.assert_array_equal(reopened.search(QUERIES, 5, beam=2), index.search(QUERIES, 5, beam=2))

    index.add(rows[0])
    check(0, True)
    index.add(da.from_array(rows[1:900], chunks=200))
    check(slice(900), True)
    assert index.remove([*range(10), 3, 899, 5000]) == 11
    check([*range(10), 899], False)
    index.add(rows[900:3500])  # Too many to wait outside the graphs.
    check(slice(900, 3500), True)
    assert np.ptp(index.shard_sizes) <= 1
    rows[3] = rows[3999]
    index.add(rows[[3, 3900]], ids=da.from_array(np.array([3, 3900]), chunks=1))
    index.add(rows[3901])
    check([3, 3900, 3901], True)
    assert index.verify().nodes == len(index)
    check([], True)
    assert index.remove(np.arange(100, 4000)) == live[100:].sum()
    check(slice(100, None), False)
    assert index.remove(range(100)) == 91 and len(index) == 0
    index.add(rows[3902:3910])
    live[:] = False
    check(slice(3902, 3910), True)


@pytest.mark.slow
def test_small_changes_leave_the_shard_file_alone_until_they_are_folded_in(inline, tmp_path):
    rows = gaussian(300, 16)
    with ShardedIndex.create(rows[:200], tmp_path, shards=1) as index:
        first = list(tmp_path.glob("*.navindex"))
        for row in rows[200 : 200 + shard_slot.MAX_JOURNALS]:
            index.add(row)
        assert list(tmp_path.glob("*.navindex")) == first and len(list(tmp_path.glob("*.npz"))) == 64
        index.add(rows[264:])
    assert sorted(path.suffix for path in tmp_path.iterdir()) == ["", ".json", ".navindex"]
    assert_holds(ShardedIndex.load(tmp_path), rows, np.arange(300))


def test_bad_input_changes_nothing(client, da, tmp_path):
    rows, new, ids = gaussian(90, 16), gaussian(6, 16, seed=3), np.arange(90) + (2**63 - 91)
    spoiled = new.copy()
    spoiled[5, 2] = np.nan
    index = ShardedIndex.create(rows, tmp_path, client, ids=ids, shards=3)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for x, new_ids, message in [
        (spoiled, range(6), "row 5 of x contains NaN"),
        (da.from_array(spoiled, chunks=(2, 16)), range(6), "block 2 of x: row 1 of x contains NaN"),
        (new[:, :3], None, "shape"),
        (da.from_array(new[:, :3]), None, "rows of 3 values; expected 16"),
        (da.from_array(new[0]), None, "shape"),
        (new, [ids[-1], 1, 2, 3, 4, 5], f"id {ids[-1]} is already in the index"),
        (new, [7, 1, 2, 3, 4, 7], "id 7 comes more than once"),
        (new, [7, 7, 2, 3, 4, 5], "id 7 comes more than once"),
        (new, [0, 1, 2, 3, 4, -5], "negative"),
        (new, [1, 2], "6 rows, but there are 2 ids"),
        (new, np.arange(6.0), "integers"),
        (new, "id", "are for files"),
        (new, None, "would not fit int64"),
        (np.full((1, 16), "a"), None, "real numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            index.add(x, new_ids)
    for arguments in ({"k": 0}, {"k": 1, "beam": 3, "exact": True}, {"k": 1, "recall": 2}):
        with pytest.raises(ValueError, match=r"must be|at most one"):
            index.search(rows, **arguments)
    with pytest.raises(ValueError, match="NaN"):
        index.search(spoiled, 1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert_holds(index, rows, ids)


@pytest.mark.parametrize(
    "option", [{"metric": "l1"}, {"alpha": 0.5}, {"shards": 0}, {"timeout": -1}, {"client": "a:1"}]
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        ShardedIndex.create(gaussian(5, 2), tmp_path / "index", **option)
    assert not os.listdir(tmp_path)


def test_the_settings_reach_the_shards(client, tmp_path):
    with ShardedIndex.create(gaussian(80, 4), tmp_path, client, alpha=1.2, recall=0.9, seed=7) as index:
        assert index.verify().alpha == 1.2
    facts = [navindex.load(path).info() for path in tmp_path.glob("*.navindex")]
    assert [(f["alpha"], f["recall"], f["seed"], f["certified"]) for f in facts] == [(1.2, 0.9, 7, True)] * 2


def test_one_shard_that_is_not_navigable_fails_the_certificate():
    line = np.arange(3.0)[:, None]
    whole, cut = navindex.Graph([0, 1, 3, 4], [1, 0, 2, 1]), navindex.Graph([0, 1, 2, 3], [1, 0, 1])
    merged = merge_certificates([navindex.verify(line, whole), navindex.verify(line, cut)])
    assert (merged.ok, merged.violations, merged.examples, merged.edges) == (False, 1, ((1, 2),), 7)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=6), st.integers(0, 80))
def test_new_rows_are_shared_out_as_if_each_went_to_the_smallest_shard(sizes, count):
    wanted = list(sizes)
    for _ in range(count):
        wanted[wanted.index(min(wanted))] += 1
    spans = even_spans(sizes, count)
    assert [row for span in spans for row in range(*span)] == list(range(count))
    assert [size + stop - start for size, (start, stop) in zip(sizes, spans, strict=True)] == wanted


@pytest.mark.slow
def test_the_manual_runs_on_a_cluster_of_its_own(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "recipes" / "large.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert any("assert" in example for example in examples)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples), names := {})
    assert names["index"]._placement.client.status == "closed"


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.slow
def test_reachable_shards_keep_their_choices_and_their_graphs_in_the_folder(cluster, tmp_path, background):
    rows = gaussian(5000, 16)
    options = {"shards": 2, "certify": "reachable", "background": background}
    with ShardedIndex.create(rows[:4990], tmp_path, cluster.client, **options) as index:
        index.add(rows[4990:])
        assert_holds(index, rows, np.arange(5000))
        assert index.wait() and index.guarantee == "reachable"
        manifest = (tmp_path / "manifest.json").read_bytes()
    saved = [navindex.load(file).info() for file in tmp_path.glob("*.navindex")]
    assert [(facts["guarantee"], facts["background"]) for facts in saved] == [("reachable", background)] * 2
    assert len(list(tmp_path.glob("*.npz"))) == (0 if background else 2)
    with ShardedIndex.load(tmp_path, cluster.client) as index:
        assert index.wait() and (tmp_path / "manifest.json").read_bytes() == manifest
        certificate = index.verify()
        assert certificate.ok and certificate.guarantee == "reachable"
        with pytest.raises(ValueError, match="needs all pairs"):
            index.search(QUERIES, 1, approximation=2)
    with pytest.raises(ValueError, match="certify must be True or 'reachable'"):
        ShardedIndex.create(rows, tmp_path / "other", cluster.client, certify=False)


@pytest.mark.parametrize(("precision", "background"), [(8, False), (16, True)])
def test_rounded_shards_come_back_with_the_same_rows(client, tmp_path, precision, background):
    rows, ids = np.vstack([gaussian(300, 16), gaussian(20, 16, seed=2) + 5]), np.arange(320)
    options = {"shards": 2, "precision": precision, "background": background}
    with ShardedIndex.create(rows[:300], tmp_path, client, **options) as index:
        index.add(rows[300:])
        stored = index.reconstruct(ids)
    assert 0.5 < np.abs(stored - rows).max() * 2**precision < 10
    assert len(list(tmp_path.glob("*.npz"))) == (0 if background else 2)
    with ShardedIndex.load(tmp_path, client) as index:
        assert index.precision == precision
        np.testing.assert_array_equal(index.reconstruct(ids), stored)
        assert_holds(index, stored, ids)


@pytest.mark.slow
def test_a_workers_warning_that_rounding_costs_recall_reaches_the_caller(cluster, tmp_path):
    rows = np.tile(gaussian(50, 16), (100, 1)) + 0.001 * gaussian(5000, 16, seed=2)
    with pytest.warns(UserWarning, match="precision=8 seems to cost"):
        ShardedIndex.create(rows, tmp_path, cluster.client, shards=1, precision=8).close()


def test_wait_saves_the_graphs_that_the_background_built_and_only_once(inline, tmp_path):
    with ShardedIndex.create(gaussian(2100, 4), tmp_path, shards=1, certify="reachable", background=True) as index:
        assert index.wait()
        manifest = (tmp_path / "manifest.json").read_bytes()
        assert index.wait() and (tmp_path / "manifest.json").read_bytes() == manifest
    assert [navindex.load(file).info()["nodes"] for file in tmp_path.glob("*.navindex")] == [2100]


def test_an_upsert_replaces_rows_in_any_shard_as_one_change(client, tmp_path):
    rows, new = gaussian(90, 16), gaussian(3, 16, seed=2)
    with ShardedIndex.create(rows, tmp_path, client, shards=3) as index:
        with pytest.raises(ValueError, match="more than once"):
            index.upsert(new, [1, 89, 1])
        assert_holds(index, rows, np.arange(90))
        index.upsert(new[:1], [89])  # The new row goes to the first shard, and the last only loses one.
        index.upsert(new[1:], [0, 500])
        assert [each in index for each in (89, 500, 90, "0")] == [True, True, False, False]
    with ShardedIndex.load(tmp_path, client) as index:
        assert_holds(index, np.vstack([rows[1:89], new]), np.array([*range(1, 90), 0, 500]))
        assert index.guarantee == "navigable"
