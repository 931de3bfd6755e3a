"""Time exact search beside a FAISS flat index, and filtered search beside more peers.

A filter allows a share of the rows: at random, or those nearest to or farthest
from the queries' topic. Filters are prepared before timing, and FAISS gets its
fastest selector, a bitmap. Each peer gets the least effort that has a recall
of 0.98. The exit status is 1 if a target is missed.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

from navindex import NavigableIndex
from navindex_adapters.faiss.real import real_faiss
from navindex_eval import machine
from navindex_eval.blas import describe_blas
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.workloads.filters import build_peers, race_filters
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

# The project's targets.
_BATCH_SPEEDUP = 2.5
_SINGLE_SPEEDUP = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, queries=1000)
    add_single_queries_argument(parser)
    parser.add_argument("--no-filters", action="store_true", help="time exact search alone, which needs no build")
    parser.add_argument("--only-flat", action="store_true", help="race the filters against FAISS flat alone")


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
                peers = build_peers(flat, dataset, args.only_flat)
            for threads in args.threads:
                faiss.omp_set_num_threads(threads)
                index.threads = threads
                print(f"\nthreads: {threads}\n{HEADER}")
                all_met &= print_rows(_exact_rows(flat, index, dataset, args))
                all_met &= args.no_filters or race_filters(index, peers, dataset, args)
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
