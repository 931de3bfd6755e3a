"""Measures the recall and the cost of walks with growing beams and slacks, for `search/calibration.py` to read.

On large clusters, where a slack would take in a whole cluster, a small slack is also tried on top of a wide beam.
That makes a search of token embeddings 3.1 times as fast.
"""

import copy
import math
from functools import partial

import numpy as np

from navindex.search import costs
from navindex.search.calibration import Calibration, Measurement, RecallTable
from navindex.search.config import CALIBRATED_K, INT8_SCAN_SHARE, MIN_MISS_RATE, TYPICAL_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.walk.plan import GraphSearcher, WalkPlan, new_trace
from navindex.search.walk.state import TRACE_DISTANCES, TRACE_ROW_READS
from navindex.spaces.embedding import IP, L2
from navindex.tuning import config
from navindex.tuning.held_out import restore_edges
from navindex.tuning.sample import NEGATED_ROW, Sample


class Calibrator:
    """Searches a graph for a sample's queries, and counts the true neighbours that they miss.

    `nodes` is a scan of one row for each node, from `sample.scan_of_nodes`.
    """

    def __init__(self, searcher: GraphSearcher, nodes: Scan, sample: Sample, threads: int) -> None:
        graph = searcher.graph
        self.searcher = copy.copy(searcher)
        self.searcher.graph = graph._replace(next_copy=np.full_like(graph.next_copy, -1))  # Equal rows count once.
        self.restored_share = 0.0
        if sample.is_of_rows and nodes.columns.metric != IP:
            restored = restore_edges(searcher.edges, nodes.codes, graph.first_row, sample.held_out)
            self.searcher.edges, self.restored_share = restored
        self.nodes = nodes
        self.sample = sample
        self.threads = threads
        self.ks = sorted({min(k, sample.neighbours.shape[1]) for k in CALIBRATED_K} - {0})
        self.typical_k = min(TYPICAL_K, sample.neighbours.shape[1])
        self.scan_cost = costs.float_scan_cost(len(nodes.rows), sample.queries.shape[1])

    def calibrate(self, recall: float) -> Calibration:
        """Measure fixed beams and slacks, and choose which of them default searches use."""

        def cost_of(table: RecallTable) -> float:
            return table.look_up(TYPICAL_K, recall).cost

        fixed = RecallTable.of([one for k in self.ks for one in self.measure(k, recall, False)])
        default = RecallTable.of([one for k in self.ks for one in self.measure(k, recall, True, self.scan_cost)])
        if cost_of(default) > config.SLACK_COST_PREMIUM * cost_of(fixed):
            # In a large cluster all rows are about equally far from the query, so a slack admits them all. Try a wide
            # fixed beam with a small slack on top.
            beams = {k: int(config.MIXED_BEAM_SHARE * fixed.look_up(k, recall).beam) for k in self.ks}
            mixed = [one for k in self.ks for one in self.measure(k, recall, True, self.scan_cost, beams[k])]
            default = min(default, RecallTable.of(mixed), key=cost_of)
        # Queries that the user gave are like those to come, so a fixed beam may serve where it is cheaper.
        if not self.sample.is_of_rows and cost_of(fixed) < cost_of(default):
            default = fixed
        return Calibration(fixed, default, ScanPlan(self.nodes, TYPICAL_K).needs_floats(self.sample.queries))

    def is_stale(self, calibration: Calibration, recall: float) -> bool:
        """Whether the sample misses clearly more than `recall` allows, with the beam that was calibrated for it."""
        if not (k := self.typical_k):
            return False
        chosen = calibration.default.look_up(TYPICAL_K, recall)
        if chosen.cost > self.scan_cost:  # Searches scan, so only `beam_for` relies on the calibration.
            chosen = calibration.fixed_beams.look_up(TYPICAL_K, recall)
        affordable = config.CYCLES_PER_MEASUREMENT / costs.beam_cost(self.searcher.codes, chosen.beam, k)
        count = int(config.K10_BUDGET_FACTOR * max(affordable, config.COST_QUERIES))
        asked = np.arange(len(self.sample.queries))[:count]
        missed = self._ask(asked, k, min(chosen.beam, len(self.nodes.rows)), chosen.slack)[0]
        return self._miss_weight(k) * missed.mean() / k > config.STALE_MISS_FACTOR * max(1 - recall, MIN_MISS_RATE)

    def measure(
        self, k: int, recall: float, with_slack: bool, max_cost: float = math.inf, base_beam: int = 0
    ) -> list[Measurement]:
        """Measure ever wider searches, until few enough neighbours are missed or the cost passes `max_cost`.

        Each round widens the beam. If `with_slack` is set, the beam stops growing once it has reached both k and
        `base_beam`, and the slack grows instead. A query that has found all its neighbours is assumed to find them in
        wider searches too, and is not run again. So the cost is measured separately, on the sample's first queries.
        """
        kinds = self.sample.kinds
        asked = np.arange(len(kinds))
        weight = self._miss_weight(k) / k  # Turns an asked query's misses into a miss rate.
        resolution = 0.5 / (len(kinds) * k)  # Half a miss in the whole sample.
        target = max(resolution, min(MIN_MISS_RATE, (1 - recall) / 2))
        budget_factor = config.K10_BUDGET_FACTOR if k == self.typical_k else 1
        cost_queries = budget_factor * config.COST_QUERIES
        beam = max(1, k // 2)
        slack = 0.0
        slack_step = config.FIRST_SLACK
        miss_rate = 1.0
        last_distances = 0.0
        results: list[Measurement] = []
        while True:
            _, distances, cost = self._ask(np.arange(min(len(kinds), cost_queries)), k, beam, slack)
            if slack and cost > config.MAX_WORK_JUMP * results[-1].cost and slack_step > config.MIN_SLACK_STEP:
                slack_step /= 4
                slack = results[-1].slack + slack_step
                continue
            # To stay within the budget, drop every other query and weight the misses of the rest accordingly.
            while len(asked) * cost > budget_factor * config.CYCLES_PER_MEASUREMENT and len(asked) > 2 * cost_queries:
                weight *= len(asked) / len(asked[::2])
                asked = asked[::2]
            missed = self._ask(asked, k, beam, slack)[0]
            by_kind = np.bincount(kinds[asked], missed, kinds.max() + 1) / np.maximum(np.bincount(kinds), 1)
            worst_rate = max(weight * missed.sum() / len(kinds), weight * by_kind.max() / config.KIND_MISS_FACTOR)
            miss_rate = min(miss_rate, max(worst_rate, resolution))
            results.append(Measurement(k, beam, slack, miss_rate, cost))
            is_widest = slack >= config.MAX_SLACK or beam >= min(len(self.nodes.rows), config.MAX_MEASURED_BEAM)
            if miss_rate <= target or is_widest or cost > max_cost:
                return results
            asked = asked[missed > 0]
            growth = config.WORK_GROWTH if miss_rate < config.HIGH_MISS_RATE else config.WORK_GROWTH**2
            if not with_slack:
                beam = math.ceil(beam * growth)
            elif beam < max(k, config.MIN_BEAM_UNDER_SLACK):
                beam = max(k, config.MIN_BEAM_UNDER_SLACK)
            elif beam < base_beam:
                beam = min(math.ceil(beam * growth), base_beam)
            else:
                if slack:  # The work grows about exponentially with the slack, at a rate that the data sets.
                    last_growth = max(distances / last_distances, 1.01)
                    slack_step *= float(np.clip(math.log(growth) / math.log(last_growth), 0.5, 2))
                slack += slack_step
            last_distances = distances

    def _miss_weight(self, k: int) -> float:
        """The factor that turns the sample's miss rate into the one expected of real queries."""
        if NEGATED_ROW in self.sample.kinds:
            return config.GUESSED_QUERY_MISS_WEIGHT
        if self.restored_share:
            weight = float(np.interp(k, CALIBRATED_K, config.RESTORED_MISS_WEIGHTS))
            return weight * (1 + config.RESTORED_EDGE_GAIN * self.restored_share)
        return float(np.interp(k, CALIBRATED_K, config.HELD_OUT_MISS_WEIGHTS)) if self.sample.is_of_rows else 1.0

    def _ask(self, asked: np.ndarray, k: int, beam: int, slack: float) -> tuple[np.ndarray, float, float]:
        """Walk for the sample's queries at the positions `asked`.

        Returns the number of true neighbours that each misses, the mean number of distance computations, and the mean
        cost. A query whose walk is given up would be scanned, so it misses nothing and the scan's cost is added.
        """
        nodes = self.nodes
        sample = self.sample
        codes = self.searcher.codes
        max_beam = costs.max_adaptive_beam(codes, len(nodes.rows), beam) if slack else beam
        none_waiting = nodes._replace(rows=nodes.rows[:0])
        fallback = partial(ScanPlan, nodes, k)
        plan = WalkPlan(self.searcher, none_waiting, fallback, k=k, beam=beam, slack=float(slack), max_beam=max_beam)
        trace = new_trace(len(asked))
        held_out = sample.held_out[asked] if sample.is_of_rows else sample.held_out
        values, found, _ = plan.walk(sample.queries[asked], self.threads, trace, held_out)
        is_given_up = found[:, 0] < 0
        values[is_given_up] = 0
        kth = sample.distances[asked, k - 1, None]
        distances = values if nodes.columns.metric == L2 else -values
        missed = np.count_nonzero(distances - config.TIE_SHARE * np.abs(kth) > kth, axis=1) * ~is_given_up
        cycles = costs.walk_cost(codes, trace[:, TRACE_DISTANCES], trace[:, TRACE_ROW_READS])
        cycles = cycles + is_given_up * INT8_SCAN_SHARE * self.scan_cost
        return missed, float(trace[:, TRACE_DISTANCES].mean()), float(cycles.mean())
