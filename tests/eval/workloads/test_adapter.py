import argparse

import h5py
import pytest

from navindex_eval.workloads import adapter
from oracle import gaussian


@pytest.mark.parametrize("distance", ["euclidean", pytest.param("angular", marks=pytest.mark.slow)])
def test_every_row_is_reported_with_its_recall_and_the_status_follows_the_verdicts(distance, tmp_path, capsys):
    with h5py.File(path := tmp_path / "small.hdf5", "w") as file:
        file["train"] = gaussian(1200, 8)
        file["test"] = gaussian(50, 8, seed=1)
        file.attrs["distance"] = distance
    adapter.add_arguments(parser := argparse.ArgumentParser())
    status = adapter.run(parser.parse_args([str(path), "--threads", "1", "--repeats", "1"]))
    rows = [line for line in capsys.readouterr().out.splitlines() if line.endswith(("met", "MISSED"))]
    assert len(rows) == 6 and status == any(row.endswith("MISSED") for row in rows)
    exact, graph = (float(row.split()[-3]) for row in rows[:2])
    assert exact == 1 and graph >= 0.97


def test_a_verdict_goes_by_the_median_round():
    assert adapter.Row("", [9, 9, 9], [1, 3, 9], target=3).met
    assert not adapter.Row("", [9, 9, 9], [1, 4, 9], target=3).met
