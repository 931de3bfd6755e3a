import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix
from sklearn.datasets import load_digits, make_swiss_roll
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.metrics.pairwise import cosine_distances
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from navindex_adapters.sklearn import NavigableTransformer
from oracle import gaussian, recall, top_k

ROWS = gaussian(300, 10).astype(np.float64)
QUERIES = gaussian(40, 10, seed=1).astype(np.float64)


@parametrize_with_checks([NavigableTransformer()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([NavigableTransformer(recall=0.99, metric="cosine")])
def test_estimator_checks_on_the_graph(estimator, check):
    check(estimator)


@pytest.mark.parametrize("metric", ["euclidean", "minkowski", "sqeuclidean", "cosine", "correlation"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_that_of_kneighbors_transformer(metric, mode):
    ours, theirs = (kind(metric=metric, mode=mode).fit(ROWS) for kind in (NavigableTransformer, KNeighborsTransformer))
    calls = (lambda t: t.transform(QUERIES), lambda t: t.transform(ROWS), lambda t: t.kneighbors_graph(mode=mode))
    for call in (*calls, lambda t: t.fit_transform(ROWS), *calls):
        found = call(ours)
        expected = call(theirs)
        assert (type(found), found.shape, found.dtype) == (type(expected), expected.shape, expected.dtype)
        np.testing.assert_array_equal(found.indptr, expected.indptr)
        np.testing.assert_array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(found.data, expected.data, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fitted_row_is_at_a_stored_zero_from_itself(metric):
    assert (NavigableTransformer(metric=metric).fit_transform(ROWS).data[::6] == 0).all()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_rows_give_the_graph_of_kneighbors_transformer(metric):
    rows = csr_matrix(np.where(ROWS > -0.5, ROWS, 0))
    found = NavigableTransformer(metric=metric).fit(rows[40:]).transform(rows[:40])
    expected = KNeighborsTransformer(metric=metric).fit(rows[40:]).transform(rows[:40])
    np.testing.assert_allclose(found.toarray(), expected.toarray(), atol=1e-5)


def test_a_row_with_many_copies_is_not_its_own_neighbour():
    neighbors = NavigableTransformer(n_neighbors=2).fit(np.ones((9, 2))).kneighbors(return_distance=False)
    assert neighbors.shape == (9, 2) and (neighbors != np.arange(9)[:, None]).all()


def test_float64_far_from_the_origin_keeps_its_small_differences():
    found = NavigableTransformer().fit(ROWS + 1.7e9).kneighbors(QUERIES + 1.7e9, return_distance=False)
    np.testing.assert_array_equal(found, top_k(ROWS, QUERIES, 5)[1])


def test_int64_timestamps_find_themselves():
    seconds = 1_700_000_000 + np.arange(100)[:, None] ** 2
    np.testing.assert_array_equal(NavigableTransformer().fit(seconds).kneighbors(seconds, 1)[1].ravel(), np.arange(100))


def test_directions_that_float32_cannot_tell_apart_are_refused():
    with pytest.raises(ValueError, match="too close together for float32"):
        NavigableTransformer(metric="cosine").fit(ROWS + 1e8)


def test_a_recall_builds_the_graph_in_fit():
    rows = gaussian(2000, 16)
    queries = gaussian(200, 16, seed=1)
    transformer = NavigableTransformer(n_neighbors=10, recall=0.99, n_jobs=1).fit(rows)
    assert transformer.index_.certified
    assert recall(rows, queries, transformer.kneighbors(queries)[1]) >= 0.98


def test_fit_transform_builds_no_graph_until_searches_need_one(slow_scans):
    rows = gaussian(2000, 8)
    transformer = NavigableTransformer(n_neighbors=9, recall=0.99)
    assert recall(rows, rows, transformer.fit_transform(rows).indices.reshape(-1, 10)) >= 0.98
    assert transformer.index_.ntotal == 2000 and not transformer.index_.info().get("nodes")
    transformer.index_.search(rows[:1], 1, beam=4)
    assert transformer.index_.certified


@pytest.mark.parametrize(("metric", "value"), [("cosine", 0.0), ("correlation", 0.1)])
def test_a_row_with_no_direction_is_at_0_from_itself_and_at_1_from_the_rest(metric, value):
    rows = ROWS[:12].copy()
    rows[[3, 7]] = value
    centred = np.where(rows == value, 0, rows - rows.mean(axis=1, keepdims=True)) if metric == "correlation" else rows
    graph = NavigableTransformer(n_neighbors=11, metric=metric).fit_transform(rows)
    np.testing.assert_allclose(graph.toarray(), cosine_distances(centred), atol=1e-6)
    assert graph.indices[::12].tolist() == list(range(12))


def test_it_feeds_the_classifier():
    X, y = load_digits(return_X_y=True)
    X = X + gaussian(*X.shape) / 100  # No ties.
    model = make_pipeline(NavigableTransformer(), KNeighborsClassifier(metric="precomputed")).fit(X[:900], y[:900])
    np.testing.assert_array_equal(model.predict(X[900:]), KNeighborsClassifier().fit(X[:900], y[:900]).predict(X[900:]))


@pytest.mark.slow
def test_it_feeds_isomap():
    X = make_swiss_roll(300, random_state=0)[0]
    model = make_pipeline(NavigableTransformer(n_neighbors=8), Isomap(n_neighbors=8, metric="precomputed"))
    np.testing.assert_allclose(abs(model.fit_transform(X)), abs(Isomap(n_neighbors=8).fit_transform(X)), atol=1e-3)


@pytest.mark.slow
def test_it_feeds_tsne():
    X = load_digits().data[:200]
    tsne = TSNE(perplexity=10, metric="precomputed", init="random", max_iter=400, random_state=0)
    assert (
        trustworthiness(X, make_pipeline(NavigableTransformer(n_neighbors=32, recall=0.99), tsne).fit_transform(X))
        > 0.95
    )


def test_column_names_are_checked():
    transformer = NavigableTransformer().fit(pd.DataFrame(ROWS[:, :2], columns=["a", "b"]))
    with pytest.raises(ValueError, match="feature names"):
        transformer.transform(pd.DataFrame(ROWS[:, :2], columns=["b", "a"]))


@pytest.mark.parametrize(
    "options", [{"metric": "manhattan"}, {"mode": "both"}, {"n_neighbors": 0}, {"recall": 2}, {"n_jobs": 0}]
)
def test_a_bad_parameter_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NavigableTransformer(**options).fit(ROWS)


def test_more_neighbours_than_rows_is_an_error():
    with pytest.raises(ValueError, match="n_samples_fit = 5"):
        NavigableTransformer().fit_transform(ROWS[:5])
