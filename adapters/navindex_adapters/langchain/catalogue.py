"""The documents' metadata by field, so that a filter is a few operations on arrays and no loop over documents."""

import datetime
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from langchain_core.documents import Document

from navindex.index.filters import PreparedFilter

_MOST_FIELDS = 64  # Each costs 4 bytes a document, and filters may name any number of fields that do not exist.
_MOST_PREPARED = 32  # Each costs a byte for every document, and 12 more for each that passes.
# Values of these types are equal only if their hashes are. That is not so for np.float32(0.1) and 0.1.
_PLAIN = frozenset([str, int, float, bool, bytes, type(None), uuid.UUID, datetime.date, datetime.datetime])
_SAME_AS_PLAIN = (np.integer, np.bool_, np.float64, np.str_)


class Catalogue:
    """Each document has a slot, in the order added. A removed or replaced one keeps its slot, but is not `live`."""

    def __init__(self, documents: Mapping[int, Document]) -> None:
        self.keys = np.empty(0, np.int64)
        self.live = np.empty(0, bool)
        self.metadatas: list[dict[str, Any]] = []
        self._fields: dict[str, Field] = {}  # Those that filters have named, the latest last.
        self._prepared: dict[Any, PreparedFilter] = {}  # By the filter's `plain_key`, likewise.
        self.add(documents)

    def add(self, documents: Mapping[int, Document]) -> None:
        """Take documents whose keys are not live."""
        self._prepared.clear()  # A removal need not: the index passes over keys that are gone.
        self.metadatas += [document.metadata for document in documents.values()]
        self.keys = np.concatenate([self.keys, np.fromiter(documents, np.int64)])
        self.live = np.concatenate([self.live, np.ones(len(documents), bool)])

    def remove(self, keys: Sequence[int]) -> None:
        self.live[np.isin(self.keys, keys)] = False

    def prepared(self, filter: Any, prepare: Callable[[], PreparedFilter]) -> PreparedFilter:
        """`prepare()`, or what it gave for an equal filter since documents were last added."""
        try:
            key = plain_key(filter)
        except TypeError:  # Such as a function, whose answers may change.
            return prepare()
        self._prepared[key] = prepared = self._prepared.pop(key, None) or prepare()
        if len(self._prepared) > _MOST_PREPARED:
            del self._prepared[next(iter(self._prepared))]
        return prepared

    def field(self, name: str) -> "Field":
        """The values of one field. Only the first call reads every document."""
        field = self._fields.pop(name, None) or Field()  # If it is interrupted, a half-filled field is dropped.
        if new := self.metadatas[len(field.codes) :]:
            field.extend(metadata.get(name) for metadata in new)
        self._fields[name] = field
        if len(self._fields) > _MOST_FIELDS:
            del self._fields[next(iter(self._fields))]
        return field


class Field:
    """A code for each slot, and each code's value. Every method answers with a mask of the slots.

    Plain values are found by hash or by bisection. The `test` that a method is given judges all others.
    """

    def __init__(self) -> None:
        self.codes = np.empty(0, np.int32)
        self._values: list[Any] = []
        self._code_of: dict[Any, int] = {}
        self._irregular: list[int] = []
        self._sorted: defaultdict[str, _Sorted] = defaultdict(_Sorted)  # By `_family`.

    def extend(self, values: Iterable[Any]) -> None:
        known = len(self._values)
        self.codes = np.concatenate([self.codes, np.fromiter(map(self._code, values), np.int32)])
        families = defaultdict(list)
        for code, value in enumerate(self._values[known:], known):
            if family := _family(value):
                families[family].append((_unboxed(value), code))
        for family, pairs in families.items():
            self._sorted[family].extend(pairs)

    def among(self, choices: Iterable[Any], test: Callable[[Any], bool]) -> np.ndarray:
        """Where the value is one of `choices`."""
        try:
            keys = [key for key in map(plain_key, choices) if key == key]  # NaN equals nothing.
        except TypeError:
            return self._slots(self._passing(range(len(self._values)), test))
        found = np.array([self._code_of[key] for key in keys if key in self._code_of], np.int32)
        return self._slots(np.concatenate([found, self._passing(self._irregular, test)]))

    def beyond(self, bound: Any, is_above: bool, is_strict: bool, test: Callable[[Any], bool]) -> np.ndarray:
        """Where the value is above `bound`, or below it."""
        if (family := _family(bound)) is None:
            return self._slots(self._passing(range(len(self._values)), test))
        ordered = self._sorted[family]
        cut = ordered.place(_unboxed(bound), "right" if is_above == is_strict else "left")
        found = ordered.codes[cut:] if is_above else ordered.codes[:cut]
        return self._slots(np.concatenate([found, self._passing(self._irregular, test)]))

    def _code(self, value: Any) -> int:
        code = len(self._values)
        try:
            known = self._code_of.setdefault(plain_key(value), code)
        except TypeError:
            known = code
            with suppress(TypeError):  # One that has no hash is told from no other.
                known = self._code_of.setdefault((None, type(value), value), code)
            if known == code:
                self._irregular.append(code)
        if known == code:
            self._values.append(value)
        return known

    def _passing(self, codes: Iterable[int], test: Callable[[Any], bool]) -> np.ndarray:
        return np.array([code for code in codes if test(self._values[code])], np.int32)

    def _slots(self, codes: np.ndarray) -> np.ndarray:
        if len(codes) == 1:
            return self.codes == codes[0]
        wanted = np.zeros(len(self._values), bool)
        wanted[codes] = True
        return wanted.take(self.codes)


class _Sorted:
    """Values of one family in rising order, as Python compares them, with their codes."""

    def __init__(self) -> None:
        self.values = np.empty(0, object)
        self.codes = np.empty(0, np.int32)

    def extend(self, pairs: list[tuple[Any, int]]) -> None:
        pairs.sort()
        values = np.array([value for value, _ in pairs], object)
        places = np.searchsorted(self.values, values)
        self.values = np.insert(self.values, places, values)
        self.codes = np.insert(self.codes, places, [code for _, code in pairs])

    def place(self, value: Any, side: Literal["left", "right"]) -> int:
        return int(np.searchsorted(self.values, np.array([value], object), side)[0])


def _unboxed(value: Any) -> Any:
    return value.item() if isinstance(value, _SAME_AS_PLAIN) else value


def plain_key(value: Any) -> Any:
    """A key that two values share if they are equal, or TypeError if none can be trusted."""
    kind = type(value := _unboxed(value))
    if kind in _PLAIN:
        return value
    if kind in (list, tuple):
        return kind, tuple(map(plain_key, value))
    if kind is dict:
        return kind, frozenset(map(plain_key, value.items()))
    raise TypeError(f"{kind.__name__} is not a plain type")


def _family(value: Any) -> str | None:
    """The name of the plain values that can be ordered together with this one, if any can."""
    kind = type(value := _unboxed(value))
    if kind in (int, float, bool):
        return "number" if value == value else None
    if kind is datetime.datetime:
        return "local time" if value.utcoffset() is None else "time"
    return kind.__name__ if kind in (str, datetime.date) else None
