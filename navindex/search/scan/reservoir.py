"""The hits of a block scan for a large k, which a heap would take longer to order than the scan takes to find.

Each query appends the rows that score within its *limit* to a list, and a radix sort orders the list at the end. A list
that fills up is sorted and cut to k, which lowers the limit. The caller may start the limit at a guess, so that few
more than k rows are ever scored. A guess that is too low leaves a query with fewer than k hits.
"""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Float32Matrix, Float64Array, Float64Matrix, Int32Matrix, Int64Array, Int64Matrix
from navindex.kernels.compiler.jit import inline, subroutine
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import peek, poke
from navindex.runtime.memory import aligned_zeros
from navindex.search.hits import pad_results, reported_value
from navindex.storage.table import Columns

_DIGITS = 8  # Bytes in a score.
_SPARE = BLOCK  # The list that a sort moves its items through.


class Reservoir(NamedTuple):
    """The lists of up to 64 queries, and a spare one."""

    k: int  # 0 if the scan keeps `Hits` instead.
    vectors: Float32Matrix  # (64, d): the queries. As float64 they would not all stay in the cache.
    scores: Float64Matrix  # (65, 2 * k)
    bits: Int64Matrix  # The same memory.
    rows: Int32Matrix
    counts: Int64Array  # (64,)
    limits: Float64Array  # (64,). The caller sets them before each scan.
    histograms: Int32Matrix  # (_DIGITS, 256)

    @classmethod
    def empty(cls, d: int, k: int) -> "Reservoir":
        scores = np.empty((BLOCK + 1, 2 * k))
        return cls(
            k,
            aligned_zeros((BLOCK if k else 0, d), np.float32),
            scores,
            scores.view(np.int64),
            np.empty(scores.shape, np.int32),
            np.zeros(BLOCK, np.int64),
            np.full(BLOCK, np.inf),
            np.empty((_DIGITS, 256), np.int32),
        )


@inline
def append(reservoir: Reservoir, lane: int, score: float, row: int) -> bool:
    """List a row if it is within the limit. Rows must come in rising order. Returns whether it was."""
    count = reservoir.counts[lane]
    is_within = score <= reservoir.limits[lane]
    reservoir.scores[lane, count] = score + 0.0  # So that -0.0 has the bits of 0.0.
    reservoir.rows[lane, count] = row
    reservoir.counts[lane] = count + is_within
    if count + is_within == reservoir.scores.shape[1]:
        _sort(reservoir, lane)
        reservoir.counts[lane] = reservoir.k
        reservoir.limits[lane] = reservoir.scores[lane, reservoir.k - 1]
    return is_within


@inline
def _digit(bits: int, place: int) -> int:
    """A byte of a score, with its bits flipped so that the bytes compare as the scores do."""
    return ((bits ^ ((bits >> 63) | (-1 << 63))) >> (8 * place)) & 255


@subroutine
def _sort(reservoir: Reservoir, lane: int) -> None:
    """Order one list by its scores. Every step is stable, so ties go to the earlier row.

    A radix sort on the high four bytes orders nearly all, and an insertion sort does the rest. If many scores agree in
    six digits, that would be slow, and the radix sort is repeated on all bytes.
    """
    scores = reservoir.scores[lane]
    rows = reservoir.rows[lane]
    count = reservoir.counts[lane]
    _sort_by_bytes(reservoir, lane, _DIGITS // 2)
    moves = 0
    for item in range(1, count):
        place = item
        while place and peek(scores, place) < peek(scores, place - 1):
            scores[place], scores[place - 1] = scores[place - 1], scores[place]
            rows[place], rows[place - 1] = rows[place - 1], rows[place]
            place = place - 1
        moves += item - place
        if moves > 2 * count:
            _sort_by_bytes(reservoir, lane, 0)
            return


@subroutine
def _sort_by_bytes(reservoir: Reservoir, lane: int, lowest: int) -> None:
    """Radix sort, on the bytes from the even place `lowest` up."""
    count = reservoir.counts[lane]
    bits = reservoir.bits
    rows = reservoir.rows
    starts = reservoir.histograms
    source = lane * bits.shape[1]
    target = _SPARE * bits.shape[1]
    for slot in range(256 * lowest, starts.size):
        poke(starts, slot, 0)
    for item in range(source, source + count):
        for place in range(lowest, _DIGITS):
            slot = 256 * place + _digit(peek(bits, item), place)
            poke(starts, slot, peek(starts, slot) + 1)
    for place in range(lowest, _DIGITS):  # An even number of passes, so the list ends where it began.
        before = 0
        for slot in range(256 * place, 256 * place + 256):
            size = peek(starts, slot)
            poke(starts, slot, before)
            before += size
        for item in range(source, source + count):
            slot = 256 * place + _digit(peek(bits, item), place)
            position = peek(starts, slot)
            poke(starts, slot, position + 1)
            poke(bits, target + position, peek(bits, item))
            poke(rows, target + position, peek(rows, item))
        source, target = target, source


@subroutine
def report_sorted(
    columns: Columns, reservoir: Reservoir, lane: int, query_norm: float, values: np.ndarray, ids: np.ndarray
) -> None:
    """Write one query's results, as `hits.report` does."""
    _sort(reservoir, lane)
    count = min(reservoir.counts[lane], reservoir.k)
    for place in range(count):
        values[place] = reported_value(columns.metric, reservoir.scores[lane, place], query_norm)
        ids[place] = columns.ids[reservoir.rows[lane, place]]
    pad_results(columns.metric, values, ids, count)
