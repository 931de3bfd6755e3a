"""Turns the arguments `allow` and `exclude` into the rows that a search may return."""

from collections.abc import Iterable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from navindex.checks import as_ids
from navindex.conversion import to_array
from navindex.index.state import Snapshot
from navindex.search.filters import Filter
from navindex.search.plan import Selection

_BOOL = np.dtype(bool)


class PreparedFilter:
    """Ids for `allow`, which are looked up once after each change of the index and not in every search.

    `NavigableIndex.filter` makes one. It stays valid as rows come and go, and takes memory in proportion to its ids.
    `np.asarray` gives the ids back.

    Parameters
    ----------
    ids : int, iterable of int, or boolean array indexed by id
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
        checked = _as_ids_or_mask(ids, "ids")
        self._ids = np.flatnonzero(checked) if checked.dtype == _BOOL else checked.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._ids, dtype)

    def __repr__(self) -> str:
        return f"PreparedFilter({len(self._ids):,} ids)"


class Restriction(NamedTuple):
    """The checked `allow` and `exclude` of some of a call's queries."""

    allow: np.ndarray | PreparedFilter | None  # An array holds int64 ids, or is a boolean mask.
    exclude: np.ndarray | None
    queries: list[int] | None = None  # Their positions, or None for all.


def as_restrictions(allow: Any, exclude: Any, count: int) -> list[Restriction]:
    """Check the arguments for `count` queries. Queries that were given the same objects share a restriction."""
    if exclude is None and type(allow) is PreparedFilter:  # The most common call of a service.
        return [Restriction(allow, None)]
    allows = _split(allow, "allow", count)
    excludes = _split(exclude, "exclude", count)
    if allows is None and excludes is None:
        return [Restriction(_as_allow(allow), _as_exclude(exclude))]
    allows = [_as_allow(allow)] * count if allows is None else allows
    excludes = [_as_exclude(exclude)] * count if excludes is None else excludes
    groups: dict[tuple[int, int], Any] = {}
    for query, (one, other) in enumerate(zip(allows, excludes, strict=True)):
        if (key := (id(one), id(other))) not in groups:
            groups[key] = Restriction(_as_allow(one), _as_exclude(other), [])
        groups[key].queries.append(query)
    return list(groups.values()) or [Restriction(None, None)]


def as_plain_arguments(allow: Any, exclude: Any, count: int) -> dict[str, Any]:
    """The checked arguments as arrays, or lists of them, which can be read more than once and sent to a worker."""
    arguments: dict[str, Any] = {"allow": [None] * count, "exclude": [None] * count}
    for allowed, excluded, queries in as_restrictions(allow, exclude, count):
        allowed = None if allowed is None else np.asarray(allowed)
        if queries is None:
            return {"allow": allowed, "exclude": excluded}
        for query in queries:
            arguments["allow"][query] = allowed
            arguments["exclude"][query] = excluded
    return arguments


def _split(argument: Any, name: str, count: int) -> list[Any] | None:
    """The argument's item for each query, or None if it is one filter for all."""
    if isinstance(argument, list | tuple):
        first = argument[0] if argument else 0
        is_filter = first is None or isinstance(first, PreparedFilter | Iterable)
        if not is_filter or isinstance(first, str) or getattr(first, "ndim", 1) == 0:
            return None
    elif getattr(argument, "ndim", 1) == 2:
        argument = to_array(argument, name)
    else:
        return None
    if len(argument) != count:
        raise ValueError(f"{name} has a filter for each of {len(argument):,} queries, but there are {count:,} queries")
    return list(argument)


def _as_allow(allow: Any) -> np.ndarray | PreparedFilter | None:
    return allow if allow is None or isinstance(allow, PreparedFilter) else _as_ids_or_mask(allow, "allow")


def _as_exclude(exclude: Any) -> np.ndarray | None:
    ids = None if exclude is None else as_ids(exclude, "exclude")
    return ids if ids is not None and len(ids) else None


def _as_ids_or_mask(values: Any, name: str) -> np.ndarray:
    starts_with_flag = isinstance(values, list | tuple) and values and isinstance(values[0], bool | np.bool_)
    if starts_with_flag or hasattr(values, "__array__"):
        array = values if type(values) is np.ndarray else to_array(values, name)
        if array.dtype == _BOOL and array.ndim == 1:
            return np.ascontiguousarray(array)
    return as_ids(values, name)


def select(snapshot: Snapshot, restriction: Restriction) -> Selection:
    """The rows of this snapshot that a restriction leaves. Those of a prepared filter are kept for the next call."""
    allow = restriction.allow
    if allow is None:
        selection = Selection(None, snapshot.plans)
    elif isinstance(allow, PreparedFilter):
        selection = _select_prepared(snapshot, allow)
    else:
        make = Filter.of_mask if allow.dtype == _BOOL else Filter.of_ids
        selection = Selection(make(snapshot.without_plans(), allow), {})
    if restriction.exclude is None:
        return selection
    return Selection((selection.filter or snapshot.live_filter).without(restriction.exclude), {})


def _select_prepared(snapshot: Snapshot, prepared: PreparedFilter) -> Selection:
    if snapshot.filters is None:
        snapshot.filters = WeakKeyDictionary()  # An entry goes with its snapshot or its filter, whichever goes first.
    if (selection := snapshot.filters.get(prepared)) is None:
        selection = snapshot.filters[prepared] = Selection(Filter.of_ids(snapshot.without_plans(), prepared._ids), {})
    return selection
