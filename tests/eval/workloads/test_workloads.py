import re
import time

import h5py
import numpy as np
import pytest

from navindex_eval.cli import main
from navindex_eval.workloads.churn import Churn, Service
from navindex_eval.workloads.timing import Figure, Row
from oracle import gaussian, top_k


@pytest.fixture
def dataset(tmp_path):
    with h5py.File(path := tmp_path / "small.hdf5", "w") as file:
        file["train"] = gaussian(6000, 8)
        file["test"] = gaussian(200, 8, seed=1)
        file.attrs["distance"] = "euclidean"
    return str(path)


def verdict_lines(capsys, status):
    lines = [line for line in capsys.readouterr().out.splitlines() if line.endswith(("met", "MISSED"))]
    assert status == any(line.endswith("MISSED") for line in lines)
    return lines


@pytest.mark.parametrize("rows", ["1000", pytest.param("6000", marks=pytest.mark.slow)])
def test_scans_reports_exact_search_and_every_filter_with_its_recall(dataset, capsys, rows):
    options = "--threads 1 --repeats 1 --single-queries 40"
    status = main(["scans", dataset, "--limit", rows, *options.split()])
    lines = capsys.readouterr().out.splitlines()
    assert status == any(line.endswith(("MISSED", " !")) for line in lines)
    assert [float(line.split()[-3]) for line in lines if line.startswith("exact")] == [1, 1]
    filtered = [re.findall(r"\((\d\.\d+)\)", line) for line in lines if line.startswith(("random", "near", "far"))]
    recalls = np.array(filtered, float)  # Ours, FAISS's three indexes, and hnswlib.
    assert recalls.shape == (15, 5) and recalls[:, :2].min() >= 0.98
    # A peer's effort stops rising once it is slower than a scan, so only its least effort can be counted on.
    assert recalls[0].min() > 0.3


@pytest.mark.slow
def test_changes_reports_no_violation_and_the_asked_recall(dataset, capsys):
    lines = verdict_lines(capsys, main(["changes", dataset, "--repeats", "1", "--only", "growth", "--drift"]))
    untimed = [line for line in lines if "violations" in line or "recall" in line or "degree" in line]
    assert len(lines) == 8 and len(untimed) == 5 and all(line.endswith("met") for line in untimed)


def test_changes_runs_growth_and_churn_on_a_few_rows(dataset, capsys):
    options = "--limit 300 --queries 20 --share 0.1 --repeats 1 --threads 1"
    lines = verdict_lines(capsys, main(["changes", dataset, *options.split()]))
    assert [line.split()[-1] for line in lines if "violations" in line] == ["met"] * 3


@pytest.mark.slow
def test_the_churn_alone_reports_every_index_and_loses_none_of_our_rows(dataset, capsys):
    pytest.importorskip("hnswlib")
    pytest.importorskip("usearch")
    options = "--only churn --limit 3000 --share 0.5 --rate 3000 --repeats 1 --threads 1"
    main(["changes", dataset, *options.split()])
    lines = capsys.readouterr().out.splitlines()
    table = {line[:22].strip(): [float(cell) for cell in line[22:].split()] for line in lines[-11:-7]}
    assert list(table) == ["hnswlib", "usearch", "navindex", "navindex, background"]
    for name, (median, high, longest, rate, probes, missed, lost, recall) in table.items():
        assert 0 < median <= high <= 1000 * (longest + 0.1) and rate <= 3000 and probes > 0 and recall > 0.9
        assert missed == lost == 0 or not name.startswith("navindex")
    assert [line.split()[-1] for line in lines[-5:-1]] == ["met"] * 4


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_the_churn_notices_a_gap_between_two_versions_and_a_row_that_never_comes_back(metric):
    rows = gaussian(50, 4)
    churn = Churn(rows, metric, rows, share=0.1, rate=100)
    held = rows.copy()

    def replace(new, ids):
        held[ids] = 1e6
        time.sleep(0.1)
        held[ids] = np.where(ids[:, None] == churn.order[-1], 1e6, new)

    outcome = churn.run(Service(replace, lambda queries: top_k(held, queries, 1)[1]))
    assert outcome.lost == 1 and 0 < outcome.missed < outcome.probes


@pytest.mark.slow
def test_a_run_checks_a_reachable_graph_by_its_routes(dataset, in_process, capsys):
    options = "-c navindex:certify=reachable --limit 500 --repeats 1 --skip curve single lower-bound"
    with in_process():
        assert main(["run", dataset, *options.split()]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "0 violations on the routes to all 500 rows, so the graph is reachable" in printed


def test_a_target_can_be_missed_on_either_side_and_by_recall_alone():
    assert [Figure("", value, 1, 2).met for value in (0.9, 1, 2, 2.1)] == [False, True, True, False]
    assert not Row("", [9], [1], target=1, recall=0.9, min_recall=0.98).met


def test_joins_reports_both_jobs_with_their_recall(dataset, capsys):
    status = main(["joins", dataset, *["--limit", "1500", "--queries", "100", "--repeats", "1", "--no-peer"]])
    lines = verdict_lines(capsys, status)
    assert len(lines) == 7 and [line.split()[3] for line in lines if line.startswith("recall")] == ["1", "1"]
