"""Fits the search to a graph, and keeps that fit through the graph's updates.

*Shortcuts* are extra edges and entry points that only the beam search uses (`shortcuts.py`). A sparse graph from
`method="lazy"` gets near edges as its shortcuts, or a walk would take long to find k rows (2.8 times as long on bits).
"""

import math
from typing import NamedTuple

import numpy as np

from navindex.builders.hybrid import BuildOptions, arrange
from navindex.builders.lazy.coded_rounds import find_node_numbers
from navindex.builders.lazy.rounds import lazy_uses_codes
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.int8 import NORM
from navindex.codes.walk import WalkCodes
from navindex.graph.edges import Edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.runtime.memory import aligned_zeros
from navindex.search.calibration import NOT_CALIBRATED, Calibration, RecallTable
from navindex.search.config import TYPICAL_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.walk.plan import GraphSearcher
from navindex.spaces.embedding import METRICS, extra_axis
from navindex.spaces.points import Points
from navindex.storage.table import Table
from navindex.tuning import config
from navindex.tuning.calibration import Calibrator
from navindex.tuning.code_choice import choose_codes, encode_stored_rows
from navindex.tuning.rounding_loss import estimate_rounding_loss
from navindex.tuning.sample import Sample, draw_rows, norms_matter, sample_of_queries, sample_of_rows, scan_of_nodes
from navindex.tuning.shortcuts import Shortcuts, link_shared_answers, link_to_own_answers


class TuningInput(NamedTuple):
    """A graph over the first rows of a table, and what its search is fitted for."""

    table: Table
    rows_in_use: int  # Of the table.
    graph: NodeGraph
    guarantee: Guarantee
    lifted_norm: float  # Under inner product, the norm to which an extra coordinate brings every row of the graph.
    method: str  # The one that built the graph.
    recall: float
    seed: int
    sample_queries: np.ndarray | None  # Those that were given to `calibrate`.
    threads: int
    first_new_row: int | None = None  # After an update, the first row that it took in.


class Tuning(NamedTuple):
    """How a graph is best searched."""

    codes: WalkCodes
    shortcuts: Shortcuts
    calibration: Calibration = NOT_CALIBRATED
    rounding_loss: float = 0.0  # The recall that rounded rows seem to lose, where that was just estimated.

    def make_searcher(self, graph: NodeGraph, guarantee: Guarantee, lifted_norm: float) -> GraphSearcher:
        edges = self.shortcuts.walk_edges(graph)
        entries = self.shortcuts.walk_entries(graph)
        follows_route = guarantee == Guarantee.REACHABLE
        return GraphSearcher(graph, edges, entries, follows_route, lifted_norm, self.codes, self.calibration)


def tune(given: TuningInput) -> Tuning:
    """Fit everything afresh."""
    graph = given.graph
    threads = given.threads
    nodes = _scan_nodes(given)
    random = np.random.default_rng(given.seed)
    for_learning, for_measuring = _split_queries(given.sample_queries)
    if for_measuring is None:
        first_new = given.first_new_row
        if first_new is None:
            first_new = int((1 - config.NEWEST_ROW_SHARE) * len(graph.next_copy))
        sample = sample_of_rows(nodes, *draw_rows(nodes, config.SAMPLE_QUERIES, first_new, random), threads)
    else:
        sample = sample_of_queries(nodes, for_measuring, threads)
    codes = choose_codes(nodes, graph, sample, random, threads)
    codes = encode_stored_rows(codes, given.table.columns, graph.first_row, threads)
    shortcuts = _choose_shortcuts(given, nodes, codes, sample, _learn_shortcuts(given, nodes, for_learning))
    calibration = _make_calibrator(given, nodes, Tuning(codes, shortcuts), sample).calibrate(given.recall)
    return Tuning(codes, shortcuts, calibration, estimate_rounding_loss(nodes, graph.first_row, sample, threads))


def carry_over(given: TuningInput, old: Tuning, kept: np.ndarray, new_rows: np.ndarray, order: np.ndarray) -> Tuning:
    """The `old` tuning, for an updated graph whose nodes are the `kept` ones and then `new_rows`, put in `order`."""
    added = encode_stored_rows(old.codes, given.table.columns, new_rows, given.threads).records
    records = aligned_zeros((len(order), added.shape[1]), np.uint8)
    np.take(np.concatenate([old.codes.records[kept], added]), order, axis=0, out=records, mode="clip")
    number = np.full(len(kept), -1, np.int32)
    number[kept] = np.argsort(order)[: np.count_nonzero(kept)]
    shortcuts = old.shortcuts.renumber(number, len(order))
    if given.method == "lazy" and len(shortcuts.edges.ends):
        shortcuts = _build_near_edges(given)
    return Tuning(old.codes._replace(records=records), shortcuts, old.calibration)


def keeps_recall(given: TuningInput, tuning: Tuning) -> bool:
    """Whether an updated graph keeps its recall with `tuning`, for the sample queries or else for its newest rows."""
    nodes = _scan_nodes(given)
    queries = _split_queries(given.sample_queries)[1]
    if queries is None:
        newest = nodes.rows[nodes.rows >= given.first_new_row]
        rows = np.random.default_rng(given.seed).permutation(newest if len(newest) else nodes.rows)
        rows = rows[: config.QUICK_SAMPLE_QUERIES]
        sample = sample_of_rows(nodes, rows, np.zeros(len(rows), np.intp), given.threads, TYPICAL_K)
    else:
        sample = sample_of_queries(nodes, queries[: config.QUICK_SAMPLE_QUERIES], given.threads, TYPICAL_K)
    return not _make_calibrator(given, nodes, tuning, sample).is_stale(tuning.calibration, given.recall)


def _scan_nodes(given: TuningInput) -> Scan:
    table = given.table
    return scan_of_nodes(table.columns, table.codes(given.rows_in_use, given.threads), given.graph)


def _make_calibrator(given: TuningInput, nodes: Scan, tuning: Tuning, sample: Sample) -> Calibrator:
    searcher = tuning.make_searcher(given.graph, given.guarantee, given.lifted_norm)
    return Calibrator(searcher, nodes, sample, given.threads)


def _split_queries(queries: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Split the queries into a training set for the shortcuts and a test set, on which recall is not overstated."""
    if queries is None:
        return None, None
    order = np.random.default_rng(0).permutation(len(queries))
    if len(queries) < config.MIN_LEARNING_QUERIES:
        return None, queries[order[: config.SAMPLE_QUERIES]]
    measured = min(config.SAMPLE_QUERIES, len(queries) // 3)
    return queries[order[measured:]], queries[order[:measured]]


def _learn_shortcuts(given: TuningInput, nodes: Scan, queries: np.ndarray | None) -> list[Shortcuts]:
    """The shortcuts that are worth trying, the most promising first."""
    count = len(nodes.rows)
    threads = given.threads
    if given.method == "lazy" and lazy_uses_codes(count):
        return [_build_near_edges(given)]
    if given.graph.expand_all or count <= config.LEARNING_K:  # The walk follows all edges, or the graph is tiny.
        return []
    if queries is not None:
        learned = link_shared_answers(ScanPlan(nodes, config.LEARNING_K).search(queries, threads)[1], count, threads)
    elif norms_matter(nodes.columns, nodes.rows):
        longest = np.argsort(-nodes.codes.stats[nodes.rows, NORM], kind="stable")[: config.MAX_LONGEST_ROWS]
        plan = ScanPlan(nodes._replace(rows=nodes.rows[np.sort(longest)]), config.MAX_LEARNED_EDGES + 1)
        pieces = np.array_split(given.graph.first_row, -(-count // config.MAX_LONGEST_ROWS))
        answers = [plan.search(nodes.columns.vectors(rows), threads)[1] for rows in pieces]
        learned = link_to_own_answers(np.vstack(answers))
    else:
        return []
    return [learned, learned.truncate(config.MAX_LEARNED_EDGES // 2)]


def _build_near_edges(given: TuningInput) -> Shortcuts:
    """The near edges that the default method would give. A sparse graph links too few neighbours for a fast walk."""
    table = given.table
    rows = given.graph.first_row
    extra = extra_axis(table.columns.norms[rows], METRICS[table.columns.metric], given.lifted_norm)
    points = Points(table.floats(given.rows_in_use), rows, extra)
    job = arrange(points, BuildOptions(1.0, given.seed, given.threads, False, LocalExecutor(given.threads)))
    near = Shortcuts.none(len(rows))._replace(edges=Edges.from_near(job.near))
    return near.renumber(np.argsort(find_node_numbers(points, job)).astype(np.int32), len(rows))


def _choose_shortcuts(
    given: TuningInput, nodes: Scan, codes: WalkCodes, sample: Sample, candidates: list[Shortcuts]
) -> Shortcuts:
    """Of the `candidates` and none at all, the shortcuts with which a fixed beam reaches the recall at least cost."""
    best = none = Shortcuts.none(len(nodes.rows))
    best_cost = math.inf
    for shortcuts in [*candidates, none] if candidates else []:
        calibrator = _make_calibrator(given, nodes, Tuning(codes, shortcuts), sample.first(config.QUICK_SAMPLE_QUERIES))
        table = RecallTable.of(calibrator.measure(TYPICAL_K, given.recall, False, best_cost))
        if (cost := table.look_up(TYPICAL_K, given.recall).cost) < best_cost:
            best = shortcuts
            best_cost = cost
    return best
