import asyncio
import datetime
import decimal
import operator
import uuid

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from navindex import NavigableIndex
from navindex_adapters.langchain import NavigableVectorStore
from stores import EMBEDDING, METADATAS, TEXTS, make

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

MOMENT = datetime.datetime(2020, 1, 1)
FIELD_VALUES = [
    *(None, True, 0, 1, 1.0, 0.1, -2.5, 2**53, 2**53 + 1, float("nan"), "", "a", "b", "a\0", b"a"),
    *([], [1], [1.0], ["a", [2]], (1,), {1}, [{"a": 1}], MOMENT, MOMENT.date(), MOMENT.replace(tzinfo=datetime.UTC)),
    *(decimal.Decimal(1), np.str_("b"), uuid.UUID(int=1)),
]
COMPARISONS = {"$eq": operator.eq, "$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def holds(value, name, operand):
    """A tuple counts as a list, and a list or a set also matches by any member."""
    value, operand = (list(each) if isinstance(each, tuple) else each for each in (value, operand))
    members = value if isinstance(value, list | set) else []
    return any(compares(each, name, operand) for each in (value, *members))


def compares(value, name, operand):
    try:
        return COMPARISONS[name](value, operand)
    except (TypeError, decimal.InvalidOperation):
        return False


@pytest.mark.filterwarnings("ignore:the filter compares")
@given(st.lists(st.tuples(st.integers(0, 40), st.sampled_from(FIELD_VALUES)), max_size=6), st.data())
def test_filters_agree_with_python_on_values_of_every_kind_as_documents_come_and_go(changes, data):
    values = dict(enumerate(FIELD_VALUES))
    store = NavigableVectorStore.from_texts(
        TEXTS[: len(values)], EMBEDDING, [{"v": v} for v in FIELD_VALUES], ids=values
    )

    def found(condition):
        return {int(each.id) for each in store.similarity_search("query", k=99, filter={"v": condition})}

    for name, value in changes:
        store.add_texts(["new"], [{"v": value}], ids=[name])
        values[name] = value
        store.delete([name + 1])
        values.pop(name + 1, None)
        operand = data.draw(st.sampled_from(FIELD_VALUES))
        expected = {test: {key for key in values if holds(values[key], test, operand)} for test in COMPARISONS}
        assert {test: found({test: operand}) for test in COMPARISONS} == expected
        assert found({"$ne": operand}) == found({"$nin": [operand]}) == values.keys() - expected["$eq"]


def test_numpy_values_match_the_plain_ones_that_they_equal():
    metadatas = [{"v": np.float32(0.1)}, {"v": np.int8(3)}, {"v": np.arange(4)}, {"v": 0.1}]
    store = NavigableVectorStore.from_texts(list("abcd"), EMBEDDING, metadatas)
    for condition, expected in ((0.1, "ad"), (np.float32(0.1), "ad"), (3, "bc"), ({"$gt": np.int64(1)}, "bc")):
        assert {each.page_content for each in store.similarity_search("a", filter={"v": condition})} == set(expected)


def test_filters_stay_right_when_most_documents_are_deleted():
    store = make()
    for stop in (0, 100, 290):
        store.delete(TEXTS[:stop])
        found = store.similarity_search("query", k=999, filter={"colour": "red"})
        assert sorted(each.metadata["n"] for each in found) == [n for n in range(stop, 300) if n % 3 == 0]


@pytest.mark.parametrize("recall", [None, 0.99])
def test_a_repeated_filter_is_prepared_once_and_follows_the_documents(recall, monkeypatch):
    prepared = []
    prepare = NavigableIndex.filter
    monkeypatch.setattr(NavigableIndex, "filter", lambda index, ids: prepared.append(ids) or prepare(index, ids))
    store = NavigableVectorStore.from_texts(TEXTS, EMBEDDING, METADATAS, ids=range(300), recall=recall)

    def found(filter):
        return sorted(document.id for document in store.similarity_search("query", 10, filter))

    filter = {"n": [1, 2]}
    assert found(filter) == found({"n": [1, 2]}) == ["1", "2"]
    store.delete([1])
    assert found(filter) == ["2"]
    assert len(prepared) == 1
    filter["n"].append(3)
    assert found(filter) == ["2", "3"]
    store.add_texts(["new", "moved"], [{"n": 3}, {"n": 4}], ids=["new", 2])
    assert found(filter) == ["3", "new"]
    for number in range(100, 200):
        assert found({"n": number}) == [str(number)]
    assert found(filter) == ["3", "new"]
    assert len(prepared) == 104  # The oldest were let go.


def test_a_function_is_asked_again_in_every_search():
    store = NavigableVectorStore.from_texts(TEXTS, EMBEDDING, METADATAS)
    wanted = []
    filter = {"$and": [lambda metadata: metadata["n"] == wanted[-1]]}
    for number in (5, 6):
        wanted.append(number)
        assert [document.page_content for document in store.similarity_search("query", 4, filter)] == [TEXTS[number]]


def test_a_function_sees_only_documents_that_are_still_in_question():
    store = make()
    seen = []

    def is_even(metadata):
        seen.append(metadata["n"])
        return metadata["n"] % 2 == 0

    expected = store.similarity_search("query", k=2, filter={"n": list(range(0, 300, 2))})
    assert store.similarity_search("query", k=2, filter=is_even) == expected and len(seen) < len(TEXTS) / 2
    seen.clear()
    store.delete(TEXTS[:2])
    store.similarity_search("query", filter={"$and": [{"n": {"$lt": 5}}, is_even]})
    assert seen == [2, 3, 4]


NESTED = {
    "draft": {"tags": ["draft", "tax"], "src": {"site": "p", "file.name": "a"}, "authors": [{"name": "ann"}]},
    "tuple": {"tags": ("tax",), "src": {"site": "q"}, "authors": [{"name": "ann"}, {"name": "bob"}]},
    "plain": {"tags": "law", "src.site": "p", "src": {"site": "r"}},
    "empty": {"tags": [], "src": "p"},
}


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ({"tags": "tax"}, "draft tuple"),
        ({"tags": {"$in": ["draft", "law"]}}, "draft plain"),
        ({"tags": ["draft", "law"]}, "draft plain"),
        ({"tags": {"$nin": ["draft"]}}, "tuple plain empty"),
        ({"tags": {"$ne": "tax"}}, "plain empty"),
        ({"tags": {"$lt": "e"}}, "draft"),
        ({"tags": {"$eq": ["draft", "tax"]}}, "draft"),
        ({"tags": [["tax"], []]}, "tuple empty"),
        ({"src.site": "p"}, "draft plain"),
        ({"src.site": {"$nin": ["p", "q"]}}, "empty"),
        ({"src.site": None}, "empty"),
        ({"src.file.name": "a"}, "draft"),
        ({"authors.name": "bob"}, "tuple"),
        ({"src": {"$eq": {"site": "q"}}}, "tuple"),
    ],
    ids=str,
)
def test_a_list_matches_by_its_members_and_a_dotted_name_by_its_path(filter, expected):
    store = NavigableVectorStore.from_texts(list(NESTED), EMBEDDING, list(NESTED.values()))
    assert {each.page_content for each in store.similarity_search("query", filter=filter)} == set(expected.split())


@pytest.mark.parametrize(
    "name", ["where", "filters", "where_document", "pre_filter", "expr", "Filter", "fitler", "metadata"]
)
def test_a_filter_under_another_name_is_refused(name):
    store = make()
    misnamed = {name: {"colour": "red"}}
    for call in (
        lambda: store.similarity_search("query", **misnamed),
        lambda: store.similarity_search_with_relevance_scores("query", **misnamed),
        lambda: store.max_marginal_relevance_search("query", **misnamed),
        lambda: store.as_retriever(search_kwargs=misnamed).invoke("query"),
        lambda: asyncio.run(store.asimilarity_search_with_score("query", **misnamed)),
        lambda: store.delete(TEXTS, **misnamed),
        lambda: asyncio.run(store.adelete(TEXTS, **misnamed)),
    ):
        with pytest.raises(TypeError, match=f"{name}=.*filter="):
            call()
    assert len(store) == len(TEXTS)


def test_other_keywords_are_ignored():
    store = make()
    assert store.similarity_search("query", fetch_k=1, timeout=3, where=None) == store.similarity_search("query")


def test_delete_applies_a_filter_with_or_without_ids():
    store = make()
    store.delete([], filter={"colour": "red"})
    store.delete([*TEXTS[:6], TEXTS[0]], filter={"colour": "red"})
    store.delete(filter={"n": {"$gte": 9}})
    asyncio.run(store.adelete(filter=lambda metadata: metadata["n"] == 7))
    assert sorted(each.metadata["n"] for each in store.similarity_search("query", k=999)) == [1, 2, 4, 5, 6, 8]


@pytest.mark.parametrize(
    ("value", "condition"),
    [
        (MOMENT.date(), {"$gte": "2019-01-01"}),
        (MOMENT.date(), {"$lt": MOMENT}),
        (MOMENT, {"$gte": MOMENT.replace(tzinfo=datetime.UTC)}),
        ("2020-01-01", MOMENT.date()),
        (2020, ["2020"]),
        (["7"], 7),
        (uuid.UUID(int=1), {"$ne": str(uuid.UUID(int=1))}),
    ],
)
def test_a_comparison_of_unlike_types_warns(value, condition):
    store = NavigableVectorStore.from_texts(["a", "b"], EMBEDDING, [{"v": value}, {}])
    with pytest.warns(UserWarning, match="compares 'v' with"):
        store.similarity_search("query", filter={"v": condition})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("filter", [{"v": 3.5}, {"v": "z"}, {"v": []}, {"v": None}, {"absent": 1}], ids=str)
def test_a_comparison_that_only_happens_to_match_nothing_is_silent(filter):
    store = NavigableVectorStore.from_texts(["a", "b"], EMBEDDING, [{"v": 1}, {"v": ["x"]}])
    assert store.similarity_search("query", filter=filter) == []


@pytest.mark.parametrize(
    "filter",
    [
        *({}, {"colour": {}}, {"$and": []}, {"$or": []}, {"$or": [{}]}, {"$or": [{"n": 1}, {"$and": [{}]}]}),
        *({"$not": {"$or": []}}, {"n": {"$nin": []}}, {"$not": {"n": []}}, {"$not": {"$or": [{"n": {"$in": ()}}]}}),
    ],
    ids=str,
)
def test_delete_refuses_an_empty_condition_at_any_depth(filter):
    store = make()
    for ids in (None, TEXTS):
        with pytest.raises(ValueError, match="empty"):
            store.delete(ids, filter=filter)
    store.delete(filter={"n": []})
    assert len(store) == len(TEXTS)


def test_a_search_refuses_a_field_with_no_condition_and_takes_a_filter_with_no_fields():
    store = make()
    with pytest.raises(ValueError, match="empty condition for 'colour'"):
        store.similarity_search("query", filter={"$or": [{"colour": {}}]})
    for filter in ({}, {"$and": []}):
        assert store.similarity_search("query", filter=filter) == store.similarity_search("query")


def test_delete_refuses_every_unknown_keyword():
    store = make()
    with pytest.raises(TypeError, match="colour="):
        store.delete(TEXTS, colour="red")
    assert len(store) == len(TEXTS)


def test_a_retriever_takes_a_filter_only_in_its_search_kwargs():
    store, red = make(), {"colour": "red"}
    for misplaced in ({"filter": red}, {"where": red}, {"search_args": {"filter": red}}):
        with pytest.raises(TypeError, match=r'search_kwargs=\{"filter"'):
            store.as_retriever(**misplaced)
    with pytest.raises(TypeError, match=r"search_kwargs=.*filter="):
        store.similarity_search("query", search_kwargs={"filter": red})
    retriever = store.as_retriever(search_kwargs={"filter": red}, metadata={"run": 1}, tags=["a"])
    assert {each.metadata["colour"] for each in retriever.invoke("query")} == {"red"}
