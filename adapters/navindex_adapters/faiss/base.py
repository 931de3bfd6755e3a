"""What flat indexes and id maps share: FAISS's calls, in terms of rows and the labels that they go by."""

import copy
import io
import threading
import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from navindex.checks import check_flag
from navindex_adapters.faiss import settings
from navindex_adapters.faiss.arguments import as_calibration_queries, as_integer, as_k, as_labels, as_vectors, deliver
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2, Float32
from navindex_adapters.faiss.contents import Contents, read_contents
from navindex_adapters.faiss.errors import ForeignIndex
from navindex_adapters.faiss.handover import ThisOnDemand, become, by_faiss
from navindex_adapters.faiss.pointers import Pointer, array_at
from navindex_adapters.faiss.real import is_real, real_faiss
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.selectors import IDSelectorBatch, is_selector, members, selector_of
from navindex_adapters.faiss.settings import UNSET
from navindex_adapters.faiss.streams import PyCallbackIOReader
from navindex_adapters.faiss.twins import Namesake

_handing_over = threading.RLock()  # Searches may run together, and one on a C++ method hands over.
# FAISS lets a program overwrite these, with results that only its own index can give.
_FIELDS_OF_FAISS = frozenset(
    ("d", "ntotal", "metric_type", "is_trained", "code_size", "codes", "index", "id_map", "this", "thisown")
)


class Index(Namesake):
    """FAISS's `Index`. As there, searches may run together, but nothing may run beside a change."""

    # Our state is in slots. The dict is for a subclass's, and for SWIG's after a hand-over.
    __slots__ = ("__dict__", "__weakref__", "metric_arg", "verbose")

    is_trained = True
    thisown = True
    this = ThisOnDemand()

    def __init__(self) -> None:
        self.verbose = False
        self.metric_arg = 0.0

    @property
    def d(self) -> int:
        """The number of values in a vector."""
        return self._stored().d

    @property
    def ntotal(self) -> int:
        """The number of vectors."""
        return self._stored().count

    @property
    def metric_type(self) -> int:
        """METRIC_L2 or METRIC_INNER_PRODUCT."""
        return METRIC_L2 if self._stored().metric == "l2" else METRIC_INNER_PRODUCT

    @property
    @abstractmethod
    def recall(self) -> float | None:
        """The recall that searches aim for on the graph, or None if they are exact. It can be set at any time."""

    @property
    def certify(self) -> bool | str:
        """What is proved of the graph, as for `NavigableIndex`. Changing it drops the graph and its calibration."""
        return self._stored().certify

    @certify.setter
    def certify(self, certify: bool | str) -> None:
        self._stored().set_certify(certify)

    @property
    def background(self) -> bool:
        """Whether the graph is built and proved behind the searches. It can be set at any time."""
        return self._stored().background

    @background.setter
    def background(self, background: bool) -> None:
        rows = self._stored()
        rows.background = check_flag(background, "background")
        rows.follow(self.recall is not None)

    @property
    def guarantee(self) -> str:
        """What holds of the graph now: "navigable", "reachable" or "none". An exact index uses no graph."""
        return "none" if self.recall is None else self._stored().core.guarantee

    def wait(self, timeout: float | None = None) -> bool:
        """True once the background has no work left, and False after `timeout` seconds. It raises what that raised."""
        return self.recall is None or self._stored().wait(timeout)

    def build(self, certify: bool | str | None = None) -> None:
        """Build the graph now, as `NavigableIndex.build` does. An exact index has nothing to build."""
        if self.recall is not None:
            self._stored().build(certify)

    def _catch_up(self) -> None:
        if self.recall is None or not self.background:
            self.build()
        else:
            self._stored().take_in_queries()

    def calibrate(self, queries: Any) -> None:
        """Make `recall` hold for queries like these, not like the stored rows. Give some hundreds.

        It builds the graph, unless the background does. An exact index keeps the queries until it is given a recall.
        """
        self._stored().waiting_queries = as_calibration_queries(queries, self.d)
        self._catch_up()

    def train(self, x: Any, *, numeric_type: int = Float32, xq_train: Any = None) -> None:
        """Check the shape of `x`. Nothing needs training."""
        as_vectors(x, self.d, numeric_type)

    def add(self, x: Any, numeric_type: int = Float32) -> None:
        """Append the rows of `x`."""
        as_vectors(x, self.d, numeric_type)
        raise RuntimeError(f"add does not make sense with {type(self).__name__}, use add_with_ids")

    def add_with_ids(self, x: Any, ids: Any, numeric_type: int = Float32) -> None:
        """Append the rows of `x` under `ids`."""
        as_labels(ids, "ids", len(as_vectors(x, self.d, numeric_type)))
        raise RuntimeError("add_with_ids not implemented for this type of index; wrap it in IndexIDMap")

    def search(
        self,
        x: Any,
        k: int,
        *,
        params: Any = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
        numeric_type: int = Float32,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores and ids of each query's `k` best rows, best first, padded with id -1."""
        rows = self._stored()
        allowed = None if params is None else self._allowed(params)
        scores, positions = rows.search(as_vectors(x, rows.d, numeric_type), as_k(k), self.recall, allowed)
        if D is None and I is None:
            return scores, self._labels_at(positions)
        return deliver(scores, D, "D"), deliver(self._labels_at(positions), I, "I")

    def assign(self, x: Any, k: int, labels: np.ndarray | None = None) -> np.ndarray:
        """The ids that `search` gives."""
        if as_integer(k, "k") == 0:
            raise RuntimeError("k must be at least 1, got 0")
        return self.search(x, k, I=labels)[1]

    def search_and_reconstruct(
        self,
        x: Any,
        k: int,
        *,
        params: Any = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
        R: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `search` gives, and the vectors found. Those of negative ids are NaN."""
        scores, labels = self.search(x, k, params=params, D=D, I=I)
        vectors = np.full((*labels.shape, self.d), np.nan, np.float32)
        vectors[labels >= 0] = self.reconstruct_batch(labels[labels >= 0])
        return scores, labels, deliver(vectors, R, "R")

    def range_search(self, x: Any, thresh: float, *, params: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(lims, D, I) of rows strictly better than `thresh`, in stored order. Query i owns `lims[i]:lims[i + 1]`."""
        allowed = None if params is None else self._allowed(params)
        lims, scores, found = self._stored().range_search(as_vectors(x, self.d), float(thresh), self.recall, allowed)
        return lims, scores, self._labels_at(found)

    def reconstruct(self, key: int, x: np.ndarray | None = None) -> np.ndarray:
        """A copy of the vector with id `key`."""
        return deliver(self.reconstruct_batch([as_integer(key, "key")])[0], x, "x")

    def reconstruct_batch(self, key: Any, x: np.ndarray | None = None) -> np.ndarray:
        """Copies of the vectors with the ids `key`."""
        labels = as_labels(np.atleast_1d(key), "key")
        return deliver(self._stored().take(self._positions_of(labels)), x, "x")

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: np.ndarray | None = None) -> np.ndarray:
        """Copies of `ni` vectors with ids from `n0` on. An `ni` of -1 means up to `ntotal`."""
        first = as_integer(n0, "n0")
        count = as_integer(ni, "ni")
        if count == -1:
            count = self.ntotal - first
        if count < 0:
            raise ValueError(f"cannot reconstruct {count} vectors: n0 is {n0}, ni is {ni} and ntotal is {self.ntotal}")
        if count > self.ntotal:
            raise RuntimeError(f"cannot reconstruct {count} vectors: ntotal is {self.ntotal}")
        return self.reconstruct_batch(np.arange(first, first + count), x)

    def remove_ids(self, x: Any) -> int:
        """Remove the rows whose ids are in an array or a selector, and count them. The rest keep their order."""
        if not is_selector(x):
            if np.asarray(x).dtype == bool:
                warnings.warn("remove_ids reads booleans as the ids 0 and 1; pass np.flatnonzero(mask)", stacklevel=2)
            x = IDSelectorBatch(as_labels(x, "the ids to remove"))
        return self._remove(members(x, self._labels()))

    def sa_code_size(self) -> int:
        """The bytes in one vector's code."""
        return 4 * self.d

    def sa_encode(self, x: Any, codes: np.ndarray | None = None) -> np.ndarray:
        """The float32 bytes of each vector."""
        raise RuntimeError("standalone codec not implemented for this type of index")

    def sa_decode(self, codes: Any, x: np.ndarray | None = None) -> np.ndarray:
        """The vectors that `sa_encode` turned into `codes`."""
        raise RuntimeError("standalone codec not implemented for this type of index")

    @abstractmethod
    def add_sa_codes(self, codes: Any, ids: Any = None) -> None:
        """Append vectors given as their float32 bytes."""

    @abstractmethod
    def reset(self) -> None:
        """Remove all rows."""

    @abstractmethod
    def check_compatible_for_merge(self, otherIndex: Any) -> None:
        """Raise unless `merge_from` takes `otherIndex`."""

    @abstractmethod
    def merge_from(self, otherIndex: Any, add_id: int = 0) -> None:
        """Move all rows here from one of our indexes or FAISS's, which is left empty."""

    def compute_residual(self, x: Any, residual: Any, key: int) -> None:
        """Write the vector at the pointer `x`, less the one with id `key`, to the pointer `residual`."""
        stored = self.reconstruct_batch([as_integer(key, "key")])[0]
        np.subtract(array_at(x, np.float32, self.d), stored, out=array_at(residual, np.float32, self.d))

    def compute_residual_n(self, n: int, xs: Any, residuals: Any, keys: Any) -> None:
        """`compute_residual` for `n` vectors and `n` ids."""
        stored = self.reconstruct_batch(array_at(keys, np.int64, n))
        np.subtract(array_at(xs, np.float32, n, self.d), stored, out=array_at(residuals, np.float32, n, self.d))

    def get_xb(self) -> Pointer:
        """A pointer to all vectors, which only a flat index has."""
        raise NotImplementedError(f"{type(self).__name__} has no get_xb; the flat index inside it has")

    def compute_distance_subset(self, n: int, x: Any, k: int, distances: Any, labels: Any) -> None:
        """Scores against listed rows, which only a flat index gives."""
        raise NotImplementedError(f"{type(self).__name__} has no compute_distance_subset; the flat index inside it has")

    add_c = by_faiss("add_c")
    add_dataset = by_faiss("add_dataset")
    add_ex = by_faiss("add_ex")
    add_sa_codes_c = by_faiss("add_sa_codes_c")
    add_with_ids_c = by_faiss("add_with_ids_c")
    add_with_ids_ex = by_faiss("add_with_ids_ex")
    assign_c = by_faiss("assign_c")
    get_distance_computer = by_faiss("get_distance_computer")
    range_search_c = by_faiss("range_search_c")
    reconstruct_batch_c = by_faiss("reconstruct_batch_c")
    reconstruct_c = by_faiss("reconstruct_c")
    reconstruct_n_c = by_faiss("reconstruct_n_c")
    remove_ids_c = by_faiss("remove_ids_c")
    sa_decode_c = by_faiss("sa_decode_c")
    sa_encode_c = by_faiss("sa_encode_c")
    search1 = by_faiss("search1")
    search_and_reconstruct_c = by_faiss("search_and_reconstruct_c")
    search_c = by_faiss("search_c")
    search_ex = by_faiss("search_ex")
    search_subset = by_faiss("search_subset")
    train_c = by_faiss("train_c")
    train_dataset = by_faiss("train_dataset")
    train_ex = by_faiss("train_ex")
    train_with_queries = by_faiss("train_with_queries")

    def __setattr__(self, name: str, value: Any) -> None:
        is_known = hasattr(type(self), name)
        if is_known and name in _FIELDS_OF_FAISS:
            if not (isinstance(value, int) and value == getattr(self, name)):
                setattr(self._hand_over(f"Setting {name}"), name, value)
        elif is_known or name == "referenced_objects" or not type(self).__module__.startswith(f"{__package__}."):
            super().__setattr__(name, value)
        else:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __getstate__(self) -> dict[str, Any]:
        # "this" is all that FAISS's pickles hold, so after install() they load as well.
        state = {"this": self._contents().to_bytes(), "recall": self.recall, **vars(self)}
        if (certify := self.certify) is not True or self.background:  # An exact index's bytes lack them.
            state |= {"certify": certify, "background": self.background}
        if (queries := self._stored().waiting_queries) is not None:
            state["_waiting_queries"] = queries
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        Index.__init__(self)
        try:
            self._hold(read_contents(PyCallbackIOReader(io.BytesIO(state["this"]).read), UNSET))
            self._stored().waiting_queries = state.get("_waiting_queries")
        except ForeignIndex as foreign:
            become(self, real_faiss(foreign.kind).deserialize_index(np.frombuffer(state["this"], np.uint8)))
        for name in state.keys() - {"this", "_waiting_queries"}:
            object.__setattr__(self, name, state[name])

    def __repr__(self) -> str:
        return f"<navindex {type(self).__name__}: d={self.d}, ntotal={self.ntotal}, recall={self.recall}>"

    def _hand_over(self, needed_for: str) -> Any:
        """This object, as an index of the real FAISS from now on."""
        faiss = real_faiss(needed_for)
        with _handing_over:
            if not is_real(self):
                # An empty index with the default recall is most likely a quantiser, which loses nothing.
                if self.recall is not None and (self.ntotal or self.recall != settings.default_recall):
                    message = f"{self!r} is handed over to the real FAISS, which searches it exactly, with no graph"
                    warnings.warn(message, stacklevel=3)
                self._move_to(faiss)
        return self

    @abstractmethod
    def _move_to(self, faiss: Any) -> None: ...

    def _allowed(self, params: Any) -> np.ndarray | None:
        selector = selector_of(params)
        return None if selector is None else members(selector, self._labels())

    @abstractmethod
    def _stored(self) -> Rows: ...

    @abstractmethod
    def _labels(self) -> np.ndarray:
        """The id of every row."""

    @abstractmethod
    def _labels_at(self, positions: np.ndarray) -> np.ndarray:
        """The ids of the rows at `positions`; -1 stays."""

    @abstractmethod
    def _positions_of(self, labels: np.ndarray) -> np.ndarray:
        """Where the rows with these ids are, or RuntimeError."""

    @abstractmethod
    def _remove(self, doomed: np.ndarray) -> int: ...

    @abstractmethod
    def _contents(self) -> Contents: ...

    @abstractmethod
    def _hold(self, contents: Contents) -> None:
        """Make `contents` this index's."""

    @classmethod
    def _holding(cls, contents: Contents) -> Self:
        index = cls.__new__(cls)
        Index.__init__(index)
        index._hold(contents)
        return index
