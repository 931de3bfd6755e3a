"""Every adapter passes `tolerance` on and keeps it, and passes on the filters and `calibrate(None)`."""

import pickle

import numpy as np
import pytest

import oracle
from navindex_adapters import faiss
from oracle import gaussian
from released_samples import embedding

ROWS = gaussian(200, 8)


def test_the_faiss_drop_in(tmp_path):
    index = faiss.IndexFlatL2(8, recall=0.9, tolerance=0.25)
    index.add(ROWS)
    index.calibrate(ROWS + 1)
    faiss.write_index(index, tmp_path / "index")
    for copy in (faiss.read_index(tmp_path / "index"), pickle.loads(pickle.dumps(index))):
        assert copy.tolerance == copy._rows.core.tolerance == 0.25 and copy._rows.core.certified
    index.calibrate(None)
    assert index._rows.core.info()["sample_queries"] == 0
    index.tolerance = None
    index.build()
    assert 0 < index._rows.core.tolerance < 0.25 and pickle.loads(pickle.dumps(index)).tolerance is None
    with pytest.raises(ValueError, match="inner product"):
        faiss.IndexFlatIP(8, recall=0.9, tolerance=0.25)


def test_the_langchain_store(tmp_path):
    from navindex_adapters.langchain import NavigableVectorStore

    store = NavigableVectorStore.from_texts([f"text {row}" for row in range(20)], embedding(), recall=0.9, tolerance=2)
    store.calibrate(["query 30"])
    store.calibrate(None)
    store.save_local(tmp_path)
    index = NavigableVectorStore.load_local(tmp_path, embedding())._collection.index
    assert (index.tolerance, index.info()["sample_queries"]) == (2, 0)


@pytest.mark.slow
def test_a_sharded_index(tmp_path):
    from navindex_adapters.dask import ShardedIndex

    with ShardedIndex.create(ROWS, tmp_path, shards=2, tolerance=0.25) as index:
        index.calibrate(ROWS + 1)
        index.calibrate(None)
        index.save(tmp_path / "copy")
        with ShardedIndex.load(tmp_path / "copy", index._placement.client) as copy:
            assert index.tolerance == copy.tolerance == 0.25
        is_even = np.arange(len(ROWS)) % 2 == 0
        found = index.search(ROWS[:2], 3, exact=True, allow=[is_even, None], exclude=[[0], [1]])[1]
    nearest = oracle.top_k(ROWS, ROWS[:2], 50)[1][:, 1:]
    assert found.tolist() == [nearest[0][is_even[nearest[0]]][:3].tolist(), nearest[1, :3].tolist()]
