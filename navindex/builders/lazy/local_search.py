"""Finds small set covers by local search with element weights. Row u of `sets` is a bitset of the elements in set u."""

from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.kernels.arrays import Float64Array, Int64Array, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.vector import I64x8, less, load, peek, poke, splat


class SearchState(NamedTuple):
    weights: Float64Array  # For each element.
    counts: Int64Array  # For each element, how many current sets hold it,
    owners: Int64Array  # and their exclusive or, which names the set if there is just one.
    uncovered: Int64Array  # A list of the elements that none holds.
    losses: Float64Array  # For each current set, the weight that it alone holds.
    columns: Int64Matrix  # `sets`, transposed.
    current: Int64Array  # The sets that the search is at. They need not be a cover.
    best: Int64Array  # The smallest cover so far.

    @classmethod
    def empty(cls, sets: int, words: int) -> "SearchState":
        counts, owners, uncovered = np.empty((3, 64 * words + 1), np.int64)
        current, best = np.empty((2, sets), np.int64)
        columns = np.zeros((words, sets + 64), np.int64)
        return cls(np.empty(64 * words), counts, owners, uncovered, np.zeros(sets), columns, current, best)


@subroutine
def weigh_rare_elements(sets: np.ndarray, elements: int, search: SearchState) -> None:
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
def improve_cover(sets: np.ndarray, elements: int, size: int, steps: int, search: SearchState) -> int:
    """Complete the `size` sets in `search.best` to a cover with no redundant set, and return its size.

    Then try `steps` swaps to do with one set fewer. An element gains weight for as long as it stays uncovered, which
    leads out of local optima. Returns -1 if some element is in no set.
    """
    current = search.current
    words = (elements + 63) // 64
    for word in range(words):
        for u in range(len(sets)):
            search.columns[word, u] = sets[u, word]
    for element in range(elements):
        search.counts[element] = search.owners[element] = 0
        search.uncovered[element] = element
    for position in range(size):
        current[position] = search.best[position]
        _add(sets, words, current[position], search)
    left = _update_uncovered(elements, 0.0, search)
    best_size = len(sets) + 2
    added = -1
    removed = -1
    while True:
        is_cover = left == 0
        if is_cover:
            best_size = size
            added = -1
            for position in range(size):
                search.best[position] = current[position]
        elif steps <= 0 and best_size <= len(sets):
            return best_size
        if is_cover or size >= best_size - 1 > 0:
            position = _cheapest_removal(size, added, search)
            removed = current[position]
            size = size - 1
            current[position] = current[size]
            left = _remove(sets, words, removed, left, search)
            if is_cover:
                continue
        if best_size == 1:
            return best_size
        added = _best_addition(sets, left, removed, search)
        if added < 0:
            return -1
        current[size] = added
        size = size + 1
        steps = steps - (best_size <= len(sets))
        _add(sets, words, added, search)
        left = _update_uncovered(left, config.LOCAL_SEARCH_PENALTY * (best_size <= len(sets)), search)


@subroutine
def _add(sets: np.ndarray, words: int, u: int, search: SearchState) -> None:
    """Put set `u` in, and update the counts and losses."""
    loss = 0.0
    for word in range(words):
        members = peek(sets, u * sets.shape[1] + word)
        while members:
            element = 64 * word + lowest_bit(members)
            members &= members - 1
            count = peek(search.counts, element)
            owner = peek(search.owners, element)
            weight = peek(search.weights, element)
            loss += weight * (count == 0)
            if count == 1:
                poke(search.losses, owner, peek(search.losses, owner) - weight)
            poke(search.counts, element, count + 1)
            poke(search.owners, element, owner ^ u)
    search.losses[u] = loss


@inline
def _remove(sets: np.ndarray, words: int, u: int, left: int, search: SearchState) -> int:
    """Take set `u` out. Returns the number of uncovered elements, given that it was `left`."""
    for word in range(words):
        members = peek(sets, u * sets.shape[1] + word)
        while members:
            element = 64 * word + lowest_bit(members)
            members &= members - 1
            count = peek(search.counts, element) - 1
            owner = peek(search.owners, element) ^ u
            if count == 1:
                poke(search.losses, owner, peek(search.losses, owner) + peek(search.weights, element))
            poke(search.counts, element, count)
            poke(search.owners, element, owner)
            poke(search.uncovered, left, element)
            left = left + (count == 0)
    return left


@inline
def _update_uncovered(listed: int, penalty: float, search: SearchState) -> int:
    """Cut the list down to the elements that are uncovered, and add to their weights. Returns their count."""
    left = 0
    for position in range(listed):
        element = peek(search.uncovered, position)
        is_uncovered = peek(search.counts, element) == 0
        poke(search.weights, element, peek(search.weights, element) + penalty * is_uncovered)
        poke(search.uncovered, left, element)
        left += is_uncovered
    return left


@inline
def _cheapest_removal(size: int, protected: int, search: SearchState) -> int:
    """The position of the current set, other than `protected`, whose removal uncovers the least weight."""
    choice = 0
    least = np.inf
    for position in range(size):
        u = peek(search.current, position)
        loss = peek(search.losses, u) if u != protected else np.inf
        choice = position if loss < least else choice
        least = min(least, loss)
    return choice


@inline
def _best_addition(sets: np.ndarray, left: int, barred: int, search: SearchState) -> int:
    """Of the sets that hold the heaviest uncovered element, the one that adds most: `barred` only if no other does."""
    heaviest = 0
    most = 0.0
    for position in range(left):
        element = peek(search.uncovered, position)
        heaviest = element if peek(search.weights, element) > most else heaviest
        most = max(most, peek(search.weights, element))
    column = (heaviest >> 6) * search.columns.shape[1]
    bit = splat(I64x8, 1 << (heaviest & 63))
    choice = barred
    most = 0.0
    for first in range(0, len(sets), 64):
        holders = 0
        for lane in range(0, 64, 8):
            bits = load(I64x8, search.columns, column + first + lane) & bit
            # The top bit makes a word negative.
            holders |= (less(splat(I64x8, 0), bits) | less(bits, splat(I64x8, 0))) << lane
        holders &= first_lanes(len(sets) - first)
        while holders:
            u = first + lowest_bit(holders)
            holders &= holders - 1
            gain = 0.0
            for position in range(left):
                element = peek(search.uncovered, position)
                is_held = peek(sets, u * sets.shape[1] + (element >> 6)) >> (element & 63) & 1
                gain += peek(search.weights, element) * is_held
            if gain > most and u != barred:
                choice = u
                most = gain
    return choice
