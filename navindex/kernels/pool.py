"""A sorted pool of int64 keys, each a float32 value above a 31-bit tag, kept in order without branches.

Read as a float64, a key is positive and normal, and so has the same order. Only AVX-512 has a minimum of int64 lanes.
"""

import numpy as np

from navindex.kernels.bits import bits_to_float, float_to_bits
from navindex.kernels.compiler.jit import inline
from navindex.kernels.vector import F64x8, I64x8, load, maximum, minimum, peek, reinterpret, shift_in, splat, store

LARGEST = 1e30  # Values are clamped to this, either way.
EMPTY = 0xFF800000 << 31  # Infinity, with no flag set.
TAG_MASK = 0x7FFFFFFF
_SIGN = 1 << 31
_ALWAYS_SHIFTED = 64  # Up to this many keys, shifting all of them is cheaper than a mispredicted exit.


def pool_size(keys: int) -> int:
    """Pools hold whole vectors of eight keys."""
    return (keys + 7) // 8 * 8


@inline
def clamped(value: float) -> float:
    """`value` as a pool holds it. NaN counts as the lowest, so a bound that overflowed rules nothing out."""
    return np.float32(min(value, LARGEST) if value > -LARGEST else -LARGEST)  # type: ignore[return-value]


@inline
def as_cutoff(value: float) -> float:
    """What rules out the values above a `clamped` one. One that may have been cut short rules out none."""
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
    """Put `key` among the `size` keys from `start` on, and lose the last. No key before the returned place moved."""
    new = reinterpret(F64x8, splat(I64x8, key))
    place = size - 8
    current = reinterpret(F64x8, load(I64x8, pool, start + place))
    while place > 0:
        previous = reinterpret(F64x8, load(I64x8, pool, start + place - 8))
        store(pool, start + place, reinterpret(I64x8, maximum(minimum(current, new), shift_in(previous, current))))
        if place >= _ALWAYS_SHIFTED and peek(pool, start + place - 1) < key:
            return place
        current = previous
        place -= 8
    store(pool, start, reinterpret(I64x8, maximum(minimum(current, new), shift_in(splat(F64x8, 0.0), current))))
    return 0
