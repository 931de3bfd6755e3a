"""Time a build on Dask workers beside one on as many local threads, and resume a killed build.

The workers are one-thread processes on loopback. The two builds take turns,
after a round that compiles, and the figure is the median ratio. Then a local
build with a checkpoint is killed at half of its sweep and run again. The exit
status is 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import signal
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from navindex import NavigableIndex
from navindex.builders.certify.job import Job
from navindex.builders.certify.rounds import SweepRound
from navindex.builders.tasks.executor import LocalExecutor, Task
from navindex.cli.program import positive
from navindex.errors import import_extra
from navindex.index.internals import build_with
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.workloads.timing import Figure, each_dataset, print_rows, seconds_for

_MAX_SLOWDOWN = 1.5  # The target: what sending rows and results between processes may cost.
_NEAR_HALF = (0.4, 0.6)  # The kill falls at the end of a task, so not at half exactly.
_MAX_REPEATED = 0.1  # The target: only the tasks in flight at the kill are lost.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("datasets", nargs="+", metavar="DATASET", help="an ann-benchmarks HDF5 file, or anything that `run` takes")
    add("--workers", type=positive, default=2, metavar="N", help="and local threads (default: 2)")
    add("--repeats", type=positive, default=3, metavar="N", help="rounds of timing (default: 3)")
    add("--limit", type=positive, metavar="N", help="index a random N rows")
    parser.set_defaults(k=10, queries=10)  # Nothing is searched, but a dataset comes with queries.


def run(args: argparse.Namespace) -> int:
    import_extra("distributed", "dask")
    return 0 if all([print_rows(_figures(dataset, args)) for dataset in each_dataset(args)]) else 1


def _figures(dataset: Dataset, args: argparse.Namespace) -> Iterator[Figure]:
    from navindex_adapters.dask import build
    from navindex_adapters.dask.cluster import start_local_cluster

    make = partial(_filled, dataset.rows, dataset.metric, args.workers)
    rounds = []
    differing = 0
    with start_local_cluster(args.workers, 1) as client:
        for _ in range(1 + args.repeats):
            local = make()
            spread = make()
            rounds.append((seconds_for(local.build), seconds_for(partial(build, spread, client))))
            differing += _differ(local, spread)
    for local_seconds, spread_seconds in rounds[1:]:
        print(f"{args.workers} local threads: {local_seconds:.2f} s; {args.workers} workers: {spread_seconds:.2f} s")
    ratio = statistics.median(spread_seconds / local_seconds for local_seconds, spread_seconds in rounds[1:])
    yield Figure("workers' time over local threads'", ratio, high=_MAX_SLOWDOWN)
    yield Figure("builds on workers with another graph", differing, high=0)
    yield from _resumption(make, args.workers, local)


def _resumption(make: Callable[[], NavigableIndex], threads: int, whole: NavigableIndex) -> Iterator[Figure]:
    context = multiprocessing.get_context("spawn")
    nodes = whole.info()["nodes"]
    swept = context.Value("q", 0)
    with tempfile.TemporaryDirectory() as folder:
        child = context.Process(target=_build_counting, args=(make, threads, folder, swept, nodes // 2))
        child.start()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            raise ChildProcessError(f"the build that was to be killed ended with the status {child.exitcode}")
        # The child may have died holding the counter's lock.
        swept = context.Value("q", at_kill := swept.get_obj().value)
        resumed = _build_counting(make, threads, folder, swept, np.inf)
    yield Figure("share of the sweep begun at the kill", at_kill / nodes, *_NEAR_HALF)
    yield Figure("share of the sweep done twice", swept.value / nodes - 1, 0, _MAX_REPEATED)
    yield Figure("resumed builds with another graph", int(_differ(whole, resumed)), high=0)


class _CountingExecutor(LocalExecutor):
    """Counts a sweep task's targets as it begins, and kills this process as the task that passes `limit` ends."""

    def __init__(self, threads: int, swept: Any, limit: float) -> None:
        super().__init__(threads)
        self._swept = swept
        self._limit = limit

    def run(
        self, task: Task, job: Job, shared: Any, items: Sequence[Any], deliver: Callable[[int, Any], object]
    ) -> None:
        def counted(job: Job, shared: Any, targets: np.ndarray) -> Any:
            with self._swept.get_lock():
                self._swept.value += len(targets)
                is_last = self._swept.value >= self._limit
            result = task(job, shared, targets)
            if is_last:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        super().run(counted if isinstance(shared, SweepRound) else task, job, shared, items, deliver)


def _build_counting(
    make: Callable[[], NavigableIndex], threads: int, folder: str, swept: Any, limit: float
) -> NavigableIndex:
    index = make()
    build_with(index, _CountingExecutor(threads, swept, limit), checkpoint=folder)
    return index


def _filled(rows: np.ndarray, metric: str, threads: int) -> NavigableIndex:
    index = NavigableIndex(rows.shape[1], metric, threads=threads, progress=False)
    index.add(rows)
    return index


def _differ(first: NavigableIndex, second: NavigableIndex) -> bool:
    one = first.graph
    other = second.graph
    return not (np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices))
