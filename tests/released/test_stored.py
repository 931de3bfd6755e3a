"""What a release stored opens, gives the answers that it gave then, and can be changed and saved again."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xxhash

import navindex
import oracle
from indexes import METRICS, assert_same, reloaded
from navindex.index.internals import labels_of
from navindex_adapters import faiss
from released_samples import (
    INDEXES,
    LIVE,
    ROWS,
    embedding,
    faiss_answers,
    index_answers,
    label_of,
    nearly_whole_rows,
    store_answers,
    transformer_answers,
    vectors,
)

FIRST = Path(__file__).with_name("version-1")  # Written by 96fe578: version 1 of every format.
THIRD = Path(__file__).with_name("9036d0b")  # Version 3 of the index file, and 2 of the shard folder.
each_release = pytest.mark.parametrize("samples", [FIRST, THIRD], ids=lambda folder: folder.name)
NEW_ROWS = vectors(5000, 4)
NEW_IDS = np.arange(5000, 5004)


def assert_answers(samples, kind, answers):
    with np.load(samples / "answers.npz") as then:
        for effort, (values, ids) in answers.items():
            np.testing.assert_array_equal(ids, then[f"{kind}.{effort}.I"])
            np.testing.assert_allclose(values, then[f"{kind}.{effort}.D"], rtol=1e-6)


def change(index):
    index.add(NEW_ROWS, NEW_IDS)
    assert index.remove([1, 2]) == 2


def assert_changed(index, metric):
    rows = np.vstack([ROWS[LIVE[2:]], NEW_ROWS])
    ids = np.concatenate([LIVE[2:], NEW_IDS])
    best = ids[oracle.top_k(rows, rows, 1, metric)[1]]
    np.testing.assert_array_equal(index.search(rows, 1, exact=metric == "ip")[1], best)
    assert index.verify().ok


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize("metric", METRICS)
def test_an_index_file(metric, mmap):
    index = navindex.load(FIRST / f"{metric}.navindex", mmap=mmap)
    facts = index.info()
    assert (facts["unbuilt_rows"], facts["removed_rows"], facts["certified"]) == (19, 3, True)
    assert_answers(FIRST, metric, index_answers(index))
    np.testing.assert_allclose(index.reconstruct(LIVE), ROWS[LIVE], rtol=1e-6)
    assert_same([reloaded(index)._manager.snapshot.sample_queries.vectors], [vectors(2000, 60)])
    change(index)
    assert_changed(reloaded(index), metric)
    index.build()
    assert_changed(reloaded(index), metric)


@pytest.mark.parametrize("mmap", [False, True])
def test_a_stored_code_that_falsely_claims_no_error_loses_no_row(mmap):
    index = navindex.load(FIRST / "nearly-whole.navindex", mmap=mmap)
    for copy in (index, reloaded(index)):
        assert copy.search(nearly_whole_rows(), 1, beam=1)[1].ravel().tolist() == list(range(151))


@each_release
def test_pickles_of_an_index_a_graph_and_a_certificate(samples):
    index, graph, certificate = pickle.loads((samples / "objects.pickle").read_bytes())
    assert_answers(samples, "pickle", index_answers(index))
    assert certificate == navindex.verify(ROWS[:40], graph) and certificate.ok
    change(index)
    assert_changed(pickle.loads(pickle.dumps(index)), index.metric)


@each_release
@pytest.mark.parametrize("pickled", [False, True])
def test_a_faiss_file_with_a_trailer(samples, pickled, tmp_path):
    if pickled:
        index = pickle.loads((samples / "faiss.pickle").read_bytes())
    else:
        index = faiss.read_index(samples / "trailer.faiss")
    assert (index.recall, index.ntotal) == (0.99, len(LIVE))
    assert_answers(samples, "faiss", faiss_answers(index))
    index.add_with_ids(NEW_ROWS, NEW_IDS)
    index.remove_ids(np.array([1, 2]))
    faiss.write_index(index, tmp_path / "again")
    found = faiss.read_index(tmp_path / "again").search(np.vstack([ROWS[LIVE[2:]], NEW_ROWS]), 1)[1]
    assert found.ravel().tolist() == [*LIVE[2:], *NEW_IDS]


@each_release
def test_a_langchain_store(samples, tmp_path):
    from navindex_adapters.langchain import NavigableVectorStore

    store = NavigableVectorStore.load_local(samples, embedding())
    assert_answers(samples, "store", store_answers(store))
    assert [document.page_content for document in store.get_by_ids(["0", "7"])] == ["té 7"]
    store.add_texts(["new 5000"], [{"row": 5000}], ids=["new"])
    store.delete(["7"])
    store.save_local(tmp_path)
    store = NavigableVectorStore.load_local(tmp_path, embedding())
    assert store.similarity_search("query 5000", 1)[0].id == "new" and not store.get_by_ids(["7"])


def test_a_pickled_transformer():
    transformer = pickle.loads((THIRD / "transformer.pickle").read_bytes())
    assert_answers(THIRD, "transformer", transformer_answers(transformer))


@pytest.mark.slow
@each_release
def test_a_shard_folder(samples, tmp_path):
    from navindex_adapters.dask import ShardedIndex

    folder = shutil.copytree(samples / "shards", tmp_path / "shards")
    with ShardedIndex.load(folder) as index:
        assert_answers(samples, "shards", index_answers(index))
        change(index)
        index.save(tmp_path / "copy")
        with ShardedIndex.load(tmp_path / "copy", index._placement.client) as copy:
            assert_changed(copy, "l2")


@pytest.mark.slow
def test_the_journals_of_a_rounded_shard_give_the_rows_that_they_gave(tmp_path):
    from navindex_adapters.dask import ShardedIndex

    folder = shutil.copytree(THIRD / "shards-8-bits", tmp_path / "shards")
    with ShardedIndex.load(folder) as index, np.load(THIRD / "answers.npz") as then:
        np.testing.assert_array_equal(index.reconstruct(range(109)), then["shards-8-bits.stored.D"])


@pytest.mark.parametrize("pickled", [False, True])
def test_a_version_2_file_with_learned_edges_and_half_a_proof(pickled):
    if pickled:
        index = pickle.loads(FIRST.with_name("version-2.pickle").read_bytes())
    else:
        index = navindex.load(FIRST.with_name("version-2.navindex"))
    facts = index.info()
    assert (facts["guarantee"], facts["background"], facts["proved_share"]) == ("reachable", True, 0.5)
    assert (facts["unbuilt_rows"], facts["removed_rows"], index.verify().ok) == (19, 3, True)
    assert facts["learned_edges"] > 0
    np.testing.assert_array_equal(index.reconstruct(LIVE), ROWS[LIVE])
    change(index)
    assert index.wait(600) and index.certified
    assert_changed(reloaded(index), "ip")


@pytest.mark.parametrize("mmap", [False, True])
def test_a_version_3_file_of_rounded_rows(mmap):
    index = navindex.load(FIRST.with_name("version-3.navindex"), mmap=mmap)
    assert (index.precision, index.metric, index.certified) == (16, "cosine", True)
    stored = index.reconstruct(LIVE)
    assert xxhash.xxh3_64_hexdigest(stored.tobytes()) == "99e79f51f80f8b4f"  # As the release that wrote it gave them.
    np.testing.assert_allclose(stored, ROWS[LIVE], atol=1e-3)
    change(index)
    assert_changed(reloaded(index), "cosine")


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize("kind", INDEXES)
def test_a_version_3_file(kind, mmap):
    index = navindex.load(THIRD / f"{kind}.navindex", mmap=mmap)
    metric, options = INDEXES[kind]
    assert options.items() <= index.info().items() and index.info()["removed_rows"] == 3
    assert_answers(THIRD, kind, index_answers(index))
    with np.load(THIRD / "answers.npz") as then:
        assert_same([index.reconstruct(LIVE), index.ids], [then[f"{kind}.stored.D"], LIVE])
    change(index)
    assert_changed(reloaded(index), metric)


def test_stored_labels_stay_with_their_rows():
    index = navindex.load(THIRD / "labels.navindex")
    assert labels_of(index, LIVE) == list(map(label_of, LIVE))
    index.add(NEW_ROWS[0], [50])  # The file has the label of a removed row with this id.
    assert labels_of(reloaded(index), [49, 50]) == [label_of(49), "50"]
