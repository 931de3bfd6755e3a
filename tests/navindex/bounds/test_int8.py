import numpy as np

from awkward_rows import Case, on_every_shape
from exact import fractions, squared_lengths
from navindex.codes.int8 import ERROR, NORM, STEP, encode_int8
from navindex.spaces.points import Points
from oracle import gaussian


def levels(codes):
    return codes.values[:, : len(codes.centre)].astype(int) - 128


@on_every_shape
def test_a_code_lies_within_its_error_of_its_row_and_neither_is_longer_than_the_norm(shape, draws):
    case = Case(shape, *draws)
    codes = case.codes()
    stats = fractions(codes.stats)
    centred = fractions(case.rows) - fractions(codes.centre)
    decoded = levels(codes) * stats[:, STEP, None]
    assert (squared_lengths(centred - decoded) <= stats[:, ERROR] ** 2).all()
    # The norm of an exact code is a rounded root.
    norms = fractions(np.where(codes.stats[:, ERROR] == 0, np.nextafter(codes.stats[:, NORM], np.inf), stats[:, NORM]))
    assert (np.maximum(squared_lengths(centred), squared_lengths(decoded)) <= norms**2).all()


def test_an_outlier_leaves_the_other_codes_as_fine_as_they_were():
    rows = gaussian(2000, 16)
    before = encode_int8(Points.of(rows), 1).stats[1:, ERROR].mean()
    rows[0, 0] = 1e9
    assert encode_int8(Points.of(rows), 1).stats[1:, ERROR].mean() < 1.05 * before


def test_byte_valued_rows_are_held_exactly():
    rows = np.random.default_rng(0).integers(0, 256, (500, 30)).astype(np.float32)
    codes = encode_int8(Points.of(rows), 1)
    assert np.array_equal(levels(codes) * codes.stats[:, STEP, None] + codes.centre, rows)
    assert not codes.stats[:, ERROR].any()
