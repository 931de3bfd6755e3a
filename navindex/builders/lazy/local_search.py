"""Small set covers by local search. Row u of `sets` holds int64 masks of the elements in set u."""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Float64Array, Int64Array
from navindex.kernels.bits import count_bits, first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.vector import peek


class Search(NamedTuple):
    weights: Float64Array
    uncovered: Int64Array  # Masks of the elements that no current set holds,
    lone: Int64Array  # and of those that just one does.
    current: Int64Array
    best: Int64Array

    @classmethod
    def empty(cls, sets: int, words: int) -> "Search":
        masks = np.empty((2, words), np.int64)
        lists = np.empty((2, sets), np.int64)
        return cls(np.empty(64 * words), *masks, *lists)


@subroutine
def weigh_rare_elements(sets: np.ndarray, elements: int, search: Search) -> None:
    """Weigh each element by about one over the number of sets that hold it."""
    for element in range(elements):
        search.weights[element] = 1.0
    for u in range(len(sets)):
        for word in range((elements + 63) // 64):
            members = sets[u, word]
            while members:
                search.weights[64 * word + lowest_bit(members)] += 1
                members &= members - 1
    for element in range(elements):
        search.weights[element] = 1 / search.weights[element]


@subroutine
def improve_cover(sets: np.ndarray, elements: int, size: int, steps: int, search: Search) -> int:
    """Complete the `size` sets in `search.best` to a cover with no needless set, and return its size.

    Then try `steps` swaps to do with one set fewer. An element gains weight for as long as it stays uncovered, which
    leads out of local optima. Returns -1 if some element is in no set.
    """
    current = search.current
    words = (elements + 63) // 64
    for place in range(size):
        current[place] = search.best[place]
    best_size = len(sets) + 2
    added = -1
    removed = -1
    while True:
        left = _recount(sets, elements, size, search)
        if not left:
            best_size = size
            added = -1
            for place in range(size):
                search.best[place] = current[place]
        elif steps <= 0 and best_size <= len(sets):
            return best_size
        if not left or size >= best_size - 1 > 0:
            place = _least_missed(sets, words, size, added, search)
            removed = current[place]
            size = size - 1
            current[place] = current[size]
            if not left:
                continue
            _recount(sets, elements, size, search)
        if best_size == 1:
            return best_size
        added = _best_addition(sets, words, removed, search)
        if added < 0:
            return -1
        current[size] = added
        size = size + 1
        steps = steps - (best_size <= len(sets))
        for word in range(words if best_size <= len(sets) else 0):
            members = search.uncovered[word] & ~sets[added, word]
            while members:
                search.weights[64 * word + lowest_bit(members)] += 0.05
                members &= members - 1


@subroutine
def _recount(sets: np.ndarray, elements: int, size: int, search: Search) -> int:
    """Bring the masks up to date. Returns how many elements are uncovered."""
    left = 0
    for word in range((elements + 63) // 64):
        once = twice = 0
        for place in range(size):
            members = peek(sets, peek(search.current, place) * sets.shape[1] + word)
            twice = twice | (once & members)
            once = once | members
        search.uncovered[word] = first_lanes(elements - 64 * word) & ~once
        search.lone[word] = once & ~twice
        left += count_bits(search.uncovered[word])
    return left


@inline
def _weight(sets: np.ndarray, u: int, words: int, among: np.ndarray, weights: np.ndarray) -> float:
    weight = 0.0
    for word in range(words):
        members = peek(sets, u * sets.shape[1] + word) & peek(among, word)
        while members:
            weight += peek(weights, 64 * word + lowest_bit(members))
            members &= members - 1
    return weight


@inline
def _least_missed(sets: np.ndarray, words: int, size: int, spared: int, search: Search) -> int:
    """The place of the current set that alone holds the least weight."""
    choice = 0
    least = np.inf
    for place in range(size):
        loss = _weight(sets, search.current[place], words, search.lone, search.weights)
        if loss < least and search.current[place] != spared:
            choice = place
            least = loss
    return choice


@inline
def _best_addition(sets: np.ndarray, words: int, barred: int, search: Search) -> int:
    """Of the sets that hold the heaviest uncovered element, the one that adds most: `barred` only if no other does."""
    heaviest = 0
    most = 0.0
    for word in range(words):
        members = search.uncovered[word]
        while members:
            element = 64 * word + lowest_bit(members)
            members &= members - 1
            if search.weights[element] > most:
                heaviest = element
                most = search.weights[element]
    choice = barred
    most = 0.0
    for u in range(len(sets)):
        if peek(sets, u * sets.shape[1] + (heaviest >> 6)) >> (heaviest & 63) & 1 and u != barred:
            gain = _weight(sets, u, words, search.uncovered, search.weights)
            if gain > most:
                choice = u
                most = gain
    return choice
