"""Decides how a query is answered: by the graph and the tail, or by a scan."""

from typing import NamedTuple

import numpy as np

from navindex.checks import as_rows
from navindex.index.state import BuiltGraph, Snapshot
from navindex.runtime.memory import CACHE_LINE
from navindex.runtime.threads import PerThread, thread_map
from navindex.search.answer import UNANSWERED
from navindex.search.batches import Results, exact_search, padding, scan_scratch
from navindex.search.parts import SPENT, Request, beam_for_rank
from navindex.search.scan import Scan, scan_within
from navindex.search.searcher import NO_FILTER, Route, new_trace
from navindex.storage.table import COSINE, L2

_LARGEST_WALKED_K = 8192
_FEWEST_CALIBRATED = 100  # A graph with fewer nodes has too few sample queries to measure a recall.
_RANGE_KS = (32, 256)  # A range search is a search for k hits, again with more while the last is inside the radius.


class Selection(NamedTuple):
    """The rows that may be returned, if not all live ones."""

    rows: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(cls, snapshot: Snapshot, ids: np.ndarray) -> "Selection":
        mask = np.zeros(snapshot.count + 1, np.uint8)
        mask[snapshot.find(ids)] = 1  # An id that is not live marks the spare last place.
        return cls(np.flatnonzero(mask[:-1].view(bool)).astype(np.int32), mask)


class Question(NamedTuple):
    """How a search was asked for. `beam` 0 stands for the calibrated one."""

    k: int
    beam: int
    recall: float
    exact: bool


def _all_rows(snapshot: Snapshot, selection: Selection | None, threads: int) -> Scan:
    return snapshot.scan(threads) if selection is None else snapshot.scan_of(selection.rows, threads)


def _plan(snapshot: Snapshot, question: Question, selection: Selection | None, threads: int) -> Route | Scan:
    """A walk, or a scan of every row that may be returned."""
    built = snapshot.built
    if built is not None and not question.exact:
        tail = snapshot.tail(threads)
        if selection is None:
            in_graph = snapshot.count - snapshot.removed - len(tail.rows)
        else:
            in_graph = int(np.searchsorted(selection.rows, np.int32(built.rows)))
            tail = tail._replace(rows=selection.rows[in_graph:])
        if question.k <= min(in_graph // 2, _LARGEST_WALKED_K):
            request = _request(snapshot, built, question, selection, in_graph)
            if request.beam <= request.widest_beam and (question.beam or _is_worth_walking(built, request.beam)):
                return Route(built.searcher, tail, request, question.k)
    return _all_rows(snapshot, selection, threads)


def _is_worth_walking(built: BuiltGraph, beam: int) -> bool:
    """Where the beam and one node's cover edges reach most of the graph, a scan is as quick and misses nothing."""
    nodes = len(built.network.near)
    return nodes >= max(2 * (beam + len(built.network.cover.ends) / nodes), _FEWEST_CALIBRATED)


def _request(
    snapshot: Snapshot, built: BuiltGraph, question: Question, selection: Selection | None, in_graph: int
) -> Request:
    k, nodes = question.k, len(built.network.near)
    beam = min(question.beam, nodes) or built.beam_for(k, question.recall)
    if in_graph == built.rows:
        return Request(k, beam, 0, beam, -1, NO_FILTER)
    # Rows that may not be returned are walked through, so the hits lie deeper among the neighbours.
    plain_beam = 0 if question.beam else beam
    if plain_beam:
        beam = min(beam_for_rank(beam, 1.3 * built.rows / in_graph), nodes)
    if selection is None:
        return Request(k, beam, plain_beam, 8 * max(beam, k + 16), snapshot.version, NO_FILTER)
    # A walk may cost what a scan of the allowed rows would. The figures are rough cycle counts.
    d, record = len(built.codes.centre), built.codes.records.shape[1]
    affordable = int(in_graph * (d / 32 + 2) / (120 * ((record or 4 * d) / CACHE_LINE + 2)))
    return Request(k, beam, plain_beam, min(affordable, 3 * max(beam, k + 16)), -1, selection.mask)


def search(
    snapshot: Snapshot, source: np.ndarray, question: Question, selection: Selection | None, threads: int
) -> Results:
    if not (len(source) and (snapshot.count if selection is None else len(selection.rows))):
        return padding(len(as_rows(source, "q")), question.k, snapshot.table.columns.metric)
    if selection is not None:
        plan = _plan(snapshot, question, selection, threads)
    else:
        if (last := snapshot.last_plan)[0] != question:
            last = snapshot.last_plan = question, _plan(snapshot, question, None, threads)
        plan = last[1]
    if not isinstance(plan, Route):
        return exact_search(plan, source, question.k, threads)
    values, ids, incomplete = plan.search(source, threads)
    if incomplete:
        left = ids[:, 0] == UNANSWERED
        values[left], ids[left] = exact_search(
            _all_rows(snapshot, selection, threads), source[left], question.k, threads
        )
    return values, ids


def search_within_ratio(
    snapshot: Snapshot, source: np.ndarray, question: Question, ratio: float, selection: Selection | None, threads: int
) -> Results:
    if len(source) and snapshot.built and isinstance(plan := _plan(snapshot, question, selection, threads), Route):
        return plan.search_within_ratio(source, ratio, threads)
    return search(snapshot, source, question._replace(exact=True), selection, threads)


def count_distances(snapshot: Snapshot, source: np.ndarray, question: Question, threads: int) -> np.ndarray:
    live = snapshot.count - snapshot.removed
    if len(source) and snapshot.built and isinstance(plan := _plan(snapshot, question, None, threads), Route):
        trace = new_trace(len(source))
        ids = plan.search(source, threads, trace)[1]
        return trace[:, SPENT] + live * (ids[:, 0] == UNANSWERED)
    return np.full(len(source), live)


def range_search(
    snapshot: Snapshot,
    source: np.ndarray,
    radius: np.float32,
    question: Question,
    selection: Selection | None,
    threads: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """FAISS's (lims, D, I) for the hits whose float32 value is strictly better than `radius`, best first."""
    metric = snapshot.table.columns.metric
    waiting = np.arange(len(source))
    parts = [(waiting[:0], np.empty(0, np.float32), np.empty(0, np.int64))]
    for k in _RANGE_KS:
        values, ids = search(snapshot, source[waiting], question._replace(k=k), selection, threads)
        inside = (values < radius if metric == L2 else values > radius) & (ids >= 0)
        overflowed = inside[:, -1].copy()
        inside[overflowed] = False
        parts.append((waiting[inside.nonzero()[0]], values[inside], ids[inside]))
        waiting = waiting[overflowed]
    if len(waiting):
        scan = _all_rows(snapshot, selection, threads)
        buffers = PerThread(lambda: [np.empty(len(scan.rows), dtype) for dtype in (np.float64, np.float32, np.int32)])
        # A value that rounds to the inside of the radius lies on the inside, or on it.
        ceiling = (
            float(radius) if metric == L2 else 2 - 2 * float(radius) + 1e-12 if metric == COSINE else -2 * float(radius)
        )

        def scan_one(query: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            count = scan_within(
                scan, source[query : query + 1], scan_scratch.queries(source.shape[1]), ceiling, *buffers.value
            )
            scores, values, rows = (buffer[:count] for buffer in buffers.value)
            order = np.argsort(scores if metric != COSINE or source[query].any() else rows, kind="stable")
            order = order[values[order] < radius if metric == L2 else values[order] > radius]
            return np.full(len(order), query), values[order], scan.columns.ids[rows[order]]

        parts += thread_map(scan_one, waiting.tolist(), threads)
    owners, values, ids = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(len(source) + 1)).astype(np.uint64), values[order], ids[order]
