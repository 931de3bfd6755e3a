"""Data on which most edges leave a target exactly as far as it was, such as sparse rows under cosine.

No bound can rule such an edge out, so every one would be tried in float64, and fail. There the build takes a close
call on a far target for a miss. That can cost an edge that was not needed, and never leaves a pair uncovered.
"""

import numpy as np

from navindex.builders.geometry import Geometry, exact_distance
from navindex.kernels.arrays import Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import Use, kernel_for

_TRIALS = 1000
_TIE = 1e-4  # Of the most that an edge of its length could gain. By chance, under 1% of all trials come so close.
_MANY_TIES = 0.1


def has_many_ties(geometry: Geometry, near: np.ndarray) -> bool:
    sources, targets = np.random.default_rng(0).integers(0, len(near), (2, _TRIALS))
    return _count_ties(geometry, near, sources, targets) > _MANY_TIES * _TRIALS


@kernel_for(Use.BUILD)
def _count_ties(geometry: Geometry, near: Int32Matrix, sources: Int64Array, targets: Int64Array) -> int:
    points = geometry.points
    ties = 0
    for trial in range(len(sources)):
        source = sources[trial]
        end = near[source, 0]
        before = exact_distance(points, source, targets[trial])
        after = exact_distance(points, end, targets[trial])
        ties += abs(after - before) < _TIE * np.sqrt(before * exact_distance(points, source, end))
    return ties
