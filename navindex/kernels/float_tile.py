"""The matrix product of float32 rows: six rows at a time times a packed block of 64 vectors.

The exact scan of a batch uses it, on every processor, for data on which int8 codes rule out too few rows: where
neighbours are closer than the rounding error, as in tight clusters that lie far apart. See `tile.py` for the terms.
"""

import numpy as np

from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import F32x16, F32x64, load, multiply_add, peek, prefetch, splat, store

_Strip = F32x64 if INSTRUCTIONS == "avx512" else F32x16  # Six of these nearly fill the registers.
_STRIP = _Strip.lanes
_FLOATS_PER_LINE = 16  # In a cache line.


@inline
def float_error(d: int) -> float:
    """Bounds the error of a float32 sum of d products, over their magnitudes' sum; see docs/internals/bounds.md."""
    return 1.01 * (d + 8) * 2.0**-24


@inline
def packed_offset(d: int, axis: int, lane: int) -> int:
    """The offset of a value in a packed block. It is stored strip by strip, the order in which the product reads."""
    return (lane // _STRIP * d + axis) * _STRIP + lane % _STRIP


@subroutine
def float_tile(
    rows: np.ndarray, packed: np.ndarray, lanes: int, out: np.ndarray, matrix: np.ndarray, upcoming: np.ndarray
) -> None:
    """`out[i, lane]` = `rows[i]` times that lane, for six rows. It prefetches the `upcoming` rows of `matrix`."""
    d = matrix.shape[1]
    stride = rows.shape[1]
    for strip in range(0, lanes, _STRIP):
        a = b = c = e = f = g = splat(_Strip, 0.0)
        for line in range(0, d, _FLOATS_PER_LINE):
            for position in range(strip // _STRIP, len(upcoming), BLOCK // _STRIP):
                prefetch(matrix, peek(upcoming, position) * d + line)
            for axis in range(line, min(line + _FLOATS_PER_LINE, d)):
                column = load(_Strip, packed, strip * d + axis * _STRIP)
                a = multiply_add(splat(_Strip, peek(rows, axis)), column, a)
                b = multiply_add(splat(_Strip, peek(rows, stride + axis)), column, b)
                c = multiply_add(splat(_Strip, peek(rows, 2 * stride + axis)), column, c)
                e = multiply_add(splat(_Strip, peek(rows, 3 * stride + axis)), column, e)
                f = multiply_add(splat(_Strip, peek(rows, 4 * stride + axis)), column, f)
                g = multiply_add(splat(_Strip, peek(rows, 5 * stride + axis)), column, g)
        store(out, strip, a)
        store(out, BLOCK + strip, b)
        store(out, 2 * BLOCK + strip, c)
        store(out, 3 * BLOCK + strip, e)
        store(out, 4 * BLOCK + strip, f)
        store(out, 5 * BLOCK + strip, g)
