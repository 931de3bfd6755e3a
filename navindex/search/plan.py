"""Decides how a request is answered: by a walk of the graph, or by a scan.

A search for a recall walks if `costs.py` counts that as at most MAX_WALK_SHARE of a float scan. A search with a given
beam walks whatever that costs, unless k is too large or a filter makes the beam dearer than a scan.

The choice does not depend on the queries or their number, so a query gets the same answer alone and in a batch.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from navindex.kernels.compiler.jit import scans_are_compiled
from navindex.search import costs
from navindex.search.calibration import NO_SCALE
from navindex.search.config import (
    CALIBRATED_K,
    FILTER_DEPTH_FACTOR,
    FILTER_RETRY_FACTOR,
    MAX_CACHED_PLANS,
    MAX_WALKED_K,
    MIN_CALIBRATED_NODES,
    PROOF_GIVE_UP_SHARE,
    RANK_EXPONENT,
)
from navindex.search.scan import Scan
from navindex.search.scan.numpy_plan import NumpyPlan
from navindex.search.scan.plan import EmptyPlan, ScanPlan
from navindex.search.walk.plan import GraphSearcher, WalkPlan
from navindex.search.walk.state import ProofGoal, pool_length
from navindex.storage.table import Table


class Request(NamedTuple):
    """What a search was asked for."""

    k: int
    beam: int  # 0 to take the beam that was calibrated for `recall`.
    recall: float
    exact: bool
    approximation: float = 0.0  # 0 for none.
    tolerance: float = 0.0
    radius: float = 0.0  # A true distance, within which the hits must be those of a scan; 0 for none.
    give_up_share: float = PROOF_GIVE_UP_SHARE  # Of a float scan's cost: what proving those three may take.


# How to answer a request. Each plan has `search(queries, threads)` and `count_distances(queries, threads)`.
Plan = WalkPlan | ScanPlan | NumpyPlan | EmptyPlan


class Filter(NamedTuple):
    """The rows of one snapshot that a search may return."""

    rows: np.ndarray  # int32, rising
    mask: np.ndarray  # A byte for each row of the snapshot; empty where that would be far larger than `rows`.
    plans: dict[Any, Any]  # The plans that were made with this filter, kept for later calls.


class Snapshot(Protocol):
    """What the planner reads of an index at one moment. `index/state.py` has the class."""

    table: Table
    count: int
    removed: int
    version: int
    plans: dict[Any, Any]

    @property
    def searcher(self) -> GraphSearcher | None: ...
    def live_rows(self, start: int = 0) -> np.ndarray: ...
    def scan_of(self, rows: np.ndarray, threads: int) -> Scan: ...
    def scan(self, threads: int) -> Scan: ...
    def scan_of_waiting(self, threads: int) -> Scan: ...
    def without_plans(self) -> "Snapshot": ...


def cached_plan(snapshot: Snapshot, key: Any, request: Request, allowed: Filter | None, threads: int) -> Plan:
    """`make_plan`, kept under `key` with the snapshot or the filter for later calls."""
    plans = snapshot.plans if allowed is None else allowed.plans
    if (plan := plans.get(key)) is None:
        if len(plans) >= MAX_CACHED_PLANS:
            plans.clear()
        plan = plans[key] = make_plan(snapshot, request, allowed, threads)
    return plan


def make_plan(snapshot: Snapshot, request: Request, allowed: Filter | None, threads: int) -> Plan:
    """The plan for `request`, which any number of calls on this snapshot can use."""
    if not (snapshot.count - snapshot.removed if allowed is None else len(allowed.rows)):
        return EmptyPlan(snapshot.table.columns.metric, request.k)
    if not request.exact and (walk := _plan_walk(snapshot, request, allowed, threads)) is not None:
        return walk
    if scans_are_compiled():
        return plan_scan(snapshot, request.k, allowed, threads)
    rows = snapshot.live_rows() if allowed is None else allowed.rows
    return NumpyPlan(snapshot.table.columns, rows, request.k, cache(_defer_scan(snapshot, request.k, allowed, threads)))


def plan_scan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> ScanPlan:
    """A scan of every row that may be returned."""
    return ScanPlan(snapshot.scan(threads) if allowed is None else snapshot.scan_of(allowed.rows, threads), k)


def _defer_scan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> Callable[[], ScanPlan]:
    # The snapshot and the filter cache the plan that will hold this function. So the function holds copies of them
    # without those caches: a reference cycle would keep an old snapshot's arrays alive until the garbage collector ran.
    return partial(plan_scan, snapshot.without_plans(), k, allowed and allowed._replace(plans={}), threads)


def _plan_walk(snapshot: Snapshot, request: Request, allowed: Filter | None, threads: int) -> WalkPlan | None:
    """A plan that walks the graph, or None if there is no graph or a scan is better."""
    if (searcher := snapshot.searcher) is None:
        return None
    waiting = snapshot.scan_of_waiting(threads)
    if allowed is None:
        returnable = snapshot.count - snapshot.removed - len(waiting.rows)
    else:
        returnable = int(np.searchsorted(allowed.rows, np.int32(searcher.rows)))
        waiting = waiting._replace(rows=allowed.rows[returnable:])
    if _reason_to_scan(searcher, request, returnable):
        return None
    beam, slack, max_beam, unfiltered_beam = _choose_beams(searcher, request, returnable, allowed is not None)
    if beam > max_beam:
        return None
    leaves_rows_out = returnable < searcher.rows
    return WalkPlan(
        searcher,
        waiting,
        _defer_scan(snapshot, request.k, allowed, threads),
        k=request.k,
        beam=beam,
        slack=slack,
        max_beam=max_beam,
        scale=NO_SCALE if request.beam else searcher.calibration.scale,
        unfiltered_beam=unfiltered_beam,
        version=snapshot.version if leaves_rows_out and allowed is None else -1,
        allowed=(allowed.mask, allowed.rows) if leaves_rows_out and allowed is not None else None,
        goal=ProofGoal(
            request.tolerance,
            math.inf if request.approximation else request.radius,
            request.approximation or 1.0,
            costs.affordable_proof(searcher.codes, returnable, request.give_up_share),
        ),
    )


def _reason_to_scan(searcher: GraphSearcher, request: Request, returnable: int) -> str:
    """Why a scan is better, or "" if a walk is. `returnable` counts the graph's rows that are live and allowed."""
    if request.k > min(returnable // 2, MAX_WALKED_K):
        return "k is too large a part of the rows"
    if request.beam:
        return ""
    if searcher.nodes < MIN_CALIBRATED_NODES:
        return "the graph is too small to calibrate"
    share = _walk_share(searcher, request, returnable)
    return _describe_share(searcher, share) if share > costs.max_walk_share(searcher.codes) else ""


def _walk_share(searcher: GraphSearcher, request: Request, returnable: int) -> float:
    """The cost of a walk that reaches the recall, divided by the cost of a float scan."""
    codes = searcher.codes
    cost = searcher.look_up(request.k, request.recall).cost * (searcher.rows / returnable) ** RANK_EXPONENT
    if request.k > CALIBRATED_K[-1]:  # Such a walk follows the cover edges too.
        cost += costs.walk_cost(codes, request.k * len(searcher.graph.cover.ends) / searcher.nodes, 0)
    return cost / costs.float_scan_cost(returnable, len(codes.centre))


def _choose_beams(
    searcher: GraphSearcher, request: Request, returnable: int, has_filter: bool
) -> tuple[int, float, int, int]:
    """The `beam`, `slack`, `max_beam` and `unfiltered_beam` of a walk, as `WalkState` defines them."""
    codes = searcher.codes
    beam = request.beam
    slack = 0.0
    if not beam:
        _, beam, slack, _, _ = searcher.look_up(request.k, request.recall)
    beam = min(beam, searcher.nodes)
    if returnable == searcher.rows:
        return beam, slack, costs.max_adaptive_beam(codes, searcher.nodes, beam) if not request.beam else beam, 0
    # A walk passes through rows that it may not return, so the hits lie deeper among the neighbours.
    unfiltered_beam = 0 if request.beam else beam
    if unfiltered_beam:
        depth = FILTER_DEPTH_FACTOR * searcher.rows / returnable
        beam = min(max(costs.beam_for_depth(beam, depth), math.ceil(request.k * depth) if slack else 0), searcher.nodes)
    if slack:
        return beam, slack, costs.max_adaptive_beam(codes, returnable, beam), unfiltered_beam
    max_beam = FILTER_RETRY_FACTOR * pool_length(beam, request.k)
    if has_filter:
        max_beam = min(max_beam, costs.affordable_beam(codes, returnable))
    return beam, slack, max_beam, unfiltered_beam


def describe_plan(snapshot: Snapshot, request: Request) -> dict[str, str]:
    """How a default search is answered, and why. Unlike `make_plan`, it encodes no rows."""
    if (searcher := snapshot.searcher) is None:
        return {"search": "scan", "why": "there is no graph yet"}
    if request.exact:
        return {"search": "scan", "why": "the tolerance that was asked for needs a navigable graph"}
    returnable = len(snapshot.live_rows()) - len(snapshot.live_rows(searcher.rows))
    if not (reason := _reason_to_scan(searcher, request, returnable)):
        return {"search": "walk", "why": _describe_share(searcher, _walk_share(searcher, request, returnable))}
    if searcher.calibration.scans_floats:
        return {"search": "float scan", "why": f"{reason}, and the int8 codes are no quicker"}
    return {"search": "int8 scan", "why": reason}


def _describe_share(searcher: GraphSearcher, share: float) -> str:
    limit = costs.max_walk_share(searcher.codes)
    return f"a walk counts {share:.2g} times the work of a float scan, and is chosen up to {limit}"
