"""Every public attribute and method of FAISS's flat index and id maps, used on theirs and on ours."""

import contextlib
import inspect
import re
import tracemalloc
from types import SimpleNamespace

import faiss as real
import numpy as np
import pytest

from navindex_adapters import faiss as ours
from navindex_adapters.faiss.real import is_real
from oracle import gaussian

ROWS = gaussian(30, 4)
X = gaussian(3, 4, seed=1)
KEYS = np.array([4, 0, 8])
KINDS = [("IndexFlatL2", None), ("IndexFlatIP", None), ("IndexFlat", None), ("IndexFlatL2", "IndexIDMap")]
KINDS += [("IndexFlatIP", "IndexIDMap2")]

# In a use, `p` is swig_ptr, and D, I, V and C are blank arrays that are compared afterwards.
STAYS_OURS = {
    "add": "index.add(X)",
    "add_sa_codes": "index.add_sa_codes(X.view('u1'), KEYS + 100)",
    "add_with_ids": "index.add_with_ids(X, KEYS + 100)",
    "assign": "index.assign(X, 3)",
    "check_compatible_for_merge": "index.check_compatible_for_merge(other)",
    "check_consistency": "index.check_consistency()",
    "clear_l2norms": "index.clear_l2norms()",
    "code_size": "index.code_size",
    "codes": "faiss.vector_to_array(index.codes), index.codes.size(), index.codes.at(5)",
    "compute_distance_subset": "index.compute_distance_subset(3, p(X), 3, p(D), p(np.arange(9) * 3 - 1))",
    "compute_residual": "index.compute_residual(p(X[1]), p(V[2]), 4)",
    "compute_residual_n": "index.compute_residual_n(3, p(X), p(V), p(KEYS))",
    "construct_rev_map": "index.construct_rev_map(), index.reconstruct(4)",
    "d": "index.d",
    "get_xb": "faiss.rev_swig_ptr(index.get_xb(), 120).copy()",
    "id_map": "faiss.vector_to_array(index.id_map), index.id_map.size(), index.id_map.at(5)",
    "index": "faiss.downcast_index(index.index).search(X, 3)",
    "is_trained": "index.is_trained, setattr(index, 'is_trained', True)",
    "merge_from": "index.merge_from(other), other.ntotal",
    "metric_arg": "index.metric_arg, setattr(index, 'metric_arg', 1.5), index.metric_arg",
    "metric_type": "index.metric_type",
    "ntotal": "index.ntotal",
    "own_fields": "index.own_fields",
    "permute_entries": "index.permute_entries(np.arange(30)[::-1])",
    "range_search": "index.range_search(X, 2.0)",
    "reconstruct": "index.reconstruct(4)",
    "reconstruct_batch": "index.reconstruct_batch(KEYS)",
    "reconstruct_n": "index.reconstruct_n(4, 1 if type(index).__name__ != 'IndexIDMap' else 0)",
    "remove_ids": "index.remove_ids(KEYS), index.remove_ids(faiss.IDSelectorArray(2, p(KEYS)))",
    "reset": "index.reset()",
    "sa_code_size": "index.sa_code_size()",
    "sa_decode": "index.sa_decode(X.view('u1'))",
    "sa_encode": "index.sa_encode(X)",
    "search": "index.search(X, 3, params=faiss.SearchParameters(sel=faiss.IDSelectorBitmap(16, p(KEYS.view('u1')))))",
    "search_and_reconstruct": "index.search_and_reconstruct(X, 3)",
    "sync_l2norms": "index.sync_l2norms(), index.search(X, 3)",
    "thisown": "index.thisown",
    "train": "index.train(X), index.train(X, xq_train=X)",
    "verbose": "index.verbose, setattr(index, 'verbose', True), index.verbose",
}
HANDS_OVER = {
    "add_c": "index.add_c(3, p(X))",
    "add_dataset": "index.add_dataset(None)",
    "add_ex": "index.add_ex(3, p(X), faiss.Float32)",
    "add_sa_codes_c": "index.add_sa_codes_c(3, p(X.view('u1')), p(KEYS))",
    "add_with_ids_c": "index.add_with_ids_c(3, p(X), p(KEYS))",
    "add_with_ids_ex": "index.add_with_ids_ex(3, p(X), faiss.Float32, p(KEYS))",
    "assign_c": "index.assign_c(3, p(X), p(I), 3)",
    "codes": "faiss.copy_array_to_vector(ROWS[::-1].ravel().view('u1'), index.codes)",
    "get_CodePacker": "index.get_CodePacker().code_size",
    "get_FlatCodesDistanceComputer": "index.get_FlatCodesDistanceComputer().symmetric_dis(2, 4)",
    "get_distance_computer": "index.get_distance_computer().symmetric_dis(2, 4)",
    "get_xb": "faiss.fvec_renorm_L2(4, 30, index.get_xb())",
    "id_map": "index.id_map.swap(other.id_map), faiss.copy_array_to_vector(np.arange(30) + 7, index.id_map)",
    "is_trained": "setattr(index, 'is_trained', False), index.is_trained",
    "metric_type": "setattr(index, 'metric_type', 1 - index.metric_type), index.metric_type",
    "permute_entries_c": "index.permute_entries_c(p(np.arange(30)[::-1].copy()))",
    "range_search_c": "index.range_search_c(3, p(X), 2.0, r := faiss.RangeSearchResult(3)), r.buffer_size",
    "reconstruct_batch_c": "index.reconstruct_batch_c(3, p(KEYS), p(V))",
    "reconstruct_c": "index.reconstruct_c(4, p(V))",
    "reconstruct_n_c": "index.reconstruct_n_c(4, 1 if type(index).__name__ != 'IndexIDMap' else 0, p(V))",
    "remove_ids_c": "index.remove_ids_c(faiss.IDSelectorRange(2, 9))",
    "sa_decode_c": "index.sa_decode_c(3, p(X.view('u1')), p(V))",
    "sa_encode_c": "index.sa_encode_c(3, p(X), p(C))",
    "search1": "index.search1(p(X), None, None, None)",
    "search_and_reconstruct_c": "index.search_and_reconstruct_c(1, p(X), 3, p(D), p(I), p(V))",
    "search_c": "index.search_c(3, p(X), 3, p(D), p(I))",
    "search_ex": "index.search_ex(3, p(X), faiss.Float32, 3, p(D), p(I))",
    "search_subset": "index.search_subset(1, p(X), 3, p(KEYS), 2, p(D), p(I))",
    "train_c": "index.train_c(3, p(X))",
    "train_dataset": "index.train_dataset(None)",
    "train_ex": "index.train_ex(3, p(X), faiss.Float32)",
    "train_with_queries": "index.train_with_queries(3, p(X), 3, p(X))",
}


def filled(faiss, flat, wrapper, rows):
    index = getattr(faiss, flat)(4)
    if wrapper is None:
        index.add(rows)
        return index
    index = getattr(faiss, wrapper)(index)
    index.add_with_ids(rows, np.arange(len(rows)) * 2)
    return index


def outcome(faiss, kind, use):
    index = filled(faiss, *kind, ROWS)
    blanks = {"D": np.zeros((3, 3), "f4"), "I": np.zeros((3, 3), "i8"), "V": np.zeros((3, 4), "f4")}
    blanks["C"] = np.zeros((3, 16), "u1")
    names = {"faiss": faiss, "index": index, "other": filled(faiss, *kind, X), "p": faiss.swig_ptr, **blanks}
    try:
        result = eval(use, globals(), names)
    except Exception as error:
        result = error
    return index, (result, *blanks.values(), faiss.serialize_index(index))


def assert_same(found, expected, use):
    if isinstance(expected, Exception):
        assert isinstance(found, type(expected)), use
    elif isinstance(expected, tuple):
        assert isinstance(found, tuple), (use, found)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, use)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6, strict=True, err_msg=use)
    else:
        assert (type(found), found) == (type(expected), expected), use


@pytest.mark.parametrize(
    "kind", [KINDS[0], KINDS[-1], *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[1:-1])], ids=str
)
@pytest.mark.parametrize("uses", [STAYS_OURS, HANDS_OVER], ids=["stays ours", "hands over"])
def test_each_use_gives_what_it_gives_in_faiss(kind, uses):
    for name in sorted(uses.keys() & set(dir(filled(real, *kind, X)))):
        index, found = outcome(ours, kind, uses[name])
        if (name, kind[1]) == ("compute_residual_n", "IndexIDMap"):
            # FAISS throws this inside an OpenMP loop, which on several threads ends the process, at once or later.
            assert isinstance(found[0], RuntimeError) and "reconstruct not implemented" in str(found[0])
            continue
        expected = outcome(real, kind, uses[name])[1]
        assert not isinstance(expected[0], NameError | AttributeError | SyntaxError), name
        assert_same(found, expected, uses[name])
        assert is_real(index) == (uses is HANDS_OVER), name


def overriding(cls, called):
    """A subclass that overrides every method which programs call, and notes each call."""

    def override(name):
        return lambda self, *args, **kwargs: called.append(name) or getattr(cls, name)(self, *args, **kwargs)

    names = [name for name in STAYS_OURS if inspect.isfunction(getattr(cls, name, None))]
    return type(cls.__name__, (cls,), {name: override(name) for name in [*names, "build"]})


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[-1]], ids=str)
def test_no_method_goes_through_another_that_a_subclass_may_override(kind):
    called = []
    classes = SimpleNamespace(**{name: overriding(getattr(ours, name), called) for name in kind if name})
    uses = STAYS_OURS | {"calibrate": "setattr(index, 'recall', 0.9), index.calibrate(X)"}
    for name in uses.keys() & set(dir(filled(ours, *kind, X))) - {"index"}:
        names = {"index": filled(classes, *kind, ROWS), "other": filled(classes, *kind, X), "faiss": ours}
        names |= {"p": ours.swig_ptr, "D": np.zeros((3, 3), "f4"), "V": np.zeros((3, 4), "f4")}
        called.clear()
        with contextlib.suppress(RuntimeError):  # Such as `add` on an id map.
            eval(uses[name], globals(), names)
        assert set(called) <= set(re.findall(r"index\.(\w+)\(", uses[name])), name
        assert called or not callable(getattr(names["index"], name)) or name == "calibrate"


def test_the_size_of_the_codes_and_one_of_them_copy_no_other_row():
    index = filled(ours, "IndexFlatL2", None, gaussian(50_000, 4))
    index.codes.at(0)
    tracemalloc.start()
    try:
        assert (index.codes.size(), index.codes.at(799_999)) == (800_000, index.reconstruct(49_999).view("u1")[-1])
        assert tracemalloc.get_traced_memory()[1] < 80_000
    finally:
        tracemalloc.stop()


def test_every_name_has_a_use_above_or_a_reason_in_the_docs():
    explained = set(re.findall(r"^- `(\w+)", ours.__doc__.partition("What differs")[2], re.MULTILINE))
    public = {name for kind in KINDS for name in dir(type(filled(real, *kind, X))) if not name.startswith("_")}
    assert public - STAYS_OURS.keys() - HANDS_OVER.keys() == {"cached_l2norms", "rev_map"} <= explained


def test_a_pointer_of_ours_refuses_what_would_go_wrong_unseen():
    index = filled(ours, "IndexFlatL2", None, ROWS)
    with pytest.raises(ValueError, match="read-only"):
        ours.rev_swig_ptr(index.get_xb(), 120)[0] = 1
    with pytest.raises(ValueError, match="121 values from a pointer to 120"):
        ours.rev_swig_ptr(index.get_xb(), 121)
