"""A candidate pool: an array of int64 keys that is kept sorted without branches.

A key holds a float32 value in its high bits and a 31-bit tag, such as a node's number, in its low bits. Keys are
compared as float64, since only AVX-512 has a minimum of int64 lanes. As float64 they are positive and normal, and so
have the same order.
"""

import numpy as np

from navindex.kernels.bits import bits_to_float, float_to_bits
from navindex.kernels.compiler.jit import inline
from navindex.kernels.vector import F64x8, I64x8, load, maximum, minimum, peek, reinterpret, shift_in, splat, store

LARGEST = 1e30  # Values are clamped to this magnitude.
EMPTY = 0xFF800000 << 31  # Infinity, with no flag set.
TAG_MASK = 0x7FFFFFFF
_SIGN = 1 << 31
_BRANCH_FREE_KEYS = 64  # Up to this many keys, shifting all of them is cheaper than a mispredicted exit.


def pool_size(keys: int) -> int:
    """Round up to a multiple of eight, since a pool holds whole SIMD vectors."""
    return (keys + 7) // 8 * 8


@inline
def clamped(value: float) -> float:
    """`value` as a pool holds it. NaN counts as the lowest, so a bound that overflowed rules nothing out."""
    return np.float32(min(value, LARGEST) if value > -LARGEST else -LARGEST)  # type: ignore[return-value]


@inline
def as_cutoff(value: float) -> float:
    """A limit that rules out all values above `value`. If `value` may have been clamped, the limit is infinite."""
    return value if value < 0.5 * LARGEST else np.float32(np.inf)  # type: ignore[return-value]


@inline
def make_key(value: float, tag: int) -> int:
    bits = np.int64(float_to_bits(value))
    return (((bits ^ ((bits >> 31) & TAG_MASK)) + _SIGN) << 31) | tag  # type: ignore[return-value]


@inline
def key_value(key: int) -> float:
    bits = (key >> 31) - _SIGN
    return bits_to_float(bits ^ ((bits >> 31) & TAG_MASK))


@inline
def clear(pool: np.ndarray, start: int, size: int) -> None:
    for position in range(start, start + size, 8):
        store(pool, position, splat(I64x8, EMPTY))


@inline
def insert(pool: np.ndarray, start: int, size: int, key: int) -> int:
    """Insert `key` among the `size` keys from `start` on, and drop the last. No key before the returned index moves."""
    new = reinterpret(F64x8, splat(I64x8, key))
    index = size - 8
    current = reinterpret(F64x8, load(I64x8, pool, start + index))
    while index > 0:
        previous = reinterpret(F64x8, load(I64x8, pool, start + index - 8))
        store(pool, start + index, reinterpret(I64x8, maximum(minimum(current, new), shift_in(previous, current))))
        if index >= _BRANCH_FREE_KEYS and peek(pool, start + index - 1) < key:
            return index
        current = previous
        index -= 8
    store(pool, start, reinterpret(I64x8, maximum(minimum(current, new), shift_in(splat(F64x8, 0.0), current))))
    return 0
