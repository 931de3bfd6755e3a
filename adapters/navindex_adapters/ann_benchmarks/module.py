"""The classes that the runners load. Both add `.module` to the package that a configuration names."""

import ctypes
import gc
import sys

import numpy as np

import navindex
from navindex.checks import check_choice, check_integer
from navindex.errors import import_extra
from navindex.kernels.compiler.supply import seconds_compiling
from navindex.runtime.threads import default_threads

_METRICS = {"euclidean": "l2", "angular": "cosine", "cosine": "cosine", "normalized": "cosine", "ip": "ip"}
# Enough rows to get a calibrated graph, in few enough dimensions to be built in a fraction of a second.
_WARM_UP_SHAPE = (3000, 16)
_WARM_UP_QUERIES = 64  # A batch takes another path than one query does.
_WARM_UP_K = 10
_WARM_UP_BEAM = 16


class Navindex:
    """The interface of ann-benchmarks' `BaseANN`. Builds and single queries use one thread, as its rules ask.

    Parameters
    ----------
    metric : {"euclidean", "angular", "cosine", "normalized", "ip"}
        The data set's distance, as either runner names it.
    alpha, certify
        As for `NavigableIndex`.

    Examples
    --------
    >>> from navindex_adapters.ann_benchmarks import Navindex
    >>> algorithm = Navindex("euclidean")
    >>> algorithm.fit(np.eye(4, dtype=np.float32))
    >>> algorithm.query(np.float32([0, 0, 1, 0]), 1).tolist()
    [2]
    """

    def __init__(self, metric: str, alpha: float = 1.0, certify: bool = True) -> None:
        self._metric = _METRICS[check_choice(metric, "metric", _METRICS)]
        self._alpha = alpha
        self._certify = certify
        self._beam: int | None = None
        self._compile_seconds = 0.0
        self._warm_up()

    def _warm_up(self) -> None:
        """Compile and load the kernels, since the runners charge the time and memory of `fit` to the index."""
        self._build(np.random.default_rng(0).standard_normal(_WARM_UP_SHAPE, np.float32), None)
        _release_freed_memory()

    def _build(self, rows: np.ndarray, learn: np.ndarray | None) -> navindex.NavigableIndex:
        index = navindex.NavigableIndex(
            rows.shape[1], self._metric, alpha=self._alpha, certify=self._certify, threads=1
        )
        index.add(rows)
        if learn is not None:
            index.calibrate(learn)
        index.build()
        # What a first search sets up belongs to the build's time and not to a query's.
        for beam in (None, _WARM_UP_BEAM):
            index.search(rows[0], _WARM_UP_K, beam=beam)
            index.search(rows[:_WARM_UP_QUERIES], _WARM_UP_K, beam=beam)
        return index

    def _fit(self, rows: np.ndarray, learn: np.ndarray | None) -> None:
        before = seconds_compiling()
        self._index = self._build(rows, learn)
        self._compile_seconds = seconds_compiling() - before
        _release_freed_memory()

    def fit(self, X: np.ndarray) -> None:
        """Build the index on the rows of `X`."""
        self._fit(X, None)

    def set_query_arguments(self, beam: int) -> None:
        """Set the beam width of later queries."""
        self._beam = check_integer(beam, "beam", 1, 2**24)

    def query(self, v: np.ndarray, n: int) -> np.ndarray:
        """The ids of at most `n` rows nearest to `v`, best first."""
        return _without_padding(self._index.search(v, n, beam=self._beam)[1][0])

    def batch_query(self, X: np.ndarray, n: int) -> None:
        """Search for every row of `X` on all cores, and keep the results for `get_batch_results`."""
        self._batch = self._index.search(X, n, beam=self._beam, threads=default_threads())[1]

    def get_batch_results(self) -> list[np.ndarray]:
        """The ids that the last `batch_query` found for each query."""
        return [_without_padding(ids) for ids in self._batch]

    def get_memory_usage(self) -> float:
        """The process's resident memory in kilobytes."""
        return import_extra("psutil", "eval").Process().memory_info().rss / 1024

    def get_additional(self) -> dict[str, float]:
        """The seconds of the build that went on compiling kernels which the warm-up did not use."""
        return {"compile_seconds": self._compile_seconds}

    def done(self) -> None:
        """There is nothing to release."""

    @property
    def name(self) -> str:
        """The label of this run in the results."""
        return f"navindex(alpha={self._alpha}, certify={self._certify}, beam={self._beam})"

    def __str__(self) -> str:
        return self.name


class VibeNavindex(Navindex):
    """VIBE's `BaseANN` differs in offering sample queries, and in the memory that it counts."""

    def fit_ood(self, X_train: np.ndarray, X_learn: np.ndarray, X_learn_neighbors: np.ndarray) -> None:
        """Build the index on `X_train`, calibrated on the sample queries `X_learn`."""
        self._fit(X_train, X_learn)

    def get_memory_usage(self) -> float:
        """The memory that the process shares with no other, in kilobytes."""
        return import_extra("psutil", "eval").Process().memory_full_info().uss / 1024


def _release_freed_memory() -> None:
    """glibc keeps freed memory. A build's would count as part of the index, and the warm-up's would hide a part."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _without_padding(ids: np.ndarray) -> np.ndarray:
    """Both runners would score the padding, -1, as the last row."""
    return ids if ids[-1] >= 0 else ids[ids >= 0]
