"""Exact search for one query: lower bounds rule rows out, and float64 ranks the rest.

The bounds come from the int8 codes. Where those leave too many rows in doubt, the query's widest axes are taken
exactly; and if that does not help, the bounds come from the rows in float32.
"""

from typing import NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, SUM_ERROR, Int8Codes
from navindex.codes.probes import BIAS, OFFSET, set_aside_wide_axes
from navindex.kernels.arrays import Float32Array, Float32Matrix, Float64Array, Int32Array, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.dot import dot_bytes
from navindex.kernels.float_tile import float_error
from navindex.kernels.tile import BLOCK
from navindex.kernels.transpose import F64x4, columns_of_4
from navindex.kernels.vector import (
    F32x16,
    F64x8,
    I8x64,
    I32x16,
    U8x64,
    less,
    load,
    load_first,
    multiply_add,
    peek,
    poke,
    prefetch,
    splat,
    store,
    total,
    totals,
)
from navindex.search.hits import (
    Hits,
    Queries,
    clear_hits,
    exact_score,
    is_zero_under_cosine,
    load_query,
    offer,
    report,
    reported_value,
    score_bound,
)
from navindex.spaces.embedding import IP
from navindex.spaces.points import prefetch_row
from navindex.storage.planes import decode_1, decode_16, factors_of, is_rounded, prefetch_rounded
from navindex.storage.table import Columns, prefetch_stored, stored_value

ALL_ACCEPTED = -1  # What a kernel returns in place of the number of a query that it refuses.
_NARROW = 24  # Up to so many values, an unrounded row is read as quickly as a code with its stats.
_SHORT = 64  # Values in a row.
_ROWS_A_DOUBT = 12  # Past one needless exact score in so many rows, bounds from the float rows are cheaper.
_FREE_DOUBTS = 2 * BLOCK  # The first rows meet a loose ceiling, and say little about the codes.
_WIDE_AHEAD = 8  # Rows whose wide axes are asked for ahead.
_FLOAT_UNDERFLOW = 1e-40  # 65,536 products, each rounded to the least subnormal.


class Scan(NamedTuple):
    """What a scan reads: `rows` of a table, rising."""

    columns: Columns
    codes: Int8Codes
    rows: Int32Array


@inline
def _sums(values: np.ndarray, row: int, signed: np.ndarray) -> object:
    start = row * values.shape[1]
    sums = splat(I32x16, 0)
    for axis in range(0, len(signed), 64):
        sums = dot_bytes(sums, load(U8x64, values, start + axis), load(I8x64, signed, axis))
    return sums


@inline
def _prefetch_if_scattered(matrix: np.ndarray, rows: np.ndarray, start: int) -> None:
    """The processor's own prefetcher follows rows that lie close together, and follows them better."""
    count = min(BLOCK, len(rows) - start)
    if peek(rows, start + count - 1) - peek(rows, start) > 2 * count:
        for position in range(start, start + count):
            prefetch_row(matrix, peek(rows, position))


@subroutine
def _bound_on_int8(scan: Scan, start: int, queries: Queries, lane: int) -> None:
    """`score_bound` for 64 rows from `start` on, into `queries.bounds`."""
    codes = scan.codes
    rows = scan.rows
    probes = queries.probes
    last = len(scan.rows) - 1
    values = codes.values
    signed = probes.signed[lane]
    row_stats = codes.stats
    bounds = queries.bounds
    count = min(BLOCK, len(rows) - start)
    _prefetch_if_scattered(values, rows, start)
    _prefetch_if_scattered(row_stats, rows, start)
    for place in range(start, start + count, 4):
        first = _sums(values, peek(rows, place), signed)
        second = _sums(values, peek(rows, min(place + 1, last)), signed)
        third = _sums(values, peek(rows, min(place + 2, last)), signed)
        store(
            bounds, place - start, totals(first, second, third, _sums(values, peek(rows, min(place + 3, last)), signed))
        )
    step = -2 * probes.stats[STEP, lane]
    bias = probes.stats[BIAS, lane]
    offset = probes.stats[OFFSET, lane]
    norm = 2 * probes.stats[NORM, lane]
    error = 2 * probes.stats[ERROR, lane]
    squares = 0.0 if scan.columns.metric == IP else 1 - SUM_ERROR
    constant = squares * probes.stats[SQUARE, lane] + offset
    for place in range(0, count, 4):
        steps, row_squares, norms, errors = columns_of_4(
            load(F64x4, row_stats, 4 * peek(rows, start + place)),
            load(F64x4, row_stats, 4 * peek(rows, min(start + place + 1, last))),
            load(F64x4, row_stats, 4 * peek(rows, min(start + place + 2, last))),
            load(F64x4, row_stats, 4 * peek(rows, min(start + place + 3, last))),
        )
        product = (load(F64x4, bounds, place) - splat(F64x4, bias)) * splat(F64x4, step) * steps
        doubt = errors * splat(F64x4, norm) + norms * splat(F64x4, error)
        store(bounds, place, product + splat(F64x4, squares) * row_squares + splat(F64x4, constant) - doubt)


@inline
def _add_wide_axes(scan: Scan, start: int, queries: Queries, wide: int) -> None:
    rows = scan.rows
    probes = queries.probes
    for place in range(min(BLOCK, len(rows) - start)):
        row = peek(rows, start + place)
        upcoming = peek(rows, min(start + place + _WIDE_AHEAD, len(rows) - 1))
        product = 0.0
        for number in range(wide):
            axis = peek(probes.wide_axes, number)
            centred = stored_value(scan.columns, row, axis, upcoming) - np.float64(peek(scan.codes.centre, axis))
            product += centred * peek(probes.wide_values, number * BLOCK)
        poke(queries.bounds, place, peek(queries.bounds, place) - 2 * product)


@inline
def _add_term(sums: object, values: object, query: object, by_product: bool) -> object:
    if by_product:
        return multiply_add(values, query, sums)
    gaps = values - query  # type: ignore[operator]
    return multiply_add(gaps, gaps, sums)


@inline
def _rounded_sums(scan: Scan, start: int, queries: Queries, by_product: bool) -> None:
    planes = scan.columns.planes
    rows = scan.rows
    floats = queries.floats
    d = scan.columns.rows.shape[1]
    for place in range(start, min(start + BLOCK, len(rows))):
        if d > _SHORT:
            prefetch_rounded(planes, peek(rows, min(place + 4, len(rows) - 1)))
        row = peek(rows, place)
        factors = factors_of(planes, row)
        sums = splat(F32x16, 0.0)
        for axis in range(0, d - 15, 16):
            sums = _add_term(sums, decode_16(planes, row, factors, axis), load(F32x16, floats, axis), by_product)
        result = np.float64(total(sums)) if d >= 16 else 0.0
        for axis in range(d & ~15, d):
            value = np.float64(decode_1(planes, row, factors, axis))
            result += value * peek(floats, axis) if by_product else (value - peek(floats, axis)) ** 2
        poke(queries.bounds, place - start, result)


@inline
def _float_sums(scan: Scan, start: int, queries: Queries, by_product: bool) -> None:
    """Inner products or squared distances in float32, for 64 rows from `start` on, into `queries.bounds`."""
    if is_rounded(scan.columns.planes):
        _rounded_sums(scan, start, queries, by_product)
        return
    matrix = scan.columns.rows
    rows = scan.rows
    floats = queries.floats
    bounds = queries.bounds
    d = matrix.shape[1]
    last = len(rows) - 1
    _prefetch_if_scattered(matrix, rows, start)
    for place in range(start, min(start + BLOCK, len(rows)), 4):
        first = peek(rows, place) * d
        second = peek(rows, min(place + 1, last)) * d
        third = peek(rows, min(place + 2, last)) * d
        fourth = peek(rows, min(place + 3, last)) * d
        a = b = c = e = splat(F32x16, 0.0)
        for axis in range(0, d - 15, 16):
            if d > _SHORT:  # Four long rows at once are more than the processor's own prefetcher follows.
                for row in (first, second, third, fourth):
                    prefetch(matrix, row + 4 * d + axis)
            query = load(F32x16, floats, axis)
            a = _add_term(a, load(F32x16, matrix, first + axis), query, by_product)
            b = _add_term(b, load(F32x16, matrix, second + axis), query, by_product)
            c = _add_term(c, load(F32x16, matrix, third + axis), query, by_product)
            e = _add_term(e, load(F32x16, matrix, fourth + axis), query, by_product)
        if d & 15:
            axis = d & ~15
            query = load(F32x16, floats, axis)
            a = _add_term(a, load_first(F32x16, matrix, first + axis, d & 15), query, by_product)
            b = _add_term(b, load_first(F32x16, matrix, second + axis, d & 15), query, by_product)
            c = _add_term(c, load_first(F32x16, matrix, third + axis, d & 15), query, by_product)
            e = _add_term(e, load_first(F32x16, matrix, fourth + axis, d & 15), query, by_product)
        store(bounds, place - start, totals(a, b, c, e))


@subroutine
def bound_on_floats(scan: Scan, start: int, queries: Queries, lane: int) -> None:
    """Scores that 64 rows from `start` on cannot beat, into `queries.bounds`. The query is in `queries.floats`."""
    bounds = queries.bounds
    error = float_error(scan.columns.rows.shape[1])
    if scan.columns.metric == IP:
        _float_sums(scan, start, queries, True)
        norms = scan.columns.norms
        error *= queries.norms[lane]
        for place in range(min(BLOCK, len(scan.rows) - start)):
            doubt = error * peek(norms, peek(scan.rows, start + place)) + _FLOAT_UNDERFLOW
            poke(bounds, place, -2 * (peek(bounds, place) + doubt))
    else:
        _float_sums(scan, start, queries, False)
        for place in range(0, BLOCK, 8):
            sums = load(F64x8, bounds, place)
            store(bounds, place, multiply_add(sums, splat(F64x8, 1 - error), splat(F64x8, -_FLOAT_UNDERFLOW)))


@subroutine
def scan_into(scan: Scan, queries: Queries, hits: Hits) -> None:
    """Offer every row that could be among the hits of the first lane. Its probe is of no use afterwards."""
    lane = 0
    bounds = queries.bounds
    d = scan.columns.rows.shape[1]
    on_floats = False
    is_narrow = d <= _NARROW and not is_rounded(scan.columns.planes)
    wide = 0
    doubts = 0
    for start in range(0, len(scan.rows), BLOCK):
        if not on_floats and (is_narrow or doubts > _FREE_DOUBTS + start // _ROWS_A_DOUBT):
            may_be_wide = wide == 0 and d > _NARROW
            by_product = scan.columns.metric == IP
            wide = set_aside_wide_axes(scan.codes, queries.vectors, 1, by_product, queries.probes) if may_be_wide else 0
            on_floats = wide == 0
            doubts = 0
            for axis in range(d):
                queries.floats[axis] = queries.vectors[lane, axis]
        if on_floats:
            bound_on_floats(scan, start, queries, lane)
        else:
            _bound_on_int8(scan, start, queries, lane)
            if wide:
                _add_wide_axes(scan, start, queries, wide)
        ruled_out = 0
        for place in range(0, BLOCK, 8):
            ruled_out |= less(splat(F64x8, hits.scores[0]), load(F64x8, bounds, place)) << place
        passed = ~ruled_out & first_lanes(len(scan.rows) - start)
        while passed:
            place = lowest_bit(passed)
            passed &= passed - 1
            if passed:
                prefetch_stored(scan.columns, scan.rows[start + lowest_bit(passed)])
            if not bounds[place] > hits.scores[0]:
                row = scan.rows[start + place]
                doubts += not offer(hits, exact_score(scan.columns, row, queries, lane), row)


@subroutine
def offer_first_rows(scan: Scan, hits: Hits) -> None:
    """The hits of a query for which every row ties."""
    for row in scan.rows[: len(hits.rows)]:
        offer(hits, 0.0, row)


@kernel_for(Use.SCAN)
def scan_each(
    scan: Scan, source: Float32Matrix, queries: Queries, hits: Hits, values: Float32Matrix, ids: Int64Matrix
) -> int:
    """Answer queries one at a time. With no room for results, the last one's hits stay. Returns the first refused."""
    lane = 0
    for query in range(len(source)):
        if not load_query(scan.columns, scan.codes, source, query, queries, lane):
            return query
        clear_hits(hits)
        if is_zero_under_cosine(scan.columns, queries, lane):
            offer_first_rows(scan, hits)
        else:
            scan_into(scan, queries, hits)
        if len(ids):
            report(scan.columns, hits, queries.norms[lane], values[query], ids[query])
    return ALL_ACCEPTED


@kernel_for(Use.SCAN)
def report_merged(
    columns: Columns, parts: Hits, query_norm: float, hits: Hits, values: Float32Matrix, ids: Int64Matrix
) -> None:
    """Answer one query from the hits of several scans, laid end to end in `parts`."""
    clear_hits(hits)
    for place in range(len(parts.rows)):
        offer(hits, parts.scores[place], parts.rows[place])
    report(columns, hits, query_norm, values[0], ids[0])


@kernel_for(Use.SCAN)
def scan_within(
    scan: Scan,
    source: Float32Matrix,
    queries: Queries,
    ceiling: float,
    scores: Float64Array,
    values: Float32Array,
    rows: Int32Array,
) -> int:
    """List the rows whose score for the one valid query in `source` is at most `ceiling`. Returns how many."""
    lane = 0
    count = 0
    load_query(scan.columns, scan.codes, source, lane, queries, lane)
    for row in scan.rows:
        if not score_bound(scan.columns, scan.codes, row, queries, lane)[0] > ceiling:
            scores[count] = exact_score(scan.columns, row, queries, lane)
            rows[count] = row
            values[count] = reported_value(scan.columns.metric, scores[count], queries.norms[lane])
            count += scores[count] <= ceiling
    return count
