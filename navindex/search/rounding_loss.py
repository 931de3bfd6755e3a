"""Estimates the recall that rounding has cost, without the rows that were given.

Each sample query's neighbours are moved at random, as far as rounding moved them, and ranked again.
"""

import inspect
import warnings

import numpy as np

from navindex.runtime.threads import NO_FORK
from navindex.search.sample import Sample, length_counts, sample_of_queries
from navindex.search.scan import Scan
from navindex.spaces.embedding import COSINE, IP, row_norms
from navindex.storage.planes import MOVED, decoded
from navindex.storage.table import Columns

_WORST_SILENT_LOSS = 0.05
_K = 10
_NEIGHBOURS = 40
_QUERIES = 256  # The estimate's standard error is then about 0.005.
_MOST_VALUES = 1 << 23
_WIDEST_GUESSED = 2048  # The guess at other queries costs d³.
_ROWS_AN_AXIS = 5  # With fewer, a sample has narrow directions by chance.
_FLAT = 3  # A direction is flat if its variance is under so many times that of the rounding.
_FEW_FLAT = 1 / 16  # With a larger share of flat directions the rows lie in a subspace, and so most likely do queries.


def rounding_loss(nodes: Scan, first_row: np.ndarray, sample: Sample, threads: int) -> float:
    """The share of the 10 best rows, as they were given, that are not among the 10 best stored ones."""
    planes = nodes.columns.planes
    if planes.precision == 32 or not planes.factors[nodes.rows, MOVED].any():
        return 0.0
    samples = [sample]
    d = nodes.columns.rows.shape[1]
    if sample.hidden.size and length_counts(nodes) and d <= min(_WIDEST_GUESSED, len(nodes.rows) / _ROWS_AN_AXIS):
        samples.append(sample_of_queries(nodes, _unlike_queries(nodes), threads))
    return max(_loss(nodes.columns, first_row, one) for one in samples)


def _unlike_queries(nodes: Scan) -> np.ndarray:
    """Where length counts, queries come from another model, which learns to be wide where the rows are narrow.

    So these draw equally on every direction of the rows. Stored rows alone miss most of the loss on GPT-2's next token.
    """
    planes = nodes.columns.planes
    d = nodes.columns.rows.shape[1]
    rows = nodes.rows[
        np.linspace(0, len(nodes.rows) - 1, min(len(nodes.rows), max(_ROWS_AN_AXIS * d, 1024)), dtype=int)
    ]
    centred = decoded(planes, rows).astype(np.float64)
    centred -= centred.mean(axis=0)
    noise = np.square(planes.factors[rows, MOVED], dtype=np.float64).mean() / d
    with NO_FORK:
        variances, axes = np.linalg.eigh(centred.T @ centred / len(rows))
        weights = np.maximum(variances, noise + 1e-100) ** -0.5
        is_flat = variances < _FLAT * noise
        if _FEW_FLAT < is_flat.mean() < 1:
            weights[is_flat] = 0
        queries = (np.random.default_rng(0).standard_normal((_QUERIES, d)) * (weights / weights.max())) @ axes.T
    queries[:, np.ptp(centred, axis=0) == 0] = 0  # A constant axis ranks nothing.
    return queries.astype(np.float32)


def _loss(columns: Columns, first_row: np.ndarray, sample: Sample) -> float:
    planes = columns.planes
    d = columns.rows.shape[1]
    neighbours = first_row[sample.nodes[: min(_QUERIES, max(_MOST_VALUES // (_NEIGHBOURS * d), 16)), :_NEIGHBOURS]]
    if neighbours.shape[1] <= _K:
        return 0.0
    random = np.random.default_rng(0)
    lost = 0
    for query, rows in zip(sample.queries.astype(np.float64), neighbours, strict=False):
        stored = decoded(planes, rows).astype(np.float64)
        moves = (random.random(stored.shape) - 0.5) * (stored != 0)  # A zero, as of a sparse row, was most likely one.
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
        f"rounding to precision={precision} seems to cost {loss:.2f} of recall@{_K} against the rows as they were "
        f"given. Add the rows to a new index with precision={2 * precision}. If queries are unlike the rows, "
        "calibrate(queries) estimates the cost for them.",
        stacklevel=level,
    )


def _scores(vectors: np.ndarray, query: np.ndarray, metric: int) -> np.ndarray:
    if metric not in (IP, COSINE):
        return row_norms(vectors - query)
    products = np.einsum("ij,j->i", vectors, query)
    return -products if metric == IP else -products / np.maximum(row_norms(vectors), 1e-30)
