"""Decides how a query is answered: by the graph and the tail, or by a scan."""

from functools import partial
from typing import NamedTuple

import numpy as np

from navindex.index.state import Built, Snapshot
from navindex.runtime.memory import CACHE_LINE
from navindex.search.context import Request, beam_for_rank
from navindex.search.scan_plan import EmptyPlan, ScanPlan
from navindex.search.walk_plan import NO_FILTER, WalkPlan

_LARGEST_WALKED_K = 8192
_FEWEST_CALIBRATED = 100  # A graph with fewer nodes has too few sample queries to measure a recall.


class Filter(NamedTuple):
    """The rows that may be returned, if not all live ones."""

    rows: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(cls, snapshot: Snapshot, ids: np.ndarray | None) -> "Filter | None":
        if ids is None:
            return None
        mask = np.zeros(snapshot.count + 1, np.uint8)
        mask[snapshot.find(ids)] = 1  # An id that is not live marks the spare last place.
        return cls(np.flatnonzero(mask[:-1].view(bool)).astype(np.int32), mask)


class Question(NamedTuple):
    """How a search was asked for. `beam` 0 stands for the calibrated one, and `ratio` 0 for no approximation."""

    k: int
    beam: int
    recall: float
    exact: bool
    ratio: float = 0.0


Plan = WalkPlan | ScanPlan | EmptyPlan


def scan_plan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> ScanPlan:
    """A scan of every row that may be returned."""
    return ScanPlan(snapshot.scan(threads) if allowed is None else snapshot.scan_of(allowed.rows, threads), k)


def make_plan(snapshot: Snapshot, question: Question, allowed: Filter | None, threads: int) -> Plan:
    if not (snapshot.count if allowed is None else len(allowed.rows)):
        return EmptyPlan(snapshot.table.columns.metric, question.k)
    built = snapshot.built
    if built is not None and not question.exact:
        tail = snapshot.tail(threads)
        if allowed is None:
            in_graph = snapshot.count - snapshot.removed - len(tail.rows)
        else:
            in_graph = int(np.searchsorted(allowed.rows, np.int32(built.rows)))
            tail = tail._replace(rows=allowed.rows[in_graph:])
        if question.k <= min(in_graph // 2, _LARGEST_WALKED_K):
            request = _request(snapshot, built, question, allowed, in_graph)
            if request.beam <= request.widest_beam and (question.beam or _is_worth_walking(built, request.beam)):
                # A copy, because the snapshot keeps its plans and a cycle would keep both alive.
                fallback = partial(scan_plan, snapshot.without_plans(), question.k, allowed, threads)
                return WalkPlan(built.searcher, tail, request, question.k, fallback, question.ratio)
    return scan_plan(snapshot, question.k, allowed, threads)


def _is_worth_walking(built: Built, beam: int) -> bool:
    """Where the beam and one node's cover edges reach most of the graph, a scan is as quick and misses nothing."""
    nodes = len(built.graph.near)
    return nodes >= max(2 * (beam + len(built.graph.cover.ends) / nodes), _FEWEST_CALIBRATED)


def _request(snapshot: Snapshot, built: Built, question: Question, allowed: Filter | None, in_graph: int) -> Request:
    k = question.k
    nodes = len(built.graph.near)
    beam = min(question.beam, nodes) or built.beam_for(k, question.recall)
    if in_graph == built.rows:
        return Request(k, beam, 0, beam, -1, NO_FILTER)
    # Rows that may not be returned are walked through, so the hits lie deeper among the neighbours.
    plain_beam = 0 if question.beam else beam
    if plain_beam:
        beam = min(beam_for_rank(beam, 1.3 * built.rows / in_graph), nodes)
    if allowed is None:
        return Request(k, beam, plain_beam, 8 * max(beam, k + 16), snapshot.version, NO_FILTER)
    # A walk may cost what a scan of the allowed rows would. The figures are rough cycle counts.
    d = len(built.codes.centre)
    record = built.codes.records.shape[1]
    affordable = int(in_graph * (d / 32 + 2) / (120 * ((record or 4 * d) / CACHE_LINE + 2)))
    return Request(k, beam, plain_beam, min(affordable, 3 * max(beam, k + 16)), -1, allowed.mask)
