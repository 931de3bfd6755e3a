"""The set-cover instance of one source, and its membership queries, answered many at a time.

Set u holds the target t when an edge from the source to u covers t. No set is listed. The matrix of distance codes is
symmetric, so its row u tests one set against all targets, and its row t tests all sets against one target.

The queries about one set are exact. The counts over many sets take every close call for a member, so they are upper
bounds: a caller confirms the few sets that it is interested in.
"""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import (
    Int16Array,
    Int16Matrix,
    Int32Array,
    Int32Matrix,
    Int64Array,
    Int64Matrix,
    UInt16Array,
    UInt16Matrix,
    UInt64Array,
    UInt64Matrix,
)
from navindex.kernels.bits import count_bits, lowest_bit
from navindex.kernels.compiler.jit import inline, kernel, subroutine
from navindex.kernels.compiler.pieces import Vector
from navindex.kernels.vector import (
    choose_below,
    largest,
    less,
    load,
    maximum,
    minimum,
    peek,
    poke,
    prefetch,
    splat,
    store,
)
from navindex.paper.config import LIST_PREFETCH_ENTRIES, LIST_PREFETCH_TARGETS, ROWS_PER_PASS, TARGETS_PER_SHARED_PASS
from navindex.paper.set_cover.oracle import MAX_POINTS, Oracle, exact_distance
from navindex.runtime.memory import aligned_zeros
from navindex.spaces.distance_codes import STRIP

_Strip = Vector("int16", STRIP)
_Codes = Vector("int16", 64)  # Of the targets in one word of a bitset.
_Counts = Vector("uint16", 64)
# The entries of `Instance.state`: the source, its edges so far, the targets that those leave uncovered, the membership
# queries so far, and whether the pending targets are to be added to the counts (1) or subtracted (-1).
SOURCE, DEGREE, LEFT, QUERIES, SIGN = range(5)


class Instance(NamedTuple):
    """One source's work. It is scratch space, which `start` makes ready for the next source."""

    oracle: Oracle
    state: Int64Array
    edges: Int32Array
    sure_below: Int16Array  # For each target: a set with a lower code holds it.
    maybe_below: Int16Array  # Only a set with a lower code can hold it.
    uncovered: UInt64Array  # This and the next two are bitsets of targets.
    members: UInt64Array  # The result of `find_members`.
    pending: UInt64Array  # The targets that are yet to be counted.
    counts: UInt16Array  # For each set, an upper bound on its members among the counted targets.
    ceilings: UInt16Array  # For each set, an upper bound on its uncovered members, from an earlier exact count.
    rows: Int32Array  # Room for a list of the pending targets.


class Batch(NamedTuple):
    """What `count_rows_together` needs of several instances. Row i of each matrix belongs to instance i."""

    state: Int64Matrix
    maybe_below: Int16Matrix
    pending: UInt64Matrix
    counts: UInt16Matrix
    rows: Int32Matrix


def new_instances(oracle: Oracle, count: int) -> tuple[list[Instance], Batch]:
    """Allocate `count` instances, and the batch that they form."""
    width = oracle.codes.values.shape[1]
    state = np.zeros((count, 5), np.int64)
    edges, rows = np.empty((2, count, width), np.int32)
    sure_below, maybe_below = aligned_zeros((2, count, width), np.int16)
    uncovered, members, pending = np.zeros((3, count, width // 64), np.uint64)
    counts, ceilings = aligned_zeros((2, count, width), np.uint16)
    fields = state, edges, sure_below, maybe_below, uncovered, members, pending, counts, ceilings, rows
    instances = [Instance(oracle, *own) for own in zip(*fields, strict=True)]
    return instances, Batch(state, maybe_below, pending, counts, rows)


@kernel
def start(instance: Instance, source: int) -> None:
    """Begin on `source`, with no edge, and with all points at a distance above 0 uncovered."""
    codes = instance.oracle.codes
    row = codes.values[source]
    left = 0
    for word in range(len(instance.uncovered)):
        for t in range(64 * word, min(64 * word + 64, len(codes.values))):
            poke(instance.sure_below, t, peek(codes.sure_below, peek(row, t)))
            poke(instance.maybe_below, t, peek(codes.maybe_below, peek(row, t)))
        targets = less(splat(_Codes, 0), load(_Codes, instance.maybe_below, 64 * word))
        unsure = targets & less(load(_Codes, row, 64 * word), splat(_Codes, codes.first_positive))
        while unsure:
            if exact_distance(instance.oracle, source, 64 * word + lowest_bit(unsure)) == 0:
                targets ^= unsure & -unsure
            unsure &= unsure - 1
        instance.uncovered[word] = targets
        left += count_bits(targets)
        store(instance.ceilings, 64 * word, splat(_Counts, MAX_POINTS))
    instance.ceilings[source] = 0
    instance.state[SOURCE] = source
    instance.state[DEGREE] = instance.state[QUERIES] = 0
    instance.state[LEFT] = left


@subroutine
def list_bits(bitset: np.ndarray, first_word: int, stop_word: int, out: np.ndarray) -> int:
    """Write the positions of the set bits in a range of words, and return their number."""
    count = 0
    for word in range(first_word, stop_word):
        count = _append_bits(np.int64(bitset[word]), word, out, count)
    return count


@inline
def _append_bits(bits: np.int64, word: int, out: np.ndarray, count: int) -> int:
    while bits:
        out[np.uint64(count)] = 64 * word + lowest_bit(bits)
        count += 1
        bits &= bits - 1
    return count


# One set against many targets


@subroutine
def _holds_exactly(instance: Instance, u: int, t: int) -> bool:
    oracle = instance.oracle
    return oracle.cover_factor * exact_distance(oracle, u, t) < exact_distance(oracle, instance.state[SOURCE], t)


@inline
def holds(instance: Instance, u: int, t: int) -> bool:
    """One membership query, which the caller counts."""
    values = instance.oracle.codes.values
    code = peek(values, u * values.shape[1] + t)
    is_sure = code < peek(instance.sure_below, t)
    if is_sure != (code < peek(instance.maybe_below, t)):
        return _holds_exactly(instance, u, t)
    return is_sure


@inline
def coded_members(instance: Instance, u: int, word: int) -> tuple[int, int]:
    """Of the 64 targets in a word of a bitset, those that set `u` surely holds, and those that it may hold."""
    values = instance.oracle.codes.values
    codes = load(_Codes, values, u * values.shape[1] + 64 * word)
    sure = less(codes, load(_Codes, instance.sure_below, 64 * word))
    return sure, less(codes, load(_Codes, instance.maybe_below, 64 * word))


@subroutine
def count_members(instance: Instance, u: int, targets: np.ndarray) -> int:
    """How many of the listed targets set `u` holds."""
    instance.state[QUERIES] += len(targets)
    values = instance.oracle.codes.values
    for t in targets:
        prefetch(values, u * values.shape[1] + t)
    count = 0
    for t in targets:
        count += holds(instance, u, t)
    return count


@subroutine
def find_members(instance: Instance, u: int) -> int:
    """Put the uncovered targets that set `u` holds in `instance.members`, and return their number."""
    instance.state[QUERIES] += instance.state[LEFT]
    count = 0
    for word in range(len(instance.uncovered)):
        members = np.int64(instance.uncovered[word])
        if members:
            sure, maybe = coded_members(instance, u, word)
            members &= maybe
            unsure = members & ~sure
            while unsure:
                if not _holds_exactly(instance, u, 64 * word + lowest_bit(unsure)):
                    members ^= unsure & -unsure
                unsure &= unsure - 1
        instance.members[word] = members
        count += count_bits(members)
    return count


@subroutine
def add_edge(instance: Instance, u: int, members: int) -> None:
    """Put set `u` in the cover. `members` is what `find_members` has just returned for it."""
    instance.edges[instance.state[DEGREE]] = u
    instance.state[DEGREE] += 1
    instance.state[LEFT] -= members
    for word in range(len(instance.uncovered)):
        instance.uncovered[word] ^= instance.members[word]


# Many sets against a few targets. A range of sets begins and ends at a multiple of STRIP.


@subroutine
def count_hits(instance: Instance, targets: np.ndarray, first: int, stop: int) -> None:
    """For each set of a range, put an upper bound on its members among `targets` in `instance.counts`."""
    clear_counts(instance, first, stop)
    instance.state[QUERIES] += len(targets) * max(min(stop, len(instance.oracle.codes.values)) - first, 0)
    if stop - first < len(instance.counts):
        _count_rows(instance, targets, first, stop)
        return
    for t in targets:
        instance.pending[t >> 6] |= np.uint64(1) << np.uint64(t & 63)
    count_listed(instance)
    count_rows(instance)


@subroutine
def clear_counts(instance: Instance, first: int, stop: int) -> None:
    """Set a range of counts to 0, so that the pending targets are added to them."""
    instance.state[SIGN] = 1
    for u in range(first, stop, 64):
        store(instance.counts, u, splat(_Counts, 0))


@subroutine
def count_listed(instance: Instance) -> int:
    """Count the pending targets whose sets are all among their listed nearest points. Returns how many remain."""
    oracle = instance.oracle
    remaining = count = 0
    for word in range(len(instance.pending)):
        pending = np.int64(instance.pending[word])
        if pending:
            unlisted = less(load(_Codes, oracle.listed_below, 64 * word), load(_Codes, instance.maybe_below, 64 * word))
            instance.pending[word] = pending & unlisted
            remaining += count_bits(pending & unlisted)
            count = _append_bits(pending & ~unlisted, word, instance.rows, count)
    nearest = oracle.nearest
    counts = instance.counts
    sign = instance.state[SIGN]
    for i in range(count):
        upcoming = instance.rows[min(i + LIST_PREFETCH_TARGETS, count - 1)]
        for offset in range(0, LIST_PREFETCH_ENTRIES, 16):
            prefetch(nearest, upcoming * nearest.shape[1] + offset)
        t = instance.rows[i]
        end = np.int64(instance.maybe_below[t]) << 16
        position = t * nearest.shape[1]
        while peek(nearest, position) < end:  # The list's last entry ends this loop at the latest.
            counts[np.uint16(peek(nearest, position))] += sign
            position += 1
    return remaining


@subroutine
def count_rows(instance: Instance) -> None:
    """Count the pending targets on their rows of codes."""
    count = list_bits(instance.pending, 0, len(instance.pending), instance.rows)
    _count_rows(instance, instance.rows[:count], 0, len(instance.counts))
    for word in range(len(instance.pending)):
        instance.pending[word] = 0


@subroutine
def _count_rows(instance: Instance, targets: np.ndarray, first: int, stop: int) -> None:
    values = instance.oracle.codes.values
    for position in range(0, len(targets), ROWS_PER_PASS):
        group = targets[position : position + ROWS_PER_PASS]
        for column in range(first, stop, STRIP):
            _count_strip(values, group, instance.maybe_below, column, instance.state[SIGN], instance.counts)


@inline
def _count_strip(
    values: np.ndarray, targets: np.ndarray, maybe_below: np.ndarray, column: int, sign: int, counts: np.ndarray
) -> None:
    hits = zero = splat(_Strip, 0)
    for t in targets:
        codes = load(_Strip, values, t * values.shape[1] + column)
        hits = hits - choose_below(codes, peek(maybe_below, t), splat(_Strip, -1), zero)
    store(counts, column, load(_Strip, counts, column) + hits * splat(_Strip, sign))


@kernel
def count_rows_together(values: Int16Matrix, batch: Batch, lengths: Int64Array) -> None:
    """`count_rows` for a batch. Its instances share each strip while it is in cache, so memory is read only once."""
    words = batch.pending.shape[1]
    for first_word in range(0, words, TARGETS_PER_SHARED_PASS // 64):
        stop_word = min(first_word + TARGETS_PER_SHARED_PASS // 64, words)
        for i in range(len(lengths)):
            lengths[i] = list_bits(batch.pending[i], first_word, stop_word, batch.rows[i])
            for word in range(first_word, stop_word):
                batch.pending[i, word] = 0
        stop_target = min(64 * stop_word, len(values))
        for column in range(0, values.shape[1], STRIP):
            for i in range(len(lengths)):
                for t in range(64 * first_word + i, stop_target, len(lengths)):  # Its share of the next strip.
                    for offset in range(STRIP, 2 * STRIP, 32):
                        prefetch(values, t * values.shape[1] + column + offset)
                if lengths[i]:
                    targets = batch.rows[i, : lengths[i]]
                    _count_strip(values, targets, batch.maybe_below[i], column, batch.state[i, SIGN], batch.counts[i])


# Reading the counts. A set's *bound* is the smaller of its count and its ceiling.


@inline
def _bounds(instance: Instance, u: int) -> Vector:
    return minimum(load(_Counts, instance.counts, u), load(_Counts, instance.ceilings, u))


@subroutine
def largest_bound(instance: Instance, first: int, stop: int) -> int:
    """The largest bound in a range of sets."""
    peaks = splat(_Counts, 0)
    for u in range(first, stop, 64):
        peaks = maximum(peaks, _bounds(instance, u))
    return int(np.int64(largest(peaks)))


@subroutine
def next_set(instance: Instance, bound: int, u: int, stop: int) -> int:
    """The first set from `u` on whose bound is at least `bound`, which is above 0. If there is none, `stop`."""
    skipped = u & 63
    for block in range(u - skipped, stop, 64):
        found = less(splat(_Counts, bound - 1), _bounds(instance, block)) >> skipped
        if found:
            return block + skipped + lowest_bit(found)
        skipped = 0
    return stop
