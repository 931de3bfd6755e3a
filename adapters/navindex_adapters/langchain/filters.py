"""Metadata filters, in the language of LangChain's FAISS store."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from navindex.checks import quoted
from navindex_adapters.langchain.catalogue import Catalogue

Test: TypeAlias = Callable[[dict[str, Any]], bool]
Filter: TypeAlias = Mapping[str, Any] | Test
# It narrows a mask of slots, so a function inside a filter sees only the documents that are still in question.
Selection: TypeAlias = Callable[[Catalogue, np.ndarray], np.ndarray]

_OPPOSITES = {"$ne": "$eq", "$neq": "$eq", "$nin": "$in"}
_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = ("$eq", "$in", *_OPPOSITES, *_ORDERS)
_COLLECTIONS = (list, tuple, set, frozenset)


def compile_filter(filter: Filter) -> Selection:
    """All entries of a dict must hold."""
    if callable(filter):
        return _passing(filter)
    if not isinstance(filter, Mapping):
        raise ValueError(f"filter must be a dict or a function of the metadata, got {quoted(filter)}")
    return _all_of([_compile_entry(key, condition) for key, condition in filter.items()])


def _passing(test: Test) -> Selection:
    def select(catalogue: Catalogue, slots: np.ndarray) -> np.ndarray:
        passed = np.zeros_like(slots)
        passed[slots] = [bool(test(catalogue.metadatas[slot])) for slot in np.flatnonzero(slots).tolist()]
        return passed

    return select


def _all_of(parts: list[Selection]) -> Selection:
    def select(catalogue: Catalogue, slots: np.ndarray) -> np.ndarray:
        for part in parts:
            slots = part(catalogue, slots)
        return slots

    return select


def _not(part: Selection) -> Selection:
    return lambda catalogue, slots: slots & ~part(catalogue, slots)


def _compile_entry(key: str, condition: Any) -> Selection:
    if key in ("$and", "$or"):
        if not isinstance(condition, list | tuple):
            raise ValueError(f"{key} takes a list of filters, got {quoted(condition)}")
        parts = [compile_filter(part) for part in condition]
        return _all_of(parts) if key == "$and" else _not(_all_of([_not(part) for part in parts]))
    if key == "$not":
        return _not(compile_filter(condition))
    if str(key).startswith("$"):
        raise ValueError(f"filter has {key} where a field, $and, $or or $not belongs")
    if not isinstance(condition, Mapping):
        condition = {"$in" if isinstance(condition, list) else "$eq": condition}
    return _all_of([_compile_comparison(key, name, operand) for name, operand in condition.items()])


def _compile_comparison(field: str, name: str, operand: Any) -> Selection:
    if name not in _OPERATORS:
        raise ValueError(f"filter has the unknown operator {name}; expected one of {', '.join(_OPERATORS)}")
    if name in ("$in", "$nin") and not isinstance(operand, _COLLECTIONS):
        raise ValueError(f"{name} takes a list, got {quoted(operand)}")
    if name in _OPPOSITES:
        return _not(_compile_comparison(field, _OPPOSITES[name], operand))
    if name in _ORDERS:
        test = _value_test(_ORDERS[name], operand)
        is_above = name in ("$gt", "$gte")
        is_strict = name in ("$gt", "$lt")
        return lambda catalogue, slots: slots & catalogue.field(field).beyond(operand, is_above, is_strict, test)
    choices = [operand] if name == "$eq" else list(operand)
    test = _value_test(_is_among, choices)
    return lambda catalogue, slots: slots & catalogue.field(field).among(choices, test)


def _is_among(value: Any, choices: list[Any]) -> bool:
    # An array that is compared gives an array, which is no answer.
    return any(isinstance(same := value == choice, bool | np.bool_) and same for choice in choices)


def _value_test(compare: Callable[[Any, Any], Any], operand: Any) -> Callable[[Any], bool]:
    def test(value: Any) -> bool:
        try:
            return bool(compare(value, operand))
        except (TypeError, ValueError, ArithmeticError):  # A value of another type is neither above nor below.
            return False

    return test
