"""Data that has broken other indexes, and input that must be refused."""

from functools import cache
from itertools import product

import numpy as np
import pytest

import navindex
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
    saved,
)
from navindex.checks import MAX_DIMENSION, MAX_K, MAX_NORM, MAX_ROWS
from navindex.search import costs
from oracle import gaussian

pytestmark = [pytest.mark.usefixtures("slow_scans"), pytest.mark.full_calibration]


def one_huge_value(n, seed):
    rows = gaussian(n, 16, seed)
    rows[7, 3] = 1e9
    return rows


HARD_DATA = {
    "far rows": lambda n, seed: np.vstack([gaussian(n, 16, seed), gaussian(5, 16, seed + 9) + 250]),
    "two clouds": lambda n, seed: np.vstack([gaussian(n, 16, seed), gaussian(n, 16, seed + 9) + 250]),
    "one huge value": one_huge_value,
    "one wide column": lambda n, seed: gaussian(n, 16, seed) * np.float32([1e4] + [1] * 15),
    "offset": lambda n, seed: gaussian(n, 32, seed) + 1e4,
    "tiny": lambda n, seed: gaussian(n, 32, seed) * 1e-12,
    "huge": lambda n, seed: gaussian(n, 32, seed) * 1e12,
    "all equal": lambda n, seed: np.full((n, 8), 3 + seed, np.float32),
    "all zero": lambda n, seed: np.full((n, 8), seed, np.float32),
    "one row": lambda n, seed: gaussian(1, 8, seed),
    "two rows": lambda n, seed: gaussian(2, 8, seed),
    "d 1": lambda n, seed: gaussian(n, 1, seed),
    "d 13": lambda n, seed: gaussian(n, 13, seed),
    "d 4096": lambda n, seed: gaussian(300 if seed == 0 else 60, 4096, seed),
    "grid": lambda n, seed: np.rint(gaussian(n, 3, seed) * 3),
}


def plan_for(name, metric, rows):
    """The sets of over 100 different rows that are scanned even where scans count as costly; None for the others."""
    is_scanned = (
        name == "d 4096"  # A walk would have to score nearly all of the few rows.
        or (name, metric) == ("d 1", "cosine")  # There are two directions.
        # The graph is a path, which the calibration cuts where it holds rows out. So it asks for a very wide beam.
        or (name, metric) == ("d 1", "l2")
        or (name, metric, len(rows)) == ("one wide column", "l2", 2000)
        or (name, metric) == ("one huge value", "ip")  # All other rows are lifted to one point, so walks are given up.
    )
    return "scan" if is_scanned else None


@pytest.mark.parametrize("name", cases(HARD_DATA, ["one huge value", "all equal", "one row", "two rows", "grid"]))
def test_hard_data_is_right_and_survives_a_file(name):
    rows, queries = HARD_DATA[name](2000, 0), HARD_DATA[name](200, 1)
    index = built(rows)
    assert_right(index, rows, queries, plan_for(name, "l2", rows))
    k = min(10, len(rows))
    np.testing.assert_array_equal(index.search(queries, k, exact=True)[1], oracle.top_k(rows, queries, k)[1])
    assert_same(reloaded(index).search(queries, 10), index.search(queries, 10))


@pytest.mark.parametrize(
    ("name", "metric"),
    cases(
        product(["far rows", "one huge value", "tiny", "huge", "all equal", "all zero", "d 1"], ["ip", "cosine"]),
        [("tiny", "cosine"), ("huge", "ip"), ("all zero", "ip"), ("all zero", "cosine")],
    ),
)
def test_hard_data_is_right_under_similarities(name, metric):
    rows, queries = HARD_DATA[name](1000, 0), HARD_DATA[name](200, 1)
    assert_right(reloaded(built(rows, metric)), rows, queries, plan_for(name, metric, rows))


@pytest.mark.filterwarnings("ignore:rounding to precision")
@pytest.mark.parametrize(
    ("name", "metric", "precision"),
    cases(
        [(name, *how) for name in HARD_DATA for how in [("l2", 16), ("l2", 8), ("cosine", 8), ("ip", 16)]],
        [("offset", "l2", 16), ("two clouds", "l2", 8), ("d 13", "cosine", 8), ("one huge value", "ip", 16)],
    ),
)
def test_hard_data_is_right_about_its_rounded_rows(name, metric, precision, monkeypatch):
    rows, queries = HARD_DATA[name](400, 0), HARD_DATA[name](100, 1)
    plan = plan_for(name, metric, rows)
    if (name, metric) == ("one wide column", "cosine"):  # The next test walks it.
        monkeypatch.setattr(costs, "PAIR_CYCLES", 0)
        plan = "scan"
    index = reloaded(built(rows, metric, precision=precision))
    # Under inner product the far rows are the best hits of half of the queries, and some of those count as remote.
    most_scanned = 0.25 if (name, metric) == ("far rows", "ip") else 0.1
    assert_right(index, index.reconstruct(index.ids), queries, plan, most_scanned)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rounding to precision")
@pytest.mark.xfail(strict=True, reason="calibration counts misses on float32 cosines, which all tie here")
def test_a_walk_keeps_its_recall_where_cosines_differ_by_less_than_float32_holds():
    index = built(HARD_DATA["one wide column"](400, 0), "cosine", precision=8)
    assert_right(index, index.reconstruct(index.ids), HARD_DATA["one wide column"](100, 1))


@pytest.mark.parametrize("copies", cases([300, 5000], [300]))
def test_many_copies_share_one_node(copies):
    rows = np.vstack([np.repeat(gaussian(1, 16, 5), copies, axis=0), gaussian(500, 16)])
    index = built(rows)
    values, found = index.search(rows[0], 100)
    assert not values.any()
    assert found[0].tolist() == list(range(100))
    assert index.info()["nodes"] == 501
    assert index.count_distances(rows[0], 100) <= built(gaussian(len(rows), 16)).count_distances(rows[0], 100)
    assert_right(index, rows, gaussian(200, 16, 1))


def test_the_identity_matrix_gets_the_complete_graph():
    rows = np.eye(300, dtype=np.float32)
    index = built(rows)
    assert_right(index, rows, gaussian(100, 300), "scan")
    assert (index.graph.degrees == 299).all()


def test_zero_vectors_have_cosine_zero():
    rows = np.abs(gaussian(1000, 8))
    rows[[3, 500]] = 0
    index = built(rows, "cosine")
    for how in {}, {"exact": True}, {"beam": 4}, {"approximation": 1.5}:
        values, found = index.search(np.zeros(8), 5, **how)
        assert not values.any()
        assert len(set(found[0]) - {-1}) == 5
        values, found = index.search(-np.ones(8), 3, **how)
        assert found[0, :2].tolist() == [3, 500]
        assert values[0, 0] == values[0, 1] == 0 > values[0, 2]
    assert_right(index, rows, np.abs(gaussian(200, 8, 1)))


@pytest.mark.parametrize("count", cases([600, 3000], [600]))
def test_inner_product_with_spread_norms(count):
    rows = gaussian(count, 24) * np.geomspace(1, 100, count, dtype=np.float32)[:, None]
    assert_right(built(rows, "ip"), rows, gaussian(300, 24, 1))


@cache
def small_index(metric, precision):
    return built(gaussian(300, 8), metric, precision=precision)


@pytest.mark.parametrize("metric", cases(METRICS, ["cosine"]))
@pytest.mark.parametrize(
    ("dtype", "precision"), [(np.float32, 32), (np.float64, 32), (np.float32, 16), (np.float64, 8)]
)
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-np.inf, "inf"), (3e19, "overflow")])
def test_a_bad_value_is_named_and_changes_nothing(value, cause, dtype, precision, metric):
    index, bad = small_index(metric, precision), gaussian(200, 8, 1).astype(dtype) + 100
    bad[70, 2], before = value, saved(index)
    calls = [
        lambda: index.add(bad),
        lambda: index.add(bad, np.arange(1000, 1200)),
        lambda: index.calibrate(bad),
        lambda: index.range_search(bad, 1.0),
        lambda: index.count_distances(bad, 3),
        lambda: index.search(bad, 3),
        lambda: index.search(bad, 3, exact=True),
        lambda: index.search(bad, 3, approximation=1),
        lambda: index.search(bad, 3, allow=[]),
        lambda: navindex.NavigableIndex(8).search(bad, 3),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"row 70 .*{cause}"):
            call()
    with pytest.raises(ValueError, match=f"row 0 .*{cause}"):
        index.search(bad[70], 3)
    assert saved(index) == before


@pytest.mark.parametrize("precision", [32, 16, 8])
def test_the_longest_rows_that_are_accepted_can_be_loaded_again(precision):
    rows = gaussian(300, 64).astype(np.float64)
    rows = (rows * MAX_NORM / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    rows = rows[np.linalg.norm(rows.astype(np.float64), axis=1) < MAX_NORM]
    index = reloaded(built(rows, precision=precision))
    np.testing.assert_allclose(index.reconstruct(index.ids), rows, atol=0 if precision == 32 else MAX_NORM / 100)
    assert_right(index, index.reconstruct(index.ids), -rows.astype(np.float64))


@pytest.mark.parametrize(("precision", "shift"), cases([(32, 0), (32, 2), (16, 2), (8, 0)], [(32, 2)]))
def test_rows_of_nearly_the_greatest_length_are_right_under_inner_product(precision, shift):
    rows = gaussian(700, 16).astype(np.float64) + shift * np.where(np.arange(700) % 4, 1, -1)[:, None]
    rows = (rows * 8e18 / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    index = built(rows[100:600], "ip", precision=precision)
    assert_right(index, index.reconstruct(index.ids), rows[:100])
    index.add(rows[600:])
    index.build()
    assert_right(reloaded(index), index.reconstruct(index.ids), rows[:100])


def read_only(rows, _):
    return np.frombuffer(rows.tobytes(), np.float32).reshape(rows.shape)


def mapped(rows, folder):
    np.save(folder / "rows.npy", rows)
    return np.load(folder / "rows.npy", mmap_mode="r")


FORMS = {
    "float32": lambda rows, _: rows.copy(),
    "float64": lambda rows, _: rows.astype(np.float64),
    "float16": lambda rows, _: rows.astype(np.float16),
    "big-endian": lambda rows, _: rows.astype(">f4"),
    "int8": lambda rows, _: rows.astype(np.int8),
    "int64": lambda rows, _: rows.astype(np.int64),
    "lists": lambda rows, _: rows.tolist(),
    "fortran": lambda rows, _: np.asfortranarray(rows),
    "strided": lambda rows, _: np.repeat(rows, 2, axis=1)[:, ::2],
    "unaligned": lambda rows, _: np.frombuffer(bytearray(b"x" + rows.tobytes()), "f4", offset=1).reshape(rows.shape),
    "read-only": read_only,
    "mapped": mapped,
}


@cache
def index_of_whole_numbers(metric):
    return built(np.rint(gaussian(120, 6) * 20), metric)


@pytest.mark.parametrize("metric", cases(["l2", "cosine"], ["cosine"]))
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_reads_as_float32(form, metric, tmp_path):
    rows = np.rint(gaussian(120, 6) * 20)
    given, expected = FORMS[form](rows, tmp_path), index_of_whole_numbers(metric)
    index = built(given, metric)
    for how in ({}, {"exact": True}):
        assert_same(index.search(given, 5, **how), expected.search(rows, 5, **how))
        assert_same(index.search(given[4], 5, **how), expected.search(rows[4:5], 5, **how))
    np.testing.assert_array_equal(given, rows)
    if isinstance(given, np.ndarray) and given.flags.writeable:
        given[:] = 0
    index.reconstruct(index.ids)[:] = 0
    index.ids[:] = 0
    np.testing.assert_allclose(index.reconstruct(np.arange(120)), rows, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (np.zeros((2, 5), np.float32), ValueError, r"\(2, 5\); expected shape \(n, 4\)"),
        (np.zeros((2, 4, 1), np.float32), ValueError, r"\(2, 4, 1\); expected"),
        ([[1, 2, 3, 4], [1, 2]], ValueError, r"differ in length; expected shape \(n, 4\)"),
        ([list("1234")], TypeError, "real numbers, got strings"),
        (np.zeros((1, 4), complex), TypeError, "real numbers, got complex"),
        (None, TypeError, "real numbers"),
        (np.broadcast_to(np.float32(0), (MAX_ROWS + 1, 4)), ValueError, f"{MAX_ROWS:,} rows"),
    ],
)
def test_malformed_arrays_are_refused(values, error, message):
    index = filled(gaussian(3, 4))
    for call in (index.add, lambda q: index.search(q, 1), lambda q: index.range_search(q, 1), index.calibrate):
        if values is not None or call != index.calibrate:  # For `calibrate`, None means no queries.
            with pytest.raises(error, match=message):
                call(values)
    assert index.ntotal == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"d": 0}, "d must be from 1 to 65,536, got 0"),
        ({"d": MAX_DIMENSION + 1}, "65,536, got 65537"),
        ({"alpha": 0.5}, "at least 1, got 0.5"),
        ({"alpha": 10**400}, "alpha must be finite"),
        ({"metric": "l1"}, "'cosine', got 'l1'"),
        ({"method": "best"}, "'hybrid'.*got 'best'"),
        ({"recall": 99}, "at most 1, got 99"),
        ({"precision": 4}, "precision must be 32, 16 or 8, got 4"),
        ({"threads": 0}, "threads must be from 1"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        navindex.NavigableIndex(**{"d": 4} | options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be from 1 .*got 0"),
        ({"k": MAX_K + 1}, ValueError, f"{MAX_K:,}, got"),
        ({"k": 2.0}, TypeError, "integer, got 2.0"),
        ({"beam": 0}, ValueError, "beam must be from 1"),
        ({"approximation": 0.9}, ValueError, "at least 1, got 0.9"),
        ({"beam": 4, "exact": True}, ValueError, "at most one"),
        ({"exclude": [True, False]}, TypeError, "booleans"),
        ({"allow": [0.5]}, TypeError, "integers"),
    ],
)
def test_bad_search_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        filled(gaussian(3, 4)).search(np.zeros(4), **{"k": 1} | options)


def test_the_largest_dimension_does_not_overflow_the_codes():
    rows = np.sign(gaussian(12, MAX_DIMENSION))
    rows[:2] = [[1], [-1]]
    index = built(rows)
    assert_right(index, rows, rows)
    assert_true_values(rows, rows, *index.search(rows, 12, exact=True))


@pytest.mark.parametrize("metric", METRICS)
def test_an_empty_index_pads(metric):
    index = reloaded(built(np.empty((0, 4)), metric))
    index.calibrate(np.ones(4))
    for how in ({}, {"exact": True}, {"beam": 3}, {"approximation": 1}, {"allow": [0]}):
        values, found = index.search(np.ones((2, 4)), 3, **how)
        assert found.tolist() == [[-1] * 3] * 2
        assert (values == (FLOAT32_MAX if metric == "l2" else -FLOAT32_MAX)).all()
    assert index.range_search(np.ones(4), 1)[0].tolist() == [0, 0]
    assert index.verify().ok
    assert (len(index.graph), index.remove([0]), index.ntotal) == (0, 0, 0)


@pytest.mark.parametrize("tiny", cases([6e-17, -1e-30, 1e-45], [6e-17]))
def test_a_row_that_differs_from_whole_numbers_by_less_than_centring_keeps_is_found(tiny):
    rows = np.random.default_rng(0).integers(0, 200, (3001, 16)).astype(np.float32)
    rows[5, 0] = 0
    rows[3000] = rows[5]
    rows[3000, 0] = tiny
    index = built(rows[:3000])
    index.add(rows[3000])
    for _ in range(2):
        for how in ({}, {"beam": 1}, {"exact": True}):
            assert index.search(rows[[5, 3000]], 1, **how)[1].tolist() == [[5], [3000]]
        index.build()
