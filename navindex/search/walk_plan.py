"""The plan that walks the graph. It shares its queries between threads and kernels."""

import copy
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from navindex.checks import bad_rows_error
from navindex.codes.walk import WalkCodes
from navindex.graph.nodes import NodeGraph
from navindex.kernels.compiler.pinned import pin
from navindex.runtime.threads import PerThread, default_threads, thread_map
from navindex.search.answer import TOO_EARLY, UNANSWERED, answer
from navindex.search.context import BEST, SPENT, Prepared, Request, Search, Walker, lay_out, pool_capacity
from navindex.search.finish import answer_within_ratio
from navindex.search.hits import Hits
from navindex.search.scan import ALL_ACCEPTED, Scan
from navindex.search.scan_plan import Results, ScanPlan
from navindex.search.scheduling import Schedule
from navindex.search.shortcuts import Shortcuts

NO_FILTER = np.empty(0, np.uint8)
_NO_TRACE = np.empty((0, 3), np.int64)
NONE_HIDDEN = np.empty((0, 0), np.int32)
# Work is counted in beam times queries. A thread's share takes a fraction of a millisecond or more, a call some ten.
_LEAST_WORK = 16
_USUAL_WIDENING = 3  # Of a beam, by a slack.
_LEAST_PIECE = 64  # Less would have the threads fight over the shared counter.
_LEAST_SHARE = 300  # Less is done before another thread has woken.
_WORK_A_CALL = 20_000  # Between two chances for Ctrl-C.
_SORTED_TOGETHER = 32_768  # Queries. Bounds the memory for their prepared forms.
_FEW = 2 * _LEAST_SHARE // _LEAST_WORK
_NO_SCHEDULE = Schedule.of(0, 1, 1, 1)
_FLOAT32 = np.dtype(np.float32)
_INT64 = np.dtype(np.int64)


class GraphSearcher:
    """A graph, with scratch space for each thread that searches it."""

    def __init__(self, graph: NodeGraph, codes: WalkCodes, shortcuts: Shortcuts) -> None:
        self.graph = graph
        self.entries = shortcuts.entry_points(graph)
        self.routes = shortcuts.routes(graph)
        self.codes = codes
        self._local = threading.local()

    def without_copies(self) -> "GraphSearcher":
        """The same, with each node standing for its first row alone."""
        searcher = copy.copy(self)
        searcher.graph = self.graph._replace(next_copy=np.full_like(self.graph.next_copy, -1))
        return searcher

    def scratch(self, pool: int) -> tuple[Walker, Prepared]:
        scratch = getattr(self._local, "scratch", None)
        if scratch is None or len(scratch[0].pool) < pool:
            walker = Walker.empty(self.graph, len(self.entries), self.codes, max(256, 2 * pool))
            scratch = self._local.scratch = walker, Prepared.empty(self.codes, _FEW)
        return scratch

    def queue(self) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(self._local, "queue"):
            self._local.queue = np.empty(len(self.graph.near), np.int32), np.empty(len(self.graph.near))
        return self._local.queue


class WalkPlan:
    """One request to a graph and its tail, ready for any number of calls from any threads.

    `fallback` gives the plan for a query that the graph cannot answer. With a `ratio`, no row that is left out is
    nearer than the k-th distance over it, if the graph is certified.
    """

    def __init__(
        self,
        searcher: GraphSearcher,
        tail: Scan,
        request: Request,
        k: int,
        fallback: Callable[[], ScanPlan],
        ratio: float = 0.0,
    ) -> None:
        self._fallback = fallback
        self._ratio = ratio
        self.searcher = searcher
        self.tail = tail
        self.request = request
        self.k = k
        self._work = max(request.beam * (_USUAL_WIDENING if request.slack else 1), request.wanted, _LEAST_WORK)
        self._few = max(2 * _LEAST_SHARE // self._work, 1)
        self._local = threading.local()

    def _pinned(self) -> Any:
        """This thread's `Search` for a few queries, pinned."""
        try:
            return self._local.search
        except AttributeError:
            searcher = self.searcher
            walker, prepared = searcher.scratch(pool_capacity(self.request))
            parts = self.tail, self.request, walker, Hits.empty(self.k), prepared, _NO_SCHEDULE, _NO_TRACE, NONE_HIDDEN
            search = Search(searcher.graph, searcher.routes, searcher.entries, searcher.codes, *parts)
            self._local.search = pin(search, lay_out)
            return self._local.search

    def search(self, source: np.ndarray, threads: int) -> Results:
        if self._ratio:
            return self._search_within_ratio(source, threads)
        values, ids, incomplete = self.walk(source, threads)
        if incomplete:
            left = ids[:, 0] == UNANSWERED
            values[left], ids[left] = self._fallback().search(source[left], threads)
        return values, ids

    def count_distances(self, source: np.ndarray, threads: int) -> np.ndarray:
        trace = new_trace(len(source))
        left = self.walk(source, threads, trace)[1][:, 0] == UNANSWERED
        return trace[:, SPENT] + left * self._fallback().count_distances(source, threads)

    def walk(
        self, source: np.ndarray, threads: int, trace: np.ndarray = _NO_TRACE, hidden: np.ndarray = NONE_HIDDEN
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """(D, I) from the graph and the tail, and whether some query is marked UNANSWERED."""
        count = len(source)
        values = np.empty((count, self.k), _FLOAT32)
        ids = np.empty((count, self.k), _INT64)
        if count <= self._few and trace is _NO_TRACE:
            outcome = answer(self._pinned(), True, source, values, ids)
        else:
            outcomes = [ALL_ACCEPTED]
            for start in range(0, count, _SORTED_TOGETHER):
                part = slice(start, start + _SORTED_TOGETHER)
                outcomes += self._shared(threads, trace[part], hidden[part], source[part], values[part], ids[part])
            outcome = max(outcomes) if max(outcomes) > ALL_ACCEPTED else min(outcomes)
        if outcome > ALL_ACCEPTED:
            raise bad_rows_error(source, "q")
        return values, ids, outcome == UNANSWERED

    def _shared(self, threads: int, trace: np.ndarray, hidden: np.ndarray, *batch: np.ndarray) -> list[int]:
        count = len(batch[0])
        work = self._work
        threads = max(min(threads or default_threads(), count, count * work // _LEAST_SHARE), 1)
        schedule = Schedule.of(count, threads, max(_LEAST_PIECE // work, 1), max(_WORK_A_CALL // work, 1))
        prepared = Prepared.empty(self.searcher.codes, count)
        searches = PerThread(
            lambda: self._pinned().value._replace(prepared=prepared, schedule=schedule, trace=trace, hidden=hidden)
        )

        def work_once(number: int) -> int:
            while (outcome := answer(searches.value, False, *batch)) == TOO_EARLY:
                time.sleep(1e-4)
            return outcome

        return thread_map(work_once, range(count // schedule.most + threads), threads)

    def _search_within_ratio(self, source: np.ndarray, threads: int) -> Results:
        trace = new_trace(len(source))
        values, ids, _ = self.walk(source, threads, trace)

        def run(query: int) -> None:
            start = max(int(trace[query, BEST]), 0)
            one = source[query : query + 1]
            answer_within_ratio(
                self._pinned(), one, start, self._ratio, *self.searcher.queue(), values[query], ids[query]
            )

        thread_map(run, range(len(source)), threads)
        return values, ids


def new_trace(count: int) -> np.ndarray:
    return np.zeros((count, _NO_TRACE.shape[1]), np.int64)
