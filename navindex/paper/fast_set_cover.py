"""FastSetCover and FindHeavySet: set cover that only ever asks whether one set holds one element.

The instance is that of one source s: set u holds the target t when the edge (s, u) covers it. No set is listed.
"""

import math
from typing import NamedTuple

import numpy as np

from navindex.graph import Graph
from navindex.kernels.arrays import Float64Array, Int32Array, Int64Array, UInt64Array
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.paper.problem import Problem
from navindex.spaces.distance import Table, list_targets, table_distance


def fast_set_cover(problem: Problem, constants: str = "practical", epsilon: float | None = None) -> Graph:
    """FastSetCover for each source: degrees within O(ln n) of the least, in Õ(n·OPT) time.

    With `epsilon`, a degree is at most 1 + (1 + ε)·ln n times the least. Both hold with high probability under the
    paper's constants. Practical ones take smaller samples, which can cost edges but never navigability.
    """
    return build_and_count(problem, constants, epsilon)[0]


def build_and_count(problem: Problem, constants: str = "practical", epsilon: float | None = None) -> tuple[Graph, int]:
    """Return the graph, and the number of membership queries that it took."""
    space = problem.space.precompute_if_small(problem.threads)
    n = len(problem.space)
    sample_sizes = choose_constants(n, constants == "paper", epsilon)
    seeds = np.random.SeedSequence(problem.seed).generate_state(n, np.uint64)
    results = problem.for_each(
        lambda source: cover_source(space.table, problem.cover_factor, source, sample_sizes, seeds[source])
    )
    return Graph.from_lists([edges for edges, _ in results]), sum(queries for _, queries in results)


class Constants(NamedTuple):
    """The sizes of the samples. The paper's values, for m sets and n elements, are in brackets."""

    set_factor: float  # Level i of FindHeavySet looks at m·set_factor/2^(i-2) sets [log n].
    heavy_factor: float  # A set is heavy there if it holds one element in min(2^i·heavy_factor, 2·guess) [8 log n].
    hits: float  # Enough elements are sampled for a heavy set to expect this many [48 log mn].
    heavy_choices: int  # It stops after finding this many heavy sets, and takes the heaviest [1].
    delta: float  # Above 0, the δ of the (1 + ε)·ln n variant.


def choose_constants(n: int, paper: bool, epsilon: float | None) -> Constants:
    """The paper's constants or practical ones, for n sets and elements."""
    log_n = math.log2(max(n, 2))
    if epsilon is not None:
        delta = epsilon / 6  # Then (1 - δ)·(1 - 2δ) is at least 1/(1 + ε).
        # By Chernoff's bound, the first number of hits makes one estimate wrong with a chance below n⁻⁶.
        return Constants(0.0, 0.0, 18 * log_n / delta**2 if paper else 8 / epsilon**2, 1, delta)
    return Constants(log_n, 8 * log_n, 96 * log_n, 1, 0.0) if paper else Constants(1.0, 2.0, 8.0, 32, 0.0)


class _Instance(NamedTuple):
    table: Table
    cover_factor: float
    limits: Float64Array  # The distance from the source to each target.
    sets: Int64Array  # Every set, in an order that sampling shuffles.
    random: UInt64Array  # One word: the generator's state.
    queries: Int64Array  # One word: the membership queries so far.


@inline
def _contains(instance: _Instance, u: int, t: int) -> bool:
    return instance.cover_factor * table_distance(instance.table, u, t) < instance.limits[np.uint64(t)]


@subroutine
def _count_members(instance: _Instance, u: int, elements: np.ndarray) -> int:
    instance.queries[0] += len(elements)
    count = 0
    for i in range(len(elements)):
        count += _contains(instance, u, elements[i])
    return count


@subroutine
def _remove_members(instance: _Instance, u: int, uncovered: np.ndarray) -> int:
    """Pack the elements that set `u` does not hold at the front of `uncovered`, and return their number."""
    instance.queries[0] += len(uncovered)
    left = 0
    for i in range(len(uncovered)):
        uncovered[left] = uncovered[i]
        left += not _contains(instance, u, uncovered[i])
    return left


@subroutine
def _draw(items: np.ndarray, position: int, random: np.ndarray) -> int:
    """One step of a Fisher-Yates shuffle, on a 64-bit linear congruential generator's high bits."""
    random[0] = random[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    other = position + np.int64((random[0] >> np.uint64(32)) * np.uint64(len(items) - position) >> np.uint64(32))
    items[position], items[other] = items[other], items[position]
    return items[position]


@subroutine
def _sample(uncovered: np.ndarray, size: float, random: np.ndarray) -> int:
    """Move `size` random elements to the front, or leave all of them if there are no more. Returns the count."""
    if size >= len(uncovered):
        return len(uncovered)
    for position in range(math.ceil(size)):
        _draw(uncovered, position, random)
    return math.ceil(size)


@subroutine
def _find_heavy_set(instance: _Instance, uncovered: np.ndarray, guess: int, constants: Constants) -> int:
    """FindHeavySet: a set that holds an Ω(1/guess) share of `uncovered`, or -1, in Õ(m) queries.

    Unlike the paper's, it runs one level when the guess is 1, samples without replacement, and counts exactly where a
    sample would be the whole population.
    """
    m = len(instance.sets)
    level = 2  # The paper's 2^i.
    while level == 2 or level <= guess:
        heavy_one_in = min(level * constants.heavy_factor, 2.0 * guess)
        sample = uncovered[: _sample(uncovered, constants.hits * heavy_one_in, instance.random)]
        needed = len(uncovered) / heavy_one_in if len(sample) == len(uncovered) else constants.hits / 2
        best = -1
        best_hits = 0
        heavy = 0
        for position in range(min(m, math.ceil(4 * m * constants.set_factor / level))):
            u = _draw(instance.sets, position, instance.random)
            hits = _count_members(instance, u, sample)
            if hits >= needed:
                heavy += 1
                if hits > best_hits:
                    best = u
                    best_hits = hits
                if heavy == constants.heavy_choices or hits == len(uncovered):
                    break
        if heavy:
            return best
        level *= 2
    return -1


@subroutine
def _cover_by_doubling(instance: _Instance, uncovered: np.ndarray, constants: Constants, cover: np.ndarray) -> int:
    """FastSetCover: O(ln n) times the smallest cover k, in Õ(mk + nk) queries."""
    size = 0
    guess = 1
    while len(uncovered):
        u = _find_heavy_set(instance, uncovered, guess, constants)
        if u < 0:
            guess = 2 * guess if guess < len(instance.sets) else guess
            continue
        cover[size] = u
        size += 1
        uncovered = uncovered[: _remove_members(instance, u, uncovered)]
    return size


@subroutine
def _cover_by_thresholds(instance: _Instance, uncovered: np.ndarray, constants: Constants, cover: np.ndarray) -> int:
    """The paper's remark, which gives no algorithm: 1 + (1 + ε)·k·ln n sets in Õ(mk/ε³ + nk) queries.

    Each pass takes every set that seems to hold `threshold` uncovered elements, and then lowers the threshold by the
    factor 1 - δ. So a set that is taken is within (1 - δ)(1 - 2δ) of the largest. The largest holds a 1/k share, which
    keeps the samples at Õ(k/δ²).
    """
    size = 0
    threshold = float(len(uncovered))
    while len(uncovered):
        sampled = 0
        for u in instance.sets:
            if sampled == 0:
                sampled = _sample(uncovered, constants.hits * len(uncovered) / threshold, instance.random)
            needed = (1 - constants.delta) * threshold * sampled / len(uncovered)
            if _count_members(instance, u, uncovered[:sampled]) >= needed:
                cover[size] = u
                size += 1
                uncovered = uncovered[: _remove_members(instance, u, uncovered)]
                sampled = 0
                if len(uncovered) == 0:
                    break
        threshold = min((1 - constants.delta) * threshold, float(len(uncovered)))
    return size


def cover_source(
    table: np.ndarray, cover_factor: float, source: int, constants: Constants, seed: np.uint64
) -> tuple[np.ndarray, int]:
    """Return the edges of `source`, and the number of membership queries that finding them took."""
    n = len(table)
    instance = _Instance(
        table, cover_factor, np.empty(n), np.arange(n), np.full(1, seed, np.uint64), np.zeros(1, np.int64)
    )
    cover = np.empty(n, np.int32)
    size = _cover(instance, source, constants, np.empty(n, np.int64), cover)
    return cover[:size].copy(), int(instance.queries[0])


@kernel
def _cover(instance: _Instance, source: int, constants: Constants, uncovered: Int64Array, cover: Int32Array) -> int:
    count = list_targets(instance.table, source, instance.limits, uncovered)
    if constants.delta > 0:
        return _cover_by_thresholds(instance, uncovered[:count], constants, cover)
    return _cover_by_doubling(instance, uncovered[:count], constants, cover)
