import numpy as np
import pytest
from scipy.spatial.distance import cdist

import navindex
from navindex.spaces.space import Space
from oracle import gaussian, violations

LINE = np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0)))
ENTRY_POINTS = [
    navindex.build_graph,
    lambda data, metric: navindex.verify(data, navindex.Graph.from_lists([[]] * 4), metric=metric),
    lambda data, metric: navindex.degree_lower_bound(data, [0], metric=metric),
]


@pytest.mark.parametrize("call", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("entry", "value", "cause"),
    [
        ((1, 2), 7.0, "symmetric"),
        ((2, 1), -1.0, "negative"),
        ((3, 0), np.nan, "finite"),
        ((0, 3), np.inf, "finite"),
        ((2, 2), 0.5, "from itself"),
    ],
)
def test_a_bad_distance_is_named(call, entry, value, cause):
    matrix = LINE.copy()
    matrix[entry] = value
    with pytest.raises(ValueError, match=rf"data\[{entry[0]}, {entry[1]}\] is {value}.*{cause}"):
        call(matrix, metric="precomputed")
    with pytest.raises(ValueError, match=rf"metric\(data\[{entry[0]}\], data\[{entry[1]}\]\) is {value}.*{cause}"):
        call(range(4), metric=lambda i, j: matrix[i, j])


@pytest.mark.parametrize(
    ("data", "metric", "error", "message"),
    [
        (LINE[:3], "precomputed", ValueError, r"\(3, 4\).*square"),
        ([1.0, 2.0, 1.0], "precomputed", ValueError, "squareform"),
        ([[0, 1], [1]], "precomputed", ValueError, "differ in length"),
        ([["0"]], "precomputed", TypeError, "real numbers"),
        ("ab", lambda a, b: "1", TypeError, r"metric\(data\[0\], data\[0\]\) is '1'"),
        ("ab", lambda a, b: None, TypeError, "is None"),
        ("ab", lambda a, b: [1, [2]], TypeError, "real number"),
        ("ab", lambda a, b: 10**400 * (a != b), ValueError, r"data\[1\]\) is inf.*finite"),
        ({1, 2}, max, TypeError, "sequence"),
        (LINE, "manhattan", ValueError, "'precomputed'.*'manhattan'"),
        ([[0.0], [np.nan]], "l2", ValueError, "row 1 of data contains NaN"),
    ],
)
def test_unusable_data_is_refused(data, metric, error, message):
    with pytest.raises(error, match=message):
        navindex.build_graph(data, metric=metric)


def test_a_matrix_that_is_off_by_rounding_is_accepted_and_left_unchanged():
    exact = cdist(gaussian(30, 3), gaussian(30, 3))
    noisy = exact * (1 + 1e-15 * np.tri(30)) + 1e-16 * np.eye(30)
    before = noisy.copy()
    assert violations(exact, navindex.build_graph(noisy, metric="precomputed")) == 0
    assert np.array_equal(noisy, before)
    assert noisy.flags.writeable


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.asfortranarray, np.float32, np.uint8])
def test_any_form_of_a_matrix_reads_the_same(form):
    assert navindex.build_graph(form(LINE), metric="precomputed") == navindex.build_graph(LINE, metric="precomputed")


@pytest.mark.parametrize("d", [1, 7, 300])
def test_estimates_stay_within_their_slack_of_the_exact_values(d):
    rows = gaussian(120, d) * np.float32(10) ** np.arange(-6, 6, 0.1, np.float32)[:, None]
    rows[::2] += 1e4
    space, nodes = Space.of_rows(rows), np.arange(120)
    exact = space.values(nodes[:, None], nodes)
    np.testing.assert_allclose(exact, cdist(rows.astype(float), rows.astype(float), "sqeuclidean"), rtol=1e-13)
    assert (np.abs(space.estimates(nodes) - exact) <= np.add.outer(space.slack, space.slack)).all()
    assert np.array_equal(space.coverers(3, nodes, 1.5), 1.5 * exact < exact[:, [3]])
    assert np.array_equal(space.tabulated().table, exact)
