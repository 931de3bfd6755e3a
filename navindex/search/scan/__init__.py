"""Exact search with no graph. Cheap lower bounds rule most rows out, and float64 scores rank the rest.

`plan.py` chooses between `single.py`, for one query, and `block.py`, for up to 64 in one pass over the rows. Until
their kernels are compiled, `numpy_plan.py` gives the same answers. docs/internals/bounds.md derives the bounds.
"""

from typing import NamedTuple

from navindex.codes.int8 import Int8Codes
from navindex.kernels.arrays import Int32Array
from navindex.storage.table import Columns


class Scan(NamedTuple):
    """What a scan reads: some rows of a table."""

    columns: Columns
    codes: Int8Codes
    rows: Int32Array  # Rising.
