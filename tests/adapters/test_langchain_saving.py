"""What a store's file and pickle hold, what they must not hold, and two writers of one file."""

import copy
import datetime
import decimal
import enum
import json
import pickle
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from navindex import NavigableIndex
from navindex_adapters.langchain import NavigableVectorStore
from stores import EMBEDDING, TEXTS, make

MOMENT = datetime.datetime(2020, 1, 2, 3, 4, 5, 6)
VALUES = [
    *(MOMENT, MOMENT.date(), MOMENT.time(), MOMENT.replace(tzinfo=datetime.UTC), -datetime.timedelta(1, 2, 3)),
    *(("acme", "bob"), [("a", MOMENT)], {1, (2, 3)}, frozenset("a"), {1: "a", (2, 3): "b"}, uuid.UUID(int=1)),
    *(decimal.Decimal("0.10"), b"\xff", Path("a/b.pdf"), np.float32(0.1), np.datetime64("2020-01-02T03")),
    {"$type": "date", "value": "2020-01-02"},
]


def reloaded(store, folder):
    store.save_local(folder)
    return NavigableVectorStore.load_local(folder, EMBEDDING)


def test_metadata_comes_back_with_its_types(tmp_path):
    store = NavigableVectorStore.from_texts(["a"], EMBEDDING, [{"values": VALUES}], ids=["a"])
    found = reloaded(store, tmp_path).get_by_ids(["a"])[0].metadata["values"]
    assert found == VALUES and list(map(type, found)) == list(map(type, VALUES))


@pytest.mark.filterwarnings("ignore:the filter compares")
def test_every_filter_gives_the_same_answer_after_loading(tmp_path):
    values = [*VALUES, np.int8(3), np.arange(2), np.float32([0.1, 2]), pd.Timestamp(MOMENT), pd.NaT, np.nan, None]
    store = NavigableVectorStore.from_texts(TEXTS[: len(values)], EMBEDDING, [{"v": value} for value in values])
    loaded = reloaded(store, tmp_path)
    filters = [{"v": {name: value}} for name in ("$eq", "$neq", "$gte") for value in (*values, 0.1, ["acme", "bob"])]
    for filter in (*filters, lambda metadata: isinstance(metadata["v"], tuple)):
        before, after = ([hit.id for hit in each.similarity_search("query", 99, filter)] for each in (store, loaded))
        assert before == after, filter


def test_a_version_1_file_is_plain_json_and_its_lists_match_tuples(tmp_path):
    store = NavigableVectorStore.from_texts(["a"], EMBEDDING, ids=["a"])
    metadata = {"owner": ["acme", "bob"], "schema": {"$type": "date", "value": "any"}}
    with zipfile.ZipFile(tmp_path / "index.navstore", "w") as archive:
        archive.writestr("store.json", json.dumps({"format": 1, "metric": "l2", "recall": None}))
        archive.writestr("documents.jsonl", json.dumps([0, "a", "a", metadata]))
        with archive.open("vectors.navindex", "w") as member:
            store._collection.index.save(member)
    loaded = NavigableVectorStore.load_local(tmp_path, EMBEDDING)
    assert loaded.get_by_ids(["a"])[0].metadata == metadata
    assert loaded.similarity_search("a", filter={"owner": {"$neq": ("acme", "bob")}}) == []


@pytest.mark.parametrize(
    "options",
    [{}, {"recall": 0.99}, pytest.param({"recall": 0.99, "background": True}, marks=pytest.mark.slow)],
    ids=str,
)
def test_nothing_of_a_deleted_or_replaced_document_is_saved(options, tmp_path):
    store = make(**options)
    store.add_texts(["secret 1", "secret 2"], [{"by": "secret 3"}] * 2, ids=["secret 4", "kept"])
    store.similarity_search("query", filter={"by": "secret 3"})
    secrets = [b"secret", *(row.tobytes() for row in np.float32(EMBEDDING.embed_documents(["secret 1", "secret 2"])))]
    assert all(secret in pickle.dumps(store) for secret in secrets)
    store.delete(["secret 4"])
    store.add_texts(["new"], ids=["kept"])
    pickled = pickle.dumps(store)
    loaded = reloaded(store, tmp_path)
    for data in (pickled, (tmp_path / "index.navstore").read_bytes()):
        assert not [secret for secret in secrets if secret in data]
    for each in (loaded, pickle.loads(pickled)):
        assert [each.similarity_search(text, k=1)[0].page_content for text in (*TEXTS, "new")] == [*TEXTS, "new"]


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_graph_as_it_stands(clone):
    store = make(recall=0.99)
    store.similarity_search("query")
    store.delete(TEXTS[:3])
    assert clone(store)._collection.index.info()["removed_rows"] == 3


def test_saving_after_each_addition_builds_once(tmp_path, monkeypatch):
    builds = []
    build = NavigableIndex.build
    monkeypatch.setattr(NavigableIndex, "build", lambda index: builds.append(build(index)))
    store = make(recall=0.99)
    for text in "abc":
        store.add_texts([text])
        assert reloaded(store, tmp_path).guarantee == "navigable"
    assert len(builds) == 1


def test_the_second_of_two_writers_is_refused(tmp_path, monkeypatch):
    first = make()
    second = reloaded(first, tmp_path)
    first.delete(TEXTS[:1])
    for _ in range(2):
        first.save_local(tmp_path)
    second.add_texts(["new"])
    monkeypatch.chdir(tmp_path)
    for stale in (second, copy.deepcopy(second)):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            stale.save_local(".")
    assert len(NavigableVectorStore.load_local(tmp_path, EMBEDDING)) == 299
    second.save_local(tmp_path, overwrite=True)
    assert len(reloaded(second, tmp_path)) == 301
    assert len(reloaded(make(), tmp_path)) == 300  # A store that has never met the file replaces it.


def test_a_relevance_function_of_ones_own_is_not_dropped_silently(tmp_path):
    loaded = reloaded(reloaded(make(relevance_score_fn=lambda score: 0.25), tmp_path), tmp_path)
    assert loaded.similarity_search(TEXTS[3], k=1)[0].id == TEXTS[3]
    with pytest.raises(ValueError, match="relevance_score_fn"):
        loaded.similarity_search_with_relevance_scores("query")
    loaded = NavigableVectorStore.load_local(tmp_path, EMBEDDING, relevance_score_fn=lambda score: 0.25)
    assert loaded.similarity_search_with_relevance_scores("query", k=1)[0][1] == 0.25


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_enum_is_saved_as_its_value_and_filters_match_it_before_and_after(tmp_path):
    State = enum.Enum("State", {"DRAFT": 1, "FINAL": "final"})
    metadatas = [{"state": State.DRAFT}, {"state": [State.FINAL]}]
    store = NavigableVectorStore.from_texts(["a", "b"], EMBEDDING, metadatas, ids=["a", "b"])
    loaded = reloaded(store, tmp_path)
    assert [each.metadata["state"] for each in loaded.get_by_ids(["a", "b"])] == [1, ["final"]]
    for each in (store, loaded):
        for condition in (State.DRAFT, 1, {"$ne": State.FINAL}):
            assert [hit.id for hit in each.similarity_search("query", filter={"state": condition})] == ["a"]


def test_metadata_that_cannot_be_saved_warns_once_when_added_and_is_kept():
    (circle := []).append(circle)
    metadata = {"pages": [range(3)], "circle": circle, "number": 1}
    store = NavigableVectorStore(EMBEDDING)
    with pytest.warns(UserWarning, match="save_local will fail") as caught:
        store.add_texts(["a", "b"], [metadata] * 2, ids=["a", "b"])
        store.add_texts(["c"], [metadata])
    assert [str(warning.message).split("'")[1] for warning in caught] == ["pages", "circle"]
    assert store.similarity_search("a", k=1)[0].metadata["pages"] == [range(3)]


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_store_and_its_copies_are_one_writer(clone, tmp_path):
    store = make()
    early = clone(store)
    store.save_local(tmp_path)
    for text in "ab":
        store.add_texts([text])
        clone(store).save_local(tmp_path)
    other = NavigableVectorStore.load_local(tmp_path, EMBEDDING)
    other.delete(TEXTS[:1])
    other.save_local(tmp_path)
    for stale in (early, clone(store)):
        with pytest.raises(FileExistsError):
            stale.save_local(tmp_path)
    assert tmp_path.name.encode() not in pickle.dumps(store)


def test_a_link_that_another_writer_repoints_counts_as_a_replaced_file(tmp_path):
    make().save_local(tmp_path / "v1")
    (link := tmp_path / "current").symlink_to("v1")
    store = NavigableVectorStore.load_local(link, EMBEDDING)
    NavigableVectorStore.from_texts(["new"], EMBEDDING).save_local(tmp_path / "v2")
    link.unlink()
    link.symlink_to("v2")
    with pytest.raises(FileExistsError):
        store.save_local(link)
    assert len(NavigableVectorStore.load_local(link, EMBEDDING)) == 1


def test_the_kept_sample_of_format_2_opens():
    """Never write the sample again: it stands for the files that users have. Its vectors were (3, 4) and (0, 2)."""
    store = NavigableVectorStore.load_local(Path(__file__).parent, EMBEDDING, "langchain_format_2")
    hits = store.similarity_search_with_score_by_vector([30, 40])  # Distance 0 needs `normalize_L2`.
    assert [(hit.id, hit.page_content, hit.metadata) for hit, _ in hits] == [
        ("a", "oak", {"planted": datetime.date(2020, 1, 2), "place": ("north", 7)}),
        ("b", "cod", {}),
    ]
    assert [score for _, score in hits] == pytest.approx([0, 0.4], abs=1e-6)
