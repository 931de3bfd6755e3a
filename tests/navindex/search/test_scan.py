import numpy as np
import pytest

import navindex
from indexes import cases
from navindex.search.scan.plan import ScanPlan
from oracle import gaussian, top_k


@pytest.mark.parametrize("metric", cases(["l2", "ip", "cosine"], ["cosine"]))
def test_one_query_scanned_by_several_threads_gives_the_float64_answer_with_ties_to_the_earlier_row(metric):
    rows, queries = np.tile(gaussian(8000, 200), (4, 1)), gaussian(3, 200, seed=1)
    index = navindex.NavigableIndex(200, metric, threads=3)
    index.add(rows)
    found = np.vstack([index.search(query, 10, exact=True)[1] for query in queries])
    assert np.array_equal(found, top_k(rows, queries, 10, metric)[1])
    with pytest.raises(ValueError, match="row 0 of q contains NaN"):
        index.search(np.full(200, np.nan, np.float32), 10, exact=True)


def test_ties_keep_a_scan_on_the_int8_codes_and_tight_clusters_do_not():
    random = np.random.default_rng(0)
    words = np.zeros((3064, 256), np.float32)  # Most pairs share no word, and so have a cosine of exactly 0.
    np.put_along_axis(words, random.integers(256, size=(len(words), 1)), 1, axis=1)
    np.put_along_axis(words, random.integers(256, size=(len(words), 1)), random.random((len(words), 1)), axis=1)
    clusters = gaussian(3064, 256) / 300 + gaussian(2, 256, seed=1)[np.arange(3064) % 2]
    for vectors, needs_floats in (words, False), (clusters, True):
        queries, rows = np.split(vectors, [64])
        index = navindex.NavigableIndex(256, "cosine")
        index.add(rows)
        assert ScanPlan(index._manager.snapshot.scan(1), 10).needs_floats(queries) == needs_floats
        np.testing.assert_allclose(
            index.search(queries, 10, exact=True)[0], top_k(rows, queries, 10, "cosine")[0], atol=1e-6
        )
