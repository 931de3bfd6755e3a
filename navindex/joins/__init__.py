"""A set of rows searched against itself, with no index: `knn_graph` and `close_pairs`.

Both exact jobs scan each row against the later rows only (`half_scan.py`). `neighbors.py` chooses between that, a plain
scan, and the approximate search of `approximate.py`. `pairs.py` lists or groups the pairs within a radius.
"""

from typing import Any

import numpy as np

from navindex.checks import as_matrix, as_rows, check_choice, check_float32_keeps_rows_apart, check_integer
from navindex.runtime.threads import MAX_THREADS, default_threads, spans, thread_map
from navindex.search.scan import Scan
from navindex.spaces.embedding import METRICS
from navindex.spaces.points import VALUES_PER_BATCH
from navindex.storage.table import Table, admit_rows


def check_input(x: Any, metric: str, threads: int | None) -> tuple[np.ndarray, int, int]:
    """Return `x` as float32 rows that must not be written to, the metric as kernels name it, and the threads."""
    check_choice(metric, "metric", METRICS)
    threads = default_threads() if threads is None else check_integer(threads, "threads", 1, MAX_THREADS)
    matrix = as_matrix(x, "x")
    rows = as_rows(matrix, "x")
    check_float32_keeps_rows_apart(matrix, "x")
    return rows, METRICS.index(metric), threads


def store(rows: np.ndarray, metric: int, threads: int) -> Table:
    """A table of checked rows, whose ids are their positions."""
    table = Table.empty(len(rows), rows.shape[1], metric)

    def copy(span: tuple[int, int]) -> None:
        start, stop = span
        table.columns.rows[start:stop] = rows[start:stop]
        admit_rows(table.columns, start, stop, start)

    thread_map(copy, spans(len(rows), max(VALUES_PER_BATCH // rows.shape[1], 1)), threads)
    return table


def scan_of(table: Table, threads: int) -> Scan:
    return Scan(table.columns, table.codes(len(table.positions), threads), table.positions)
