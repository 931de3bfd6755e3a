"""Chooses the default tolerance: the distance from a stored row within which a query is proved to find it."""

import math
from functools import partial

import numpy as np

from navindex.graph.nodes import NodeGraph
from navindex.search import costs
from navindex.search.config import INT8_SCAN_SHARE, PROOF_GIVE_UP_SHARE, TYPICAL_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.walk.plan import GraphSearcher, WalkPlan, new_trace
from navindex.search.walk.state import TRACE_DISTANCES, TRACE_ROW_READS, ProofGoal
from navindex.spaces.embedding import IP
from navindex.storage.planes import ROUNDING_DISTANCE, is_rounded
from navindex.tuning import config
from navindex.tuning.sample import exact_scores


def choose_tolerance(
    nodes: Scan, searcher: GraphSearcher, recall: float, previous: float, threads: int
) -> tuple[float, float]:
    """Return the tolerance, and the largest distance by which rounding has moved a row.

    The tolerance is raised to that distance where searches can afford it. The second result is 0 unless they cannot.

    `previous` is the graph's tolerance before an update, or 0. `nodes` is from `sample.scan_of_nodes`.
    """
    columns = nodes.columns
    if columns.metric == IP:
        return 0.0, 0.0
    graph = searcher.graph
    tolerance = previous or _round_up(config.TOLERANCE_SHARE * _median_distance_to_nearest(nodes, graph, threads))
    if not is_rounded(columns.planes):
        return tolerance, 0.0
    # The distances are kept as float32, so the largest is rounded up even if it has few digits.
    rounding = _round_up((1 + 1e-6) * float(columns.planes.factors[: searcher.rows, ROUNDING_DISTANCE].max()))
    if rounding <= tolerance or _is_affordable(nodes, searcher, recall, rounding, threads):
        return max(tolerance, rounding), 0.0
    return tolerance, rounding


def _round_up(value: float) -> float:
    """To two significant digits."""
    if not value:
        return 0.0
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.ceil(value / 10.0**exponent)}e{exponent}")


def _median_distance_to_nearest(nodes: Scan, graph: NodeGraph, threads: int) -> float:
    """The median distance from a row to the nearest different one. It errs upwards: it sees only near edges."""
    chosen = np.random.default_rng(0).permutation(graph.node_of_rows())[: config.TOLERANCE_ROWS]
    neighbours = np.where(graph.near[chosen] == chosen[:, None], -1, graph.near[chosen])
    vectors = nodes.columns.vectors(graph.first_row[chosen])
    scores = exact_scores(nodes.columns, graph.first_row, vectors, neighbours, threads)
    nearest = np.where(neighbours >= 0, scores, np.inf).min(axis=1)
    nearest = nearest[nearest < np.inf]
    return math.sqrt(np.quantile(nearest, config.TOLERANCE_QUANTILE, method="higher")) if len(nearest) else 0.0


def _is_affordable(nodes: Scan, searcher: GraphSearcher, recall: float, tolerance: float, threads: int) -> bool:
    """Whether a walk with this tolerance is still cheaper than a scan, or a default search would scan anyway."""
    codes = searcher.codes
    scan_cost = costs.float_scan_cost(searcher.nodes, len(codes.centre))
    limit = costs.max_walk_share(codes) * scan_cost
    if searcher.look_up(TYPICAL_K, recall).cost > limit or searcher.nodes <= config.HARDNESS_BEAM:
        return True
    held_out = np.linspace(0, searcher.nodes - 1, config.TOLERANCE_COST_QUERIES).astype(np.int32)
    goal = ProofGoal(tolerance, max_distances=costs.affordable_proof(codes, searcher.nodes, PROOF_GIVE_UP_SHARE))
    none_waiting = nodes._replace(rows=nodes.rows[:0])
    beam = config.HARDNESS_BEAM
    plan = WalkPlan(
        searcher, none_waiting, partial(ScanPlan, nodes, 1), k=1, beam=beam, slack=0.0, max_beam=beam, goal=goal
    )
    trace = new_trace(len(held_out))
    queries = nodes.columns.vectors(searcher.graph.first_row[held_out])
    is_given_up = plan.walk(queries, threads, trace, held_out[:, None].copy())[1][:, 0] < 0
    cycles = costs.walk_cost(codes, trace[:, TRACE_DISTANCES], trace[:, TRACE_ROW_READS])
    return bool((cycles + is_given_up * INT8_SCAN_SHARE * scan_cost).mean() <= limit)
