import argparse

from matplotlib.image import imread

from navindex_eval import paper


def test_each_experiment_prints_its_table_and_draws_its_picture(tmp_path, capsys):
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
