import numpy as np
from hypothesis import given

from awkward import awkward_rows
from navindex.codes.bytes import ERROR, STEP, byte_codes
from navindex.codes.probes import Probes
from navindex.codes.shortlist import probe_rows, shortlist
from navindex.simd.pool import EMPTY, LARGEST, TAG_MASK, pool_size
from navindex.spaces.points import Points
from oracle import gaussian, scores


def decoded(codes):
    return (codes.values[:, : len(codes.centre)] - 128.0) * codes.stats[:, STEP, None]


@given(awkward_rows())
def test_a_code_lies_within_its_stated_error_of_its_row(rows):
    codes = byte_codes(Points.of(rows), 1)
    gaps = rows.astype(np.float64) - codes.centre - decoded(codes)
    assert (np.linalg.norm(gaps, axis=1) <= codes.stats[:, ERROR]).all()


def test_an_outlier_leaves_the_other_codes_as_fine_as_they_were():
    rows = gaussian(2000, 16)
    before = byte_codes(Points.of(rows), 1).stats[1:, ERROR].mean()
    rows[0, 0] = 1e9
    assert byte_codes(Points.of(rows), 1).stats[1:, ERROR].mean() < 1.05 * before


def test_byte_valued_rows_are_held_exactly():
    rows = np.random.default_rng(0).integers(0, 256, (500, 30)).astype(np.float32)
    codes = byte_codes(Points.of(rows), 1)
    assert np.array_equal(decoded(codes) + codes.centre, rows) and not codes.stats[:, ERROR].any()


@given(awkward_rows())
def test_a_cautious_shortlist_is_sorted_and_never_overstates_a_distance(rows):
    points, count = Points.of(rows), min(len(rows), 64)
    codes, probes = byte_codes(points, 1), Probes.empty(rows.shape[1])
    pools = np.empty((count, pool_size(len(rows))), np.int64)
    probe_rows(codes, points.row_of[:count], probes)
    shortlist(codes, points.row_of, probes, count, False, 1.0, pools)
    keys = pools[:, : len(rows)]
    assert (keys != EMPTY).all() and (keys[:, 1:] > keys[:, :-1]).all()
    bits = keys >> 32
    bounds = np.where(bits < 0, bits ^ TAG_MASK, bits).astype(np.int32).view(np.float32)
    truth = np.take_along_axis(scores(rows, rows[:count]), keys & TAG_MASK, 1) * codes.unit**2
    assert (bounds <= np.minimum(truth, 1.001 * LARGEST)).all()
