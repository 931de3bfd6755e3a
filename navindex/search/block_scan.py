"""Exact search for up to 64 queries in one pass: a matrix product bounds their scores, and float64 ranks the rest.

The product is of the int8 codes. Where those leave too many rows in doubt, the queries' widest axes are taken
exactly; and if that does not help, it goes on with the rows in float32. With AVX2 it starts with coarser queries, which
multiply twice as fast, and bounds again the few pairs that those leave.

Bounds are in float32, less the lane's OFFSET and in the units of the row and the lane.
"""

from typing import Any, NamedTuple

import numpy as np

from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, padded, subtract_centre
from navindex.codes.probes import (
    CUTOFF,
    FLOAT32_SLACK,
    MOST_WIDE,
    OFFSET,
    UNIT,
    VALUES,
    estimate,
    multiply_tile,
    pack,
    set_aside_wide_axes,
    tile_products,
)
from navindex.codes.small_probes import SmallProbes, multiply_small_tile, rounded_square, shrink_probe
from navindex.kernels.arrays import (
    Float32Array,
    Float32Matrix,
    Float64Array,
    Float64Matrix,
    Int32Matrix,
    Int64Array,
    Int64Matrix,
)
from navindex.kernels.bits import count_bits, first_lanes, lowest_bit
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine
from navindex.kernels.float_tile import float_error, float_tile, packed_place
from navindex.kernels.pool import EMPTY, TAG_MASK, as_cutoff, clamped, clear, insert, key_value, make_key, pool_size
from navindex.kernels.small_tile import HAS_SMALL_TILE, LONG_STRETCH, SHORT_STRETCH
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import F32x16, less, load, load_first, multiply_add, peek, poke, prefetch, splat, store
from navindex.runtime.memory import aligned_zeros
from navindex.search.hits import Hits, Queries, clear_hits, exact_score, is_zero_under_cosine, load_query, offer, report
from navindex.search.scan import ALL_ACCEPTED, Scan, offer_first_rows
from navindex.spaces.embedding import IP
from navindex.storage.planes import decode_row, is_rounded, prefetch_rounded
from navindex.storage.table import prefetch_stored, stored_value

_UNDERFLOW = 1e-30  # More than all that underflow can take from a float32 bound.
_LARGEST_NORM = 1e18  # The square of a longer vector may overflow float32.
_NARROW = 12  # Up to so many values, the float product with its simpler bound is the quicker.
_ROWS_A_DOUBT = 20  # Past one needless exact score in so many pairs, the float product is cheaper.
_FREE_DOUBTS = 1.5  # Lists for each lane. The first rows meet a loose ceiling, and say little about the codes.
_LIST_GROWTH = 8  # A list holds so many times k rows, so the rows seen grow about that much between two rankings.
_LONGEST_LIST = 1024  # 64 of these stay in the second-level cache.
_MOST_ORDERED = 256  # A sorted pool shifts its keys, so a longer one costs more than it saves.
_SHORTEST_FOR_SMALL = 48  # Values in a row. With fewer, the product is not where the time goes.
_FEWEST_FOR_SMALL = 1024  # Rows. Fewer do not repay rounding the queries again.
_ROWS_A_RECHECK = 24  # Past one in so many pairs, whole bytes are cheaper; past a quarter of that, short stretches are.
_CUTOFF_ROOM = 1 + 1e-6  # More than two roundings to float32.
_FREE_RECHECKS = 8  # Lists for each lane.
# Entries of `Block.counters`: needless exact scores, rows bounded in float32, and pairs bounded again on whole bytes.
DOUBTS, FLOAT_ROWS, RECHECKS = range(3)


class Block(NamedTuple):
    """Scratch space. Each lane lists the rows that its bounds leave, and ranks them when the list is full."""

    scores: Float64Matrix  # (64, k): each lane's Hits
    rows: Int64Matrix
    listed_bounds: Float32Matrix  # (64, length of a list)
    listed_rows: Int32Matrix
    listed: Int64Array  # (64,)
    pool: Int64Array
    counters: Int64Array
    norms: Float64Array  # (64,): the queries' whole lengths, in their units
    wide_lanes: Float32Matrix  # (MOST_WIDE, 64): their values on the wide axes, times -2
    packed: Float32Array  # The queries, laid out for `float_tile`.
    centred: Float32Matrix  # (6, padded d)
    products: Float32Matrix  # (6, 64)
    small: SmallProbes
    moves: Float64Array  # (64,): how far the small lanes are from the queries, in units; 0 under inner product

    @classmethod
    def empty(cls, d: int, k: int) -> "Block":
        length = min(_LIST_GROWTH * (k + 2), _LONGEST_LIST)
        return cls(
            np.empty((BLOCK, k)),
            np.empty((BLOCK, k), np.int64),
            np.empty((BLOCK, length), np.float32),
            np.empty((BLOCK, length), np.int32),
            np.zeros(BLOCK, np.int64),
            np.empty(min(pool_size(k + k // 4 + 4), _MOST_ORDERED), np.int64),
            np.zeros(3, np.int64),
            np.zeros(BLOCK),
            aligned_zeros((MOST_WIDE, BLOCK), np.float32),
            aligned_zeros(BLOCK * d, np.float32),
            # An odd number of lines keeps the six rows in different sets of the cache.
            aligned_zeros((TILE_ROWS, padded(d) + 16), np.float32),
            aligned_zeros((TILE_ROWS, BLOCK), np.float32),
            SmallProbes.empty(d),
            np.zeros(BLOCK),
        )


@inline
def _slack(norm: float, share: float) -> float:
    """What float32 arithmetic can get wrong for a vector of this length: everything, if its square may overflow."""
    return share * norm * norm + _UNDERFLOW if norm < _LARGEST_NORM else np.inf


@inline
def _score(scan: Scan, queries: Queries, lane: int, block: Block, row: int) -> None:
    hits = Hits(block.scores[lane], block.rows[lane])
    probes = queries.probes
    if offer(hits, exact_score(scan.columns, row, queries, lane), row):
        ceiling = (hits.scores[0] - probes.stats[OFFSET, lane]) * scan.codes.unit * probes.stats[UNIT, lane]
        probes.lanes[CUTOFF, lane] = as_cutoff(clamped(ceiling))
    else:
        block.counters[DOUBTS] += 1


@subroutine
def _rank(scan: Scan, queries: Queries, lane: int, block: Block) -> None:
    """Empty a lane's list. Its lowest bounds go first, because their scores rule most of the others out."""
    bounds = block.listed_bounds[lane]
    rows = block.listed_rows[lane]
    cutoffs = queries.probes.lanes[CUTOFF]
    pool = block.pool
    count = block.listed[lane]
    block.listed[lane] = 0
    clear(pool, 0, len(pool))
    for place in range(count):
        key = make_key(peek(bounds, place), place)
        if key < peek(pool, len(pool) - 1):
            insert(pool, 0, len(pool), key)
    for rank in range(len(pool)):
        if pool[rank] == EMPTY or key_value(pool[rank]) > cutoffs[lane]:
            return
        if rank + 1 < len(pool) and pool[rank + 1] != EMPTY:
            prefetch_stored(scan.columns, rows[pool[rank + 1] & TAG_MASK])
        _score(scan, queries, lane, block, rows[pool[rank] & TAG_MASK])
    left = 0
    for place in range(count):
        is_left = (make_key(bounds[place], place) > pool[len(pool) - 1]) & (bounds[place] <= cutoffs[lane])
        rows[left] = rows[place]
        bounds[left] = bounds[place]
        left += is_left
    for place in range(left):
        prefetch_stored(scan.columns, rows[min(place + 1, left - 1)])
        if bounds[place] <= cutoffs[lane]:
            _score(scan, queries, lane, block, rows[place])


@subroutine
def _list_row(scan: Scan, queries: Queries, block: Block, row: int, passed: int) -> None:
    length = block.listed_rows.shape[1]
    while passed:
        lane = lowest_bit(passed)
        passed &= passed - 1
        count = peek(block.listed, lane)
        poke(block.listed_bounds, lane * length + count, clamped(peek(queries.probes.lanes, VALUES * BLOCK + lane)))
        poke(block.listed_rows, lane * length + count, row)
        poke(block.listed, lane, count + 1)
        if count + 1 == length:
            _rank(scan, queries, lane, block)
            _widen_cutoff(queries, lane, block)


@inline
def _widen_cutoff(queries: Queries, lane: int, block: Block) -> None:
    """A row that is beyond this from where a small lane moved its query is beyond the cutoff from the query itself."""
    cutoff = queries.probes.lanes[CUTOFF, lane]
    if HAS_SMALL_TILE and block.moves[lane] > 0:
        cutoff = (np.sqrt(max(np.float64(cutoff), 0.0)) + block.moves[lane]) ** 2 * _CUTOFF_ROOM + _UNDERFLOW
    block.small.probes.lanes[CUTOFF, lane] = cutoff


@subroutine
def _shrink_query(scan: Scan, queries: Queries, lane: int, stretch: int, block: Block) -> None:
    """Under a distance, the small lane is taken for an exact query, and its error goes into the cutoff.

    It then counts in proportion to the k-th distance, and not to the length of a row.
    """
    probes = queries.probes
    stats = block.small.probes.stats
    by_product = scan.columns.metric == IP
    subtract_centre(queries.vectors, lane, scan.codes.centre, 0.0 if by_product else 1.0, probes.buffer)
    shrink_probe(probes.buffer, stretch, np.inf, probes, lane, block.small)
    block.moves[lane] = 0.0 if by_product else stats[ERROR, lane] * stats[UNIT, lane]
    if not by_product:
        stats[SQUARE, lane] = rounded_square(block.small, lane)
        stats[ERROR, lane] = 0.0
    _widen_cutoff(queries, lane, block)


@subroutine
def _recheck(scan: Scan, queries: Queries, block: Block, row: int, lanes: int) -> int:
    """Bound a row again for those lanes, with their whole bytes. Returns the ones that it still passes."""
    probes = queries.probes
    unit = scan.codes.unit
    slack = _slack(scan.codes.stats[row, NORM] * unit, FLOAT32_SLACK)
    passed = 0
    block.counters[RECHECKS] += count_bits(lanes)
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        score, error = estimate(scan.codes, row, probes, lane, scan.columns.metric == IP)
        bound = (score - error) * unit * probes.stats[UNIT, lane] - slack - _slack(block.norms[lane], FLOAT32_SLACK)
        probes.lanes[VALUES, lane] = bound
        passed |= (not probes.lanes[CUTOFF, lane] < probes.lanes[VALUES, lane]) << lane
    return passed


@inline
def _has_many_doubts(block: Block, count: int, rows_done: int) -> bool:
    return block.counters[DOUBTS] > count * (_FREE_DOUBTS * block.listed_rows.shape[1] + rows_done / _ROWS_A_DOUBT)


@subroutine
def _scan_int8(
    scan: Scan, start: int, queries: Queries, count: int, open_lanes: int, wide: int, stretch: int, block: Block
) -> int:
    """Returns how many rows are done when the codes, or the small lanes of a `stretch` above 0, prove too coarse."""
    codes = scan.codes
    rows = scan.rows
    is_small = HAS_SMALL_TILE and stretch > 0
    probes = block.small.probes if is_small else queries.probes
    unit = codes.unit
    lanes = queries.probes.lanes
    pack(probes, count)
    for lane in range(count):
        lane_unit = probes.stats[UNIT, lane]
        norm = max(block.norms[lane], probes.stats[NORM, lane] * lane_unit)
        lanes[STEP, lane] = -2 * probes.stats[STEP, lane] * lane_unit
        lanes[SQUARE, lane] = probes.stats[SQUARE, lane] * lane_unit**2 - _slack(norm, FLOAT32_SLACK)
        lanes[NORM, lane] = -2 * probes.stats[NORM, lane] * lane_unit
        lanes[ERROR, lane] = -2 * probes.stats[ERROR, lane] * lane_unit
        for number in range(wide):
            block.wide_lanes[number, lane] = -2 * probes.wide_values[number, lane] * lane_unit
    block.counters[DOUBTS] = block.counters[RECHECKS] = 0
    wide_lanes = block.wide_lanes
    wide_row = block.products
    stats = codes.stats
    cutoffs = probes.lanes
    products = probes.products
    biases = probes.biases
    last = len(rows) - 1
    weight = 0.0 if scan.columns.metric == IP else unit * unit
    free_rechecks = _FREE_RECHECKS * block.listed_rows.shape[1]
    rows_a_recheck = _ROWS_A_RECHECK * (4 if stretch == LONG_STRETCH else 1)
    for first in range(start, len(rows), TILE_ROWS):
        if _has_many_doubts(block, count, first) or block.counters[RECHECKS] > count * (
            free_rechecks + first / rows_a_recheck
        ):
            return first
        if is_small:
            ahead = multiply_small_tile(codes, rows, first, stretch, block.small)
        else:
            ahead = multiply_tile(codes, rows, first, probes)
        for line in range(min(TILE_ROWS, len(rows) - first)):
            prefetch(stats, 4 * peek(rows, min(ahead + line, last)))
            row = peek(rows, first + line)
            norm = peek(stats, 4 * row + NORM) * unit
            square = peek(stats, 4 * row + SQUARE) * weight - _slack(norm, FLOAT32_SLACK)
            step = splat(F32x16, peek(stats, 4 * row + STEP) * unit)
            error = splat(F32x16, peek(stats, 4 * row + ERROR) * unit)
            for number in range(wide):
                axis = peek(probes.wide_axes, number)
                stored = stored_value(scan.columns, row, axis, peek(rows, min(ahead + line, last)))
                poke(wide_row, number, (stored - np.float64(peek(codes.centre, axis))) * unit)
            ruled_out = 0
            for lane in range(0, BLOCK, 16):
                value = splat(F32x16, square) + load(F32x16, lanes, SQUARE * BLOCK + lane)
                for number in range(wide):
                    wide_values = load(F32x16, wide_lanes, number * BLOCK + lane)
                    value = multiply_add(splat(F32x16, peek(wide_row, number)), wide_values, value)
                value = multiply_add(error, load(F32x16, lanes, NORM * BLOCK + lane), value)
                value = multiply_add(splat(F32x16, norm), load(F32x16, lanes, ERROR * BLOCK + lane), value)
                value = multiply_add(tile_products(products, biases, lanes, line, lane), step, value)
                store(lanes, VALUES * BLOCK + lane, value)
                ruled_out |= less(load(F32x16, cutoffs, CUTOFF * BLOCK + lane), value) << lane
            passed = open_lanes & ~ruled_out
            if passed:
                _list_row(
                    scan, queries, block, row, _recheck(scan, queries, block, row, passed) if is_small else passed
                )
    return len(rows)


@inline
def _centre_rows(scan: Scan, first: int, root: Any, rest: Any, centred: np.ndarray) -> None:
    """Six rows from `first` on, in units. The unit is `root * rest`, since it may not fit float32."""
    planes = scan.columns.planes
    matrix = centred if is_rounded(planes) else scan.columns.rows
    centre = scan.codes.centre
    d = len(centre)
    last = len(scan.rows) - 1
    for line in range(TILE_ROWS):
        row = peek(scan.rows, min(first + line, last))
        start = row * d
        out = line * centred.shape[1]
        if is_rounded(planes):
            prefetch_rounded(planes, peek(scan.rows, min(first + TILE_ROWS + line, last)))
            decode_row(planes, row, centred, line)
            start = out
        for axis in range(0, d - 15, 16):
            gaps = load(F32x16, matrix, start + axis) - load(F32x16, centre, axis)
            store(centred, out + axis, gaps * splat(F32x16, root) * splat(F32x16, rest))
        if d & 15:
            axis = d & ~15
            gaps = load_first(F32x16, matrix, start + axis, d & 15) - load_first(F32x16, centre, axis, d & 15)
            store(centred, out + axis, gaps * splat(F32x16, root) * splat(F32x16, rest))


@subroutine
def _scan_floats(scan: Scan, start: int, queries: Queries, count: int, open_lanes: int, block: Block) -> None:
    codes = scan.codes
    rows = scan.rows
    probes = queries.probes
    unit = codes.unit
    lanes = probes.lanes
    d = scan.columns.rows.shape[1]
    by_product = scan.columns.metric == IP
    share = float_error(d) + FLOAT32_SLACK
    for lane in range(count):
        lane_unit = probes.stats[UNIT, lane]
        lanes[SQUARE, lane] = probes.stats[SQUARE, lane] * lane_unit**2 - _slack(block.norms[lane], share)
        subtract_centre(queries.vectors, lane, codes.centre, 0.0 if by_product else 1.0, probes.buffer)
        for axis in range(d):
            block.packed[packed_place(d, axis, lane)] = -2 * lane_unit * probes.buffer[axis]
    stats = codes.stats
    products = block.products
    weight = 0.0 if by_product else unit * unit
    root = np.float32(np.sqrt(unit))
    for first in range(start, len(rows), TILE_ROWS):
        _centre_rows(scan, first, root, unit / root, block.centred)
        upcoming = rows[first + TILE_ROWS : first + (1 if is_rounded(scan.columns.planes) else 2) * TILE_ROWS]
        float_tile(block.centred, block.packed, count, products, scan.columns.rows, upcoming)
        for line in range(min(TILE_ROWS, len(rows) - first)):
            row = peek(rows, first + line)
            square = peek(stats, 4 * row + SQUARE) * weight - _slack(peek(stats, 4 * row + NORM) * unit, share)
            ruled_out = 0
            for lane in range(0, BLOCK, 16):
                value = splat(F32x16, square) + load(F32x16, lanes, SQUARE * BLOCK + lane)
                value = value + load(F32x16, products, line * BLOCK + lane)
                store(lanes, VALUES * BLOCK + lane, value)
                ruled_out |= less(load(F32x16, lanes, CUTOFF * BLOCK + lane), value) << lane
            if open_lanes & ~ruled_out:
                _list_row(scan, queries, block, row, open_lanes & ~ruled_out)


@kernel_for(Use.SCAN)
def scan_block(
    scan: Scan, source: Float32Matrix, queries: Queries, block: Block, values: Float32Matrix, ids: Int64Matrix
) -> int:
    """Answer up to 64 queries. Returns the first that is refused."""
    count = len(source)
    open_lanes = first_lanes(count)
    probes = queries.probes
    for lane in range(count):
        if not load_query(scan.columns, scan.codes, source, lane, queries, lane):
            return lane
        hits = Hits(block.scores[lane], block.rows[lane])
        clear_hits(hits)
        block.listed[lane] = 0
        block.norms[lane] = probes.stats[NORM, lane] * probes.stats[UNIT, lane]
        probes.lanes[CUTOFF, lane] = np.inf
        if is_zero_under_cosine(scan.columns, queries, lane):
            offer_first_rows(scan, hits)
            open_lanes &= ~(1 << lane)
    done = 0
    block.counters[DOUBTS] = 0
    if HAS_SMALL_TILE and source.shape[1] >= _SHORTEST_FOR_SMALL and len(scan.rows) >= _FEWEST_FOR_SMALL:
        for stretch in (LONG_STRETCH, SHORT_STRETCH):
            if done < len(scan.rows) and not _has_many_doubts(block, count, done):
                for lane in range(count):
                    _shrink_query(scan, queries, lane, stretch, block)
                done = _scan_int8(scan, done, queries, count, open_lanes, 0, stretch, block)
    if source.shape[1] > _NARROW and done < len(scan.rows) and not _has_many_doubts(block, count, done):
        done = _scan_int8(scan, done, queries, count, open_lanes, 0, 0, block)
    if 0 < done < len(scan.rows):
        wide = set_aside_wide_axes(scan.codes, queries.vectors, count, scan.columns.metric == IP, probes)
        done = _scan_int8(scan, done, queries, count, open_lanes, wide, 0, block) if wide else done
    block.counters[FLOAT_ROWS] = len(scan.rows) - done
    if done < len(scan.rows):
        _scan_floats(scan, done, queries, count, open_lanes, block)
    for lane in range(count):
        _rank(scan, queries, lane, block)
        report(scan.columns, Hits(block.scores[lane], block.rows[lane]), queries.norms[lane], values[lane], ids[lane])
    return ALL_ACCEPTED
