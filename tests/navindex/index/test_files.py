import functools
import io
import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import navindex
import oracle
from indexes import METRICS, assert_right, assert_same, built, cases, filled, positions, saved, search_by
from navindex import IndexFileError
from navindex.index import upkeep
from navindex.index.internals import set_labels
from navindex.index.trailer import graph_to_bytes, index_from_graph_bytes
from navindex.storage import container
from oracle import gaussian

pytestmark = pytest.mark.usefixtures("slow_scans")
VERSION_1 = Path(__file__).with_name("version-1.navindex")
ROWS, QUERIES = gaussian(1100, 16), gaussian(200, 16, 1)


def version_1_rows():
    """By whole-number arithmetic, which no release of NumPy changes. Rows 0 to 9 are equal."""
    row, axis = np.maximum(np.arange(170), 9)[:, None], np.arange(1, 97)
    return ((row * row * axis * axis * 7919 + row * axis**3 * 104_729) % 10_007 / 1024).astype(np.float32)


def lived_in(metric):
    """With removed and unbuilt rows. The live ones are ROWS[3:1050]."""
    index = built(ROWS[:1000], metric)
    index.add(ROWS[1000:1050])
    index.remove(range(3))
    return index


def with_removed_rows(index):
    index.save(file := io.BytesIO(), keep_removed=True)
    return file.getvalue()


@pytest.mark.parametrize("mmap", [False, True])
def test_the_version_1_file_opens_whole(mmap):
    index, ids = navindex.load(VERSION_1, mmap=mmap), 2**40 + 3 * np.arange(170)
    rows, ids = (np.delete(array, [0, 50, 165], axis=0) for array in (version_1_rows(), ids))
    facts = index.info()
    assert (facts["nodes"], facts["unbuilt_rows"], facts["removed_rows"], facts["certified"]) == (151, 9, 3, True)
    assert (index.d, index.metric, index.alpha, index.recall, facts["code_bits"]) == (96, "l2", 1.05, 0.995, 4)
    assert_same((index.ids, index.reconstruct(ids)), (ids, rows))
    queries = rows + gaussian(len(rows), 96)
    np.testing.assert_array_equal(index.search(queries, 10, exact=True)[1], ids[oracle.top_k(rows, queries, 10)[1]])
    assert_right(index, rows, queries, "scan")  # At its recall of 0.995 a walk would score most of so few rows.
    assert oracle.recall(rows, queries, positions(index, search_by("walk", index, queries, beam=60)[1])) >= 0.98
    index.add(rows[0])
    assert index.ids[-1] == ids[-1] + 1


@pytest.mark.parametrize(("metric", "mmap"), cases(product(METRICS, [False, True]), [("cosine", True)]))
def test_a_loaded_index_goes_on_with_no_rebuild(metric, mmap, tmp_path, monkeypatch):
    if mmap and sys.platform == "win32":
        pytest.skip("Windows cannot replace a mapped file")
    original, path = lived_in(metric), tmp_path / "index"
    original.save(path, keep_removed=True)
    monkeypatch.setattr(upkeep, "build_hybrid", lambda *_: pytest.fail("the graph was built afresh"))
    index = navindex.load(path, mmap=mmap)
    assert with_removed_rows(index) == path.read_bytes()
    filled(ROWS[:1]).save(path)  # Over the file that is mapped.
    assert_same(index.search(QUERIES, 10), original.search(QUERIES, 10))
    index.remove([3])
    index.add(ROWS[1050:])
    index.save(path, overwrite=True)
    assert_right(navindex.load(path, mmap=mmap), ROWS[4:], QUERIES)


@pytest.mark.parametrize("count", [0, 1, 3000])
def test_saving_builds_nothing(count, tmp_path):
    filled(gaussian(count, 16)).save(tmp_path / "index")
    index = navindex.load(tmp_path / "index", mmap=True)
    assert index.info()["unbuilt_rows"] == count
    index.add(QUERIES)
    assert index.search(QUERIES[5], 1)[1] == count + 5


@functools.cache
def present_file(precision):
    """The version 1 file's rows under inner product, calibrated so that every array has something in it."""
    index = built(version_1_rows()[:160], "ip", precision=precision)
    index.calibrate(gaussian(2000, 96))
    index.add(version_1_rows()[160:])
    index.remove([0, 50])
    set_labels(index, list(map(str, range(170))))
    return with_removed_rows(index)


@pytest.fixture(
    params=[
        (1, 32),
        (container.VERSION, 8),
        *(pytest.param((container.VERSION, bits), marks=pytest.mark.slow) for bits in (32, 16)),
    ],
    ids=str,
)
def contents(request, monkeypatch):
    """A file's settings and arrays. What is written during the test claims the same version."""
    version, precision = request.param
    content = VERSION_1.read_bytes() if version == 1 else present_file(precision)
    monkeypatch.setattr(container, "VERSION", version)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    arrays = {name: array.copy() for name, array in safetensors.numpy.load(content).items() if "padding." not in name}
    return json.loads(header["__metadata__"]["settings"]), dict(sorted(arrays.items()))


def is_refused(facts, arrays):
    """Contents under valid checksums are refused, or else every call on them returns."""
    container.write_arrays(file := io.BytesIO(), facts, arrays)
    try:
        index = navindex.load(io.BytesIO(file.getvalue()))
    except IndexFileError:
        return True
    queries = version_1_rows()[::9]
    for how in ({}, {"exact": True}, {"beam": 1}, {"allow": index.ids[::2]}):
        assert np.isin(index.search(queries, 5, **how)[1], [-1, *index.ids]).all()
    index.range_search(queries, 1000)
    index.add(queries + 1, np.arange(len(queries)) + 7000)
    index.build()
    return False


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_false_arrays_under_valid_checksums_crash_nothing(contents):
    facts, arrays = contents
    if "sample_queries" in arrays:  # Every accepted file is built again, and tuning on all of them would take minutes.
        arrays["sample_queries"] = arrays["sample_queries"][:20]
    # The other arrays are read by the same code at every precision.
    for name in [name for name in arrays if name.startswith("rounded.")] or arrays:
        try_false_array(facts, dict(arrays), name)


@pytest.mark.parametrize("contents", [(container.VERSION, 8)], indirect=True, ids=str)
def test_an_edge_to_no_node_under_valid_checksums_is_refused(contents):
    facts, arrays = contents
    assert is_refused(facts, arrays | {"graph.near": arrays["graph.near"] + len(arrays["graph.near"])})


def test_a_faiss_file_is_named_as_one(tmp_path):
    faiss = pytest.importorskip("faiss")
    faiss.write_index(faiss.IndexFlatL2(4), str(tmp_path / "flat"))
    with pytest.raises(IndexFileError, match=r"is a FAISS file.*navindex_adapters\.faiss\.read_index"):
        navindex.load(tmp_path / "flat")
    assert not container.is_index_file(tmp_path / "flat") and container.is_index_file(VERSION_1)


NO_TOLERANCE = "tolerance", None


def try_false_array(facts, arrays, name):
    true = arrays.pop(name)
    assert is_refused(facts, arrays) or name in (
        "sample_queries",
        "rounded.exclusive",
        "labels.starts",
        "labels.present",
    )
    assert is_refused(facts, arrays | {name: true[None]})
    is_refused(facts, arrays | {name: true[:-1]})
    is_refused(facts, arrays | {name: true[::-1]})
    limits = [np.nan, np.inf, 1e30] if true.dtype.kind == "f" else [np.iinfo(true.dtype).max, np.iinfo(true.dtype).min]
    for value in [*limits, 0, 1]:
        for places in (slice(None), slice(-1, None)):
            false = true.copy()
            false.reshape(-1)[places] = value
            refused = is_refused(facts, arrays | {name: false})
            if name in ("graph.near", "graph.cover_ends", "graph.entries", "graph.first_row", "shortcuts.ends"):
                assert refused or value not in limits or not true.size, name


@pytest.mark.parametrize(
    "value", cases([None, "text", -1, 10**400, float("nan"), [], {}], [None, -1]), ids=lambda value: str(value)[:8]
)
def test_false_settings_under_valid_checksums_are_refused(contents, value):
    facts, arrays = contents
    assert not is_refused(facts, arrays)
    for group, entries in facts.items():
        assert is_refused(facts | {group: value}, arrays), group
        for name in entries if isinstance(entries, dict) else ():
            assert is_refused(facts | {group: entries | {name: value}}, arrays) or (name, value) == NO_TOLERANCE, name


@pytest.mark.parametrize("metric", cases(["l2", "ip"], ["ip"]))
def test_a_graph_is_restored_beside_rows_kept_elsewhere(metric):
    original, rows = lived_in(metric), ROWS[3:1050]
    index = index_from_graph_bytes(rows, graph_to_bytes(original, keep_removed=True))
    assert (index.info()["unbuilt_rows"], index.info()["removed_rows"]) == (50, 3)
    values, found = original.search(QUERIES, 10)
    assert_same(index.search(QUERIES, 10), (values, found - 3))
    index = navindex.load(io.BytesIO(saved(index)))
    index.add(ROWS[1050:])
    assert index.ids.tolist() == list(range(1097))
    assert_right(index, ROWS[3:], QUERIES)
    assert index_from_graph_bytes(rows[:0], graph_to_bytes(filled(rows[:0], metric))).ntotal == 0


def test_a_graph_is_not_restored_beside_other_rows():
    rows, payload = ROWS[3:1050], graph_to_bytes(lived_in("l2"))
    for other in (rows[1:], rows[::-1], rows[:, 1:]):
        with pytest.raises(IndexFileError, match="other rows"):
            index_from_graph_bytes(other, payload)
    with pytest.raises(IndexFileError, match="cut short"):
        index_from_graph_bytes(rows, payload[:-1])
    with pytest.raises(ValueError, match="cosine"):
        graph_to_bytes(filled(rows, "cosine"))
    with pytest.raises(ValueError, match="rounded"):
        graph_to_bytes(filled(rows, precision=16))
