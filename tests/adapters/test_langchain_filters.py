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
    try:
        return COMPARISONS[name](value, operand)
    except (TypeError, decimal.InvalidOperation):
        return False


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
    for condition, expected in ((0.1, "ad"), (np.float32(0.1), "ad"), (3, "b"), ({"$gt": np.int64(1)}, "b")):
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
