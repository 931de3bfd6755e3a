"""Exact search for one query: bound the scores of 64 rows at a time, and rescore those that could be hits.

There are three kinds of bound. A scan starts with the first, and moves to the next for the remaining rows when too many
rescores were wasted on rows that a tighter bound could have ruled out.

1. From the int8 codes, which are a quarter of the bytes of the rows. This serves most data.
2. The same, but with exact products on the query's few *wide axes*, whose large values would set its quantisation step.
   Queries that are a language model's hidden states need this (1.4 times as fast).
3. From the rows, in float32. Where a few tight clusters lie far apart, the int8 codes would leave most rows to be
   scored in float64. Rows of very few values start with it (1.5 times as fast on 3 values).

Under a filter the rows lie scattered, and are prefetched (1.4 times as fast on 768 values, and slower on short rows).
"""

import numpy as np

from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, SUM_ERROR
from navindex.codes.query_codes import BIAS, OFFSET, set_aside_wide_axes
from navindex.kernels.arrays import Float32Array, Float32Matrix, Float64Array, Int32Array, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.dot import dot_bytes
from navindex.kernels.float_tile import float_error
from navindex.kernels.tile import BLOCK
from navindex.kernels.transpose import F64x4, transpose_4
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
from navindex.search.config import (
    SINGLE_FREE_RESCORES,
    SINGLE_MAX_FLOAT_DIMENSION,
    SINGLE_MIN_PREFETCH_DIMENSION,
    SINGLE_ROWS_PER_WASTED_RESCORE,
    WIDE_AXIS_ROWS_AHEAD,
)
from navindex.search.hits import Hits, clear_hits, is_clear_miss, offer, report, reported_value
from navindex.search.scan import Scan
from navindex.search.scores import (
    ALL_VALID,
    Queries,
    exact_score,
    is_zero_under_cosine,
    load_and_quantise_query,
    score_bound,
)
from navindex.spaces.embedding import IP
from navindex.spaces.points import prefetch_row
from navindex.storage.planes import decode_1, decode_16, factors_of, is_rounded, prefetch_rounded
from navindex.storage.table import Columns, prefetch_stored, stored_value

_FLOAT_UNDERFLOW = 1e-40  # More than 65,536 products lose, if each is rounded to the least subnormal.


@kernel_for(Use.SCAN)
def scan_each(
    scan: Scan, raw_queries: Float32Matrix, queries: Queries, hits: Hits, values: Float32Matrix, ids: Int64Matrix
) -> int:
    """Answer queries one at a time. Returns the first invalid one, if any.

    If `ids` is empty nothing is reported, and `hits` keeps those of the last query.
    """
    for query in range(len(raw_queries)):
        if not load_and_quantise_query(scan.columns, scan.codes, raw_queries, query, queries, 0):
            return query
        clear_hits(hits)
        if is_zero_under_cosine(scan.columns, queries, 0):
            offer_first_rows(scan, hits)
        else:
            scan_into(scan, queries, hits)
        if len(ids):
            report(scan.columns, hits, queries.norms[0], values[query], ids[query])
    return ALL_VALID


@subroutine
def scan_into(scan: Scan, queries: Queries, hits: Hits) -> None:
    """Offer every row that could be a hit of the query in lane 0. This may overwrite that lane of `queries.int8`."""
    bounds = queries.bounds
    d = scan.columns.rows.shape[1]
    starts_on_floats = d <= SINGLE_MAX_FLOAT_DIMENSION and not is_rounded(scan.columns.planes)
    on_floats = False
    wide_axes = 0
    wasted_rescores = 0
    fetched = -1  # A row is rescored only when the next candidate turns up, so that it has time to come from memory.
    for start in range(0, len(scan.rows), BLOCK):
        wastes_too_much = wasted_rescores > SINGLE_FREE_RESCORES + start // SINGLE_ROWS_PER_WASTED_RESCORE
        if not on_floats and (starts_on_floats or wastes_too_much):
            if wide_axes == 0 and d > SINGLE_MAX_FLOAT_DIMENSION:
                wide_axes = set_aside_wide_axes(scan.codes, queries.vectors, 1, scan.columns.metric == IP, queries.int8)
            else:
                wide_axes = 0
            on_floats = wide_axes == 0
            wasted_rescores = 0
            for axis in range(d):
                queries.floats[axis] = queries.vectors[0, axis]
        if on_floats:
            _bound_on_floats(scan, start, queries)
        else:
            _bound_on_int8(scan, start, queries)
            if wide_axes:
                _add_wide_axes(scan, start, queries, wide_axes)
        ruled_out = 0  # A bit for each row whose bound is above `hits.scores[0]`, the k-th best score so far.
        for place in range(0, BLOCK, 8):
            ruled_out |= less(splat(F64x8, hits.scores[0]), load(F64x8, bounds, place)) << place
        passed = ~ruled_out & first_lanes(len(scan.rows) - start)
        while passed:
            place = lowest_bit(passed)
            passed &= passed - 1
            if not bounds[place] > hits.scores[0]:
                row = scan.rows[start + place]
                prefetch_stored(scan.columns, row)
                if fetched >= 0:
                    score = exact_score(scan.columns, fetched, queries, 0)
                    wasted_rescores += is_clear_miss(hits, score)
                    offer(hits, score, fetched)
                fetched = row
    if fetched >= 0:
        offer(hits, exact_score(scan.columns, fetched, queries, 0), fetched)


@subroutine
def offer_first_rows(scan: Scan, hits: Hits) -> None:
    """Answer a query for which every row ties, as a zero query does under cosine. Ties go to the earlier row."""
    for row in scan.rows[: len(hits.rows)]:
        offer(hits, 0.0, row)


@subroutine
def _bound_on_int8(scan: Scan, start: int, queries: Queries) -> None:
    """`score_bound` for 64 rows from `start` on, four at a time, into `queries.bounds`."""
    rows = scan.rows
    last = len(rows) - 1
    values = scan.codes.values
    row_stats = scan.codes.stats
    query = queries.int8.signed[0]
    query_stats = queries.int8.stats
    bounds = queries.bounds
    count = min(BLOCK, len(rows) - start)
    _prefetch_if_scattered(values, rows, start)
    _prefetch_if_scattered(row_stats, rows, start)
    for place in range(start, start + count, 4):
        first = _partial_products(values, peek(rows, place), query)
        second = _partial_products(values, peek(rows, min(place + 1, last)), query)
        third = _partial_products(values, peek(rows, min(place + 2, last)), query)
        fourth = _partial_products(values, peek(rows, min(place + 3, last)), query)
        store(bounds, place - start, totals(first, second, third, fourth))
    step = -2 * query_stats[STEP, 0]
    bias = query_stats[BIAS, 0]
    norm = 2 * query_stats[NORM, 0]
    error = 2 * query_stats[ERROR, 0]
    square_weight = 0.0 if scan.columns.metric == IP else 1 - SUM_ERROR
    constant = square_weight * query_stats[SQUARE, 0] + query_stats[OFFSET, 0]
    for place in range(0, count, 4):
        steps, squares, norms, errors = transpose_4(
            load(F64x4, row_stats, 4 * peek(rows, start + place)),
            load(F64x4, row_stats, 4 * peek(rows, min(start + place + 1, last))),
            load(F64x4, row_stats, 4 * peek(rows, min(start + place + 2, last))),
            load(F64x4, row_stats, 4 * peek(rows, min(start + place + 3, last))),
        )
        product = (load(F64x4, bounds, place) - splat(F64x4, bias)) * splat(F64x4, step) * steps
        max_error = errors * splat(F64x4, norm) + norms * splat(F64x4, error)
        store(bounds, place, product + splat(F64x4, square_weight) * squares + splat(F64x4, constant) - max_error)


@inline
def _partial_products(values: np.ndarray, row: int, query: np.ndarray) -> object:
    """Sixteen sums that add up to the integer product of a row's code and the query's."""
    start = row * values.shape[1]
    sums = splat(I32x16, 0)
    for axis in range(0, len(query), 64):
        sums = dot_bytes(sums, load(U8x64, values, start + axis), load(I8x64, query, axis))
    return sums


@inline
def _prefetch_if_scattered(matrix: np.ndarray, rows: np.ndarray, start: int) -> None:
    """The processor's own prefetcher follows rows that lie close together, and follows them better."""
    count = min(BLOCK, len(rows) - start)
    if peek(rows, start + count - 1) - peek(rows, start) > 2 * count:
        for position in range(start, start + count):
            prefetch_row(matrix, peek(rows, position))


@inline
def _add_wide_axes(scan: Scan, start: int, queries: Queries, wide_axes: int) -> None:
    """Add to `queries.bounds` the exact products on the axes that were left out of the query's code."""
    rows = scan.rows
    int8 = queries.int8
    for place in range(min(BLOCK, len(rows) - start)):
        row = peek(rows, start + place)
        upcoming = peek(rows, min(start + place + WIDE_AXIS_ROWS_AHEAD, len(rows) - 1))
        product = 0.0
        for number in range(wide_axes):
            axis = peek(int8.wide_axes, number)
            centred = stored_value(scan.columns, row, axis, upcoming) - np.float64(peek(scan.codes.centre, axis))
            product += centred * peek(int8.wide_values, number * BLOCK)
        poke(queries.bounds, place, peek(queries.bounds, place) - 2 * product)


@subroutine
def _bound_on_floats(scan: Scan, start: int, queries: Queries) -> None:
    """Lower bounds for 64 rows from `start` on, into `queries.bounds`. The query is in `queries.floats`."""
    bounds = queries.bounds
    error = float_error(scan.columns.rows.shape[1])
    if scan.columns.metric == IP:
        _sum_floats(scan, start, queries, True)
        norms = scan.columns.norms
        error *= queries.norms[0]
        for place in range(min(BLOCK, len(scan.rows) - start)):
            max_error = error * peek(norms, peek(scan.rows, start + place)) + _FLOAT_UNDERFLOW
            poke(bounds, place, -2 * (peek(bounds, place) + max_error))
    else:
        _sum_floats(scan, start, queries, False)
        for place in range(0, BLOCK, 8):
            sums = load(F64x8, bounds, place)
            store(bounds, place, multiply_add(sums, splat(F64x8, 1 - error), splat(F64x8, -_FLOAT_UNDERFLOW)))


@inline
def _sum_floats(scan: Scan, start: int, queries: Queries, is_ip: bool) -> None:
    """Inner products or squared distances in float32, for 64 rows from `start` on, into `queries.bounds`."""
    if is_rounded(scan.columns.planes):
        _sum_rounded_rows(scan, start, queries, is_ip)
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
            if d >= SINGLE_MIN_PREFETCH_DIMENSION:
                for row in (first, second, third, fourth):
                    prefetch(matrix, row + 4 * d + axis)
            query = load(F32x16, floats, axis)
            a = _add_terms(a, load(F32x16, matrix, first + axis), query, is_ip)
            b = _add_terms(b, load(F32x16, matrix, second + axis), query, is_ip)
            c = _add_terms(c, load(F32x16, matrix, third + axis), query, is_ip)
            e = _add_terms(e, load(F32x16, matrix, fourth + axis), query, is_ip)
        if d & 15:
            axis = d & ~15
            query = load(F32x16, floats, axis)
            a = _add_terms(a, load_first(F32x16, matrix, first + axis, d & 15), query, is_ip)
            b = _add_terms(b, load_first(F32x16, matrix, second + axis, d & 15), query, is_ip)
            c = _add_terms(c, load_first(F32x16, matrix, third + axis, d & 15), query, is_ip)
            e = _add_terms(e, load_first(F32x16, matrix, fourth + axis, d & 15), query, is_ip)
        store(bounds, place - start, totals(a, b, c, e))


@inline
def _sum_rounded_rows(scan: Scan, start: int, queries: Queries, is_ip: bool) -> None:
    """`_sum_floats` for rows that are stored at 16 or 8 bits, and are decoded on the way."""
    planes = scan.columns.planes
    rows = scan.rows
    floats = queries.floats
    d = scan.columns.rows.shape[1]
    for place in range(start, min(start + BLOCK, len(rows))):
        if d >= SINGLE_MIN_PREFETCH_DIMENSION:
            prefetch_rounded(planes, peek(rows, min(place + 4, len(rows) - 1)))
        row = peek(rows, place)
        factors = factors_of(planes, row)
        sums = splat(F32x16, 0.0)
        for axis in range(0, d - 15, 16):
            sums = _add_terms(sums, decode_16(planes, row, factors, axis), load(F32x16, floats, axis), is_ip)
        result = np.float64(total(sums)) if d >= 16 else 0.0
        for axis in range(d & ~15, d):
            value = np.float64(decode_1(planes, row, factors, axis))
            result += value * peek(floats, axis) if is_ip else (value - peek(floats, axis)) ** 2
        poke(queries.bounds, place - start, result)


@inline
def _add_terms(sums: object, values: object, query: object, is_ip: bool) -> object:
    if is_ip:
        return multiply_add(values, query, sums)
    gaps = values - query  # type: ignore[operator]
    return multiply_add(gaps, gaps, sums)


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
    raw_queries: Float32Matrix,
    queries: Queries,
    max_score: float,
    scores: Float64Array,
    values: Float32Array,
    rows: Int32Array,
) -> int:
    """List the rows whose score for the one valid query in `raw_queries` is at most `max_score`. Returns how many."""
    count = 0
    load_and_quantise_query(scan.columns, scan.codes, raw_queries, 0, queries, 0)
    for row in scan.rows:
        if not score_bound(scan.columns, scan.codes, row, queries, 0)[0] > max_score:
            scores[count] = exact_score(scan.columns, row, queries, 0)
            rows[count] = row
            values[count] = reported_value(scan.columns.metric, scores[count], queries.norms[0])
            count += scores[count] <= max_score
    return count
