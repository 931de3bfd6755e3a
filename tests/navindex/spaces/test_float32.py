"""Rows that float32 cannot tell apart are refused, and no others."""

import numpy as np
import pytest
from scipy import sparse

import navindex
from navindex import checks

TIME = 1_700_000_000


def normal(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def square(n, corner, side):
    return np.array(corner) + side * np.random.default_rng(0).random((n, 2))


BLURRED = {
    "seconds": TIME + np.arange(100)[:, None],
    "unsigned seconds": (TIME + np.arange(100)[:, None]).astype(np.uint32),
    "two seconds": TIME + np.arange(2)[:, None],
    "a day of seconds": TIME + np.arange(86_400)[:, None],
    "nanoseconds": TIME * 10**9 + np.arange(100)[:, None],
    "three fractional seconds": TIME + np.array([[0.5], [1.5], [2.5]]),
    "seconds beside a feature": np.column_stack([TIME + np.arange(100), normal(100, 1)]),
    "degrees": square(100, (48.8584, 2.2945), 1.8e-4),
    "metres": square(100, (448_251, 5_411_932), 20),
    "metres and a missing value": np.vstack([[0, 0], square(300, (448_251, 5_411_932), 20)]),
    "two towns": np.vstack([square(100, (448_251, 5_411_932), 20), square(100, (460_000, 5_420_000), 20)]),
    "a far cloud": normal(300, 32) + 1e7,
}
KEPT_APART = {
    "ordinary": normal(2000, 16),
    "offset": normal(2000, 32) + 1e4,
    "tiny": normal(300, 8) * 1e-25,
    "huge": normal(300, 8) * 1e12,
    "one huge value": np.vstack([normal(50, 4), [1e9 + 0.3, 0, 0, 0]]),
    "a dense line": np.random.default_rng(0).random((1_000_000, 1)),
    "large integers": np.random.default_rng(0).integers(2**40, size=(500, 3)),
    "repeated days": TIME + 1 + 86_400 * (np.arange(100_000)[:, None] % 20),
    "places in a country": square(5000, (45.0, 2.0), 5),
    "one row": np.array([[TIME + 1]]),
    "a constant column": np.column_stack([normal(500, 8), np.full(500, TIME + 1)]),
    "no rows": np.empty((0, 3)),
    "copies": np.repeat(normal(1, 8), 50, axis=0),
    "copies but for the last bits": normal(1, 8) + 1e-15 * normal(50, 8, 1),
    "a few near copies": normal(1, 8) + 1e-9 * normal(5, 8, 1),
    "mostly near copies": np.vstack([normal(1, 16) + 1e-9 * normal(5000, 16, 1), normal(500, 16, 2)]),
}


def add_one_at_a_time(rows):
    for count in range(len(rows)):
        checks.check_float32_keeps_rows_apart(rows[count : count + 1], "x", rows[:count][-32:].astype(np.float32))


@pytest.mark.parametrize("name", BLURRED)
def test_rows_that_float32_would_blur_are_refused(name):
    rows = BLURRED[name]
    with pytest.raises(ValueError, match=r"too close together for float32.*Subtract an origin"):
        navindex.verify(rows, navindex.Graph(np.zeros(len(rows) + 1, int), []), targets=1)
    with pytest.raises(ValueError, match="Subtract an origin"):
        navindex.build_graph(rows)
    with pytest.raises(ValueError, match="Subtract an origin"):
        navindex.degree_lower_bound(rows, [0])
    checks.check_float32_keeps_rows_apart(rows - rows[-1] if rows.dtype.kind == "f" else rows - rows[0], "x")


@pytest.mark.parametrize("name", BLURRED)
def test_they_are_refused_when_they_come_one_at_a_time(name):
    with pytest.raises(ValueError, match="Subtract an origin"):
        add_one_at_a_time(BLURRED[name][:40])


@pytest.mark.parametrize("name", KEPT_APART)
def test_other_rows_pass(name):
    checks.check_float32_keeps_rows_apart(KEPT_APART[name], "x")
    if name != "a constant column":  # In one row, it cannot be told from a time that has moved on by a second.
        add_one_at_a_time(KEPT_APART[name][::-1][:40])


@pytest.mark.parametrize(
    "rows",
    [
        np.r_[TIME + np.arange(100), TIME + 60_000_000 + np.arange(100)][:, None],
        np.r_[TIME + np.arange(100), np.zeros(5, int)][:, None],
        np.vstack([square(200, (48.8584, 2.2945), 2e-5), square(200, (40.6892, -74.0445), 2e-5)]),
    ],
    ids=["two days", "missing times", "two cities"],
)
def test_tight_groups_that_lie_far_apart_are_refused(rows):
    with pytest.raises(ValueError, match="too close together for float32"):
        navindex.NavigableIndex(rows.shape[1]).add(rows)


def test_a_batch_of_near_copies_passes_beside_ordinary_stored_rows():
    copies = normal(1, 16) + 1e-9 * normal(500, 16, 1)
    checks.check_float32_keeps_rows_apart(copies, "x", normal(8, 16, 2).astype(np.float32))


def test_a_sparse_matrix_is_judged_before_it_is_rounded():
    with pytest.raises(ValueError, match="Subtract an origin"):
        navindex.build_graph(sparse.csr_matrix(np.column_stack([TIME + np.arange(100), np.eye(100)])))


def test_rows_that_underflow_are_refused():
    with pytest.raises(ValueError, match="Scale the data up"):
        navindex.build_graph(normal(50, 4) * 1e-46)
