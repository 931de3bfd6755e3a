"""`certify` and `background`, through changes, files, pickles and the hand-over."""

import pickle

import faiss as real
import numpy as np
import pytest

from navindex_adapters import faiss
from oracle import gaussian, recall

ROWS = gaussian(2500, 8)
CHOICES = {"certify": "reachable", "background": True}


def facts(index):
    return index._stored().core.info()


@pytest.mark.parametrize("description", [pytest.param("Nav", marks=pytest.mark.slow), "IDMap2,Nav"])
def test_the_choices_and_the_graph_survive_files_pickles_and_a_reset(description):
    index = faiss.index_factory(8, description, **CHOICES)

    def add(rows):
        labels = index.ntotal + np.arange(len(rows))
        index.add(rows) if description == "Nav" else index.add_with_ids(rows, labels)

    add(ROWS[:-1])
    assert index.search(ROWS[:9], 1)[1].ravel().tolist() == list(range(9))
    assert index.wait()
    add(ROWS[-1:])
    data = faiss.serialize_index(index)
    assert real.deserialize_index(data).ntotal == len(ROWS)
    for twin in (faiss.deserialize_index(data), pickle.loads(pickle.dumps(index)), faiss.clone_index(index)):
        assert (twin.certify, twin.background, twin.guarantee) == ("reachable", True, "reachable")
        assert facts(twin)["unbuilt_rows"] == 1  # Saving built nothing.
        np.testing.assert_array_equal(twin.search(ROWS, 1)[1].ravel(), np.arange(len(ROWS)))
    index.reset()
    add(ROWS)
    assert index.wait() and index.guarantee == "reachable" and facts(index)["unbuilt_rows"] == 0
    index.build(certify=True)
    assert index.guarantee == "navigable"


def test_an_exact_index_keeps_the_choices_and_builds_nothing_until_it_has_a_recall():
    index = faiss.IndexFlatIP(8, **CHOICES)
    index.add(ROWS)
    index.calibrate(ROWS[:50])
    index = pickle.loads(pickle.dumps(index))
    assert index.wait() and index.guarantee == "none" and "nodes" not in facts(index) and not facts(index)["working"]
    index.recall = 0.9
    assert index.wait() and index.guarantee == "reachable" and index._stored().pending_queries is None
    index.recall = None
    assert index.background and not facts(index)["background"]


def test_setting_certify_keeps_every_position():
    rows = ROWS.copy()
    rows[5] = np.nan
    ours, theirs = faiss.IndexFlatL2(8, recall=0.99), real.IndexFlatL2(8)
    for index in (ours, theirs):
        index.add(rows[:2400])
        index.remove_ids(np.array([0, 9, 2399]))
        if index is ours:
            index.certify = "reachable"
        index.add(rows[2400:])
    stored = theirs.reconstruct_n()
    np.testing.assert_array_equal(ours.reconstruct_n(), stored)
    np.testing.assert_array_equal(ours.search(stored, 1)[1], theirs.search(stored, 1)[1])
    assert ours.guarantee == "reachable"


def test_a_reachable_graph_is_proved_for_all_pairs_before_faiss_walks_it():
    clusters = ROWS[:600] + 1000 * np.repeat(gaussian(6, 8, 1), 100, axis=0)
    index = faiss.IndexFlatL2(8, recall=0.99, certify="reachable")
    index.add(clusters)
    assert recall(clusters, clusters, faiss.to_faiss(index).search(clusters, 1)[1]) == 1
    assert index.guarantee == "navigable"


def test_an_index_of_the_real_faiss_takes_neither_choice():
    with pytest.raises(NotImplementedError, match="cannot have background=True"):
        faiss.index_factory(8, "IVF4,Flat", background=True)
    with pytest.raises(TypeError, match="certify must be"):
        faiss.IndexFlatL2(8, certify="all")
    index = faiss.IndexFlatL2(8, **CHOICES)
    faiss.IndexIVFFlat(index, 8, 4)
    assert (index.certify, index.background, index.guarantee, index.wait()) == (True, False, "none", True)
    for name, value in CHOICES.items():
        with pytest.raises(RuntimeError, match="has no graph"):
            setattr(index, name, value)


def test_install_sets_the_default_of_every_option(undo_install):
    file = real.serialize_index(real.IndexFlatL2(8))
    options = CHOICES | {"alpha": 1.1, "seed": 3, "method": "hybrid"}
    faiss.install(recall=0.95, threads=1, progress=False, **options)
    for index in (faiss.IndexFlatIP(8), faiss.index_factory(8, "IDMap,Flat"), faiss.deserialize_index(file)):
        index.reset()
        for each in (index, pickle.loads(pickle.dumps(index))):
            assert options.items() <= facts(each).items() and each.recall == 0.95
        assert index._stored().core.threads == 1
    assert faiss.IndexFlatL2(8, background=False).background is False
    assert faiss.index_factory(8, "IVF4,Flat").nlist == 4  # The defaults pass FAISS's own indexes by.
    for bad in ({"precision": 8}, {"certify": "all"}):
        with pytest.raises(TypeError, match=next(iter(bad))):
            faiss.install(**bad)
    assert faiss.IndexFlatL2(8).recall == 0.95
    faiss.install()
    assert (faiss.IndexFlatL2(8).recall, faiss.IndexFlatL2(8).certify) == (None, True)
