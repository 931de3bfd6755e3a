"""Measure an index that grows and changes, against a fresh build of the same rows.

Rows come in 100 batches with a search after each; 1% is added to a built index;
half of the rows are replaced in ten rounds. Last comes the churn: rows are
replaced at a steady rate beside one searching thread, in hnswlib and USearch
too. The exit status is 1 if a target is missed.
"""

import argparse
import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np

from navindex import NavigableIndex
from navindex.cli.program import positive
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.workloads import churn
from navindex_eval.workloads.timing import (
    Figure,
    add_dataset_arguments,
    each_dataset,
    print_rows,
    seconds_for,
    time_interleaved,
)

_BATCHES = 100
_ROUNDS = 10
_WARM_UP_ROWS = 5000  # Enough to get a graph.
_WARM_UP_ADDED = 100  # Few enough to be linked in with no rebuild.
# The project's targets. All but the recall are ratios to a fresh build.
_MIN_RECALL = 0.985
_MAX_ADDITION_TIME = 0.25
_MAX_BATCHED_TIME = 4
_DEGREE_RANGE = (0.75, 1.25)
_MIN_SPEED = 0.7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, queries=2000)
    help_text = "check navigability for this many sampled targets (default: 5000)"
    parser.add_argument("--targets", type=positive, default=5000, metavar="N", help=help_text)
    add = parser.add_argument
    add("--only", choices=("growth", "churn"), help="run the churn alone, or all that comes before it")
    add("--drift", action="store_true", help="sort the batches along the rows' widest axis")
    add("--share", type=float, default=0.4, help="the share of the rows that the churn replaces (default: 0.4)")
    add("--rate", type=positive, default=1000, metavar="N", help="the rows that it replaces a second (default: 1000)")


def _along_widest_axis(rows: np.ndarray) -> np.ndarray:
    sample = rows[:: 1 + len(rows) // _WARM_UP_ROWS].astype(np.float64)
    axis = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][0]
    return np.argsort(rows @ axis.astype(np.float32), kind="stable")


def run(args: argparse.Namespace) -> int:
    if not 0 < args.share <= 1:
        raise ValueError(f"--share must be above 0 and at most 1, got {args.share:g}")
    all_met = True
    for dataset in each_dataset(args):
        for threads in args.threads:
            print(f"\nthreads: {threads}")
            if args.only != "churn":
                all_met &= print_rows(_Workload(dataset, threads, args).figures())
            if args.only != "growth":
                all_met &= print_rows(churn.figures(dataset, threads, args))
    return 0 if all_met else 1


class _Workload:
    def __init__(self, dataset: Dataset, threads: int, args: argparse.Namespace) -> None:
        self.dataset = dataset
        self.rows = dataset.rows
        self.queries = dataset.queries
        self.args = args
        self.make = partial(NavigableIndex, self.rows.shape[1], dataset.metric, threads=threads)

    def figures(self) -> Iterator[Figure]:
        # A small run of the same steps, so that no timing includes compilation.
        added = self.rows[_WARM_UP_ROWS : _WARM_UP_ROWS + _WARM_UP_ADDED]
        self._grown(self._built(self.rows[:_WARM_UP_ROWS]), added).search(self.queries, self.args.k)
        fresh = self.make()
        seconds = seconds_for(lambda: self._grown(fresh, self.rows))
        yield from self._in_batches(fresh, seconds)
        most = len(self.rows) * 100 // 101
        index = self._built(self.rows[:most])
        share = seconds_for(lambda: self._grown(index, self.rows[most:])) / seconds
        yield Figure("adding 1% and building: time over a fresh build's", share, high=_MAX_ADDITION_TIME)
        yield from self._replaced()

    def _grown(self, index: NavigableIndex, rows: np.ndarray) -> NavigableIndex:
        index.add(rows)
        index.build()
        return index

    def _built(self, rows: np.ndarray) -> NavigableIndex:
        return self._grown(self.make(), rows)

    def _violations(self, index: NavigableIndex) -> int:
        return index.verify(targets=min(self.args.targets, index.ntotal)).violations

    def _in_batches(self, fresh: NavigableIndex, fresh_seconds: float) -> Iterator[Figure]:
        index = self.make()
        k = self.args.k

        order = _along_widest_axis(self.rows) if self.args.drift else np.arange(len(self.rows))

        def add_all() -> None:
            for batch in np.array_split(order, _BATCHES):
                index.add(self.rows[batch], batch)
                index.search(self.queries[:1], k)

        yield Figure(
            "in batches: time over a fresh build's", seconds_for(add_all) / fresh_seconds, high=_MAX_BATCHED_TIME
        )
        recall = self.dataset.truth.recall(index.search(self.queries, k)[1])
        yield Figure("in batches: recall", recall, low=_MIN_RECALL)
        yield Figure("in batches: violations", self._violations(index), high=0)
        degrees = [each.graph.degrees.mean() for each in (index, fresh)]
        yield Figure("in batches: degree over a fresh build's", degrees[0] / degrees[1], *_DEGREE_RANGE)

    def _replaced(self) -> Iterator[Figure]:
        """The index holds two thirds of the rows, and the last third replaces half of those."""
        size = len(self.rows) * 2 // 3
        k = self.args.k
        index = self._built(self.rows[:size])
        coming = np.arange(size, size + size // 2)
        going = np.random.default_rng(0).permutation(size)[: len(coming)]
        for gone, new in zip(np.array_split(going, _ROUNDS), np.array_split(coming, _ROUNDS), strict=True):
            index.remove(gone)
            index.add(self.rows[new], new)
            index.search(self.queries[:1], k)
        live = index.ids
        neighbors = live[exact_neighbors(self.rows[live], self.queries, self.dataset.metric, k)]
        recall = Truth(self.rows, self.queries, self.dataset.metric, neighbors).recall(index.search(self.queries, k)[1])
        yield Figure("half replaced: recall", recall, low=_MIN_RECALL)
        jobs = [partial(each.search, self.queries, k) for each in (self._built(self.rows[live]), index)]
        fresh, changed = time_interleaved(jobs, len(self.queries), self.args.repeats)
        speed = statistics.median(before / after for before, after in zip(fresh, changed, strict=True))
        yield Figure("half replaced: queries a second over a fresh index's", speed, low=_MIN_SPEED)
        yield Figure("half replaced: violations", self._violations(index), high=0)
