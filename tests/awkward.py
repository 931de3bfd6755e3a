"""Rows that strain quantised codes and float32 arithmetic."""

import numpy as np
from hypothesis import strategies as st

from oracle import gaussian


def _outlier(rows):
    rows[0, 0] = 1e9
    return rows


SHAPES = {
    "normal": lambda rows: rows,
    "bytes": lambda rows: np.clip(np.rint(rows * 60 + 128), 0, 255),
    "ties": np.rint,
    "offset": lambda rows: rows + 1e4,
    "tiny": lambda rows: rows * 1e-30,
    "huge": lambda rows: rows * 1e16,
    "outlier": _outlier,
    "wide column": lambda rows: rows * np.where(np.arange(rows.shape[1]) == 0, 1e4, 1),
    "two far clouds": lambda rows: rows + 1e3 * (np.arange(len(rows)) % 2)[:, None],
    "every scale": lambda rows: rows * np.logspace(-25, 16, len(rows))[:, None],
}


@st.composite
def awkward_rows(draw, most=200):
    """Distinct float32 rows, at least two."""
    n, d = draw(st.integers(8, most)), draw(st.sampled_from([1, 2, 7, 33, 130]))
    rows = SHAPES[draw(st.sampled_from(sorted(SHAPES)))](gaussian(n, d, draw(st.integers(0, 99))))
    return np.unique(np.vstack([rows, 2 * rows[:1] + rows.std(dtype=np.float64)]).astype(np.float32) + 0, axis=0)
