"""Time a set searched against itself: `knn_graph` and `close_pairs`, beside their peers.

The exact jobs race a plain scan of every row, by navindex and by FAISS flat.
Those two are timed on some of the rows, and scaled. The radius is one that
gives about as many pairs as there are rows.

With a recall, knn_graph races pynndescent, if the extra `more-peers` is
installed. It gets the fewest neighbours that reach that recall. The exit
status is 1 if a target is missed.
"""

import argparse
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from navindex import NavigableIndex, close_pairs, knn_graph
from navindex.cli.program import positive
from navindex_adapters.faiss.real import real_faiss
from navindex_eval import machine
from navindex_eval.blas import describe_blas
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.workloads.timing import (
    Figure,
    add_dataset_arguments,
    each_dataset,
    print_rows,
    restoring_threads,
    seconds_for,
)

_PEER_WIDTHS = (1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 6)  # pynndescent's n_neighbors, over k.
_WARM_UP_ROWS = 20_000  # Enough for every kernel to run, and so be compiled.
_RADIUS_HITS = 256  # For each sample row. Copies may put all of a row's pairs at one distance.

# The project's targets.
_HALF_SCAN_SPEEDUP = 1.7
_PEER_SPEEDUP = 1.5
_RECALL_SHORTFALL = 0.005
_APPROXIMATE_OVER_EXACT = 0.9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, queries=2000)
    parser.set_defaults(k=16, repeats=3)
    parser.add_argument("--recall", type=float, default=0.99, help="default: 0.99")
    parser.add_argument("--no-exact", action="store_true", help="leave out the exact jobs, whose time grows with n²")
    parser.add_argument("--no-peer", action="store_true", help="leave out pynndescent, which takes minutes to compile")
    parser.add_argument("--peer-from", type=positive, default=1, metavar="N", help="its least n_neighbors to try")


def run(args: argparse.Namespace) -> int:
    faiss = real_faiss()
    print(describe_blas(machine.blas()))
    all_met = True
    with restoring_threads(faiss):
        for dataset in each_dataset(args):
            for threads in args.threads:
                faiss.omp_set_num_threads(threads)
                print(f"threads: {threads}")
                all_met &= print_rows(_Race(dataset, threads, args).figures(faiss))
    return 0 if all_met else 1


class _Race:
    def __init__(self, dataset: Dataset, threads: int, args: argparse.Namespace) -> None:
        self.rows = dataset.rows
        self.metric = dataset.metric
        self.threads = threads
        self.args = args
        self.sample = np.random.default_rng(0).permutation(len(self.rows))[: args.queries]
        self.queries = self.rows[self.sample]
        self.truth = Truth(
            self.rows, self.queries, self.metric, exact_neighbors(self.rows, self.queries, self.metric, args.k)
        )
        self.recalls: dict[str, float] = {}

    def figures(self, faiss: Any) -> Iterator[Figure]:
        args = self.args
        index = NavigableIndex(self.rows.shape[1], self.metric, threads=self.threads)
        index.add(self.rows)
        jobs = {"approximate": self._graph_job("approximate", partial(self._ours, args.recall))}
        if not args.no_exact:
            flat = (faiss.IndexFlatIP if self.metric == "ip" else faiss.IndexFlatL2)(index.d)
            flat.add(self.rows)
            pairs = partial(close_pairs, radius=self._radius(index), metric=self.metric, threads=self.threads)
            pairs(self.rows[:_WARM_UP_ROWS])
            jobs["scan"] = self._scaled_job(partial(index.search, exact=True))
            jobs["exact"] = self._graph_job("exact", partial(self._ours, None))
            jobs["pairs"] = lambda: seconds_for(partial(pairs, self.rows))
            jobs["FAISS flat"] = self._scaled_job(flat.search)
        if not args.no_peer and importlib.util.find_spec("pynndescent") and self.metric != "ip":
            jobs["pynndescent"] = self._fastest_peer_job()
        rounds = [{name: job() for name, job in jobs.items()} for _ in range(args.repeats)]
        print("seconds:", ", ".join(f"{name} {np.median([one[name] for one in rounds]):.3g}" for name in jobs))

        def speedup(ours: str, theirs: str, target: float) -> Figure:
            return Figure(
                f"{ours} over {theirs}", float(np.median([one[theirs] / one[ours] for one in rounds])), target
            )

        yield Figure("recall of approximate", self.recalls["approximate"], args.recall - _RECALL_SHORTFALL)
        if "pynndescent" in jobs:
            yield speedup("approximate", "pynndescent", _PEER_SPEEDUP)
        if "exact" in jobs:
            yield Figure("recall of exact", self.recalls["exact"], 1)
            yield speedup("approximate", "exact", _APPROXIMATE_OVER_EXACT)
            for ours in ("exact", "pairs"):
                yield speedup(ours, "scan", _HALF_SCAN_SPEEDUP)
                yield speedup(ours, "FAISS flat", 1)

    def _ours(self, recall: float | None, rows: np.ndarray) -> np.ndarray:
        return knn_graph(rows, self.args.k, self.metric, recall, self.threads, progress=False)[1]

    def _peer(self, neighbors: int, rows: np.ndarray) -> np.ndarray:
        """Under cosine the rows have unit length, so its Euclidean distance ranks them too."""
        from pynndescent import NNDescent

        return NNDescent(rows, n_neighbors=neighbors, n_jobs=self.threads, low_memory=False).neighbor_graph[0]

    def _graph_job(self, name: str, find: Callable[[np.ndarray], np.ndarray]) -> Callable[[], float]:
        find(self.rows[:_WARM_UP_ROWS])

        def job() -> float:
            found: list[np.ndarray] = []
            seconds = seconds_for(lambda: found.append(find(self.rows)))
            self.recalls[name] = self.truth.recall(found[0][self.sample, : self.args.k])
            return seconds

        return job

    def _scaled_job(self, search: Callable[..., object]) -> Callable[[], float]:
        search(self.queries[:100], self.args.k)
        return lambda: seconds_for(partial(search, self.queries, self.args.k)) * len(self.rows) / len(self.queries)

    def _fastest_peer_job(self) -> Callable[[], float]:
        for neighbors in sorted({max(round(width * self.args.k), self.args.peer_from) for width in _PEER_WIDTHS}):
            job = self._graph_job("pynndescent", partial(self._peer, neighbors))
            seconds = job()
            print(f"pynndescent, {neighbors} neighbours: {seconds:.3g} s, recall {self.recalls['pynndescent']:.4f}")
            if self.recalls["pynndescent"] >= self.args.recall:
                break
        return job

    def _radius(self, index: NavigableIndex) -> float:
        """Each pair is seen from both of its rows, and under a distance each row sees itself too."""
        values = index.search(self.queries, min(_RADIUS_HITS, index.ntotal), exact=True)[0]
        ordered = np.sort(values.ravel())[:: 1 if self.metric == "l2" else -1]
        edge = ordered[min((2 + (self.metric != "ip")) * len(self.queries), len(ordered) - 1)]
        return float(np.nextafter(edge, np.float32(np.inf if self.metric == "l2" else -np.inf)))
