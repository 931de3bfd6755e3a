"""Check on any data that the defaults are right, and never slower than a plain scan.

Each dataset gets one row: the recall of a search with no argument but k; its
speed, and that of exact=True in a batch and one query a call, over that of FAISS
flat called the same way on one thread; whether exact=True agrees with a float64
scan; the certified build's time over hnswlib's; and the violations. A figure
that misses its target is marked with !, and the exit status is then 1. With
--precision 16 or 8, all of that is about the rounded rows.
"""

import argparse
import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from navindex import NavigableIndex
from navindex.checks import PRECISIONS
from navindex.cli.program import about, positive, printable
from navindex.errors import import_extra
from navindex_adapters.faiss.real import real_faiss
from navindex_eval import machine
from navindex_eval.bench import time_build
from navindex_eval.blas import describe_blas
from navindex_eval.contestants.base import Contestant
from navindex_eval.contestants.navigable import Navindex
from navindex_eval.contestants.peers import Hnswlib
from navindex_eval.datasets.dataset import Dataset, prepare
from navindex_eval.datasets.sources import SourceOptions, check_exists, open_source
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.workloads.timing import restoring_threads, search_each, time_interleaved

_ALL_PAIRS_ROWS = 25_000  # Checking all pairs is quadratic, and takes some seconds at this size.
_SAMPLED_TARGETS = 1000  # Each is paired with every source.
# The project's targets.
_MIN_RECALL = 0.98
_MIN_SPEEDUP = 0.9  # As fast as FAISS flat, less the noise of timing.
_MAX_BUILD_TIME = 4
# Each heading is as wide as its column.
_HEADINGS = (
    "  recall",
    "  default",
    "exact batch",
    "exact single",
    "is exact",
    "build s",
    "/ hnswlib",
    f"{'violations':>20}",
)


class _Cell(NamedTuple):
    text: str
    met: bool = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("datasets", nargs="+", metavar="DATASET", help="an ann-benchmarks HDF5 file, or anything that `run` takes")
    add("-k", type=positive, default=10, help="the hits of a query (default: 10)")
    add("--queries", type=positive, default=1000, metavar="N", help="the size of a batch (default: 1000)")
    add("--single-queries", type=positive, default=50, metavar="N", help="asked one at a time (default: 50)")
    add("--repeats", type=positive, default=3, metavar="N", help="rounds of search timing (default: 3)")
    add("--build-threads", type=positive, default=2, metavar="N", help="default: 2")
    add("--no-hnswlib", action="store_true", help="do not compare the build's time")
    add("--calibrate", action="store_true", help="give navindex the dataset's learn queries, if it has some")
    add("--precision", type=int, choices=PRECISIONS, default=32, help="the bits of a stored value (default: 32)")
    sampling = f"default: all pairs up to {_ALL_PAIRS_ROWS:,} rows, else {_SAMPLED_TARGETS} targets"
    add("--targets", type=positive, metavar="N", help=f"check navigability for N sampled targets ({sampling})")
    add("--limit", type=positive, metavar="N", help="index a random N rows")


def run(args: argparse.Namespace) -> int:
    for name in args.datasets:
        check_exists(name)
    if not args.no_hnswlib:
        import_extra(Hnswlib.module, Hnswlib.extra)  # Now, not after the first build.
    width = max(len("dataset"), *map(len, args.datasets))
    print(
        f"Recall@{args.k}; speeds over FAISS flat's on one thread; build threads: {args.build_threads};",
        "! misses a target.",
        describe_blas(machine.blas()),
    )
    print(f"{'dataset':{width}}  {'  '.join(_HEADINGS)}  plan", flush=True)
    all_met = True
    for name in args.datasets:
        with about(name):
            source = open_source(name, SourceOptions({}, learn=args.calibrate))
            # A file's neighbours may have been ranked in float32, and cannot judge what is exact.
            dataset = prepare(source._replace(neighbors=None), args.k, args.queries, args.limit)
            index, build_cells = _build(dataset, args)
            cells = [
                *_search_cells(index, _as_stored(dataset, index, args.k), args),
                *build_cells,
                _violations(index, args),
            ]
            plan = index.info().get("plan", {}).get("search", "-")
            if index.precision < 32:
                plan += f"; recall {_default_recall(index, dataset, args.k):.4f} against the given rows"
        figures = "".join(
            f"{cell.text:>{len(heading) + 1}}{' ' if cell.met else '!'}"
            for heading, cell in zip(_HEADINGS, cells, strict=True)
        )
        print(printable(f"{dataset.name:{width}} {figures} {plan}"), flush=True)
        all_met &= all(cell.met for cell in cells)
    return 0 if all_met else 1


def _as_stored(dataset: Dataset, index: NavigableIndex, k: int) -> Dataset:
    if index.precision == 32:
        return dataset
    rows = index.reconstruct(index.ids)
    neighbors = exact_neighbors(rows, dataset.queries, dataset.metric, k)
    return replace(dataset, rows=rows, truth=Truth(rows, dataset.queries, dataset.metric, neighbors))


def _build(dataset: Dataset, args: argparse.Namespace) -> tuple[NavigableIndex, list[_Cell]]:
    ours, seconds = _timed_build(Navindex, dataset, args.build_threads, precision=args.precision)
    comparison = _Cell("-")
    if not args.no_hnswlib:
        ratio = seconds / _timed_build(Hnswlib, dataset, args.build_threads)[1]
        comparison = _Cell(f"{ratio:.2f}x", ratio <= _MAX_BUILD_TIME)
    return ours.index, [_Cell(f"{seconds:.1f}"), comparison]


def _timed_build(family: type[Contestant], dataset: Dataset, threads: int, **settings: Any) -> tuple[Contestant, float]:
    library = import_extra(family.module, family.extra)
    contestant = family(library, dataset.rows.shape[1], dataset.metric, family.defaults | settings, dataset.learn)
    with threadpool_limits(threads):
        contestant.warm_up(dataset.rows, threads)
        seconds, compiled = time_build(contestant, dataset.rows, threads)
        if compiled:  # The whole set took a path that its sample did not.
            seconds, _ = time_build(contestant, dataset.rows, threads)
    return contestant, seconds


def _search_cells(index: NavigableIndex, dataset: Dataset, args: argparse.Namespace) -> Iterator[_Cell]:
    faiss = real_faiss()
    queries = dataset.queries
    singles = queries[: args.single_queries]
    flat = faiss.IndexFlatL2(index.d) if dataset.metric == "l2" else faiss.IndexFlatIP(index.d)
    flat.add(dataset.rows)
    exact = partial(index.search, exact=True)
    jobs: list[Any] = [partial(search, queries, args.k) for search in (flat.search, index.search, exact)]
    jobs += [partial(search_each, search, singles, args.k) for search in (flat.search, exact)]
    has_two_paths = queries.size < faiss.cvar.distance_compute_blas_threshold
    jobs += [partial(_search_with_blas, flat, queries, args.k)] if has_two_paths else []
    index.threads = 1
    with restoring_threads(faiss), threadpool_limits(1):
        faiss.omp_set_num_threads(1)
        seconds = time_interleaved(jobs, 1, args.repeats)
    index.threads = args.build_threads
    flat_batch, default_batch, exact_batch, flat_single, exact_single, *with_blas = seconds
    flat_batch = min([flat_batch, *with_blas], key=statistics.median)

    recall = _default_recall(index, dataset, args.k)
    yield _Cell(f"{recall:.4f}", recall >= _MIN_RECALL)
    for theirs, mine in ((flat_batch, default_batch), (flat_batch, exact_batch), (flat_single, exact_single)):
        speedup = statistics.median(their / my for their, my in zip(theirs, mine, strict=True))
        yield _Cell(f"{speedup:.2f}x", speedup >= _MIN_SPEEDUP)
    recall_of = partial(dataset.truth.recall, tolerance=dataset.truth.score_rounding(args.k))
    found = exact(queries, args.k)[1]
    in_batch = recall_of(found)
    found[: len(singles)] = [exact(query, args.k)[1][0] for query in singles[:, None]]
    is_exact = in_batch == recall_of(found) == 1
    yield _Cell("yes" if is_exact else "no", is_exact)


def _default_recall(index: NavigableIndex, dataset: Dataset, k: int) -> float:
    return dataset.truth.recall(index.search(dataset.queries, k)[1], dataset.truth.exact_ties(k))


def _search_with_blas(flat: Any, queries: np.ndarray, k: int) -> None:
    """FAISS keeps its matrix product for large batches. It must not look slow only because ours is small."""
    settings = real_faiss().cvar
    threshold = settings.distance_compute_blas_threshold
    settings.distance_compute_blas_threshold = 0
    try:
        flat.search(queries, k)
    finally:
        settings.distance_compute_blas_threshold = threshold


def _violations(index: NavigableIndex, args: argparse.Namespace) -> _Cell:
    targets = args.targets or (index.ntotal if index.ntotal <= _ALL_PAIRS_ROWS else _SAMPLED_TARGETS)
    all_pairs = targets >= index.ntotal
    count = index.verify(targets=None if all_pairs else targets).violations
    return _Cell(f"{count:,} ({'all pairs' if all_pairs else f'{targets:,} targets'})", count == 0)
