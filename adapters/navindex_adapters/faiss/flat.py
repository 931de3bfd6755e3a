"""FAISS's flat indexes."""

from typing import Any

import numpy as np

from navindex_adapters.faiss.arguments import as_codes, as_integer, as_labels, as_vectors, deliver, metric_name
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2, Float32
from navindex_adapters.faiss.contents import Contents
from navindex_adapters.faiss.real import is_real_index, real_faiss
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.settings import UNSET, Recall, resolve_recall
from navindex_adapters.faiss.vector import Vector


class IndexFlatCodes(Index):
    """The base of `IndexFlat`, as in FAISS."""

    __slots__ = ()


class IndexFlat(IndexFlatCodes):
    """Vectors whose ids are their positions. Search is exact; with a `recall`, it runs on the certified graph."""

    __slots__ = ("_kind", "_recall", "_rows")

    def __init__(self, d: int = 0, metric: int = METRIC_L2, *, recall: Recall = UNSET) -> None:
        super().__init__()
        self._recall = resolve_recall(recall)
        self._rows = Rows(as_integer(d, "d"), metric_name(metric))
        self._kind = "IndexFlat"  # The C++ class that FAISS would have. Only equal kinds merge.

    @property
    def recall(self) -> float | None:
        return self._recall

    @recall.setter
    def recall(self, recall: float | None) -> None:
        self._recall = resolve_recall(recall)

    @property
    def code_size(self) -> int:
        """The bytes in one vector."""
        return self.sa_code_size()

    @property
    def codes(self) -> Vector:
        """A copy of all vectors' bytes, for `vector_to_array`."""
        return Vector(self.reconstruct_n().reshape(-1).view(np.uint8))

    def add(self, x: Any, numeric_type: int = Float32) -> None:
        self._rows.add(as_vectors(x, self._rows.d, numeric_type))

    def add_sa_codes(self, codes: Any, ids: Any = None) -> None:
        self._rows.add(as_codes(codes, self.d))

    def sa_encode(self, x: Any, codes: np.ndarray | None = None) -> np.ndarray:
        return deliver(as_vectors(x, self.d).view(np.uint8).copy(), codes, "codes")

    def sa_decode(self, codes: Any, x: np.ndarray | None = None) -> np.ndarray:
        return deliver(as_codes(codes, self.d).copy(), x, "x")

    def reset(self) -> None:
        self._rows = Rows(self.d, self._rows.metric)

    def permute_entries(self, perm: Any) -> None:
        """Put the row that was at `perm[i]` at position i. A graph is built anew afterwards."""
        rows = Rows(self.d, self._rows.metric)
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
        self._kind = _class_for(contents).__name__


class IndexFlatL2(IndexFlat):
    """A flat index whose scores are squared distances, smallest first."""

    __slots__ = ()

    def __init__(self, d: int = 0, *, recall: Recall = UNSET) -> None:
        super().__init__(d, METRIC_L2, recall=recall)
        self._kind = "IndexFlatL2"

    def sync_l2norms(self) -> None:
        """Does nothing: no norms need caching."""

    clear_l2norms = sync_l2norms


class IndexFlatIP(IndexFlat):
    """A flat index whose scores are inner products, largest first."""

    __slots__ = ()

    def __init__(self, d: int = 0, *, recall: Recall = UNSET) -> None:
        super().__init__(d, METRIC_INNER_PRODUCT, recall=recall)
        self._kind = "IndexFlatIP"


def _class_for(contents: Contents) -> type[IndexFlat]:
    return IndexFlatL2 if contents.rows.metric == "l2" else IndexFlatIP


def flat_holding(contents: Contents) -> IndexFlat:
    """The flat part of `contents`, in the class that FAISS would read it into."""
    return _class_for(contents)._holding(contents)


def merge_source(other: Any) -> Any:
    """One of our indexes as it is, or one of FAISS's as its true class."""
    if isinstance(other, Index):
        return other
    if not is_real_index(other):
        raise TypeError(f"expected an index to merge from, got {type(other).__name__}")
    return real_faiss().downcast_index(other)
