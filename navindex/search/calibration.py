"""Measures the effort that gives each recall, and what it costs.

It is decided by counts, never by the clock, so the same rows always give the same answers.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from navindex.codes.walk import WalkCodes
from navindex.search import costs
from navindex.search.bridges import bridged
from navindex.search.context import CALIBRATED_K, SPENT, SPENT_ON_ROWS, Request, beam_for_rank
from navindex.search.sample import OPPOSITE_ROW, Sample
from navindex.search.scan import Scan
from navindex.search.scan_plan import ScanPlan
from navindex.search.walk_plan import NO_FILTER, GraphSearcher, WalkPlan, new_trace
from navindex.spaces.embedding import IP, L2

USUAL_K = 10  # Where one k must stand for all.
_SAFETY = 0.85  # Aim for this share of the misses that the asked recall allows: the sample is small.
_KIND_ROOM = 1.4  # One kind of query may miss so many times what all may: its sample is smaller still.
_STALE_ROOM = 1.6  # A calibration is stale when new rows miss so many times what the asked recall allows.
# Where a hidden row's hole has no bridges, as under inner product, its misses count for this much, by k.
_HIDDEN_ROW_WEIGHTS = (0.6, 0.8, 1.0)
_BRIDGED_WEIGHTS = (1.0, 1.0, 1.3)  # The same with bridges. At the largest k few queries are asked.
_BRIDGE_HELP = 0.5  # Other queries' bridges help too: with twice the edges, a walk misses up to a third less.
_GUESSED_QUERY_WEIGHT = 2.0  # Where rows say little about the queries to come, those miss up to so many times more.
_FEWEST_MISSES = 0.002  # A ladder ends here. The sample cannot resolve much less.
_STEP = 1.3  # The growth of the work from one rung to the next; its square while many neighbours are missed.
_LONGEST_STEP = 2.5  # A slack that raises the work more is taken back: nothing between could be interpolated.
_MANY_MISSES = 0.1
_FIRST_SLACK = 0.02  # In hundreds of dimensions this already widens a beam by half.
_SMALLEST_SLACK = 1e-5  # Estimates are float32.
_LARGEST_SLACK = 8.0  # Three times the distance: on a navigable graph that would leave no row out.
_LEAST_BEAM = 4  # Under a slack. The estimate for a single node is too noisy to measure from.
_SLACK_PREMIUM = 1.2  # A slack adapts to queries unlike the sample, which is worth so many times a plain beam's cost.
_BASE_SHARE = 0.6  # Past that, it starts from this share of the plain beam.
_LEAST_WIDENING = 32  # Even where a scan is cheap, a lone query gains by a short walk.
_WIDEST_MEASURED = 1024  # Wider beams take long to measure, and are extrapolated.
_CYCLES_A_RUNG = 20_000_000  # A hundredth of a second. Beyond it the queries are thinned out.
_COSTED_QUERIES = 16  # These are asked on every rung, for its mean cost. No rung has fewer.
_USUAL_CARE = 4  # Both are so many times larger for the ladder that most searches go by.
_TIE = 2e-7  # Float32 values that differ by this share are the same.


class Effort(NamedTuple):
    beam: int
    slack: float
    cost: float  # Mean cycles a query; infinite if a walk was not seen to reach the recall.


class Ladder(NamedTuple):
    """Measured rungs: `misses[i]` is the share of the `k[i]` true neighbours that this beam and slack did not find."""

    k: np.ndarray
    beam: np.ndarray
    slack: np.ndarray
    misses: np.ndarray
    cost: np.ndarray

    @classmethod
    def of(cls, rungs: list[tuple[int, int, float, float, float]]) -> "Ladder":
        columns = zip(*rungs or [(1, 1, 0.0, 1e-9, 1.0)], strict=True)
        return cls(*map(np.array, columns, (np.int64, np.int64, np.float64, np.float64, np.float64)))

    def effort(self, k: int, recall: float) -> Effort:
        measured = np.unique(self.k)
        beams, slacks, cycles = zip(*(self._at(known, recall) for known in measured), strict=True)
        if k >= measured[-1]:
            beam = max(math.ceil(k * recall), beam_for_rank(math.ceil(beams[-1]), k / measured[-1]), 2)
            return Effort(beam, slacks[-1], cycles[-1] * beam / max(math.ceil(beams[-1]), 2))
        above = int(np.searchsorted(measured, k))
        is_reached = cycles[above] < math.inf and cycles[max(above - (k < measured[above]), 0)] < math.inf
        return Effort(
            max(2, math.ceil(np.interp(k, measured, beams))),
            float(np.interp(math.log(k), np.log(measured), slacks)),
            float(np.interp(k, measured, np.nan_to_num(cycles))) if is_reached else math.inf,
        )

    def _at(self, k: int, recall: float) -> tuple[float, ...]:
        _, beams, slacks, misses, cycles = (column[self.k == k] for column in self)
        allowed = _SAFETY * max(1 - recall, 1e-4)
        if misses[-1] > allowed:  # Past the last measurement, misses fall at least as fast as the beam grows.
            growth = misses[-1] / allowed
            is_cut_short = slacks[-1] > 0 and misses[-1] > 2 * _FEWEST_MISSES
            return beams[-1] * growth, slacks[-1], math.inf if is_cut_short else cycles[-1] * growth
        return tuple(
            float(np.interp(-math.log(allowed), -np.log(misses), column)) for column in (beams, slacks, cycles)
        )


class Calibration(NamedTuple):
    beams: Ladder  # With no slack.
    default: Ladder  # What a search for a recall goes by.
    scans_floats: bool  # Whether the int8 codes were too coarse for a scan of the sample.


class Trial:
    """Asks a sample's queries of a graph."""

    def __init__(self, searcher: GraphSearcher, nodes: Scan, radius: float, sample: Sample, threads: int) -> None:
        self.searcher = searcher.without_copies()
        self.bridge_share = 0.0
        if sample.hidden.size and nodes.columns.metric != IP:
            rows = searcher.graph.first_row
            self.searcher.routes, self.bridge_share = bridged(searcher.routes, nodes.codes, rows, sample.hidden)
        self.nodes = nodes
        self.radius = radius
        self.sample = sample
        self.threads = threads
        self.ks = sorted({min(k, sample.nodes.shape[1]) for k in CALIBRATED_K} - {0})
        self.usual_k = min(USUAL_K, sample.nodes.shape[1])
        self.floor_cost = costs.float_scan_cost(len(nodes.rows), sample.queries.shape[1])

    def calibration(self, recall: float, is_given: bool) -> Calibration:
        """A sample that `is_given` speaks for the queries to come, so a plain beam may serve where it is cheaper."""
        beams = Ladder.of([rung for k in self.ks for rung in self.climb(k, recall, False)])
        default = Ladder.of([rung for k in self.ks for rung in self.climb(k, recall, True, self.floor_cost)])
        if default.effort(USUAL_K, recall).cost > _SLACK_PREMIUM * beams.effort(USUAL_K, recall).cost:
            # In a large cluster all rows are nearly as close, and a slack takes in them all. So let a beam do most.
            bases = {k: int(_BASE_SHARE * beams.effort(k, recall).beam) for k in self.ks}
            mixed = Ladder.of(
                [rung for k in self.ks for rung in self.climb(k, recall, True, self.floor_cost, bases[k])]
            )
            default = min(default, mixed, key=lambda ladder: ladder.effort(USUAL_K, recall).cost)
        if is_given and beams.effort(USUAL_K, recall).cost < default.effort(USUAL_K, recall).cost:
            default = beams
        return Calibration(beams, default, ScanPlan(self.nodes, USUAL_K).needs_floats(self.sample.queries))

    def is_stale(self, calibration: Calibration, recall: float) -> bool:
        k = self.usual_k
        beam, slack, cost = calibration.default.effort(USUAL_K, recall)
        if not k:
            return False
        if cost > self.floor_cost:  # Searches scan, so only `beam_for` relies on the calibration.
            beam, slack, _ = calibration.beams.effort(USUAL_K, recall)
        affordable = _CYCLES_A_RUNG / costs.beam_cost(self.searcher.codes, beam, k)
        asked = np.arange(len(self.sample.queries))[: int(_USUAL_CARE * max(affordable, _COSTED_QUERIES))]
        missed = self._ask(asked, k, min(beam, len(self.nodes.rows)), slack)[0]
        return self._miss_weight(k) * missed.mean() / k > _STALE_ROOM * max(1 - recall, _FEWEST_MISSES)

    def climb(
        self, k: int, recall: float, by_slack: bool, most_cost: float = math.inf, base: int = 0
    ) -> list[tuple[int, int, float, float, float]]:
        """Rungs of growing beam, or of slack past a `base` beam. A query that is answered in full is dropped."""
        kinds = self.sample.kinds
        asked = np.arange(len(kinds))
        weight = self._miss_weight(k) / k
        fewest = 0.5 / (len(kinds) * k)
        enough = max(fewest, min(_FEWEST_MISSES, (1 - recall) / 2))
        beam = max(1, k // 2)
        slack = 0.0
        slack_step = _FIRST_SLACK
        share = 1.0
        rungs: list[tuple[int, int, float, float, float]] = []
        last_distances = 0.0
        care = _USUAL_CARE if k == self.usual_k else 1
        while True:
            _, distances, cost = self._ask(np.arange(min(len(kinds), care * _COSTED_QUERIES)), k, beam, slack)
            if slack and cost > _LONGEST_STEP * rungs[-1][-1] and slack_step > _SMALLEST_SLACK:
                slack_step /= 4
                slack = rungs[-1][2] + slack_step
                continue
            while len(asked) * cost > care * _CYCLES_A_RUNG and len(asked) > 2 * care * _COSTED_QUERIES:
                weight *= len(asked) / len(asked[::2])
                asked = asked[::2]
            missed = self._ask(asked, k, beam, slack)[0]
            by_kind = np.bincount(kinds[asked], missed, kinds.max() + 1) / np.maximum(np.bincount(kinds), 1)
            share = min(share, max(weight * missed.sum() / len(kinds), weight * by_kind.max() / _KIND_ROOM, fewest))
            rungs.append((k, beam, slack, share, cost))
            is_widest = slack >= _LARGEST_SLACK or beam >= min(len(self.nodes.rows), _WIDEST_MEASURED)
            if share <= enough or is_widest or cost > most_cost:
                return rungs
            asked = asked[missed > 0]
            growth = _STEP if share < _MANY_MISSES else _STEP**2
            if not by_slack:
                beam = math.ceil(beam * growth)
            elif beam < max(k, _LEAST_BEAM):
                beam = max(k, _LEAST_BEAM)
            elif beam < base:
                beam = min(math.ceil(beam * growth), base)
            else:
                if slack:  # The work grows about exponentially with the slack, at a rate that the data sets.
                    slack_step *= float(
                        np.clip(math.log(growth) / math.log(max(distances / last_distances, 1.01)), 0.5, 2)
                    )
                slack += slack_step
            last_distances = distances

    def _miss_weight(self, k: int) -> float:
        if OPPOSITE_ROW in self.sample.kinds:
            return _GUESSED_QUERY_WEIGHT
        if self.bridge_share:
            return float(np.interp(k, CALIBRATED_K, _BRIDGED_WEIGHTS)) * (1 + _BRIDGE_HELP * self.bridge_share)
        return float(np.interp(k, CALIBRATED_K, _HIDDEN_ROW_WEIGHTS)) if self.sample.hidden.size else 1.0

    def _ask(self, asked: np.ndarray, k: int, beam: int, slack: float) -> tuple[np.ndarray, float, float]:
        """The true neighbours that each query misses, and the mean distances and cost of a query."""
        nodes = self.nodes
        sample = self.sample
        codes = self.searcher.codes
        widest = widest_beam(codes, len(nodes.rows), beam) if slack else beam
        request = Request(k, beam, float(slack), self.radius, 0, widest, -1, NO_FILTER)
        plan = WalkPlan(self.searcher, nodes._replace(rows=nodes.rows[:0]), request, k, partial(ScanPlan, nodes, k))
        trace = new_trace(len(asked))
        hidden = sample.hidden[asked] if sample.hidden.size else sample.hidden
        values, found, _ = plan.walk(sample.queries[asked], self.threads, trace, hidden)
        is_scanned = found[:, 0] < 0
        values[is_scanned] = 0
        kth = sample.losses[asked, k - 1, None]
        losses = values if nodes.columns.metric == L2 else -values
        missed = np.count_nonzero(losses - _TIE * np.abs(kth) > kth, axis=1) * ~is_scanned
        cycles = (
            costs.walk_cost(codes, trace[:, SPENT], trace[:, SPENT_ON_ROWS])
            + is_scanned * costs.INT8_SHARE * self.floor_cost
        )
        return missed, float(trace[:, SPENT].mean()), float(cycles.mean())


def widest_beam(codes: WalkCodes, rows: int, beam: int) -> int:
    """How far a slack may widen `beam` before the query is left to a scan of `rows`."""
    return max(costs.affordable_beam(codes, rows), 2 * beam + _LEAST_WIDENING)
