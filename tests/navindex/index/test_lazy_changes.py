import numpy as np
import pytest

import navindex
from indexes import cases
from navindex.builders.lazy import rounds
from navindex.index import upkeep
from oracle import gaussian, vector_violations


@pytest.fixture(autouse=True)
def on_codes(monkeypatch):
    monkeypatch.setattr(rounds.config, "LAZY_MAX_EXACT_VECTORS", 0)


def lazy_index(rows, metric="l2"):
    index = navindex.NavigableIndex(rows.shape[1], metric, method="lazy", threads=1)
    index.add(rows)
    index.build()
    return index


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_most_small_changes_need_no_fresh_build_and_the_graph_stays_sparse(monkeypatch):
    rows = gaussian(1600, 10)
    index = lazy_index(rows[:1000])
    fresh = lazy_index(rows[600:]).graph.degrees.mean()
    build_afresh, builds = upkeep.build_afresh, []
    monkeypatch.setattr(upkeep, "build_afresh", lambda *arguments: builds.append(1) or build_afresh(*arguments))
    for first in range(0, 600, 10):
        index.remove(np.arange(first, first + 10))
        index.add(rows[1000 + first : 1010 + first])
        index.build()
        assert index.certified
        assert vector_violations(index.reconstruct(index.ids), index.graph, 1.0) == 0
        assert index.graph.degrees.mean() < 1.15 * fresh
    assert 0 < len(builds) < 10


@pytest.mark.parametrize("metric", cases(["l2", "cosine", "ip"], ["cosine"]))
def test_a_saved_index_with_copies_is_changed_in_place(monkeypatch, tmp_path, metric):
    rows = gaussian(900, 8)
    lazy_index(np.vstack([rows, rows[:50]]), metric).save(tmp_path / "index")
    index = navindex.load(tmp_path / "index")
    monkeypatch.delattr(upkeep, "build_afresh")
    for added, removed in [(rows[60:63], []), (rows[:9] / 2 + 0.01, [100]), (rows[:0], [0, 1, 900, 200])]:
        index.add(added)
        index.remove(removed)
        index.build()
        assert index.verify().ok


def test_near_edges_shorten_the_walk_and_stay_out_of_the_graph(tmp_path):
    rows = gaussian(3030, 16)
    index = lazy_index(rows[:3000])
    assert index.graph == navindex.build_graph(rows[:3000], method="lazy")
    index.add(rows[3000:])
    index.build()
    index.save(tmp_path / "index")
    index = navindex.load(tmp_path / "index")
    assert index.info()["learned_edges"] > 0
    assert (index.search(rows, 1, beam=1)[1][:, 0] == np.arange(len(rows))).all()
