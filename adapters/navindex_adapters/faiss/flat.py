"""FAISS's flat indexes."""

import weakref
from typing import Any

import numpy as np

from navindex_adapters.faiss.arguments import (
    as_codes,
    as_integer,
    as_labels,
    as_vectors,
    deliver,
    describe_metric,
    metric_name,
)
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2, Float32
from navindex_adapters.faiss.contents import Contents
from navindex_adapters.faiss.handover import become, by_faiss
from navindex_adapters.faiss.pointers import Pointer, array_at
from navindex_adapters.faiss.real import is_real, real_faiss
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.settings import UNSET, Recall, faiss_for, resolve_recall
from navindex_adapters.faiss.vector import Field


class IndexFlatCodes(Index):
    """The base of `IndexFlat`, as in FAISS."""

    __slots__ = ()


class IndexFlat(IndexFlatCodes):
    """Vectors whose ids are their positions. Search is exact; with a `recall`, it runs on the certified graph."""

    __slots__ = ("_kind", "_recall", "_rows", "_wrappers")

    def __init__(
        self,
        d: int = 0,
        metric: int = METRIC_L2,
        *,
        recall: Recall = UNSET,
        certify: bool | str = True,
        background: bool = False,
    ) -> None:
        super().__init__()
        if (name := metric_name(metric)) is None:
            faiss = faiss_for(f"An index under {describe_metric(metric)}", recall, certify, background)
            become(self, faiss.IndexFlat(as_integer(d, "d"), int(metric)))
            return
        self._rows = Rows(as_integer(d, "d"), name, certify, background)
        self._set_recall(recall)
        self._wrappers: weakref.WeakSet[Any] = weakref.WeakSet()  # The id maps that must follow in a hand-over.
        self._kind = "IndexFlat"  # The C++ class that FAISS would have. Only equal kinds merge.

    @property
    def recall(self) -> float | None:
        return self._recall

    @recall.setter
    def recall(self, recall: float | None) -> None:
        self._set_recall(recall)

    def _set_recall(self, recall: Recall) -> None:
        self._recall = resolve_recall(recall)
        self._rows.follow(self._recall is not None)

    @property
    def code_size(self) -> int:
        """The bytes in one vector."""
        return self.sa_code_size()

    @property
    def codes(self) -> Field:
        """All vectors' bytes, for `vector_to_array`."""
        return Field(self, "codes", lambda: self._all_rows().reshape(-1).view(np.uint8))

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
            rows = self.reconstruct_batch(keys[keys >= 0])
            scores[keys < 0] = np.inf if is_l2 else -np.inf
            scores[keys >= 0] = np.square(rows - query).sum(axis=1) if is_l2 else rows @ query

    get_CodePacker = by_faiss("get_CodePacker")
    get_FlatCodesDistanceComputer = by_faiss("get_FlatCodesDistanceComputer")
    permute_entries_c = by_faiss("permute_entries_c")

    def add(self, x: Any, numeric_type: int = Float32) -> None:
        self._rows.add(as_vectors(x, self._rows.d, numeric_type))

    def add_sa_codes(self, codes: Any, ids: Any = None) -> None:
        self._rows.add(as_codes(codes, self.d))

    def sa_encode(self, x: Any, codes: np.ndarray | None = None) -> np.ndarray:
        return deliver(as_vectors(x, self.d).view(np.uint8).copy(), codes, "codes")

    def sa_decode(self, codes: Any, x: np.ndarray | None = None) -> np.ndarray:
        return deliver(as_codes(codes, self.d).copy(), x, "x")

    def reset(self) -> None:
        self._rows = self._rows.emptied()

    def permute_entries(self, perm: Any) -> None:
        """Put the row that was at `perm[i]` at position i. A graph is built anew afterwards."""
        rows = self._rows.emptied()
        rows.add(self.reconstruct_batch(as_labels(perm, "perm", self.ntotal)))
        self._rows = rows

    def check_compatible_for_merge(self, otherIndex: Any) -> None:
        other = merge_source(otherIndex)
        kind = getattr(other, "_kind", type(other).__name__)
        if kind != self._kind:
            raise RuntimeError(f"can only merge indexes of the same type, not {kind} into {self._kind}")
        if other.d != self.d:
            raise RuntimeError(f"cannot merge vectors of d = {other.d} into an index of d = {self.d}")
        if other is self:
            raise RuntimeError("cannot merge an index into itself")

    def merge_from(self, otherIndex: Any, add_id: int = 0) -> None:
        self.check_compatible_for_merge(otherIndex)
        if as_integer(add_id, "add_id") != 0:
            raise RuntimeError(f"cannot set ids in a flat index, so add_id must be 0, got {add_id}")
        self.add(otherIndex.reconstruct_n(0, otherIndex.ntotal))
        otherIndex.reset()

    def _all_rows(self) -> np.ndarray:
        return self._rows.take(np.arange(self.ntotal))

    def _copy_in(self, faiss: Any) -> Any:
        """A flat index of the real FAISS with these rows."""
        copy = getattr(faiss, self._kind)(*((self.d, self.metric_type) if self._kind == "IndexFlat" else (self.d,)))
        for _, vectors in self._rows.blocks():
            copy.add(vectors)
        copy.verbose = bool(self.verbose)
        copy.metric_arg = float(self.metric_arg)
        return copy

    def _move_to(self, faiss: Any) -> None:
        wrappers = list(self._wrappers)
        become(self, self._copy_in(faiss))
        for wrapper in wrappers:
            wrapper._follow(faiss)

    def _stored(self) -> Rows:
        return self._rows

    def _labels(self) -> np.ndarray:
        return np.arange(self.ntotal)

    def _labels_at(self, positions: np.ndarray) -> np.ndarray:
        return positions

    def _positions_of(self, labels: np.ndarray) -> np.ndarray:
        if len(missing := labels[(labels < 0) | (labels >= self.ntotal)]):
            raise RuntimeError(f"key {missing[0]} not found: ntotal is {self.ntotal}")
        return labels

    def _remove(self, doomed: np.ndarray) -> int:
        return self._rows.remove(doomed)

    def _contents(self) -> Contents:
        return Contents(self._rows, self._recall)

    def _hold(self, contents: Contents) -> None:
        self._rows = contents.rows
        self._recall = contents.recall
        self._wrappers = weakref.WeakSet()
        self._kind = _class_for(contents).__name__


class IndexFlatL2(IndexFlat):
    """A flat index whose scores are squared distances, smallest first."""

    __slots__ = ()

    def __init__(
        self, d: int = 0, *, recall: Recall = UNSET, certify: bool | str = True, background: bool = False
    ) -> None:
        super().__init__(d, METRIC_L2, recall=recall, certify=certify, background=background)
        self._kind = "IndexFlatL2"

    def sync_l2norms(self) -> None:
        """Does nothing: no norms need caching."""

    clear_l2norms = sync_l2norms


class IndexFlatIP(IndexFlat):
    """A flat index whose scores are inner products, largest first."""

    __slots__ = ()

    def __init__(
        self, d: int = 0, *, recall: Recall = UNSET, certify: bool | str = True, background: bool = False
    ) -> None:
        super().__init__(d, METRIC_INNER_PRODUCT, recall=recall, certify=certify, background=background)
        self._kind = "IndexFlatIP"


def _class_for(contents: Contents) -> type[IndexFlat]:
    return IndexFlatL2 if contents.rows.metric == "l2" else IndexFlatIP


def flat_holding(contents: Contents) -> IndexFlat:
    """The flat part of `contents`, in the class that FAISS would read it into."""
    return _class_for(contents)._holding(contents)


def merge_source(other: Any) -> Any:
    """One of our indexes as it is, or one of FAISS's as its true class."""
    if not isinstance(other, Index):
        raise TypeError(f"expected an index to merge from, got {type(other).__name__}")
    return real_faiss().downcast_index(other) if is_real(other) else other
