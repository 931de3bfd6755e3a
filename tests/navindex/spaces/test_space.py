import numpy as np
import pytest
from scipy.spatial.distance import cdist

import navindex
import navindex.methods
from navindex.spaces.space import Space
from oracle import gaussian, violations

LINE = np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0)))
ENTRY_POINTS = [
    navindex.build_graph,
    lambda data, metric: navindex.verify(data, navindex.Graph.from_lists([[]] * 4), metric=metric),
    lambda data, metric: navindex.verify(data, navindex.Graph.from_lists([[]] * 4), metric=metric, targets=4),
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
def test_estimates_stay_within_their_errors_of_the_exact_distances(d):
    rows = gaussian(120, d) * np.float32(10) ** np.arange(-6, 6, 0.1, np.float32)[:, None]
    rows[::2] += 1e4
    space, nodes = Space.of_rows(rows), np.arange(120)
    exact = space.distances(nodes[:, None], nodes)
    np.testing.assert_allclose(exact, cdist(rows.astype(float), rows.astype(float), "sqeuclidean"), rtol=1e-13)
    assert (np.abs(space.estimate(nodes) - exact) <= np.add.outer(space.errors, space.errors)).all()
    assert np.array_equal(space.cover_matrix(3, nodes, 1.5), 1.5 * exact < exact[:, [3]])
    assert np.array_equal(space.precompute().table, exact)


def unit_rows(n, dtype, width=1.0):
    """With some copies, and some rows that differ from another in the last bits."""
    rows = (1 + width * gaussian(n, 24)).astype(dtype)
    rows[n // 2 :: 3] = rows[0] * np.linspace(1, 3, len(rows[n // 2 :: 3]), dtype=dtype)[:, None]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


FORMULAS = {
    "cosine distance": lambda products: 1 - products,
    "squared chord": lambda products: 2 - 2 * products,
    "chord": lambda products: np.sqrt(np.maximum(2 - 2 * products, 0)),
    "angle": lambda products: np.arccos(np.minimum(products, 1)) / np.pi,
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("formula", "width"), [*((name, 1.0) for name in FORMULAS), ("cosine distance", 1e-2), ("cosine distance", 0.0)]
)
def test_distances_from_products_of_unit_rows_are_accepted(formula, width, dtype):
    rows = unit_rows(30, dtype, width)
    matrix = FORMULAS[formula](rows @ rows.T)
    meant = np.maximum(matrix, 0).astype(float) * (1 - np.eye(30))
    for data, metric in (matrix, "precomputed"), (matrix.tolist(), "precomputed"), (range(30), matrix.item):
        graph = navindex.build_graph(data, metric=metric)
        assert violations(meant, graph) == 0
        assert navindex.verify(data, graph, metric=metric, targets=5)
    assert navindex.build_graph(rows, metric=lambda a, b: FORMULAS[formula](a @ b)).degrees.max() < 30


@pytest.mark.parametrize("method", sorted(set(navindex.methods.METHODS) - {"hybrid"}))
def test_every_method_takes_a_pair_that_is_at_0_in_one_direction_only(method):
    matrix = np.abs(np.subtract.outer(*[np.array([0, 1, 1, 2, 3.0])] * 2))
    matrix[1, 2], matrix[2, 1] = 6e-8, -6e-8
    assert violations(np.maximum(matrix, 0), navindex.build_graph(matrix, metric="precomputed", method=method)) == 0


@pytest.mark.parametrize("scale", [1e-20, 1e-7, 1e9])
def test_a_real_fault_is_refused_at_any_scale_and_beside_a_huge_distance(scale):
    points = np.append(np.arange(40.0), 1e9) * scale
    matrix = np.abs(np.subtract.outer(points, points))
    matrix[1, 2] = matrix[2, 1] = -scale
    with pytest.raises(ValueError, match="negative"):
        navindex.build_graph(matrix, metric="precomputed")


def counting(calls):
    return lambda a, b: calls.append((a, b)) or abs(a - b)


def test_a_callable_is_asked_only_about_the_targets_that_are_checked():
    calls, n = [], 500
    edges = [[u for u in (s - 1, s + 1) if 0 <= u < n] for s in range(n)]
    edges[300].remove(301)
    graph = navindex.Graph.from_lists(edges)
    certificate = navindex.verify(range(n), graph, metric=counting(calls), targets=[7, 300, 301, 450])
    assert (certificate.targets, certificate.violations, certificate.examples) == (4, 2, ((300, 301), (300, 450)))
    assert len(calls) == len(set(calls)) <= 2 * 4 * n
    calls.clear()
    assert navindex.verify(range(n), graph, metric=counting(calls), targets=10).targets == 10
    assert len(calls) <= 2 * 10 * n


def test_a_lower_bound_does_not_ask_a_callable_about_all_pairs():
    calls, n = [], 700
    assert navindex.degree_lower_bound(range(n), [350], metric=counting(calls)).tolist() == [2]
    assert len(calls) == len(set(calls)) < n * n / 2
