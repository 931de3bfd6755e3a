"""The k best rows of one query so far, and their conversion to FAISS's (D, I). Ties go to the earlier row."""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Float64Array, Int64Array
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.search.config import MAX_SORTED_HITS
from navindex.spaces.embedding import IP, L2
from navindex.storage.table import Columns

FLOAT32_MAX = float(np.finfo(np.float32).max)
NO_ROW = np.iinfo(np.int32).max
_TIE_SHARE = 1e-5  # Not even float32 bounds tell scores apart that differ by less than this share.

Results = tuple[np.ndarray, np.ndarray]  # FAISS's (D, I): float32 values and int64 ids, each of shape (queries, k).


class Hits(NamedTuple):
    """k pairs of a score and a row, with the worst first: `scores[0]` is the k-th best score so far.

    Up to MAX_SORTED_HITS they are sorted, and beyond that they form a max-heap. An empty place is (inf, NO_ROW).
    """

    scores: Float64Array
    rows: Int64Array

    @classmethod
    def empty(cls, k: int) -> "Hits":
        return cls(np.empty(k), np.empty(k, np.int64))


@inline
def clear_hits(hits: Hits) -> None:
    for place in range(len(hits.scores)):
        hits.scores[place] = np.inf
        hits.rows[place] = NO_ROW


@inline
def _is_worse(score: float, row: int, other_score: float, other_row: int) -> bool:
    return (score > other_score) | ((score == other_score) & (row > other_row))


@subroutine
def _replace_worst(hits: Hits, size: int, score: float, row: int) -> None:
    """Put a row in place of the worst of the first `size` hits, and restore their order."""
    scores = hits.scores
    rows = hits.rows
    place = 0
    if len(scores) <= MAX_SORTED_HITS:
        while place + 1 < size and _is_worse(scores[place + 1], rows[place + 1], score, row):
            scores[place] = scores[place + 1]
            rows[place] = rows[place + 1]
            place = place + 1
    while len(scores) > MAX_SORTED_HITS and 2 * place + 1 < size:
        child = 2 * place + 1
        other = min(child + 1, size - 1)
        child += _is_worse(scores[other], rows[other], scores[child], rows[child])
        if not _is_worse(scores[child], rows[child], score, row):
            break
        scores[place] = scores[child]
        rows[place] = rows[child]
        place = child
    scores[place] = score
    rows[place] = row


@inline
def offer(hits: Hits, score: float, row: int) -> bool:
    """Keep the row if it is among the k best so far. Returns whether it was."""
    if not _is_worse(hits.scores[0], hits.rows[0], score, row):
        return False
    _replace_worst(hits, len(hits.scores), score, row)
    return True


@inline
def is_clear_miss(hits: Hits, score: float) -> bool:
    """Whether a tighter bound could have ruled this score out. No bound helps where rows tie, as sparse ones do."""
    return score - hits.scores[0] > _TIE_SHARE * abs(score)


@inline
def reported_value(metric: int, score: float, query_norm: float) -> float:
    """A score as FAISS gives it: a squared distance or a similarity."""
    if metric == L2:
        return score
    if metric == IP:
        return 0.0 - score / 2
    return 1 - score / 2 if query_norm > 0 else 0.0


@subroutine
def report(columns: Columns, hits: Hits, query_norm: float, values: np.ndarray, ids: np.ndarray) -> None:
    """Write one query's results, best first, with FAISS's padding after them. This uses the hits up."""
    size = len(hits.scores)
    pad_results(columns.metric, values, ids, 0)
    for place in range(size - 1, -1, -1):
        worst = size - 1 - place if size <= MAX_SORTED_HITS else 0
        if hits.rows[worst] != NO_ROW and place < len(ids):
            values[place] = reported_value(columns.metric, hits.scores[worst], query_norm)
            ids[place] = columns.ids[hits.rows[worst]]
        if size > MAX_SORTED_HITS:
            _replace_worst(hits, place, hits.scores[place], hits.rows[place])


@inline
def pad_results(metric: int, values: np.ndarray, ids: np.ndarray, start: int) -> None:
    for place in range(start, len(ids)):
        values[place] = FLOAT32_MAX if metric == L2 else -FLOAT32_MAX
        ids[place] = -1
