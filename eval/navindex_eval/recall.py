"""True neighbours, and recall that counts a row as a hit if it ties with the k-th."""

import numpy as np

from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans

_EPSILON = float(np.finfo(np.float32).eps)
_BLOCK_VALUES = 1 << 22  # Scores held at once: 32 MB.
_BLOCK_ROWS = 8192  # Enough for the matrix product to run at full speed.
_PAIR_VALUES = 1 << 17  # Values gathered at once: 1 MB, which stays in cache.
_CENTRE_ROWS = 1000  # Any point within the data will do as a centre.
_EXTRA_CANDIDATES = 16  # The matrix product that ranks candidates rounds, so keep more than k.


def pair_distances(
    rows: np.ndarray, queries: np.ndarray, asked: np.ndarray, ids: np.ndarray, metric: str
) -> np.ndarray:
    """From `queries[asked[i]]` to `rows[ids[i]]`, in float64: Euclidean, 1 - cosine, or minus the inner product."""
    distances = np.empty(len(ids))
    for start, stop in spans(len(ids), max(1, _PAIR_VALUES // rows.shape[1])):
        found = rows[ids[start:stop]].astype(np.float64)
        query = queries[asked[start:stop]]
        if metric == "l2":
            distances[start:stop] = np.linalg.norm(found - query, axis=1)
        elif metric == "cosine":
            distances[start:stop] = 1 - (_normalise(found) * _normalise(query)).sum(axis=1)
        else:
            distances[start:stop] = -(found * query).sum(axis=1)
    return distances


def _normalise(vectors: np.ndarray) -> np.ndarray:
    """Scale to unit length in float64. Float32 unit rows are too far off it to rank rows that point nearly alike."""
    vectors = vectors.astype(np.float64, copy=False)
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(norms > 0, norms, 1)


class Truth:
    """Each query's true neighbours, nearest first. Their distances are recomputed: files differ in what they store."""

    def __init__(self, rows: np.ndarray, queries: np.ndarray, metric: str, neighbors: np.ndarray) -> None:
        self._rows = rows
        self._queries = queries
        self._metric = metric
        asked = np.repeat(np.arange(len(queries)), neighbors.shape[1])
        distances = pair_distances(rows, queries, asked, neighbors.ravel(), metric).reshape(neighbors.shape)
        order = np.argsort(distances, axis=1, kind="stable")
        self.neighbors, self.distances = (np.take_along_axis(a, order, 1) for a in (neighbors, distances))

    def recall(self, found: np.ndarray, tolerance: float | np.ndarray | None = None) -> float:
        """Return the share of `found` that is no farther than the true k-th neighbour plus `tolerance`.

        The default is `tie_tolerance`. A repeated id counts once.
        """
        k = found.shape[1]
        tolerance = self.tie_tolerance(k) if tolerance is None else tolerance
        n = len(self._rows)
        offsets = np.arange(len(found))[:, None] * n
        pairs = np.unique((offsets + found)[(found >= 0) & (found < n)])
        sure = np.isin(pairs, offsets + self.neighbors[:, :k])
        asked, ids = np.divmod(pairs[~sure], n)
        distances = pair_distances(self._rows, self._queries, asked, ids, self._metric)
        limits = self.distances[:, k - 1] + tolerance
        return float((sure.sum() + (distances <= limits[asked]).sum()) / found.size)

    def tie_tolerance(self, k: int) -> np.ndarray:
        """For each query, about one float32 rounding of its k-th distance. It scales with the data."""
        kth = np.abs(self.distances[:, k - 1])
        if self._metric == "cosine":
            # Rounding moves a unit vector by up to ε, and so moves 1 - cosine by ε times the distance between the two.
            return 2 * _EPSILON * (np.sqrt(2 * kth) + _EPSILON)
        return _EPSILON * kth

    def exact_ties(self, k: int) -> np.ndarray:
        """For each query, a tolerance that admits only ties: float64 can round one sum differently in another order."""
        scale = np.ones(len(self.distances)) if self._metric == "cosine" else np.abs(self.distances[:, k - 1])
        return self._rows.shape[1] * np.finfo(np.float64).eps * scale

    def score_rounding(self, k: int) -> np.ndarray:
        """For each query, a tolerance that admits every row whose float32 score cannot be told from the k-th's."""
        # Under cosine the row and the query each have length 1 only to within a rounding.
        scale = np.full(len(self.distances), 2.0) if self._metric == "cosine" else np.abs(self.distances[:, k - 1])
        return _EPSILON * scale


def exact_neighbors(rows: np.ndarray, queries: np.ndarray, metric: str, k: int) -> np.ndarray:
    """The positions of each query's `k` nearest rows, by a float64 scan."""
    keep = min(k + _EXTRA_CANDIDATES, len(rows))
    # Far from the origin, the product would lose the differences between rows.
    centre = np.median(rows[:: max(1, len(rows) // _CENTRE_ROWS)], axis=0).astype(np.float64) * (metric == "l2")
    best_ids = np.zeros((len(queries), keep), np.int64)
    best = np.full((len(queries), keep), np.inf)
    with progress_bar("true neighbours", len(rows)) as advance:
        for start, stop in spans(len(rows), _BLOCK_ROWS):
            block = _normalise(rows[start:stop]) if metric == "cosine" else rows[start:stop] - centre
            half_squares = 0.5 * np.einsum("ij,ij->i", block, block) * (metric == "l2")
            for first, last in spans(len(queries), _BLOCK_VALUES // _BLOCK_ROWS):
                scores = np.hstack([best[first:last], half_squares - (queries[first:last] - centre) @ block.T])
                chosen = np.argpartition(scores, keep - 1, axis=1)[:, :keep]
                earlier = np.take_along_axis(best_ids[first:last], np.minimum(chosen, keep - 1), 1)
                best_ids[first:last] = np.where(chosen < keep, earlier, start + chosen - keep)
                best[first:last] = np.take_along_axis(scores, chosen, 1)
            advance(stop - start)
    return Truth(rows, queries, metric, best_ids).neighbors[:, :k]
