"""A plain scan for what NavigableIndex refuses and FAISS takes: vectors with NaN, inf or a huge norm."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from navindex.checks import MAX_NORM
from navindex.runtime.threads import check_now, spans

FLOAT_MAX = float(np.finfo(np.float32).max)
_PAIRS_AT_ONCE = 1 << 22  # Keeps the float64 table to 32 MB.
_NORM_MARGIN = 0.99  # The 1% is far more than the rounding error of a squared norm.


class Hits(NamedTuple):
    """One entry for each pair of a query and a row. A cost is a squared distance or a negated inner product."""

    queries: np.ndarray
    positions: np.ndarray
    costs: np.ndarray

    def take(self, which: np.ndarray) -> "Hits":
        """The entries that a mask or an order picks."""
        return Hits(*(column[which] for column in self))


_NO_HITS = Hits(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))


def join(parts: Iterable[Hits]) -> Hits:
    """All the entries of `parts`."""
    return Hits(*map(np.concatenate, zip(_NO_HITS, *parts, strict=True)))


def is_regular(vectors: np.ndarray) -> np.ndarray:
    """The mask of vectors that NavigableIndex takes, however it rounds their norms."""
    with np.errstate(invalid="ignore"):
        squares = np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64)
    return (squares <= _NORM_MARGIN * MAX_NORM**2) & (vectors.shape[1] > 0)


def can_match(vectors: np.ndarray, metric: str) -> np.ndarray:
    """The mask of vectors that could be part of a hit. An inner product of inf is one; a distance is not."""
    return np.isfinite(vectors).all(axis=1) if metric == "l2" else ~np.isnan(vectors).any(axis=1)


def scan(
    queries: np.ndarray, query_ids: np.ndarray, rows: np.ndarray, positions: np.ndarray, metric: str, limit: float
) -> Iterator[Hits]:
    """The pairs of `queries[query_ids]` and `rows` that cost less than `limit`, a few queries at a time."""
    from scipy.spatial.distance import cdist

    rows64 = rows.astype(np.float64)
    for start, stop in spans(len(query_ids), max(1, _PAIRS_AT_ONCE // len(rows))):
        check_now()
        block = queries[query_ids[start:stop]].astype(np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            table = cdist(block, rows64, "sqeuclidean") if metric == "l2" else -np.einsum("qd,nd->qn", block, rows64)
            costs = table.astype(np.float32)
        query, row = np.nonzero(costs < limit)
        yield Hits(query_ids[start + query], positions[row], costs[query, row])


def best(hits: Hits, k: int) -> tuple[Hits, np.ndarray]:
    """Each query's `k` hits of least cost, ties going to the earlier row, and the rank of each."""
    hits = hits.take(np.lexsort((hits.positions, hits.costs, hits.queries)))
    ranks = np.arange(len(hits.queries)) - np.searchsorted(hits.queries, hits.queries)
    return hits.take(ranks < k), ranks[ranks < k]
