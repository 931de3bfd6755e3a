"""Time navindex_adapters.faiss beside the real faiss.IndexFlatL2, on the same threads.

The two take turns, and each figure is the median of the rounds. Builds and
compilation are done before timing. The exit status is 1 if a target is missed.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from navindex_adapters import faiss as ours
from navindex_adapters.faiss.real import real_faiss
from navindex_eval import machine
from navindex_eval.blas import describe_blas
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.workloads.timing import (
    HEADER,
    Row,
    add_dataset_arguments,
    add_single_queries_argument,
    each_dataset,
    print_rows,
    restoring_threads,
    search_each,
    seconds_for,
    time_interleaved,
)

_RECALL = 0.99  # NavigableIndex's default.
_SMALL_ROWS = 1000  # So few that the cost of a call shows.
# The project's targets, as speed-ups over FAISS.
_EXACT_SPEEDUP = 2.5
_GRAPH_BATCH_SPEEDUP = 10
_GRAPH_SINGLE_SPEEDUP = 30
_SMALL_SEARCH_SPEEDUP = 1 / 2
_SMALL_ADD_SPEEDUP = 1 / 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, queries=2000)
    add_single_queries_argument(parser)


def run(args: argparse.Namespace) -> int:
    print(describe_blas(machine.blas()))
    with restoring_threads(real_faiss(), ours):
        verdicts = [_report(dataset, args) for dataset in each_dataset(args)]
    return 0 if all(verdicts) else 1


def _report(dataset: Dataset, args: argparse.Namespace) -> bool:
    # Under cosine the rows have length 1, so L2 ranks them alike.
    kind = "IndexFlatIP" if dataset.metric == "ip" else "IndexFlatL2"
    d = dataset.rows.shape[1]
    makers = [partial(getattr(real_faiss(), kind), d), partial(getattr(ours, kind), d, recall=None)]
    theirs, exact, graph = (_filled(make, dataset.rows) for make in (*makers, makers[1]))
    graph.recall = _RECALL
    print(f"faiss.{kind}; graph built in {seconds_for(graph.build):.1f} s")
    all_met = True
    for threads in args.threads:
        real_faiss().omp_set_num_threads(threads)
        ours.omp_set_num_threads(threads)
        print(f"\nthreads: {threads}\n{HEADER}")
        all_met &= print_rows(_large_rows(theirs, exact, graph, dataset, args))
        all_met &= print_rows(_small_rows(makers, dataset, args))
    return all_met


def _large_rows(theirs: Any, exact: Any, graph: Any, dataset: Dataset, args: argparse.Namespace) -> Iterator[Row]:
    queries = dataset.queries
    singles = dataset.queries[: args.single_queries]
    recalls = [dataset.truth.recall(index.search(queries, args.k)[1]) for index in (exact, graph)]
    for manner, search, asked, graph_target in (
        ("batch", lambda index: index.search(queries, args.k), queries, _GRAPH_BATCH_SPEEDUP),
        ("one at a time", lambda index: search_each(index.search, singles, args.k), singles, _GRAPH_SINGLE_SPEEDUP),
    ):
        times = time_interleaved([partial(search, index) for index in (theirs, exact, graph)], len(asked), args.repeats)
        yield Row(f"exact, {manner}", times[0], times[1], _EXACT_SPEEDUP, recalls[0])
        yield Row(f"recall={_RECALL}, {manner}", times[0], times[2], graph_target, recalls[1])


def _small_rows(makers: list[Any], dataset: Dataset, args: argparse.Namespace) -> Iterator[Row]:
    rows = dataset.rows[:_SMALL_ROWS]
    queries = dataset.queries
    searches = [partial(search_each, _filled(make, rows).search, queries, args.k) for make in makers]
    theirs, mine = time_interleaved(searches, len(queries), args.repeats)
    yield Row(f"{len(rows):,} rows, one search", theirs, mine, _SMALL_SEARCH_SPEEDUP)
    theirs, mine = time_interleaved([partial(_add_each, make, rows) for make in makers], len(rows), args.repeats)
    yield Row(f"{len(rows):,} rows, adding one", theirs, mine, _SMALL_ADD_SPEEDUP)


def _filled(make: Callable[[], Any], rows: np.ndarray) -> Any:
    index = make()
    index.add(rows)
    return index


def _add_each(make: Callable[[], Any], rows: np.ndarray) -> None:
    index = make()
    for row in rows[:, None]:
        index.add(row)
