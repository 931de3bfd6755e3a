"""Measures the recall and the cost of walks with growing beams and slacks, for `search/calibration.py` to read.

A sample can make a search look better than it is, so four rules err on the side of more work:

- A miss is a hit whose float64 score is worse than that of the k-th true neighbour. Only exact ties count as hits.
- The miss rate is an upper confidence bound. It is also at least that of the worst kind of query, less an allowance.
- The miss rates of the first few measurements have floors (MISS_RATE_FLOORS), so a lucky sample never ends a series.
- Where the miss rate falls sharply from one measurement to the next, a search gets the whole effort of the second.

On large clusters, where a slack would take in a whole cluster, a small slack is also tried on top of a wide beam.
That makes a search of token embeddings 3.1 times as fast.
"""

import copy
import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from navindex.search import costs
from navindex.search.calibration import (
    FLAT_SCALE,
    NO_SCALE,
    NOT_CALIBRATED,
    Calibration,
    HardnessScale,
    Measurement,
    RecallTable,
)
from navindex.search.config import CALIBRATED_K, HARDNESS_RANK, TYPICAL_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.walk.plan import GraphSearcher, WalkPlan, new_trace
from navindex.search.walk.state import TRACE_DISTANCES, TRACE_HARDNESS, TRACE_REMOTENESS, TRACE_ROW_READS
from navindex.spaces.embedding import IP
from navindex.tuning import config
from navindex.tuning.held_out import restore_edges, weigh_misses
from navindex.tuning.sample import MEAN_OF_MORE, MEAN_OF_TWO, NEGATED_ROW, NEWEST_ROW, Sample, exact_scores


class _Walks(NamedTuple):
    """What the walks for some queries did. Each array has an entry for each query."""

    found: np.ndarray  # (queries, k): nodes, or -1 if the walk was given up for a scan
    cycles: np.ndarray  # Without that scan.
    remoteness: np.ndarray
    hardness: np.ndarray


class Calibrator:
    """Searches a graph for a sample's queries, and counts the true neighbours that they miss.

    `nodes` is a scan of one row for each node, from `sample.scan_of_nodes`.
    """

    def __init__(self, searcher: GraphSearcher, nodes: Scan, sample: Sample, threads: int) -> None:
        graph = searcher.graph
        self.searcher = copy.copy(searcher)
        self.searcher.graph = graph._replace(next_copy=np.full_like(graph.next_copy, -1))  # Equal rows count once.
        self.nodes = nodes
        self.sample = sample
        self.expected = np.flatnonzero(sample.is_expected)
        self.allowances = np.full(len(sample.kinds), config.GUARD_ALLOWANCE)  # Of recall, for each guard.
        self.threads = threads
        self.scan_cost = costs.float_scan_cost(len(nodes.rows), sample.queries.shape[1])
        # What each query's misses count for, as those of a real query.
        self.weights = np.where(sample.is_expected & (NEGATED_ROW in sample.kinds), config.GUESSED_QUERY_WEIGHT, 1.0)
        if sample.is_of_rows and nodes.columns.metric != IP:
            self.searcher.edges = restore_edges(
                searcher.edges, nodes.codes, graph.first_row, sample.held_out[self.expected]
            )
            self.weights = weigh_misses(searcher.edges, self.searcher.edges, sample)

    def calibrate(self, recall: float) -> Calibration:
        """Measure fixed beams, and the slacks that default searches use."""
        ks = sorted({min(k, self.sample.neighbours.shape[1]) for k in CALIBRATED_K} - {0})
        if not ks:
            return NOT_CALIBRATED
        fixed = RecallTable.of([one for k in ks for one in self.measure(k, recall)])
        scales = self._measure_hardness(fixed.look_up(TYPICAL_K, recall).cost)

        def measure_slacks(k: int, shape: tuple[float, float], rival_cost: float = math.inf) -> list[Measurement]:
            beam = max(int(shape[0] * fixed.look_up(k, recall).beam), k, config.MIN_BEAM_UNDER_SLACK)
            return self.measure(k, recall, rival_cost, beam, scales[shape[1]])

        typical_k = min(TYPICAL_K, ks[-1])
        best_cost = math.inf
        for shape in config.SEARCH_SHAPES:
            series = measure_slacks(typical_k, shape, best_cost)
            if (cost := RecallTable.of(series).look_up(TYPICAL_K, recall).cost) < best_cost:
                best_shape = shape
                best_cost = cost
                default = series
        default += [one for k in ks if k != typical_k for one in measure_slacks(k, best_shape)]
        scans_floats = ScanPlan(self.nodes, TYPICAL_K).needs_floats(self.sample.queries[self.expected])
        return Calibration(fixed, RecallTable.of(default), scans_floats, scales[best_shape[1]])

    def _measure_hardness(self, walk_cost: float) -> dict[float, HardnessScale]:
        """A scale for each quantile in SEARCH_SHAPES. It also sets the `allowances` of means."""
        sample = self.sample
        asked = np.arange(len(sample.kinds))
        walks = self._walk(asked, 1, min(config.HARDNESS_BEAM, len(self.nodes.rows)), 0, FLAT_SCALE)
        # A walk that ended far from the best node is in the wrong cluster, and so says nothing of its query.
        best = sample.scores[:, 0]
        has_arrived = self._score(asked, walks.found)[:, 0] <= best + config.ARRIVAL_TOLERANCE * np.abs(best)
        is_measured = has_arrived & np.isfinite(walks.remoteness)
        # Two kinds of expected query do not show the usual hardness: centred or negated rows, which are only guesses at
        # another model's queries, and rows whose whole cluster is held out.
        is_usual = is_measured & (sample.kinds <= NEWEST_ROW) & ((sample.held_out >= 0).sum(axis=1) <= HARDNESS_RANK)
        if not is_usual.any():
            return {quantile: NO_SCALE for _, quantile in config.SEARCH_SHAPES}
        hardness = walks.hardness[is_usual]
        spread = max(np.quantile(hardness, 0.99) / np.median(hardness), config.MIN_HARDNESS_SPREAD)
        exponent = math.log(config.BEAM_FACTOR_PER_SPREAD, spread)
        # Unless the rows form clusters, a mean looks like any other query, so all queries would pay for its recall.
        is_mean = sample.kinds == MEAN_OF_TWO
        usual = np.median(walks.remoteness[is_usual])
        if is_mean.any() and np.median(walks.remoteness[is_mean]) < config.CLUSTERED_REMOTENESS * usual:
            self.allowances[is_mean] = config.MEAN_OF_TWO_ALLOWANCE
            self.allowances[sample.kinds == MEAN_OF_MORE] = config.MEAN_OF_MORE_ALLOWANCE
        highest = np.quantile(walks.remoteness[is_measured & (sample.kinds < MEAN_OF_TWO)], config.REMOTE_QUANTILE)
        highest *= max(self.scan_cost / walk_cost, 1.0) ** config.REMOTE_MARGIN_EXPONENT
        # Under inner product, the codes and shortcuts that suit given queries can be poor for queries like the rows.
        is_specialised = self.nodes.columns.metric == IP and not sample.is_of_rows
        lowest = walks.remoteness[is_usual].min() if is_specialised else 0.0
        limits = float(lowest / config.LOWEST_REMOTENESS_MARGIN), float(highest)
        return {
            quantile: HardnessScale(float(np.quantile(hardness, quantile)), exponent, *limits)
            for _, quantile in config.SEARCH_SHAPES
        }

    def measure(
        self, k: int, recall: float, rival_cost: float = math.inf, slack_beam: int = 0, scale: HardnessScale = NO_SCALE
    ) -> list[Measurement]:
        """Measure ever wider searches, until few enough neighbours are missed.

        It also stops when they cost more than a scan, or more than `rival_cost` before they reach the recall.

        Each round widens the beam. With a `slack_beam`, the slack grows instead once the beam has reached that, and
        the guards are asked too. A query that has found all its neighbours is assumed to find them in wider searches,
        and is not asked again. So the cost is measured separately, on the first expected queries.
        """
        asked = np.arange(len(self.sample.kinds)) if slack_beam else self.expected
        weight = 1.0  # The number of queries that each asked one stands for.
        target = min(config.MIN_MISS_RATE, (1 - recall) / 2)
        budget_factor = config.K10_BUDGET_FACTOR if k == TYPICAL_K else 1
        budget = budget_factor * config.CYCLES_PER_MEASUREMENT
        cost_queries = self.expected[: budget_factor * config.COST_QUERIES]
        last_cycles = np.zeros(len(asked))
        beam = max(1, k // 2)
        slack = 0.0
        slack_step = config.FIRST_SLACK
        miss_rate = 1.0
        results: list[Measurement] = []
        while True:
            walks = self._walk(cost_queries, k, beam, slack, scale)
            # The first scan is not counted: it would decide the mean of these few walks, and may be one in a thousand.
            scans = max(int(np.count_nonzero(walks.found[:, 0] < 0)) - 1, 0)
            scan_cycles = scans * costs.max_walk_share(self.searcher.codes) * self.scan_cost
            cost = float(walks.cycles.sum() + scan_cycles) / len(cost_queries)
            if slack and cost > config.MAX_WORK_JUMP * results[-1].cost and slack_step > config.MIN_SLACK_STEP:
                slack_step /= 4
                slack = results[-1].slack + slack_step
                continue
            # To stay within the budget, drop every other query and weight the misses of the rest accordingly.
            last_cycles = np.maximum(last_cycles, walks.cycles.mean())
            while last_cycles.sum() > budget and len(asked) > 2 * len(cost_queries):
                weight *= len(asked) / len(asked[::2])
                asked = asked[::2]
                last_cycles = last_cycles[::2]
            walks = self._walk(asked, k, beam, slack, scale)
            is_missed = self._find_misses(asked, walks.found)
            floor = config.MISS_RATE_FLOORS[len(results)] if len(results) < len(config.MISS_RATE_FLOORS) else 0.0
            miss_rate = max(floor, min(miss_rate, self._miss_rate(asked, is_missed, weight)))
            results.append(Measurement(k, beam, slack, miss_rate, cost))
            last_cycles = walks.cycles[is_missed.any(axis=1)]
            asked = asked[is_missed.any(axis=1)]
            is_widest = slack >= config.MAX_SLACK or beam >= min(len(self.nodes.rows), config.MAX_MEASURED_BEAM)
            is_too_costly = (cost > rival_cost and miss_rate > 1 - recall) or (slack_beam and cost > self.scan_cost)
            if miss_rate <= target or not (len(asked) or floor) or is_widest or is_too_costly:
                return _add_points_before_falls(results)
            growth = config.WORK_GROWTH if miss_rate < config.HIGH_MISS_RATE else config.WORK_GROWTH**2
            if not slack_beam:
                beam = math.ceil(beam * growth)
            elif beam < slack_beam:
                beam = min(max(math.ceil(beam * growth), k, config.MIN_BEAM_UNDER_SLACK), slack_beam)
            else:
                if slack:  # The work grows about exponentially with the slack, at a rate that the data sets.
                    last_growth = max(cost / results[-2].cost, 1.01)
                    slack_step *= float(np.clip(math.log(growth) / math.log(last_growth), 0.5, 2))
                slack += slack_step

    def _miss_rate(self, asked: np.ndarray, is_missed: np.ndarray, weight: float) -> float:
        """The miss rate to expect of real queries, if the `asked` ones have these misses and the rest have none."""
        sample = self.sample
        k = is_missed.shape[1]
        misses, first_misses = np.zeros((2, len(sample.kinds)))
        misses[asked] = weight * self.weights[asked] * is_missed.mean(axis=1)
        first_misses[asked] = weight * self.weights[asked] * is_missed[:, 0]

        def upper_bound(group: np.ndarray) -> float:
            # One standard deviation is added, with one more miss than was seen so that it is never 0.
            deviation = math.sqrt(np.square(misses[group]).sum() + (weight / k) ** 2)
            return (misses[group].sum() + deviation) / np.count_nonzero(group)

        is_expected = sample.is_expected
        rates = [upper_bound(is_expected)]
        if k == TYPICAL_K:  # A search for fewer hits gets no more effort, so this one must find the first hit too.
            rates.append(first_misses[is_expected].mean() / config.FIRST_HIT_MISS_FACTOR)
        for group in (sample.kinds == kind for kind in np.unique(sample.kinds)):
            if not is_expected[group].any():
                rates.append((misses - self.allowances)[group].mean())
            elif misses[group].mean() > config.KIND_MISS_FACTOR * misses[is_expected].mean():
                rates.append(upper_bound(group))
        # Half of the queries have their near copies held out. Real ones may be like either half, so each must do well.
        halves = is_expected & sample.has_copies_held_out, is_expected & ~sample.has_copies_held_out
        for half in filter(np.any, halves):
            rates.append(misses[half].mean() / config.SAMPLE_HALF_MISS_FACTOR)
        return float(max(rates))

    def _find_misses(self, asked: np.ndarray, found: np.ndarray) -> np.ndarray:
        """For each query, which of its true neighbours it missed. A walk that was given up misses none."""
        k = found.shape[1]
        true_nodes = self.sample.neighbours[asked, :k]
        true_scores = self.sample.scores[asked, :k]
        is_missed = ~_is_in_same_row(true_nodes, found) & (found[:, :1] >= 0)
        # A node that was found in place of a neighbour is as good if it ties with the k-th.
        limits = true_scores[:, -1:] + config.TIE_SHARE * np.abs(true_scores[:, -1:])
        others = np.where(_is_in_same_row(found, true_nodes) | (found[:, :1] < 0), -1, found)
        worse = np.count_nonzero(self._score(asked, others) > limits, axis=1)
        return is_missed & (is_missed.cumsum(axis=1) <= worse[:, None])

    def _score(self, asked: np.ndarray, found: np.ndarray) -> np.ndarray:
        first_row = self.searcher.graph.first_row
        return exact_scores(self.nodes.columns, first_row, self.sample.queries[asked], found, self.threads)

    def _walk(self, asked: np.ndarray, k: int, beam: int, slack: float, scale: HardnessScale) -> _Walks:
        """Walk for the sample's queries at the positions `asked`."""
        nodes = self.nodes
        codes = self.searcher.codes
        max_beam = costs.max_adaptive_beam(codes, len(nodes.rows), beam) if scale.usual or slack else beam
        none_waiting = nodes._replace(rows=nodes.rows[:0])
        fallback = partial(ScanPlan, nodes, k)
        plan = WalkPlan(
            self.searcher, none_waiting, fallback, k=k, beam=beam, slack=float(slack), max_beam=max_beam, scale=scale
        )
        trace = new_trace(len(asked))
        found = plan.walk(self.sample.queries[asked], self.threads, trace, self.sample.held_out[asked])[1]
        found[found[:, 0] < 0] = -1
        cycles = costs.walk_cost(codes, trace[:, TRACE_DISTANCES], trace[:, TRACE_ROW_READS])
        return _Walks(found, cycles, trace[:, TRACE_REMOTENESS], trace[:, TRACE_HARDNESS])


def _add_points_before_falls(series: list[Measurement]) -> list[Measurement]:
    """The series, with a point added before each sharp fall, so that interpolation soon reaches the greater effort.

    Such a fall comes all at once, as when the slack takes in a second cluster or walks begin to be given up for scans.
    """
    points = series[:1]
    for before, after in itertools.pairwise(series):
        if after.misses < (gradual := before.misses / config.MAX_GRADUAL_FALL):
            points.append(after._replace(misses=gradual))
        points.append(after)
    return points


def _is_in_same_row(nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`np.isin` for each row of two matrices of nodes."""
    offsets = np.arange(len(nodes))[:, None] << 32  # So that one binary search serves all rows.
    rising = (np.sort(others, axis=1) + offsets).ravel()
    return rising.take(rising.searchsorted(nodes + offsets), mode="clip") == nodes + offsets
