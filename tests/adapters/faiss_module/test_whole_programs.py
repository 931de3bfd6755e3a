"""Programs that mix flat indexes with the rest of FAISS run on it and then, unchanged, under install()."""

import copy
import gc
import importlib
import io
import pickle
import sys
import types

import faiss as real
import numpy as np
import pytest

from navindex_adapters import faiss as ours
from navindex_adapters.faiss.real import is_real
from oracle import gaussian, top_k

ROWS = gaussian(400, 8)
QUERIES = gaussian(5, 8, seed=1)
IDS = np.arange(400) * 3 + 1


def flat(faiss, rows=ROWS):
    index = faiss.IndexFlatL2(8)
    index.add(rows)
    return index


def ivf_on(faiss, quantizer):
    index = faiss.IndexIVFFlat(quantizer, 8, 4)
    index.train(ROWS)
    index.add(ROWS)
    return index


def quantizer(faiss):
    inner = faiss.IndexFlatL2(8)
    index = ivf_on(faiss, inner)
    yield from (inner.ntotal, inner.reconstruct_n(), *inner.search(QUERIES, 2))
    yield from ivf_on(faiss, flat(faiss, ROWS[:4])).search(QUERIES, 3)
    del inner
    gc.collect()
    yield from index.search(QUERIES, 3)


def wrappers(faiss):
    inner = faiss.IndexFlatIP(4)
    index = faiss.IndexPreTransform(faiss.PCAMatrix(8, 4), inner)
    index.train(ROWS)
    index.add(ROWS)
    yield from (inner.ntotal, *index.search(QUERIES, 3))
    exact = faiss.IndexFlatL2(8)
    index = faiss.IndexRefine(faiss.IndexLSH(8, 8), exact)
    index.add(ROWS)
    yield from (exact.reconstruct(9), *index.search(QUERIES, 3))


def shards(faiss):
    parts = [faiss.index_factory(8, "IDMap2,Flat"), faiss.IndexIDMap(inner := faiss.IndexFlatL2(8))]
    parts[0].add_with_ids(ROWS[:100], IDS[:100])
    first_inner = parts[0].index
    ids = parts[1].id_map
    index = faiss.IndexShards(8, False, False)
    for part in parts:
        index.add_shard(part)
    index.add_with_ids(ROWS[100:300], IDS[100:300])
    parts[1].add_with_ids(ROWS[300:], IDS[300:])
    yield from (inner.ntotal, first_inner.ntotal, parts[0].own_fields, parts[0].reconstruct(4), ids.size())
    yield from (faiss.vector_to_array(ids), *index.search(QUERIES, 3))


def the_index_inside_an_id_map(faiss):
    index = faiss.IndexIDMap2(inner := faiss.IndexFlatL2(8))
    index.add_with_ids(ROWS[:4], IDS[:4])
    yield from ivf_on(faiss, inner).search(QUERIES, 3)
    yield from (index.reconstruct(4), *index.search(QUERIES, 3))


def clustering(faiss):
    kmeans = faiss.Kmeans(8, 4, niter=3)
    kmeans.train(ROWS)
    yield from pickle.loads(pickle.dumps(kmeans.index)).search(QUERIES, 2)
    options = faiss.ClusteringParameters()
    options.niter = 3
    clusters = faiss.Clustering(8, 4, options)
    clusters.train(ROWS, index := faiss.IndexFlatL2(8))
    yield from (faiss.vector_to_array(clusters.centroids), index.reconstruct_n())


def selectors(faiss):
    index = ivf_on(faiss, faiss.IndexFlatL2(8))
    bits = np.packbits(np.arange(400) % 3 == 0, bitorder="little")
    low = faiss.IDSelectorRange(0, 200)
    for selector in (
        faiss.IDSelectorAnd(low, faiss.IDSelectorNot(faiss.IDSelectorBatch(IDS))),
        faiss.IDSelectorOr(faiss.IDSelectorArray(50, faiss.swig_ptr(IDS)), faiss.IDSelectorBitmap(bits)),
        faiss.IDSelectorXOr(faiss.IDSelectorAll(), faiss.PyCallbackIDSelector(lambda id: id % 2 == 0)),
    ):
        params = faiss.SearchParametersIVF(sel=selector, nprobe=2, inverted_list_context=None)
        yield from index.search(QUERIES, 30, params=params)
        params.nprobe = 4
        params.sel = low
        low.imax -= 50
        yield from index.search(QUERIES, 30, params=params)
    refined = faiss.IndexRefineFlat(index, faiss.swig_ptr(ROWS))
    yield from refined.search(QUERIES, 3, params=faiss.IndexRefineSearchParameters(base_index_params=params))
    bounds = np.zeros(2, np.uint64)
    in_order = faiss.IDSelectorRange(10, 50, True)
    in_order.find_sorted_ids_bounds(400, faiss.swig_ptr(IDS), faiss.swig_ptr(bounds), faiss.swig_ptr(bounds[1:]))
    yield from (bounds, index.remove_ids(low))
    graph = faiss.IndexIDMap(faiss.IndexHNSWFlat(8, 4))
    graph.add_with_ids(ROWS[:60], IDS[:60])
    yield from graph.search(QUERIES, 3, params=faiss.SearchParametersHNSW(sel=low, efSearch=60))


def refilled_buffers(faiss):
    ids = np.array([1, 2, 3])
    bits = np.zeros(2, np.uint8)
    listed = [faiss.IDSelectorArray(ids), faiss.IDSelectorArray(3, faiss.swig_ptr(ids)), faiss.IDSelectorBatch(ids)]
    bitmap = faiss.IDSelectorBitmap(bits)

    def remaining():
        for selector in (*listed, bitmap):
            index = faiss.index_factory(8, "IDMap,Flat")
            index.add_with_ids(ROWS[:16], np.arange(16))
            index.remove_ids(selector)
            yield faiss.vector_to_array(index.id_map)
            coded = faiss.IndexLSH(8, 8)
            coded.add(ROWS[:16])
            yield coded.remove_ids(selector)

    yield from remaining()
    ids[:] = [7, 7, 9]
    bits[:] = 5
    yield from remaining()
    listed[0].n = bitmap.n = 1
    listed[1].ids = faiss.swig_ptr(IDS)
    yield from remaining()


def byte_vectors(faiss):
    writer = faiss.VectorIOWriter()
    for kind in (lambda: faiss.VectorIOReader().data, faiss.UInt8Vector):
        for swap in (lambda a, b: a.swap(b), lambda a, b: b.swap(a)):
            faiss.write_index(flat(faiss, ROWS[:3]), writer)
            reader = faiss.VectorIOReader()
            between = reader.data if kind is not faiss.UInt8Vector else kind()
            swap(writer.data, between)
            if kind is faiss.UInt8Vector:
                swap(reader.data, between)
            yield from (writer.data.size(), reader.data.size(), reader.data.at(4), faiss.read_index(reader).ntotal)
    writer = faiss.VectorIOWriter()
    writer.data.push_back(7)
    writer.data.resize(3)
    faiss.write_index(flat(faiss, ROWS[:3]), writer)
    yield from (faiss.vector_to_array(writer.data), faiss.rev_swig_ptr(writer.data.data(), 9).copy())


def other_metrics(faiss):
    for metric in (faiss.METRIC_L1, faiss.METRIC_Linf, faiss.METRIC_Lp, faiss.METRIC_Canberra):
        inner = faiss.IndexFlat(8, metric)
        inner.metric_arg = 3
        index = faiss.IndexIDMap(inner)
        index.add_with_ids(ROWS, IDS)
        yield from faiss.deserialize_index(faiss.serialize_index(index)).search(QUERIES, 3)
        yield from faiss.knn(QUERIES, ROWS, 3, metric, 3.0)
        yield faiss.index_factory(8, "IDMap,Flat", metric).metric_type


def copies(faiss):
    index = ivf_on(faiss, inner := faiss.IndexFlatL2(8))
    graph = faiss.IndexIDMap2(faiss.IndexHNSWFlat(8, 4))
    graph.add_with_ids(ROWS[:20], IDS[:20])
    for original in (index, inner, faiss.downcast_index(index.quantizer), graph, faiss.index_factory(8, "IDMap,LSH")):
        for duplicate in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original), faiss.clone_index(original)):
            yield faiss.serialize_index(duplicate)
    for target, source in ((flat(faiss, ROWS[:3]), inner), (inner, flat(faiss, ROWS[:3]))):
        target.merge_from(source)
        yield from (source.ntotal, target.reconstruct_n())


def binary_indexes_and_their_files(faiss):
    index = faiss.index_binary_factory(8, "BFlat")
    index.add(codes := np.packbits(ROWS > 0, axis=1))
    file = io.BytesIO()
    faiss.write_index_binary(index, faiss.BufferedIOWriter(faiss.PyCallbackIOWriter(file.write)))
    file.seek(0)
    yield from faiss.read_index_binary(faiss.PyCallbackIOReader(file.read)).search(codes[:3], 2)
    file = io.BytesIO()
    yield faiss.PyCallbackIOWriter(file.write)(faiss.swig_ptr(ROWS), 4, 8)
    file.seek(0)
    yield faiss.PyCallbackIOReader(file.read)(faiss.swig_ptr(row := np.zeros(8, "f4")), 4, 8)
    yield from (row, faiss.deserialize_index(faiss.serialize_index(None)) is None)


def kinds(faiss):
    index = ivf_on(faiss, inner := faiss.IndexFlatL2(8))
    values = [index, inner, index.quantizer, faiss.downcast_index(index.quantizer), flat(faiss), faiss.IndexPQ(8, 2, 4)]
    values += [faiss.index_factory(8, text) for text in ("IDMap2,SQ8", "IDMap,Flat")]
    values += [
        faiss.IndexFlat(8, faiss.METRIC_L1),
        faiss.IndexFlat1D(),
        faiss.SearchParametersPQ(),
        faiss.IndexBinaryFlat(8),
    ]
    names = "Index IndexFlatCodes IndexFlat IndexFlatL2 IndexFlatIP IndexIDMap IndexIDMap2 IndexIVF SearchParameters"
    yield [[isinstance(value, getattr(faiss, name)) for name in names.split()] for value in values]
    yield from (faiss.try_extract_index_ivf(flat(faiss)) is None, faiss.extract_index_ivf(index).nlist)


def contrib(faiss):
    tools = {name: importlib.import_module(f"faiss.contrib.{name}") for name in CONTRIB}
    assert all(module.faiss is faiss for module in tools.values())
    yield from tools["exhaustive_search"].knn_ground_truth(QUERIES, iter([ROWS[:200], ROWS[200:]]), 3)
    yield tools["inspect_tools"].get_flat_data(flat(faiss))
    index = ivf_on(faiss, faiss.IndexFlatL2(8))
    yield [tools["factory_tools"].reverse_index_factory(each) == "IVF4,Flat" for each in (index, flat(faiss))]
    tools["ivf_tools"].replace_ivf_quantizer(index, new := faiss.IndexFlatL2(8))
    yield from (new.ntotal, *index.search(QUERIES, 3))


CONTRIB = ("exhaustive_search", "factory_tools", "inspect_tools", "ivf_tools")
PROGRAMS = [quantizer, wrappers, shards, the_index_inside_an_id_map, clustering, selectors, other_metrics, copies]
PROGRAMS += [binary_indexes_and_their_files, kinds, contrib, refilled_buffers, byte_vectors]


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_program_sees_what_it_sees_on_faiss(program, undo_install):
    expected = list(program(real))
    for name in [name for name in sys.modules if name.startswith("faiss.contrib")]:
        del sys.modules[name]
    ours.install()
    for step, (found, right) in enumerate(zip(program(ours), expected, strict=True)):
        np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-5, strict=True, err_msg=f"step {step}")


def test_losing_the_graph_warns_and_from_faiss_brings_one_back(undo_install, recwarn):
    ours.install(recall=0.99)
    recwarn.clear()  # This module imported FAISS before.
    ivf_on(ours, ours.IndexFlatL2(8))
    assert not recwarn
    index = flat(ours)
    with pytest.warns(UserWarning, match="ntotal=400.*handed over"):
        ours.IndexShards(8).add_shard(index)
    assert index.recall is None and index.build() is None and index.calibrate(QUERIES) is None
    with pytest.raises(RuntimeError, match="from_faiss"):
        index.recall = 0.9
    back = ours.from_faiss(index)
    assert back.recall == 0.99 and not is_real(back)
    np.testing.assert_array_equal(back.reconstruct_n(), ROWS)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ours.index_factory(8, "IVF4,Flat", recall=0.9),
        lambda: ours.index_factory(8, "Nav", ours.METRIC_L1),
        lambda: ours.IndexFlat(8, ours.METRIC_L1, recall=0.9),
        lambda: ours.IndexIDMap(ours.IndexLSH(8, 8), recall=0.9),
    ],
)
def test_a_recall_that_faiss_would_ignore_is_refused(make):
    with pytest.raises(RuntimeError, match="cannot have recall="):
        make()


class Counting(ours.IndexFlatL2):
    searches = 0

    def search(self, x, k):
        self.searches += 1
        return super().search(x, k)


def test_a_subclass_keeps_its_methods_and_fields_when_handed_over():
    index = Counting(8)
    index._options = "mine"
    index.search(QUERIES, 1)
    ours.IndexRefineFlat(index).add(ROWS)
    for each in (pickle.loads(pickle.dumps(index)), index):
        np.testing.assert_array_equal(each.search(QUERIES, 3)[1], top_k(ROWS, QUERIES, 3)[1])
        assert isinstance(each, Counting) and (each._options, each.searches) == ("mine", 2)
    assert not isinstance(real.IndexFlatL2(8), Counting)


@pytest.mark.parametrize("statement", ["import faiss", "from faiss import IndexFlatL2 as Flat"])
def test_install_names_the_modules_that_already_hold_the_real_faiss(statement, undo_install, monkeypatch):
    for name, source in (("early_library", statement), ("unharmed_library", "from faiss import Kmeans")):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
        exec(source, vars(sys.modules[name]))
    with pytest.warns(UserWarning, match="early_library") as caught:
        ours.install()
    assert "unharmed_library" not in str(caught[0].message) and "navindex_adapters" not in str(caught[0].message)


def test_the_functions_of_faiss_take_our_index_without_install():
    index = flat(ours)
    np.testing.assert_array_equal(real.serialize_index(index), real.serialize_index(flat(real)))
    assert isinstance(index, real.IndexFlatL2) and isinstance(index, ours.IndexFlatL2)
