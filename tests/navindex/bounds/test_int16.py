import numpy as np
import pytest

from awkward_rows import Case, on_every_shape
from exact import exact_scores
from navindex.codes.int8 import encode_int8
from navindex.codes.int16 import encode_int16, int16_bounds
from navindex.kernels.compiler.jit import kernel
from navindex.spaces.points import Points, point_distance
from oracle import gaussian, scores


@kernel
def fill_int16_bounds(points, int16, out):
    for first in range(len(points.row_of)):
        for second in range(len(points.row_of)):
            out[0, first, second], out[1, first, second] = int16_bounds(int16, first, second)
            out[2, first, second] = point_distance(points, first, second)


def all_int16_bounds(points, codes):
    """The lower bounds, the upper bounds and the float64 values."""
    out = np.empty((3, len(points.row_of), len(points.row_of)))
    fill_int16_bounds(points, encode_int16(points, codes), out)
    return out


@on_every_shape
def test_int16_bounds_enclose_every_distance_and_its_float64_value(shape, draws):
    case = Case(shape, *draws)
    rows = np.vstack([case.rows, case.codes().centre])
    points = Points.of(rows)
    if case.d > 1 and case.seed % 2:
        points = Points.of(rows[:, 1:])._replace(extra=rows[:, 0].copy())
    low, high, rounded = all_int16_bounds(points, case.codes(points, is_rotated=case.seed > 500))
    for squares in exact_scores(rows, rows), rounded:
        assert (low <= squares).all() and (squares <= high).all()


@pytest.mark.parametrize("d", [1, 61, 384, 65_536])
@pytest.mark.parametrize("make", [np.sign, lambda rows: 0.3 * np.sign(rows), lambda rows: rows**3])
def test_int16_bounds_are_narrow_and_do_not_overflow_on_opposite_rows(d, make):
    points = Points.of(np.vstack([make(gaussian(6, d)), -make(gaussian(6, d))]))
    low, high, _ = all_int16_bounds(points, encode_int8(points, 1))
    squares = scores(points.rows, points.rows)
    assert (low <= squares).all() and (squares <= high).all()
    assert (high - low).max() < 4e-5 * np.sqrt(d) * squares.max()
