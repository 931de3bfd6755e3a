"""FAISS's flat indexes."""

import weakref
from typing import Any

import numpy as np

from navindex_adapters.faiss import settings
from navindex_adapters.faiss.arguments import (
    as_codes,
    as_id_array,
    as_integer,
    as_vectors,
    copy_to_output,
    describe_metric,
    metric_name,
)
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2, Float32
from navindex_adapters.faiss.contents import Contents
from navindex_adapters.faiss.handover import faiss_method, turn_into
from navindex_adapters.faiss.pointers import Pointer, array_at
from navindex_adapters.faiss.real import is_real, real_faiss
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.selectors import members_below
from navindex_adapters.faiss.vector import IndexVector


class IndexFlatCodes(Index):
    """The base of `IndexFlat`, as in FAISS."""

    __slots__ = ()


class IndexFlat(IndexFlatCodes):
    """Vectors whose ids are their positions. Search is exact unless a `recall` is given.

    Parameters
    ----------
    d : int
        The number of values in a vector, at most 65,536.
    metric : int, default METRIC_L2
        With a metric other than METRIC_L2 and METRIC_INNER_PRODUCT, this is the real FAISS's index.
    recall : float or None, optional
        The mean recall that searches of the graph are calibrated to, such as 0.99. None searches exactly.
    certify, background, alpha, method, seed, threads, progress, tolerance
        As for `NavigableIndex`, so `tolerance` is a distance that is not squared.
        These and `recall` are keywords, whose defaults `install` can change.

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> index = faiss.IndexFlat(2, faiss.METRIC_L2, recall=0.99)
    >>> index.add([[0, 0], [3, 4]])
    >>> D, I = index.search([[3, 3]], 2)
    >>> D.tolist(), I.tolist()
    ([[1.0, 18.0]], [[1, 0]])
    """

    __slots__ = ("_faiss_class", "_rows", "_wrappers")

    def __init__(self, d: int = 0, metric: int = METRIC_L2, **options: Any) -> None:
        super().__init__()
        if (name := metric_name(metric)) is None:
            faiss = settings.faiss_for(f"An index under {describe_metric(metric)}", options)
            turn_into(self, faiss.IndexFlat(as_integer(d, "d"), int(metric)))
            return
        self._rows = Rows(as_integer(d, "d"), name, settings.default_options.updated(options))
        self._wrappers: weakref.WeakSet[Any] = weakref.WeakSet()  # The id maps that must follow in a hand-over.
        self._faiss_class = "IndexFlat"  # The C++ class that FAISS would have. It merges only within a class.

    @property
    def code_size(self) -> int:
        """The bytes in one vector."""
        return Index.sa_code_size(self)

    @property
    def codes(self) -> IndexVector:
        """The bytes of all vectors, for `vector_to_array`."""
        return IndexVector(self, "codes", np.uint8, lambda: 4 * self._rows.d * self._rows.count, self._read_codes)

    def _read_codes(self, start: int, stop: int) -> np.ndarray:
        code_size = max(4 * self._rows.d, 1)
        first, skipped = divmod(start, code_size)
        vectors = self._rows.take(np.arange(first, -(-stop // code_size)))
        return vectors.reshape(-1).view(np.uint8)[skipped : skipped + stop - start]

    def get_xb(self) -> Pointer:
        """A pointer to all vectors. `rev_swig_ptr` shows a read-only copy; giving it to FAISS hands the index over."""
        rows = self._all_rows()
        rows.flags.writeable = False
        return Pointer(rows, lambda: self._hand_over("A C++ pointer to the rows").get_xb())

    def compute_distance_subset(self, n: int, x: Any, k: int, distances: Any, labels: Any) -> None:
        """Write the scores of `n` queries against `k` listed rows each. All three arrays are pointers."""
        queries = array_at(x, np.float32, n, self.d).astype(np.float64)
        is_l2 = self.metric_type == METRIC_L2
        table = array_at(distances, np.float32, n, k)
        for query, keys, scores in zip(queries, array_at(labels, np.int64, n, k), table, strict=True):
            rows = Index.reconstruct_batch(self, keys[keys >= 0])
            scores[keys < 0] = np.inf if is_l2 else -np.inf
            scores[keys >= 0] = np.square(rows - query).sum(axis=1) if is_l2 else rows @ query

    get_CodePacker = faiss_method("get_CodePacker")
    get_FlatCodesDistanceComputer = faiss_method("get_FlatCodesDistanceComputer")
    permute_entries_c = faiss_method("permute_entries_c")

    def add(self, x: Any, numeric_type: int = Float32) -> None:
        self._rows.add(as_vectors(x, self._rows.d, numeric_type))

    def reconstruct(self, key: int, x: np.ndarray | None = None) -> np.ndarray:
        """A copy of the vector at position `key`."""
        row = self._rows.take_one(key) if type(key) is int and x is None else None
        return Index.reconstruct(self, key, x) if row is None else row

    def add_sa_codes(self, codes: Any, ids: Any = None) -> None:
        self._rows.add(as_codes(codes, self.d))

    def sa_encode(self, x: Any, codes: np.ndarray | None = None) -> np.ndarray:
        return copy_to_output(as_vectors(x, self.d).view(np.uint8).copy(), codes, "codes")

    def sa_decode(self, codes: Any, x: np.ndarray | None = None) -> np.ndarray:
        return copy_to_output(as_codes(codes, self.d).copy(), x, "x")

    def reset(self) -> None:
        self._rows = self._rows.with_vectors(self._rows.take(np.arange(0)))

    def permute_entries(self, perm: Any) -> None:
        """Put the row that was at `perm[i]` at position i. The graph is dropped, and the calibration is kept."""
        self._rows = self._rows.with_vectors(Index.reconstruct_batch(self, as_id_array(perm, "perm", self._rows.count)))

    def check_compatible_for_merge(self, otherIndex: Any) -> None:
        other = merge_source(otherIndex)
        faiss_class = type(other).__name__ if is_real(other) else getattr(other, "_faiss_class", type(other).__name__)
        if faiss_class != self._faiss_class:
            raise RuntimeError(f"can only merge indexes of the same type, not {faiss_class} into {self._faiss_class}")
        if other.d != self.d:
            raise RuntimeError(f"cannot merge vectors of d = {other.d} into an index of d = {self.d}")
        if other is self:
            raise RuntimeError("cannot merge an index into itself")

    def merge_from(self, otherIndex: Any, add_id: int = 0) -> None:
        IndexFlat.check_compatible_for_merge(self, otherIndex)
        if as_integer(add_id, "add_id") != 0:
            raise RuntimeError(f"cannot set ids in a flat index, so add_id must be 0, got {add_id}")
        other = merge_source(otherIndex)
        self._rows.add(all_vectors(other))
        (type(other) if is_real(other) else IndexFlat).reset(other)

    def _all_rows(self) -> np.ndarray:
        return self._rows.take(np.arange(self._rows.count))

    def _copy_to_faiss(self, faiss: Any) -> Any:
        """A flat index of the real FAISS with these rows."""
        arguments = (self.d, self.metric_type) if self._faiss_class == "IndexFlat" else (self.d,)
        copy = getattr(faiss, self._faiss_class)(*arguments)
        for _, vectors in self._rows.blocks():
            copy.add(vectors)
        copy.verbose = bool(self.verbose)
        copy.metric_arg = float(self.metric_arg)
        return copy

    def _move_to(self, faiss: Any) -> None:
        wrappers = list(self._wrappers)
        turn_into(self, self._copy_to_faiss(faiss))
        for wrapper in wrappers:
            wrapper._follow_inner_index(faiss)

    def _stored_unchecked(self) -> Rows:
        return self._rows

    def _row_ids(self) -> np.ndarray:
        return np.arange(self._rows.count)

    def _ids_at(self, positions: np.ndarray) -> np.ndarray:
        return positions

    def _positions_of(self, ids: np.ndarray) -> np.ndarray:
        if len(missing := ids[(ids < 0) | (ids >= self._rows.count)]):
            raise RuntimeError(f"key {missing[0]} not found: ntotal is {self._rows.count}")
        return ids

    def _selected_rows(self, selector: Any) -> np.ndarray:
        return members_below(selector, self._rows.count)

    def _remove_rows(self, mask: np.ndarray) -> int:
        return self._rows.remove(mask)

    def _contents(self) -> Contents:
        return Contents(self._rows)

    def _set_contents(self, contents: Contents) -> None:
        self._rows = contents.rows
        self._wrappers = weakref.WeakSet()
        self._faiss_class = _class_for(contents).__name__


class IndexFlatL2(IndexFlat):
    """An `IndexFlat` whose scores are squared distances, smallest first. It takes the same keywords."""

    __slots__ = ()

    def __init__(self, d: int = 0, **options: Any) -> None:
        super().__init__(d, METRIC_L2, **options)
        self._faiss_class = "IndexFlatL2"

    def sync_l2norms(self) -> None:
        """Does nothing: no norms need caching."""

    clear_l2norms = sync_l2norms


class IndexFlatIP(IndexFlat):
    """An `IndexFlat` whose scores are inner products, largest first. It takes the same keywords."""

    __slots__ = ()

    def __init__(self, d: int = 0, **options: Any) -> None:
        super().__init__(d, METRIC_INNER_PRODUCT, **options)
        self._faiss_class = "IndexFlatIP"


def _class_for(contents: Contents) -> type[IndexFlat]:
    return IndexFlatL2 if contents.rows.metric == "l2" else IndexFlatIP


def flat_from_contents(contents: Contents) -> IndexFlat:
    """The flat part of `contents`, in the class that FAISS would read it into."""
    return _class_for(contents)._from_contents(contents)


def merge_source(other: Any) -> Any:
    """One of our indexes as it is, or one of FAISS's as its C++ class, without any overrides in Python."""
    if not isinstance(other, Index):
        raise TypeError(f"expected an index to merge from, got {type(other).__name__}")
    return real_faiss().downcast_index(other) if is_real(other) else other


def all_vectors(flat: Any) -> np.ndarray:
    """A copy of the rows of a flat index that `merge_source` gave."""
    return as_vectors(flat.reconstruct_n(0, flat.ntotal), flat.d) if is_real(flat) else flat._all_rows()
