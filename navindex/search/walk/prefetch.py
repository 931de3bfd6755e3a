"""Requests for the memory that a walk will read soon. A walk spends most of its time waiting for it.

Rows in a mapped file may be on storage. Their pages are then requested one by one, because a plain read of a missing
page would wait for the many around it that the system reads too.
"""

import numpy as np

from navindex.codes.walk_query import prefetch_record
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.paging import prefetch_pages
from navindex.kernels.vector import peek, prefetch
from navindex.search.config import MIN_LONG_ROW_VALUES
from navindex.search.walk.state import INT8_IS_EXACT, WAS_IN_MEMORY, WalkState
from navindex.spaces.points import prefetch_row
from navindex.storage.planes import is_rounded
from navindex.storage.table import Columns, prefetch_stored


@inline
def may_read_storage(state: WalkState) -> bool:
    """Whether rows are likely to come from storage. Requesting pages is a system call, too slow to make always."""
    return state.columns.is_in_file and not state.scratch.counters[WAS_IN_MEMORY]


@subroutine
def _request_pages(matrix: np.ndarray, row: int) -> None:
    prefetch_pages(matrix, row * matrix.shape[1], matrix.shape[1])


@subroutine
def request_row_pages(state: WalkState, row: int) -> None:
    columns = state.columns
    if may_read_storage(state):
        if not is_rounded(columns.planes):
            _request_pages(columns.rows, row)
        else:
            _request_pages(columns.planes.high, row)
            if columns.planes.low.shape[1]:
                _request_pages(columns.planes.low, row)


@inline
def prefetch_int8_code(state: WalkState, row: int) -> None:
    codes = state.int8
    if may_read_storage(state):
        _request_pages(codes.values, row)
    prefetch_row(codes.values, row)
    prefetch(codes.stats, 4 * row)


@inline
def prefetch_walk_codes(records: np.ndarray, nodes: np.ndarray, start: int, stop: int) -> None:
    for position in range(start, stop):
        prefetch_record(records, records.shape[1], peek(nodes, position))


@inline
def has_long_rows(columns: Columns) -> bool:
    """Whether the rerank prefetches a row while it scores the one before, since all at once would stall the core."""
    return columns.rows.shape[1] >= MIN_LONG_ROW_VALUES and not is_rounded(columns.planes)


@subroutine
def prefetch_for_rerank(state: WalkState, node: int) -> None:
    columns = state.columns
    row = peek(state.graph.first_row, node)
    prefetch(columns.ids, row)
    if len(state.graph.next_copy) > len(state.graph.first_row):
        prefetch(state.graph.next_copy, row)
    if state.scratch.counters[INT8_IS_EXACT]:
        prefetch_int8_code(state, row)
    else:
        request_row_pages(state, row)
        if has_long_rows(columns):
            prefetch(columns.rows, row * columns.rows.shape[1])
            prefetch(columns.rows, (row + 1) * columns.rows.shape[1] - 1)
        else:
            prefetch_stored(columns, row)
