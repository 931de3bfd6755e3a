"""Rows that are stored at 16 and 8 bits."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import safetensors.numpy

import navindex
import oracle
from awkward_rows import SHAPES
from indexes import METRICS, assert_same, assert_true_values, built, cases, filled, reloaded, saved
from navindex.kernels.compiler import jit
from navindex.storage import planes
from oracle import gaussian

ROUNDED = pytest.mark.parametrize("precision", [16, 8])
IGNORE_THE_WARNING = pytest.mark.filterwarnings("ignore:rounding to precision")


def added_in(batch, rows, index):
    for start in range(0, len(rows), batch):
        index.add(rows[start : start + batch])
    return index.reconstruct(index.ids[-len(rows) :])


@ROUNDED
@pytest.mark.parametrize("batch", cases([1, 10, 300], [10, 300]))
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e4, 0), (1e-4, 0), (1, 60), (1, -8), (1e-3, 0.1)])
def test_later_rows_are_rounded_as_finely_wherever_they_lie(scale, shift, batch, precision):
    index = filled(gaussian(1500, 48) + 3, precision=precision)
    later = gaussian(300, 48, 1) * np.float32(scale) + np.float32(shift)
    errors = (added_in(batch, later, index) - later) / scale
    # A row's largest value is about 2.5, which makes a step 5 / 2 ** precision, and its usual error 0.29 of that.
    assert np.sqrt(np.mean(np.square(errors[batch < 300 and 100 :]))) < 2.5 / 2**precision
    assert np.median(np.abs(errors)) < 2 / 2**precision


@ROUNDED
@pytest.mark.parametrize("far", [5, 1500])
def test_far_rows_of_the_same_batch_spoil_none(far, precision):
    rows = np.vstack([gaussian(1500, 48), gaussian(far, 48, 1) + 60])
    errors = filled(rows, precision=precision).reconstruct(range(len(rows))) - rows
    assert np.abs(errors).max() < 6 / 2**precision


@ROUNDED
@pytest.mark.parametrize("metric", cases(METRICS, ["l2"]))
@pytest.mark.parametrize("batch", [1, 200])
def test_small_whole_numbers_lose_nothing(metric, batch, precision):
    random = np.random.default_rng(0)
    index = navindex.NavigableIndex(21, metric, precision=precision)
    ranges = [(0, 255), (-128, 127), (0, 1), (1000, 1255), (0, 0)] + [(-32_768, 32_767), (0, 65_535)] * (precision > 8)
    for low, high in ranges:
        rows = random.integers(low, high + 1, (70, 21))
        rows[::2, :2] = low, high
        np.testing.assert_allclose(added_in(batch, rows, index), rows, rtol=3e-7 if metric == "cosine" else 0)
        index.add(gaussian(70, 21) + 0.5 * high)


@ROUNDED
def test_bytes_are_scored_on_their_codes_alone(precision):
    index = filled(np.random.default_rng(0).integers(0, 256, (500, 21), np.uint8), precision=precision)
    assert not safetensors.numpy.load(saved(index))["codes.stats"][:, 3].any()


@ROUNDED
@pytest.mark.parametrize("metric", cases(METRICS, ["cosine"]))
def test_a_stored_row_never_changes(metric, precision, tmp_path):
    index = filled(gaussian(1, 37), metric, precision=precision)
    index.add(gaussian(300, 37, 1) - 20)
    index.add(gaussian(300, 37, 2) + 20)
    kept = np.arange(301, 601)
    stored = index.reconstruct(kept)
    index.upsert(gaussian(100, 37, 3) * 1e3, range(100))
    index.remove(range(100, 301))
    index.build()
    index.save(tmp_path / "index")
    for copy in index, pickle.loads(pickle.dumps(index)), navindex.load(tmp_path / "index", mmap=True):
        copy.add(gaussian(500, 37, 4))
        assert copy.precision == copy.info()["precision"] == precision
        np.testing.assert_array_equal(copy.reconstruct(kept), stored)
        assert copy.verify().ok


def test_a_copy_rounds_later_rows_as_its_original_does():
    index = filled(gaussian(1, 8) + 9, precision=8)
    for turn in range(40):
        copy = reloaded(index)
        rows = gaussian(1 + turn % 4 * 25, 8, turn) + turn % 5 * 9
        np.testing.assert_array_equal(added_in(30, rows, copy), added_in(30, rows, index))


def test_a_centre_goes_with_the_last_of_its_rows():
    index = filled(gaussian(100, 8), precision=8)
    index.add(lone := gaussian(1, 8, 1) + 100)
    assert lone.tobytes() in saved(index)
    index.remove([100])
    index.build()
    assert lone.tobytes() not in saved(index)


@ROUNDED
def test_the_file_decodes_as_documented(precision):
    rows = np.vstack([gaussian(100, 21), gaussian(100, 21, 1) + 50, np.rint(gaussian(10, 21) * 30)])
    index = filled(rows, precision=precision)
    arrays = safetensors.numpy.load(saved(index))
    shift, step, scale, centre, _ = arrays["rounded.factors"].T[:, :, None]
    levels = arrays["rounded.high"][:, :21].astype(np.float32)
    if precision == 16:
        levels += arrays["rounded.low"].view(np.int8) / np.float32(256)
    stored = ((levels + shift) * step + arrays["rounded.centres"][centre[:, 0].astype(int)]) * scale
    np.testing.assert_array_equal(stored, index.reconstruct(index.ids))


@IGNORE_THE_WARNING
@ROUNDED
@pytest.mark.parametrize("metric", cases(METRICS, ["cosine"]))
def test_numpy_stores_and_answers_as_the_kernels_do(metric, precision, monkeypatch):
    def answers():
        for shape in SHAPES.values():
            rows = shape(gaussian(90, 37)).astype(np.float32)
            index = filled(rows[:80], metric, precision=precision)
            index.add(rows[80:])
            yield index.reconstruct(index.ids)
            yield from index.search(rows[::9], 5, exact=True)
            yield from index.search(rows[3], 5, exact=True)

    compiled = list(answers())
    monkeypatch.setattr(jit._StandIns, "have_ended", False)
    monkeypatch.setattr(jit.supply, "are_compiled", lambda orders: False)
    monkeypatch.setattr(jit, "MAX_STAND_IN_SECONDS", np.inf)
    monkeypatch.setattr(planes.decode_rows, "entry", planes.decode_rows.stand_in)
    assert_same(list(answers()), compiled)


@IGNORE_THE_WARNING
@ROUNDED
@pytest.mark.parametrize("metric", cases(METRICS, ["l2", "ip"]))
@pytest.mark.parametrize("shape", ["wide column", "two far clouds"])
def test_scans_that_fall_back_from_the_codes_are_exact(shape, metric, precision):
    rows = SHAPES[shape](gaussian(3020, 70)).astype(np.float32)
    index = filled(rows[:3000], metric, precision=precision)
    stored = index.reconstruct(index.ids)
    for queries in rows[3000:], rows[3000:3001]:
        values, found = index.search(queries, 10, exact=True)
        assert_true_values(stored, queries, values, found, metric)
        np.testing.assert_allclose(values, oracle.top_k(stored, queries, 10, metric)[0], rtol=1e-6)


@pytest.mark.parametrize("precision", cases([16, 8], [8]))
def test_no_float_rows_are_kept_or_held_on_the_way(precision):
    rows = np.random.default_rng(0).standard_normal((4000, 128), np.float32).astype(np.float16)
    index = navindex.NavigableIndex(128, precision=precision, certify=False)
    for part in np.array_split(rows[:1100], 4):
        index.add(part)
    index.build()
    whole = built(rows[:1100], certify=False)
    spared = 1100 * (128 * (5 - precision // 8) - 30)
    assert index.nbytes < whole.nbytes - spared
    assert len(saved(index)) < len(saved(whole)) - spared
    batch = np.tile(rows, (15, 1))
    tracemalloc.start()
    try:
        index.add(batch)
        assert tracemalloc.get_traced_memory()[1] < batch.nbytes  # Half of a float32 copy.
    finally:
        tracemalloc.stop()


def tight_clusters(spread, count, seed):
    return np.resize(gaussian(50, 24), (count, 24)) + np.float32(spread) * gaussian(count, 24, seed)


@pytest.mark.parametrize(
    ("spread", "precision", "is_costly", "background"),
    cases(
        [(*case, flag) for case in [(1, 8, False), (0.02, 8, True), (0.02, 16, False)] for flag in (False, True)],
        [(0.02, 8, True, True)],
    ),
)
def test_a_build_warns_where_rounding_costs_recall(spread, precision, is_costly, background):
    rows, queries = tight_clusters(spread, 2500, 1), tight_clusters(spread, 200, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        index = filled(rows, precision=precision, background=background)
        index.wait() if background else index.build()
    loss = 1 - oracle.recall(rows, queries, index.search(queries, 10, exact=True)[1])
    assert loss > 0.08 if is_costly else loss < 0.03
    assert ["new index with precision=16" in str(warning.message) for warning in caught] == [True] * is_costly
    assert background or all(warning.filename == __file__ for warning in caught)


def rounding_warnings(*calls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in calls:
            call()
    assert all("new index with precision=16" in str(one.message) and one.filename == __file__ for one in caught)
    return len(caught)


@pytest.mark.parametrize(("spread", "precision", "is_costly"), [(1, 8, False), (0.001, 8, True), (0.02, 16, False)])
def test_an_index_that_is_too_small_for_a_graph_warns_once(spread, precision, is_costly):
    rows, queries = tight_clusters(spread, 2000, 1), tight_clusters(spread, 200, 2)
    index = filled(rows, precision=precision)
    assert rounding_warnings(lambda: index.search(queries, 10), lambda: index.search(queries, 3)) == is_costly
    assert index.info()["unbuilt_rows"] == 2000
    loss = 1 - oracle.recall(rows, queries, index.search(queries, 10)[1])
    assert loss > 0.08 if is_costly else loss < 0.03


SCANS = {
    "exact": lambda index, query: index.search(query, 10, exact=True),
    "filtered": lambda index, query: index.search(query, 10, exact=True, allow=range(50)),
    "by radius": lambda index, query: index.range_search(query, 0.1, exact=True),
}


@pytest.mark.parametrize("how", SCANS)
def test_an_index_that_is_only_scanned_warns_at_any_size_and_of_later_rows(how):
    rows = tight_clusters(0.001, 3000, 1)
    index = reloaded(filled(rows, precision=8))
    assert rounding_warnings(lambda: SCANS[how](index, rows[0])) == 1
    index = filled(gaussian(300, 24, 3), precision=8)
    assert rounding_warnings(lambda: SCANS[how](index, rows[0])) == 0
    index.add(rows[:1000])
    assert rounding_warnings(lambda: SCANS[how](index, rows[0])) == 1
    index.add(rows[1000])
    assert rounding_warnings(lambda: SCANS[how](index, rows[0])) == 0


@pytest.mark.parametrize(
    ("narrow", "width", "is_costly"), cases([(2, 0.005, True), (2, 0.5, False), (24, 0, False)], [(2, 0.005, True)])
)
def test_under_inner_product_the_warning_allows_for_queries_wide_where_rows_are_narrow(narrow, width, is_costly):
    widths = np.where(np.arange(48) < narrow, width, 1)
    turn = np.linalg.qr(gaussian(48, 48, 2))[0]
    rows = (gaussian(3000, 48) * widths @ turn).astype(np.float32)
    queries = gaussian(200, 48, 1) / np.where(widths, widths, np.inf) @ turn
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        index = built(rows, "ip", precision=8, certify=False)
    loss = 1 - oracle.recall(rows, queries, index.search(queries, 10, exact=True)[1], "ip")
    assert loss > 0.08 if is_costly else loss < 0.03
    assert len(caught) == is_costly
