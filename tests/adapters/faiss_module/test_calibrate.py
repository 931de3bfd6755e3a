"""`calibrate` is held to a NavigableIndex that was given the same rows and queries."""

import pickle

import numpy as np
import pytest

from navindex import NavigableIndex
from navindex_adapters import faiss
from oracle import gaussian, top_k

# Rows in tight clusters and queries far from all of them, so that the two call for different beams.
ROWS = gaussian(1500, 24) * np.float32(0.2) + np.repeat(gaussian(30, 24, seed=2), 50, axis=0)
QUERIES = gaussian(200, 24, seed=1) * np.float32(3)


def beams(core):
    return [core.beam_for(k, recall) for k in (1, 10) for recall in (0.9, 0.99, 0.999)]


@pytest.fixture(scope="module")
def fitted():
    core = NavigableIndex(24)
    core.add(ROWS)
    before = beams(core)
    core.calibrate(QUERIES)
    assert beams(core) != before
    return beams(core)


def filled(description):
    index = faiss.index_factory(24, description)
    index.add_with_ids(ROWS, np.arange(1500) + 9) if "IDMap" in description else index.add(ROWS)
    return index


@pytest.mark.parametrize("description", [pytest.param("Nav", marks=pytest.mark.slow), "IDMap2,Nav"])
def test_the_beams_are_fitted_and_stay_so_in_files_and_copies(description, fitted):
    index = filled(description)
    index.calibrate(QUERIES)
    for each in (index, faiss.deserialize_index(faiss.serialize_index(index)), faiss.clone_index(index)):
        assert beams(each._stored().core) == fitted


def test_an_exact_index_builds_nothing_and_keeps_the_queries_for_a_recall(fitted):
    index = filled("Flat")
    file = faiss.serialize_index(index)
    index.calibrate(queries := QUERIES.copy())
    queries[:] = 0
    np.testing.assert_array_equal(index.search(QUERIES, 3)[1], top_k(ROWS, QUERIES, 3)[1])
    np.testing.assert_array_equal(faiss.serialize_index(index), file)
    assert not index._stored().core.certified
    index = pickle.loads(pickle.dumps(index))
    index.recall = 0.99
    index.search(QUERIES[:1], 1)
    assert beams(index._stored().core) == fitted


def test_calibrating_may_come_before_the_rows_and_outlasts_their_removal(fitted):
    index = faiss.IndexFlatL2(24, recall=0.99)
    index.calibrate(QUERIES)
    index.add(ROWS[:50])
    index.remove_ids(np.arange(50))
    index.add(ROWS)
    assert beams(index._stored().core) == fitted


def permute(index):
    index.permute_entries(np.arange(len(ROWS)))
    return index


def refill(index):
    index.reset()
    index.add(ROWS)
    return index


def change_certify_and_back(index):
    index.certify = False
    index.certify = True
    return index


def pickle_while_exact(index):
    index.recall = None
    index = pickle.loads(pickle.dumps(index))
    index.recall = 0.99
    return faiss.deserialize_index(faiss.serialize_index(index))


@pytest.mark.parametrize("change", [permute, refill, change_certify_and_back, pickle_while_exact])
def test_the_calibration_outlasts_the_graph(change, fitted):
    index = faiss.IndexFlatL2(24, recall=0.99)
    index.calibrate(QUERIES)
    index.add(ROWS)
    index = change(index)
    index.build()
    assert beams(index._stored().core) == fitted


@pytest.mark.parametrize("description", ["Flat", "IDMap,Nav"])
@pytest.mark.parametrize(
    ("queries", "cause"),
    [(QUERIES[:0], "at least one"), (QUERIES[:, :5], "shape"), (QUERIES[0], "shape"), (QUERIES * np.nan, "NaN")],
)
def test_bad_queries_are_refused_at_once(description, queries, cause):
    index = faiss.index_factory(24, description)
    with pytest.raises(ValueError, match=cause):
        index.calibrate(queries)
    assert index._stored().pending_queries is None
