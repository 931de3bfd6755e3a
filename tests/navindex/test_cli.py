import io
import json
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest

import navindex
import oracle
from navindex.cli import main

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
    clusters = oracle.gaussian(600, 8) + 1000 * np.repeat(oracle.gaussian(6, 8, 1), 100, axis=0)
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
        ("search index.nav narrow.npy", "narrow.npy: its vectors have 3 values, but the index's have 8"),
        ("search index.nav nan.npy", "nan.npy: row 1"),
        ("search index.nav rows.npy --recall 2", "recall must be"),
        ("search rows.npy rows.npy", "rows.npy"),
        ("verify absent.nav", "absent.nav"),
        ("info ragged.csv", "ragged.csv"),
    ],
)
def test_an_error_is_one_line_that_names_the_file(run, tmp_path, command, message):
    run("build rows.npy -o index.nav")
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
