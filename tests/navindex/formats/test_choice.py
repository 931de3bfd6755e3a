"""Which columns make the vector. The readers take the embedding or refuse, and never the numbers beside it."""

import base64
import io
import json
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

from navindex.formats import matrix, read_vectors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = 40  # More than the rows by which columns are classified.
ROWS = np.random.default_rng(0).standard_normal((COUNT, 24)).astype(np.float32)
NUMBERS = pd.DataFrame({"price": np.arange(COUNT) % 7 + 0.5, "rating": np.arange(COUNT) % 5 + 0.25})
FORMATS = {
    "csv": lambda table: table.to_csv(index=False).encode(),
    "jsonl": lambda table: table.to_json(orient="records", lines=True, double_precision=15).encode(),
    "parquet": lambda table: table.to_parquet(),
}
CELLS = {
    "list": np.ndarray.tolist,
    "printed list": lambda row: str(row.tolist()),
    "numbers in quotes": lambda row: list(map(str, row)),
    "spaces": lambda row: " ".join(map(str, row)),
    "base64": lambda row: base64.b64encode(row).decode(),
    "object": lambda row: {"values": row.tolist(), "indices": list(range(len(row)))},
}


@pytest.fixture(params=FORMATS)
def read(request, tmp_path):
    def read(table, **options):
        (file := tmp_path / f"table.{request.param}").write_bytes(FORMATS[request.param](table))
        return read_vectors(file, **options)

    return read


def assert_rows(vectors, expected):
    np.testing.assert_allclose(vectors, expected, rtol=1e-6)


def columns(names):
    return pd.DataFrame(ROWS[:, : len(names)], columns=names)


def test_a_table_with_no_embedding_gives_all_its_numbers(read):
    table = pd.DataFrame({"name": "Ada", "age": np.arange(COUNT) % 9 + 30, "income": ROWS[:, 0], "height": ROWS[:, 1]})
    table = table.assign(place="(52.5, 13.4)", gene="ACGT" * 40, sha256="9f86d081" * 8)
    table["remark"] = ["sizes [1.5, 2] only"] + ["fine"] * (COUNT - 1)
    assert_rows(read(table), table[["age", "income", "height"]].values)
    assert_rows(read(table[["name", "height"]]), table[["height"]].values)
    assert_rows(read(columns(["pm25", "pm10"])), ROWS[:, :2])


@pytest.mark.parametrize("name", [pytest.param("embedding", marks=pytest.mark.slow), "output"])
@pytest.mark.parametrize("form", CELLS)
@pytest.mark.parametrize("missing", [None, "pending"])
def test_an_embedding_that_the_first_rows_lack_is_not_passed_over(read, name, form, missing):
    cells = [missing] * 35 + list(map(CELLS[form], ROWS[35:]))
    table = NUMBERS.assign(**{name: cells if missing is None else list(map(str, cells))})
    with pytest.raises(ValueError, match=name):
        read(table)
    assert_rows(read(table, columns="price,rating"), NUMBERS.values)


@pytest.mark.parametrize("first", [{"price": 1.5, "rating": 4}, {"codes": [7, 8, 9]}, {"box": [0.5, 1.5]}])
@pytest.mark.parametrize("late", [{"embedding": [0.1, 0.2]}, {"data": [{"embedding": "zczMPc3MTD4="}]}])
def test_a_field_that_first_appears_late_names_line_1(tmp_path, first, late):
    (file := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, [first] * 32 + [first | late])))
    with pytest.raises(ValueError, match=r"line 33: `(data|embedding).* line 1 .*--columns"):
        read_vectors(file)


@pytest.mark.parametrize("first", [{"x": 1.5, "y": 4}, {"emb_0": 1.5, "emb_1": 4}])
def test_a_coordinate_that_first_appears_late_is_not_dropped(tmp_path, first):
    (file := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, [first] * 32 + [first | {"emb_2": 0.5}])))
    with pytest.raises(ValueError, match="line 33: `emb_2`"):
        read_vectors(file)


@pytest.mark.parametrize(("name", "d"), [("embedding", 2), ("embedding", 24), ("output", 24)])
def test_base64_from_an_api_is_named_and_the_token_counts_are_not_read(tmp_path, name, d):
    usage = {"prompt_tokens": 8, "total_tokens": 8}
    bodies = [{"data": [{"index": 0, name: CELLS["base64"](row[:d])}], "usage": usage} for row in ROWS]
    lines = [json.dumps({"response": {"status_code": 200, "body": body}}) for body in bodies]
    (file := tmp_path / "a.jsonl").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=r"body\.data(\.embedding)?'.*--columns"):
        read_vectors(file)
    assert read_vectors(file, columns="prompt_tokens,status_code").tolist() == [[8, 200]] * COUNT


@pytest.mark.parametrize("beside", [NUMBERS, pd.DataFrame({"box": ROWS[:, :4].tolist()})], ids=["numbers", "list"])
@pytest.mark.parametrize("name", ["embedding", "embedding_b64"])
def test_nothing_is_read_in_place_of_an_unreadable_embedding(read, beside, name):
    with pytest.raises(ValueError, match=f"'{name}'.*--columns"):
        read(beside.assign(**{name: list(map(CELLS["base64"], ROWS))}))


@pytest.mark.parametrize("name", ["embedding", "bits"])
def test_a_string_of_bits_is_not_one_number(read, name):
    bits = ["".join(map(str, (row > 0).astype(int))) for row in ROWS]
    with pytest.raises(ValueError, match=f"'{name}'.* not a format that navindex reads"):
        read(pd.DataFrame({"id": range(COUNT), name: bits}))


def test_columns_named_like_an_embedding_are_not_passed_over_while_they_hold_text(read):
    with pytest.raises(ValueError, match="emb_0"):
        read(NUMBERS.assign(emb_0="pending", emb_1="pending"))


def each(cell):
    return [cell] * COUNT


BOX = {"box": ROWS[:, :4].tolist()}
VALUES = {f"f{at}": ROWS[:, at] for at in range(16)}
DOUBTFUL = {
    "place beside values": {"location": each([52.5, 13.4]), **VALUES},
    "tags beside values": {"tags": each([3, 7]), **VALUES},
    "longer list beside values": {"pose": ROWS.tolist(), **VALUES},
    "box beside a printed list": BOX | {"features": list(map(CELLS["printed list"], ROWS))},
    "box beside base64": BOX | {"clip": list(map(CELLS["base64"], ROWS))},
    "box beside a late list": BOX | {"clip": [None] * 35 + ROWS[35:].tolist()},
    "box beside an empty embedding": BOX | {"embedding_ada": None},
    **{name: {**NUMBERS, name: None} for name in ("embedding_ada", "embedding_1536", "ada_embedding_small")},
    "empty embedding first": {"vector_ada": None, **NUMBERS},
    "tagged numbers": {**NUMBERS, "embedding": each({"L": [{"N": "0.1"}, {"N": "0.2"}]})},
    "phone": {**NUMBERS, "phone": "555 123 4567"},
    "genres": {**NUMBERS, "genres": each([1, 2, 3])},
    "tokens": {"text": "a", "input_ids": each(list(range(20)))},
}


@pytest.mark.parametrize("table", DOUBTFUL)
def test_numbers_that_may_be_unrelated_are_refused(read, table):
    with pytest.raises(ValueError, match="--columns"):
        read(pd.DataFrame(DOUBTFUL[table]))


@pytest.mark.parametrize(
    "record",
    [
        {"embedding": {"dims": [1, 2], "data": {"0": 0.5, "1": 1.5}}},
        {"embedding": {"type": "Buffer", "data": list(ROWS[0].tobytes())}},
        {"age": 3, "price": 1.5, "features": {"L": [{"N": str(value)} for value in ROWS[0]]}},
        {"data": [], "status": 200, "usage": {"prompt_tokens": 3, "total_tokens": 3}},
    ],
)
def test_a_shape_bytes_or_usage_in_json_is_no_vector(tmp_path, record):
    (file := tmp_path / "a.jsonl").write_text("\n".join(each(json.dumps(record))))
    with pytest.raises(ValueError, match="--columns"):
        read_vectors(file)


def test_a_list_with_any_name_is_read_beside_shorter_lists_and_a_few_numbers(read):
    assert_rows(read(NUMBERS.assign(place="(52.5, 13.4)", embedding_model="ada", features=ROWS.tolist())), ROWS)


@pytest.mark.parametrize(
    "names",
    ["pos_x,pos_y,vec_x,vec_y", "age,bp1,bp2", "pm10,pm2,temp", "no2,no3,ph", "x2,x1,x3,y", "ch0,ch1,ch2,volts"],
)
def test_ordinary_columns_with_numbers_in_their_names_are_read_as_they_are(read, names):
    table = columns(names.split(","))
    assert_rows(read(table), table.values)


def test_an_image_or_a_remark_with_numbers_is_left_out(read):
    image = b"\x89PNG\r\n\x1a\n" + bytes(range(200))
    table = NUMBERS.assign(thumbnail=base64.b64encode(image).decode(), note=["ok"] * (COUNT - 1) + ["1.5, 2.5, 3.5"])
    assert_rows(read(table), NUMBERS.values)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_bytes_are_left_out_only_if_they_are_an_image(tmp_path, suffix):
    (file := tmp_path / f"a.{suffix}").write_bytes(FORMATS[suffix](NUMBERS.assign(thumbnail=b"\xff\xd8\xff\xe0" * 9)))
    assert_rows(read_vectors(file), NUMBERS.values)
    file.write_bytes(FORMATS[suffix](pd.DataFrame(BOX | {"clip": list(map(np.ndarray.tobytes, ROWS))})))
    with pytest.raises(ValueError, match=r"'clip'.*--columns"):
        read_vectors(file)


def test_a_lone_count_is_no_vector(read):
    with pytest.raises(ValueError, match=r"'n_tokens'.*--columns"):
        read(pd.DataFrame({"text": "a", "n_tokens": np.arange(COUNT) % 7}))


@pytest.mark.parametrize("form", ["emb_{}", "title_embedding.{}", "vec[{}]", "f{}", "{}"])
def test_numbered_columns_are_ordered_by_number(read, form):
    table = columns([form.format(number) for number in range(12)])
    for order in (sorted(table), list(table)[::-1]):
        assert_rows(read(table[order].assign(name="a")), ROWS[:, :12])


@pytest.mark.parametrize("names", [["emb_0", "emb_1", "emb_2"], ["emb_x", "emb_y", "emb_z"], ["Vector1", "Vector2"]])
def test_numbers_beside_an_embeddings_columns_are_left_out(read, names):
    table = pd.concat([NUMBERS, columns(names)], axis=1).assign(input_ids=[[1, 2, 3]] * COUNT, weight=2.5)
    assert_rows(read(table), ROWS[:, : len(names)])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["price", "f0", "f1", "f2"], "'price' may or may not belong"),
        (["title_emb_0", "title_emb_1", "body_emb_0", "body_emb_1"], "'title_emb_0', 'body_emb_0'"),
        (["emb", "emb.1", "emb.2"], "'emb' may or may not belong"),
        (["dimension", "embedding"], "'embedding' may hold"),
    ],
)
def test_columns_that_may_or_may_not_belong_are_refused(read, names, message):
    with pytest.raises(ValueError, match=f"{message}.*--columns"):
        read(columns(names))
    assert_rows(read(columns(names), columns=":"), ROWS[:, : len(names)])


@pytest.mark.parametrize("held_as_float64", [0, 1 << 26])
def test_text_keeps_float64_only_where_float32_would_flatten_the_rows(tmp_path, monkeypatch, held_as_float64):
    monkeypatch.setattr(matrix, "_FLOAT64_BYTES", held_as_float64 + 500)
    places = [52.52, 13.405] + np.float64(ROWS[:, :2]) * 5e-5
    for rows, dtype in ((places, np.float64), (places - places[0], np.float32)):
        table = pd.DataFrame({"v": list(map(str, rows.tolist()))})
        for suffix, write in FORMATS.items():
            (file := tmp_path / f"a.{suffix}").write_bytes(write(table))
            np.testing.assert_array_equal(read_vectors(file), rows.astype(dtype), strict=True)


def arrow_file():
    pyarrow.feather.write_feather(pa.table({"embedding": ROWS.tolist()}), content := io.BytesIO())
    return content.getvalue()


OTHER_FORMATS = {
    "dump.sql": b"--\n-- PostgreSQL database dump\n--\nSET statement_timeout = 0;\nSET lock_timeout = 0;\n"
    b"COPY public.items (id, embedding) FROM stdin;\n1\t[0.1,0.2]\n2\t[0.3,0.4]\n\\.\n\nSELECT setval('s', 2, true);\n",
    "psql.txt": b" id | embedding \n----+-----------\n  1 | [0.1,0.2]\n  2 | [0.3,0.4]\n(2 rows)\n",
    "table.arrow": arrow_file(),
    "fasttext.bin": struct.pack("<5i", 793712314, 12, 24, 5, 5) + ROWS.tobytes(),
    "hnswlib.bin": struct.pack("<3Q", 0, ord("{"), COUNT) + ROWS.tobytes(),
    "hnswlib.index": struct.pack("<3Q", 0, 1000, COUNT) + ROWS.tobytes(),
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_another_format_is_refused_with_the_formats_that_are_read(tmp_path, name):
    (tmp_path / name).write_bytes(OTHER_FORMATS[name])
    with pytest.raises(ValueError, match=r"not a format that navindex reads\. It reads CSV.*Parquet"):
        read_vectors(tmp_path / name)
