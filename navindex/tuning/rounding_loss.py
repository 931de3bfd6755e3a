"""Estimates the recall that `precision=16` or `8` has cost, though the rows as they were given are gone.

Each sample query's neighbours are moved at random, as far as rounding moved them, and ranked again.

A build checks this, and an index that is only scanned does so at its first search and whenever it has grown by 30%. The
estimate is close for small losses, and understates large ones.
"""

from collections.abc import Callable

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.errors import warn_at_caller
from navindex.runtime.threads import numpy_threads
from navindex.search.config import TYPICAL_K
from navindex.search.scan import Scan
from navindex.search.scan.numpy_plan import NumpyPlan
from navindex.search.scan.plan import ScanPlan
from navindex.spaces.embedding import COSINE, IP, row_norms
from navindex.storage.planes import ROUNDING_DISTANCE, decoded
from navindex.storage.table import Columns
from navindex.tuning import config
from navindex.tuning.sample import Sample, norms_matter


def estimate_rounding_loss(nodes: Scan, first_row: np.ndarray, sample: Sample, threads: int) -> float:
    """The share of the 10 best rows, as they were given, that are not among the 10 best stored ones."""
    columns = nodes.columns
    if not _were_changed_by_rounding(columns, nodes.rows):
        return 0.0
    loss = _simulate_loss(columns, sample.queries, first_row[sample.neighbours])
    if sample.is_of_rows and _can_guess_queries(columns, nodes.rows):
        queries = _guess_queries(columns, nodes.rows, threads)
        found = ScanPlan(nodes, min(config.ROUNDING_NEIGHBOURS, len(nodes.rows))).search(queries, threads)[1]
        loss = max(loss, _simulate_loss(columns, queries, first_row[found]))
    return loss


def estimate_rounding_loss_without_graph(
    columns: Columns, rows: np.ndarray, codes: Callable[[], Int8Codes], given: np.ndarray | None, threads: int
) -> float:
    """The same for `rows` that are only scanned, on the `given` queries or else on stored rows.

    Like such a scan, it needs no compiled kernels, and calls `codes` only if it has them.
    """
    if len(rows) <= TYPICAL_K + 1 or not _were_changed_by_rounding(columns, rows):
        return 0.0
    by_row = columns._replace(ids=np.arange(rows[-1] + 1))
    k = min(config.ROUNDING_NEIGHBOURS + 1, len(rows))
    plan = NumpyPlan(by_row, rows, k, lambda: ScanPlan(Scan(by_row, codes(), rows), k))
    random = np.random.default_rng(0)
    if given is not None:
        queries = random.permutation(given)[: config.ROUNDING_QUERIES]
        return _simulate_loss(columns, queries, plan.search(queries, threads)[1])
    queries = columns.vectors(random.choice(rows, min(config.ROUNDING_QUERIES, len(rows)), replace=False))
    loss = _simulate_loss(columns, queries, plan.search(queries, threads)[1][:, 1:])  # The first hit is the row itself.
    if _can_guess_queries(columns, rows):
        queries = _guess_queries(columns, rows, threads)
        loss = max(loss, _simulate_loss(columns, queries, plan.search(queries, threads)[1]))
    return loss


def warn_of_rounding(loss: float, precision: int) -> None:
    """Warn if `loss` is large."""
    if loss <= config.MAX_SILENT_ROUNDING_LOSS:
        return
    warn_at_caller(
        f"rounding to precision={precision} seems to cost {loss:.2f} of recall@{TYPICAL_K} against the rows as they "
        f"were given. Add the rows to a new index with precision={2 * precision}. If queries are unlike the rows, "
        "calibrate(queries) estimates the cost for them."
    )


def _were_changed_by_rounding(columns: Columns, rows: np.ndarray) -> bool:
    return columns.planes.precision < 32 and bool(columns.planes.factors[rows, ROUNDING_DISTANCE].any())


def _can_guess_queries(columns: Columns, rows: np.ndarray) -> bool:
    """Whether queries are likely to be unlike the rows, and there are enough rows for `_guess_queries`."""
    max_dimension = min(config.GUESS_MAX_DIMENSION, len(rows) / config.GUESS_ROWS_PER_DIMENSION)
    return norms_matter(columns, rows) and columns.rows.shape[1] <= max_dimension


def _guess_queries(columns: Columns, rows: np.ndarray, threads: int) -> np.ndarray:
    """Queries that draw equally on every direction of the rows, however narrow.

    Where norms matter, queries come from another model, which learns to be wide where the rows are narrow. Stored rows
    as queries miss most of the loss on GPT-2's output embeddings.
    """
    planes = columns.planes
    d = columns.rows.shape[1]
    count = min(len(rows), max(config.GUESS_ROWS_PER_DIMENSION * d, config.PCA_ROW_LIMITS[0]))
    rows = rows[np.linspace(0, len(rows) - 1, count, dtype=int)]
    centred = decoded(planes, rows).astype(np.float64)
    centred -= centred.mean(axis=0)
    noise = np.square(planes.factors[rows, ROUNDING_DISTANCE], dtype=np.float64).mean() / d
    with numpy_threads(threads):
        variances, axes = np.linalg.eigh(centred.T @ centred / len(rows))
        weights = np.maximum(variances, noise + 1e-100) ** -0.5
        is_flat = variances < config.FLAT_VARIANCE_FACTOR * noise
        if config.SUBSPACE_FLAT_SHARE < is_flat.mean() < 1:
            weights[is_flat] = 0
        normal = np.random.default_rng(0).standard_normal((config.ROUNDING_QUERIES, d))
        queries = (normal * (weights / weights.max())) @ axes.T
    queries[:, np.ptp(centred, axis=0) == 0] = 0  # A constant axis ranks nothing.
    return queries.astype(np.float32)


def _simulate_loss(columns: Columns, queries: np.ndarray, neighbours: np.ndarray) -> float:
    """The recall that is lost when each query's `neighbours`, which are rows, move as far as rounding moved them."""
    planes = columns.planes
    affordable = config.ROUNDING_MAX_VALUES // (config.ROUNDING_NEIGHBOURS * columns.rows.shape[1])
    neighbours = neighbours[: min(config.ROUNDING_QUERIES, max(affordable, 16)), : config.ROUNDING_NEIGHBOURS]
    if neighbours.shape[1] <= TYPICAL_K:
        return 0.0
    random = np.random.default_rng(0)
    lost = 0
    for query, rows in zip(queries.astype(np.float64), neighbours, strict=False):
        stored = decoded(planes, rows).astype(np.float64)
        moves = (random.random(stored.shape) - 0.5) * (
            stored != 0
        )  # A zero, as in a sparse row, was most likely exact.
        moves *= (planes.factors[rows, ROUNDING_DISTANCE] / np.maximum(row_norms(moves), 1e-30))[:, None]
        before = _scores(stored, query, columns.metric)
        best = np.argsort(_scores(stored + moves, query, columns.metric), kind="stable")[:TYPICAL_K]
        lost += int(np.count_nonzero(before[best] > np.sort(before)[TYPICAL_K - 1]))
    return lost / (TYPICAL_K * len(neighbours))


def _scores(vectors: np.ndarray, query: np.ndarray, metric: int) -> np.ndarray:
    if metric not in (IP, COSINE):
        return row_norms(vectors - query)
    products = np.einsum("ij,j->i", vectors, query)
    return -products if metric == IP else -products / np.maximum(row_norms(vectors), 1e-30)
