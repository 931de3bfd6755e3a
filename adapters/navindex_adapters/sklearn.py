"""A scikit-learn transformer that turns rows into their graph of nearest neighbours."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, csr_matrix

from navindex import NavigableIndex, knn_graph
from navindex.checks import MAX_K, as_matrix, check_choice, check_integer, check_recall
from navindex.errors import import_extra
from navindex.runtime.threads import MAX_THREADS, default_threads

import_extra("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["NavigableTransformer"]

_METRICS = {
    "euclidean": "l2",
    "l2": "l2",
    "minkowski": "l2",
    "sqeuclidean": "l2",
    "cosine": "cosine",
    "correlation": "cosine",
}
_MODES = ("distance", "connectivity")
_COSINE_ROUNDING = 2 * np.finfo(np.float32).eps  # The error in a unit row's product with itself.
_ORIGIN_SAMPLE_ROWS = 1000  # Any value in the middle of the data will do as the origin.


class NavigableTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A replacement for `KNeighborsTransformer`. Sparse rows are made dense.

    The examples of the methods go on from the one below.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        What the graph holds. With distances each row has `n_neighbors + 1` entries, as a fitted row finds itself.
    n_neighbors : int, default 5
        The number of neighbours that `transform` gives each row.
    metric : {"euclidean", "sqeuclidean", "cosine", "correlation"}, default "euclidean"
        "l2" and "minkowski" also mean "euclidean". A zero row under "cosine", or a constant one under "correlation",
        is at distance 1 from every other row.
    recall : float or None
        None searches exactly. With a share such as 0.99, `fit` builds the certified graph and searches use that, while
        `fit_transform` passes it to `navindex.knn_graph`.
    n_jobs : int or None
        The number of threads. None and -1 use all cores, -2 all but one, and so on.

    Attributes
    ----------
    index_ : NavigableIndex
    n_samples_fit_ : int
        The number of fitted rows. `n_features_in_` and `feature_names_in_` are set too, as in scikit-learn.

    Examples
    --------
    >>> from navindex_adapters.sklearn import NavigableTransformer
    >>> transformer = NavigableTransformer(n_neighbors=1, mode="connectivity").fit([[0], [1], [5]])
    >>> transformer.transform([[4]]).toarray().tolist()
    [[0.0, 0.0, 1.0]]
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = "euclidean",
        recall: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.recall = recall
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows, and build the graph if there is a `recall`.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_features)
            The rows among which neighbours are found.
        y : None
            Ignored.

        Returns
        -------
        self

        Examples
        --------
        >>> transformer.fit([[0], [2]]).n_samples_fit_
        2
        """
        self._index_rows(X)
        if self.recall is not None:
            self.index_.build()
        return self

    def fit_transform(self, X: Any, y: Any = None) -> csr_matrix | csr_array:
        """Index the rows and give their graph of neighbours, by `navindex.knn_graph`.

        Each row is its own first neighbour, at distance 0. `index_` builds its graph only if a later search needs one.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_features)
            The rows.
        y : None
            Ignored.

        Returns
        -------
        CSR matrix of shape (n_samples, n_samples)
            As from `transform`.

        Examples
        --------
        >>> NavigableTransformer(n_neighbors=1).fit_transform([[0], [1], [5]]).toarray().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
        """
        rows = self._index_rows(X)
        k = self._check_count(self.n_neighbors + (self.mode == "distance"), self.n_samples_fit_)
        scores, neighbors = knn_graph(rows, k, self.index_.metric, self.recall, self._threads())
        distances = self._distances(scores)
        distances[:, 0] = 0.0  # Also for a zero row, as on the diagonal of scikit-learn's `cosine_distances`.
        return self._sparse_graph(distances, neighbors, self.mode)

    def transform(self, X: Any) -> csr_matrix | csr_array:
        """Give the graph of neighbours that `mode` and `n_neighbors` describe.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_queries, n_features)
            The queries.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
            Each row's entries are stored nearest first.

        Examples
        --------
        >>> transformer.transform([[4], [0]]).indices.tolist()
        [2, 0]
        """
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """Find the nearest fitted rows.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_queries, n_features), optional
            By default the fitted rows are the queries, and none is its own neighbour.
        n_neighbors : int, optional
            In place of the constructor's.
        return_distance : bool, default True
            Whether to return the distances too.

        Returns
        -------
        distances : float64 array of shape (n_queries, n_neighbors)
            Only with `return_distance`.
        neighbors : int64 array of shape (n_queries, n_neighbors)
            Positions among the fitted rows, nearest first.

        Examples
        --------
        >>> distances, neighbors = transformer.kneighbors()
        >>> distances.tolist(), neighbors.tolist()
        ([[1.0], [1.0], [4.0]], [[1], [0], [1]])
        """
        check_is_fitted(self)
        k = self._check_count(
            self.n_neighbors if n_neighbors is None else n_neighbors, self.n_samples_fit_ - (X is None)
        )
        if X is None:
            own = np.arange(self.n_samples_fit_)
            scores, neighbors = self._search(self.index_.reconstruct(own), k + 1)
            others = neighbors != own[:, None]
            others[others.all(axis=1), -1] = False  # A row with many copies need not be among its own neighbours.
            scores = scores[others].reshape(-1, k)
            neighbors = neighbors[others].reshape(-1, k)
        else:
            scores, neighbors = self._search(_shifted(self._rows(X, reset=False), self._origin), k)
        return (self._distances(scores), neighbors) if return_distance else neighbors

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> csr_matrix | csr_array:
        """Give the result of `kneighbors` as a sparse matrix.

        Parameters
        ----------
        X, n_neighbors
            As for `kneighbors`.
        mode : {"connectivity", "distance"}, default "connectivity"
            Whether the entries are ones or distances. A distance of 0 is a stored entry.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)

        Examples
        --------
        >>> transformer.kneighbors_graph([[3.5]], mode="distance").toarray().tolist()
        [[0.0, 0.0, 1.5]]
        """
        check_choice(mode, "mode", _MODES)
        distances, neighbors = self.kneighbors(X, n_neighbors)
        return self._sparse_graph(distances, neighbors, mode)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _index_rows(self, X: Any) -> np.ndarray:
        """Check the parameters and make `index_`, with no graph. Returns the rows as they were added to it."""
        check_choice(self.mode, "mode", _MODES)
        check_integer(self.n_neighbors, "n_neighbors", 1, MAX_K)
        metric = _METRICS[check_choice(self.metric, "metric", _METRICS)]
        if self.recall is not None:
            check_recall(self.recall)
        X = self._rows(X, reset=True)
        # The index holds float32, which would lose small differences between large values, such as timestamps.
        # The origin is made of values from the data, so whole numbers stay whole.
        origin = None if self.metric == "correlation" else np.zeros(X.shape[1], np.float32)
        if X.dtype == np.float64 and metric == "l2":
            origin = np.quantile(X[:: 1 + len(X) // _ORIGIN_SAMPLE_ROWS], 0.5, axis=0, method="lower")
        rows = _shifted(X, origin)
        index = NavigableIndex(X.shape[1], metric, threads=self._threads())
        index.add(rows)
        self.index_ = index
        self._origin = origin
        self._squared = self.metric == "sqeuclidean"
        self.n_samples_fit_ = self._n_features_out = len(X)
        return rows

    def _check_count(self, n_neighbors: int, available: int) -> int:
        if (k := check_integer(n_neighbors, "n_neighbors", 1, MAX_K)) > available:
            raise ValueError(f"{k} neighbours are needed but n_samples_fit = {self.n_samples_fit_} gives {available}")
        return k

    def _sparse_graph(self, distances: np.ndarray, neighbors: np.ndarray, mode: str) -> csr_matrix | csr_array:
        values = distances.ravel() if mode == "distance" else np.ones(neighbors.size)
        starts = np.arange(0, neighbors.size + 1, neighbors.shape[1])
        sparse = csr_array if get_config().get("sparse_interface") == "sparray" else csr_matrix
        return sparse((values, neighbors.ravel(), starts), shape=(len(neighbors), self.n_samples_fit_))

    def _rows(self, X: Any, reset: bool) -> np.ndarray:
        return as_matrix(validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], reset=reset), "X")

    def _search(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.index_.search(queries, k, recall=self.recall, exact=self.recall is None, threads=self._threads())

    def _distances(self, scores: np.ndarray) -> np.ndarray:
        scores = scores.astype(np.float64)
        if self.index_.metric == "cosine":
            return np.where(1 - scores <= _COSINE_ROUNDING, 0.0, 1 - scores)
        return scores if self._squared else np.sqrt(scores)

    def _threads(self) -> int:
        jobs = -1 if self.n_jobs is None else check_integer(self.n_jobs, "n_jobs", -MAX_THREADS, MAX_THREADS)
        if jobs == 0:
            raise ValueError("n_jobs must not be 0; None uses all cores")
        return jobs if jobs > 0 else max(1, default_threads() + 1 + jobs)


def _shifted(rows: np.ndarray, origin: np.ndarray | None) -> np.ndarray:
    """The rows less the origin. With None, each row less its own mean, so that its cosines are correlations."""
    if origin is None:
        rows = rows - rows[:, :1].astype(np.float64)  # So that a constant row becomes exactly zero.
        return rows - rows.mean(axis=1, keepdims=True)
    return rows - origin if origin.any() else rows
