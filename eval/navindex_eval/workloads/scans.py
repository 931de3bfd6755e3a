"""Time exact and filtered searches beside a FAISS flat index, on the same threads.

A filter allows a share of the rows, either at random or the rows nearest to one
row (a cluster). FAISS gets its fastest selector, a bitmap, made before timing.
The exit status is 1 if a target is missed.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from navindex import NavigableIndex
from navindex_adapters.faiss.real import real_faiss
from navindex_eval import machine
from navindex_eval.blas import describe_blas
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.workloads.timing import (
    HEADER,
    Row,
    add_dataset_arguments,
    add_single_queries_argument,
    each_dataset,
    print_rows,
    restoring_threads,
    search_each,
    time_interleaved,
)

_SHARES = (0.5, 0.1, 0.01, 0.001)  # From a filter that suits a walk to one that suits a scan.
# The project's targets.
_BATCH_SPEEDUP = 2.5
_SINGLE_SPEEDUP = 3
_FILTERED_RECALL = 0.98


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, queries=1000)
    add_single_queries_argument(parser)
    parser.add_argument("--no-filters", action="store_true", help="time exact search alone, which needs no build")


def run(args: argparse.Namespace) -> int:
    faiss = real_faiss()
    print(describe_blas(machine.blas()))
    all_met = True
    with restoring_threads(faiss):
        for dataset in each_dataset(args):
            d = dataset.rows.shape[1]
            flat = faiss.IndexFlatIP(d) if dataset.metric == "ip" else faiss.IndexFlatL2(d)
            index = NavigableIndex(d, dataset.metric)
            flat.add(dataset.rows)
            index.add(dataset.rows)
            if not args.no_filters:
                index.build()
            for threads in args.threads:
                faiss.omp_set_num_threads(threads)
                index.threads = threads
                print(f"\nthreads: {threads}\n{HEADER}")
                all_met &= print_rows(_exact_rows(flat, index, dataset, args))
                all_met &= args.no_filters or print_rows(_filter_rows(flat, index, dataset, args))
    return 0 if all_met else 1


def _exact_rows(flat: Any, index: NavigableIndex, dataset: Dataset, args: argparse.Namespace) -> Iterator[Row]:
    searches = [flat.search, partial(index.search, exact=True)]
    singles = dataset.queries[: args.single_queries]
    recall = dataset.truth.recall(searches[1](dataset.queries, args.k)[1])
    batches = [partial(search, dataset.queries, args.k) for search in searches]
    theirs, mine = time_interleaved(batches, len(dataset.queries), args.repeats)
    yield Row("exact, batch", theirs, mine, _BATCH_SPEEDUP, recall)
    theirs, mine = time_interleaved(
        [partial(search_each, search, singles, args.k) for search in searches], len(singles), args.repeats
    )
    yield Row("exact, one at a time", theirs, mine, _SINGLE_SPEEDUP, recall)


def _filter_rows(flat: Any, index: NavigableIndex, dataset: Dataset, args: argparse.Namespace) -> Iterator[Row]:
    faiss = real_faiss()
    rows = dataset.rows
    random = np.random.default_rng(0)
    queries = dataset.queries[: args.single_queries]
    singles = dataset.queries[: max(args.single_queries // 4, 1)]
    by_distance = np.argsort(np.einsum("ij,ij->i", rows, rows) - 2 * rows @ rows[random.integers(len(rows))])
    for manner, order in (("random", random.permutation(len(rows))), ("cluster", by_distance)):
        for share in _SHARES:
            allowed = np.sort(order[: max(round(share * len(rows)), args.k)])
            bitmap = np.packbits(np.isin(np.arange(len(rows)), allowed), bitorder="little")
            parameters = faiss.SearchParameters(sel=faiss.IDSelectorBitmap(bitmap))
            searches = [partial(flat.search, params=parameters), partial(index.search, allow=allowed)]
            neighbors = allowed[exact_neighbors(rows[allowed], queries, dataset.metric, args.k)]
            recall = Truth(rows, queries, dataset.metric, neighbors).recall(searches[1](queries, args.k)[1])
            theirs, mine = time_interleaved(
                [partial(search, queries, args.k) for search in searches], len(queries), args.repeats
            )
            yield Row(f"{manner} {100 * share:g}%, batch", theirs, mine, 1, recall, _FILTERED_RECALL)
            jobs = [partial(search_each, search, singles, args.k) for search in searches]
            theirs, mine = time_interleaved(jobs, len(singles), args.repeats)
            yield Row(f"{manner} {100 * share:g}%, one at a time", theirs, mine, 1, recall, _FILTERED_RECALL)
