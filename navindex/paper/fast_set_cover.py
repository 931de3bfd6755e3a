"""FastSetCover and FindHeavySet: set cover that only ever asks whether one set holds one element.

The instance is that of one source s: set u holds the target t when the edge (s, u) covers it. No set is listed.
`set_cover/membership.py` answers the queries many at a time, and counts one for each set and element that it tests.
"""

import math
from typing import NamedTuple

import numpy as np

from navindex.graph import Graph
from navindex.kernels.arrays import Int32Array, UInt64Array
from navindex.kernels.compiler.jit import kernel, subroutine
from navindex.paper import config
from navindex.paper.greedy import begin_counting, take_heaviest_sets
from navindex.paper.problem import Problem
from navindex.paper.set_cover.membership import (
    QUERIES,
    Instance,
    add_edge,
    count_hits,
    count_members,
    find_members,
    largest_bound,
    list_bits,
    new_instances,
    next_set,
    start,
)
from navindex.paper.set_cover.oracle import build_oracle
from navindex.paper.set_cover.redundancy import finished_edges
from navindex.runtime.threads import PerThread
from navindex.spaces.distance_codes import STRIP


def fast_set_cover(problem: Problem, constants: str = "practical", epsilon: float | None = None) -> Graph:
    """FastSetCover for each source: degrees within O(ln n) of the least, in Õ(n·OPT) time.

    With `epsilon`, a degree is at most 1 + (1 + ε)·ln n times the least. Both hold with high probability under the
    paper's constants. Practical ones take smaller samples, which can cost edges but never navigability.
    """
    return build_and_count(problem, constants, epsilon)[0]


def build_and_count(problem: Problem, constants: str = "practical", epsilon: float | None = None) -> tuple[Graph, int]:
    """Return the graph, and the number of membership queries that its covers took before any edge was dropped."""
    oracle = build_oracle(problem)
    n = len(problem.space)
    sample_sizes = choose_constants(n, constants == "paper", epsilon)
    seeds = np.random.SeedSequence(problem.seed).generate_state(n, np.uint64)
    scratch = PerThread(lambda: new_instances(oracle, 1)[0][0])

    def solve(source: int) -> tuple[np.ndarray, int]:
        queries = cover_source(scratch.value, source, sample_sizes, seeds[source])
        return finished_edges(scratch.value, problem.drop_redundant), queries

    results = problem.for_each(solve)
    return Graph.from_lists([edges for edges, _ in results]), sum(queries for _, queries in results)


class Constants(NamedTuple):
    """The sizes of the samples. The paper's values, for m sets and n elements, are in brackets."""

    set_factor: float  # Level i of FindHeavySet looks at m·set_factor/2^(i-2) sets [log n].
    heavy_factor: float  # A set is heavy there if it holds one element in min(2^i·heavy_factor, 2·guess) [8 log n].
    hits: float  # Enough elements are sampled for a heavy set to expect this many [48 log mn].
    heavy_choices: int  # It stops after finding this many heavy sets [1].
    second_sample: int  # It returns the one of them that holds most of this many more elements [0].
    delta: float  # Above 0, the δ of the (1 + ε)·ln n variant.


def choose_constants(n: int, paper: bool, epsilon: float | None) -> Constants:
    """The paper's constants or practical ones, for n sets and elements."""
    log_n = math.log2(max(n, 2))
    if epsilon is not None:
        delta = epsilon / 6  # Then (1 - δ)·(1 - 2δ) is at least 1/(1 + ε).
        # By Chernoff's bound, the first number of hits makes one estimate wrong with a chance below n⁻⁶.
        return Constants(0.0, 0.0, 18 * log_n / delta**2 if paper else 8 / epsilon**2, 1, 0, delta)
    if paper:
        return Constants(log_n, 8 * log_n, 96 * log_n, 1, 0, 0.0)
    return Constants(1.0, 2.0, config.EXPECTED_HITS, config.HEAVY_CHOICES, config.SECOND_SAMPLE, 0.0)


def cover_source(instance: Instance, source: int, constants: Constants, seed: np.uint64) -> int:
    """Leave a cover of `source` in `instance`, and return the number of membership queries that finding it took.

    Sampling ends where it would cost more than exact counts of all that is left. Those fit the same bound on the
    queries, and give the heaviest set of all.
    """
    start(instance, source)
    cover_by_sampling = _cover_by_thresholds if constants.delta > 0 else _cover_by_doubling
    cover_by_sampling(instance, constants, np.full(1, seed, np.uint64), np.empty(len(instance.edges), np.int32))
    begin_counting(instance)
    take_heaviest_sets(instance, len(instance.edges))
    return int(instance.state[QUERIES])


@kernel
def _cover_by_doubling(instance: Instance, constants: Constants, random: UInt64Array, room: Int32Array) -> None:
    """FastSetCover: O(ln n) times the smallest cover k, in Õ(mk + nk) queries.

    It stops once `guess` calls of FindHeavySet would pay for testing every set against every uncovered element.
    """
    m = len(instance.oracle.codes.values)
    uncovered = room[: _list_uncovered(instance, room)]
    guess = 1
    call_queries = 2 * constants.hits * m  # Of the last call. To begin with, of the first.
    while len(uncovered) * m > guess * call_queries:
        before = instance.state[QUERIES]
        u = _find_heavy_set(instance, uncovered, guess, constants, random)
        call_queries = instance.state[QUERIES] - before
        if u < 0:
            guess *= 2
        else:
            add_edge(instance, u, find_members(instance, u))
            uncovered = room[: _list_uncovered(instance, room)]


@subroutine
def _find_heavy_set(
    instance: Instance, uncovered: np.ndarray, guess: int, constants: Constants, random: np.ndarray
) -> int:
    """FindHeavySet: a set that holds an Ω(1/guess) share of `uncovered`, or -1, in Õ(m) queries.

    Unlike the paper's, it runs one level when the guess is 1, and samples elements without replacement. A level's sets
    are a random range. That costs the proof nothing: under the paper's constants, sampling has ended before the first
    level that would leave out a set.
    """
    strips = len(instance.counts) // STRIP
    level = 2  # The paper's 2^i.
    while level == 2 or level <= guess:
        heavy_one_in = min(level * constants.heavy_factor, 2.0 * guess)
        sample = uncovered[: _sample(uncovered, constants.hits * heavy_one_in, random)]
        needed = math.ceil(len(uncovered) / heavy_one_in if len(sample) == len(uncovered) else constants.hits / 2)
        width = min(strips, math.ceil(4 * strips * constants.set_factor / level))
        first = STRIP * _random_below(strips - width + 1, random)
        stop = first + STRIP * width
        count_hits(instance, sample, first, stop)
        heavy = instance.rows[: constants.heavy_choices]  # The counting has finished with this array.
        found = _list_heavy_sets(instance, sample, needed, first, stop, heavy)
        if found:
            sample = uncovered[: _sample(uncovered, float(constants.second_sample), random)]
            return _heaviest(instance, heavy[:found], sample)
        level *= 2
    return -1


@subroutine
def _list_heavy_sets(
    instance: Instance, sample: np.ndarray, needed: int, first: int, stop: int, heavy: np.ndarray
) -> int:
    """Fill `heavy` with sets of a range that hold `needed` of the `sample`, most hits first. Returns their number."""
    found = 0
    bound = largest_bound(instance, first, stop)
    u = first
    while found < len(heavy) and bound >= needed:
        u = next_set(instance, bound, u, stop)
        if u < stop:
            hits = count_members(instance, u, sample)
            instance.counts[u] = hits if hits < bound else 0  # If close calls raised its bound, its turn comes later.
            heavy[found] = u
            found += hits == bound
        else:
            bound = largest_bound(instance, first, stop)
            u = first
    return found


@subroutine
def _heaviest(instance: Instance, sets: np.ndarray, sample: np.ndarray) -> int:
    best = best_hits = -1
    for u in sets:
        hits = count_members(instance, u, sample)
        if hits > best_hits:
            best = u
            best_hits = hits
    return best


@kernel
def _cover_by_thresholds(instance: Instance, constants: Constants, random: UInt64Array, room: Int32Array) -> None:
    """The paper's remark, which gives no algorithm: 1 + (1 + ε)·k·ln n sets in Õ(mk/ε³ + nk) queries.

    Each pass takes every set that seems to hold `threshold` uncovered elements, and then lowers the threshold by the
    factor 1 - δ. So a set that is taken is within (1 - δ)(1 - 2δ) of the largest. The largest holds a 1/k share, which
    keeps the samples at Õ(k/δ²). It stops once the 1/δ passes that lower the threshold by a factor e would pay for
    testing every set against every uncovered element.
    """
    uncovered = room[: _list_uncovered(instance, room)]
    threshold = float(len(uncovered))
    while threshold * constants.delta > constants.hits:
        sample = uncovered[: _sample(uncovered, constants.hits * len(uncovered) / threshold, random)]
        for first in range(0, len(instance.counts), STRIP):
            count_hits(instance, sample, first, first + STRIP)
            u = first
            while len(uncovered):
                needed = math.ceil((1 - constants.delta) * threshold * len(sample) / len(uncovered))
                u = next_set(instance, needed, u, first + STRIP)
                if needed > len(sample) or u == first + STRIP:
                    break
                if count_members(instance, u, sample) >= needed:
                    add_edge(instance, u, find_members(instance, u))
                    uncovered = room[: _list_uncovered(instance, room)]
                    sample = uncovered[: _sample(uncovered, constants.hits * len(uncovered) / threshold, random)]
                    count_hits(instance, sample, first, first + STRIP)
                u += 1
        threshold = min((1 - constants.delta) * threshold, float(len(uncovered)))


@subroutine
def _list_uncovered(instance: Instance, room: np.ndarray) -> int:
    return list_bits(instance.uncovered, 0, len(instance.uncovered), room)


@subroutine
def _sample(elements: np.ndarray, size: float, random: np.ndarray) -> int:
    """Move `size` random elements to the front, or leave all of them if there are no more. Returns the count."""
    if size >= len(elements):
        return len(elements)
    for position in range(math.ceil(size)):
        other = position + _random_below(len(elements) - position, random)
        elements[position], elements[other] = elements[other], elements[position]
    return math.ceil(size)


@subroutine
def _random_below(limit: int, random: np.ndarray) -> int:
    """From the high bits of a 64-bit linear congruential generator, whose state is `random[0]`."""
    random[0] = random[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return int(np.int64(random[0] >> np.uint64(32)) * limit >> 32)
