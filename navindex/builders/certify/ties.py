"""Detects data on which most edges leave a target exactly as far away as it was.

Sparse rows under cosine, such as TF-IDF, need this: most pairs of them are orthogonal. No bound can rule such an edge
out, so every one would be rechecked in float64, and fail. On such data the build counts a close call on a far target
as uncovered. That can add an edge that was not needed, and never leaves a pair uncovered. It makes such a build over
three times as fast.
"""

import numpy as np

from navindex.builders import config
from navindex.builders.geometry import Geometry, exact_distance
from navindex.kernels.arrays import Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import Use, kernel_for


def has_many_ties(geometry: Geometry, near: np.ndarray) -> bool:
    """Whether a random source's shortest edge often leaves a random target as far away as it was."""
    sources, targets = np.random.default_rng(0).integers(0, len(near), (2, config.TIE_TRIALS))
    return _count_ties(geometry, near, sources, targets) > config.MIN_TIE_SHARE * config.TIE_TRIALS


@kernel_for(Use.BUILD)
def _count_ties(geometry: Geometry, near: Int32Matrix, sources: Int64Array, targets: Int64Array) -> int:
    points = geometry.points
    ties = 0
    for trial in range(len(sources)):
        source = sources[trial]
        neighbor = near[source, 0]
        before = exact_distance(points, source, targets[trial])
        after = exact_distance(points, neighbor, targets[trial])
        ties += abs(after - before) < config.TIE_TOLERANCE * np.sqrt(before * exact_distance(points, source, neighbor))
    return ties
