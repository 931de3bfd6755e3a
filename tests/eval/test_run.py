import base64
import copy
import html
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import navindex
import oracle
from navindex.methods import METHODS
from navindex_eval import contest, machine
from navindex_eval.cli import main
from navindex_eval.report.answer import dataset_answer, overall_answer
from navindex_eval.report.cells import Topic
from navindex_eval.report.charts import charts, overview
from navindex_eval.report.page import write_report
from navindex_eval.report.section import dataset_section
from navindex_eval.report.tables import findings, tables
from navindex_eval.summary import asked_points, curve, finished

HOSTILE = "<script>x</script> $a_$ &amp; <img src=x> <a href='x'>%{y}</a> \""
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
def full_run(vectors, in_process, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    options = "-k 1 10 --search-threads 1 2 --recall 0.95 --repeats 1 --build-repeats 2"
    contestants = ["navindex", "navindex:method=optimal", "faiss-flat", "faiss-hnsw:M=6"]
    with in_process():
        assert main(["run", vectors, "--out", str(out), *options.split(), "-c", *contestants]) == 0
    return out


def test_a_run_records_every_figure(full_run):
    results = results_in(full_run)
    entries = entries_in(full_run)
    ours = entries["navindex"]
    flat = entries["faiss-flat"]
    hnsw = entries["faiss-hnsw:M=6"]
    assert results["complete"] and results["versions"]["numpy"] == np.__version__ and results["hardware"]["cores"]
    assert any("faiss" in kernel["package"] for kernel in results["hardware"]["blas"])
    assert entries["navindex:method=optimal"]["status"] == "too large"
    assert [(point["recall"], point["distances"]) for point in flat["points"]] == [(1, 1080), (1, 1080)]
    assert ours["certificate"] == {"ok": True, "violations": 0}
    assert ours["not_found"] == {"count": 0, "asked": 1080, "beam": 1}
    assert ours["violations"]["count"] == 0 < hnsw["violations"]["count"]
    assert sum(hnsw["degrees"]["histogram"]) == 1080 and hnsw["degrees"]["max"] == 12
    assert 1 <= results["datasets"][0]["lower_bounds"][0]["mean"] <= ours["degrees"]["sampled_mean"]
    assert [point["k"] for point in ours["points"] if point["default"] and point["p99"] >= point["p50"]] == [1, 10]
    assert [point["asked"] for point in asked_points(ours, 10)] == [0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999]
    for entry in (ours, flat, hnsw):
        assert len(entry["build_seconds"]) == 2 and entry["index_bytes"] >= 1080 * 16 * 4
        assert all(len(point["qps_1"]) == len(point["qps_2"]) == 1 for point in entry["points"])
    assert sorted(file.name for file in full_run.iterdir()) == [
        "1-size-k1.svg",
        "1-size-k10.svg",
        "1-speed-k1.svg",
        "1-speed-k10.svg",
        "report.html",
        "results.json",
    ]


@pytest.mark.slow
def test_recall_is_plotted_against_bytes_a_row_and_rounded_rows_are_sought_as_stored(vectors, in_process, tmp_path):
    options = "--skip single distances curve lower-bound --repeats 1 -c navindex:precision=8"
    with in_process():
        assert main(["run", vectors, "--out", str(tmp_path), *options.split()]) == 0
    results = results_in(tmp_path)
    [entry] = results["datasets"][0]["contestants"]
    assert entry["not_found"]["count"] == 0 and entry["certificate"]["ok"]
    [chart] = [chart for chart in charts(results["datasets"][0], results["plan"]) if chart.name == "size-k10"]
    [point] = chart.series[0].points
    assert point.x == entry["index_bytes"] / 1080 and 0.98 < point.y < 1


@pytest.mark.parametrize(("speed", "verdict"), [(400, "2.00 times as fast as"), (50, "0.25 times as fast as")])
def test_the_comparison_is_at_equal_recall_and_says_who_wins(full_run, speed, verdict):
    results = results_in(full_run)
    dataset = results["datasets"][0]
    plan = {**results["plan"], "ks": [10], "search_threads": [1], "skip": ["single"]}
    ours, _, flat, hnsw = dataset["contestants"]
    for entry, speeds in ((ours, {0.97: speed}), (flat, {1: 10}), (hnsw, {0.94: 400, 0.96: 100, 0.99: 20})):
        entry["points"] = [
            {"k": 10, "default": False, "recall": recall, "qps_1": [0.9 * qps, qps, 1.1 * qps]}
            for recall, qps in speeds.items()
        ]
    assert any(
        f"{verdict} the fastest FAISS index here (faiss-hnsw:M=6)" in s for s in findings(dataset, plan, Topic.SPEED)
    )
    assert tables(dataset, plan)[2].rows[1][:2] == ["faiss-flat", "(at 1.000) 10 ±10%"]
    assert tables(dataset, plan)[2].rows[2][:3] == ["faiss-hnsw:M=6", "200 ±10%", f"{200 / speed:.2f}×"]


def test_every_ratio_is_the_rows_speed_over_navindexs(full_run):
    results = results_in(full_run)
    dataset = with_speeds(results, 100, 400, 50)
    for entry, seconds in zip(finished(dataset), (4, 1, 8), strict=True):
        entry["build_seconds"] = [seconds]
    build, _, search = tables(dataset, {**results["plan"], "ks": [1], "search_threads": [1], "skip": ["single"]})
    assert [row[2] for row in build.rows] == [row[2] for row in search.rows] == ["1.00×", "4.00×", "0.50×"]


@pytest.mark.parametrize(
    ("by_beam", "counted"), [(2, "200 queries a second by its default search,"), (900, "900 queries a second,")]
)
def test_the_faster_of_a_beam_and_an_asked_recall_counts(full_run, by_beam, counted):
    results = results_in(full_run)
    dataset = with_speeds(results, by_beam, 10, 300)
    for asked, recall, speed in ((0.9, 0.94, 5000), (0.95, 0.97, 100), (0.99, 1, 200), (0.999, 1, 210)):
        point = {"k": 1, "asked": asked, "default": asked == 0.99, "recall": recall, "qps_1": [speed]}
        dataset["contestants"][0]["points"].append(point)
    assert f"at {counted}" in dataset_answer(dataset, results["plan"])


@pytest.mark.parametrize(("recall", "is_flagged"), [(0.9899, True), (0.99, False)])
def test_a_default_recall_under_the_asked_one_is_flagged(full_run, recall, is_flagged):
    results = results_in(full_run)
    dataset = results["datasets"][0] | {"busy": []}
    for point in dataset["contestants"][0]["points"]:
        if point["default"]:
            point["recall"] = recall if point["k"] == 10 else 1
    section = dataset_section(dataset, results["plan"])
    assert ["recall@10 of 0.9899, under the 0.99" in warning for warning in section.warnings] == [True] * is_flagged
    assert section.tables[-1].rows[-1][3].startswith("!") == is_flagged


def test_each_method_has_its_own_colour(full_run):
    results = results_in(full_run)
    dataset = results["datasets"][0]
    ours = dataset["contestants"][0]
    dataset["contestants"] += [
        ours | {"label": method, "settings": ours["settings"] | {"method": method}} for method in METHODS[1:]
    ]
    colours = [series.colour for series in charts(dataset, results["plan"])[0].series if series.joined]
    assert len(set(colours)) == len(colours) == len(METHODS) + 2


def test_pinned_searches_share_a_build_and_have_the_librarys_own_recall(in_process, tmp_path, capsys):
    import faiss

    rows, queries, samples = (oracle.gaussian(count, 16, seed) for seed, count in enumerate((600, 50, 30)))
    np.savez(tmp_path / "set.npz", train=rows, test=queries, learn=rows[:5])
    np.save(tmp_path / "samples.npy", samples)
    command = ["run", str(tmp_path / "set.npz"), "--out", str(tmp_path), "--calibrate", str(tmp_path / "samples.npy")]
    command += [*BRIEF, "-c", "faiss-hnsw:M=4,efSearch=12/40", "navindex:recall=0.9"]
    calibrated_on = []
    with in_process(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(navindex.NavigableIndex, "calibrate", lambda index, given: calibrated_on.append(np.array(given)))
        assert main(command) == 0
    np.testing.assert_array_equal(calibrated_on[-1], samples)
    printed = capsys.readouterr()
    assert printed.err.count(": building") == 2
    index = faiss.IndexHNSWFlat(16, 4)
    index.hnsw.efConstruction = 200
    with threadpool_limits(1):
        index.add(rows)
    for index.hnsw.efSearch in (12, 40):
        label = f"faiss-hnsw:M=4,efSearch={index.hnsw.efSearch}"
        [point] = entries_in(tmp_path)[label]["points"]
        assert point["recall"] == oracle.recall(rows, queries, index.search(queries, 10)[1]) < 1
        assert re.search(rf"{label} +10 +- +{point['recall']:.4f} +[\d,]+ ±", printed.out)
    assert [point["asked"] for point in entries_in(tmp_path)["navindex:recall=0.9"]["points"]] == [0.9]
    # The plot against memory has one recall for one index, wherever its points end.
    results = results_in(tmp_path)
    [chart] = [chart for chart in charts(results["datasets"][0], results["plan"]) if chart.name == "size-k10"]
    index.hnsw.efSearch = 600
    widest = oracle.recall(rows, queries, index.search(queries, 10)[1])
    assert [series.points[0].y for series in chart.series[:2]] == [widest, widest]


@pytest.mark.parametrize(("share", "is_flagged"), [(0.4, True), (0.05, False)])
def test_a_busy_machine_is_flagged(vectors, in_process, monkeypatch, capsys, share, is_flagged):
    monkeypatch.setattr(machine, "seconds_used_by_others", ((at, share * at) for at in range(99)).__next__)
    with in_process():
        assert main(["run", vectors, *BRIEF, "-c", "faiss-flat"]) == 0
    assert ("Other programs took up to 40% of its processor time" in capsys.readouterr().out) == is_flagged


def test_our_own_work_does_not_count_as_that_of_other_programs(monkeypatch):
    import psutil

    monkeypatch.setattr(psutil, "cpu_times", lambda frozen=psutil.cpu_times(): frozen)  # noqa: B008
    before = machine.seconds_used_by_others()[1]
    until = time.process_time() + 0.05
    while time.process_time() < until:
        pass
    assert (before - machine.seconds_used_by_others()[1]) * psutil.cpu_count() > 0.02


def with_speeds(results, *speeds):
    """A dataset on which navindex, the scan and HNSW have these speeds; None misses the recall."""
    dataset = copy.deepcopy(results["datasets"][0])
    for entry, speed in zip(finished(dataset), speeds, strict=True):
        recall = 0.95 if speed else 0.5
        entry["points"] = [{"k": 1, "default": False, "recall": recall, "qps_1": [speed or 1]}]
    return dataset


@pytest.mark.parametrize(
    ("speeds", "ending"),
    [
        ((900, 10, 300), "900 queries a second, 3.00 times as fast as the fastest other index (faiss-hnsw:M=6)."),
        ((100, 400, 300), "100 queries a second, 0.25 times as fast as the fastest other index (faiss-flat)."),
        ((100, None, None), "100 queries a second; no other index reached that recall."),
        ((None, 10, None), "is faiss-flat, with 10 queries a second; navindex did not reach that recall."),
        ((None, None, None), "no index found 95% of the nearest neighbours."),
    ],
)
def test_the_answer_says_who_won(full_run, speeds, ending):
    results = results_in(full_run)
    assert dataset_answer(with_speeds(results, *speeds), results["plan"]).endswith(ending)


def test_the_answer_for_several_datasets_counts_losses_and_misses(full_run):
    results = results_in(full_run)
    races = [(900, 10, 300), (100, 400, 300), (None, 10, 10), (5, None, None)]
    results["datasets"] = [with_speeds(results, *speeds) for speeds in races]
    assert re.search(r"on 2 of 4 datasets, with 0\.25 to 3\.00 times .* on the 2 where", overall_answer(results))
    assert [point.y for point in overview(results).series[0].points] == [3, 0.25]


def test_a_run_in_which_nothing_finished_still_gets_a_report(full_run, tmp_path):
    results = results_in(full_run)
    results["datasets"][0]["lower_bounds"] = []
    for entry in results["datasets"][0]["contestants"]:
        entry.update(status="failed", error="out of memory")
    results["datasets"] *= 2
    write_report(results, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "On cloud, no index finished." in page and "M=6 are left out (failed): out of memory" in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
@pytest.mark.slow
def test_in_a_browser_the_answer_comes_first_plots_respond_and_names_stay_text(full_run, tmp_path):
    results = results_in(full_run)
    dataset = results["datasets"][0]
    ours, failed, _, _ = dataset["contestants"]
    dataset["name"] = ours["label"] = failed["error"] = HOSTILE
    dataset["notes"].append(HOSTILE)
    dataset["busy"] = []
    results["plan"]["recalls"] = [0.91, 0.92, 0.93, 0.94, 0.95]
    write_report(results, tmp_path)
    reader = shutil.copy(Path(__file__).with_name("report_reader.html"), tmp_path)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = ["chromium", *flags.split(), "--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command += ["--allow-file-access-from-files", "--virtual-time-budget=20000", "--dump-dom", Path(reader).as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", page)[1]))
    assert seen["opening"] == ["H1", "P", "FIGURE"] and seen["answer"].startswith(f"On {HOSTILE}, navindex finds 95%")
    assert seen["figures"] == seen["drawn"] == 11
    assert seen["legend"] == [HOSTILE, f"{HOSTILE} by recall=", "faiss-flat", "faiss-hnsw:M=6"]
    label, settings, beam, recall, _ = seen["hover"]
    assert label == HOSTILE and settings == "method=hybrid, alpha=1.0, certify=True, precision=32"
    assert (beam, recall) in [(f"beam {point['beam']}", f"recall {point['recall']:.4f}") for point in curve(ours, 1)]
    assert seen["curves"] == [4, 3]
    assert seen["scripts"] == 2 and seen["links"] == 0
    assert seen["clipped"] == 0 and seen["tables"] == len(seen["csv"]) and seen["cameras"] == seen["figures"]
    assert base64.b64decode(seen["csv"][0]).decode("utf-8-sig").splitlines()[1].startswith("\"'<script>x")


@pytest.mark.slow
def test_a_worker_that_showed_a_progress_bar_leaves_no_semaphore(tmp_path):
    # Python warns as the parent exits, so the parent is a process of its own.
    (tmp_path / "hnswlib.py").write_text(
        "from navindex.runtime.progress import progress_bar\nwith progress_bar('shown', 1, show=True): pass"
    )
    np.save(tmp_path / "queries.npy", oracle.gaussian(2, 2))
    program = """if True:
        import pathlib
        from navindex_eval.contestants.roster import Entrant
        from navindex_eval.worker import Worker
        worker = Worker()
        worker.call("start", Entrant("hnswlib", {}), "l2", pathlib.Path())
        worker.close()
    """
    said = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "shown" in said.stderr and "leaked" not in said.stderr


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_entrants_that_differ_only_in_how_they_search_share_a_build(vectors, tmp_path, capsys):
    pytest.importorskip("lorann")
    assert main(["run", vectors, "--out", str(tmp_path), *BRIEF, "-c", "lorann:clusters=16,rank=16,rerank=1/9"]) == 0
    few, many = entries_in(tmp_path).values()
    assert few["build_seconds"] == many["build_seconds"] and capsys.readouterr().err.count(": building") == 1
    assert few["points"][-1]["recall"] < many["points"][-1]["recall"] and few["points"][-1]["beam"] <= 16


@pytest.mark.slow
def test_a_run_on_data_of_small_scale_reports_its_true_recall(in_process, tmp_path, capsys):
    def best_recall(scale, *options):
        np.save(file := tmp_path / "rows.npy", oracle.gaussian(600, 32) * scale)
        with in_process():
            assert main(["run", str(file), *BRIEF, "--recall", "0.5", "-c", "faiss-hnsw:M=2", *options]) == 0
        return float(re.search(r"faiss-hnsw:M=2 .* ([01]\.\d{4})", capsys.readouterr().out)[1])

    assert best_recall(2.0**-14) == best_recall(1) < best_recall(2.0**-14, "--tie-tolerance", "0.001") == 1


def test_a_missing_dataset_stops_the_run_before_it_starts(vectors, capsys):
    assert main(["run", vectors, "absent.npy"]) == 2
    assert capsys.readouterr().err.splitlines() == [
        "navindex-eval: error: absent.npy: there is no such file, folder or standard dataset"
    ]


@pytest.mark.slow
def test_the_demo_ends_with_the_comparison_the_certificate_and_the_report(tmp_path, capsys):
    assert main(["demo", "--limit", "600", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"(?s)queries/s at 0.95.*fastest FAISS.*0 violations among all 359,400 pairs.*Report: ", printed)
    assert "photo-patches" in (tmp_path / "report.html").read_text(encoding="utf-8")
