"""Estimates the recall that rounding has cost, without the rows that were given.

Each sample query's neighbours are moved at random, as far as rounding moved them, and ranked again.
"""

import inspect
import warnings

import numpy as np

from navindex.search.sample import Sample
from navindex.spaces.embedding import COSINE, IP, row_norms
from navindex.storage.planes import MOVED, decoded
from navindex.storage.table import Columns

_WORST_SILENT_LOSS = 0.05
_K = 10
_NEIGHBOURS = 40
_QUERIES = 256  # The estimate's standard error is then about 0.005.
_MOST_VALUES = 1 << 23


def rounding_loss(columns: Columns, first_row: np.ndarray, sample: Sample) -> float:
    """The share of the 10 best rows, as they were given, that are not among the 10 best stored ones."""
    planes = columns.planes
    d = columns.rows.shape[1]
    neighbours = first_row[sample.nodes[: min(_QUERIES, max(_MOST_VALUES // (_NEIGHBOURS * d), 16)), :_NEIGHBOURS]]
    if planes.precision == 32 or neighbours.shape[1] <= _K or not planes.factors[neighbours, MOVED].any():
        return 0.0
    random = np.random.default_rng(0)
    lost = 0
    for query, rows in zip(sample.queries.astype(np.float64), neighbours, strict=False):
        stored = decoded(planes, rows).astype(np.float64)
        # A value that lies on its centre, such as a zero of a sparse row, was most likely there before.
        is_moved = planes.high[rows, :d] != 128
        if planes.low.shape[1]:
            is_moved |= planes.low[rows] != 0
        moves = (random.random(stored.shape) - 0.5) * is_moved
        moves *= (planes.factors[rows, MOVED] / np.maximum(row_norms(moves), 1e-30))[:, None]
        before = _scores(stored, query, columns.metric)
        best = np.argsort(_scores(stored + moves, query, columns.metric), kind="stable")[:_K]
        lost += int(np.count_nonzero(before[best] > np.sort(before)[_K - 1]))
    return lost / (_K * len(neighbours))


def warn_of_rounding(loss: float, precision: int) -> None:
    if loss <= _WORST_SILENT_LOSS:
        return
    frame = inspect.currentframe()
    level = 1
    while (
        frame is not None and frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("navindex.")
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(
        f"rounding to precision={precision} costs about {loss:.2f} of recall@{_K} against the rows as they were given: "
        f"neighbours lie too close together for it. Add the rows to a new index with precision={2 * precision}.",
        stacklevel=level,
    )


def _scores(vectors: np.ndarray, query: np.ndarray, metric: int) -> np.ndarray:
    if metric not in (IP, COSINE):
        return row_norms(vectors - query)
    products = np.einsum("ij,j->i", vectors, query)
    return -products if metric == IP else -products / np.maximum(row_norms(vectors), 1e-30)
