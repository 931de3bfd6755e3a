"""What a graph search is asked for, and all that it works with."""

from typing import NamedTuple

import numpy as np

from navindex.codes.probes import probe_query
from navindex.codes.walk import Projector, WalkCodes
from navindex.codes.walk_query import WalkQueries
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import (
    Float32Array,
    Float64Array,
    Int32Array,
    Int32Matrix,
    Int64Array,
    Int64Matrix,
    UInt8Array,
)
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.compiler.pinned import copy_layout
from navindex.kernels.paging import ask_for_pages
from navindex.kernels.vector import peek, prefetch
from navindex.runtime.memory import aligned_zeros
from navindex.search.hits import Hits, Queries, offer
from navindex.search.scan import Scan
from navindex.search.scheduling import Schedule
from navindex.spaces.embedding import IP
from navindex.spaces.points import prefetch_row
from navindex.storage.planes import is_rounded
from navindex.storage.table import Columns, prefetch_stored

CALIBRATED_K = (1, 10, 100)
STARTS = 4  # A walk begins at this many of the entry points.
QUEUE_LAP = 512  # A walk goes back to the front of its queue after this many nodes.
# Entries of `Walker.counters`. A walk marks the nodes it scores with EPOCH, and those it ranks exactly with EPOCH + 1.
# Of the DISTANCES, ROW_READS are those that read a whole row. PROBED says whether the query is ready for the int8
# codes yet, and ON_INT8 whether they give its exact scores. IS_WARM says that the last query read nothing from storage.
EPOCH, DISTANCES, ROW_READS, PROBED, ON_INT8, IS_WARM = range(6)
BEST, SPENT, SPENT_ON_ROWS = range(3)  # Columns of `Search.trace`.
CHUNK = 16  # A walk scores so many nodes at a time.
_LONGEST_ASKED_WHOLE = 384  # Float values.
RANK_EXPONENT = 0.75  # Recall holds at r times the rank when the beam is this power of r times wider.


class Prepared(NamedTuple):
    """For each of some queries: its walk code, and where it starts."""

    walk_queries: WalkQueries
    starts: Int32Matrix  # (queries, STARTS), best first; -1 where there are fewer

    @classmethod
    def empty(cls, codes: WalkCodes, slots: int) -> "Prepared":
        return cls(WalkQueries.empty(codes, slots), np.empty((slots, STARTS), np.int32))


class Walker(NamedTuple):
    """One thread's scratch space."""

    seen: UInt8Array
    counters: Int64Array
    pool: Int64Array
    queue: Int32Array  # Nodes that wait to be scored while their codes come from memory.
    values: Float32Array
    bounds: Float64Array  # For the nodes in the queue.
    queries: Queries
    projector: Projector

    @classmethod
    def empty(cls, graph: NodeGraph, entries: int, codes: WalkCodes, pool: int) -> "Walker":
        queued = 2 * QUEUE_LAP + max(int(graph.cover.degrees.max()), len(graph.entries), entries)
        return cls(
            aligned_zeros(len(graph.near), np.uint8),
            np.zeros(IS_WARM + 1, np.int64),
            aligned_zeros(pool, np.int64),
            aligned_zeros(queued, np.int32),
            aligned_zeros(64, np.float32),
            np.empty(queued),
            Queries.empty(len(codes.centre)),
            Projector.empty(codes),
        )


class Request(NamedTuple):
    wanted: int  # k, or the number of rows in the graph that may be returned if that is less
    beam: int
    slack: float  # Beyond the beam, a walk expands the nodes whose squared distance is within this share of its last.
    radius: float  # Under inner product, distances are those between vectors that are lifted to this length.
    plain_beam: int  # The beam that gives the asked recall when every row may be returned; 0 if the beam was given.
    widest_beam: int  # A query that needs more is left to a scan.
    version: int  # Rows removed by this version may not be returned; -1 if there are none.
    allowed: UInt8Array  # For each row, whether it is among `allowed_rows`; empty where those are few.
    allowed_rows: Int32Array = np.empty(0, np.int32)  # Rising; empty if all live rows may be returned.


class Search(NamedTuple):
    """One thread's view of a call. Only the queries and their results are missing."""

    graph: NodeGraph
    routes: Int32Matrix  # Like `graph.near`: the edges that a walk follows.
    entries: Int32Array  # Like `graph.entries`: where a walk starts.
    codes: WalkCodes
    tail: Scan  # The rows outside the graph, in the table that holds all rows.
    request: Request
    walker: Walker
    hits: Hits
    prepared: Prepared
    schedule: Schedule
    trace: Int64Matrix  # A row for each query, or none.
    hidden: Int32Matrix  # For each query, or for none, the nodes that it must not meet, and then -1.


@kernel_for(Use.WALK)
def lay_out(search: Search, words: Int64Array) -> int:
    return copy_layout(search, words)


@inline
def pool_length(beam: int, k: int) -> int:
    return (max(beam, k + k // 2 + 16) + 7) & ~7


def pool_capacity(request: Request) -> int:
    return pool_length(request.widest_beam, request.wanted) + 2 * CHUNK


def beam_for_rank(beam: int, ratio: float) -> int:
    """The beam that keeps the recall of `beam` when hits lie `ratio` times deeper among the neighbours."""
    return int(beam * ratio**RANK_EXPONENT)


@inline
def is_restricted(request: Request) -> bool:
    return request.version >= 0 or len(request.allowed_rows) > 0


@subroutine
def _contains(rising: np.ndarray, value: int) -> bool:
    """Binary search in an array that is not empty."""
    low = 0
    size = len(rising)
    while size > 1:
        half = size >> 1
        low += half * (peek(rising, low + half) <= value)
        size -= half
    return peek(rising, low) == value


@inline
def may_return(search: Search, row: int) -> bool:
    request = search.request
    if len(request.allowed):
        return request.allowed[row] != 0
    if len(request.allowed_rows):
        return _contains(request.allowed_rows, row)
    return request.version < 0 or search.tail.columns.removed_at[row] > request.version


@inline
def ready_probe(search: Search) -> None:
    """Ready the query for the int8 codes. Many searches never read them."""
    queries = search.walker.queries
    table = search.tail
    if not search.walker.counters[PROBED]:
        probe_query(table.codes, queries.vectors, 0, table.columns.metric == IP, queries.probes, 0)
        search.walker.counters[PROBED] = 1


@inline
def is_cold(search: Search) -> bool:
    """Whether rows are likely to come from storage. Asking for their pages takes too long to be done always."""
    return search.tail.columns.is_in_file and not search.walker.counters[IS_WARM]


@subroutine
def _ask_for_row(matrix: np.ndarray, row: int) -> None:
    ask_for_pages(matrix, row * matrix.shape[1], matrix.shape[1])


@inline
def fetch_code(search: Search, row: int) -> None:
    codes = search.tail.codes
    if is_cold(search):
        _ask_for_row(codes.values, row)
    prefetch_row(codes.values, row)
    prefetch(codes.stats, 4 * row)


@subroutine
def ask_for_stored(search: Search, row: int) -> None:
    """Without this, a read of a missing page would wait for many that lie around it."""
    columns = search.tail.columns
    if is_cold(search):
        if not is_rounded(columns.planes):
            _ask_for_row(columns.rows, row)
        else:
            _ask_for_row(columns.planes.high, row)
            if columns.planes.low.shape[1]:
                _ask_for_row(columns.planes.low, row)


@inline
def has_long_rows(columns: Columns) -> bool:
    """Asking for all of such a row at once stalls the core, so it is asked for while the one before is scored."""
    return columns.rows.shape[1] > _LONGEST_ASKED_WHOLE and not is_rounded(columns.planes)


@subroutine
def prefetch_for_rerank(search: Search, node: int) -> None:
    table = search.tail
    row = peek(search.graph.first_row, node)
    prefetch(table.columns.ids, row)
    if len(search.graph.next_copy) > len(search.graph.first_row):
        prefetch(search.graph.next_copy, row)
    if search.walker.counters[ON_INT8]:
        fetch_code(search, row)
    elif may_return(search, row):
        ask_for_stored(search, row)
        if has_long_rows(table.columns):
            prefetch(table.columns.rows, row * table.columns.rows.shape[1])
            prefetch(table.columns.rows, (row + 1) * table.columns.rows.shape[1] - 1)
        else:
            prefetch_stored(table.columns, row)


@inline
def next_copy(graph: NodeGraph, row: int) -> int:
    return -1 if len(graph.next_copy) == len(graph.first_row) else graph.next_copy[row]


@subroutine
def offer_node(search: Search, row: int, score: float) -> None:
    """Offer a node's rows, from its first."""
    while row >= 0 and (not may_return(search, row) or offer(search.hits, score, row)):
        row = next_copy(search.graph, row)


@inline
def count_returnable(search: Search, row: int, enough: int) -> int:
    count = 0
    while row >= 0 and count < enough:
        count += may_return(search, row)
        row = next_copy(search.graph, row)
    return count
