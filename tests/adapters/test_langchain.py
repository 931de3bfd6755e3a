import copy
import pickle
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings

from navindex import IndexFileError, NavigableIndex
from navindex_adapters.langchain import NavigableVectorStore
from oracle import top_k
from stores import EMBEDDING, METADATAS, TEXTS, make

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_scores_and_thresholds_are_those_of_a_scan(metric):
    scores, numbers = top_k(EMBEDDING.embed_documents(TEXTS), EMBEDDING.embed_query("query"), 5, metric)
    store = make(metric=metric)
    hits = store.similarity_search_with_score("query", k=5)
    assert [document.metadata["n"] for document, _ in hits] == numbers[0].tolist()
    np.testing.assert_allclose([score for _, score in hits], scores[0], rtol=1e-5)
    assert store.similarity_search_with_score("query", k=5, score_threshold=scores[0, 2:4].mean()) == hits[:3]


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_relevance_of_unit_vectors_is_the_cosine(metric):
    class Angles(DeterministicFakeEmbedding):
        def _get_embedding(self, seed):
            return [np.cos(np.radians(seed)), np.sin(np.radians(seed))]

        def _get_seed(self, text):
            return int(text)

    store = NavigableVectorStore.from_texts(["0", "60", "180"], Angles(size=2), metric=metric)
    found = [score for _, score in store.similarity_search_with_relevance_scores("0")]
    np.testing.assert_allclose(found, [1, 0.5, 0], atol=1e-6)


def test_a_missing_or_unlike_field_does_not_match_a_comparison():
    store = NavigableVectorStore.from_texts(["a", "b", "c", "d"], EMBEDDING, [{}, {"n": "x"}, {"n": ["2"]}, {"n": 2}])
    for filter in ({"n": {"$gt": 1}}, {"n": [1, 2]}):
        assert [found.page_content for found in store.similarity_search("a", filter=filter)] == ["d"]


@pytest.mark.parametrize(
    "filter", ["red", {"$xor": []}, {"n": {"$like": 1}}, {"n": {"$in": "abc"}}, {"$and": {"n": 1}}]
)
def test_a_bad_filter_is_refused(filter):
    with pytest.raises(ValueError, match=r"filter|takes a list"):
        make().similarity_search("query", filter=filter)


def test_an_id_given_again_replaces_text_and_vector():
    store = NavigableVectorStore.from_texts(["a", "b"], EMBEDDING, ids=["1", "2"])
    store.add_texts(["c"], ids=["1"])
    store.add_embeddings([("d", EMBEDDING.embed_query("d"))], ids=["2"])
    hits = store.similarity_search_with_score("d", k=9)
    assert [(found.id, found.page_content) for found, _ in hits] == [("2", "d"), ("1", "c")] and hits[0][1] == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda store: store.add_embeddings([("new", [np.nan] * 8)], ids=TEXTS[:1]),
        lambda store: store.add_embeddings([("new", [1.0] * 7)], ids=TEXTS[:1]),
        lambda store: store.add_texts(["new", "newer"], ids=TEXTS[:1]),
        lambda store: store.add_texts("new"),
        lambda store: store.add_texts(["a", "b", "c"], ids=["a.pdf"] * 3),
        lambda store: store.add_embeddings([("a", [1.0] * 8), ("b", [2.0] * 8)], ids=[7, "7"]),
        lambda store: store.add_documents([Document("a", id=TEXTS[0]), Document("b", id=TEXTS[0])]),
        lambda store: store.delete(),
        lambda store: store.delete(filter={}),
        lambda store: store.delete(TEXTS, filter={"n": {"$like": 1}}),
    ],
)
def test_a_bad_change_changes_nothing(call):
    store = make()
    with pytest.raises((ValueError, TypeError)):
        call(store)
    assert store.similarity_search("query", k=999) == make().similarity_search("query", k=999)


def test_callers_cannot_change_stored_metadata():
    store = NavigableVectorStore.from_texts(["a"], EMBEDDING, [metadata := {"tags": ["x"]}])
    metadata["tags"].append("y")
    store.similarity_search("a")[0].metadata["tags"].append("z")
    assert store.similarity_search("a")[0].metadata == {"tags": ["x"]}


def test_threads_that_replace_and_search_see_whole_answers():
    store = make()

    def work(number):
        store.add_texts([TEXTS[number % 5]], ids=[TEXTS[number % 5]])
        return store.similarity_search(TEXTS[number % 5], k=1)[0].id

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(200))) == TEXTS[:5] * 40


@pytest.mark.parametrize("recall", [None, 0.99])
def test_a_saved_store_answers_the_same_and_can_change(recall, tmp_path):
    store = make(metric="cosine", recall=recall)
    store.delete(TEXTS[-9:])
    store.add_texts(["é\n\u2028😀"], [{"page": np.int64(3), "box": (1, 2)}], ids=[TEXTS[0]])
    store.save_local(tmp_path / "new folder")
    loaded = NavigableVectorStore.load_local(tmp_path / "new folder", EMBEDDING)
    assert loaded.guarantee == ("none" if recall is None else "navigable")
    assert loaded.similarity_search_with_score("query") == store.similarity_search_with_score("query")
    (odd,) = loaded.get_by_ids(TEXTS[:1])
    assert (odd.page_content, odd.metadata) == ("é\n\u2028😀", {"page": 3, "box": (1, 2)})
    loaded.add_texts(["more"])
    assert loaded.similarity_search("more", k=1)[0].page_content == "more"


def test_an_empty_store_is_saved(tmp_path):
    NavigableVectorStore(EMBEDDING).save_local(tmp_path)
    assert NavigableVectorStore.load_local(tmp_path, EMBEDDING).max_marginal_relevance_search("query") == []


@pytest.mark.parametrize("metadata", [{"parser": object()}, {"pages": [{"phase": np.complex64(1j)}]}])
@pytest.mark.filterwarnings("ignore:save_local will fail")
def test_metadata_that_cannot_be_saved_is_named_and_the_old_file_stays(metadata, tmp_path):
    (store := make()).save_local(tmp_path)
    store.add_texts(["new"], [metadata], ids=["culprit"])
    with pytest.raises(TypeError, match="culprit"):
        store.save_local(tmp_path)
    assert len(NavigableVectorStore.load_local(tmp_path, EMBEDDING).similarity_search("query", k=999)) == len(TEXTS)


def test_a_damaged_file_is_refused(tmp_path):
    make().save_local(tmp_path)
    whole = (path := tmp_path / "index.navstore").read_bytes()
    for data in (b"", whole[:-40], whole.replace(b"text 17", b"text 71")):
        path.write_bytes(data)
        with pytest.raises(IndexFileError, match="navstore"):
            NavigableVectorStore.load_local(tmp_path, EMBEDDING)


@pytest.mark.parametrize("name", [7, 0, np.int64(7), uuid.UUID(int=7)], ids=repr)
def test_an_id_that_is_not_text_finds_replaces_and_deletes_its_document(name):
    store = NavigableVectorStore.from_texts(["a", "b"], EMBEDDING, ids=[name, "other"])
    store.add_texts(["c"], ids=[name])
    assert [found.page_content for found in store.get_by_ids([name, str(name)])] == ["c", "c"]
    store.delete([name])
    assert [found.id for found in store.similarity_search("a")] == ["other"]


@pytest.mark.parametrize("recall", [None, 0.99])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda store: pickle.loads(pickle.dumps(store))])
def test_a_copy_answers_the_same_and_changes_alone(clone, recall):
    store = make(recall=recall)
    before = store.similarity_search_with_score("query", filter={"colour": "red"})
    twin = clone(store)
    assert twin.similarity_search_with_score("query", filter={"colour": "red"}) == before
    twin.delete([before[0][0].id])
    twin.add_texts(["query"], [{"colour": "red"}])
    assert twin.similarity_search("query", filter={"colour": "red"})[0].page_content == "query"
    assert store.similarity_search_with_score("query", filter={"colour": "red"}) == before


class Scaled(Embeddings):
    """Embeddings of one length, or of `scale` times their own. It holds a lock, as a service's client does."""

    def __init__(self, scale, is_normalised=False):
        self.scale = scale
        self.is_normalised = is_normalised
        self.lock = threading.Lock()

    def embed_query(self, text):
        vector = np.array(EMBEDDING.embed_query(text))
        return self.scale * vector / (np.linalg.norm(vector) if self.is_normalised else 1)

    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))


def test_a_deep_copy_shares_an_embedding_that_cannot_be_copied():
    store = NavigableVectorStore.from_texts(["a"], Scaled(1))
    assert copy.deepcopy(store).embeddings is store.embeddings


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
@pytest.mark.parametrize("embedding", [Scaled(1e-3), Scaled(1), Scaled(1e3), Scaled(1, True), Scaled(20, True)])
def test_relevance_falls_with_every_worse_hit_at_any_length(metric, embedding):
    store = NavigableVectorStore.from_texts(TEXTS[:40], embedding, metric=metric)
    hits = store.similarity_search_with_relevance_scores("query", k=40)
    scores = [score for _, score in hits]
    assert (np.diff([1, *scores, 0]) < 0).all() and scores[0] - scores[-1] > 0.1
    assert store.similarity_search_with_relevance_scores("query", k=40, score_threshold=scores[2]) == hits[:3]


def test_a_subclass_keeps_its_own_relevance():
    class Own(NavigableVectorStore):
        def _select_relevance_score_fn(self):
            return lambda distance: 1 / (2 + distance)

    assert make(Own).similarity_search_with_relevance_scores(TEXTS[3], k=1)[0][1] == 0.5


class OnlyAsync(Embeddings):
    def embed_query(self, text):
        raise AssertionError("an async call used a blocking method")

    embed_documents = embed_query

    async def aembed_query(self, text):
        return EMBEDDING.embed_query(text)

    async def aembed_documents(self, texts):
        return EMBEDDING.embed_documents(texts)


@pytest.mark.asyncio
async def test_async_calls_await_the_embedding_and_give_what_the_others_give():
    documents = [Document(text, id=text, metadata=metadata) for text, metadata in zip(TEXTS, METADATAS, strict=True)]
    store = await NavigableVectorStore.afrom_documents(documents[:100], OnlyAsync())
    await store.aadd_documents(documents[100:])
    plain = make()
    options = {"k": 3, "filter": {"colour": "red"}}
    for name in ("similarity_search_with_score", "similarity_search_with_relevance_scores"):
        assert await getattr(store, f"a{name}")("query", **options) == getattr(plain, name)("query", **options)
    for kind, more in (("similarity", {}), ("mmr", {}), ("similarity_score_threshold", {"score_threshold": 0.1})):
        settings = {"search_type": kind, "search_kwargs": options | more}
        expected = plain.as_retriever(**settings).invoke("query")
        assert len(expected) == 3 and await store.as_retriever(**settings).ainvoke("query") == expected


def test_calibrate_hands_the_index_the_texts_embedded_as_queries(monkeypatch):
    class Asymmetric(DeterministicFakeEmbedding):
        def embed_query(self, text):
            return super().embed_query(f"query: {text}")

    seen = []
    calibrate = NavigableIndex.calibrate
    monkeypatch.setattr(NavigableIndex, "calibrate", lambda index, rows: (seen.append(rows), calibrate(index, rows)))
    store = NavigableVectorStore(Asymmetric(size=8), recall=0.99)
    store.calibrate(iter(["a", "b"]))
    store.add_texts(TEXTS)
    store.calibrate(["a", "b"])
    np.testing.assert_allclose(seen, [EMBEDDING.embed_documents(["query: a", "query: b"])] * 2, rtol=1e-6)
    assert len(store.similarity_search("a")) == 4
    for bad, error in (("one", TypeError), ([], ValueError)):
        with pytest.raises(error, match="quer"):
            store.calibrate(bad)
    with pytest.warns(UserWarning, match="exact"):
        make().calibrate(["a"])


def test_the_choices_and_the_graph_survive_files_and_copies(tmp_path):
    texts = [f"text {number}" for number in range(2500)]
    store = NavigableVectorStore.from_texts(
        texts, EMBEDDING, ids=texts, recall=0.99, certify="reachable", background=True
    )
    assert store.similarity_search(texts[7], k=1)[0].id == texts[7]
    assert store.wait() and store.guarantee == "reachable"
    store.add_texts(["new"], ids=["new"])
    store.save_local(tmp_path)
    for twin in (NavigableVectorStore.load_local(tmp_path, EMBEDDING), pickle.loads(pickle.dumps(store))):
        assert twin._collection.index.info()["unbuilt_rows"] == 1  # Saving built nothing.
        assert twin.guarantee == "reachable" and twin._collection.index.background
        assert twin.similarity_search("new", k=1)[0].id == "new"


@pytest.mark.parametrize("recall", [None, 0.99])
def test_an_empty_store_keeps_its_choices_and_an_exact_one_has_no_background(tmp_path, recall):
    NavigableVectorStore(EMBEDDING, recall=recall, certify="reachable", background=True).save_local(tmp_path)
    store = NavigableVectorStore.load_local(tmp_path, EMBEDDING)
    assert store and len(store) == 0 and store.wait()
    store.add_texts(["oak"], ids=[7])
    assert len(store) == 1 and 7 in store and "7" in store and "oak" not in store
    assert (store.guarantee, store._collection.index.background) == (("reachable", True) if recall else ("none", False))


def test_a_replacement_is_one_write_that_filters_and_files_follow(tmp_path, monkeypatch):
    store = make()
    assert len(store.similarity_search("query", k=300, filter={"colour": "red"})) == 100
    writes = []
    upsert = NavigableIndex.upsert
    monkeypatch.setattr(NavigableIndex, "upsert", lambda *arguments: (writes.append(arguments), upsert(*arguments))[1])
    monkeypatch.setattr(NavigableIndex, "remove", None)
    for colour in ("pink", "grey"):
        store.add_texts(["a", "b"], [{"colour": colour}] * 2, ids=["other", TEXTS[3]])
    assert len(writes) == 2
    monkeypatch.undo()
    store.delete([TEXTS[6]])
    store.save_local(tmp_path)
    for each in (store, NavigableVectorStore.load_local(tmp_path, EMBEDDING)):
        found = [each.similarity_search("b", k=300, filter={"colour": colour}) for colour in ("red", "pink", "grey")]
        assert list(map(len, found)) == [98, 0, 2] and found[2][0].id == TEXTS[3] and len(each) == 300


@pytest.mark.parametrize("precision", [16, 8])
def test_a_rounded_store_keeps_its_precision_and_finds_its_texts(tmp_path, precision):
    NavigableVectorStore(EMBEDDING, precision=precision).save_local(tmp_path)
    store = NavigableVectorStore.load_local(tmp_path, EMBEDDING)
    store.add_texts(TEXTS, ids=TEXTS)
    store.save_local(tmp_path)
    for twin in store, pickle.loads(pickle.dumps(store)), NavigableVectorStore.load_local(tmp_path, EMBEDDING):
        [(document, score)] = twin.similarity_search_with_score(TEXTS[7], k=1)
        assert document.id == TEXTS[7] and 0.1 < score**0.5 * 2**precision < 10
    with pytest.raises(ValueError, match="precision must be 32, 16 or 8"):
        NavigableVectorStore(EMBEDDING, precision=4)


def test_rows_that_float32_cannot_tell_apart_are_refused_and_set_no_dimension():
    store = NavigableVectorStore(EMBEDDING)
    with pytest.raises(ValueError, match="origin"):
        store.add_embeddings([(str(second), [1_700_000_000 + second]) for second in range(100)])
    assert len(store) == 0 and len(store.add_texts(TEXTS)) == len(TEXTS)


def test_mmr_picks_unlike_documents_among_the_nearest():
    pairs = [("best", [1.0, 0.1]), ("its copy", [1.0, 0.11]), ("unlike", [1.0, -0.5]), ("far", [-1.0, 0.0])]
    store = NavigableVectorStore.from_embeddings(pairs, EMBEDDING)
    found = store.max_marginal_relevance_search_by_vector([1.0, 0.0], k=2, fetch_k=3)
    assert [document.page_content for document in found] == ["best", "unlike"]


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_normalize_l2_scores_unit_vectors_also_after_loading(metric, tmp_path):
    unit = Scaled(1, is_normalised=True)
    scores, numbers = top_k(unit.embed_documents(TEXTS), unit.embed_query("query"), 5, metric)
    make(metric=metric, normalize_L2=True).save_local(tmp_path)
    hits = NavigableVectorStore.load_local(tmp_path, EMBEDDING).similarity_search_with_score("query", k=5)
    assert [document.metadata["n"] for document, _ in hits] == numbers[0].tolist()
    np.testing.assert_allclose([score for _, score in hits], scores[0], rtol=1e-5)
