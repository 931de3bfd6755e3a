"""A batch scanned for many hits, which are listed and sorted and not kept in heaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracle
from indexes import METRICS, assert_same, cases, filled
from navindex.search.config import MIN_RESERVOIR_K
from navindex.search.scan import plan
from oracle import gaussian, low_rank

ROWS = low_rank(2500, 20, 1)
QUERIES = low_rank(70, 20, 2)


def assert_as_alone(index, queries, k, **how):
    """A single query is scanned by another kernel, with a heap."""
    alone = [index.search(query, k, exact=True, **how) for query in queries]
    assert_same(index.search(queries, k, exact=True, **how), map(np.vstack, zip(*alone, strict=True)))


@pytest.fixture
def blocks(monkeypatch):
    """For each call of the block kernel, its number of queries and the k of its reservoir."""
    calls, real = [], plan.scan_block
    monkeypatch.setattr(plan, "scan_block", lambda *a: calls.append((len(a[1]), a[3].reservoir.k)) or real(*a))
    return calls


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("k", cases([MIN_RESERVOIR_K, 500, 1300, 2500], [MIN_RESERVOIR_K, 2500]))
def test_the_hits_are_those_of_a_float64_scan(metric, k, blocks):
    index = filled(ROWS, metric)
    found = index.search(QUERIES, k, exact=True)[1]
    assert (64, k) in blocks
    scores = oracle.scores(ROWS, QUERIES, metric)
    np.testing.assert_allclose(np.take_along_axis(scores, found, 1), np.sort(scores, axis=1)[:, :k], atol=1e-6)
    assert_as_alone(index, QUERIES, k)


def test_a_guess_that_is_too_low_is_made_good(blocks):
    k = 256
    rows = ROWS.copy()
    rows[::24] = QUERIES[0] + gaussian(105, 64) / 100  # The rows on which the guess is made.
    found = filled(rows).search(QUERIES[:20], k, exact=True)[1]
    assert len([count for count, hits in blocks if hits == k]) == 2
    np.testing.assert_array_equal(found, oracle.top_k(rows, QUERIES[:20], k)[1])


@given(
    st.sampled_from(METRICS), st.integers(MIN_RESERVOIR_K, 900), st.integers(0, 99), st.sampled_from([1e-20, 1, 1e9])
)
def test_ties_zeros_filters_and_padding_are_as_for_one_query(metric, k, seed, scale):
    rows, queries = (np.float32(scale) * np.rint(gaussian(count, 3, seed + count)) for count in (800, 9))
    queries[0] = 0
    allow = gaussian(800, 1, seed)[:, 0] > -1 if seed % 2 else None
    assert_as_alone(filled(rows, metric), queries, k, allow=allow)


def test_an_invalid_query_is_named():
    queries = QUERIES.copy()
    queries[66, 3] = np.nan
    with pytest.raises(ValueError, match="66"):
        filled(ROWS).search(queries, 200, exact=True)
