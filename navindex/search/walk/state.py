"""The records that the kernels of a walk work on, and small helpers that several steps share."""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.codes.query_codes import OFFSET, quantise_into_lane
from navindex.codes.walk import Projector, WalkCodes
from navindex.codes.walk_query import WalkQueries
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import (
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int32Matrix,
    Int64Array,
    UInt8Array,
)
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.compiler.pinned import copy_layout
from navindex.kernels.pool import TAG_MASK
from navindex.kernels.vector import peek
from navindex.runtime.memory import aligned_zeros
from navindex.search.calibration import HardnessScale
from navindex.search.config import CODE_SCAN_POOL, CODE_SCAN_POOL_PER_HIT, QUEUE_WRAP, START_NODES
from navindex.search.filters import NO_ROWS, RowTest
from navindex.search.hits import Hits, offer
from navindex.search.scores import Queries
from navindex.search.walk.scheduling import Schedule
from navindex.spaces.embedding import IP
from navindex.storage.table import Columns

# Entries of `Scratch.counters`.
# In `Scratch.seen`, a node that this walk has met holds EPOCH, and one that is settled EPOCH + 1. One that was offered
# to the hits, and that the finish must still expand if an edge leads to it, holds EPOCH + 2.
EPOCH = 0
DISTANCES = 1  # The scores that were computed for this query, estimated and exact ones alike.
ROW_READS = 2  # Those of them that read a row or its int8 code, and not a walk code.
IS_QUANTISED = 3  # Whether `Scratch.queries.int8` holds this query yet.
INT8_IS_EXACT = 4  # Whether this query and the rows are small whole numbers, so that int8 codes give exact scores.
WAS_IN_MEMORY = 5  # Whether the last query on a mapped file read nothing from storage.
SCORED = 6  # The height of the stack `Scratch.scored_nodes`.
ROW_IN_LANE = 7  # The row whose int8 code the finish has copied beside the query's, or -1.
POOL_SIZE = 8  # The places of the pool that the last search for candidates has used.
HAS_SCANNED_CODES = 9  # Whether the candidates came from a scan of the walk codes (`filtered.py`).
NEEDS_NODES = 10  # Whether such a scan was wanted, and `Allowed.nodes` were not listed yet.
HIT_DEPTH = 11  # After a filtered walk, the depth of its hits; otherwise 0.

# Entries of `Scratch.measures`; see `hardness.py`. The remoteness is infinite if a walk met too few nodes to tell.
REMOTENESS, HARDNESS = range(2)

# Columns of `Batch.trace`: the query's two counters, and its measures.
TRACE_DISTANCES, TRACE_ROW_READS, TRACE_REMOTENESS, TRACE_HARDNESS = range(4)
NO_TRACE = np.empty((0, 4))
NONE_HELD_OUT = np.empty((0, 0), np.int32)

EXPANDED = 1  # The lowest bit of a key in `Scratch.pool`. The node's number is above it, and its score above that.


class Scratch(NamedTuple):
    """One thread's working memory for one graph."""

    seen: UInt8Array  # For each node; see EPOCH.
    counters: Int64Array
    measures: Float64Array
    pool: Int64Array  # The best candidates so far, as sorted keys (`kernels/pool.py`).
    queue: Int32Array  # Nodes that wait to be scored while their codes come from memory.
    estimates: Float32Array  # The scores of the last 64 nodes that were taken from the queue.
    bounds: Float64Array  # Lower bounds on the scores of the nodes in the queue.
    scored_nodes: Int32Array  # The nodes with an exact score that the finish has yet to test, as a stack,
    scores: Float64Array  # and those scores.
    queries: Queries  # Lane 0 holds the query that is being answered.
    projector: Projector

    @classmethod
    def empty(cls, graph: NodeGraph, entries: int, codes: WalkCodes, pool: int) -> "Scratch":
        queued = 2 * QUEUE_WRAP + max(int(graph.cover.degrees.max()), len(graph.entries), entries)
        return cls(
            aligned_zeros(len(graph.near), np.uint8),
            np.zeros(HIT_DEPTH + 1, np.int64),
            np.zeros(2),
            aligned_zeros(pool, np.int64),
            aligned_zeros(queued, np.int32),
            aligned_zeros(64, np.float32),
            np.empty(queued),
            np.empty(len(graph.near), np.int32),  # Few of their pages are ever touched.
            np.empty(len(graph.near)),
            Queries.empty(len(codes.centre)),
            Projector.empty(codes),
        )


class ProofGoal(NamedTuple):
    """What the finish must prove of the hits, on a navigable graph. All distances are true ones, not squared."""

    tolerance: float = 0.0  # If a row lies within this distance, none is nearer than the first hit.
    radius: float = 0.0  # No row within this distance is left out
    ratio: float = 1.0  # that is nearer than the k-th hit's distance divided by this.
    max_distances: int = 0  # A query whose proof takes more distance computations is left to a scan.


NO_GOAL = ProofGoal()


class Allowed(NamedTuple):
    """The rows that one call may return."""

    waiting_rows: Int32Array  # Those that are not in the graph yet.
    is_filter: bool = False  # Whether the graph holds rows that may not be returned. The other fields are for that.
    test: RowTest = RowTest()
    max_depth: int = 0  # The hits are among this many best nodes.
    scan_cost: float = 0.0  # Of the cheapest scan of the rows that may be returned.
    scans_codes: bool = False  # Whether that scan reads the walk codes of `nodes`. Otherwise it is exact.
    skips_walk: bool = False  # Whether it is so cheap that no walk is tried first.
    has_nodes: bool = False  # Whether `nodes` has been listed yet.
    nodes: Int32Array = NO_ROWS  # From `Filter.list_nodes`.


class WalkState(NamedTuple):
    """A `WalkPlan` as one thread's kernels see it. It is the same for every call."""

    graph: NodeGraph  # The graph that was proved. The finish follows its edges.
    # The edges that the beam search follows: `graph.near`, with any learned edges (`tuning/shortcuts.py`) in front.
    edges: Int32Matrix
    entries: Int32Array  # Where it may start: `graph.entries`, or those that were learned with the shortcuts.
    # If the graph is only reachable, a Bloom filter of its rows (`fingerprint_set`), for `route.py`. Otherwise empty.
    bloom_filter: UInt8Array
    # Under inner product, the graph is built on rows with an extra coordinate that brings every row to this norm.
    # That is the usual reduction of inner product search to nearest neighbour search.
    lifted_norm: float
    codes: WalkCodes  # For each node.
    spacing: Float32Array  # For each node, the mean squared length of its shortest edges (`tuning/spacing.py`).

    columns: Columns  # The stored rows.
    int8: Int8Codes  # For each row.
    allowed: Allowed  # Each call overwrites this one field.

    k: int
    beam: int  # The number of best candidates that must be expanded before the beam search stops.
    slack: float  # It also expands those whose squared distance is within 1 + slack times that of the beam's last.
    scale: HardnessScale  # How a hard query's beam grows, and which queries are left to a scan.
    max_beam: int  # A query that needs a wider beam is left to a scan.
    first_pool_size: int
    efforts: Float64Matrix  # Under a filter: rows of a depth, and the beam, slack and cost for it (`filtered.py`).
    goal: ProofGoal

    scratch: Scratch
    hits: Hits


class Batch(NamedTuple):
    """What belongs to the queries of one call. Each array has a row for each query."""

    encoded: WalkQueries
    starts: Int32Matrix  # The nodes at which a query starts, best first; -1 where there are fewer than START_NODES.
    schedule: Schedule
    trace: Float64Matrix  # Filled in, unless it is NO_TRACE.
    held_out: Int32Matrix  # For calibration, the nodes that a query must not meet, padded with -1; or NONE_HELD_OUT.

    @classmethod
    def empty(
        cls,
        codes: WalkCodes,
        count: int,
        schedule: Schedule,
        trace: np.ndarray = NO_TRACE,
        held_out: np.ndarray = NONE_HELD_OUT,
    ) -> "Batch":
        return cls(WalkQueries.empty(codes, count), np.empty((count, START_NODES), np.int32), schedule, trace, held_out)


@kernel_for(Use.WALK)
def lay_out_state(state: WalkState, words: Int64Array) -> int:
    return copy_layout(state, words)


@kernel_for(Use.WALK)
def lay_out_allowed(allowed: Allowed, words: Int64Array) -> int:
    return copy_layout(allowed, words)


@kernel_for(Use.WALK)
def lay_out_batch(batch: Batch, words: Int64Array) -> int:
    return copy_layout(batch, words)


@inline
def pool_length(beam: int, k: int) -> int:
    """The size of the pool: the beam, or enough beyond k for the rerank to correct the order. A multiple of 8."""
    return (max(beam, k + k // 2 + 16) + 7) & ~7


@inline
def code_scan_pool_length(k: int) -> int:
    """Many more nodes lie just beyond the hits of a scan than of a walk, so it keeps more for the rerank."""
    return (CODE_SCAN_POOL_PER_HIT * k + CODE_SCAN_POOL + 7) & ~7


@inline
def key_node(key: int) -> int:
    return (key & TAG_MASK) >> 1


@inline
def next_epoch(scratch: Scratch) -> int:
    """Mark all nodes as unseen, and return the new EPOCH."""
    if scratch.counters[EPOCH] >= 250:
        for node in range(len(scratch.seen)):
            scratch.seen[node] = 0
        scratch.counters[EPOCH] = 0
    scratch.counters[EPOCH] += 3
    return scratch.counters[EPOCH]


@inline
def quantise_query(state: WalkState) -> None:
    """Make the query ready for the int8 codes, once. Many searches never read them."""
    queries = state.scratch.queries
    if not state.scratch.counters[IS_QUANTISED]:
        quantise_into_lane(state.int8, queries.vectors, 0, state.columns.metric == IP, queries.int8, 0)
        state.scratch.counters[IS_QUANTISED] = 1


@inline
def as_estimate(state: WalkState, score: float) -> float:
    """An exact score on the scale of the walk's estimates, up to a constant of the query."""
    queries = state.scratch.queries
    query_unit = 1 / max(queries.norms[0], 1e-100) if state.columns.metric == IP else state.codes.unit
    return (score - queries.int8.stats[OFFSET, 0]) * state.codes.unit * query_unit


@inline
def may_return(state: WalkState, row: int) -> bool:
    return not state.allowed.is_filter or _passes(state.allowed.test, state.columns, row)


@subroutine
def _passes(test: RowTest, columns: Columns, row: int) -> bool:
    if (len(test.row_mask) and not test.row_mask[row]) or (len(test.rows) and not _contains(test.rows, row)):
        return False
    if len(test.id_mask) and not (columns.ids[row] < len(test.id_mask) and test.id_mask[columns.ids[row]]):
        return False
    if len(test.excluded_ids) and _contains(test.excluded_ids, columns.ids[row]):
        return False
    return test.version < 0 or columns.removed_at[row] > test.version


@subroutine
def _contains(rising: np.ndarray, value: int) -> bool:
    """Narrows the range to a quarter at a time. LLVM gives binary search a branch, which is often mispredicted."""
    low = 0
    size = len(rising)
    while size >= 4:
        quarter = size >> 2
        passed = 0
        for part in range(1, 4):
            passed += peek(rising, low + part * quarter) <= value
        low += passed * quarter
        size -= 3 * quarter
    found = False
    for place in range(low, low + size):
        found |= peek(rising, place) == value
    return found


@inline
def next_copy(graph: NodeGraph, row: int) -> int:
    """The next row of the same node, or -1. A graph with no equal rows needs no look-up."""
    return -1 if len(graph.next_copy) == len(graph.first_row) else graph.next_copy[row]


@subroutine
def offer_node(state: WalkState, node: int, score: float) -> None:
    """Offer the node's rows that may be returned to the hits, and keep its exact score for the finish."""
    scratch = state.scratch
    was_offered = scratch.seen[node] == scratch.counters[EPOCH] + 2
    scratch.seen[node] = scratch.counters[EPOCH] + 1
    scratch.scored_nodes[scratch.counters[SCORED]] = node
    scratch.scores[scratch.counters[SCORED]] = score
    scratch.counters[SCORED] += 1
    row = -1 if was_offered else state.graph.first_row[node]
    while row >= 0 and (not may_return(state, row) or offer(state.hits, score, row)):
        row = next_copy(state.graph, row)


@inline
def count_returnable(state: WalkState, row: int, enough: int) -> int:
    """How many of a node's first row and the rows equal to it may be returned, up to `enough`."""
    count = 0
    while row >= 0 and count < enough:
        count += may_return(state, row)
        row = next_copy(state.graph, row)
    return count
