import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from navindex.formats import read_vectors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = np.array([[0.5, -1.25, 3000.5], [4.5, 5.75, -6.5], [7.25, 8.5, 9.5]], np.float32)
PLAIN = "0.5,-1.25,3000.5\n4.5,5.75,-6.5\n7.25,8.5,9.5\n"
LINES = PLAIN.splitlines()
SPACED = PLAIN.replace(",", " ").splitlines()


def labelled(labels, lines, form):
    return "".join(form.format(label, line) + "\n" for label, line in zip(labels, lines, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (file := tmp_path / "vectors.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_vectors(file, **options)

    return read


SAME = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16, big-endian": f"\ufeff{PLAIN}".encode("utf-16-be"),
    "code page": labelled("éüß", LINES, "{},{}").encode("cp1252"),
    "numbered labels in Cyrillic": labelled(["Товар 1", "Товар 2", "Товар 3"], LINES, "{},{}").encode("cp1251"),
    "title in Japanese": ("埋め込み 2024\n" + labelled(["表1", "ソ2", "ポ3"], LINES, "{},{}")).encode("cp932"),
    "thousands in a code page": PLAIN.replace(",", ";").replace(".", ",").replace("3000", "3\xa0000").encode("cp850"),
    "gzip": gzip.compress(PLAIN.encode()),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "points for thousands": PLAIN.replace(",", ";").replace(".", ",").replace("3000", "3.000"),
    "commas for thousands": PLAIN.replace("3000.5", '"3,000.5"'),
    "spaces and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "tabs, and numbers in texts": labelled(["3.5 stars", "the top 10 of 2024", "a"], LINES, "{},{}").replace(",", "\t"),
    "tabs and spaces": "3 3\n" + labelled("abc", LINES, "{} {}").replace(",", "\t"),
    "padding": PLAIN.replace(",", " , "),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "empty rows": "\n,,\nx,y,z\n" + PLAIN.replace("\n", "\n\n") + ",,\n,,\n",
    "an empty row below a title": "Embeddings,,\n,,\n" + PLAIN,
    "empty columns": labelled("abc", LINES, ",{1},,"),
    "title": "Embeddings of 2024, second run\n\nx,y,z\n" + PLAIN,
    "padded title": "Embeddings,,\nx,y,z\n" + PLAIN,
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "units": "name,x,y,z\nunit,-,-,-\n" + labelled("abc", LINES, "{},{}"),
    "units, and none for the id": "id,x,y,z\n,-,-,-\n" + labelled("957", LINES, "{},{}"),
    "NUL in a text": labelled(["a\0b", "c", "d"], LINES, "{},{}"),
    "comments": "# x,y,z\n" + PLAIN + "#1,2,3\n",
    "np.savetxt": "# emb_0,emb_1,emb_2\n" + PLAIN,
    "np.savetxt, spaces": "# emb_0 emb_1 emb_2\n" + PLAIN.replace(",", " "),
    "a row commented out": "id,x,y,z\n#3,1,2,3\n" + labelled(["9", "#4,1,2,3\n5", "7"], LINES, "{},{}"),
    "hashtags among numbers": "text,x,y,z\n" + labelled(["#tag", "1984", "// c"], LINES, "{},{}"),
    "code fence": "```csv\n" + PLAIN + "```\n",
    "repeated header": "x,y,z\n" + labelled(["", "x,y,z\n", ""], LINES, "{}{}"),
    "pandas": pd.DataFrame(ROWS).to_csv(),
    "pandas, shuffled": pd.DataFrame(ROWS, [7, 2, 5]).to_csv(),
    "pandas, no index": pd.DataFrame(ROWS).to_csv(index=False),
    "pandas, words": pd.DataFrame(ROWS, list("abc")).rename_axis("word").to_csv(),
    "pandas, saved twice": pd.DataFrame(ROWS).reset_index(names="Unnamed: 0").to_csv(),
    "pandas, spaces": pd.DataFrame(ROWS, columns=list("xyz")).to_csv(sep=" "),
    "pandas, lists": pd.DataFrame({"text": 'a, "b"\n2 c', "n": 7, "v": ROWS.tolist()}).to_csv(),
    "pandas, index and arrays": pd.DataFrame({"text": "hi", "v": list(ROWS)}).to_csv(),
    "pandas, index and lists, no header": pd.DataFrame({"v": ROWS.tolist()}).to_csv(header=False),
    "pandas, arrays": pd.DataFrame({"v": list(ROWS)}).to_csv(index=False),
    "R": '"V1" "V2" "V3"\n' + labelled("123", SPACED, '"{}" {}'),
    "JSON lines": labelled("abc", LINES, "[{1}]"),
    "id and class": "doc_id,x,y,z,class\n" + labelled("957", LINES, "{},{},1"),
    "label last": labelled(["cat", "", "dog"], LINES, "{1},{0}"),
    "labels that end in a number": labelled("123", LINES, "page {},{}"),
    "GloVe": labelled(['"', "#", "the"], SPACED, "{} {}"),
    "GloVe, odd words": labelled(["the", ",", "2008"], SPACED, "{} {}"),
    "GloVe, spaces in a word": labelled(["the", "of", ". . ."], SPACED, "{} {}"),
    "word, tab, values": labelled("123", SPACED, "{}\t{}"),
    "word2vec": "3 3\n" + labelled(["</s>", "\xa0", "of"], SPACED, "{} {} "),
    "word2vec, numbered words": "3 3\n" + labelled("749", SPACED, "{} {}"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    vectors = read(SAME[form])
    np.testing.assert_array_equal(vectors, ROWS)
    assert vectors.dtype == np.float32


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,3", [[1, 2, 3]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,1\n2,3\n4,5\n", [[0, 1], [2, 3], [4, 5]]),
        ("x,y\n0,1\n0.5,2.5\n", [[0, 1], [0.5, 2.5]]),
        ("My query\n162,19\n", [[162, 19]]),
        ("1.5\n2.5\n", [[1.5], [2.5]]),
        ("value\n1\n2\n", [[1], [2]]),
        ("the 0.5 1.5", [[0.5, 1.5]]),
        ("My query\nx,y\n0.5,1.5", [[0.5, 1.5]]),
        (",0,1\n0,5,7\n", [[5, 7]]),
        ("1,234;2,500\n", [[1.234, 2.5]]),
        ("1,2\n3,4\n4,6\n", [[1, 2], [3, 4], [4, 6]]),
    ],
)
def test_small_files_lose_no_row_or_column(read, text, expected):
    np.testing.assert_array_equal(read(text), np.float32(expected))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "1,2\n", "line 4 has 2 cells"),
        ("1,2\n" + PLAIN, "line 1 has 2 cells"),
        (PLAIN + "1,2,3,4\n", "line 4 has 4 cells"),
        (PLAIN + "1,,3\n", "line 4: value 2 is empty"),
        (PLAIN + "1,nan,3\n", "line 4: value 2 is 'nan'"),
        (PLAIN + "1,2_0,3\n", "line 4: value 2 is '2_0'"),
        (PLAIN + "1,2\x000,3\n", "line 4: value 2 is"),
        (PLAIN + "1,1e60,3\n", "line 4: .* too large for float32"),
        ("#DIV/0!,2,3\n" + PLAIN, "line 1: value 1 is '#DIV/0!'"),
        ("about 1,2,3\n" + PLAIN, "line 1: value 1 is 'about 1'"),
        ("5%,1,2\n6%,3,4\n", "line 1: value 1 is '5%'"),
        ("name,x,y,z\na,,,\n" + labelled("bcd", LINES, "{},{}"), "line 2: `x` is empty"),
        ("x1,x2,x3\n1,2,\n3,4,\n", "the header names 3 columns"),
        ("1,5;2,5\n3.5;4,5\n", "line 2: .* decimal mark is ','"),
        ("1,234\t5\n6\t7\n", "line 1: .* set the decimal option"),
        ("0,1,2\n5,3,8\n", "line 1 .* set the header option"),
        ("0,1\n0.84,0.54\n", "line 1 .* set the header option"),
        ("400,410,420\n" + PLAIN * 3, "line 1 .* set the header option"),
        ("name,2019,2020,2021\n" + labelled("abc", LINES, "{},{}"), "line 1 .* set the header option"),
        (",,\n" + PLAIN, "line 1 is empty"),
        ("x,y,z\n,,\n" + PLAIN, "line 2 is empty"),
        (PLAIN + ",,\n" + PLAIN, "line 4 is empty"),
        ((PLAIN + ",,\n" + PLAIN).replace(",", " "), "line 4 is empty"),
        ("value\n1.5\n\n2.5\n", "line 3 is empty"),
        ("name,x,y,z\na,-,-,-\n" + labelled("bcd", LINES, "{},{}"), "line 2 has a label but no vector"),
        ("name,x,y,z\n" + labelled("bcd", LINES, "{},{}") + "#tag,,,\n", "line 5 has a label but no vector"),
        ("x,y,z\n" + "0.5,1.5,\n" * 3 + "1,2,3\n", "line 5: `z` may belong to the vector"),
        (labelled(["318", "50", "7"], LINES, "{},{}"), "column 0 holds whole numbers.*--columns"),
        ("year,x,y,z\n" + labelled(range(2000, 2009), LINES * 3, "{},{}"), "'year' counts up by one.*--columns"),
        (labelled(range(2000, 2009), LINES * 3, "{},{}"), "column 0 counts up by one.*--columns"),
        (PLAIN.encode("utf-16-le"), "--encoding"),
        (PLAIN.encode("utf-32"), "--encoding"),
        ("1,cat,2,3\n7,dog,5,6\n", "text .* between numbers"),
        (labelled("abc", LINES, "{} {}"), "line 1 mixes delimiters"),
        ("age,price,v\n" + "9,1.5,0.1|0.2|0.3|0.4|0.5|0.6\n" * 3, "line 2 mixes delimiters"),
        ("v,age,price\n" + "0.1;0.2;0.3;0.4;0.5;0.6,9,1.5\n" * 3, "line 2 mixes delimiters"),
        ("5 2\nthe 1 2\nof 3 4\n", "line 1 claims 5 rows, but there are 2"),
        ("x,y,z\n", "no numbers"),
        ("", "empty"),
        (bytes(range(256)), "NUL byte"),
    ],
)
def test_a_fault_or_a_doubt_names_its_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"vectors.csv: .*{message}"):
        read(text)


def test_options_settle_what_the_file_cannot_tell(read):
    assert read("0,1,2\n5,3,8\n", header=True).tolist() == [[5, 3, 8]]
    assert read("0,1,2\n5,3,8\n", header=False).tolist() == [[0, 1, 2], [5, 3, 8]]
    assert read("1,250\t5\n", decimal=",").tolist() == [[1.25, 5]]
    assert read("1,250\t5\n", decimal=".").tolist() == [[1250, 5]]
    assert read("1,cat,2,3\n7,dog,5,6\n", columns="2:").tolist() == [[2, 3], [5, 6]]
    assert read("id,x,y\n1,2,3\n", columns=["y", "ID"]).tolist() == [[3, 1]]
    with pytest.raises(ValueError, match="line 2: `z` is empty"):
        read("id,x,y,z\n1,2,3,\n", columns="1:")
    for columns, message in (("w", "no column 'w'"), ("3", "from 0 to 2"), ("0:9", "only 3"), ("2:1", "no column")):
        with pytest.raises(ValueError, match=message):
            read("id,x,y\n1,2,3\n", columns=columns)


@pytest.mark.parametrize("form", ["{},{}", "{1},{0}", "{1},{0}.0"])
def test_a_column_of_row_numbers_is_left_out(read, form):
    text = labelled(range(1, 10), LINES * 3, form)
    np.testing.assert_array_equal(read(text), np.tile(ROWS, (3, 1)))
    assert read(text, columns=":").shape == (9, 4)


def test_a_row_of_totals_is_left_out(read):
    np.testing.assert_array_equal(read(labelled("abc", LINES, "{},{}") + "Total,12.25,13,3003.5\n"), ROWS)


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-16le", "cp850", "mac_roman"])
def test_the_encoding_option_decodes_text_with_no_byte_order_mark(read, encoding):
    table = pd.DataFrame(ROWS, columns=["x", "y", "größe"])
    for text in (table.to_csv(), table.to_json(orient="records", force_ascii=False)):
        assert read(text.encode(encoding), columns="größe", encoding=encoding).tolist() == ROWS[:, 2:].tolist()
        with pytest.raises(ValueError, match="--encoding"):
            read(text.encode(encoding), columns="größe")


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_an_unknown_encoding_is_refused(read, encoding):
    with pytest.raises(ValueError, match=f"--encoding.*{encoding}"):
        read(PLAIN, encoding=encoding)


@pytest.mark.parametrize("count", [1100, pytest.param(70_000, marks=pytest.mark.slow)])
def test_a_decimal_comma_far_down_a_long_file_is_understood(read, count):
    vectors = read("1;7\n" * count + "2,5;3\n")
    assert vectors.shape == (count + 1, 2) and vectors[-1].tolist() == [2.5, 3]


def test_lines_and_characters_may_straddle_the_chunks_that_are_decoded(read, monkeypatch):
    monkeypatch.setattr("navindex.formats.lines._CHUNK_BYTES", 3)
    text = "größe,y,z\r\n" + PLAIN.replace("\n", "\r\n")
    for encoding in ("utf-8", "utf-16"):
        np.testing.assert_array_equal(read(text.encode(encoding), columns="größe,y,z"), ROWS)
        with pytest.raises(ValueError, match="line 5 has 2 cells"):
            read(f"{text}1,2".encode(encoding))


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(3, 20)),
    scale=st.sampled_from([1e-12, 1, 1e4, 1e12]),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    index=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([0, 1]),
)
def test_whatever_pandas_writes_reads_back_exactly(tmp_path_factory, shape, scale, marks, index, encoding, quoting):
    rows = (np.random.default_rng(shape).standard_normal(shape) * scale).astype(np.float32)
    file = tmp_path_factory.mktemp("pandas") / "frame.csv"
    pd.DataFrame(rows).to_csv(file, sep=marks[0], decimal=marks[1], index=index, encoding=encoding, quoting=quoting)
    np.testing.assert_array_equal(read_vectors(file), rows)


@given(st.lists(st.text('0123456789.,;\t "#-e[]x', max_size=12), max_size=6))
def test_any_text_gives_finite_vectors_or_a_message_of_ours(tmp_path_factory, lines):
    (file := tmp_path_factory.mktemp("noise") / "noise.txt").write_text("\n".join(lines))
    try:
        assert np.isfinite(read_vectors(file)).all()
    except ValueError as error:
        assert any(word in str(error) for word in ("line", "column", "it holds no", "empty"))


def test_public_text_files_agree_with_numpy(shared_data):
    glove = shared_data / "formats/glove.6B.100d_100.txt"
    ngt = shared_data / "formats/ngt_sift_200.tsv"
    expected = np.loadtxt(glove, np.float32, comments=None, usecols=range(1, 101), encoding="utf-8")
    np.testing.assert_array_equal(read_vectors(glove), expected)
    np.testing.assert_array_equal(read_vectors(ngt, columns="0:128"), np.loadtxt(ngt)[:, :128])
