"""What a walk and a scan cost, from counts. Plans never depend on the clock or the processor, so answers repeat.

Costs are rough cycle counts on a core with AVX2, fitted to the sets in docs/benchmarks.md.
"""

from typing import Any

from navindex.codes.walk import WalkCodes
from navindex.runtime.memory import CACHE_LINE

_PRODUCTS_A_CYCLE = 14  # In a float32 matrix product.
_PAIR_CYCLES = 1.5  # To compare a score with the k-th.
INT8_SHARE = 0.5  # A scan on the int8 codes, over one on floats.
_QUERY_CYCLES = 3000  # To encode a query and report its hits.
_NODE_CYCLES = 25
_LINE_CYCLES = 15
_ROW_CYCLES = 100  # Besides one for each value of the row.
_NODES_A_STEP = 15  # Scored for each node that is expanded.
_STEPS_TO_ARRIVE = 10
# A walk is chosen below this share of a float scan in a batch. The rest is room for the model's error.
WALK_SHARE = 0.6
_WIDEST_SHARE = 0.35  # One query's walk is given up at this share, so that the scan after it still keeps the floor.
_WIDEST_BEAM = 8192  # A pool shifts its keys, so past this a step costs far more than the model says.


def float_scan_cost(rows: int, d: int) -> float:
    """For each query of a batch. FAISS flat costs about the same."""
    return rows * (d / _PRODUCTS_A_CYCLE + _PAIR_CYCLES)


def _node_cost(codes: WalkCodes) -> float:
    if codes.bits == 32:
        return _ROW_CYCLES + len(codes.centre)
    return _NODE_CYCLES + _LINE_CYCLES * codes.records.shape[1] / CACHE_LINE


def walk_cost(codes: WalkCodes, distances: Any, row_reads: Any) -> Any:
    """Of a walk that computes so many `distances`, of which `row_reads` are from whole rows."""
    return _QUERY_CYCLES + (distances - row_reads) * _node_cost(codes) + row_reads * (_ROW_CYCLES + len(codes.centre))


def beam_cost(codes: WalkCodes, beam: Any, k: Any) -> Any:
    """A guess, for where nothing was counted."""
    return walk_cost(codes, _NODES_A_STEP * (beam + _STEPS_TO_ARRIVE) + k, k)


def affordable_beam(codes: WalkCodes, rows: int) -> int:
    """The widest that one query's beam may grow, where a scan would have `rows`."""
    steps = _WIDEST_SHARE * float_scan_cost(rows, len(codes.centre)) / (_NODES_A_STEP * _node_cost(codes))
    return min(int(steps), _WIDEST_BEAM)
