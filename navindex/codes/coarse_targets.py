"""Rounds a build's block of targets coarsely, for the faster product that AVX2 has (`coarse_queries.py`).

The targets of a block lie close together, so the few levels hold only each target's difference from their mean. Each
row is multiplied by that mean separately, in whole bytes. Large builds in many dimensions need this, where the products
are most of the sweep (1.2 times as fast on Fashion-MNIST). It depends on the panel's `edge_discounts`.
"""

import numpy as np

from navindex.codes.coarse_queries import CoarseQueryCodes, coarsen_into_lane
from navindex.codes.int8 import NORM, STEP, Int8Codes, centre_point, quantise, store_levels
from navindex.codes.query_codes import BIAS, QueryCodes
from navindex.codes.rotation import rotate
from navindex.kernels.compiler.jit import subroutine
from navindex.kernels.vector import peek, poke
from navindex.spaces.points import Points

MEAN_LANE = 0  # The lane that holds the block's mean.


@subroutine
def coarsen_targets(
    points: Points,
    codes: Int8Codes,
    targets: np.ndarray,
    longest: float,
    query_codes: QueryCodes,
    small: CoarseQueryCodes,
) -> None:
    """Round the targets in the lanes of `query_codes` into `small`. Their mean then takes their place there."""
    vector = query_codes.buffer
    stats = query_codes.stats
    for axis in range(len(vector)):
        vector[axis] = 0.0
    for lane in range(len(targets)):
        share = stats[STEP, lane] / len(targets)
        for axis in range(len(vector)):
            poke(vector, axis, peek(vector, axis) + share * peek(query_codes.signed, lane * len(vector) + axis))
    step, _, norm, _ = quantise(vector, False)
    stats[BIAS, MEAN_LANE] = 128 * store_levels(vector, 0, query_codes.signed, MEAN_LANE * len(vector))
    stats[STEP, MEAN_LANE] = step
    for lane in range(len(targets)):
        centre_point(points, targets[lane], codes.centre, vector)
        if codes.is_rotated:
            rotate(vector, len(codes.centre))
        for axis in range(len(vector)):
            poke(vector, axis, peek(vector, axis) - step * peek(query_codes.signed, MEAN_LANE * len(vector) + axis))
        stats[NORM, lane] = max(stats[NORM, lane], norm)  # Rounding errors below grow with either norm.
        coarsen_into_lane(vector, longest, query_codes, lane, small)
