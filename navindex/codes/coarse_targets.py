"""Rounds a build's block of targets coarsely, for the faster product that AVX2 has (`small_probes.py`).

The targets of a block lie close together, so the few levels hold only each target's difference from their mean. Each
row is multiplied by that mean separately, in whole bytes. Large builds in many dimensions need this, where the products
are most of the sweep.
"""

import numpy as np

from navindex.codes.int8 import NORM, STEP, Int8Codes, centre_point, quantise, store_levels
from navindex.codes.probes import BIAS, Probes
from navindex.codes.rotation import rotate
from navindex.codes.small_probes import SmallProbes, shrink_probe
from navindex.kernels.compiler.jit import subroutine
from navindex.kernels.small_tile import SHORT_STRETCH
from navindex.kernels.vector import peek, poke
from navindex.spaces.points import Points

MEAN_LANE = 0  # The lane that holds the block's mean.


@subroutine
def coarsen_targets(
    points: Points, codes: Int8Codes, targets: np.ndarray, longest: float, probes: Probes, small: SmallProbes
) -> None:
    """Round the targets, which are in the lanes of `probes`, into `small`. Their mean replaces them in `probes`."""
    vector = probes.buffer
    stats = probes.stats
    for axis in range(len(vector)):
        vector[axis] = 0.0
    for lane in range(len(targets)):
        share = stats[STEP, lane] / len(targets)
        for axis in range(len(vector)):
            poke(vector, axis, peek(vector, axis) + share * peek(probes.signed, lane * len(vector) + axis))
    step, _, norm, _ = quantise(vector, False)
    stats[BIAS, MEAN_LANE] = 128 * store_levels(vector, 0, probes.signed, MEAN_LANE * len(vector))
    stats[STEP, MEAN_LANE] = step
    for lane in range(len(targets)):
        centre_point(points, targets[lane], codes.centre, vector)
        if codes.is_rotated:
            rotate(vector, len(codes.centre))
        for axis in range(len(vector)):
            poke(vector, axis, peek(vector, axis) - step * peek(probes.signed, MEAN_LANE * len(vector) + axis))
        stats[NORM, lane] = max(stats[NORM, lane], norm)  # Rounding errors below grow with either norm.
        shrink_probe(vector, SHORT_STRETCH, longest, probes, lane, small)
