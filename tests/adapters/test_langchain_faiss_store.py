"""The store beside LangChain's own FAISS store, and copies of that."""

import asyncio
import copy
import pickle

import numpy as np
import pytest

from navindex_adapters.langchain import NavigableVectorStore
from stores import EMBEDDING, METADATAS, TEXTS, make

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


@pytest.fixture
def FAISS():
    from langchain_community.vectorstores import FAISS

    return FAISS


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
def test_a_filter_gives_what_the_faiss_store_gives_when_that_fetches_everything(filter, recall, FAISS):
    expected = make(FAISS).similarity_search("query", filter=filter, fetch_k=len(TEXTS))
    assert make(recall=recall).as_retriever(search_kwargs={"filter": filter}).invoke("query") == expected


def test_mmr_chooses_what_the_faiss_store_chooses(FAISS):
    found = make().max_marginal_relevance_search("query", k=5, lambda_mult=0.3)
    assert found == make(FAISS).max_marginal_relevance_search("query", k=5, lambda_mult=0.3)
    assert found != make().similarity_search("query", k=5)
    assert {each.metadata["n"] for each in make().max_marginal_relevance_search("query", filter={"n": [1, 2]})} == {
        1,
        2,
    }


def test_from_embeddings_gives_what_the_faiss_store_gives(FAISS):
    pairs = list(zip(TEXTS, EMBEDDING.embed_documents(TEXTS[::-1]), strict=True))
    expected = FAISS.from_embeddings(pairs, EMBEDDING, METADATAS, TEXTS).similarity_search("query")
    ours = NavigableVectorStore.from_embeddings(iter(pairs), EMBEDDING, iter(METADATAS), TEXTS)
    awaited = asyncio.run(NavigableVectorStore.afrom_embeddings(pairs, EMBEDDING, METADATAS, ids=TEXTS))
    assert ours.similarity_search("query") == awaited.similarity_search("query") == expected


def halved(score):
    return 1 / (2 + abs(score))


def assert_same_hits(found, expected):
    assert [document for document, _ in found] == [document for document, _ in expected] and expected
    np.testing.assert_allclose([score for _, score in found], [score for _, score in expected], rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Relevance scores must be", "ignore:Normalizing L2")
@pytest.mark.parametrize("normalize_L2", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"distance_strategy": "MAX_INNER_PRODUCT"}, {"distance_strategy": "COSINE"}, {"relevance_score_fn": halved}],
    ids=lambda options: "-".join(map(str, options.values())).partition(" at ")[0],
)
def test_a_copy_has_the_scores_and_thresholds_of_its_source(options, normalize_L2, FAISS, tmp_path):
    source = make(FAISS, normalize_L2=normalize_L2, **options)
    source.delete(TEXTS[::4])
    moved = NavigableVectorStore.from_faiss_store(source)
    for store in (source, moved):
        store.add_texts(["query again"], ids=["later"])
    moved.save_local(tmp_path)
    loaded = NavigableVectorStore.load_local(tmp_path, EMBEDDING, relevance_score_fn=options.get("relevance_score_fn"))
    for name in ("similarity_search_with_score", "similarity_search_with_relevance_scores"):
        search = getattr(source, name)
        threshold = float(np.mean([score for _, score in search("query", k=50)[9:11]]))
        assert len(search("query", k=50, score_threshold=threshold)) < 50
        for store in (moved, loaded, copy.deepcopy(moved)):
            for arguments in ({}, {"score_threshold": threshold}):
                assert_same_hits(getattr(store, name)("query", k=50, **arguments), search("query", k=50, **arguments))
            assert_same_hits(getattr(store, name)("query again", k=2), search("query again", k=2))


def test_a_pickle_keeps_the_scores_of_the_source(FAISS):
    source = make(FAISS, normalize_L2=True)
    store = pickle.loads(pickle.dumps(NavigableVectorStore.from_faiss_store(source)))
    assert_same_hits(*(each.similarity_search_with_relevance_scores("query") for each in (store, source)))


def test_a_metric_that_is_given_replaces_the_scoring_of_the_source(FAISS):
    moved = NavigableVectorStore.from_faiss_store(make(FAISS, normalize_L2=True), metric="cosine")
    assert_same_hits(
        *(each.similarity_search_with_relevance_scores("query") for each in (moved, make(metric="cosine")))
    )


def test_the_rows_of_an_id_map_keep_their_documents(FAISS):
    import faiss

    source = make(FAISS)
    rows = source.index.reconstruct_n()
    source.index = faiss.index_factory(8, "IDMap2,Flat")
    source.index.add_with_ids(rows[::-1], np.arange(300)[::-1] + 1000)
    source.index_to_docstore_id = dict(enumerate(TEXTS, 1000))
    moved = NavigableVectorStore.from_faiss_store(source)
    assert_same_hits(*(each.similarity_search_with_score("query") for each in (moved, source)))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda source: setattr(source.index, "metric_type", 2), "METRIC_L1"),
        (lambda source: source.index.remove_ids(np.arange(5)), "295 rows for 300 documents"),
        (lambda source: source.index.add(np.ones((1, 8))), "301 rows for 300 documents"),
        (lambda source: source.docstore.delete([TEXTS[7]]), "no document for the id 'text 7'"),
        (lambda source: source.index_to_docstore_id.update({300: source.index_to_docstore_id.pop(7)}), "row 7"),
        (lambda source: source.index_to_docstore_id.update({8: TEXTS[7]}), "2 texts have the id 'text 7'"),
    ],
)
def test_a_source_that_cannot_be_copied_rightly_is_refused(damage, cause, FAISS):
    damage(source := make(FAISS))
    with pytest.raises(ValueError, match=cause):
        NavigableVectorStore.from_faiss_store(source)
