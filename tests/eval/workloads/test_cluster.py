import h5py
import pytest

from navindex_eval.cli import main
from oracle import gaussian


@pytest.mark.slow
def test_cluster_reports_the_same_graph_and_what_a_resumed_build_repeats(tmp_path, capsys):
    with h5py.File(path := tmp_path / "small.hdf5", "w") as file:
        file["train"] = gaussian(6000, 8)
        file["test"] = gaussian(20, 8, seed=1)
        file.attrs["distance"] = "euclidean"
    status = main(["cluster", str(path), "--repeats", "1"])
    timed, *counted = [line for line in capsys.readouterr().out.splitlines() if line.endswith(("met", "MISSED"))]
    assert len(counted) == 4 and all(line.endswith("met") for line in counted)
    assert status == timed.endswith("MISSED")
