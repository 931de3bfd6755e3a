"""Embeddings as programs save them: beside texts and counts, and with the traces of calls that failed."""

import base64
import csv
import gzip
import json
import os
import struct
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import save_file

from navindex.formats import read_vectors
from navindex.formats.labels import ids_or_labels
from navindex.formats.reader import read_file
from navindex.formats.reading import Options

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LISTS = [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9], [1.1, 1.2, 1.3]]
ROWS = np.float32(LISTS)
WORDS = ["the", "é", "#", "of"]
TABLE = pd.DataFrame({"text": WORDS, "n_tokens": [12, 40, 7, 31], "embedding": LISTS})
BY_WORD = dict(zip(WORDS, LISTS, strict=True))
RECORDS = TABLE.to_dict("records")


def assert_rows(vectors, expected=ROWS):
    np.testing.assert_array_equal(np.float32(vectors), expected, strict=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (file := tmp_path / "saved").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_vectors(file, **options)

    return read


@pytest.mark.parametrize(
    "number", ["01", "01b", "02", "02b", "03", "03b", "03c", "03d", "06", "07", "08", "08b", "09", "11"]
)
def test_a_sample_gives_its_four_vectors(shared_data, number):
    (file,) = (shared_data / "saved-embeddings").glob(f"{number}-*")
    assert_rows(read_vectors(file))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("03e-bytes.parquet", "column 'embedding' .* bytes"),
        ("04-nan-row.csv", "line 3 is empty"),
        ("04b-none-embedding.csv", "line 3 is empty"),
        ("05-failed-first-row.csv", "line 2: `embedding` is 'ERROR'"),
        ("10-missing-embedding.csv", "line 3: `embedding` is empty"),
    ],
)
def test_a_sample_that_cannot_be_read_names_the_place(shared_data, name, message):
    with pytest.raises(ValueError, match=message):
        read_vectors(shared_data / "saved-embeddings" / name)


PRINTED = {
    "NumPy scalars": lambda row: str(list(np.float32(row))),
    "NumPy array": lambda row: str(np.array(row)),
    "NumPy repr": lambda row: repr(np.float32(row)),
    "batch of one": lambda row: str([row]),
    "tuple": lambda row: str(tuple(row)),
    "torch": lambda row: f"tensor({row}, device='cuda:0', grad_fn=<SelectBackward0>)",
    "TensorFlow": lambda row: f"tf.Tensor({np.array(row)}, shape=(3,), dtype=float32)",
    "Spark": lambda row: f"DenseVector({row})",
    "PostgreSQL array": lambda row: "{" + ",".join(map(str, row)) + "}",
    "R": lambda row: f"c{tuple(row)}",
    "spaces": lambda row: " ".join(map(str, row)),
}


@pytest.mark.parametrize("name", ["embedding", "output"])
@pytest.mark.parametrize("form", PRINTED)
def test_a_printed_vector_is_read_and_the_count_beside_it_is_not(read, form, name):
    table = TABLE.drop(columns="embedding").assign(**{name: list(map(PRINTED[form], LISTS))})
    for content in (table.to_csv(), table.to_parquet(), table.to_json(orient="records", lines=True)):
        assert_rows(read(content))


@pytest.mark.parametrize("place", [0, *(pytest.param(place, marks=pytest.mark.slow) for place in (1, 2)), 3])
@pytest.mark.parametrize("failure", [None, "ERROR", "Rate limit reached, retry in 20 s", "[]", "nan", "[0.1, 0.2"])
def test_a_row_whose_embedding_failed_is_named_wherever_it_lies(read, failure, place):
    table = TABLE.assign(embedding=[failure if at == place else str(row) for at, row in enumerate(LISTS)])
    with pytest.raises(ValueError, match=f"line {place + 2}"):
        read(table.to_csv(index=False))
    with pytest.raises(ValueError, match=f"line {place + 1}"):
        read(table.to_json(orient="records", lines=True))
    with pytest.raises(ValueError, match=f"row {place}"):
        read(table.to_parquet())


@pytest.mark.parametrize(
    "cell", [np.ndarray.tobytes, lambda row: base64.b64encode(row).decode(), lambda row: str(np.tile(row, 999))]
)
def test_vectors_that_cannot_be_read_back_are_not_replaced_by_a_count(read, cell):
    table = TABLE.assign(embedding=list(map(cell, ROWS)))
    for content in (table.to_csv(index=False), table.to_parquet()):
        with pytest.raises(ValueError, match="embedding"):
            read(content)


@pytest.mark.parametrize(
    "text", ["word, " * 35_000, pytest.param("1, 2\n" * 40_000, marks=pytest.mark.slow)], ids=range(2)
)
def test_a_very_long_text_is_only_a_text(read, text):
    limit = csv.field_size_limit()
    assert_rows(read(TABLE.assign(text=["a", text, "b", "c"]).to_csv()))
    assert csv.field_size_limit() == limit


PIECES = st.sampled_from([*'#",;\t\n []{}|\\', "//", "a", "word", "1", "0.5", "nan", "```", "[1, 2]", "é"])


@given(st.lists(st.lists(PIECES, max_size=8).map("".join), min_size=4, max_size=4), st.sampled_from(",;\t"))
def test_no_text_beside_a_vector_hides_or_moves_it(tmp_path_factory, texts, delimiter):
    file = tmp_path_factory.mktemp("texts") / "a.csv"
    TABLE.assign(text=texts).to_csv(file, sep=delimiter, index=False)
    assert_rows(read_vectors(file))


@pytest.mark.parametrize("name", ["movieId", "userID", "item_id", "ItemId", "id", "Unnamed: 0", "doc.id", "uuid"])
def test_a_numeric_id_is_no_part_of_the_vector(read, name):
    table = pd.DataFrame(ROWS, pd.Index([318, 50, 2571, 296], name=name), list("xyz")).reset_index()
    for content in (table.to_csv(index=False), table.to_parquet(), table.to_json(orient="records")):
        assert_rows(read(content))


LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
JSON = {
    "lines": LINES,
    "lines from Windows": (LINES.replace("\n", "\r\n") + "\r\n").encode("utf-16"),
    "gzip": gzip.compress(LINES.encode()),
    "indented": json.dumps(RECORDS, indent=2),
    "matrix": json.dumps(LISTS, indent=1),
    "numbers in quotes": json.dumps([list(map(str, row)) for row in LISTS]),
    "mapping": json.dumps(BY_WORD),
    "mapping beside a model": json.dumps({"model": "m", "embeddings": BY_WORD, "usage": {"tokens": 9}}),
    "mapping in a wrapper": json.dumps({"ok": True, "result": {"model": "m", "embeddings": BY_WORD}}),
    "pandas, one column": TABLE[["embedding"]].set_axis(["v"], axis=1).to_json(),
    "mapping under any name": json.dumps({"model": "m", "data": BY_WORD}),
    "columns": json.dumps(TABLE.to_dict("list")),
    "response": json.dumps({"data": RECORDS, "usage": {"total_tokens": 90}}),
    "nested": "\n".join(json.dumps({"id": 1, "body": {"data": [record]}}) for record in RECORDS),
    "token numbers": "\n".join(json.dumps({"input_ids": [1, 2, 3], "embedding": row}) for row in LISTS),
    **{f"pandas {form}": TABLE.to_json(orient=form) for form in ("columns", "index", "split", "table", "values")},
}


@pytest.mark.parametrize("form", JSON)
def test_json_gives_its_vectors_in_every_arrangement(read, form):
    assert_rows(read(JSON[form]))


def test_a_llama_index_store_gives_one_vector_for_each_label(tmp_path):
    # The layout of SimpleVectorStore.persist.
    store = {
        "embedding_dict": BY_WORD,
        "text_id_to_ref_doc_id": dict.fromkeys(WORDS, "doc"),
        "metadata_dict": {word: {"file_size": 7, "page": 2} for word in WORDS},
    }
    (file := tmp_path / "default__vector_store.json").write_text(json.dumps(store))
    reading = read_file(file, Options(ids="key"))
    assert_rows(reading.vectors)
    assert reading.ids == WORDS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINES[:-9], "line 4, .* not valid JSON"),
        (LINES + '{"text": "x"}', "line 5: `embedding` is missing"),
        (LINES + '{"embedding": [1, 2]}', "line 5 has 2 values"),
        (LINES + '{"embedding": [1, NaN, 2]}', "line 5: .* not a finite number"),
        (LINES + '{"embedding": [1, true, 2]}', "line 5"),
        ('{"a": [0.5, 1], "vector": [1.5, 2], "id": "x"}\n' * 2, "'a', 'vector' .* columns option"),
        ("[[Infinity, 1], [2, 3]]", "row 0: .* not a finite number"),
        ('{"text": "x"}\n', "none of its fields"),
        (json.dumps({"model": "m", "embeddings": {"a": [0.5, 1.5], "b": "ERROR"}}), "row 1: `embeddings` is 'ERROR'"),
        (json.dumps({"id": "a", "embedding": {"indices": [1, 7], "values": [0.5, 1.5]}}), "'embedding' may hold"),
        ('{"a":' * 5000, "nested too deeply"),
    ],
    ids=range(11),
)
def test_a_fault_in_json_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def word2vec(rows, end=b"\n"):
    entries = (word.encode() + b" " + row.tobytes() + end for word, row in zip(WORDS, rows, strict=True))
    return b"4 %d\n" % rows.shape[1] + b"".join(entries)


@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize("rows", [ROWS, 0 * ROWS, np.frombuffer(b" \n\x80=" * 12, "<f4").reshape(4, 3)])
def test_binary_word2vec_gives_its_words_and_vectors(tmp_path, rows, end):
    (file := tmp_path / "a.bin.gz").write_bytes(gzip.compress(word2vec(rows, end)))
    reading = read_file(file, Options(ids="0"))
    assert_rows(reading.vectors, rows)
    assert reading.ids == WORDS


def test_binary_word2vec_must_hold_what_it_claims(read):
    whole = word2vec(ROWS)
    for content in (whole[:-3], b"3" + whole[1:], b"99999999999" + whole[1:], word2vec(np.float64(ROWS))):
        with pytest.raises(ValueError, match="float32 values"):
            read(content)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1"])
def test_safetensors_are_mapped(tmp_path, dtype):
    rows = (10 * ROWS).astype(dtype)
    save_file({"bias": np.ones(3), "weight": rows}, file := tmp_path / "a")
    vectors = read_vectors(file)
    assert isinstance(vectors, np.memmap)
    np.testing.assert_array_equal(np.asarray(vectors), rows, strict=True)
    file.with_name("cut").write_bytes(file.read_bytes()[:-1])
    with pytest.raises(ValueError, match="claims"):
        read_vectors(file.with_name("cut"))


def test_bfloat16_becomes_float32(read):
    header = json.dumps({"x": {"dtype": "BF16", "shape": [1, 2], "data_offsets": [0, 4]}}).encode()
    assert_rows(read(struct.pack("<Q", len(header)) + header + b"\x80\x3f\x20\xc0"), np.float32([[1, -2.5]]))


def test_sparse_and_dense_rows_of_spark_are_read_together(tmp_path):
    rows = [
        {"type": 0, "size": 3, "indices": [2], "values": [0.5]},
        {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]},
    ]
    pq.write_table(pa.table({"n": [4, 9], "features": rows}), tmp_path / "a.parquet")
    assert read_vectors(tmp_path / "a.parquet").tolist() == [[0, 0, 0.5], [1, 2, 3]]


def test_a_folder_gives_its_parts_in_natural_order_and_names_what_else_it_holds(tmp_path):
    (tmp_path / "year=2").mkdir()
    TABLE[:1].to_parquet(tmp_path / "part.2.parquet")
    TABLE[:0].to_parquet(tmp_path / "part.3.parquet")
    TABLE[1:3].to_parquet(tmp_path / "part.10.parquet")
    TABLE[3:].to_parquet(tmp_path / "year=2" / "000000_0")
    for name in ("_SUCCESS", ".part.2.parquet.crc", "notes.txt"):
        (tmp_path / name).write_text("x")
    reading = read_file(tmp_path, Options(ids="text"))
    assert_rows(reading.vectors)
    assert reading.ids == WORDS and reading.left_out == ["column 'n_tokens'", "file 'notes.txt'"]
    for other, message in (({"embedding": [[1.0]]}, "have 1 values"), ({"v": LISTS}, "are in column 'v'")):
        pd.DataFrame(other).to_parquet(tmp_path / "part.4.parquet")
        with pytest.raises(ValueError, match=f"part.4.parquet: its vectors {message}"):
            read_vectors(tmp_path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
@pytest.mark.parametrize("content", [LINES.encode(), TABLE.to_parquet(), word2vec(ROWS)], ids=range(3))
def test_a_pipe_is_read_as_a_file_is(tmp_path, content):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert_rows(read_vectors(pipe))


def test_missing_and_binary_labels_become_text():
    assert ids_or_labels(["a", None]) == ["a", ""]
    assert ids_or_labels([b"ab", b"\xff\x00"]) == ["6162", "ff00"]
    assert ids_or_labels([b"\xfe" * 16]) == ["fe" * 16]
    assert ids_or_labels([b"caf\xe9"], "cp1252") == ["café"]


def test_ids_that_floats_may_have_rounded_are_refused(tmp_path):
    np.save(file := tmp_path / "a.npy", np.float32([[7, 0.5], [2**24 + 1, 1.5]]))
    with pytest.raises(ValueError, match=r"row 1 .* rounded"):
        read_file(file, Options(ids="0"))


def test_ids_that_pandas_wrote_as_floats_are_whole_numbers():
    assert ids_or_labels(["318.0", "0.0"]).tolist() == [318, 0]


@pytest.mark.parametrize("title", ["1984", "1 2", "[1, 2]", "N/A", '5"'])
def test_a_title_that_looks_like_numbers_is_no_part_of_a_lone_query(read, title):
    assert_rows(read(pd.DataFrame(ROWS[:1], columns=list("xyz")).assign(title=title).to_csv(index=False)), ROWS[:1])
