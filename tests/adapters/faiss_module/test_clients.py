"""Each client's program runs on real FAISS and then, unchanged, under install(). The two must see the same."""

import pickle
import subprocess
import sys

import faiss as real
import numpy as np
import pytest

from navindex_adapters import faiss as ours
from oracle import gaussian, top_k

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

ROWS = gaussian(120, 8)
QUERIES = gaussian(3, 8, seed=1)


def dataset():
    import datasets

    return datasets.Dataset.from_dict({"number": range(len(ROWS)), "vector": ROWS})


def run_datasets(faiss, folder):
    seen = []
    for options in (
        {},
        {"string_factory": "Flat", "metric_type": faiss.METRIC_INNER_PRODUCT, "train_size": 9, "faiss_verbose": False},
        {"custom_index": faiss.IndexFlatIP(8)},
    ):
        data = dataset().add_faiss_index("vector", **options)
        reloaded = dataset()
        data.save_faiss_index("vector", folder / "index")
        reloaded.load_faiss_index("vector", folder / "index")
        assert isinstance(reloaded.get_index("vector").faiss_index, faiss.IndexFlat)
        scores, examples = data.get_nearest_examples("vector", QUERIES[0], k=200)
        batch = reloaded.get_nearest_examples_batch("vector", QUERIES, k=4).total_examples
        seen += [scores, examples["number"], *(each["number"] for each in batch)]
    return seen


def run_langchain(faiss, folder):
    from langchain_community.vectorstores import FAISS
    from langchain_core.embeddings import DeterministicFakeEmbedding

    embedding = DeterministicFakeEmbedding(size=8)
    seen = []

    def make(numbers, **options):
        names = [str(number) for number in numbers]
        return FAISS.from_texts(names, embedding, [{"odd": number % 2} for number in numbers], names, **options)

    def look(store):
        assert isinstance(store.index, faiss.IndexFlat)
        scored = store.similarity_search_with_score("query", k=6)
        seen.extend([[score for _, score in scored], [int(document.id) for document, _ in scored]])
        for search in (store.similarity_search, store.max_marginal_relevance_search):
            seen.extend([int(found.id) for found in search("query", filter=filter)] for filter in (None, {"odd": 1}))

    for options in ({}, {"normalize_L2": True}, {"distance_strategy": "MAX_INNER_PRODUCT"}):
        look(store := make(range(60), **options))
        store.delete([found.id for found in store.similarity_search("query", k=3)])
        look(store)
        store.merge_from(make(range(60, 90), **options))
        store.save_local(folder)
        look(FAISS.load_local(folder, embedding, allow_dangerous_deserialization=True, **options))
        data = store.serialize_to_bytes()
        look(FAISS.deserialize_from_bytes(data, embedding, allow_dangerous_deserialization=True, **options))
    return seen


def run_llama_index(faiss, folder):
    from llama_index.core.schema import TextNode
    from llama_index.core.vector_stores import VectorStoreQuery
    from llama_index.vector_stores.faiss import FaissMapVectorStore, FaissVectorStore

    nodes = [TextNode(id_=str(1000 + number), embedding=row.tolist()) for number, row in enumerate(ROWS)]
    seen = []
    query = VectorStoreQuery(query_embedding=QUERIES[0].tolist(), similarity_top_k=5)
    for store in (FaissVectorStore(faiss.IndexFlatL2(8)), FaissMapVectorStore(faiss.IndexIDMap2(faiss.IndexFlatL2(8)))):
        store.add(nodes)
        if isinstance(store, FaissMapVectorStore):
            store.delete_nodes(store.query(query).ids[:2])
        store.persist(str(folder / "store.json"))
        loaded = type(store).from_persist_path(str(folder / "store.json"))
        assert isinstance(loaded.client, faiss.Index)
        for result in (store.query(query), loaded.query(query)):
            seen += [result.similarities, [int(name) for name in result.ids]]
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("recall", [None, 0.99])
@pytest.mark.parametrize("program", [run_datasets, run_langchain, run_llama_index])
def test_a_client_sees_what_it_sees_on_faiss(program, recall, tmp_path, undo_install):
    expected = program(real, tmp_path)
    ours.install(recall)
    for found, right in zip(program(ours, tmp_path), expected, strict=True):
        assert len(right) > 0
        np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_datasets_takes_a_custom_index_without_install():
    data = dataset().add_faiss_index("vector", custom_index=ours.IndexFlatL2(8, recall=0.99))
    found = [each["number"] for each in data.get_nearest_examples_batch("vector", QUERIES, k=4).total_examples]
    assert found == top_k(ROWS, QUERIES, 4)[1].tolist()


def test_install_sets_the_default_recall_and_opens_the_pickles_of_faiss(undo_install):
    source = real.IndexFlatL2(8)
    source.add(ROWS)
    pickled = pickle.dumps(source)
    exact = pickle.dumps(ours.IndexFlatL2(8))
    ours.install(recall=0.95)
    import faiss
    from faiss import swigfaiss

    assert faiss is ours and swigfaiss is ours
    for index in (faiss.IndexFlatIP(8), faiss.index_factory(8, "Nav"), faiss.from_faiss(source), pickle.loads(pickled)):
        assert isinstance(index, ours.IndexFlat) and index.recall == 0.95
    np.testing.assert_array_equal(pickle.loads(pickled).reconstruct_n(), ROWS)
    assert faiss.IndexFlatL2(8, recall=None).recall is None and pickle.loads(exact).recall is None
    assert type(faiss.to_faiss(faiss.IndexFlatL2(8, recall=None))) is real.IndexFlatL2


NO_FAISS = """
import importlib.util, pickle, sys
import numpy as np

class NoFaiss:
    def find_spec(self, name, path, target=None):
        if name == "faiss":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoFaiss())
import navindex_adapters.faiss
navindex_adapters.faiss.install()
assert importlib.util.find_spec("faiss")
import faiss
from faiss import IndexBinaryIDMap, index_binary_factory

index = faiss.IndexFlatL2(1)
index.add([[0], [5]])
assert not hasattr(faiss, "StandardGpuResources") and not isinstance(index, faiss.IndexIVF)
for line in [
    "faiss.to_faiss(index)", "faiss.Kmeans(1, 1)", "faiss.PCAMatrix", "from faiss import PCAMatrix",
    "import faiss.contrib.datasets", "faiss.index_factory(1, 'SQ8')", "faiss.IndexFlat(1, faiss.METRIC_L1)",
    "faiss.deserialize_index(b'IxSQ')", "index.get_distance_computer()", "index.ntotal = 1",
]:
    try:
        exec(line)
    except (ImportError, AttributeError) as error:
        assert ".[faiss]" in str(error), (line, error)
    else:
        raise SystemExit(line)
assert index.search([[4]], 1)[1] == 1

del sys.meta_path[0]
index = faiss.index_factory(1, "IDMap2,Flat")
index.add_with_ids([[0], [5]], ids := np.array([7, 8]))
index = faiss.clone_index(faiss.deserialize_index(faiss.serialize_index(pickle.loads(pickle.dumps(index)))))
faiss.omp_set_num_threads(3)
assert index.search([[4]], 1, params=faiss.SearchParameters(sel=faiss.IDSelectorBatch(1, faiss.swig_ptr(ids))))[1] == 7
assert faiss.rev_swig_ptr(index.index.get_xb(), 2).tolist() == [0, 5] and isinstance(index, faiss.Index)
assert faiss.vector_to_array(index.id_map).tolist() == [7, 8] and faiss.knn([[4]], [[0], [5]], 1)[1] == 1
assert [getattr(index, name) for name in dir(index)] and not hasattr(faiss, "__wrapped__")
assert "faiss._swigfaiss" not in sys.modules

from faiss.extra_wrappers import Kmeans
assert "faiss._swigfaiss" in sys.modules and sys.modules["faiss"] is faiss and Kmeans is faiss.Kmeans
assert faiss.real.real_faiss().omp_get_max_threads() == 3
converted = faiss.to_faiss(index)
print(type(converted).__module__[:6], faiss.from_faiss(converted).ntotal)
"""


def test_flat_search_neither_needs_nor_loads_faiss_and_the_rest_names_the_extra():
    result = subprocess.run([sys.executable, "-c", NO_FAISS], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "faiss. 2\n"), result.stderr
