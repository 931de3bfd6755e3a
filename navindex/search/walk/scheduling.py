"""Threads share a batch without going back to Python: each claims ranges of it from counters that they all see.

All queries are prepared first. The thread that finishes that sorts them, so that those which start near each other are
answered one after another, and find each other's nodes in cache (1.14 times as fast on near copies, and 1.06 on SIFT).
"""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Int32Matrix, Int64Array
from navindex.kernels.atomic import fetch_add
from navindex.kernels.compiler.jit import inline, subroutine

# Entries of `Schedule.counters`, each on a cache line of its own.
NEXT_TO_PREPARE, PREPARED, NEXT_TO_ANSWER, IS_SORTED, HAS_INVALID = range(0, 40, 8)
_RADIX = 256  # The sort takes a byte at a time.


class Schedule(NamedTuple):
    order: Int32Matrix  # (2, queries): the order of the queries, and room to sort it
    counters: Int64Array
    digit_counts: Int64Array
    threads: int  # 0 for a few queries that one call answers in their own order.
    min_claim: int  # Queries.
    max_claim: int  # A call also ends when it has answered this many queries, which lets Ctrl-C through.

    @classmethod
    def of(cls, queries: int, threads: int, min_claim: int, max_claim: int) -> "Schedule":
        order = np.empty((2, queries), np.int32)
        counters = np.zeros(HAS_INVALID + 1, np.int64)
        return cls(order, counters, np.empty(_RADIX + 1, np.int64), threads, min_claim, max_claim)


NOT_SHARED = Schedule.of(0, 0, 1, 1)


@inline
def claim(schedule: Schedule, counter: int, min_size: int, max_size: int) -> tuple[int, int]:
    """The next range of queries, empty if none is left. Ranges shrink, so that the threads finish together."""
    count = schedule.order.shape[1]
    size = min(max((count - fetch_add(schedule.counters, counter, 0)) // (2 * schedule.threads), min_size), max_size)
    first = min(fetch_add(schedule.counters, counter, size), count)
    return first, min(first + size, count)


@subroutine
def sort_by_starts(schedule: Schedule, starts: np.ndarray, nodes: int) -> None:
    """A radix sort by each query's best two starts. It makes an even number of passes, and so ends in `order[0]`."""
    order = schedule.order
    counts = schedule.digit_counts
    side = 0
    for query in range(order.shape[1]):
        order[0, query] = query
    for column in (1, 0):
        shift = 0
        while nodes >> shift:
            for digit in range(len(counts)):
                counts[digit] = 0
            for query in range(order.shape[1]):
                counts[((starts[query, column] >> shift) & (_RADIX - 1)) + 1] += 1
            for digit in range(_RADIX):
                counts[digit + 1] += counts[digit]
            for query in order[side]:
                digit = (starts[query, column] >> shift) & (_RADIX - 1)
                order[1 - side, counts[digit]] = query
                counts[digit] += 1
            shift = shift + 8
            side = 1 - side
