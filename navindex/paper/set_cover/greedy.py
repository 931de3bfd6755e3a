"""Greedy set cover on bitsets: row u of `sets` has bit j set when set u holds element j."""

import numpy as np

from navindex.kernels.arrays import Float64Array, Int32Array, UInt64Array, UInt64Matrix
from navindex.kernels.bits import lowest_bit
from navindex.kernels.compiler.jit import inline, kernel

_ONE = np.uint64(1)


@inline
def add_element(sets: np.ndarray, u: int, element: int) -> None:
    """Put `element` in set `u`."""
    sets[u, element >> 6] |= _ONE << np.uint64(element & 63)


@inline
def _gain(members: np.ndarray, covered: np.ndarray, weights: np.ndarray) -> float:
    gain = 0.0
    for i in range(len(members)):
        word = members[i] & ~covered[i]
        while word:
            gain += weights[64 * i + lowest_bit(np.int64(word))]
            word &= word - _ONE
    return gain


def greedy_cover(sets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Johnson's greedy cover of the union of `sets`: take the set that adds most, the first of equals, and repeat.

    Element j adds `weights[j]`. With equal weights, the cover is within ln n + 1 of the smallest.
    """
    gains = np.full(len(sets), np.inf)  # Gains only fall, so an old one rules a set out without a recount.
    chosen = np.empty(len(sets), np.int32)
    return chosen[: _choose(sets, weights, np.zeros(sets.shape[1], np.uint64), gains, chosen)]


@kernel
def _choose(
    sets: UInt64Matrix, weights: Float64Array, covered: UInt64Array, gains: Float64Array, chosen: Int32Array
) -> int:
    count = 0
    while True:
        best = -1
        best_gain = 0.0
        for u in range(len(sets)):
            if gains[u] > best_gain:
                gains[u] = _gain(sets[u], covered, weights)
                if gains[u] > best_gain:
                    best = u
                    best_gain = gains[u]
        if best < 0:
            return count
        chosen[count] = best
        count += 1
        for i in range(len(covered)):
            covered[i] |= sets[best, i]


def drop_redundant(sets: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return `chosen` without the sets that the others make redundant, looking at the last chosen first."""
    earlier = np.zeros((len(chosen) + 1, sets.shape[1]), np.uint64)
    np.bitwise_or.accumulate(sets[chosen], out=earlier[1:])
    kept = np.empty(len(chosen), np.int32)
    return kept[_keep_needed(sets, chosen, earlier, np.zeros(sets.shape[1], np.uint64), kept) :]


@kernel
def _keep_needed(
    sets: UInt64Matrix, chosen: Int32Array, earlier: UInt64Matrix, later: UInt64Array, kept: Int32Array
) -> int:
    """Fill `kept` from its end with the sets that alone hold some element. Returns the position of the first."""
    words = sets.shape[1]
    first = len(chosen)
    for position in range(len(chosen) - 1, -1, -1):
        members = sets[chosen[position]]
        alone = np.uint64(0)
        for i in range(words):
            alone |= members[i] & ~(earlier[position, i] | later[i])
        if alone:
            first -= 1
            kept[first] = chosen[position]
            for i in range(words):
                later[i] |= members[i]
    return first
