"""Metadata filters, in the language of LangChain's FAISS store."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from navindex.checks import quoted

Test: TypeAlias = Callable[[dict[str, Any]], bool]
Filter: TypeAlias = Mapping[str, Any] | Test

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "$eq": operator.eq,
    "$ne": operator.ne,
    "$neq": operator.ne,
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
    "$in": lambda value, choices: value in choices,
    "$nin": lambda value, choices: value not in choices,
}
_COLLECTIONS = (list, tuple, set, frozenset)


def compile_filter(filter: Filter) -> Test:
    """A test of one document's metadata. All entries of a dict must hold."""
    if callable(filter):
        return filter
    if not isinstance(filter, Mapping):
        raise ValueError(f"filter must be a dict or a function of the metadata, got {quoted(filter)}")
    return _joined(all, [_compile_entry(key, condition) for key, condition in filter.items()])


def _joined(join: Callable[[Any], bool], tests: list[Test]) -> Test:
    return tests[0] if len(tests) == 1 else lambda metadata: join(test(metadata) for test in tests)


def _compile_entry(key: str, condition: Any) -> Test:
    if key in ("$and", "$or"):
        if not isinstance(condition, list | tuple):
            raise ValueError(f"{key} takes a list of filters, got {quoted(condition)}")
        return _joined(all if key == "$and" else any, [compile_filter(part) for part in condition])
    if key == "$not":
        test = compile_filter(condition)
        return lambda metadata: not test(metadata)
    if str(key).startswith("$"):
        raise ValueError(f"filter has {key} where a field, $and, $or or $not belongs")
    if not isinstance(condition, Mapping):
        condition = {"$in" if isinstance(condition, list) else "$eq": condition}
    return _joined(all, [_compile_comparison(key, name, operand) for name, operand in condition.items()])


def _compile_comparison(field: str, name: str, operand: Any) -> Test:
    if name not in _COMPARISONS:
        raise ValueError(f"filter has the unknown operator {name}; expected one of {', '.join(_COMPARISONS)}")
    compare = _COMPARISONS[name]
    if name in ("$in", "$nin"):
        if not isinstance(operand, _COLLECTIONS):
            raise ValueError(f"{name} takes a list, got {quoted(operand)}")
        operand = _Choices(operand)

    def test(metadata: dict[str, Any]) -> bool:
        try:
            return bool(compare(metadata.get(field), operand))
        except TypeError:  # A missing field, or one of another type, is neither above nor below the operand.
            return False

    return test


class _Choices:
    """Membership in constant time where the values can be hashed."""

    def __init__(self, values: Any) -> None:
        self._listed = list(values)
        try:
            self._quick: Any = frozenset(self._listed)
        except TypeError:
            self._quick = self._listed

    def __contains__(self, value: Any) -> bool:
        try:
            return value in self._quick
        except TypeError:
            return value in self._listed
