import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from awkward import awkward_rows
from navindex.codes.int8 import ERROR, STEP, encode_int8, robust_centre
from navindex.codes.int16 import close_bounds, encode_int16
from navindex.codes.walk import Projector, codebook, encode_rows
from navindex.codes.walk_query import WalkQueries, distance_bound, estimate_scores
from navindex.spaces.points import Points
from oracle import gaussian, scores


def decoded(codes):
    return (codes.values[:, : len(codes.centre)] - 128.0) * codes.stats[:, STEP, None]


@given(awkward_rows())
def test_a_code_lies_within_its_stated_error_of_its_row(rows):
    codes = encode_int8(Points.of(rows), 1)
    gaps = rows.astype(np.float64) - codes.centre - decoded(codes)
    assert (np.linalg.norm(gaps, axis=1) <= codes.stats[:, ERROR]).all()


def test_an_outlier_leaves_the_other_codes_as_fine_as_they_were():
    rows = gaussian(2000, 16)
    before = encode_int8(Points.of(rows), 1).stats[1:, ERROR].mean()
    rows[0, 0] = 1e9
    assert encode_int8(Points.of(rows), 1).stats[1:, ERROR].mean() < 1.05 * before


def test_byte_valued_rows_are_held_exactly():
    rows = np.random.default_rng(0).integers(0, 256, (500, 30)).astype(np.float32)
    codes = encode_int8(Points.of(rows), 1)
    assert np.array_equal(decoded(codes) + codes.centre, rows) and not codes.stats[:, ERROR].any()


@numba.njit
def _fill_close_bounds(words, out):
    for first in range(len(out)):
        for second in range(len(out)):
            out[first, second, 0], out[first, second, 1] = close_bounds(words, first, second)


def all_close_bounds(rows, extra=None):
    points, out = Points.of(rows), np.empty((len(rows), len(rows), 2))
    points = points if extra is None else points._replace(extra=extra)
    _fill_close_bounds(encode_int16(points, encode_int8(points, 1)), out)
    return out[..., 0], out[..., 1]


@given(awkward_rows(), st.booleans())
def test_close_bounds_enclose_every_distance(rows, lifted):
    low, high = (
        all_close_bounds(rows[:, 1:], rows[:, 0].copy()) if lifted and rows.shape[1] > 1 else all_close_bounds(rows)
    )
    squares = scores(rows, rows)
    assert (low <= squares).all() and (squares <= high).all()


@pytest.mark.parametrize("d", [1, 61, 384, 65_536])
@pytest.mark.parametrize("make", [np.sign, lambda rows: 0.3 * np.sign(rows), lambda rows: rows**3])
def test_close_bounds_are_narrow_and_do_not_overflow_on_opposite_rows(d, make):
    rows = np.vstack([make(gaussian(6, d)), -make(gaussian(6, d))])
    (low, high), squares = all_close_bounds(rows), scores(rows, rows)
    assert (low <= squares).all() and (squares <= high).all()
    assert (high - low).max() < 4e-5 * np.sqrt(d) * squares.max()


@numba.njit
def bound_estimates(codes, walk_queries, estimates):
    for node in range(len(estimates)):
        estimates[node] = distance_bound(codes, walk_queries, 0, node, estimates[node])


def walk_bounds(rows, queries, bits, coordinates):
    """The bounds from the walk codes and the true distances, both in units."""
    d = rows.shape[1]
    axes = np.linalg.qr(gaussian(d, d).astype(np.float64))[0][:coordinates] if coordinates else None
    book, nodes = codebook(*robust_centre(rows.astype(np.float64)), bits, axes), Points.of(rows).row_of
    codes = encode_rows(book, rows, nodes, np.zeros(len(rows), np.float32), False, 1)
    places, walk_queries = np.pad(nodes, (0, -len(nodes) % 4))[None], WalkQueries.empty(codes, 1)
    bounds = np.empty((len(queries), places.size), np.float32)
    for query, out in zip(queries, bounds, strict=True):
        estimate_scores(codes, query[None], places, False, Projector.empty(codes), walk_queries, out[None])
        bound_estimates(codes, walk_queries, out[: len(rows)])
    return bounds[:, : len(rows)], np.sqrt(scores(rows, queries)) * codes.unit


@given(awkward_rows(), st.sampled_from([4, 8]), st.sampled_from([0, 1, 30, 130]))
def test_the_walk_codes_never_overstate_a_distance(rows, bits, coordinates):
    queries = np.vstack([rows[:20], rows[-5:], -rows[:5], rows[:5] * np.float32(1.01), 0 * rows[:1]])
    bounds, distances = walk_bounds(rows, queries, bits, coordinates)
    assert not (bounds > distances).any()


@pytest.mark.parametrize(("bits", "share"), [(4, 0.85), (8, 0.95)])
def test_the_walk_codes_bound_most_of_a_distance(bits, share):
    bounds, distances = walk_bounds(gaussian(200, 96), gaussian(5, 96, seed=1), bits, 96)
    assert np.median(bounds / distances) > share
