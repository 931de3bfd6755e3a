"""Gives a query more effort the less it is like those that the effort was measured on.

Two numbers describe a query. Both divide its squared distance to the tenth best node by another squared distance:

- Its *remoteness* divides by the distance from the best nodes to their own neighbours. It is about 1 for a query among
  the rows, and more for one between clusters or away from the rows. A query that is more remote than those of the
  calibration is scanned.
- Its *hardness* divides by a geometric mean of that and of the query's distance to the centre of the rows. So it is
  also high for a mean of several rows, which has many regions at about the same distance. The beam grows with it.

Under inner product only directions count, so the distances are between unit vectors.
"""

from navindex.codes.query_codes import SQUARE
from navindex.codes.walk_query import CENTRED_SQUARE
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.pool import key_value
from navindex.kernels.vector import peek
from navindex.search.config import CENTRE_WEIGHT, HARDNESS_RANK, MAX_BEAM_FACTOR
from navindex.search.walk.state import HARDNESS, REMOTENESS, Batch, WalkState, key_node
from navindex.spaces.embedding import IP

_TINY = 1e-12  # Far below what the codes resolve. It keeps the quotient positive and finite.


@subroutine
def measure_hardness(state: WalkState, batch: Batch, query: int, on_codes: bool, offset: float) -> None:
    """Fill `scratch.measures` from the pool's first nodes. An estimate plus `offset` is a squared distance."""
    pool = state.scratch.pool
    unit = state.codes.unit
    spacing = 0.0
    for place in range(HARDNESS_RANK):
        spacing += peek(state.spacing, key_node(peek(pool, place))) / HARDNESS_RANK
    distance = key_value(peek(pool, HARDNESS_RANK - 1)) + offset
    if state.columns.metric == IP:
        product = state.lifted_norm - distance / (2 * unit)  # Of the node and the unit query.
        norm = state.columns.norms[state.graph.first_row[key_node(peek(pool, HARDNESS_RANK - 1))]]
        distance = 2 - 2 * min(max(product / max(norm, 1e-100), -1.0), 1.0)
        to_centre = 1.0
    elif on_codes:
        to_centre = batch.encoded.terms[query, CENTRED_SQUARE]
    else:
        to_centre = state.scratch.queries.int8.stats[SQUARE, 0] * unit**2
    spacing = max(spacing, _TINY)
    measures = state.scratch.measures
    measures[REMOTENESS] = max(distance, _TINY) / spacing
    measures[HARDNESS] = measures[REMOTENESS] * (spacing / max(to_centre, _TINY)) ** CENTRE_WEIGHT


@inline
def needs_scan(state: WalkState) -> bool:
    """Whether the calibration has seen no query like this one."""
    return not state.scale.lowest <= state.scratch.measures[REMOTENESS] <= state.scale.highest


@inline
def beam_factor(state: WalkState) -> float:
    """How many times wider than usual the query's beam should be. One that is about to be scanned needs no more."""
    excess = state.scratch.measures[HARDNESS] / state.scale.usual
    return 1.0 if excess <= 1 or needs_scan(state) else min(excess**state.scale.exponent, MAX_BEAM_FACTOR)
