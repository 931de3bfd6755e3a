"""Rows that strain quantised codes and float32 arithmetic."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from indexes import cases
from navindex.codes.int8 import encode_points, fit_codes
from navindex.spaces.points import Points
from oracle import gaussian

WIDTHS = (1, 2, 7, 33, 130)


def _outlier(rows):
    rows[0, 0] = 1e9
    return rows


def _whole_beside_tiny(rows):
    """Every other row repeats the one before it, with a 0 replaced by a value that centring rounds away."""
    whole = np.rint(rows * 20 + 100)[np.arange(len(rows)) // 2]
    whole[:, 0] *= np.arange(len(rows)) >= len(rows) // 2
    whole[1::2, 0] += np.resize([6e-17, -1e-30, 1e-45], len(rows) // 2)
    return whole


SHAPES = {
    "normal": lambda rows: rows,
    "bytes": lambda rows: np.clip(np.rint(rows * 60 + 128), 0, 255),
    "ties": np.rint,
    "whole beside tiny": _whole_beside_tiny,
    "signed zeros": lambda rows: np.where(np.abs(rows) < 1, 0 * rows, rows),
    "offset": lambda rows: rows + 1e4,
    "far column": lambda rows: rows + 1.7e12 * (np.arange(rows.shape[1]) == 0),
    "tiny": lambda rows: rows * 1e-30,
    "subnormal squares": lambda rows: rows * 1e-22,
    "subnormal": lambda rows: rows * 1e-43,
    "huge": lambda rows: rows * 1e16,
    "outlier": _outlier,
    "wide column": lambda rows: rows * np.where(np.arange(rows.shape[1]) == 0, 1e4, 1),
    "two far clouds": lambda rows: rows + 1e3 * (np.arange(len(rows)) % 2)[:, None],
    "every scale": lambda rows: rows * np.logspace(-25, 16, len(rows))[:, None],
}


@st.composite
def awkward_rows(draw, most=200):
    """Distinct float32 rows, at least two."""
    n, d = draw(st.integers(8, most)), draw(st.sampled_from(WIDTHS))
    rows = SHAPES[draw(st.sampled_from(sorted(SHAPES)))](gaussian(n, d, draw(st.integers(0, 99))))
    return np.unique(np.vstack([rows, 2 * rows[:1] + rows.std(dtype=np.float64)]).astype(np.float32) + 0, axis=0)


def _aligned_errors(rows, levels, width):
    """What a code with these levels drops from one row points along another row, so Cauchy-Schwarz loses nothing."""
    size, share = 1 + rows[0, 0] ** 2, (0.3 + 0.19 * np.cos(9 * rows[1, 0])) / levels
    out = np.zeros_like(rows)
    for number, row in enumerate(out):
        first, second = (1, share) if number & 4 else (share, 1)
        row[:width] = size * first * (-1) ** number
        row[width : 2 * width] = size * second * (-1) ** (number >> 1)
    return out


def _one_way_sums(rows, ones, share):
    """After the leading ones, each square is about half a float32 step of the sum, so all roundings go one way."""
    signs = np.resize([1, -1, 0], len(rows))[:, None]
    return signs * np.where(np.arange(rows.shape[1]) < ones, 1, np.sqrt(share) * 2.0**-12)


# About the origin, these bring some bound close to the truth.
TIGHT_SHAPES = {
    "aligned int8 errors": lambda rows: _aligned_errors(rows, 127, max(rows.shape[1] // 2, 1)),
    "aligned int16 errors": lambda rows: _aligned_errors(rows, 32_767, 1),
    "a sum that rounds up": lambda rows: _one_way_sums(rows, 1, 1.01),
    "a sum that rounds down": lambda rows: _one_way_sums(rows, 1, 0.99),
    "eight sums that round up": lambda rows: _one_way_sums(rows, 8, 1.01),
}


# The shapes that `make test` tries. `make test-all` tries them all.
QUICK_SHAPES = ["normal", "whole beside tiny", "every scale", "aligned int8 errors"]
EVERY_SHAPE = pytest.mark.parametrize("shape", cases(SHAPES | TIGHT_SHAPES, QUICK_SHAPES))
CENTRES = {"fitted": lambda centre: centre, "whole": np.rint, "origin": np.zeros_like}


class Case(NamedTuple):
    """Sixteen rows, which may repeat. Any centre is sound, so codes are tried about several."""

    shape: str
    d: int
    seed: int
    centre: str

    @property
    def rows(self):
        return (SHAPES | TIGHT_SHAPES)[self.shape](gaussian(16, self.d, self.seed)).astype(np.float32)

    def codes(self, points=None, is_rotated=False):
        points = points or Points.of(self.rows)
        codes = fit_codes(points, len(points.row_of))
        codes = codes._replace(centre=CENTRES[self.centre](codes.centre), is_rotated=is_rotated)
        encode_points(points, codes, 0, 1)
        return codes

    @property
    def queries(self):
        """The rows, points near them and far from them, some with a wide axis, the centre and the origin."""
        rows = self.rows
        others = [np.nextafter(rows[:2], np.inf), 1.01 * rows[:2], -rows[:2], 1e-9 * rows[:2], 20 * rows[2:4]]
        wide = rows[2:6].copy()
        wide[:, -1] += 30 * np.abs(wide).max(axis=1)
        return np.vstack([rows, *others, wide, self.codes().centre, 0 * rows[0]])


def on_every_shape(test):
    """Make a property of `test(shape, draws, ...)`, which builds `Case(shape, *draws)`."""
    test = given(draws=st.tuples(st.sampled_from(WIDTHS), st.integers(0, 999), st.sampled_from(sorted(CENTRES))))(test)
    for draws in (2, 1, "origin"), (33, 2, "origin"), (130, 3, "origin"), (7, 4, "whole"), (33, 5, "fitted"):
        test = example(draws=draws)(test)
    return EVERY_SHAPE(settings(max_examples=5)(test))
