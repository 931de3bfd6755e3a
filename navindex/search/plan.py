"""Decides how a request is answered: by a walk of the graph, or by a scan.

A search for a recall walks if `costs.py` counts that as at most MAX_WALK_SHARE of a float scan. A search with a given
beam walks whatever that costs, unless k is too large. Under a filter, a scan of the allowed rows may be
cheaper.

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
    ARRIVAL_BEAM,
    CALIBRATED_K,
    CODE_SCAN_ERROR_SAMPLES,
    EFFORT_DEPTHS,
    FILTERED_POOL,
    FILTERED_POOL_PER_HIT,
    MAX_CACHED_PLANS,
    MAX_CODE_SCAN_K,
    MAX_CODE_SCAN_RECALL,
    MAX_WALKED_K,
    MIN_CALIBRATED_NODES,
    MIN_CODE_SCAN_ADVANTAGE,
    PROOF_GIVE_UP_SHARE,
)
from navindex.search.filters import Filter, Rows
from navindex.search.scan import Scan
from navindex.search.scan.numpy_plan import NumpyPlan
from navindex.search.scan.plan import EmptyPlan, ScanPlan
from navindex.search.walk.plan import GraphSearcher, WalkPlan
from navindex.search.walk.state import ProofGoal, pool_length


class Request(NamedTuple):
    """What a search was asked for."""

    k: int
    beam: int  # 0 to take the beam that was calibrated for `recall`.
    recall: float
    exact: bool
    approximation: float = 0.0  # 0 for none.
    tolerance: float = 0.0
    radius: float = 0.0  # A true distance, within which the hits must be those of a scan; 0 for none.
    give_up_share: float = PROOF_GIVE_UP_SHARE  # Proving the last three may cost this share of a float scan.


# How to answer a request. Each plan has `search(queries, threads)` and `count_distances(queries, threads)`.
Plan = WalkPlan | ScanPlan | NumpyPlan | EmptyPlan


class Snapshot(Rows, Protocol):
    """What the planner reads of an index at one moment. `index/state.py` has the class."""

    plans: dict[Any, Any]

    @property
    def searcher(self) -> GraphSearcher | None: ...
    @property
    def is_navigable(self) -> bool: ...
    @property
    def live_filter(self) -> Filter: ...
    def scan_of(self, rows: np.ndarray, threads: int) -> Scan: ...
    def scan(self, threads: int) -> Scan: ...
    def scan_of_waiting(self, threads: int) -> Scan: ...
    def without_plans(self) -> "Snapshot": ...


class Selection(NamedTuple):
    """The rows that a call may return, and the plans that earlier calls have made for the same rows."""

    filter: Filter | None  # None for all live rows.
    plans: dict[Any, Any]


def cached_plan(snapshot: Snapshot, key: Any, request: Request, selection: Selection, threads: int) -> Plan:
    """`make_plan`, kept under `key` for later calls."""
    allowed, plans = selection
    if (plan := plans.get(key)) is None:
        plan = remember(plans, key, make_plan(snapshot, request, allowed, threads))
    return plan


def remember(plans: dict[Any, Any], key: Any, plan: Any) -> Any:
    """Put `plan` in a cache that stays small, and return it."""
    if len(plans) >= MAX_CACHED_PLANS:
        plans.clear()
    plans[key] = plan
    return plan


def make_plan(snapshot: Snapshot, request: Request, allowed: Filter | None, threads: int) -> Plan:
    """The plan for `request`, which any number of calls on this snapshot can use."""
    if not request.exact and snapshot.searcher is not None:
        if allowed is None and not snapshot.removed:
            walk = _plan_walk(snapshot, request, False, threads)
        else:
            walk = _plan_filtered_walk(snapshot, request, allowed, threads)
        if walk is not None:
            return walk
    if not (snapshot.count - snapshot.removed if allowed is None else len(allowed.rows)):
        return EmptyPlan(snapshot.table.columns.metric, request.k)
    if scans_are_compiled():
        return plan_scan(snapshot, request.k, allowed, threads)
    rows = snapshot.live_rows() if allowed is None else allowed.rows
    return NumpyPlan(snapshot.table.columns, rows, request.k, cache(_defer_scan(snapshot, request.k, allowed, threads)))


def plan_scan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> ScanPlan:
    """A scan of every row that may be returned."""
    return ScanPlan(snapshot.scan(threads) if allowed is None else snapshot.scan_of(allowed.rows, threads), k)


def _defer_scan(snapshot: Snapshot, k: int, allowed: Filter | None, threads: int) -> Callable[[], ScanPlan]:
    # The snapshot caches the plan that will hold this function. So the function holds a copy of it without that cache:
    # a reference cycle would keep an old snapshot's arrays alive until the garbage collector ran.
    return partial(plan_scan, snapshot.without_plans(), k, allowed, threads)


class _FilteredWalk(NamedTuple):
    """What all filters share for one request, so that a filter that is new in each call costs few microseconds."""

    walk: WalkPlan
    usual_cost: float  # Of the walk if its hits are the best k.
    exact_row_cost: float  # For each allowed row: of an exact scan,
    code_row_cost: float  # and of a scan of the walk codes, which is infinite if there can be none.
    code_base_cost: float  # Of the short walk and the rerank that go with a scan of the walk codes.


def _plan_filtered_walk(snapshot: Snapshot, request: Request, allowed: Filter | None, threads: int) -> WalkPlan | None:
    """A walk that returns only live and allowed rows, or None if an exact scan of those is better."""
    key = "filtered", request
    if (shared := snapshot.plans.get(key, False)) is False:
        shared = remember(snapshot.plans, key, _prepare_filtered_walk(snapshot, request, threads))
    filter = allowed or snapshot.live_filter
    if shared is None or request.k > filter.count // 2:
        return None
    walk, usual_cost, exact_row_cost, code_row_cost, code_base_cost = shared
    exact_cost = filter.count * exact_row_cost
    code_cost = filter.count * code_row_cost + code_base_cost
    scans_codes = code_cost < exact_cost
    if allowed is not None and not scans_codes and exact_cost < usual_cost:
        return None
    skips_walk = allowed is not None and scans_codes and code_cost < MIN_CODE_SCAN_ADVANTAGE * usual_cost
    fallback = _defer_scan(snapshot, request.k, allowed, threads)
    return walk.with_filter(filter, code_cost if scans_codes else exact_cost, scans_codes, skips_walk, fallback)


def _prepare_filtered_walk(snapshot: Snapshot, request: Request, threads: int) -> _FilteredWalk | None:
    if (walk := _plan_walk(snapshot, request, True, threads)) is None:
        return None
    codes = walk.searcher.codes
    can_scan_codes = codes.bits != 32 and request.k <= MAX_CODE_SCAN_K and request.recall <= MAX_CODE_SCAN_RECALL
    return _FilteredWalk(
        walk,
        _effort(walk.searcher, request, request.k)[2],
        costs.exact_filter_row_cost(codes),
        costs.code_scan_node_cost(codes) if can_scan_codes else math.inf,
        costs.beam_cost(codes, ARRIVAL_BEAM, 2 * request.k + CODE_SCAN_ERROR_SAMPLES),
    )


def _plan_walk(snapshot: Snapshot, request: Request, is_filtered: bool, threads: int) -> WalkPlan | None:
    """A plan that walks the graph, or None if a scan is better."""
    searcher = snapshot.searcher
    if searcher is None or _reason_to_scan(searcher, request):
        return None
    k = request.k
    codes = searcher.codes
    beam, slack, _ = _effort(searcher, request, k)
    max_beam = costs.max_adaptive_beam(codes, searcher.nodes, beam) if is_filtered or not request.beam else beam
    plan = partial(
        WalkPlan,
        searcher,
        snapshot.scan_of_waiting(threads),
        _defer_scan(snapshot, k, None, threads),
        k=k,
        beam=beam,
        slack=slack,
        max_beam=max_beam,
        scale=NO_SCALE if request.beam else searcher.calibration.scale,
        goal=ProofGoal(
            request.tolerance,
            math.inf if request.approximation else request.radius,
            request.approximation or 1.0,
            costs.affordable_proof(codes, searcher.nodes, request.give_up_share),
        ),
    )
    if not is_filtered:
        return plan()
    depths = [k, *(depth for depth in EFFORT_DEPTHS if depth > k), 2 * max(k, EFFORT_DEPTHS[-1])]
    efforts = np.array([(depth, *_effort(searcher, request, depth)) for depth in depths], np.float64)
    size = pool_length(pool_length(beam, k) + FILTERED_POOL + FILTERED_POOL_PER_HIT * k, k)
    return plan(first_pool_size=size, efforts=efforts)


def _effort(searcher: GraphSearcher, request: Request, depth: int) -> tuple[int, float, float]:
    """The beam, slack and cost for the request's hits, if they are among the best `depth` nodes."""
    if request.beam:
        beam = min(costs.beam_for_depth(min(request.beam, searcher.nodes), depth / request.k), searcher.nodes)
        beam = beam if depth == request.k else max(beam, depth)
        return beam, 0.0, costs.beam_cost(searcher.codes, beam, request.k)
    _, beam, slack, _, cost = searcher.look_up(depth, request.recall)
    unranked = costs.rerank_cost(searcher.codes, depth - request.k)  # Rows that are not allowed get no exact score.
    return min(beam, searcher.nodes), slack, max(cost - unranked, cost / 2)


def _reason_to_scan(searcher: GraphSearcher, request: Request) -> str:
    """Why a scan of all rows is better, or "" if a walk is."""
    if request.k > min(searcher.rows // 2, MAX_WALKED_K):
        return "k is too large a part of the rows"
    if request.beam:
        return ""
    if searcher.nodes < MIN_CALIBRATED_NODES:
        return "the graph is too small to calibrate"
    share = _walk_share(searcher, request)
    return _describe_share(searcher, share) if share > costs.max_walk_share(searcher.codes) else ""


def _walk_share(searcher: GraphSearcher, request: Request) -> float:
    """The cost of a walk that reaches the recall, divided by the cost of a float scan."""
    codes = searcher.codes
    cost = searcher.look_up(request.k, request.recall).cost
    if request.k > CALIBRATED_K[-1]:  # Such a walk follows the cover edges too.
        cost += costs.walk_cost(codes, request.k * len(searcher.graph.cover.ends) / searcher.nodes, 0)
    return cost / costs.float_scan_cost(searcher.rows, len(codes.centre))


def describe_plan(snapshot: Snapshot, request: Request) -> dict[str, str]:
    """How a default search is answered, and why. Unlike `make_plan`, it encodes no rows."""
    if (searcher := snapshot.searcher) is None:
        return {"search": "scan", "why": "there is no graph yet"}
    if request.exact:
        return {"search": "scan", "why": "the tolerance that was asked for needs a navigable graph"}
    if not (reason := _reason_to_scan(searcher, request)):
        return {"search": "walk", "why": _describe_share(searcher, _walk_share(searcher, request))}
    if searcher.calibration.scans_floats:
        return {"search": "float scan", "why": f"{reason}, and the int8 codes are no quicker"}
    return {"search": "int8 scan", "why": reason}


def _describe_share(searcher: GraphSearcher, share: float) -> str:
    limit = costs.max_walk_share(searcher.codes)
    return f"searching the graph takes {share:.2g} times the work of a scan, and the graph is used up to {limit} times"
