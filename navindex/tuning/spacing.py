"""Measures how far apart the rows lie around each node, for `search/walk/hardness.py` to compare a query with."""

import numpy as np

from navindex.codes.query_codes import TRUSTED_ERRORS, QueryCodes, copy_into_lane, estimate
from navindex.kernels.arrays import Float32Array, Int32Array, Int32Matrix
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.kernels.pool import clamped
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.search.scan import Scan
from navindex.spaces.embedding import IP
from navindex.spaces.points import prefetch_row
from navindex.tuning.config import SPACING_EDGES


def measure_spacing(nodes: Scan, first_row: np.ndarray, edges: np.ndarray, unit: float, threads: int) -> np.ndarray:
    """For each node, the mean squared length of its first `edges`, times `unit` squared.

    Under inner product the lengths are those between unit rows.
    """
    spacing = np.empty(len(edges), np.float32)
    query_codes = PerThread(lambda: QueryCodes.empty(len(nodes.codes.centre)))

    def measure(span: tuple[int, int]) -> None:
        _measure(nodes, first_row, edges, unit, *span, query_codes.value, spacing)

    thread_map(measure, spans(len(edges), 4096), threads)
    return spacing


@kernel_for(Use.BUILD)
def _measure(
    nodes: Scan,
    rows: Int32Array,
    edges: Int32Matrix,
    unit: float,
    start: int,
    stop: int,
    query_codes: QueryCodes,
    spacing: Float32Array,
) -> None:
    norms = nodes.columns.norms
    for node in range(start, stop):
        for end in edges[node, :SPACING_EDGES]:
            prefetch_row(nodes.codes.values, rows[end])
        copy_into_lane(nodes.codes, rows[node], query_codes, 0)
        total = 0.0
        count = 0
        for end in edges[node, :SPACING_EDGES]:
            if end != node:
                square, error = estimate(nodes.codes, rows[end], query_codes, 0, False)
                square = max(square, error / TRUSTED_ERRORS**2)  # Below that, the estimate is mostly its error.
                if nodes.columns.metric == IP:
                    own = norms[rows[node]]
                    other = norms[rows[end]]
                    total += min(max(square - (own - other) ** 2, 0.0) / max(own * other, 1e-200), 4.0)
                else:
                    total += square * unit**2
                count += 1
        spacing[node] = clamped(total / max(count, 1))
