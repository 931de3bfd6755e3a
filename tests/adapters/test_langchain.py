import datetime
import inspect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from navindex import IndexFileError
from navindex_adapters.langchain import NavigableVectorStore
from oracle import top_k

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

EMBEDDING = DeterministicFakeEmbedding(size=8)
TEXTS = [f"text {number}" for number in range(300)]
METADATAS = [{"n": number, "colour": ["red", "green", "blue"][number % 3]} for number in range(300)]


# The suite leaves its async tests unmarked.
for _, async_test in inspect.getmembers(VectorStoreIntegrationTests, inspect.iscoroutinefunction):
    pytest.mark.asyncio(async_test)


class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture(params=[None, 0.99])
    def vectorstore(self, request):
        return NavigableVectorStore(self.get_embeddings(), recall=request.param)


def make(kind=NavigableVectorStore, **options):
    return kind.from_texts(TEXTS, EMBEDDING, METADATAS, ids=TEXTS, **options)


def faiss_store(**options):
    from langchain_community.vectorstores import FAISS

    return make(FAISS, **options)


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


@pytest.mark.parametrize("recall", [None, 0.99])
@pytest.mark.parametrize(
    "filter",
    [
        {"n": 299},
        {"n": -1},
        {"colour": ["red", "blue"], "n": {"$gte": 100, "$lt": 120}},
        {"$or": [{"n": {"$lte": 1}}, {"$and": [{"n": {"$gt": 290}}, {"colour": {"$neq": "red"}}]}]},
        {"$not": {"colour": {"$nin": ["green"]}}},
        {"n": {"$in": list(range(0, 300, 20))}, "absent": {"$eq": None}},
        lambda metadata: metadata["n"] % 100 == 7,
    ],
)
def test_a_filter_gives_what_the_faiss_store_gives_when_that_fetches_everything(filter, recall):
    expected = faiss_store().similarity_search("query", filter=filter, fetch_k=len(TEXTS))
    assert make(recall=recall).as_retriever(search_kwargs={"filter": filter}).invoke("query") == expected


def test_a_missing_or_unlike_field_does_not_match_a_comparison():
    store = NavigableVectorStore.from_texts(["a", "b", "c", "d"], EMBEDDING, [{}, {"n": "x"}, {"n": [2]}, {"n": 2}])
    for filter in ({"n": {"$gt": 1}}, {"n": [1, 2]}):
        assert [found.page_content for found in store.similarity_search("a", filter=filter)] == ["d"]


@pytest.mark.parametrize(
    "filter", ["red", {"$xor": []}, {"n": {"$like": 1}}, {"n": {"$in": "abc"}}, {"$and": {"n": 1}}]
)
def test_a_bad_filter_is_refused(filter):
    with pytest.raises(ValueError, match=r"filter|takes a list"):
        make().similarity_search("query", filter=filter)


def test_mmr_chooses_what_the_faiss_store_chooses():
    found = make().max_marginal_relevance_search("query", k=5, lambda_mult=0.3)
    assert found == faiss_store().max_marginal_relevance_search("query", k=5, lambda_mult=0.3)
    assert found != make().similarity_search("query", k=5)
    assert {each.metadata["n"] for each in make().max_marginal_relevance_search("query", filter={"n": [1, 2]})} == {
        1,
        2,
    }


@pytest.mark.parametrize("options", [{}, {"normalize_L2": True}, {"distance_strategy": "MAX_INNER_PRODUCT"}])
def test_a_faiss_store_moves_over(options):
    source = faiss_store(**options)
    source.delete(TEXTS[::4])
    moved = NavigableVectorStore.from_faiss_store(source)
    assert moved.similarity_search("query", k=20) == source.similarity_search("query", k=20)


def test_an_id_given_again_replaces_text_and_vector():
    store = NavigableVectorStore.from_texts(["a", "b", "c"], EMBEDDING, ids=["1", "2", "1"])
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
        lambda store: store.delete(),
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
    assert loaded._index.certified == (recall is not None)
    assert loaded.similarity_search_with_score("query") == store.similarity_search_with_score("query")
    (odd,) = loaded.get_by_ids(TEXTS[:1])
    assert (odd.page_content, odd.metadata) == ("é\n\u2028😀", {"page": 3, "box": [1, 2]})
    loaded.add_texts(["more"])
    assert loaded.similarity_search("more", k=1)[0].page_content == "more"


def test_an_empty_store_is_saved(tmp_path):
    NavigableVectorStore(EMBEDDING).save_local(tmp_path)
    assert NavigableVectorStore.load_local(tmp_path, EMBEDDING).max_marginal_relevance_search("query") == []


@pytest.mark.parametrize("metadata", [{"day": datetime.date(2020, 1, 1)}, {"pages": {1: "a"}}])
def test_metadata_that_json_cannot_hold_is_named_and_the_old_file_stays(metadata, tmp_path):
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
