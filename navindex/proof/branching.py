"""Branch and bound for set cover, which lifts a bound above the linear relaxation.

Give the elements any prices of at least 0, and let a set collect those of its elements. The sets of a cover collect
every price, so their number is at least the sum of the prices, less all that any sets collect above 1. If the cover has
a set that collects c < 1, add 1 - c. Prices are whole multiples of 1 / `_ONE`, so every sum is exact.
"""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import BoolMatrix, Float64Array, Int32Array, Int64Array, UInt64Matrix
from navindex.kernels.compiler.jit import kernel

_ONE = 1 << 20
_WORK_A_SET = 25_000  # Memberships read before the search gives up: about the time that the relaxation takes.
_COUNTED_SETS = (1000, 100_000)  # The fewest and the most that the work is reckoned for.
_BRANCH_WORK = 200_000  # What a branch costs besides, in those units.
_MOST_COMPARED = 8192  # A set is only compared with so many of the largest, which bounds that time.
_STEPS = 100  # Of the ascent in a branch. With 25, bounds are too weak to close many.
_MEMORY = 0.85  # The share of its direction that the ascent keeps, which stops it from zigzagging.
_OVERSHOOT = 0.1  # The ascent aims so far above the bound that would close the branch.
_RATE = 0.4  # The share of the way there that a step is sized for.


class _Branch(NamedTuple):
    """Can `most` of the `sets` cover the `elements`?"""

    sets: np.ndarray
    elements: np.ndarray
    prices: np.ndarray
    most: int


class _Ascent(NamedTuple):
    members: Int32Array  # The elements of one set after another,
    starts: Int64Array  # and where each set begins.
    prices: Int64Array
    best_prices: Int64Array
    holders: Int64Array  # For each element, the sets that hold it and collect more than 1.
    direction: Float64Array
    shares: Float64Array  # For each set, how often it has collected more than 1: roughly, a fractional cover.


def least_sets(covers: np.ndarray, prices: np.ndarray, known: int) -> int:
    """A size, `known` or more, that no cover of the boolean (elements, sets) matrix goes below.

    `known` must be such a size. Any `prices` will do, and those of the relaxation do best.
    """
    members = np.ascontiguousarray(covers.T)
    whole = (np.clip(prices, 0, 1) * _ONE).astype(np.int64)
    bound, costs = _priced(members, whole)
    work = _WORK_A_SET * int(np.clip(len(members), *_COUNTED_SETS))
    while work > 0:
        useful = _undominated(members[bound + costs <= known * _ONE])
        work = _refute(useful, _Branch(np.arange(len(useful)), np.arange(len(whole)), whole, known), work)
        known += work > 0
    return known


def _priced(members: np.ndarray, prices: np.ndarray) -> tuple[int, np.ndarray]:
    """The bound that `prices` give, and what each set adds to it by being in the cover."""
    costs = _ONE - np.einsum("ij,j->i", members, prices)
    return int(prices.sum() + np.minimum(costs, 0).sum()), np.maximum(costs, 0)


def _refute(members: np.ndarray, root: _Branch, work: int) -> int:
    """The work that is left once every branch is closed. It is 0 or less if the work ran out, or there is a cover."""
    branches = [root]
    while branches and work > 0:
        sets, elements, prices, most = branches.pop()
        if not len(elements):
            return 0
        matrix = members[sets].take(elements, axis=1)
        if most == 0 or not matrix.any(axis=0).all():
            continue
        prices, shares, spent = _raise_prices(matrix, prices, most)
        work -= spent + matrix.size + _BRANCH_WORK
        bound, costs = _priced(matrix, prices)
        is_useful = bound + costs <= most * _ONE
        matrix = matrix[is_useful]
        sets = sets[is_useful]
        if not matrix.any(axis=0).all():
            continue
        choice = shares[is_useful].argmax()
        left = ~matrix[choice]
        others = np.delete(sets, choice)
        branches += [_Branch(others, elements, prices, most), _Branch(others, elements[left], prices[left], most - 1)]
    return work


def _raise_prices(matrix: np.ndarray, prices: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Better prices, the sets' shares, and the work that it took. Nothing rests on their being good."""
    sets, elements = matrix.shape
    ascent = _Ascent(
        np.empty(np.count_nonzero(matrix) + 1, np.int32),
        np.zeros(sets + 1, np.int64),
        prices.copy(),
        prices.copy(),
        np.empty(elements, np.int64),
        np.zeros(elements),
        np.zeros(sets),
    )
    steps = _ascend(matrix, most, ascent)
    return ascent.best_prices, ascent.shares, steps * len(ascent.members)


@kernel
def _ascend(matrix: BoolMatrix, most: int, ascent: _Ascent) -> int:
    """Subgradient steps, until the bound passes `most`. Returns how many it took."""
    members = ascent.members
    starts = ascent.starts
    prices = ascent.prices
    holders = ascent.holders
    direction = ascent.direction
    count = 0
    for u in range(len(matrix)):
        for element in range(len(prices)):
            members[count] = element
            count += matrix[u, element]
        starts[u + 1] = count
    best = -_ONE * len(matrix) * len(prices)
    steps = 0
    while steps < _STEPS and best <= most * _ONE:
        steps += 1
        bound = 0
        for element in range(len(prices)):
            bound += prices[element]
            holders[element] = 0
        for u in range(len(matrix)):
            held = members[starts[u] : starts[u + 1]]
            collected = 0
            for element in held:
                collected += prices[np.uint32(element)]
            if collected > _ONE:
                bound -= collected - _ONE
                ascent.shares[u] += steps
                for element in held:
                    holders[np.uint32(element)] += 1
        if bound > best:
            best = bound
            for element in range(len(prices)):
                ascent.best_prices[element] = prices[element]
        length = 1e-9
        for element in range(len(prices)):
            slope = _MEMORY * direction[element] + 1 - holders[element]
            direction[element] = slope if prices[element] > 0 else max(slope, 0.0)
            length += direction[element] ** 2
        stride = _RATE * ((most + _OVERSHOOT) * _ONE - best) / length
        for element in range(len(prices)):
            prices[element] = int(min(max(prices[element] + stride * direction[element], 0.0), _ONE))
    return steps


def _undominated(members: np.ndarray) -> np.ndarray:
    """Without sets that lie within one that is kept, which no smallest cover needs."""
    members = members[np.argsort(-np.count_nonzero(members, axis=1), kind="stable")]
    words = np.packbits(np.pad(members, ((0, 0), (0, -members.shape[1] % 64))), axis=1).view(np.uint64)
    kept = np.empty(len(members), np.int64)
    return members[kept[: _keep_maximal(words, kept)]]


@kernel
def _keep_maximal(words: UInt64Matrix, kept: Int64Array) -> int:
    """List the sets not found to lie within an earlier one, and move their words to the front. Returns how many."""
    count = 0
    for u in range(len(words)):
        other = word = 0
        compared = min(count, _MOST_COMPARED)
        while other < compared and word < words.shape[1]:
            if words[u, word] & ~words[other, word]:
                other += 1
                word = 0
            else:
                word += 1
        if other == compared:
            for word in range(words.shape[1]):
                words[count, word] = words[u, word]
            kept[count] = u
            count += 1
    return count
