"""Makes a stored row a fair stand-in for a new query.

Pruning dropped the edges that the row made needless. Hidden, it leaves a hole just where its neighbours are, and a walk
misses two to eight times as many of them as a new query's does. Bridges are those edges, put back for a trial.
"""

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.codes.probes import TRUSTED_ERRORS, Probes, estimate, probe_row
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.arrays import Int32Array, Int32Matrix, UInt8Array
from navindex.kernels.compiler.jit import Use, kernel_for, subroutine
from navindex.runtime.memory import aligned_copy

_LARGEST_BRIDGED = 4  # Hidden nodes of one query. The edges of a larger group of near copies stay inside it.
_SOURCE, _HIDDEN, _END = range(3)  # Lanes.


def bridged(routes: np.ndarray, codes: Int8Codes, rows: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, float]:
    """A copy of `routes` with bridges over the `hidden` nodes, and their number as a share of the edges.

    If most holes must stay, with fewer bridges than queries, it builds none.
    """
    groups = hidden[np.count_nonzero(hidden >= 0, axis=1) <= _LARGEST_BRIDGED]
    is_hidden = np.zeros(len(routes), np.uint8)
    is_hidden[groups[groups >= 0]] = 1
    out = aligned_copy(routes)
    added = _bridge(routes, codes, rows, is_hidden, Probes.empty(len(codes.centre)), out)
    if added < len(hidden):
        return routes, 0.0
    return out, added / max(int(np.count_nonzero(routes != np.arange(len(routes), dtype=np.int32)[:, None])), 1)


@subroutine
def _distance(codes: Int8Codes, row: int, probes: Probes, lane: int) -> float:
    """NaN where the codes cannot tell, so that no bridge is built there."""
    square, error = estimate(codes, row, probes, lane, False)
    return square if square >= TRUSTED_ERRORS * error else np.nan


@kernel_for(Use.BUILD)
def _bridge(
    routes: Int32Matrix, codes: Int8Codes, rows: Int32Array, is_hidden: UInt8Array, probes: Probes, out: Int32Matrix
) -> int:
    """Link a source to each end of a hidden neighbour that only that neighbour stands in front of. Returns how many."""
    added = 0
    for source in range(len(routes)):
        edges = out[source]
        for hidden in routes[source]:
            if hidden == source or not is_hidden[hidden]:
                continue
            probe_row(codes, rows[source], probes, _SOURCE)
            probe_row(codes, rows[hidden], probes, _HIDDEN)
            to_hidden = _distance(codes, rows[hidden], probes, _SOURCE)
            for end in routes[hidden]:
                if end == hidden or edges[NEAR_WIDTH - 1] != source:
                    break
                length = _distance(codes, rows[end], probes, _SOURCE)
                is_wanted = length >= to_hidden and _distance(codes, rows[end], probes, _HIDDEN) < length
                if is_wanted:
                    probe_row(codes, rows[end], probes, _END)
                slot = 0
                while is_wanted and edges[slot] != source:
                    other = edges[slot]
                    slot += 1
                    if other != hidden and not _distance(codes, rows[other], probes, _END) >= length:
                        is_wanted = other != end and _distance(codes, rows[other], probes, _SOURCE) >= length
                if is_wanted:
                    edges[slot] = end
                    added += 1
    return added
