"""Naive float64 answers that share no code with the library."""

import numpy as np
from scipy.spatial.distance import cdist


def gaussian(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d)).astype(np.float32)


def low_rank(count, rank, seed, d=64):
    """Rows of one rank and dimension come from one subspace, whatever the seed."""
    return gaussian(count, rank, seed) @ gaussian(rank, d, 100 + rank)


def clusters(n, count, d, seed=0, spread=0.3, centres_seed=1000):
    """Rows around `count` centres, whose lengths differ by about the share `spread`."""
    random = np.random.default_rng(seed)
    rows = gaussian(count, d, centres_seed)[random.integers(0, count, n)] + 0.3 * random.standard_normal((n, d))
    return (rows * random.lognormal(0, spread, (n, 1))).astype(np.float32)


def means(rows, size, count, seed=0):
    return rows[np.random.default_rng(seed).integers(0, len(rows), (count, size))].mean(axis=1)


def scores(rows, queries, metric="l2"):
    """Smaller is better: squared distances, or negated similarities."""
    rows, queries = np.asarray(rows, np.float64), np.atleast_2d(np.asarray(queries, np.float64))
    if metric == "l2":
        return cdist(queries, rows, "sqeuclidean")
    if metric == "cosine":
        rows, queries = (v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-300) for v in (rows, queries))
    return -np.einsum("qd,nd->qn", queries, rows)


def top_k(rows, queries, k, metric="l2"):
    """FAISS-style (D, I), ties going to the earlier row."""
    table = scores(rows, queries, metric)
    order = np.argsort(table, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(table, order, 1) * (1 if metric == "l2" else -1), order


def recall(rows, queries, found, metric="l2"):
    """The share of `found` (positions in `rows`) that is as good as the true k-th neighbour."""
    table = scores(rows, queries, metric)
    kth = np.sort(table, axis=1)[:, found.shape[1] - 1, None]
    return np.mean((np.take_along_axis(table, found, 1) <= kth + 1e-9 * np.abs(kth)) & (found >= 0))


def violations(distances, graph, alpha=1.0):
    """The number of pairs (s, t) at a distance above 0 for which no edge of s covers t."""
    count = 0
    for source, to_targets in enumerate(distances):
        edges = graph.indices[graph.indptr[source] : graph.indptr[source + 1]]
        nearest = distances[edges].min(axis=0, initial=np.inf)
        count += np.count_nonzero((to_targets > 0) & ~(alpha * nearest < to_targets))
    return count


def vector_violations(rows, graph, alpha=1.0):
    rows = np.asarray(rows, np.float64)
    return violations(cdist(rows, rows), graph, alpha)
