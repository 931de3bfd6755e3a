"""Arithmetic with no rounding. Results are arrays of fractions, which Python compares exactly with any float."""

from fractions import Fraction

import numpy as np

_ONE = 2**149  # Every float32 is a whole multiple of its inverse.

fractions = np.frompyfunc(Fraction, 1, 1)


def _integers(rows):
    assert rows.dtype == np.float32
    return np.frompyfunc(int, 1, 1)(np.atleast_2d(rows).astype(np.float64) * float(_ONE))


def exact_scores(rows, queries, metric="l2"):
    """For each query and row, the squared distance or, under "ip", -2 times the inner product."""
    rows, queries = _integers(rows), _integers(queries)
    scores = -2 * queries @ rows.T
    if metric != "ip":
        scores += (queries * queries).sum(axis=1)[:, None] + (rows * rows).sum(axis=1)
    return scores * Fraction(1, _ONE**2)


def squared_lengths(vectors):
    return (vectors * vectors).sum(axis=-1)
