"""The plan that walks the graph: it gives each thread its scratch space and calls the kernel.

Queries for which the kernel gives up are then answered by a scan. A record is *pinned* when it has been converted once
to the layout that kernels read (`kernels/compiler/pinned.py`), which saves a small search that conversion on each call.
"""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from navindex.checks import bad_rows_error
from navindex.codes.walk import WalkCodes
from navindex.graph.nodes import NodeGraph
from navindex.kernels.compiler.pinned import pin
from navindex.runtime.threads import default_threads, thread_map
from navindex.search.calibration import NO_SCALE, Calibration, HardnessScale
from navindex.search.config import (
    MAX_SORTED_QUERIES,
    MIN_CLAIM_WORK,
    MIN_QUERY_WORK,
    MIN_THREAD_WORK,
    NODES_PER_CHUNK,
    SLACK_WORK_FACTOR,
    WORK_PER_KERNEL_CALL,
)
from navindex.search.filters import NO_ROWS, Filter
from navindex.search.hits import Hits, Results
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.scores import ALL_VALID
from navindex.search.walk.answer import NOT_READY, UNANSWERED, UNLISTED, answer
from navindex.search.walk.scheduling import NOT_SHARED, Schedule
from navindex.search.walk.state import (
    NO_GOAL,
    NO_TRACE,
    NONE_HELD_OUT,
    TRACE_DISTANCES,
    Allowed,
    Batch,
    ProofGoal,
    Scratch,
    WalkState,
    code_scan_pool_length,
    lay_out_allowed,
    lay_out_batch,
    lay_out_state,
    pool_length,
)

_NO_EFFORTS = np.empty((0, 4))
_MAX_UNSHARED_QUERIES = 2 * MIN_THREAD_WORK // MIN_QUERY_WORK
_FLOAT32 = np.dtype(np.float32)
_INT64 = np.dtype(np.int64)


class GraphSearcher:
    """A graph with all that was fitted to it, and scratch space for each thread. `WalkState` explains the fields."""

    def __init__(
        self,
        graph: NodeGraph,
        edges: np.ndarray,
        entries: np.ndarray,
        bloom_filter: np.ndarray,
        lifted_norm: float,
        codes: WalkCodes,
        spacing: np.ndarray,
        calibration: Calibration,
    ) -> None:
        self.graph = graph
        self.edges = edges
        self.entries = entries
        self.bloom_filter = bloom_filter
        self.lifted_norm = lifted_norm
        self.codes = codes
        self.spacing = spacing
        self.calibration = calibration
        self.nodes = len(graph.near)
        self.rows = len(graph.next_copy)  # The graph holds the table's first rows, removed ones included.
        # Cached, because each change of the index discards its plans, and this look-up takes longer than a search.
        self.look_up = functools.lru_cache(calibration.default.look_up)
        self.radius_credit: dict[Any, float] = {}  # See `radius.py`.
        self._local = threading.local()

    @functools.cached_property
    def node_of_row(self) -> np.ndarray:
        return self.graph.node_of_rows()

    def scratch(self, pool: int) -> tuple[Scratch, Any]:
        """This thread's scratch space, with room for `pool` candidates, and its pinned `Batch` for a few queries."""
        parts = getattr(self._local, "scratch", None)
        if parts is None or len(parts[0].pool) < pool:
            scratch = Scratch.empty(self.graph, len(self.entries), self.codes, max(256, 2 * pool))
            batch = pin(Batch.empty(self.codes, _MAX_UNSHARED_QUERIES, NOT_SHARED), lay_out_batch)
            parts = self._local.scratch = scratch, batch
        return parts


class WalkPlan:
    """A walk of the graph and a scan of the `waiting` rows outside it, for any number of calls from any threads.

    `fallback` makes the plan for queries that need too wide a beam. `WalkState` explains the other arguments. A plan
    with `efforts` is for `with_filter`.
    """

    def __init__(
        self,
        searcher: GraphSearcher,
        waiting: Scan,
        fallback: Callable[[], ScanPlan],
        *,
        k: int,
        beam: int,
        slack: float,
        max_beam: int,
        scale: HardnessScale = NO_SCALE,
        first_pool_size: int = 0,
        efforts: np.ndarray = _NO_EFFORTS,
        goal: ProofGoal = NO_GOAL,
    ) -> None:
        self.searcher = searcher
        self.waiting = waiting
        self.fallback = fallback
        self.k = k
        self.beam = beam
        self.slack = slack
        self.max_beam = max_beam
        self.scale = scale
        self.first_pool_size = first_pool_size or pool_length(beam, k)
        self.efforts = efforts
        self.filter: Filter | None = None
        self.allowed: Any = pin(Allowed(waiting.rows), lay_out_allowed)
        self.goal = goal
        self._query_work = max(beam * (SLACK_WORK_FACTOR if slack else 1), k, MIN_QUERY_WORK)
        if goal.radius:  # Its proof may take as long as a scan.
            self._query_work = max(self._query_work, MIN_THREAD_WORK)
        self._max_unshared = max(2 * MIN_THREAD_WORK // self._query_work, 1)
        self._result_shape = 1, k
        self._local = threading.local()

    def with_filter(
        self, filter: Filter, scan_cost: float, scans_codes: bool, skips_walk: bool, fallback: Callable[[], ScanPlan]
    ) -> Self:
        """The plan for the rows of `filter`. It shares this one's scratch space, so making it takes microseconds.

        `Allowed` explains the arguments.
        """
        plan = object.__new__(type(self))
        plan.__dict__.update(self.__dict__)
        plan.filter = filter
        plan.fallback = fallback
        waiting = filter.among(self.waiting.rows) if len(self.waiting.rows) else NO_ROWS
        nodes = filter.list_nodes(self.searcher.node_of_row) if skips_walk else filter.nodes
        listed = (False, NO_ROWS) if nodes is None else (True, nodes)
        max_depth = self.k + filter.max_rejected_rows
        plan.allowed = Allowed(waiting, True, filter.test, max_depth, scan_cost, scans_codes, skips_walk, *listed)
        return plan

    def search_one(self, query: np.ndarray, threads: int) -> Results | None:
        """`search` for an array that only the kernel checks. Returns None unless it is one row of float32 values."""
        values = np.empty(self._result_shape, _FLOAT32)
        ids = np.empty(self._result_shape, _INT64)
        try:
            state, batch = self._local.pinned
        except AttributeError:
            state, batch = self._pinned()
        outcome = answer.attempt(state, self.allowed, batch, query, values, ids)  # type: ignore[attr-defined]
        if outcome == ALL_VALID:
            return values, ids
        return self.fallback().search(query, threads) if outcome == UNANSWERED == ids[0, 0] else None

    def search(self, raw_queries: np.ndarray, threads: int) -> Results:
        values, ids, is_incomplete = self.walk(raw_queries, threads)
        if is_incomplete:
            self.scan_unanswered(raw_queries, values, ids, threads)
        return values, ids

    def scan_unanswered(self, raw_queries: np.ndarray, values: np.ndarray, ids: np.ndarray, threads: int) -> int:
        """Complete the results of `walk`. Returns the number of queries that it had given up."""
        left = np.flatnonzero(ids[:, 0] == UNANSWERED)
        values[left], ids[left] = self.fallback().search(raw_queries[left], threads)
        return len(left)

    def count_distances(self, raw_queries: np.ndarray, threads: int) -> np.ndarray:
        trace = new_trace(len(raw_queries))
        left = self.walk(raw_queries, threads, trace)[1][:, 0] == UNANSWERED
        return trace[:, TRACE_DISTANCES].astype(np.int64) + left * self.fallback().count_distances(raw_queries, threads)

    def walk(
        self, raw_queries: np.ndarray, threads: int, trace: np.ndarray = NO_TRACE, held_out: np.ndarray = NONE_HELD_OUT
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Walk for each query, with no fallback. Returns D, I and whether some query's first id is UNANSWERED.

        `trace` and `held_out` are as in `Batch`. Pass a `trace` with `held_out`, or a small batch ignores `held_out`.
        """
        count = len(raw_queries)
        allowed = self.allowed
        values = np.empty((count, self.k), _FLOAT32)
        ids = np.empty((count, self.k), _INT64)
        if count <= self._max_unshared and trace is NO_TRACE:
            state, batch = self._pinned()
            outcome = answer(state, allowed, batch, raw_queries, values, ids)
        else:
            outcomes = [ALL_VALID]
            for start in range(0, count, MAX_SORTED_QUERIES):
                part = slice(start, start + MAX_SORTED_QUERIES)
                outcomes += self._share(
                    raw_queries[part], values[part], ids[part], trace[part], held_out[part], threads
                )
            # An invalid query (a number from 0 up) matters most, then UNANSWERED (-2), then ALL_VALID (-1).
            outcome = max(outcomes) if max(outcomes) > ALL_VALID else min(outcomes)
        if outcome > ALL_VALID:
            raise bad_rows_error(raw_queries, "q")
        if outcome == UNANSWERED and self.filter is not None and (ids[:, 0] == UNLISTED).any():
            self.allowed = allowed._replace(has_nodes=True, nodes=self.filter.list_nodes(self.searcher.node_of_row))
            return self.walk(raw_queries, threads, trace, held_out)
        return values, ids, outcome == UNANSWERED

    def _pool_capacity(self) -> int:
        size = max(pool_length(self.max_beam, self.k), self.first_pool_size)
        if len(self.efforts):
            size = max(size, pool_length(0, self.max_beam), code_scan_pool_length(self.k))
        return size + 2 * NODES_PER_CHUNK

    def _pinned(self) -> tuple[Any, Any]:
        """This thread's `WalkState` and its `Batch` for a few queries, laid out for the kernel once."""
        try:
            return self._local.pinned
        except AttributeError:
            searcher = self.searcher
            scratch, batch = searcher.scratch(self._pool_capacity())
            state = WalkState(
                graph=searcher.graph,
                edges=searcher.edges,
                entries=searcher.entries,
                bloom_filter=searcher.bloom_filter,
                lifted_norm=searcher.lifted_norm,
                codes=searcher.codes,
                spacing=searcher.spacing,
                columns=self.waiting.columns,
                int8=self.waiting.codes,
                allowed=Allowed(self.waiting.rows),
                k=self.k,
                beam=self.beam,
                slack=self.slack,
                scale=self.scale,
                max_beam=self.max_beam,
                first_pool_size=self.first_pool_size,
                efforts=self.efforts,
                goal=self.goal,
                scratch=scratch,
                hits=Hits.empty(self.k),
            )
            self._local.pinned = pin(state, lay_out_state), batch
            return self._local.pinned

    def _share(
        self,
        raw_queries: np.ndarray,
        values: np.ndarray,
        ids: np.ndarray,
        trace: np.ndarray,
        held_out: np.ndarray,
        threads: int,
    ) -> list[int]:
        """Answer a batch on as many threads as it has work for. Returns the outcome of each kernel call."""
        count = len(raw_queries)
        work = self._query_work
        threads = max(min(threads or default_threads(), count, count * work // MIN_THREAD_WORK), 1)
        schedule = Schedule.of(count, threads, max(MIN_CLAIM_WORK // work, 1), max(WORK_PER_KERNEL_CALL // work, 1))
        batch = Batch.empty(self.searcher.codes, count, schedule, trace, held_out)

        def call_kernel(_: int) -> int:
            while (outcome := answer(self._pinned()[0], self.allowed, batch, raw_queries, values, ids)) == NOT_READY:
                time.sleep(1e-4)
            return outcome

        # A kernel call returns once it has answered `max_claim` queries, so there must be enough calls for them all.
        return thread_map(call_kernel, range(count // schedule.max_claim + threads), threads)


def new_trace(count: int) -> np.ndarray:
    return np.zeros((count, NO_TRACE.shape[1]))
