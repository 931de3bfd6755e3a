"""The recall and cost of each beam, as `tuning/calibration.py` measured them, and the beam for a given recall."""

import math
from typing import NamedTuple

import numpy as np

from navindex.search.config import TYPICAL_K
from navindex.search.costs import beam_for_depth


class Measurement(NamedTuple):
    """The miss rate and cost of walks for `k` hits with one beam and slack. `walk/beam.py` defines beam and slack."""

    k: int
    beam: int
    slack: float
    misses: float  # An upper confidence bound on the share of the true k nearest rows that are missed: 1 - recall.
    cost: float  # Mean cycles for a query.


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
        efforts = np.array([self._interpolate(known, recall) for known in measured])
        # The effort rises with k. Where the measurements disagree, those of TYPICAL_K decide: they saw the most misses.
        typical = efforts[min(int(np.searchsorted(measured, TYPICAL_K)), len(measured) - 1)]
        for known, effort in zip(measured, efforts, strict=True):
            if known < TYPICAL_K and effort[-1] > typical[-1]:
                effort[:] = typical
            elif known > TYPICAL_K and effort[-1] < typical[-1]:
                effort[:] = np.maximum(effort, typical)
        beams, slacks, costs = efforts.T
        if k >= measured[-1]:
            beam = max(math.ceil(k * recall), beam_for_depth(math.ceil(beams[-1]), k / measured[-1]), 2)
            return Measurement(k, beam, float(slacks[-1]), 1 - recall, costs[-1] * beam / max(math.ceil(beams[-1]), 2))
        beam = max(2, math.ceil(np.interp(k, measured, beams)))
        slack = float(np.interp(math.log(k), np.log(measured), slacks))
        return Measurement(k, beam, slack, 1 - recall, float(np.interp(k, measured, costs)))

    def _interpolate(self, k: int, recall: float) -> tuple[float, ...]:
        """The (beam, slack, cost) that reach `recall` for a k that was measured, interpolated in log(miss rate)."""
        _, beams, slacks, misses, costs = (column[self.k == k] for column in self)
        allowed = max(1 - recall, 1e-4)
        if misses[-1] > allowed:  # Extrapolate, assuming that the miss rate falls in proportion to 1 / beam.
            growth = misses[-1] / allowed
            return beams[-1] * growth, slacks[-1], costs[-1] * growth
        return tuple(float(np.interp(-math.log(allowed), -np.log(misses), column)) for column in (beams, slacks, costs))


class HardnessScale(NamedTuple):
    """How a query's hardness and remoteness (`walk/hardness.py`) decide its effort."""

    usual: float  # Above this hardness, a query's beam grows,
    exponent: float  # with this power of it.
    lowest: float  # A query is scanned unless its remoteness is between these two.
    highest: float


NO_SCALE = HardnessScale(0.0, 0.0, 0.0, math.inf)  # All queries get the same effort, and hardness is not computed.
FLAT_SCALE = NO_SCALE._replace(usual=1.0)  # The same, but it is computed.


class Calibration(NamedTuple):
    """All that was measured on a graph."""

    fixed_beams: RecallTable  # Measured with no slack. `NavigableIndex.beam_for` reads this.
    default: RecallTable  # What a search for a recall reads.
    scans_floats: bool  # Whether the int8 codes were too coarse to help a scan of the sample queries.
    scale: HardnessScale = NO_SCALE  # It goes with `default`.


NOT_CALIBRATED = Calibration(RecallTable.of([]), RecallTable.of([]), False)
