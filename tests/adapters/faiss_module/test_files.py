"""Files in both directions, and conversion."""

import copy
import io
import mmap
import os
import pickle
import struct
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import faiss as real
import numpy as np
import pytest

from navindex import IndexFileError
from navindex_adapters import faiss as ours
from oracle import gaussian, recall, top_k

ROWS = gaussian(1500, 12)
QUERIES = gaussian(100, 12, seed=1)


def filled(faiss, description, metric=1, rows=ROWS):
    index = faiss.index_factory(rows.shape[1], description, metric)
    index.add_with_ids(rows, np.arange(len(rows)) * 5 - 20) if "IDMap" in description else index.add(rows)
    return index


def assert_same_answers(found, expected, queries=QUERIES):
    (scores, labels) = found.search(queries, 5)
    (right_scores, right_labels) = expected.search(queries, 5)
    np.testing.assert_array_equal(labels, right_labels)
    np.testing.assert_allclose(scores, right_scores, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("description", ["Flat", "IDMap,Flat", "IDMap2,Flat"])
@pytest.mark.parametrize("metric", [0, 1])
def test_exact_indexes_make_the_same_file_as_faiss_and_read_its(description, metric, tmp_path):
    theirs = tmp_path / "theirs"
    mine = tmp_path / "mine é ü"
    expected = filled(real, description, metric)
    real.write_index(expected, str(theirs))
    ours.write_index(filled(ours, description, metric), mine)
    assert mine.read_bytes() == theirs.read_bytes()
    loaded = ours.read_index(theirs, ours.IO_FLAG_MMAP)
    assert type(loaded).__name__ == type(real.read_index(str(mine))).__name__
    assert_same_answers(loaded, expected)


@pytest.mark.parametrize(
    ("description", "metric"),
    [
        ("Nav", 0),
        ("IDMap2,Nav", 1),
        pytest.param("Nav", 1, marks=pytest.mark.slow),
        pytest.param("IDMap2,Nav", 0, marks=pytest.mark.slow),
    ],
)
def test_the_graph_rides_in_a_trailer_that_faiss_ignores(description, metric, tmp_path):
    rows = ROWS.copy()
    rows[[3, 900]] = np.nan
    index = filled(ours, description, metric, rows)
    expected = filled(real, description.replace("Nav", "Flat"), metric, rows)
    for each in (index, expected):
        each.remove_ids(np.array([0, 10, 500]))
    index.build()
    ours.write_index(index, path := str(tmp_path / "index"))
    assert_same_answers(real.read_index(path), expected)

    loaded = ours.read_index(path)
    assert loaded.recall == 0.99 and loaded._stored().core.certified
    assert loaded._stored().core.graph == index._stored().core.graph
    assert_same_answers(loaded, index)
    assert ours.read_index(path, recall=0.9).recall == 0.9
    assert_same_answers(ours.read_index(path, recall=None), expected)


def test_a_graph_that_was_saved_after_removals_goes_on_changing():
    index = filled(ours, "Nav")
    expected = filled(real, "Flat")
    index.recall = 1.0
    index.build()
    for round in range(3):
        for each in (index, expected):
            each.remove_ids(np.arange(round, 200, 9))
            each.add(gaussian(5, 12, seed=10 + round))
        index = pickle.loads(pickle.dumps(index))
        np.testing.assert_array_equal(index.reconstruct_n(), rows := expected.reconstruct_n())
        np.testing.assert_array_equal(index.search(rows, 1)[1][:, 0], np.arange(len(rows)))


@pytest.mark.slow
def test_the_trailer_does_not_hold_the_vectors_again():
    rows = gaussian(500, 8) @ gaussian(8, 512, seed=1)
    (index := filled(ours, "Nav", rows=rows)).build()
    assert 1.01 * rows.nbytes < ours.serialize_index(index).size < 1.6 * rows.nbytes


def through_bytes(index):
    return ours.deserialize_index(ours.serialize_index(index))


def through_pickle(index):
    return pickle.loads(pickle.dumps(index))


@pytest.mark.parametrize("reload", [through_bytes, through_pickle])
def test_saving_keeps_the_graph_and_builds_none(reload):
    index = filled(ours, "Nav", rows=ROWS[:300])
    assert (reload(index).guarantee, reload(index).recall, index.guarantee) == ("none", 0.99, "none")
    index.build()
    index.add(ROWS[300:305])
    for each in (reload(index), index):
        assert each.guarantee == "navigable" and each._rows.core.info()["unbuilt_rows"] == 5


@pytest.mark.parametrize("description", ["IDMap2,Flat", "IDMap2,Nav"])
def test_nothing_of_a_removed_row_is_saved_but_a_copy_keeps_the_graph_as_it_stands(description):
    rows = ROWS[:301].copy()
    rows[8, 0] = np.nan
    ids = 0x0123456789ABCD00 + np.arange(301)
    index = ours.index_factory(12, description)
    index.add_with_ids(rows[:300], ids[:300])
    index.build()
    index.add_with_ids(rows[300:], ids[300:])
    removed = [7, 8, 300]
    secrets = [each.tobytes() for each in (*rows[removed], *ids[removed])]
    assert all(secret in pickle.dumps(index) for secret in secrets)
    index.remove_ids(ids[removed])
    for data in (ours.serialize_index(index).tobytes(), pickle.dumps(index)):
        assert not [secret for secret in secrets if secret in data]
    clones = [ours.clone_index(index), copy.copy(index), copy.deepcopy(index)]
    assert [each._stored().core.info()["removed_rows"] for each in (index, *clones)] == [2] * 4
    for each in (through_bytes(index), through_pickle(index), *clones):
        found = each.search(np.delete(rows, removed, axis=0), 1)[1]
        np.testing.assert_array_equal(found.ravel(), np.delete(ids, removed))
        each.reset()
    assert index.ntotal == 298


def mapped_bytes(path):
    """How much of the file this process maps so that other processes share it."""
    with open("/proc/self/maps") as maps:
        spans = [line.split()[0].split("-") for line in maps if line.rstrip().endswith(str(path)) and " r--s " in line]
    return sum(int(stop, 16) - int(start, 16) for start, stop in spans)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("description", "metric", "options"), [("Flat", 1, {}), ("IDMap2,Flat", 0, {"recall": 1.0}), ("IDMap,Nav", 1, {})]
)
def test_a_mapped_file_shares_its_pages_and_can_be_changed_and_replaced(description, metric, options, tmp_path):
    expected = filled(real, description.replace("Nav", "Flat"), metric, ROWS[:600])
    (source := filled(ours, description, metric, ROWS[:600])).build()
    ours.write_index(source, path := tmp_path / "index")
    index = ours.read_index(path, ours.IO_FLAG_MMAP_IFC, **options)
    assert index.guarantee == source.guarantee
    assert_same_answers(index, expected, ROWS[:20])
    assert index._stored().core._manager.snapshot.table.columns.is_in_file
    assert mapped_bytes(path) > ROWS[:600].nbytes - mmap.PAGESIZE
    for each in (index, expected):
        each.add_with_ids(QUERIES, 9000 + np.arange(100)) if "IDMap" in description else each.add(QUERIES)
        each.remove_ids(np.array([0, 10]))
    ours.write_index(index, path)
    for each in (index, ours.clone_index(index), ours.read_index(path, recall=None)):
        assert_same_answers(each, expected, ROWS[:20])


@pytest.mark.skipif(os.name != "posix", reason="Windows does not let a mapped file be changed")
def test_a_mapped_file_that_is_changed_in_place_is_noticed(tmp_path):
    ours.write_index(filled(ours, "Flat"), path := tmp_path / "index")
    index = ours.read_index(path, ours.IO_FLAG_MMAP_IFC)
    path.write_bytes(b"")
    for call in (
        lambda: index.search(QUERIES, 1),
        lambda: index.search(np.float32([[1e19] * 12]), 1),
        lambda: index.range_search(QUERIES, 9.0),
        lambda: index.reconstruct(7),
        lambda: ours.serialize_index(index),
    ):
        with pytest.raises(IndexFileError, match="changed in place"):
            call()


def test_files_that_cannot_be_mapped_are_read_or_refused_as_without_the_flag(tmp_path):
    for rows in (ROWS[:0], np.vstack([ROWS[:300], np.full((1, 12), np.nan, "f4")])):
        for description in ("Flat", "Nav"):
            ours.write_index(filled(ours, description, rows=rows), path := tmp_path / "index")
            np.testing.assert_array_equal(ours.read_index(path, ours.IO_FLAG_MMAP_IFC).reconstruct_n(), rows)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(RuntimeError, match="cut short"):
        ours.read_index(path, ours.IO_FLAG_MMAP_IFC)


def test_the_later_of_two_writers_wins_as_in_faiss(tmp_path):
    ours.write_index(filled(ours, "Flat"), path := tmp_path / "index")
    for count, index in enumerate([ours.read_index(path), ours.read_index(path)], 1):
        index.add(QUERIES[:count])
        ours.write_index(index, path)
    assert ours.read_index(path).ntotal == len(ROWS) + 2


@pytest.mark.skipif(os.name != "posix", reason="it uses user ids")
@pytest.mark.parametrize("description", ["Flat", "L2norm,Flat"])
def test_a_read_only_file_is_not_replaced(description):
    index = filled(ours, description)
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        ours.write_index(filled(ours, "Flat", rows=ROWS[:3]), path := os.path.join(folder, "index"))
        os.chmod(folder, 0o777)
        os.chmod(path, 0o444)
        os.seteuid(user or 65534)  # Root may write any file.
        try:
            for write in (lambda: ours.write_index(index, path), lambda: ours.FileIOWriter(path)):
                with pytest.raises(PermissionError, match="index: Permission denied") as caught:
                    write()
                assert isinstance(caught.value, RuntimeError)  # As FAISS's is.
        finally:
            os.seteuid(user)
        assert ours.read_index(path).ntotal == 3


@pytest.mark.parametrize("seekable", [True, False])
def test_indexes_follow_each_other_in_one_stream(seekable):
    file = io.BytesIO()
    descriptions = ["Flat", "IDMap,Nav", "IDMap2,Flat"]
    for description in descriptions:
        writer = ours.BufferedIOWriter(ours.PyCallbackIOWriter(file.write, 999))
        ours.write_index(filled(ours, description, rows=ROWS[:50]), writer)
    file.write(b"and more")
    file.seek(0)
    reader = ours.BufferedIOReader(ours.PyCallbackIOReader(file.read if seekable else lambda n: file.read(min(n, 7))))
    loaded = [ours.read_index(reader) for _ in descriptions]
    assert [(index.ntotal, index.recall) for index in loaded] == [(50, None), (50, 0.99), (50, None)]
    assert (file.read() if seekable else reader.read_bytes(99)) == b"and more"


@pytest.mark.parametrize("way", ["buffered", "raw", "function", "path"])
def test_reading_from_a_pipe_that_stays_open_returns(way):
    descriptions = ["Flat"] if way == "path" else ["Flat", "IDMap,Nav", "IDMap,HNSW4", "IDMap2,Flat"]
    source, sink = os.pipe()
    # The sink closes first, which frees a reader that hangs.
    with ThreadPoolExecutor(1) as pool, open(source, "rb") as file, open(sink, "wb", buffering=0) as pipe:
        callback = {"buffered": file.read, "raw": file.raw.read}.get(way, lambda size: os.read(source, size))
        for description in descriptions:
            index = filled(ours, description, rows=ROWS[:50])
            ours.write_index(index, ours.PyCallbackIOWriter(pipe.write))
            reader = f"/dev/fd/{source}" if way == "path" else ours.PyCallbackIOReader(callback)
            loaded = pool.submit(ours.read_index, reader).result(timeout=60)
            np.testing.assert_array_equal(ours.serialize_index(loaded), ours.serialize_index(index))


def unannounced(data):
    """A flat index with a trailer, as in the oldest files."""
    return data[:16] + struct.pack("<q", 1 << 20) + data[24:]


def test_an_exact_index_is_read_without_a_look_at_what_follows_in_a_pipe():
    class Pipe(io.BufferedReader):
        def peek(self, size=0):
            raise AssertionError("this would wait for the writer")

    source, sink = os.pipe()
    with Pipe(io.FileIO(source)) as file, open(sink, "wb", buffering=0) as pipe:
        ours.write_index(filled(ours, "Flat", rows=ROWS[:50]), ours.PyCallbackIOWriter(pipe.write))
        assert ours.read_index(ours.PyCallbackIOReader(file.read)).ntotal == 50


def test_what_follows_an_exact_index_in_a_pipe_is_left_there():
    source, sink = os.pipe()
    with open(sink, "wb") as pipe:
        pipe.write(ours.serialize_index(filled(ours, "Flat", rows=ROWS[:50])).tobytes() + b"NAVY blue")
    with open(source, "rb") as file:
        assert ours.read_index(ours.PyCallbackIOReader(file.read)).ntotal == 50
        assert file.read() == b"NAVY blue"


def test_a_trailer_that_is_not_announced_is_found_in_files_and_passed_over_behind_a_function():
    data = unannounced(ours.serialize_index(filled(ours, "Nav", rows=ROWS[:50])).tobytes())
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.seek(0)
        for source in (ours.PyCallbackIOReader(file.read), ours.FileIOReader(file.name), file.name):
            assert ours.read_index(source).recall == 0.99
    stream = io.BytesIO(2 * data)
    reader = ours.PyCallbackIOReader(lambda size: stream.read(size))
    for _ in range(2):
        np.testing.assert_array_equal(ours.read_index(reader).reconstruct_n(), ROWS[:50])


@pytest.mark.parametrize("description", ["IDMap,Flat", "IDMap,IVF4,Flat", "IDMap2,HNSW4", "SQ8"])
@pytest.mark.parametrize("streams", [ours, real])
def test_every_reader_and_writer_carries_every_index(description, streams, tmp_path):
    indexes = [faiss.index_factory(12, description) for faiss in (ours, real)]
    for index in indexes if "IVF" not in description else ():
        index.train(ROWS)
        index.add_with_ids(ROWS[:40], np.arange(40) * 3) if "IDMap" in description else index.add(ROWS[:40])
    expected = real.serialize_index(indexes[1])
    ours.write_index(indexes[0], streams.FileIOWriter(path := str(tmp_path / "index")))
    assert (tmp_path / "index").read_bytes() == expected.tobytes()
    in_memory = streams.VectorIOReader()
    ours.copy_array_to_vector(expected, in_memory.data)
    for source in (path, in_memory, streams.FileIOReader(path), ours.BufferedIOReader(streams.FileIOReader(path))):
        loaded = ours.read_index(source)
        assert type(loaded).__name__ == type(indexes[1]).__name__
        np.testing.assert_array_equal(ours.serialize_index(loaded), expected)


def test_writers_deliver_every_byte():
    class Slow(io.RawIOBase):
        data = b""

        def write(self, block):
            self.data += block[:1000]
            return len(block[:1000])

    slow = Slow()
    vector = ours.VectorIOWriter()
    for writer in (ours.PyCallbackIOWriter(slow.write), vector):
        ours.write_index(filled(ours, "Flat"), writer)
    assert (
        slow.data == ours.vector_to_array(vector.data).tobytes() == real.serialize_index(filled(real, "Flat")).tobytes()
    )


@pytest.mark.parametrize("description", ["Flat", "L2norm,Flat"])
def test_a_failed_write_leaves_the_old_file(description, tmp_path):
    resource = pytest.importorskip("resource")
    ours.write_index(filled(ours, "Flat", rows=ROWS[:3]), path := tmp_path / "index")
    large = filled(ours, description)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(RuntimeError, match="could not write"):
            ours.write_index(large, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ours.read_index(path).ntotal == 3 and list(tmp_path.iterdir()) == [path]


def test_missing_foreign_and_cut_files_are_refused_with_the_cause(tmp_path):
    with pytest.raises(RuntimeError, match=r"nothing.*No such file"):
        ours.read_index(tmp_path / "nothing")
    with pytest.raises(IndexFileError, match="not recognized"):
        ours.deserialize_index(b"PK\3\4" + bytes(99))
    whole = real.serialize_index(filled(real, "IDMap,Flat", rows=ROWS[:2])).tobytes()
    for size in range(len(whole)):
        with pytest.raises(RuntimeError, match="cut short"):
            ours.deserialize_index(whole[:size])


def test_a_header_that_claims_too_much_allocates_nothing():
    data = bytearray(real.serialize_index(filled(real, "Flat")))
    struct.pack_into("<q", data, 8, 2**50)
    with pytest.raises(RuntimeError, match="damaged"):
        ours.deserialize_index(data)
    struct.pack_into("<Q", data, 37, 12 * 2**50)
    with pytest.raises(RuntimeError, match="cut short"):
        ours.deserialize_index(data)


def test_damage_to_the_trailer_or_under_it_is_noticed_and_the_vectors_can_be_saved():
    (index := filled(ours, "Nav", rows=ROWS[:300])).build()
    whole = ours.serialize_index(index)
    start = 45 + ROWS[:300].nbytes
    flipped = [100, *range(start, start + 44), len(whole) - 1]
    for data in [whole[:-1], whole[:start], *(whole ^ (np.arange(len(whole)) == place) for place in flipped)]:
        with pytest.raises(RuntimeError, match="recall=None"):
            ours.deserialize_index(data)
        assert ours.deserialize_index(data, recall=None).ntotal == 300


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: real.index_factory(12, "IVF4,Flat"), "IndexIVFFlat"),
        (lambda: real.index_factory(12, "IVF4,SQ8"), "IndexIVFScalarQuantizer"),
        (lambda: real.index_factory(12, "IDMap,HNSW8"), "IndexHNSWFlat"),
        (lambda: real.index_factory(12, "PQ4"), "IndexPQ"),
        (lambda: real.index_factory(12, "SQ8"), "IndexScalarQuantizer"),
        (lambda: real.index_factory(12, "LSH"), "IndexLSH"),
        (lambda: real.index_factory(12, "NSG8"), "IndexNSG"),
        (lambda: real.index_factory(12, "RaBitQ"), "IndexRaBitQ"),
        (lambda: real.index_factory(12, "SQ8,RFlat"), "IndexRefine"),
        (lambda: real.index_factory(12, "L2norm,Flat"), "IndexPreTransform"),
        (lambda: real.IndexFlat(12, real.METRIC_L1), "METRIC_L1"),
    ],
)
def test_other_indexes_are_refused_by_name_where_they_would_have_to_be_ours(make, name):
    with pytest.raises(RuntimeError, match=f"{name} .*not offered"):
        ours.from_faiss(make())
    with pytest.raises(RuntimeError, match=f"{name} .*cannot have recall="):
        ours.deserialize_index(real.serialize_index(make()), recall=0.9)


def test_a_file_from_2023_answers_as_in_faiss(shared_data):
    path = str(shared_data / "formats" / "notionqa_2023-05.index")
    index = ours.read_index(path)
    expected = real.read_index(path)
    assert (type(index), index.ntotal, index.d) == (ours.IndexFlatL2, 194, 1536)
    rows = expected.reconstruct_n()
    assert_same_answers(index, expected, 0.7 * rows[:60] + 0.3 * rows[-60:])


def test_the_public_ivf_file_opens_as_in_faiss(shared_data):
    path = shared_data / "formats" / "IVF256_PQ4.empty.faissindex"
    np.testing.assert_array_equal(
        ours.serialize_index(ours.read_index(path)), real.serialize_index(real.read_index(str(path)))
    )


@pytest.mark.parametrize("description", ["Flat", "IDMap,Flat", "IDMap2,Flat"])
def test_an_exact_index_goes_to_faiss_and_back_unchanged(description):
    source = filled(real, description, 0)
    converted = ours.from_faiss(source)
    assert_same_answers(converted, source)
    np.testing.assert_array_equal(real.serialize_index(ours.to_faiss(converted)), real.serialize_index(source))


@pytest.mark.parametrize(("number", "metric"), [(1, "l2"), (0, "ip")])
def test_the_exported_hnsw_is_our_graph_and_survives_faiss_files(number, metric):
    index = filled(ours, "Nav", number)
    exported = real.deserialize_index(real.serialize_index(ours.to_faiss(index)))
    assert type(exported) is real.IndexHNSWFlat
    table = real.vector_to_array(exported.hnsw.neighbors).reshape(len(ROWS), -1)
    graph = index._rows.core.graph
    assert all(row[row >= 0].tolist() == graph.neighbors(node).tolist() for node, row in enumerate(table))
    assert recall(ROWS, QUERIES, exported.search(QUERIES, 10)[1], metric) >= 0.98
    exported.add(9 * QUERIES[:1])
    assert exported.search(9 * QUERIES[:1], 1)[1] == len(ROWS)


def test_faiss_finds_every_row_of_the_exported_graph_with_the_smallest_beam():
    exported = ours.to_faiss(filled(ours, "Flat"), graph=True)
    exported.hnsw.efSearch = 1
    np.testing.assert_array_equal(exported.search(ROWS, 1)[1][:, 0], np.arange(len(ROWS)))


def test_the_export_keeps_ids_copies_and_the_places_of_nan_rows():
    rows = np.vstack([np.full((2, 12), np.nan), ROWS, ROWS[:1], ROWS[:1], ROWS[:1]]).astype(np.float32)
    exported = ours.to_faiss(filled(ours, "IDMap2,Nav", rows=rows))
    assert type(exported) is real.IndexIDMap2 and type(real.downcast_index(exported.index)) is real.IndexHNSWFlat
    assert set(exported.search(ROWS[:1], 4)[1][0]) == set((top_k(rows, ROWS[:1], 4)[1][0] * 5 - 20).tolist())
    np.testing.assert_array_equal(exported.reconstruct(5 * 9 - 20), rows[9])


@pytest.mark.parametrize("count", [0, 1])
def test_tiny_graphs_export(count):
    exported = real.clone_index(ours.to_faiss(filled(ours, "Nav", rows=ROWS[:count])))
    assert exported.search(ROWS[:1], 2)[1].tolist() == [[count - 1, -1]]


def test_a_row_that_the_exported_graph_would_lose_is_refused():
    index = filled(ours, "Nav", rows=np.float32([[1, 0], [1e19, 0]]))
    with pytest.raises(ValueError, match="row 1"):
        ours.to_faiss(index)
    assert ours.to_faiss(index, graph=False).ntotal == 2
