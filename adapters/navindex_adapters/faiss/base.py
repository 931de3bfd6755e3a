"""What flat indexes and id maps share: FAISS's calls, in terms of stored rows and their ids."""

import copy
import io
import threading
import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from navindex.index.internals import sample_queries_of
from navindex_adapters.faiss import settings
from navindex_adapters.faiss.arguments import (
    as_calibration_queries,
    as_id_array,
    as_integer,
    as_k,
    as_vectors,
    copy_to_output,
)
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2, Float32
from navindex_adapters.faiss.contents import Contents, read_contents
from navindex_adapters.faiss.errors import ForeignIndex
from navindex_adapters.faiss.handover import HandOverOnRead, faiss_method, turn_into
from navindex_adapters.faiss.options import GRAPH_OPTIONS, OPTIONS_KEY, Options
from navindex_adapters.faiss.pointers import Pointer, array_at
from navindex_adapters.faiss.real import interruptible, is_real, real_faiss
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.selectors import is_selector, members, selector_of
from navindex_adapters.faiss.streams import PyCallbackIOReader
from navindex_adapters.faiss.swig import MatchesFaissClass

_hand_over_lock = threading.RLock()  # Searches may run together, and one through a C++ method hands the index over.
# FAISS lets a program overwrite these, with results that only its own index can give.
_FIELDS_OF_FAISS = frozenset(
    ("d", "ntotal", "metric_type", "is_trained", "code_size", "codes", "index", "id_map", "this", "thisown")
)


def _option(name: str, doc: str) -> Any:
    """A property for one of the `Options`. An index that was handed over has the default, and can have no other."""
    default = Options._field_defaults[name]

    def get(index: "Index") -> Any:
        return default if is_real(index) else getattr(index._stored_unchecked().options, name)

    def set(index: "Index", value: Any) -> None:
        if not is_real(index):
            index._stored_unchecked().configure({name: value})
        elif value != default:
            raise RuntimeError("the real FAISS holds this index, so it has no graph; from_faiss copies a flat one back")

    return property(get, set, doc=doc)


class Index(MatchesFaissClass):
    """FAISS's `Index`. As there, searches may run together, but nothing may run beside a change.

    Also as there, overriding one method in a subclass changes no other. So methods call each other through their class,
    as in `Index.search(self, ...)`, and never through `self`.
    """

    # Our state is in slots. The dict is for a subclass's, and for SWIG's after a hand-over.
    __slots__ = ("__dict__", "__weakref__", "metric_arg", "verbose")

    is_trained = True
    thisown = True
    this = HandOverOnRead()

    recall = _option(
        "recall", "The recall that searches of the graph aim for, or None for exact search. It can be set."
    )
    certify = _option("certify", "What is proved of the graph, as for `NavigableIndex`. Changing it drops the graph.")
    tolerance = _option("tolerance", "The tolerance to prove, as for `NavigableIndex`. Changing it drops the graph.")
    background = _option("background", "Whether the graph is built and proved behind the searches. It can be set.")

    def __init__(self) -> None:
        self.verbose = False
        self.metric_arg = 0.0

    @property
    def d(self) -> int:
        """The number of values in a vector."""
        return self._stored_unchecked().d

    @property
    def ntotal(self) -> int:
        """The number of vectors."""
        return self._stored().count

    @property
    def metric_type(self) -> int:
        """METRIC_L2 or METRIC_INNER_PRODUCT."""
        return METRIC_L2 if self._stored_unchecked().metric == "l2" else METRIC_INNER_PRODUCT

    @property
    def guarantee(self) -> str:
        """What holds of the graph now: "navigable", "reachable" or "none". An exact index uses no graph."""
        return "none" if self.recall is None else self._stored().core.guarantee

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for the background work, and raise any error that it met.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.

        Returns
        -------
        bool
            True if no work is left, and False if the time ran out.

        Examples
        --------
        >>> from navindex_adapters import faiss
        >>> index = faiss.IndexFlatL2(4, recall=0.99, background=True)
        >>> index.add(np.eye(4))
        >>> index.wait(), index.guarantee
        (True, 'navigable')
        """
        return self.recall is None or self._stored().wait(timeout)

    def build(self, certify: bool | str | None = None) -> None:
        """Build the graph now, so that neither the next search nor the reader of a file has to.

        An exact index has nothing to build.

        Parameters
        ----------
        certify : bool or "reachable", optional
            What to prove in this build, in place of the index's own `certify`.

        Examples
        --------
        >>> from navindex_adapters import faiss
        >>> index = faiss.IndexFlatL2(4, recall=0.99)
        >>> index.add(np.eye(4))
        >>> index.build()
        >>> index.guarantee
        'navigable'
        """
        if self.recall is not None:
            interruptible(self._stored().build, certify)

    def calibrate(self, queries: Any) -> None:
        """Make `recall` hold for queries like these, which matters if they are unlike the stored rows.

        It builds the graph, unless the background does. An exact index keeps the queries until it is given a recall.

        Parameters
        ----------
        queries : array of shape (n, d), or None
            Some hundreds of finite queries. They replace any earlier ones, and are saved with the graph. None forgets
            the earlier ones.

        Examples
        --------
        >>> from navindex_adapters import faiss
        >>> index = faiss.IndexFlatIP(4, recall=0.99)
        >>> index.add(np.eye(4))
        >>> index.calibrate(np.random.default_rng(0).normal(size=(300, 4)))
        """
        sample = None if queries is None else as_calibration_queries(queries, self.d)
        if is_real(self):
            return
        rows = self._stored()
        rows.pending_queries = sample
        if sample is None:
            interruptible(rows.core.calibrate, None)
        elif rows.options.works_in_background:
            rows.apply_pending_queries()
        else:
            Index.build(self)

    def train(self, x: Any, *, numeric_type: int = Float32, xq_train: Any = None) -> None:
        """Check the shape of `x`. Nothing needs training."""
        as_vectors(x, self.d, numeric_type)

    def add(self, x: Any, numeric_type: int = Float32) -> None:
        """Append the rows of `x`."""
        as_vectors(x, self.d, numeric_type)
        raise RuntimeError(f"add does not make sense with {type(self).__name__}, use add_with_ids")

    def add_with_ids(self, x: Any, ids: Any, numeric_type: int = Float32) -> None:
        """Append the rows of `x` under `ids`."""
        as_id_array(ids, "ids", len(as_vectors(x, self.d, numeric_type)))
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
        """Find the `k` best rows for each row of `x`, as float32 scores and int64 ids of shape (len(x), k).

        Hits come best first, padded with the id -1. Scores are exact, but with a `recall` a neighbour may be missed.
        """
        rows = self._stored()
        is_plain = params is None and D is None and I is None and numeric_type == Float32 and type(x) is np.ndarray
        if is_plain and (found := rows.search_again(x, k)):
            return found[0], self._ids_at(found[1])
        allowed = None if params is None else self._allowed_rows(params)
        scores, positions = interruptible(rows.search, as_vectors(x, rows.d, numeric_type), as_k(k), allowed)
        if D is None and I is None:
            return scores, self._ids_at(positions)
        return copy_to_output(scores, D, "D"), copy_to_output(self._ids_at(positions), I, "I")

    def assign(self, x: Any, k: int, labels: np.ndarray | None = None) -> np.ndarray:
        """The ids that `search` gives."""
        if as_integer(k, "k") == 0:
            raise RuntimeError("k must be at least 1, got 0")
        return Index.search(self, x, k, I=labels)[1]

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
        scores, ids = Index.search(self, x, k, params=params, D=D, I=I)
        vectors = np.full((*ids.shape, self.d), np.nan, np.float32)
        vectors[ids >= 0] = Index.reconstruct_batch(self, ids[ids >= 0])
        return scores, ids, copy_to_output(vectors, R, "R")

    def range_search(self, x: Any, thresh: float, *, params: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(lims, D, I) of rows strictly better than `thresh`, in stored order. Query i owns `lims[i]:lims[i + 1]`."""
        rows = self._stored()
        allowed = None if params is None else self._allowed_rows(params)
        lims, scores, positions = interruptible(rows.range_search, as_vectors(x, rows.d), float(thresh), allowed)
        return lims, scores, self._ids_at(positions)

    def reconstruct(self, key: int, x: np.ndarray | None = None) -> np.ndarray:
        """A copy of the vector with id `key`."""
        return copy_to_output(Index.reconstruct_batch(self, [as_integer(key, "key")])[0], x, "x")

    def reconstruct_batch(self, key: Any, x: np.ndarray | None = None) -> np.ndarray:
        """Copies of the vectors with the ids `key`."""
        ids = as_id_array(np.atleast_1d(key), "key")
        return copy_to_output(self._stored().take(self._positions_of(ids)), x, "x")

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
        return Index.reconstruct_batch(self, np.arange(first, first + count), x)

    def remove_ids(self, x: Any) -> int:
        """Remove the rows whose ids are in an array or a selector, and return their number. The rest keep their order.

        A boolean mask raises TypeError, where FAISS would remove the ids 0 and 1.
        """
        ids = self._row_ids()
        return self._remove_rows(members(x, ids) if is_selector(x) else np.isin(ids, as_id_array(x, "x")))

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
        stored = Index.reconstruct_batch(self, [as_integer(key, "key")])[0]
        np.subtract(array_at(x, np.float32, self.d), stored, out=array_at(residual, np.float32, self.d))

    def compute_residual_n(self, n: int, xs: Any, residuals: Any, keys: Any) -> None:
        """`compute_residual` for `n` vectors and `n` ids."""
        stored = Index.reconstruct_batch(self, array_at(keys, np.int64, n))
        np.subtract(array_at(xs, np.float32, n, self.d), stored, out=array_at(residuals, np.float32, n, self.d))

    def get_xb(self) -> Pointer:
        """A pointer to all vectors, which only a flat index has."""
        raise NotImplementedError(f"{type(self).__name__} has no get_xb; the flat index inside it has")

    def compute_distance_subset(self, n: int, x: Any, k: int, distances: Any, labels: Any) -> None:
        """Scores against listed rows, which only a flat index gives."""
        raise NotImplementedError(f"{type(self).__name__} has no compute_distance_subset; the flat index inside it has")

    add_c = faiss_method("add_c")
    add_dataset = faiss_method("add_dataset")
    add_ex = faiss_method("add_ex")
    add_sa_codes_c = faiss_method("add_sa_codes_c")
    add_with_ids_c = faiss_method("add_with_ids_c")
    add_with_ids_ex = faiss_method("add_with_ids_ex")
    assign_c = faiss_method("assign_c")
    get_distance_computer = faiss_method("get_distance_computer")
    range_search_c = faiss_method("range_search_c")
    reconstruct_batch_c = faiss_method("reconstruct_batch_c")
    reconstruct_c = faiss_method("reconstruct_c")
    reconstruct_n_c = faiss_method("reconstruct_n_c")
    remove_ids_c = faiss_method("remove_ids_c")
    sa_decode_c = faiss_method("sa_decode_c")
    sa_encode_c = faiss_method("sa_encode_c")
    search1 = faiss_method("search1")
    search_and_reconstruct_c = faiss_method("search_and_reconstruct_c")
    search_c = faiss_method("search_c")
    search_ex = faiss_method("search_ex")
    search_subset = faiss_method("search_subset")
    train_c = faiss_method("train_c")
    train_dataset = faiss_method("train_dataset")
    train_ex = faiss_method("train_ex")
    train_with_queries = faiss_method("train_with_queries")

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

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Unlike a pickle, a copy keeps the removed rows that the graph passes through, so nothing has to be repaired.
        clone = memo[id(self)] = self._from_contents(copy.deepcopy(self._contents()))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    def __getstate__(self) -> dict[str, Any]:
        rows = self._stored()
        options = rows.options._asdict()
        queries = rows.pending_queries
        if rows.options.recall is not None:  # The bytes then hold the graph's options and calibration queries.
            options = {name: value for name, value in options.items() if name not in GRAPH_OPTIONS}
        elif queries is None:
            queries = sample_queries_of(rows.core)
        # "this" is all that FAISS's pickles hold, so after install() they load as well.
        return {"this": self._contents().to_bytes(), OPTIONS_KEY: options, "_waiting_queries": queries, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        data = state.pop("this")
        queries = state.pop("_waiting_queries", None)
        # Older pickles hold these three options as entries of their own.
        options: dict[str, Any] = {key: state.pop(key) for key in ("recall", "certify", "background") if key in state}
        options |= state.pop(OPTIONS_KEY, {})
        Index.__init__(self)
        try:
            self._set_contents(read_contents(PyCallbackIOReader(io.BytesIO(data).read), options))
            self._stored().pending_queries = queries
        except ForeignIndex as foreign:
            turn_into(self, real_faiss(foreign.kind).deserialize_index(np.frombuffer(data, np.uint8)))
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"<navindex {type(self).__name__}: d={self.d}, ntotal={self.ntotal}, recall={self.recall}>"

    def _hand_over(self, needed_for: str) -> Any:
        """This object, as an index of the real FAISS from now on."""
        faiss = real_faiss(needed_for)
        with _hand_over_lock:
            if not is_real(self):
                # An empty index with the default recall is most likely a quantiser, which loses nothing.
                if self.recall is not None and (self.ntotal or self.recall != settings.default_options.recall):
                    message = f"{self!r} is handed over to the real FAISS, which searches it exactly, with no graph"
                    warnings.warn(message, stacklevel=3)
                self._move_to(faiss)
        return self

    @abstractmethod
    def _move_to(self, faiss: Any) -> None:
        """Move the rows to the real FAISS, and turn this object into its index."""

    def _allowed_rows(self, params: Any) -> np.ndarray | None:
        """The mask of the rows that the search parameters select, or None for all."""
        selector = selector_of(params)
        return None if selector is None else self._selected_rows(selector)

    def _selected_rows(self, selector: Any) -> np.ndarray:
        return members(selector, self._row_ids())

    def _stored(self) -> Rows:
        """The stored rows. An id map first checks that it has an id for each."""
        return self._stored_unchecked()

    @abstractmethod
    def _stored_unchecked(self) -> Rows: ...

    @abstractmethod
    def _row_ids(self) -> np.ndarray:
        """The id of every row."""

    @abstractmethod
    def _ids_at(self, positions: np.ndarray) -> np.ndarray:
        """The ids of the rows at `positions`; -1 stays."""

    @abstractmethod
    def _positions_of(self, ids: np.ndarray) -> np.ndarray:
        """Where the rows with these ids are, or RuntimeError."""

    @abstractmethod
    def _remove_rows(self, mask: np.ndarray) -> int:
        """Remove the rows of a mask, and return their number."""

    @abstractmethod
    def _contents(self) -> Contents:
        """What a file of this index holds. Nothing is copied."""

    @abstractmethod
    def _set_contents(self, contents: Contents) -> None:
        """Take over `contents`, in place of a call of the constructor."""

    @classmethod
    def _from_contents(cls, contents: Contents) -> Self:
        index = cls.__new__(cls)
        Index.__init__(index)
        index._set_contents(contents)
        return index
