"""ID selectors and search parameters. A selector tests a whole array of ids at once."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from navindex_adapters.faiss.arguments import as_integer, refuse_mask
from navindex_adapters.faiss.errors import ArgumentError, NeedsFaiss
from navindex_adapters.faiss.pointers import Pointer, array_at
from navindex_adapters.faiss.real import real_faiss
from navindex_adapters.faiss.swig import SwigArgument


class _SyncedFields(SwigArgument):
    """A field that is set after the real FAISS has been given the object is set in its counterpart too."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if self._counterpart is not None and not name.startswith("_") and hasattr(self._counterpart, name):
            setattr(self._counterpart, name, value)


class IDSelector(_SyncedFields):
    """A set of ids. A subclass overrides `is_member`."""

    def is_member(self, id: int) -> bool:
        """Whether `id` is in the set."""
        raise NotImplementedError(f"{type(self).__name__} must override is_member")

    def _make_counterpart(self, faiss: Any) -> Any:
        if type(self).is_member is _VectorizedSelector.is_member:
            return self._equivalent_in(faiss)  # type: ignore[attr-defined]
        selector = weakref.proxy(self)  # The garbage collector cannot see a cycle that runs through C++.
        return faiss.PyCallbackIDSelector(lambda id: bool(selector.is_member(id)))


class _VectorizedSelector(IDSelector):
    def is_member(self, id: int) -> bool:
        return bool(self._mask_of(np.array([as_integer(id, "id")], np.int64))[0])

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _mask_below(self, count: int) -> np.ndarray:
        """`_mask_of` the ids from 0 up to `count`. Most selectors can tell that in far less than a search's time."""
        return self._mask_of(np.arange(count))

    def _equivalent_in(self, faiss: Any) -> Any:
        raise NotImplementedError


def is_selector(value: Any) -> bool:
    """Whether `value` is one of our selectors or one of FAISS's."""
    return hasattr(value, "is_member")


def members(selector: Any, ids: np.ndarray) -> np.ndarray:
    """The mask of those `ids` that `selector` holds."""
    if type(selector).is_member is _VectorizedSelector.is_member:
        return selector._mask_of(ids)
    return np.fromiter(map(selector.is_member, ids.tolist()), bool, len(ids))


def members_below(selector: Any, count: int) -> np.ndarray:
    """`members` for the ids from 0 up to `count`."""
    if type(selector).is_member is _VectorizedSelector.is_member:
        return selector._mask_below(count)
    return members(selector, np.arange(count))


def _mask_of_listed(ids: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    mask[ids[(ids >= 0) & (ids < count)]] = True
    return mask


def accept_our_selectors(faiss: Any) -> None:
    """FAISS's `remove_ids` tells a selector from an array by `isinstance`, and our class answers for both kinds."""
    faiss.class_wrappers.IDSelector = IDSelector


def _checked(selector: Any) -> Any:
    if not is_selector(selector):
        raise TypeError(f"expected an IDSelector, got {type(selector).__name__}; IDSelectorBatch(ids) makes one")
    return selector


class IDSelectorAll(_VectorizedSelector):
    """Every id."""

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        return np.ones(len(ids), bool)

    def _equivalent_in(self, faiss: Any) -> Any:
        return faiss.IDSelectorAll()


class IDSelectorRange(_VectorizedSelector):
    """The ids from `imin` up to, but without, `imax`."""

    def __init__(self, imin: int, imax: int, assume_sorted: bool = False) -> None:
        self.imin = as_integer(imin, "imin")
        self.imax = as_integer(imax, "imax")
        self.assume_sorted = assume_sorted

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= self.imin) & (ids < self.imax)

    def _mask_below(self, count: int) -> np.ndarray:
        mask = np.zeros(count, bool)
        mask[max(self.imin, 0) : max(self.imax, 0)] = True
        return mask

    def find_sorted_ids_bounds(self, *pointers: Any) -> None:
        """FAISS's own, which serves its inverted lists."""
        self._real_counterpart().find_sorted_ids_bounds(*pointers)

    def _equivalent_in(self, faiss: Any) -> Any:
        return faiss.IDSelectorRange(self.imin, self.imax, bool(self.assume_sorted))


def _listed_ids(ids_or_count: Any, pointer: Any) -> np.ndarray:
    """The ids from either of FAISS's signatures. A contiguous int64 array is not copied."""
    if pointer is not None:
        return array_at(pointer, np.int64, ids_or_count)
    refuse_mask(ids_or_count, "ids")
    return np.ascontiguousarray(ids_or_count, np.int64).reshape(-1)


def _restore_with_pointer(selector: IDSelector, state: dict[str, Any], name: str) -> None:
    """Older pickles hold an array under "_" + `name`, in place of the pointer."""
    vars(selector).update(state)
    if f"_{name}" in state:
        setattr(selector, name, Pointer(vars(selector).pop(f"_{name}")))


class IDSelectorBatch(_VectorizedSelector):
    """A copy of the listed ids: an array, or a count and a pointer. Unlike FAISS, it refuses a boolean mask."""

    def __init__(self, ids: Any, pointer: Any = None) -> None:
        self._ids = _listed_ids(ids, pointer).copy()

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        return np.isin(ids, self._ids)

    def _mask_below(self, count: int) -> np.ndarray:
        return _mask_of_listed(self._ids, count)

    def _equivalent_in(self, faiss: Any) -> Any:
        return faiss.IDSelectorBatch(self._ids)


class IDSelectorArray(_VectorizedSelector):
    """The listed ids: an array, or a count and a pointer. Unlike FAISS, it refuses a boolean mask.

    As in FAISS, the first `n` values at the pointer `ids` are read at each use, so later changes to them count.
    """

    def __init__(self, ids: Any, pointer: Any = None) -> None:
        listed = _listed_ids(ids, pointer)
        self.n = len(listed)
        self.ids = Pointer(listed) if pointer is None else pointer

    def __setstate__(self, state: dict[str, Any]) -> None:
        _restore_with_pointer(self, state, "ids")

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        return np.isin(ids, array_at(self.ids, np.int64, self.n))

    def _mask_below(self, count: int) -> np.ndarray:
        return _mask_of_listed(array_at(self.ids, np.int64, self.n), count)

    def _equivalent_in(self, faiss: Any) -> Any:
        return faiss.IDSelectorArray(self.n, self.ids)


class IDSelectorBitmap(_VectorizedSelector):
    """Id `i` is bit `i % 8` of byte `i // 8`. As in FAISS, later changes to the array count."""

    def __init__(self, bitmap: Any, pointer: Any = None) -> None:
        if pointer is None:
            if not isinstance(bitmap, np.ndarray):
                raise ValueError(f"bitmap must be a uint8 array, got {type(bitmap).__name__}")
            if bitmap.dtype != np.uint8:
                raise TypeError(f"bitmap must be uint8, got {bitmap.dtype}; use np.packbits(mask, bitorder='little')")
        self.n = bitmap.size if pointer is None else as_integer(bitmap, "n")
        self.bitmap = Pointer(bitmap) if pointer is None else pointer
        self._bytes()  # Checks the pointer now.

    def __setstate__(self, state: dict[str, Any]) -> None:
        _restore_with_pointer(self, state, "bitmap")

    def _bytes(self) -> np.ndarray:
        # FAISS asks for the count of bytes, but many programs give that of the ids, and it works there.
        size = min(self.n, len(self.bitmap.values)) if isinstance(self.bitmap, Pointer) else self.n
        return array_at(self.bitmap, np.uint8, size)

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        bitmap = self._bytes()
        mask = (ids >= 0) & (ids < 8 * len(bitmap))
        inside = ids[mask]
        mask[mask] = bitmap[inside >> 3] >> (inside & 7) & 1
        return mask

    def _mask_below(self, count: int) -> np.ndarray:
        bitmap = self._bytes()  # NumPy pads a short bitmap with zeros, but not an empty one.
        return (
            np.unpackbits(bitmap, count=count, bitorder="little").view(bool) if len(bitmap) else np.zeros(count, bool)
        )

    def _equivalent_in(self, faiss: Any) -> Any:
        return faiss.IDSelectorBitmap(len(self._bytes()), self.bitmap)


class IDSelectorNot(_VectorizedSelector):
    """The ids that `sel` does not hold."""

    def __init__(self, sel: IDSelector) -> None:
        self.sel = _checked(sel)

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        return ~members(self.sel, ids)

    def _mask_below(self, count: int) -> np.ndarray:
        return ~members_below(self.sel, count)

    def _equivalent_in(self, faiss: Any) -> Any:
        return faiss.IDSelectorNot(self.sel)


class _PairSelector(_VectorizedSelector):
    _combine: ClassVar[np.ufunc]
    _NAME: ClassVar[str]

    def __init__(self, lhs: IDSelector, rhs: IDSelector) -> None:
        self.lhs = _checked(lhs)
        self.rhs = _checked(rhs)

    def _mask_of(self, ids: np.ndarray) -> np.ndarray:
        return self._combine(members(self.lhs, ids), members(self.rhs, ids))

    def _mask_below(self, count: int) -> np.ndarray:
        return self._combine(members_below(self.lhs, count), members_below(self.rhs, count))

    def _equivalent_in(self, faiss: Any) -> Any:
        return getattr(faiss, self._NAME)(self.lhs, self.rhs)


class IDSelectorAnd(_PairSelector):
    """The ids that both hold."""

    _combine = np.logical_and
    _NAME = "IDSelectorAnd"


class IDSelectorOr(_PairSelector):
    """The ids that either holds."""

    _combine = np.logical_or
    _NAME = "IDSelectorOr"


class IDSelectorXOr(_PairSelector):
    """The ids that exactly one holds."""

    _combine = np.logical_xor
    _NAME = "IDSelectorXOr"


class PyCallbackIDSelector(IDSelector):
    """The ids for which `callback(id)` is true."""

    def __init__(self, callback: Callable[[int], Any]) -> None:
        self.callback = callback

    def is_member(self, id: int) -> bool:
        return bool(self.callback(id))


class SearchParameters(_SyncedFields):
    """`SearchParameters(sel=selector)` limits one search to the ids that the selector holds."""

    _NAME = "SearchParameters"

    def __init__(self, **fields: Any) -> None:
        self._sel = None
        for name, value in fields.items():
            if not hasattr(self, name):
                raise ArgumentError(f"{type(self).__name__} has no field {name!r}")
            setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        # FAISS has more fields than those that programs commonly give to a flat index.
        with suppress(NeedsFaiss):
            if not name.startswith("_") and hasattr(getattr(real_faiss(), self._NAME), name):
                return getattr(self._real_counterpart(), name)
        raise AttributeError(f"{type(self).__name__} has no field {name!r}")

    def _make_counterpart(self, faiss: Any) -> Any:
        cls = getattr(faiss, self._NAME)
        return cls(sel=self.sel, **{name: value for name, value in vars(self).items() if hasattr(cls, name)})

    @property
    def sel(self) -> IDSelector | None:
        """The selector, or None for all ids."""
        return self._sel

    @sel.setter
    def sel(self, selector: IDSelector | None) -> None:
        self._sel = None if selector is None else _checked(selector)


class SearchParametersIVF(SearchParameters):
    """On a flat index only `sel` counts, as in FAISS."""

    _NAME = "SearchParametersIVF"
    nprobe = 1
    max_codes = 0
    quantizer_params = None


class SearchParametersHNSW(SearchParameters):
    """On a flat index only `sel` counts, as in FAISS."""

    _NAME = "SearchParametersHNSW"
    efSearch = 16
    check_relative_distance = True
    bounded_queue = True


def selector_of(params: Any) -> Any:
    """The selector in our search parameters or in FAISS's, if there is one."""
    if not hasattr(params, "sel"):
        raise TypeError(f"params must be SearchParameters, got {type(params).__name__}")
    return params.sel
