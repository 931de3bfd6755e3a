import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import oracle
from navindex_eval import contest
from navindex_eval.cli import main
from navindex_eval.report.page import write_report
from navindex_eval.report.tables import findings, tables

HOSTILE = "<script>x</script> $a_$ & <img src=x>"
BRIEF = ["--skip", "all", "--repeats", "2", "--build-threads", "1"]


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def entries_in(folder):
    return {entry["label"]: entry for entry in results_in(folder)["datasets"][0]["contestants"]}


@pytest.fixture(scope="module")
def vectors(tmp_path_factory):
    np.save(file := tmp_path_factory.mktemp("data") / "cloud.npy", oracle.gaussian(1200, 16))
    return str(file)


@pytest.fixture(scope="module")
def full_run(vectors, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    options = "-k 1 10 --search-threads 1 2 --recall 0.95 --repeats 1 --build-repeats 2"
    contestants = ["navindex", "navindex:method=optimal", "faiss-flat", "faiss-hnsw:M=6"]
    assert main(["run", vectors, "--out", str(out), *options.split(), "-c", *contestants]) == 0
    return out


def test_a_run_records_every_figure(full_run):
    results = results_in(full_run)
    entries = entries_in(full_run)
    ours = entries["navindex"]
    flat = entries["faiss-flat"]
    hnsw = entries["faiss-hnsw:M=6"]
    assert results["complete"] and results["versions"]["numpy"] == np.__version__ and results["hardware"]["cores"]
    assert entries["navindex:method=optimal"]["status"] == "too large"
    assert [(point["recall"], point["distances"]) for point in flat["points"]] == [(1, 1080), (1, 1080)]
    assert ours["certificate"] == {"ok": True, "violations": 0}
    assert ours["not_found"] == {"count": 0, "asked": 1080, "beam": 1}
    assert ours["violations"]["count"] == 0 < hnsw["violations"]["count"]
    assert sum(hnsw["degrees"]["histogram"]) == 1080 and hnsw["degrees"]["max"] == 12
    assert 1 <= results["datasets"][0]["lower_bounds"][0]["mean"] <= ours["degrees"]["sampled_mean"]
    assert [point["k"] for point in ours["points"] if point["default"] and point["p99"] >= point["p50"]] == [1, 10]
    for entry in (ours, flat, hnsw):
        assert len(entry["build_seconds"]) == 2 and entry["index_bytes"] >= 1080 * 16 * 4
        assert all(len(point["qps_1"]) == len(point["qps_2"]) == 1 for point in entry["points"])
    assert sorted(file.name for file in full_run.iterdir()) == [
        "1-speed-k1.svg",
        "1-speed-k10.svg",
        "report.html",
        "results.json",
    ]


@pytest.mark.parametrize(("speed", "verdict"), [(400, "2.00 times as fast as"), (50, "4.00 times slower than")])
def test_the_comparison_is_at_equal_recall_and_says_who_wins(full_run, speed, verdict):
    results = results_in(full_run)
    dataset = results["datasets"][0]
    plan = {**results["plan"], "ks": [10], "search_threads": [1], "skip": ["single"]}
    ours, _, flat, hnsw = dataset["contestants"]
    for entry, curve in ((ours, {0.97: speed}), (flat, {1: 10}), (hnsw, {0.94: 400, 0.96: 100, 0.99: 20})):
        entry["points"] = [
            {"k": 10, "default": False, "recall": recall, "qps_1": [0.9 * qps, qps, 1.1 * qps]}
            for recall, qps in curve.items()
        ]
    assert any(f"{verdict} the fastest FAISS index here (faiss-hnsw:M=6)" in s for s in findings(dataset, plan))
    assert tables(dataset, plan)[1].rows[1][:2] == ["faiss-flat", "(at 1.000) 10 ±10%"]
    assert tables(dataset, plan)[1].rows[2][:3] == ["faiss-hnsw:M=6", "200 ±10%", f"{speed / 200:.2f}×"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_a_browser_shows_every_plot_and_a_hostile_name_as_text(full_run, tmp_path):
    results = results_in(full_run)
    dataset = results["datasets"][0]
    dataset["name"] = dataset["contestants"][0]["label"] = dataset["contestants"][1]["error"] = HOSTILE
    dataset["notes"].append(HOSTILE)
    write_report(results, tmp_path)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = ["chromium", *flags.split(), "--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command += ["--dump-dom", (tmp_path / "report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert f"<h2>{html.escape(HOSTILE)}</h2>" in page and f">{html.escape(HOSTILE)}</text>" in page
    assert not re.search(r'<(script|img|link)|href="(?!#)', page)
    assert page.count("<svg") == len(re.findall("<figure><h3>", page)) == 9


def test_a_contestant_that_is_missing_or_crashes_is_named_and_the_run_goes_on(vectors, tmp_path, monkeypatch, capsys):
    (tmp_path / "hnswlib.py").write_text("raise ImportError")
    (tmp_path / "rabitqlib.py").write_text("import os; os._exit(9)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(["run", vectors, *BRIEF, "-c", "hnswlib", "symphonyqg", "faiss-hnsw:codes=Nonsense", "faiss-flat"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"hnswlib is left out \(not installed\).*\[peers\]", printed)
    assert re.search(r"symphonyqg is left out \(failed\).*crashed.*exit status 9", printed)
    assert "faiss-hnsw:codes=Nonsense is left out (failed): RuntimeError" in printed
    assert re.search(r"faiss-flat .* 1\.0000", printed)
    assert not list(tmp_path.glob("**/results.json"))


def test_an_interrupted_run_resumes_and_a_finished_one_starts_again(vectors, tmp_path, monkeypatch, capsys):
    command = ["run", vectors, "--out", str(tmp_path), *BRIEF, "-c", "hnswlib"]

    def press_ctrl_c(message):
        if "round 2" in message:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(contest, "say", press_ctrl_c)
        assert main(command) == 130
    before = entries_in(tmp_path)["hnswlib"]
    assert main(command) == 0
    after = entries_in(tmp_path)["hnswlib"]
    assert after["build_seconds"] == before["build_seconds"] and "building" not in capsys.readouterr().err
    timed = [(a["qps_1"], b["qps_1"]) for a, b in zip(after["points"], before["points"], strict=True) if "qps_1" in a]
    assert timed and all(len(now) == 2 and now[:1] == then for now, then in timed)
    assert main(command) == 0
    assert "hnswlib: building" in capsys.readouterr().err


def test_entrants_that_differ_only_in_how_they_search_share_a_build(vectors, tmp_path, capsys):
    pytest.importorskip("lorann")
    assert main(["run", vectors, "--out", str(tmp_path), *BRIEF, "-c", "lorann:clusters=16,rank=16,rerank=1/9"]) == 0
    few, many = entries_in(tmp_path).values()
    assert few["build_seconds"] == many["build_seconds"] and capsys.readouterr().err.count(": building") == 1
    assert few["points"][-1]["recall"] < many["points"][-1]["recall"] and few["points"][-1]["beam"] <= 16


def test_a_missing_dataset_stops_the_run_before_it_starts(vectors, capsys):
    assert main(["run", vectors, "absent.npy"]) == 2
    assert capsys.readouterr().err.splitlines() == [
        "navindex-eval: error: absent.npy: there is no such file, folder or standard dataset"
    ]


def test_the_demo_ends_with_the_comparison_the_certificate_and_the_report(tmp_path, capsys):
    assert main(["demo", "--limit", "600", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"(?s)q/s at 0.95.*fastest FAISS.*0 violations among all 359,400 pairs.*Report: ", printed)
    assert "photo-patches" in (tmp_path / "report.html").read_text(encoding="utf-8")
