import h5py
import pytest

from navindex_eval.cli import main
from navindex_eval.workloads.timing import Figure, Row
from oracle import gaussian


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


def test_scans_reports_exact_search_and_every_filter_with_its_recall(dataset, capsys):
    lines = verdict_lines(capsys, main(["scans", dataset, "--threads", "1", "--repeats", "1"]))
    recalls = [float(line.split()[-3]) for line in lines]
    assert len(lines) == 18 and recalls[:2] == [1, 1] and min(recalls) >= 0.98


def test_changes_reports_no_violation_and_the_asked_recall(dataset, capsys):
    lines = verdict_lines(capsys, main(["changes", dataset, "--repeats", "1"]))
    untimed = [line for line in lines if "violations" in line or "recall" in line or "degree" in line]
    assert len(lines) == 8 and len(untimed) == 5 and all(line.endswith("met") for line in untimed)


def test_a_target_can_be_missed_on_either_side_and_by_recall_alone():
    assert [Figure("", value, 1, 2).met for value in (0.9, 1, 2, 2.1)] == [False, True, True, False]
    assert not Row("", [9], [1], target=1, recall=0.9, least_recall=0.98).met
