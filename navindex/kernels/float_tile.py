"""The matrix product of float32 rows: six at a time against a packed block of 64 lanes."""

import numpy as np

from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import F32x16, F32x64, load, multiply_add, peek, prefetch, splat, store

_Strip = F32x64 if INSTRUCTIONS == "avx512" else F32x16  # Six of these nearly fill the registers.
_STRIP = _Strip.lanes
_LINE = 16  # Values in a cache line.


@inline
def float_error(d: int) -> float:
    """Bounds the rounding of a float32 sum of d products, as a share of their magnitudes; see docs/bounds.md."""
    return 1.01 * (d + 8) * 2.0**-24


@inline
def packed_place(d: int, axis: int, lane: int) -> int:
    """Where a value lies in a packed block: strip by strip, so that the product reads it in order."""
    return (lane // _STRIP * d + axis) * _STRIP + lane % _STRIP


@subroutine
def float_tile(
    rows: np.ndarray, packed: np.ndarray, lanes: int, out: np.ndarray, matrix: np.ndarray, upcoming: np.ndarray
) -> None:
    """`out[i, lane]` = `rows[i]` times that lane, for six rows. Meanwhile it asks for `upcoming` rows of `matrix`."""
    d = matrix.shape[1]
    stride = rows.shape[1]
    for strip in range(0, lanes, _STRIP):
        a = b = c = e = f = g = splat(_Strip, 0.0)
        for line in range(0, d, _LINE):
            for place in range(strip // _STRIP, len(upcoming), BLOCK // _STRIP):
                prefetch(matrix, peek(upcoming, place) * d + line)
            for axis in range(line, min(line + _LINE, d)):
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
