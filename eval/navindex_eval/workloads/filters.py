"""The part of `scans` that races filtered searches, one query a call, against FAISS's indexes and hnswlib."""

import argparse
import importlib.util
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from navindex import NavigableIndex
from navindex_adapters.faiss.real import real_faiss
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.workloads.timing import search_each, seconds_for, time_interleaved

_SHARES = (0.9, 0.5, 0.2, 0.05, 0.01)
_BEAMS = (16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
_MIN_RECALL = 0.98  # The project's target, and what each peer is tuned to reach.

Search = Callable[[np.ndarray, int], tuple[Any, np.ndarray]]


class Peer(NamedTuple):
    name: str
    efforts: tuple[int, ...]  # Rising.
    make_search: Callable[[np.ndarray, int], Search]  # From a mask of the allowed rows and an effort.


def build_peers(flat: Any, dataset: Dataset, only_flat: bool) -> list[Peer]:
    """FAISS flat, and then its HNSW and IVF and hnswlib, if that is installed. Both graphs have M 16."""
    faiss = real_faiss()
    rows = dataset.rows
    count, d = rows.shape

    def with_selector(index: Any, parameters: Callable[..., Any], mask: np.ndarray) -> Search:
        return partial(
            index.search, params=parameters(sel=faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little")))
        )

    peers = [Peer("faiss-flat", (0,), lambda mask, _: with_selector(flat, faiss.SearchParameters, mask))]
    if only_flat:
        return peers
    hnsw = faiss.IndexHNSWFlat(d, 16, flat.metric_type)
    hnsw.hnsw.efConstruction = 200
    hnsw.add(rows)
    lists = max(min(round(math.sqrt(count)), count // 40), 1)
    ivf = faiss.index_factory(d, f"IVF{lists},Flat", flat.metric_type)
    ivf.train(rows)
    ivf.add(rows)

    def search_hnsw(mask: np.ndarray, beam: int) -> Search:
        return with_selector(hnsw, partial(faiss.SearchParametersHNSW, efSearch=beam), mask)

    def search_ivf(mask: np.ndarray, probes: int) -> Search:
        return with_selector(ivf, partial(faiss.SearchParametersIVF, nprobe=probes), mask)

    probes = tuple(2**power for power in range(lists.bit_length() + 1))
    peers += [Peer("faiss-hnsw", _BEAMS, search_hnsw), Peer("faiss-ivf", probes, search_ivf)]
    return [*peers, _build_hnswlib(dataset)] if importlib.util.find_spec("hnswlib") else peers


def _build_hnswlib(dataset: Dataset) -> Peer:
    index = importlib.import_module("hnswlib").Index("ip" if dataset.metric == "ip" else "l2", dataset.rows.shape[1])
    index.init_index(len(dataset.rows), 16, 200)
    index.add_items(dataset.rows)

    def make_search(mask: np.ndarray, beam: int) -> Search:
        is_allowed = mask.tolist().__getitem__  # Its filter is a Python call, and this is the fastest there is.

        def search(query: np.ndarray, k: int) -> tuple[Any, np.ndarray]:
            index.set_ef(beam)
            try:
                return None, index.knn_query(query, k, num_threads=1, filter=is_allowed)[0].astype(np.int64)
            except RuntimeError:  # It raises if it finds fewer than k.
                return None, np.full((1, k), -1)

        return search

    return Peer("hnswlib", _BEAMS, make_search)


def race_filters(index: NavigableIndex, peers: list[Peer], dataset: Dataset, args: argparse.Namespace) -> bool:
    """Print a line for each filter. Returns whether ours had the recall, and beat FAISS flat, on all."""
    rows = dataset.rows
    k = args.k
    topic = dataset.queries[:1]
    count = min(max(args.single_queries // 4, 1), len(dataset.queries))
    queries = dataset.queries[exact_neighbors(dataset.queries, topic, dataset.metric, count)[0]]
    print(
        f"\nfilters, one query a call: µs (recall); ! misses a target\n{'':12}{'ours':>16}{'/ no filter':>12}", end=""
    )
    print("".join(f"{peer.name:>16}" for peer in peers))
    all_met = True
    for name, mask in _masks(dataset, topic, k):
        allowed = np.flatnonzero(mask)
        neighbors = allowed[exact_neighbors(rows[allowed], queries, dataset.metric, k)]
        truth = Truth(rows, queries, dataset.metric, neighbors)
        ours: Search = partial(index.search, allow=index.filter(mask))
        flat_seconds = seconds_for(partial(search_each, peers[0].make_search(mask, 0), queries, k))
        tuned = [(ours, _recall_of(ours, queries, truth, k)[0])]
        tuned += [_tune(peer, mask, queries, truth, k, flat_seconds) for peer in peers]
        searches = [index.search, *(search for search, _ in tuned)]
        jobs = [partial(search_each, search, queries, k) for search in searches]
        plain, *times = map(statistics.median, time_interleaved(jobs, len(queries), args.repeats))
        cells = [f"{1e6 * seconds:,.0f} ({recall:.3f})" for seconds, (_, recall) in zip(times, tuned, strict=True)]
        is_met = tuned[0][1] >= _MIN_RECALL and times[0] <= times[1]
        line = f"{name:12}{cells[0]:>16}{times[0] / plain:11.1f}x" + "".join(f"{cell:>16}" for cell in cells[1:])
        print(line + " !" * (not is_met), flush=True)
        all_met &= is_met
    return all_met


def _masks(dataset: Dataset, topic: np.ndarray, k: int) -> Iterator[tuple[str, np.ndarray]]:
    rows = dataset.rows
    squares = 0 if dataset.metric == "ip" else np.einsum("ij,ij->i", rows, rows)
    nearest_first = np.argsort(squares - 2 * rows @ topic[0])
    orders = {
        "random": np.random.default_rng(0).permutation(len(rows)),
        "near": nearest_first,
        "far": nearest_first[::-1],
    }
    for manner, order in orders.items():
        for share in _SHARES:
            yield f"{manner} {100 * share:g}%", np.isin(np.arange(len(rows)), order[: max(round(share * len(rows)), k)])


def _recall_of(search: Search, queries: np.ndarray, truth: Truth, k: int) -> tuple[float, float]:
    """The recall, and the seconds that the searches took."""
    found: list[np.ndarray] = []
    seconds = seconds_for(lambda: found.extend(search(query, k)[1] for query in queries[:, None]))
    return truth.recall(np.vstack(found)), seconds


def _tune(
    peer: Peer, mask: np.ndarray, queries: np.ndarray, truth: Truth, k: int, flat_seconds: float
) -> tuple[Search, float]:
    """The peer's least effort that has the recall, or else the first that is slower than FAISS flat, or its last."""
    for effort in peer.efforts:
        search = peer.make_search(mask, effort)
        recall, seconds = _recall_of(search, queries, truth, k)
        if recall >= _MIN_RECALL or seconds > flat_seconds:
            break
    return search, recall
