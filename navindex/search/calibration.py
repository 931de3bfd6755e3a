"""Measures the beam that gives each recall.

It is decided by counts, never by the clock, so the same rows always give the same answers.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from navindex.graph.nodes import NodeGraph
from navindex.search.context import CALIBRATED_K, Request, beam_for_rank
from navindex.search.scan import Scan
from navindex.search.scan_plan import ScanPlan
from navindex.search.walk_plan import NO_FILTER, GraphSearcher, WalkPlan, new_trace
from navindex.spaces.embedding import L2

SAMPLE_QUERIES = 1536
_BEAM_STEP = 1.25
_SAFETY = 0.85  # Aim for this share of the misses that the asked recall allows: the sample is small.
# Hiding a row leaves a hole in the graph just where its nearest neighbours are, which a new query does not meet.
# Its misses count for this much, by k; on real data a new query misses less still.
_HIDDEN_ROW_WEIGHTS = (0.6, 0.8, 1.0)
_VISITS_A_RUNG = 100_000


class Sample(NamedTuple):
    """Queries with their true neighbours among the nodes."""

    queries: np.ndarray
    hidden: np.ndarray  # A stored row is too easy a query unless its own node is left out; -1 for a new query.
    losses: np.ndarray  # float32 (queries, up to 100): distances, or negated similarities
    nodes: np.ndarray


class Calibration(NamedTuple):
    """Measured misses: `misses[i]` is the share of the `k[i]` true neighbours that a beam of `beam[i]` did not find."""

    k: np.ndarray
    beam: np.ndarray
    misses: np.ndarray

    def for_recall(self, k: int, recall: float) -> int:
        measured = np.unique(self.k)
        beams = [self._at(known, _SAFETY * max(1 - recall, 1e-4)) for known in measured]
        if k >= measured[-1]:
            return max(math.ceil(k * recall), beam_for_rank(math.ceil(beams[-1]), k / measured[-1]), 2)
        return max(2, math.ceil(np.interp(k, measured, beams)))

    def _at(self, k: int, allowed: float) -> float:
        beams = self.beam[self.k == k]
        misses = self.misses[self.k == k]
        if misses[-1] > allowed:  # Past the last measurement, misses fall at least as fast as the beam grows.
            return float(beams[-1] * misses[-1] / allowed)
        return float(np.interp(-math.log(allowed), -np.log(misses), beams))


def node_scan(scan: Scan, graph: NodeGraph) -> Scan:
    """A scan of one row for each node, that reports nodes in place of ids."""
    nodes = np.zeros(len(graph.next_copy), np.int64)
    nodes[graph.first_row] = np.arange(len(graph.first_row))
    return Scan(scan.columns._replace(ids=nodes), scan.codes, np.sort(graph.first_row))


def draw_sample(nodes: Scan, queries: np.ndarray | None, random: np.random.Generator, threads: int) -> Sample:
    """True neighbours for `queries`, or for stored rows if there are none."""
    if queries is None:
        rows = random.choice(nodes.rows, min(SAMPLE_QUERIES, len(nodes.rows)), replace=False)
        queries = nodes.columns.rows[rows]
        hidden = nodes.columns.ids[rows]
        spare = 1
    else:
        hidden = np.full(len(queries), -1)
        spare = 0
    k = min(CALIBRATED_K[-1], len(nodes.rows) - spare)
    values, found = ScanPlan(nodes, k + spare).search(queries, threads)
    others = np.argsort(found == hidden[:, None], axis=1, kind="stable")[:, :k]
    values = np.take_along_axis(values, others, 1)
    found = np.take_along_axis(found, others, 1)
    return Sample(queries, hidden, values if nodes.columns.metric == L2 else -values, found)


def calibrate(searcher: GraphSearcher, nodes: Scan, sample: Sample, recall: float, threads: int) -> Calibration:
    """Measure misses on a ladder of beams. A query that is answered in full is not asked again at a wider beam."""
    graph = searcher.graph
    count = len(sample.queries)
    searcher = GraphSearcher(graph._replace(next_copy=np.full_like(graph.next_copy, -1)), searcher.codes)
    no_tail = nodes._replace(rows=nodes.rows[:0])
    sign = 1 if nodes.columns.metric == L2 else -1
    rungs: list[tuple[int, int, float]] = []
    for k in sorted({min(k, sample.nodes.shape[1]) for k in CALIBRATED_K} - {0}):
        asked = np.arange(count)
        weight = 1.0
        beam = max(1, k // 2)
        floor = 0.5 / (count * k)
        if sample.hidden[0] >= 0:
            weight = float(np.interp(k, CALIBRATED_K, _HIDDEN_ROW_WEIGHTS))
        while True:
            if len(asked) * max(beam, k) > _VISITS_A_RUNG and len(asked) > 64:
                weight = weight * len(asked) / len(asked[::2])
                asked = asked[::2]
                continue
            request = Request(k, beam, 0, beam, -1, NO_FILTER)
            trace = new_trace(len(asked), sample.hidden[asked])
            values, found, _ = WalkPlan(searcher, no_tail, request, k, partial(ScanPlan, nodes, k)).walk(
                sample.queries[asked], threads, trace
            )
            kth = sample.losses[asked, k - 1, None]
            values[found[:, 0] < 0] = -sign * np.inf  # A scan answers these, and misses nothing.
            missed = np.count_nonzero(sign * values > kth + 2e-7 * np.abs(kth), axis=1)
            share = max(weight * missed.sum() / (count * k), floor)
            rungs.append((k, beam, min(share, rungs[-1][2]) if rungs and rungs[-1][0] == k else share))
            if share <= max(floor, min(0.002, (1 - recall) / 2)) or beam >= len(graph.near):
                break
            asked = asked[missed > 0]
            beam = math.ceil(beam * (_BEAM_STEP if share < 0.1 else _BEAM_STEP**2))
    k_column, beams, misses = zip(*rungs or [(1, 1, 1e-9)], strict=True)
    return Calibration(np.array(k_column, np.int64), np.array(beams, np.int64), np.array(misses, np.float64))
