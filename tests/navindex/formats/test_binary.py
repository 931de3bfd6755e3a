import io
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import faiss
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from navindex.formats import read_vectors
from navindex.formats.reader import declared_metric

ROWS = np.random.default_rng(0).integers(0, 100, (7, 5))


def vecs(rows, dtype):
    return b"".join(struct.pack("<i", len(row)) + row.astype(dtype).tobytes() for row in rows)


def hdf5(file, **options):
    with h5py.File(file, "w") as store:
        store.create_dataset("train", data=ROWS.astype("f4"), **options)
        store["test"] = ROWS[:2]


def flat_index(file):
    index = faiss.IndexFlatIP(5)
    index.add(ROWS.astype("f4"))
    faiss.write_index(index, str(file))


MAPPED = {
    "a.fvecs": lambda f: f.write_bytes(vecs(ROWS, "<f4")),
    "a.IVECS": lambda f: f.write_bytes(vecs(ROWS, "<i4")),
    "a.bvecs": lambda f: f.write_bytes(vecs(ROWS, "u1")),
    "a.fbin": lambda f: f.write_bytes(struct.pack("<II", 7, 5) + ROWS.astype("<f4").tobytes()),
    "a.u8bin": lambda f: f.write_bytes(struct.pack("<II", 7, 5) + ROWS.astype("u1").tobytes()),
    "a.i8bin": lambda f: f.write_bytes(struct.pack("<II", 7, 5) + ROWS.astype("i1").tobytes()),
    "a.npy": lambda f: np.save(f, ROWS),
    "fortran.npy": lambda f: np.save(f, np.asfortranarray(ROWS, ">f2")),
    "a.npz": lambda f: np.savez(f, names=np.array([{}]), vectors=ROWS, ids=np.arange(7)),
    "a.hdf5": hdf5,
    "hdf5-with-no-suffix": hdf5,
    "a.index": flat_index,
}
LOADED = {
    "packed.npz": lambda f: np.savez_compressed(f, np.asfortranarray(ROWS)),
    "packed.h5": lambda f: hdf5(f, compression="gzip", chunks=(3, 2)),
    "lists.parquet": lambda f: pd.DataFrame({"year": 1999, "text": "x", "v": list(ROWS)}).to_parquet(f),
    "columns.parquet": lambda f: pd.DataFrame(ROWS, list(ROWS[:, 0]), list("abcde")).assign(id=3).to_parquet(f),
    "groups.parquet": lambda f: pq.write_table(
        pa.table({"v": pa.FixedSizeListArray.from_arrays(ROWS.ravel(), 5)}), f, row_group_size=2
    ),
}
WRITERS = MAPPED | LOADED


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_rows_and_is_mapped_where_it_can_be(tmp_path, name):
    WRITERS[name](tmp_path / name)
    vectors = read_vectors(tmp_path / name)
    np.testing.assert_array_equal(vectors, ROWS)
    assert isinstance(vectors, np.memmap) == (name in MAPPED)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused_by_name(tmp_path, name):
    WRITERS[name](file := tmp_path / name)
    whole = file.read_bytes()
    for size in (3, len(whole) // 2, len(whole) - 1):
        file.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=name):
            read_vectors(file)


@pytest.mark.parametrize("name", ["a.fvecs", "a.fbin", "a.npy", "a.npz", "packed.npz", "a.index"])
@given(st.data())
def test_a_changed_byte_gives_an_array_or_a_value_error(tmp_path_factory, name, data):
    WRITERS[name](file := tmp_path_factory.mktemp("changed") / name)
    damaged = bytearray(file.read_bytes())
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    file.write_bytes(damaged)
    try:
        assert read_vectors(file).ndim == 2
    except ValueError as error:
        assert name in str(error)


def test_a_header_that_claims_too_much_is_refused_before_any_allocation(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (10**7, 100)})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", header.getvalue())
    (tmp_path / "a.fbin").write_bytes(struct.pack("<II", 2**32 - 1, 1000))
    (tmp_path / "a.fvecs").write_bytes(struct.pack("<if", 2**31 - 1, 0))
    (tmp_path / "a.vec").write_text("999999999999 2\nthe 0.5 0.25\n")
    for name, chunks in (("plain.h5", None), ("chunked.h5", (10, 100))):
        with h5py.File(tmp_path / name, "w") as store:
            store.create_dataset("train", (10**7, 100), "f4", chunks=chunks)
    tracemalloc.start()
    for file in tmp_path.iterdir():
        with pytest.raises(ValueError, match="claims"):
            read_vectors(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_rows_of_another_length_are_named(tmp_path):
    (tmp_path / "a.fvecs").write_bytes(vecs([np.ones(3), np.ones(1), np.ones(1)], "<f4"))
    with pytest.raises(ValueError, match="row 1 claims 1 values"):
        read_vectors(tmp_path / "a.fvecs")


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ([[1.0, 2.0], [3.0]], "row 1 .* has 1 values"),
        ([[1.0], None], "row 1 .* missing"),
        ([[1, 2], [3, None]], "row 1"),
    ],
)
def test_faults_in_a_parquet_column_name_their_row(tmp_path, lists, message):
    pq.write_table(pa.table({"v": lists}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match=message):
        read_vectors(tmp_path / "a.parquet")


def test_a_choice_that_the_file_leaves_open_needs_an_option(tmp_path):
    np.savez(tmp_path / "two.npz", a=ROWS, b=-ROWS)
    pd.DataFrame({"a": list(ROWS), "b": list(-ROWS)}).to_parquet(tmp_path / "two.parquet")
    for name, option in (("two.npz", "key"), ("two.parquet", "columns")):
        with pytest.raises(ValueError, match=f"'a', 'b'.* {option} option"):
            read_vectors(tmp_path / name)
        np.testing.assert_array_equal(read_vectors(tmp_path / name, **{option: "b"}), -ROWS)
    np.testing.assert_array_equal(read_vectors(tmp_path / "two.npz", key="a", columns="-1,0:2"), ROWS[:, [4, 0, 1]])


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "pickled"), (np.array([["a"]]), "real numbers"), (np.ones((2, 2, 2)), r"\(2, 2, 2\)")],
)
def test_arrays_that_are_not_vectors_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read_vectors(tmp_path / "a.npy")


def test_a_file_names_its_metric(tmp_path):
    flat_index(tmp_path / "a.index")
    hdf5(file := tmp_path / "a.hdf5")
    assert (declared_metric(tmp_path / "a.index"), declared_metric(file)) == ("ip", None)
    with h5py.File(file, "a") as store:
        store.attrs["distance"] = np.bytes_(b"angular")
    assert declared_metric(file) == "cosine"
    with h5py.File(file, "a") as store:
        store.attrs["distance"] = "hamming"
    with pytest.raises(ValueError, match="hamming"):
        declared_metric(file)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("siftsmall/siftsmall_base.fvecs", (10_000, 128)),
        ("siftsmall/siftsmall_query.fvecs", (100, 128)),
        ("siftsmall/siftsmall_groundtruth.ivecs", (100, 100)),
        ("formats/siftsmall_learn_256pts.fbin", (256, 128)),
        ("formats/opensearch_data.hdf5", (600, 16)),
        ("formats/glove.6B.100d_100.txt", (100, 100)),
        ("formats/ngt_sift_200.tsv", (200, 128)),
        ("formats/notionqa_2023-05.index", (194, 1536)),
    ],
)
def test_public_files_read_with_their_published_shape(shared_data, name, shape):
    assert read_vectors(shared_data / name).shape == shape


def test_a_faiss_index_that_is_not_flat_is_refused(shared_data):
    with pytest.raises(ValueError, match="only IndexFlatL2 and IndexFlatIP"):
        read_vectors(shared_data / "formats/IVF256_PQ4.empty.faissindex")


def test_only_parquet_needs_pyarrow_and_its_absence_names_the_extra(tmp_path):
    pq.write_table(pa.table({"embedding": ROWS.tolist()}), tmp_path / "rows.parquet")
    (tmp_path / "rows.jsonl").write_text('{"embedding": [0.5, 2.0]}')
    program = "import sys; sys.modules['pyarrow'] = None; from navindex.formats import read_vectors;"
    program += "print(read_vectors('rows.jsonl').tolist()); read_vectors('rows.parquet')"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[[0.5, 2.0]]\n"
    assert 'pip install ".[parquet]"' in done.stderr.splitlines()[-1]


def link_train(store, source, kind):
    """Give `store` an array "train" whose values lie elsewhere."""
    if kind == "external":
        store["train"] = h5py.ExternalLink(source.name, "rows")
    elif kind == "virtual":
        layout = h5py.VirtualLayout(ROWS.shape, "f4")
        layout[:] = h5py.VirtualSource(source.name, "rows", ROWS.shape)
        store.create_virtual_dataset("train", layout)
    else:
        store["raw/rows"] = ROWS
        store["raw/loop"] = store["raw"]
        store["train"] = h5py.SoftLink("/raw/rows") if kind == "soft" else store["raw/rows"]


@pytest.mark.parametrize("kind", ["external", "virtual", "soft", "hard"])
def test_an_hdf5_link_gives_its_rows_and_never_the_queries_beside_it(tmp_path, kind):
    with h5py.File(source := tmp_path / "source.h5", "w") as store:
        store["rows"] = ROWS.astype("f4")
    with h5py.File(file := tmp_path / "set.h5", "w") as store:
        store["test"] = -ROWS[:2]
        link_train(store, source, kind)
    for key in (None, "train"):
        np.testing.assert_array_equal(read_vectors(file, key=key), ROWS)
    if kind in ("external", "virtual"):
        source.unlink()
        with pytest.raises(ValueError, match=r"'train' is a .* missing"):
            read_vectors(file)


def test_a_link_under_any_name_counts_among_the_matrices(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as store:
        store["rows"] = ROWS
    with h5py.File(file := tmp_path / "set.h5", "w") as store:
        store.update(base=h5py.ExternalLink("source.h5", "rows"), queries=ROWS[:2], same=h5py.SoftLink("/queries"))
    with pytest.raises(ValueError, match="choose one of 'base', 'queries' with"):
        read_vectors(file)
    np.testing.assert_array_equal(read_vectors(file, key="same"), ROWS[:2])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_npz_with_a_flipped_bit_gives_its_rows_or_is_refused(tmp_path, save):
    rows = np.random.default_rng(0).standard_normal((40, 32), np.float32)  # More than zipfile reads ahead.
    save(file := tmp_path / "a.npz", train=rows, test=rows[:1, :2])
    whole = file.read_bytes()
    refused = 0
    for position in [*range(0, 200, 3), *range(200, len(whole) - 150, 500), *range(len(whole) - 150, len(whole), 2)]:
        file.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        try:
            np.testing.assert_array_equal(read_vectors(file), rows)
        except ValueError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    "arrays",
    [
        {"embeddings": ROWS[:, None], "boxes": ROWS},
        {"embeddings": ROWS[:, 0], "boxes": ROWS},
        {"embeddings": ROWS, "train": np.arange(3)},
        {"embeddings": ROWS, "train": ROWS[:, :2]},
        {"train/x": ROWS[:, None], "test": ROWS},
    ],
)
def test_an_array_named_like_the_vectors_is_not_passed_over(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    with h5py.File(tmp_path / "a.h5", "w") as store:
        store.update(arrays)
    for file in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"'{next(iter(arrays))}'.*--key"):
            read_vectors(file)


def test_the_only_matrix_is_read_beside_its_own_kin(tmp_path):
    for arrays in ({"embeddings": ROWS, "token_embeddings": ROWS[:, None]}, {"train/x": ROWS, "train/y": ROWS[:, 0]}):
        np.savez(tmp_path / "a.npz", **arrays)
        np.testing.assert_array_equal(read_vectors(tmp_path / "a.npz"), ROWS)
