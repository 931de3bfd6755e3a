"""Single calls: input, errors, selectors, module functions and the graph."""

import pickle

import faiss as real
import numpy as np
import pytest

from navindex_adapters import faiss as ours
from oracle import gaussian, recall, top_k

ROWS = gaussian(200, 8)
QUERIES = gaussian(6, 8, seed=1)


def filled(faiss, name="IndexFlatL2"):
    index = getattr(faiss, name)(8)
    index.add(ROWS)
    return index


def assert_same_hits(found, expected):
    np.testing.assert_array_equal(found[1], expected[1], strict=True)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5, atol=1e-5, strict=True)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("name", ["IndexFlatL2", "IndexFlatIP"])
@pytest.mark.parametrize(
    "form",
    [*(lambda x, t=t: x.astype(t) for t in ("f8", "f2", "O", ">f4")), np.asfortranarray, read_only, lambda x: x[::-2]],
)
def test_every_array_that_faiss_converts_gives_its_answer(name, form):
    answers = []
    for faiss in (ours, real):
        index = getattr(faiss, name)(8)
        index.add(form(ROWS))
        answers.append(index.search(form(QUERIES), 5))
    assert_same_hits(*answers)


def test_lists_and_numpy_integers_are_taken_too():
    index = ours.IndexFlatL2(np.int64(8))
    index.add(ROWS.tolist())
    assert_same_hits(index.search(QUERIES.tolist(), np.int32(3)), filled(real).search(QUERIES, 3))
    np.testing.assert_array_equal(index.reconstruct(np.int64(7)), ROWS[7])
    assert index.remove_ids([3, 4]) == 2


@pytest.mark.parametrize(
    "call",
    [
        "index.search(QUERIES[0], 1)",
        "index.search(QUERIES[None], 1)",
        "index.search(QUERIES[:, :7], 1)",
        "index.search(QUERIES, -1)",
        "index.search(QUERIES, 2.0)",
        "index.search(QUERIES, True)",
        "index.search(QUERIES, 1, faiss.SearchParameters())",
        "index.search(QUERIES, 1, params={})",
        "index.search(QUERIES, 1, D=np.empty((6, 2), 'f4'))",
        "index.search(QUERIES, 1, I=np.empty((6, 1), 'i4'))",
        "index.search(QUERIES, 2, D=np.empty((6, 2), 'f4', order='F'))",
        "index.assign(QUERIES, 0)",
        "index.range_search(QUERIES, radius=1.0)",
        "index.add(np.array([['a'] * 8]))",
        "index.add(ROWS, faiss.Float16)",
        "index.reconstruct(1.0)",
        "index.reconstruct(1, np.empty(7, 'f4'))",
        "index.reconstruct_n(201)",
        "index.reconstruct_n(199, 2)",
        "index.reconstruct_batch([[1]])",
        "index.remove_ids(np.int64(1))",
        "index.permute_entries(np.arange(3))",
        "index.sa_decode(np.zeros((1, 32), 'i4'))",
        "index.merge_from(None)",
        "index.merge_from(faiss.index_factory(8, 'IDMap,Flat'))",
        "setattr(index, 'nprobe', 4)",
        "len(index)",
        "faiss.IndexFlatL2(8.0)",
        "faiss.IndexIDMap(index)",
        "faiss.index_factory(8, 'IDMap,Flat').id_map.at(0)",
        "faiss.index_factory(8, 'flat')",
        "faiss.index_factory(8, 'IDMap, Flat')",
        "faiss.SearchParameters(faiss.IDSelectorAll())",
        "faiss.SearchParameters(nprobe=1)",
        "faiss.SearchParameters(sel=[1])",
        "faiss.IDSelectorBitmap([1])",
        "faiss.IDSelectorBatch(2, faiss.swig_ptr(np.ones(2, 'f4')))",
        "faiss.swig_ptr([1.0])",
        "faiss.swig_ptr(ROWS.T)",
        "faiss.rev_swig_ptr(ROWS, 1)",
        "faiss.copy_array_to_vector(ROWS[0], index.codes)",
        "faiss.FileIOReader('')",
        "faiss.extract_index_ivf(index)",
        "faiss.FileIOWriter('')",
        "index.compute_residual(ROWS[0], ROWS[1], 0)",
        "faiss.normalize_L2(np.ones((2, 2)))",
        "faiss.normalize_L2(np.ones((2, 2), 'f4', order='F'))",
        "faiss.normalize_L2(np.ones(2, 'f4'))",
        "faiss.normalize_L2([[1.0]])",
        "faiss.knn(QUERIES[:, :2], ROWS, 1)",
    ],
)
def test_a_bad_call_raises_the_type_that_faiss_raises_and_changes_nothing(call):
    with pytest.raises(Exception) as expected:
        eval(call, globals(), {"faiss": real, "index": filled(real)})
    index = filled(ours)
    with pytest.raises(expected.type, match=r"\w"):
        eval(call, globals(), {"faiss": ours, "index": index})
    np.testing.assert_array_equal(index.reconstruct_n(), ROWS)


def test_a_program_can_ask_what_is_there():
    assert not hasattr(ours, "StandardGpuResources") and ours.get_num_gpus() == 0
    assert not isinstance(filled(ours), ours.IndexIVF)
    assert ours.IndexIVFFlat is real.IndexIVFFlat and ours.Kmeans is real.Kmeans
    hidden = {name for name in vars(ours) if not name.startswith("_")} - {*ours.__all__, "contrib"}
    assert hidden and not hidden & set(dir(real))


def test_constants_and_the_class_tree_are_those_of_faiss():
    shared = [name for name in ours.__all__ if name not in ("from_faiss", "to_faiss", "install")]
    classes = [name for name in shared if isinstance(getattr(real, name), type)]
    for name in shared:
        if isinstance(getattr(real, name), int):
            assert getattr(ours, name) == getattr(real, name)
    for child in classes:
        for parent in classes:
            found, expected = (issubclass(getattr(faiss, child), getattr(faiss, parent)) for faiss in (ours, real))
            assert found == expected, (child, parent)


def test_results_go_into_the_arrays_given():
    D = np.empty((6, 2), "f4")
    I = np.empty((6, 2), "i8")
    R = np.empty((6, 2, 8), "f4")
    results = filled(ours).search_and_reconstruct(QUERIES, 2, D=D, I=I, R=R)
    assert all(found is given for found, given in zip(results, (D, I, R), strict=True))
    assert_same_hits((D, I), filled(real).search(QUERIES, 2))
    np.testing.assert_array_equal(R, ROWS[I])


class Odd(ours.IDSelector):
    def is_member(self, id):
        return id % 2 == 1


@pytest.mark.parametrize(
    "params",
    [
        ours.SearchParametersIVF(sel=ours.PyCallbackIDSelector(lambda id: id % 2), nprobe=4),
        ours.SearchParametersHNSW(sel=ours.IDSelectorArray([1, *range(1, 200, 2)]), efSearch=4),
        ours.SearchParameters(sel=ours.IDSelectorAnd(Odd(), real.IDSelectorAll())),
        real.SearchParameters(sel=real.IDSelectorBatch(np.arange(1, 200, 2))),
    ],
)
def test_callbacks_subclasses_and_the_selectors_of_faiss_filter(params):
    found = filled(ours).search(QUERIES, 5, params=params)[1]
    np.testing.assert_array_equal(found, 2 * top_k(ROWS[1::2], QUERIES, 5)[1] + 1)


@pytest.mark.parametrize(
    ("cls", "key", "array"),
    [(ours.IDSelectorArray, "_ids", np.array([0, 2])), (ours.IDSelectorBitmap, "_bitmap", np.uint8([5]))],
)
def test_a_pickled_selector_selects_the_same_also_in_its_older_form(cls, key, array):
    older = cls.__new__(cls)
    vars(older).update({key: array, "n": len(array)})
    for selector in (cls(array), older):
        restored = pickle.loads(pickle.dumps(selector))
        assert [id for id in range(9) if restored.is_member(id)] == [0, 2]


@pytest.mark.parametrize("form", [np.asarray, list, lambda mask: mask.astype(object)])
@pytest.mark.parametrize(
    "call",
    [
        "index.remove_ids(mask)",
        "index.reconstruct_batch(mask)",
        "ours.IDSelectorBatch(mask)",
        "ours.IDSelectorArray(mask)",
        "ours.index_factory(8, 'IDMap,Flat').add_with_ids(ROWS, mask)",
        "ours.IndexShards(8).add_shard(index), index.remove_ids(mask)",
    ],
)
def test_a_mask_is_not_read_as_the_ids_0_and_1(call, form):
    index = filled(ours)
    with pytest.raises(TypeError, match="flatnonzero"):
        eval(call, globals(), {"index": index, "mask": form(np.arange(200) > 100)})
    assert index.ntotal == 200


@pytest.mark.parametrize("rows", [1_700_000_000 + np.arange(100)[:, None], 52.5 + 1e-5 * ROWS.astype("f8")])
def test_rows_that_float32_blurs_are_taken_as_in_faiss(rows):
    found, expected = (faiss.IndexFlatL2(rows.shape[1]) for faiss in (ours, real))
    for index in (found, expected):
        index.add(rows)
    np.testing.assert_array_equal(found.reconstruct_n(), expected.reconstruct_n())
    np.testing.assert_allclose(found.search(rows, 3)[0], expected.search(rows, 3)[0], rtol=1e-5)


@pytest.mark.parametrize("faiss", [real, ours], ids=["real", "ours"])
@pytest.mark.parametrize("call", ["index.search(q, 10)", "index.range_search(q, 0.1)", "faiss.knn(q, q[:300], 10)"])
def test_a_timeout_guard_interrupts_a_search(faiss, call):
    queries = gaussian(5000, 32)
    index = faiss.IndexFlatL2(32)
    index.add(queries[:300])
    with pytest.raises(RuntimeError, match="computation interrupted"), faiss.TimeoutGuard(1e-9):
        eval(call, {"faiss": faiss, "index": index, "q": queries})
    np.testing.assert_array_equal(index.search(queries[:300], 1)[1].ravel(), np.arange(300))


@pytest.mark.parametrize("description", ["Flat", "IDMap2,Flat"])
def test_merging_from_a_real_index_empties_it(description):
    first, second, other = ours.index_factory(8, description), *(real.index_factory(8, description) for _ in "ab")
    for index, source in ((first, other), (second, other)):
        source.add(ROWS) if description == "Flat" else source.add_with_ids(ROWS, np.arange(200) * 3)
        index.merge_from(source)
        assert source.ntotal == 0
    assert_same_hits(first.search(QUERIES, 4), second.search(QUERIES, 4))


def test_calls_that_lose_rows_or_crash_in_faiss_are_errors():
    index = filled(ours)
    with pytest.raises(RuntimeError, match="itself"):
        index.merge_from(index)
    assert index.ntotal == 200
    wrapper = ours.IndexIDMap2(inner := ours.IndexFlatL2(8))
    wrapper.add_with_ids(ROWS[:2], np.array([5, 6]))
    with pytest.raises(RuntimeError, match="key 0 not found"):
        wrapper.reconstruct_n(0, 2)
    inner.add(ROWS)
    with pytest.raises(RuntimeError, match="202 rows for 2 ids"):
        wrapper.search(QUERIES, 1)


def test_an_index_of_no_dimensions_behaves_as_in_faiss():
    for faiss in (ours, real):
        index = faiss.IndexFlatL2()
        assert (index.d, index.ntotal, bool(index)) == (0, 0, True)
        assert index.search(np.zeros((1, 0)), 1)[1].tolist() == [[-1]]
        assert pickle.loads(pickle.dumps(index)).d == 0


@pytest.mark.parametrize("description", ["Flat", "IDMap,Flat", "IDMap2,Flat", "Flat,IDMap", "Flat,IDMap2"])
@pytest.mark.parametrize("metric", [0, 1])
def test_the_factory_makes_what_faiss_makes_and_nav_puts_it_on_the_graph(description, metric):
    expected = real.index_factory(8, description, metric)
    for text, wanted in ((description, None), (description.replace("Flat", "Nav"), 0.99)):
        index = ours.index_factory(8, text, metric)
        assert (type(index).__name__, index.metric_type, index.recall) == (type(expected).__name__, metric, wanted)


def test_normalize_treats_odd_rows_as_faiss_does():
    rows = ROWS.copy()
    rows[:4] = np.array([0, np.nan, 1e-30, 1e20])[:, None]
    rows[4, 0] = np.inf
    expected = rows.copy()
    real.normalize_L2(expected)
    assert ours.normalize_L2(rows) is None
    np.testing.assert_allclose(rows, expected, rtol=1e-6)


@pytest.mark.parametrize(("k", "metric"), [(0, 1), (7, 1), (7, 0), (203, 1)])
def test_knn_gives_what_faiss_gives(k, metric):
    assert_same_hits(ours.knn(QUERIES, ROWS, k, metric), real.knn(QUERIES, ROWS, k, metric))


def test_large_batches_far_from_the_origin_stay_exact():
    rows = gaussian(1000, 128) + 1e4
    np.testing.assert_array_equal(ours.knn(rows, rows, 3)[1], top_k(rows, rows, 3)[1])


def test_the_thread_count_is_kept_and_does_not_change_answers():
    before = ours.omp_get_max_threads()
    try:
        for count in (1, 3):
            ours.omp_set_num_threads(count)
            assert ours.omp_get_max_threads() == ours.real.real_faiss().omp_get_max_threads() == count
            np.testing.assert_array_equal(filled(ours).search(ROWS, 3)[1], top_k(ROWS, ROWS, 3)[1])
    finally:
        ours.omp_set_num_threads(before)


@pytest.mark.parametrize(
    ("name", "metric"), [("IndexFlatL2", "l2"), pytest.param("IndexFlatIP", "ip", marks=pytest.mark.slow)]
)
def test_a_recall_puts_search_on_the_graph_also_after_renumbering(name, metric):
    rows = gaussian(3000, 16)
    queries = gaussian(200, 16, seed=1)
    index = getattr(ours, name)(16)
    index.add(rows)
    np.testing.assert_array_equal(index.search(queries, 10)[1], top_k(rows, queries, 10, metric)[1])
    assert not index._rows.core.certified
    index.recall = 0.99
    assert recall(rows, queries, index.search(queries, 10)[1], metric) >= 0.98
    assert index._rows.core.certified
    index.remove_ids(np.arange(0, 3000, 7))
    assert recall(np.delete(rows, np.s_[::7], 0), queries, index.search(queries, 10)[1], metric) >= 0.98


@pytest.mark.parametrize("value", [0, 1.5, "high"])
def test_a_bad_recall_is_refused(value):
    with pytest.raises((ValueError, TypeError), match="recall"):
        ours.IndexIDMap(ours.IndexFlatL2(8), recall=value)
