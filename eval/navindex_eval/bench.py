"""The measurements on one index. They run in that index's own process."""

import gc
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from navindex.errors import import_extra
from navindex.graph import Graph
from navindex.kernels.compiler.supply import seconds_compiling
from navindex.runtime.threads import spans
from navindex_eval.contestants.base import Contestant, Effort, Search
from navindex_eval.contestants.navigable import Navindex, NavindexGraph
from navindex_eval.contestants.roster import FAMILIES, Entrant

_SHORTEST_TIMING = 0.1  # Seconds. Long beside the operating system's time slices.
_SINGLE_QUERIES = 2000  # Leaves 20 above the 99th percentile.
_SINGLE_SECONDS = 1.0  # Stops the timing early for an index that is slow.
_COMPILE_SHARE = 0.01  # A build that spent more of its time compiling is timed again.
_COUNTED_QUERIES = 500  # Distance counts are deterministic, so a small sample will do.
# Queries to run before timing, because another contestant has filled the processor's caches.
_WARM_UP_BATCH = 64
_WARM_UP_SINGLES = 16
_STORED_ROW_BATCH = 8192  # Rows searched for in one call, which bounds the memory for their copy.


def time_build(contestant: Contestant, rows: np.ndarray, threads: int) -> tuple[float, bool]:
    """The seconds that a build took, and whether compiling took a part of them that matters."""
    before = seconds_compiling()
    start = time.perf_counter()
    contestant.build(rows, threads)
    seconds = time.perf_counter() - start
    return seconds, seconds_compiling() - before > _COMPILE_SHARE * seconds


class Bench:
    def __init__(self, entrant: Entrant, metric: str, data: Path, graph_only: bool = False) -> None:
        family = NavindexGraph if graph_only and entrant.family == "navindex" else FAMILIES[entrant.family]
        queries = np.load(data / "queries.npy")
        learn = np.load(data / "learn.npy", mmap_mode="r") if (data / "learn.npy").exists() else None
        library = import_extra(family.module, family.extra)
        self._contestant = family(library, queries.shape[1], metric, entrant.settings, learn)
        self._queries = self._contestant.prepare(queries)
        self._rows_file = data / "rows.npy"
        self._pools = ThreadpoolController()
        self._rows: np.ndarray | None = None

    def warm_up(self, threads: int) -> float:
        """The seconds spent compiling and loading code."""
        start = time.perf_counter()
        self._contestant.warm_up(np.load(self._rows_file, mmap_mode="r"), threads)
        return time.perf_counter() - start

    def get_ready(self) -> None:
        """Drop any index and load the rows, so that a build's memory is its own."""
        self._contestant.index = None
        gc.collect()
        self._rows = self._contestant.prepare_rows(np.load(self._rows_file))

    def build(self, threads: int) -> tuple[float, bool]:
        assert self._rows is not None
        self._pools.limit(limits=threads)
        timing = time_build(self._contestant, self._rows, threads)
        self._rows = None
        return timing

    def save(self, file: Path) -> int:
        self._contestant.save(file)
        return self._contestant.nbytes(file)

    def load(self, file: Path) -> None:
        self._contestant.load(file)

    def _searcher(self, k: int, effort: Effort, threads: int) -> Search:
        self._pools.limit(limits=threads)
        if isinstance(effort, float):
            assert isinstance(self._contestant, Navindex)
            return self._contestant.searcher_for_recall(k, effort, threads)
        return self._contestant.searcher(k, effort, threads)

    def default_recall(self) -> float:
        """The recall that navindex aims for when a search names none."""
        return self._contestant.index.recall

    def search(self, k: int, effort: Effort, threads: int) -> np.ndarray:
        found = self._contestant.ids(self._searcher(k, effort, threads)(self._queries)).astype(np.int64)
        return np.pad(found, [(0, 0), (0, k - found.shape[1])], constant_values=-1)

    def distances_computed(self, k: int, beam: int | None) -> float | None:
        return self._contestant.distances_computed(self._queries[:_COUNTED_QUERIES], k, beam)

    def time_batch(self, k: int, effort: Effort, threads: int) -> float:
        """Queries per second with all of them in one call."""
        search = self._searcher(k, effort, threads)
        search(self._queries[-_WARM_UP_BATCH:])
        calls = 0
        start = time.perf_counter()
        while (seconds := time.perf_counter() - start) < _SHORTEST_TIMING or not calls:
            search(self._queries)
            calls += 1
        return calls * len(self._queries) / seconds

    def time_singly(self, k: int, effort: Effort) -> tuple[float, float, float]:
        """Queries per second with one in each call, and the 50th and 99th percentile of the latency in seconds."""
        search = self._searcher(k, effort, 1)
        clock = time.perf_counter
        queries = list(self._queries[:_SINGLE_QUERIES, None])
        for query in queries[-_WARM_UP_SINGLES:]:
            search(query)
        marks = [clock()]
        while marks[-1] - marks[0] < _SHORTEST_TIMING:
            for query in queries:
                search(query)
                marks.append(now := clock())
                if now - marks[0] > _SINGLE_SECONDS:
                    break
        latencies = np.diff(marks)
        return float(1 / latencies.mean()), float(np.median(latencies)), float(np.quantile(latencies, 0.99))

    def count_not_found(self, beam: int | None, threads: int, step: int) -> int:
        """Of every `step`-th stored row, how many a search for it answers with neither that row nor an equal one."""
        rows = np.load(self._rows_file, mmap_mode="r")
        stored = partial(self._contestant.as_stored, rows)
        search = self._searcher(1, beam, threads)
        missed = 0
        # Rows that differ only in how their scaling rounded are the same direction.
        tolerance = 2 * np.finfo(np.float32).eps if self._contestant.metric == "cosine" else 0
        for start, stop in spans(len(rows[::step]), _STORED_ROW_BATCH):
            asked = np.array(stored(np.arange(start, stop) * step))
            found = self._contestant.ids(search(self._contestant.prepare(asked))).astype(np.int64)[:, 0]
            missed += int(np.sum((found < 0) | (np.abs(stored(np.maximum(found, 0)) - asked).max(axis=1) > tolerance)))
        return missed

    def graph(self) -> Graph | None:
        return self._contestant.graph()

    def certificate(self) -> dict[str, Any]:
        certificate = self._contestant.index.verify()
        return {"ok": bool(certificate.ok), "violations": int(certificate.violations)}
