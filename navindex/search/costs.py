"""What a walk and a scan cost, in rough processor cycles. The planner and the tuning both decide by this model.

Costs come from counts, never from the clock or the kind of processor, so the same index always gives the same answers.
"""

from typing import Any

from navindex.codes.walk import WalkCodes
from navindex.runtime.memory import CACHE_LINE
from navindex.search.config import (
    CODE_SCAN_LINE_CYCLES,
    CODE_SCAN_NODE_CYCLES,
    EXACT_FILTER_SCAN_FACTOR,
    EXPANSIONS_TO_ARRIVE,
    GIVE_UP_SHARE,
    LINE_CYCLES,
    MAX_BEAM,
    MAX_WALK_SHARE,
    MAX_WALK_SHARE_WITHOUT_CODES,
    MIN_BEAM_GROWTH,
    MIN_PROOF_DISTANCES,
    NODE_CYCLES,
    NODES_PER_EXPANSION,
    PAIR_CYCLES,
    PRODUCTS_PER_CYCLE,
    QUERY_CYCLES,
    RANK_EXPONENT,
    ROW_CYCLES,
    ROW_LINE_FACTOR,
)


def float_scan_cost(rows: int, d: int) -> float:
    """The cost of a float32 scan for each query of a batch. FAISS's flat index costs about the same."""
    return rows * (d / PRODUCTS_PER_CYCLE + PAIR_CYCLES)


def max_walk_share(codes: WalkCodes) -> float:
    """The share of a float scan's cost up to which a walk is better than a scan."""
    return MAX_WALK_SHARE_WITHOUT_CODES if codes.bits == 32 else MAX_WALK_SHARE


def _row_cost(codes: WalkCodes) -> float:
    return ROW_CYCLES + len(codes.centre)


def _nodes_scored(beam: Any) -> Any:
    """A guess at the number of nodes that a walk with this beam scores."""
    return NODES_PER_EXPANSION * (beam + EXPANSIONS_TO_ARRIVE)


def _node_cost(codes: WalkCodes) -> float:
    return _row_cost(codes) if codes.bits == 32 else NODE_CYCLES + LINE_CYCLES * codes.records.shape[1] / CACHE_LINE


def walk_cost(codes: WalkCodes, distances: Any, row_reads: Any) -> Any:
    """The cost of a walk that computed `distances` scores, of which `row_reads` read a row and not a walk code."""
    return QUERY_CYCLES + (distances - row_reads) * _node_cost(codes) + row_reads * _row_cost(codes)


def beam_cost(codes: WalkCodes, beam: Any, k: Any) -> Any:
    """A guess at the cost of a walk whose distances were not counted."""
    return walk_cost(codes, _nodes_scored(beam) + k, k)


def memory_cost(beam: float, code_lines: float, row_lines: float) -> float:
    """The cost of the cache lines that a walk reads. It compares kinds of walk code before a walk can be run on them.

    Each scored node takes `code_lines` lines for its code and one for the graph. `row_lines` is the number of lines
    that the whole query reads besides, mostly for the rows that it reranks.
    """
    return LINE_CYCLES * (_nodes_scored(beam) * (code_lines + 1) + ROW_LINE_FACTOR * row_lines)


def affordable_beam(codes: WalkCodes, rows: int) -> int:
    """The beam at which a query's walk is given up for a scan of `rows` rows."""
    beam = GIVE_UP_SHARE * float_scan_cost(rows, len(codes.centre)) / (NODES_PER_EXPANSION * _node_cost(codes))
    return min(int(beam), MAX_BEAM)


def max_adaptive_beam(codes: WalkCodes, rows: int, beam: int) -> int:
    """How far a slack may widen `beam` before the query is left to a scan of `rows` rows."""
    return max(affordable_beam(codes, rows), 2 * beam + MIN_BEAM_GROWTH)


def affordable_proof(codes: WalkCodes, rows: int, share: float) -> int:
    """The number of distances on int8 codes that cost this `share` of a float scan of `rows` rows."""
    d = len(codes.centre)
    return max(int(share * float_scan_cost(rows, d) / (ROW_CYCLES + d / 4)), MIN_PROOF_DISTANCES)


def exact_filter_row_cost(codes: WalkCodes) -> float:
    """The cost for each row of an exact scan under a filter."""
    return EXACT_FILTER_SCAN_FACTOR * float_scan_cost(1, len(codes.centre))


def code_scan_node_cost(codes: WalkCodes) -> float:
    """The cost for each node of a scan of the walk codes."""
    return CODE_SCAN_NODE_CYCLES + CODE_SCAN_LINE_CYCLES * codes.records.shape[1] / CACHE_LINE


def rerank_cost(codes: WalkCodes, rows: int) -> float:
    return rows * _row_cost(codes)


def beam_for_depth(beam: int, ratio: float) -> int:
    """The beam that keeps the recall of `beam` when the hits lie `ratio` times deeper among the neighbours."""
    return int(beam * ratio**RANK_EXPONENT)
