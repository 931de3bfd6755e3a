"""The documents' metadata by field, so that a filter is a few operations on arrays and no loop over documents."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from langchain_core.documents import Document

from navindex.index.filters import PreparedFilter
from navindex_adapters.langchain.metadata_values import hash_key, kind_of, sort_group, unboxed, values_at

_MAX_FIELDS = 64  # Each costs at least 4 bytes a document, and filters may name any number of fields that do not exist.
_MAX_CACHED_FILTERS = 32


class MetadataIndex:
    """Each document has a slot, in the order added. A removed or replaced one keeps its slot, but is not `live`."""

    def __init__(self, documents: Mapping[int, Document]) -> None:
        self.keys = np.empty(0, np.int64)
        self.live = np.empty(0, bool)
        self.metadatas: list[dict[str, Any]] = []
        # Both are caches, with the most recently used entry last.
        self._fields: dict[str, Field] = {}
        self._filters: dict[Any, PreparedFilter] = {}
        self.add(documents)

    def add(self, documents: Mapping[int, Document]) -> None:
        """Append documents whose keys are not live."""
        self._filters.clear()  # A removal need not do this, since the index ignores keys that are gone.
        self.metadatas += [document.metadata for document in documents.values()]
        self.keys = np.concatenate([self.keys, np.fromiter(documents, np.int64)])
        self.live = np.concatenate([self.live, np.ones(len(documents), bool)])

    def remove(self, keys: Sequence[int]) -> None:
        """Mark the documents with these keys as not live."""
        self.live[np.isin(self.keys, keys)] = False

    def cached_filter(self, filter: Any, prepare: Callable[[], PreparedFilter]) -> PreparedFilter:
        """`prepare()`, or what it gave for an equal filter since documents were last added."""
        try:
            key = hash_key(filter)
        except TypeError:  # Such as for a function, whose answers may change.
            return prepare()
        self._filters[key] = prepared = self._filters.pop(key, None) or prepare()
        if len(self._filters) > _MAX_CACHED_FILTERS:
            del self._filters[next(iter(self._filters))]
        return prepared

    def field(self, name: str) -> "Field":
        """The values of one field. Only the first call reads every document."""
        field = self._fields.pop(name, None) or Field()  # If this is interrupted, a half-filled field is dropped.
        if new := self.metadatas[field.slot_count :]:
            field.extend(values_at(metadata, name) for metadata in new)
        self._fields[name] = field
        if len(self._fields) > _MAX_FIELDS:
            del self._fields[next(iter(self._fields))]
        return field


class Field:
    """One field, dictionary-encoded: each distinct value has a code, and each slot has one code or more.

    A look-up gives the mask of the slots of which any value matches. Values that have a `hash_key` are found by hash
    or by bisection. All others are judged one by one, by the `test` that the look-up is given.
    """

    def __init__(self) -> None:
        self.kinds: set[str | None] = set()  # `kind_of` each value other than None.
        self._first_codes = np.empty(0, np.int32)  # By slot.
        self._more_codes = np.empty((0, 2), np.int32)  # (slot, code) for further values, such as a list's members.
        self._values: list[Any] = []  # By code.
        self._code_of: dict[Any, int] = {}
        self._codes_without_key: list[int] = []
        self._sorted: defaultdict[str, _SortedValues] = defaultdict(_SortedValues)  # By `sort_group`.

    @property
    def slot_count(self) -> int:
        """The number of slots that have been read."""
        return len(self._first_codes)

    def extend(self, values_by_slot: Iterable[list[Any]]) -> None:
        """Append slots, each with at least one value."""
        known = len(self._values)
        first_codes = []
        more_codes = []
        for slot, (first, *more) in enumerate(values_by_slot, self.slot_count):
            first_codes.append(self._encode(first))
            for value in more:
                more_codes.append((slot, self._encode(value)))
        self._first_codes = np.concatenate([self._first_codes, np.array(first_codes, np.int32)])
        self._more_codes = np.concatenate([self._more_codes, np.array(more_codes, np.int32).reshape(-1, 2)])
        groups = defaultdict(list)
        for code, value in enumerate(self._values[known:], known):
            if value is not None:
                self.kinds.add(kind_of(value))
            if group := sort_group(value):
                groups[group].append((unboxed(value), code))
        for group, pairs in groups.items():
            self._sorted[group].extend(pairs)

    def equal_to_any(self, choices: Iterable[Any], test: Callable[[Any], bool]) -> np.ndarray:
        """Where a value is one of `choices`."""
        try:
            keys = [key for key in map(hash_key, choices) if key == key]  # NaN equals nothing.
        except TypeError:
            return self._slots_with(self._passing(range(len(self._values)), test))
        found = np.array([self._code_of[key] for key in keys if key in self._code_of], np.int32)
        return self._slots_with(np.concatenate([found, self._passing(self._codes_without_key, test)]))

    def beyond(self, bound: Any, is_above: bool, is_strict: bool, test: Callable[[Any], bool]) -> np.ndarray:
        """Where a value is above `bound`, or below it."""
        if (group := sort_group(bound)) is None:
            return self._slots_with(self._passing(range(len(self._values)), test))
        ordered = self._sorted[group]
        cut = ordered.bisect(unboxed(bound), "right" if is_above == is_strict else "left")
        found = ordered.codes[cut:] if is_above else ordered.codes[:cut]
        return self._slots_with(np.concatenate([found, self._passing(self._codes_without_key, test)]))

    def _encode(self, value: Any) -> int:
        new_code = len(self._values)
        try:
            code = self._code_of.setdefault(hash_key(value), new_code)
        except TypeError:
            code = new_code
            with suppress(TypeError):  # An unhashable value gets a new code each time.
                code = self._code_of.setdefault((None, type(value), value), new_code)
            if code == new_code:
                self._codes_without_key.append(code)
        if code == new_code:
            self._values.append(value)
        return code

    def _passing(self, codes: Iterable[int], test: Callable[[Any], bool]) -> np.ndarray:
        return np.array([code for code in codes if test(self._values[code])], np.int32)

    def _slots_with(self, codes: np.ndarray) -> np.ndarray:
        if len(codes) == 1 and not len(self._more_codes):
            return self._first_codes == codes[0]
        is_wanted = np.zeros(len(self._values), bool)
        is_wanted[codes] = True
        mask = is_wanted.take(self._first_codes)
        slots, more_codes = self._more_codes.T
        mask[slots[is_wanted.take(more_codes)]] = True
        return mask


class _SortedValues:
    """The values of one sort group in ascending order, as Python compares them, with their codes."""

    def __init__(self) -> None:
        self.values = np.empty(0, object)
        self.codes = np.empty(0, np.int32)

    def extend(self, pairs: list[tuple[Any, int]]) -> None:
        pairs.sort()
        values = np.array([value for value, _ in pairs], object)
        places = np.searchsorted(self.values, values)
        self.values = np.insert(self.values, places, values)
        self.codes = np.insert(self.codes, places, [code for _, code in pairs])

    def bisect(self, value: Any, side: Literal["left", "right"]) -> int:
        return int(np.searchsorted(self.values, np.array([value], object), side)[0])
