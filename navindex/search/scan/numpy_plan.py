"""Exact search in NumPy, for the time before the scan's kernels are compiled. Its results equal theirs, bit for bit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from navindex.checks import as_rows, bad_rows_error
from navindex.kernels.compiler.jit import run_stand_in, scans_are_compiled
from navindex.runtime.threads import check_now, numpy_threads, spans
from navindex.search.config import NUMPY_QUERIES_PER_STEP
from navindex.search.hits import Results
from navindex.search.scan.plan import ScanPlan, no_hits
from navindex.search.scores import ORTHOGONAL
from navindex.spaces.embedding import COSINE, IP, L2
from navindex.spaces.points import VALUES_PER_BATCH, ordered_sums
from navindex.storage.table import Columns, admit_in_numpy

# A share of the two squared lengths, for each dimension: over twice the rounding of an estimate and of a score.
_ERROR_PER_DIMENSION = 2.0**-50


class NumpyPlan(NamedTuple):
    """The k best of `rows`, of which there is at least one. Once there are kernels, the plan `compiled()` answers."""

    columns: Columns
    rows: np.ndarray
    k: int
    compiled: Callable[[], ScanPlan]

    def search(self, raw_queries: np.ndarray, threads: int) -> Results:
        if scans_are_compiled():
            return self.compiled().search(raw_queries, threads)
        queries = raw_queries.copy()
        if (norms := admit_in_numpy(queries, self.columns.metric)) is None:
            raise bad_rows_error(raw_queries, "q")
        values, ids = no_hits(len(raw_queries), self.k, self.columns.metric)
        for start, stop in spans(len(raw_queries), NUMPY_QUERIES_PER_STEP):
            if start and scans_are_compiled():
                values[start:], ids[start:] = self.search(raw_queries[start:], threads)
                break
            part = slice(start, stop)
            scores, rows = run_stand_in(self._find_best, queries[part].astype(np.float64), norms[part], threads)
            values[part, : rows.shape[1]] = _reported_values(self.columns.metric, scores, norms[part])
            ids[part, : rows.shape[1]] = self.columns.ids[rows]
        return values, ids

    def count_distances(self, raw_queries: np.ndarray, threads: int) -> np.ndarray:
        return np.full(len(as_rows(raw_queries, "q")), len(self.rows))

    def _find_best(self, queries: np.ndarray, norms: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """Scores and rows. A matrix product rules most rows out, and the rest are scored as a kernel scores them."""
        columns = self.columns
        count, d = queries.shape
        k = min(self.k, len(self.rows))
        best_scores = np.empty((count, 0))
        best_rows = np.empty((count, 0), np.int32)
        for start, stop in spans(len(self.rows), max(VALUES_PER_BATCH // max(count, d), k)):
            check_now()
            rows = self.rows[start:stop]
            vectors = columns.vectors(rows).astype(np.float64)
            estimates, errors = _estimate_scores(columns, rows, vectors, queries, threads)
            kth_scores = best_scores[:, -1] if start else np.partition(estimates, k - 1)[:, k - 1] + errors
            is_candidate = estimates <= (kth_scores + errors)[:, None]
            if columns.metric != L2:  # For a zero query all rows tie.
                is_candidate[norms == 0] = np.arange(start, stop) < k
            query, place = np.divmod(np.flatnonzero(is_candidate), len(rows))
            scores = np.empty(len(query))
            for part in (slice(*span) for span in spans(len(query), max(VALUES_PER_BATCH // d, 1))):
                scores[part] = _exact_scores(columns.metric, vectors[place[part]], queries[query[part]])
            if columns.metric == COSINE:
                scores[columns.norms[rows[place]] == 0] = ORTHOGONAL
                scores[norms[query] == 0] = 0.0
            # The sort is stable and rows rise, so ties go to the earlier row.
            query = np.concatenate([np.arange(count).repeat(best_rows.shape[1]), query])
            scores = np.concatenate([best_scores.ravel(), scores])
            order = np.lexsort((scores, query))
            kept = order[np.searchsorted(query[order], np.arange(count))[:, None] + np.arange(k)]
            best_scores = scores[kept]
            best_rows = np.concatenate([best_rows.ravel(), rows[place]])[kept]
        return best_scores, best_rows


def _estimate_scores(
    columns: Columns, rows: np.ndarray, vectors: np.ndarray, queries: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """An estimate for each query and row, and for each query the most by which one can be wrong."""
    row_squares, query_squares = (np.einsum("ij,ij->i", side, side) for side in (vectors, queries))
    with numpy_threads(threads):
        estimates = (-2 * queries) @ vectors.T
    if columns.metric != IP:
        estimates += row_squares
        estimates += query_squares[:, None]
    if columns.metric == COSINE:
        estimates[:, columns.norms[rows] == 0] = ORTHOGONAL
    return estimates, _ERROR_PER_DIMENSION * (queries.shape[1] + 8) * (query_squares + row_squares.max())


def _exact_scores(metric: int, vectors: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return -2 * ordered_sums(vectors * queries) if metric == IP else ordered_sums(np.square(vectors - queries))


def _reported_values(metric: int, scores: np.ndarray, norms: np.ndarray) -> np.ndarray:
    if metric == COSINE:
        return np.where(norms[:, None] > 0, 1 - scores / 2, 0.0)
    return scores if metric == L2 else 0.0 - scores / 2
