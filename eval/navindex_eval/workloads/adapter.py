"""Time navindex_adapters.faiss beside the real faiss.IndexFlatL2, on the same threads.

The two take turns, and each figure is the median of the rounds. Builds and
compilation are done before timing. The exit status is 1 if a target is missed.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from navindex.cli.program import about, positive, printable
from navindex.runtime.threads import default_threads
from navindex_adapters import faiss as ours
from navindex_adapters.faiss.real import real_faiss
from navindex_eval.datasets.dataset import Dataset, prepare
from navindex_eval.datasets.sources import SourceOptions, check_exists, open_source

_RECALL = 0.99
_SMALL_ROWS = 1000
_HEADER = f"{'':34}{'FAISS µs':>10}{'ours µs':>10}{'speed-up':>10}{'range':>16}{'recall':>8}  target"


class Row(NamedTuple):
    """Seconds a query or a row, for each round. `target` is the least speed-up; 0.5 allows twice FAISS's time."""

    name: str
    theirs: list[float]
    mine: list[float]
    target: float
    recall: float | None = None

    @property
    def speedups(self) -> list[float]:
        return [theirs / mine for theirs, mine in zip(self.theirs, self.mine, strict=True)]

    @property
    def met(self) -> bool:
        return statistics.median(self.speedups) >= self.target

    def __str__(self) -> str:
        times = "".join(f"{1e6 * statistics.median(seconds):10.1f}" for seconds in (self.theirs, self.mine))
        spread = f"{min(self.speedups):.2f}-{max(self.speedups):.2f}"
        recall = "" if self.recall is None else f"{self.recall:.4f}"
        verdict = f"{self.target:g}x {'met' if self.met else 'MISSED'}"
        return f"{self.name:34}{times}{statistics.median(self.speedups):9.2f}x{spread:>16}{recall:>8}  {verdict}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("datasets", nargs="+", metavar="DATASET", help="an ann-benchmarks HDF5 file, or anything that `run` takes")
    add("--threads", nargs="+", type=positive, default=[default_threads()], metavar="N", help="default: all cores")
    add("-k", type=positive, default=10, help="default: 10")
    add("--queries", type=positive, default=2000, metavar="N", help="the size of the batch (default: 2000)")
    add("--single-queries", type=positive, default=200, metavar="N", help="asked one at a time (default: 200)")
    add("--repeats", type=positive, default=5, metavar="N", help="rounds (default: 5)")
    add("--limit", type=positive, metavar="N", help="index a random N rows")


def run(args: argparse.Namespace) -> int:
    for name in args.datasets:
        check_exists(name)
    modules, all_met = (real_faiss(), ours), True
    threads_before = [module.omp_get_max_threads() for module in modules]
    try:
        for name in args.datasets:
            with about(name):
                dataset = prepare(open_source(name, SourceOptions({})), args.k, args.queries, args.limit)
            all_met &= _report(dataset, args)
    finally:
        for module, count in zip(modules, threads_before, strict=True):
            module.omp_set_num_threads(count)
    return 0 if all_met else 1


def _report(dataset: Dataset, args: argparse.Namespace) -> bool:
    # Under cosine the rows have length 1, so L2 ranks them alike.
    kind, d = "IndexFlatIP" if dataset.metric == "ip" else "IndexFlatL2", dataset.rows.shape[1]
    makers = [partial(getattr(real_faiss(), kind), d), partial(getattr(ours, kind), d, recall=None)]
    theirs, exact, graph = (_filled(make, dataset.rows) for make in (*makers, makers[1]))
    graph.recall = _RECALL
    started = time.perf_counter()
    graph.build()
    built = f"graph built in {time.perf_counter() - started:.1f} s"
    print(f"\n{printable(dataset.name)}: {len(dataset.rows):,} x {d}, k = {args.k}, faiss.{kind}, {built}")
    all_met = True
    for threads in args.threads:
        real_faiss().omp_set_num_threads(threads)
        ours.omp_set_num_threads(threads)
        print(f"\nthreads: {threads}\n{_HEADER}")
        for rows in (_large_rows(theirs, exact, graph, dataset, args), _small_rows(makers, dataset, args)):
            for row in rows:
                print(row, flush=True)
                all_met &= row.met
    return all_met


def _large_rows(theirs: Any, exact: Any, graph: Any, dataset: Dataset, args: argparse.Namespace) -> Iterator[Row]:
    queries, singles = dataset.queries, dataset.queries[: args.single_queries]
    recalls = [dataset.truth.recall(index.search(queries, args.k)[1], tolerance=0) for index in (exact, graph)]
    for manner, search, asked, graph_target in (
        ("batch", lambda index: index.search(queries, args.k), queries, 10),
        ("one at a time", partial(_search_each, queries=singles, k=args.k), singles, 30),
    ):
        times = _take_turns([partial(search, index) for index in (theirs, exact, graph)], len(asked), args.repeats)
        yield Row(f"exact, {manner}", times[0], times[1], 2.5, recalls[0])
        yield Row(f"recall={_RECALL}, {manner}", times[0], times[2], graph_target, recalls[1])


def _small_rows(makers: list[Any], dataset: Dataset, args: argparse.Namespace) -> Iterator[Row]:
    rows, queries = dataset.rows[:_SMALL_ROWS], dataset.queries
    searches = [partial(_search_each, _filled(make, rows), queries, args.k) for make in makers]
    theirs, mine = _take_turns(searches, len(queries), args.repeats)
    yield Row(f"{len(rows):,} rows, one search", theirs, mine, 1 / 2)
    theirs, mine = _take_turns([partial(_add_each, make, rows) for make in makers], len(rows), args.repeats)
    yield Row(f"{len(rows):,} rows, adding one", theirs, mine, 1 / 5)


def _filled(make: Callable[[], Any], rows: np.ndarray) -> Any:
    index = make()
    index.add(rows)
    return index


def _search_each(index: Any, queries: np.ndarray, k: int) -> None:
    for query in queries[:, None]:
        index.search(query, k)


def _add_each(make: Callable[[], Any], rows: np.ndarray) -> None:
    index = make()
    for row in rows[:, None]:
        index.add(row)


def _take_turns(jobs: list[Any], count: int, repeats: int) -> list[list[float]]:
    """Each job's seconds for one of its `count` items, in every round but a first that warms up."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(1 + repeats):
        for job, taken in zip(jobs, seconds, strict=True):
            time.sleep(0.02)  # FAISS's threads spin for a while after a call, on cores that the next job needs.
            started = time.perf_counter()
            job()
            taken.append((time.perf_counter() - started) / count)
    return [taken[1:] for taken in seconds]
