import csv
import io
import json
import subprocess
import sys

import faiss
import h5py
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file

import navindex
import oracle
from navindex.cli import main
from navindex.index.internals import labels_of

ROWS = oracle.gaussian(300, 8)
QUERIES = oracle.gaussian(5, 8, 1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    pd.DataFrame(QUERIES).to_csv("queries.csv", sep=";", decimal=",", encoding="utf-16")

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_search_prints_the_true_neighbours_as_csv(run, metric):
    built = run(f"build rows.npy -o index.nav --metric {metric}")
    assert built.out == "" and "300 vectors of 8 values" in built.err
    table = pd.read_csv(io.StringIO(run("search index.nav queries.csv -k 3 --beam 300").out))
    D, I = oracle.top_k(ROWS, QUERIES, 3, metric)
    assert list(table) == ["query", "rank", "id", "distance"]
    assert table[["query", "rank", "id"]].values.tolist() == [[q, r + 1, I[q, r]] for q in range(5) for r in range(3)]
    np.testing.assert_allclose(table["distance"], D.ravel(), rtol=1e-5)


def test_a_benchmark_file_gives_its_rows_metric_and_queries(run):
    with h5py.File("set.hdf5", "w") as store:
        store.update(train=ROWS, test=QUERIES)
        store.attrs["distance"] = "angular"
    run("build set.hdf5 -o index.nav -q")
    facts = json.loads(run("info index.nav --json").out)
    assert (facts["metric"], facts["ntotal"], facts["d"]) == ("cosine", 300, 8)
    assert "cosine" in run("info index.nav").out
    assert len(run("search index.nav set.hdf5 -k 1000").out.splitlines()) == 1 + 5 * 300


def test_verify_passes_a_certified_index_and_fails_one_with_a_violation(run):
    clusters = oracle.gaussian(600, 40) + 1000 * np.repeat(oracle.gaussian(6, 40, 1), 100, axis=0)
    np.save("clusters.npy", clusters)
    run("build clusters.npy -o good.nav")
    assert json.loads(run("verify good.nav --json").out)["violations"] == 0
    run("build clusters.npy -o quick.nav --no-certify")
    facts = json.loads(run("verify quick.nav --json", status=1).out)
    assert not facts["ok"] and facts["examples"]
    assert facts["violations"] == oracle.vector_violations(clusters, navindex.load("quick.nav").graph)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("build absent.npy -o x.nav", "absent.npy: No such file"),
        ("build . -o x.nav", ".: it is a folder"),
        ("build ragged.csv -o x.nav", "ragged.csv: line 3"),
        ("build nan.npy -o x.nav", "nan.npy: row 1"),
        ("build rows.npy -o absent/x.nav", "absent/x.nav: the folder"),
        ("build rows.npy -o rows.npy", "rows.npy: the index would replace the vectors"),
        ("build rows.npy -o x.nav --alpha 0.5", "alpha must be"),
        ("build rows.npy -o x.nav --ids name", "rows.npy: there is no column 'name'"),
        ("build rows.npy -o x.nav --calibrate narrow.npy", "narrow.npy: its vectors have 3 values"),
        ("build rows.npy -o x.nav --calibrate nan.npy", "nan.npy: row 1"),
        ("build rows.npy -o nan.npy --calibrate nan.npy", "nan.npy: the index would replace the queries"),
        ("build - -o x.nav --calibrate -", "but not both"),
        ("search index.nav narrow.npy", "narrow.npy: its vectors have 3 values, but the index's have 8"),
        ("search index.nav nan.npy", "nan.npy: row 1"),
        ("search index.nav rows.npy --recall 2", "recall must be"),
        ("search rows.npy rows.npy", "rows.npy"),
        ("verify absent.nav", "absent.nav"),
        ("info ragged.csv", "ragged.csv"),
    ],
)
def test_an_error_is_one_line_that_names_the_file(run, tmp_path, command, message):
    if "index.nav" in command:
        run("build queries.csv -o index.nav")
    np.save("narrow.npy", ROWS[:, :3])
    np.save("nan.npy", [[0.0] * 8, [np.nan] * 8])
    (tmp_path / "ragged.csv").write_text("1,2,3\n4,5,6\n7,8\n")
    printed = run(command + " -q" * command.startswith("build"), status=2)
    (line,) = printed.err.splitlines()
    assert line.startswith("navindex: error: ") and message in line
    assert printed.out == "" and not (tmp_path / "x.nav").exists()


def test_a_reader_that_closes_the_pipe_causes_no_traceback(run):
    run("build rows.npy -o index.nav")
    command = [sys.executable, "-m", "navindex", "search", "index.nav", "rows.npy", "-k", "300"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "query,rank,id,distance\n"
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert process.returncode == 141


def nearest_ids(run, queries="four.npy"):
    rows = list(csv.reader(io.StringIO(run(f"search index.nav {queries} -k 1").out, newline="")))
    assert rows[0] == ["query", "rank", "id", "distance"] and {len(row) for row in rows} == {4}
    return [row[2] for row in rows[1:]]


def test_build_says_what_it_read_and_what_it_left_out(run, tmp_path):
    (tmp_path / "a.csv").write_text('# run 7\nname,n_tokens,embedding\na,3,"[1, 2]"\n,,\nb,9,"[3, 4]"\n')
    said = run("build a.csv -o index.nav --ids name").err
    for part in ("2 vectors of 2 values", "column 'embedding'", "column 'n_tokens'", "line 1 (comment)"):
        assert part in said
    assert "labels in 'name'" in said and "line 4 (empty)" in said
    assert "line 4 is empty" in run("build a.csv -o index.nav -q", status=2).err


ID_COLUMNS = [
    [318, 0, 2**62 + 1, 7],
    [5, 5, -1, 3],
    ["007", "7", "é😀", "NA"],
    ["a,b", 'say "hi"', "two\nlines", "# c"],
]


@pytest.mark.parametrize(
    ("suffix", "ids"),
    [
        pytest.param(suffix, ids, marks=() if suffix == "csv" or ids is ID_COLUMNS[at % 4] else pytest.mark.slow)
        for at, suffix in enumerate(["parquet", "jsonl", "h5", "npz", "csv"])
        for ids in ID_COLUMNS
    ],
)
def test_search_prints_the_ids_that_build_was_given(run, suffix, ids):
    np.save("four.npy", ROWS[:4])
    table = pd.DataFrame({"name": ids, "embedding": ROWS[:4].tolist()})
    table.to_csv("a.csv", index=False)
    table.to_json("a.jsonl", orient="records", lines=True)
    table.to_parquet("a.parquet")
    np.savez("a.npz", name=ids, embedding=ROWS[:4])
    with h5py.File("a.h5", "w") as store:
        store.update(name=ids, embedding=ROWS[:4])
    run(f"build a.{suffix} -o index.nav {'--labels' if ids[0] == 5 else '--ids'} name")
    assert nearest_ids(run) == list(map(str, ids))
    assert navindex.load("index.nav").ids.tolist() == (ids if ids[0] == 318 else [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ("5,4,7,7", "the id 7 is in rows 2 and 3"),
        ("5,4,-1,7", "row 2 is '-1'"),
        ("5,4,,7", "row 2 is empty"),
        ("5,4,7b,7", "row 2 is '7b'"),
        (f"5,4,{2**63},7", f"row 2 is '{2**63}'"),
    ],
)
def test_numbers_that_cannot_all_be_ids_are_labels_only_on_request(run, ids, message):
    np.save("four.npy", ROWS[:4])
    pd.DataFrame({"id": ids.split(","), "embedding": ROWS[:4].tolist()}).to_csv("a.csv", index=False)
    said = run("build a.csv -o index.nav --ids id", status=2).err
    assert message in said and "--labels" in said
    run("build a.csv -o index.nav --labels id")
    assert nearest_ids(run) == ids.split(",")
    assert navindex.load("index.nav").ids.tolist() == [0, 1, 2, 3]


def test_a_label_that_does_not_decode_needs_the_encoding(run):
    np.save("four.npy", ROWS[:4])
    words = ["Київ", "Львів 2", "c", "d"]
    pd.DataFrame(ROWS[:4], words).to_csv("a.csv", encoding="cp1251")
    assert "--encoding" in run("build a.csv -o index.nav --ids 0", status=2).err
    run("build a.csv -o index.nav --ids 0 --encoding cp1251")
    assert nearest_ids(run) == words


def test_build_replaces_only_an_index(run, tmp_path, monkeypatch):
    run("build queries.csv -o index.nav")
    index = (tmp_path / "index.nav").read_bytes()
    for content in (index, index[: len(index) // 2], b""):
        (tmp_path / "index.nav").write_bytes(content)
        run("build queries.csv -o index.nav")
        assert (tmp_path / "index.nav").read_bytes() == index
    faiss.write_index(faiss.IndexFlatL2(8), "flat.index")
    save_file({"rows": ROWS}, "rows.safetensors")
    monkeypatch.setattr(navindex, "NavigableIndex", None)  # The refusal comes before any build.
    for name in ("rows.npy", "flat.index", "rows.safetensors"):
        before = (tmp_path / name).read_bytes()
        assert f"{name}: it exists and is not a navindex index" in run(f"build queries.csv -o {name}", status=2).err
        assert (tmp_path / name).read_bytes() == before


def test_info_notices_a_flipped_bit_in_the_rows(run, tmp_path):
    run("build rows.npy -o index.nav")
    content = bytearray((tmp_path / "index.nav").read_bytes())
    content[content.index(ROWS[150].astype("f4").tobytes())] ^= 1
    (tmp_path / "index.nav").write_bytes(content)
    printed = run("info index.nav", status=2)
    assert "checksum" in printed.err and printed.out == ""


def test_info_names_a_faiss_file_and_what_opens_it(run):
    faiss.write_index(faiss.IndexFlatL2(8), "flat.index")
    said = run("info flat.index", status=2).err
    assert "FAISS" in said and "read_index" in said and "damaged" not in said


@pytest.mark.parametrize("suffix", ["npy", "csv", "jsonl", "parquet"])
def test_rows_that_float32_would_flatten_are_refused(run, suffix):
    table = pd.DataFrame(1_700_000_000 + np.arange(100)[:, None] * [3, 2], columns=["start", "end"])
    np.save("a.npy", table.values)
    table.to_csv("a.csv", index=False)
    table.to_json("a.jsonl", orient="records", lines=True)
    table.to_parquet("a.parquet")
    assert "Subtract an origin" in run(f"build a.{suffix} -o index.nav", status=2).err


def test_the_columns_of_queries_are_matched_by_name(run):
    table = pd.DataFrame(ROWS[:4, :3], columns=["age", "income", "height"])
    table.to_csv("a.csv", index=False)
    table[["height", "age", "income"]].rename(columns=str.upper).to_csv("moved.csv", index=False)
    table[["income", "height", "age"]].to_parquet("moved.parquet")
    table.set_axis(list("xyz"), axis=1).to_csv("unrelated.csv", index=False)
    table.set_axis(["weight", "age", "income"], axis=1).to_csv("other.csv", index=False)
    run("build a.csv -o index.nav --calibrate moved.csv")
    expected = run("search index.nav a.csv").out
    for queries in ("moved.csv", "moved.csv --columns 0:", "moved.parquet", "unrelated.csv", "other.csv --columns :"):
        assert run(f"search index.nav {queries}").out == expected
    assert run("search index.nav moved.parquet --columns income,height,age").out != expected
    for command in ("search index.nav other.csv", "build a.csv -o index.nav --calibrate other.csv"):
        assert "--columns" in run(command, status=2).err


def test_node_numbers_become_ids(run, shared_data):
    file = shared_data / "saved-embeddings/11-node-ids.emb"
    assert main(["build", str(file), "-o", "index.nav", "--ids", "0"]) == 0
    np.save("four.npy", np.loadtxt(file, skiprows=1)[:, 1:])
    assert nearest_ids(run) == ["1", "34", "33", "3"]


def test_a_label_that_a_spreadsheet_would_run_stays_text(run):
    formulas = ["=SUM(A1)", "+1+1", "-A1", "@cmd", " =1", "\t=1", "\r=1", '=HYPERLINK("a","b")', "'=1"]
    harmless = ["-5", "a=b", "'s"]
    np.save("twelve.npy", ROWS[:12])
    np.savez("a.npz", name=formulas + harmless, embedding=ROWS[:12])
    run("build a.npz -o index.nav --ids name")
    assert nearest_ids(run, "twelve.npy") == [f"'{label}" for label in formulas] + harmless


def test_a_label_cannot_drive_a_terminal(run, monkeypatch):
    np.save("one.npy", ROWS[:1])
    np.savez("a.npz", name=["\x1b[2J"], embedding=ROWS[:1])
    run("build a.npz -o index.nav --ids name")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert nearest_ids(run, "one.npy") == [r"\x1b[2J"]


def test_labels_outlast_changes_to_the_index(run):
    np.savez("a.npz", name=[f"row {number}" for number in range(300)], embedding=ROWS)
    run("build a.npz -o index.nav --ids name")
    index = navindex.load("index.nav", mmap=sys.platform != "win32")  # Windows cannot replace a mapped file.
    index.remove(range(200))
    index.add(QUERIES)
    index.build()
    index.save("index.nav")
    assert labels_of(navindex.load("index.nav"), np.array([250, 300])) == ["row 250", "300"]


@pytest.mark.parametrize("queries", ["set.npz", pytest.param("queries.npy", marks=pytest.mark.slow), "asked.csv"])
def test_calibrate_gives_the_file_that_the_library_gives(run, queries):
    np.savez("set.npz", train=ROWS, learn=QUERIES, test=ROWS[:9])
    np.save("queries.npy", QUERIES)
    for name, rows in (("rows.csv", ROWS), ("asked.csv", QUERIES)):
        pd.DataFrame({"v": rows.tolist(), "w": (-rows).tolist()}).to_csv(name)
    assert "5 queries" in run(f"build rows.csv -o index.nav --columns v --calibrate {queries}").err
    index = navindex.NavigableIndex(8)
    index.add(ROWS)
    index.build()
    index.calibrate(QUERIES)
    index.save(expected := io.BytesIO())
    with open("index.nav", "rb") as file:
        assert file.read() == expected.getvalue()


def test_both_commands_read_standard_input(run, monkeypatch):
    np.save("four.npy", ROWS[:4])
    with open("rows.npy") as rows, open("four.npy") as queries:
        monkeypatch.setattr(sys, "stdin", rows)
        assert "would replace the vectors" in run("build - -o rows.npy", status=2).err
        assert "standard input: 300 vectors" in run("build - -o index.nav").err
        assert "standard input: the file is empty" in run("build - -o index.nav", status=2).err
        monkeypatch.setattr(sys, "stdin", queries)
        assert nearest_ids(run, "-") == ["0", "1", "2", "3"]


def test_queries_are_named_by_a_column_and_raw_labels_come_back_unchanged(run):
    labels = ["=1+1", "-oak, elm", '"cod"']
    table = pd.DataFrame(ROWS[:3]).add_prefix("x").assign(name=labels)
    table.to_csv("named.csv", index=False)
    run("build named.csv -o index.nav --ids name --tolerance 0.25 -q")
    index = navindex.load("index.nav")
    assert list(index.labels.values()) == labels and index.tolerance == 0.25
    for option, cells in ("", ["'=1+1", "'-oak, elm", '"cod"']), ("--raw-labels", labels):
        lines = list(csv.reader(io.StringIO(run(f"search index.nav named.csv --ids name -k 1 {option}").out)))[1:]
        assert [line[0] for line in lines] == [line[2] for line in lines] == cells
    assert "inner product" in run("build rows.npy -o other.nav --metric ip --tolerance 1", 2).err


def test_pairs_prints_the_close_pairs_and_their_groups_with_the_users_ids(run):
    table = pd.DataFrame({"name": ["=a", "b,c", "far", "d", "é", "f"], "x": [0, 10, 50, 0.5, 10, 1.25], "y": 1.5})
    table.to_csv("rows.csv", index=False)
    printed = run("pairs rows.csv --radius 0.6 --ids name")
    assert printed.out == 'first,second,distance\n\'=a,d,0.25\n"b,c",é,0.0\nd,f,0.5625\n' and "3 pairs" in printed.err
    printed = run("pairs rows.csv --radius 0.6 --ids name --groups --raw-labels -q")
    assert printed == ('group,id\n=a,=a\n=a,d\n=a,f\n"b,c","b,c"\n"b,c",é\n', "")
    assert run("pairs rows.npy --radius 0 --groups").out == "group,id\n"
    assert "radius must be a number" in run("pairs rows.npy --radius nan", 2).err


def test_pairs_names_rows_by_position_under_cosine(run):
    table = pd.read_csv(io.StringIO(run("pairs rows.npy --metric cosine --radius 0.9").out))
    expected = np.argwhere(np.triu(oracle.scores(ROWS, ROWS, "cosine") < -0.9, 1))
    assert len(expected) and table[["first", "second"]].values.tolist() == expected.tolist()
