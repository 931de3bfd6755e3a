"""Turns the ids in `allow` into the rows that a search may return."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from navindex.checks import as_ids
from navindex.index.state import Snapshot
from navindex.search.config import MAX_MASK_BYTES_PER_ID
from navindex.search.plan import Filter

_NO_MASK = np.empty(0, np.uint8)


class PreparedFilter:
    """Ids for `allow`, which are looked up once after each change of the index and not in every search.

    `NavigableIndex.filter` makes one. It stays valid as rows come and go, and takes memory in proportion to its ids.
    `np.asarray` gives the ids back.

    Parameters
    ----------
    ids : int or iterable of int
        They are copied. Ids that are not in the index are ignored.

    Examples
    --------
    >>> index = navindex.NavigableIndex(2)
    >>> index.add([[0, 0], [1, 0], [2, 0]])
    >>> allowed = index.filter([1, 2])
    >>> allowed
    PreparedFilter(2 ids)
    >>> index.search([0, 0], 1, allow=allowed)[1]
    array([[1]])
    """

    def __init__(self, ids: ArrayLike) -> None:
        self._ids = as_ids(ids, "ids").copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._ids, dtype)

    def __repr__(self) -> str:
        return f"PreparedFilter({len(self._ids):,} ids)"


Allowed = np.ndarray | PreparedFilter | None


def as_allowed(allow: Any) -> Allowed:
    """Check the argument `allow`."""
    return allow if allow is None or isinstance(allow, PreparedFilter) else as_ids(allow, "allow")


def look_up_filter(snapshot: Snapshot, allowed: Allowed) -> Filter | None:
    """The allowed rows of this snapshot. Those of a prepared filter are kept for the next call."""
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
    found = snapshot.find(ids)  # An id that is not live gives -1.
    if snapshot.count > MAX_MASK_BYTES_PER_ID * len(ids):
        rows = np.sort(found).astype(np.int32)
        is_wanted = rows >= 0
        is_wanted[1:] &= rows[1:] != rows[:-1]
        return Filter(rows[is_wanted], _NO_MASK, {})
    mask = np.zeros(snapshot.count + 1, np.uint8)
    mask[found] = 1  # -1 marks the spare last place.
    return Filter(np.flatnonzero(mask[:-1].view(bool)).astype(np.int32), mask, {})
