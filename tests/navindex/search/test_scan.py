import numpy as np
import pytest

import navindex
from indexes import cases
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
