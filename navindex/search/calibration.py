"""The recall and cost of each beam, as `tuning/calibration.py` measured them, and the beam for a given recall."""

import math
from typing import NamedTuple

import numpy as np

from navindex.search.config import MIN_MISS_RATE, MISS_SAFETY_FACTOR
from navindex.search.costs import beam_for_depth


class Measurement(NamedTuple):
    """The miss rate and cost of walks for `k` hits with one beam and slack. `walk/beam.py` defines beam and slack."""

    k: int
    beam: int
    slack: float
    misses: float  # The share of the true k nearest rows that were not found: 1 - recall.
    cost: float  # Mean cycles for a query. It is infinite where no walk was seen to reach the recall.


class RecallTable(NamedTuple):
    """Measurements as columns. For each k they are in order of rising cost."""

    k: np.ndarray
    beam: np.ndarray
    slack: np.ndarray
    misses: np.ndarray
    cost: np.ndarray

    @classmethod
    def of(cls, measurements: list[Measurement]) -> "RecallTable":
        """Make a table. With no measurements, as for a graph of one node, it says that a beam of 1 misses nothing."""
        columns = zip(*measurements or [Measurement(1, 1, 0.0, 1e-9, 1.0)], strict=True)
        return cls(*map(np.array, columns, (np.int64, np.int64, np.float64, np.float64, np.float64)))

    def look_up(self, k: int, recall: float) -> Measurement:
        """The beam, slack and cost that reach `recall` for any k, interpolated between the measurements."""
        measured = np.unique(self.k)
        beams, slacks, costs = zip(*(self._interpolate(known, recall) for known in measured), strict=True)
        if k >= measured[-1]:
            beam = max(math.ceil(k * recall), beam_for_depth(math.ceil(beams[-1]), k / measured[-1]), 2)
            return Measurement(k, beam, slacks[-1], 1 - recall, costs[-1] * beam / max(math.ceil(beams[-1]), 2))
        above = int(np.searchsorted(measured, k))
        below = max(above - (k < measured[above]), 0)
        is_reached = costs[above] < math.inf and costs[below] < math.inf
        return Measurement(
            k,
            max(2, math.ceil(np.interp(k, measured, beams))),
            float(np.interp(math.log(k), np.log(measured), slacks)),
            1 - recall,
            float(np.interp(k, measured, np.nan_to_num(costs))) if is_reached else math.inf,
        )

    def _interpolate(self, k: int, recall: float) -> tuple[float, ...]:
        """The (beam, slack, cost) that reach `recall` for a k that was measured, interpolated in log(miss rate)."""
        _, beams, slacks, misses, costs = (column[self.k == k] for column in self)
        allowed = MISS_SAFETY_FACTOR * max(1 - recall, 1e-4)
        if misses[-1] > allowed:  # Extrapolate, assuming that the miss rate falls in proportion to 1 / beam.
            growth = misses[-1] / allowed
            # Measurements with a slack that end well above MIN_MISS_RATE were cut off, as a rule for costing more
            # than a scan. An infinite cost makes the planner scan.
            was_too_costly = slacks[-1] > 0 and misses[-1] > 2 * MIN_MISS_RATE
            return beams[-1] * growth, slacks[-1], math.inf if was_too_costly else costs[-1] * growth
        return tuple(float(np.interp(-math.log(allowed), -np.log(misses), column)) for column in (beams, slacks, costs))


class Calibration(NamedTuple):
    """All that was measured on a graph."""

    fixed_beams: RecallTable  # Measured with no slack. `NavigableIndex.beam_for` reads this.
    default: RecallTable  # What a search for a recall reads.
    scans_floats: bool  # Whether the int8 codes were too coarse to help a scan of the sample queries.


NOT_CALIBRATED = Calibration(RecallTable.of([]), RecallTable.of([]), False)
