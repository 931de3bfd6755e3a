from navindex_eval.cli import main


def test_limits_prints_three_positive_figures(capsys):
    assert main(["limits", "--megabytes", "1", "--repeats", "1"]) == 0
    figures = [float(line.rsplit(": ", 1)[1]) for line in capsys.readouterr().out.splitlines()]
    assert len(figures) == 3 and min(figures) > 0
