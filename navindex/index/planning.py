"""Decides how a query is answered: by the graph and the tail, or by a scan, whichever counts as cheaper."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from navindex.index.filters import Filter
from navindex.index.state import Built, Snapshot
from navindex.kernels.compiler.jit import scans_are_compiled
from navindex.search import costs
from navindex.search.calibration import USUAL_K, widest_beam
from navindex.search.context import CALIBRATED_K, RANK_EXPONENT, Request, beam_for_rank, pool_length
from navindex.search.numpy_scan import NumpyPlan
from navindex.search.scan_plan import EmptyPlan, ScanPlan
from navindex.search.walk_plan import NO_FILTER, WalkPlan

_LARGEST_WALKED_K = 8192  # A pool shifts its keys, so beyond this a scan is quicker.
_DEPTH_ROOM = 1.3  # Hits among rows that may not be returned lie this much deeper than their share suggests, or less.
_RETRY_ROOM = 4  # A walk that finds too few such hits is tried again, with up to this many times the beam.
_FEWEST_CALIBRATED = 100  # A graph with fewer nodes has too few sample queries to measure a recall.


class Question(NamedTuple):
    """How a search was asked for. `beam` 0 stands for the calibrated effort, and `ratio` 0 for no approximation."""

    k: int
    beam: int
    recall: float
    exact: bool
    ratio: float = 0.0


Plan = WalkPlan | ScanPlan | NumpyPlan | EmptyPlan


def scan_plan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> ScanPlan:
    """A scan of every row that may be returned."""
    return ScanPlan(snapshot.scan(threads) if allowed is None else snapshot.scan_of(allowed.rows, threads), k)


def make_plan(snapshot: Snapshot, question: Question, allowed: Filter | None, threads: int) -> Plan:
    if not (snapshot.count - snapshot.removed if allowed is None else len(allowed.rows)):
        return EmptyPlan(snapshot.table.columns.metric, question.k)
    built = snapshot.built
    if built is not None and not question.exact:
        tail = snapshot.tail(threads)
        if allowed is None:
            in_graph = snapshot.count - snapshot.removed - len(tail.rows)
        else:
            in_graph = int(np.searchsorted(allowed.rows, np.int32(built.rows)))
            tail = tail._replace(rows=allowed.rows[in_graph:])
        if not _reason_to_scan(built, question, in_graph):
            request = _request(snapshot, built, question, allowed, in_graph)
            if request.beam <= request.widest_beam:
                fallback = _later_scan(snapshot, question.k, allowed, threads)
                return WalkPlan(built.searcher, tail, request, question.k, fallback, question.ratio)
    if scans_are_compiled():
        return scan_plan(snapshot, question.k, allowed, threads)
    rows = snapshot.live_rows() if allowed is None else allowed.rows
    return NumpyPlan(
        snapshot.table.columns, rows, question.k, cache(_later_scan(snapshot, question.k, allowed, threads))
    )


def _later_scan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> Callable[[], ScanPlan]:
    # Copies, because the snapshot and the filter keep their plans, and a cycle would keep all alive.
    return partial(scan_plan, snapshot.without_plans(), k, allowed and allowed._replace(plans={}), threads)


def describe_plan(snapshot: Snapshot, recall: float) -> dict[str, str]:
    """How a default search for 10 hits is answered, and why."""
    if (built := snapshot.built) is None:
        return {"search": "scan", "why": "there is no graph yet"}
    question = Question(USUAL_K, 0, recall, False)
    in_graph = len(snapshot.live_rows()) - len(snapshot.live_rows(built.rows))
    if not (reason := _reason_to_scan(built, question, in_graph)):
        return {"search": "walk", "why": _comparison(_walk_share(built, question, in_graph))}
    if built.tuning.calibration.scans_floats:
        return {"search": "float scan", "why": f"{reason}, and the int8 codes are no quicker"}
    return {"search": "int8 scan", "why": reason}


def _reason_to_scan(built: Built, question: Question, in_graph: int) -> str:
    """Empty if there is none. It is the same for one query and for a batch, so that their answers are."""
    if question.k > min(in_graph // 2, _LARGEST_WALKED_K):
        return "k is too large a part of the rows"
    if question.beam:
        return ""
    if len(built.graph.near) < _FEWEST_CALIBRATED:
        return "the graph is too small to calibrate"
    share = _walk_share(built, question, in_graph)
    return _comparison(share) if share > costs.WALK_SHARE else ""


def _comparison(share: float) -> str:
    if share == math.inf:
        return "no walk that costs less than a float scan reaches the recall"
    return f"a walk counts {share:.2g} times the work of a float scan, and is chosen up to {costs.WALK_SHARE}"


def _walk_share(built: Built, question: Question, in_graph: int) -> float:
    codes = built.tuning.codes
    cost = built.effort(question.k, question.recall).cost * (built.rows / in_graph) ** RANK_EXPONENT
    if question.k > CALIBRATED_K[-1]:  # Such a walk follows the cover edges too.
        cost += costs.walk_cost(codes, question.k * len(built.graph.cover.ends) / len(built.graph.near), 0)
    return cost / costs.float_scan_cost(in_graph, len(codes.centre))


def _request(snapshot: Snapshot, built: Built, question: Question, allowed: Filter | None, in_graph: int) -> Request:
    k = question.k
    nodes = len(built.graph.near)
    beam, slack, _ = (question.beam, 0.0, 0.0) if question.beam else built.effort(k, question.recall)
    beam = min(beam, nodes)
    radius = built.upkeep.radius
    codes = built.tuning.codes
    if in_graph == built.rows:
        return Request(k, beam, slack, radius, 0, widest_beam(codes, nodes, beam) if slack else beam, -1, NO_FILTER)
    # Rows that may not be returned are walked through, so the hits lie deeper among the neighbours.
    plain_beam = 0 if question.beam else beam
    if plain_beam:
        ratio = _DEPTH_ROOM * built.rows / in_graph
        beam = min(max(beam_for_rank(beam, ratio), math.ceil(k * ratio) if slack else 0), nodes)
    affordable = widest_beam(codes, in_graph, beam) if slack else costs.affordable_beam(codes, in_graph)
    retried = _RETRY_ROOM * pool_length(beam, k)
    if allowed is None:
        widest = affordable if slack else retried
        return Request(k, beam, slack, radius, plain_beam, widest, snapshot.version, NO_FILTER)
    widest = affordable if slack else min(affordable, retried)
    return Request(k, beam, slack, radius, plain_beam, widest, -1, allowed.mask, allowed.rows)
