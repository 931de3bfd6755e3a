"""Every bound that a scan rules a row out by lies below both the exact score and the float64 one."""

from fractions import Fraction

import numpy as np
import pytest

from awkward_rows import EVERY_SHAPE, Case, on_every_shape
from exact import exact_scores, fractions
from indexes import cases, filled
from navindex.codes.query_codes import CUTOFF, OFFSET, UNIT, VALUES, set_aside_wide_axes
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.pool import as_cutoff, clamped
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.search.scan import Scan
from navindex.search.scan.block import _coarsen_query, _recheck, _scan_floats, _scan_int8, scan_block
from navindex.search.scan.candidates import Block, update_coarse_cutoff
from navindex.search.scan.single import _add_wide_axes, _bound_on_floats, _bound_on_int8
from navindex.search.scores import Queries, exact_score, load_and_quantise_query, score_bound
from navindex.spaces.embedding import IP, METRICS, row_norms
from navindex.storage.table import NEVER, Columns

pytestmark = pytest.mark.slow  # These compile large kernels of their own.

BY_METRIC = pytest.mark.parametrize("metric", ["l2", "ip"])  # Cosine is "l2" on rows that were scaled before.


def scan_of(case, metric):
    rows = case.rows
    ids = np.arange(len(rows))
    columns = Columns(rows, row_norms(rows), ids, np.full(len(rows), NEVER), METRICS.index(metric))
    return Scan(columns, case.codes(), ids.astype(np.int32))


@kernel
def bound_singly(scan, source, queries, rounded, is_exact, bounds):
    """Returns how many queries had wide axes."""
    lane = 0
    with_wide_axes = 0
    for query in range(len(source)):
        load_and_quantise_query(scan.columns, scan.codes, source, query, queries, lane)
        _bound_on_int8(scan, 0, queries)
        for row in scan.rows:
            rounded[query, row] = exact_score(scan.columns, row, queries, lane)
            bounds[0, query, row], is_exact[query, row] = score_bound(scan.columns, scan.codes, row, queries, lane)
            bounds[1, query, row] = queries.bounds[row]
        wide = set_aside_wide_axes(scan.codes, queries.vectors, 1, scan.columns.metric == IP, queries.int8)
        with_wide_axes += wide > 0
        _bound_on_int8(scan, 0, queries)
        _add_wide_axes(scan, 0, queries, wide)
        for row in scan.rows:
            bounds[2, query, row] = queries.bounds[row]
        for axis in range(source.shape[1]):
            queries.floats[axis] = source[query, axis]
        _bound_on_floats(scan, 0, queries)
        for row in scan.rows:
            bounds[3, query, row] = queries.bounds[row]
    return with_wide_axes


def single_bounds(scan, source):
    shape = len(source), len(scan.rows)
    rounded, is_exact, bounds = np.empty(shape), np.empty(shape, bool), np.empty((4, *shape))
    with_wide_axes = bound_singly(scan, source, Queries.empty(source.shape[1]), rounded, is_exact, bounds)
    return rounded, is_exact, bounds, with_wide_axes


@kernel
def bound_in_block(scan, queries, block, least, bounds):
    """Go over a block's rows again, one at a time, since a scan keeps only the last row's bounds.

    Coarse queries have cutoffs of their own. Their bound is infinite if they rule a row out when it is the k-th itself.
    """
    count = bounds.shape[1]
    active = count - count
    wide = 0
    for lane in range(count if HAS_SMALL_TILE else 0):
        _coarsen_query(scan, queries, lane, block)
    for row in range(len(scan.rows)):
        so_far = Scan(scan.columns, scan.codes, scan.rows[: row + 1])
        _scan_int8(so_far, row, queries, count, active, 0, True, block)
        for lane in range(count):
            queries.int8.lanes[CUTOFF, lane] = as_cutoff(clamped(least[lane, row]))
            update_coarse_cutoff(queries, lane, block)
            if block.coarse.query_codes.lanes[CUTOFF, lane] < queries.int8.lanes[VALUES, lane]:
                bounds[3, lane, row] = np.inf
            _recheck(scan, queries, block, scan.rows[row], 1 << lane)
            bounds[4, lane, row] = queries.int8.lanes[VALUES, lane]
    for way in range(3):
        if way == 1:
            wide = set_aside_wide_axes(scan.codes, queries.vectors, count, scan.columns.metric == IP, queries.int8)
        for row in range(len(scan.rows)):
            so_far = Scan(scan.columns, scan.codes, scan.rows[: row + 1])
            if way < 2:
                _scan_int8(so_far, row, queries, count, active, wide, False, block)
            else:
                _scan_floats(so_far, row, queries, count, active, block)
            for lane in range(count):
                bounds[way, lane, row] = queries.int8.lanes[VALUES, lane]
    return wide


def assert_bounds_hold(case, metric, scan=None):
    """Returns whether single queries, and the block, had wide axes."""
    scan, source = scan or scan_of(case, metric), case.queries
    exact = exact_scores(scan.columns.vectors(scan.rows), source, metric)
    rounded, is_exact, bounds, with_wide_axes = single_bounds(scan, source)
    least = np.minimum(exact, fractions(rounded))
    assert (bounds[0] == exact)[is_exact].all()
    for way, name in enumerate(["score_bound", "int8", "wide axes", "float32"]):
        assert (bounds[way] <= least).all(), name

    queries, block = Queries.empty(case.d), Block.empty(case.d, 1)
    results = np.empty((len(source), 1), np.float32), np.empty((len(source), 1), np.int64)
    scan_block(scan._replace(rows=scan.rows[:1]), source, queries, block, *results)
    stats = fractions(queries.int8.stats[:, : len(source), None])
    least = (least - stats[OFFSET]) * (Fraction(scan.codes.unit) * stats[UNIT])
    bounds = np.full((5, *exact.shape), -np.inf)
    wide = bound_in_block(scan, queries, block, least.astype(float), bounds)
    for way, name in enumerate(["block of int8", "block with wide axes", "block of float32", "coarse", "rechecked"]):
        assert not (np.nan_to_num(bounds[way], nan=-np.inf) > least).any(), name
    return with_wide_axes > 0, wide > 0


@BY_METRIC
@on_every_shape
def test_no_row_beats_its_bound(metric, shape, draws):
    assert_bounds_hold(Case(shape, *draws), metric)


@EVERY_SHAPE
@pytest.mark.parametrize(("metric", "precision", "d"), [("l2", 8, 33), ("ip", 16, 33), ("l2", 16, 7), ("ip", 8, 2)])
def test_no_rounded_row_beats_its_bound(metric, precision, d, shape):
    case = Case(shape, d, 1, "fitted")
    index = filled(np.tile(case.rows[:12], (6, 1)), metric, precision=precision)
    index.remove(range(12, 72))
    index.add(case.rows[12:])
    assert_bounds_hold(case, metric, index._manager.snapshot.scan(1))


@BY_METRIC
@pytest.mark.parametrize(
    "shape",
    cases(["a sum that rounds up", "a sum that rounds down", "eight sums that round up"], ["eight sums that round up"]),
)
def test_no_row_beats_its_bound_after_a_long_sum(metric, shape):
    assert_bounds_hold(Case(shape, 2048, 0, "origin"), metric)


@BY_METRIC
def test_the_wide_axes_are_among_what_is_tried(metric):
    assert assert_bounds_hold(Case("wide column", 33, 0, "fitted"), metric) == (True, True)


@BY_METRIC
@on_every_shape
def test_scans_rank_and_cut_as_the_float64_scores_do(metric, shape, draws):
    case = Case(shape, *draws)
    source = case.queries
    copies = 17  # With over 256 hits, a search by radius ends in a scan.
    rounded = np.tile(single_bounds(scan_of(case, metric), source)[0], copies)
    order = np.argsort(rounded, axis=1, kind="stable")
    index = filled(np.tile(case.rows, (copies, 1)), metric, threads=1)
    assert np.array_equal(index.search(source, 20, exact=True)[1], order[:, :20])
    for query in range(0, len(source), 9):
        assert np.array_equal(index.search(source[query], 20, exact=True)[1][0], order[query, :20])
        worst = np.float32(rounded[query].max() / (1 if metric == "l2" else -2))
        radius = np.nextafter(worst, np.inf if metric == "l2" else -np.inf)
        assert np.array_equal(index.range_search(source[query], radius, exact=True)[2], order[query])


@on_every_shape
def test_a_radius_just_below_the_least_cosine_takes_in_every_row(shape, draws):
    case = Case(shape, *draws)
    index = filled(np.tile(case.rows, (17, 1)), "cosine", threads=1)
    source = case.queries[1::6]
    for query, values, ids in zip(source, *index.search(source, index.ntotal, exact=True), strict=True):
        assert np.array_equal(index.range_search(query, np.nextafter(values[-1], -np.inf), exact=True)[2], ids)
