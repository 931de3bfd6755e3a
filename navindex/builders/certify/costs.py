"""The one cost model of a build, in rough processor cycles.

Each choice between two ways of working is made by counting operations and pricing them here. No choice looks at a
clock, so a build repeats exactly. Only `to_seconds` depends on the processor, and only a warning depends on it.
"""

from navindex.builders.certify.panel import UINT8
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.tile import BLOCK

EDGE_CYCLES = 7  # Trying one edge against a block of targets.
BYTES_PER_EDGE = 24  # The edge lists, and their copies while a round joins them.

_PRODUCTS_PER_CYCLE = 32  # Of two bytes.
_ROW_OVERHEAD_CYCLES = 32  # What a panel row costs besides its products.
_RECHECK_OVERHEAD_CYCLES = 150  # What a recheck costs besides its product.
# What a row costs more in each wider type of panel.
_UINT16_ROW_CYCLES = 150
_FLOAT32_ROW_CYCLES = 100
_FLOAT32_CYCLES_PER_DIMENSION = 3
_COARSE_SAVED_CYCLES_PER_DIMENSION = 0.8  # What a row costs less against coarse targets.
_RECHECKS_PER_UNCOVERED_PAIR = 25  # Where many pairs are uncovered many are close calls too, but repair ends both.
# How many of these cycles one core does in a second. ARM's rates are not measured: dotprod is taken to be a little
# below avx2, and neon like plain code.
_CYCLES_PER_SECOND = {"avx512": 4.7e9, "avx2": 2.2e9, "dotprod": 1.6e9}.get(INSTRUCTIONS, 6e8)


def row_cycles(d: int) -> float:
    """Filling one row of a panel from int8 codes of `d` dimensions."""
    return _ROW_OVERHEAD_CYCLES + BLOCK * d / _PRODUCTS_PER_CYCLE


def recheck_cycles(d: int) -> int:
    """Deciding one close call."""
    return _RECHECK_OVERHEAD_CYCLES + d // 2


def sweep_cycles(n: int, d: int, degree: float) -> float:
    """Sweeping all pairs of `n` nodes. On average a source tries half of its edges."""
    return n * n / BLOCK * (row_cycles(d) + degree / 2 * EDGE_CYCLES)


def wider_panel_pays(d: int, panel_type: int, rows: int, rechecks: int, uncovered_pairs: int) -> bool:
    """Whether the rechecks that `rows` panel rows left cost more than the next wider type of panel would have."""
    lasting_rechecks = rechecks - _RECHECKS_PER_UNCOVERED_PAIR * uncovered_pairs
    extra = _UINT16_ROW_CYCLES if panel_type == UINT8 else _FLOAT32_ROW_CYCLES + _FLOAT32_CYCLES_PER_DIMENSION * d
    return lasting_rechecks * recheck_cycles(d) > rows * extra


def coarse_targets_pay(d: int, rows: int, extra_rechecks: int) -> bool:
    """Whether coarse targets save more on `rows` panel rows than the `extra_rechecks` that they cause cost."""
    return extra_rechecks * recheck_cycles(d) < rows * _COARSE_SAVED_CYCLES_PER_DIMENSION * d


def to_seconds(cycles: float) -> float:
    """The time on one core of this machine."""
    return cycles / _CYCLES_PER_SECOND
