import argparse

import pytest

from navindex_eval import paper
from navindex_eval.cli import main


def test_one_experiment_can_be_run_alone(tmp_path, capsys):
    assert main(["paper", "--quick", "--only", "tree", "--out", str(tmp_path)]) == 0
    assert [file.name for file in tmp_path.iterdir()] == ["tree.png"]
    assert "slow-diskann 7 15 31" in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
def test_each_experiment_prints_its_table_and_draws_its_picture(tmp_path, capsys):
    from matplotlib.image import imread

    parser = argparse.ArgumentParser()
    paper.add_arguments(parser)
    assert paper.run(parser.parse_args(["--quick", "--out", str(tmp_path / "new folder")])) == 0
    for name in paper.EXPERIMENTS:
        assert imread(tmp_path / "new folder" / f"{name}.png")[..., :3].std() > 0.05
    tree, _, _, gadget, shortcut, _ = (
        {line.split()[0]: line.split()[1:] for line in table.splitlines()}
        for table in capsys.readouterr().out.strip().split("\n\n")
    )
    assert tree["slow-diskann"] == ["7", "15", "31"]
    assert (gadget["greedy"], gadget["optimal"]) == (["2", "3"], ["2", "2"])
    assert float(shortcut["greedy"][0]) > 0.5 > float(shortcut["greedy"][-1]) == 0
