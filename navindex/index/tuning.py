"""Fits the search to a graph: its walk codes, its shortcuts and its calibration. None of it bears on the proof."""

import math
from typing import NamedTuple

import numpy as np

from navindex.builders.hybrid import BuildOptions, arrange
from navindex.builders.lazy.coded_rounds import node_numbers
from navindex.builders.lazy.rounds import is_coded
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.int8 import NORM
from navindex.codes.walk import WalkCodes
from navindex.graph.edges import Edges
from navindex.graph.nodes import NodeGraph
from navindex.index.state import Settings, Snapshot, Tuning
from navindex.search.calibration import USUAL_K, Ladder, Trial
from navindex.search.code_choice import choose_codes, encode_stored
from navindex.search.rounding_loss import rounding_loss
from navindex.search.sample import Sample, draw_rows, length_counts, node_scan, sample_of_queries, sample_of_rows
from navindex.search.scan import Scan
from navindex.search.scan_plan import ScanPlan
from navindex.search.shortcuts import MOST_LEARNED, Shortcuts, from_own_answers, from_shared_answers
from navindex.search.walk_plan import GraphSearcher
from navindex.spaces.embedding import extra_axis
from navindex.spaces.points import Points

MOST_SAMPLE_QUERIES = 16_384  # Kept in the index. Each costs a scan whenever it is tuned.
_SAMPLE = 1536  # Queries that a calibration measures: about a hundred misses at a recall of 0.99.
_QUICK_SAMPLE = 384  # Enough to choose among shortcuts, or to see that a calibration is stale.
_FEWEST_LEARNED_FROM = 2000  # Given queries. With fewer, most rows answer none, and all are better spent on measuring.
_LEARNED_DEPTH = 100  # The answers of a given query that are linked.
_NEWEST_SHARE = 1 / 16  # Of a fresh graph's rows.
_LONGEST_ROWS = 32_768  # The only ones that a row's own best matches are sought among, which keeps that linear in n.


class Fit(NamedTuple):
    """What the search is fitted to. Rows from `newest` on came last."""

    snapshot: Snapshot
    settings: Settings
    graph: NodeGraph
    radius: float
    threads: int
    newest: int | None = None

    @property
    def nodes(self) -> Scan:
        return node_scan(self.snapshot.tail(self.threads), self.graph)


def tune(fit: Fit) -> Tuning:
    nodes = fit.nodes
    random = np.random.default_rng(fit.settings.seed)
    learned_from, measured = _split(fit.snapshot.sample_queries)
    if measured is None:
        newest = int((1 - _NEWEST_SHARE) * len(fit.graph.next_copy)) if fit.newest is None else fit.newest
        sample = sample_of_rows(nodes, *draw_rows(nodes, _SAMPLE, newest, random), fit.threads)
    else:
        sample = sample_of_queries(nodes, measured, fit.threads)
    codes = encode(fit, choose_codes(nodes, fit.graph, sample, random, fit.threads), fit.graph.first_row)
    shortcuts = _cheapest(fit, nodes, codes, sample, _learn(fit, nodes, learned_from))
    trial = Trial(GraphSearcher(fit.graph, codes, shortcuts), nodes, fit.radius, sample, fit.threads)
    calibration = trial.calibration(fit.settings.recall, measured is not None)
    return Tuning(codes, shortcuts, calibration, rounding_loss(nodes, fit.graph.first_row, sample, fit.threads))


def still_holds(fit: Fit, tuning: Tuning) -> bool:
    """Whether a changed graph keeps its recall, for the given queries or else for its newest rows."""
    nodes = fit.nodes
    measured = _split(fit.snapshot.sample_queries)[1]
    if measured is None:
        newest = nodes.rows[nodes.rows >= fit.newest]
        rows = np.random.default_rng(fit.settings.seed).permutation(newest if len(newest) else nodes.rows)[
            :_QUICK_SAMPLE
        ]
        sample = sample_of_rows(nodes, rows, np.zeros(len(rows), np.intp), fit.threads, USUAL_K)
    else:
        sample = sample_of_queries(nodes, measured[:_QUICK_SAMPLE], fit.threads, USUAL_K)
    trial = Trial(GraphSearcher(fit.graph, tuning.codes, tuning.shortcuts), nodes, fit.radius, sample, fit.threads)
    return not trial.is_stale(tuning.calibration, fit.settings.recall)


def encode(fit: Fit, codes: WalkCodes, rows: np.ndarray) -> WalkCodes:
    return encode_stored(codes, fit.snapshot.table.columns, rows, fit.threads)


def near_shortcuts(fit: Fit) -> Shortcuts:
    """The near edges of a hybrid graph. A sparse graph links few close neighbours, so a walk needs long to find k."""
    table = fit.snapshot.table
    rows = fit.graph.first_row
    points = Points(
        table.floats(fit.snapshot.count), rows, extra_axis(table.columns.norms[rows], fit.settings.metric, fit.radius)
    )
    job = arrange(points, BuildOptions(1.0, fit.settings.seed, fit.threads, False, LocalExecutor(fit.threads)))
    near = Shortcuts.none(len(rows))._replace(edges=Edges.from_near(job.near))
    return near.renumbered(np.argsort(node_numbers(points, job)).astype(np.int32), len(rows))


def _split(queries: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The queries to learn from, and those to measure on. Shortcuts flatter the queries that they were learned from."""
    if queries is None:
        return None, None
    order = np.random.default_rng(0).permutation(len(queries))
    if len(queries) < _FEWEST_LEARNED_FROM:
        return None, queries[order[:_SAMPLE]]
    measured = min(_SAMPLE, len(queries) // 3)
    return queries[order[measured:]], queries[order[:measured]]


def _learn(fit: Fit, nodes: Scan, queries: np.ndarray | None) -> list[Shortcuts]:
    """The shortcuts that are worth a trial, the likeliest first."""
    count = len(nodes.rows)
    if fit.settings.method == "lazy" and is_coded(count):
        return [near_shortcuts(fit)]
    if fit.graph.expand_all or count <= _LEARNED_DEPTH:  # The paper's graphs are searched as they are.
        return []
    if queries is not None:
        learned = from_shared_answers(
            ScanPlan(nodes, _LEARNED_DEPTH).search(queries, fit.threads)[1], count, fit.threads
        )
    elif length_counts(nodes.columns, nodes.rows):
        longest = np.argsort(-nodes.codes.stats[nodes.rows, NORM], kind="stable")[:_LONGEST_ROWS]
        plan = ScanPlan(nodes._replace(rows=nodes.rows[np.sort(longest)]), MOST_LEARNED + 1)
        pieces = np.array_split(fit.graph.first_row, -(-count // _LONGEST_ROWS))
        learned = from_own_answers(
            np.vstack([plan.search(nodes.columns.vectors(rows), fit.threads)[1] for rows in pieces])
        )
    else:
        return []
    return [learned, learned.shortened(MOST_LEARNED // 2)]


def _cheapest(fit: Fit, nodes: Scan, codes: WalkCodes, sample: Sample, learned: list[Shortcuts]) -> Shortcuts:
    """Of these and none at all, the shortcuts with which a beam reaches the recall for the least work."""
    best = none = Shortcuts.none(len(nodes.rows))
    least_cost = math.inf
    for shortcuts in [*learned, none] if learned else []:
        trial = Trial(
            GraphSearcher(fit.graph, codes, shortcuts), nodes, fit.radius, sample.first(_QUICK_SAMPLE), fit.threads
        )
        ladder = Ladder.of(trial.climb(USUAL_K, fit.settings.recall, False, least_cost))
        if (cost := ladder.effort(USUAL_K, fit.settings.recall).cost) < least_cost:
            best = shortcuts
            least_cost = cost
    return best
