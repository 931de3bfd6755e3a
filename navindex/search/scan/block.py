"""Exact search for up to 64 queries at once: a matrix product bounds their scores, and `candidates.py` ranks the rest.

There are four passes, from the cheapest and loosest product to the dearest and tightest. A pass runs until its bounds
prove too loose for the data, and the next takes over at that row. So each row is multiplied once.

1. The rows' int8 codes times *coarse* queries of up to seven bits, which AVX2 multiplies twice as fast as whole bytes.
   A pair that this leaves is *rechecked* with the 8-bit query. This serves data whose neighbours stand out, such as
   text embeddings (1.6 times as fast). Other instruction sets start at the second pass.
2. The int8 codes times 8-bit queries. This serves rows that are too short for the first pass, and data whose distances
   differ little (1.2 times as fast on 32 values of unequal norms).
3. The same, but with exact products on the queries' few *wide axes*, whose large values would set their quantisation
   step. Queries that are a language model's hidden states need this (1.2 times).
4. The rows times the queries, in float32. Where a few tight clusters lie far apart, the int8 codes would leave most
   rows to be scored in float64. Rows of very few values start here (1.15 times on 3 values).

A bound is a float32 that stands for (score - the query's OFFSET) × the codes' unit × the query's UNIT. That scaling
keeps it near 1 whatever the scale of the data.
"""

from typing import Any

import numpy as np

from navindex.codes.coarse_queries import coarsen_into_lane, multiply_small_tile, rounded_square
from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, subtract_centre
from navindex.codes.query_codes import (
    CUTOFF,
    FLOAT32_ERROR,
    UNIT,
    VALUES,
    estimate,
    multiply_tile,
    pack,
    set_aside_wide_axes,
    tile_products,
)
from navindex.kernels.arrays import Float32Matrix, Int64Matrix
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.float_tile import float_error, float_tile, packed_offset
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import F32x16, less, load, load_first, multiply_add, peek, poke, prefetch, splat, store
from navindex.search.config import (
    BLOCK_FREE_RESCORE_LISTS,
    BLOCK_MAX_FLOAT_DIMENSION,
    BLOCK_PAIRS_PER_WASTED_RESCORE,
    COARSE_FREE_RECHECK_LISTS,
    COARSE_MIN_DIMENSION,
    COARSE_MIN_ROWS,
    COARSE_PAIRS_PER_RECHECK,
    COARSE_ROWS_PER_HIT,
)
from navindex.search.hits import Hits, clear_hits, report
from navindex.search.scan import Scan
from navindex.search.scan.candidates import (
    FLOAT_ROWS,
    RECHECKS,
    UNDERFLOW,
    WASTED_RESCORES,
    Block,
    add_candidate,
    rescore_candidates,
    set_cutoff,
    update_coarse_cutoff,
)
from navindex.search.scan.reservoir import append, report_sorted
from navindex.search.scan.single import offer_first_rows
from navindex.search.scores import ALL_VALID, ORTHOGONAL, Queries, is_zero_under_cosine, load_and_quantise_query
from navindex.spaces.embedding import IP
from navindex.storage.planes import decode_row, is_rounded, prefetch_rounded
from navindex.storage.table import stored_value

_LARGEST_NORM = 1e18  # The square of a longer vector may overflow float32.


@kernel_for(Use.SCAN)
def scan_block(
    scan: Scan, raw_queries: Float32Matrix, queries: Queries, block: Block, values: Float32Matrix, ids: Int64Matrix
) -> int:
    """Answer up to 64 queries. Returns the first invalid one, if any."""
    count, d = raw_queries.shape
    total = len(scan.rows)
    active = first_lanes(count)  # A bit for each query that needs the scan.
    int8 = queries.int8
    reservoir = block.reservoir
    for lane in range(count):
        if not load_and_quantise_query(scan.columns, scan.codes, raw_queries, lane, queries, lane):
            return lane
        hits = Hits(block.scores[lane], block.rows[lane])
        clear_hits(hits)
        block.candidate_counts[lane] = 0
        block.norms[lane] = int8.stats[NORM, lane] * int8.stats[UNIT, lane]
        int8.lanes[CUTOFF, lane] = np.inf
        reservoir.counts[lane] = 0
        if reservoir.k:
            for axis in range(d):
                reservoir.vectors[lane, axis] = queries.vectors[lane, axis]
            set_cutoff(scan, queries, lane, reservoir.limits[lane])
        if is_zero_under_cosine(scan.columns, queries, lane):
            offer_first_rows(scan, hits)
            for row in scan.rows[: reservoir.k]:
                append(reservoir, lane, ORTHOGONAL, row)
            active &= ~(1 << lane)
    done = 0
    block.counters[WASTED_RESCORES] = 0
    if reservoir.k * 4 > total * 3:  # Bounds would spare fewer exact scores than they cost.
        for row in scan.rows:
            add_candidate(scan, queries, block, row, active)
        done = total
    has_many_rows = total >= max(COARSE_MIN_ROWS, COARSE_ROWS_PER_HIT * reservoir.k)
    if HAS_SMALL_TILE and d >= COARSE_MIN_DIMENSION and has_many_rows:
        for lane in range(count):
            _coarsen_query(scan, queries, lane, block)
        done = _scan_int8(scan, done, queries, count, active, 0, True, block)
    if d > BLOCK_MAX_FLOAT_DIMENSION and done < total and not _wastes_rescores(block, count, done):
        done = _scan_int8(scan, done, queries, count, active, 0, False, block)
    if 0 < done < total:
        wide_axes = set_aside_wide_axes(scan.codes, queries.vectors, count, scan.columns.metric == IP, int8)
        if wide_axes:
            done = _scan_int8(scan, done, queries, count, active, wide_axes, False, block)
    block.counters[FLOAT_ROWS] = total - done
    if done < total:
        _scan_floats(scan, done, queries, count, active, block)
    for lane in range(count):
        norm = queries.norms[lane]
        if reservoir.k:
            report_sorted(scan.columns, reservoir, lane, norm, values[lane], ids[lane])
        else:
            rescore_candidates(scan, queries, lane, block)
            report(scan.columns, Hits(block.scores[lane], block.rows[lane]), norm, values[lane], ids[lane])
    return ALL_VALID


@inline
def _wastes_rescores(block: Block, count: int, rows_done: int) -> bool:
    """Whether the int8 codes are too coarse for this data. Finer queries would not mend that."""
    free = BLOCK_FREE_RESCORE_LISTS * block.candidate_rows.shape[1]
    return block.counters[WASTED_RESCORES] > count * (free + rows_done / BLOCK_PAIRS_PER_WASTED_RESCORE)


@inline
def _float32_error(norm: float, share: float) -> float:
    """What float32 arithmetic can get wrong for a vector of this length: everything, if its square may overflow."""
    return share * norm * norm + UNDERFLOW if norm < _LARGEST_NORM else np.inf


@subroutine
def _scan_int8(
    scan: Scan, start: int, queries: Queries, count: int, active: int, wide_axes: int, coarse: bool, block: Block
) -> int:
    """One of the first three passes, from the row `start` on. Returns the row at which it stops."""
    codes = scan.codes
    rows = scan.rows
    is_coarse = HAS_SMALL_TILE and coarse
    quantised = block.coarse.query_codes if is_coarse else queries.int8
    unit = codes.unit
    lanes = queries.int8.lanes
    pack(quantised, count)
    for lane in range(count):
        lane_unit = quantised.stats[UNIT, lane]
        norm = max(block.norms[lane], quantised.stats[NORM, lane] * lane_unit)
        lanes[STEP, lane] = -2 * quantised.stats[STEP, lane] * lane_unit
        lanes[SQUARE, lane] = quantised.stats[SQUARE, lane] * lane_unit**2 - _float32_error(norm, FLOAT32_ERROR)
        lanes[NORM, lane] = -2 * quantised.stats[NORM, lane] * lane_unit
        lanes[ERROR, lane] = -2 * quantised.stats[ERROR, lane] * lane_unit
        for number in range(wide_axes):
            block.wide_values[number, lane] = -2 * quantised.wide_values[number, lane] * lane_unit
    block.counters[WASTED_RESCORES] = block.counters[RECHECKS] = 0
    wide_queries = block.wide_values
    wide_row = block.float_products  # Only the last pass has another use for this array.
    stats = codes.stats
    cutoffs = quantised.lanes
    products = quantised.products
    biases = quantised.biases
    last = len(rows) - 1
    square_weight = 0.0 if scan.columns.metric == IP else unit * unit
    free_rechecks = COARSE_FREE_RECHECK_LISTS * block.candidate_rows.shape[1]
    for first in range(start, len(rows), TILE_ROWS):
        max_rechecks = count * (free_rechecks + first / COARSE_PAIRS_PER_RECHECK)
        if _wastes_rescores(block, count, first) or block.counters[RECHECKS] > max_rechecks:
            return first
        if is_coarse:
            ahead = multiply_small_tile(codes, rows, first, block.coarse)
        else:
            ahead = multiply_tile(codes, rows, first, quantised)
        for line in range(min(TILE_ROWS, len(rows) - first)):
            prefetch(stats, 4 * peek(rows, min(ahead + line, last)))
            row = peek(rows, first + line)
            norm = peek(stats, 4 * row + NORM) * unit
            square = peek(stats, 4 * row + SQUARE) * square_weight - _float32_error(norm, FLOAT32_ERROR)
            step = splat(F32x16, peek(stats, 4 * row + STEP) * unit)
            error = splat(F32x16, peek(stats, 4 * row + ERROR) * unit)
            for number in range(wide_axes):
                axis = peek(quantised.wide_axes, number)
                stored = stored_value(scan.columns, row, axis, peek(rows, min(ahead + line, last)))
                poke(wide_row, number, (stored - np.float64(peek(codes.centre, axis))) * unit)
            ruled_out = 0
            for lane in range(0, BLOCK, 16):
                bounds = splat(F32x16, square) + load(F32x16, lanes, SQUARE * BLOCK + lane)
                for number in range(wide_axes):
                    wide_values = load(F32x16, wide_queries, number * BLOCK + lane)
                    bounds = multiply_add(splat(F32x16, peek(wide_row, number)), wide_values, bounds)
                bounds = multiply_add(error, load(F32x16, lanes, NORM * BLOCK + lane), bounds)
                bounds = multiply_add(splat(F32x16, norm), load(F32x16, lanes, ERROR * BLOCK + lane), bounds)
                bounds = multiply_add(tile_products(products, biases, lanes, line, lane), step, bounds)
                store(lanes, VALUES * BLOCK + lane, bounds)
                ruled_out |= less(load(F32x16, cutoffs, CUTOFF * BLOCK + lane), bounds) << lane
            passed = active & ~ruled_out
            if passed:
                passed = _recheck(scan, queries, block, row, passed) if is_coarse else passed
                add_candidate(scan, queries, block, row, passed)
    return len(rows)


@subroutine
def _coarsen_query(scan: Scan, queries: Queries, lane: int, block: Block) -> None:
    """Round a query into `block.coarse`.

    Under a distance, the coarse query is then taken as exact, and its error goes into its cutoff. There the error
    counts in proportion to the k-th distance, where in the bound it would count by the length of each row.
    """
    int8 = queries.int8
    stats = block.coarse.query_codes.stats
    is_ip = scan.columns.metric == IP
    subtract_centre(queries.vectors, lane, scan.codes.centre, 0.0 if is_ip else 1.0, int8.buffer)
    coarsen_into_lane(int8.buffer, np.inf, int8, lane, block.coarse)
    block.coarse_errors[lane] = 0.0 if is_ip else stats[ERROR, lane] * stats[UNIT, lane]
    if not is_ip:
        stats[SQUARE, lane] = rounded_square(block.coarse, lane)
        stats[ERROR, lane] = 0.0
    update_coarse_cutoff(queries, lane, block)


@subroutine
def _recheck(scan: Scan, queries: Queries, block: Block, row: int, lanes: int) -> int:
    """Bound a row again with the 8-bit queries that have a bit set in `lanes`. Returns those that it still passes."""
    int8 = queries.int8
    unit = scan.codes.unit
    row_error = _float32_error(scan.codes.stats[row, NORM] * unit, FLOAT32_ERROR)
    passed = 0
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        if scan.columns.metric != IP and int8.lanes[VALUES, lane] <= 0:
            # The row's rounding error hides its distance, as in a tight cluster. An 8-bit query would not help.
            # Skipping the recheck makes a scan of such clusters 1.3 times as fast.
            int8.lanes[VALUES, lane] = 0.0
            passed |= 1 << lane
            continue
        block.counters[RECHECKS] += 1
        score, error = estimate(scan.codes, row, int8, lane, scan.columns.metric == IP)
        query_error = _float32_error(block.norms[lane], FLOAT32_ERROR)
        int8.lanes[VALUES, lane] = (score - error) * unit * int8.stats[UNIT, lane] - row_error - query_error
        passed |= (not int8.lanes[CUTOFF, lane] < int8.lanes[VALUES, lane]) << lane
    return passed


@subroutine
def _scan_floats(scan: Scan, start: int, queries: Queries, count: int, active: int, block: Block) -> None:
    """The last pass, from the row `start` to the end."""
    codes = scan.codes
    rows = scan.rows
    int8 = queries.int8
    unit = codes.unit
    lanes = int8.lanes
    d = scan.columns.rows.shape[1]
    is_ip = scan.columns.metric == IP
    share = float_error(d) + FLOAT32_ERROR
    for lane in range(count):
        lane_unit = int8.stats[UNIT, lane]
        lanes[SQUARE, lane] = int8.stats[SQUARE, lane] * lane_unit**2 - _float32_error(block.norms[lane], share)
        subtract_centre(queries.vectors, lane, codes.centre, 0.0 if is_ip else 1.0, int8.buffer)
        for axis in range(d):
            block.float_queries[packed_offset(d, axis, lane)] = -2 * lane_unit * int8.buffer[axis]
    stats = codes.stats
    products = block.float_products
    square_weight = 0.0 if is_ip else unit * unit
    root = np.float32(np.sqrt(unit))
    for first in range(start, len(rows), TILE_ROWS):
        _centre_and_scale_rows(scan, first, root, unit / root, block.float_rows)
        upcoming = rows[first + TILE_ROWS : first + (1 if is_rounded(scan.columns.planes) else 2) * TILE_ROWS]
        float_tile(block.float_rows, block.float_queries, count, products, scan.columns.rows, upcoming)
        for line in range(min(TILE_ROWS, len(rows) - first)):
            row = peek(rows, first + line)
            norm = peek(stats, 4 * row + NORM) * unit
            square = peek(stats, 4 * row + SQUARE) * square_weight - _float32_error(norm, share)
            ruled_out = 0
            for lane in range(0, BLOCK, 16):
                bounds = splat(F32x16, square) + load(F32x16, lanes, SQUARE * BLOCK + lane)
                bounds = bounds + load(F32x16, products, line * BLOCK + lane)
                store(lanes, VALUES * BLOCK + lane, bounds)
                ruled_out |= less(load(F32x16, lanes, CUTOFF * BLOCK + lane), bounds) << lane
            if active & ~ruled_out:
                add_candidate(scan, queries, block, row, active & ~ruled_out)


@inline
def _centre_and_scale_rows(scan: Scan, first: int, root: Any, rest: Any, out: np.ndarray) -> None:
    """Write six rows from `first` on. The codes' unit is given as `root * rest`, because it may not fit float32."""
    planes = scan.columns.planes
    matrix = out if is_rounded(planes) else scan.columns.rows
    centre = scan.codes.centre
    d = len(centre)
    last = len(scan.rows) - 1
    for line in range(TILE_ROWS):
        row = peek(scan.rows, min(first + line, last))
        read_at = row * d
        write_at = line * out.shape[1]
        if is_rounded(planes):
            prefetch_rounded(planes, peek(scan.rows, min(first + TILE_ROWS + line, last)))
            decode_row(planes, row, out, line)
            read_at = write_at
        for axis in range(0, d - 15, 16):
            centred = load(F32x16, matrix, read_at + axis) - load(F32x16, centre, axis)
            store(out, write_at + axis, centred * splat(F32x16, root) * splat(F32x16, rest))
        if d & 15:
            axis = d & ~15
            centred = load_first(F32x16, matrix, read_at + axis, d & 15) - load_first(F32x16, centre, axis, d & 15)
            store(out, write_at + axis, centred * splat(F32x16, root) * splat(F32x16, rest))
