"""Estimates the recall that rounding has cost, without the rows that were given.

Each sample query's neighbours are moved at random, as far as rounding moved them, and ranked again.
"""

import inspect
import warnings
from collections.abc import Callable

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.runtime.threads import numpy_threads
from navindex.search.numpy_scan import NumpyPlan
from navindex.search.sample import Sample, length_counts, sample_of_queries
from navindex.search.scan import Scan
from navindex.search.scan_plan import ScanPlan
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
    columns = nodes.columns
    if not _were_moved(columns, nodes.rows):
        return 0.0
    samples = [sample]
    if sample.hidden.size and _queries_may_differ(columns, nodes.rows):
        samples.append(sample_of_queries(nodes, _unlike_queries(columns, nodes.rows, threads), threads))
    return max(_loss(columns, one.queries, first_row[one.nodes]) for one in samples)


def rounding_loss_without_graph(
    columns: Columns, rows: np.ndarray, codes: Callable[[], Int8Codes], given: np.ndarray | None, threads: int
) -> float:
    """`rounding_loss` for `rows` that are only scanned, on the `given` queries or else on stored rows.

    Like such a scan, it needs no compiled kernel, and calls `codes` only if there are some.
    """
    if len(rows) <= _K + 1 or not _were_moved(columns, rows):
        return 0.0
    by_row = columns._replace(ids=np.arange(rows[-1] + 1))
    k = min(_NEIGHBOURS + 1, len(rows))
    plan = NumpyPlan(by_row, rows, k, lambda: ScanPlan(Scan(by_row, codes(), rows), k))
    random = np.random.default_rng(0)
    if given is not None:
        queries = random.permutation(given)[:_QUERIES]
        return _loss(columns, queries, plan.search(queries, threads)[1])
    queries = columns.vectors(random.choice(rows, min(_QUERIES, len(rows)), replace=False))
    loss = _loss(columns, queries, plan.search(queries, threads)[1][:, 1:])  # The first hit is the row itself.
    if _queries_may_differ(columns, rows):
        queries = _unlike_queries(columns, rows, threads)
        loss = max(loss, _loss(columns, queries, plan.search(queries, threads)[1]))
    return loss


def _were_moved(columns: Columns, rows: np.ndarray) -> bool:
    return columns.planes.precision < 32 and bool(columns.planes.factors[rows, MOVED].any())


def _queries_may_differ(columns: Columns, rows: np.ndarray) -> bool:
    """Whether queries are likely to be unlike the rows, and the rows are enough for `_unlike_queries` to guess them."""
    return length_counts(columns, rows) and columns.rows.shape[1] <= min(_WIDEST_GUESSED, len(rows) / _ROWS_AN_AXIS)


def _unlike_queries(columns: Columns, rows: np.ndarray, threads: int) -> np.ndarray:
    """Where length counts, queries come from another model, which learns to be wide where the rows are narrow.

    So these draw equally on every direction of the rows. Stored rows alone miss most of the loss on GPT-2's next token.
    """
    planes = columns.planes
    d = columns.rows.shape[1]
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), max(_ROWS_AN_AXIS * d, 1024)), dtype=int)]
    centred = decoded(planes, rows).astype(np.float64)
    centred -= centred.mean(axis=0)
    noise = np.square(planes.factors[rows, MOVED], dtype=np.float64).mean() / d
    with numpy_threads(threads):
        variances, axes = np.linalg.eigh(centred.T @ centred / len(rows))
        weights = np.maximum(variances, noise + 1e-100) ** -0.5
        is_flat = variances < _FLAT * noise
        if _FEW_FLAT < is_flat.mean() < 1:
            weights[is_flat] = 0
        queries = (np.random.default_rng(0).standard_normal((_QUERIES, d)) * (weights / weights.max())) @ axes.T
    queries[:, np.ptp(centred, axis=0) == 0] = 0  # A constant axis ranks nothing.
    return queries.astype(np.float32)


def _loss(columns: Columns, queries: np.ndarray, neighbours: np.ndarray) -> float:
    planes = columns.planes
    d = columns.rows.shape[1]
    neighbours = neighbours[: min(_QUERIES, max(_MOST_VALUES // (_NEIGHBOURS * d), 16)), :_NEIGHBOURS]
    if neighbours.shape[1] <= _K:
        return 0.0
    random = np.random.default_rng(0)
    lost = 0
    for query, rows in zip(queries.astype(np.float64), neighbours, strict=False):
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
