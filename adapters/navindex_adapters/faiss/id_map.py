"""FAISS's id maps: a flat index whose rows have ids that the caller chooses."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from navindex_adapters.faiss import layout
from navindex_adapters.faiss.arguments import as_codes, as_id_array, as_integer, as_vectors
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import Float32
from navindex_adapters.faiss.contents import Contents
from navindex_adapters.faiss.flat import IndexFlat, all_vectors, flat_from_contents, merge_source
from navindex_adapters.faiss.handover import turn_into
from navindex_adapters.faiss.real import is_real
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.settings import faiss_for
from navindex_adapters.faiss.vector import GrowingArray, IndexVector, vector_to_array


class IndexIDMap(Index):
    """Wraps an empty index, which it shares with the caller. Ids may repeat or be negative, as in FAISS.

    Parameters
    ----------
    index : IndexFlat
        Around an index of the real FAISS, this is FAISS's own id map.
    **options
        Those of `IndexFlat`. They are set on `index`, which has them for both.

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> index = faiss.IndexIDMap(faiss.IndexFlatL2(2))
    >>> index.add_with_ids([[0, 0], [3, 4]], [70, 80])
    >>> index.search([[3, 3]], 1)[1].tolist()
    [[80]]
    """

    __slots__ = ("_id_map", "_index", "own_fields")

    _MAGIC = layout.ID_MAP
    _NAME = "IndexIDMap"

    def __init__(self, index: IndexFlat, **options: Any) -> None:
        if is_real(index):
            faiss = faiss_for(f"An id map around FAISS's {type(index).__name__}", options)
            turn_into(self, getattr(faiss, self._NAME)(index))
            return
        if not isinstance(index, IndexFlat):
            raise TypeError(f"{type(self).__name__} wraps a flat index or one of FAISS's, got {type(index).__name__}")
        if index.ntotal:
            raise RuntimeError(f"index must be empty on input, but ntotal is {index.ntotal}")
        super().__init__()
        index._rows.configure(options)
        self._index = index
        index._wrappers.add(self)
        self.own_fields = False
        self._set_ids(np.empty(0, np.int64))

    @property
    def index(self) -> IndexFlat:
        """The flat index that holds the vectors."""
        return self._index

    @property
    def id_map(self) -> IndexVector:
        """The id of the row at each position."""
        return IndexVector(
            self,
            "id_map",
            np.int64,
            lambda: self._id_map.size(),
            lambda start, stop: self._row_ids()[start:stop].copy(),
        )

    @property
    def ntotal(self) -> int:
        return self._id_map.size()

    def add_with_ids(self, x: Any, ids: Any, numeric_type: int = Float32) -> None:
        rows = self._stored()
        vectors = as_vectors(x, rows.d, numeric_type)
        ids = as_id_array(ids, "ids", len(vectors))
        rows.add(vectors)
        self._append_ids(ids)

    def add_sa_codes(self, codes: Any, ids: Any = None) -> None:
        if ids is None:
            raise RuntimeError(f"{type(self).__name__} needs ids for the codes")
        IndexIDMap.add_with_ids(self, as_codes(codes, self.d), ids)

    def reset(self) -> None:
        IndexFlat.reset(self._index)
        self._set_ids(np.empty(0, np.int64))

    def check_compatible_for_merge(self, otherIndex: Any) -> None:
        other = merge_source(otherIndex)
        if not hasattr(other, "id_map"):
            raise RuntimeError(f"can only merge an id map into {type(self).__name__}, got {type(other).__name__}")
        IndexFlat.check_compatible_for_merge(self._index, other.index)

    def merge_from(self, otherIndex: Any, add_id: int = 0) -> None:
        IndexIDMap.check_compatible_for_merge(self, otherIndex)
        other = merge_source(otherIndex)
        ids = vector_to_array(other.id_map) + as_integer(add_id, "add_id")
        IndexIDMap.add_with_ids(self, all_vectors(merge_source(other.index)), ids)
        (type(other) if is_real(other) else IndexIDMap).reset(other)

    def _move_to(self, faiss: Any) -> None:
        self._index._move_to(faiss)

    def _follow_inner_index(self, faiss: Any) -> None:
        """Become FAISS's id map, now that the wrapped index is FAISS's."""
        inner = self._index
        wrapper = self._copy_around(faiss, inner)
        if self.own_fields:
            # C++ frees the inner index with the wrapper, so whoever holds the first must hold the second.
            inner.thisown = False
            wrapper.own_fields = True
            vars(inner)["referenced_objects"] = [self]
        turn_into(self, wrapper)

    def _copy_around(self, faiss: Any, inner: Any) -> Any:
        """An id map of the real FAISS with these ids, around its index `inner`."""
        count = inner.ntotal
        inner.ntotal = 0  # FAISS wraps only an index that looks empty.
        wrapper = getattr(faiss, self._NAME)(inner)
        inner.ntotal = count
        wrapper.ntotal = self.ntotal
        wrapper.verbose = bool(self.verbose)
        faiss.copy_array_to_vector(self._row_ids(), wrapper.id_map)
        if isinstance(self, IndexIDMap2):
            wrapper.construct_rev_map()
        return wrapper

    def _set_ids(self, ids: np.ndarray) -> None:
        self._id_map = GrowingArray(ids)

    def _append_ids(self, ids: np.ndarray) -> None:
        self._id_map.extend(ids)

    def _stored_unchecked(self) -> Rows:
        return self._index._rows

    def _stored(self) -> Rows:
        rows = self._index._rows
        if rows.count != self._id_map.size():
            raise RuntimeError(
                f"the wrapped index has {rows.count} rows for {self.ntotal} ids; change it only through its id map"
            )
        return rows

    def _row_ids(self) -> np.ndarray:
        return self._id_map.view()

    def _ids_at(self, positions: np.ndarray) -> np.ndarray:
        if not self._id_map.size():
            return positions
        ids = self._id_map.view()[positions]
        ids[positions < 0] = -1
        return ids

    def _positions_of(self, ids: np.ndarray) -> np.ndarray:
        if len(ids):
            raise RuntimeError("reconstruct not implemented for this type of index; IndexIDMap2 has it")
        return ids

    def _remove_rows(self, mask: np.ndarray) -> int:
        if removed := self._stored().remove(mask):
            self._set_ids(self._row_ids()[~mask])
        return removed

    def _contents(self) -> Contents:
        return Contents(self._stored(), self._MAGIC, self._row_ids())

    def _set_contents(self, contents: Contents) -> None:
        self._index = flat_from_contents(contents)
        self._index._wrappers.add(self)
        self.own_fields = True
        self._set_ids(contents.ids)


class IndexIDMap2(IndexIDMap):
    """An id map that also reconstructs by id. Of rows with the same id, it gives the latest."""

    __slots__ = ("_rev_map",)

    _MAGIC = layout.ID_MAP2
    _NAME = "IndexIDMap2"
    _rev_map: dict[int, int] | None  # Made when first needed.

    @property
    def rev_map(self) -> Mapping[int, int]:
        """The position of each id."""
        if self._rev_map is None:
            self._rev_map = _positions_by_id(self._row_ids(), 0)
        return MappingProxyType(self._rev_map)

    def construct_rev_map(self) -> None:
        """Derive `rev_map` from `id_map` again."""
        self._rev_map = None

    def check_consistency(self) -> None:
        """Raise if an id is used twice."""
        if len(self.rev_map) != self._stored().count:
            raise RuntimeError(f"{self.ntotal} rows have only {len(self.rev_map)} different ids")

    def _set_ids(self, ids: np.ndarray) -> None:
        super()._set_ids(ids)
        self._rev_map = None

    def _append_ids(self, ids: np.ndarray) -> None:
        if self._rev_map is not None:
            self._rev_map.update(_positions_by_id(ids, self.ntotal))
        self._id_map.extend(ids)

    def _positions_of(self, ids: np.ndarray) -> np.ndarray:
        try:
            return np.fromiter(map(self.rev_map.__getitem__, ids.tolist()), np.int64, len(ids))
        except KeyError as error:
            raise RuntimeError(f"key {error} not found") from None


def _positions_by_id(ids: np.ndarray, first: int) -> dict[int, int]:
    return {id: position for position, id in enumerate(ids.tolist(), first)}
