"""Metadata filters, in the language of LangChain's FAISS store, with MongoDB's rules for lists and dotted names."""

import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from navindex.checks import quoted
from navindex_adapters.langchain.metadata_index import Field, MetadataIndex
from navindex_adapters.langchain.metadata_values import kind_of, with_lists

FilterFunction: TypeAlias = Callable[[dict[str, Any]], bool]
Filter: TypeAlias = Mapping[str, Any] | FilterFunction
# A compiled filter narrows a mask of slots, so a function inside it sees only the documents that are still in question.
Selection: TypeAlias = Callable[[MetadataIndex, np.ndarray], np.ndarray]

_NEGATIONS = {"$ne": "$eq", "$neq": "$eq", "$nin": "$in"}
_INEQUALITIES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = ("$eq", "$in", *_NEGATIONS, *_INEQUALITIES)


def compile_filter(filter: Filter) -> Selection:
    """Check a filter, and return the function that applies it. All entries of a dict must hold."""
    if callable(filter):
        return _compile_function(filter)
    if not isinstance(filter, Mapping):
        raise ValueError(f"filter must be a dict or a function of the metadata, got {quoted(filter)}")
    return _all_of([_compile_entry(key, condition) for key, condition in filter.items()])


def refuse_empty_conditions(filter: Filter, is_negated: bool = False) -> None:
    """Raise if a part of a valid filter is empty. Every document passes such a part, so `delete` must not take it.

    An empty list of allowed values passes nothing, and is refused only where it is negated.
    """
    if callable(filter):
        return
    if not filter:
        raise ValueError("delete does not take an empty filter, at any depth; nothing was deleted")
    for key, condition in filter.items():
        if key == "$not":
            refuse_empty_conditions(condition, not is_negated)
        elif key in ("$and", "$or"):
            for part in condition or [{}]:
                refuse_empty_conditions(part, is_negated)
        elif (values := _comparisons(condition).get("$in" if is_negated else "$nin")) is not None and not values:
            raise ValueError(f"delete does not take an empty list of values to keep for {key!r}; nothing was deleted")


def _compile_function(test: FilterFunction) -> Selection:
    def select(index: MetadataIndex, slots: np.ndarray) -> np.ndarray:
        passed = np.zeros_like(slots)
        passed[slots] = [bool(test(index.metadatas[slot])) for slot in np.flatnonzero(slots).tolist()]
        return passed

    return select


def _all_of(parts: list[Selection]) -> Selection:
    def select(index: MetadataIndex, slots: np.ndarray) -> np.ndarray:
        for part in parts:
            slots = part(index, slots)
        return slots

    return select


def _not(part: Selection) -> Selection:
    return lambda index, slots: slots & ~part(index, slots)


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
    if not (comparisons := _comparisons(condition)):
        raise ValueError(
            f"filter has an empty condition for {key!r}; leave the field out, or match an empty dict by {{'$eq': {{}}}}"
        )
    return _all_of([_compile_comparison(key, name, operand) for name, operand in comparisons.items()])


def _comparisons(condition: Any) -> Mapping[str, Any]:
    """A field's condition as operands by operator."""
    if isinstance(condition, Mapping):
        return condition
    return {"$in" if isinstance(condition, list) else "$eq": condition}


def _compile_comparison(field_name: str, name: str, operand: Any) -> Selection:
    if name not in _OPERATORS:
        raise ValueError(f"filter has the unknown operator {name}; expected one of {', '.join(_OPERATORS)}")
    if name in ("$in", "$nin") and not isinstance(operand, list | tuple | set | frozenset):
        raise ValueError(f"{name} takes a list, got {quoted(operand)}")
    if name in _NEGATIONS:
        return _not(_compile_comparison(field_name, _NEGATIONS[name], operand))
    operands = with_lists(list(operand) if name == "$in" else [operand])

    def select(index: MetadataIndex, slots: np.ndarray) -> np.ndarray:
        field = index.field(field_name)
        if name in _INEQUALITIES:
            test = _value_test(_INEQUALITIES[name], operands)
            matches = field.beyond(operands[0], name in ("$gt", "$gte"), name in ("$gt", "$lt"), test)
        else:
            matches = field.equal_to_any(operands, _value_test(operator.eq, operands))
        if not matches.any():
            _warn_of_unlike_types(field_name, field, operands)
        return slots & matches

    return select


def _value_test(compare: Callable[[Any, Any], Any], operands: list[Any]) -> Callable[[Any], bool]:
    """A test of whether a value compares as asked with any of `operands`."""

    def holds(value: Any, operand: Any) -> bool:
        try:
            result = compare(value, operand)
        except (TypeError, ValueError, ArithmeticError):  # A value of another type is neither above nor below.
            return False
        # A NumPy scalar that is compared with a list gives an array, which is no answer.
        return isinstance(result, bool | np.bool_) and bool(result)

    return lambda value: any(holds(value, operand) for operand in operands)


def _warn_of_unlike_types(field_name: str, field: Field, operands: list[Any]) -> None:
    asked = set(map(kind_of, operands))
    if asked and field.kinds and None not in asked | field.kinds and asked.isdisjoint(field.kinds):
        warnings.warn(
            f"the filter compares {field_name!r} with {quoted(operands[0])}, a {kind_of(operands[0])}, but no such "
            f"comparison can match: the field holds only values of type {', '.join(sorted(map(str, field.kinds)))}",
            stacklevel=2,
        )
