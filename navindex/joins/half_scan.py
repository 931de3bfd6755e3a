"""Lists the pairs of rows that score within a limit, and looks at each pair once.

Each block of 64 rows goes to the block scan as queries, against the rows from that block on. The scan lists a query's
rows in its reservoir, and rules the others out by the same bounds as any exact search.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from navindex.joins import config
from navindex.kernels.tile import BLOCK
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.search.config import MAX_BLOCK_HITS
from navindex.search.scan import Scan
from navindex.search.scan.block import scan_block
from navindex.search.scan.candidates import Block
from navindex.search.scan.plan import scan_scratch


class Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    scores: np.ndarray  # float64
    values: np.ndarray  # float32: the scores as a search reports them

    def where(self, keep: np.ndarray) -> "Pairs":
        return Pairs(*(column[keep] for column in self))


def scan_half(
    scan: Scan,
    raw_rows: Callable[[np.ndarray], np.ndarray],
    limits: np.ndarray,
    take: Callable[[Pairs], object],
    threads: int,
    progress: bool | None,
) -> None:
    """Give `take` every pair of rows i <= j whose score is at most `limits[i]`.

    `scan` has all the rows of its table, and `raw_rows` gives some of them as they were before they were stored. The
    calls of `take` come one at a time, from any thread. All the pairs of one i are in one call.
    """
    count = len(scan.rows)
    take_lock = threading.Lock()

    def scan_rows(blocks: PerThread, rows: np.ndarray) -> np.ndarray:
        """Give `take` the pairs of these rows. Returns those of them that need longer lists."""
        later = scan._replace(rows=scan.rows[rows[0] :])
        pairs, has_overflowed = list_within(later, raw_rows(rows), limits[rows], blocks.value)
        pairs = pairs._replace(first=rows[pairs.first])
        with take_lock:
            take(pairs.where(pairs.first <= pairs.second))
        return rows[has_overflowed]

    pending = scan.rows
    list_length = config.FIRST_LIST
    while len(pending):
        blocks = PerThread(partial(Block.empty, len(scan.codes.centre), list_length))
        rows_per_task = min(BLOCK, MAX_BLOCK_HITS // list_length or 1)
        tasks = [pending[start:stop] for start, stop in spans(len(pending), rows_per_task)]
        with progress_bar("comparing pairs", sum(count - int(rows[0]) for rows in tasks), progress) as advance:
            overflowed = thread_map(
                partial(scan_rows, blocks), tasks, threads, lambda rows: advance(count - int(rows[0]))
            )
        pending = np.concatenate(overflowed)
        list_length = min(list_length * config.LIST_GROWTH, count + 1)


def list_within(scan: Scan, raw_queries: np.ndarray, limits: np.ndarray, block: Block) -> tuple[Pairs, np.ndarray]:
    """The pairs of a query's position and a row of `scan` that score at most the query's limit, for up to 64 queries.

    The second result marks the queries that had too many for the block's reservoir. None of their pairs is listed. A
    block for fewer than MIN_RESERVOIR_K hits has no reservoir, so with it all queries are marked.
    """
    count, d = raw_queries.shape
    reservoir = block.reservoir
    values = np.empty((count, reservoir.k), np.float32)
    reservoir.limits[:count] = limits
    scan_block(scan, raw_queries, scan_scratch.queries(d), block, values, np.empty(values.shape, np.int64))
    has_overflowed = reservoir.counts[:count] >= reservoir.k
    listed = np.nonzero(np.arange(reservoir.k) < np.where(has_overflowed, 0, reservoir.counts[:count])[:, None])
    return Pairs(listed[0], reservoir.rows[listed], reservoir.scores[listed], values[listed]), has_overflowed
