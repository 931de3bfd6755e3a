import io
import json

import numpy as np
import pytest
import safetensors.numpy
from scipy.spatial.distance import cdist

import navindex
from indexes import built, cases, saved
from navindex.cli import main
from navindex.storage.container import write_arrays
from oracle import gaussian

ROWS = gaussian(1000, 24)
REMOVED = np.arange(0, 1000, 20)


def without_cover_edges(index):
    """The index's file, which still says that it is certified, and the graph that is left."""
    index.save(file := io.BytesIO(), keep_removed=True)
    content = file.getvalue()
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    arrays = safetensors.numpy.load(content)
    arrays["graph.cover_starts"] = 0 * arrays["graph.cover_starts"]
    arrays["graph.cover_ends"] = arrays["graph.cover_ends"][:0]
    write_arrays(file := io.BytesIO(), json.loads(header["__metadata__"]["settings"]), arrays)
    first_row = arrays["graph.first_row"]
    return file.getvalue(), first_row[arrays["graph.near"]][np.argsort(first_row)]


@pytest.mark.parametrize("waiting", cases([0, 30, 1100], [30, 1100]))
def test_a_broken_graph_is_judged_as_it_stands_and_not_rebuilt_first(waiting, tmp_path, capsys):
    index = built(ROWS)
    index.remove(REMOVED)
    index.add(gaussian(waiting, 24, 1))
    content, edges = without_cover_edges(index)
    distances = cdist(ROWS, ROWS)
    uncovered = (distances[edges].min(axis=1) >= distances) & (distances > 0)
    uncovered[:, REMOVED] = False

    index = navindex.load(io.BytesIO(content))
    certificate = index.verify()
    assert certificate.violations == uncovered.sum() > 0 and not certificate.ok
    assert certificate.nodes == certificate.targets == index.ntotal
    assert index.info()["removed_rows"] == len(REMOVED)
    for source, target in certificate.examples:
        assert uncovered[REMOVED if source == -1 else index.ids[source], index.ids[target]].any()

    (tmp_path / "index").write_bytes(content)
    assert main(["verify", str(tmp_path / "index"), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["violations"] == uncovered.sum()


def test_a_sound_graph_passes_unchanged_until_a_search_would_build():
    index = built(ROWS)
    index.remove(REMOVED)
    index.add(gaussian(30, 24, 1))
    before = saved(index)
    assert index.verify().ok and index.verify(targets=[0, index.ntotal - 1]).targets == 2
    assert saved(index) == before
    index.add(gaussian(1100, 24, 2))
    assert index.verify().ok and index.certified and index.info()["unbuilt_rows"] == 0
