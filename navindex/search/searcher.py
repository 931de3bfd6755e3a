"""Shares the queries of a graph search between threads and kernels."""

import threading
import time
from typing import Any

import numpy as np

from navindex.checks import bad_rows_error
from navindex.codes.walk import WalkCodes
from navindex.runtime.pinned import pin
from navindex.runtime.threads import PerThread, thread_map
from navindex.search.answer import TOO_EARLY, UNANSWERED, answer
from navindex.search.batches import Results
from navindex.search.finish import answer_within_ratio
from navindex.search.hits import Hits
from navindex.search.parts import BEST, HIDDEN, Bearings, Network, Request, Search, Walker, pool_capacity
from navindex.search.scan import ALL_ACCEPTED, Scan
from navindex.search.turns import Turns

NO_FILTER = np.empty(0, np.uint8)
_NO_TRACE = np.empty((0, 3), np.int64)
# Work is counted in beam times queries. A thread's share takes a fraction of a millisecond or more, a turn some ten.
_LEAST_WORK, _LEAST_PIECE, _LEAST_SHARE, _TURN = 16, 64, 300, 20_000
_SORTED_TOGETHER = 32_768
_FEW = 2 * _LEAST_SHARE // _LEAST_WORK
_NO_TURNS = Turns.of(0, 1, 1, 1)
_FLOAT32, _INT64 = np.dtype(np.float32), np.dtype(np.int64)


class GraphSearcher:
    """A graph, with scratch space for each thread that searches it."""

    def __init__(self, network: Network, codes: WalkCodes) -> None:
        self.network, self.codes = network, codes
        self._local = threading.local()

    def scratch(self, pool: int) -> tuple[Walker, Bearings]:
        scratch = getattr(self._local, "scratch", None)
        if scratch is None or len(scratch[0].pool) < pool:
            walker = Walker.empty(self.network, self.codes, max(256, 2 * pool))
            scratch = self._local.scratch = walker, Bearings.empty(self.codes, _FEW)
        return scratch

    def queue(self) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(self._local, "queue"):
            self._local.queue = np.empty(len(self.network.near), np.int32), np.empty(len(self.network.near))
        return self._local.queue


class Route:
    """One request to a graph and its tail, ready for any number of calls from any threads."""

    def __init__(self, searcher: GraphSearcher, tail: Scan, request: Request, k: int) -> None:
        self.searcher, self.tail, self.request, self.k = searcher, tail, request, k
        self._work = max(request.beam, request.wanted, _LEAST_WORK)
        self._few = max(2 * _LEAST_SHARE // self._work, 1)
        self._local = threading.local()

    def _pinned(self) -> Any:
        """This thread's `Search` for a few queries, pinned."""
        try:
            return self._local.search
        except AttributeError:
            searcher, (walker, bearings) = self.searcher, self.searcher.scratch(pool_capacity(self.request))
            parts = self.tail, self.request, walker, Hits.empty(self.k), bearings, _NO_TURNS, _NO_TRACE
            self._local.search = pin(Search(searcher.network, searcher.codes, *parts))
            return self._local.search

    def search(
        self, source: np.ndarray, threads: int, trace: np.ndarray = _NO_TRACE
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """(D, I) from the graph and the tail, and whether some query is marked UNANSWERED."""
        count = len(source)
        values, ids = np.empty((count, self.k), _FLOAT32), np.empty((count, self.k), _INT64)
        if count <= self._few and trace is _NO_TRACE:
            outcome = answer(self._pinned(), True, source, values, ids)
        else:
            outcomes = []
            for start in range(0, count, _SORTED_TOGETHER):
                part = slice(start, start + _SORTED_TOGETHER)
                outcomes += self._in_turns(threads, trace[part], source[part], values[part], ids[part])
            outcome = max(outcomes) if max(outcomes) > ALL_ACCEPTED else min(outcomes)
        if outcome > ALL_ACCEPTED:
            raise bad_rows_error(source, "q")
        return values, ids, outcome == UNANSWERED

    def _in_turns(self, threads: int, trace: np.ndarray, *batch: np.ndarray) -> list[int]:
        count, work = len(batch[0]), self._work
        threads = max(min(threads, count, count * work // _LEAST_SHARE), 1)
        turns = Turns.of(count, threads, max(_LEAST_PIECE // work, 1), max(_TURN // work, 1))
        bearings = Bearings.empty(self.searcher.codes, count)
        searches = PerThread(lambda: pin(self._pinned().value._replace(bearings=bearings, turns=turns, trace=trace)))

        def take_turn(number: int) -> int:
            while (outcome := answer(searches.value, False, *batch)) == TOO_EARLY:
                time.sleep(1e-4)
            return outcome

        return thread_map(take_turn, range(count // turns.most + threads), threads)

    def search_within_ratio(self, source: np.ndarray, ratio: float, threads: int) -> Results:
        """(D, I) such that no row left out is nearer than the k-th distance over `ratio`, on a certified graph."""
        trace = new_trace(len(source))
        values, ids, _ = self.search(source, threads, trace)

        def run(query: int) -> None:
            start, one = max(int(trace[query, BEST]), 0), source[query : query + 1]
            answer_within_ratio(self._pinned(), one, start, ratio, *self.searcher.queue(), values[query], ids[query])

        thread_map(run, range(len(source)), threads)
        return values, ids


def new_trace(count: int, hidden: np.ndarray | int = -1) -> np.ndarray:
    trace = np.zeros((count, 3), np.int64)
    trace[:, HIDDEN] = hidden
    return trace
