"""`knn_graph`: the k nearest rows of every row.

The exact search needs each pair once. Approximate neighbours first give each row a *limit*, a score that its k-th
neighbour cannot exceed. The rows are then sorted by falling limit. If either row of a pair is a neighbour of the other,
the pair scores within the larger limit, which is that of the earlier row. So a half scan lists all such pairs.
"""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from navindex.builders.duplicates import group_equal_rows
from navindex.builders.near.cells import count_cells
from navindex.checks import MAX_K, check_integer, check_progress, check_recall
from navindex.joins import check_input, config, scan_of, store
from navindex.joins.approximate import ApproximateSearch, Neighbors, score_pair
from navindex.joins.half_scan import Pairs, list_within, scan_half
from navindex.kernels.arrays import Float32Matrix, Float64Array, Int32Array, Int64Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.tile import BLOCK
from navindex.runtime.memory import memory_limit
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.search.hits import NO_ROW, Hits, Results, clear_hits, offer, report
from navindex.search.scan.candidates import Block
from navindex.search.scan.numpy_plan import NumpyPlan
from navindex.search.scan.plan import ScanPlan, no_hits
from navindex.spaces.embedding import IP
from navindex.storage.table import Columns, Table

_RESULT_BYTES = 12  # For each neighbour: a float32 and an int64.


def knn_graph(
    x: ArrayLike,
    k: int,
    metric: str = "l2",
    recall: float | None = None,
    threads: int | None = None,
    *,
    progress: bool | None = None,
) -> Results:
    """Find the k nearest rows of every row.

    Under "l2" and "cosine" each row is its own first neighbour, also if it has copies. Other ties go to the earlier
    row. The result does not depend on the number of threads.

    Parameters
    ----------
    x : array_like of shape (n, d)
        The rows.
    k : int
        The neighbours of each row, itself included.
    metric : {"l2", "cosine", "ip"}, default "l2"
        As for `NavigableIndex`.
    recall : float, optional
        The share of the true neighbours to find, not counting the rows themselves. It is checked on a sample of the
        rows, so it is an estimate and an average. The search is exact where that is cheaper, and by default.
    threads : int, optional
        By default, all the cores that the process may use.
    progress : bool, optional
        Whether to show progress bars. By default they appear on a terminal or in a notebook, after two seconds.

    Returns
    -------
    D : ndarray of float32, of shape (n, k)
        Squared distances or similarities, best first, as `NavigableIndex.search` gives them.
    I : ndarray of int64, of shape (n, k)
        Positions in `x`. If k is above n, the last are -1.

    Raises
    ------
    MemoryError
        At once, if the result cannot fit.

    Examples
    --------
    >>> D, I = navindex.knn_graph([[0.0], [1.0], [3.0]], 2)
    >>> I.tolist(), D.tolist()
    ([[0, 1], [1, 0], [2, 1]], [[0.0, 1.0], [0.0, 1.0], [0.0, 4.0]])
    """
    k = check_integer(k, "k", 1, MAX_K)
    recall = 1.0 if recall is None else check_recall(recall)
    progress = check_progress(progress)
    rows, metric_number, threads = check_input(x, metric, threads)
    if (size := _RESULT_BYTES * len(rows) * k) > memory_limit():
        raise MemoryError(
            f"{k:,} neighbours for each of {len(rows):,} rows take {size / 2**30:,.1f} GiB, more than this machine's "
            f"{memory_limit() / 2**30:,.1f} GiB. Ask for fewer."
        )
    if not len(rows):
        return no_hits(0, k, metric_number)
    job = _Job(rows, store(rows, metric_number, threads), k, threads, progress)
    values, ids = job.scan(job.table.positions) if job.is_small else _search_distinct_rows(job, recall)
    if metric_number != IP:
        _put_own_row_first(ids)
    return values, ids


class _Job:
    """The rows of a table, each of which needs its k best."""

    def __init__(self, raw_rows: np.ndarray, table: Table, k: int, threads: int, progress: bool | None) -> None:
        self.raw_rows = raw_rows
        self.table = table
        self.k = k
        self.threads = threads
        self.progress = progress
        self.count = len(table.positions)
        scan_values = self.count * (raw_rows.shape[1] + config.PAIR_COST_IN_VALUES)
        self.is_small = scan_values < config.MIN_SCAN_VALUES or self.count < config.MIN_ROWS_PER_NEIGHBOR * k

    def queries(self, rows: np.ndarray) -> np.ndarray:
        """These rows as they were given. A scan normalises them to the very bits that the table holds."""
        return self.raw_rows[self.table.columns.ids[rows]]

    def scan(self, rows: np.ndarray) -> Results:
        """A plain exact search for these rows. Its ids are positions in the caller's matrix."""
        table = self.table
        k = self.k
        plan = NumpyPlan(table.columns, table.positions, k, lambda: ScanPlan(scan_of(table, self.threads), k))
        values, ids = no_hits(len(rows), k, table.columns.metric)
        with progress_bar("scanning", len(rows), self.progress if len(rows) == self.count else False) as advance:
            for start, stop in spans(len(rows), config.ROWS_PER_TASK * self.threads):
                values[start:stop], ids[start:stop] = plan.search(self.queries(rows[start:stop]), self.threads)
                advance(stop - start)
        return values, ids

    def scan_with_scores(self, rows: np.ndarray) -> Neighbors:
        """`scan`, but with float64 scores and the table's own row numbers."""
        k = min(self.k, self.count)
        best = np.searchsorted(self.table.columns.ids, self.scan(rows)[1][:, :k].copy())
        found = Neighbors.empty(len(rows), k)
        _score_each(self.table.columns, rows, best, found)
        return found


def _search_distinct_rows(job: _Job, recall: float) -> Results:
    """Search among the first of each group of equal rows, whose copies would all tie, and then add the copies."""
    columns = job.table.columns
    first_equal, next_copy = group_equal_rows(columns.rows)
    distinct = np.flatnonzero(first_equal == job.table.positions).astype(np.int32)
    place_of = np.searchsorted(distinct, first_equal).astype(np.int32)
    table = job.table if len(distinct) == job.count else job.table.pick(distinct)
    found = _find_neighbors(_Job(job.raw_rows, table, job.k, job.threads, job.progress), recall, place_of)
    values, ids = no_hits(job.count, job.k, columns.metric)

    def report_span(span: tuple[int, int]) -> None:
        part = slice(*span)
        hits = Hits.empty(job.k)
        _report_with_copies(columns, found, place_of[part], distinct, next_copy, hits, values[part], ids[part])

    thread_map(report_span, spans(job.count, 8 * config.ROWS_PER_TASK), job.threads)
    return values, ids


def _find_neighbors(job: _Job, recall: float, population: np.ndarray) -> Neighbors:
    """The neighbours of distinct rows.

    `population` has the distinct row that stands for each of the caller's rows. The recall is checked on a sample of
    it, so a row with many copies counts that many times.
    """
    if job.is_small:
        return job.scan_with_scores(job.table.positions)
    random = np.random.default_rng(0)
    first_cells = max(math.ceil(config.LIMIT_CELLS * job.k), config.MIN_LIMIT_CELLS)
    sample_size = job.count // config.ROWS_PER_SAMPLE_ROW
    can_check = sample_size * (1 - recall) >= config.MIN_SAMPLE_MISSES
    rounds = _plan_rounds(job) if can_check else []
    most_cells = rounds[0][-1] if rounds else first_cells
    search = ApproximateSearch(job.table.columns, job.k, most_cells, job.threads, job.progress)
    search.join_cells(first_cells)
    if rounds:
        sample = random.choice(population, min(sample_size, math.ceil(config.SAMPLE_MISSES / (1 - recall))))
        kth_scores = job.scan_with_scores(sample).kth_scores
        for cells in chain([first_cells], _improve(search, rounds)):
            missed = _share_missed(search.best_of(sample), kth_scores, job.table.columns.metric)
            if missed <= 1 - recall:
                return search.best_of_all()
            if _is_hopeless(missed, 1 - recall, sum(steps[-1] for steps in rounds) / cells):
                break
    found = search.best_of_all()
    del search
    if not _are_limits_tight(job, found.kth_scores, random):
        return job.scan_with_scores(job.table.positions)
    _make_exact(job, found)
    return found


def _plan_rounds(job: _Job) -> list[list[int]]:
    """For each clustering of an approximate search, the growing numbers of cells that each row is joined with."""
    cells = max(config.FIRST_CELLS * job.k, config.MIN_FIRST_CELLS)
    budget = config.MAX_CELL_SHARE * count_cells(job.count)
    rounds = []
    while steps := [math.ceil(cells * factor) for factor in config.CELL_STEPS if cells * factor <= budget]:
        rounds.append(steps)
        budget -= steps[-1] + config.ROUND_COST_IN_CELLS
        cells *= config.CELL_STEPS[-1]
    return rounds


def _improve(search: ApproximateSearch, rounds: list[list[int]]) -> Iterator[int]:
    """Improve the pools step by step. After each, yields the number of cells that each row has been joined with."""
    earlier = 0
    for steps in rounds:
        if earlier:
            search.cluster(steps[-1])
        for cells in steps:
            search.join_cells(cells)
            yield earlier + cells
            search.join_neighbors()
            yield earlier + cells
        earlier += steps[-1]


def _share_missed(found: Neighbors, kth_scores: np.ndarray, metric: int) -> float:
    """A cautious estimate of 1 - recall, from a sample of the rows. That a row finds itself does not count."""
    others = max(found.scores.shape[1] - (metric != IP), 1)
    misses = (found.scores > kth_scores[:, None]).sum(axis=1) / others
    return float(misses.mean() + config.SAMPLE_DEVIATIONS * misses.std() / math.sqrt(len(misses)))


def _is_hopeless(missed: float, allowed: float, cell_factor: float) -> bool:
    """Whether even the best case misses too many with `cell_factor` times the cells, as it does on pure noise."""
    return missed ** (cell_factor**config.BEST_CELL_EXPONENT) / config.BEST_LOCAL_JOIN_GAIN > allowed


def _are_limits_tight(job: _Job, limits: np.ndarray, random: np.random.Generator) -> bool:
    """Whether few rows lie within the limits. Many do where scores tie, or where the cells gave poor neighbours."""
    max_listed = 2 * job.k + math.ceil(config.MAX_LISTED_SHARE * job.count)
    sample = random.choice(job.table.positions, BLOCK)
    block = Block.empty(job.raw_rows.shape[1], config.LIST_GROWTH * max_listed)
    pairs, has_overflowed = list_within(scan_of(job.table, job.threads), job.queries(sample), limits[sample], block)
    return len(pairs.first) + int(has_overflowed.sum()) * job.count / 2 <= max_listed * BLOCK


def _make_exact(job: _Job, found: Neighbors) -> None:
    """Replace approximate neighbours by the true ones."""
    order = np.argsort(-found.kth_scores, kind="stable").astype(np.int32)
    limits = found.kth_scores[order]
    found.scores[:] = np.inf
    found.rows[:] = NO_ROW

    def take(pairs: Pairs) -> None:
        _offer_both_ways(order[pairs.first], order[pairs.second], pairs.scores, found)

    scan = scan_of(job.table.pick(order), job.threads)
    scan_half(scan, lambda rows: job.queries(order[rows]), limits, take, job.threads, job.progress)


def _put_own_row_first(ids: np.ndarray) -> None:
    """Move each row to the front of its own list. The rows that it passes tie with it, so the values need no change."""
    rows = np.flatnonzero(ids[:, 0] != np.arange(len(ids)))
    lists = ids[rows]
    is_other = lists != rows[:, None]
    is_other[is_other.all(axis=1), -1] = False
    ids[rows, 1:] = lists[is_other].reshape(len(rows), ids.shape[1] - 1)
    ids[rows, 0] = rows


@kernel
def _score_each(columns: Columns, rows: Int32Array, best: Int64Matrix, found: Neighbors) -> None:
    for place in range(len(rows)):
        hits = Hits(found.scores[place], found.rows[place])
        clear_hits(hits)
        for row in best[place]:
            offer(hits, score_pair(columns, rows[place], row, row), row)


@kernel
def _offer_both_ways(first: Int32Array, second: Int32Array, scores: Float64Array, found: Neighbors) -> None:
    for pair in range(len(scores)):
        one = first[pair]
        other = second[pair]
        offer(Hits(found.scores[one], found.rows[one]), scores[pair], other)
        if other != one:
            offer(Hits(found.scores[other], found.rows[other]), scores[pair], one)


@kernel
def _report_with_copies(
    columns: Columns,
    found: Neighbors,
    places: Int32Array,
    distinct: Int32Array,
    next_copy: Int32Array,
    hits: Hits,
    values: Float32Matrix,
    ids: Int64Matrix,
) -> None:
    """Write results from these `places` of `found`, where each distinct row stands for its copies too."""
    for position in range(len(places)):
        place = places[position]
        clear_hits(hits)
        for rank in range(found.rows.shape[1] - 1, -1, -1):
            row = distinct[found.rows[place, rank]]
            while row >= 0 and offer(hits, found.scores[place, rank], row):
                row = next_copy[row]
        report(columns, hits, columns.norms[distinct[place]], values[position], ids[position])
