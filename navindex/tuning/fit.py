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
from navindex.codes.fingerprints import fingerprint_set, write_fingerprints
from navindex.codes.int8 import NORM
from navindex.codes.walk import WalkCodes
from navindex.graph.edges import Edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.runtime.memory import aligned_zeros
from navindex.runtime.threads import spans, thread_map
from navindex.search.calibration import NOT_CALIBRATED, Calibration, RecallTable
from navindex.search.config import TYPICAL_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.walk.plan import GraphSearcher
from navindex.spaces.embedding import COSINE, IP, METRICS, embed, extra_axis
from navindex.spaces.points import VALUES_PER_BATCH, Points
from navindex.storage.table import Table
from navindex.tuning import config
from navindex.tuning.calibration import Calibrator
from navindex.tuning.code_choice import choose_codes, encode_stored_rows
from navindex.tuning.rounding_loss import estimate_rounding_loss
from navindex.tuning.sample import Sample, draw_sample, norms_matter, scan_of_nodes
from navindex.tuning.shortcuts import Shortcuts, link_shared_answers, link_to_own_answers
from navindex.tuning.spacing import measure_spacing
from navindex.tuning.tolerance import choose_tolerance

NO_SPACING = np.empty(0, np.float32)
NO_FINGERPRINTS = np.empty(0, np.int32)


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
    sample_queries: np.ndarray | None  # Those that were given to `calibrate`, unless they are stale.
    threads: int
    first_new_row: int | None = None  # After an update, the first row that it took in.
    tolerance: float = 0.0  # The default one so far, which is kept or raised. If it is 0, a new one is chosen.


class Tuning(NamedTuple):
    """How a graph is best searched."""

    codes: WalkCodes
    shortcuts: Shortcuts
    spacing: np.ndarray  # From `measure_spacing`. It is empty in an older file, whose calibration does not use it.
    calibration: Calibration = NOT_CALIBRATED
    # For each node of a reachable graph under a distance (`codes/fingerprints.py`). An older file has none.
    fingerprints: np.ndarray = NO_FINGERPRINTS
    rounding_loss: float = 0.0  # The recall that rounded rows seem to lose, where that was just estimated.
    tolerance: float = 0.0  # The default one, for whenever the graph is navigable. It is 0 in an older file.
    excess_rounding: float = 0.0  # How far rounding moved a row, if that was just found to exceed the tolerance.

    def make_searcher(self, graph: NodeGraph, guarantee: Guarantee, lifted_norm: float) -> GraphSearcher:
        edges = self.shortcuts.walk_edges(graph)
        entries = self.shortcuts.walk_entries(graph)
        stored = fingerprint_set(self.fingerprints) if guarantee == Guarantee.REACHABLE else np.empty(0, np.uint8)
        return GraphSearcher(graph, edges, entries, stored, lifted_norm, self.codes, self.spacing, self.calibration)


def tune(given: TuningInput) -> Tuning:
    """Fit everything afresh."""
    graph = given.graph
    threads = given.threads
    nodes = _scan_nodes(given)
    random = np.random.default_rng(given.seed)
    sample = _draw_sample(given, nodes, random)
    expected = sample.pick(sample.is_expected)
    codes = choose_codes(nodes, graph, expected, random, threads)
    codes = encode_stored_rows(codes, given.table.columns, graph.first_row, threads)
    fingerprints = _fingerprints(given, graph.first_row)
    candidates = [
        Tuning(codes, shortcuts, NO_SPACING, fingerprints=fingerprints) for shortcuts in _learn_shortcuts(given, nodes)
    ]
    tuning = _calibrate(given, nodes, _choose_cheapest(given, nodes, candidates, expected), sample)
    tuning = tuning._replace(rounding_loss=estimate_rounding_loss(nodes, graph.first_row, expected, threads))
    return with_tolerance(given, tuning)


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
    # A new node takes the spacing of the old one before it, which is close by.
    last_old = np.maximum.accumulate(np.where(order < np.count_nonzero(kept), np.arange(len(order)), 0))
    spacing = old.spacing[kept].take(order[last_old], mode="clip") if len(old.spacing) else NO_SPACING
    if len(old.fingerprints):
        fingerprints = np.concatenate([old.fingerprints[kept], _fingerprints(given, new_rows)])[order]
    else:
        fingerprints = _fingerprints(given, given.graph.first_row)
    return Tuning(old.codes._replace(records=records), shortcuts, spacing, old.calibration, fingerprints)


def recalibrate(given: TuningInput, old: Tuning) -> Tuning | None:
    """The `old` codes and shortcuts with all recalls measured again, or None if they no longer suit the graph."""
    nodes = _scan_nodes(given)
    new = _calibrate(given, nodes, old, _draw_sample(given, nodes, np.random.default_rng(given.seed)))
    before, after = (one.calibration.default.look_up(TYPICAL_K, given.recall).cost for one in (old, new))
    return new if after <= config.MAX_COST_GROWTH * before else None


def with_tolerance(given: TuningInput, tuning: Tuning) -> Tuning:
    """`tuning` with a default tolerance that suits all of the graph's rows."""
    searcher = tuning.make_searcher(given.graph, given.guarantee, given.lifted_norm)
    tolerance, excess_rounding = choose_tolerance(
        _scan_nodes(given), searcher, given.recall, given.tolerance, given.threads
    )
    return tuning._replace(tolerance=tolerance, excess_rounding=excess_rounding)


def _fingerprints(given: TuningInput, rows: np.ndarray) -> np.ndarray:
    """The fingerprints of `rows`, if this graph's searches use any. Rounded rows are decoded a piece at a time."""
    columns = given.table.columns
    if given.guarantee != Guarantee.REACHABLE or columns.metric == IP:
        return NO_FINGERPRINTS
    fingerprints = np.empty(len(rows), np.int32)

    def write(span: tuple[int, int]) -> None:
        write_fingerprints(*columns.readable(rows[slice(*span)]), columns.metric == COSINE, fingerprints[slice(*span)])

    thread_map(write, spans(len(rows), max(VALUES_PER_BATCH // columns.rows.shape[1], 1)), given.threads)
    return fingerprints


def _draw_sample(given: TuningInput, nodes: Scan, random: np.random.Generator) -> Sample:
    rows = len(given.graph.next_copy)
    has_new_rows = given.first_new_row is not None and given.first_new_row < rows
    first_new = given.first_new_row if has_new_rows else (1 - config.NEWEST_ROW_SHARE) * rows
    queries = _split_queries(given.sample_queries)[1]
    return draw_sample(nodes, given.graph.first_row, queries, int(first_new or 0), random, given.threads)


def _calibrate(given: TuningInput, nodes: Scan, tuning: Tuning, sample: Sample) -> Tuning:
    graph = given.graph
    # The edges of a method other than "hybrid" are in no order. Its shortcuts, if it has any, are near edges.
    edges = tuning.shortcuts.walk_edges(graph) if graph.expand_all else graph.near
    tuning = tuning._replace(spacing=measure_spacing(nodes, graph.first_row, edges, tuning.codes.unit, given.threads))
    return tuning._replace(calibration=_make_calibrator(given, nodes, tuning, sample).calibrate(given.recall))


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


def _learn_shortcuts(given: TuningInput, nodes: Scan) -> list[Shortcuts]:
    """The shortcuts that are worth trying, the most promising first."""
    graph = given.graph
    count = len(nodes.rows)
    threads = given.threads
    plain = Shortcuts.none(count)
    if given.method == "lazy" and lazy_uses_codes(count):
        return [_build_near_edges(given)]
    if graph.expand_all or count <= config.LEARNING_K:  # The walk follows all edges, or the graph is tiny.
        return [plain]
    if norms_matter(nodes.columns, nodes.rows):
        plain = _link_long_rows(given)
    if (queries := _split_queries(given.sample_queries)[0]) is not None:
        learned = link_shared_answers(ScanPlan(nodes, config.LEARNING_K).search(queries, threads)[1], count, threads)
        return [one.followed_by(plain) for one in (learned, learned.truncate(config.MAX_LEARNED_EDGES // 2))] + [plain]
    if not len(plain.edges.ends):  # Unless the rows form clusters, a walk soon makes up for a worse start.
        return [plain._replace(entries=graph.entries[:: config.ENTRY_THINNING].copy()), plain]
    longest = np.argsort(-nodes.codes.stats[nodes.rows, NORM], kind="stable")[: config.MAX_LONGEST_ROWS]
    plan = ScanPlan(nodes._replace(rows=nodes.rows[np.sort(longest)]), config.MAX_LEARNED_EDGES + 1)
    pieces = np.array_split(graph.first_row, -(-count // config.MAX_LONGEST_ROWS))
    learned = link_to_own_answers(np.vstack([plan.search(nodes.columns.vectors(rows), threads)[1] for rows in pieces]))
    learned = learned._replace(entries=np.union1d(learned.entries, graph.entries))
    return [plain.followed_by(learned.truncate(degree)) for degree in config.OWN_ANSWER_EDGES]


def _link_long_rows(given: TuningInput) -> Shortcuts:
    """Edges between the longest rows, by their directions. Under inner product these rows answer most queries."""
    columns = given.table.columns
    rows = given.graph.first_row
    longest_first = np.argsort(-columns.norms[rows], kind="stable")
    shortcuts = Shortcuts.none(len(rows))
    for divisor, degree in config.LONG_ROW_EDGES.items():
        chosen = longest_first[: max(len(rows) // divisor, 2)]
        directions = embed(columns.vectors(rows[chosen]), "cosine")
        linked = _link_points(given, Points.of(directions)).truncate(degree)
        shortcuts = shortcuts.followed_by(linked.renumber(chosen.astype(np.int32), len(rows)))
    return shortcuts


def _build_near_edges(given: TuningInput) -> Shortcuts:
    """The near edges that the default method would give. A sparse graph links too few neighbours for a fast walk."""
    table = given.table
    rows = given.graph.first_row
    extra = extra_axis(table.columns.norms[rows], METRICS[table.columns.metric], given.lifted_norm)
    return _link_points(given, Points(table.floats(given.rows_in_use), rows, extra))


def _link_points(given: TuningInput, points: Points) -> Shortcuts:
    """Near edges between `points`, numbered as they are."""
    count = len(points.row_of)
    job = arrange(points, BuildOptions(1.0, given.seed, given.threads, False, LocalExecutor(given.threads)))
    near = Shortcuts.none(count)._replace(edges=Edges.from_near(job.near))
    return near.renumber(np.argsort(find_node_numbers(points, job)).astype(np.int32), count)


def _choose_cheapest(given: TuningInput, nodes: Scan, candidates: list[Tuning], sample: Sample) -> Tuning:
    """The candidate with which a fixed beam reaches the recall at least cost."""
    best = candidates[0]
    best_cost = math.inf
    for tuning in candidates if len(candidates) > 1 else []:
        calibrator = _make_calibrator(given, nodes, tuning, sample.pick(slice(config.QUICK_SAMPLE_QUERIES)))
        table = RecallTable.of(calibrator.measure(TYPICAL_K, given.recall, best_cost))
        if (cost := table.look_up(TYPICAL_K, given.recall).cost) < best_cost:
            best = tuning
            best_cost = cost
    return best
