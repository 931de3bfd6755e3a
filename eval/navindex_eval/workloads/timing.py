"""What the workloads share: options, datasets, interleaved timing, and rows with a verdict."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from navindex.cli.program import about, positive, printable
from navindex.runtime.threads import default_threads
from navindex_eval.datasets.dataset import Dataset, prepare
from navindex_eval.datasets.sources import SourceOptions, check_exists, open_source

_SETTLE_SECONDS = 0.02  # FAISS's threads spin for a while after a call, on cores that the next job needs.
HEADER = f"{'':34}{'FAISS µs':>10}{'ours µs':>10}{'speed-up':>10}{'range':>16}{'recall':>8}  target"


class Row(NamedTuple):
    """Seconds a query or a row, for each round. `target` is the least speed-up; 0.5 allows twice FAISS's time."""

    name: str
    theirs: list[float]
    mine: list[float]
    target: float
    recall: float | None = None
    min_recall: float = 0.0

    @property
    def speedups(self) -> list[float]:
        return [theirs / mine for theirs, mine in zip(self.theirs, self.mine, strict=True)]

    @property
    def met(self) -> bool:
        return statistics.median(self.speedups) >= self.target and (self.recall or 0.0) >= self.min_recall

    def __str__(self) -> str:
        times = "".join(f"{1e6 * statistics.median(seconds):10.1f}" for seconds in (self.theirs, self.mine))
        spread = f"{min(self.speedups):.2f}-{max(self.speedups):.2f}"
        recall = "" if self.recall is None else f"{self.recall:.4f}"
        verdict = f"{self.target:g}x {'met' if self.met else 'MISSED'}"
        return f"{self.name:34}{times}{statistics.median(self.speedups):9.2f}x{spread:>16}{recall:>8}  {verdict}"


class Figure(NamedTuple):
    """One number, and the range that it should lie in."""

    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def met(self) -> bool:
        return self.low <= self.value <= self.high

    def __str__(self) -> str:
        limits = [
            f"{word} {limit:g}"
            for word, limit in (("at least", self.low), ("at most", self.high))
            if abs(limit) < np.inf
        ]
        return f"{self.name:58}{self.value:10.4g}  {', '.join(limits)} {'met' if self.met else 'MISSED'}"


def add_dataset_arguments(parser: argparse.ArgumentParser, queries: int) -> None:
    add = parser.add_argument
    add("datasets", nargs="+", metavar="DATASET", help="an ann-benchmarks HDF5 file, or anything that `run` takes")
    add("--threads", nargs="+", type=positive, default=[default_threads()], metavar="N", help="default: all cores")
    add("-k", type=positive, default=10, help="default: %(default)s")
    add("--queries", type=positive, default=queries, metavar="N", help=f"the size of a batch (default: {queries})")
    add("--repeats", type=positive, default=5, metavar="N", help="rounds of timing (default: %(default)s)")
    add("--limit", type=positive, metavar="N", help="index a random N rows")


def add_single_queries_argument(parser: argparse.ArgumentParser) -> None:
    help_text = "asked one at a time (default: 200)"
    parser.add_argument("--single-queries", type=positive, default=200, metavar="N", help=help_text)


def each_dataset(args: argparse.Namespace) -> Iterator[Dataset]:
    for name in args.datasets:
        check_exists(name)
    for name in args.datasets:
        with about(name):
            dataset = prepare(open_source(name, SourceOptions({})), args.k, args.queries, args.limit)
        print(f"\n{printable(dataset.name)}: {len(dataset.rows):,} x {dataset.rows.shape[1]}, k = {args.k}")
        yield dataset


def print_rows(rows: Iterable[Row | Figure]) -> bool:
    """Print each as it comes. Returns whether all met their targets."""
    all_met = True
    for row in rows:
        print(row, flush=True)
        all_met &= row.met
    return all_met


@contextmanager
def restoring_threads(*modules: Any) -> Iterator[None]:
    """Put back the thread counts of FAISS, or of modules like it."""
    counts = [module.omp_get_max_threads() for module in modules]
    try:
        yield
    finally:
        for module, count in zip(modules, counts, strict=True):
            module.omp_set_num_threads(count)


def search_each(search: Callable[..., object], queries: np.ndarray, k: int) -> None:
    for query in queries[:, None]:
        search(query, k)


def seconds_for(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def time_interleaved(jobs: list[Any], count: int, repeats: int) -> list[list[float]]:
    """Each job's seconds for one of its `count` items, in every round but a first that warms up."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(1 + repeats):
        for job, taken in zip(jobs, seconds, strict=True):
            time.sleep(_SETTLE_SECONDS)
            taken.append(seconds_for(job) / count)
    return [taken[1:] for taken in seconds]
