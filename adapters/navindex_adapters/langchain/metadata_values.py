"""Which values a filter sees in a document's metadata, and which of them can be hashed, sorted or compared."""

import datetime
import enum
import numbers
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np

# Values of these types are equal only if their hashes are. That is not so for np.float32(0.1) and 0.1.
_HASHED_TYPES = frozenset([str, int, float, bool, bytes, type(None), uuid.UUID, datetime.date, datetime.datetime])
_EXACT_IN_PYTHON = (np.integer, np.bool_, np.float64, np.str_)
_SORTED_TYPES = (int, float, bool, str, datetime.date, datetime.datetime)
_KINDS: dict[str, Any] = {
    "number": numbers.Number | np.bool_,
    "string": str,
    "bytes": bytes,
    "date": datetime.date,
    "UUID": uuid.UUID,
    "list": list,
    "set": set | frozenset,
    "dict": dict,
}


def values_at(metadata: Mapping[Any, Any], name: Any) -> list[Any]:
    """All that a condition on the field `name` may match: its value, and if that is a list or a set, each member.

    A missing field counts as None.
    """
    values = []
    for value in map(with_lists, _follow_path(metadata, name) or [None]):
        values.append(value)
        if isinstance(value, list | set | frozenset):
            values += map(with_lists, value)
    return values


def _follow_path(value: Any, name: Any) -> list[Any]:
    """The values under a key, or else under a dotted path. A path goes on through each member of a list."""
    if isinstance(value, Mapping):
        if name in value:
            return [value[name]]
        dots = [place for place, letter in enumerate(name) if letter == "."] if isinstance(name, str) else []
        return [
            found for dot in dots if name[:dot] in value for found in _follow_path(value[name[:dot]], name[dot + 1 :])
        ]
    if isinstance(members := with_lists(value), list):
        return [found for member in members for found in _follow_path(member, name)]
    return []


def with_lists(value: Any) -> Any:
    """`value` with a list for each tuple and array in it, and its own value for each Enum.

    Saving can make these changes, so filters must not tell the difference.
    """
    if type(value) in _HASHED_TYPES:
        return value
    if isinstance(value, enum.Enum):
        return with_lists(value.value)
    if isinstance(value, np.ndarray) and not value.ndim:
        return value[()]
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(with_lists, value))
    if isinstance(value, dict):
        return {key: with_lists(item) for key, item in value.items()}
    return value


def unboxed(value: Any) -> Any:
    """Python's own value for a NumPy scalar that compares exactly as that does."""
    return value.item() if isinstance(value, _EXACT_IN_PYTHON) else value


def hash_key(value: Any) -> Any:
    """A key that two values share exactly if they are equal, or TypeError if the type has no such key."""
    cls = type(value := unboxed(value))
    if cls in _HASHED_TYPES:
        return value
    if cls in (list, tuple):
        return cls, tuple(map(hash_key, value))
    if cls is dict:
        return cls, frozenset(map(hash_key, value.items()))
    raise TypeError(f"a {cls.__name__} has no hash key")


def kind_of(value: Any) -> str | None:
    """A name that values must share to be equal or ordered. None for a type that may compare with anything."""
    if isinstance(value, datetime.datetime):
        return "datetime without a time zone" if value.tzinfo is None else "datetime with a time zone"
    return next((kind for kind, types in _KINDS.items() if isinstance(value, types)), None)


def sort_group(value: Any) -> str | None:
    """The kind of `value`, if it can be kept in one sorted array with others of that kind."""
    value = unboxed(value)
    return kind_of(value) if type(value) in _SORTED_TYPES and value == value else None
