"""A benchmark set, made complete: rows, queries and true neighbours."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xxhash

from navindex.checks import as_rows
from navindex.spaces.embedding import row_norms, unit_rows
from navindex_eval.recall import Truth, exact_neighbors

_QUERIES_CHECKED = 16  # A wrong metric or numbering shows in nearly every query.
_ROWS_PER_HELD_QUERY = 10  # Leaves nine tenths to index.
# A file's neighbours were often ranked in float32, which swaps near ties.
_RELATIVE_TOLERANCE = 1e-4
_TIE_TOLERANCE_FACTOR = 8


class Source(NamedTuple):
    """What a file or a folder holds."""

    name: str
    rows: np.ndarray
    queries: np.ndarray | None = None
    neighbors: np.ndarray | None = None
    metric: str | None = None
    learn: np.ndarray | None = None  # More queries, for an index to train on. None of them is measured.


@dataclass
class Dataset:
    """Under cosine the rows and queries have unit length, so that no contestant is timed on scaling them."""

    name: str
    metric: str
    rows: np.ndarray
    queries: np.ndarray
    truth: Truth
    notes: list[str] = field(default_factory=list)
    learn: np.ndarray | None = None

    def digest(self) -> str:
        parts = [part for part in (self.rows, self.queries, self.learn) if part is not None]
        return "".join(xxhash.xxh3_64_hexdigest(part.data) for part in parts) + self.metric


def prepare(source: Source, k: int, query_count: int, limit: int | None = None, seed: int = 0) -> Dataset:
    """Hold out queries, take a subset and compute the true neighbours, each where it is needed."""
    name, rows, queries, neighbors, metric, learn = source
    random = np.random.default_rng(seed)
    notes = []
    if metric is None:
        metric = "l2"
        notes.append("No metric was named, so it is l2.")
    kept = np.arange(len(rows))
    if queries is None:
        held = np.sort(random.choice(len(rows), min(query_count, -(-len(rows) // _ROWS_PER_HELD_QUERY)), replace=False))
        as_rows(rows, "the vectors")  # Before rows are renumbered, so that an error names the right one.
        queries = rows[held]
        kept = np.delete(kept, held)
        notes.append(f"{len(held):,} rows were held out as queries.")
    if limit is not None and limit < len(kept):
        notes.append(f"A random {limit:,} of {len(kept):,} rows are indexed.")
        kept = np.sort(random.choice(kept, limit, replace=False))
    if len(kept) < len(rows):
        rows = rows[kept]
        neighbors = None
    if len(rows) < k or not len(queries):
        raise ValueError(f"there are {len(rows):,} rows to index and {len(queries):,} queries, too few for k = {k}")

    rows = _prepare_vectors(rows, "the vectors", metric, None)
    queries = _prepare_vectors(queries[:query_count], "the queries", metric, rows.shape[1])
    if learn is not None:
        learn = _prepare_vectors(learn, "the learn queries", metric, rows.shape[1])
        notes.append(f"Its {len(learn):,} learn queries go to each index that can train on queries.")
        learnt = {query.tobytes() for query in learn}
        if shared := sum(query.tobytes() in learnt for query in queries):
            notes.append(f"{shared:,} of the measured queries are among them, which flatters those indexes.")
    if neighbors is not None and (fault := _check_neighbors(neighbors, rows, queries, metric, k)):
        notes.append(f"The true neighbours that came with it {fault}.")
        neighbors = None
    if neighbors is None:
        notes.append("The true neighbours were computed by a float64 scan.")
        neighbors = exact_neighbors(rows, queries, metric, k)
    truth = Truth(rows, queries, metric, np.array(neighbors[: len(queries), :k], np.int64))
    return Dataset(name, metric, rows, queries, truth, notes, learn)


def _prepare_vectors(vectors: np.ndarray, name: str, metric: str, d: int | None) -> np.ndarray:
    rows = as_rows(vectors, name, d)
    return unit_rows(rows, row_norms(rows), np.empty_like(rows)) if metric == "cosine" else rows


def _check_neighbors(neighbors: np.ndarray, rows: np.ndarray, queries: np.ndarray, metric: str, k: int) -> str | None:
    if len(neighbors) < len(queries) or neighbors.shape[1] < k:
        return "are too few"
    given = neighbors[: len(queries), :k]
    if not ((given >= 0) & (given < len(rows))).all():
        return "name rows that it does not have"
    sample = np.unique(np.linspace(0, len(queries) - 1, _QUERIES_CHECKED).astype(int))
    claimed, exact = (
        Truth(rows, queries[sample], metric, ids.astype(np.int64))
        for ids in (given[sample], exact_neighbors(rows, queries[sample], metric, k))
    )
    tolerance = _TIE_TOLERANCE_FACTOR * exact.tie_tolerance(k)[:, None]
    agree = np.allclose(claimed.distances, exact.distances, _RELATIVE_TOLERANCE, tolerance)
    return None if agree else f"are wrong under {metric}"
