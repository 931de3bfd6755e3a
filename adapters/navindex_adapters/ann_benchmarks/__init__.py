"""navindex as an entry in ann-benchmarks and VIBE. The folders beside this file hold each one's configuration."""

import numpy as np

import navindex
from navindex.checks import check_choice, check_integer
from navindex.errors import import_extra
from navindex.runtime.threads import default_threads

__all__ = ["Navindex"]

_METRICS = {"euclidean": "l2", "angular": "cosine", "cosine": "cosine", "normalized": "cosine", "ip": "ip"}


class Navindex:
    """The interface of both projects' `BaseANN`. Builds and single queries use one thread, as their rules ask."""

    def __init__(self, metric: str, alpha: float = 1.0, certify: bool = True) -> None:
        self._metric = _METRICS[check_choice(metric, "metric", _METRICS)]
        self._alpha = alpha
        self._certify = certify
        self._beam: int | None = None

    def fit(self, X: np.ndarray) -> None:
        self._index = navindex.NavigableIndex(
            X.shape[1], self._metric, alpha=self._alpha, certify=self._certify, threads=1
        )
        self._index.add(X)
        self._index.build()
        # The first search loads its code, which belongs to the build's time and not to a query's.
        self._index.search(X[0], 10)
        self._index.search(X[:64], 10, beam=16)

    def set_query_arguments(self, beam: int) -> None:
        self._beam = check_integer(beam, "beam", 1, 2**24)

    def query(self, v: np.ndarray, n: int) -> np.ndarray:
        return _hits(self._index.search(v, n, beam=self._beam)[1][0])

    def batch_query(self, X: np.ndarray, n: int) -> None:
        self._batch = self._index.search(X, n, beam=self._beam, threads=default_threads())[1]

    def get_batch_results(self) -> list[np.ndarray]:
        return [_hits(ids) for ids in self._batch]

    def get_memory_usage(self) -> float:
        """The process's resident memory in kilobytes."""
        return import_extra("psutil", "eval").Process().memory_info().rss / 1024

    def get_additional(self) -> dict[str, float]:
        return {}

    def done(self) -> None:
        """There is nothing to release."""

    @property
    def name(self) -> str:
        return f"navindex(alpha={self._alpha}, certify={self._certify}, beam={self._beam})"

    def __str__(self) -> str:
        return self.name


def _hits(ids: np.ndarray) -> np.ndarray:
    """Both runners would score the padding, -1, as the last row."""
    return ids if ids[-1] >= 0 else ids[ids >= 0]
