"""A block of targets for `small_tile`, whose few levels hold only how each differs from the block's mean.

Targets in a block lie close together, so that is finer. The mean, or anchor, is multiplied by each row in whole bytes.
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

ANCHOR = 0  # Its lane.


@subroutine
def shrink_targets(
    points: Points, codes: Int8Codes, targets: np.ndarray, longest: float, probes: Probes, small: SmallProbes
) -> None:
    """Move the targets in the lanes of `probes` to `small`, and leave their anchor in their place."""
    vector = probes.buffer
    stats = probes.stats
    for axis in range(len(vector)):
        vector[axis] = 0.0
    for lane in range(len(targets)):
        share = stats[STEP, lane] / len(targets)
        for axis in range(len(vector)):
            poke(vector, axis, peek(vector, axis) + share * peek(probes.signed, lane * len(vector) + axis))
    step, _, norm, _ = quantise(vector, False)
    stats[BIAS, ANCHOR] = 128 * store_levels(vector, 0, probes.signed, ANCHOR * len(vector))
    stats[STEP, ANCHOR] = step
    for lane in range(len(targets)):
        centre_point(points, targets[lane], codes.centre, vector)
        if codes.is_rotated:
            rotate(vector, len(codes.centre))
        for axis in range(len(vector)):
            poke(vector, axis, peek(vector, axis) - step * peek(probes.signed, ANCHOR * len(vector) + axis))
        stats[NORM, lane] = max(stats[NORM, lane], norm)  # The rounding of all that follows is a share of both.
        shrink_probe(vector, SHORT_STRETCH, longest, probes, lane, small)
