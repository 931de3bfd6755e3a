"""The rows that a search may return, if not all live ones."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from navindex.checks import as_ids
from navindex.index.state import Snapshot

_MASK_BYTES_PER_ID = 32  # At most. A walk looks a sparser filter's rows up by binary search.
_NO_MASK = np.empty(0, np.uint8)


class PreparedFilter:
    """Ids for `allow`. They are looked up once after each change of the index, and not in every search."""

    def __init__(self, ids: ArrayLike) -> None:
        self._ids = as_ids(ids, "ids").copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._ids, dtype)

    def __repr__(self) -> str:
        return f"PreparedFilter({len(self._ids):,} ids)"


Allowed = np.ndarray | PreparedFilter | None


class Filter(NamedTuple):
    """Allowed ids, as rows of one snapshot."""

    rows: np.ndarray  # int32, rising
    mask: np.ndarray  # A byte for each row of the snapshot; empty where that would be far larger than `rows`.
    plans: dict[Any, Any]


def as_allowed(allow: Any) -> Allowed:
    return allow if allow is None or isinstance(allow, PreparedFilter) else as_ids(allow, "allow")


def filter_of(snapshot: Snapshot, allowed: Allowed) -> Filter | None:
    if allowed is None:
        return None
    if not isinstance(allowed, PreparedFilter):
        return _look_up(snapshot, allowed)
    if snapshot.filters is None:
        snapshot.filters = WeakKeyDictionary()  # An entry goes with its snapshot or its filter, whichever goes first.
    if (found := snapshot.filters.get(allowed)) is None:
        found = snapshot.filters[allowed] = _look_up(snapshot, allowed._ids)
    return found


def _look_up(snapshot: Snapshot, ids: np.ndarray) -> Filter:
    found = snapshot.find(ids)
    if snapshot.count > _MASK_BYTES_PER_ID * len(ids):
        rows = np.sort(found).astype(np.int32)
        is_first_copy = rows >= 0
        is_first_copy[1:] &= rows[1:] != rows[:-1]
        return Filter(rows[is_first_copy], _NO_MASK, {})
    mask = np.zeros(snapshot.count + 1, np.uint8)
    mask[found] = 1  # An id that is not live marks the spare last place.
    return Filter(np.flatnonzero(mask[:-1].view(bool)).astype(np.int32), mask, {})
