"""Rows are replaced at a steady rate beside one searching thread, in navindex and in the peers that can do that."""

import argparse
import importlib
import itertools
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from navindex import NavigableIndex
from navindex.runtime.threads import spans
from navindex.spaces.embedding import row_norms, unit_rows
from navindex_eval.contestants.roster import FAMILIES
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.workloads.timing import Figure, seconds_for, time_interleaved

_WRITES_PER_SECOND = 100
_MOVE_SHARE = 0.25  # Of the way to a random row: a new version has other neighbours, and still lies among the data.
_PEER_BEAM = 64  # USearch's default. hnswlib's, 10, would lose rows that a service would not.
_WARM_UP_ROWS = 6000  # Enough for a graph, and for updates of it.
_WARM_UP_RATE = 5000
# The project's targets, for background=True.
_MAX_FIRST_SECONDS = 0.5
_MAX_SEARCH_MS = 100
_MIN_SPEED = 0.8
_HEADER = (
    f"{'under churn':22}{'p50 µs':>9}{'p99 µs':>9}{'longest ms':>12}{'rows/s':>8}"
    f"{'probes':>9}{'missed both':>13}{'rows lost':>11}{'recall':>8}"
)


class Service(NamedTuple):
    """An index that two threads may call. `search` gives ids."""

    replace: Callable[[np.ndarray, np.ndarray], object]
    search: Callable[[np.ndarray], np.ndarray]


class Outcome(NamedTuple):
    """Under inner product a row need not be its own hit, so `missed` and `lost` are None."""

    seconds: np.ndarray  # Of each search.
    rate: float
    probes: int
    missed: int | None
    lost: int | None


class Churn:
    """The same replacements, in the same order, for every index."""

    def __init__(self, rows: np.ndarray, metric: str, queries: np.ndarray, share: float, rate: int) -> None:
        random = np.random.default_rng(0)
        self.rate = rate
        self.queries = queries
        self.finds_rows = metric != "ip"
        self.order = random.permutation(len(rows))[: max(1, round(share * len(rows)))]
        moved = (1 - _MOVE_SHARE) * rows[self.order] + _MOVE_SHARE * rows[
            random.integers(len(rows), size=len(self.order))
        ]
        self.before = rows
        self.after = rows.copy()
        self.after[self.order] = unit_rows(moved, row_norms(moved), moved) if metric == "cosine" else moved
        self._being_written = self.order[:1]

    def run(self, service: Service) -> Outcome:
        self._being_written = self.order[:1]
        has_ended = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            searching = pool.submit(self._search_until, has_ended, service)
            try:
                rate = len(self.order) / seconds_for(lambda: self._replace_all(service))
            finally:
                has_ended.set()
            seconds, probes, missed = searching.result()
        if not self.finds_rows:
            return Outcome(seconds, rate, probes, None, None)
        lost = sum(
            np.count_nonzero(~_holds(self.after, service.search(rows), rows))
            for rows in (self.after[start:stop] for start, stop in spans(len(self.after), 1024))
        )
        return Outcome(seconds, rate, probes, missed, int(lost))

    def _replace_all(self, service: Service) -> None:
        started = time.perf_counter()
        for start, stop in spans(len(self.order), max(1, self.rate // _WRITES_PER_SECOND)):
            self._being_written = ids = self.order[start:stop]
            time.sleep(max(0, started + stop / self.rate - time.perf_counter()))
            service.replace(self.after[ids], ids)

    def _search_until(self, has_ended: threading.Event, service: Service) -> tuple[np.ndarray, int, int]:
        """Queries of the dataset take turns with probes for a row that is about to be replaced, or is being."""
        seconds = []
        probes = missed = 0

        def timed(query: np.ndarray) -> np.ndarray:
            started = time.perf_counter()
            ids = service.search(query)
            seconds.append(time.perf_counter() - started)
            return ids

        def finds(version: np.ndarray, row: int) -> bool:
            query = version[row : row + 1]
            return bool(_holds(version, timed(query), query)[0])

        for turn in itertools.count():
            timed(self.queries[turn % len(self.queries)][None])
            if self.finds_rows:
                ids = self._being_written
                row = ids[turn % len(ids)]
                probes += 1
                # The old version first: if that has gone, the new one must be there already.
                missed += not (finds(self.before, row) or finds(self.after, row))
            if has_ended.is_set():
                break
        return np.array(seconds), probes, missed


def _holds(rows: np.ndarray, ids: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """For each query, whether one of its hits is a row equal to it."""
    return ((rows[ids] == queries[:, None]).all(axis=2) & (ids >= 0)).any(axis=1)


def _ours(index: NavigableIndex, k: int) -> Service:
    return Service(index.upsert, lambda queries: index.search(queries, k)[1])


def _peer(family: str, library: Any, dataset: Dataset, k: int, threads: int) -> Service:
    """Calls take turns under a lock, since hnswlib does not allow a search beside a write. USearch is treated alike."""
    kind = FAMILIES[family]
    contestant = kind(library, dataset.rows.shape[1], dataset.metric, kind.defaults)
    contestant.build(dataset.rows, threads)
    searcher = contestant.searcher(k, max(k, _PEER_BEAM), threads)
    lock = threading.Lock()

    def replace(rows: np.ndarray, ids: np.ndarray) -> None:
        with lock:
            if family == "hnswlib":
                contestant.index.add_items(rows, ids, num_threads=threads)
            else:
                contestant.index.remove(ids)
                contestant.index.add(ids, rows, threads=threads)

    def search(queries: np.ndarray) -> np.ndarray:
        with lock:
            answer = searcher(queries)
        return contestant.ids(answer).astype(np.int64)

    return Service(replace, search)


def figures(dataset: Dataset, threads: int, args: argparse.Namespace) -> Iterator[Figure]:
    """Print a line for each index, and then give the figures of navindex with background=True."""
    k = args.k
    queries = dataset.queries
    churn = Churn(dataset.rows, dataset.metric, queries, args.share, args.rate)
    truth = Truth(churn.after, queries, dataset.metric, exact_neighbors(churn.after, queries, dataset.metric, k))

    def filled(rows: np.ndarray, background: bool) -> NavigableIndex:
        index = NavigableIndex(rows.shape[1], dataset.metric, threads=threads, progress=False, background=background)
        index.add(rows)
        if not background:
            index.build()
        return index

    def report(name: str, service: Service) -> Outcome:
        outcome = churn.run(service)
        print(_line(name, outcome, truth.recall(service.search(queries))), flush=True)
        return outcome

    # A small run of the same steps, so that no timing includes compilation.
    small = Churn(dataset.rows[:_WARM_UP_ROWS], dataset.metric, queries, args.share, _WARM_UP_RATE)
    for background in (False, True):
        small.run(_ours(index := filled(small.before, background), k))
        index.wait()

    print(_HEADER)
    for family in ("hnswlib", "usearch"):
        try:
            library = importlib.import_module(FAMILIES[family].module)
        except ImportError:
            print(f"{family:22}is not installed; the extra {FAMILIES[family].extra} has it")
        else:
            report(family, _peer(family, library, dataset, k, threads))
    report("navindex", _ours(filled(dataset.rows, False), k))

    index = filled(dataset.rows, True)
    first_seconds = seconds_for(lambda: index.search(queries[:1], k))
    outcome = report("navindex, background", _ours(index, k))
    yield Figure("background: seconds for the first search after one add", first_seconds, high=_MAX_FIRST_SECONDS)
    yield Figure("background: longest search under churn, ms", 1e3 * outcome.seconds.max(), high=_MAX_SEARCH_MS)
    if outcome.missed is not None and outcome.lost is not None:
        yield Figure("background: probes that missed both versions", outcome.missed, high=0)
        yield Figure("background: rows lost", outcome.lost, high=0)
    index.wait()
    yield Figure("after wait(): certified", index.certified, low=1)
    yield Figure("after wait(): violations", index.verify(targets=min(args.targets, len(index))).violations, high=0)
    jobs = [partial(each.search, queries, k) for each in (filled(churn.after, False), index)]
    fresh, changed = time_interleaved(jobs, len(queries), args.repeats)
    speed = statistics.median(before / after for before, after in zip(fresh, changed, strict=True))
    yield Figure("after wait(): queries a second over a fresh index's", speed, low=_MIN_SPEED)


def _line(name: str, outcome: Outcome, recall: float) -> str:
    median, high, longest = np.percentile(outcome.seconds, [50, 99, 100])
    missed, lost = ("-" if count is None else count for count in (outcome.missed, outcome.lost))
    return (
        f"{name:22}{1e6 * median:9.0f}{1e6 * high:9.0f}{1e3 * longest:12.1f}{outcome.rate:8.0f}"
        f"{outcome.probes:9}{missed:>13}{lost:>11}{recall:8.4f}"
    )
